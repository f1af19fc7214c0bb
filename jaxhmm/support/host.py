"""NumPy code, called from a function that may be traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxhmm.support.arrays import is_traced, without_derivatives
from jaxhmm.support.compiling import float64

T = TypeVar("T")


def in_numpy(function: Callable[..., T], like: T, *arguments: Any) -> T:
    """`function`, which is NumPy, of `arguments` that may be traced. It has no derivative.

    They cross as pairs of 32-bit words, since the thread that runs it may not have JAX's float64 enabled.
    """
    arrays, constants = eqx.partition(arguments, eqx.is_array)

    def run(arrays: Any) -> T:
        with float64(), jax.ensure_compile_time_eval():
            return function(*eqx.combine(jax.tree.map(np.asarray, arrays), constants))

    if not is_traced(arrays):
        return run(arrays)
    arrays, dtype = jax.tree.map(jnp.asarray, without_derivatives(arrays)), jnp.result_type(float)

    def as_words(x: Any) -> Any:
        return x[..., None].view(np.uint32) if x.dtype.itemsize >= 4 else x

    def from_words(words: Any, dtype: Any) -> Any:
        return words.view(dtype)[..., 0] if dtype.itemsize >= 4 else words

    dtypes = [x.dtype for x in jax.tree.leaves(arrays)]

    def callback(words: list[Any]) -> list[Any]:
        given = jax.tree.unflatten(
            jax.tree.structure(arrays), map(from_words, map(np.array, words), dtypes)
        )
        return [as_words(np.array(x, dtype)) for x in jax.tree.leaves(run(given))]

    shapes = [
        jax.ShapeDtypeStruct((*np.shape(x), dtype.itemsize // 4), np.uint32)
        for x in jax.tree.leaves(like)
    ]
    words = jax.pure_callback(
        callback, shapes, list(map(as_words, jax.tree.leaves(arrays))), vmap_method="sequential"
    )
    return jax.tree.unflatten(jax.tree.structure(like), [from_words(x, dtype) for x in words])
