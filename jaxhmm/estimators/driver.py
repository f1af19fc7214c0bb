"""Many starts of any estimator, on whatever hardware there is."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxhmm.arrays import Array
from jaxhmm.estimators.base import Estimator, Outcome, solve
from jaxhmm.estimators.problem import Problem
from jaxhmm.models.values import evolve

# The arrays of one start take about this many times the size of its log-densities.
WORKING_COPIES = 24
MEMORY_BUDGET = 1 << 30


class Start(NamedTuple):
    """What differs between the runs of one problem. Pruning varies `source` and `base` too."""

    theta: Float[Array, " parameter"]
    source: Int[Array, " parameter"]
    base: Float[Array, " parameter"]
    seed: UInt32[Array, " 2"]


def run_starts(
    estimator: Estimator,
    problem: Problem,
    starts: Sequence[Start],
    *,
    limit: int | None = None,
    batch: int | None = None,
    on_finish: Callable[[int, Outcome], None] = lambda number, outcome: None,
) -> list[Outcome]:
    """The outcome of each start, in NumPy and in order.

    A `vmap` waits for its slowest member and keeps one CPU core busy. So on a CPU, starts run one
    by one from a pool of threads; on an accelerator, in vmapped batches as wide as memory allows.
    """
    affordable = max(1, MEMORY_BUDGET // _bytes_per_start(problem))
    on_cpu = jax.default_backend() == "cpu"
    width = min(batch or (1 if on_cpu else affordable), len(starts))
    workers = max(1, min(_cores(), affordable // width)) if on_cpu else 1
    x64 = jax.enable_x64.value
    cap = np.int32(estimator.max_iterations if limit is None else limit)
    problem = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, problem)

    def run(begin: int) -> list[Outcome]:
        chosen = list(starts[begin : begin + width])
        with jax.enable_x64(x64):  # The setting belongs to a thread, and this is another.
            if width == 1:
                return [jax.device_get(_run_one(estimator, problem, chosen[0], cap))]
            filled = chosen + chosen[-1:] * (width - len(chosen))
            stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *filled)
            outcomes = jax.device_get(_run_many(estimator, problem, stacked, cap))
        return [Outcome(*(part[i] for part in outcomes)) for i in range(len(chosen))]

    outcomes: list[Any] = [None] * len(starts)
    pool = ThreadPoolExecutor(workers)
    try:
        batches = {pool.submit(run, begin): begin for begin in range(0, len(starts), width)}
        for finished in as_completed(batches):
            for number, outcome in enumerate(finished.result(), batches[finished]):
                outcomes[number] = outcome
                on_finish(number, outcome)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C returns at once.
    return outcomes


def _run(estimator: Estimator, problem: Problem, start: Start, limit: Any) -> Outcome:
    space = evolve(problem.space, source=start.source, base=start.base)
    key = jax.random.wrap_key_data(jnp.asarray(start.seed), impl="threefry2x32")
    return solve(estimator, evolve(problem, space=space), start.theta, key, limit)


_run_one = eqx.filter_jit(_run)


@eqx.filter_jit
def _run_many(estimator: Estimator, problem: Problem, starts: Start, limit: Any) -> Outcome:
    return jax.vmap(lambda start: _run(estimator, problem, start, limit))(starts)


def _bytes_per_start(problem: Problem) -> int:
    model, size = problem.space.template, len(problem.space.source)
    return 8 * (
        WORKING_COPIES * problem.rows.length * model._n_states // 2 + min(size, 10_000) ** 2
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
