"""Code that runs on NumPy arrays outside a trace, and on JAX arrays inside one.

A model built from NumPy arrays stays in NumPy: it keeps float64 whatever JAX's setting, and
preparing a fit compiles nothing.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

T = TypeVar("T")
Array: TypeAlias = jax.Array | np.ndarray
TURN = 2 * math.pi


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


def key_from(key_data: Any) -> PRNGKeyArray:
    """A key from two 32-bit numbers, which NumPy can make without compiling anything."""
    return jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")


def with_values(array: Any, index: Any, values: Any) -> Any:
    """As `put`, but NumPy arrays stay in NumPy, and there `array` itself is changed."""
    if namespace(array, values) is not np:
        return put(array, index, values)
    array[index] = values
    return array


def without_derivatives(tree: T) -> T:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def derivatives(function: Callable[[Array], Array], at: Array) -> Any:
    """The derivative along each parameter, one at a time, so that memory stays that of one."""
    return jax.lax.map(jax.linearize(function, at)[1], jnp.eye(len(at), dtype=at.dtype))


def wrapped(angle: Any, about: Any = 0.0) -> Any:
    """The same direction, within half a turn of `about`."""
    return angle - TURN * namespace(angle, about).round((angle - about) / TURN)
