"""The uncertainty of a fit with random effects.

The sequences' departures are integrated out. The splines' coefficients are parameters under their roughness
prior, with its spreads taken as known, which gives curves their Bayesian bands (Wood, 2017, section 6.10).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.

from jaxhmm.estimation.mixed import KNEE, MixedProblem
from jaxhmm.estimation.problem import Problem
from jaxhmm.models.population import population
from jaxhmm.models.values import evolve
from jaxhmm.parameters.table import table_of
from jaxhmm.uncertainty.curvature import Information, curvature, pseudo_inverse
from jaxhmm.uncertainty.errors import BOUNDARY, FLAT, estimate_table, given_table, is_unidentified

# A difference of the gradient takes this share of a standard error.
STEP = 0.01
SMOOTHING = "it sets how smooth the curve is, and is taken as known"


class MixedErrors(NamedTuple):
    """`problem` has the covariance of the population's parameters, the splines' coefficients included."""

    mixed: MixedProblem
    problem: Problem
    spread_errors: np.ndarray
    # Of each curve, without its line.
    freedoms: np.ndarray

    @classmethod
    def of(cls, mixed: MixedProblem) -> "MixedErrors":
        """`mixed` is at the estimate, and does not integrate its curves."""
        effects, size, problem = mixed.effects, len(mixed.free), mixed.problem
        spreads, start = np.asarray(effects.spreads) / mixed.units, population(mixed.model)
        point, steps = mixed.point(start, spreads), STEP * mixed.step_sizes()
        if effects.of_sequences:
            mixed.settle(point, start)
            hessian = _by_differences(lambda at: mixed.evaluate(at)[1], point, steps)
        else:
            plain = evolve(problem.objective, prior=None, weight_decay=np.zeros(()))
            hessian = curvature(plain, np.asarray(mixed.parameters.base))
            hessian += _by_differences(
                lambda at: mixed.penalty(mixed.parts(at)[0])[1][mixed.free], point, steps
            )
        roughness = mixed.roughness[mixed.free]
        hessian[np.diag_indices(size)] += roughness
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
        )

    def table(self, information: Information, level: float) -> pd.DataFrame:
        """A spread's interval is symmetric on a log scale."""
        model, data = self.mixed.model, self.problem.data
        table = given_table(model, data)
        is_free, spreads = (
            table_of(model, data).free[-len(self.spread_errors) :],
            np.asarray(self.mixed.effects.spreads),
        )
        with np.errstate(all="ignore"):
            factor = np.exp(scipy.special.ndtri((1 + level) / 2) * self.spread_errors / spreads)
        is_curve = np.arange(len(spreads)) < self.mixed.effects.n_curves
        notes = np.select(
            [spreads == 0, is_curve, np.isnan(self.spread_errors)], [BOUNDARY, SMOOTHING, FLAT], ""
        )
        columns = {
            "std_error": self.spread_errors,
            "lower": spreads / factor,
            "upper": spreads * factor,
            "note": notes,
        }
        others, own = table[: len(table) - is_free.sum()], table[len(table) - is_free.sum() :]
        others = estimate_table(self.problem, information, level).loc[others.index]
        return pd.concat([others, own.assign(**{name: x[is_free] for name, x in columns.items()})])


def _by_differences(
    gradient: Callable[[np.ndarray], np.ndarray], at: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    columns = np.array([gradient(at + move) - gradient(at - move) for move in np.diag(steps)])
    columns = columns.reshape(len(at), len(at)) / (2 * steps[:, None])
    return (columns + columns.T) / 2
