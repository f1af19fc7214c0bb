"""The uncertainty of a fit with random effects.

The sequences' departures are integrated out. The splines' coefficients are parameters under their roughness
prior, with its spreads taken as known, which gives curves their Bayesian bands (Wood, 2017, section 6.10).
The spreads of the departures are learnt from few sequences, so the other intervals have the degrees of
freedom of Satterthwaite (1946). Those of the spreads come from their profile likelihoods.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.fitting.mixed import FARTHEST, KNEE, Evaluation, MixedObjective, Point
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.marginal import Modes
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.population import population
from jaxhmm.models.values import evolve
from jaxhmm.results.uncertainty.curvature import (
    MAX_PARAMETERS,
    Information,
    curvature,
    pseudo_inverse,
)
from jaxhmm.results.uncertainty.errors import (
    BOUNDARY,
    FLAT,
    covariance_of,
    covariance_table,
    estimate_table,
    given_table,
    is_unidentified,
)
from jaxhmm.results.uncertainty.laplace import Draws, laplace

# A difference of the gradient takes this share of a standard error.
STEP = 1e-3
SMOOTHING = "it sets how smooth the curve is, and is taken as known"
# From within so many standard errors, one step of Newton's method is trusted to reach the lowest loss, or
# the end of an interval.
NEAR = 0.2
# Near zero the profile bends sharply, so that step must also be below this share of the coordinate.
SHORT = 0.03
MAX_STEPS = 30
# The searches take the loss to curve at least so much, in the units of `step_sizes`.
LEAST_CURVATURE = 0.02


class MixedErrors(NamedTuple):
    """`problem` has the covariance of the population's parameters, the splines' coefficients included."""

    mixed: MixedObjective
    problem: Problem
    spread_errors: np.ndarray
    # Of each curve, without its line.
    freedoms: np.ndarray
    profiles: "Profiles | None"

    @classmethod
    def of(cls, mixed: MixedObjective) -> "MixedErrors":
        """`mixed` is at the estimate, and does not integrate its curves."""
        effects, problem, spreads = mixed.effects, mixed.problem, mixed.spreads
        size = len(mixed.free)
        theta = mixed.theta_of(population(mixed.model), spreads)
        point, steps = mixed.point(theta), STEP * mixed.step_sizes
        if effects.of_sequences:
            mode = mixed.evaluate(point, mixed.modes(point, theta)).mode
            hessian = _by_differences(
                lambda at: mixed.evaluate(at, mode, is_beside=True).gradient, point, steps
            )
            profiles = Profiles(mixed, point, mode, hessian)
        else:
            plain = evolve(problem.objective, prior=None, weight_decay=np.zeros(()))
            hessian, profiles = curvature(plain, np.asarray(mixed.parameters.base)), None
            hessian += _by_differences(
                lambda at: mixed.penalty(mixed.parts(at)[0])[1][mixed.free], point, steps
            )
        kept = np.append(np.ones(size, bool), spreads[mixed.free_spreads] > 0)
        covariance, flat = pseudo_inverse(hessian[np.ix_(kept, kept)])
        errors, inside = np.full(len(spreads), np.nan), mixed.free_spreads[kept[size:]]
        errors[inside] = np.where(
            is_unidentified(np.eye(len(covariance))[size:], flat),
            np.nan,
            np.sqrt(covariance.diagonal()[size:]) * (np.hypot(KNEE, spreads) * mixed.units)[inside],
        )
        directions, owners = effects.directions(effects.of_curves, len(mixed.parameters.base))
        determined = 1 - covariance.diagonal()[:size] * mixed.roughness[mixed.free]
        freedoms = np.bincount(owners, determined @ directions[mixed.free], effects.n_curves)
        problem = replace(problem, covariance=(covariance[:size, :size], flat[:size]))
        return cls(mixed, problem, errors, freedoms.clip(0), profiles)

    def draws(self, count: int, seed: int) -> Draws:
        """Of the population's parameters and the curves, each with the spreads at their estimates."""
        found = laplace(self.problem, [self.problem.model], count, seed)
        spreads = np.asarray(self.mixed.effects.spreads)

        def with_spreads(values: np.ndarray) -> np.ndarray:
            return np.hstack([values, np.tile(spreads, (len(values), 1))])

        modes = None if found.modes is None else with_spreads(found.modes)
        return found._replace(values=with_spreads(found.values), modes=modes)

    def table(self, information: Information, level: float) -> pd.DataFrame:
        model, data = self.mixed.model, self.problem.data
        table = given_table(model, data)
        spreads, errors = self.mixed.spreads, self.spread_errors
        is_free = table_of(model, data).free[-len(spreads) :]
        ends = np.full((2, len(spreads)), np.nan)
        if self.profiles:
            ends[:, self.mixed.free_spreads] = self.profiles.intervals(level)
        is_curve = np.arange(len(spreads)) < self.mixed.effects.n_curves
        reasons = [spreads == 0, is_curve, np.isnan(errors)]
        notes = np.select(reasons, [BOUNDARY, SMOOTHING, FLAT], "")
        columns = {"std_error": errors, "lower": ends[0], "upper": ends[1], "note": notes}
        others, own = table[: len(table) - is_free.sum()], table[len(table) - is_free.sum() :]
        others = estimate_table(self.problem, information, level, self._dof()).loc[others.index]
        return pd.concat([others, own.assign(**{name: x[is_free] for name, x in columns.items()})])

    def _dof(self) -> np.ndarray | float:
        """2 V² / Var(V) for the variance V of each estimate, where V varies with the estimated spreads."""
        mixed, problem = self.mixed, self.problem
        if self.profiles is None or len(mixed.parameters.base) > MAX_PARAMETERS:
            return np.inf
        covariance, flat = covariance_of(problem, "observed")
        _, spreads, _, slopes, hessian, _ = self.profiles.mode
        # With the departures integrated out, let g be a sequence's information times an effect's direction.
        # The information falls by g g' for each unit of that effect's variance.
        posterior = spreads[:, None] * hessian.covariances * spreads
        g = slopes.bends - slopes.bends @ mixed.marginal.directions @ posterior @ slopes.bends
        moves = np.apply_along_axis(mixed.parameters.pool, -1, g)[..., mixed.free] @ covariance
        errors = np.nan_to_num(self.spread_errors / mixed.units)[mixed.owners]
        changes = np.einsum("e,nep,neq->epq", 2 * np.abs(spreads) * errors, moves, moves)

        def reported(matrix: np.ndarray) -> np.ndarray:
            changed = replace(problem, covariance=(matrix, flat))
            return np.diag(covariance_table(changed, "observed"))

        with np.errstate(divide="ignore"):
            return 2 * reported(covariance) ** 2 / sum(reported(each) ** 2 for each in changes)


