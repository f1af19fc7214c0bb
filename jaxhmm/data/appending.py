"""A design with further rows: those of the next day, added to the series that they continue."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.columns import Columns
from jaxhmm.data.conforming import sequences_of
from jaxhmm.data.design import Design, encoded_table, from_encoded, ordered
from jaxhmm.data.panels import SEQUENCE, Name, Sequences, as_known, of_sequence, plain_name
from jaxhmm.data.sequences import without_names
from jaxhmm.data.stacked import RowNumbers, Stacked, coded, coded_at, counting, edges_of
from jaxhmm.data.tables import TableLike
from jaxhmm.data.text import decoded
from jaxhmm.data.times.calendar import share_on_calendar
from jaxhmm.data.times.clock import ClockCounts
from jaxhmm.data.times.dates import as_dates, is_dated, is_row_numbers
from jaxhmm.data.times.order import in_continuous_time, on_its_times
from jaxhmm.data.times.placing import (
    FEW_ROWS,
    MOSTLY,
    MismatchError,
    Places,
    agreement,
    labels_like,
    ordered_times,
    placed,
    placed_in_continuous_time,
    placed_next,
)
from jaxhmm.support.messages import (
    DataWarning,
    as_python,
    gathered_warnings,
    require_known,
    row_name,
    warn,
)

# Two values agree if they differ by no more than a trip through a text file can make them.
ROUNDING = 1e-10
# So many equal values, other than the commonest, do not come by chance.
MANY_EQUAL = 20


class Stretch(NamedTuple):
    """Consecutive rows of the sequence `name`, lags included. `steps` has the harmonics' clock."""

    name: Name
    index: pd.Index  # pyright: ignore[reportIncompatibleMethodOverride]
    values: Float[np.ndarray, "row column"]
    steps: ClockCounts | None


class Joined(NamedTuple):
    """A sequence with new rows; whether their labels go on from its own; and their values for old rows."""

    stretch: Stretch
    goes_on: bool
    repeated: Float[np.ndarray, "row column"]


def appended(data: Design, rows: TableLike, revise: bool = False) -> Design:
    """`data` and then `rows`, as `Fit.append` describes."""
    require_known("revise", revise, (False, True))
    history, has_index = History(data), isinstance(rows, pd.Series | pd.DataFrame)
    found = history.sequences_of(rows)
    if (whole := history.joined_at_once(found, revise)) is not None:
        return whole
    stretches = list(history.stretches)
    for name, table in zip(found.names, found.tables, strict=True):
        if name in history.last:
            stretches[history.last[name]] = history.joined(name, table, has_index, revise).stretch
        else:
            stretches.append(history.alone(name, table))
    order = history.order_of([each.name for each in stretches])
    return history.design_of([stretches[i] for i in order])


def continued(data: Design, rows: TableLike) -> TableLike:
    """`rows` as a forecast starts from them: each sequence that goes on from one of `data` gets its past.

    It goes on if its labels lead beyond the last old row, and it agrees with at least half of any old values
    that it repeats. The others are then revisions.
    If none does, `rows` are returned as they are.
    """
    if rows is None or rows is data:
        return rows
    history, found = History(data), {}
    theirs = rows.labels.columns.known_regimes if isinstance(rows, Design) else None
    if theirs not in (None, history.source.columns.known_regimes):
        return rows
    stretches, doubts = [], []
    with contextlib.suppress(MismatchError), gathered_warnings():
        new = history.sequences_of(rows)
        tables = dict(zip(new.names, new.tables, strict=True))
        if history.source.numbered and len(tables) > 1:
            return rows
        for name in tables.keys() & history.last.keys():
            with contextlib.suppress(MismatchError):
                stretch, goes_on, repeated = history.joined(name, tables[name], revise=True)
                past = history.stretches[history.last[name]].values
                if goes_on and _is_same_series(past, repeated, len(history.source.columns.targets)):
                    found[name] = stretch
                elif goes_on:
                    doubts.append(name)
        if found:
            stretches = [
                found.get(name) or history.alone(name, table) for name, table in tables.items()
            ]
    if doubts:
        warn(
            f"The rows{of_sequence(doubts[0])} have other values than the fit's on the dates that they "
            "share, so they are taken as a series of their own, with no past. If they are revised values, "
            "append them with revise=True.",
            DataWarning,
        )
    return history.design_of(stretches) if stretches else rows


