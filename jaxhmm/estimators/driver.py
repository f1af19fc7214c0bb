"""Many starts of any estimator, on whatever hardware there is."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int, UInt32

from jaxhmm.arrays import Array
from jaxhmm.compiling import compiled, devices, is_small, unchecked
from jaxhmm.estimators.base import Estimator, Outcome, solve
from jaxhmm.estimators.behaviour import calls_back, is_built_in, listing
from jaxhmm.estimators.checkpoint import Checkpoint, digest
from jaxhmm.estimators.problem import Problem
from jaxhmm.messages import require_count, require_known
from jaxhmm.models.experts import Linear, layers_of
from jaxhmm.models.logit import Logit
from jaxhmm.models.values import evolve

Precision = Literal["float64", "float32"]

# The arrays of one start take about this many times the size of its log-densities.
WORKING_COPIES = 12
MEMORY_BUDGET = 1 << 30


class Start(NamedTuple):
    """What differs between the runs of one problem. Pruning varies `source` and `base` too."""

    theta: Float[Array, " parameter"]
    source: Int[Array, " parameter"]
    base: Float[Array, " parameter"]
    seed: UInt32[Array, " 2"]


class Site(NamedTuple):
    """Where starts run, and whether in float64."""

    devices: list[Any]
    x64: bool

    @classmethod
    def of(cls, precision: Precision | None) -> "Site":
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


@dataclass(frozen=True)
class Runner:
    """Runs starts in batches, and records each in `checkpoint`. The options are those of `fit`.

    A `vmap` waits for its slowest member and keeps one CPU core busy. So on one CPU device, starts
    run one by one from a pool of threads. On an accelerator they are vmapped, as many as memory
    allows. With several devices, on one host or many, each batch is sharded over all of them,
    unless the caller has set a default device.
    """

    precision: Precision | None = None
    batch: int | None = None
    parallel: bool | None = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        require_known("precision", self.precision, (None, "float64", "float32"))
        if self.batch is not None:
            require_count("batch", self.batch, 1)

    def __call__(
        self,
        estimator: Estimator,
        problem: Problem,
        starts: Sequence[Start],
        limit: int | None = None,
        on_finish: Callable[[], Any] = lambda: None,
    ) -> list[Outcome]:
        """The outcome of each start, in NumPy and in order."""
        limit = estimator.max_iterations if limit is None else limit
        outcomes: list[Any] = [None] * len(starts)
        keys = []
        if self.checkpoint:
            shared = digest((estimator, problem, limit))
            if starts and not is_built_in((estimator, problem)):
                shared += self._behaviour(estimator, problem, starts[0])
            keys = [digest((shared, start)) for start in starts]
            outcomes = self.checkpoint.read(keys)
        for _ in filter(None, outcomes):
            on_finish()
        pending = {i: start for i, start in enumerate(starts) if outcomes[i] is None}
        problem = evolve(problem, parallel=self.parallel)
        for number, outcome in self._finishing(
            estimator, problem, pending, len(starts), np.int32(limit)
        ):
            outcomes[number] = outcome._replace(theta=np.asarray(outcome.theta, float))
            if self.checkpoint:
                self.checkpoint.write(keys[number], outcomes[number])
            on_finish()
        return outcomes

    def _behaviour(self, estimator: Estimator, problem: Problem, start: Start) -> str:
        """A digest of the program that runs a start such as `start`."""
        problem = evolve(problem, parallel=self.parallel)
        with Site.of(self.precision).scope():
            traced = eqx.filter_make_jaxpr(_traced_once)(estimator, problem, start, np.int32(1))
            program = list(listing(traced[0]))
            if calls_back(program):
                program += jax.device_get(_run_one(estimator, problem, start, np.int32(1)))
        return digest(program)

    def _finishing(
        self,
        estimator: Estimator,
        problem: Problem,
        starts: dict[int, Start],
        total: int,
        limit: Any,
    ) -> Iterator[tuple[int, Outcome]]:
        site = Site.of(self.precision)
        count = len(site.devices)
        affordable = max(1, MEMORY_BUDGET // _bytes_per_start(problem, site))
        # A power of two, so that pruning's rounds of all sizes share a few programs.
        enough = 1 << ((total - 1) // count).bit_length()
        width = min(self.batch or (1 if site.on_cpu else affordable), enough)
        size = width * count
        workers = max(1, min(_cores(), affordable // width)) if site.on_cpu and count == 1 else 1
        if count == 1:
            with site.scope():
                problem = jax.tree.map(
                    lambda x: jax.device_put(x, site.devices[0]) if eqx.is_array(x) else x, problem
                )

        def run(numbers: list[int]) -> list[tuple[int, Outcome]]:
            with site.scope():
                if size == 1:
                    return [
                        (
                            numbers[0],
                            jax.device_get(_run_one(estimator, problem, starts[numbers[0]], limit)),
                        )
                    ]
                chosen = [starts[i] for i in numbers + numbers[-1:] * (size - len(numbers))]
                stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *chosen)
                outcomes = _run_sharded(estimator, problem, stacked, limit, site)
            return [
                (number, Outcome(*(part[i] for part in outcomes)))
                for i, number in enumerate(numbers)
            ]

        numbers, pool = list(starts), ThreadPoolExecutor(workers)
        try:
            batches = [
                pool.submit(run, numbers[i : i + size]) for i in range(0, len(numbers), size)
            ]
            for finished in as_completed(batches):
                yield from finished.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C returns at once.


def _solve(estimator: Estimator, problem: Problem, start: Start, limit: Any) -> Outcome:
    space = evolve(problem.space, source=start.source, base=start.base)
    key = jax.random.wrap_key_data(jnp.asarray(start.seed), impl="threefry2x32")
    return solve(estimator, evolve(problem, space=space), start.theta, key, limit)


# JAX keeps a trace even after a global that it read has changed. So every way of running a start,
# and a checkpoint's key, share one trace: else an old program's outcome could get a new one's key.
_INLINE: Any = {"inline": True}
_traced_once = eqx.filter_jit(_solve, **_INLINE)


def _run(estimator: Estimator, problem: Problem, start: Start, limit: Any) -> Outcome:
    return _traced_once(estimator, problem, start, limit)


def _is_brief(estimator: Estimator, problem: Problem, *_: Any) -> bool:
    """Linear experts on little data, which these methods settle in tens of iterations."""
    model = problem.space.template
    linear = all(isinstance(e, Linear) for regime in model.regimes for e in regime._experts)
    return (
        linear
        and model._n_states <= 4
        and estimator.name in ("bfgs", "em", "lm")
        and is_small(problem)
    )


_run_one = compiled(_run, brief=_is_brief)


def run_batch(estimator: Estimator, problem: Problem, starts: Start, limit: Any) -> Outcome:
    """One device's share of the starts."""
    mapped = jax.vmap if len(starts.theta) > 1 else lambda f: lambda xs: jax.lax.map(f, xs)
    return mapped(lambda start: _run(estimator, problem, start, limit))(starts)


