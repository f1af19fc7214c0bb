"""Work on the rows that lack some target, where each such row needs a matrix of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxhmm.models.families.base import Present, Targets
from jaxhmm.support.arrays import Array

# The matrices of a chunk of rows have at most so many entries between them.
CHUNK_ENTRIES = 1 << 18


def fits_one_chunk(present: Present) -> bool:
    return present.shape[1] * len(present) ** 2 <= CHUNK_ENTRIES


def over_partial_rows(
    function: Callable[..., tuple[Float[Array, "output time"], Any]],
    present: Present,
    *columns: Targets,
) -> tuple[Float[Array, "output time"], Any]:
    """`function(present, *columns)`, which gives values for each row and some sums over the rows.

    Only its values on partial rows are to be used, and it must sum over those alone. They are taken in
    chunks, so the memory is bounded, and the time grows with their number and not with that of all the rows.
    """
    if fits_one_chunk(present):
        return function(present, *columns)
    (targets, length), is_partial = present.shape, are_partial(present)
    size = max(CHUNK_ENTRIES // targets**2, 1)
    [places] = jnp.nonzero(is_partial, size=-(-length // size) * size, fill_value=length)
    chunks = [
        jnp.asarray(each).at[:, places.reshape(-1, size)].get(mode="fill", fill_value=0)
        for each in (present, *columns)
    ]
    chunks = [each.swapaxes(0, 1) for each in chunks]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *(each[0] for each in chunks)))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def of_chunk(chunk: list[Array]) -> Any:
        return jax.lax.cond(chunk[0].any(), lambda: function(*chunk), lambda: nothing)

    values, sums = jax.lax.map(of_chunk, chunks)
    values = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    in_place = jnp.zeros((len(values), length), values.dtype).at[:, places].set(values, mode="drop")
    return in_place, jax.tree.map(lambda each: each.sum(0), sums)


def are_partial(present: Present) -> Array:
    return (present.sum(0) > 0) & (present.sum(0) < len(present))
