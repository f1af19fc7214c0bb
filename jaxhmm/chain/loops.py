"""`lax.scan` over the rows of a trellis, which XLA's CPU back end compiles as one loop."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool, PyTree

from jaxhmm.chain.semirings import is_wide
from jaxhmm.chain.trellis import Trellis
from jaxhmm.support.compiling import platform

# Over this many rows, quicker code repays a slower compilation.
LONG = 8192
UNROLL = 4
# XLA hands a reduction of this many numbers to a library, which a single kernel cannot call.
LIBRARY_REDUCTION = 4096

Carry = TypeVar("Carry")
T = TypeVar("T")


def scan(
    step: Callable[[Carry, Trellis], tuple[Carry, T]],
    carry: Carry,
    chain: Trellis,
    *,
    reverse: bool = False,
    unroll: bool = False,
    bulky: bool = False,
) -> tuple[Carry, T]:
    """`step` gets one row of `chain`, with the transition into it. It must close over no array.

    `unroll` says that the step is so short that, with few regimes, the loop's own upkeep counts.
    `bulky` says that it takes more than a handful of operations.
    """
    time, regimes, *blocks = chain.weights.shape
    # XLA crashes on a marked call that ends in anything but its loop: in steps left over from
    # unrolling, or in what remains when it simplifies away a short loop or a single regime's.
    if platform() != "cpu" or time < 32 or regimes < 2:
        return plain_scan(step, carry, chain, reverse=reverse)
    if jax.__version_info__ >= (0, 11):
        step = _in_a_branch(step) if bulky and not blocks else step
        return plain_scan(step, carry, chain, reverse=reverse)

    unroll = unroll and time > LONG and time % UNROLL == 0 and regimes <= 6 and not blocks
    loop = partial(plain_scan, step, reverse=reverse, unroll=UNROLL if unroll else 1)
    summed = regimes**3 * blocks[0] if blocks else math.prod(chain.moves_shape)
    return _as_one_kernel(loop, 0 if is_wide(chain.weights.shape[1:]) else summed)(carry, chain)


def plain_scan(
    step: Callable[[Carry, Trellis], tuple[Carry, T]], carry: Carry, chain: Trellis, **options: Any
) -> tuple[Carry, T]:
    """The same loop, left to XLA."""
    if chain.varies:
        return jax.lax.scan(step, carry, chain, **options)
    return jax.lax.scan(
        lambda carry, row: step(carry, Trellis(row[0], chain.transition, row[1])),
        carry,
        (chain.weights, chain.roles),
        **options,
    )


def _in_a_branch(step: Callable[[Carry, Trellis], T]) -> Callable[[Carry, Trellis], T]:
    """`step`, under a condition that always holds.

    JAX 0.12.2 makes one kernel of a loop only if its body has at most eight operations, or none that touches
    over 512 bytes. Otherwise it is five times slower. A branch counts as one operation, and within it
    the operations touch a single row.
    """
    traced = jax.jit(step)

    def never(carry: Carry, row: Trellis) -> T:
        return jax.tree.map(jnp.zeros_like, traced.eval_shape(carry, row))

    return lambda carry, row: jax.lax.cond(row.roles >= 0, traced, never, carry, row)


def _as_one_kernel(loop: Callable[..., T], summed: int) -> Callable[..., T]:
    """Mark `loop`, whose largest reduction is over `summed` numbers, as one CPU kernel.

    JAX 0.10 does this by itself only for small bodies, such as a filter of up to six regimes. Past
    that it dispatches each operation of each step apart, three times slower. The mark changes no value.
    """
    plain = jax.jit(loop)

    def marked(*arrays: PyTree) -> PyTree:
        return set_xla_metadata(plain(*arrays), xla_cpu_small_call="true", inlineable="false")

    def run(if_small: Callable[..., T], *arrays: PyTree) -> T:
        return jax.lax.cond(_fits_one_kernel(summed, arrays), if_small, plain, *arrays)

    # Transposition would move the mark onto unrelated operations, so derivatives go without. They
    # keep the `cond`: `vmap` assumes that a function and its rule put the batch on the same axis,
    # and a `cond` puts it first where a bare scan puts it after the time.
    call = jax.custom_jvp(partial(run, marked))
    call.defjvp(lambda primals, tangents: jax.jvp(partial(run, plain), primals, tangents))
    return call


def _fits_one_kernel(summed: int, arrays: PyTree) -> Bool[Array, ""]:
    """Whether `summed`, times the width of every `vmap` over `arrays`, is small enough.

    It is a constant by the time that XLA sees it, so only one branch on it is compiled.
    """
    fits = custom_vmap(lambda _: jnp.array(summed < LIBRARY_REDUCTION))
    fits.def_vmap(lambda width, _, arrays: (_fits_one_kernel(summed * width, arrays), False))
    return fits(jax.lax.stop_gradient(arrays))
