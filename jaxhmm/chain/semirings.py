"""The two arithmetics in which the filter and the smoother run: scaled, and in logs."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxhmm.support.arrays import Array

# Stands for log 0. Being finite, it keeps NaN out of differences and derivatives.
IMPOSSIBLE = -1e30


class Semiring(NamedTuple):
    """How weights are held and combined. The regime is the first axis of every array here."""

    zero: float
    one: float
    times: Callable[[Array, Array], Array]
    over: Callable[[Array, Array], Array]
    total: Callable[[Array], Array]
    log_product: Callable[[Array], Array]
    from_log: Callable[[Array], Array]
    from_probability: Callable[[Array], Array]
    to_probability: Callable[[Array], Array]

    def move(
        self, weights: Float[Array, "regime *batch"], transition: Float[Array, "regime to *batch"]
    ) -> Float[Array, "to *batch"]:
        """`weights @ transition`."""
        return self.total(self.times(weights[:, None], transition))

    def normalise(self, weights: Float[Array, "regime *batch"]) -> Float[Array, "regime *batch"]:
        return self.over(weights, self.total(weights)[None])


def larger(a: Array, b: Array) -> Array:
    """It is one instruction, where `maximum` takes several in order to pass NaN on."""
    return jax.lax.select(a > b, a, b)


def peak(x: Float[Array, "regime *batch"]) -> Float[Array, "*batch"]:
    """The largest entry, as a constant by which to rescale."""
    x = jax.lax.stop_gradient(x)
    return reduce(larger, _rows(x)) if is_wide(x.shape) else x.max(0)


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


def is_wide(shape: tuple[int, ...]) -> bool:
    """XLA vectorises and fuses a few long rows taken one by one, and not a reduction over them."""
    return shape[0] <= 8 < shape[-1]


def _rows(x: Array) -> list[Array]:
    return [x[i] for i in range(len(x))]


def _sum(x: Array) -> Array:
    return reduce(operator.add, _rows(x)) if is_wide(x.shape) else x.sum(0)


def _ratio(x: Array, y: Array) -> Array:
    # Where y is known before x, this keeps the division out of the wait from step to step.
    return x * (1 / y)


def _log_of_product(x: Float[Array, "*shape"]) -> Float[Array, ""]:
    # A logarithm costs as much as a step of the filter, so take one for every four steps.
    # Without the barrier, XLA would go back to the shape of `x`, and a short last axis is slow.
    x = jax.lax.optimization_barrier(jnp.pad(x.ravel(), (0, -x.size % 4), constant_values=1))
    return jnp.log(x.reshape(4, -1).prod(0)).sum()


def _log_ratio(x: Array, y: Array) -> Array:
    return jnp.where(x < IMPOSSIBLE / 2, IMPOSSIBLE, x - y)


def _log_sum(x: Array) -> Array:
    largest = peak(x)
    return largest + jnp.log(_sum(jnp.exp(x - largest[None])))


SCALED = Semiring(0, 1, jnp.multiply, _ratio, _sum, _log_of_product, jnp.exp, _same, _same)
LOG = Semiring(IMPOSSIBLE, 0, jnp.add, _log_ratio, _log_sum, jnp.sum, _same, safe_log, jnp.exp)
# The weight of the best path, in place of the total over all paths. It has no derivative.
BEST = LOG._replace(total=peak)