def _is_same_series(old: np.ndarray, new: np.ndarray, targets: int) -> bool:
    if not _contradict(old, new).any():
        return True
    return agreement(old[:, :targets], new[:, :targets], ROUNDING)[0] >= 1 / 2


class History:
    """The rows of a design, as the `old` sequences. A sequence goes on from the `last` one of its name."""

    def __init__(self, data: Design):
        self.source = source = data.labels
        self.old, self._rows = as_sequences(data)
        self._tables = tables = Stacked.of(self.old.tables)
        self.last = {name: number for number, name in enumerate(self.old.names)}
        self._longest = tables.table.index[slice(*tables.edges[tables.lengths.argmax() :][:2])]
        # A long table numbers its rows across the sequences, and those numbers are no times.
        self._has_times = not (
            source.is_panel
            and _are_row_numbers(self._longest)
            and tables.table.index[tables.edges[:-1]].nunique() > max(len(tables) / 2, 1)
        )

    @cached_property
    def stretches(self) -> list[Stretch]:
        table, steps = self._tables.table, self.source.steps
        values, spans = table.to_numpy(), starmap(slice, pairwise(self._tables.edges))
        steps = None if steps is None else steps[self._rows]
        return [
            Stretch(name, table.index[at], values[at], None if steps is None else steps[at])
            for name, at in zip(self.old.names, spans, strict=True)
        ]

    def sequences_of(self, rows: TableLike) -> Sequences:
        """Those that `rows` has, under the names that the old rows give them."""
        source, columns = self.source, self.source.columns
        if isinstance(rows, Sequences):
            found = rows
        elif isinstance(rows, Design) and len(rows):
            found = with_texts(as_sequences(rows)[0], rows.labels.columns)
        elif (
            isinstance(rows, Design)
            or getattr(rows := _as_rows(rows, columns), "shape", (1,))[0] == 0
        ):
            return Sequences([], [])
        else:
            found = sequences_of(rows, columns)
        if len(set(found.names)) < len(found.names):
            raise MismatchError("The design skips some rows. Pass the table itself.")
        if len(found.tables) == 1 and not (found.is_panel and source.is_panel):
            if source.is_panel and len(self.last) > 1:
                raise MismatchError(
                    f"The rows do not say which of the {len(self.last)} sequences they belong to. Give "
                    f"them by name, as the old rows were: by {plain_name(columns.by)!r}."
                )
            return self.old._replace(tables=found.tables, names=self.old.names[-1:])
        if (len(found.levels), found.numbered) != (source.depth, source.numbered):
            raise MismatchError(
                f"The rows hold {len(found.tables)} sequence(s), which are not named as the old ones are. "
                "Give them in the form that the old rows had."
            )
        if found.numbered and len(found.tables) < len(self.last):
            raise MismatchError(
                f"The list has {len(found.tables)} tables for {len(self.last)} sequences. Give one for "
                "each, in the same order, or a lone table for the last."
            )
        return found._replace(names=as_known(found.names, self.last))

    def order_of(self, names: list[Name]) -> list[int]:
        """A new sequence goes where `design` would put it: a table's are sorted, and a dictionary's not."""
        source, order, old = self.source, list(range(len(names))), list(self.last)
        if (
            len(names) > len(self.old.names)
            and source.is_panel
            and source.columns.by != (SEQUENCE,)
        ):
            with contextlib.suppress(TypeError):
                return sorted(order, key=names.__getitem__) if old == sorted(old) else order
        return order

    def joined_at_once(self, new: Sequences, revise: bool) -> Design | None:
        """What `joined` and `alone` would make of a panel that has one calendar, or else None.

        The series that do not plainly keep it, or have some fault, are still left to those.
        """
        source, columns, old = self.source, self.source.columns, self._tables
        is_plain = source.is_panel and columns.continuous_time is None and not columns.clock
        if not (is_plain and new.names and len(self.last) == len(old) and is_dated(self._longest)):
            return None
        given = Stacked.of(new.tables)
        ours, theirs = coded(old.table.index), coded(given.table.index)
        known, dates = ours.levels[0], as_dates(theirs.levels[0])
        if dates is None or theirs.nlevels > 1 or given.lacking or theirs.codes[0].min() < 0:
            return None
        # The holidays of a trading calendar are judged by the longest series.
        share = 1 if columns.freq else share_on_calendar(known)
        if share < (MOSTLY if len(known) == len(self._longest) else 1) or len(known) < FEW_ROWS:
            return None
        try:
            calendar, places = placed(known, dates, columns.freq)
        except MismatchError:
            return None
        old_places, places = ours.codes[0].astype(int), places[theirs.codes[0]]

        names = list(dict.fromkeys([*self.last, *new.names]))
        order = self.order_of(names)
        numbers = {names[i]: number for number, i in enumerate(order)}
        olds, news = (np.array([numbers[n] for n in each], int) for each in (self.last, new.names))
        owners = news.repeat(given.lengths)
        firsts, lasts = np.full(len(names), len(calendar)), np.full(len(names), -1)
        np.minimum.at(firsts, owners, places.clip(0))
        firsts[olds], lasts[olds] = old_places[old.edges[:-1]], old_places[old.edges[1:] - 1]
        has_holes = (lasts - firsts + 1)[olds] != old.lengths
        np.maximum.at(lasts, owners, places.clip(0))
        if (lengths := lasts - firsts + 1).min() <= columns.longest_lag:
            return None
        starts = edges_of(lengths)[:-1] - firsts
        rows = starts[owners] + places.clip(firsts[owners])

        values = np.full((lengths.sum(), old.table.shape[1]), np.nan)
        values[starts[olds].repeat(old.lengths) + old_places] = old.table.to_numpy()
        added = encoded_table(given.table.set_axis(new.labels()), columns).to_numpy()
        is_odd = (places < firsts[owners]) | pd.Index(rows).duplicated()
        if not revise:
            is_odd |= _contradict(values[rows], added).any(1)
        values[rows] = _merged(values[rows], added, revise)
        has_own_steps = ~np.isin(news, olds) & (lengths[news] != given.lengths)
        apart = np.unique(np.concatenate([olds[has_holes], news[has_own_steps], owners[is_odd]]))

        names, given_at, others = list(numbers), pd.Index(news).get_indexer(apart), {}
        for number, i in zip(apart.tolist(), given_at, strict=True):
            name, table = names[number], given[i] if i >= 0 else given.table.head(0)
            own = (
                self.joined(name, table, True, revise).stretch
                if name in self.last
                else self.alone(name, table)
            )
            others[number] = pd.DataFrame(own.values, own.index, old.table.columns)
        times = coded_at(calendar, firsts.repeat(lengths) + counting(lengths))
        whole = pd.DataFrame(values, times, old.table.columns, copy=False)
        tables = Stacked(whole, edges_of(lengths)).replaced(others)
        return from_encoded(self.old._replace(tables=tables, names=names), columns, None)

    def alone(self, name: Name, table: pd.DataFrame) -> Stretch:
        """A sequence that has no past here."""
        columns, where = self.source.columns, of_sequence(name)
        table = ordered(self._on_its_times(table, where), columns, where)
        index, values = table.index, encoded_table(table, columns, where).to_numpy()
        if columns.continuous_time is None and as_dates(self._longest) is not None:
            index = labels_like(self._longest, index)  # All sequences hold dates in one form.
        return Stretch(name, index, values, columns.clock and columns.clock.steps(index))

    def joined(
        self, name: Name, table: pd.DataFrame, has_index: bool = False, revise: bool = False
    ) -> Joined:
        """The sequence `name` with the rows of `table`.

        Without `has_index`, row numbers may be only those that an array is given.
        """
        past = self.stretches[self.last[name]]
        columns, where = self.source.columns, of_sequence(name)
        if not len(table):
            return Joined(past, False, past.values)
        table, known = self._on_its_times(table, where), len(past.index)
        _require_columns(table, columns, where)
        new = encoded_table(table, columns, where).to_numpy()
        is_labelled = self._is_labelled(table.index, past.index, has_index)
        try:
            if columns.continuous_time is not None:
                index, places = placed_in_continuous_time(past.index, table.index)
            elif is_labelled:
                index, places = placed(past.index, table.index, columns.freq, self._longest)
            else:
                places = _places_without_labels(past, table.index, new[:, : len(columns.targets)])
                index = placed_next(past.index, max(places.max() + 1 - known, 0), columns.freq)
        except MismatchError as error:
            prefix = f"In sequence {plain_name(name)!r}: " if name else ""
            raise MismatchError(f"{prefix}{error}") from None
        if early := np.count_nonzero(places < 0):
            warn(
                f"{early} row(s){where} come before the first old one, {index[0]}, and are left out.",
                DataWarning,
            )
        values = np.full((len(index), new.shape[1]), np.nan)
        values[places[places >= 0]] = new[places >= 0]
        repeated = values[:known].copy()
        if not revise:
            _require_agreement(past, repeated, columns, where)
        values[:known] = _merged(past.values, repeated, revise)

        steps = past.steps
        if columns.clock and steps is not None:
            is_counted = columns.clock.unit == "rows"
            steps = steps[0] + np.arange(len(index)) if is_counted else columns.clock.steps(index)
        is_linked = ordered_times(past.index) is not None or known - 1 in places
        goes_on = is_labelled and is_linked and places.min() > 0 and places.max() >= known
        return Joined(Stretch(name, index, values, steps), bool(goes_on), repeated)

    def design_of(self, stretches: list[Stretch]) -> Design:
        """A stretch with no row beyond its lags stays in the table, until later rows lengthen it."""
        source, lag = self.source, self.source.columns.longest_lag
        short = [each.name for each in stretches if len(each.index) <= lag]
        if len(short) > sum(len(each.index) <= lag for each in self.stretches):
            warn(
                f"{len(short)} sequence(s) have no row beyond the longest lag, {lag}, and so no "
                f"predictions yet. The last is {plain_name(short[-1])!r}.",
                DataWarning,
            )
        names, (index, *others), values, steps = zip(*stretches, strict=True)
        times = index.append(others) if others else index
        table = pd.DataFrame(np.concatenate(values), times, source.table.columns)
        tables = Stacked(table, edges_of([len(each) for each in values]))
        steps = None if source.steps is None else np.concatenate(steps)
        sequences = Sequences(tables, list(names), source.levels, source.numbered)
        return from_encoded(sequences, source.columns, steps)

    def _on_its_times(self, table: pd.DataFrame, where: str) -> pd.DataFrame:
        """`table` indexed by its columns of times, if the old rows were."""
        past, source = self._longest, self.source.columns.continuous_time
        if source is not None:
            return in_continuous_time(table, past.name if past.name in table else source, where)
        if past.nlevels > 1 and table.index.nlevels == 1 and all(n in table for n in past.names):
            return table.set_index(past.names, drop=False)
        times = as_dates(past)
        return on_its_times(table, past, past if times is None else placed_next(times, 9, None))

    def _is_labelled(self, new: pd.Index, past: pd.Index, has_index: bool) -> bool:
        """Any table can have row numbers from 0. They count only if they take in all the old ones."""
        if self.source.columns.continuous_time is not None:
            return True
        if not self._has_times or (_are_row_numbers(past) and new.dtype.kind != past.dtype.kind):
            return False
        if is_row_numbers(new) and new[0] == 0:
            return has_index and is_row_numbers(past) and past[-1] in new
        return True


