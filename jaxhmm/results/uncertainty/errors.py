"""The table of parameters, in the user's units and as they are declared, with their standard errors."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.design import Design, complete_transition_inputs
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.table import as_reported, estimates_of
from jaxhmm.models.parameters.units import Units, rescaled
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at, varies_in_time
from jaxhmm.models.transitions.table import known_moves
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import flatten
from jaxhmm.results.uncertainty.curvature import MAX_PARAMETERS, Information, covariance
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled
from jaxhmm.support.messages import as_python

BOUNDARY = "on a boundary"
NOT_ESTIMATED = "given, and not estimated"
TOO_MANY = f"not computed for over {MAX_PARAMETERS:,} parameters"
FLAT = "not identified: the likelihood is flat along it, or not at a maximum"


def given_table(model: Switching, data: Design) -> pd.DataFrame:
    """One row per free parameter, with its value and no standard error."""
    errors = dict.fromkeys(["std_error", "z", "p_value", "lower", "upper"], np.nan)
    return pd.DataFrame({"estimate": estimates_of(model, data)} | errors | {"note": NOT_ESTIMATED})


def covariance_of(problem: Problem, information: Information) -> tuple[np.ndarray, np.ndarray]:
    """At the estimate, in standard units."""
    if problem.covariance is None:
        return covariance(
            problem.objective, np.asarray(problem.objective.parameters.base), information
        )
    if information != "observed":
        raise ValueError(
            f"With random= or smooth=, the information is the observed one, not {as_python(information)!r}."
        )
    return problem.covariance


def covariance_table(problem: Problem, information: Information) -> pd.DataFrame:
    names = problem.table.free_names
    if len(problem.objective.parameters.base) > MAX_PARAMETERS:
        raise ValueError(f"The covariance is {TOO_MANY}.")
    return pd.DataFrame(_uncertainty(problem, information)[0], names, names)


def estimate_table(
    problem: Problem, information: Information, level: float, dof: np.ndarray | float = np.inf
) -> pd.DataFrame:
    """One row per free parameter. Tests and intervals use Student's t on `dof` degrees of freedom."""
    table = given_table(problem.model, problem.data)
    estimate, (is_share, is_positive) = table["estimate"].to_numpy(), _ranges(problem)
    if len(problem.objective.parameters.base) > MAX_PARAMETERS:
        error, note = np.full(len(estimate), np.nan), np.full(len(estimate), TOO_MANY)
    else:
        matrix, note = _uncertainty(problem, information)
        error = np.sqrt(matrix.diagonal().clip(0))

    # Intervals are symmetric on a scale without bounds: the logit of a share, the log of a variance.
    with np.errstate(all="ignore"):
        reach = np.array([[-1], [1]]) * scipy.special.stdtrit(dof, (1 + level) / 2) * error
        shares = scipy.special.expit(
            scipy.special.logit(estimate) + reach / (estimate * (1 - estimate))
        )
        ends = np.select(
            [is_share, is_positive], [shares, estimate * np.exp(reach / estimate)], estimate + reach
        )
        z = np.where(_can_be_negative(problem), estimate / error, np.nan)
    return table.assign(
        std_error=error,
        z=z,
        p_value=2 * scipy.special.stdtr(dof, -np.abs(z)),
        lower=ends[0],
        upper=ends[1],
        note=note,
    )


def reported_values(
    problem: Problem, thetas: Float[np.ndarray, "draw parameter"]
) -> Float[np.ndarray, "draw parameter"]:
    """Many vectors in standard units, as the table of parameters would show each."""
    parameters, to_user = problem.objective.parameters, problem.units.inverse()
    return np.asarray(_each_reported(parameters, to_user, thetas))


def is_unidentified(slopes: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Whether each function with these `slopes` moves along a direction that is `flat`."""
    return np.linalg.norm(slopes @ flat, axis=-1) >= 0.02 * np.linalg.norm(slopes, axis=-1)


def _uncertainty(problem: Problem, information: Information) -> tuple[np.ndarray, np.ndarray]:
    """The covariance as reported, by the delta method; and why a parameter has NaN there."""
    parameters: Any = problem.objective.parameters
    base, free = parameters.base, parameters.free
    matrix, flat = covariance_of(problem, information)
    unbounded = evolve(parameters, lower=base - 1, upper=base + 1)
    slopes = np.asarray(_slopes(unbounded, problem.units.inverse()))[np.ix_(free, free)]
    unidentified = is_unidentified(slopes, flat)

    estimate = np.asarray(flatten(as_reported(problem.model)))[free]
    is_share, is_positive = _ranges(problem)
    margin = np.where(is_share, np.minimum(estimate, 1 - estimate), np.inf)
    bounded = (np.minimum(base - parameters.lower, parameters.upper - base) < 0.1)[free]
    vanishing = unidentified & ((margin < 1e-3) | (is_positive & (base[free] < -9)))
    is_squared = np.array([p.transform == "sqrt" for p in problem.table.entries], bool)
    vanishing |= is_squared[free] & (estimate < 1e-5)
    saturated = unidentified & _saturates(problem) & (problem.table.regime < 0)[free]
    on_boundary = bounded | vanishing | saturated | (margin * problem.data.n_obs < 1e-2)
    note = np.select([on_boundary, unidentified], [BOUNDARY, FLAT], "")
    is_sound = np.outer(note == "", note == "")
    return np.where(is_sound, slopes @ matrix @ slopes.T, np.nan), note


def _ranges(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Whether each free parameter is a share, and whether it is positive."""
    table = problem.table
    return table.is_share[table.free], table.is_positive[table.free]


def _can_be_negative(problem: Problem) -> np.ndarray:
    """Whether zero is inside each free parameter's range. Wald's test holds nowhere else."""
    is_inside = [
        not (p.is_positive or p.transform == "logit")
        and (p.bounds is None or p.bounds[0] < 0 < p.bounds[1])
        for p in problem.table.entries
    ]
    return np.array(is_inside, bool)[problem.objective.parameters.free]


def _saturates(problem: Problem) -> bool:
    """Whether covariates push some free transition probability to zero."""
    if not varies_in_time(chain := problem.model.chain):
        return False
    matrices = np.asarray(matrices_at(chain, complete_transition_inputs(problem.data)))
    return bool(matrices[:, np.isnan(known_moves(chain, matrices.shape[1]))].min() < 1e-5)


def _reported(parameters: FreeParameters, to_user: Units, theta: Theta) -> Theta:
    return flatten(as_reported(rescaled(parameters.model(theta), to_user)))


@Compiled
def _slopes(parameters: FreeParameters, to_user: Units) -> Array:
    return jax.jacfwd(partial(_reported, parameters, to_user))(parameters.base)


@Compiled
def _each_reported(parameters: FreeParameters, to_user: Units, thetas: Array) -> Array:
    return jax.lax.map(partial(_reported, parameters, to_user), thetas)
