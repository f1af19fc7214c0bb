"""The uncertainty of a fit with random effects.

The sequences' departures are integrated out. The splines' coefficients are parameters under their roughness
prior, with its spreads taken as known, which gives curves their Bayesian bands (Wood, 2017, section 6.10).
The spreads of the departures are learnt from few sequences, so the other intervals have the degrees of
freedom of Satterthwaite (1946). Those of the spreads come from their profile likelihoods.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.fitting.mixed_problem import KNEE, MixedProblem
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.population import population
from jaxhmm.models.values import evolve
from jaxhmm.results.uncertainty.curvature import (
    MAX_PARAMETERS,
    Information,
    curvature,
    pseudo_inverse,
)
from jaxhmm.results.uncertainty.draws import Draws
from jaxhmm.results.uncertainty.errors import (
    BOUNDARY,
    FLAT,
    covariance_of,
    covariance_table,
    estimate_table,
    given_table,
    is_unidentified,
)
from jaxhmm.results.uncertainty.laplace import laplace
from jaxhmm.results.uncertainty.profiles import Profiles

# A difference of the gradient takes this share of a standard error.
STEP = 1e-3
SMOOTHING = "it sets how smooth the curve is, and is taken as known"


class MixedErrors(NamedTuple):
    """`problem` has the covariance of the population's parameters, the splines' coefficients included."""

    mixed: MixedProblem
    problem: Problem
    spread_errors: np.ndarray
    # Of each curve, without its line.
    freedoms: np.ndarray
    profiles: Profiles | None

    @classmethod
    def of(cls, mixed: MixedProblem) -> "MixedErrors":
        """`mixed` is at the estimate, and does not integrate its curves."""
        effects, size, problem = mixed.effects, len(mixed.free), mixed.problem
        spreads, start = np.asarray(effects.spreads) / mixed.units, population(mixed.model)
        point, steps = mixed.point(start, spreads), STEP * mixed.step_sizes()
        if effects.of_sequences:
            mode = mixed.evaluate(point, mixed.modes(point, start))[2]
            hessian = _by_differences(
                lambda at: mixed.evaluate(at, mode, is_beside=True)[1], point, steps
            )
            profiles = Profiles(mixed, point, mode, hessian)
        else:
            plain = evolve(problem.objective, prior=None, weight_decay=np.zeros(()))
            hessian, profiles = curvature(plain, np.asarray(mixed.parameters.base)), None
            hessian += _by_differences(
                lambda at: mixed.penalty(mixed.parts(at)[0])[1][mixed.free], point, steps
            )
        roughness = mixed.roughness[mixed.free]
        kept = np.append(np.ones(size, bool), spreads[mixed.free_spreads] > 0)
        covariance, flat = pseudo_inverse(hessian[np.ix_(kept, kept)])
        errors, inside = np.full(len(spreads), np.nan), mixed.free_spreads[kept[size:]]
        errors[inside] = np.where(
            is_unidentified(np.eye(len(covariance))[size:], flat),
            np.nan,
            np.sqrt(covariance.diagonal()[size:]) * (np.hypot(KNEE, spreads) * mixed.units)[inside],
        )
        directions, owners = effects.directions(effects.of_curves, len(mixed.parameters.base))
        determined = (1 - covariance.diagonal()[:size] * roughness) @ directions[mixed.free]
        freedoms = np.bincount(owners, determined, effects.n_curves).clip(0)
        return cls(
            mixed,
            replace(problem, covariance=(covariance[:size, :size], flat[:size])),
            errors,
            freedoms,
            profiles,
        )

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
        is_free, spreads = (
            table_of(model, data).free[-len(self.spread_errors) :],
            np.asarray(self.mixed.effects.spreads),
        )
        ends = np.full((2, len(spreads)), np.nan)
        if self.profiles:
            ends[:, self.mixed.free_spreads] = self.profiles.intervals(level)
        is_curve = np.arange(len(spreads)) < self.mixed.effects.n_curves
        notes = np.select(
            [spreads == 0, is_curve, np.isnan(self.spread_errors)], [BOUNDARY, SMOOTHING, FLAT], ""
        )
        columns = {
            "std_error": self.spread_errors,
            "lower": ends[0],
            "upper": ends[1],
            "note": notes,
        }
        others, own = table[: len(table) - is_free.sum()], table[len(table) - is_free.sum() :]
        others = estimate_table(self.problem, information, level, self._dof()).loc[others.index]
        return pd.concat([others, own.assign(**{name: x[is_free] for name, x in columns.items()})])

    def _dof(self) -> np.ndarray | float:
        """2 V² / Var(V) for the variance V of each estimate, where V varies with the estimated spreads."""
        mixed, problem = self.mixed, self.problem
        if self.profiles is None or len(mixed.parameters.base) > MAX_PARAMETERS:
            return np.inf
        (covariance, flat), (_, spreads, _, slopes, hessian, _) = (
            covariance_of(problem, "observed"),
            self.profiles.mode,
        )
        # With the departures integrated out, let g be a sequence's information times an effect's direction.
        # The information falls by g g' for each unit of that effect's variance.
        posterior = spreads[:, None] * hessian.covariances * spreads
        g = slopes.bends - slopes.bends @ mixed.marginal.directions @ posterior @ slopes.bends
        moves = np.apply_along_axis(mixed.parameters.pool, -1, g)[..., mixed.free] @ covariance
        errors = np.nan_to_num(self.spread_errors / mixed.units)[mixed.owners]
        changes = np.einsum("e,nep,neq->epq", 2 * np.abs(spreads) * errors, moves, moves)

        def reported(matrix: np.ndarray) -> np.ndarray:
            return np.diag(
                covariance_table(replace(problem, covariance=(matrix, flat)), "observed")
            )

        with np.errstate(divide="ignore"):
            return 2 * reported(covariance) ** 2 / sum(reported(each) ** 2 for each in changes)


def _by_differences(
    gradient: Callable[[np.ndarray], np.ndarray], at: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    columns = np.array([gradient(at + move) for move in np.diag(steps)])
    columns = (columns.reshape(len(at), len(at)) - gradient(at)) / steps[:, None]
    return (columns + columns.T) / 2
