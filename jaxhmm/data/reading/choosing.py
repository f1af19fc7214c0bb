"""Which columns of a table give its time."""

from collections.abc import Hashable, Iterator
from itertools import dropwhile, takewhile

import numpy as np
import pandas as pd

from jaxhmm.data.reading.times import are_in_cycle, is_clock, with_parts_lettered
from jaxhmm.data.times.dates import (
    FIELDS,
    compact_seconds,
    could_be_serial,
    divides_years,
    from_fields,
    is_whole,
    spelt_out,
    year_first,
)
from jaxhmm.data.times.forms import (
    COUNTERS,
    bare_name,
    field_of,
    has_word,
    says,
    span,
    speaks_of_time,
    unit_of,
)
from jaxhmm.support.messages import DataWarning, warn


def choose_time(table: pd.DataFrame, stamped: list[Hashable]) -> list[Hashable]:
    """The first candidate that tells the rows apart, or else the best of those that repeat.

    `stamped` are the columns that are written as dates or as times of day.
    """
    repeating: list[tuple[tuple[bool, bool, int], list[Hashable]]] = []
    for names in _candidates(table, stamped):
        # A time of day that has blanks is needed only where the days repeat.
        known = list(takewhile(lambda name: not table[name].hasnans, names))
        if len(known) in (1, 3, 4) and known != names and unit_of(known[-1]) != "year":
            names = known if table.duplicated(known).mean() < 0.5 else names
        distinct, is_aside = len(table[names].drop_duplicates()), says(names[0], "aside")
        if is_aside and (repeating or distinct == 1 < len(table)):
            continue
        is_main = distinct > 1 and not is_aside
        if distinct == len(table) or (
            is_main and (_is_whole_time(names[0]) or _is_panel(table, names))
        ):
            _point_out_serial(table, names)
            return names
        repeating.append(((distinct > 1, not is_aside, distinct), names))
    return max(repeating, key=lambda each: each[0])[1] if repeating else []


def _candidates(table: pd.DataFrame, stamped: list[Hashable]) -> Iterator[list[Hashable]]:
    """From the plainest to the most doubtful: dates, parts of dates, and numbers."""
    columns = dict(table.items())
    clocks = [name for name in stamped if is_clock(columns[name])]
    dates = [name for name in stamped if name not in clocks]
    for name in dates:
        if name == dates[0] or not columns[name].hasnans:
            yield _with_clock(table, columns[name], clocks)
    parts = _named_parts(table, clocks), _year_and_part(table), _unnamed_parts(table)
    yield from filter(None, parts)
    if len(columns) == 1:  # A lone column of numbers is the series itself.
        return
    numeric = [each for each in columns.values() if each.dtype.kind in "if"]
    named = [each for each in numeric if says(each.name, "time")]
    yield from (_with_clock(table, each, clocks) for each in named if _holds_dates(each))
    for name, column in columns.items():
        if not says(name, "other") and with_parts_lettered(column) is not column:
            yield [name]
    yield from ([each.name] for each in numeric if _is_counter(each))
    others = [c for c in numeric if not says(c.name, "time") and not says(c.name, "other")]
    yield from (_with_clock(table, each, clocks) for each in others if _holds_dates(each))


def _with_clock(table: pd.DataFrame, dates: pd.Series, clocks: list[Hashable]) -> list[Hashable]:
    """The names of a column of dates and of the one that gives their time of day, if they lack it."""
    if dates.dtype.kind in "if":
        has_clock = dates.max() > 1e8 or (dates % 1 > 0).any()
    else:
        has_clock = dates.astype(str).str.contains(":").any()
    if has_clock or span(str(dates.iloc[0])) == "quarter":
        return [dates.name]
    hours = [
        name for name, each in table.items() if field_of(name) == "hour" and is_whole(each.dropna())
    ]
    compact = [
        name
        for name, each in table.items()
        if bare_name(name) in ("time", "hhmm", "hhmmss")
        and name != dates.name
        and not dates.is_unique
        if compact_seconds(each.dropna()) is not None
    ]
    return [dates.name, *(clocks or hours or compact)[:1]]


