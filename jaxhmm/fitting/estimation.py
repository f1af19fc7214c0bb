"""What a fit is asked for, and what it leaves behind.

A plan takes `Settings`, and returns a `Multistart`: the outcome of every start. Its `fit` is an `Estimation`,
to which a `Fit` adds all that can be asked of it. That keeps the `Options` by which to estimate it again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.fitting.diagnosis import notes_of, notes_of_mixed, require_finite
from jaxhmm.fitting.estimators import MethodLike
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.problem import Criterion, Objective, Problem
from jaxhmm.fitting.stages import SOUND, Stage, best_of, listed, ranking, status, was_dropped
from jaxhmm.forecasting.batching import Call, Steps, alone, mapped
from jaxhmm.forecasting.filtering import ordered
from jaxhmm.forecasting.individuals import Individuals, inference_of
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.parameters.units import Units, restore
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import flatten, over, unflatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Placement, Precision
from jaxhmm.support.messages import require_known

# The `method` of a fit whose parameters are known.
GIVEN = "given"
MAX_GOOD_STARTS, MAX_RUNNERS_UP = 8, 31
# In a batch, vectors of parameters are padded to a multiple of so many, so starts and draws share a program.
RESTORED_AT_ONCE = 128


class Settings(NamedTuple):
    """The options of `fit` that decide its answer."""

    method: MethodLike = "auto"
    restarts: int | None = None
    seed: int = 0
    criterion: Criterion = "likelihood"
    weight_decay: float = 0.0
    max_iterations: int | None = None
    tolerance: float | None = None
    prior: Prior | None = None

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        for name in options:
            require_known("option", name, cls._fields)
        return cls(**options)._replace(prior=as_prior(options.get("prior")))

    @property
    def stopping(self) -> dict[str, Any]:
        """Those of `max_iterations` and `tolerance` that override a method's own."""
        rule = {"max_iterations": self.max_iterations, "tolerance": self.tolerance}
        return {name: value for name, value in rule.items() if value is not None}

    def problem(self, model: Switching, data: Design, length: int | None = None) -> Problem:
        """That of estimating `model` from `data`, on rows padded to `length`."""
        criterion, decay = self.criterion, self.weight_decay
        return Problem.of(model, data, criterion, decay, prior=self.prior, length=length)


@dataclass(frozen=True, eq=False)
class Options:
    """Those arguments of `fit` that a `Fit` does not show.

    Attributes:
        method: a name, or the methods that ran in turn. It is None if a file could not hold it.
        starts: the flat parameters of the model as it was given, and then of any further starts.
            With none, the estimate stands for the first.
    """

    method: "MethodLike | None"
    restarts: int | None
    max_iterations: int | None = None
    tolerance: float | None = None
    starts: tuple[Float[np.ndarray, " parameter"], ...] = ()

    @classmethod
    def of(cls, settings: Settings, starts: Sequence[Switching]) -> "Options":
        method, tolerance = settings.method, settings.tolerance
        return cls(
            method if isinstance(method, str) else tuple(listed(method)),
            settings.restarts,
            settings.max_iterations,
            None if tolerance is None else float(tolerance),
            tuple(np.array(flatten(each), float) for each in starts),
        )


