"""The course of a fit, and two ways to follow one.

A course is a generator. It yields an `Order` whenever it has starts to run, is sent their outcomes,
and returns its result. So it knows nothing of hardware, and the same code serves one fit, or thousands
whose starts share their batches.
"""

import threading
from collections.abc import Generator, Mapping
from typing import Any, TypeVar

from jaxhmm.estimators.base import Outcome
from jaxhmm.fitting.runner import Order, Runner
from jaxhmm.support.messages import FAULTS
from jaxhmm.support.progress import progress_bar

K = TypeVar("K")
T = TypeVar("T")
Course = Generator[Order, list[Outcome], T]

# Between their orders, courses run Python. Threads that did so at once would only slow each other down.
_ONE_AT_A_TIME = threading.RLock()


def follow(course: Course[T], runner: Runner, progress: bool | None = False) -> T:
    outcomes: Any = None
    with progress_bar(progress, total=0, unit="start") as bar:
        while True:
            try:
                order = course.send(outcomes)
            except StopIteration as end:
                return end.value
            bar.total += len(order.starts)
            bar.set_description(order.estimator.name, refresh=False)
            outcomes = runner.alone(order, bar.update)


def follow_all(courses: Mapping[K, Course[T]], runner: Runner) -> dict[K, T | Exception]:
    """Each one's result, or its fault. A course that has ended takes no further room in the batches."""
    results: dict[K, T | Exception] = {}
    outcomes: dict[K, Any] = dict.fromkeys(courses)
    while outcomes:
        orders = {}
        with _ONE_AT_A_TIME:
            for name, latest in outcomes.items():
                try:
                    orders[name] = courses[name].send(latest)
                except StopIteration as end:
                    results[name] = end.value
                except FAULTS as fault:
                    results[name] = fault.with_traceback(None)
        outcomes = dict(zip(orders, runner.together(list(orders.values())), strict=True))
    return results
