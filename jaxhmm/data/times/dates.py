"""Recognising and parsing times, in the forms in which files and tables hold them.

First come the names of columns, then single cells, and then whole columns.
"""

import contextlib
import re
import warnings
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

TIME_NAMES = ("date", "time", "datetime", "timestamp", "year", "period", "t", "ds")
COUNTERS = (*TIME_NAMES, "time_period")
# The words for the parts of a time, from the coarsest to the finest, which is how they sort a table.
CALENDAR_PARTS = {
    "year": "years?|yr|yyyy|jahr|ann[ée]e|a[ñn]o",
    "quarter": "quarters?|qtr|quartal|trimestre",
    "month": "months?|mon|mo|monat|mois|mes",
    "week": "(?:epi|iso)?weeks?|wk|woche|kw|semaine|semana",
    "day": "days?|dayno|doy|tag|jour|d[íi]a",
    "hour": "hours?|hr|stunde|heure|hora",
    "minute": "minutes?",
    "second": "seconds?",
}
# The whole names of columns that are joined into one time.
PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mi"),
    "second": ("second", "sec", "ss"),
}
# Other words for what counts the steps of a sequence.
_STEPS = "dates?|time|datetime|timestamp|period|wave|visit|step|trial|frame|round|occasion"
_DATE_WORDS = r"\w*date|dates|\w*datum|fecha|datetime|timestamp|dt|day|jour|month|monat|mois|week"
_DATE_WORDS += r"|ym|ymd\w*|yearmonth|(yy)?yymm\w*"
_SUBJECTS = {
    "date": _DATE_WORDS,
    "time": rf"{_DATE_WORDS}|time|zeit|period|year|jahr|quarter|hour|ds",
    "other": "id|uid|code|key|no|nr|num|number|serial|ref|sku|zip|account|invoice|order|ticket|batch"
    "|lot|station|site|customer|patient|subject|sample|item|product|price|open|close|high"
    "|low|cost|value|amount|volume|count|total|sales|revenue|balance|population",
    "aside": "updated?|modified|published|released?|created|revised|vintage|realtime|retrieved"
    "|downloaded|exported|extracted|expiry|birth",
}

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
PER_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12, "week": 53, "day": 366}
_LETTERS = {"a": "year", "h": "half", "s": "half", "q": "quarter", "m": "month", "w": "week"}
_WHOLE_YEAR = r"|ann\w*\.?( \w+)?|year(ly)?( \w+)?|total|all|avg|average|mean"
_INITIALS = "JFMAMJJASOND" * 2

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

MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
CLOCK = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?:\s?[ap]m)?"
_OFFSET = r":\d\d(?:\.\d+)?\s?(Z|[-+]\d\d:?\d\d)$"
_DAY_AND_MONTH = r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d\d)(?!\d)"
_PART = r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|oct(?:ober)?"
_PART += r"|sep(?:t|tember)?|(?:nov|dec)(?:ember)?|(?:[qmwhs]|qtr ?|week ?|wk ?)\d\d?|(?-i:[JFMASOND]{3})"
_YEAR_AND_PART = re.compile(
    rf"(\d{{4}})[-:/ ]?({_PART})|({_PART})(?:[-/ ]|(?<=q\d))(\d{{4}})", re.I
)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_COMPACT_DAY = rf"{_YEAR}(?:0[1-9]|1[0-2])[0-3]\d"
_DIGITS = re.compile(rf"{_YEAR}(?:(?:0[1-9]|1[0-2])(?:\d\d){{0,4}})?")
_DATE = (
    rf"{_DAY_AND_MONTH}|\d{{4}}([-/.])\d\d?\5\d\d?|\d{{4}}(?:[-/]|-?m)\d\d?|\d\d?[-/]\d{{4}}"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-/ .]*)?{MONTH}"
    r"[-/ ]*\d{1,4}(?:st|nd|rd|th)?(?:,? \d{2,4})?"
)
_TIME = re.compile(
    rf"(?:{_DATE})(?:(?:,? +|t){CLOCK}\s?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?|{CLOCK}"
    rf"|{_COMPACT_DAY}(?:[ t_:-]\d\d(?::?\d\d){{1,2}}(?:\.\d+)?|[t_:]\d\d)z?",
    re.I,
)
_INTERVAL = re.compile(
    r"(.+?)(?: \([A-Z/]+\))?(?: +(?:-|to) +| *[–—] *|/(?=\d{4}-)|(?<=:\d\d)-)(.+?)(?: \([A-Z/]+\))?"
)
_MONTH_TO_MONTH = re.compile(rf"({MONTH})(?: ?[-–] ?| to )({MONTH}) (\d{{4}})", re.I | re.A)
_WRITTEN_DATE = re.compile(
    rf"{_DAY_AND_MONTH}.*|\d\d?[-/]\d{{4}}|\d{{4}}[-/.]\d\d?[-/.]\d\d?.*|.*\b{MONTH}\b.*\d\d.*",
    re.I,
)


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def is_row_numbers(index: pd.Index) -> bool:
    """Whether the labels are pandas' own, and so say nothing of the time."""
    return index.name is None and pd.api.types.is_integer_dtype(index)


