"""Running many starts of any estimator, on whatever hardware there is.

The plan of a fit is a generator. It yields a `Job` whenever it has starts to run, is sent their outcomes,
and returns its result. So it knows nothing of hardware, and the same code serves one fit, or thousands whose
starts share their batches. `follow` and `follow_all` hand the jobs to a `Runner`, which calls the compiled
programs at the end of this file.
"""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int, PyTree, UInt32

from jaxhmm.fitting.checkpoint import Checkpoint, digest, listing
from jaxhmm.fitting.estimators.base import Estimator, HostEstimator, Method, Outcome, solve
from jaxhmm.fitting.problem import Objective
from jaxhmm.models.experts.base import hidden_groups
from jaxhmm.models.families.base import experts_of, has_linear_experts
from jaxhmm.models.filters.kim import KEPT_PER_ROW
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.transitions.base import varies_in_time
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, is_built_in, key_from
from jaxhmm.support.compiling import Compiled, Placement, Precision, cores, is_small, jit_with
from jaxhmm.support.messages import FAULTS, progress_bar, require_count, require_known

K = TypeVar("K")
T = TypeVar("T")
# The arrays of one start take about this many times the size of its log-densities.
WORKING_COPIES = 12
MEMORY_BUDGET = 1 << 30
# Every trace has room for so many iterations, so that the usual limits share one program.
LEAST_TRACE = 1 << 14
# How many starts of different series go into one call: in turn on a CPU, or else side by side.
CPU_QUEUE, ACCELERATOR_WIDTH = 32, 512

# Between their jobs, plans run Python. Threads that did so at once would only slow each other down.
_ONE_AT_A_TIME = threading.RLock()


class Start(NamedTuple):
    """What differs between the runs of one objective. Pruning varies `source` and `base` too."""

    theta: Float[Array, " parameter"]
    source: Int[Array, " parameter"]
    base: Float[Array, " parameter"]
    seed: UInt32[Array, " 2"]

    @classmethod
    def at(cls, parameters: FreeParameters, theta: Theta) -> "Start":
        """One with a seed of zero, which serves any estimator that draws nothing."""
        return cls(theta, parameters.source, parameters.base, np.zeros(2, np.uint32))


class Job(NamedTuple):
    """Run `estimator` from each of `starts`, for at most `limit` iterations.

    If it `is_exact`, it runs in float64 where the device has that, whatever the runner's precision.
    """

    estimator: Method
    objective: Objective
    starts: Sequence[Start]
    limit: int | None = None
    is_exact: bool = False

    @property
    def iterations(self) -> int:
        return self.estimator.max_iterations if self.limit is None else self.limit


Plan = Generator[Job, list[Outcome], T]
# A start's place: the number of its job, and its own within that.
Place = tuple[int, int]
# Outcomes, a batch at a time, in the order in which they finish.
Finished = Iterator[list[tuple[Place, Outcome]]]


