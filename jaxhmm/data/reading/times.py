"""From the time columns of a file to an index."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.reading.cells import CLOCK, COMPACT_DAY, DAY_AND_MONTH, span, start_of
from jaxhmm.data.reading.compact import compact_seconds, spelt_out
from jaxhmm.data.reading.header import PARTS, bare, part
from jaxhmm.data.reading.periods import (
    are_finest,
    are_in_cycle,
    as_periods,
    numbered_in_cycle,
    period_index,
    with_weeks_marked,
)
from jaxhmm.data.times.dates import part_of_year
from jaxhmm.support.messages import DataWarning, warn


def indexed_by_time(
    table: pd.DataFrame, names: Sequence[Hashable], dayfirst: bool | None
) -> pd.DataFrame:
    """`table`, which is indexed by line number, with the columns `names` as its index instead."""
    columns: list[Any] = [_starts(pd.Series(table[name], name=name)) for name in names]
    if len(columns) == 1:
        columns = [with_weeks_marked(columns[0])]
    is_year = is_whole(columns[0]) and columns[0].max() < 3000
    if is_year and bare(names[0]) == "yy" and columns[0].max() < 100:
        columns[0] = (columns[0] + 31) % 100 + 1969
    in_parts = is_year and len(columns) == 2
    if in_parts and are_in_cycle(*columns):
        columns[1] = numbered_in_cycle(*columns)
    for column in columns[: 3 if is_year and not in_parts else 1]:
        if column.hasnans:
            raise ValueError(
                f"Line {column.index[column.isna()][0]} has no value in the time column "
                f"{column.name!r}. Mend or delete the line."
            )
    if in_parts or len(columns) == 1:
        kept = are_finest(columns)
        columns = [column[kept] for column in columns]
    else:
        kept, columns = _with_hours(columns, 3 if is_year else 1)
    if (in_parts or len(columns) == 1) and (periods := as_periods(columns)) is not None:
        _require_read(columns[-1], periods["unit"].isna())
        index = period_index(periods).rename("time" if in_parts else names[0])
    else:
        index = _index(columns, names, dayfirst)
    return table.loc[kept].drop(columns=list(names)).set_axis(index)


def _starts(column: Any) -> Any:
    """An interval is known by its start."""
    cells = column.dropna()
    if cells.empty or not isinstance(cells.iloc[0], str):
        return column
    if any(start_of(cell) != cell for cell in cells.iloc[[0, -1]]):
        return column.map(start_of, na_action="ignore")
    # In 2020-01-31 09:00-10:00 the end looks like an offset from UTC, but no zone has so many.
    pattern = r"^(.+ \d\d:\d\d)-(\d\d:\d\d)$"
    if re.match(pattern, cells.iloc[0]) and (ends := column.str.extract(pattern))[1].nunique() > 12:
        return ends[0].fillna(column).rename(column.name)
    return column


def _with_hours(columns: list[Any], count: int) -> tuple[np.ndarray, list[Any]]:
    """Which rows to keep, and their columns, of which the first `count` give the day.

    A blank time of day is midnight on the first row of its day. On any other it cannot be known.
    """
    blank = np.zeros(len(columns[0]), bool)
    for column in columns[count:]:
        blank |= column.isna().to_numpy()
    if not blank.any():
        return ~blank, columns
    days = pd.MultiIndex.from_arrays(columns[:count]).factorize()[0]
    clock = np.diff(_clock(columns[count][~blank]).to_numpy())[np.diff(days[~blank]) == 0]
    newest_first = 2 * np.sum(clock < np.timedelta64(0, "s")) > len(clock)
    opens = (np.diff(days, append=-1) if newest_first else np.diff(days, prepend=-1)) != 0
    for rows, fate in [(blank & opens, "put at midnight"), (blank & ~opens, "left out")]:
        if rows.any():
            warn(
                f"{rows.sum()} row(s) have a date but no time of day, and were {fate}. The first "
                f"is line {columns[0].index[rows][0]}.",
                DataWarning,
            )
    kept = opens | ~blank
    return kept, [c[kept].fillna(0 if c.dtype.kind in "if" else "0:00") for c in columns]


def _index(columns: list[Any], names: Sequence[Hashable], dayfirst: bool | None) -> pd.Index:
    first = columns[0]
    if first.dtype.kind in "if" and (written := spelt_out(first)) is not None:
        _require_read(first, written.isna())
        first = written
    if first.dtype.kind in "if" and len(columns) == 1:
        return pd.Index(first.astype("int64") if is_whole(first) else first, name=names[0])
    if first.dtype.kind in "if":
        clock = (
            _clock(columns.pop())
            if columns[-1].dtype.kind == "O" and is_clock(columns[-1])
            else None
        )
        index = _assembled(columns)
        return index if clock is None else (index + clock).rename("time")
    # A month or a day is known by its first moment; a year, a week or a quarter needs its calendar.
    if (
        isinstance(first.dtype, pd.PeriodDtype)
        and first.array.freqstr.lstrip("0123456789")[0] in "YAQW"
    ):
        return pd.PeriodIndex(first, name=names[0])
    index = pd.Index(first) if first.dtype.kind == "M" else _dates(first.astype(str), dayfirst)
    if len(columns) > 1:
        if span(str(first.iloc[0])) == "quarter":
            raise ValueError(f"The quarters in column {names[0]!r} cannot have a time of day.")
        index = index + _clock(columns[1])
    return index.rename(names[0])


def is_whole(column: Any) -> bool:
    return column.dtype.kind in "if" and bool((column % 1 == 0).all())


def is_clock(column: Any) -> bool:
    cells = _starts(column).dropna().astype(str)
    # 10.03.04 could be a time of day too, but not a whole column of valid days and months.
    dotted = cells.str.fullmatch(r"(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])\.\d\d").all()
    return bool(cells.str.fullmatch(CLOCK, case=False).all()) and not dotted


def _clock(column: Any) -> pd.TimedeltaIndex:
    if column.dtype.kind in "if":
        seconds = None if part(column.name) == "hour" else compact_seconds(column)
        seconds = 3600 * column.astype(float) if seconds is None else seconds
        return pd.TimedeltaIndex(pd.to_timedelta(seconds.to_numpy(), unit="s"))
    parts = column.str.extract(r"^(\d+)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s?([aApP])?")
    hours, minutes, seconds = (
        parts[i].str.replace(",", ".").astype(float).fillna(0) for i in range(3)
    )
    _require_read(column, parts[0].isna() | (hours > 24) | (minutes > 59) | (seconds > 60))
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    return pd.TimedeltaIndex(pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s"))


def _assembled(columns: list[Any]) -> Any:
    if columns[1].dtype.kind == "O":
        parts = {code: part_of_year(str(code), "month") for code in columns[1].unique()}
        months = {code: each[1] for code, each in parts.items() if each and each[0] == "month"}
        columns[1] = columns[1].map(months)
    order = [each for each in PARTS if each != "quarter"]
    dates = pd.to_datetime(
        pd.DataFrame({"day": 1} | dict(zip(order, columns, strict=False))), errors="coerce"
    )
    if dates.isna().any():
        _require_read(
            pd.Series(pd.concat(columns, axis=1).map(str).agg(" ".join, axis=1), name="time"),
            dates.isna(),
        )
    return pd.DatetimeIndex(dates, name="time")


def _dates(cells: Any, dayfirst: bool | None) -> Any:
    if re.match(DAY_AND_MONTH + r"(?!\d)", cells.iloc[0]):
        return _day_and_month(cells, dayfirst)
    written = cells.str.replace(r"^(\d\d?)[-/](\d{4})$", r"\2-\1", regex=True)
    written = written.str.replace(r"^([A-Za-z]{3})[- ](\d\d)$", r"1 \1 \2", regex=True)
    if re.match(COMPACT_DAY, cells.iloc[0]):
        written = written.str.replace(r"^(\d{8})[ t_:-]", r"\1T", regex=True)
    dates = _parsed(written, "ISO8601")
    if dates.isna().any():
        # The lenient parser would guess at 01/02/2024, so such a stray is not left to it.
        dates = _parsed(written.mask(written.str.match(DAY_AND_MONTH + r"(?!\d)")), "mixed")
    _require_read(cells, dates.isna())
    short_years = not written.str.contains(r"\d{4}").any()
    return _in_one_run(dates) if short_years else dates


def _parsed(cells: Any, form: str) -> Any:
    # Offsets that change with the seasons have no one zone, so such times become UTC.
    offsets = cells.str.extract(r"(?<=:\d\d)(?:\.\d+)?\s?(Z|[-+]\d\d:?\d\d)$")[0]
    return pd.DatetimeIndex(
        pd.to_datetime(cells, format=form, errors="coerce", utc=offsets.nunique() > 1)
    )


def _day_and_month(cells: Any, dayfirst: bool | None) -> Any:
    parts = cells.str.extract(f"^{DAY_AND_MONTH}(?:,? +(.+))?$")
    _require_read(cells, parts[0].isna())
    short_years = parts[3].str.len().max() == 2
    form = "%y-%m-%d" if short_years else "%Y-%m-%d"
    readings = {
        order: pd.DatetimeIndex(
            pd.to_datetime(
                parts[3] + "-" + parts[month] + "-" + parts[day], format=form, errors="coerce"
            )
        )
        for order, (day, month) in {True: (0, 2), False: (2, 0)}.items()
    }
    monthly = [order for order, dates in readings.items() if _is_monthly(dates)]
    if dayfirst is None and len(monthly) == 1:
        dayfirst = monthly[0]
    if dayfirst is None:
        failures = {order: dates.isna().sum() for order, dates in readings.items()}
        if not any(failures.values()) and not readings[True].equals(readings[False]):
            at = (readings[True] != readings[False]).argmax()
            raise ValueError(
                f"The dates in column {cells.name!r} read either way round, such as {cells.iloc[at]!r} "
                f"on line {cells.index[at]}. Give dayfirst=True or dayfirst=False."
            )
        dayfirst = bool(failures[True] <= failures[False])
    dates = readings[dayfirst]
    _require_read(cells, dates.isna())
    dates = _in_one_run(dates) if short_years else dates
    return (
        dates + _clock(parts[4].fillna("0:00").rename(cells.name))
        if parts[4].notna().any()
        else dates
    )


def _is_monthly(dates: Any) -> bool:
    """Months in step over a year's end. Read the other way, they are a few days of each January."""
    if dates.hasnans or dates.day.nunique() > 1 or dates.year.nunique() < 2:
        return False
    steps = np.diff(np.unique(12 * dates.year + dates.month))
    return len(steps) > 3 and set(steps) in ({1}, {3})


def _in_one_run(dates: Any) -> Any:
    """Two-digit years are taken as 1969 to 2068; a series that crosses 1968 is put back together."""
    if len(dates) < 2 or np.abs(np.diff(dates.year)).max() < 90:
        return dates
    return pd.DatetimeIndex(
        dates.where(dates.year < 2000 + _gap_year(dates), dates - pd.DateOffset(years=100))
    )


def _gap_year(dates: Any) -> int:
    years = np.unique(np.append(dates.year[dates.year >= 2000] - 2000, -1))
    return int(years[np.diff(years).argmax() + 1])


def _require_read(cells: Any, failed: Any) -> None:
    if np.any(failed):
        at = int(np.argmax(failed))
        raise ValueError(
            f"Line {cells.index[at]} has {str(cells.iloc[at])!r} in the time column {cells.name!r}, "
            "which is not a date or time like the others. Mend or delete the line."
        )
