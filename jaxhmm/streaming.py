"""Filtering and learning on data that arrive in chunks."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.arrays import Array
from jaxhmm.compiling import compiled, float64
from jaxhmm.data.calendar import is_dated
from jaxhmm.data.design import Design, conform, from_tables, labels
from jaxhmm.data.rows import Rows
from jaxhmm.data.tables import as_tables, numbers
from jaxhmm.estimators.methods import as_estimator
from jaxhmm.estimators.online import Online
from jaxhmm.estimators.problem import Problem
from jaxhmm.estimators.recursions import Belief, filter_row, fold_rows, no_belief
from jaxhmm.estimators.task import Task
from jaxhmm.models.compatibility import require_supported
from jaxhmm.models.space import Theta
from jaxhmm.models.switching import Switching
from jaxhmm.models.units import in_units
from jaxhmm.models.values import evolve
from jaxhmm.results.fit import Fit

# Every chunk is cut or padded to blocks of this many rows, so one program serves all sizes.
BLOCK = 1024


@dataclass(frozen=True, eq=False, repr=False)
class Stream:
    """An immutable state of constant size. `update` returns the next one.

    Attributes:
        n_obs: the complete rows fed so far.
        log_likelihood: their log-density, each row under the model as it stood just before it.
    """

    n_obs: int
    log_likelihood: float
    _task: Task
    _method: Online
    _state: Any
    _tail: pd.DataFrame | None  # The last rows fed, which hold the next rows' lags.

    @property
    def model(self) -> Switching:
        """The current model, in the user's units."""
        return self._task.restore(self._state.estimate)

    @property
    def probabilities(self) -> Float[np.ndarray, " regime"]:
        """Each regime's probability on the last row fed, given all so far."""
        return self._task.model._by_regime(np.exp(self._state.belief.log_filtered))

    def update(self, chunk: Any, *, new_sequence: bool = False) -> "Stream":
        """The state after `chunk`: a slice of a design, or just the new rows of the table.

        The chunk continues the last one, unless `new_sequence`.
        """
        return self._fed(chunk, new_sequence, learn=True)

    def __repr__(self) -> str:
        return f"Stream({self._method.name}, {self.n_obs} observations)"

    def _fed(self, chunk: Any, new_sequence: bool, learn: bool) -> "Stream":
        columns, tail = labels(self._task.data).columns, None if new_sequence else self._tail
        if isinstance(chunk, Design):
            data = conform(chunk, columns)
            if not len(data):
                return self
            begins = tail is None or _sequence(tail.index) != _sequence(data[:1].index)
            if tail is not None and not begins:
                _require_later(data.index, tail.index)
        else:
            table = _continued(tail, chunk, columns.used)
            known = 0 if tail is None else len(tail)
            if len(table) <= max(columns.longest_lag, known):
                return replace(self, _tail=table if len(table) else tail)
            data = from_tables([table], columns)[max(known - columns.longest_lag, 0) :]
            begins = known <= columns.longest_lag
        require_supported(self._task.model, data)

        rows = in_units(data, self._task.units)
        rows = rows._replace(first=np.concatenate([[begins], rows.first[1:]]))
        state, total = self._state, 0.0
        with float64():
            for begin in range(0, len(data), BLOCK):
                block = jax.tree.map(lambda array, at=begin: array[..., at : at + BLOCK], rows)
                problem = evolve(self._task.problem, rows=block.padded(BLOCK))
                state, gain = _advance(
                    self._method, problem, state, np.array(block.length), np.array(learn)
                )
                total += float(gain)
        total -= data.n_obs * np.log(self._task.units.targets.scale).sum()
        return replace(
            self,
            n_obs=self.n_obs + data.n_obs,
            log_likelihood=self.log_likelihood + float(total),
            _state=jax.device_get(state),
            _tail=_tail_of(data),
        )


