"""Whole regime paths: the most probable one, and draws from the posterior."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxhmm.arrays import Array
from jaxhmm.chain.loops import as_one_kernel
from jaxhmm.chain.semirings import LOG, safe_log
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

    def loop(log_weights: Array, log_transition: Array, first: Array) -> Array:
        def step(scores: Array, row: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
            weight, begins, moves = row
            moves = jnp.where(begins, 0, log_transition if moves is None else moves)
            best, origin = _best_row(scores[:, None] + moves)
            # Float32 cannot hold a long sum and still tell its close competitors apart.
            return best + (weight if weight.dtype == jnp.float64 else weight - scores.max()), origin

        rows = (log_weights, first, log_transition if log_transition.ndim == 3 else None)
        scores, origins = jax.lax.scan(step, jnp.zeros_like(log_weights[0]), rows)

        def trace_back(now: Array, origin: Array) -> tuple[Array, Array]:
            # XLA does its arithmetic on the time in the index's type, which 8 bits would overflow.
            return origin[now].astype(jnp.uint32), now

        return jax.lax.scan(
            trace_back, jax.lax.argmax(scores, 0, jnp.uint32), origins, reverse=True
        )[1]

    return as_one_kernel(loop)(chain.log_weights, safe_log(chain.transition), chain.first).astype(
        int
    )


def _best_row(scores: Float[Array, "row column"]) -> tuple[Array, Array]:
    """Each column's maximum, and its row. Comparisons vectorise on a CPU, and `argmax` does not."""
    if len(scores) > 32:
        return scores.max(0), jax.lax.argmax(jnp.asarray(scores), 0, jnp.uint32)
    best, row = scores[0], jnp.zeros(scores.shape[1], jnp.uint8)
    for i in range(1, len(scores)):
        better = scores[i] > best
        best, row = jnp.where(better, scores[i], best), jnp.where(better, jnp.uint8(i), row)
    return best, row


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
