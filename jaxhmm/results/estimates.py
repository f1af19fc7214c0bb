"""The table of parameters, in the user's units and natural form, with their standard errors."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.

from jaxhmm.arrays import Array
from jaxhmm.compiling import compiled
from jaxhmm.data.design import Design
from jaxhmm.estimators.information import Information, covariance
from jaxhmm.estimators.task import Task
from jaxhmm.models.logit import Logit
from jaxhmm.models.parameters import flatten
from jaxhmm.models.space import Space, Theta, describe, full_names
from jaxhmm.models.switching import Switching, Units

MAX_PARAMETERS = 2000
BOUNDARY = "on a boundary"
NOT_ESTIMATED = "given, and not estimated"
FLAT = "not identified: the likelihood is flat along it, or not at a maximum"


def given_table(model: Switching, data: Design) -> pd.DataFrame:
    """One row per free parameter, with its value and no standard error."""
    free = Space.of(model, data).free
    names = pd.Index(np.array(full_names(model, data), object)[free], name="parameter")
    errors = dict.fromkeys(["std_error", "z", "p_value", "lower", "upper"], np.nan)
    values = np.asarray(flatten(model._natural()))[free]
    return pd.DataFrame({"estimate": values} | errors | {"note": NOT_ESTIMATED}, names)


def estimate_table(task: Task, information: Information, level: float) -> pd.DataFrame:
    """One row per free parameter. Errors pass from the optimiser's coordinates by the delta method."""
    space: Any = task.problem.space
    described = [
        p for p, free in zip(describe(task.model, task.data), space.free, strict=True) if free
    ]
    table = given_table(task.model, task.data)
    estimate = table["estimate"].to_numpy()
    is_share = np.array([p.role == "logit" for p in described], bool)
    is_positive = np.array(
        [
            p.role in ("log_scale", "log_dof") or (p.role == "bias" and p.name.startswith("rate"))
            for p in described
        ],
        bool,
    )

    if len(space.base) > MAX_PARAMETERS:
        error = np.full(len(estimate), np.nan)
        note = np.full(len(estimate), f"not computed for over {MAX_PARAMETERS:,} parameters")
    else:
        matrix, flat = covariance(task.problem, space.base, information)
        unbounded = eqx.tree_at(
            lambda s: (s.lower, s.upper), space, (space.base - 1, space.base + 1)
        )
        slopes = np.asarray(_slopes(unbounded, task.units.inverse()))[
            np.ix_(space.free, space.free)
        ]
        error = np.sqrt(((slopes @ matrix) * slopes).sum(1).clip(0))
        adrift = np.linalg.norm(slopes @ flat, axis=1) >= 0.02 * np.linalg.norm(slopes, axis=1)

        margin = np.where(is_share, np.minimum(estimate, 1 - estimate), np.inf)
        bounded = (np.minimum(space.base - space.lower, space.upper - space.base) < 0.1)[space.free]
        vanishing = adrift & ((margin < 1e-3) | (is_positive & (space.base[space.free] < -9)))
        saturated = (
            adrift & _saturates(task) & np.array([p.regime is None for p in described], bool)
        )
        on_boundary = bounded | vanishing | saturated | (margin * task.data.n_obs < 1e-2)
        note = np.select([on_boundary, adrift], [BOUNDARY, FLAT], "")
        error[note != ""] = np.nan

    # Intervals are symmetric on a scale without bounds: the logit of a share, the log of a variance.
    with np.errstate(all="ignore"):
        reach = np.array([[-1], [1]]) * scipy.special.ndtri((1 + level) / 2) * error
        shares = scipy.special.expit(
            scipy.special.logit(estimate) + reach / (estimate * (1 - estimate))
        )
        ends = np.select(
            [is_share, is_positive], [shares, estimate * np.exp(reach / estimate)], estimate + reach
        )
        z = estimate / error
    return table.assign(
        std_error=error,
        z=z,
        p_value=2 * scipy.special.ndtr(-np.abs(z)),
        lower=ends[0],
        upper=ends[1],
        note=note,
    )


def _saturates(task: Task) -> bool:
    """Whether covariates push some free transition probability to zero."""
    chain = task.model.chain
    if not isinstance(chain, Logit):
        return False
    return bool(chain(task.data.transition_inputs.T)[:, np.isnan(chain.known)].min() < 1e-5)


@compiled
def _slopes(space: Space, to_user: Units) -> Array:
    def natural(theta: Theta) -> Theta:
        return flatten(space.model(theta)._rescale(to_user)._natural())

    return jax.jacfwd(natural)(space.base)
