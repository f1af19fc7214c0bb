"""Whatever the user passes for several sequences, as a named table for each."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from jaxhmm.data.stacked import (
    Stacked,
    coded,
    coded_at,
    counting,
    edges_of,
    ranks_of,
    uncoded,
    under_names,
)
from jaxhmm.data.tables import TableLike, as_pandas, as_table, column_of, is_unlabelled
from jaxhmm.data.text import as_seen
from jaxhmm.data.times.dates import as_dates, counts_steps, is_row_numbers, possible_dates
from jaxhmm.data.times.forms import has_word, speaks_of_time
from jaxhmm.data.times.order import calendar_columns, index_times
from jaxhmm.data.times.placing import MismatchError
from jaxhmm.support.messages import DataWarning, require_known, warn

SEQUENCE = "sequence"
Name = tuple[Hashable, ...]
# The number of the last quarter, month, hour, week, minute or day.
_LAST_PARTS = (4, 12, 23, 24, 52, 53, 59, 365, 366)


class Sequences(NamedTuple):
    """`tables[i]` is the sequence `names[i]`, which has a value for each of the index `levels`.

    A lone series has no levels. Those of a list are `numbered`, and the others are a panel.
    """

    tables: Sequence[pd.DataFrame]
    names: list[Name]
    levels: tuple[Hashable, ...] = ()
    numbered: bool = False

    @property
    def is_panel(self) -> bool:
        return bool(self.levels) and not self.numbered

    def labels(self) -> pd.Index:
        """The labels of all the rows: each one's time, under its sequence's name."""
        tables = Stacked.of(self.tables)
        if not self.levels:
            return tables.table.index
        names = pd.MultiIndex.from_tuples(self.names, names=self.levels)
        return under_names(names, tables.lengths, tables.table.index)


def plain_name(name: Name) -> Hashable:
    values = tuple(part.item() if isinstance(part, np.generic) else part for part in name)  # pyright: ignore
    return values[0] if len(values) == 1 else values


def as_known(names: list[Name], known: Collection[Name]) -> list[Name]:
    """A file that has only the shops "1" and "007" is read with the numbers 1 and 7. They are the same."""
    if not (new := [name for name in names if name not in known]):
        return names
    absent: dict[tuple[str, ...], list[Name]] = {}
    for name in set(known) - set(names):
        absent.setdefault(_written(name), []).append(name)
    found = {}
    for name in new:
        alike = [old for old in absent.get(_written(name), ()) if all(map(_may_be_same, name, old))]
        if len(alike) > 1:
            raise MismatchError(
                f"Sequence {plain_name(name)!r} could be {plain_name(alike[0])!r} or "
                f"{plain_name(alike[1])!r}. Read its column with text=."
            )
        found[name] = alike[0] if alike else name
    return [found.get(name, name) for name in names]


def _may_be_same(part: Hashable, other: Hashable) -> bool:
    return part == other or isinstance(part, str) != isinstance(other, str)


def _written(name: Name) -> tuple[str, ...]:
    return tuple(str(part).lstrip("0") for part in name)


def of_sequence(name: Name) -> str:
    """The words by which a message says which sequence it is about. A lone series needs none."""
    return f" of sequence {plain_name(name)!r}" if name else ""


def split(
    source: TableLike,
    by: Sequence[Hashable] = (),
    expected: Sequence[Hashable] = (),
    by_is_optional: bool = False,
) -> Sequences:
    """The sequences of a table, or of a list, a dictionary or a `groupby` of tables.

    A table is split `by` its columns or index levels, and otherwise by the levels of its index that
    are not the time. `expected` is as for `as_table`.
    """

    def of_table(table: TableLike) -> Sequences:
        return _split_table(as_table(table, expected), by, by_is_optional)

    if isinstance(source, Sequences):
        return source
    if isinstance(source, DataFrameGroupBy | SeriesGroupBy):
        return _with_times(_nested(*_groups(source), of_table))
    if isinstance(source, dict) and source and all(map(_is_table, source.values())):
        parts: dict[Name, TableLike] = {(name,): table for name, table in source.items()}
        return _with_times(_nested(parts, [SEQUENCE], of_table))
    if not (isinstance(source, list | tuple) and source and _rank(source[0]) > 0):
        return _with_times(of_table(source))
    _warn_of_rows(source)
    if len(source) == 1:
        return _with_times(of_table(source[0]))
    found = _nested({(i,): table for i, table in enumerate(source)}, [SEQUENCE], of_table)
    return found._replace(numbered=True) if len(found.levels) == 1 else _with_times(found)


def is_list_of_series(table: TableLike) -> bool:
    return isinstance(table, list | tuple) and len(table) > 1 and _rank(table[0]) > 0


def by_place(tables: Sequence[TableLike], target: Hashable) -> dict[int, pd.DataFrame]:
    """The series of a list, named by their places. A lone column of values is the `target`."""
    nameless = (t.rename(None) if isinstance(t, pd.Series) else t for t in map(as_pandas, tables))
    return {place: as_table(table, [target]) for place, table in enumerate(nameless)}


def list_as_panel(table: TableLike, target: Hashable) -> TableLike:
    """A list of series as `by_place` gives it, but stacked if they are bare numbers. Else `table` itself."""
    if not is_list_of_series(table):
        return table
    if not all(map(_is_bare, table)):
        return by_place(table, target)
    lengths = np.fromiter(map(len, table), int)
    times = coded_at(pd.RangeIndex(lengths.max()), counting(lengths))
    whole = pd.DataFrame(np.concatenate(table)[:, None], times, pd.Index([target]), copy=False)
    names: list[Name] = [(place,) for place in range(len(table))]
    return Sequences(Stacked(whole, edges_of(lengths)), names, (SEQUENCE,))


def _is_bare(values: TableLike) -> bool:
    if isinstance(values, pd.Series) and is_unlabelled(values.index):
        values = values.to_numpy()
    values = np.asarray(values) if type(values) is list else values
    return type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "iuf"


def _rank(value: TableLike) -> int:
    return np.ndim(as_pandas(value))


def _is_table(value: TableLike) -> bool:
    return not isinstance(value, list | tuple) and _rank(value) == 2


def _warn_of_rows(items: Sequence[TableLike]) -> None:
    """Many short lists of one length are more often `array.tolist()` than many sequences."""
    if any(isinstance(item, pd.Series) or _rank(item) != 1 for item in items[:2]):
        return
    width = len(items[0])
    is_narrow = width < len(items) if width <= 8 else 10 * width <= len(items) and width <= 32
    if is_narrow and all(_rank(item) == 1 and len(item) == width for item in items):
        warn(
            f"The list was read as {len(items)} sequences of {width} step(s) each. If its items "
            "are the rows of one table, pass np.array(rows). If they are sequences, make each a "
            "pandas Series, and this warning goes.",
            DataWarning,
        )


def _nested(
    parts: dict[Name, TableLike],
    levels: Sequence[Hashable],
    of_table: Callable[[TableLike], Sequences],
) -> Sequences:
    """The `parts` under their names. Those that hold several sequences add their own names."""
    inner = [of_table(table) for table in parts.values()]
    if all(len(each.tables) == 1 for each in inner):
        return Sequences([each.tables[0] for each in inner], list(parts), tuple(levels))
    if len({each.levels for each in inner}) > 1:
        raise ValueError("Some of the tables hold several sequences, and not all in the same way.")
    return Sequences(
        [table for each in inner for table in each.tables],
        [(*outer, *name) for outer, each in zip(parts, inner, strict=True) for name in each.names],
        (*levels, *inner[0].levels),
    )


def _groups(
    grouped: DataFrameGroupBy | SeriesGroupBy,
) -> tuple[dict[Name, TableLike], tuple[Hashable, ...]]:
    sizes = grouped.size()
    levels = list(sizes.index.names if sizes.ndim == 1 else sizes.columns[:-1])
    parts = {
        name if isinstance(name, tuple) else (name,): table for name, table in grouped if len(table)
    }
    return parts, _checked(levels, parts, len(grouped.obj) - sum(map(len, parts.values())))


def _checked(
    levels: list[Hashable], names: Collection[Name], nameless: int
) -> tuple[Hashable, ...]:
    """The `levels`, each with a name, unless some rows are `nameless`, or there are none."""
    if nameless:
        raise ValueError(
            f"{nameless} row(s) have no value of {plain_name(tuple(levels))!r}, and so belong to no "
            "sequence. Name them, or drop them."
        )
    if not names:
        raise ValueError("The table has 0 rows.")
    spellings: dict[Name, Name] = {}
    for name in names:
        seen = tuple(as_seen(part) if isinstance(part, str) else part for part in name)
        if (other := spellings.setdefault(seen, name)) is not name:
            warn(
                f"The names {plain_name(other)!a} and {plain_name(name)!a} look alike, "
                "but were taken as two sequences. If they are one, spell them alike.",
                DataWarning,
            )
            break
    return tuple(SEQUENCE if level is None else level for level in levels)


def _split_table(table: pd.DataFrame, by: Sequence[Hashable], optional: bool) -> Sequences:
    index, choices = table.index, [*table.columns, *filter(None, table.index.names)]
    if optional and not all(name in choices for name in by):
        by = ()
    for name in by:
        require_known("column to split by", name, choices)
    outer = [i for i, name in enumerate(index.names) if name in by] if by else _naming_levels(index)
    keys = [index.get_level_values(i) for i in outer if not by]
    keys += [
        index.get_level_values(name) if name in index.names else pd.Index(column_of(table, name))
        for name in by
    ]
    if not keys:
        return Sequences([table], [()])
    # A name can serve as an input too, so it stays as a column.
    table = table.copy(deep=False)
    for key in keys:
        if key.name is not None and key.name not in table.columns and table.columns.nlevels == 1:
            table[key.name] = key
    whole = len(outer) == index.nlevels
    table = as_table(table.reset_index(drop=True) if whole else table.droplevel(outer))
    table, names = table.set_axis(coded(table.index)), pd.MultiIndex.from_arrays(keys)
    ranks = ranks_of(names)
    if (ranks[1:] < ranks[:-1]).any():
        order = ranks.argsort(kind="stable")
        table, names, ranks = table.take(order), names.take(order), ranks[order]
    begins = np.flatnonzero(np.diff(ranks, prepend=ranks.dtype.type(-1)))
    listed = names.take(begins).tolist()
    levels = _checked(list(names.names), listed, int(np.sum(ranks < 0)))
    return Sequences(Stacked(table, np.append(begins, len(table))), listed, levels)


def _naming_levels(index: pd.Index) -> list[int]:
    """The levels of a MultiIndex that name sequences. The others tell the time."""
    if not isinstance(index, pd.MultiIndex) or not len(index):
        return []
    # Repeated, since it takes a few numbers such as 202403 to be read as dates.
    levels = [level.repeat(4) for level in index.remove_unused_levels().levels]
    numbers = range(index.nlevels)
    dated = [
        i for i in numbers if levels[i].dtype.kind not in "iu" and as_dates(levels[i]) is not None
    ]
    timed = [i for i in numbers if _tells_time(levels[i])]
    counts = [i for i in numbers if levels[i].dtype.kind in "iuf"]
    # Of two dated levels, the outer is a vintage or a cohort.
    times = [i for i in timed if i not in dated[:-1]] or counts[-1:] or [index.nlevels - 1]
    if _are_years(levels[0]) and not timed:
        times = [0]
    outer = [i for i in numbers if i not in times]
    may_differ = math.prod(len(index.levels[i]) + 1 for i in outer) >= len(index)
    if not outer or (may_differ and index.droplevel(times).is_unique):
        return []
    inner = levels[outer[0]]
    if outer[0] < times[0] or len(outer) > 1 or not _could_divide(inner):
        return outer
    # As `groupby([dates.year, dates.month])` leaves them, under one name or none.
    if inner.name is None or inner.name == levels[times[0]].name:
        if dated:
            warn(
                "The index was read as the times of one series, its inner level as parts of a day or "
                "a year. If that level names sequences, give it a name, and pass that as by=.",
                DataWarning,
            )
        return []
    warn(
        f"The index level {inner.name!r} was read as the names of {inner.nunique()} sequences. If "
        f"so, by={inner.name!r} ends this warning. If it is a part of the time, reset the index.",
        DataWarning,
    )
    return outer


def _tells_time(level: pd.Index) -> bool:
    is_clock = level.inferred_type == "time"
    return is_clock or speaks_of_time(level.name) or index_times(level) is not None


def _are_years(level: pd.Index) -> bool:
    is_nameless = level.name is None and level.dtype.kind in "iu"
    return is_nameless and bool(((level >= 1800) & (level <= 2200)).all())


def _could_divide(level: pd.Index) -> bool:
    """Whether whole numbers could be the quarters, months, weeks or hours of a longer time."""
    if level.dtype.kind not in "iu" or has_word(level.name, "id|code|no|key") or (level < 0).any():
        return False
    last = level.to_numpy().max(initial=0)
    return last in _LAST_PARTS or (level.name is None and last < 24)


def _with_times(sequences: Sequences) -> Sequences:
    """A panel, each sequence oldest first. If its rows are only numbered, it takes its time column."""
    if not sequences.is_panel:
        return sequences
    tables = Stacked.of(sequences.tables)
    index = uncoded(tables.table.index[:1])
    if is_row_numbers(index):
        tables = _on_time_columns(tables, sequences.levels) or tables
    elif all(map(speaks_of_time, index.names)) and (index.nlevels > 1 or index.dtype.kind in "iuf"):
        tables = _sorted_if_times(tables) or tables
    return sequences._replace(tables=tables)


def _on_time_columns(tables: Stacked, taken: Sequence[Hashable]) -> Stacked | None:
    """The tables under the first index of times that their columns offer."""
    whole = tables.table
    taken = [*taken, *(name for lacked in tables.lacking.values() for name in lacked)]
    columns = [(name, column) for name, column in whole.items() if name not in taken]
    # A month alone would serve for a short sequence, but not beside another year's.
    parts = [name for name, _ in calendar_columns(columns)]
    for name, column in [each for each in columns if len(parts) < 2 or each[0] not in parts]:
        if column.dtype.kind in "iuf":
            may_be_time = speaks_of_time(name)
        else:
            may_be_time = column.dtype.kind == "m" or as_dates(pd.Index(column)) is not None
        if may_be_time:
            if found := _sorted_if_times(tables.on(pd.Index(column))):
                return found
        elif (readings := possible_dates(column)) and all(map(readings[0].equals, readings)):
            return tables.on(readings[0].tz_localize(None).rename(name))
    if len(parts) < 2:
        return None
    return _sorted_if_times(tables.on(pd.MultiIndex.from_frame(whole.loc[:, parts])))


def _sorted_if_times(tables: Stacked) -> Stacked | None:
    """It is None unless each index could be its table's times. A measurement such as a duration cannot."""
    ordered, times = tables.sorted(), coded(tables.table.index)
    if not ordered.in_order().all():
        return None
    if times.nlevels > 1 or as_dates(times.levels[0]) is not None:
        return ordered
    shuffled = np.flatnonzero(~tables.in_order() & ~tables.in_order(falling=True))
    own = (times.codes[0][tables.edges[i] : tables.edges[i + 1]] for i in shuffled)
    return ordered if all(counts_steps(times.levels[0][codes]) for codes in own) else None
