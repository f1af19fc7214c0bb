"""The forward and backward passes as associative scans, of logarithmic depth in time.

They multiply matrices where `sequential` multiplies vectors: more work, but work that an
accelerator does all at once (Särkkä and García-Fernández, 2021). Arguments and results are the same.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxhmm.arrays import Array
from jaxhmm.chain.semirings import Semiring


def forward(
    ring: Semiring,
    weights: Float[Array, "time regime"],
    transition: Float[Array, "*time regime regime"],
    first: Bool[Array, " time"],
) -> tuple[Float[Array, "time regime"], Float[Array, " time"]]:
    moves = jnp.where(first[:, None, None], ring.one, _for_each_row(transition))
    filtered = _running_product(ring, ring.times(moves, weights[:, None]), reverse=False)
    predicted = jnp.where(first[:, None], ring.one, ring.move(jnp.roll(filtered, 1, 0), moves))
    return filtered, ring.total(ring.times(predicted, weights), 1)


def backward(
    ring: Semiring,
    filtered: Float[Array, "time regime"],
    transition: Float[Array, "*time regime regime"],
    last: Bool[Array, " time"],
) -> tuple[Float[Array, "time regime"], Float[Array, "time regime"]]:
    moves = jnp.where(last[:, None, None], ring.one, _for_each_row(transition))
    predicted = ring.move(filtered, moves)
    back = ring.over(ring.times(filtered[:, :, None], moves), predicted[:, None]).mT
    smoothed = _running_product(ring, back, reverse=True)
    return smoothed, jnp.where(
        last[:, None], ring.zero, ring.over(jnp.roll(smoothed, -1, 0), predicted)
    )


def _for_each_row(transition: Array) -> Array:
    return transition if transition.ndim == 3 else transition[None]


def _running_product(ring: Semiring, matrices: Array, reverse: bool) -> Float[Array, "time regime"]:
    """A normalised row of each partial product. The first matrix has equal rows, so all of them do."""

    def multiply(left: Array, right: Array) -> Array:
        product = ring.move(left, right[:, None])
        return ring.over(product, jax.lax.stop_gradient(product.max((1, 2), keepdims=True)))

    row = jax.lax.associative_scan(multiply, matrices, reverse)[:, 0]
    return ring.over(row, ring.total(row, 1)[:, None])
