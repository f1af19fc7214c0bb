"""Filtering and learning on data that arrive in chunks."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.columns import Columns
from jaxhmm.data.conforming import conform, sequences_of
from jaxhmm.data.design import (
    Design,
    encoded_columns,
    from_sequences,
    log_jacobian,
    require_design,
    with_first,
)
from jaxhmm.data.panels import Sequences, plain_name
from jaxhmm.data.rows import Rows
from jaxhmm.data.sequences import each_sequence, sequence_names, without_names
from jaxhmm.data.text import decoded
from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.continuation import continue_index
from jaxhmm.data.times.dates import as_dates
from jaxhmm.data.times.order import in_time_order
from jaxhmm.data.times.placing import ordered_times, placed
from jaxhmm.fitting.estimation import GIVEN, is_degenerate
from jaxhmm.fitting.estimators.methods import as_estimator
from jaxhmm.fitting.estimators.online import Online
from jaxhmm.fitting.objective import Objective
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.filtering import impossible_row
from jaxhmm.forecasting.openings import begins_as_in
from jaxhmm.models.families.support import require_supported
from jaxhmm.models.filters.base import FilterState
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.parameters.units import in_units
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.results.fit import Fit
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled, float64

# Every chunk is cut or padded to blocks of this many rows, so one program serves all sizes.
BLOCK = 1024


@dataclass(frozen=True, eq=False, repr=False)
class Stream:
    """An immutable state of constant size. `update` returns the next one.

    Attributes:
        n_obs: the rows fed so far that count in the likelihood.
        log_likelihood: their log-density, each row under the model as it stood just before it.
    """

    n_obs: int
    log_likelihood: float
    _estimation: Problem
    _method: Online
    _state: Any
    _tail: pd.DataFrame | None  # The last rows fed, which hold the next rows' lags.
    _name: Any = None  # That of the sequence being followed, if it has one.
    _begun: int = 0  # The sequences from which the distribution of the first regime was estimated.
    _training: Design | None = None
    _step: float = -1.0  # The count of the harmonics' clock on the last row fed.

    @property
    def model(self) -> Switching:
        """The current model, in the user's units."""
        return self._estimation.restore(self._state.estimate)

    @property
    def probabilities(self) -> Float[np.ndarray, " regime"]:
        """Each regime's probability on the last row fed, given all so far."""
        return self._estimation.model.as_filter().by_regime(
            np.exp(self._state.filtered.log_filtered)
        )

    def update(self, chunk: Any, *, new_sequence: bool = False) -> "Stream":
        """The state after `chunk`: a slice of a design, or just the new rows of the table.

        The chunk continues the last one, unless `new_sequence`. A stream follows one sequence at a
        time: a design's sequences are fed one after the other. Dates that a table skips become missing rows.
        """
        return self._fed(chunk, new_sequence, learn=True)

    def __repr__(self) -> str:
        return f"Stream({self._method.name}, {self.n_obs} observations)"

    def _fed(self, chunk: Any, new_sequence: bool, learn: bool) -> "Stream":
        columns = self._estimation.data.labels.columns
        if not isinstance(chunk, Design):
            return self._fed_table(chunk, new_sequence, learn)
        data, stream = conform(chunk, columns), self
        require_supported(self._estimation.model, data)
        if not len(data):
            return self
        names = sequence_names(data).tolist() if data.labels.depth else [None]
        tail = None if new_sequence or names[0] not in (None, self._name) else self._tail
        if tail is not None:
            _require_next(without_names(data[:1].index, data.labels), tail.index, columns.freq)
        # Sequences go one by one only where each may have its own distribution of the first regime.
        is_estimated = self._begun > 0 or (learn and not isinstance(self._method, _Filter))
        apart = is_estimated and self._estimation.model.start is not None
        for number, part in enumerate(each_sequence(data) if apart else [data]):
            stream = stream._advanced(part, tail is None or number > 0, learn)
        return replace(stream, _name=names[-1])

    def _fed_table(self, chunk: Any, new_sequence: bool, learn: bool) -> "Stream":
        columns, tail = self._estimation.data.labels.columns, None if new_sequence else self._tail
        name, table = _one_sequence(chunk, columns)
        if tail is not None and None not in (name, self._name) and name != self._name:
            raise ValueError(
                f"The chunk is of sequence {name!r}, but the stream follows {self._name!r}. Keep a "
                "stream for each sequence, or pass new_sequence=True to begin another."
            )
        stream = replace(self, _name=self._name if name is None and tail is not None else name)
        table = table if tail is None else self._with_skipped_rows(tail, table)
        steps = columns.clock and self._steps_to(columns.clock, tail, table.index)
        index = table.index
        table, known = _continued(tail, table), 0 if tail is None else len(tail)
        if steps is not None and len(steps):
            stream = replace(stream, _step=steps[-1])
        if len(table) <= max(columns.longest_lag, known):
            return replace(stream, _tail=table if len(table) else tail)
        data = from_sequences(Sequences([decoded(table, columns.levels)], [()]), columns, steps)
        data = data[max(known - columns.longest_lag, 0) :]
        require_supported(self._estimation.model, data)
        return stream._advanced(data, known <= columns.longest_lag, learn, index)

    def _with_skipped_rows(self, tail: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
        """`table`, with a missing row for each date that it skips."""
        if not (len(table) and _are_dated(tail.index, table.index)):
            return table
        _require_later(table.index, tail.index)
        data = self._estimation.data
        example = ordered_times(without_names(max(each_sequence(data), key=len).index, data.labels))
        times, places = placed(tail.index, table.index, data.labels.columns.freq, example)
        if len(times) == len(tail) + len(table):
            return table
        return (
            table.set_axis(places)
            .reindex(range(len(tail), len(times)))
            .set_axis(times[len(tail) :])
        )

    def _steps_to(self, clock: Clock, tail: pd.DataFrame | None, index: pd.Index) -> np.ndarray:
        """The clock's count on the rows of `tail`, and then on those of `index`."""
        if tail is None:
            return clock.steps(index)
        return np.append(self._step + np.arange(1 - len(tail), 1), clock.after(self._step, index))

    def _advanced(
        self, data: Design, begins: bool, learn: bool, index: pd.Index | None = None
    ) -> "Stream":
        data = with_first(data, np.concatenate([[begins], data.first[1:]]))
        rows = in_units(data, self._estimation.units)
        is_new = begins and self._begun > 0 and self._estimation.model.start is not None
        if is_new and self._training is not None:
            is_new = not begins_as_in(self._training, data).all()
        if self._estimation.model.start is not None:
            rows = rows._replace(even_share=np.full(len(data), is_new / (self._begun + 1)))
        objective = evolve(self._estimation.objective, is_stream=True)
        state, total, source = self._state, log_jacobian(data), data.labels

        def advanced(state: Any, begin: int, end: int) -> tuple[Any, Any]:
            block = jax.tree.map(lambda array: array[..., begin:end], rows)
            own = evolve(objective, rows=block.padded(BLOCK))
            return _advance(self._method, own, state, np.array(block.length), np.array(learn))

        with float64():
            for begin in range(0, len(data), BLOCK):
                before, (state, gain) = state, advanced(state, begin, begin + BLOCK)
                if np.isneginf(gain):
                    ends = range(begin + 1, begin + BLOCK + 1)
                    row = (
                        next(end for end in ends if np.isneginf(advanced(before, begin, end)[1]))
                        - 1
                    )
                    raise impossible_row(data, row, index=index)
                total += float(gain)
        total -= self._estimation.log_scale_of(data)
        return replace(
            self,
            n_obs=self.n_obs + data.n_obs,
            log_likelihood=self.log_likelihood + float(total),
            _state=jax.device_get(state),
            _tail=_tail_of(data),
            _step=-1.0 if source.steps is None else source.steps[source.positions[-1]],
            _begun=self._begun + (begins and learn and not isinstance(self._method, _Filter)),
        )


def stream(start: Fit | Switching, data: Design | None = None, *, method: Any = None) -> Stream:
    """A state to which chunks of any size can be fed, with no compilation after the first.

    Args:
        start: a `Fit`, to go on from the end of its training data, or a model. Learning goes on
            under the fit's prior.
        data: with a model, a sample that gives the columns and their typical sizes. It is not fed.
        method: None to filter only. To learn as well, `"online_em"` or `"recursive"`, or their
            objects from `jh.estimators`.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> state = jh.stream(jh.apply(model, quakes[:100]))
        >>> state = state.update(jh.datasets.load("earthquakes")[100:])
        >>> state.probabilities.shape
        (2,)
    """
    model, data = (
        (start.model, start.data) if isinstance(start, Fit) and data is None else (start, data)
    )
    if isinstance(model, Fit) or data is None:
        raise ValueError("stream takes either a Fit alone, or a model and a sample of the data.")
    if require_design(data).labels.columns.continuous_time is not None:
        raise ValueError("A stream takes no continuous_time. Use append, on the fit.")
    estimator = _Filter() if method is None else as_estimator(method)
    if not isinstance(estimator, Online):
        raise ValueError(
            f"A stream learns by 'online_em' or 'recursive', not by {estimator.name!r}."
        )
    with float64():
        problem = Problem.of(
            model,
            data,
            prior=start.prior if isinstance(start, Fit) and method else None,
            is_sound=not (isinstance(start, Fit) and is_degenerate(start)),
        )
        estimator.check(problem.objective)
        state = jax.device_get(_begin(estimator, problem.objective))
    empty = Stream(0, 0.0, problem, estimator, state, None)
    if not isinstance(start, Fit):
        return empty
    return replace(
        empty._fed(start.data, True, learn=False),
        n_obs=0,
        log_likelihood=0.0,
        _begun=0 if start.method == GIVEN else int(start.data.first.sum()),
        _training=start.data,
    )


class _Filtering(NamedTuple):
    estimate: Theta
    filtered: FilterState


class _Filter(Online):
    max_iterations: int = 1
    tolerance: float = 0.0

    name: ClassVar[str] = "filter"

    def begin(self, objective: Objective, theta: Theta) -> _Filtering:
        return _Filtering(
            theta, objective.parameters.filter(theta).init(objective.rows, theta.dtype)
        )

    def observe(
        self, objective: Objective, state: _Filtering, row: Rows, learn: Array
    ) -> _Filtering:
        model = objective.parameters.filter(state.estimate)
        return state._replace(filtered=model.step(state.filtered, row))

    def observe_block(
        self, objective: Objective, state: _Filtering, length: Array, learn: Array
    ) -> tuple[_Filtering, Array]:
        model = objective.parameters.filter(state.estimate)
        filtered, total = model.advance(state.filtered, objective.rows, length)
        return state._replace(filtered=filtered), total


@Compiled
def _begin(method: Online, objective: Objective) -> Any:
    return method.begin(objective, objective.parameters.base)


@partial(Compiled, brief=lambda *_: False)
def _advance(method: Online, objective: Objective, state: Any, length: Array, learn: Array) -> Any:
    return method.observe_block(objective, state, length, learn)


def _tail_of(data: Design) -> pd.DataFrame:
    """The last row and its lags."""
    columns, table, positions, *_ = source = data.labels
    tail = table.iloc[positions[-1] - columns.longest_lag : positions[-1] + 1].copy()
    return tail.set_axis(without_names(tail.index, source))


def _one_sequence(chunk: Any, columns: Columns) -> tuple[Any, pd.DataFrame]:
    """The name of the chunk's sequence if it gives one, and its rows as numbers."""
    is_value = np.isscalar(chunk) or getattr(chunk, "shape", None) == ()
    found = sequences_of([chunk] if is_value else chunk, columns)
    if len(found.tables) > 1:
        raise ValueError("A chunk is one table. Feed several sequences with new_sequence=True.")
    table = in_time_order(found.tables[0], None)
    values = encoded_columns(table, columns)
    name = plain_name(found.names[0]) if found.levels else None
    return name, pd.DataFrame(values, table.index, pd.Index(columns.used, tupleize_cols=False))


def _continued(tail: pd.DataFrame | None, table: pd.DataFrame) -> pd.DataFrame:
    if tail is None:
        return table
    dated = _are_dated(tail.index, table.index)
    _require_later(table.index, tail.index)
    named = table.index.name is not None and table.index.name == tail.index.name
    return pd.concat([tail, table], ignore_index=not (dated or named))


def _are_dated(seen: pd.Index, times: pd.Index) -> bool:
    return as_dates(times) is not None and type(times) is type(seen)


def _require_next(times: pd.Index, seen: pd.Index, freq: Any) -> None:
    _require_later(times, seen)
    if freq and times[0] != (due := continue_index(seen, 1, freq)[0]):
        raise ValueError(
            f"The design begins at {times[0]}, but the stream's next step is {due}. Feed the rows "
            "between, or pass new_sequence=True."
        )


def _require_later(times: Any, seen: Any) -> None:
    times, seen = as_dates(times), as_dates(seen)
    if times is not None and type(times) is type(seen) and (times <= seen[-1]).any():
        raise ValueError(
            f"The chunk begins at {times.min()}, but the stream has reached {seen[-1]}. To go "
            "through the data again, pass new_sequence=True."
        )
