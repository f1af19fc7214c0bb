"""A model's parameters as one flat vector. They are its floating arrays, but for those that are frozen."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array, namespace

T = TypeVar("T")


def frozen() -> Any:
    """Declare a field whose arrays are never estimated, as in `centres: jax.Array = jh.frozen()`.

    It serves in a `Family`, an `Expert`, a `Transition` or any Equinox module. The arrays are saved with a
    fit, and do not count as parameters.
    """
    return eqx.field(metadata={"frozen": True})


def flatten(model: Any) -> Float[Array, " parameter"]:
    """Every parameter of `model`, end to end."""
    arrays = parameter_arrays(model)
    xp = namespace(arrays)
    return xp.concatenate([each.ravel() for each in arrays]) if arrays else xp.zeros(0)


def unflatten(template: T, values: Any) -> T:
    """The inverse of `flatten`: `template` with its parameters read from `values`."""
    end = 0

    def read(array: Any) -> Any:
        nonlocal end
        end += array.size
        return values[end - array.size : end].reshape(array.shape)

    return map_parameters(read, template)


def count(model: Any) -> int:
    """The length of `flatten(model)`."""
    return sum(array.size for array in parameter_arrays(model))


def positions(model: T) -> T:
    """`model` with each parameter replaced by its position in the flat vector.

    Any other array of whole numbers, such as the columns that a user's module reads, is left out.
    """
    kept = eqx.filter(
        model, lambda leaf: eqx.is_array(leaf) and not _is_floating(leaf), inverse=True
    )
    return unflatten(kept, np.arange(count(model)))


def is_position(leaf: Any) -> bool:
    """Whether a leaf of `positions(model)` holds places in the flat vector."""
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i"


def parameter_arrays(tree: Any) -> list[Any]:
    arrays = []
    for node in jax.tree.leaves(tree, is_leaf=_holds_constants):
        if _is_floating(node):
            arrays.append(node)
        elif names := _fields_beside_frozen(type(node)):
            arrays += parameter_arrays([getattr(node, name) for name in names])
    return arrays


def map_parameters(function: Callable[[Any], Any], tree: T) -> T:
    def visit(node: Any) -> Any:
        if _is_floating(node):
            return function(node)
        if names := _fields_beside_frozen(type(node)):
            return evolve(
                node, **{name: map_parameters(function, getattr(node, name)) for name in names}
            )
        return node

    return jax.tree.map(visit, tree, is_leaf=_holds_constants)


def disturbed(part: T, rng: np.random.Generator) -> T:
    """`part` with noise added to each array: anything from a little to as much as the array's own size."""
    spread = np.exp(rng.uniform(np.log(0.1), 0))

    def disturb(array: Any) -> Any:
        size = np.sqrt(np.square(np.asarray(array)).sum() / max(array.size, 1)) or 1.0
        return np.asarray(np.asarray(array) + spread * size * rng.normal(size=array.shape))

    return map_parameters(disturb, part)


def _holds_constants(node: Any) -> bool:
    return type(node) is Affine or _fields_beside_frozen(type(node)) is not None


@lru_cache(maxsize=1024)
def _fields_beside_frozen(kind: type) -> tuple[str, ...] | None:
    """The fields of a module that may hold parameters; None unless some other field is frozen."""
    fields = dataclasses.fields(kind) if issubclass(kind, eqx.Module) else ()
    if not any("frozen" in each.metadata for each in fields):
        return None
    return tuple(each.name for each in fields if not {"frozen", "static"} & each.metadata.keys())


def _is_floating(leaf: Any) -> bool:
    return leaf.dtype.kind == "f" if type(leaf) is np.ndarray else eqx.is_inexact_array(leaf)
