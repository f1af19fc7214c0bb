"""The plan of a fit, and two ways to carry one out.

A plan is a generator. It yields a `Job` whenever it has starts to run, is sent their outcomes, and returns
its result. So it knows nothing of hardware, and the same code serves one fit, or thousands whose starts
share their batches.
"""

import threading
from collections.abc import Generator, Mapping
from typing import Any, TypeVar

from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.runner import Job, Runner
from jaxhmm.support.messages import FAULTS
from jaxhmm.support.progress import progress_bar

K = TypeVar("K")
T = TypeVar("T")
Plan = Generator[Job, list[Outcome], T]

# Between their jobs, plans run Python. Threads that did so at once would only slow each other down.
_ONE_AT_A_TIME = threading.RLock()


def follow(plan: Plan[T], runner: Runner, progress: bool | None = False) -> T:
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
