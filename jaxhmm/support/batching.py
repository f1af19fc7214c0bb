"""A `vmap` that takes its members in turn, and keeps every derivative.

Where one member's arrays are already long enough to fill a CPU's vector unit, a batch gains nothing. Its
arrays only outgrow the cache, and each call has to ask the system for fresh memory.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import devices, platform

T = TypeVar("T")
Scalar = Float[Array, ""]


def member_by_member(function: Callable[[], Scalar]) -> Scalar:
    """`function()`. Under `vmap` on one CPU device, it and its gradient run as under `lax.map`."""
    if platform() != "cpu" or len(devices()) > 1:
        return function()
    arrays, constants = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return _scalar(lambda leaves: eqx.combine(structure.unflatten(leaves), constants)(), leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scalar(function: Callable[[list[Array]], Scalar], arrays: list[Array]) -> Scalar:
    return sequential_vmap(function)(arrays)


@partial(_scalar.defjvp, symbolic_zeros=True)
def _by_its_gradient(
    function: Callable[[list[Array]], Scalar],
    primals: tuple[list[Array]],
    tangents: tuple[list[Array]],
) -> tuple[Scalar, Scalar]:
    """Each member's backward pass follows its forward pass at once, while its arrays are in the cache."""
    (arrays,), (changes,) = primals, tangents
    moves = [eqx.is_inexact_array(each) and not isinstance(each, SymbolicZero) for each in changes]
    parts, changes = eqx.partition(arrays, moves), eqx.filter(changes, moves)

    def of_parts(moving: PyTree, still: PyTree) -> Scalar:
        return function(eqx.combine(moving, still))

    try:
        value, gradient = _in_turn(lambda parts: jax.value_and_grad(of_parts)(*parts), parts)
    except ValueError:  # A user's part may hold a `while_loop`, which has only forward derivatives.
        return jax.jvp(partial(of_parts, still=parts[1]), [parts[0]], [changes])
    terms = jax.tree.map(lambda a, b: (a * b).sum().astype(value.dtype), gradient, changes)
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_turn(function: Callable[[PyTree], T], arrays: PyTree) -> T:
    return sequential_vmap(function)(arrays)


@_in_turn.defjvp
def _as_a_batch(
    function: Callable[[PyTree], T], primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[T, T]:
    """`sequential_vmap` cannot be transposed, so higher derivatives go without it.

    The value still comes from it, since `vmap` needs a function and its rule to batch on the same axis.
    """
    return _in_turn(function, *primals), jax.jvp(function, primals, tangents)[1]
