"""Many starts of any estimator, on whatever hardware there is."""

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
from jaxtyping import Int

from jaxhmm.estimators.base import Estimator, Outcome, solve
from jaxhmm.estimators.objective import Objective
from jaxhmm.fitting.behaviour import calls_back, is_built_in, listing
from jaxhmm.fitting.checkpoint import Checkpoint, digest
from jaxhmm.fitting.starts import Start
from jaxhmm.models.experts.base import hidden_groups
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.stacked import count_states
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled, cores, devices, is_small, unchecked
from jaxhmm.support.messages import require_count, require_known

Precision = Literal["float64", "float32"]

# The arrays of one start take about this many times the size of its log-densities.
WORKING_COPIES = 12
MEMORY_BUDGET = 1 << 30


class Run(NamedTuple):
    """An estimator, and how far it goes. Its stopping rule is held in arrays, and so compiles once."""

    estimator: Estimator
    limit: Int[Array, ""]
    trace_length: int

    @classmethod
    def of(cls, estimator: Estimator, limit: int) -> "Run":
        most, tolerance = estimator.max_iterations, np.asarray(estimator.tolerance, float)
        traced = evolve(estimator, max_iterations=np.asarray(most, np.int32), tolerance=tolerance)
        return cls(traced, np.asarray(limit, np.int32), max(1 << 14, 1 << int(most).bit_length()))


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
        objective: Objective,
        starts: Sequence[Start],
        limit: int | None = None,
        on_finish: Callable[[], Any] = lambda: None,
    ) -> list[Outcome]:
        """The outcome of each start, in NumPy and in order."""
        limit = estimator.max_iterations if limit is None else limit
        outcomes: list[Any] = [None] * len(starts)
        keys = []
        if self.checkpoint:
            shared = digest((estimator, objective, limit))
            if starts and not is_built_in((estimator, objective)):
                shared += self._behaviour(estimator, objective, starts[0])
            keys = [digest((shared, start)) for start in starts]
            outcomes = self.checkpoint.read(keys)
        for _ in filter(None, outcomes):
            on_finish()
        pending = {i: start for i, start in enumerate(starts) if outcomes[i] is None}
        objective = evolve(objective, parallel=self.parallel)
        for number, outcome in self._finishing(
            Run.of(estimator, limit), objective, pending, len(starts)
        ):
            trace = outcome.trace[: outcome.iterations + 1].copy()
            outcomes[number] = outcome._replace(theta=np.asarray(outcome.theta, float), trace=trace)
            if self.checkpoint:
                self.checkpoint.write(keys[number], outcomes[number])
            on_finish()
        return outcomes

    def _behaviour(self, estimator: Estimator, objective: Objective, start: Start) -> str:
        """A digest of the program that runs a start such as `start`."""
        objective = evolve(objective, parallel=self.parallel)
        with Placement.of(self.precision).scope():
            traced = eqx.filter_make_jaxpr(_traced_once)(Run.of(estimator, 1), objective, start)
            program = list(listing(traced[0]))
            if calls_back(program):
                program += jax.device_get(_run_one(Run.of(estimator, 1), objective, start))
        return digest(program)

    def _finishing(
        self,
        run: Run,
        objective: Objective,
        starts: dict[int, Start],
        total: int,
    ) -> Iterator[tuple[int, Outcome]]:
        placement = Placement.of(self.precision)
        count = len(placement.devices)
        affordable = max(1, MEMORY_BUDGET // _bytes_per_start(objective, placement))
        # A power of two, so that pruning's rounds of all sizes share a few programs.
        enough = 1 << ((total - 1) // count).bit_length()
        width = min(self.batch or (1 if placement.on_cpu else affordable), enough)
        size = width * count
        workers = (
            max(1, min(cores(), affordable // width)) if placement.on_cpu and count == 1 else 1
        )
        if count == 1 and len(starts) > 1:
            with placement.scope():
                objective = jax.tree.map(
                    lambda x: jax.device_put(x, placement.devices[0]) if eqx.is_array(x) else x,
                    objective,
                )

        def run_starts(numbers: list[int]) -> list[tuple[int, Outcome]]:
            with placement.scope():
                if size == 1:
                    return [
                        (numbers[0], jax.device_get(_run_one(run, objective, starts[numbers[0]])))
                    ]
                chosen = [starts[i] for i in numbers + numbers[-1:] * (size - len(numbers))]
                stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *chosen)
                outcomes = _run_sharded(run, objective, stacked, placement)
            return [
                (number, Outcome(*(part[i] for part in outcomes)))
                for i, number in enumerate(numbers)
            ]

        numbers, pool = list(starts), ThreadPoolExecutor(workers)
        try:
            batches = [
                pool.submit(run_starts, numbers[i : i + size]) for i in range(0, len(numbers), size)
            ]
            for finished in as_completed(batches):
                yield from finished.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C returns at once.


def _solve(run: Run, objective: Objective, start: Start) -> Outcome:
    parameters = evolve(objective.parameters, source=start.source, base=start.base)
    key = jax.random.wrap_key_data(jnp.asarray(start.seed), impl="threefry2x32")
    objective = evolve(objective, parameters=parameters)
    return solve(run.estimator, objective, start.theta, key, run.limit, run.trace_length)


# JAX keeps a trace even after a global that it read has changed. So every way of running a start,
# and a checkpoint's key, share one trace: else an old program's outcome could get a new one's key.
_INLINE: Any = {"inline": True}
_traced_once = eqx.filter_jit(_solve, **_INLINE)


def _run(run: Run, objective: Objective, start: Start) -> Outcome:
    return _traced_once(run, objective, start)


def _is_brief(run: Run, objective: Objective, *_: Any) -> bool:
    """Linear experts on little data, which these methods settle in tens of iterations."""
    model = objective.parameters.template
    linear = all(isinstance(e, Linear) for regime in model.regimes for e in experts_of(regime))
    return (
        linear
        and count_states(model) <= 4
        and run.estimator.name in ("bfgs", "em", "lm")
        and is_small(objective)
    )


_run_one = compiled(_run, brief=_is_brief)


def run_batch(run: Run, objective: Objective, starts: Start) -> Outcome:
    """One device's share of the starts."""
    mapped = jax.vmap if len(starts.theta) > 1 else lambda f: lambda xs: jax.lax.map(f, xs)
    return mapped(lambda start: _run(run, objective, start))(starts)


def _run_sharded(run: Run, objective: Objective, starts: Start, placement: Placement) -> Outcome:
    """Every process passes the same arguments, and gets every outcome."""
    sharding = NamedSharding(Mesh(np.array(placement.devices), "starts"), PartitionSpec("starts"))
    starts = jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), starts
    )
    outcomes = _map_over_devices(run, objective, starts, sharding.mesh)
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), outcomes)


