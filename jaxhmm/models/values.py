"""Modules as immutable values: changed copies, changes of units, flat vectors of parameters, and stacks.

A model's parameters are its floating arrays, but for those that are frozen. Like modules are stacked on a
leading axis, so that a program does not grow with their number.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from types import MethodType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree

from jaxhmm.support.arrays import Array, is_traced, namespace
from jaxhmm.support.compiling import platform

T = TypeVar("T")
# The arrays that the parts of a model take and give. Time is on their last axis.
Regressors = Float[Array, "regressor time"]
Output = Float[Array, "output time"]
Targets = Float[Array, "target time"]
Present = Bool[Array, "target time"]
LogDensities = Float[Array, " time"]
# Any of those as it is outside a trace, and the source of random starting values.
Data = Float[np.ndarray, "*column time"]
Rng = np.random.Generator
# What a user may give as the value of a parameter: a number, an array, or lists of those.
Numeric = ArrayLike | Sequence[ArrayLike | Sequence[float]]
# What picks some entries along an array's first axis.
Indexer = int | slice | Array
# A loop over at most so many members of a stack is unrolled.
FEW = 3
# More members than this are stacked by a loop.
MANY = 16


def evolve(module: T, /, **fields: object) -> T:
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


_METHODS: dict[Callable[..., object], eqx.Module] = {}


def _can_copy(bound: object, owner: Value) -> bool:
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

    def to_old(self, new: Float[Array, "column time"]) -> Float[Array, "column time"]:
        return self.shift[:, None] + self.scale[:, None] * new

    def of(self, columns: Indexer) -> "Affine":
        """The change for those `columns` alone."""
        return Affine(self.shift[columns], self.scale[columns])


def end_to_end(trees: Sequence[T]) -> T:
    """One tree, whose arrays are those of `trees` joined along their first axis."""
    return jax.tree.map(lambda *arrays: namespace(arrays).concatenate(arrays), *trees)


def frozen() -> Any:
    """Declare a field whose arrays are never estimated, as in `centres: jax.Array = jh.frozen()`.

    It serves in a `Family`, an `Expert`, a `Transition` or any Equinox module. The arrays are saved with a
    fit, and do not count as parameters.
    """
    return eqx.field(metadata={"frozen": True})


def flatten(model: PyTree) -> Float[Array, " parameter"]:
    """Every parameter of `model`, end to end."""
    arrays = parameter_arrays(model)
    xp = namespace(arrays)
    return xp.concatenate([each.ravel() for each in arrays]) if arrays else xp.zeros(0)


def unflatten(template: T, values: Float[Array, " parameter"]) -> T:
    """The inverse of `flatten`: `template` with its parameters read from `values`."""
    end = 0

    def read(array: Array) -> Array:
        nonlocal end
        end += array.size
        return values[end - array.size : end].reshape(array.shape)

    return map_parameters(read, template)


def count(model: PyTree) -> int:
    """The length of `flatten(model)`."""
    return sum(array.size for array in parameter_arrays(model))


def positions(model: T) -> T:
    """`model` with each parameter replaced by its position in the flat vector.

    Any other array of whole numbers, such as the columns that a user's module reads, is left out.
    """
    kept = eqx.filter(model, lambda leaf: _is_floating(leaf) or not eqx.is_array(leaf))
    return unflatten(kept, np.arange(count(model)))


def is_position(leaf: object) -> bool:
    """Whether a leaf of `positions(model)` holds places in the flat vector."""
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i"


def parameter_arrays(tree: PyTree) -> list[Array]:
    arrays = []
    for node in jax.tree.leaves(tree, is_leaf=_holds_constants):
        if _is_floating(node):
            arrays.append(node)
        elif names := _fields_beside_frozen(type(node)):
            arrays += parameter_arrays([getattr(node, name) for name in names])
    return arrays


def map_parameters(function: Callable[[Array], Array], tree: T) -> T:
    def visit(node: PyTree) -> PyTree:
        if _is_floating(node):
            return function(node)
        if names := _fields_beside_frozen(type(node)):
            fields = {name: map_parameters(function, getattr(node, name)) for name in names}
            return evolve(node, **fields)
        return node

    return jax.tree.map(visit, tree, is_leaf=_holds_constants)


def disturbed(part: T, rng: Rng) -> T:
    """`part` with noise added to each array: anything from a little to as much as the array's own size."""
    spread = np.exp(rng.uniform(np.log(0.1), 0))

    def disturb(array: Array) -> Array:
        size = np.sqrt(np.square(np.asarray(array)).sum() / max(array.size, 1)) or 1.0
        return np.asarray(np.asarray(array) + spread * size * rng.normal(size=array.shape))

    return map_parameters(disturb, part)


