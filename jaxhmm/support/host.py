"""Work that a traced program hands back to Python: NumPy code, and a batch of loops on a CPU.

Either is one callback for a whole `vmap`, however deeply nested, which goes through the members of the batch.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxlib import xla_client
from jaxtyping import PyTree

from jaxhmm.support.arrays import Array, is_traced, without_derivatives
from jaxhmm.support.compiling import CONFIG, Compiled, cores, float64, platform, unchecked

T = TypeVar("T")


def in_numpy(function: Callable[..., T], like: T, *arguments: PyTree) -> T:
    """`function`, which is NumPy, of `arguments` that may be traced. It has no derivative.

    `like` has the shapes and the kinds of the arrays that it returns.
    """
    arrays, constants = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def run(leaves: Sequence[Array]) -> T:
        given = eqx.combine(structure.unflatten(map(_in_float64, leaves)), constants)
        with float64(), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            return function(*given)

    if not is_traced(leaves):
        return run(leaves)
    leaves = without_derivatives(list(map(jnp.asarray, leaves)))
    return _called_back(run, jax.eval_shape(lambda: like), leaves, threads=1)


def _in_float64(array: Array) -> np.ndarray:
    return np.asarray(array, float if eqx.is_inexact_array(array) else None)


def each_on_its_own(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, a loop of unknown length that returns only arrays. It has no derivative.

    Under `vmap` such a loop would run every member for as long as the slowest, on one core. So on a CPU
    the members run one by one instead, from a thread for each core. An accelerator keeps its one batch.
    """
    arguments = without_derivatives(arguments)
    if platform() != "cpu":
        return function(*arguments)
    closed = without_derivatives(eqx.filter_closure_convert(function, *arguments))
    arrays, constants = eqx.partition((closed, arguments), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    x64 = CONFIG.jax_enable_x64

    @custom_vmap
    def call(leaves: list[Array]) -> T:
        return _applied(*eqx.combine(structure.unflatten(leaves), constants))

    @call.def_vmap
    def call_each(_: int, are_batched: list[list[bool]], batch: list[Array]) -> tuple[T, PyTree]:
        blanks = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
        with jax.enable_x64(x64), jax.default_device(_spare_device()):
            program = _APPLIED.program_for(*eqx.combine(structure.unflatten(blanks), constants))

        def run(leaves: Sequence[Array]) -> T:
            with jax.enable_x64(x64):
                return program(*leaves)

        like = jax.eval_shape(call, shapes)
        axes = [0 if is_batched else None for is_batched in are_batched[0]]
        found = jax.vmap(lambda member: _called_back(run, like, member, cores()), [axes])(batch)
        return found, jax.tree.map(lambda _: True, like)

    leaves = list(map(jnp.asarray, leaves))
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves]
    return call(leaves)


def _applied(function: Callable[..., T], arguments: tuple[PyTree, ...]) -> T:
    return function(*arguments)


_APPLIED = Compiled(_applied, brief=lambda *_: False)


@cache
def _spare_device() -> Any:
    """A CPU device with threads of its own, for what a callback runs in JAX.

    A callback occupies a thread of the device that called it. A few at once occupy them all, and a program
    that they then ran on that device would wait for ever.
    """
    return xla_client.make_cpu_client().local_devices()[0]


def _called_back(
    function: Callable[[Sequence[Array]], PyTree], like: T, arrays: Sequence[Array], threads: int
) -> T:
    """`function` of `arrays`, run by Python. Under `vmap` it gets one member at a time."""
    results, structure = jax.tree.flatten(like)
    given = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arrays]

    def callback(words: list[Array]) -> list[Array]:
        stacks = [_from_words(np.array(w), own.dtype) for w, own in zip(words, given, strict=True)]
        axes = stacks[0].ndim - given[0].ndim
        batch = np.broadcast_shapes(*(each.shape[:axes] for each in stacks))
        stacks = [np.broadcast_to(each, batch + each.shape[axes:]) for each in stacks]
        found = [np.empty(batch + each.shape, each.dtype) for each in results]

        def fill(place: tuple[int, ...]) -> None:
            with jax.default_device(_spare_device()), unchecked():
                values = jax.tree.leaves(function([each[*place, ...] for each in stacks]))
                for each, value in zip(found, values, strict=True):
                    each[place] = value

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, np.ndindex(batch)))
        return list(map(_as_words, found))

    shapes = [jax.eval_shape(_as_words, each) for each in results]
    words = jax.pure_callback(
        callback, shapes, list(map(_as_words, arrays)), vmap_method="expand_dims"
    )
    return structure.unflatten(map(_from_words, words, (each.dtype for each in results)))


# Numbers of 64 bits cross as pairs of words, since the thread that calls back may not have them enabled.


def _as_words(array: Any) -> Any:
    return array[..., None].view(np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: Any, dtype: np.dtype) -> Any:
    return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words
