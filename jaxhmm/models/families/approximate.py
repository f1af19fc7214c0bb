"""The cdf of a family that does not give one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.support.arrays import Array

Values = Float[Array, "target time"]

DRAWS = 1000
# The draws say too little of a tail that is lighter than this.
TAIL = 5 / DRAWS
# The cells over which the density is summed, as distances from a value in units of the distribution's spread.
_EDGES = np.append(0, np.geomspace(1e-16, 1e5, 1000))
# For counts they are single steps at first, and then odd numbers of them, so that each has a middle.
_COUNT_EDGES = np.append(0, np.cumsum(1 + 2 * np.floor(np.geomspace(0.01, 2e5, 600))))


def cdf_from_quantile(family: Any, output: Array, values: Values) -> Values:
    """By bisection on the level."""

    def halve(_: Any, ends: tuple[Values, Values]) -> tuple[Values, Values]:
        middle = (ends[0] + ends[1]) / 2
        below = family.quantile(output, middle) <= values
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    zeros = jnp.zeros(jnp.shape(values), jnp.result_type(output))
    return jax.lax.fori_loop(0, 53, halve, (zeros, zeros + 1))[0]


def cdf_from_density(family: Any, output: Array, values: Values, from_zero: bool) -> Values:
    """The share of draws at or below each value; for one target, bettered by summing the density.

    The sums on the two sides of a value should add up to one. Where they do not, as beside an atom
    or a pole, they serve only for a far tail. Counts run `from_zero` unless the family says more.
    """
    values = jnp.asarray(values, jnp.result_type(output))

    def add(totals: tuple[Values, Values, Values], key: Array) -> tuple[Any, None]:
        (below, spread, last), draw = totals, family.sample(output, key).astype(values.dtype)
        return (below + (draw <= values), spread + jnp.abs(draw - last), draw), None

    keys = jax.random.split(jax.random.key(0), DRAWS)
    first = 0 * values, 0 * values, family.sample(output, keys[0]).astype(values.dtype)
    share, spread, _ = (total / DRAWS for total in jax.lax.scan(add, first, keys)[0])
    if len(values) > 1:
        return share

    def mass(side: int) -> Values:
        def add(total: Values, edges: Array) -> tuple[Values, None]:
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