def is_time_name(name: Hashable) -> bool:
    return str(name).casefold() in TIME_NAMES


@lru_cache(maxsize=4096, typed=True)
def has_word(name: Hashable, pattern: str) -> bool:
    """Whether some word of a name such as `fiscal_year` or `tradeDate` matches."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))
    return any(re.fullmatch(pattern, word, re.I) for word in words)


def unit_of(name: Hashable) -> str | None:
    """The finest of `CALENDAR_PARTS` that a name mentions. That of `day_of_year` is the day."""
    return next((u for u in reversed(CALENDAR_PARTS) if has_word(name, CALENDAR_PARTS[u])), None)


def calendar_part(name: Hashable) -> int | None:
    """The rank of the name's unit, from 0 for the year."""
    return list(CALENDAR_PARTS).index(unit) if (unit := unit_of(name)) else None


def bare(name: Hashable) -> str:
    return str(name).casefold().strip("<>#")


def part(name: Hashable) -> str | None:
    """Which of `PARTS` the whole name stands for."""
    return next((part for part, words in PARTS.items() if bare(name) in words), None)


def says(name: Hashable, subject: Literal["date", "time", "other", "aside"]) -> bool:
    """Whether some word of a column's name is about `subject`.

    "time" adds to "date" the names under which plain numbers are usual. "other" is an identifier or a
    quantity, and "aside" a time that is about the record and not the observation.
    """
    return has_word(name, _SUBJECTS[subject])


def speaks_of_time(name: Hashable) -> bool:
    is_part = calendar_part(name) is not None or has_word(name, "weekday|season|seas|semester")
    return is_part or is_time_name(name) or has_word(name, _STEPS)


