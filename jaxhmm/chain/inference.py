"""Likelihood, filter and smoother."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import ArrayLike, Bool, Float

from jaxhmm.arrays import Array
from jaxhmm.chain import parallel as associative
from jaxhmm.chain import sequential
from jaxhmm.chain.semirings import (
    IMPOSSIBLE,
    LOG,
    SCALED,
    Semiring,
    safe_log,
    smallest_scaled_transition,
)
from jaxhmm.chain.trellis import Trellis, trellis

Arithmetic = Literal["auto", "scaled", "log"]
T = TypeVar("T")


class Filtered(NamedTuple):
    """`filtered[t]` is P(regime at t | observations up to t); `predicted[t]`, up to t - 1."""

    log_likelihood: Float[Array, ""]
    filtered: Float[Array, "time regime"]
    predicted: Float[Array, "time regime"]


class Smoothed(NamedTuple):
    """`smoothed[t]` is P(regime at t | all observations).

    `transition_counts[i, j]` is the expected number of moves from i to j. It keeps the time axis
    of a transition that has one.
    """

    log_likelihood: Float[Array, ""]
    smoothed: Float[Array, "time regime"]
    transition_counts: Float[Array, "*time regime regime"]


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

    `arithmetic="scaled"` is fast, and exact while no transition probability is near zero. `"log"`
    is always exact. `"auto"` looks at `transition` when it runs, and compiles both.

    `parallel` takes associative scans in place of sequential ones. By default it does so on an
    accelerator, for up to 16 regimes.
    """
    return _log_likelihood(
        arithmetic, parallel, *trellis(log_densities, transition, initial, first)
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
    """Regime probabilities from the past alone."""
    chain = trellis(log_densities, transition, initial, first)

    def run(ring: Semiring, chain: Trellis) -> Filtered:
        total, filtered = _filter(ring, chain, parallel)
        filtered = ring.to_probability(filtered)
        moved = (jnp.roll(filtered, 1, 0)[:, None] @ chain.transition)[:, 0]
        start = jnp.atleast_2d(jnp.asarray(initial))
        return Filtered(total, filtered, jnp.where(chain.first[:, None], start, moved))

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
    """Regime probabilities and expected transition counts, given all observations."""
    return _in_arithmetic(
        arithmetic,
        partial(_smooth, parallel=parallel),
        trellis(log_densities, transition, initial, first),
    )


def _passes(chain: Trellis, parallel: bool | None) -> Any:
    if parallel is None:
        parallel = jax.default_backend() != "cpu" and chain.log_weights.shape[1] <= 16
    return associative if parallel else sequential


def _filter(
    ring: Semiring, chain: Trellis, parallel: bool | None
) -> tuple[Float[Array, ""], Float[Array, "time regime"]]:
    """The log-likelihood, and the filtered probabilities as `ring` holds them."""
    weights, log_scale = chain.weights(ring)
    filtered, evidence = _passes(chain, parallel).forward(
        ring, weights, ring.from_probability(chain.transition), chain.first
    )
    total = ring.log_product(evidence) + log_scale
    return jnp.where(total < IMPOSSIBLE / 2, -jnp.inf, total), filtered


def _smooth(ring: Semiring, chain: Trellis, parallel: bool | None) -> Smoothed:
    total, filtered = _filter(ring, chain, parallel)
    transition = ring.from_probability(chain.transition)
    varying = transition.ndim == 3
    onward = jnp.roll(transition, -1, 0) if varying else transition
    smoothed, revision = _passes(chain, parallel).backward(
        ring, filtered, onward, jnp.roll(chain.first, -1)
    )

    # P(i at t, j at t + 1 | all) = filtered[t, i] * onward[i, j] * revision[t, j]
    if ring is SCALED and not varying:
        counts = transition * _sum_of_outer_products(filtered, revision)
    else:
        moves = onward if varying else onward[None]
        pairs = ring.times(ring.times(filtered[..., None], moves), revision[:, None])
        pairs = ring.to_probability(pairs)
        counts = jnp.roll(pairs, 1, 0) if varying else pairs.sum(0)
    return Smoothed(total, ring.to_probability(smoothed), counts)


def _sum_of_outer_products(left: Array, right: Array) -> Array:
    if left.dtype == jnp.float64:
        return left.T @ right
    # One running sum of a million float32 terms is wrong in the third digit; add by blocks.
    padding, shape = ((0, -len(left) % 256), (0, 0)), (-1, 256, left.shape[1])
    left, right = (jnp.pad(array, padding).reshape(shape) for array in (left, right))
    return jnp.matmul(left.mT, right, precision="highest").sum(0)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_likelihood(
    arithmetic: Arithmetic,
    parallel: bool | None,
    log_weights: Array,
    transition: Array,
    first: Array,
) -> Array:
    chain = Trellis(log_weights, transition, first)
    return _in_arithmetic(arithmetic, lambda *args: _filter(*args, parallel=parallel)[0], chain)


@_log_likelihood.defjvp
def _fisher_identity(
    arithmetic: Arithmetic, parallel: bool | None, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """The score is the posterior mean of the score of the complete data."""
    chain = Trellis(*primals)
    posterior = _in_arithmetic(arithmetic, partial(_smooth, parallel=parallel), chain)
    _, d_log_transition = jax.jvp(safe_log, (chain.transition,), (tangents[1],))
    emissions = (posterior.smoothed * tangents[0]).sum()
    moves = (posterior.transition_counts * d_log_transition).sum()
    return posterior.log_likelihood, emissions + moves


def _in_arithmetic(
    arithmetic: Arithmetic, run: Callable[[Semiring, Trellis], T], chain: Trellis
) -> T:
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
def _reduce_lanes(_size: int, _batched: Any, holds: Array) -> tuple[Array, bool]:
    return _in_every_lane(holds.all()), False
