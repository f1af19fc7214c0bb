"""From the time columns of a file to an index."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.files.cells import CLOCK, COMPACT_DAY, DAY_AND_MONTH, QUARTER, WEEK
from jaxhmm.data.files.compact import compact_seconds, spelt_out
from jaxhmm.data.files.naming import PARTS, part


class _Unread(Exception):
    """A message, and which rows have a time that cannot be read."""


def time_index(table: pd.DataFrame, names: Sequence[Hashable], dayfirst: bool | None) -> pd.Index:
    """`table` is indexed by line number."""
    try:
        return _index(table, names, dayfirst)
    except _Unread as error:
        message, failed = error.args
    # Going without the times is a cure only if the rows are oldest first already.
    try:
        rest = table.loc[~np.asarray(failed)]
        in_order = rest.empty or _index(rest, names, dayfirst).is_monotonic_increasing
    except (_Unread, ValueError):
        in_order = False
    is_total = re.search(r" has '\d{4}(\.0)?' ", message)  # A year among its months.
    cure = "; or if it is an observation, give time=False to keep the rows as they are"
    raise ValueError(
        f"{message} Mend or delete the line{cure if in_order and not is_total else ''}."
    )


def _index(table: pd.DataFrame, names: Sequence[Hashable], dayfirst: bool | None) -> pd.Index:
    columns: list[Any] = [table[name] for name in names]
    for column in columns:
        if (absent := column.isna()).any():
            raise _Unread(
                f"Line {column.index[absent][0]} has no value in the time column {column.name!r}.",
                absent,
            )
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
        if isinstance(index, pd.PeriodIndex):
            raise ValueError(f"The quarters in column {names[0]!r} cannot have a time of day.")
        index = index + _clock(columns[1])
    return index.rename(names[0])


def is_whole(column: Any) -> bool:
    return column.dtype.kind in "if" and bool((column % 1 == 0).all())


def is_clock(column: Any) -> bool:
    cells = column.dropna().astype(str)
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
    if part(columns[1].name) == "quarter":
        quarters = (
            columns[0].astype(int).astype(str)
            + "Q"
            + columns[1].astype(str).str.extract(r"(\d)")[0]
        )
        return _dates(quarters.rename(columns[1].name), None).rename("time")
    if columns[1].dtype.kind == "O":
        columns[1] = pd.to_datetime(columns[1].str[:3], format="%b", errors="coerce").dt.month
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
    if re.fullmatch(QUARTER, cells.iloc[0], re.I):
        parts = cells.str.extract(f"^{QUARTER}$", flags=re.I)
        _require_read(cells, parts.isna().all(axis=1))
        return pd.PeriodIndex(parts[0].fillna(parts[3]) + "Q" + parts[1].fillna(parts[2]), freq="Q")
    if re.fullmatch(WEEK, cells.iloc[0], re.I):
        mondays = cells.str.replace(f"(?i)^{WEEK}$", r"\1 \2 1", regex=True)
        dates = _parsed(mondays, "%G %V %u")
        _require_read(cells, dates.isna())
        return dates
    if re.match(DAY_AND_MONTH + r"(?!\d)", cells.iloc[0]):
        return _day_and_month(cells, dayfirst)
    written = cells.str.replace(r"^(\d{4})-?[mM](\d+)$", r"\1-\2", regex=True)
    written = written.str.replace(r"^(\d\d?)[-/](\d{4})$", r"\2-\1", regex=True)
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
        raise _Unread(
            f"Line {cells.index[at]} has {str(cells.iloc[at])!r} in the time column {cells.name!r}, "
            "which is not a date or time like the others.",
            failed,
        )