@eqx.filter_jit
def _map_over_devices(run: Run, objective: Objective, starts: Start, mesh: Any) -> Outcome:
    """Each device runs its own loop, and the devices meet only to gather the outcomes."""
    arrays, constants = eqx.partition((run, objective), eqx.is_array)

    def run_own(arrays: Any, own: Start) -> Outcome:
        run, objective = eqx.combine(arrays, constants)
        return run_batch(run, objective, own)

    def share(arrays: Any, own: Start) -> Outcome:
        # lineax, under optimistix, takes shapes that differ only in their mesh to be unequal.
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (arrays, own))
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            program = jax.make_jaxpr(run_own)(*shapes)
        outcome = jax.extend.core.jaxpr_as_fun(program)(*jax.tree.leaves((arrays, own)))
        return jax.lax.all_gather(Outcome(*outcome), "starts", tiled=True)

    whole, split = PartitionSpec(), PartitionSpec("starts")
    mapped = jax.shard_map(
        share, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return mapped(arrays, starts)


def _bytes_per_start(objective: Objective, placement: Placement) -> int:
    model, size = objective.parameters.template, len(objective.parameters.source)
    experts = [expert for regime in model.regimes for expert in experts_of(regime)]
    units = sum(len(into[0].weight) for expert in experts for into, _ in hidden_groups(expert))
    pairs = not placement.on_cpu or isinstance(model.chain, Logit)
    per_row = (WORKING_COPIES + 2 * pairs * count_states(model)) * count_states(model) + 4 * units
    return 8 * (per_row * objective.rows.length + 4 * min(size, 10_000) ** 2)
