"""The table of parameters, in the user's units and as they are declared, with their standard errors."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.

from jaxhmm.data.design import Design
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.vectors import flatten
from jaxhmm.parameters.free import FreeParameters, Theta, full_names
from jaxhmm.parameters.names import as_reported, describe
from jaxhmm.parameters.units import Units, rescaled
from jaxhmm.results.information import Information, covariance
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled

MAX_PARAMETERS = 2000
BOUNDARY = "on a boundary"
NOT_ESTIMATED = "given, and not estimated"
FLAT = "not identified: the likelihood is flat along it, or not at a maximum"


def given_table(model: Switching, data: Design) -> pd.DataFrame:
    """One row per free parameter, with its value and no standard error."""
    free = FreeParameters.of(model, data).free
    names = pd.Index(np.array(full_names(model, data), object)[free], name="parameter")
    errors = dict.fromkeys(["std_error", "z", "p_value", "lower", "upper"], np.nan)
    values = np.asarray(flatten(as_reported(model)))[free]
    return pd.DataFrame({"estimate": values} | errors | {"note": NOT_ESTIMATED}, names)


def estimate_table(estimation: Estimation, information: Information, level: float) -> pd.DataFrame:
    """One row per free parameter. Errors pass from the optimiser's coordinates by the delta method."""
    parameters: Any = estimation.objective.parameters
    described = [
        p
        for p, free in zip(
            describe(estimation.model, estimation.data), parameters.free, strict=True
        )
        if free
    ]
    table = given_table(estimation.model, estimation.data)
    estimate = table["estimate"].to_numpy()
    is_share = np.array([p.transform == "logit" for p in described], bool)
    is_positive = np.array([p.is_positive for p in described], bool)

    if len(parameters.base) > MAX_PARAMETERS:
        error = np.full(len(estimate), np.nan)
        note = np.full(len(estimate), f"not computed for over {MAX_PARAMETERS:,} parameters")
    else:
        matrix, flat = covariance(estimation.objective, parameters.base, information)
        unbounded = eqx.tree_at(
            lambda s: (s.lower, s.upper), parameters, (parameters.base - 1, parameters.base + 1)
        )
        slopes = np.asarray(_slopes(unbounded, estimation.units.inverse()))[
            np.ix_(parameters.free, parameters.free)
        ]
        error = np.sqrt(((slopes @ matrix) * slopes).sum(1).clip(0))
        adrift = np.linalg.norm(slopes @ flat, axis=1) >= 0.02 * np.linalg.norm(slopes, axis=1)

        margin = np.where(is_share, np.minimum(estimate, 1 - estimate), np.inf)
        bounded = (
            np.minimum(parameters.base - parameters.lower, parameters.upper - parameters.base) < 0.1
        )[parameters.free]
        vanishing = adrift & (
            (margin < 1e-3) | (is_positive & (parameters.base[parameters.free] < -9))
        )
        saturated = (
            adrift & _saturates(estimation) & np.array([p.regime is None for p in described], bool)
        )
        on_boundary = bounded | vanishing | saturated | (margin * estimation.data.n_obs < 1e-2)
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


def _saturates(estimation: Estimation) -> bool:
    """Whether covariates push some free transition probability to zero."""
    chain = estimation.model.chain
    if not isinstance(chain, Logit):
        return False
    return bool(chain(estimation.data.transition_inputs.T)[:, np.isnan(chain.known)].min() < 1e-5)


@compiled
def _slopes(parameters: FreeParameters, to_user: Units) -> Array:
    def reported(theta: Theta) -> Theta:
        return flatten(as_reported(rescaled(parameters.model(theta), to_user)))

    return jax.jacfwd(reported)(parameters.base)