@dataclass(frozen=True)
class Runner:
    """Runs starts in batches, and records each in `checkpoint`. The options are those of `fit`.

    A `vmap` waits for its slowest member and keeps one CPU core busy. So on a CPU, starts run one
    by one. On an accelerator they are vmapped, as many as memory allows. With several devices, on one
    host or many, each batch is sharded over all of them, unless the caller has set a default device.
    """

    precision: Precision | None = None
    batch: int | None = None
    parallel: bool | None = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        require_known("precision", self.precision, (None, "float64", "float32"))
        if self.batch is not None:
            require_count("batch", self.batch, 1)

    def recording(self, path: str | os.PathLike | None, **settings: object) -> Self:
        """With a checkpoint at `path`, if there is one, for a run that has these `settings`."""
        if path is None:
            return self
        return replace(self, checkpoint=Checkpoint(path, precision=self.precision, **settings))

    def __call__(
        self,
        estimator: Estimator,
        objective: Objective,
        starts: Sequence[Start],
        limit: int | None = None,
    ) -> list[Outcome]:
        """The outcome of each start, in NumPy and in order."""
        return self.alone(Job(estimator, objective, starts, limit))

    def alone(self, job: Job, on_finish: Callable[[int], object] = lambda _: None) -> list[Outcome]:
        """The outcomes of one job. `on_finish` is told how many more there are, as they come."""
        run = _on_the_host if isinstance(job.estimator, HostEstimator) else self._sharing_data
        return self._outcomes([job], run, on_finish)[0]

    def together(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """The outcomes of jobs on different data. Those of one shape fill the same batches."""
        alike, outcomes = defaultdict(list), {}
        for number, job in enumerate(jobs):
            leaves, structure = jax.tree.flatten((job.estimator, job.objective))
            shapes = tuple(x.shape if eqx.is_array(x) else x for x in leaves)
            alike[structure, shapes, job.limit, job.is_exact].append(number)
        for numbers in alike.values():
            each = self._outcomes([jobs[i] for i in numbers], self._with_own_data)
            outcomes |= zip(numbers, each, strict=True)
        return [outcomes[number] for number in range(len(jobs))]

    def _outcomes(
        self,
        jobs: Sequence[Job],
        run: Callable[[list[Job], list[Place], Placement], Finished],
        on_finish: Callable[[int], object] = lambda _: None,
    ) -> list[list[Outcome]]:
        """Those in the checkpoint, and the others as `run` gives them. The jobs are alike."""
        places = [(i, j) for i, job in enumerate(jobs) for j in range(len(job.starts))]
        placement = Placement.of(None if jobs[0].is_exact else self.precision)
        prepared = [
            job._replace(objective=evolve(job.objective, parallel=self.parallel)) for job in jobs
        ]
        found, keys = {}, {}
        if self.checkpoint and places and (code := _code_of(prepared[0], placement)) is not None:
            keys = dict(zip(places, _keys(jobs, code), strict=True))
            stored = zip(places, self.checkpoint.read(list(keys.values())), strict=True)
            found = {place: outcome for place, outcome in stored if outcome is not None}
            on_finish(len(found))
        pending = [place for place in places if place not in found]
        for finished in run(prepared, pending, placement) if pending else ():
            found |= {place: _trimmed(outcome) for place, outcome in finished}
            if self.checkpoint and keys:
                self.checkpoint.write({keys[place]: found[place] for place, _ in finished})
            on_finish(len(finished))
        return [[found[i, j] for j in range(len(job.starts))] for i, job in enumerate(jobs)]

    def _sharing_data(self, jobs: list[Job], places: list[Place], placement: Placement) -> Finished:
        """The starts of one job share one copy of the data, and on a CPU run from a pool of threads."""
        [job] = jobs
        count = len(placement.devices)
        traced, objective = TracedEstimator.of(job.estimator, job.iterations), job.objective
        affordable = _affordable(objective, placement)
        # A power of two, so that pruning's rounds of all sizes share a few programs.
        enough = 1 << ((len(job.starts) - 1) // count).bit_length()
        width = min(self.batch or (1 if placement.on_cpu else affordable), enough)
        size, workers = width * count, 1
        if count == 1:
            with placement.scope():
                objective = jax.tree.map(
                    lambda x: jax.device_put(x) if eqx.is_array(x) else x, objective
                )
            if placement.on_cpu:
                workers = max(1, min(cores(), affordable // width))

        def run(places: list[Place]) -> list[tuple[Place, Outcome]]:
            chosen = [job.starts[j] for _, j in places]
            with placement.scope():
                if size == 1:
                    return [(places[0], jax.device_get(run_one(chosen[0], traced, objective)))]
                outcomes = run_sharded(traced, objective, _filled(chosen, size), placement.devices)
            return _apart(places, outcomes)

        pool = ThreadPoolExecutor(workers)
        try:
            batches = [pool.submit(run, each) for each in _cut(places, size)]
            yield from (finished.result() for finished in as_completed(batches))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C returns at once.

    def _with_own_data(
        self, jobs: list[Job], places: list[Place], placement: Placement
    ) -> Finished:
        """Each start of a batch brings the objective of its own job."""
        traced = TracedEstimator.of(jobs[0].estimator, jobs[0].iterations)
        in_turn = placement.on_cpu and self.batch is None
        usual = CPU_QUEUE if in_turn else ACCELERATOR_WIDTH
        width = self.batch or min(usual, _affordable(jobs[0].objective, placement))
        size = width * len(placement.devices)
        leaves = [jax.tree.leaves(job.objective) for job in jobs]
        structure = jax.tree.structure(jobs[0].objective)
        for batch in _cut(places, size):
            owners = [i for i, _ in batch] + [batch[0][0]] * (size - len(batch))
            arrays = zip(*(leaves[i] for i in owners), strict=True)
            objectives = structure.unflatten(
                np.array(each) if eqx.is_array(each[0]) else each[0] for each in arrays
            )
            starts = _filled([jobs[i].starts[j] for i, j in batch], size)
            with placement.scope():
                outcomes = run_sharded(traced, objectives, starts, placement.devices, in_turn)
            yield _apart(batch, outcomes)


def follow(plan: Plan[T], runner: Runner, progress: bool | None = False) -> T:
    """The result of `plan`, with a bar that counts its starts."""
    outcomes: Any = None
    with progress_bar(progress, total=0, unit="start") as bar:
        while True:
            try:
                job = plan.send(outcomes)
            except StopIteration as end:
                return end.value
            bar.total += len(job.starts)
            bar.set_description(job.estimator.name, refresh=False)
            outcomes = runner.alone(job, bar.update)


def follow_all(plans: Mapping[K, Plan[T]], runner: Runner) -> dict[K, T | Exception]:
    """Each one's result, or its fault. A plan that has ended takes no further room in the batches."""
    results: dict[K, T | Exception] = {}
    outcomes: dict[K, Any] = dict.fromkeys(plans)
    while outcomes:
        jobs = {}
        with _ONE_AT_A_TIME:
            for name, latest in outcomes.items():
                try:
                    jobs[name] = plans[name].send(latest)
                except StopIteration as end:
                    results[name] = end.value
                except FAULTS as fault:
                    results[name] = fault.with_traceback(None)
        outcomes = dict(zip(jobs, runner.together(list(jobs.values())), strict=True))
    return results


def _on_the_host(jobs: list[Job], places: list[Place], _: Placement) -> Finished:
    [job] = jobs
    assert isinstance(job.estimator, HostEstimator)
    for place in places:
        yield [(place, job.estimator.solve(job.starts[place[1]].theta, job.limit))]


def _keys(jobs: Sequence[Job], code: str) -> Iterator[str]:
    """For each start, a digest of all that determines its outcome."""
    for job in jobs:
        method = job.estimator
        identity = method.identity() if isinstance(method, HostEstimator) else method
        shared = digest((identity, job.objective, job.iterations)) + code
        yield from (digest((shared, start)) for start in job.starts)


def _code_of(job: Job, placement: Placement) -> str | None:
    """A digest of the program that runs the starts. It is empty if all its code is the library's.

    On the host no one program shows a user's code. Then it is None, and the outcomes are not recorded.
    """
    if isinstance(job.estimator, HostEstimator):
        return "" if is_built_in(job.objective) else None
    if is_built_in((job.estimator, job.objective)):
        return ""
    traced, objective, start = TracedEstimator.of(job.estimator, 1), job.objective, job.starts[0]
    with placement.scope():
        program = list(listing(eqx.filter_make_jaxpr(_traced_once)(traced, objective, start)[0]))
        # A listing shows nothing of the Python that it calls back, so one iteration stands for that.
        if any(isinstance(each, str) and each.endswith("_callback") for each in program):
            program += jax.device_get(run_one(start, traced, objective))[:6]
    return digest(program)


def _cut(places: list[Place], size: int) -> list[list[Place]]:
    return [places[i : i + size] for i in range(0, len(places), size)]


def _filled(starts: list[Start], size: int) -> Start:
    """A stack of `size` starts. Those that only fill it are NaN, and so end at their first step."""
    blank = starts[0]._replace(theta=starts[0].theta * np.nan)
    return Start(*map(np.array, zip(*starts, *[blank] * (size - len(starts)), strict=True)))


def _apart(places: list[Place], outcomes: Outcome) -> list[tuple[Place, Outcome]]:
    stacks = [part for part in outcomes if part is not None]
    return [(place, Outcome(*(part[i] for part in stacks))) for i, place in enumerate(places)]


def _trimmed(outcome: Outcome) -> Outcome:
    """With copies, which let the arrays of its batch go."""
    trace = outcome.trace[: outcome.iterations + 1].copy()
    return outcome._replace(theta=np.array(outcome.theta, float), trace=trace, gradient=None)


def _affordable(objective: Objective, placement: Placement) -> int:
    """How many starts the memory has room for at once."""
    model, size = objective.parameters.template, len(objective.parameters.source)
    experts = [expert for regime in model.regimes for expert in experts_of(regime)]
    units = sum(len(into[0].weight) for expert in experts for into, _ in hidden_groups(expert))
    per_row = WORKING_COPIES * model.states.n_states + 4 * units
    if not placement.on_cpu or varies_in_time(model.chain):  # Each row has a matrix of its own.
        per_row += 2 * model.states.n_states**2
    if model.has_state:
        per_row += WORKING_COPIES * min(model.as_filter().path_size, KEPT_PER_ROW)
    numbers = per_row * objective.rows.length + 3 * LEAST_TRACE + 4 * min(size, 10_000) ** 2
    return max(1, MEMORY_BUDGET // (8 * numbers))


# The compiled programs: one start alone, a batch, or a batch on each device.


class TracedEstimator(NamedTuple):
    """An estimator whose stopping rule is held in arrays, so that changing that compiles nothing."""

    estimator: Estimator
    limit: Int[Array, ""]
    trace_length: int

    @classmethod
    def of(cls, estimator: Method, limit: int) -> "TracedEstimator":
        assert isinstance(estimator, Estimator)
        most, tolerance = estimator.max_iterations, np.asarray(estimator.tolerance, float)
        traced = evolve(estimator, max_iterations=np.asarray(most, np.int32), tolerance=tolerance)
        return cls(
            traced, np.asarray(limit, np.int32), max(LEAST_TRACE, 1 << int(most).bit_length())
        )


def _solve(traced: TracedEstimator, objective: Objective, start: Start) -> Outcome:
    parameters = evolve(objective.parameters, source=start.source, base=start.base)
    objective, key = evolve(objective, parameters=parameters), key_from(start.seed)
    return solve(traced.estimator, objective, start.theta, key, traced.limit, traced.trace_length)


# JAX keeps a trace even after a global that it read has changed. So for a user's code, every way of running a
# start shares one trace with a checkpoint's key: else an old program's outcome could get a new one's key.
_traced_once = jit_with(_solve, inline=True)


def _run(start: Start, traced: TracedEstimator, objective: Objective) -> Outcome:
    return (_solve if is_built_in((traced, objective)) else _traced_once)(traced, objective, start)


def is_brief(objective: Objective) -> bool:
    """Linear experts on little data, which the usual methods settle in tens of iterations.

    So is any model with a continuous state, whose time goes to small products that no optimiser quickens.
    """
    model, rows = objective.parameters.template, objective.rows
    size = len(objective.parameters.source)
    # A large recursion is slow to compile, and waits on each row in turn however good its code is.
    is_large_recursion = model.has_memory and model.n_regimes == 1 and size > 16
    most_rows, most_parameters = (3072, 160) if is_large_recursion else (1024, 64)
    is_little = is_small(objective) or (rows.length <= most_rows and size <= most_parameters)
    is_simple = has_linear_experts(model.regimes) and model.states.n_states <= 4
    return model.has_state or (is_simple and is_little)


run_one = Compiled(
    _run,
    brief=lambda _, traced, objective: (
        traced.estimator.name in ("bfgs", "em", "lm") and is_brief(objective)
    ),
)


def run_batch(
    traced: TracedEstimator, objective: Objective, starts: Start, in_turn: bool = False
) -> Outcome:
    """One device's share of the starts. They share `objective`, unless it is a stack of one for each."""
    own, shared = eqx.partition(objective, eqx.is_array if _is_stack(objective) else False)

    def one(pair: tuple[Objective, Start]) -> Outcome:
        return _run(pair[1], traced, eqx.combine(pair[0], shared))

    if in_turn or len(starts.theta) == 1:
        return jax.lax.map(one, (own, starts))
    return jax.vmap(one)((own, starts))


_run_on_one_device = Compiled(run_batch, brief=lambda *_: False)


def run_sharded(
    traced: TracedEstimator,
    objective: Objective,
    starts: Start,
    devices: list[Any],
    in_turn: bool = False,
) -> Outcome:
    """`run_batch`, shared among the `devices`. Every process passes the same, and gets every outcome."""
    if len(devices) == 1:
        return jax.device_get(_run_on_one_device(traced, objective, starts, in_turn))
    mesh = Mesh(np.array(devices), "starts")
    sharding = NamedSharding(mesh, PartitionSpec("starts"))

    def dealt(x: PyTree) -> PyTree:
        if not eqx.is_array(x):
            return x
        return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

    objective = jax.tree.map(dealt, objective) if _is_stack(objective) else objective
    starts = jax.tree.map(dealt, starts)
    outcomes = _map_over_devices(traced, objective, starts, mesh, in_turn)
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), outcomes)


@eqx.filter_jit
def _map_over_devices(
    traced: TracedEstimator, objective: Objective, starts: Start, mesh: Mesh, in_turn: bool
) -> Outcome:
    """Each device runs its own loop, and the devices meet only to gather the outcomes."""
    arrays, constants = eqx.partition((traced, objective, starts), eqx.is_array)

    def run_own(*arrays: PyTree) -> Outcome:
        return run_batch(*eqx.combine(arrays, constants), in_turn)  # pyright: ignore

    def share(*arrays: PyTree) -> Outcome:
        # lineax, under optimistix, takes shapes that differ only in their mesh to be unequal.
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            program = jax.make_jaxpr(run_own)(*shapes)
        outcome = jax.extend.core.jaxpr_as_fun(program)(*jax.tree.leaves(arrays))
        return jax.lax.all_gather(Outcome(*outcome), "starts", tiled=True)

    whole, split = PartitionSpec(), PartitionSpec("starts")
    specs = whole, split if _is_stack(objective) else whole, split
    mapped = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return mapped(*arrays)


def _is_stack(objective: Objective) -> bool:
    """Whether its arrays have a first axis of starts."""
    return np.ndim(objective.n_obs) == 1
