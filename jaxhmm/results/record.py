"""What an estimation leaves behind, and what follows from that without new data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, complete_transition_inputs
from jaxhmm.fitting.estimation import GIVEN, Estimation, good_starts, is_degenerate
from jaxhmm.fitting.mixed_problem import MixedProblem
from jaxhmm.fitting.options import encode_options
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.estimated import Estimated
from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.forecasting.individuals import Individuals
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.forecasting.tables import as_levels
from jaxhmm.models.criteria import require_squared_errors
from jaxhmm.models.families.traits import trials_places
from jaxhmm.models.parameters.free import unused_regressors
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.population import population
from jaxhmm.models.stability import Stability, stability
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.transitions.rates import is_continuous, mean_stays
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.results.curves import curve_table
from jaxhmm.results.uncertainty.curvature import INFORMATIONS, Information
from jaxhmm.results.uncertainty.draws import Draws
from jaxhmm.results.uncertainty.errors import covariance_table, estimate_table, given_table
from jaxhmm.results.uncertainty.laplace import laplace
from jaxhmm.results.uncertainty.mixed import MixedErrors
from jaxhmm.results.uncertainty.transitions import transition_table
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import FitWarning, require_count, require_known, warn
from jaxhmm.support.progress import waiting

SPLINE_DRAWS = 128


@dataclass(frozen=True, eq=False, repr=False)
class Record(Estimation):
    """The part of `Fit` that summaries and files are made from. `Fit` explains the attributes."""

    @property
    def aic(self) -> float:
        """-2 `log_likelihood` + 2 `n_params`. Lower is better. A spline counts by its `edf`."""
        return -2 * self.log_likelihood + 2 * self._freedom

    @property
    def bic(self) -> float:
        """-2 `log_likelihood` + `n_params` · ln(`n_obs`). Lower is better."""
        return -2 * self.log_likelihood + self._freedom * float(np.log(self.n_obs))

    @cached_property
    def params(self) -> pd.DataFrame:
        """`estimates()` with its defaults."""
        return self.estimates()

    @waiting("finding the standard errors")
    def estimates(
        self, *, information: Information = "observed", level: float = 0.95
    ) -> pd.DataFrame:
        """One row per free parameter: `estimate`, `std_error`, `z`, `p_value`, `lower`, `upper`.

        Where there is no standard error, `note` says why. `z` and `p_value` test for zero, so they
        are NaN for a parameter that cannot be negative, such as a variance or a probability.
        With random effects, tests and intervals use Student's t with Satterthwaite's degrees of freedom.

        Args:
            information: `"observed"`, `"gauss_newton"`, `"outer_product"` or `"sandwich"`.
            level: of the confidence interval.
        """
        require_known("information", information, INFORMATIONS)
        with float64():
            [level] = as_levels(level, "level")
            if self.method == GIVEN:
                return given_table(self.model, self.data)
            if self.model.effects is not None:
                return self.as_fitted._mixed.table(information, level)
            return estimate_table(problem_of(self), information, level)

    def covariance(self, *, information: Information = "observed") -> pd.DataFrame:
        """The covariance matrix of `estimates`. A parameter without a standard error has NaN."""
        with float64():
            table = covariance_table(self._problem_for(information), information)
        if self.model.effects is None:
            return table
        errors = self.params["std_error"]  # Of the spreads, only the variances are kept.
        return table.reindex(errors.index, columns=errors.index).mask(
            np.eye(len(errors), dtype=bool), np.diag(errors**2)
        )

    @waiting("drawing the curve")
    def curve(self, name: Hashable, *, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """How the model varies with one input, with the others at their means: `estimate`, `lower`, `upper`.

        For a regressor those are of each regime's `mean`, after any transform and differences. For a
        transition input they are of each probability `p[i->j]`, and of each regime's share in the `long_run`.
        With random effects they are those of a sequence that does not depart from the population.

        Args:
            name: a regressor or a transition input, with a spline or not.
            at: its values; by default 101 over its range.
            level: of the band, which holds at each point.
        """
        [level], fitted = as_levels(level, "level"), self.as_fitted
        with float64():
            problem = None if self.method == GIVEN else self._problem_for("observed")
            return curve_table(population(self.model), fitted.data, problem, name, at, level)

    @cached_property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each spline. A straight line has one, and a flat cycle none."""
        effects = self.model.effects
        if effects is None or not effects.n_curves or self.method == GIVEN:
            return pd.Series(name="edf", dtype=float)
        entries = table_of(self.model, self.data).entries
        lines = [entries[effects.places[k][0][0]].has_line for k in effects.of_curves]
        return pd.Series(
            self.as_fitted._mixed.freedoms + lines, effects.names[: effects.n_curves], name="edf"
        )

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        """Each sequence's departures from the population, given its rows: `estimate` and `std_error`.

        They are on the scale of the expert's output, such as a log, or of a move's log-odds or log-rate.
        """
        if not varies_by_sequence(self.model):
            raise ValueError("This model has no random effects. Give build_model random=.")
        return Individuals.of(self.model, self.data).effects()

    @cached_property
    @float64()
    def _mixed(self) -> MixedErrors:
        return MixedErrors.of(
            MixedProblem(self.model, self.data, self.weight_decay, self.prior, False)
        )

    @property
    def _freedom(self) -> float:
        """`n_params`, with each spline's effective coefficients in place of its spread."""
        if self.edf.empty:
            return self.n_params
        names = table_of(self.model, self.data).free_names
        return (
            self.n_params
            + self.as_fitted._mixed.freedoms.sum()
            - names.str.startswith("sd(s(").sum()
        )

    def transition_intervals(
        self, at: Any = None, *, level: float = 0.95, information: Information = "observed"
    ) -> pd.DataFrame:
        """The probability of each move `from` a regime `to` another: `estimate`, `lower`, `upper`.

        Args:
            at: values of the transition inputs, as a table or a dictionary. The result has a block
                for each of its rows, under its label or a dictionary's values, and by default
                for each row of `data`. A column serves at all its lags, unless a lag is given under
                its own name, such as `z.L1`. Harmonics are worked out from the table's dates. A
                design gives its own rows.
            level, information: as for `estimates`.
        """
        [level] = as_levels(level, "level")
        if at is None and self.data.labels.columns.transition_inputs:
            at = self.data
        with float64():
            return transition_table(self._problem_for(information), at, information, level)

    def _problem_for(self, information: Information) -> Problem:
        require_known("information", information, INFORMATIONS)
        if self.method == GIVEN:
            raise ValueError(
                "These parameters were given, and have no errors. Estimate them with fit."
            )
        return problem_of(self) if self.model.effects is None else self.as_fitted._mixed.problem

    def stability(self, moment: float = 2) -> Stability:
        """Whether the process is ergodic, with that `moment` finite: `stable`, `radius` and `is_exact`.

        For linear regimes and the second moment, the radius is the exact mean-square one. Otherwise it is
        an upper bound, and a model that is not `stable` by it may still be so. It is of the series that is
        modelled: after any transform and differences.
        """
        return stability(self.model, moment)

    @property
    def dropped(self) -> list[str]:
        """The regressors that the model does without, all their weights being fixed at zero."""
        unused = unused_regressors(self.model, self.data)
        unused[trials_places(self.model.regimes[0])] = False
        curves = " ".join(self.model.effects.names if self.model.effects else ())
        return [
            name
            for name in compress(self.data.regressor_names, unused)
            if f"s({name})" not in curves
        ]

    @property
    def transition(self) -> Float[np.ndarray, "regime regime"]:
        """P(next regime j | regime i); if covariates drive it, its mean over the rows that have them.

        With `dwell`, it is the probability that a stay in i leads to j.
        """
        with float64():
            drivers = complete_transition_inputs(self.data)
            return np.asarray(matrices_at(self.model.chain, drivers)).mean(0)

    @property
    def expected_durations(self) -> Float[np.ndarray, " regime"]:
        """The mean number of steps that a visit to each regime lasts; in continuous time, the mean time."""
        if is_continuous(self.model.chain):
            return mean_stays(self.model.chain, complete_transition_inputs(self.data))
        leaving = (self.transition * (1 - np.eye(self.model.n_regimes))).sum(1)
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self.model.states.rows_per_move()) / leaving

    @cached_property
    def _posterior_forecaster(self) -> Forecaster:
        if self.before_append is not None:  # The draws are the same, and are made only once.
            shared = self.before_append._posterior_forecaster
            return replace(shared, leader=at_estimate(self), appended=self.data)
        return over_draws(self, _draws_to_predict_by(self))


