"""A fitted switching model: its estimates and their errors, and the predictor that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.appending import appended
from jaxhmm.data.design import Design, complete_transition_inputs
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import GIVEN, Estimation, good_starts, is_degenerate
from jaxhmm.fitting.mixed import MixedObjective
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.model_predictor import FlatPriorPredictor, ModelPredictor
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.forecasting.tables import as_levels
from jaxhmm.models.criteria import require_squared_errors
from jaxhmm.models.families.catalogue import trials_places
from jaxhmm.models.parameters.free import unused_regressors
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.transitions.rates import is_continuous, mean_stays
from jaxhmm.models.values import flatten, unflatten
from jaxhmm.results.base import Result
from jaxhmm.results.storage.archive import Document
from jaxhmm.results.storage.codec import encode_estimation, without_code
from jaxhmm.results.storage.tables import encode_data
from jaxhmm.results.uncertainty.curvature import INFORMATIONS, Information
from jaxhmm.results.uncertainty.errors import (
    covariance_table,
    estimate_table,
    given_table,
    transition_table,
)
from jaxhmm.results.uncertainty.laplace import Draws, laplace
from jaxhmm.results.uncertainty.mixed import MixedErrors
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import FitWarning, require_count, require_known, waiting, warn

T = TypeVar("T")
F = TypeVar("F", bound="FittedModel")
# The draws that the bands of a model with splines average over.
SPLINE_DRAWS = 128


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel(Estimation, Result):
    """The part of `Fit` from which its summary, its tables and its posterior are made."""

    @property
    def training(self) -> Design:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The rows that it was fitted to: `data` without any that were appended."""
        return self.as_fitted.data

    @property
    def single_fit(self) -> Self:
        """The fit itself. That of a posterior is the fit that it is drawn from, and others have None."""
        return self

    @property
    def predictor(self) -> Predictor:
        """The source of the predictive distributions, which allow for the parameters' uncertainty."""
        return self._averaging(1)

    @property
    def at_estimate(self) -> ModelPredictor:
        """The predictor that takes the estimate to be the truth."""
        longer = self.before_append and self.data
        return ModelPredictor(self.model, self.training, self.method != GIVEN, appended=longer)

    def append(self, rows: TableLike) -> Self:
        """The same parameters, with `rows` added to the data. Nothing is refitted, and this fit is unchanged.

        `data`, `n_obs`, `log_likelihood` and every method's default rows are then the whole history, as
        from `apply`. Standard errors, a prior's posterior and the start of a GARCH or moving-average
        recursion remain those of the rows that were fitted.

        Rows are placed by their dates or labels, and those that have none come straight after the old
        ones. Steps that they skip become missing rows. They may repeat old rows and fill in missing
        values, but a value that contradicts an old one is refused.

        Args:
            rows: a table with the same columns, a design, or one row. A panel's go by name: they may be
                of some sequences only, or begin a new one. After a list of tables, a lone table
                continues the last.

        Examples:
            >>> quakes = jh.datasets.load("earthquakes")
            >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
            >>> jh.apply(model, jh.design(quakes[:100])).append(quakes[100:]).n_obs
            107
        """
        return with_data(self, appended(self.data, rows))

    @property
    def aic(self) -> float:
        """-2 `log_likelihood` + 2 `n_params`. Lower is better. A spline counts by its `edf`."""
        return -2 * self.log_likelihood + 2 * self._freedom

    @property
    def bic(self) -> float:
        """-2 `log_likelihood` + `n_params` · ln(`n_obs`). Lower is better."""
        return -2 * self.log_likelihood + self._freedom * float(np.log(self.n_obs))

    def bic_star(self, gamma: float | None = None) -> float:
        """Mangeas's BIC*: mean squared error + gamma · weights · ln(n) / n.

        `gamma` should be about the noise variance, and the same for all the models compared. By
        default it is this fit's mean squared error.
        """
        error = float(np.trace(self.error_scatter))
        return error + (error if gamma is None else gamma) * self._weight_penalty

    @property
    def log_det_bic(self) -> float:
        """ln det of the errors' covariance + weights · ln(n) / n (Rynkiewicz, 2000, section 4.4.2)."""
        return float(np.linalg.slogdet(self.error_scatter)[1]) + self._weight_penalty

    @cached_property
    def error_scatter(self) -> Float[np.ndarray, "target target"]:
        """The mean outer product of the one-step errors, after any transform and differences."""
        data = self.data
        require_squared_errors(self.model)
        if any(data.labels.columns.symbols):
            raise ValueError("A target of text has no squared error. Use the BIC or the AIC.")
        errors = (data.targets - self.at_estimate.modelled_means(data))[data.observed]
        errors = errors[~np.isnan(errors).any(1)]
        return errors.T @ errors / len(errors)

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
            table = covariance_table(problem_with_errors(self, information), information)
        if self.model.effects is None:
            return table
        errors = self.params["std_error"]  # Of the spreads, only the variances are kept.
        table = table.reindex(errors.index, columns=errors.index)
        return table.mask(np.eye(len(errors), dtype=bool), np.diag(errors**2))

    def transition_intervals(
        self, at: TableLike = None, *, level: float = 0.95, information: Information = "observed"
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
            return transition_table(problem_with_errors(self, information), at, information, level)

    @cached_property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each spline. A straight line has one, and a flat cycle none."""
        effects = self.model.effects
        if effects is None or not effects.n_curves or self.method == GIVEN:
            return pd.Series(name="edf", dtype=float)
        entries = table_of(self.model, self.data).entries
        lines = [entries[effects.places[k][0][0]].has_line for k in effects.of_curves]
        freedoms = self.as_fitted._mixed.freedoms + lines
        return pd.Series(freedoms, effects.names[: effects.n_curves], name="edf")

    @property
    def dropped(self) -> list[str]:
        """The regressors that the model does without, all their weights being fixed at zero."""
        unused = unused_regressors(self.model, self.data)
        unused[trials_places(self.model.regimes[0])] = False
        curves = " ".join(self.model.effects.names if self.model.effects else ())
        names = compress(self.data.regressor_names, unused)
        return [name for name in names if f"s({name})" not in curves]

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

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"options": self.options and without_code(self.options)}

    def _document(self) -> Document:
        return encode_estimation(self.as_fitted) | encode_data(self.training, self.data)

    @cached_property
    @float64()
    def _mixed(self) -> MixedErrors:
        mixed = MixedObjective(self.model, self.data, self.weight_decay, self.prior, False)
        return MixedErrors.of(mixed)

    @property
    def _freedom(self) -> float:
        """`n_params`, with each spline's effective coefficients in place of its spread."""
        if self.edf.empty:
            return self.n_params
        spreads = table_of(self.model, self.data).free_names.str.startswith("sd(s(").sum()
        return self.n_params + self.as_fitted._mixed.freedoms.sum() - spreads

    @property
    def _weight_penalty(self) -> float:
        table = table_of(self.model, self.data)
        weights = np.sum(table.free & table.is_coefficient)
        return float(weights * np.log(self.n_obs) / self.n_obs)

    @property
    def _one_step_predictor(self) -> Predictor:
        return self.at_estimate

    def _averaging(self, starts: int) -> Predictor:
        """Without a prior only the bands are the posterior's, and its draws are made when they are needed."""
        values = np.array([flatten(model) for model in self._best_starts(starts)])
        estimate = replace(self.at_estimate, values=values)
        if self.method == GIVEN or varies_by_sequence(self.model):
            return estimate

        def posterior() -> ModelPredictor:
            return self._usual_posterior if starts == 1 else self._posterior_about(starts)

        is_bayesian = self.prior is not None and self.model.effects is None
        return posterior() if is_bayesian else FlatPriorPredictor(estimate, posterior)

    def _best_starts(self, count: int) -> list[Switching]:
        others = self.runners_up[: require_count("average", count, 1) - 1]
        if len(others) + 1 < count:
            raise ValueError(
                f"average={count}, but this fit keeps {len(others) + 1} sound start(s)."
            )
        return [self.model, *(unflatten(self.model, values) for values in others)]

    @cached_property
    def _usual_posterior(self) -> ModelPredictor:
        if self.before_append is None:
            return self._posterior_about(1)
        # The draws are the same, and are made only once.
        fitted = self.before_append._usual_posterior
        return replace(fitted, leader=self.at_estimate, appended=self.data)

    @float64()
    def _posterior_about(self, starts: int) -> ModelPredictor:
        """Without a prior the means are those of the best starts, so the bands must be about no others."""
        if self.model.effects is not None:
            return over_draws(self, self.as_fitted._mixed.draws(SPLINE_DRAWS, 0))
        takes_good_starts = self.prior is not None and starts == 1
        draws = laplace_draws(self, starts=() if takes_good_starts else self._best_starts(starts))
        # That an estimate lies on a boundary is told by its standard error, and not by every band.
        if self.prior is not None or draws.modes is None:
            announce(draws)
        return over_draws(self, draws)


def with_data(fit: F, data: Design) -> F:
    """`fit` over `data`, which are its own with further rows."""
    predictor = fit.as_fitted.at_estimate
    data = predictor.conformed(data)
    log_likelihood = predictor.applied_to(data).log_likelihood()
    return replace(fit, data=data, log_likelihood=log_likelihood, before_append=fit.as_fitted)


def problem_of(fit: Estimation) -> Problem:
    """The problem that was solved, with `fit.model` as its base. Use it under `float64()`."""
    fit = fit.as_fitted
    options = fit.model, fit.data, fit.criterion, fit.weight_decay
    return Problem.of(*options, prior=fit.prior, is_sound=not is_degenerate(fit))


def problem_with_errors(fit: FittedModel, information: Information) -> Problem:
    """The problem whose curvature gives the standard errors."""
    require_known("information", information, INFORMATIONS)
    if fit.method == GIVEN:
        raise ValueError("These parameters were given, and have no errors. Estimate them with fit.")
    return problem_of(fit) if fit.model.effects is None else fit.as_fitted._mixed.problem


def bayesian_problem_of(fit: FittedModel) -> Problem:
    """The same problem, with minus the log-posterior as its loss. Weight decay is a normal prior."""
    fit, decay = fit.as_fitted, fit.weight_decay
    if decay and fit.criterion != "likelihood":
        scale = problem_of(fit).units.targets.scale
        noise = np.trace(fit.error_scatter) / np.square(scale).sum()
        decay *= len(scale) / (2 * noise) if fit.criterion == "least_squares" else 1 / 2
    return problem_of(replace(fit, criterion="likelihood", weight_decay=decay))


@float64()
def laplace_draws(
    fit: FittedModel, count: int | None = None, seed: int = 0, starts: Sequence[Switching] = ()
) -> Draws:
    """Draws in equal shares about the `starts`; or by default about the good ones, shared by stacking."""
    fit = fit.as_fitted
    # On a long series the parameters are nearly certain, and a few draws do.
    usual = 128 if fit.n_obs <= 4000 else 64 if fit.n_obs <= 50_000 else 16
    if fit.n_obs > max(1024, 25 * fit.n_params):
        usual = min(usual, 32)
    count, problem = count or max(usual, 2 * len(starts)), bayesian_problem_of(fit)
    if not starts:
        return laplace(problem, good_starts(fit), count, seed)
    return laplace(problem, starts, count, seed, stack=False, unbiased=fit.prior is None)


def over_draws(fit: FittedModel, draws: Draws) -> ModelPredictor:
    """The predictor that averages over `draws`. Its regimes are those of the estimate."""
    leader = fit.at_estimate
    values, about = draws.for_prediction()
    return replace(leader, values=values, about=about, is_estimated=True, leader=leader)


def announce(found: T) -> T:
    """Raise the `notes` of a result or of some draws as warnings, and pass it on."""
    for note in found.notes:  # pyright: ignore[reportAttributeAccessIssue]
        warn(note, FitWarning)
    return found
