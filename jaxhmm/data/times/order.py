"""The order of one sequence's rows: oldest first, with a row for each step. And doubts about that order."""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.times.calendar import Frequency, step_with_holes, time_grid
from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.dates import (
    as_dates,
    counts_steps,
    divides_years,
    holds_days,
    is_dated,
    is_row_numbers,
    possible_dates,
)
from jaxhmm.data.times.forms import CALENDAR_PARTS, calendar_part, is_time_name, speaks_of_time
from jaxhmm.support.messages import as_python

Named = tuple[Hashable, pd.Series | pd.Index]  # A column, or a level of the index, and its name.

# Sorting hides a restart of the times, so `read_table` leaves its column in `DataFrame.attrs`.
RESTARTS_BY = "jaxhmm.restarts_by"
FALLING_STEPS = 7  # Eight values in a random order fall throughout once in 40,320 times.


def in_time_order(table: pd.DataFrame, freq: Frequency | None, where: str = "") -> pd.DataFrame:
    """Oldest first; with `freq`, one row for each step, absent ones empty."""
    index = table.index
    times = index if isinstance(freq, int) else index_times(index)
    if times is None and freq is None:
        return table
    times = index if times is None else times
    if freq is None and not (is_dated(index) or holds_days(index)):
        # Labels that repeat are no clock after all, and plain numbers may wrap round, as hours do.
        wraps = not (is_dated(times) or times.is_monotonic_decreasing)
        if times.hasnans or times.has_duplicates or wraps:
            return table
    elif times.hasnans:
        raise ValueError(f"Row {np.argmax(pd.isna(times))}{where or ' of the table'} has no date.")
    elif times.has_duplicates:
        by = restarting_by(table, times)
        cure = "Add up, average or drop the repeats, or name the separate series with by=."
        raise ValueError(
            f"The time {index[times.duplicated()][0]}{where} occurs more than once. "
            + (cure if by is None else _split_advice(by))
        )
    if freq is not None or index.dtype.kind == "M":
        table = table.set_axis(times)
    if not times.is_monotonic_increasing:
        table = table.iloc[times.argsort()]
    if freq is None or table.empty:
        return table
    grid = time_grid(table.index, freq)
    stray = table.index[~table.index.isin(grid)]
    if len(stray):
        raise ValueError(
            f"The time {stray[0]}{where} is not on the grid of freq={as_python(freq)!r}."
        )
    return table.reindex(grid)


def on_every_step(table: pd.DataFrame, freq: Frequency | None, where: str = "") -> pd.DataFrame:
    """`in_time_order`, where dates that are even but for some holes need no `freq`."""
    table = in_time_order(table, freq, where)
    step = step_with_holes(table.index) if freq is None else None
    return table if step is None else in_time_order(table, step, where)


def in_continuous_time(table: pd.DataFrame, source: Hashable, where: str = "") -> pd.DataFrame:
    """`table` on an index of its times, which are dates or floats, and increase.

    `source` is a design's `continuous_time`: a column, or True for the index.
    """
    if source is not True and source in table:
        index = pd.Index(table[source], name=source)
    elif source is True or table.index.name == source:
        index = table.index
    else:
        raise ValueError(
            f"The table{where} has no column {as_python(source)!r}, which holds the times."
        )
    name, times = "the index" if source is True else repr(source), _continuous_times(index)
    if times is None:
        raise ValueError(
            f"continuous_time needs numbers or dates, but {name}{where} has {as_python(index[0])!r}."
        )
    if len(absent := np.flatnonzero(~np.isfinite(Clock.continuous(times).steps(times)))):
        raise ValueError(f"Row {absent[0]}{where} has no time in {name}.")
    if len(falls := np.flatnonzero(times[1:] <= times[:-1])):
        raise ValueError(
            f"With continuous_time the times must increase, but in {name}{where}, {times[falls[0] + 1]} "
            f"follows {times[falls[0]]}. Sort the rows, drop any repeat, and name the sequences with by=."
        )
    return table.set_axis(times)


