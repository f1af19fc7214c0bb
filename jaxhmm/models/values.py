"""Models as values that hold either NumPy or JAX arrays.

A model built from NumPy arrays stays in NumPy: it keeps float64 whatever JAX's setting, and
preparing a fit compiles nothing. The same code runs on tracers inside a transformation.
"""

import copy
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_floats(value: Any) -> Any:
    """`value` as a floating array: NumPy's float64, unless it is being traced."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))  # pyright: ignore[reportAttributeAccessIssue]
    return jnp.asarray(value, float) if traced else np.asarray(value, float)


def evolve(module: T, **fields: Any) -> T:
    """A copy with other fields. Unlike `eqx.tree_at`, it reaches static ones too."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


class Affine(NamedTuple):
    """A change of units: `old = shift + scale * new`. Its arrays are never parameters."""

    shift: Float[Array | np.ndarray, " column"]
    scale: Float[Array | np.ndarray, " column"]

    @classmethod
    def identity(cls, columns: int) -> "Affine":
        return cls(np.zeros(columns), np.ones(columns))

    def inverse(self) -> "Affine":
        return Affine(-self.shift / self.scale, 1 / self.scale)

    def then(self, inner: "Affine") -> "Affine":
        return Affine(self.shift + self.scale * inner.shift, self.scale * inner.scale)

    def to_new(self, old: Any) -> Any:
        """Convert an array whose first axis is the column."""
        column = (-1,) + (1,) * (old.ndim - 1)
        return (old - self.shift.reshape(column)) / self.scale.reshape(column)