def _are_row_numbers(index: pd.Index) -> bool:
    return is_row_numbers(index) and as_dates(index) is None


def as_sequences(data: Design) -> tuple[Sequences, RowNumbers | slice]:
    """Each stretch of consecutive rows of a design, lags included; and those rows of its table."""
    source, lag = data.labels, data.labels.columns.longest_lag
    begins = source.positions[data.first] - lag
    ends = source.positions[np.append(data.first[1:], True)] + 1
    if lag and (short := [(at.start, at.stop) for at in source.short_rows()]):
        spans = np.hstack([[begins, ends], np.transpose(short)])
        begins, ends = spans[:, spans[0].argsort(kind="stable")]
    lengths, index = ends - begins, source.table.index
    # A slice keeps the frequency of the index.
    is_whole = np.array_equal(begins[1:], ends[:-1])
    rows = slice(begins[0], ends[-1]) if is_whole else begins.repeat(lengths) + counting(lengths)
    table = source.table.iloc[rows]
    tables = Stacked(table.set_axis(without_names(table.index, source)), edges_of(lengths))
    parts = [index[begins].get_level_values(i).tolist() for i in range(source.depth)]
    names = list(zip(*parts, strict=True)) if parts else [()] * len(begins)
    return Sequences(tables, names, source.levels, source.numbered), rows


