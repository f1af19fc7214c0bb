"""The No-U-Turn sampler of blackjax, with its chains in one `vmap`, and whether they have mixed."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm.fitting.problem import Objective, Problem
from jaxhmm.models.parameters.free import Theta
from jaxhmm.results.uncertainty.curvature import MAX_PARAMETERS
from jaxhmm.results.uncertainty.laplace import Draws, approximation_at
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled, full_precision

# Past a bound, the log-density falls as a normal one with this standard deviation.
WALL = 0.1

Chains = Float[np.ndarray, "chain draw"]


def nuts(problem: Problem, chains: int, count: int, warmup: int, seed: int) -> Draws:
    """`count` draws from each chain. They begin around the estimate, so regimes keep their labels."""
    blackjax, parameters = _blackjax(), problem.objective.parameters
    theta, free = np.asarray(parameters.base), np.flatnonzero(parameters.free)
    if not 0 < len(free) <= len(theta) <= MAX_PARAMETERS:
        raise ValueError(f"NUTS takes 1 to {MAX_PARAMETERS:,} parameters, and not {len(free):,}.")
    # The chains move in coordinates that the Laplace approximation takes to be standard normal.
    mode, axes = approximation_at(problem, theta), np.zeros((len(theta), len(free)))
    scales, directions = scipy.linalg.eigh(mode.root)
    is_flat = scales < 1e-7 * scales.max(initial=0) + 1e-300
    axes[free] = directions * np.where(is_flat, 1, scales.clip(max=1))
    keys = jax.random.split(jax.random.key(seed), chains)
    thetas, diverged = jax.device_get(
        _run_chains(blackjax, problem.objective, theta, axes, keys, count, warmup)
    )
    values = problem.restored_values(thetas.reshape(-1, len(theta)))
    return Draws(values, np.arange(chains).repeat(count), None, int(diverged.sum()))


def convergence(values: Float[np.ndarray, "chain draw parameter"]) -> dict[str, np.ndarray]:
    """Each parameter's R-hat, and its effective numbers of draws in the bulk and in the tails.

    They are those of Vehtari and others (2021), and ArviZ's `r_hat`, `ess_bulk` and `ess_tail`.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # A chain may never move.
        found = np.array([_of_one(each) for each in np.moveaxis(values, 2, 0)])
    return dict(zip(["r_hat", "ess", "ess_tail"], found.T, strict=True))


def _of_one(chains: Chains) -> tuple[float, float, float]:
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    bulk = _normal_scores(halves)
    # The distances from the median show chains that agree in location and differ in spread.
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    tails = [_effective_size(1.0 * (halves <= end)) for end in np.quantile(chains, [0.05, 0.95])]
    return max(_r_hat(bulk), _r_hat(folded)), _effective_size(bulk), min(tails)


def _normal_scores(chains: Chains) -> Chains:
    ranks = scipy.stats.rankdata(chains).reshape(chains.shape)
    return scipy.special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _pooled_variance(chains: Chains) -> float:
    return chains.var(1).mean() + chains.mean(1).var(ddof=1)


def _r_hat(chains: Chains) -> float:
    return np.sqrt(_pooled_variance(chains) / chains.var(1, ddof=1).mean())


def _effective_size(chains: Chains) -> float:
    """The draws over their autocorrelation time, which is summed by Geyer's initial monotone sequence."""
    if not np.ptp(chains):
        return chains.size
    length = chains.shape[1]
    spectra = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectra.mean(0))[:length] / length
    correlations = 1 - (chains.var(1, ddof=1).mean() - covariances) / _pooled_variance(chains)
    correlations[0] = 1
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(1)
    # The sum ends at the first pair of lags that is not positive, of which the even lag still counts.
    end = np.argmax(np.append(pairs[:-1] <= 0, True))
    last = correlations[2 * end] if pairs[end] >= 0 else max(correlations[2 * end], 0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last
    return chains.size / max(time, 1 / np.log10(chains.size))


def _blackjax() -> Any:
    try:
        import blackjax  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise ImportError("method='nuts' needs blackjax. Run: pip install blackjax") from None
    return blackjax


@partial(Compiled, brief=lambda *_: False)
@full_precision()
def _run_chains(
    blackjax: Any,
    objective: Objective,
    centre: Theta,
    axes: Float[Array, "parameter free"],
    keys: PRNGKeyArray,
    count: int,
    warmup: int,
) -> tuple[Float[Array, "chain draw parameter"], Array]:
    """`blackjax` is an argument so that, like a user's code, it is traced again after an upgrade."""
    parameters = objective.parameters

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

        def step(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, tuple[Array, Array]]:
            state, info = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, (centre + axes @ state.position, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(sampling, count))[1]

    return jax.vmap(chain)(keys)
