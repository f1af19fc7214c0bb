"""The arguments of every recursion, and the form in which its scan takes them."""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Int8

from jaxhmm.arrays import Array
from jaxhmm.chain.semirings import IMPOSSIBLE, Semiring, safe_log

# What a row does: carry on from the one before, begin a sequence, or only fill space.
CONTINUES, BEGINS, PADS = range(3)


class Trellis(NamedTuple):
    """A chain whose initial distribution is folded into the rows that begin a sequence.

    `Chain.trellis` gives its weights as logs, and its transition as probabilities. The passes take
    both as `held_in` a semiring. A scan's step gets one row: the same, without the time axis.
    """

    weights: Float[Array, "time regime *block"]
    transition: Float[Array, "*time regime to"] | Float[Array, "*time regime to #block"]
    roles: Int8[Array, "time *block"]

    @property
    def varies(self) -> bool:
        """Whether the transition has a time axis."""
        return self.transition.ndim > self.weights.ndim

    @property
    def is_cut(self) -> Bool[Array, "time *block"]:
        """Whether no move leads into the row."""
        return self.roles != CONTINUES

    def padded(self, extra: int) -> "Trellis":
        """With `extra` more rows, each a sequence of its own whose density is one."""

        def pad(array: Array, value: float) -> Array:
            return jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), constant_values=value)

        even = 1 / self.weights.shape[1]
        transition = pad(self.transition, even) if self.varies else self.transition
        return Trellis(pad(self.weights, math.log(even)), transition, pad(self.roles, PADS))

    def held_in(self, ring: Semiring) -> tuple["Trellis", Float[Array, ""]]:
        """With each row divided by its largest weight; and the sum of the logs of those divisors."""
        logs = jax.lax.stop_gradient(self.weights)
        if logs.shape[1] > 8:
            peak = logs.max(1)
        else:  # XLA vectorises a few columns taken one by one, and not a short reduction.
            peak = reduce(jnp.maximum, [logs[:, j] for j in range(logs.shape[1])])
        weights = ring.from_log(self.weights - peak[:, None])
        return Trellis(weights, ring.from_probability(self.transition), self.roles), peak.sum()


class Chain(NamedTuple):
    """The arguments of every recursion, checked, and of one floating type."""

    log_densities: Float[Array, "time regime"]
    transition: Float[Array, "*time regime regime"]
    initial: Float[Array, "#time regime"]
    first: Bool[Array, " time"]

    @classmethod
    def of(
        cls,
        log_densities: ArrayLike,
        transition: ArrayLike,
        initial: ArrayLike,
        first: ArrayLike | None,
    ) -> "Chain":
        arrays = [jnp.asarray(array) for array in (log_densities, transition, initial)]
        dtype = jnp.result_type(*arrays, float)
        densities, moves, start = (array.astype(dtype) for array in arrays)
        if densities.ndim != 2 or densities.size == 0:
            raise ValueError(f"log_densities needs shape (time, regime), not {densities.shape}.")
        time, regimes = densities.shape
        flags = jnp.zeros(time, bool) if first is None else jnp.asarray(first, bool)
        for name, array, shapes in [
            ("transition", moves, [(regimes, regimes), (time, regimes, regimes)]),
            ("initial", start, [(regimes,), (time, regimes)]),
            ("first", flags, [(time,)]),
        ]:
            if array.shape not in shapes:
                raise ValueError(
                    f"{name} has shape {array.shape}, but log_densities of shape {densities.shape} "
                    f"needs {' or '.join(map(str, shapes))}."
                )
        return cls(densities, moves, jnp.atleast_2d(start), flags | (jnp.arange(time) == 0))

    def trellis(self) -> Trellis:
        weights = self.log_densities + jnp.where(self.first[:, None], safe_log(self.initial), 0)
        weights = jnp.where(weights < IMPOSSIBLE, IMPOSSIBLE, weights)
        return Trellis(weights, self.transition, self.first.astype(jnp.int8))