R = TypeVar("R", bound=Record)


def fields_of(record: Record) -> dict[str, Any]:
    """What is saved."""
    more = {"runners_up": record.runners_up, "appended": appended_data(record)}
    options = record.options and encode_options(record.options)
    return vars(record.as_fitted) | more | {"options": options}


def appended_data(record: Record) -> Design | None:
    """All the rows, if some were appended."""
    return record.before_append and record.data


def with_appended(record: R, data: Design) -> R:
    """`record` over `data`, which are its own with further rows."""
    fitted = at_estimate(record.as_fitted)
    data = fitted.conformed(data)
    log_likelihood = fitted.applied_to(data).log_likelihood()
    return replace(record, data=data, log_likelihood=log_likelihood, before_append=record.as_fitted)


def problem_of(record: Record) -> Problem:
    """The problem that was solved, with `record.model` as its base. Use it under `float64()`."""
    record = record.as_fitted
    options = record.model, record.data, record.criterion, record.weight_decay
    return Problem.of(*options, prior=record.prior, is_sound=not is_degenerate(record))


def bayesian_problem_of(record: Record) -> Problem:
    """The same problem, with minus the log-posterior as its loss. Weight decay is a normal prior."""
    record = record.as_fitted
    decay = record.weight_decay
    if decay and record.criterion != "likelihood":
        scale = problem_of(record).units.targets.scale
        noise = np.trace(error_scatter(record)) / np.square(scale).sum()
        decay *= len(scale) / (2 * noise) if record.criterion == "least_squares" else 1 / 2
    return problem_of(replace(record, criterion="likelihood", weight_decay=decay))


