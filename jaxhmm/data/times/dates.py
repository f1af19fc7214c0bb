"""Recognising times, in the forms in which tables hold them."""

import re
import warnings
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

TIME_NAMES = ("date", "time", "datetime", "timestamp", "year", "period", "t", "ds")
# The words for the parts of a time, from the coarsest to the finest, which is how they sort a table.
CALENDAR_PARTS = (
    "years?|yr|yyyy|jahr|ann[ée]e|a[ñn]o",
    "quarters?|qtr|quartal|trimestre",
    "months?|mon|mo|monat|mois|mes",
    "(?:epi|iso)?weeks?|wk|woche|kw|semaine|semana",
    "days?|dayno|doy|tag|jour|d[íi]a",
    "hours?|hr|stunde|heure|hora",
    "minutes?",
    "seconds?",
)
# Other words for what counts the steps of a sequence.
_STEPS = "dates?|time|datetime|timestamp|period|wave|visit|step|trial|frame|round|occasion"

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
PER_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12, "week": 53, "day": 366}
_LETTERS = {"a": "year", "h": "half", "s": "half", "q": "quarter", "m": "month", "w": "week"}
_WHOLE_YEAR = r"|ann\w*\.?( \w+)?|year(ly)?( \w+)?|total|all|avg|average|mean"
_INITIALS = "JFMAMJJASOND" * 2

# Dates written as whole numbers, by their number of digits. %q stands for the quarter.
_COMPACT = {
    5: ("%Y%q",),
    6: ("%Y%m", "%G%V"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_WRITTEN_DATE = re.compile(
    r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b.*|\d\d?[-/]\d{4}|\d{4}[-/.]\d\d?[-/.]\d\d?.*"
    r"|.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d\d.*",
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


def calendar_part(name: Hashable) -> int | None:
    """Which of `CALENDAR_PARTS` the name stands for. That of `day_of_year` is the day."""
    found = [i for i, words in enumerate(CALENDAR_PARTS) if has_word(name, words)]
    return max(found, default=None)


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
    try:
        if index.dtype.kind == "M":  # Arrow's.
            return pd.DatetimeIndex(index.tolist(), name=index.name)
        if index.dtype.kind in "OU":
            return _from_text(index)
    except ValueError:
        return None
    form = compact_form(index)
    return None if form is None else _from_compact(index, form)


def compact_form(index: Any) -> str | None:
    """The format, such as `%Y%m`, under which whole numbers are all dates of recent centuries."""
    if index.dtype.kind not in "iu" or isinstance(index, pd.RangeIndex) or index.hasnans:
        return None
    first, last = str(index.min()), str(index.max())
    if len(index) < 4 or len(first) != len(last) or not "1800" <= first[:4] <= last[:4] <= "2200":
        return None
    forms = _COMPACT.get(len(first), ())
    return next((form for form in forms if _from_compact(index, form) is not None), None)


def as_compact(dates: Any, form: str) -> pd.Index:
    """The inverse of `as_dates`, for whole numbers."""
    return pd.Index(dates.strftime(form).astype("int64"), name=dates.name)


def possible_dates(values: Any) -> list[pd.DatetimeIndex]:
    """Each way in which text such as 01/02/2024 or 3 March 2021 can be read as dates."""
    if values.dtype.kind not in "OU" or not _WRITTEN_DATE.fullmatch(first := _first_text(values)):
        return []
    text, readings = pd.Index(values).astype(str), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on a day that cannot come first.
        for dayfirst in (False, True):
            form = guess_datetime_format(first, dayfirst=dayfirst)
            if form or len(text) <= 10_000:  # Without a format, parsing is slow.
                options: Any = {"errors": "coerce", "dayfirst": dayfirst, "utc": True}
                readings.append(pd.to_datetime(text, format=form or "mixed", **options))
    fewest = min((dates.isna().sum() for dates in readings), default=0)
    return [dates for dates in readings if dates.isna().sum() == fewest < len(dates) / 2]


def _first_text(values: Any) -> str:
    return next((str(value) for value in values.array[:100] if not np.all(pd.isna(value))), "")


def _from_text(index: pd.Index) -> Any:
    first = _first_text(index)
    if re.fullmatch(r"\d{4}-?Q[1-4]", first):
        return pd.PeriodIndex(index.astype(str), freq="Q", name=index.name)
    if not re.match(r"\d{4}-\d\d($|-\d\d)|\d{4}/\d\d/\d\d", first):
        return None
    # Offsets that change with the seasons have no one zone, so such times become UTC.
    text, offset = index.astype(str), r":\d\d(?:\.\d+)?\s?(Z|[-+]\d\d:?\d\d)$"
    varies = bool(re.search(offset, first)) and text.str.extract(offset)[0].nunique() > 1
    return pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", utc=varies))


def _from_compact(index: Any, form: str) -> Any:
    text = index.astype(str)
    try:
        if form == "%Y%q":
            quarters = text.str[:4] + "Q" + text.str[4:]
            valid = np.isin(index % 10, [1, 2, 3, 4]).all()
            return pd.PeriodIndex(quarters, freq="Q", name=index.name) if valid else None
        if form == "%G%V":
            return pd.DatetimeIndex(pd.to_datetime(text + "1", format="%G%V%u"))
        return pd.DatetimeIndex(pd.to_datetime(text, format=form))
    except ValueError:
        return None
