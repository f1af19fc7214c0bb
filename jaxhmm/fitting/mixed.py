"""Maximising the marginal likelihood of a model with random effects.

`MixedObjective` is minus that log-likelihood, with any penalty. Each evaluation seeks the sequences' modes,
from where the last left them, and may lay a lattice of a new size about each. So it is NumPy around compiled
derivatives, and `MarginalDescent` runs on the host.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.diagnosis import require_finite
from jaxhmm.fitting.estimation import Multistart, Settings
from jaxhmm.fitting.estimators.base import HostEstimator, Outcome
from jaxhmm.fitting.problem import AT_FLOOR, Objective, Problem
from jaxhmm.fitting.runner import Job, Plan
from jaxhmm.fitting.stages import Stage, joined, ranking, run_stages, start_at
from jaxhmm.models.effects import Effects
from jaxhmm.models.marginal import Marginal, Modes, marginal_of, usual_starts
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.population import SequenceLosses, level_effects, population
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import flatten, unflatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled

Point = Float[np.ndarray, " coordinate"]
# A spread is this times the sinh of its coordinate: as on a log scale, but with zero an ordinary point.
KNEE, FARTHEST = 0.1, 20
# A spline whose spread is zero is held to its line by the roughness of this one.
LEAST_SPREAD = 1e-5
# The spreads at the start, in standard units.
CURVE_SPREAD, SEQUENCE_SPREAD = 1.0, 0.5
# A start goes on if, at first, its log-likelihood trails the best by less than this in each row, and in all.
BEHIND_PER_ROW, BEHIND = 0.02, 30
# The descent is begun at most so many times, until a search for other modes moves the loss by less than this.
MAX_DESCENTS, SETTLED = 4, 1e-3
# A fit has converged if a step of one standard error, along any coordinate, would gain less than this.
FLAT_ENOUGH = 0.05
# The descent aims for less, though on a lattice of two effects not for less than its error lets it see.
FLAT, FLAT_ON_A_PLANE = 1e-3, 1e-2
LINE_SEARCH = 8  # The most trials in one.


class Evaluation(NamedTuple):
    """The loss and its gradient at `point`, with the `mode` behind them."""

    loss: float
    gradient: Point
    mode: Modes
    point: Point

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.loss, *self.gradient]).all())


class MixedObjective:
    """A loss of all the rows, in standard units. Use it under `float64()`.

    A `theta` has all the population's parameters, and then all the spreads. A point has only the free ones,
    with the spreads as their coordinates. `problem` is that of the population, with its splines set free.

    Unless it `integrates_curves`, the splines' coefficients are free parameters too, and their spreads are
    held. The loss then has their roughness, which is `roughness` times their squares over two.
    """

    def __init__(
        self,
        model: Switching,
        data: Design,
        weight_decay: float,
        prior: Prior | None,
        integrates_curves: bool,
    ):
        effects = model.effects
        assert effects is not None
        self.model, self.effects, self.integrates_curves = model, effects, integrates_curves
        opened = population(model, effects.of_curves)
        self.problem = problem = Problem.of(opened, data, weight_decay=weight_decay, prior=prior)
        self.parameters = parameters = problem.objective.parameters
        directions, owners, self.units = _in_standard_units(problem, effects)
        self.spreads = np.asarray(effects.spreads) / self.units
        self.is_coefficient = directions[:, owners < effects.n_curves].any(1)
        is_used = (owners >= effects.n_curves) | integrates_curves
        self.owners = owners[is_used]
        self.free = np.flatnonzero(parameters.free & ~(self.is_coefficient & integrates_curves))
        is_free = table_of(model, data).free[len(parameters.base) :]
        self.free_spreads = np.intersect1d(np.flatnonzero(is_free), self.owners)
        self._base = np.where(self.is_coefficient & integrates_curves, 0, parameters.base)
        rows: Rows = jax.tree.map(lambda part: part[..., : len(data)], problem.objective.rows)
        losses = SequenceLosses.of(parameters.template, rows, apart=bool(effects.of_sequences))
        common = int((self.owners < effects.n_curves).sum())
        self.marginal = marginal_of(losses, directions[:, is_used], effects.nodes, common)
        # The prior precision of each coefficient of a spline that is a parameter, and zero elsewhere.
        precisions = self.spreads.clip(LEAST_SPREAD) ** -2.0
        self.roughness = directions[:, ~is_used] @ precisions[owners[~is_used]]
        self.bounds = tuple(
            np.append(bound[self.free], np.full(len(self.free_spreads), edge))
            for bound, edge in [(parameters.lower, -FARTHEST), (parameters.upper, FARTHEST)]
        )

    def starting_spreads(self, as_given: bool = False) -> np.ndarray:
        """The usual ones, or the model's own. No slope would lead a spread away from zero."""
        is_curve = np.arange(len(self.spreads)) < self.effects.n_curves
        usual = np.where(is_curve, CURVE_SPREAD, SEQUENCE_SPREAD)
        return np.where(self.spreads > 0, self.spreads, usual) if as_given else usual

    def theta_of(self, start: Switching, spreads: np.ndarray) -> Theta:
        """That of the population `start`, and of these `spreads` in standard units."""
        return np.append(self.problem.theta_of(start), spreads)

    def point(self, theta: Theta) -> Point:
        values, spreads = np.split(theta, [len(self._base)])
        values = values.clip(self.parameters.lower, self.parameters.upper)
        return np.append(values[self.free], np.arcsinh(spreads[self.free_spreads] / KNEE))

    def parts(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """All the parameters, and all the spreads, which may have either sign."""
        theta, spreads = np.array(self._base), self.spreads.copy()
        theta[self.free] = point[: len(self.free)]
        spreads[self.free_spreads] = KNEE * np.sinh(point[len(self.free) :])
        return np.asarray(self.parameters.values(theta)), spreads

    def modes(self, point: Point, start: Theta | Modes) -> Modes:
        """Each sequence's best mode, from several starts. The splines begin from those of `start`."""
        theta, spreads = self.parts(point)
        marginal, spreads = self.marginal, spreads[self.owners]
        common, count = marginal.common, len(marginal.losses)
        curves = marginal.directions[:, :common]
        if isinstance(start, Modes):
            z, starts = np.array(start.z), [start.z[:, common:]]
        else:
            z, starts = np.zeros((count, len(spreads))), []
            given = np.linalg.pinv(curves) @ start[: len(theta)]
            z[:, :common] = given / np.where(spreads, spreads, np.inf)[:common]
        if len(spreads) > common:
            starts += usual_starts(count, level_effects(self.model) * np.sign(spreads[common:]))
            if not common:
                return marginal.best_mode(theta, spreads, starts)
            own = Marginal(marginal.losses, marginal.directions[:, common:])
            curved = theta + curves @ (spreads * z[0])[:common]
            z[:, common:] = own.best_mode(curved, spreads[common:], starts).z
        return marginal.mode(theta, spreads, z)

    def loss(self, point: Point, mode: Modes) -> float:
        return float(self.marginal.loss(mode).sum() + self.penalty(self.parts(point)[0])[0])

    @np.errstate(all="ignore")
    def evaluate(self, point: Point, near: Modes, is_beside: bool = False) -> Evaluation:
        """With a mode that is sought `near` another.

        If the point `is_beside` that one's, as for a difference, the same nodes of quadrature serve.
        """
        theta, spreads = self.parts(point)
        seek = self.marginal.mode_beside if is_beside else self.marginal.mode_near
        mode = seek(theta, spreads[self.owners], near)
        by_base, by_effect = self.marginal.gradient(mode)
        by_base = self.parameters.pool(by_base) + self.penalty(theta)[1]
        by_spread = np.bincount(self.owners, by_effect, len(spreads)) * np.hypot(KNEE, spreads)
        gradient = np.append(by_base[self.free], by_spread[self.free_spreads])
        return Evaluation(self.loss(point, mode), gradient, mode, point)

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """That of the prior, of weight decay and of roughness, and its gradient."""
        objective, pulls = self.problem.objective, self.roughness * theta
        # A shared coefficient is in several places, and counts in the one that is free.
        pulls = np.where(self.parameters.free, pulls, 0)
        if objective.prior is None and not objective.has_known_decay:
            return float(pulls @ theta / 2), pulls
        # The splines have no other prior than their roughness.
        value, gradient = _penalty(objective, np.where(self.is_coefficient, 0, theta))
        return float(value + pulls @ theta / 2), np.where(self.is_coefficient, pulls, gradient)

    @cached_property
    def step_sizes(self) -> Point:
        """Roughly the standard error of each coordinate, by which an optimiser scales it."""
        table, count = self.problem.table, len(self.marginal.losses)
        rows = self.problem.data.n_obs / self.model.n_regimes * np.where(table.regime < 0, 0.1, 2)
        between = np.square(self.marginal.directions[:, self.marginal.common :]).sum(1) / 4 / count
        variances = 1 / (rows + self.roughness) + between
        departures = np.where(self.free_spreads < self.effects.n_curves, 5, count)
        return np.sqrt(np.append(variances[self.free], 1 / departures))

    def theta_at(self, point: Point, mode: Modes) -> Theta:
        """With the splines at their estimates, and at zero any spread by which the data move no departure."""
        theta, spreads = self.parts(point)
        marginal = self.marginal
        information = np.abs((mode.slopes.bends @ marginal.directions).diagonal(0, 1, 2)).sum(0)
        shares = np.bincount(self.owners, information * mode.spreads**2, len(spreads))
        spreads[self.free_spreads[shares[self.free_spreads] < 1e-3]] = 0
        coefficients = (spreads[self.owners] * mode.z[0])[: marginal.common]
        curves = marginal.directions[:, : marginal.common] @ coefficients
        return np.append(theta + curves, np.abs(spreads))

    def restore(self, theta: Theta) -> Switching:
        """The model at `theta`, in the user's units."""
        values, spreads = np.split(theta, [len(self._base)])
        values = flatten(self.problem.restore(values))
        return unflatten(self.model, np.append(values, spreads * self.units))


def _in_standard_units(
    problem: Problem, effects: Effects
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each departure's direction and its spread's number, and how large each spread's unit is to the user.

    A random slope is about zero in the user's units, so after centring it moves the intercept too.
    """
    size = len(problem.objective.parameters.base)
    directions, owners = effects.directions(range(len(effects.names)), size)
    origin = problem.theta_of(unflatten(problem.model, np.zeros(size)))
    units = np.ones(len(effects.names))
    for number in range(len(units)):
        own = owners == number
        moved = problem.theta_of(unflatten(problem.model, directions[:, own.argmax()])) - origin
        units[number] = 1 / np.abs(moved).max()
        if number >= effects.n_curves:
            directions[:, own] = moved[:, None] * units[number]
    return directions, owners, units


@Compiled
def _penalty(objective: Objective, theta: Theta) -> tuple[Array, Theta]:
    return jax.value_and_grad(lambda at: objective.penalty(at) * objective.n_obs)(theta)


@dataclass(frozen=True, kw_only=True)
class MixedProblem(Problem):
    """The population's problem, whose answers are `theta`s of `mixed`."""

    mixed: MixedObjective

    def restore(self, theta: Theta) -> Switching:
        return self.mixed.restore(theta)

    def log_prior(self, theta: Theta) -> float:
        values = theta[: -len(self.mixed.spreads)]
        return super().log_prior(np.where(self.mixed.is_coefficient, 0, values))


class MarginalDescent(HostEstimator):
    """L-BFGS on `mixed`. If some sequence then proves to have a better mode, it goes on from there."""

    mixed: MixedObjective
    max_iterations: int = 300
    tolerance: float = 1e-10
    # The modes of the starts that have only been evaluated, for those that then go on.
    modes: dict[bytes, Modes] = eqx.field(default_factory=dict)

    @property
    def name(self) -> str:  # pyright: ignore
        return "adaptive quadrature" if self.mixed.effects.nodes > 1 else "Laplace's approximation"

    def identity(self) -> tuple[object, ...]:
        return self.mixed.model, self.mixed.integrates_curves, self.tolerance

    def solve(self, theta: Theta, limit: int | None) -> Outcome:
        mixed, point = self.mixed, self.mixed.point(theta)
        mode = self.modes.pop(theta.tobytes(), None) or mixed.modes(point, theta)
        trace, converged, collapsed = [mixed.loss(point, mode)], False, False
        if limit == 0:
            self.modes[theta.tobytes()] = mode
        else:
            end = self._descend(point, mode, trace, limit or self.max_iterations)
            theta, converged = mixed.theta_at(end.point, end.mode), self._is_flat(end)
            is_lowest = mixed.parts(end.point)[0] < mixed.parameters.lower + AT_FLOOR
            collapsed = is_lowest[mixed.problem.table.spread_factor > 0].any()
        losses = np.divide(trace, mixed.problem.data.n_obs)
        figures = map(np.asarray, (theta, losses[-1], len(trace) - 1, converged, collapsed, losses))
        return Outcome(*figures)

    def _descend(self, point: Point, mode: Modes, trace: list[float], most: int) -> Evaluation:
        """The lowest point that it finds. It adds each iteration's loss to `trace`."""
        mixed, sizes = self.mixed, self.mixed.step_sizes
        best = Evaluation(trace[0], np.full(len(point), np.nan), mode, point)

        def evaluated(scaled: Point) -> tuple[float, Point]:
            nonlocal best
            if not (found := mixed.evaluate(scaled * sizes, best.mode)).is_finite:
                return trace[0] + abs(trace[0]) + 1e3, np.zeros(len(sizes))
            best = found if found.loss < best.loss else best
            return found.loss, found.gradient * sizes

        flat = FLAT_ON_A_PLANE if mode.integral and mode.z.shape[1] > 1 else FLAT
        options = {"maxcor": 40, "ftol": self.tolerance / 100, "gtol": flat, "maxls": LINE_SEARCH}
        for _ in range(MAX_DESCENTS):
            if len(trace) > most:
                break
            best = best._replace(loss=np.inf)
            scipy.optimize.minimize(
                evaluated,
                best.point / sizes,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(*(bound / sizes for bound in mixed.bounds)),
                callback=lambda _: trace.append(best.loss),  # noqa: B023
                options=options | {"maxiter": most + 1 - len(trace)},
            )
            best = best._replace(mode=mixed.modes(best.point, best.mode))
            trace[-1] = mixed.loss(best.point, best.mode)
            if abs(trace[-1] - best.loss) < SETTLED and self._is_flat(best):
                break
        return best

    def _is_flat(self, at: Evaluation) -> bool:
        sizes = self.mixed.step_sizes
        step = (at.point - at.gradient * sizes**2).clip(*self.mixed.bounds) - at.point
        return bool(np.abs(step / sizes).max(initial=0) < FLAT_ENOUGH)


def descend_mixed(
    mixed: MixedObjective, thetas: list[Theta], settings: Settings
) -> Plan[Multistart]:
    """Evaluate every start, and descend from those that are near the best.

    Splines tie the sequences together, so only Laplace's approximation can choose their smoothness. Given
    that, their coefficients are penalised parameters, and quadrature estimates all else again.
    """
    descent, data = MarginalDescent(mixed=mixed, **settings.stopping), mixed.problem.data
    stages = [Stage(descent, if_capped=True, behind=min(BEHIND_PER_ROW, BEHIND / data.n_obs))]
    if descent.max_iterations:
        stages.insert(0, Stage(descent, limit=0))
    starts = [start_at(mixed.problem, theta) for theta in thetas]
    outcomes, _ = yield from run_stages(stages, mixed.problem, starts, settings.seed)
    require_finite(mixed.problem, outcomes)
    if mixed.marginal.common and mixed.effects.nodes > 1:
        first = outcomes[best := ranking(outcomes)[0]]
        model = mixed.restore(first.theta)
        mixed = MixedObjective(model, data, settings.weight_decay, settings.prior, False)
        theta = mixed.theta_of(population(model), np.where(mixed.spreads > 0, mixed.spreads, KNEE))
        descent = MarginalDescent(mixed=mixed, **settings.stopping)
        [last] = yield Job(descent, mixed.problem.objective, [start_at(mixed.problem, theta)])
        # The trace goes on from where it was, though the loss now lacks the splines' determinant.
        trace = last.trace - last.trace[0] + first.loss
        outcomes[best] = joined(first, last._replace(loss=trace[-1], trace=trace))
    shared = {each.name: getattr(mixed.problem, each.name) for each in fields(Problem)}
    return Multistart(MixedProblem(**shared, mixed=mixed), stages, outcomes, reorder=False)
