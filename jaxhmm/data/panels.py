"""Whatever the user passes for several sequences, as one table for each."""

import datetime
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.tables import as_table, column_of
from jaxhmm.data.text import as_seen
from jaxhmm.data.times.dates import (
    as_dates,
    counts_steps,
    has_word,
    is_row_numbers,
    possible_dates,
    speaks_of_time,
)
from jaxhmm.data.times.order import calendar_columns, index_times
from jaxhmm.support.messages import DataWarning, require_known, warn

SEQUENCE = "sequence"
Name = tuple[Hashable, ...]


class Sequences(NamedTuple):
    """`tables[i]` is the sequence `names[i]`, which has a value for each of the index `levels`.

    A lone series has no levels. Those of a list are `numbered`, and the others are a panel.
    """

    tables: list[pd.DataFrame]
    names: list[Name]
    levels: tuple[Hashable, ...] = ()
    numbered: bool = False

    @property
    def is_panel(self) -> bool:
        return bool(self.levels) and not self.numbered

    def title(self, i: int) -> str:
        """How a message refers to sequence `i`, or nothing for a lone series."""
        return f"sequence {plain_name(self.names[i])!r}" if self.levels else ""

    def labels(self) -> pd.Index:
        """The labels of all the rows: each one's time, under its sequence's name."""
        first = self.tables[0].index
        if not self.levels:
            return first
        lengths = [len(table) for table in self.tables]
        names = [pd.Index(list(part)).repeat(lengths) for part in zip(*self.names, strict=True)]
        times = first.append([table.index for table in self.tables[1:]])
        if self.numbered:
            return pd.MultiIndex.from_arrays([*names, times], names=[SEQUENCE, first.name])
        inner = [times.get_level_values(i) for i in range(times.nlevels)]
        return pd.MultiIndex.from_arrays([*names, *inner], names=[*self.levels, *times.names])


def plain_name(name: Name) -> Hashable:
    values = tuple(part.item() if isinstance(part, np.generic) else part for part in name)  # pyright: ignore
    return values[0] if len(values) == 1 else values


def split(
    source: Any,
    by: Sequence[Hashable] = (),
    expected: Sequence[Hashable] = (),
    by_is_optional: bool = False,
) -> Sequences:
    """The sequences of a table, or of a list, a dictionary or a `groupby` of tables.

    A table is split `by` its columns or index levels, and otherwise by the levels of its index that
    are not the time. `expected` is as for `as_table`.
    """

    def of_table(table: Any) -> Sequences:
        return _split_table(as_table(table, expected), by, by_is_optional)

    if isinstance(source, DataFrameGroupBy | SeriesGroupBy):
        return _with_times(_nested(*_groups(source), of_table))
    if isinstance(source, dict) and source and all(map(_is_table, source.values())):
        return _with_times(
            _nested({(name,): t for name, t in source.items()}, [SEQUENCE], of_table)
        )
    if not (isinstance(source, list | tuple) and source and _rank(source[0]) > 0):
        return _with_times(of_table(source))
    _warn_of_rows(source)
    if len(source) == 1:
        return _with_times(of_table(source[0]))
    found = _nested({(i,): table for i, table in enumerate(source)}, [SEQUENCE], of_table)
    return found._replace(numbered=True) if len(found.levels) == 1 else _with_times(found)


def _rank(value: Any) -> int:
    return np.ndim(as_pandas(value))


def _is_table(value: Any) -> bool:
    return not isinstance(value, list | tuple) and _rank(value) == 2


def _warn_of_rows(items: Sequence[Any]) -> None:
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


def _nested(parts: dict[Name, Any], levels: Sequence[Hashable], of_table: Any) -> Sequences:
    """The `parts` under their names. Those that hold several sequences add their own names."""
    inner: list[Sequences] = [of_table(table) for table in parts.values()]
    if all(len(each.tables) == 1 for each in inner):
        return Sequences([each.tables[0] for each in inner], list(parts), tuple(levels))
    if len({each.levels for each in inner}) > 1:
        raise ValueError("Some of the tables hold several sequences, and not all in the same way.")
    return Sequences(
        [table for each in inner for table in each.tables],
        [(*outer, *name) for outer, each in zip(parts, inner, strict=True) for name in each.names],
        (*levels, *inner[0].levels),
    )


