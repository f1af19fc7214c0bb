"""The tables of many sequences, held as one. A loop over 100,000 DataFrames would take minutes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxhmm.data.times.calendar import (
    SPARSE_GRID,
    Frequency,
    is_trading_calendar,
    on_the_wall,
    share_of_steps,
    step_with_holes,
    time_grid,
    usual_step,
)
from jaxhmm.data.times.dates import as_dates, is_dated
from jaxhmm.data.times.order import index_times, time_columns

RowNumbers = Int[np.ndarray, " row"]
Counts = Int[np.ndarray, " sequence"]
Flags = Bool[np.ndarray, " sequence"]

_EVERY_WEEKDAY = 0b1111111
# So many days show on which weekdays a series is closed.
_THREE_WEEKS = 21


@dataclass(frozen=True, eq=False)
class Stacked(Sequence[pd.DataFrame]):
    """A list of tables, of which the i-th is rows `edges[i]` to `edges[i + 1]` of `table`.

    The index of `table` has only the times, which may be `coded`. Table i had none of the columns
    `lacking[i]`.
    """

    table: pd.DataFrame
    edges: RowNumbers
    lacking: Mapping[int, pd.Index] = field(default_factory=dict)

    @classmethod
    def of(cls, tables: Sequence[pd.DataFrame]) -> "Stacked":
        if isinstance(tables, Stacked):
            return tables
        whole = _end_to_end(tables)
        lacking = {
            i: whole.columns.difference(table.columns, sort=False)
            for i, table in enumerate(tables)
            if table.shape[1] < whole.shape[1]
        }
        return cls(whole, edges_of([len(table) for table in tables]), lacking)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, i: Any) -> Any:
        i = range(len(self))[int(i)]
        table = self._rows(*self.edges[i : i + 2])
        return table.drop(columns=self.lacking[i]) if i in self.lacking else table

    @property
    def lengths(self) -> Counts:
        return np.diff(self.edges)

    def on(self, times: pd.Index) -> "Stacked":
        """The same tables, with these `times` as their index."""
        return replace(self, table=self.table.set_axis(coded(times)))

    def count_moves(self, moves: Bool[np.ndarray, " move"]) -> Counts:
        """For each table, how many of its moves from one row to the next are marked."""
        marked, begins = np.flatnonzero(moves), self.edges[:-1]
        ends = np.maximum(self.edges[1:] - 1, begins)
        return marked.searchsorted(ends) - marked.searchsorted(begins)

    def in_order(self, falling: bool = False) -> Flags:
        """Which tables have times that rise throughout, or fall."""
        ranks = ranks_of(self.table.index)
        earlier, later = (ranks[1:], ranks[:-1]) if falling else (ranks[:-1], ranks[1:])
        return self.count_moves((later <= earlier) | (earlier < 0)) == 0

    def seem_in_order(self) -> Flags:
        """Which tables have times that rise, in the index or else in every column that may hold them."""
        if index_times(self[0].index) is not None:
            return self.in_order()
        each = [self.on(times).in_order() for _, times in time_columns(self.table)]
        return np.all([self.in_order(), *each], 0)

    def sorted(self) -> "Stacked":
        if self.in_order().all():
            return self
        numbers = np.arange(len(self), dtype=np.int32).repeat(self.lengths)
        order = np.lexsort((ranks_of(self.table.index), numbers))
        return replace(self, table=self.table.take(order))

    def replaced(self, tables: Mapping[int, pd.DataFrame]) -> "Stacked":
        """With these `tables` at their places, which are in rising order."""
        if not tables:
            return self
        pieces, lengths, done = [], self.lengths, 0
        for i, table in tables.items():
            pieces += [self._rows(done, self.edges[i]), table] if done < self.edges[i] else [table]
            lengths[i], done = len(table), self.edges[i + 1]
        return Stacked(_end_to_end([*pieces, self._rows(done, self.edges[-1])]), edges_of(lengths))

    def _rows(self, begin: int, end: int) -> pd.DataFrame:
        rows = self.table.iloc[begin:end]
        is_mixed = len(self) > 1 and rows.index.dtype == object
        if is_mixed or isinstance(rows.index, pd.MultiIndex):
            return rows.set_axis(uncoded(rows.index))
        return rows


def _end_to_end(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    filled = [table for table in tables if len(table)] or tables[:1]
    return filled[0] if len(filled) == 1 else pd.concat(filled)


def edges_of(lengths: Counts | list[int]) -> RowNumbers:
    """The row on which each sequence begins, and then the number of rows."""
    return np.append(0, np.cumsum(lengths))


def counting(lengths: Counts) -> RowNumbers:
    """0, 1, 2 and so on, afresh in each sequence."""
    counts = np.arange(lengths.sum(), dtype=np.int32)
    counts -= edges_of(lengths)[:-1].astype(np.int32).repeat(lengths)
    return counts


def coded(index: pd.Index) -> Any:
    """The labels as a MultiIndex, even of one level: small codes, into the sorted distinct values."""
    if isinstance(index, pd.MultiIndex) and all(x.is_monotonic_increasing for x in index.levels):
        return index
    return pd.MultiIndex.from_arrays([index.get_level_values(i) for i in range(index.nlevels)])


def coded_at(labels: pd.Index, places: RowNumbers) -> pd.MultiIndex:
    """`coded(labels[places])`, without spelling out a label for each place."""
    is_used = np.zeros(len(labels), bool)
    is_used[places] = True
    used = coded(labels[is_used])
    codes = [each[is_used.cumsum() - 1][places] for each in used.codes]
    return pd.MultiIndex(used.levels, codes, names=used.names, verify_integrity=False)


def uncoded(index: pd.Index) -> pd.Index:
    """The inverse of `coded`. Labels that were stacked with those of other types get their own back."""
    return index.get_level_values(0).infer_objects() if index.nlevels == 1 else index


def ranks_of(index: pd.Index) -> RowNumbers:
    """Numbers that sort as the labels do. That of a missing label is negative."""
    labels = coded(index)
    ranks = labels.codes[0]
    for level, codes in zip(labels.levels[1:], labels.codes[1:], strict=True):
        ranks = np.where(codes < 0, -1, ranks.astype(np.int64) * len(level) + codes)
    return ranks


def under_names(names: pd.Index, lengths: Counts | int, times: pd.Index) -> pd.MultiIndex:
    """The labels of the rows of sequences that have these `names` and `lengths`."""
    outer, inner = coded(names), coded(times)
    codes = [*(each.repeat(lengths) for each in outer.codes), *inner.codes]
    return pd.MultiIndex(
        [*outer.levels, *inner.levels],
        codes,
        names=[*outer.names, *inner.names],
        verify_integrity=False,
    )


def on_shared_calendar(tables: Stacked, freq: Frequency | None) -> tuple[Stacked, Flags]:
    """Do what `on_every_step` would to those `tables` of numbers that plainly keep the panel's calendar.

    That calendar is made of the times of all. The flags mark the tables that are settled. The others have a
    calendar of their own, or some fault, and are left to be looked at one by one.
    """
    times, none = coded(tables.table.index), np.zeros(len(tables), bool)
    distinct, lengths = times.levels[0], tables.lengths
    is_ordered = times.nlevels == 1 and (is_dated(distinct) or distinct.dtype.kind in "iufm")
    if not (is_ordered and lengths.all() and times.codes[0].min() >= 0):
        return tables, none
    tables = tables.on(times).sorted() if is_dated(distinct) else tables.on(times)
    settled = tables.in_order()
    if freq is None and as_dates(distinct) is None:  # Mere numbers have no holes.
        return tables, settled | (index_times(distinct) is None)
    step = freq or step_with_holes(distinct)
    try:
        calendar = distinct if step is None else time_grid(distinct, step)
    except ValueError:
        return tables, none
    if (places := calendar.get_indexer(distinct).astype(np.int32)).min() < 0:
        return tables, none

    places = places[ranks_of(tables.table.index)]
    first = places[tables.edges[:-1]]
    spans = places[tables.edges[1:] - 1] - first + 1
    is_filled = settled
    if freq is None:
        is_whole = is_plain = has_holes = lengths == len(distinct)
        if not is_whole.all():
            is_plain, has_holes = _how_they_keep(as_dates(calendar), tables, places, spans)
        is_filled = settled & (is_whole | (has_holes & is_dated(distinct)))
        settled = is_filled | (settled & is_plain)
    if not (is_filled & (spans > lengths)).any():
        return tables, settled

    spans = np.where(is_filled, spans, lengths)
    rows = np.where(is_filled.repeat(lengths), places - first.repeat(lengths), counting(lengths))
    rows += edges_of(spans)[:-1].astype(np.int32).repeat(lengths)
    values = np.full((spans.sum(), tables.table.shape[1]), np.nan)
    labels = first.repeat(spans) + counting(spans)
    values[rows], labels[rows] = tables.table.to_numpy(), places
    table = pd.DataFrame(values, coded_at(calendar, labels), tables.table.columns, copy=False)
    return Stacked(table, edges_of(spans)), settled


def _how_they_keep(
    calendar: pd.Index, tables: Stacked, places: RowNumbers, spans: Counts
) -> tuple[Flags, Flags]:
    """Which tables surely have no holes, and which have only holes that are surely missing rows.

    Their rows are at these `places` of the `calendar`, and reach over so many `spans` of it.
    """
    lengths, begins = tables.lengths, tables.edges[:-1]
    is_unbroken, none = spans == lengths, np.zeros(len(tables), bool)
    days = on_the_wall(calendar).to_numpy("datetime64[D]").astype(int)
    if is_trading_calendar(calendar):
        reach = days[places[tables.edges[1:] - 1]] - days[places[begins]]
        is_daily = reach <= 2 * lengths
        return is_daily & (is_unbroken | (reach > _THREE_WEEKS)), none
    if share_of_steps(calendar, usual_step(calendar)) < 1:
        return none, none
    is_skip = np.diff(places) != 1
    has_holes = (2 * tables.count_moves(is_skip) < lengths - 2) & (spans <= SPARSE_GRID * lengths)
    if np.diff(days).min() <= 1:
        # A series is never closed if it runs straight into each day of the week at some time.
        weekdays = np.where(np.diff(days, prepend=days[0]) > 0, 1 << days % 7, 0)
        bits = weekdays.astype(np.uint8)[places]
        bits[1:][is_skip] = bits[begins] = 0
        has_holes &= np.bitwise_or.reduceat(bits, begins) == _EVERY_WEEKDAY
    return is_unbroken, has_holes
