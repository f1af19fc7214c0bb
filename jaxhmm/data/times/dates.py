"""Whole columns and indexes as dates: from text, from numbers, and from a year and its parts.

`as_dates` takes only the forms that have one reading, and serves a table's index. The others serve files,
whose reader settles any doubt.
"""

import contextlib
import re
import warnings
from collections.abc import Hashable
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxhmm.data.times.forms import (
    COMPACT_DAY,
    DAY_AND_MONTH,
    MONTH_NAME,
    PER_YEAR,
    bare_name,
    part_of_year,
    says,
    speaks_of_time,
)
from jaxhmm.support.messages import DataWarning, warn

FIELDS = ("year", "month", "day", "hour", "minute", "second")
# Dates written as whole numbers, by their number of digits. %q stands for the quarter.
COMPACT = {
    5: ("%Y%q",),
    6: ("%Y%m", "%G%V"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}

# A spreadsheet counts its days from here.
_SERIAL_ORIGIN = pd.Timestamp("1899-12-30")
_OFFSET = r":\d\d(?:\.\d+)?\s?(Z|[-+]\d\d:?\d\d)$"
_WRITTEN_DATE = re.compile(
    rf"{DAY_AND_MONTH}.*|\d\d?[-/]\d{{4}}|\d{{4}}[-/.]\d\d?[-/.]\d\d?.*|.*\b{MONTH_NAME}\b.*\d\d.*",
    re.I,
)


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def is_row_numbers(index: pd.Index) -> bool:
    """Whether the labels are pandas' own, and so say nothing of the time."""
    return index.name is None and pd.api.types.is_integer_dtype(index)


def is_whole(column: pd.Series) -> bool:
    """Whether a column holds whole numbers, and has none missing."""
    return column.dtype.kind in "if" and bool((column % 1 == 0).all())


def divides_years(name: Hashable, values: pd.Series | pd.Index) -> bool:
    """Whether a column of text holds parts of a year. S1 and S2 could as well be two shops."""
    if values.dtype.kind not in "OU" or len(codes := values.dropna().unique()) > 100:
        return False
    parts = [part_of_year(str(code)) for code in codes]
    if not parts or None in parts:
        return False
    if speaks_of_time(name):
        return True
    if not any(re.search(r"\d", str(code)) for code in codes):
        return len(set(parts)) > 3
    return any(
        all((unit, i) in parts for i in range(1, count + 1))
        for unit, count in [("quarter", 4), ("month", 12), ("week", 52)]
    )


def counts_steps(values: pd.Index) -> bool:
    """Whether numbers could be a sequence's times: in order, or else whole and evenly spaced."""
    if not values.is_unique or values.hasnans:
        return False
    if values.is_monotonic_increasing or values.is_monotonic_decreasing or values.dtype.kind == "M":
        return True
    if values.dtype.kind not in "iuf" or (np.asarray(values) % 1).any():
        return is_dated(values)
    steps = np.diff(np.sort(values))
    return bool(np.mean(steps == steps.min()) > 0.5)


def holds_days(values: pd.Series | pd.Index) -> bool:
    """Whether a column or an index holds datetimes, or days written in the ISO way."""
    if values.dtype.kind not in "OU":
        return values.dtype.kind == "M"
    is_iso = re.match(r"\d{4}-\d\d-\d\d", _first_text(values))
    return bool(is_iso) and as_dates(pd.Index(values)) is not None


def as_dates(index: pd.Index) -> Any:
    """`index` as pandas' dates or periods, if it holds dates in a form that has one reading."""
    if is_dated(index):
        return index
    if index.nlevels > 1 or not len(index):
        return None
    if index.dtype.kind not in "MOU":
        return from_compact(index, form) if (form := compact_form(index)) else None
    with contextlib.suppress(ValueError):
        if index.dtype.kind == "M":  # Arrow's.
            return pd.DatetimeIndex(index.tolist(), name=index.name)
        if re.fullmatch(r"\d{4}-?Q[1-4]", first := _first_text(index)):
            return pd.PeriodIndex(index.astype(str), freq="Q", name=index.name)
        if re.match(r"\d{4}-\d\d($|-\d\d)|\d{4}/\d\d/\d\d", first):
            return _parsed(index.astype(str), "ISO8601", strict=True)
    return None


def compact_form(index: pd.Index) -> str | None:
    """The format, such as `%Y%m`, under which whole numbers are all dates of recent centuries."""
    if index.dtype.kind not in "iu" or isinstance(index, pd.RangeIndex) or index.hasnans:
        return None
    first, last = str(index.min()), str(index.max())
    if len(index) < 4 or len(first) != len(last) or not "1800" <= first[:4] <= last[:4] <= "2200":
        return None
    forms = COMPACT.get(len(first), ())
    # The first hundred rule out most forms quickly.
    fitting = (form for form in forms if not from_compact(index[:100], form).hasnans)
    return next((form for form in fitting if not from_compact(index, form).hasnans), None)


def from_compact(numbers: pd.Index, form: str) -> pd.Index:
    """The dates that whole numbers stand for in a format of `COMPACT`, and NaT where one is none."""
    text = numbers.astype(str)
    if form == "%Y%q":
        quarters = (text.str[:4] + "Q" + text.str[4:]).where(text.str[4:].isin([*"1234"]))
        return pd.PeriodIndex(quarters, freq="Q", name=numbers.name)
    if form == "%G%V":  # A week is known by its Monday.
        text, form = text + "1", "%G%V%u"
    return pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce"))


def as_compact(dates: Any, form: str) -> pd.Index:
    """The inverse of `as_dates`, for whole numbers."""
    return pd.Index(dates.strftime(form).astype("int64"), name=dates.name)


def spelt_out(column: pd.Series) -> pd.Series | None:
    """A time column's numbers as dates in text, NaN where one is no date; None if they are counts."""
    if (dates := year_first(column)) is not None:
        return dates.astype(str).where(dates.notna())
    if not says(column.name, "date") or column.hasnans:
        return None
    if could_be_serial(column):
        seconds = pd.to_timedelta((column.astype(float) * 86_400).round(), unit="s")
        return (_SERIAL_ORIGIN + seconds).astype(str)
    if not (is_whole(column) and column.between(101, 31_122_199).all()):
        return None
    digits = column.astype("int64").astype(str)
    year_last = digits.str.zfill(8).str.extract(r"^([0-3]\d)([0-3]\d)((?:19|20)\d\d)$")
    if column.min() > 1e6 and year_last[0].notna().all():
        return (year_last[0] + "/" + year_last[1] + "/" + year_last[2]).rename(column.name)
    # Six digits could be in any order, so only a run of days shows the year to be first.
    short = pd.to_datetime(digits.str.zfill(6), format="%y%m%d", errors="coerce")
    if 1e5 < column.max() < 1e6 and short.notna().all() and "week" not in bare_name(column.name):
        steps = short.drop_duplicates().diff().abs()
        return short.astype(str) if steps.median() <= pd.Timedelta(days=7) else None
    return None


def year_first(column: pd.Series) -> pd.Series | None:
    """The dates of yyyymm, yyyymmdd and so on, if at most a few of the numbers are not such."""
    width = len(f"{column.median():.0f}")
    if width not in (6, 8, 10, 12, 14) or (column % 1 > 0).any():
        return None
    # Seconds since 1970 have ten digits too, and stay below 1,800,000,000 until 2027.
    years = (1000, 3000) if width == 8 else (1600, 2200) if width == 6 else (1850, 2200)
    fits = (column // 10 ** (width - 4)).between(*years)
    numbers = column.where(fits, 0).astype("int64")
    # Hour 24 is the next midnight.
    day_end = 24 * 10 ** (width - 10) if width > 8 else 0
    late = (numbers % 10 ** (width - 8) == day_end) if day_end else np.zeros(len(column), bool)
    dates = from_compact(pd.Index(numbers.mask(late, numbers - day_end)), COMPACT[width][0])
    dates = pd.Series(dates, column.index, name=column.name)
    dates = dates.mask(late, dates + pd.Timedelta(days=1))
    # A 13th month shows that the numbers are weeks or counts, whereas a bad day is a slip.
    are_counts = width == 6 and (dates.loc[fits].hasnans or "week" in bare_name(column.name))
    return None if are_counts or dates.notna().mean() < 0.6 else dates


def could_be_serial(column: pd.Series) -> bool:
    """Whether days counted from 1900 would begin after 1910, and end between 1980 and 2050."""
    return bool(column.min() > 3_654 and 29_221 <= column.max() < 55_154)


def compact_seconds(column: pd.Series) -> pd.Series | None:
    """The seconds since midnight of times written as hhmm or hhmmss; None for other numbers."""
    if not (is_whole(column) and column.min() >= 0 and 100 <= column.max() <= 240_000):
        return None
    full = column.astype("int64") * (100 if column.max() <= 2400 else 1)
    hours, minutes, seconds = full // 10_000, full // 100 % 100, full % 100
    return 3600 * hours + 60 * minutes + seconds if max(minutes.max(), seconds.max()) < 60 else None


def from_fields(*fields: np.ndarray | pd.Series | int) -> pd.DatetimeIndex:
    """The dates of a year, a month and any further `FIELDS`, with NaT where those make none."""
    named = {"day": 1} | dict(zip(FIELDS, fields, strict=False))
    return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(named), errors="coerce"))


