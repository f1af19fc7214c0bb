"""The tables of a chain in continuous time: its rates, hazard ratios, mean stays and total times.

Each is a function of the log-rates, which are linear in the parameters. So their slopes are differences, and
nothing is compiled.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.data.design import Design, mean_drivers
from jaxhmm.data.tables import TableLike, as_pandas
from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.tables import as_levels
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.transitions.rates import Rates, exponential, is_continuous, reachable
from jaxhmm.models.values import evolve
from jaxhmm.results.fitted import FittedModel, problem_with_errors
from jaxhmm.results.uncertainty.curvature import Information, symmetric_root
from jaxhmm.results.uncertainty.errors import covariance_of, covariates_at, is_unidentified
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import as_python, require_known

# The interval of a total time rests on so many quasi-random draws.
DRAWS = 16_384
# A total time is found from a leak of this size, which is its relative error.
LEAK = 1e-12
# The step in a log-rate by which the slope of a total time is taken.
STEP = 1e-4
COLUMNS = pd.Index(["estimate", "lower", "upper"])

Figures = Float[np.ndarray, "value 3"]


class Logs(NamedTuple):
    """The logs of some values, and their slopes along the free parameters."""

    values: Float[np.ndarray, " value"]
    slopes: Float[np.ndarray, "value parameter"]


@dataclass(frozen=True)
class MultiState:
    """`stepped` has the estimate, and then that with one more in each free parameter, in standard units.

    Those have the `covariance`, and are not identified along the directions that are `flat`. Parameters that
    were given have no steps.
    """

    chain: Rates
    data: Design
    curves: Sequence[str]
    level: float
    stepped: Sequence[Rates]
    covariance: Float[np.ndarray, "parameter parameter"]
    flat: Float[np.ndarray, "parameter direction"]

    @classmethod
    @float64()
    def of(cls, fit: FittedModel, call: str, level: float, information: Information) -> Self:
        if not is_continuous(chain := fit.model.chain):
            raise ValueError(
                f"{call} needs two regimes or more, and a design with continuous_time. For a chain that "
                "moves in steps, use transition_intervals and expected_durations."
            )
        [level], table = as_levels(level, "level"), table_of(fit.model, fit.data)
        curves = [p.curve for p in table.entries if p.curve and p.regime is None]
        if fit.method == GIVEN:
            return cls(chain, fit.training, curves, level, [], np.zeros((0, 0)), np.zeros((0, 0)))
        kept = vars(fit).setdefault("_of_rates", {})  # The curvature takes seconds.
        if information not in kept:
            problem = problem_with_errors(fit, information)
            kept[information] = _stepped(problem), *covariance_of(problem, information)
        return cls(chain, fit.training, curves, level, *kept[information])

    def rates(self, at: TableLike) -> pd.DataFrame:
        return self._at(at, self._moves(), self._by_delta)

    def hazard_ratios(self) -> pd.DataFrame:
        terms, means, found = self.data.labels.columns.covariates[:-1], mean_drivers(self.data), {}
        usual = self._log_rates(means)
        for term, unit in zip(terms, np.eye(len(means)), strict=False):
            if not any(curve.startswith(f"s({term.name})") for curve in self.curves):
                raised = self._log_rates(means + unit)
                ratios = Logs(raised.values - usual.values, raised.slopes - usual.slopes)
                found[term.name] = pd.DataFrame(self._by_delta(ratios), self._moves(), COLUMNS)
        if not found:
            raise ValueError(
                "Hazard ratios need transition_inputs that have no spline. For a spline, use rates(at=)."
            )
        return pd.concat(found, names=["input"])

    def mean_stays(self, at: TableLike) -> pd.DataFrame:
        def figures(logs: Logs) -> Figures:
            rates = (np.nonzero(self._allowed)[0] == regimes.to_numpy()[:, None]) * np.exp(
                logs.values
            )
            leaving = rates.sum(1, keepdims=True)
            with np.errstate(divide="ignore"):
                shares = rates / np.where(leaving > 0, leaving, 1)
                return self._by_delta(Logs(-np.log(leaving[:, 0]), -shares @ logs.slopes))

        regimes = pd.RangeIndex(len(self._allowed), name="regime")
        return self._at(at, regimes, figures)

    def total_times(self, until: Any, at: TableLike) -> pd.DataFrame:
        regimes, until = range(len(self._allowed)), self._as_time(until)

        def figures(logs: Logs) -> Figures:
            steps = STEP * np.eye(len(logs.values) + 1, len(logs.values), -1)
            estimate, *moved = _total_times(self._allowed, logs.values + steps, until)
            if not self.stepped:
                return np.column_stack([estimate, *[estimate * np.nan] * 2])
            root = symmetric_root(logs.slopes @ self.covariance @ logs.slopes.T)
            normal = scipy.stats.qmc.MultivariateNormalQMC(logs.values, cov_root=root, seed=0)
            blocks = np.array_split(normal.random(DRAWS), len(regimes) ** 2)
            drawn = np.vstack([_total_times(self._allowed, own, until) for own in blocks])
            levels = (1 - self.level) / 2, (1 + self.level) / 2
            ends = np.quantile(drawn, levels, 0, method="closest_observation")
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(np.transpose(moved / estimate) - 1)
            slopes = np.where(np.abs(changes) > LEAK, changes, 0) @ logs.slopes
            return np.column_stack([estimate, *np.where(self._is_unknown(slopes), np.nan, ends)])

        pairs = pd.MultiIndex.from_product([regimes, regimes], names=["from", "regime"])
        return self._at(at, pairs, figures)

    @property
    def _allowed(self) -> Bool[np.ndarray, "regime regime"]:
        return np.array(self.chain.allowed)

    def _moves(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(np.nonzero(self._allowed), names=["from", "to"])

    def _log_rates(self, drivers: Float[np.ndarray, " covariate"]) -> Logs:
        """Those of the moves that are allowed."""
        each = [self.chain, *self.stepped]
        logs = np.array([chain.logs(drivers[:, None])[..., 0][self._allowed] for chain in each])
        slopes = (logs[2:] - logs[1:2]).T
        return Logs(logs[0], slopes)

    def _is_unknown(self, slopes: np.ndarray) -> Bool[np.ndarray, " value"]:
        return is_unidentified(slopes, self.flat) & slopes.any(1)

    def _by_delta(self, logs: Logs) -> Figures:
        errors = np.sqrt((logs.slopes @ self.covariance * logs.slopes).sum(1).clip(0))
        errors[self._is_unknown(logs.slopes) | (not self.stepped)] = np.nan
        reach = scipy.special.ndtri((1 + self.level) / 2) * errors
        with np.errstate(over="ignore"):
            return np.exp([logs.values, logs.values - reach, logs.values + reach]).T

    def _at(
        self, at: TableLike, index: pd.Index, figures: Callable[[Logs], Figures]
    ) -> pd.DataFrame:
        """A table on this `index` at the means, or one under each row of `at`."""
        means = mean_drivers(self.data)
        if at is None or (isinstance(at, Mapping) and not at):
            return pd.DataFrame(figures(self._log_rates(means)), index, COLUMNS)
        at = at if isinstance(at, Mapping | Design) else as_pandas(at)
        self._require_inputs(at)
        labels: Any
        labels, covariates = covariates_at(self.data, at, means)
        each = [pd.DataFrame(figures(self._log_rates(own)), index, COLUMNS) for own in covariates]
        return pd.concat(each, keys=list(labels), names=list(labels.names))

    def _require_inputs(self, at: TableLike) -> None:
        """A misspelt name would otherwise stand at its mean. A table may have further columns."""
        terms = self.data.labels.columns.covariates[:-1]
        known = dict.fromkeys(name for term in terms for name in (term.column, term.name))
        if isinstance(at, pd.Series):
            names = [at.name]
        elif isinstance(at, pd.DataFrame):
            names = [name for name in at if name in known] or list(at)
        else:
            names = list(at) if isinstance(at, Mapping) else []
        for name in names:
            require_known("transition input in at=", name, dict.fromkeys(t.column for t in terms))

    def _as_time(self, until: Any) -> float:
        clock: Any = self.data.labels.columns.clock
        if clock.unit == "days" and isinstance(until, timedelta | np.timedelta64):
            until = np.timedelta64(until) / np.timedelta64(1, "D")
        if isinstance(until, bool) or not isinstance(until, numbers.Real) or not float(until) > 0:
            raise ValueError(
                f"until is one length of time above zero, in the data's units, and not {as_python(until)!r}."
            )
        return float(until)


def _stepped(problem: Problem) -> list[Rates]:
    """The chain at the estimate, and then with one more in each free parameter."""
    parameters = problem.objective.parameters
    base, to_user = np.asarray(parameters.base), problem.units.transition_inputs.inverse()
    unbounded = evolve(parameters, lower=base - 2, upper=base + 2)

    def chain(step: np.ndarray | int) -> Any:
        return unbounded.model(base + step).chain.rescale(to_user)

    estimate, places = chain(0), np.arange(len(base))
    return [estimate] + [
        estimate if problem.table.regime[i] >= 0 else chain(places == i)
        for i in places[parameters.free]
    ]


def _total_times(
    allowed: Bool[np.ndarray, "regime regime"], logs: Float[np.ndarray, "draw move"], until: float
) -> Float[np.ndarray, "draw pair"]:
    """The integral of the transition matrix from 0 to `until`, for each draw of the log-rates."""
    size, can_reach = len(allowed), reachable(allowed)
    rates = np.zeros((size, size, len(logs)))
    rates[allowed] = np.exp(logs.T.clip(-300, 300))
    if until < np.inf:
        # Let each regime leak into a store of its own. What gathers there measures the time spent in it.
        leaks = np.broadcast_to(np.eye(size)[..., None] * LEAK, rates.shape)
        leaking = np.pad(np.hstack([rates * until, leaks]), [(0, size), (0, 0), (0, 0)])
        times = exponential(leaking, np.ones(len(logs)))[:size, size:] * (until / LEAK)
        return np.reshape(times, (size * size, -1)).T
    # A regime that the chain always comes back to has an infinite total. The others have the inverse of -Q.
    is_left = (can_reach & ~can_reach.T).any(1)
    generators = np.moveaxis(rates - np.eye(size)[..., None] * rates.sum(1, keepdims=True), 2, 0)
    times = np.tile(np.where(can_reach, np.inf, 0), (len(logs), 1, 1))
    among = (slice(None), *np.ix_(is_left, is_left))
    times[among] = np.where(can_reach[among[1:]], np.linalg.pinv(-generators[among]), 0)
    return times.reshape(len(logs), -1)
