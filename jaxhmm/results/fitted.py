"""A fitted switching model: its estimates and their errors, and the predictor that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.appending import appended
from jaxhmm.data.design import Design, complete_transition_inputs, mean_drivers
from jaxhmm.data.leaving import Names, dropped, named
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import GIVEN, Estimation, good_starts, is_degenerate
from jaxhmm.fitting.mixed import MixedObjective
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.batching import Steps, Stepwise, alone
from jaxhmm.forecasting.model_predictor import FlatPriorPredictor, ModelPredictor
from jaxhmm.forecasting.plausibility import warn_of_far_targets
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.forecasting.tables import as_levels
from jaxhmm.models.criteria import require_squared_errors
from jaxhmm.models.families.catalogue import trials_places
from jaxhmm.models.parameters.free import unused_regressors
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.parameters.units import in_units, standardised
from jaxhmm.models.switching import Switching, varies_by_sequence, with_source
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.transitions.rates import is_continuous
from jaxhmm.models.values import evolve, flatten, unflatten
from jaxhmm.results.base import Outlook, Result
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

    # The problem that its starts ran on, if that was kept, without any rows. A copy of the fit has none.
    _solved: ClassVar[Problem | None] = None
    _usual_posterior: ClassVar[ModelPredictor | None] = None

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

    @cached_property
    def at_estimate(self) -> ModelPredictor:
        """The predictor that takes the estimate to be the truth."""
        longer = self.before_append and self.data
        return ModelPredictor(self.model, self.training, self.method != GIVEN, appended=longer)

    def append(self, rows: TableLike, *, revise: bool = False) -> Self:
        """The same parameters, with `rows` added to the data. Nothing is refitted, and this fit is unchanged.

        `data`, `n_obs`, `log_likelihood` and every method's default rows are then the whole history, as
        from `apply`. Standard errors, a prior's posterior and the start of a GARCH or moving-average
        recursion remain those of the rows that were fitted.

        Rows are placed by their dates or labels, and those that have none come straight after the old
        ones. Steps that they skip become missing rows. They may repeat old rows and fill in missing
        values, but a value that contradicts an old one is refused, unless `revise` is given.

        Args:
            rows: a table with the same columns, a design, or one row. A panel's go by name: they may be
                of some sequences only, or begin a new one. After a list of tables, a lone table
                continues the last.
            revise: a value replaces the old one of the same date or label. NaN replaces nothing.

        Examples:
            >>> quakes = jh.datasets.load("earthquakes")
            >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
            >>> jh.apply(model, jh.design(quakes[:100])).append(quakes[100:]).n_obs
            107
        """
        result = with_data(self, appended(self.data, rows, revise))
        if self.method != GIVEN:
            warn_of_far_targets(self.data, result.data)
        return result

    def drop(self, names: Names) -> Self:
        """The same parameters, without some series of a panel. This fit is unchanged.

        They leave `data`, and so every table. `training` keeps them, and later rows can begin them anew.

        Args:
            names: a series' name, or a list of names. With several columns in `by`, a name is a tuple, and
                `{"product": ["a", "b"]}` stands for every series of those products.
        """
        return with_data(self, dropped(self.data, named(self.data, names)))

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
        Intervals are symmetric in the logit for probabilities, and in the log for variances and rates.
        With random effects, tests and intervals use Student's t with Satterthwaite's degrees of freedom.

        A linear model's errors are those of OLS times √((n - k) / n). Least squares on several targets always
        gets the sandwich.

        Args:
            information: `"observed"`, `"gauss_newton"`, `"outer_product"` or `"sandwich"`.
            level: of the confidence interval.
        """
        with float64():
            return estimates_of_fit(self, information=information, level=level)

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
        """The mean number of steps that a visit to each regime lasts.

        In continuous time it is the mean time, with any covariates at their means, as in `mean_stays`.
        """
        if is_continuous(chain := self.model.chain):
            with np.errstate(divide="ignore"):
                return 1 / np.sum(chain.rates(mean_drivers(self.training)[:, None]), (1, 2))
        leaving = (self.transition * (1 - np.eye(self.model.n_regimes))).sum(1)
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self.model.states.rows_per_move()) / leaving

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"options": self.options and without_code(self.options)}

    def _document(self) -> Document:
        return encode_estimation(self.as_fitted) | encode_data(self.training, self.data)

    def _forecast(self, data: TableLike, outlook: Outlook) -> Steps[pd.DataFrame]:
        if self._is_bayesian and outlook.average == 1:
            yield from self._posterior(1)  # Here a batch can make the draws, which are kept.
        return (yield from super()._forecast(data, outlook))

    @property
    def _is_bayesian(self) -> bool:
        return self.prior is not None and self.model.effects is None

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
        estimate, best = self.at_estimate, self._best_starts(starts)
        if len(best) > 1:
            estimate = replace(estimate, values=np.array(list(map(flatten, best))))
        if self.method == GIVEN or varies_by_sequence(self.model):
            return estimate
        if not self._is_bayesian:
            return FlatPriorPredictor(estimate, partial(self._posterior, starts))
        with float64():
            return alone(self._posterior(starts))

    def _best_starts(self, count: int) -> list[Switching]:
        others = self.runners_up[: require_count("average", count, 1) - 1]
        if len(others) + 1 < count:
            raise ValueError(
                f"average={count}, but this fit keeps {len(others) + 1} sound start(s)."
            )
        return [self.model, *(unflatten(self.model, values) for values in others)]

    def _posterior(self, starts: int) -> Steps[ModelPredictor]:
        """The usual draws, for one start, are made only once, and serve with any rows appended."""
        if starts != 1:
            return (yield from self._posterior_about(starts))
        if (found := self._usual_posterior) is None:
            if self.before_append is None:
                found = yield from self._posterior_about(1)
            else:
                fitted = yield from self.before_append._posterior(1)
                found = replace(fitted, leader=self.at_estimate, appended=self.data)
            vars(self)["_usual_posterior"] = found
        return found

    def _posterior_about(self, starts: int) -> Steps[ModelPredictor]:
        """Without a prior the means are those of the best starts, so the bands must be about no others."""
        if self.model.effects is not None:
            return over_draws(self, self.as_fitted._mixed.draws(SPLINE_DRAWS, 0))
        takes_good_starts = self.prior is not None and starts == 1
        chosen = () if takes_good_starts else self._best_starts(starts)
        draws = yield from laplace_draws.steps(self, starts=chosen)
        # That an estimate lies on a boundary is told by its standard error, and not by every band.
        if self.prior is not None or draws.modes is None:
            announce(draws)
        return over_draws(self, draws)


