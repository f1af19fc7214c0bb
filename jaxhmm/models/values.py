"""Modules as immutable values, and changes of units."""

from collections.abc import Sequence
from types import MethodType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.support.arrays import Array, namespace

T = TypeVar("T")


def evolve(module: T, /, **fields: Any) -> T:
    """A copy with other fields. Unlike `eqx.tree_at`, it reaches static ones too."""
    # Not `copy.copy`: Equinox would take the copy to be under construction, and hold it for ever.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


class Value(eqx.Module):
    """An Equinox module whose methods are quick to reach.

    Equinox makes a bound method a pytree by building a new module at every access, which takes longer
    than most of these methods run. Here the first such module is copied. Equinox does not document
    that module, so unless it is just the function and its owner, it is built in the usual way.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType or found.__self__ is not self:
                return found
            if (unbound := _METHODS.get(found.__func__)) is None:
                if not _can_copy(bound := super().__getattribute__(name), self):
                    return bound
                unbound = _METHODS[found.__func__] = evolve(bound, __self__=None)
            return evolve(unbound, __self__=self)


_METHODS: dict[Any, Any] = {}


def _can_copy(bound: Any, owner: Any) -> bool:
    """Whether a bound method refers to its owner in the one field that a copy replaces."""
    fields = getattr(bound, "__dict__", {})
    is_plain = isinstance(bound, eqx.Module) and {"__func__", "__self__"} <= fields.keys()
    return is_plain and [name for name, each in fields.items() if each is owner] == ["__self__"]


class Affine(NamedTuple):
    """A change of units: `old = shift + scale * new`. Its arrays are never parameters."""

    shift: Float[Array, " column"]
    scale: Float[Array, " column"]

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


def end_to_end(trees: Sequence[T]) -> T:
    """One tree, whose arrays are those of `trees` joined along their first axis."""
    return jax.tree.map(lambda *arrays: namespace(arrays).concatenate(arrays), *trees)
