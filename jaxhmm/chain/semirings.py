"""The two arithmetics in which the filter and the smoother run: scaled, and in logs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxhmm.arrays import Array

# Stands for log 0. Being finite, it keeps NaN out of differences and derivatives.
IMPOSSIBLE = -1e30


class Semiring(NamedTuple):
    """How weights are held and combined."""

    zero: float
    one: float
    times: Callable[[Array, Array], Array]
    over: Callable[[Array, Array], Array]
    total: Callable[[Array, int], Array]
    log_product: Callable[[Array], Array]
    from_log: Callable[[Array], Array]
    from_probability: Callable[[Array], Array]
    to_probability: Callable[[Array], Array]

    def move(
        self, weights: Float[Array, "*batch regime"], transition: Float[Array, "*batch regime to"]
    ) -> Float[Array, "*batch to"]:
        """`weights @ transition`."""
        return self.total(self.times(weights[..., None], transition), -2)


def safe_log(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, with a zero taken as structural: `IMPOSSIBLE`, and no derivative."""
    zero = probability < jnp.finfo(probability.dtype).tiny
    return jnp.where(zero, IMPOSSIBLE, jnp.log(jnp.where(zero, 1, probability)))


def smallest_scaled_transition(dtype: DTypeLike) -> float:
    """The smallest transition probability ε at which `SCALED` is exact.

    Each normaliser is at least ε. With ε⁵ at the underflow threshold, products of four stay in
    range, and whatever does underflow is far below rounding error.
    """
    return math.pow(jnp.finfo(dtype).tiny, 1 / 5)


def _same(x: Array) -> Array:
    return x


def _log_of_product(x: Float[Array, " time"]) -> Float[Array, ""]:
    # A logarithm costs as much as a step of the filter, so take one for every four steps.
    a, b, c, d = jnp.pad(x, (0, -len(x) % 4), constant_values=1).reshape(4, -1)
    return jnp.log(a * b * c * d).sum()


def _log_ratio(x: Array, y: Array) -> Array:
    return jnp.where(x < IMPOSSIBLE / 2, IMPOSSIBLE, x - y)


def _log_sum(x: Array, axis: int) -> Array:
    peak = jax.lax.stop_gradient(x.max(axis, keepdims=True))
    return peak.squeeze(axis) + jnp.log(jnp.exp(x - peak).sum(axis))


SCALED = Semiring(0, 1, jnp.multiply, jnp.divide, jnp.sum, _log_of_product, jnp.exp, _same, _same)
LOG = Semiring(IMPOSSIBLE, 0, jnp.add, _log_ratio, _log_sum, jnp.sum, _same, safe_log, jnp.exp)
