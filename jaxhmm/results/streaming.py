"""Filtering and learning on data that arrive in chunks."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxhmm.data.columns import Columns
from jaxhmm.data.conforming import conform, sequences_of
from jaxhmm.data.design import Design, encoded_columns, from_sequences, require_design
from jaxhmm.data.panels import Sequences, plain_name
from jaxhmm.data.sequences import each_sequence, longest_times, sequence_names, without_names
from jaxhmm.data.tables import TableLike
from jaxhmm.data.text import decoded
from jaxhmm.data.times.calendar import continue_index
from jaxhmm.data.times.dates import as_dates
from jaxhmm.data.times.order import in_time_order
from jaxhmm.data.times.placing import ordered_times, placed
from jaxhmm.fitting.estimation import GIVEN, is_degenerate
from jaxhmm.fitting.estimators import MethodLike, as_estimator
from jaxhmm.fitting.estimators.online import Online
from jaxhmm.fitting.problem import Objective, Problem
from jaxhmm.forecasting.filtering import begins_as_in, impossible_row
from jaxhmm.models.families.support import require_supported
from jaxhmm.models.filters.base import FilterState
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.parameters.units import in_units
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import Value, evolve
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
    _problem: Problem
    _method: "Online | _Filter"
    _state: PyTree  # That of `_method`, in standard units.
    _learns: bool = False
    _tail: pd.DataFrame | None = None  # The last rows fed, which hold the next rows' lags.
    _step: float = -1.0  # The count of the harmonics' clock on the last of them.
    _name: Hashable = None  # That of the sequence being followed, if it has one.
    _begun: int = 0  # The sequences from which the distribution of the first regime was estimated.
    _training: Design | None = None

    @property
    def model(self) -> Switching:
        """The current model, in the user's units."""
        return self._problem.restore(self._state.estimate)

    @property
    def probabilities(self) -> Float[np.ndarray, " regime"]:
        """Each regime's probability on the last row fed, given all so far."""
        return self._problem.model.as_filter().by_regime(np.exp(self._state.filtered.log_filtered))

    def update(self, chunk: TableLike, *, new_sequence: bool = False) -> "Stream":
        """The state after `chunk`: a slice of a design, or just the new rows of the table.

        The chunk continues the last one, unless `new_sequence`. A stream follows one sequence at a
        time: a design's sequences are fed one after the other. Dates that a table skips become missing rows.
        """
        feed = self._fed_design if isinstance(chunk, Design) else self._fed_table
        return feed(chunk, self._problem.data.labels.columns, None if new_sequence else self._tail)

    def __repr__(self) -> str:
        return f"Stream({self._method.name}, {self.n_obs} observations)"

    def _fed_design(self, chunk: Design, columns: Columns, tail: pd.DataFrame | None) -> "Stream":
        data, stream = conform(chunk, columns), self
        require_supported(self._problem.model, data)
        if not len(data):
            return self
        names = sequence_names(data).tolist() if data.labels.depth else [None]
        if names[0] not in (None, self._name):
            tail = None
        if tail is not None:
            _require_next(without_names(data[:1].index, data.labels), tail.index, columns.freq)
        # Sequences go one by one only where each may have its own distribution of the first regime.
        apart = self._problem.model.start is not None and (self._begun > 0 or self._learns)
        for number, part in enumerate(each_sequence(data) if apart else [data]):
            stream = stream._advanced(part, begins=tail is None or number > 0)
        return replace(stream, _name=names[-1])

    def _fed_table(self, chunk: TableLike, columns: Columns, tail: pd.DataFrame | None) -> "Stream":
        name, table = _one_sequence(chunk, columns)
        clock, lag = columns.clock, columns.longest_lag
        if tail is None:
            whole, steps = table, clock and clock.steps(table.index)
        else:
            if None not in (name, self._name) and name != self._name:
                raise ValueError(
                    f"The chunk is of sequence {name!r}, but the stream follows {self._name!r}. Keep a "
                    "stream for each sequence, or pass new_sequence=True to begin another."
                )
            name = self._name if name is None else name
            table = self._with_skipped_rows(tail, table)
            is_named = table.index.name is not None and table.index.name == tail.index.name
            keeps_labels = is_named or _are_dated(tail.index, table.index)
            whole = pd.concat([tail, table], ignore_index=not keeps_labels)
            before = self._step + np.arange(1 - len(tail), 1)
            steps = clock and np.append(before, clock.after(self._step, table.index))
        stream, known = replace(self, _name=name), len(whole) - len(table)
        if steps is not None and len(steps):
            stream = replace(stream, _step=steps[-1])
        if len(whole) <= max(lag, known):  # No new row has all its lags yet.
            return replace(stream, _tail=whole if len(whole) else tail)
        data = from_sequences(Sequences([decoded(whole, columns.levels)], [()]), columns, steps)
        data = data[max(known - lag, 0) :]
        require_supported(self._problem.model, data)
        return stream._advanced(data, known <= lag, table.index)

    def _with_skipped_rows(self, tail: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
        """`table`, which must be later than `tail`, with a missing row for each date that it skips."""
        _require_later(table.index, tail.index)
        if not (len(table) and _are_dated(tail.index, table.index)):
            return table
        data = self._problem.data
        example = ordered_times(longest_times(data))
        times, places = placed(tail.index, table.index, data.labels.columns.freq, example)
        if len(times) == len(tail) + len(table):
            return table
        filled = table.set_axis(places).reindex(range(len(tail), len(times)))
        return filled.set_axis(times[len(tail) :])

    def _advanced(self, data: Design, begins: bool, index: pd.Index | None = None) -> "Stream":
        """The state after the rows of `data`, of which the first `begins` a sequence or goes on with one.

        An error names a row by its label in `index`.
        """
        data = data.with_first(np.concatenate([[begins], data.first[1:]]))
        rows = in_units(data, self._problem.units)
        if self._problem.model.start is not None:
            is_new = begins and self._begun > 0
            if is_new and self._training is not None:
                is_new = not begins_as_in(self._training, data).all()
            rows = rows._replace(even_share=np.full(len(data), is_new / (self._begun + 1)))
        objective = evolve(self._problem.objective, is_stream=True)

        def advanced(state: PyTree, begin: int, count: int) -> tuple[PyTree, Array]:
            block = jax.tree.map(lambda array: array[..., begin : begin + count], rows)
            own = evolve(objective, rows=block.padded(BLOCK))
            length, learns = np.array(block.length), np.array(self._learns)
            return _advance(self._method, own, state, length, learns)

        state, total, source = self._state, data.log_jacobian(), data.labels
        with float64():
            for begin in range(0, len(data), BLOCK):
                before = state
                state, gain = advanced(before, begin, BLOCK)
                if np.isneginf(gain):
                    gains = (advanced(before, begin, count + 1)[1] for count in range(BLOCK))
                    row = next(row for row, each in enumerate(gains, begin) if np.isneginf(each))
                    raise impossible_row(data, row, index=index)
                total += float(gain)
        last = source.positions[-1]
        tail = source.table.iloc[last - source.columns.longest_lag : last + 1].copy()
        return replace(
            self,
            n_obs=self.n_obs + data.n_obs,
            log_likelihood=self.log_likelihood + float(total - self._problem.log_scale_of(data)),
            _state=jax.device_get(state),
            _tail=tail.set_axis(without_names(tail.index, source)),
            _step=-1.0 if source.steps is None else source.steps[last],
            _begun=self._begun + (begins and self._learns),
        )


def stream(
    start: Fit | Switching, data: Design | None = None, *, method: "MethodLike | None" = None
) -> Stream:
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
    fit, model = (start, start.model) if isinstance(start, Fit) else (None, start)
    if (fit is None) == (data is None):
        raise ValueError("stream takes either a Fit alone, or a model and a sample of the data.")
    data = require_design(data if fit is None else fit.data)
    if data.labels.columns.continuous_time is not None:
        raise ValueError("A stream takes no continuous_time. Use append, on the fit.")
    learns = method is not None
    estimator = as_estimator(method) if learns else _Filter()
    if not isinstance(estimator, Online | _Filter):
        raise ValueError(
            f"A stream learns by 'online_em' or 'recursive', not by {estimator.name!r}."
        )
    with float64():
        prior = fit.prior if fit and learns else None
        problem = Problem.of(model, data, prior=prior, is_sound=not (fit and is_degenerate(fit)))
        if isinstance(estimator, Online):
            estimator.check(problem.objective)
        state = jax.device_get(_begin(estimator, problem.objective))
    if fit is None:
        return Stream(0, 0.0, problem, estimator, state, learns)
    # The fit's own rows move the filter on, and neither count nor teach.
    at_end = Stream(0, 0.0, problem, estimator, state).update(data)
    begun = 0 if fit.method == GIVEN else int(data.first.sum())
    return replace(
        at_end, n_obs=0, log_likelihood=0.0, _learns=learns, _begun=begun, _training=data
    )


class _Filtering(NamedTuple):
    estimate: Theta
    filtered: FilterState


class _Filter(Value):
    """What a stream that learns nothing has in place of an `Online` estimator."""

    name: ClassVar[str] = "filter"

    def begin(self, objective: Objective, theta: Theta) -> _Filtering:
        model = objective.parameters.filter(theta)
        return _Filtering(theta, model.init(objective.rows, theta.dtype))

    def observe_block(
        self, objective: Objective, state: _Filtering, length: Array, learn: Array
    ) -> tuple[_Filtering, Array]:
        model = objective.parameters.filter(state.estimate)
        filtered, total = model.advance(state.filtered, objective.rows, length)
        return state._replace(filtered=filtered), total


@Compiled
def _begin(method: Online | _Filter, objective: Objective) -> PyTree:
    return method.begin(objective, objective.parameters.base)


@partial(Compiled, brief=lambda *_: False)
def _advance(
    method: Online | _Filter, objective: Objective, state: PyTree, length: Array, learn: Array
) -> tuple[PyTree, Array]:
    return method.observe_block(objective, state, length, learn)


def _one_sequence(chunk: TableLike, columns: Columns) -> tuple[Hashable, pd.DataFrame]:
    """The name of the chunk's sequence if it gives one, and its rows as numbers."""
    is_value = np.isscalar(chunk) or getattr(chunk, "shape", None) == ()
    found = sequences_of([chunk] if is_value else chunk, columns)
    if len(found.tables) > 1:
        raise ValueError("A chunk is one table. Feed several sequences with new_sequence=True.")
    table = in_time_order(found.tables[0], None)
    values = encoded_columns(table, columns)
    name = plain_name(found.names[0]) if found.levels else None
    return name, pd.DataFrame(values, table.index, pd.Index(columns.used, tupleize_cols=False))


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
