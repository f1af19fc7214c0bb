"""Work that is written for one series, and done for many at once.

Such work is a generator, as a plan is. Before a costly step it yields a `Call`, and it is sent the answer.
`together` takes many of them forward side by side, and answers like calls as one batch. That needs a program
of its own, which only many series repay. So for a few the answer is None, and each does the step itself:

    values = yield Call(mapped, (function, model, rows))
    if values is None:
        values = ...  # By NumPy, or by a program that a lone fit has compiled already.

The work must not yield within a scope such as `float64()`, since other series would run in it.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping
from functools import cache, partial, update_wrapper
from operator import itemgetter
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhmm.data.rows import Rows
from jaxhmm.models.values import over
from jaxhmm.support.compiling import compiled_once_over, float64, platform
from jaxhmm.support.messages import FAULTS, gathered_warnings

P = ParamSpec("P")
T = TypeVar("T")
# A batch has so many series, whatever their number, so that one program serves them all.
BATCH = 32
# So many like calls repay the compiling of a program for them.
ENOUGH_CALLS = 64
# On a longer series the arithmetic outweighs the cost of a call, and a batch would only take memory.
MOST_ROWS = 4096
# Rows are padded to a multiple of so many.
ROUND_ROWS = 256


class Call(NamedTuple):
    """`function` takes the `arguments` of a batch, and gives its answers, each on a first axis of series.

    Calls are alike if they differ only in the values of their arrays, and in the length of their `Rows`.
    Those are padded to one length.
    """

    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]


Steps = Generator[Call, Any, T]


class Ended(NamedTuple):
    """What one series' work returned, or else the fault that it raised; and its warnings."""

    result: Any
    warnings: list[str]


@compiled_once_over
def mapped(function: Callable[..., T], *batch: PyTree) -> T:
    """The `function` of one series, which JAX must be able to trace, for each of a batch."""
    return over(function, BATCH, *batch, in_turn=platform() == "cpu")


def alone(steps: Steps[T]) -> T:
    """The result of one series' work."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def at_once(result: T) -> Steps[T]:
    """Work that has no steps."""
    yield from ()
    return result


class Stepwise(Generic[P, T]):
    """Work as an ordinary function, which does it `alone`. Other work takes it as `yield from f.steps(…)`."""

    def __init__(self, steps: Callable[P, Steps[T]]):
        self.steps = steps
        update_wrapper(self, steps)

    def __call__(self, *arguments: P.args, **options: P.kwargs) -> T:
        return alone(self.steps(*arguments, **options))


def together(lots: Iterable[Mapping[Hashable, Steps[Any]]]) -> Iterator[tuple[Hashable, Ended]]:
    """How the work of each series ended, in order. Only one lot of them is under way at a time."""
    batches = _Batches()
    for lot in lots:
        results, warnings, waiting = {}, {name: [] for name in lot}, list(lot)
        with float64():
            while waiting:
                for name in waiting:
                    answer = batches.answer(name)
                    with gathered_warnings() as raised:
                        try:
                            call = lot[name].send(answer)
                        except StopIteration as end:
                            results[name] = end.value
                        except FAULTS as fault:
                            results[name] = fault
                        else:
                            batches.add(name, call)
                    warnings[name] += raised
                batches.send_the_rest()
                waiting = [name for name in waiting if name not in results]
        yield from ((name, Ended(results[name], warnings[name])) for name in lot)


class _Batches:
    """It sends like calls off as soon as they fill a batch, so the device works while Python goes on."""

    def __init__(self) -> None:
        # The leaves of each call that is not yet sent, by its kind and its series.
        self._queues: dict[tuple, dict[Hashable, list[Any]]] = defaultdict(dict)
        # The length of the rows for each kind that has its program. That then serves even a few calls.
        self._lengths: dict[tuple, int] = {}
        # What fetches the answers of each series' batch, and its place in that.
        self._sent: dict[Hashable, tuple[Callable[[], PyTree], int]] = {}

    def add(self, name: Hashable, call: Call) -> None:
        leaves, structure = jax.tree.flatten(call, is_leaf=_is_rows)
        if _length(leaves) <= MOST_ROWS:
            queue = self._queues[kind := (structure, *map(_outline, leaves))]
            queue[name] = leaves
            if len(queue) >= (BATCH if kind in self._lengths else ENOUGH_CALLS):
                self._send(kind)

    def send_the_rest(self) -> None:
        for kind in [each for each in self._queues if each in self._lengths]:
            self._send(kind)
        self._queues.clear()

    def answer(self, name: Hashable) -> PyTree:
        if name not in self._sent:
            return None
        fetch, place = self._sent.pop(name)
        return jax.tree.map(itemgetter(place), fetch())

    def _send(self, kind: tuple) -> None:
        queue = self._queues.pop(kind)
        longest = max(self._lengths.get(kind, 0), *map(_length, queue.values()))
        length = longest + -longest % ROUND_ROWS
        self._lengths[kind], names = length, list(queue)
        for batch in (names[i : i + BATCH] for i in range(0, len(names), BATCH)):
            full = [queue[name] for name in batch + batch[-1:] * (BATCH - len(batch))]
            stacks = [_stacked(leaves, length) for leaves in zip(*full, strict=True)]
            function, arguments = kind[0].unflatten(stacks)
            fetch = cache(partial(jax.device_get, function(*arguments)))
            self._sent |= {name: (fetch, place) for place, name in enumerate(batch)}


def _stacked(leaves: tuple[Any, ...], length: int) -> Any:
    if _is_rows(first := leaves[0]):
        padded = (rows if rows.length == length else rows.padded(length) for rows in leaves)
        return Rows(*(_stacked(parts, length) for parts in zip(*padded, strict=True)))
    return np.array(leaves) if hasattr(first, "dtype") else first


def _outline(leaf: Any) -> Hashable:
    if _is_rows(leaf):
        return tuple(None if part is None else part.shape[:-1] for part in leaf)
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else leaf


def _length(leaves: list[Any]) -> int:
    return max((leaf.length for leaf in leaves if type(leaf) is Rows), default=0)


def _is_rows(node: object) -> bool:
    return type(node) is Rows
