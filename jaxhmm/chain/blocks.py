"""Parallel in time: the series cut into blocks, which the passes run side by side.

Each block first multiplies its rows into one matrix. A scan of those matrices, of logarithmic depth,
then tells each block what lies before and after it (Särkkä and García-Fernández, 2021). That is more
arithmetic, but arithmetic that an accelerator, or a CPU's vector unit, does all at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxhmm.chain.loops import scan
from jaxhmm.chain.semirings import Semiring, peak
from jaxhmm.chain.trellis import Chain, Trellis
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import platform

# Enough to fill a CPU's vector unit, and few enough that a step stays in its first cache.
CPU_COUNTS = (128, 112, 96, 80, 64)

Products = Float[Array, "to regime block"]


class Blocks(NamedTuple):
    """A `number` of blocks, on a new last axis, for `time` rows. One block needs no such axis."""

    time: int
    number: int

    @classmethod
    def of(cls, time: int) -> "Blocks":
        count = -(-time // time.bit_length())  # Then the two levels of the scan do equal work.
        if platform() == "cpu" and count > CPU_COUNTS[0]:
            count = min(CPU_COUNTS, key=lambda count: time % count > 0)  # Padding costs a copy.
        return cls(time, count)

    def fold(self, ring: Semiring, chain: Chain) -> tuple[Trellis, Float[Array, ""]]:
        """`chain.held_in(ring)`, cut into blocks."""
        rows, peaks = chain.padded(-self.time % self.number).held_in(ring)
        log_scale = peaks.sum()
        if self.number == 1:
            return rows, log_scale

        def fold(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(self.number, -1, *array.shape[1:]), 0, -1)

        transition = fold(rows.transition) if rows.varies else rows.transition[..., None]
        return Trellis(fold(rows.weights), transition, fold(rows.roles)), log_scale

    def unfold(self, array: Float[Array, "step ..."]) -> Float[Array, "time ..."]:
        if self.number == 1:
            return array
        return jnp.moveaxis(array, -1, 0).reshape(-1, *array.shape[1:-1])[: self.time]

    def sum(self, array: Array) -> Array:
        """The total over the blocks."""
        return array if self.number == 1 else array.sum(-1)

    def surroundings(self, ring: Semiring, chain: Trellis) -> tuple[Array, Array]:
        """Up to a factor, the filtered probabilities before each block, and the likelihood after it."""
        ones = jnp.full_like(chain.weights[0], ring.one)
        if self.number == 1:
            return ones, ones
        products = _products(ring, chain)
        past = _running_product(ring, products)
        future = _running_product(ring, products.swapaxes(0, 1)[..., ::-1])[..., ::-1]
        return jnp.hstack([ones[:, :1], past[:, :-1]]), jnp.hstack([future[:, 1:], ones[:, :1]])


def _products(ring: Semiring, chain: Trellis) -> Products:
    """The weight of crossing each block, from each regime before it to each at its end."""

    def step(product: Products, row: Trellis) -> tuple[Products, None]:
        moved = ring.move(product, row.transition[:, :, None])
        moved = jnp.where(row.is_cut[None, None], ring.total(product)[None], moved)
        return ring.times(moved, ring.over(row.weights, peak(peak(product))[None])[:, None]), None

    _, regimes, count = chain.weights.shape
    same = jnp.where(jnp.eye(regimes, dtype=bool), ring.one, ring.zero).astype(chain.weights.dtype)
    return _rescaled(ring, scan(step, same[..., None].repeat(count, 2), chain)[0])


def _running_product(ring: Semiring, products: Products) -> Float[Array, "to block"]:
    """The weight of ending each block in each regime, from any before the first (Hillis and Steele)."""
    count = products.shape[-1]

    def double(products: Products, span: Array) -> tuple[Products, None]:
        earlier = jnp.roll(products, span, -1)
        joined = _rescaled(ring, ring.move(earlier, products.swapaxes(0, 1)[:, :, None]))
        return jnp.where((jnp.arange(count) >= span)[None, None], joined, products), None

    products, _ = jax.lax.scan(double, products, 2 ** jnp.arange((count - 1).bit_length()))
    return ring.total(products.swapaxes(0, 1))


def _rescaled(ring: Semiring, products: Products) -> Products:
    return ring.over(products, peak(peak(products))[None, None])
