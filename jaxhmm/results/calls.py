"""`fit` and `apply`: from a model and a design to a `Fit`."""

import os
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design
from jaxhmm.fitting.assembly import restarts_table
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.fitting.fit import quiet_fit
from jaxhmm.fitting.multistart import Settings
from jaxhmm.fitting.objective import Criterion
from jaxhmm.fitting.runner import Runner
from jaxhmm.forecasting.individuals import inference_of
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import flatten
from jaxhmm.results.fit import Fit
from jaxhmm.support.compiling import Precision
from jaxhmm.support.messages import FitWarning, warn


def fit(
    model: Switching,
    data: Design,
    *,
    method: Any = "auto",
    restarts: int | None = None,
    seed: int = 0,
    criterion: Criterion = "likelihood",
    weight_decay: float = 0.0,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    precision: Precision | None = None,
    batch: int | None = None,
    parallel: bool | None = None,
    prior: Prior | Literal["auto"] | None = None,
) -> Fit:
    """Estimate `model` from many starts, and keep the best.

    Args:
        model: from `build_model`, or built by hand.
        data: from `design`.
        prior: `"auto"`, or a `Prior` of your own. The estimate is then the posterior mode, and
            predictions average over the posterior. Use it to forecast, above all with networks.
            By default there is none, and the estimate is that of maximum likelihood.
        method: `"auto"`, `"bfgs"`, `"cg"`, `"lm"`, `"adam"`, `"gradient"`, `"sgd"`, `"em"`,
            `"forward_em"`, `"online_em"`, `"recursive"` or `"anneal"`; a class of `jh.estimators`
            with its options; an optax or optimistix object; or a list of these, run in turn.
        restarts: the number of random starts; by default it suits the model. With 0, the one start
            is the model as given, and its regimes keep their labels. Otherwise regimes come out by
            increasing mean of the first target over the rows that they explain, unless some are known.
            GARCH regimes come out from the calmest up.
        seed: the same seed gives the same result.
        criterion: `"likelihood"`; for one Gaussian regime also `"least_squares"` or `"log_det"`.
        weight_decay: adds this times the sum of the squared weights, in standardised units and
            without the biases, to the criterion per observation.
        max_iterations, tolerance: override the method's own.
        progress: show a bar on standard error. By default, in a terminal or a notebook.
        checkpoint: a file that records each finished start. The same call, run again after a
            kill, does only the rest. A file from other data or settings is refused.
        precision: of the optimiser, `"float64"` or `"float32"`; the second is a TPU's default.
        batch: starts per `vmap`, on each device. By default 1 on a CPU, where threads run the
            starts side by side, and as many as fit on an accelerator.
        parallel: whether the filter is parallel in time, as for `chain.log_likelihood`.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.build_model(quakes, regimes=2, family="poisson")
        >>> round(jh.fit(model, quakes).log_likelihood, 2)
        -342.32
    """
    settings = Settings(
        method, restarts, seed, criterion, weight_decay, max_iterations, tolerance, as_prior(prior)
    )
    runner = Runner(precision, batch, parallel)
    if checkpoint is not None:
        record = Checkpoint(
            checkpoint, model=model, data=data, precision=precision, **settings._asdict()
        )
        runner = replace(runner, checkpoint=record)
    return announce(Fit.of(quiet_fit(model, data, settings, runner, progress)))


def apply(model: Switching, data: Design) -> Fit:
    """A `Fit` of known parameters, with nothing estimated, to score, decode or forecast `data`.

    Any number of rows will do. The distribution of the first regime counts as known too, on all data. A model
    holds no names, so regressors and levels of text go by position: for new data from the same
    source as a fit's, pass them to its own methods, which match by name.

    Args:
        model: built by hand, or the `model` of a fit.
        data: from `design`.

    Examples:
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> jh.apply(model, jh.design([13, 14, 30, 27])).decode().tolist()
        [0, 0, 1, 1]
    """
    model, data = on_data(model, data)
    if not len(data):
        raise ValueError("The data have 0 rows.")
    if np.isnan(flatten(model)).any():
        raise ValueError("The model holds a parameter that is NaN.")
    return Fit(
        model=model,
        data=data,
        log_likelihood=inference_of(model, data).log_likelihood(),
        converged=True,
        restarts=restarts_table([], [], []),
        traces=pd.DataFrame(
            index=pd.RangeIndex(0, name="iteration"), columns=pd.RangeIndex(0, name="start")
        ),
        method=GIVEN,
        criterion="likelihood",
        weight_decay=0.0,
    )


def announce(result: Fit) -> Fit:
    for note in result.notes:
        warn(note, FitWarning)
    return result
