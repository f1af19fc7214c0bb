"""How programs are compiled, and on which devices and under which of JAX's settings they run."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import Any, Generic, Literal, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.stages import Lowered
from jaxtyping import PyTree

from jaxhmm.support.arrays import is_traced
from jaxhmm.support.cache import RecentlyUsed, kept_program
from jaxhmm.support.collector import collector_paused
from jaxhmm.support.messages import doing

P = ParamSpec("P")
T = TypeVar("T")
CONFIG: Any = jax.config  # Its settings are not declared as attributes.

# With fewer numbers than this in its arguments, a program runs for less time than it compiles.
SMALL = 5_000
# The same for one that goes over its arguments once, where an estimator does so hundreds of times.
MODERATE = 400 * SMALL

# JAX 0.10 still has an older code generator, which compiles twice as fast and gives slower code.
# Do not go down to optimisation level 0: on JAX 0.12 it gives wrong gradients.
_QUICK_TO_COMPILE = (
    {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if jax.__version_info__ < (0, 11)
    else None
)


# Each program holds memory, and some hundreds of the process's memory maps.
PROGRAMS: RecentlyUsed[Any] = RecentlyUsed(96)
register_backend_cache(PROGRAMS, "jaxhmm's programs")  # So that `jax.clear_caches` drops them too.
_ARRAYS: Any = np.ndarray, np.generic, jax.Array
# Those that change a program, and that a caller may change from one call to the next.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)

# What `devices` gave when the analyst's call began, since `float64` may move the default device.
_CALLERS_DEVICES: ContextVar[list[Any] | None] = ContextVar("devices", default=None)
Precision = Literal["float64", "float32"]


def _count_numbers(tree: PyTree) -> int:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(tree))


def is_small(*arguments: PyTree) -> bool:
    return _count_numbers(arguments) < SMALL


def jit_with(function: Callable[P, T], **hints: Any) -> Callable[P, T]:
    """`eqx.filter_jit` with options of `jax.jit`, which Equinox passes on but does not promise to."""
    try:
        return eqx.filter_jit(function, **hints)
    except TypeError:
        return eqx.filter_jit(function)


class Compiled(Generic[P, T]):
    """As `eqx.filter_jit`, for the analyst's calls, where on small data compiling is the whole wait.

    It favours a quick compilation over quick code when `brief(*arguments)`, which must look only at shapes
    and static values. Only the programs used most recently stay in memory, and they are kept
    whole on disk. `function` takes positional arguments, and returns only arrays.
    """

    def __init__(self, function: Callable[P, T], *, brief: Callable[..., bool] = is_small):
        self._function, self._brief = function, brief

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> T:
        program, arrays = self._program_for(arguments)
        return program(*arrays)

    def program_for(self, *arguments: P.args, **_: P.kwargs) -> Callable[..., T]:
        """What a call would run, compiled now. It takes the arrays among such arguments, in their order."""
        return self._program_for(arguments)[0]

    def in_turn(self, stacked: tuple[PyTree, ...], *shared: PyTree) -> Iterator[T]:
        """A call for each entry along the first axis of the arrays in `stacked`, the first arguments."""
        own = [leaf for leaf in jax.tree.leaves(stacked) if isinstance(leaf, _ARRAYS)]
        first = jax.tree.map(lambda x: x[0, ...] if isinstance(x, _ARRAYS) else x, stacked)
        program, arrays = self._program_for((*first, *shared))
        common = arrays[len(own) :] if len(own[0]) == 1 else jax.device_put(arrays[len(own) :])
        return (program(*(each[i, ...] for each in own), *common) for i in range(len(own[0])))

    def _program_for(self, arguments: tuple[Any, ...]) -> tuple[Callable[..., T], list[Any]]:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        outline = tuple(map(_outline, leaves))
        function: Any = self._function

        def of_arrays(*arrays: Any) -> T:
            rest = iter(arrays)
            given = [each.value if isinstance(each, _Static) else next(rest) for each in outline]
            return function(*structure.unflatten(given))

        if CONFIG.jax_disable_jit or is_traced(arrays):
            return of_arrays, list(map(jnp.asarray, arrays))

        @doing("compiling")
        @collector_paused()
        def lower(keep_unused: bool) -> Lowered:
            of_arrays.__name__ = function.__name__
            return jax.jit(of_arrays, keep_unused=keep_unused).lower(*arrays)

        @doing("compiling")
        def compile(lowered: Lowered) -> Any:
            is_brief = platform() == "cpu" and self._brief(*arguments)
            return lowered.compile(_QUICK_TO_COMPILE if is_brief else None)

        key = function, structure, outline, tuple(getattr(CONFIG, name) for name in _SETTINGS)
        return PROGRAMS.get(key, lambda: kept_program(key, lower, compile)), arrays


class _Static(NamedTuple):
    """An argument that is no array, and so is part of a program. Its type tells 1 from True."""

    kind: type
    value: Any


def _outline(leaf: Any) -> tuple[Any, ...]:
    if not isinstance(leaf, _ARRAYS):
        return _Static(type(leaf), leaf)
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return leaf.shape, dtype, getattr(leaf, "weak_type", False)


def compiled_once_over(function: Callable[P, T]) -> Compiled[P, T]:
    """`Compiled`, for a function that goes over its arguments once."""
    return Compiled(function, brief=lambda *arguments: _count_numbers(arguments) < MODERATE)


def platform() -> str:
    """Where a program traced now will run. Unlike `jax.default_backend`, it heeds the default device."""
    chosen = CONFIG.jax_default_device or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def devices() -> list[Any]:
    """Where starts run: on the caller's default device if there is one, and otherwise on all."""
    chosen = CONFIG.jax_default_device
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
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"), ExitStack() as stack:
        for name in ("debug_nans", "debug_infs"):
            if not getattr(jax.config, f"jax_{name}"):
                continue
            # After `with jax.debug_nans(False)`, a thread ignores the global setting in every function
            # that is already compiled, and the caller's own NaNs would pass. JAX enters that context itself
            # when it traces a gradient. So the check is switched on again at the end, and the caller's
            # setting is put back by two methods that JAX does not document.
            check = getattr(jax, name)
            if hasattr(check, "swap_local") and hasattr(check, "set_local"):
                stack.callback(check.set_local, check.swap_local(False))
                stack.callback(check(True).__enter__)
            else:
                stack.enter_context(check(False))
        yield