def from_parts(years: np.ndarray, numbers: np.ndarray, unit: str, are_seasons: bool) -> pd.Index:
    """The times of `years` and the `numbers` of their parts, which are one of the units of `PER_YEAR`.

    Years stay numbers, and quarters need their calendar. The others are known by their first day.
    """
    if are_seasons:
        years = years + _in_next_year(years, numbers)
    if unit == "year":
        return pd.Index(years)
    if unit == "quarter":
        return pd.PeriodIndex.from_fields(year=years, quarter=numbers, freq="Q")
    if unit == "week":
        return _weeks(years, numbers)
    if unit == "day":
        return from_fields(years, 1) + pd.to_timedelta(numbers - 1, unit="D")
    return from_fields(years, 1 + (numbers - 1) * (12 // PER_YEAR[unit]))


def _in_next_year(years: np.ndarray, months: np.ndarray) -> np.ndarray | int:
    """A winter that is listed after its year's autumn has its middle in the next year."""
    steps = np.diff(months)[np.diff(years) == 0]
    order = months[years == mode(years)][:: -1 if 2 * (steps < 0).sum() > len(steps) else 1]
    if order[-1] >= order[0] or (np.diff((order - order[0]) % 12) < 0).any():
        return 0
    # A year that opens with NDJ has that season's middle in the year before.
    return (months < order[0]).astype(int) - int(order[0] > 10)


def _weeks(years: np.ndarray, numbers: np.ndarray) -> pd.Index:
    """ISO's weeks begin on a Monday and epidemiologists' on a Sunday. The first holds 4 January."""

    def first_week(years: np.ndarray, weekday: int) -> pd.Index:
        fourth = from_fields(years, 1, 4)
        return fourth - pd.to_timedelta((fourth.day_of_week - weekday) % 7, unit="D")

    days = pd.to_timedelta(7 * (numbers - min(numbers.min(), 1)), unit="D")
    for weekday in (0, 6) if numbers.min() > 0 else ():
        dates = first_week(years, weekday) + days
        if (dates < first_week(years + 1, weekday)).all():
            return dates
    warn(
        "The weeks' numbers do not fit a calendar of whole weeks, and were counted from 1 January.",
        DataWarning,
    )
    dates, last = from_fields(years, 1, 1) + days, from_fields(years, 12, 31)
    return dates.where(dates < last, last)


def possible_dates(values: pd.Series | pd.Index) -> list[pd.DatetimeIndex]:
    """Each way in which text such as 01/02/2024 or 3 March 2021 can be read as dates, in UTC."""
    if values.dtype.kind not in "OU" or not _WRITTEN_DATE.fullmatch(first := _first_text(values)):
        return []
    if len(values) > 10_000 and not re.match(DAY_AND_MONTH, first) and not _format_of(first):
        return []  # Without a format, parsing is slow.
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on zones that it does not know.
        readings = parse_dates(pd.Series(values).astype(str), utc=True)
    fewest = min(dates.isna().sum() for dates in readings)
    return [dates for dates in readings if dates.isna().sum() == fewest < len(dates) / 2]


def parse_dates(cells: pd.Series, utc: bool = False) -> list[pd.DatetimeIndex]:
    """Text as dates, with NaT where it is none.

    Dates such as 01/02/2024 have two readings: with the month first, and then with the day first.
    """
    if re.match(DAY_AND_MONTH, first := _first_text(cells)):
        return [_day_and_month(cells, dayfirst, utc) for dayfirst in (False, True)]
    text = cells.str.replace(r"^(\d\d?)[-/](\d{4})$", r"\2-\1", regex=True)
    text = text.str.replace(r"^([A-Za-z]{3})[- ](\d\d)$", r"1 \1 \2", regex=True)
    if re.match(COMPACT_DAY, first):
        text = text.str.replace(r"^(\d{8})[ t_:-]", r"\1T", regex=True)
    dates = _parsed(text, "ISO8601", utc)
    for form in filter(None, [_format_of(_first_text(text)), "mixed"]):
        if dates.isna().sum() > cells.isna().sum():
            # The lenient parser would guess at 01/02/2024, so such a stray is not left to it.
            dates = _parsed(text.mask(text.str.match(DAY_AND_MONTH, na=False)), form, utc)
    return [dates if text.str.contains(r"\d{4}", na=False).any() else _in_one_run(dates)]


def parse_clock(cells: pd.Series) -> pd.TimedeltaIndex:
    """Times of day such as 18:30, 18.30.00 or 6:30 pm, with NaT where a cell is none."""
    parts = cells.str.extract(r"^(\d+)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s?([aApP])?")
    hours, minutes, seconds = (parts[i].str.replace(",", ".").astype(float) for i in range(3))
    is_wrong = (hours > 24) | (minutes > 59) | (seconds > 60)
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    seconds = (3600 * hours + 60 * minutes + seconds.fillna(0)).mask(is_wrong)
    return pd.TimedeltaIndex(pd.to_timedelta(seconds, unit="s"))


def _first_text(values: pd.Series | pd.Index) -> str:
    return next((str(value) for value in values.array[:100] if not np.all(pd.isna(value))), "")


def _format_of(cell: str) -> str | None:
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on a day that comes first.
        return guess_datetime_format(cell)


def _parsed(
    text: pd.Series | pd.Index, form: str, utc: bool = False, strict: bool = False
) -> pd.DatetimeIndex:
    """Offsets that change with the seasons have no one zone, so such times become UTC."""
    if not strict or re.search(_OFFSET, _first_text(text)):
        utc = utc or text.str.extract(_OFFSET)[0].nunique() > 1
    errors = "raise" if strict else "coerce"
    return pd.DatetimeIndex(pd.to_datetime(text, format=form, errors=errors, utc=utc))


def _day_and_month(cells: pd.Series, dayfirst: bool, utc: bool) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)  # A day may have many rows.
    parts = pd.Series(distinct).str.extract(f"^{DAY_AND_MONTH}(?:(?:,? +|T)(.+))?$")
    day, month = (parts[0], parts[2]) if dayfirst else (parts[2], parts[0])
    short_years = parts[3].str.len().max() == 2
    dates = _parsed(parts[3] + "-" + month + "-" + day, "%y-%m-%d" if short_years else "%Y-%m-%d")
    if parts[4].notna().any():
        dates += parse_clock(parts[4].fillna("0:00"))
    dates = _in_one_run(dates[codes]) if short_years else dates[codes]
    if re.search(_OFFSET, _first_text(cells)):
        local = pd.Series(dates.strftime("%Y-%m-%dT%H:%M:%S.%f"), cells.index)
        return _parsed(local + cells.str.extract(_OFFSET)[0], "ISO8601", utc)
    return dates.tz_localize("UTC") if utc else dates


def _in_one_run(dates: Any) -> pd.DatetimeIndex:
    """Two-digit years are taken as 1969 to 2068; a series that crosses 1968 is put back together."""
    years = dates.dropna().year
    if np.abs(np.diff(years)).max(initial=0) < 90:
        return dates
    late = np.unique(np.append(years[years >= 2000], 1999))
    return dates.where(
        dates.year < late[np.diff(late).argmax() + 1], dates - pd.DateOffset(years=100)
    )
