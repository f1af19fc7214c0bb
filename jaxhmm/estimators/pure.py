"""One run of any estimator as a pure function, for the user's own `jit` and `vmap`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.estimators.base import Estimator, solve
from jaxhmm.estimators.estimation import SCALE_FLOOR
from jaxhmm.estimators.methods import as_estimator
from jaxhmm.estimators.objective import Criterion, Objective, require_applicable
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.models.vectors import unflatten
from jaxhmm.parameters.free import FreeParameters
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import unchecked
from jaxhmm.support.spreads import spread_of


class Estimate(eqx.Module):
    """`loss` is the criterion per observation, lower being better: minus the mean log-likelihood.

    `trace[i]` is the loss after i iterations, and NaN past the last.
    """

    model: Switching
    loss: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    degenerate: Bool[Array, ""]
    trace: Float[Array, " iteration"]


@unchecked()
def estimate(
    model: Switching,
    data: Design,
    *,
    method: Any = "bfgs",
    key: PRNGKeyArray | None = None,
    criterion: Criterion = "likelihood",
    weight_decay: float = 0.0,
) -> Estimate:
    """Run one method from `model`, in JAX's current precision.

    Unlike `fit`, it neither standardises nor inspects the data, so give it values of order one.
    `key` seeds the stochastic methods.

    Args:
        model: the start.
        data: from `design`. It may be traced.
        method, criterion, weight_decay: as for `fit`.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> bool(jh.estimate(model, quakes, method="em").converged)
        True
    """
    estimator, rows = (
        as_estimator(method),
        as_rows(as_used(model, data) if isinstance(data, Design) else data),
    )
    decay: Any = weight_decay
    unused: Any = None  # The checks look at structure alone.
    outline = Objective(
        FreeParameters.of(model, rows), rows, decay, unused, unused, criterion, n_obs=unused
    )
    require_applicable(outline)
    estimator.check(outline)
    key = jax.random.key(0) if key is None else key
    return _estimate(model, rows, estimator, key, criterion, jnp.asarray(weight_decay, float))


@eqx.filter_jit
def _estimate(
    model: Switching,
    rows: Rows,
    estimator: Estimator,
    key: PRNGKeyArray,
    criterion: Criterion,
    decay: Array,
) -> Estimate:
    spread = spread_of(jnp.where(rows.cells & rows.observed[None], rows.targets, jnp.nan), 1).min()
    log_floor = jnp.log(spread * SCALE_FLOOR ** (1 if model.n_regimes > 1 else 2))
    parameters = FreeParameters.of(model, rows, log_floor)
    objective = Objective(
        parameters, rows, decay, jnp.ones(len(rows.targets)), log_floor, criterion, n_obs=rows.n_obs
    )
    outcome = solve(estimator, objective, parameters.nearest(model), key)
    return Estimate(unflatten(model, parameters.values(outcome.theta)), *outcome[1:6])