def _named_parts(table: pd.DataFrame, clocks: list[Hashable]) -> list[Hashable]:
    """A year, a month, a day and so on, by their names."""
    parts: dict[str | None, Hashable] = {}
    for name in table:
        # After the month and the hour, a second "mm" is the minute.
        is_minute = bare_name(name) == "mm" and {"month", "hour"} <= parts.keys()
        parts.setdefault("minute" if is_minute else field_of(name), name)
    if "year" not in parts or not is_whole(pd.Series(table[parts["year"]])):
        return []
    chain = FIELDS if "month" in parts else ("year", "quarter")
    found = [parts[p] for p in takewhile(parts.__contains__, chain)]
    found = found[:2] if table[found[:3]].isna().to_numpy().any() else found
    if len(found) == 3:
        return found + clocks[:1]
    return found if len(found) > 1 else []


def _year_and_part(table: pd.DataFrame) -> list[Hashable]:
    """A year beside the number of a week or of a day, or beside codes such as M01 or DJF."""

    def divides(name: Hashable, column: pd.Series) -> bool:
        if not is_whole(column):
            in_cycle = speaks_of_time(name) and are_in_cycle(pd.Series(table[years[0]]), column)
            return in_cycle or divides_years(name, column)
        is_week = unit_of(name) == "week" and column.between(0, 53).all()
        is_day = unit_of(name) == "day" and 31 < column.max() <= 366 and column.min() > 0
        # A plural, as in weeks_open, is a duration.
        return (is_week or is_day) and not has_word(name, "weeks|days|per|sales|total")

    years = [
        name for name, column in table.items() if _are_years(column) and not says(name, "other")
    ]
    parts = [name for name, column in table.items() if years and divides(name, column)]
    years = [name for name in years if unit_of(name) == "year" or field_of(name) == "year"] or [
        name for name in years if parts and not table[name].is_unique
    ]
    return [years[0], parts[0]] if years and parts else []


def _unnamed_parts(table: pd.DataFrame) -> list[Hashable]:
    """Neighbouring columns that step as a year, a month, a day, an hour and a minute do."""
    columns = dropwhile(
        lambda each: not _are_years(each), (c for _, c in table.iloc[:, :9].items())
    )
    vague = takewhile(
        lambda each: not isinstance(each.name, str) or speaks_of_time(each.name), columns
    )
    names = [each.name for each in takewhile(is_whole, vague)][:5]
    count = next((n for n in range(2, len(names) + 1) if not table.duplicated(names[:n]).any()), 0)
    parts = table[names[:count]].to_numpy().T
    if count == 2 and parts[1].min() > 0 and parts[1].max() < 14:
        steps = np.diff((12 * parts[0] + parts[1])[parts[1] < 13])
        return names[:2] if set(np.abs(steps)) == {1} else []
    if count < 3 or np.abs(parts[1:]).max() > 60:
        return []
    steps = pd.Series(from_fields(*parts)).diff().iloc[1:]
    steps = steps * (1 if steps.iloc[0] > pd.Timedelta(0) else -1)
    is_even = (steps > pd.Timedelta(0)).all() and steps.mean() < 1.5 * steps.median()
    return names[:count] if is_even else []


def _are_years(column: pd.Series) -> bool:
    return is_whole(column) and column.between(1000, 2999).all()


def _is_counter(column: pd.Series) -> bool:
    """Whether numbers are in order, and either named as a time, or successive years that come first."""
    is_year = column.name == 0 and _are_years(column) and set(np.abs(np.diff(column))) == {1}
    if not is_year and bare_name(column.name) not in COUNTERS:
        return False
    return (column.is_monotonic_increasing or column.is_monotonic_decreasing) and column.is_unique