def _continuous_times(index: pd.Index) -> pd.Index | None:
    if index.dtype.kind == "m":
        index = index / pd.Timedelta(days=1)
    if index.dtype.kind in "iuf":
        return index.astype(float)
    dates = as_dates(index)
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    return None if dates is None else pd.DatetimeIndex(dates, freq=None, name=index.name)  # pyright: ignore


def on_its_times(given: pd.DataFrame, past: pd.Index, future: pd.Index) -> pd.DataFrame:
    """`given` indexed by the column, or the text, that holds times like those of `past`."""
    is_numbered = is_row_numbers(given.index)
    for name in given if is_numbered and past.name is not None else ():
        if str(name).casefold() == str(past.name).casefold():
            given, is_numbered = given.set_axis(pd.Index(given[name], name=past.name)), False
    if not isinstance(future, pd.DatetimeIndex) or index_times(given.index) is not None:
        return given
    texts = [column for _, column in given.items()] if is_numbered else [given.index]
    readings = [dates.tz_localize(None) for text in texts for dates in possible_dates(text)]
    known = future.tz_localize(None)
    best = max(readings, key=lambda dates: dates.isin(known).sum(), default=None)
    return given if best is None else given.set_axis(best)


def index_times(index: pd.Index) -> pd.Index | None:
    """The times that the labels stand for: dates, durations, or numbers under a name such as `year`."""
    if (dates := as_dates(index)) is not None:
        return dates
    is_time = index.dtype.kind == "m" or (index.dtype.kind in "iuf" and is_time_name(index.name))
    return index if is_time else None


def describe_disorder(table: pd.DataFrame, used: Sequence[Hashable] = ()) -> str | None:
    """Why the rows do not seem to be those of one series, oldest first, if `in_time_order` cannot help.

    A column that is `used` in the model is not taken to name sequences.
    """
    noted = table.attrs.get(RESTARTS_BY)
    names = [name for name in as_list(noted) if name in table]
    if names and len(table.loc[:, names].drop_duplicates()) > 1:
        return f"The file's times restart. {_split_advice(noted)}"
    own = index_times(table.index)
    found = [(table.index.name, own)] if own is not None else list(time_columns(table))
    if any(times.is_monotonic_increasing and times.is_unique for _, times in found):
        return None
    # Tables that were joined end to end keep their own row numbers.
    repeated = table.index.dtype.kind in "iu" and table.index.has_duplicates
    for times in [times for _, times in found] + ([table.index] if repeated else []):
        if (by := restarting_by(table, times, used)) is not None:
            return f"The times restart or repeat. {_split_advice(by)}"
    found = [(name, times) for name, times in found if times.nunique() > 1]
    is_sorted = own is not None and own.is_unique and (is_dated(own) or own.is_monotonic_decreasing)
    if is_sorted or any(times.is_monotonic_increasing for _, times in found):
        return None
    for name, times in found:
        if is_dated(times) or times.is_monotonic_decreasing or counts_steps(times):
            return (
                f"By {'the index' if name is None else repr(name)}, the rows are not oldest first, "
                "but they were taken as they stand. Sort them, or make those times the index, as "
                "datetimes."
            )
    return None


def describe_fall(tables: Sequence[pd.DataFrame], used: Sequence[Hashable]) -> str | None:
    """A column that may be the time, newest first, under a name that does not say so.

    A measurement can fall throughout too, so one that is `used` in the model must do so evenly.
    """

    def falls(table: pd.DataFrame, name: Hashable) -> bool:
        column = table.get(name)
        if not isinstance(column, pd.Series) or column.dtype.kind not in "iuf":
            return False
        steps = np.diff(column.to_numpy(float, na_value=np.nan))
        return bool(
            (steps < 0).all() and (name not in used or np.allclose(steps, steps[:1], atol=0))
        )

    first = next((table for table in tables if len(table) > 1), None)
    if first is None or index_times(first.index) is not None or speaks_of_time(first.index.name):
        return None
    for name in first:
        if [name] != list(used) and all(falls(table, name) for table in tables):
            is_clear = any(
                t.is_monotonic_increasing and t.is_unique for _, t in time_columns(first)
            )
            if is_clear or sum(len(table) - 1 for table in tables) < FALLING_STEPS:
                return None
            scope = " within every sequence" if len(tables) > 1 else ""
            return (
                f"Column {name!r} falls steadily{scope}, but the rows were taken as they stand. If "
                "it is the time, they are newest first: sort them by it."
            )
    return None


