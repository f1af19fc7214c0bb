"""The regression problem: one row for each time, holding its target and its lags."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxhmm.arrays import is_traced, namespace
from jaxhmm.data.calendar import describe_holes, in_time_order
from jaxhmm.data.columns import Columns, Term
from jaxhmm.data.tables import as_tables, numbers, numeric_columns
from jaxhmm.messages import DataWarning, require_known, warn

Lags = int | Iterable[int]
Inputs = Hashable | Iterable[Hashable] | Mapping[Hashable, Lags] | None


class Labels(NamedTuple):
    """Where the rows came from: `table` holds every sequence, and row i is its `positions[i]`."""

    columns: Columns
    table: pd.DataFrame
    positions: Int[np.ndarray, " time"]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """What `design` returns. It has a `len`, and slices by row, each row keeping its lags.

    It is a pytree of five arrays. Names and dates are left behind when JAX flattens it, so they
    never cause a compilation, and designs of equal length can be stacked for `vmap`.
    """

    targets: Float[np.ndarray, "time target"]
    regressors: Float[np.ndarray, "time regressor"]
    transition_inputs: Float[np.ndarray, "time driver"]
    observed: Bool[np.ndarray, " time"]
    first: Bool[np.ndarray, " time"]
    _labels: Labels | None = None

    @property
    def _values(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.targets, self.regressors, self.transition_inputs

    def tree_flatten(self) -> tuple[tuple[np.ndarray, ...], None]:
        return (*self._values, self.observed, self.first), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Sequence[Any]) -> "Design":
        return cls(*arrays)

    @property
    def index(self) -> pd.Index:
        """The user's label for each row; with several sequences, under the sequence's number."""
        return labels(self).table.index[labels(self).positions]

    @property
    def target_names(self) -> list[str]:
        return [term.name for term in labels(self).columns.outputs]

    @property
    def regressor_names(self) -> list[str]:
        return [term.name for term in labels(self).columns.regressors]

    @property
    def n_obs(self) -> int:
        """The number of rows with nothing missing."""
        return int(self.observed.sum())

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, rows: slice) -> "Design":
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("A design takes a slice of consecutive rows, such as data[:-100].")
        part = jax.tree.map(lambda array: array[rows], self)
        source = self._labels and self._labels._replace(positions=self._labels.positions[rows])
        return replace(part, first=part.first | (np.arange(len(part)) == 0), _labels=source)

    def __repr__(self) -> str:
        if self._labels is None:
            return f"Design{self.tree_flatten()[0]}"
        return (
            f"Design({len(self)} rows, {self.n_obs} observed, {self.first.sum()} sequence(s); "
            f"{', '.join(self.target_names)} on {', '.join(self.regressor_names) or 'nothing'})"
        )


def design(
    table: Any,
    *,
    target: Hashable | Iterable[Hashable] | None = None,
    lags: Lags = 0,
    inputs: Inputs = None,
    transition_inputs: Inputs = None,
    freq: Any = None,
) -> Design:
    """Lay a table out as a regression problem, with one row per time after the longest lag.

    Args:
        table: an array, a list of numbers, a Series or a DataFrame. A list of tables is a set of
            independent sequences. A traced array works too, inside `jit` or `vmap`.
        target: a column or several; by default every numeric column that is not an input.
        lags: the target's own lags: `p` for 1 to p, or a list such as `[1, 4, 24]`.
        inputs: columns at lag 0, or `{column: lags}`.
        transition_inputs: columns that drive the transition probabilities, written like `inputs`.
            The value on row t drives the move into t.
        freq: a pandas frequency, or the step of an integer index. Absent times become missing
            rows. Without it, rows are consecutive steps.
    """
    if isinstance(table, jax.Array) and is_traced(table):
        values = table.reshape(len(table), -1).astype(float)
        known = list(range(values.shape[1]))
        columns = Columns.parse(known, target, lags, inputs, transition_inputs, None)
        for name in columns.used:
            require_known("column", name, known)
        _require_length(len(values), columns, "The series")
        positions = np.arange(columns.longest_lag, len(values))
        return _lay_out(values[:, np.array(columns.used)], columns, positions)
    tables = as_tables(table)
    numeric = numeric_columns(tables[0]) if target is None else []
    return from_tables(
        tables, Columns.parse(numeric, target, lags, inputs, transition_inputs, freq)
    )


def labels(data: Design) -> Labels:
    if not isinstance(data, Design):
        raise TypeError(
            f"The data must come from jh.design(table), not be a {type(data).__name__}."
        )
    if data._labels is None:
        raise ValueError(
            "This design lost its names in a JAX transformation. Pass the one that jh.design made."
        )
    return data._labels


def from_tables(tables: Sequence[pd.DataFrame], columns: Columns) -> Design:
    """Check, order and join the sequences, then lay them out."""
    several = len(tables) > 1
    tables = [in_time_order(table, columns.freq) for table in tables]
    if columns.freq is None:
        holes = next(filter(None, (describe_holes(table.index) for table in tables)), None)
        if holes:
            warn(holes, DataWarning)
    values, positions, start = [], [], 0
    for number, table in enumerate(tables):
        values.append(numbers(table, columns.used, f" of sequence {number}" if several else ""))
        _require_length(len(table), columns, f"Sequence {number}" if several else "The series")
        positions.append(np.arange(start + columns.longest_lag, start + len(table)))
        start += len(table)
    index = tables[0].index
    if several:
        sequence = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        times = index.append([table.index for table in tables[1:]])
        index = pd.MultiIndex.from_arrays([sequence, times], names=["sequence", index.name])
    joined = pd.DataFrame(
        np.concatenate(values), index, pd.Index(columns.used, tupleize_cols=False)
    )
    first = np.concatenate([np.arange(len(rows)) == 0 for rows in positions])
    return from_labels(Labels(columns, joined, np.concatenate(positions)), first)


def from_labels(source: Labels, first: Bool[np.ndarray, " time"]) -> Design:
    """Lay out the rows that `source` points to."""
    data = _lay_out(source.table.to_numpy(), source.columns, source.positions)
    drivers = data.transition_inputs
    if np.isnan(drivers).any():
        # The chain must move even through a missing row, so it does on the last known values.
        sequence = np.cumsum(first)
        known = pd.DataFrame(drivers).groupby(sequence).ffill().groupby(sequence).bfill()
        drivers = known.fillna(0).to_numpy()
    return replace(data, transition_inputs=drivers, first=first, _labels=source)


def conform(data: Any, columns: Columns) -> Design:
    """New data, a design or a table, laid out like the training data. Columns match by name."""
    if not isinstance(data, Design):
        return from_tables(as_tables(data, columns.used), columns)
    theirs = labels(data).columns
    for part in ("outputs", "regressors", "transition_inputs"):
        wanted, given = (set(getattr(each, part)) for each in (columns, theirs))
        if wanted != given:
            lacking, extra = (sorted(t.name for t in ts) for ts in (wanted - given, given - wanted))
            raise ValueError(
                f"The data do not match the fitted model: they lack {lacking or 'nothing'} and "
                f"add {extra or 'nothing'}. Build them with the same target, lags and inputs."
            )
    if theirs == columns:
        return data
    table = labels(data).table.loc[:, columns.used]
    return from_labels(Labels(columns, table, labels(data).positions), data.first)


def _require_length(length: int, columns: Columns, what: str) -> None:
    if length <= columns.longest_lag:
        raise ValueError(
            f"{what} has {length} rows, but needs at least {columns.longest_lag + 1}: the longest "
            f"lag is {columns.longest_lag}."
        )


def _lay_out(values: Any, columns: Columns, positions: Int[np.ndarray, " time"]) -> Design:
    used = columns.used

    def gather(terms: Sequence[Term]) -> Any:
        lags = np.array([term.lag for term in terms], int)
        sources = np.array([used.index(term.column) for term in terms], int)
        return values[positions[:, None] - lags, sources]

    targets, regressors = gather(columns.outputs), gather(columns.regressors)
    drivers = gather(columns.transition_inputs)
    xp = namespace(values)
    observed = ~xp.isnan(xp.hstack([targets, regressors, drivers])).any(1)
    return Design(targets, regressors, drivers, observed, np.arange(len(positions)) == 0)
