"""The intervals of the spreads of random effects, from their profile likelihoods.

A spread is inside its interval if, with all else estimated again, twice the log-likelihood falls by less than
a quantile of χ² on one degree of freedom. Near zero the likelihood is flat and then falls quickly, so the
curvature at the estimate says little of where that happens.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.fitting.mixed_problem import FARTHEST, KNEE, MixedProblem, Point
from jaxhmm.models.marginal import Mode

# From within so many standard errors, one step of Newton's method is trusted to reach the lowest loss, or
# the end of an interval.
NEAR = 0.2
# Near zero the profile bends sharply, so that step must also be below this share of the coordinate.
SHORT = 0.03
MAX_STEPS = 30
# The searches take the loss to curve at least so much, in the units of `step_sizes`.
LEAST_CURVATURE = 0.02


class Lowest(NamedTuple):
    loss: float
    gradient: Point
    mode: Mode
    point: Point


@dataclass(frozen=True)
class Profiles:
    """About the estimate at `point`, with its `mode`, and the `hessian` of the loss there."""

    mixed: MixedProblem
    point: Point
    mode: Mode
    hessian: Float[np.ndarray, "coordinate coordinate"]
    _found: dict[float, np.ndarray] = field(default_factory=dict)

    def intervals(self, level: float) -> Float[np.ndarray, "2 spread"]:
        """The lower and the upper end for each free spread, in the user's units."""
        if level not in self._found:
            reach, places = scipy.special.ndtri((1 + level) / 2), self._spreads
            ends = [[self._end(place, side, reach) for place in places] for side in (-1, 1)]
            self._found[level] = KNEE * np.sinh(ends) * self.mixed.units[self.mixed.free_spreads]
        return self._found[level]

    def _end(self, place: int, side: int, reach: float) -> float:
        """Where the root of twice the rise in the loss is `reach`. That root is nearly a line."""
        covariance, last, inside = self._covariance, self._best, self.point[place]
        edge, outside = (0 if side < 0 else FARTHEST), None
        if inside == edge:
            return edge
        trial = inside + side * min(reach * np.sqrt(covariance[place, place]), 1)
        for _ in range(MAX_STEPS):
            trial = float(np.clip(trial, 0, FARTHEST))
            start = last.point + covariance[place] / covariance[place, place] * (
                trial - last.point[place]
            )
            # No slope would lead another spread away from zero.
            start = np.where(
                (self.point == 0) & self._is_spread,
                np.sqrt(covariance.diagonal()).clip(max=1),
                start,
            )
            start[place] = trial
            last = self._lowest(start, last.mode, place)
            root = np.sqrt(2 * max(last.loss - self._best.loss, 0))
            if root < reach and trial == edge:
                return 0 if side < 0 else np.inf
            inside, outside = (trial, outside) if root < reach else (inside, trial)
            with np.errstate(all="ignore"):
                trial += (reach - root) * root / last.gradient[place]
            far = inside + 2 * side if outside is None else outside
            if not min(inside, far) <= trial <= max(inside, far):
                trial = (inside + far) / 2
            elif abs(reach - root) < NEAR and abs(trial - last.point[place]) < SHORT * trial:
                break
        return max(trial, 0)

    def _lowest(self, start: Point, mode: Mode, held: int | None = None) -> Lowest:
        """Over all the coordinates but the `held` one, along axes on which the loss is nearly round."""
        is_free = np.arange(len(start)) != held
        sizes = self.mixed.step_sizes()[is_free]
        values, vectors = np.linalg.eigh(self._curvature[np.ix_(is_free, is_free)])
        axes = np.eye(len(start))[:, is_free] @ (sizes[:, None] * vectors / np.sqrt(values))
        best = Lowest(np.inf, np.full(len(start), np.nan), mode, start)

        def evaluated(moves: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            point = (wanted := start + axes @ moves).clip(*self.mixed.bounds)
            found = Lowest(*self.mixed.evaluate(point, best.mode), point)
            if not np.isfinite([found.loss, *found.gradient]).all():
                return np.inf, np.zeros(len(moves))
            best = min(best, found, key=lambda each: each.loss)
            return found.loss, np.where(point == wanted, found.gradient, 0) @ axes

        if is_free.any():
            options = {"gtol": NEAR, "norm": 2, "maxiter": MAX_STEPS}
            scipy.optimize.minimize(
                evaluated, np.zeros(len(sizes)), jac=True, method="BFGS", options=options
            )
        else:
            evaluated(np.zeros(0))
        newton = best.point - axes @ (best.gradient @ axes)
        if not np.linalg.norm(best.gradient @ axes) <= NEAR:
            return best
        step = newton.clip(*self.mixed.bounds) - best.point
        gradient = (
            best.gradient
            + self._curvature @ (step / self.mixed.step_sizes()) / self.mixed.step_sizes()
        )
        return Lowest(
            best.loss + float(best.gradient @ step) / 2, gradient, best.mode, best.point + step
        )

    @property
    def _spreads(self) -> range:
        return range(len(self.mixed.free), len(self.point))

    @property
    def _is_spread(self) -> np.ndarray:
        return np.arange(len(self.point)) >= len(self.mixed.free)

    @cached_property
    def _best(self) -> Lowest:
        """The estimate itself, unless that maximised a likelihood with the splines integrated out."""
        return self._lowest(self.point, self.mode)

    @cached_property
    def _curvature(self) -> Float[np.ndarray, "coordinate coordinate"]:
        sizes = self.mixed.step_sizes()
        values, vectors = np.linalg.eigh(np.nan_to_num(sizes[:, None] * self.hessian * sizes))
        return vectors * np.abs(values).clip(LEAST_CURVATURE) @ vectors.T

    @cached_property
    def _covariance(self) -> Float[np.ndarray, "coordinate coordinate"]:
        sizes = self.mixed.step_sizes()
        return sizes[:, None] * np.linalg.inv(self._curvature) * sizes
