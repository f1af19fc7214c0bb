"""Whatever the user passes for several sequences, as one table for each."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from jaxhmm.data.tables import as_table, column_of, refuse_foreign
from jaxhmm.data.times.dates import as_dates, is_calendar_part, is_row_numbers, is_time_name
from jaxhmm.data.times.order import index_times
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
    refuse_foreign(value)
    return np.ndim(value)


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
    if _is_year_and_part(levels):
        return []
    dated = [
        i for i in numbers if levels[i].dtype.kind not in "iu" and as_dates(levels[i]) is not None
    ]
    timed = [
        i for i in numbers if index_times(levels[i]) is not None or is_calendar_part(levels[i].name)
    ]
    counts = [i for i in numbers if levels[i].dtype.kind in "iuf"]
    # Of two dated levels, the outer is a vintage or a cohort.
    times = [i for i in timed if i not in dated[:-1]] or counts[-1:] or [index.nlevels - 1]
    outer = [i for i in numbers if i not in times]
    one_row_each = not outer or index.droplevel(times).is_unique
    return [] if one_row_each else outer


def _is_year_and_part(levels: list[Any]) -> bool:
    """As `groupby([dates.year, dates.month])` leaves them: whole numbers, under one name or none."""
    if len({level.name for level in levels}) > 1 or any(x.dtype.kind not in "iu" for x in levels):
        return False
    return 1800 <= levels[0].min() <= levels[0].max() <= 2200 and levels[1].max() <= 366


def _with_times(sequences: Sequences) -> Sequences:
    """A panel whose rows are only numbered is indexed by its time column, if it has one."""
    tables = sequences.tables
    if not sequences.is_panel or not all(is_row_numbers(table.index) for table in tables):
        return sequences
    for name, column in tables[0].items():
        could_be = (
            column.dtype.kind not in "iuf" or is_time_name(name) or "date" in str(name).lower()
        )
        if not could_be or name in sequences.levels or index_times(pd.Index(column)) is None:
            continue
        if all(name in table and table[name].is_unique for table in tables):
            return sequences._replace(tables=[t.set_index([name], drop=False) for t in tables])
    return sequences