def _run_sharded(
    estimator: Estimator, problem: Problem, starts: Start, limit: Any, site: Site
) -> Outcome:
    """Every process passes the same arguments, and gets every outcome."""
    sharding = NamedSharding(Mesh(np.array(site.devices), "starts"), PartitionSpec("starts"))
    starts = jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), starts
    )
    outcomes = _map_over_devices(estimator, problem, starts, limit, sharding.mesh)
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), outcomes)


@eqx.filter_jit
def _map_over_devices(
    estimator: Estimator, problem: Problem, starts: Start, limit: Any, mesh: Any
) -> Outcome:
    """Each device runs its own loop, and the devices meet only to gather the outcomes."""
    arrays, constants = eqx.partition(problem, eqx.is_array)

    def run(arrays: Problem, own: Start, limit: Array) -> Outcome:
        return run_batch(estimator, eqx.combine(arrays, constants), own, limit)

    def share(arrays: Problem, own: Start, limit: Array) -> Outcome:
        # lineax, under optimistix, takes shapes that differ only in their mesh to be unequal.
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (arrays, own, limit)
        )
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            program = jax.make_jaxpr(run)(*shapes)
        outcome = jax.extend.core.jaxpr_as_fun(program)(*jax.tree.leaves((arrays, own, limit)))
        return jax.lax.all_gather(Outcome(*outcome), "starts", tiled=True)

    whole, split = PartitionSpec(), PartitionSpec("starts")
    return jax.shard_map(
        share, mesh=mesh, in_specs=(whole, split, whole), out_specs=whole, check_vma=False
    )(arrays, starts, limit)


def _bytes_per_start(problem: Problem, site: Site) -> int:
    model, size = problem.space.template, len(problem.space.source)
    units = sum(
        len(layer.bias) for r in model.regimes for e in r._experts for layer in layers_of(e)[:-1]
    )
    pairs = not site.on_cpu or isinstance(model.chain, Logit)
    per_row = (WORKING_COPIES + 2 * pairs * model._n_states) * model._n_states + 4 * units
    return 8 * (per_row * problem.rows.length + 4 * min(size, 10_000) ** 2)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
