"""The checked form of the three arrays that every recursion takes."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float

from jaxhmm.arrays import Array
from jaxhmm.chain.semirings import IMPOSSIBLE, Semiring, safe_log


class Trellis(NamedTuple):
    """A chain whose initial distribution is folded into the rows that begin a sequence."""

    log_weights: Float[Array, "time regime"]
    transition: Float[Array, "*time regime regime"]
    first: Bool[Array, " time"]

    def weights(self, ring: Semiring) -> tuple[Float[Array, "time regime"], Float[Array, ""]]:
        """Each row divided by its largest weight, and the sum of the logs of those divisors."""
        log_weights = jax.lax.stop_gradient(self.log_weights)
        if log_weights.shape[1] > 8:
            peak = log_weights.max(1)
        else:  # XLA vectorises a few columns taken one by one, and not a short reduction.
            peak = reduce(jnp.maximum, [log_weights[:, j] for j in range(log_weights.shape[1])])
        return ring.from_log(self.log_weights - peak[:, None]), peak.sum()


def trellis(
    log_densities: ArrayLike, transition: ArrayLike, initial: ArrayLike, first: ArrayLike | None
) -> Trellis:
    """Check the shapes, and bring the arrays to one floating type."""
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
    flags = flags | (jnp.arange(time) == 0)
    log_weights = densities + jnp.where(flags[:, None], safe_log(jnp.atleast_2d(start)), 0)
    return Trellis(jnp.where(log_weights < IMPOSSIBLE, IMPOSSIBLE, log_weights), moves, flags)
