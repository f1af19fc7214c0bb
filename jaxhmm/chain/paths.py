"""Whole regime paths: the most probable one, and draws from the posterior."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxhmm.arrays import Array
from jaxhmm.chain.loops import as_one_kernel
from jaxhmm.chain.semirings import LOG, MAX, safe_log
from jaxhmm.chain.sequential import forward
from jaxhmm.chain.trellis import trellis


@jax.jit
def viterbi(
    log_densities: Float[ArrayLike, "time regime"],
    transition: Float[ArrayLike, "*time regime regime"],
    initial: Float[ArrayLike, "*time regime"],
    *,
    first: Bool[ArrayLike, " time"] | None = None,
) -> Int[Array, " time"]:
    """The most probable regime path."""
    chain = trellis(log_densities, transition, initial, first)
    log_transition = safe_log(chain.transition)
    scores, _ = forward(MAX, chain.log_weights, log_transition, chain.first)
    return _backtrack(scores, log_transition, chain.first)


@jax.jit
def sample(
    log_densities: Float[ArrayLike, "time regime"],
    transition: Float[ArrayLike, "*time regime regime"],
    initial: Float[ArrayLike, "*time regime"],
    *,
    key: PRNGKeyArray,
    first: Bool[ArrayLike, " time"] | None = None,
) -> Int[Array, " time"]:
    """One regime path drawn given all observations. `vmap` over `key` for more."""
    chain = trellis(log_densities, transition, initial, first)
    log_transition = safe_log(chain.transition)
    filtered, _ = forward(LOG, chain.weights(LOG)[0], log_transition, chain.first)
    # Gumbel noise turns each maximum of the backward pass into a draw.
    noise = jax.random.gumbel(key, filtered.shape, filtered.dtype)
    return _backtrack(filtered + noise, log_transition, chain.first)


def _backtrack(
    scores: Float[Array, "time regime"],
    log_transition: Float[Array, "*time regime regime"],
    first: Bool[Array, " time"],
) -> Int[Array, " time"]:
    """From the end, `path[t] = argmax(scores[t] + log_transition[:, path[t + 1]])`."""
    varying = log_transition.ndim == 3

    def loop(scores: Array, into: Array, last: Array) -> Array:
        def step(following: Array, row: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
            score, is_last, moves = row
            move = (into if moves is None else moves)[following]
            regime = jax.lax.argmax(score + jnp.where(is_last, 0, move), 0, jnp.uint32)
            return regime, regime

        rows = (scores, last, jnp.roll(into, -1, 0) if varying else None)
        return jax.lax.scan(step, jnp.uint32(0), rows, reverse=True)[1]

    return as_one_kernel(loop)(scores, log_transition.mT, jnp.roll(first, -1)).astype(int)
