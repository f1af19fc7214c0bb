"""A model's parameters as one flat vector."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.models.values import is_units
from jaxhmm.support.arrays import Array, namespace

T = TypeVar("T")


def flatten(model: Any) -> Float[Array, " parameter"]:
    """Every floating array in `model`, end to end."""
    leaves = _floating_arrays(model)
    xp = namespace(leaves)
    return xp.concatenate([leaf.ravel() for leaf in leaves]) if leaves else xp.zeros(0)


def unflatten(template: T, values: Any) -> T:
    """The inverse of `flatten`: `template` with its floating arrays read from `values`."""
    start = 0

    def read(leaf: Any) -> Any:
        nonlocal start
        if not _is_floating(leaf):
            return leaf
        start += leaf.size
        return values[start - leaf.size : start].reshape(leaf.shape)

    return jax.tree.map(read, template, is_leaf=is_units)


def count(model: Any) -> int:
    """The length of `flatten(model)`."""
    return sum(x.size for x in _floating_arrays(model))


def positions(model: T) -> T:
    """`model` with each parameter replaced by its position in the flat vector.

    Any other array of whole numbers, such as the columns that a user's module reads, is left out.
    """
    kept = eqx.filter(
        model, lambda leaf: eqx.is_array(leaf) and not _is_floating(leaf), inverse=True
    )
    return unflatten(kept, np.arange(count(model)))


def _floating_arrays(model: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(model, is_leaf=is_units) if _is_floating(x)]


def _is_floating(leaf: Any) -> bool:
    return (type(leaf) is np.ndarray and leaf.dtype.kind == "f") or eqx.is_inexact_array(leaf)
