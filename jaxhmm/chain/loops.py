"""Ask XLA's CPU back end to compile a scan as one loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

T = TypeVar("T")


def as_one_kernel(loop: Callable[..., T]) -> Callable[..., T]:
    """Mark `loop`, a function of arrays that holds only plain arithmetic, as one CPU kernel.

    XLA does this by itself only for small bodies: on JAX 0.10, a filter of up to six regimes.
    Past that it dispatches each operation of each step apart, three times slower. The mark is a
    hint, and changes no value. Later versions do not need it, and XLA crashes on a marked call whose
    loop it has simplified away, so a short series or a single regime, told by the first array, goes
    without.
    """
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 11):
        return loop

    @jax.custom_jvp
    def marked(*arrays: Array) -> T:
        result = jax.jit(loop)(*arrays)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")  # pyright: ignore[reportReturnType]

    # Transposition would move the mark onto unrelated operations, so derivatives go without.
    marked.defjvp(lambda primals, tangents: jax.jvp(loop, primals, tangents))

    def call(*arrays: Array) -> T:
        time, regimes = arrays[0].shape
        return (marked if time >= 64 and 2 <= regimes <= 32 else loop)(*arrays)

    return call
