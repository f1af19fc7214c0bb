"""Random draws that several families need."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Bool, PRNGKeyArray

from jaxhmm.support.arrays import Array

Proposal = Callable[[Array, Array], tuple[Array, Bool[Array, "..."]]]


def by_rejection(propose: Proposal, like: Array, key: PRNGKeyArray) -> Array:
    """An array `like` that one. From two uniform arrays, `propose` gives draws and which are rejected."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draws, is_open, number = state
        tiny, own = jnp.finfo(like.dtype).tiny, jax.random.fold_in(key, number)
        proposal, is_rejected = propose(
            *jax.random.uniform(own, (2, *like.shape), like.dtype, tiny)
        )
        return jnp.where(is_open, proposal, draws), is_open & is_rejected, number + 1

    start = jnp.zeros_like(like), jnp.ones_like(like, bool), jnp.array(0)
    return jax.lax.while_loop(lambda state: state[1].any(), attempt, start)[0]


def draw_log_gamma(shape: Array, key: PRNGKeyArray) -> Array:
    """The logs of gamma draws, by Marsaglia and Tsang (2000). JAX's sampler takes one value at a time."""
    d, (key, boost_key) = shape + 2 / 3, jax.random.split(key)

    def propose(place: Array, height: Array) -> tuple[Array, Array]:
        normal = jax.scipy.special.ndtri(place)
        step = normal / jnp.sqrt(9 * d)
        log_cube = 3 * jnp.log1p(step)
        bound = normal**2 / 2 + d * (log_cube - jnp.expm1(log_cube))
        return jnp.log(d) + log_cube, (step <= -1) | (jnp.log(height) > bound)

    # A draw for a shape greater by one, times a power of a uniform one.
    shrink = jax.random.exponential(boost_key, shape.shape, shape.dtype) / shape
    return by_rejection(propose, shape, key) - shrink


def draw_counts(log_rate: Array, key: PRNGKeyArray) -> Array:
    # JAX's sampler works in float32, too coarse for large rates, where the normal distribution serves.
    rate = jnp.exp(jnp.minimum(log_rate, 40))  # An explosive path stays a number.
    exact = jax.random.poisson(key, jnp.minimum(rate, 1e5)).astype(rate.dtype)
    normal = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(key, rate.shape, rate.dtype))
    return jnp.where(rate < 1e5, exact, normal)


def positive_exp(x: Array) -> Array:
    """`exp`, kept off zero and infinity, which no positive family can produce."""
    limit = -0.9 * math.log(jnp.finfo(x.dtype).tiny)
    return jnp.exp(x.clip(-limit, limit))