@lru_cache(maxsize=4096)
def part_of_year(code: str, unit: str | None = None) -> tuple[str, int] | None:
    """The unit and the number of a code such as M03, Q1, March or FMA. A bare number counts `unit`.

    A season of months' initials is known by its middle month. The number after the last, such as a
    thirteenth month, is how statistical offices write the whole year.
    """
    if re.fullmatch(_WHOLE_YEAR, code, re.I):
        return "year", 1
    if is_season(code):
        return "month", (_INITIALS.index(code) + len(code) // 2) % 12 + 1
    if code[:3].casefold() in MONTHS and code.rstrip(".").isalpha():
        return "month", MONTHS.index(code[:3].casefold()) + 1
    if not (found := re.fullmatch(r"(?:([ahsqmw])[a-z]*[ .]*)?(\d{1,3})(?:\.0)?", code, re.I)):
        return None
    unit, number = _LETTERS[found[1].lower()] if found[1] else unit, int(found[2])
    if unit in ("half", "quarter", "month") and number == PER_YEAR[unit] + 1:
        return "year", 1
    return (unit, number) if unit and (unit != "week") <= number <= PER_YEAR[unit] else None


def is_season(code: str) -> bool:
    """Whether it is the initials of successive months, such as DJF."""
    return 1 < len(code) < 7 and code in _INITIALS


def year_and_part(cell: str) -> tuple[int, str] | None:
    """The year and the code of a time such as 2020 JAN, 2020-W05 or Q1 2020."""
    found = _YEAR_AND_PART.fullmatch(cell)
    if not found or not part_of_year(code := found[2] or found[3]):
        return None
    return int(found[1] or found[4]), code


def is_time(cell: str) -> bool:
    """Whether a cell is a date, a time of day or a part of a year, and no plain number."""
    return bool(_TIME.fullmatch(cell) or year_and_part(cell))


def start_of(cell: str) -> str:
    """The first time of an interval such as 09:00 - 10:00; or else the cell."""
    if found := _MONTH_TO_MONTH.fullmatch(cell):  # The year is that of the end.
        first, last = (MONTHS.index(name[:3].lower()) for name in found.group(1, 2))
        return f"{int(found[3]) - (first > last)}-{first + 1:02}"
    found = _INTERVAL.fullmatch(cell)
    return found[1] if found and not is_time(cell) and all(map(is_time, found.groups())) else cell


@lru_cache(maxsize=1 << 16)
def span(cell: str) -> str | None:
    """The stretch of time that a cell could name, with "day" for anything finer; or None."""
    if cell.isdecimal():
        return {4: "year", 6: "month"}.get(len(cell), "day") if _DIGITS.fullmatch(cell) else None
    if not is_time(cell := start_of(cell)):
        return None
    if (found := year_and_part(cell)) and (part := part_of_year(found[1])):
        return part[0]
    return "month" if len(re.findall(rf"\d\d?(?:\d\d)?|{MONTH}|:", cell, re.I)) < 3 else "day"


def divides_years(name: Hashable, values: Any) -> bool:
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


def counts_steps(values: Any) -> bool:
    """Whether numbers could be a sequence's times: in order, or else whole and evenly spaced."""
    if not values.is_unique or values.hasnans:
        return False
    if values.is_monotonic_increasing or values.is_monotonic_decreasing or values.dtype.kind == "M":
        return True
    if values.dtype.kind not in "iuf" or (np.asarray(values) % 1).any():
        return is_dated(values)
    steps = np.diff(np.sort(values))
    return bool(np.mean(steps == steps.min()) > 0.5)


def holds_days(values: Any) -> bool:
    """Whether a column or an index holds datetimes, or days written in the ISO way."""
    if values.dtype.kind not in "OU":
        return values.dtype.kind == "M"
    is_iso = re.match(r"\d{4}-\d\d-\d\d", _first_text(values))
    return bool(is_iso) and as_dates(pd.Index(values)) is not None


def as_dates(index: Any) -> Any:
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


def compact_form(index: Any) -> str | None:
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


def possible_dates(values: Any) -> list[pd.DatetimeIndex]:
    """Each way in which text such as 01/02/2024 or 3 March 2021 can be read as dates, in UTC."""
    if values.dtype.kind not in "OU" or not _WRITTEN_DATE.fullmatch(first := _first_text(values)):
        return []
    if len(values) > 10_000 and not re.match(_DAY_AND_MONTH, first) and not _format_of(first):
        return []  # Without a format, parsing is slow.
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on zones that it does not know.
        readings = parse_dates(pd.Series(values).astype(str), utc=True)
    fewest = min(dates.isna().sum() for dates in readings)
    return [dates for dates in readings if dates.isna().sum() == fewest < len(dates) / 2]


def parse_dates(cells: pd.Series, utc: bool = False) -> list[pd.DatetimeIndex]:
    """Text as dates, with NaT where it is none.

    Dates such as 01/02/2024 have two readings: with the month first, and then with the day first.
    """
    if re.match(_DAY_AND_MONTH, first := _first_text(cells)):
        return [_day_and_month(cells, dayfirst, utc) for dayfirst in (False, True)]
    text = cells.str.replace(r"^(\d\d?)[-/](\d{4})$", r"\2-\1", regex=True)
    text = text.str.replace(r"^([A-Za-z]{3})[- ](\d\d)$", r"1 \1 \2", regex=True)
    if re.match(_COMPACT_DAY, first):
        text = text.str.replace(r"^(\d{8})[ t_:-]", r"\1T", regex=True)
    dates = _parsed(text, "ISO8601", utc)
    for form in filter(None, [_format_of(_first_text(text)), "mixed"]):
        if dates.isna().sum() > cells.isna().sum():
            # The lenient parser would guess at 01/02/2024, so such a stray is not left to it.
            dates = _parsed(text.mask(text.str.match(_DAY_AND_MONTH, na=False)), form, utc)
    return [dates if text.str.contains(r"\d{4}", na=False).any() else _in_one_run(dates)]


def parse_clock(cells: pd.Series) -> pd.TimedeltaIndex:
    """Times of day such as 18:30, 18.30.00 or 6:30 pm, with NaT where a cell is none."""
    parts = cells.str.extract(r"^(\d+)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s?([aApP])?")
    hours, minutes, seconds = (parts[i].str.replace(",", ".").astype(float) for i in range(3))
    is_wrong = (hours > 24) | (minutes > 59) | (seconds > 60)
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    seconds = (3600 * hours + 60 * minutes + seconds.fillna(0)).mask(is_wrong)
    return pd.TimedeltaIndex(pd.to_timedelta(seconds, unit="s"))


def _first_text(values: Any) -> str:
    return next((str(value) for value in values.array[:100] if not np.all(pd.isna(value))), "")


def _format_of(cell: str) -> str | None:
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on a day that comes first.
        return guess_datetime_format(cell)


def _parsed(text: Any, form: str, utc: bool = False, strict: bool = False) -> pd.DatetimeIndex:
    """Offsets that change with the seasons have no one zone, so such times become UTC."""
    if not strict or re.search(_OFFSET, _first_text(text)):
        utc = utc or text.str.extract(_OFFSET)[0].nunique() > 1
    errors = "raise" if strict else "coerce"
    return pd.DatetimeIndex(pd.to_datetime(text, format=form, errors=errors, utc=utc))


def _day_and_month(cells: pd.Series, dayfirst: bool, utc: bool) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)  # A day may have many rows.
    parts = pd.Series(distinct).str.extract(f"^{_DAY_AND_MONTH}(?:(?:,? +|T)(.+))?$")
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
