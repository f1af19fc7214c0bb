"""Code that runs on NumPy arrays outside a trace, and on JAX arrays inside one.

A model built from NumPy arrays stays in NumPy: it keeps float64 whatever JAX's setting, and
preparing a fit compiles nothing.
"""

from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    for leaf in jax.tree.leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):  # The second test is slow.
            return jnp
    return np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any) -> Any:
    """`value` as a floating array: NumPy's float64, unless it is being traced."""
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


def put(array: Array, index: Any, values: Any) -> jax.Array:
    """A copy of `array` with `values` at `index`."""
    return jnp.asarray(array).at[index].set(values)


def product(matrix: Array, x: Array) -> Array:
    """`matrix @ x` in full precision, where `x` has time on its last axis, if it has one."""
    if namespace(matrix, x) is np:
        return matrix @ x
    if x.ndim == 2 and len(x) <= 2:
        # So thin a product is faster as arithmetic that XLA can fuse with what follows.
        start = jnp.zeros((len(matrix), x.shape[1]), x.dtype)
        return sum((matrix[:, i : i + 1] * x[i : i + 1] for i in range(len(x))), start)
    return jnp.matmul(matrix, x, precision="highest")