def best_starts(record: Record, count: int) -> list[Switching]:
    others = record.runners_up[: require_count("average", count, 1) - 1]
    if len(others) + 1 < count:
        raise ValueError(f"average={count}, but this fit keeps {len(others) + 1} sound start(s).")
    return [record.model, *(unflatten(record.model, values) for values in others)]


def laplace_draws(
    record: Record, count: int | None = None, seed: int = 0, starts: Sequence[Switching] = ()
) -> Draws:
    """Equally about the `starts`; or by default about the good ones, with shares by stacking."""
    record = record.as_fitted
    # On a long series the parameters are nearly certain, and a few draws do.
    usual = 128 if record.n_obs <= 4000 else 64 if record.n_obs <= 50_000 else 16
    if record.n_obs > max(1024, 25 * record.n_params):
        usual = min(usual, 32)
    with float64():
        count = count or max(usual, 2 * len(starts))
        problem = bayesian_problem_of(record)
        if not starts:
            return laplace(problem, good_starts(record), count, seed)
        return laplace(problem, starts, count, seed, stack=False, unbiased=record.prior is None)


def announced(draws: Draws) -> Draws:
    for note in draws.notes:
        warn(note, FitWarning)
    return draws


def at_estimate(record: Record) -> Forecaster:
    """That of the estimate alone."""
    fitted, is_estimated = record.as_fitted.data, record.method != GIVEN
    return Forecaster(record.model, fitted, is_estimated, appended=appended_data(record))


def over_draws(record: Record, draws: Draws) -> Forecaster:
    leader, (values, about) = at_estimate(record), draws.for_prediction()
    return replace(leader, values=values, about=about, is_estimated=True, leader=leader)


def forecaster(record: Record, average: int = 1) -> Predictor:
    """That of the posterior: about the best `average` starts, or by default about the good ones."""
    values = np.array([*map(flatten, best_starts(record, average))])
    estimate = replace(at_estimate(record), values=values)
    if record.method == GIVEN or varies_by_sequence(record.model):
        return estimate

    def posterior() -> Forecaster:
        if average == 1:
            return record._posterior_forecaster
        return over_draws(record, _draws_to_predict_by(record, average))

    is_bayesian = record.prior is not None and record.model.effects is None
    return posterior() if is_bayesian else Estimated(estimate, posterior)


def _draws_to_predict_by(record: Record, average: int = 1) -> Draws:
    """Without a prior the means are those of the best starts, so the bands must be about no others."""
    if record.model.effects is not None:
        with float64():
            return record.as_fitted._mixed.draws(SPLINE_DRAWS, 0)
    if record.prior is not None and average == 1:
        return announced(laplace_draws(record))
    draws = laplace_draws(record, starts=best_starts(record.as_fitted, average))
    # That an estimate lies on a boundary is told by its standard error, and not by every band.
    return announced(draws) if record.prior or draws.modes is None else draws


def error_scatter(record: Record) -> Float[np.ndarray, "target target"]:
    """The mean outer product of the one-step errors on the training rows."""
    data = record.data
    require_squared_errors(record.model)
    if any(data.labels.columns.symbols):
        raise ValueError("A target of text has no squared error. Use the BIC or the AIC.")
    means = at_estimate(record).modelled_means(data)
    errors = (data.targets - means)[data.observed]
    errors = errors[~np.isnan(errors).any(1)]
    return errors.T @ errors / len(errors)