def stream(start: Fit | Switching, data: Design | None = None, *, method: Any = None) -> Stream:
    """A state to which chunks of any size can be fed, with no compilation after the first.

    Args:
        start: a `Fit`, to go on from the end of its training data, or a model.
        data: with a model, a sample that gives the columns and their typical sizes. It is not fed.
        method: None to filter only. To learn as well, `"online_em"` or `"recursive"`, or their
            objects from `jh.estimators`.
    """
    model, data = (
        (start.model, start.data) if isinstance(start, Fit) and data is None else (start, data)
    )
    if isinstance(model, Fit) or data is None:
        raise ValueError("stream takes either a Fit alone, or a model and a sample of the data.")
    estimator = _Filter() if method is None else as_estimator(method)
    if not isinstance(estimator, Online):
        raise ValueError(
            f"A stream learns by 'online_em' or 'recursive', not by {estimator.name!r}."
        )
    with float64():
        task = Task.of(model, data)
        estimator.check(task.problem)
        state = jax.device_get(_begin(estimator, task.problem))
    empty = Stream(0, 0.0, task, estimator, state, None)
    if not isinstance(start, Fit):
        return empty
    return replace(empty._fed(start.data, True, learn=False), n_obs=0, log_likelihood=0.0)


class _Filtering(NamedTuple):
    estimate: Theta
    belief: Belief


class _Filter(Online):
    max_iterations: int = 1
    tolerance: float = 0.0

    name: ClassVar[str] = "filter"

    def begin(self, problem: Problem, theta: Theta) -> _Filtering:
        return _Filtering(theta, no_belief(problem.space.template, theta.dtype))

    def observe(self, problem: Problem, state: _Filtering, row: Rows, learn: Array) -> _Filtering:
        model = problem.space.model(state.estimate)
        return state._replace(belief=filter_row(model, state.belief.log_filtered, row)[0])


@compiled
def _begin(method: Online, problem: Problem) -> Any:
    return method.begin(problem, problem.space.base)


@eqx.filter_jit
def _advance(method: Online, problem: Problem, state: Any, length: Array, learn: Array) -> Any:
    def step(carry: Any, row: Rows) -> Any:
        state = method.observe(problem, carry[0], row, learn)
        return state, carry[1] + state.belief.log_evidence

    return fold_rows(step, (state, 0.0), problem.rows, length)


def _sequence(index: pd.Index) -> Any:
    return index[-1][0] if index.nlevels > 1 and index.names[0] == "sequence" else None


def _tail_of(data: Design) -> pd.DataFrame:
    """The last row and its lags; a missing transition input is replaced as the chain replaced it."""
    columns, table, positions = labels(data)
    tail = table.iloc[positions[-1] - columns.longest_lag : positions[-1] + 1].copy()
    regressors = {term.column for term in columns.inputs}
    for term, value in zip(columns.transition_inputs, data.transition_inputs[-1], strict=True):
        if term.column not in regressors:
            tail.iloc[-1 - term.lag, columns.used.index(term.column)] = value
    return tail


def _continued(tail: pd.DataFrame | None, chunk: Any, used: list[Any]) -> pd.DataFrame:
    tables = as_tables(
        [chunk] if np.ndim(chunk) == 0 and not isinstance(chunk, dict) else chunk, used
    )
    if len(tables) > 1:
        raise ValueError("A chunk is one table. Feed several sequences with new_sequence=True.")
    table = pd.DataFrame(
        numbers(tables[0], used), tables[0].index, pd.Index(used, tupleize_cols=False)
    )
    if tail is None:
        return table
    tail = tail if _sequence(tail.index) is None else tail.droplevel(0)
    dated = is_dated(table.index) and type(table.index) is type(tail.index)
    _require_later(table.index, tail.index)
    named = table.index.name is not None and table.index.name == tail.index.name
    return pd.concat([tail, table], ignore_index=not (dated or named))


def _require_later(times: Any, seen: Any) -> None:
    if is_dated(times) and type(times) is type(seen) and (times <= seen[-1]).any():
        raise ValueError(
            f"The chunk begins at {times.min()}, but the stream has reached {seen[-1]}. To go "
            "through the data again, pass new_sequence=True."
        )
