"""What a fit with random effects minimises: minus its marginal log-likelihood, and any penalty."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.objective import Objective
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.effects import Effects
from jaxhmm.models.marginal import Marginal, Mode, usual_starts
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.population import level_effects, population
from jaxhmm.models.quadrature import marginal_of
from jaxhmm.models.sequence_losses import SequenceLosses
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.support.compiling import Compiled

Point = Float[np.ndarray, " coordinate"]
# A spread is this times the sinh of its coordinate: as on a log scale, but with zero an ordinary point.
KNEE, FARTHEST = 0.1, 20
# A spline whose spread is zero is held to its line by the roughness of this one.
LEAST_SPREAD = 1e-5


class MixedProblem:
    """A point has the free parameters, in standard units, and then the free spreads. Use `float64()`.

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
        effects: Any = model.effects
        self.model, self.effects = model, effects
        opened = population(model, effects.of_curves)
        self.problem = problem = Problem.of(opened, data, weight_decay=weight_decay, prior=prior)
        self.parameters = parameters = problem.objective.parameters
        directions, owners, self.units = _in_standard_units(problem, effects)
        self.is_coefficient = directions[:, owners < effects.n_curves].any(1)
        self.owners = owners[is_used := (owners >= effects.n_curves) | integrates_curves]
        self.free = np.flatnonzero(parameters.free & ~(self.is_coefficient & integrates_curves))
        is_free = table_of(model, data).free[len(parameters.base) :]
        self.free_spreads = np.intersect1d(np.flatnonzero(is_free), self.owners)
        self._base = np.where(self.is_coefficient & integrates_curves, 0, parameters.base)
        rows: Rows = jax.tree.map(lambda part: part[..., : len(data)], problem.objective.rows)
        losses = SequenceLosses.of(parameters.template, rows, apart=bool(effects.of_sequences))
        common = int((self.owners < effects.n_curves).sum())
        self.marginal = marginal_of(losses, directions[:, is_used], effects.nodes, common)
        # The prior precision of each coefficient of a spline that is a parameter, and zero elsewhere.
        precisions = (np.asarray(effects.spreads) / self.units).clip(LEAST_SPREAD) ** -2.0
        self.roughness = directions[:, ~is_used] @ precisions[owners[~is_used]]
        self.bounds = tuple(
            np.append(bound[self.free], np.full(len(self.free_spreads), edge))
            for bound, edge in [(parameters.lower, -FARTHEST), (parameters.upper, FARTHEST)]
        )

    def point(self, start: Switching, spreads: np.ndarray) -> Point:
        """That of the population `start`, and of these `spreads` in standard units."""
        theta = self.problem.theta_of(start).clip(self.parameters.lower, self.parameters.upper)
        return np.append(theta[self.free], np.arcsinh(spreads[self.free_spreads] / KNEE))

    def parts(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """All the parameters, and all the spreads, which may have either sign."""
        theta, spreads = np.array(self._base), np.asarray(self.effects.spreads) / self.units
        theta[self.free] = point[: len(self.free)]
        spreads[self.free_spreads] = KNEE * np.sinh(point[len(self.free) :])
        return np.asarray(self.parameters.values(theta)), spreads

    def modes(self, point: Point, start: Switching | Mode) -> Mode:
        """Each sequence's best mode, from several starts. The splines begin from those of `start`."""
        (theta, spreads), marginal = self.parts(point), self.marginal
        spreads, common, count = spreads[self.owners], marginal.common, len(marginal.losses)
        curves = marginal.directions[:, :common]
        if isinstance(start, Mode):
            z, starts = np.array(start.z), [start.z[:, common:]]
        else:
            z, starts = np.zeros((count, len(spreads))), []
            given = np.linalg.pinv(curves) @ self.problem.theta_of(start)
            z[:, :common] = given / np.where(spreads, spreads, np.inf)[:common]
        if len(spreads) > common:
            starts += usual_starts(count, level_effects(self.model) * np.sign(spreads[common:]))
            if not common:
                return marginal.best_mode(theta, spreads, starts)
            own = Marginal(marginal.losses, marginal.directions[:, common:])
            z[:, common:] = own.best_mode(
                theta + curves @ (spreads * z[0])[:common], spreads[common:], starts
            ).z
        return marginal.mode(theta, spreads, z)

    def loss(self, point: Point, mode: Mode) -> float:
        return float(self.marginal.loss(mode).sum() + self.penalty(self.parts(point)[0])[0])

    @np.errstate(all="ignore")
    def evaluate(
        self, point: Point, near: Mode, is_beside: bool = False
    ) -> tuple[float, Point, Mode]:
        """The loss, its gradient, and the mode behind them, which is sought `near` another.

        If the point `is_beside` that one's, as for a difference, the same nodes of quadrature serve.
        """
        theta, spreads = self.parts(point)
        seek = self.marginal.mode_beside if is_beside else self.marginal.mode_near
        mode = seek(theta, spreads[self.owners], near)
        by_base, by_effect = self.marginal.gradient(mode)
        by_base = self.parameters.pool(by_base) + self.penalty(theta)[1]
        by_spread = np.bincount(self.owners, by_effect, len(spreads)) * np.hypot(KNEE, spreads)
        return (
            self.loss(point, mode),
            np.append(by_base[self.free], by_spread[self.free_spreads]),
            mode,
        )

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

    def step_sizes(self) -> Point:
        """Roughly the standard error of each coordinate, by which an optimiser scales it."""
        table, count = self.problem.table, len(self.marginal.losses)
        rows = self.problem.data.n_obs / self.model.n_regimes * np.where(table.regime < 0, 0.1, 2)
        variances = (
            1 / (rows + self.roughness)
            + np.square(self.marginal.directions[:, self.marginal.common :]).sum(1) / 4 / count
        )
        departures = np.where(self.free_spreads < self.effects.n_curves, 5, count)
        return np.sqrt(np.append(variances[self.free], 1 / departures))

    def negligible(self, mode: Mode) -> np.ndarray:
        """The free spreads that are as good as zero: the data would move no departure from the population."""
        information = np.abs((mode.slopes.bends @ self.marginal.directions).diagonal(0, 1, 2)).sum(
            0
        )
        shares = np.bincount(self.owners, information * mode.spreads**2, len(self.units))
        return self.free_spreads[shares[self.free_spreads] < 1e-3]

    def restore(self, point: Point, mode: Mode) -> Switching:
        """The model in the user's units, with the estimates of its splines."""
        (theta, spreads), common = self.parts(point), self.marginal.common
        spreads[self.negligible(mode)] = 0
        curves = self.marginal.directions[:, :common] @ (spreads[self.owners] * mode.z[0])[:common]
        values = flatten(self.problem.restore(theta + curves))
        return unflatten(self.model, np.append(values, np.abs(spreads) * self.units))


def _in_standard_units(
    problem: Problem, effects: Effects
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each departure's direction and its spread's number, and how large each spread's unit is to the user.

    A random slope is about zero in the user's units, so after centring it moves the intercept too.
    """
    size = len(problem.objective.parameters.base)
    directions, owners = effects.directions(range(len(effects.names)), size)
    origin, units = (
        problem.theta_of(unflatten(problem.model, np.zeros(size))),
        np.ones(len(effects.names)),
    )
    for number in range(len(units)):
        own = owners == number
        moved = problem.theta_of(unflatten(problem.model, directions[:, own.argmax()])) - origin
        units[number] = 1 / np.abs(moved).max()
        if number >= effects.n_curves:
            directions[:, own] = moved[:, None] * units[number]
    return directions, owners, units


@Compiled
def _penalty(objective: Objective, theta: Any) -> Any:
    return jax.value_and_grad(lambda at: objective.penalty(at) * objective.n_obs)(theta)