def with_texts(sequences: Sequences, columns: Columns) -> Sequences:
    """The same, with their texts in place of the codes."""
    tables = Stacked.of(sequences.tables)
    return sequences._replace(tables=replace(tables, table=decoded(tables.table, columns.levels)))


def _as_rows(rows: TableLike, columns: Columns) -> TableLike:
    """A table, where `rows` is one row on its own or a list of rows. Anything else stays as it is."""
    wanted = columns.required
    if np.isscalar(rows) or getattr(rows, "shape", None) == ():
        return np.asarray(rows).reshape(1)
    if isinstance(rows, pd.Series):
        is_row = rows.index.nlevels == 1 and all(name in rows.index for name in wanted)
        if not is_row or (len(wanted) == 1 and rows.index.dtype.kind in "iu"):
            return rows
        labelled = pd.DataFrame([rows.to_dict()], None if rows.name is None else [rows.name])
        if isinstance(rows.name, tuple):  # The row has lost the names of its levels.
            names = [*columns.by, *[None] * (len(rows.name) - len(columns.by))]
            labelled.index = pd.MultiIndex.from_tuples([rows.name], names=names)
        return labelled
    if isinstance(rows, Mapping) and rows and all(map(pd.api.types.is_scalar, rows.values())):
        return pd.DataFrame([rows])
    if isinstance(rows, list | tuple):
        if all(isinstance(row, Mapping) for row in rows):
            return pd.DataFrame(list(rows))
        if all(isinstance(row, list | tuple) and len(row) == len(wanted) for row in rows):
            return np.array(rows)
    is_flat = (
        np.isscalar(rows[0]) if isinstance(rows, list | tuple) else getattr(rows, "ndim", 0) == 1
    )
    return np.asarray(rows)[None] if is_flat and len(wanted) > 1 else rows