@Stepwise
def estimates_of_fit(
    fit: FittedModel, *, information: Information = "observed", level: float = 0.95
) -> Steps[pd.DataFrame]:
    """The work of `Fit.estimates`. Use it under `float64()`."""
    require_known("information", information, INFORMATIONS)
    [level] = as_levels(level, "level")
    if fit.method == GIVEN:
        return given_table(fit.model, fit.data)
    if fit.model.effects is not None:
        return fit.as_fitted._mixed.table(information, level)
    return (yield from estimate_table.steps(problem_of(fit), information, level))


def with_data(fit: F, data: Design) -> F:
    """`fit` over `data`, which are its own with further rows or fewer series."""
    predictor = fit.as_fitted.at_estimate
    data = predictor.conformed(data)
    log_likelihood = predictor.applied_to(data).log_likelihood()
    return replace(fit, data=data, log_likelihood=log_likelihood, before_append=fit.as_fitted)


def with_problem(fit: F, solved: Problem) -> F:
    """`fit`, which will start from the problem that it `solved` when it needs that again.

    A prior is sized by the model as it stands, and so is a floor that was lowered.
    """
    if solved.prior is None and solved.objective.log_floor == solved.usual_log_floor:
        vars(fit)["_solved"] = solved
    return fit


def problem_of(fit: Estimation) -> Problem:
    """The problem that was solved, with `fit.model` as its base. Use it under `float64()`."""
    fit = fit.as_fitted
    if (solved := getattr(fit, "_solved", None)) is not None:
        # Its units and its constraints serve again, unless some regime is near the floor.
        rows = in_units(fit.data, solved.units)
        standard = with_source(standardised(fit.model, solved.units, rows), None)
        parameters = evolve(solved.objective.parameters, template=standard, base=flatten(standard))
        objective = evolve(solved.objective, parameters=parameters, rows=rows.padded())
        problem = replace(solved, model=fit.model, data=fit.data, objective=objective)
        if problem.log_scales(standard).min() > solved.usual_log_floor + 1:
            return problem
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
    if fit.criterion != "likelihood":
        fit = replace(fit, criterion="likelihood", weight_decay=decay)
    return problem_of(fit)


@Stepwise
def laplace_draws(
    fit: FittedModel, count: int | None = None, seed: int = 0, starts: Sequence[Switching] = ()
) -> Steps[Draws]:
    """Draws in equal shares about the `starts`; or by default about the good ones, shared by stacking."""
    fit = fit.as_fitted
    # On a long series the parameters are nearly certain, and a few draws do.
    usual = 128 if fit.n_obs <= 4000 else 64 if fit.n_obs <= 50_000 else 16
    if fit.n_obs > max(1024, 25 * fit.n_params):
        usual = min(usual, 32)
    count, problem = count or max(usual, 2 * len(starts)), bayesian_problem_of(fit)
    if not starts:
        return (yield from laplace.steps(problem, good_starts(fit), count, seed))
    unbiased = fit.prior is None
    return (yield from laplace.steps(problem, starts, count, seed, stack=False, unbiased=unbiased))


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