def time_columns(table: pd.DataFrame) -> Iterator[tuple[Hashable, pd.Index]]:
    """The columns and index levels that may tell the time. One that reads two ways comes twice."""
    columns = _with_levels(table)
    if parts := calendar_columns(columns):
        ranks = pd.MultiIndex.from_arrays([values for _, values in parts]).factorize(sort=True)[0]
        yield parts[0][0], pd.Index(ranks)
    for name, values in columns:
        if values.dtype.kind in "iuf":
            if speaks_of_time(name) and calendar_part(name) is None:
                dates = as_dates(values)
                yield name, _filled(values if dates is None else dates)
        elif (times := index_times(values)) is not None:
            yield name, _filled(times)
        else:
            yield from ((name, _filled(dates)) for dates in possible_dates(values))


def calendar_columns(columns: Iterable[Named]) -> list[Named]:
    """Those that hold a year, a month, a day and so on, from the coarsest. Hours alone do not count."""
    numeric = [(name, values) for name, values in columns if values.dtype.kind in "iuf"]
    found = {part: each for each in numeric[::-1] if (part := calendar_part(each[0])) is not None}
    has_days = any(part < list(CALENDAR_PARTS).index("hour") for part in found)
    return [found[part] for part in sorted(found)] if has_days else []


def restarting_by(
    table: pd.DataFrame, times: pd.Index, used: Sequence[Hashable] = ()
) -> Hashable | list[Hashable] | None:
    """The column, or columns, for each of whose values `times` run anew."""
    often_repeated = times.duplicated().mean() > 0.2 if len(times) else False
    if not often_repeated and (times.is_monotonic_increasing or times.is_monotonic_decreasing):
        return None
    columns = _with_levels(table)
    has_years = not is_dated(times) and any(calendar_part(name) == 0 for name, _ in columns)
    candidates = {
        name: pd.factorize(values)[0]
        for name, values in sorted(columns, key=lambda each: each[1].dtype.kind not in "OU")
        if name not in (None, *used)
        and _may_name_sequences(name, values)
        and not (has_years and divides_years(name, values))
    }
    words = [name for name, values in columns if values.dtype.kind in "OU" and name in candidates]
    ranks = pd.factorize(times, sort=True)[0]

    def runs_anew(by: list[Hashable]) -> bool:
        names = pd.MultiIndex.from_arrays([candidates[name] for name in by]).factorize()[0]
        if often_repeated:
            return not pd.MultiIndex.from_arrays([names, ranks]).has_duplicates
        steps = np.diff(ranks)[np.diff(names) == 0]  # Each name's rows lie together, and in order.
        return bool((np.diff(names) >= 0).all() and ((steps > 0).all() or (steps < 0).all()))

    for name in candidates:
        if runs_anew([name]):
            return name
    if len(words) < 2 or not runs_anew(words):
        return None
    for name in words[::-1]:  # A column that is not needed, such as a flag, would split a series.
        if runs_anew(others := [each for each in words if each != name]):
            words = others
    return words


def _may_name_sequences(name: Hashable, values: pd.Index) -> bool:
    if speaks_of_time(name) or values.dtype.kind in "Mmc" or values.hasnans:
        return False
    if values.dtype.kind == "f" and not (values.to_numpy(float, na_value=np.nan) % 1 == 0).all():
        return False
    return 2 <= values.nunique() <= len(values) / 2


def _with_levels(table: pd.DataFrame) -> list[tuple[Hashable, pd.Index]]:
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    columns = [pd.Index(column, name=name, tupleize_cols=False) for name, column in table.items()]
    return [(values.name, values) for values in levels + columns]


def _filled(times: pd.Index) -> pd.Index:
    return pd.Index(pd.Series(times).ffill().bfill()) if times.hasnans else times


def _split_advice(by: Hashable | list[Hashable]) -> str:
    return (
        f"The table seems to hold one sequence for each value of {as_python(by)!r}. If so, give "
        f"by={as_python(by)!r} with the table, so that no lag or transition crosses from one to the next."
    )
