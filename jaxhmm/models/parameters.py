"""A model's parameters as one flat vector, with a name and a role for each entry."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.arrays import Array, namespace
from jaxhmm.models.values import Affine

T = TypeVar("T")

# A "held" entry is not a parameter of its own: a softmax's reference, or a pinned probability.
Role = Literal["weight", "bias", "log_scale", "coupling", "log_dof", "logit", "held", "other"]


class Parameter(NamedTuple):
    name: str
    role: Role
    regime: int | None = None


def _is_units(node: Any) -> bool:
    return isinstance(node, Affine)


def flatten(model: Any) -> Float[Array, " parameter"]:
    """Every floating array in `model`, end to end."""
    leaves = [x for x in jax.tree.leaves(model, is_leaf=_is_units) if eqx.is_inexact_array(x)]
    xp = namespace(leaves)
    return xp.concatenate([leaf.ravel() for leaf in leaves]) if leaves else xp.zeros(0)


def unflatten(template: T, values: Any) -> T:
    """The inverse of `flatten`: `template` with its floating arrays read from `values`."""
    start = 0

    def read(leaf: Any) -> Any:
        nonlocal start
        if not eqx.is_inexact_array(leaf):
            return leaf
        start += leaf.size
        return values[start - leaf.size : start].reshape(leaf.shape)

    return jax.tree.map(read, template, is_leaf=_is_units)


def count(model: Any) -> int:
    """The length of `flatten(model)`."""
    return sum(x.size for x in jax.tree.leaves(model, is_leaf=_is_units) if eqx.is_inexact_array(x))


def positions(model: T) -> T:
    """`model` with each parameter replaced by its position in the flat vector."""
    return unflatten(model, np.arange(count(model)))


def named_by_path(tree: Any, prefix: str = "") -> list[Parameter]:
    """Names for parameters of which nothing is known but where they are stored. A matrix holds weights."""
    return [
        Parameter(
            (prefix + jax.tree_util.keystr(path)).lstrip(".") + _subscript(index, leaf.size),
            "weight" if leaf.ndim > 1 else "other",
        )
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_units)
        if eqx.is_inexact_array(leaf)
        for index in np.ndindex(leaf.shape)
    ]


def _subscript(index: Sequence[int], size: int) -> str:
    return f"({','.join(map(str, index))})" if size > 1 else ""