def _is_panel(table: pd.DataFrame, names: list[Hashable]) -> bool:
    """Whether the times repeat only because the table has several series, with a name for each."""
    times = len(table[names].drop_duplicates())
    return any(
        (column.dtype.kind == "O" or is_whole(column))
        and not says(name, "time")
        and field_of(name) is None
        and column.nunique() * max(times, 4) <= 2 * len(table)
        and not table.duplicated([*names, name]).any()
        for name, column in table.items()
        if name not in names
    )


def _is_whole_time(name: Hashable) -> bool:
    """Whether a name, such as `t`, is that of the whole time and not of a part."""
    return bare_name(name) in COUNTERS and field_of(name) is None


def _holds_dates(column: pd.Series) -> bool:
    """Whether a numeric column shows itself to be dates, by its name or by moving as they do."""
    name = column.name
    column = column.loc[~column.between(1600, 2199)]  # Without any yearly rows.
    if not 29_000 < column.abs().max() < 1e14:
        return False
    if (dates := year_first(column)) is None:
        is_plain = bare_name(name) in ("date", "datum", "fecha", "datetime", "timestamp")
        is_likely = is_plain or _is_steady(column.dropna().to_numpy(float).round(5))
        return says(name, "date") and is_likely and spelt_out(column) is not None
    if says(name, "time") and not says(name, "other"):
        return True
    values, read = column.loc[dates.notna()].to_numpy(float), dates.dropna()
    if not read.dt.year.between(1700, 2100).all() or read.nunique() < 3:
        return False
    # An identifier may count from 20210301, but it does not leap from the 31st to the 1st.
    if dates.hasnans and np.diff(np.unique(values)).max() < 70:
        return False
    if (read.dt.day == 1).all() and (read.dt.hour == 0).all():
        moments = (12 * read.dt.year + read.dt.month).to_numpy(float)
    else:
        moments = (read - read.min()).dt.total_seconds().to_numpy()
    one_way = max((np.diff(moments) >= 0).mean(), (np.diff(moments) <= 0).mean())
    if values.max() < 1e6:  # One in eight numbers of six digits could be a month.
        return _is_steady(moments) and one_way >= (1 if read.is_unique else 2 / 3)
    return _is_steady(moments) or (one_way == 1 and len(read) > 4) or read.nunique() > 20


def _is_steady(moments: np.ndarray) -> bool:
    """Whether half of the steps between the distinct values are the same."""
    counts = np.unique(np.diff(np.unique(moments)).round(4), return_counts=True)[1]
    return counts.max(initial=0) >= max(2, counts.sum() / 2)


def _point_out_serial(table: pd.DataFrame, names: list[Hashable]) -> None:
    """Warn of numbers that may be a spreadsheet's dates, but are not taken as such."""
    column = pd.Series(table[names[0]])
    is_vague = (
        len(names) == 1 and bare_name(names[0]) in ("time", "period") and min(table.shape) > 1
    )
    if is_vague and column.dtype.kind in "if" and could_be_serial(column):
        warn(
            f"The times in column {names[0]!r} were kept as numbers. If they are a "
            "spreadsheet's dates, format them as dates, or name the column 'date'.",
            DataWarning,
        )


def point_out_no_time(table: pd.DataFrame) -> None:
    """A lone column has no other to be its time, and `design` orders a panel by its count of steps."""
    named = [name for name in table if says(name, "time") or speaks_of_time(name)]
    named = [name for name in named if not says(name, "other")]
    named = [name for name in named if table[name].dtype.kind in "if" and not table[name].hasnans]
    if table.shape[1] < 2 or any(
        _is_whole_time(name) and _is_panel(table, [name]) for name in named
    ):
        return
    unique = [name for name in named if table[name].is_unique and is_whole(pd.Series(table[name]))]
    cure = (
        f"If column {unique[0]!r} holds it, give time={unique[0]!r}."
        if unique
        else "Name its column, or its parts from the year down, with time=. If there is none, "
        "time=False ends this warning."
    )
    warn(f"No time was found, so the rows are taken to be oldest first. {cure}", DataWarning)
