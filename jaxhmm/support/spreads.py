"""How much a column varies, where differences that are only rounding error count as none.

The standard deviation of 120 copies of 1.99 is not zero in floating point, and neither is that of a
price worked out as revenue over quantity. Whatever is divided by it would be blown up by 1e15.
Missing values are passed over, and the arrays may be NumPy's or JAX's.
"""

from typing import Any

import numpy as np

from jaxhmm.support.arrays import Array, namespace

# A difference of fewer units in the last place than this is taken for rounding error.
ROUNDING_STEPS = 1000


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
    seen = ~xp.isnan(values)
    return root(mean_of(xp.where(seen, xp.square(xp.where(seen, values, 0)), np.nan), axis))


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
