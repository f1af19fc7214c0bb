"""`jit` for the analyst's calls, where on small data compiling is the whole wait.

Compiler options apply only to an outermost `jit`, so the pure functions cannot use this.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

P = ParamSpec("P")
T = TypeVar("T")

# With fewer numbers than this in its arguments, a program runs for less time than it compiles.
SMALL = 5_000

# JAX 0.10 still has an older code generator, which compiles twice as fast and gives slower code.
# Do not go down to optimisation level 0: on JAX 0.12 it gives wrong gradients.
_QUICK_TO_COMPILE = (
    {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11)
    else None
)


def is_small(*arguments: Any) -> bool:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments)) < SMALL


def compiled(function: Callable[P, T], *, brief: Callable[..., bool] = is_small) -> Callable[P, T]:
    """`eqx.filter_jit`, favouring a quick compilation over quick code when `brief(*arguments)`.

    `brief` must look only at shapes and static values, so that equal shapes still compile once.
    """
    plain = eqx.filter_jit(function)
    options: Any = {"compiler_options": _QUICK_TO_COMPILE}
    quick = eqx.filter_jit(function, **options)

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        is_brief = jax.default_backend() == "cpu" and brief(*arguments, **keywords)
        return (quick if is_brief else plain)(*arguments, **keywords)

    return call


@contextmanager
def float64() -> Iterator[None]:
    """The scope of the analyst's calls. A TPU has no float64, so there they run on the host."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if jax.default_backend() == "tpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
