"""Which columns of a table give its time."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.files.cells import Kind, span
from jaxhmm.data.files.compact import compact_seconds, could_be_serial, holds_dates
from jaxhmm.data.files.naming import COUNTERS, PARTS, bare, part, says_aside, says_date, says_time
from jaxhmm.data.files.times import is_clock, is_whole
from jaxhmm.support.messages import DataWarning, warn


def time_columns(table: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> list[Hashable]:
    """The first candidate that tells the rows apart, or else the best of those that repeat."""
    repeating: list[tuple[int, list[Hashable]]] = []
    for names in _candidates(table, kinds):
        distinct = len(table[names].drop_duplicates())
        if distinct == len(table) and not (repeating and says_aside(names[0])):
            return _checked(table, names)
        if says_aside(names[0]) and (repeating or distinct == 1):
            continue
        plain = bare(names[0]) in COUNTERS and part(names[0]) is None
        if distinct > 1 and not says_aside(names[0]) and (plain or _is_panel(table, names)):
            return _checked(table, names)
        repeating.append((distinct, names))
    best = max(
        repeating, key=lambda each: (each[0] > 1, not says_aside(each[1][0]), each[0]), default=None
    )
    return _checked(table, best[1] if best else [])


def _candidates(table: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> Iterator[list[Hashable]]:
    """From the plainest to the most doubtful: dates, parts of dates, and numbers."""
    stamped = [name for name in table if kinds.get(name) == "time"]
    clocks = [name for name in stamped if is_clock(table[name])]
    dates = [name for name in stamped if name not in clocks]
    for name in dates:
        if name == dates[0] or not table[name].hasnans:
            has_clock = table[name].astype(str).str.contains(":").any()
            yield [name] if has_clock else _with_clock(table, name, clocks)
    if parts := _parts(table, clocks):
        yield parts
    numeric = [name for name in table if table[name].dtype.kind in "if" and table.shape[1] > 1]
    for name in filter(says_time, numeric):
        if holds_dates(table[name]):
            yield _with_clock(table, name, clocks)
    yield from ([name] for name in numeric if _is_counter(table[name]))
    for name in numeric:
        if not says_time(name) and holds_dates(table[name]):
            yield _with_clock(table, name, clocks)


def _with_clock(table: pd.DataFrame, date: Hashable, clocks: list[Hashable]) -> list[Hashable]:
    column: Any = table[date]
    if column.dtype.kind in "if" and (column.max() > 1e8 or (column % 1 > 0).any()):
        return [date]  # It has the time of day in it.
    if span(str(column.iloc[0])) == "quarter":
        return [date]
    hours = [name for name in table if part(name) == "hour" and is_whole(table[name])]
    compact = [
        name
        for name in table
        if bare(name) in ("time", "hhmm", "hhmmss") and name != date and not column.is_unique
        if is_whole(table[name]) and compact_seconds(table[name]) is not None
    ]
    return [date, *(clocks or hours or compact)[:1]]


def _parts(table: pd.DataFrame, clocks: list[Hashable]) -> list[Hashable]:
    """A year, a month, a day and so on, by their names; or the first two columns, by their steps."""
    parts = {part(name): name for name in table if part(name) and not table[name].hasnans}
    if "year" in parts and is_whole(table[parts["year"]]):
        chain = (
            ["year", "quarter"] if "month" not in parts else [p for p in PARTS if p != "quarter"]
        )
        found = [parts[p] for i, p in enumerate(chain) if all(q in parts for q in chain[: i + 1])]
        if len(found) > 1:
            return found + clocks[:1] * (len(found) == 3)
    if list(table)[:2] == [0, 1] and is_whole(table[0]) and is_whole(table[1]):
        months = np.diff(12 * table[0] + table[1])
        if (
            table[0].between(1000, 2999).all()
            and table[1].between(1, 12).all()
            and set(np.abs(months)) == {1}
        ):
            return [0, 1]
    return []


def _is_counter(column: Any) -> bool:
    is_year = (
        column.name == 0
        and is_whole(column)
        and column.between(1000, 2999).all()
        and set(np.abs(np.diff(column))) == {1}
    )
    if not is_year and bare(column.name) not in COUNTERS:
        return False
    return (column.is_monotonic_increasing or column.is_monotonic_decreasing) and column.is_unique


def _is_panel(table: pd.DataFrame, names: list[Hashable]) -> bool:
    """Whether the times repeat only because the table has several series, with a name for each."""
    times = len(table[names].drop_duplicates())
    return any(
        (column.dtype.kind == "O" or is_whole(column))
        and not says_time(name)
        and part(name) is None
        and column.nunique() * times <= 2 * len(table) >= 4 * column.nunique()
        and not table.duplicated([*names, name]).any()
        for name, column in table.items()
        if name not in names
    )


def _checked(table: pd.DataFrame, names: list[Hashable]) -> list[Hashable]:
    """Point out numbers that may be dates, but are not taken as such."""
    for name in names[:1] or list(table):
        column: Any = table[name]
        if column.dtype.kind not in "if" or len(names) > 1 or min(table.shape) == 1:
            continue
        if names and bare(name) in ("time", "period") and could_be_serial(column):
            warn(
                f"The times in column {name!r} were kept as numbers. If they are a spreadsheet's "
                "dates, format them as dates, or name the column 'date'.",
                DataWarning,
            )
        named = says_date(name) and "dat" in bare(name) and is_whole(column)
        if not names and named and column.min() > 10_000 and (np.diff(column) < 0).all():
            warn(
                f"Column {name!r} may hold dates, newest first, in a form that is not known. "
                f"If so, give time={name!r} to order the rows by it.",
                DataWarning,
            )
    return names
