"""The likelihood, the filter and the smoother; the most probable path, and draws of paths."""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxhmm.chain import passes
from jaxhmm.chain.loops import UNROLL, plain_scan, scan
from jaxhmm.chain.passes import Filtered, Smoothed
from jaxhmm.chain.semirings import BEST, LOG, SCALED, Semiring, safe_log, smallest_scaled_transition
from jaxhmm.chain.trellis import Chain, Trellis, Wired, moved
from jaxhmm.support.arrays import Array

Arithmetic = Literal["auto", "scaled", "log"]
T = TypeVar("T")


@partial(jax.jit, static_argnames=("arithmetic", "parallel"))
def log_likelihood(
    log_densities: Float[ArrayLike, "time regime"],
    transition: Float[ArrayLike, "*time regime regime"],
    initial: Float[ArrayLike, "*time regime"],
    *,
    first: Bool[ArrayLike, " time"] | None = None,
    arithmetic: Arithmetic = "auto",
    parallel: bool | None = None,
) -> Float[Array, ""]:
    """The log-density of all observations, summed over regime paths.

    Its derivative comes from the smoother, and can be differentiated again. A probability of
    exactly zero is structural: the derivative with respect to it is zero.

    `arithmetic="scaled"` is fast, and exact while no transition is below 3e-62, or 3e-8 in float32. `"log"`
    is always exact. `"auto"` compiles both, and looks at `transition` when it runs, once for a whole `vmap`.

    `parallel` cuts the series into blocks, and runs them side by side. By default it does so on an
    accelerator for up to 16 regimes, and on a CPU for up to 3 regimes on over 8,192 rows.

    Args:
        log_densities: of each row in each regime.
        transition: `transition[i, j]` is the probability of a move from i to j. With a leading time
            axis, `transition[t]` drives the move into t.
        initial: the distribution of the first regime.
        first: true on each row that begins a sequence.
    """
    return _log_likelihood(
        arithmetic, parallel, Chain.of(log_densities, transition, initial, first)
    )


@partial(jax.jit, static_argnames=("arithmetic", "parallel"))
def filter(
    log_densities: Float[ArrayLike, "time regime"],
    transition: Float[ArrayLike, "*time regime regime"],
    initial: Float[ArrayLike, "*time regime"],
    *,
    first: Bool[ArrayLike, " time"] | None = None,
    arithmetic: Arithmetic = "auto",
    parallel: bool | None = None,
) -> Filtered:
    """Regime probabilities from the past alone.

    Args:
        log_densities, transition, initial, first, arithmetic, parallel: as for `log_likelihood`.
    """
    chain = Chain.of(log_densities, transition, initial, first)

    def run(ring: Semiring, chain: Chain) -> Filtered:
        total, filtered = passes.filter(ring, chain, parallel)
        filtered = ring.to_probability(filtered)
        ahead = moved(jnp.roll(filtered, 1, 0), Wired(chain.transition, chain.wiring))
        return Filtered(total, filtered, jnp.where(chain.first[:, None], chain.initial, ahead))

    return _in_arithmetic(arithmetic, run, chain)


@partial(jax.jit, static_argnames=("arithmetic", "parallel"))
def smooth(
    log_densities: Float[ArrayLike, "time regime"],
    transition: Float[ArrayLike, "*time regime regime"],
    initial: Float[ArrayLike, "*time regime"],
    *,
    first: Bool[ArrayLike, " time"] | None = None,
    arithmetic: Arithmetic = "auto",
    parallel: bool | None = None,
) -> Smoothed:
    """Regime probabilities and expected transition counts, given all observations.

    Args:
        log_densities, transition, initial, first, arithmetic, parallel: as for `log_likelihood`.
    """
    chain = Chain.of(log_densities, transition, initial, first)
    return _in_arithmetic(arithmetic, partial(passes.smooth, parallel=parallel), chain)[0]


def stepwise(
    log_densities: Float[ArrayLike, "time regime"],
    transition: Float[ArrayLike, "*time regime regime"],
    initial: Float[ArrayLike, "*time regime"],
    *,
    first: Bool[ArrayLike, " time"] | None,
    arithmetic: Arithmetic,
    parallel: bool | None = False,
) -> tuple[Float[Array, " time"], Float[Array, "time regime"], Float[Array, "time regime"]]:
    """Each row's log-density given those before, and the predicted and the filtered probabilities.

    It is a plain scan, and never parallel. Differentiated three times, it compiles far sooner than `filter`.
    """

    def run(ring: Semiring, chain: Chain) -> tuple[Array, Array, Array]:
        def step(before: Array, row: Trellis) -> tuple[Array, tuple[Array, ...]]:
            filtered, found = passes.forward_step(ring, chain.wiring, before, row)
            return filtered, (filtered, *found)

        trellis, peaks = chain.held_in(ring)
        _, found = plain_scan(step, jnp.zeros_like(trellis.weights[0]), trellis)
        filtered, predicted, totals = found
        predicted = jnp.where(chain.first[:, None], chain.initial, ring.to_probability(predicted))
        logs = peaks + (totals if ring is LOG else jnp.log(totals))
        return logs, predicted, ring.to_probability(filtered)

    return _in_arithmetic(arithmetic, run, Chain.of(log_densities, transition, initial, first))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_likelihood(arithmetic: Arithmetic, parallel: bool | None, chain: Chain) -> Array:
    return _in_arithmetic(
        arithmetic, lambda *args: passes.filter(*args, parallel=parallel)[0], chain
    )


@_log_likelihood.defjvp
def _fisher_identity(
    arithmetic: Arithmetic, parallel: bool | None, primals: tuple[Chain], tangents: tuple[Chain]
) -> tuple[Array, Array]:
    """The score is the posterior mean of the score of the complete data."""
    (chain,), (change,) = primals, tangents
    run = partial(passes.smooth, parallel=parallel)
    (total, smoothed, counts), openings = _in_arithmetic(arithmetic, run, chain)
    openings = openings[None] if len(chain.initial) == 1 else chain.first[:, None] * smoothed
    _, d_log_transition = jax.jvp(safe_log, (chain.transition,), (change.transition,))
    _, d_log_initial = jax.jvp(safe_log, (chain.initial,), (change.initial,))
    terms = smoothed * change.log_densities, counts * d_log_transition, openings * d_log_initial
    return total, jnp.stack([term.sum() for term in terms]).sum()


def _in_arithmetic(arithmetic: Arithmetic, run: Callable[[Semiring, Chain], T], chain: Chain) -> T:
    if arithmetic in ("scaled", "log"):
        return run(SCALED if arithmetic == "scaled" else LOG, chain)
    if arithmetic != "auto":
        raise ValueError(f"arithmetic is 'auto', 'scaled' or 'log', not {arithmetic!r}.")
    transition = jax.lax.stop_gradient(chain.transition)
    safe = _in_every_lane(transition.min() >= smallest_scaled_transition(transition.dtype))
    return jax.lax.cond(safe, partial(run, SCALED), partial(run, LOG), chain)


@custom_vmap
def _in_every_lane(holds: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for a whole `vmap`, so that a `cond` on it runs one branch and not both."""
    return holds


@_in_every_lane.def_vmap
def _reduce_lanes(_size: int, _batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return _in_every_lane(holds.all()), False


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
    rows, _ = chain.held_in(BEST)
    states = jnp.arange(rows.weights.shape[1], dtype=jnp.uint32)

    def advance(scores: Array, row: Trellis) -> tuple[Array, Array]:
        best = jnp.where(row.is_cut, 0, chain.wiring.move(BEST, scores, row.transition))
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
