"""Many starts of any estimator, on whatever hardware there is."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxhmm.fitting.checkpoint import Checkpoint, digest
from jaxhmm.fitting.estimators.base import Estimator, Outcome
from jaxhmm.fitting.fingerprint import calls_back, listing
from jaxhmm.fitting.objective import Objective
from jaxhmm.fitting.programs import Run, Start, run_one, run_sharded, traced_once
from jaxhmm.models.experts.base import hidden_groups
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.transitions.base import varies_in_time
from jaxhmm.models.values import evolve
from jaxhmm.support.compiling import Placement, Precision, cores
from jaxhmm.support.messages import require_count, require_known
from jaxhmm.support.ownership import is_built_in

# The arrays of one start take about this many times the size of its log-densities.
WORKING_COPIES = 12
MEMORY_BUDGET = 1 << 30
# How many starts of different series go into one call: in turn on a CPU, or else side by side.
CPU_QUEUE, ACCELERATOR_WIDTH = 32, 512


class Job(NamedTuple):
    """Run `estimator` from each of `starts`, for at most `limit` iterations.

    If it `is_exact`, it runs in float64 where the device has that, whatever the runner's precision.
    """

    estimator: Estimator
    objective: Objective
    starts: Sequence[Start]
    limit: int | None = None
    is_exact: bool = False

    @property
    def iterations(self) -> int:
        return self.estimator.max_iterations if self.limit is None else self.limit


# A start's place: the number of its job, and its own within that.
Place = tuple[int, int]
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

    def __call__(
        self,
        estimator: Estimator,
        objective: Objective,
        starts: Sequence[Start],
        limit: int | None = None,
    ) -> list[Outcome]:
        """The outcome of each start, in NumPy and in order."""
        return self.alone(Job(estimator, objective, starts, limit))

    def alone(self, job: Job, on_finish: Callable[[int], Any] = lambda _: None) -> list[Outcome]:
        """The starts share one copy of the data, and on a CPU run from a pool of threads."""
        return self._outcomes([job], self._sharing_data, on_finish)[0]

    def together(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """The outcomes of jobs on different data. Those of one shape fill the same batches."""
        alike, outcomes = defaultdict(list), {}
        for number, job in enumerate(jobs):
            leaves, structure = jax.tree.flatten((job.estimator, job.objective))
            shapes = tuple(x.shape if eqx.is_array(x) else x for x in leaves)
            alike[structure, shapes, job.limit, job.is_exact].append(number)
        for numbers in alike.values():
            each = self._outcomes([jobs[i] for i in numbers], self._with_own_data, lambda _: None)
            outcomes |= zip(numbers, each, strict=True)
        return [outcomes[number] for number in range(len(jobs))]

    def _outcomes(
        self,
        jobs: Sequence[Job],
        run: Callable[[Run, list[Job], list[Place], Placement], Finished],
        on_finish: Callable[[int], Any],
    ) -> list[list[Outcome]]:
        """Those in the checkpoint, and the others as `run` gives them. The jobs are alike."""
        places = [(i, j) for i, job in enumerate(jobs) for j in range(len(job.starts))]
        placement = Placement.of(None if jobs[0].is_exact else self.precision)
        found, keys = {}, {}
        if self.checkpoint and places:
            keys = dict(zip(places, self._keys(jobs, placement), strict=True))
            stored = zip(places, self.checkpoint.read(list(keys.values())), strict=True)
            found = {place: outcome for place, outcome in stored if outcome is not None}
            on_finish(len(found))
        prepared = [
            job._replace(objective=evolve(job.objective, parallel=self.parallel)) for job in jobs
        ]
        pending = [place for place in places if place not in found]
        program = Run.of(jobs[0].estimator, jobs[0].iterations)
        for finished in run(program, prepared, pending, placement) if pending else ():
            found |= {place: _trimmed(outcome) for place, outcome in finished}
            if self.checkpoint:
                self.checkpoint.write({keys[place]: found[place] for place, _ in finished})
            on_finish(len(finished))
        return [[found[i, j] for j in range(len(job.starts))] for i, job in enumerate(jobs)]

    def _keys(self, jobs: Sequence[Job], placement: Placement) -> Iterator[str]:
        first = jobs[0]
        code = "" if is_built_in(first[:2]) else self._fingerprint(first, placement)
        for job in jobs:
            shared = digest((job.estimator, job.objective, job.iterations)) + code
            yield from (digest((shared, start)) for start in job.starts)

    def _fingerprint(self, job: Job, placement: Placement) -> str:
        """A digest of the program that runs the starts."""
        objective = evolve(job.objective, parallel=self.parallel)
        arguments = Run.of(job.estimator, 1), objective, job.starts[0]
        with placement.scope():
            program = list(listing(eqx.filter_make_jaxpr(traced_once)(*arguments)[0]))
            if calls_back(program):
                program += jax.device_get(run_one(arguments[2], *arguments[:2]))[:6]
        return digest(program)

    def _sharing_data(
        self, run: Run, jobs: list[Job], places: list[Place], placement: Placement
    ) -> Finished:
        [(_, objective, starts, *_)], count = jobs, len(placement.devices)
        affordable = _affordable(objective, placement)
        # A power of two, so that pruning's rounds of all sizes share a few programs.
        enough = 1 << ((len(starts) - 1) // count).bit_length()
        width = min(self.batch or (1 if placement.on_cpu else affordable), enough)
        size = width * count
        workers = (
            max(1, min(cores(), affordable // width)) if placement.on_cpu and count == 1 else 1
        )
        if count == 1:
            with placement.scope():
                objective = jax.tree.map(
                    lambda x: jax.device_put(x) if eqx.is_array(x) else x, objective
                )

        def run_starts(places: list[Place]) -> list[tuple[Place, Outcome]]:
            chosen = [starts[j] for _, j in places]
            with placement.scope():
                if size == 1:
                    return [(places[0], jax.device_get(run_one(chosen[0], run, objective)))]
                outcomes = run_sharded(run, objective, _filled(chosen, size), placement.devices)
            return _apart(places, outcomes)

        pool = ThreadPoolExecutor(workers)
        try:
            batches = [pool.submit(run_starts, each) for each in _cut(places, size)]
            yield from (finished.result() for finished in as_completed(batches))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C returns at once.

    def _with_own_data(
        self, run: Run, jobs: list[Job], places: list[Place], placement: Placement
    ) -> Finished:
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
                outcomes = run_sharded(run, objectives, starts, placement.devices, in_turn)
            yield _apart(batch, outcomes)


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
    pairs = not placement.on_cpu or varies_in_time(model.chain)
    per_row = (
        WORKING_COPIES + 2 * pairs * model.states.n_states
    ) * model.states.n_states + 4 * units
    numbers = per_row * objective.rows.length + 4 * min(size, 10_000) ** 2
    return max(1, MEMORY_BUDGET // (8 * numbers))
