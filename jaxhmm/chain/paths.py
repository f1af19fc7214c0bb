"""Whole regime paths: the most probable one, and draws from the posterior."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxhmm.chain import passes
from jaxhmm.chain.loops import UNROLL, plain_scan, scan
from jaxhmm.chain.semirings import LOG, safe_log
from jaxhmm.chain.trellis import Chain, Trellis
from jaxhmm.support.arrays import Array


@jax.jit
def viterbi(
    log_densities: Float[ArrayLike, "time regime"],
    transition: Float[ArrayLike, "*time regime regime"],
    initial: Float[ArrayLike, "*time regime"],
    *,
    first: Bool[ArrayLike, " time"] | None = None,
) -> Int[Array, " time"]:
    """The most probable regime path.

    Args:
        log_densities, transition, initial, first: as for `log_likelihood`.
    """
    chain = Chain.of(log_densities, transition, initial, first)
    if not chain.is_dense:
        return _best_wired_path(chain)
    time, regimes = chain.log_densities.shape
    chain = chain.padded(-time % UNROLL)
    # The initial distribution goes under the transition as one more row, which spares a pass.
    parts = chain.transition.reshape(-1, regimes, regimes), chain.initial[:, None]
    length = max(map(len, parts))
    table = jnp.hstack([jnp.broadcast_to(part, (length, *part.shape[1:])) for part in parts])
    table = safe_log(table if length > 1 else table[0])

    def step(scores: Array, row: Trellis) -> tuple[Array, Array]:
        moves = jnp.where(row.is_cut, row.transition[-1:], row.transition[:-1])
        best, origin = _best_row(scores[:, None] + moves)
        # Float32 cannot hold a long sum and still tell its close competitors apart.
        shift = 0 if scores.dtype == jnp.float64 else scores.max()
        return best + (row.weights - shift), origin

    def trace_back(now: Array, origin: Array) -> tuple[Array, Array]:
        # XLA does its arithmetic on the time in the index's type, which 8 bits would overflow.
        return origin[now].astype(jnp.uint32), now.astype(origin.dtype)

    rows = Trellis(chain.log_densities, table, chain.roles)
    scores, origins = scan(step, jnp.zeros(regimes, table.dtype), rows, unroll=True)
    _, path = jax.lax.scan(trace_back, jax.lax.argmax(scores, 0, jnp.uint32), origins, reverse=True)
    return path[:time].astype(int)


def _best_wired_path(chain: Chain) -> Int[Array, " time"]:
    """It keeps the scores, and on the way back finds again where each best move came from."""
    ring = LOG._replace(total=lambda scores: scores.max(0))
    rows, _ = chain.held_in(ring)
    states = jnp.arange(rows.weights.shape[1], dtype=jnp.uint32)

    def advance(scores: Array, row: Trellis) -> tuple[Array, Array]:
        best = jnp.where(row.is_cut, 0, chain.wiring.move(ring, scores, row.transition))
        return row.weights + (best - best.max()), scores

    def trace_back(now: Array, row: Trellis) -> tuple[Array, Array]:
        moves = jnp.where(chain.wiring.onward(states) == now, row.transition, -jnp.inf).max(1)
        return jax.lax.argmax(row.weights + jnp.where(row.is_cut, 0, moves), 0, jnp.uint32), now

    last, before = plain_scan(advance, jnp.zeros_like(rows.weights[0]), rows)
    end = jax.lax.argmax(last, 0, jnp.uint32)
    return plain_scan(trace_back, end, rows._replace(weights=before), reverse=True)[1].astype(int)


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
    """One regime path drawn given all observations. `vmap` over `key` for more.

    Args:
        log_densities, transition, initial, first: as for `log_likelihood`.
    """
    chain = Chain.of(log_densities, transition, initial, first)
    _, filtered = passes.filter(LOG, chain, parallel=False)
    # Gumbel noise turns each maximum of the backward pass into a draw.
    scores = filtered + jax.random.gumbel(key, filtered.shape, filtered.dtype)

    def step(following: Array, row: Trellis) -> tuple[Array, Array]:
        move = jnp.where(row.is_cut, 0, row.transition[following])
        regime = jax.lax.argmax(row.weights + move, 0, jnp.uint32)
        return regime, regime

    # The chain as seen from its end: each row has the move out of it, and says if it is a last one.
    into = safe_log(chain.transition).mT
    mirror = Trellis(
        scores,
        jnp.roll(into, -1, 0) if into.ndim == 3 else into,
        jnp.roll(chain.roles, -1),
    )
    return scan(step, jnp.uint32(0), mirror, reverse=True)[1].astype(int)
