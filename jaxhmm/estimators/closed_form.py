"""Exact updates for Gaussian regimes, under any fixed and shared parameters."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int

from jaxhmm import criteria
from jaxhmm.arrays import Array, put
from jaxhmm.estimators.problem import Problem
from jaxhmm.models.parameters import positions
from jaxhmm.models.space import Space, Theta


def minimise_quadratic(
    space: Space,
    theta: Theta,
    places: Int[np.ndarray, " size"],
    curvature: Float[Array, "size size"],
    pull: Float[Array, " size"],
    penalty: Any = 0.0,
) -> Theta:
    """Minimise `vᵀ curvature v / 2 - pullᵀ v + penalty ‖free weights‖²` over the `v` at `places`.

    It is one Newton step, very slightly damped, so what the data do not determine stays put.
    """
    values = space.values(theta)[places]
    reads = (space.source[places][:, None] == places[None]).astype(values.dtype)
    decay = 2 * penalty * (space.is_weight & space.free)[places]
    hessian = reads.T @ curvature @ reads + jnp.diag(decay)
    damping = 100 * jnp.finfo(values.dtype).eps * (hessian.diagonal() + 1)
    gradient = reads.T @ (pull - curvature @ values) - decay * values
    return put(theta, places, values + jnp.linalg.solve(hessian + jnp.diag(damping), gradient))


def pooled_ratio(
    space: Space, theta: Theta, places: np.ndarray, totals: Array, counts: Array, power: float
) -> Theta:
    """Set each parameter to `power * log(total / count)`, pooling those that are shared."""
    reads = (space.source[places][:, None] == places[None]).astype(theta.dtype)
    totals, counts = totals @ reads, counts @ reads
    seen = counts > jnp.finfo(theta.dtype).eps
    ratio = jnp.maximum(totals / jnp.where(seen, counts, 1), 1e-30)
    return put(theta, places, jnp.where(seen, power * jnp.log(ratio), theta[places]))


def fit_noise(
    space: Space,
    theta: Theta,
    scatters: Sequence[Float[Array, "target target"]] | Array,
    counts: Float[Array, " regime"],
) -> Theta:
    """The best noise for each regime, given its weighted sum of error · errorᵀ."""
    places: Any = positions(space.template).regimes
    regimes: Any = space.model(theta).regimes
    if any(regime.coupling.size for regime in regimes):
        curvatures, pulls = [], []
        for regime, scatter in zip(regimes, scatters, strict=True):
            i, j = regime._pairs
            precision = jnp.exp(-2 * regime.log_scale)[i]
            curvatures.append((i[:, None] == i[None]) * precision[:, None] * scatter[np.ix_(j, j)])
            pulls.append(precision * scatter[i, j])
        couplings = np.concatenate([regime.coupling for regime in places])
        theta = minimise_quadratic(
            space, theta, couplings, block_diag(*curvatures), jnp.concatenate(pulls)
        )
        regimes = space.model(theta).regimes

    squares = []
    for regime, scatter in zip(regimes, scatters, strict=True):
        unmix = jnp.eye(len(scatter), dtype=theta.dtype) - regime._regressions()
        squares.append(((unmix @ scatter) * unmix).sum(1))
    scales = np.concatenate([regime.log_scale for regime in places])
    repeated = jnp.repeat(counts, len(squares[0]))
    return pooled_ratio(space, theta, scales, jnp.concatenate(squares), repeated, power=0.5)


def with_fitted_noise(problem: Problem, theta: Theta) -> Theta:
    """For one Gaussian regime: `theta` with the noise that best explains its errors."""
    scatter = criteria.error_scatter(problem.space.model(theta), problem.rows)
    return fit_noise(problem.space, theta, [scatter], jnp.ones(1, theta.dtype))
