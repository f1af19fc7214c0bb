"""Arithmetic that runs on NumPy arrays outside a trace, and on JAX arrays inside one.

A model built from NumPy arrays stays in NumPy: it keeps float64 whatever JAX's setting, and
preparing a fit compiles nothing. Only the library's own parts are known to run so, and `is_built_in`
tells them from a user's.

The measures of spread pass over missing values, and count differences of rounding error as none.
The standard deviation of 120 copies of 1.99 is not zero in floating point, and neither is that of a
price worked out as revenue over quantity. Whatever is divided by it would be blown up by 1e15.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

T = TypeVar("T")
Array: TypeAlias = jax.Array | np.ndarray
TURN = 2 * math.pi
# A difference of fewer units in the last place than this is taken for rounding error.
ROUNDING_STEPS = 1000


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    for leaf in jax.tree.leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):  # The second test is slow.
            return jnp
    return np


def is_traced(tree: PyTree) -> bool:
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


def key_from(key_data: Array) -> PRNGKeyArray:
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


def is_rounding(difference: Any, size: Any) -> Any:
    """Whether `difference` could be the rounding error of arithmetic on numbers of that `size`."""
    dtype = namespace(difference).result_type(difference, 1.0)
    return abs(difference) <= ROUNDING_STEPS * np.finfo(dtype).eps * abs(size)


def varies(values: Array, axis: int | None = None) -> Any:
    """Whether the values along `axis` differ by more than rounding error."""
    xp = namespace(values)
    seen = ~xp.isnan(values)
    size = xp.where(seen, abs(values), 0).max(axis, initial=0)
    highest = xp.where(seen, values, -np.inf).max(axis, initial=-np.inf)
    lowest = xp.where(seen, values, np.inf).min(axis, initial=np.inf)
    return seen.any(axis) & ~is_rounding(highest - lowest, size)


def mean_of(values: Array, axis: int | None = None, keepdims: bool = False) -> Any:
    """The mean along `axis`, which is zero if every value is missing."""
    xp = namespace(values)
    seen = ~xp.isnan(values)
    total = xp.where(seen, values, 0).sum(axis, keepdims=keepdims)
    return total / xp.maximum(seen.sum(axis, keepdims=keepdims), 1)


def quantile_of(values: np.ndarray, level: float) -> np.ndarray:
    """Along the first axis, of those that are there, or else zero. NumPy's would loop over the windows."""
    places = level * ((~np.isnan(values)).sum(0, keepdims=True) - 1).clip(0)
    ordered = np.sort(values, 0)
    low, high = (
        np.take_along_axis(ordered, whole(places).astype(int), 0)[0]
        for whole in (np.floor, np.ceil)
    )
    return np.nan_to_num(low + (high - low) * (places[0] % 1))


def size_of(values: Array, axis: int | None = None) -> Any:
    """The root mean square along `axis`."""
    xp = namespace(values)
    seen = ~xp.isnan(values)  # The square of NaN would give a gradient of NaN.
    values = xp.where(seen, values, 0)
    # In units of a power of two near the largest value, no square overflows and no digit changes.
    fraction, exponent = xp.frexp(abs(values).max(axis, keepdims=True, initial=0))
    unit = xp.ldexp(xp.ones_like(fraction), exponent - 1)
    squares = xp.where(seen, xp.square(values / unit), np.nan)
    return root(mean_of(squares, axis)) * unit.squeeze(axis)


def spread_of(values: Array, axis: int | None = None) -> Any:
    """The standard deviation along `axis`, which is exactly zero for a constant."""
    return size_of(values - mean_of(values, axis, keepdims=True), axis) * varies(values, axis)


def scale_of(values: Array, axis: int | None = None, centre: bool = True) -> Any:
    """A positive unit: the spread of the values, or their size if they are constant or not centred."""
    xp, size = namespace(values), size_of(values, axis)
    scale = xp.where(varies(values, axis), spread_of(values, axis), size) if centre else size
    return xp.where(scale > 0, scale, 1)


def root(square: Any) -> Any:
    """The square root, with a derivative of zero at zero, where it would be infinite."""
    xp = namespace(square)
    return xp.sqrt(xp.where(square > 0, square, 1)) * (square > 0)


def is_ours(kind: object) -> bool:
    """Whether a class or a function is defined in the library."""
    return getattr(kind, "__module__", "").startswith("jaxhmm.")


def is_built_in(node: object) -> bool:
    """Whether `node` holds nothing but values and the library's own classes."""
    if isinstance(node, eqx.Module):
        return is_ours(type(node)) and all(map(is_built_in, vars(node).values()))
    if isinstance(node, list | tuple):
        return all(map(is_built_in, node))
    return isinstance(node, str | None) or eqx.is_array_like(node)