def _groups(grouped: Any) -> tuple[dict[Name, Any], list[Hashable]]:
    sizes = grouped.size()
    levels = list(sizes.index.names if sizes.ndim == 1 else sizes.columns[:-1])
    parts = {
        name if isinstance(name, tuple) else (name,): table for name, table in grouped if len(table)
    }
    lost = len(grouped.obj) - sum(map(len, parts.values()))
    if lost or not parts:
        raise ValueError(
            f"{lost} row(s) have no value of {levels[0] if len(levels) == 1 else levels!r}, and so "
            "belong to no sequence. Name them, or drop them."
            if lost
            else "The table has 0 rows."
        )
    spellings: dict[Name, Name] = {}
    for name in parts:
        seen = tuple(as_seen(part) if isinstance(part, str) else part for part in name)
        if (other := spellings.setdefault(seen, name)) is not name:
            warn(
                f"The names {plain_name(other)!a} and {plain_name(name)!a} look alike, "
                "but were taken as two sequences. If they are one, spell them alike.",
                DataWarning,
            )
            break
    return parts, [SEQUENCE if level is None else level for level in levels]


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
    parts, levels = _groups(table.groupby(keys, observed=True))
    return Sequences(list(parts.values()), list(parts), tuple(levels))


def _naming_levels(index: pd.Index) -> list[int]:
    """The levels of a MultiIndex that name sequences. The others tell the time."""
    if not isinstance(index, pd.MultiIndex) or not len(index):
        return []
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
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
    if not outer or index.droplevel(times).is_unique:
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


def _tells_time(level: Any) -> bool:
    is_clock = isinstance(level[0], datetime.time)
    return is_clock or speaks_of_time(level.name) or index_times(level) is not None


def _are_years(level: Any) -> bool:
    is_nameless = level.name is None and level.dtype.kind in "iu"
    return is_nameless and 1800 <= level.min() <= level.max() <= 2200


def _could_divide(level: Any) -> bool:
    """Whether whole numbers could be the quarters, months, weeks or hours of a longer time."""
    if level.dtype.kind not in "iu" or has_word(level.name, "id|code|no|key") or level.min() < 0:
        return False
    return level.max() in (4, 12, 23, 24, 52, 53, 59, 365, 366) or (
        level.name is None and level.max() < 24
    )


def _with_times(sequences: Sequences) -> Sequences:
    """A panel, each sequence oldest first. If its rows are only numbered, it takes its time column."""
    if not sequences.is_panel:
        return sequences
    tables = sequences.tables
    if all(is_row_numbers(table.index) for table in tables):
        tables = next(_indexed_by_time(tables, sequences.levels), tables)
    if all(map(_is_counted, tables)):
        tables = [table.sort_index() for table in tables]
    return sequences._replace(tables=tables)


def _is_counted(table: pd.DataFrame) -> bool:
    index = table.index
    if index.nlevels > 1:
        return index.is_unique and all(speaks_of_time(name) for name in index.names)
    return index.dtype.kind in "iuf" and speaks_of_time(index.name) and counts_steps(index)


def _indexed_by_time(tables: list[pd.DataFrame], taken: Sequence[Hashable]) -> Iterator[list[Any]]:
    """The tables under each index that their columns offer. A measurement such as a duration is none."""
    columns = [(name, column) for name, column in tables[0].items() if name not in taken]
    columns = [each for each in columns if all(each[0] in table for table in tables)]
    # A month alone would serve for a short sequence, but not beside another year's.
    parts = [name for name, _ in calendar_columns(columns)]
    for name, column in [each for each in columns if len(parts) < 2 or each[0] not in parts]:
        if column.dtype.kind in "iufm" or as_dates(pd.Index(column)) is not None:
            if column.dtype.kind not in "iuf" or speaks_of_time(name):
                indexed = [table.set_index([name], drop=False) for table in tables]
                if all(_could_be_times(table.index) for table in indexed):
                    yield indexed
            continue
        readings = possible_dates(pd.concat([table[name] for table in tables]))
        if readings and all(readings[0].equals(each) for each in readings):
            dates = readings[0].tz_localize(None).rename(name)
            ends = np.cumsum([0, *map(len, tables)])
            yield [t.set_axis(dates[a:b]) for t, (a, b) in zip(tables, pairwise(ends), strict=True)]
    if len(parts) > 1:
        indexed = [table.set_index(parts, drop=False) for table in tables]
        if all(table.index.is_unique for table in indexed):
            yield indexed


def _could_be_times(index: pd.Index) -> bool:
    dates = as_dates(index)
    return counts_steps(index if dates is None else dates)