def _by_differences(
    gradient: Callable[[np.ndarray], np.ndarray], at: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    columns = np.array([gradient(at + move) for move in np.diag(steps)])
    columns = (columns.reshape(len(at), len(at)) - gradient(at)) / steps[:, None]
    return (columns + columns.T) / 2


class Profiles:
    """The spreads' profile likelihoods about the estimate at `point`, where the loss has this `hessian`.

    A spread is inside its interval if, with all else estimated again, twice the log-likelihood falls by less
    than a quantile of χ² on one degree of freedom. Near zero the likelihood is flat and then falls quickly,
    so the curvature at the estimate says little of where that happens.
    """

    def __init__(self, mixed: MixedObjective, point: Point, mode: Modes, hessian: np.ndarray):
        self.mixed, self.point, self.mode = mixed, point, mode
        sizes = mixed.step_sizes
        values, vectors = np.linalg.eigh(np.nan_to_num(sizes[:, None] * hessian * sizes))
        self._curvature = vectors * np.abs(values).clip(LEAST_CURVATURE) @ vectors.T
        self._covariance = sizes[:, None] * np.linalg.inv(self._curvature) * sizes
        self._is_spread = np.arange(len(point)) >= len(mixed.free)
        self._found: dict[float, np.ndarray] = {}

    def intervals(self, level: float) -> Float[np.ndarray, "2 spread"]:
        """The lower and the upper end for each free spread, in the user's units."""
        if level not in self._found:
            reach = scipy.special.ndtri((1 + level) / 2)
            places = np.flatnonzero(self._is_spread).tolist()
            ends = [[self._end(place, side, reach) for place in places] for side in (-1, 1)]
            self._found[level] = KNEE * np.sinh(ends) * self.mixed.units[self.mixed.free_spreads]
        return self._found[level]

    def _end(self, place: int, side: int, reach: float) -> float:
        """Where the root of twice the rise in the loss is `reach`. That root is nearly a line."""
        covariance, last, inside = self._covariance, self._best, self.point[place]
        edge, outside = (0 if side < 0 else FARTHEST), None
        if inside == edge:
            return edge
        along, errors = covariance[place] / covariance[place, place], np.sqrt(covariance.diagonal())
        trial = inside + side * min(reach * errors[place], 1)
        for _ in range(MAX_STEPS):
            trial = float(np.clip(trial, 0, FARTHEST))
            start = last.point + along * (trial - last.point[place])
            # No slope would lead another spread away from zero.
            start = np.where((self.point == 0) & self._is_spread, errors.clip(max=1), start)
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

    def _lowest(self, start: Point, mode: Modes, held: int | None = None) -> Evaluation:
        """Over all the coordinates but the `held` one, along axes on which the loss is nearly round."""
        is_free, sizes = np.arange(len(start)) != held, self.mixed.step_sizes
        values, vectors = np.linalg.eigh(self._curvature[np.ix_(is_free, is_free)])
        axes = np.eye(len(start))[:, is_free] @ (sizes[is_free, None] * vectors / np.sqrt(values))
        best = Evaluation(np.inf, np.full(len(start), np.nan), mode, start)

        def evaluated(moves: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            point = (wanted := start + axes @ moves).clip(*self.mixed.bounds)
            found = self.mixed.evaluate(point, best.mode)
            if not found.is_finite:
                return np.inf, np.zeros(len(moves))
            best = min(best, found, key=lambda each: each.loss)
            return found.loss, np.where(point == wanted, found.gradient, 0) @ axes

        if is_free.any():
            options = {"gtol": NEAR, "norm": 2, "maxiter": MAX_STEPS}
            scipy.optimize.minimize(
                evaluated, np.zeros(len(values)), jac=True, method="BFGS", options=options
            )
        else:
            evaluated(np.zeros(0))
        newton = best.point - axes @ (best.gradient @ axes)
        if not np.linalg.norm(best.gradient @ axes) <= NEAR:
            return best
        step = newton.clip(*self.mixed.bounds) - best.point
        loss = best.loss + float(best.gradient @ step) / 2
        gradient = best.gradient + self._curvature @ (step / sizes) / sizes
        return Evaluation(loss, gradient, best.mode, best.point + step)

    @cached_property
    def _best(self) -> Evaluation:
        """The estimate itself, unless that maximised a likelihood with the splines integrated out."""
        return self._lowest(self.point, self.mode)
