"""The sequences within a design: their names, their times, and parts of them."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.data.design import Design, Labels
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.times.order import index_times
from jaxhmm.support.messages import DataWarning, warn


def sequence_edges(data: Design) -> RowNumbers:
    """The row on which each sequence begins, and then the number of rows."""
    return np.append(np.flatnonzero(data.first), len(data))


def each_sequence(data: Design) -> list[Design]:
    return [data[begin:end] for begin, end in pairwise(sequence_edges(data))]


class Separate(Mapping[Hashable, Design]):
    """Each sequence under its name or its number, as if it had been given alone."""

    def __init__(self, data: Design):
        source = data.labels
        self._data, self.names = data, sequence_names(data)
        self._edges = sequence_edges(data)
        self._numbers = {name: number for number, name in enumerate(self.names.tolist())}
        self._table = source.table.set_axis(without_names(source.table.index, source))
        self._columns = replace(source.columns, by=())

    @property
    def lengths(self) -> Int[np.ndarray, " sequence"]:
        return np.diff(self._edges)

    def __getitem__(self, name: Hashable) -> Design:
        number = self._numbers[name]
        part = self._data[self._edges[number] : self._edges[number + 1]]
        positions, steps = part.labels.positions, part.labels.steps
        kept = slice(positions[0] - self._columns.longest_lag, positions[-1] + 1)
        table, steps = self._table.iloc[kept], None if steps is None else steps[kept]
        source = Labels(self._columns, table, positions - kept.start, steps=steps)
        return part.with_labels(source, part.first)

    def __contains__(self, name: object) -> bool:
        return name in self._numbers

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


def sequence_names(data: Design) -> pd.Index:
    """Each sequence's name, or its number. A lone series is sequence 0."""
    source = data.labels
    if not source.depth:
        return pd.RangeIndex(int(data.first.sum()), name="sequence")
    return _names_at(source, source.positions[data.first])


def too_short(data: Design) -> pd.Index:
    """The names of a panel's sequences that have no row beyond their lags."""
    source = data.labels
    if not source.is_panel:
        return sequence_names(data)[:0]
    return _names_at(source, np.array([rows.start for rows in source.short_rows()], int))


def _names_at(source: Labels, rows: RowNumbers) -> pd.Index:
    index = source.table.index[rows]
    return index.droplevel(list(range(source.depth, index.nlevels)))


def without_names(index: pd.Index, source: Labels) -> pd.Index:
    """The times of `index`, which is a part of that of `source.table`."""
    return index.droplevel(list(range(source.depth))) if source.depth else index


def elapsed(gaps: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Each row's time since the `first` of its sequence, from the `gaps` before the rows."""
    return pd.Series(np.where(first, 0, gaps)).groupby(first.cumsum()).cumsum().to_numpy()


def longest_times(data: Design) -> pd.Index:
    """The times of the longest sequence."""
    source, edges = data.labels, sequence_edges(data)
    longest = np.diff(edges).argmax()
    rows = source.positions[edges[longest] : edges[longest + 1]]
    return without_names(source.table.index[rows], source)


def openings(data: Design) -> RowNumbers:
    """For each row, the first row of its sequence."""
    return np.maximum.accumulate(np.where(data.first, np.arange(len(data)), 0))


def last_rows(data: Design, count: int) -> RowNumbers:
    """The last `count` rows; in a panel, those of each sequence."""
    rows = np.arange(len(data))
    if not data.labels.is_panel:
        return rows[-count:]
    return rows[sequence_edges(data)[data.first.cumsum()] - rows <= count]


def time_ranks(data: Design) -> RowNumbers:
    """Each row's place in time, from 0. The sequences of a panel run side by side."""
    source, rows = data.labels, np.arange(len(data))
    if not source.is_panel:
        return rows
    index = without_names(data.index, source)
    if index.nlevels > 1 or (index.name is not None and index.dtype.kind in "iuf"):
        return index.factorize(sort=True)[0]
    if (times := index_times(index)) is not None:
        return times.factorize(sort=True)[0]
    if np.ptp(np.bincount(data.first.cumsum())[1:]):
        warn(
            "The sequences have no times, so they are taken to begin together. If they do not, "
            "earlier ones are fitted to the future of later ones: give them a time index.",
            DataWarning,
        )
    return rows - openings(data)


def take(data: Design, rows: RowNumbers) -> Design:
    """The `rows`, in order, each with its lags. A sequence begins wherever some are skipped."""
    part, source = jax.tree.map(lambda array: array[rows], data), data.labels
    first = part.first | (np.diff(rows, prepend=-2) > 1)
    return part.with_labels(source._replace(positions=source.positions[rows]), first)