def _places_without_labels(past: Stretch, numbers: pd.Index, targets: np.ndarray) -> Places:
    """Straight after the old rows, unless the new ones prove to begin by repeating those."""
    known, count = len(past.index), len(targets)
    places = np.arange(count)
    if is_row_numbers(past.index) and past.index.is_unique and is_row_numbers(numbers):
        places = past.index.get_indexer(numbers)
    if len(shared := np.flatnonzero((places >= 0) & (places < known))) > 1:
        ours = past.values[places[shared], : targets.shape[1]]
        share, equal = agreement(ours, targets[shared], ROUNDING)
        if share > MOSTLY and (known - 1 in places or equal >= MANY_EQUAL):
            beyond = np.arange(count) - shared[-1]
            return np.where(beyond > 0, known - 1 + beyond, places)
    return known + np.arange(count)


def _contradict(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.abs(old - new) > ROUNDING * np.abs(old)


def _merged(old: np.ndarray, new: np.ndarray, revise: bool) -> np.ndarray:
    """Each fills the other's gaps. Where both have a value, the old one stands, unless it is revised."""
    kept, other = (new, old) if revise else (old, new)
    return np.where(np.isnan(kept), other, kept)


def _require_columns(table: pd.DataFrame, columns: Columns, where: str) -> None:
    for name in columns.required:
        if name not in table and name not in table.index.names:
            raise ValueError(
                f"The new rows{where} lack the column {as_python(name)!r}, and have "
                f"{as_python(list(table)[:20])}. If its values are not out yet, add it as an empty column."
            )


def _require_agreement(past: Stretch, new: np.ndarray, columns: Columns, where: str) -> None:
    if not len(wrong := np.argwhere(_contradict(past.values, new))):
        return
    row, column = wrong[0]
    name = columns.used[column]
    texts = columns.levels.get(name)
    was, now = (
        texts[int(v[row, column])] if texts else float(v[row, column]) for v in (past.values, new)
    )
    hint = (
        " If these rows are new, number them on from the old." if is_row_numbers(past.index) else ""
    )
    raise MismatchError(
        f"The rows contradict the old ones: column {name!r}{where} has {as_python(now)!r} at row "
        f"{row_name(past.index[row])}, where it had {as_python(was)!r}. To replace the old "
        f"values, append with revise=True.{hint}"
    )
