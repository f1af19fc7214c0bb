"""`fit`: multi-start estimation, from a model and a design to a `Fit`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from jaxhmm.building.starts import guessed_again
from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.estimation.objective import Criterion
from jaxhmm.fitting.assembly import announce
from jaxhmm.fitting.mixed import mixed_fit
from jaxhmm.fitting.multistart import Results, Settings, plan_of_fit
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import unflatten
from jaxhmm.parameters.prior import Prior, as_prior
from jaxhmm.results.fit import Fit
from jaxhmm.results.record import Record, good_starts, options_of
from jaxhmm.running.checkpoint import Checkpoint
from jaxhmm.running.plans import Plan, follow
from jaxhmm.running.runner import Runner
from jaxhmm.support.compiling import Precision, float64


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
    return announce(quiet_fit(model, data, settings, runner, progress))


def quiet_fit(
    model: Switching,
    data: Design,
    settings: Settings,
    runner: Runner,
    progress: bool | None = False,
    length: int | None = None,
    also_from: Sequence[Switching] = (),
) -> Fit:
    """`fit`, for callers that make many: its warnings stay in `notes`, and it pads to `length`.

    `also_from` holds further starts, of the same shape as `model`.
    """
    with float64():
        if getattr(model, "effects", None) is not None:
            return mixed_fit(model, data, settings, runner, progress)
        plan = plan_of_fit(model, data, settings, length, also_from)
        return follow(plan, runner, progress).fit()


def refit(
    record: Record,
    data: Design,
    seed: int,
    *,
    restarts_from_estimate: int | None = None,
    runner: Runner | None = None,
    length: int | None = None,
) -> Fit:
    """The quiet fit that the call behind `record` would have made of other `data`, padded to `length`.

    By default it begins where that call did, and not at the estimate, which may have seen rows that `data`
    leave out. A pruned model is the exception: its zeros suit only the optimum at which they were chosen.

    With `restarts_from_estimate`, it goes on from the estimate, under a prior from each good start, and from
    so many random starts.
    """
    model, settings, others = _as_it_was_called(record, data, seed, restarts_from_estimate)
    length = length or _shared_length(record, data)
    return quiet_fit(model, data, settings, runner or Runner(), length=length, also_from=others)


def plan_of_refit(record: Record, data: Design, seed: int) -> Plan[Results]:
    model, settings, others = _as_it_was_called(record, data, seed, None)
    return plan_of_fit(model, data, settings, _shared_length(record, data), others)


def _shared_length(record: Record, data: Design) -> int:
    """At the fit's own length, its compiled program serves again."""
    return padded_length(max(len(record.data), len(data)))


def _as_it_was_called(
    record: Record, data: Design, seed: int, restarts_from_estimate: int | None
) -> tuple[Switching, Settings, list[Switching]]:
    options = options_of(record)
    if restarts_from_estimate is None:
        model, *others = [unflatten(record.model, each) for each in options.starts] or [
            record.model
        ]
        if (restarts := options.restarts) == 0 and options.starts:
            model = guessed_again(model, record.data, data)
    else:
        model, restarts = record.model, restarts_from_estimate
        # With no random start, the model as it is given is the first.
        others = (good_starts(record) if record.prior else [model])[restarts == 0 :]
    settings = Settings(
        options.method or "auto",
        restarts,
        seed,
        record.criterion,
        record.weight_decay,
        options.max_iterations,
        options.tolerance,
        record.prior,
    )
    return model, settings, others
