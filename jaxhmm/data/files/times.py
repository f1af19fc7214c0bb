"""From the time columns of a file to an index."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.files.cells import CLOCK, DAY_AND_MONTH, QUARTER, Kind

PARTS = {
    "year": ("year", "yr", "yyyy"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min"),
    "second": ("second", "sec"),
}
TIME_NAMES = ("date", "time", "datetime", "timestamp", "year", "period", "t")


def time_columns(table: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> list[Hashable]:
    """A date with its time of day; or a year, month, day and so on; or a counter named as a time."""
    stamped = [name for name in table if kinds.get(name) == "time"]
    clocks = [name for name in stamped if _is_clock(table[name])]
    if dates := [name for name in stamped if name not in clocks]:
        hours = [name for name in table if _part(name) == "hour" and _is_whole(table[name])]
        has_clock = table[dates[0]].astype(str).str.contains(":").any()
        return [dates[0], *([] if has_clock else (clocks or hours)[:1])]
    parts = {_part(name): name for name in table if _part(name) and not table[name].hasnans}
    if "year" in parts and _is_whole(table[parts["year"]]):
        chain = (
            ["year", "quarter"] if "month" not in parts else [p for p in PARTS if p != "quarter"]
        )
        found = [
            parts[part] for i, part in enumerate(chain) if all(p in parts for p in chain[: i + 1])
        ]
        if len(found) > 1:
            return found + clocks[:1] * (len(found) == 3)
    if list(table)[:2] == [0, 1] and _is_whole(table[0]) and _is_whole(table[1]):
        months = np.diff(12 * table[0] + table[1])
        if (
            table[0].between(1000, 2999).all()
            and table[1].between(1, 12).all()
            and set(np.abs(months)) == {1}
        ):
            return [0, 1]
    for name in table:
        column: Any = table[name]
        is_year = (
            name == 0
            and _is_whole(column)
            and column.between(1000, 2999).all()
            and set(np.abs(np.diff(column))) == {1}
        )
        if (
            (str(name).casefold() in TIME_NAMES or is_year)
            and column.dtype.kind in "if"
            and table.shape[1] > 1
        ):
            ordered = column.is_monotonic_increasing or column.is_monotonic_decreasing
            if ordered and column.is_unique:
                return [name]
    return []


def time_index(table: pd.DataFrame, names: Sequence[Hashable], dayfirst: bool | None) -> pd.Index:
    """`table` is indexed by line number."""
    columns: list[Any] = [table[name] for name in names]
    for column in columns:
        if column.isna().any():
            raise ValueError(
                f"Line {column.index[column.isna()][0]} has no value in the time column "
                f"{column.name!r}. Mend it, or give time=False to keep the rows as they are."
            )
    first = columns[0]
    if _is_whole(first) and first.between(10_000_101, 29_991_231).all():
        first = (
            first.astype("int64")
            .astype(str)
            .str.replace(r"(....)(..)(..)", r"\1-\2-\3", regex=True)
        )
    if first.dtype.kind in "if" and len(columns) == 1:
        return pd.Index(first.astype("int64") if _is_whole(first) else first, name=names[0])
    if first.dtype.kind in "if":
        clock = (
            _clock(columns.pop())
            if columns[-1].dtype.kind == "O" and _is_clock(columns[-1])
            else None
        )
        index = _assembled(columns)
        return index if clock is None else (index + clock).rename("time")
    index = pd.Index(first) if first.dtype.kind == "M" else _dates(first.astype(str), dayfirst)
    if len(columns) > 1:
        index = index + _clock(columns[1])
    return index.rename(names[0])


def _part(name: Hashable) -> str | None:
    return next((part for part, words in PARTS.items() if str(name).casefold() in words), None)


def _is_whole(column: Any) -> bool:
    return column.dtype.kind in "if" and bool((column % 1 == 0).all())


def _is_clock(column: Any) -> bool:
    cells = column.dropna().astype(str)
    # 10.03.04 could be a time of day too, but not a whole column of valid days and months.
    dotted = cells.str.fullmatch(r"(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])\.\d\d").all()
    return bool(cells.str.fullmatch(CLOCK, case=False).all()) and not dotted


def _clock(column: Any) -> pd.TimedeltaIndex:
    if column.dtype.kind in "if":
        return pd.to_timedelta(column.to_numpy(), unit="h")  # pyright: ignore[reportReturnType]
    parts = column.str.extract(r"^(\d+)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s?([aApP])?")
    hours, minutes, seconds = (
        parts[i].str.replace(",", ".").astype(float).fillna(0) for i in range(3)
    )
    _require_read(column, parts[0].isna() | (hours > 24) | (minutes > 59) | (seconds > 60))
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    return pd.TimedeltaIndex(pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s"))


def _assembled(columns: list[Any]) -> Any:
    if _part(columns[1].name) == "quarter":
        quarters = (
            columns[0].astype(int).astype(str)
            + "Q"
            + columns[1].astype(str).str.extract(r"(\d)")[0]
        )
        return _dates(quarters.rename(columns[1].name), None).rename("time")
    if columns[1].dtype.kind == "O":
        columns[1] = pd.to_datetime(columns[1].str[:3], format="%b", errors="coerce").dt.month
    order = [part for part in PARTS if part != "quarter"]
    dates = pd.to_datetime(
        pd.DataFrame({"day": 1} | dict(zip(order, columns, strict=False))), errors="coerce"
    )
    if dates.isna().any():
        _require_read(
            pd.Series(pd.concat(columns, axis=1).astype(str).agg(" ".join, axis=1), name="time"),
            dates.isna(),
        )
    return pd.DatetimeIndex(dates, name="time")


def _dates(cells: Any, dayfirst: bool | None) -> Any:
    if re.fullmatch(QUARTER, cells.iloc[0], re.I):
        parts = cells.str.extract(f"^{QUARTER}$", flags=re.I)
        _require_read(cells, parts.isna().all(axis=1))
        return pd.PeriodIndex(parts[0].fillna(parts[3]) + "Q" + parts[1].fillna(parts[2]), freq="Q")
    if re.match(DAY_AND_MONTH + r"(?!\d)", cells.iloc[0]):
        return _day_and_month(cells, dayfirst)
    written = cells.str.replace(r"^(\d{4})-?[mM](\d+)$", r"\1-\2", regex=True)
    written = written.str.replace(r"^(\d\d?)[-/](\d{4})$", r"\2-\1", regex=True)
    written = written.str.replace(r"^([A-Za-z]{3})[- ](\d\d)$", r"1 \1 \2", regex=True)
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
            f"Line {cells.index[at]} has {cells.iloc[at]!r} in the time column {cells.name!r}, which is "
            "not a date or time like the others. Mend it, or give time=False."
        )
