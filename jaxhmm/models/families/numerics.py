"""Numerical methods of the families: a cdf for one that gives none, random draws, and Student's tail."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln
from jaxtyping import Bool, PRNGKeyArray

from jaxhmm.models.values import Targets
from jaxhmm.support.arrays import Array

DRAWS = 1000
# The draws say too little of a tail that is lighter than this.
TAIL = 5 / DRAWS
# The cells over which the density is summed, as distances from a value in units of the distribution's spread.
_EDGES = np.append(0, np.geomspace(1e-16, 1e5, 1000))
# For counts they are single steps at first, and then odd numbers of them, so that each has a middle.
_COUNT_EDGES = np.append(0, np.cumsum(1 + 2 * np.floor(np.geomspace(0.01, 2e5, 600))))
# For Student's tail, a recurrence adds so much to dof / 2. The asymptotic series is then good to rounding.
SHIFT = 16
# The coefficients of y², y⁴, … in (sinh(y / 2) / (y / 2)) ** -½.
SERIES = (
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
)

Proposal = Callable[[Array, Array], tuple[Array, Bool[Array, "..."]]]


def cdf_from_quantile(family: Any, output: Array, values: Targets) -> Targets:
    """By bisection on the level."""

    def halve(_: int, ends: tuple[Targets, Targets]) -> tuple[Targets, Targets]:
        middle = (ends[0] + ends[1]) / 2
        below = family.quantile(output, middle) <= values
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    zeros = jnp.zeros(jnp.shape(values), jnp.result_type(output))
    return jax.lax.fori_loop(0, 53, halve, (zeros, zeros + 1))[0]


def cdf_from_density(family: Any, output: Array, values: Targets, from_zero: bool) -> Targets:
    """The share of draws at or below each value; for one target, bettered by summing the density.

    The sums on the two sides of a value should add up to one. Where they do not, as beside an atom
    or a pole, they serve only for a far tail. Counts run `from_zero` unless the family says more.
    """
    values = jnp.asarray(values, jnp.result_type(output))

    def add(totals: tuple[Targets, ...], key: Array) -> tuple[tuple[Targets, ...], None]:
        below, spread, last = totals
        draw = family.sample(output, key).astype(values.dtype)
        return (below + (draw <= values), spread + jnp.abs(draw - last), draw), None

    keys = jax.random.split(jax.random.key(0), DRAWS)
    first = 0 * values, 0 * values, family.sample(output, keys[0]).astype(values.dtype)
    share, spread, _ = (total / DRAWS for total in jax.lax.scan(add, first, keys)[0])
    if len(values) > 1:
        return share

    def mass(side: int) -> Targets:
        def add(total: Targets, edges: Array) -> tuple[Targets, None]:
            if family.discrete:
                near, far = edges
                point = jnp.floor(values) + side * ((near + far - 1) // 2) + (side > 0)
                far = jnp.where(from_zero & (point < 0), near, far)
            else:
                near, far = edges[0] * spread, edges[1] * spread
                point = values + side * (near + far) / 2
            density = jnp.exp(family.log_density(output, point))[None]
            return total + jnp.nan_to_num(density, posinf=0) * (far - near), None

        edges = _COUNT_EDGES if family.discrete else _EDGES
        cells = np.column_stack([edges[:-1], edges[1:]]).astype(values.dtype)
        return jax.lax.scan(add, 0 * values, cells)[0]

    lower, upper = mass(-1), mass(1)
    tails = jnp.minimum(lower, TAIL), 1 - jnp.minimum(upper, TAIL)
    drawn = jnp.where(share < TAIL, tails[0], jnp.where(share > 1 - TAIL, tails[1], share))
    return jnp.where(jnp.abs(lower + upper - 1) < 2e-3, lower / (lower + upper), drawn)


def draw_uniform_pair(like: Array, key: PRNGKeyArray) -> Array:
    """Two arrays `like` that one, of uniform draws that are never zero."""
    return jax.random.uniform(key, (2, *like.shape), like.dtype, jnp.finfo(like.dtype).tiny)


def by_rejection(propose: Proposal, like: Array, key: PRNGKeyArray) -> Array:
    """An array `like` that one. From two uniform arrays, `propose` gives draws and which are rejected."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draws, is_open, number = state
        proposal, is_rejected = propose(*draw_uniform_pair(like, jax.random.fold_in(key, number)))
        return jnp.where(is_open, proposal, draws), is_open & is_rejected, number + 1

    start = jnp.zeros_like(like), jnp.ones_like(like, bool), jnp.array(0)
    return jax.lax.while_loop(lambda state: state[1].any(), attempt, start)[0]


def draw_log_gamma(shape: Array, key: PRNGKeyArray) -> Array:
    """The logs of gamma draws, by Marsaglia and Tsang (2000). JAX's sampler takes one value at a time."""
    d = shape + 2 / 3
    key, boost_key = jax.random.split(key)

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


def student_tail(t: Array, dof: Array) -> Array:
    """P(T > |t|) for Student's t, in a fixed and short run of arithmetic.

    JAX's `betainc` iterates a continued fraction, which is far slower, and a prediction over a posterior
    takes millions of tails. This is the method of DiDonato and Morris (1992, section 9) for I_x(a, ½).
    """
    a, y = dof / 2, jnp.log1p(jnp.minimum(t**2, jnp.finfo(t.dtype).max ** 0.9) / dof)
    x, terms = jnp.exp(-y), 1.0
    for j in reversed(range(SHIFT - 1)):
        terms = 1 + (a + 0.5 + j) / (a + 1 + j) * x * terms
    near = jnp.exp(gammaln(a + 0.5) - gammaln(a + 1) - a * y) * jnp.sqrt(-jnp.expm1(-y)) * terms

    # The rest is a sum of upper incomplete gamma functions, each over a power of `rate`.
    rate = a + SHIFT - 0.25
    u = rate * y
    y = jnp.minimum(y, 4)  # Further out the series diverges, and the rest is negligible.
    total = upper = math.sqrt(math.pi) * erfc(jnp.sqrt(u))
    edge = jnp.sqrt(u) * jnp.exp(-u)
    for n, coefficient in enumerate(SERIES):
        order = 2 * n + 0.5
        upper = (order * (order + 1) * upper + (order + 1 + u) * edge) / rate**2
        total, edge = total + coefficient * upper, edge * y**2
    far = jnp.exp(gammaln(a + SHIFT + 0.5) - gammaln(a + SHIFT)) / jnp.sqrt(rate) * total
    return (near + far) / (2 * math.sqrt(math.pi))
