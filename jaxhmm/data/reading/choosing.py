"""Which columns of a table give its time."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.reading.cells import Kind, span
from jaxhmm.data.reading.compact import compact_seconds, could_be_serial, holds_dates
from jaxhmm.data.reading.header import (
    COUNTERS,
    PARTS,
    bare,
    part,
    says_aside,
    says_other,
    says_time,
)
from jaxhmm.data.reading.periods import are_in_cycle, with_weeks_marked
from jaxhmm.data.reading.times import is_clock, is_whole
from jaxhmm.data.times.dates import calendar_part, divides_years, has_word, speaks_of_time
from jaxhmm.support.messages import DataWarning, warn


def time_columns(table: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> list[Hashable]:
    """The first candidate that tells the rows apart, or else the best of those that repeat."""
    repeating: list[tuple[int, list[Hashable]]] = []
    for names in _candidates(table, kinds):
        # A time of day that has blanks is needed only where the days repeat.
        known = list(takewhile(lambda name: not table[name].hasnans, names))
        if len(known) in (1, 3, 4) and known != names and calendar_part(known[-1]) != 0:
            names = known if table.duplicated(known).mean() < 0.5 else names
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
    yield from filter(
        None, [_named_parts(table, clocks), _year_and_part(table), _unnamed_parts(table)]
    )
    numeric = [name for name in table if table[name].dtype.kind in "if" and table.shape[1] > 1]
    for name in filter(says_time, numeric):
        if holds_dates(table[name]):
            yield _with_clock(table, name, clocks)
    for name in table:
        if not says_other(name) and with_weeks_marked(column := table[name]) is not column:
            yield [name]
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
    hours = [name for name in table if part(name) == "hour" and is_whole(table[name].dropna())]
    compact = [
        name
        for name in table
        if bare(name) in ("time", "hhmm", "hhmmss") and name != date and not column.is_unique
        if is_whole(known := table[name].dropna()) and compact_seconds(known) is not None
    ]
    return [date, *(clocks or hours or compact)[:1]]


def _named_parts(table: pd.DataFrame, clocks: list[Hashable]) -> list[Hashable]:
    """A year, a month, a day and so on, by their names."""
    parts: dict[str | None, Hashable] = {}
    for name in table:
        # After the month and the hour, a second "mm" is the minute.
        is_minute = bare(name) == "mm" and {"month", "hour"} <= parts.keys()
        parts.setdefault("minute" if is_minute else part(name), name)
    if "year" not in parts or not is_whole(table[parts["year"]]):
        return []
    chain = ["year", "quarter"] if "month" not in parts else [p for p in PARTS if p != "quarter"]
    found = [parts[p] for p in takewhile(parts.__contains__, chain)]
    found = found[:2] if table[found[:3]].isna().to_numpy().any() else found
    return found + clocks[:1] * (len(found) == 3) if len(found) > 1 else []


def _year_and_part(table: pd.DataFrame) -> list[Hashable]:
    """A year beside the number of a week or of a day, or beside codes such as M01 or DJF."""

    def divides(name: Hashable, column: Any) -> bool:
        if not is_whole(column):
            in_cycle = speaks_of_time(name) and are_in_cycle(table[years[0]], column)
            return in_cycle or divides_years(name, column)
        is_week = calendar_part(name) == 3 and column.between(0, 53).all()
        is_day = calendar_part(name) == 4 and 31 < column.max() <= 366 and column.min() > 0
        # A plural, as in weeks_open, is a duration.
        return (is_week or is_day) and not has_word(name, "weeks|days|per|sales|total")

    years = [name for name, column in table.items() if _are_years(column) and not says_other(name)]
    parts = [name for name, column in table.items() if years and divides(name, column)]
    years = [name for name in years if calendar_part(name) == 0 or part(name) == "year"] or [
        name for name in years if parts and not table[name].is_unique
    ]
    return [years[0], parts[0]] if years and parts else []


def _unnamed_parts(table: pd.DataFrame) -> list[Hashable]:
    """Neighbouring columns that step as a year, a month, a day, an hour and a minute do."""
    columns = list(table)
    at = next((i for i, name in enumerate(columns[:5]) if _are_years(table[name])), len(columns))
    names = list(
        takewhile(
            lambda name: (isinstance(name, int) or speaks_of_time(name)) and is_whole(table[name]),
            columns[at : at + 5],
        )
    )
    count = next((n for n in range(2, len(names) + 1) if not table.duplicated(names[:n]).any()), 0)
    parts: Any = table[names[:count]].to_numpy().T
    if count == 2 and parts[1].min() > 0 and parts[1].max() < 14:
        steps = np.diff((12 * parts[0] + parts[1])[parts[1] < 13])
        return names[:2] if set(np.abs(steps)) == {1} else []
    if count < 3:
        return []
    fields = dict(zip(["year", "month", "day", "hour", "minute"], parts, strict=False))
    if any(abs(values).max() > 60 for values in parts[1:]):
        return []
    steps = pd.to_datetime(pd.DataFrame(fields), errors="coerce").diff().iloc[1:]
    steps = steps * (1 if steps.iloc[0] > pd.Timedelta(0) else -1)
    is_even = (steps > pd.Timedelta(0)).all() and steps.mean() < 1.5 * steps.median()
    return names[:count] if is_even else []


def _are_years(column: Any) -> bool:
    return is_whole(column) and column.between(1000, 2999).all()


def _is_counter(column: Any) -> bool:
    is_year = column.name == 0 and _are_years(column) and set(np.abs(np.diff(column))) == {1}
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
    if len(names) == 1 and bare(names[0]) in ("time", "period") and min(table.shape) > 1:
        column: Any = table[names[0]]
        if column.dtype.kind in "if" and could_be_serial(column):
            warn(
                f"The times in column {names[0]!r} were kept as numbers. If they are a "
                "spreadsheet's dates, format them as dates, or name the column 'date'.",
                DataWarning,
            )
    return names


def point_out_no_time(table: pd.DataFrame) -> None:
    """A lone column has no other to be its time, and `design` orders a panel by its count of steps."""
    named = [name for name in table if says_time(name) or speaks_of_time(name)]
    named = [name for name in named if not says_other(name)]
    named = [name for name in named if table[name].dtype.kind in "if" and not table[name].hasnans]
    counts = [name for name in named if bare(name) in COUNTERS and part(name) is None]
    if table.shape[1] < 2 or any(_is_panel(table, [name]) for name in counts):
        return
    unique = [name for name in named if is_whole(table[name]) and table[name].is_unique]
    cure = (
        f"If column {unique[0]!r} holds it, give time={unique[0]!r}."
        if unique
        else "Name its column, or its parts from the year down, with time=. If there is none, "
        "time=False ends this warning."
    )
    warn(f"No time was found, so the rows are taken to be oldest first. {cure}", DataWarning)
