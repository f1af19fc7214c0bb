"""The No-U-Turn sampler of blackjax, with its chains in one `vmap`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.estimators.estimation import Estimation
from jaxhmm.estimators.objective import Objective
from jaxhmm.models.vectors import flatten
from jaxhmm.parameters.free import Theta
from jaxhmm.posterior.draws import Draws
from jaxhmm.posterior.information import MAX_PARAMETERS
from jaxhmm.posterior.laplace import mode_at
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import full_precision

# Past a bound, the log-density falls as a normal one with this standard deviation.
WALL = 0.1


def nuts(estimation: Estimation, chains: int, count: int, warmup: int, seed: int) -> Draws:
    """`count` draws from each chain. They begin around the estimate, so regimes keep their labels."""
    _blackjax()
    parameters = estimation.objective.parameters
    theta, free = np.asarray(parameters.base), np.flatnonzero(parameters.free)
    if not 0 < len(free) <= len(theta) <= MAX_PARAMETERS:
        raise ValueError(f"NUTS takes 1 to {MAX_PARAMETERS:,} parameters, and not {len(free):,}.")
    # The chains move in coordinates that the Laplace approximation takes to be standard normal.
    mode, axes = mode_at(estimation, theta), np.zeros((len(theta), len(free)))
    scales, directions = np.linalg.eigh(mode.root)
    is_flat = scales < 1e-7 * scales.max(initial=0) + 1e-300
    axes[free] = directions * np.where(is_flat, 1, scales.clip(max=1))
    keys = jax.random.split(jax.random.key(seed), chains)
    thetas, diverged = jax.device_get(
        _run_chains(estimation.objective, theta, axes, keys, count, warmup)
    )
    values = [flatten(estimation.restore(each)) for each in thetas.reshape(-1, len(theta))]
    return Draws(np.array(values), np.arange(chains).repeat(count), None, int(diverged.sum()))


def convergence(values: Float[np.ndarray, "chain draw parameter"]) -> dict[str, np.ndarray]:
    """R-hat, on chains split in two, and the effective number of draws. Both go by ranks."""
    import scipy.stats

    ranks = scipy.stats.rankdata(values.reshape(-1, values.shape[2]), axis=0)
    scores = scipy.stats.norm.ppf((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)
    half = values.shape[1] // 2
    halves = np.concatenate([scores[:, :half], scores[:, half : 2 * half]])
    diagnostics = _blackjax().diagnostics
    with np.errstate(divide="ignore"):  # Chains that never move have an infinite R-hat.
        return {
            "r_hat": np.asarray(diagnostics.potential_scale_reduction(halves)).reshape(-1),
            "ess": np.asarray(diagnostics.effective_sample_size(halves)).reshape(-1),
        }


def _blackjax() -> Any:
    try:
        import blackjax  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise ImportError("method='nuts' needs blackjax. Run: pip install blackjax") from None
    return blackjax


@eqx.filter_jit
@full_precision()
def _run_chains(
    objective: Objective,
    centre: Theta,
    axes: Float[Array, "parameter free"],
    keys: PRNGKeyArray,
    count: int,
    warmup: int,
) -> tuple[Float[Array, "chain draw parameter"], Array]:
    blackjax, parameters = _blackjax(), objective.parameters

    def log_density(position: Array) -> Array:
        theta = centre + axes @ position
        beyond = (theta - jnp.clip(theta, parameters.lower, parameters.upper)) / WALL
        return -objective.loss(theta) * objective.n_obs - (parameters.free * beyond**2).sum() / 2

    def chain(key: PRNGKeyArray) -> tuple[Array, Array]:
        first, tuning, sampling = jax.random.split(key, 3)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=0.9
        )
        (state, tuned), _ = adaptation.run(tuning, jax.random.normal(first, axes.shape[1:]), warmup)

        def step(state: Any, key: PRNGKeyArray) -> tuple[Any, tuple[Array, Array]]:
            state, info = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, (centre + axes @ state.position, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(sampling, count))[1]

    return jax.vmap(chain)(keys)
