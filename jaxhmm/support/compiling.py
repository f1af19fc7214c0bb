"""How programs are compiled, and under which of JAX's settings they run."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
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


# What `devices` gave when the analyst's call began, since `float64` may move the default device.
_CALLERS_DEVICES: ContextVar[list[Any] | None] = ContextVar("devices", default=None)


def is_small(*arguments: Any) -> bool:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments)) < SMALL


def is_moderate(*arguments: Any) -> bool:
    """For a program that goes over its arguments once, where an estimator does so hundreds of times."""
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments)) < 400 * SMALL


def jit_with(function: Callable[P, T], **hints: Any) -> Callable[P, T]:
    """`eqx.filter_jit` with options of `jax.jit`, which Equinox passes on but does not promise to."""
    try:
        return eqx.filter_jit(function, **hints)
    except TypeError:
        return eqx.filter_jit(function)


def compiled(function: Callable[P, T], *, brief: Callable[..., bool] = is_small) -> Callable[P, T]:
    """`eqx.filter_jit`, favouring a quick compilation over quick code when `brief(*arguments)`.

    It is for the analyst's calls, where on small data compiling is the whole wait. Compiler options
    apply only to an outermost `jit`, so the pure functions cannot use it.

    `brief` must look only at shapes and static values, so that equal shapes still compile once.
    """
    plain = eqx.filter_jit(function)
    quick = jit_with(function, compiler_options=_QUICK_TO_COMPILE)

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        is_brief = platform() == "cpu" and brief(*arguments, **keywords)
        return (quick if is_brief else plain)(*arguments, **keywords)

    return call


def compiled_once_over(function: Callable[P, T]) -> Callable[P, T]:
    return compiled(function, brief=is_moderate)


def platform() -> str:
    """Where a program traced now will run. Unlike `jax.default_backend`, it heeds the default device."""
    chosen = jax.config.jax_default_device or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def devices() -> list[Any]:
    """Where starts run: on the caller's default device if there is one, and otherwise on all."""
    chosen = jax.config.jax_default_device
    is_device = not isinstance(chosen, str | None)
    return _CALLERS_DEVICES.get() or ([chosen] if is_device else jax.devices(chosen))


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep an accelerator from rounding the factors of each matrix product that is traced here.

    The code also multiplies numbers by flags and by counts, which strict promotion would refuse.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def unchecked() -> Iterator[None]:
    """Suspend the checks that a user may have set for their own code, where what they find is no fault.

    NaN marks what is missing or past the last iteration, infinity an absent bound, and a start
    that diverges only loses to the others. NumPy arrays go to the device and back, and numbers are
    multiplied by flags and by counts.
    """
    with ExitStack() as stack:
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.transfer_guard("allow"))
        for name in ("debug_nans", "debug_infs"):
            if not getattr(jax.config, f"jax_{name}"):
                continue
            # After `with jax.debug_nans(False)`, a thread ignores the global setting in every function
            # that is already compiled, and the caller's own NaNs would pass. Two methods avoid
            # that, but JAX does not document them.
            check = getattr(jax, name)
            if hasattr(check, "swap_local") and hasattr(check, "set_local"):
                stack.callback(check.set_local, check.swap_local(False))
            else:
                stack.enter_context(check(False))
        yield


@contextmanager
def float64() -> Iterator[None]:
    """The scope of the analyst's calls. A TPU has no float64, so there they run on the host."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(unchecked())
        stack.callback(_CALLERS_DEVICES.reset, _CALLERS_DEVICES.set(devices()))
        if platform() == "tpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(function: Callable[[Any], T], items: Iterable[Any], spare: int = 0) -> list[T]:
    """`function` of each item, under `float64()`, from threads: XLA compiles outside the interpreter's lock.

    There is a thread for each core. With `spare` ones, some run Python while the cores run XLA.
    Several hosts must make their calls in one order, so there the items go in turn.
    """

    def run(item: Any) -> T:
        with jax.default_device(device), float64():
            return function(item)

    with float64():
        device = jax.config.jax_default_device
        pool = ThreadPoolExecutor(min(cores(), 8) + spare if len(devices()) == 1 else 1)
        try:
            futures = [pool.submit(copy_context().run, run, item) for item in items]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C returns at once.