@contextmanager
def float64() -> Iterator[None]:
    """The scope of the analyst's calls. A TPU has no float64, so there they run on the host."""
    with jax.enable_x64(True), unchecked(), ExitStack() as stack:
        stack.callback(_CALLERS_DEVICES.reset, _CALLERS_DEVICES.set(devices()))
        if platform() == "tpu":
            stack.enter_context(on_the_host())
        yield


@contextmanager
def on_the_host() -> Iterator[None]:
    """Run on the host's CPU, if JAX has been left that platform."""
    with ExitStack() as stack:
        if platform() != "cpu":
            with suppress(RuntimeError):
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
        device = CONFIG.jax_default_device
        pool = ThreadPoolExecutor(min(cores(), 8) + spare if len(devices()) == 1 else 1)
        try:
            futures = [pool.submit(copy_context().run, run, item) for item in items]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C returns at once.


class Placement(NamedTuple):
    """Where starts run, and whether in float64."""

    devices: list[Any]
    x64: bool

    @classmethod
    def of(cls, precision: Precision | None) -> "Placement":
        chosen = devices()
        default = "float32" if chosen[0].platform == "tpu" else "float64"
        return cls(chosen, (precision or default) == "float64")

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @contextmanager
    def scope(self) -> Iterator[None]:
        """JAX's settings belong to a thread, so each that runs starts must enter this."""
        own = next(
            each for each in self.devices if each.process_index == each.client.process_index()
        )
        with jax.enable_x64(self.x64), jax.default_device(own), unchecked():
            yield
