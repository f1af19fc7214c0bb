"""Like modules as one, on a leading axis, so that a program does not grow with their number."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxhmm.support.arrays import is_traced, namespace
from jaxhmm.support.compiling import platform

T = TypeVar("T")

FEW, MANY = 3, 16


def layout(tree: Any) -> tuple[Any, list[Any]]:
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

    def advance(queue: list[Any], _: None) -> tuple[list[Any], Any]:
        return [*queue[1:], jax.tree.map(jnp.zeros_like, queue[0])], queue[0]

    return eqx.combine(jax.lax.scan(advance, queue, length=len(queue))[1], constants[0])


def member(stacked: T, number: Any) -> T:
    index = (*number, ...) if isinstance(number, tuple) else (number, ...)
    return jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, stacked)


def over(function: Callable[..., T], size: int, *stacked: Any, in_turn: bool = False) -> T:
    """`function` of each of the `size` members, stacked: side by side, or `in_turn`. It is traced once."""
    if size == 1:
        return stack([function(*member(stacked, 0))])
    arrays, constants = eqx.partition(stacked, eqx.is_array)

    def of_member(arrays: Any) -> T:
        return function(*eqx.combine(arrays, constants))

    if not in_turn:
        # A user's part may hold an operation that cannot be batched.
        with contextlib.suppress(NotImplementedError):
            return jax.vmap(of_member, axis_size=size)(arrays)
    return jax.lax.scan(lambda _, each: (None, of_member(each)), None, arrays, unroll=size <= FEW)[
        1
    ]