def _holds_constants(node: object) -> bool:
    return type(node) is Affine or _fields_beside_frozen(type(node)) is not None


@lru_cache(maxsize=1024)
def _fields_beside_frozen(kind: type) -> tuple[str, ...] | None:
    """The fields of a module that may hold parameters; None unless some other field is frozen."""
    fields = dataclasses.fields(kind) if issubclass(kind, eqx.Module) else ()
    if not any("frozen" in each.metadata for each in fields):
        return None
    return tuple(each.name for each in fields if not {"frozen", "static"} & each.metadata.keys())


def _is_floating(leaf: object) -> bool:
    return leaf.dtype.kind == "f" if type(leaf) is np.ndarray else eqx.is_inexact_array(leaf)


def layout(tree: PyTree) -> tuple[Hashable, list[Hashable]]:
    """What two modules must have in common to be stacked: all but the values of their arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, eqx.is_inexact_array(x)) if eqx.is_array(x) else x for x in leaves]


def stack(trees: Sequence[T]) -> T:
    """One tree whose arrays have a new first axis."""
    if len(trees) > MANY and platform() == "cpu" and is_traced(trees):
        return _stack_in_a_loop(trees)

    def join(first: Any, *rest: Any) -> Any:
        if not eqx.is_array(first):
            return first
        xp = namespace(first, rest)
        if xp is np or first.size == 0 or first.ndim == 0:
            return xp.stack([first, *rest])
        # Unlike `stack`, this is one operation however many the arrays are.
        return xp.concatenate([first, *rest]).reshape(1 + len(rest), *first.shape)

    return jax.tree.map(join, *trees)


def _stack_in_a_loop(trees: Sequence[T]) -> T:
    """The members file past one place, so that a gradient comes apart again by copies alone.

    After a concatenation it would come apart by slices, and XLA compiles a kernel for each slice.
    """
    arrays, constants = eqx.partition(list(trees), eqx.is_array)
    common = jax.tree.map(lambda *each: jnp.result_type(*each), *arrays)
    queue = [jax.tree.map(jnp.asarray, each, common) for each in arrays]

    def advance(queue: list[T], _: None) -> tuple[list[T], T]:
        return [*queue[1:], jax.tree.map(jnp.zeros_like, queue[0])], queue[0]

    return eqx.combine(jax.lax.scan(advance, queue, length=len(queue))[1], constants[0])


def member(stacked: T, number: Indexer | tuple[Indexer, ...]) -> T:
    """The tree that is at `number` along the first axes of `stacked`."""
    index = (*number, ...) if isinstance(number, tuple) else (number, ...)
    return jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, stacked)


def over(function: Callable[..., T], size: int, *stacked: PyTree, in_turn: bool = False) -> T:
    """`function` of each of the `size` members, stacked: side by side, or `in_turn`. It is traced once."""
    if size == 1:
        return stack([function(*member(stacked, 0))])
    arrays, constants = eqx.partition(stacked, eqx.is_array)

    def of_member(arrays: PyTree) -> T:
        return function(*eqx.combine(arrays, constants))

    if not in_turn:
        # A user's part may hold an operation that cannot be batched.
        with contextlib.suppress(NotImplementedError):
            return jax.vmap(of_member, axis_size=size)(arrays)
    _, each = jax.lax.scan(lambda _, own: (None, of_member(own)), None, arrays, unroll=size <= FEW)
    return each
