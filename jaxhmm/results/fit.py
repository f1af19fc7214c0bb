"""`fit` and `apply`, and the `Fit` that they return."""

import os
from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design
from jaxhmm.data.sequences import each_sequence, sequence_names
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.bootstrap import Study, bootstrap_table
from jaxhmm.fitting.estimation import GIVEN, Estimation, Record, Settings
from jaxhmm.fitting.estimators import MethodLike
from jaxhmm.fitting.fit import quiet_fit
from jaxhmm.fitting.problem import Criterion
from jaxhmm.fitting.runner import Runner
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.individuals import Individuals, inference_of
from jaxhmm.forecasting.tables import as_levels
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.population import population
from jaxhmm.models.stability import Stability, stability
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.values import flatten
from jaxhmm.results.base import Numbers
from jaxhmm.results.ensembles import Ensemble, posterior
from jaxhmm.results.fitted import FittedModel, announce, problem_with_errors
from jaxhmm.results.importance import importance_table
from jaxhmm.results.multi_state import MultiState
from jaxhmm.results.states import nowcast_table, state_table
from jaxhmm.results.summary import summarise
from jaxhmm.results.tables import (
    Impulse,
    coefficient_table,
    curve_table,
    impulse_responses,
    spell_table,
    variance_shares,
)
from jaxhmm.results.uncertainty.curvature import Information
from jaxhmm.support.compiling import Precision, float64
from jaxhmm.support.messages import require_known, waiting


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FittedModel):
    """A fitted model. Everything is in the user's units, as NumPy and pandas objects.

    A method that takes `data` accepts a design or a table, matches its columns by name, and by
    default uses the fit's own `data`. It takes them as a series of their own, whose filter starts
    afresh; only `forecast` lets later rows continue the fit's. For the others, use `append`.

    Attributes:
        model: the best start's model, ready for the pure functions.
        data: the training data, and any rows that were appended.
        log_likelihood: their total log-likelihood, conditional on the first lags. It has no
            part of the prior, and is on the user's scale whatever the design's transform. Random
            effects are integrated out of it, and splines are at their estimates.
        prior, log_prior: the `Prior` or None, and its log-density at the estimate, up to a constant.
        converged: whether the best start met its tolerance, with no regime collapsed.
        record: how each start went, as the arrays behind `restarts` and `traces`.
        method, criterion, weight_decay: how it was estimated.
        notes: the warnings that the fit raised.
        history: the search of `prune` or `select`, and otherwise None.
        runners_up: the flat parameters of the other sound starts, best first.
        options: the other arguments of `fit`, by which it is fitted again.
        before_append: if rows were appended, the fit as it was before any of them.
    """

    @classmethod
    def of(cls, found: Estimation) -> Self:
        """The fit that an estimation gives."""
        return cls(**{each.name: getattr(found, each.name) for each in fields(found)})

    def summary(self, *, information: Information = "observed") -> str:
        """The fit as a table. `information="sandwich"` gives it robust errors, as in `estimates`."""
        return summarise(self, information)

    def score(self, data: TableLike = None, *, by_sequence: bool = False) -> Any:
        """The total log-likelihood of `data`; or `by_sequence`, a Series with that of each."""
        inference = self._applied_to(data)
        if not by_sequence:
            return inference.log_likelihood()
        scores = [self.score(part) for part in each_sequence(inference.data)]
        return pd.Series(scores, sequence_names(inference.data), name="log_likelihood")

    def regimes(
        self,
        data: TableLike = None,
        *,
        kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
    ) -> pd.DataFrame:
        """Each regime's probability on each row.

        `smoothed` uses all the data, `filtered` the rows up to this one, `predicted` those before.
        """
        require_known("kind", kind, ("smoothed", "filtered", "predicted"))
        inference = self._applied_to(data)
        if kind == "smoothed":
            probabilities = inference.smoothed().probabilities
        else:
            states = inference.filtered()[0] if kind == "filtered" else inference.predicted()
            probabilities = inference.models.filters.by_regime(states)
        regimes = pd.RangeIndex(self.model.n_regimes, name="regime")
        return pd.DataFrame(probabilities, inference.data.index, regimes)

    def states(
        self,
        data: TableLike = None,
        *,
        kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
        quantiles: Numbers = (),
    ) -> pd.DataFrame:
        """Under each continuous state, such as `level` or `factor0`, its `mean` and `quantiles` on each row.

        `kind` is as for `regimes`. They take the estimate to be the truth, and are on the scale that is
        modelled. A diffuse state is NaN until the rows have fixed it.
        """
        return state_table(self.model, self._applied_to(data), kind, as_levels(quantiles))

    def nowcast(self, data: TableLike = None, *, quantiles: Numbers = ()) -> pd.DataFrame:
        """The `mean` and `quantiles` of each target on each row, given all the cells that are there.

        So a cell that is missing, such as an indicator that is late, gets a distribution, and the others stay
        as they are. It needs a state-space model, and takes the estimate to be the truth. Other `data` are a
        series of their own, so add new rows by `append`.
        """
        return nowcast_table(self.model, self._applied_to(data), as_levels(quantiles))

    def decode(self, data: TableLike = None) -> pd.Series:
        """The most probable regime path, by Viterbi's algorithm."""
        inference = self._applied_to(data)
        return pd.Series(inference.best_path(), inference.data.index, name="regime")

    def spells(self, data: TableLike = None) -> pd.DataFrame:
        """Each stay along the path of `decode`: its `regime`, its `start` and `end` rows, and its `length`.

        Several sequences are under their names. The first and last stays of each are cut short by the data.
        """
        inference = self._applied_to(data)
        return spell_table(inference.best_path(), inference.data)

    def coefficients(
        self, *, std_errors: bool = False, information: Information = "observed"
    ) -> pd.DataFrame:
        """The estimates with a column for each regime, ready for `to_latex`.

        With several targets, the rows are under their equations. A shared parameter is in every column, and
        a fixed one in none. The last rows are of the moves out of each regime: all the probabilities of a
        constant chain, such as `p[->1]`, or else its parameters.

        Args:
            std_errors: give each regime two columns, `estimate` and `std_error`.
            information: as for `estimates`.
        """
        return coefficient_table(self, std_errors, information)

    def importance(self, data: TableLike = None) -> pd.DataFrame:
        """How much each lag and input moves the mean, with a row for each and a column for each regime.

        It is the average of |d mean / d regressor|, times the regressor's standard deviation, over
        the target's. All three weigh the rows by the regime's smoothed probability. So it has no units, and
        for a line it is the absolute standardised coefficient. With several targets, the rows are under
        their equations. A regime in which the target does not vary, or that has no rows, gets NaN.

        It is taken at the estimate, after any transform and differences. A memory or a continuous state is
        held as it was, and random effects at zero. An angle counts as a point on the unit circle, and
        categories as their indicators. A number of trials has no row. An effect on the variance alone, or
        on the transitions, is not measured. Fit a network with a prior, or it may have steep steps in
        regressors that do not matter.
        """
        return importance_table(self, self._applied_to(data))

    @waiting("drawing the curve")
    def curve(
        self, name: Hashable, *, at: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """How the model varies with one input, with the others at their means: `estimate`, `lower`, `upper`.

        For a regressor those are of each regime's `mean`, after any transform and differences. For a
        transition input they are of each probability `p[i->j]`, and of each regime's share in the `long_run`.
        With random effects they are those of a sequence that does not depart from the population.

        Args:
            name: a regressor or a transition input, with a spline or not.
            at: its values; by default 101 over its range.
            level: of the band, which holds at each point.
        """
        [level] = as_levels(level, "level")
        with float64():
            problem = None if self.method == GIVEN else problem_with_errors(self, "observed")
            return curve_table(population(self.model), self.training, problem, name, at, level)

    def rates(
        self, at: TableLike = None, *, level: float = 0.95, information: Information = "observed"
    ) -> pd.DataFrame:
        """The rate of each move `from` a regime `to` another: `estimate`, `lower`, `upper`.

        It needs continuous time. The intervals are by the delta method, on the log scale, and are NaN where
        the data do not identify the value.
        With random effects, the values are those of a sequence that does not depart.

        Args:
            at: values of the transition inputs, as for `transition_intervals`. Those that it leaves out stand
                at their means over the moves that were fitted.
            level, information: as for `estimates`.
        """
        return MultiState.of(self, "rates", level, information).rates(at)

    def hazard_ratios(
        self, *, level: float = 0.95, information: Information = "observed"
    ) -> pd.DataFrame:
        """The factor by which one unit more of each transition `input` multiplies the rate of each move.

        A level of text is set against the first level. An input with a spline has no one ratio, and so has no
        rows: take `rates` at its values. The columns and the options are those of `rates`.
        """
        return MultiState.of(self, "hazard_ratios", level, information).hazard_ratios()

    def mean_stays(
        self, at: TableLike = None, *, level: float = 0.95, information: Information = "observed"
    ) -> pd.DataFrame:
        """The mean length of one stay in each `regime`. The columns and the options are those of `rates`."""
        return MultiState.of(self, "mean_stays", level, information).mean_stays(at)

    def time_in_regimes(
        self,
        until: float | pd.Timedelta,
        *,
        at: TableLike = None,
        level: float = 0.95,
        information: Information = "observed",
    ) -> pd.DataFrame:
        """The expected total time in each `regime` up to the time `until`, on starting `from` each.

        `until` may be infinite, for a whole life. The intervals are quantiles over normal draws of the
        log-rates. The columns and the other options are those of `rates`.
        """
        return MultiState.of(self, "time_in_regimes", level, information).total_times(until, at)

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        """Each sequence's departures from the population, given its rows: `estimate` and `std_error`.

        They are on the scale of the expert's output, such as a log, or of a move's log-odds or log-rate.
        """
        if not varies_by_sequence(self.model):
            raise ValueError("This model has no random effects. Give build_model random=.")
        return Individuals.of(self.model, self.data).effects()

    def stability(self, moment: float = 2) -> Stability:
        """Whether the process is ergodic, with that `moment` finite: `stable`, `radius` and `is_exact`.

        For linear regimes and the second moment, the radius is the exact mean-square one. Otherwise it is
        an upper bound, and a model that is not `stable` by it may still be so. It is of the series that is
        modelled: after any transform and differences.
        """
        return stability(self.model, moment)

    @waiting("finding the responses")
    def impulse_response(
        self,
        steps: int,
        *,
        shock: Hashable | None = None,
        regime: int | None = None,
        hold: bool = False,
        quantiles: Numbers = (),
        data: TableLike = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """How a shock moves the `mean` of each target, from step 0, the impact, to step `steps`.

        A shock s is one standard deviation of a target's error e, in the regime of the impact, and is added
        to that error: the response is E[y(e + s)] - E[y(e)]. Shocks are orthogonalised in the targets' order,
        so none moves an earlier target on impact. The response is exact for linear Gaussian regimes.
        Otherwise it is simulated from the end of the data, with the inputs at their last values, and with
        the same random numbers with and without the shock. It is on the user's scale, whatever the design's
        transform and differences.

        Args:
            shock: the target whose error is shocked. By default each is, under an outer level of the index.
            regime: the regime of the impact. By default each has the probability that the data leave it.
            hold: stay in that regime. By default the chain moves on.
            quantiles: add these quantiles of the response, over Laplace's approximation to the posterior.
            data: begin from the end of these rows, as for `forecast`; of several sequences, from the last.
            seed: for the simulation and the posterior's draws.
        """
        return impulse_responses(self, Impulse(steps, regime, hold, data, seed), shock, quantiles)

    @waiting("finding the responses")
    def variance_decomposition(
        self,
        steps: int,
        *,
        regime: int | None = None,
        hold: bool = False,
        data: TableLike = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Under each target, each shock's share of its squared responses up to each step.

        In one linear regime that is the share of the forecast's error variance. Otherwise it is the
        generalised decomposition of Lanne and Nyberg (2016), which leaves out the variance that comes from
        the switching itself. The options are those of `impulse_response`.
        """
        return variance_shares(self, Impulse(steps, regime, hold, data, seed))

    def bootstrap(
        self,
        replicates: int = 199,
        *,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> pd.DataFrame:
        """The parameters refitted to data drawn from this fit, with a row for each replicate.

        The regimes of each are numbered to match this fit's. A replicate that fails is a row of NaN, and a
        warning counts those. The data are drawn and refitted as in `likelihood_ratio_test`, whose options
        these are.
        """
        return bootstrap_table(self, Study(replicates, seed, progress, checkpoint))

    @waiting("drawing from the posterior")
    def posterior(
        self,
        method: Literal["laplace", "nuts"] = "laplace",
        *,
        draws: int | None = None,
        chains: int = 4,
        warmup: int = 500,
        seed: int = 0,
    ) -> Ensemble:
        """Draws of the parameters, whose predictions carry their uncertainty.

        Without a prior it is under a flat one. A fit with a prior already predicts as its default
        posterior does. One without has bands that are drawn about its best start alone.

        Args:
            method: `"laplace"` is a normal approximation about each good start, with networks
                linearised. `"nuts"` samples around the best start, and needs blackjax.
            draws: how many; by default 4,000 for Laplace, and 500 from each chain. Predictions use at
                most 400, and Laplace's by default at most 128.
            chains, warmup: for NUTS, how many chains, and the steps in which each tunes itself.
        """
        return posterior(self, method, draws, chains, warmup, seed)

    def __repr__(self) -> str:
        return (
            f"Fit({self.model.n_regimes} regime(s), {self.n_params} parameters, {self.n_obs} "
            f"observations, log-likelihood {self.log_likelihood:.3f}, converged={self.converged})"
        )

    def _applied_to(self, data: TableLike) -> Inference:
        """The estimate on `data`, laid out like the training data."""
        predictor = self.at_estimate
        return predictor.applied_to(predictor.conformed(data))


def fit(
    model: Switching,
    data: Design,
    *,
    method: MethodLike = "auto",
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
    recorded = {"model": model, "data": data, **settings._asdict()}
    runner = Runner(precision, batch, parallel).recording(checkpoint, **recorded)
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
        record=Record.of([], []),
        method=GIVEN,
        criterion="likelihood",
        weight_decay=0.0,
    )


def require_fit(result: object) -> Fit:
    """The `single_fit` of a result. Anything that has none is refused by name."""
    if isinstance(found := getattr(result, "single_fit", None), Fit):
        return found
    if isinstance(result, Ensemble):
        raise ValueError(
            "This needs one fitted model, and not a combination. Take one of its .members."
        )
    raise ValueError(f"This needs a Fit of a switching model, and not a {type(result).__name__}.")