class Record(NamedTuple):
    """How each start went, as arrays: the columns of `Fit.restarts`, and `Fit.traces`."""

    columns: dict[str, np.ndarray]
    traces: Float[np.ndarray, "iteration start"]

    @classmethod
    def of(
        cls,
        outcomes: Sequence[Outcome],
        stages: Sequence[Stage],
        report: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> "Record":
        """`report` takes losses to the criterion."""
        longest = max((len(each.trace) for each in outcomes), default=0)
        losses = np.full((1 + longest, len(outcomes)), np.nan)  # The last, and then the trace.
        for own, outcome in zip(losses.T, outcomes, strict=True):
            own[0], own[1 : 1 + len(outcome.trace)] = outcome.loss, outcome.trace
        criteria = report(losses)
        columns = {
            "criterion": criteria[0],
            "iterations": np.array([outcome.iterations for outcome in outcomes], int),
            "status": np.array([status(outcome) for outcome in outcomes], object),
            "dropped_early": np.array([was_dropped(outcome, stages) for outcome in outcomes], bool),
        }
        return cls(columns, criteria[1:])

    @property
    def axes(self) -> tuple[pd.RangeIndex, pd.RangeIndex]:
        iterations, starts = self.traces.shape
        return pd.RangeIndex(iterations, name="iteration"), pd.RangeIndex(starts, name="start")


@dataclass(frozen=True, eq=False, repr=False)
class Estimation:
    """The best start's model, with the record of all the starts. `Fit` explains the attributes."""

    model: Switching
    data: Design
    log_likelihood: float
    converged: bool
    record: Record
    method: str
    criterion: Criterion
    weight_decay: float
    notes: tuple[str, ...] = ()
    history: pd.DataFrame | None = None
    prior: Prior | None = None
    log_prior: float = 0.0
    # The flat parameters of the other sound starts, best first.
    runners_up: Float[np.ndarray, "start parameter"] = field(
        default_factory=lambda: np.zeros((0, 0))
    )
    # If rows were appended to `data`, the estimation as it was before any of them.
    before_append: Self | None = None
    options: Options | None = None

    @cached_property
    def restarts(self) -> pd.DataFrame:
        """One row per start: its final `criterion`, with any penalty or prior, its `iterations` and `status`.

        That is converged, capped, non-finite or degenerate. A capped start was `dropped_early` if
        `method="auto"` went on with better ones instead. The criterion is the total log-likelihood, the
        mean squared length of the errors, or the log-determinant of their covariance.
        """
        return pd.DataFrame(self.record.columns, self.record.axes[1])

    @cached_property
    def traces(self) -> pd.DataFrame:
        """One column per start, holding the criterion after each iteration."""
        return pd.DataFrame(self.record.traces, *self.record.axes, copy=True)

    @property
    def n_obs(self) -> int:
        """The number of rows that count in the likelihood."""
        return self.data.n_obs

    @cached_property
    def n_params(self) -> int:
        """The number of free parameters: fixed and pruned ones do not count, shared ones once."""
        return int(table_of(self.model, self.data).free.sum())

    @property
    def as_fitted(self) -> Self:
        """The same without any appended rows. Errors, posteriors and a recursion's start come from it."""
        return self.before_append or self


class Multistart(NamedTuple):
    """Where the starts of one problem ended, after the `stages` that any of them ran.

    With `reorder`, the estimate's regimes are put in their usual order. `fault` says why the best start has
    not converged, although its estimator took it to have.
    """

    problem: Problem
    stages: list[Stage]
    outcomes: list[Outcome]
    reorder: bool
    fault: str | None = None
    options: Options | None = None

    @property
    def best(self) -> Outcome:
        return best_of(self.outcomes)

    def log_likelihood(self, precision: Precision | None = None) -> float:
        """That of `fit`. It is read from the best loss where it can be, if the starts ran in float64."""
        objective, best = self.problem.objective, self.best
        has_wall = objective.parameters.forbids_violation
        if objective.criterion != "likelihood" or has_wall or not Placement.of(precision).x64:
            return self.fit().log_likelihood
        return float(self.problem.report(best.loss - objective.penalty(best.theta)))

    def fit(self) -> Estimation:
        """The estimation by the best start. Its warnings are not raised, but recorded in its `notes`."""
        return alone(self.fit_in_steps())

    def fit_in_steps(self) -> Steps[Estimation]:
        problem, outcomes, data = self.problem, self.outcomes, self.problem.data
        require_finite(problem, outcomes)
        best, *others = [outcomes[i] for i in ranking(outcomes)]
        if type(problem) is Problem:  # That of random effects restores its answers in its own way.
            sound = [each for each in others if status(each) in SOUND][:MAX_RUNNERS_UP]
            thetas = np.array([each.theta for each in (best, *sound)], float)
            if (values := (yield from restored(problem, thetas))) is None:
                values = np.array([flatten(problem.restore(theta)) for theta in thetas])
            model, runners_up = unflatten(problem.model, values[0]), values[1:]
            model, posterior = yield from ordered.steps(model, data, self.reorder)
            notes = notes_of(problem, outcomes, model, posterior)
        else:
            model, runners_up = problem.restore(best.theta), np.zeros((0, len(best.theta)))
            inference = inference_of(model, data)
            posterior = inference.smoothed()
            cautions = inference.cautions() if isinstance(inference, Individuals) else []
            notes = notes_of_mixed(problem, best, model, posterior, cautions)
        return Estimation(
            model=model,
            data=data,
            log_likelihood=posterior.log_likelihood,
            converged=status(best) == "converged" and self.fault is None,
            record=Record.of(outcomes, self.stages, problem.report),
            method=", then ".join(dict.fromkeys(stage.estimator.name for stage in self.stages)),
            criterion=problem.objective.criterion,
            weight_decay=float(problem.objective.weight_decay),
            notes=tuple(notes) if self.fault is None else (*notes, self.fault),
            prior=problem.prior,
            log_prior=problem.log_prior(best.theta),
            runners_up=runners_up,
            options=self.options,
        )


def restored(
    problem: Problem, thetas: Float[np.ndarray, "model parameter"]
) -> Steps[Float[np.ndarray, "model parameter"] | None]:
    """`problem.restored_values`, if a batch gives them."""
    padded = np.resize(thetas, (len(thetas) + -len(thetas) % RESTORED_AT_ONCE, thetas.shape[1]))
    given = problem.objective, problem.units, problem.model, padded
    found = yield Call(mapped, (_restored, *given))
    return None if found is None else found[: len(thetas)].copy()


def _restored(
    objective: Objective, units: Units, model: Switching, thetas: Array
) -> Float[Array, "model parameter"]:
    in_user_units = FreeParameters.of(model, objective.rows)

    def of_model(theta: Array) -> Array:
        return flatten(restore(objective.parameters.model(theta), units, model, in_user_units))

    return over(of_model, len(thetas), thetas)


def options_of(found: Estimation) -> Options:
    """Parameters that were given have none, and a refit goes on from them."""
    return found.options or Options(None, 0)


def is_degenerate(found: Estimation) -> bool:
    """Whether there were starts, and none was sound."""
    statuses = set(found.record.columns["status"])
    return bool(statuses) and statuses.isdisjoint(SOUND)


def good_starts(found: Estimation) -> list[Switching]:
    """The best few that ended at distinct optima, not far behind the best. Their regimes are in order."""
    found = found.as_fitted
    columns = found.record.columns
    values = columns["criterion"][np.array([each in SOUND for each in columns["status"]], bool)]
    if found.criterion != "likelihood":  # Then to log-likelihoods, but for a constant.
        log_dets = np.log(values) if found.criterion == "least_squares" else values
        values = -found.n_obs / 2 * log_dets
    behind = np.sort(values.max(initial=-np.inf) - values)[1:]
    starts, last = [found.model], 0.0
    for gap, others in zip(behind, found.runners_up, strict=False):
        if len(starts) < MAX_GOOD_STARTS and last + 0.01 < gap < 3 + 0.05 * found.n_obs:
            starts.append(ordered(unflatten(found.model, others), found.data, True)[0])
            last = gap
    return starts
