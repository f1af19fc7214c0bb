"""The tail of Student's t, in a fixed and short run of arithmetic.

JAX's `betainc` iterates a continued fraction, which is far slower, and a prediction over a
posterior takes millions of tails. This is the method of DiDonato and Morris (1992, section 9) for I_x(a, ½).
"""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc, gammaln

from jaxhmm.support.arrays import Array

# A recurrence raises a by so much, after which the asymptotic series is good to rounding error.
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


def beyond(t: Array, dof: Array) -> Array:
    """P(T > |t|)."""
    a, y = dof / 2, jnp.log1p(jnp.minimum(t**2, jnp.finfo(t.dtype).max ** 0.9) / dof)
    x, terms = jnp.exp(-y), 1.0
    for j in reversed(range(SHIFT - 1)):
        terms = 1 + (a + 0.5 + j) / (a + 1 + j) * x * terms
    near = jnp.exp(gammaln(a + 0.5) - gammaln(a + 1) - a * y) * jnp.sqrt(-jnp.expm1(-y)) * terms

    # The rest is a sum of upper incomplete gamma functions, each over a power of `rate`.
    rate = a + SHIFT - 0.25
    u, y = (
        rate * y,
        jnp.minimum(y, 4),
    )  # Further out the series diverges, and the rest is negligible.
    total = upper = math.sqrt(math.pi) * erfc(jnp.sqrt(u))
    edge = jnp.sqrt(u) * jnp.exp(-u)
    for n, coefficient in enumerate(SERIES):
        order = 2 * n + 0.5
        upper = (order * (order + 1) * upper + (order + 1 + u) * edge) / rate**2
        total, edge = total + coefficient * upper, edge * y**2
    far = jnp.exp(gammaln(a + SHIFT + 0.5) - gammaln(a + SHIFT)) / jnp.sqrt(rate) * total
    return (near + far) / (2 * math.sqrt(math.pi))
