"""What the name of a column, or the text of one cell, says about time. No date is built here."""

import re
from collections.abc import Hashable
from functools import lru_cache
from typing import Literal

TIME_NAMES = ("date", "time", "datetime", "timestamp", "year", "period", "t", "ds")
# The names under which plain numbers that are in order count as the time.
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
_FIELD_NAMES = {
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

MONTH_NAME = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
CLOCK = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?:\s?[ap]m)?"
DAY_AND_MONTH = r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d\d)(?!\d)"
_PART = r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|oct(?:ober)?"
_PART += r"|sep(?:t|tember)?|(?:nov|dec)(?:ember)?|(?:[qmwhs]|qtr ?|week ?|wk ?)\d\d?|(?-i:[JFMASOND]{3})"
_YEAR_AND_PART = re.compile(
    rf"(\d{{4}})[-:/ ]?({_PART})|({_PART})(?:[-/ ]|(?<=q\d))(\d{{4}})", re.I
)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
COMPACT_DAY = rf"{_YEAR}(?:0[1-9]|1[0-2])[0-3]\d"
_DIGITS = re.compile(rf"{_YEAR}(?:(?:0[1-9]|1[0-2])(?:\d\d){{0,4}})?")
_DATE = (
    rf"{DAY_AND_MONTH}|\d{{4}}([-/.])\d\d?\5\d\d?|\d{{4}}(?:[-/]|-?m)\d\d?|\d\d?[-/]\d{{4}}"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-/ .]*)?{MONTH_NAME}"
    r"[-/ ]*\d{1,4}(?:st|nd|rd|th)?(?:,? \d{2,4})?"
)
_TIME = re.compile(
    rf"(?:{_DATE})(?:(?:,? +|t){CLOCK}\s?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?|{CLOCK}"
    rf"|{COMPACT_DAY}(?:[ t_:-]\d\d(?::?\d\d){{1,2}}(?:\.\d+)?|[t_:]\d\d)z?",
    re.I,
)
_INTERVAL = re.compile(
    r"(.+?)(?: \([A-Z/]+\))?(?: +(?:-|to) +| *[–—] *|/(?=\d{4}-)|(?<=:\d\d)-)(.+?)(?: \([A-Z/]+\))?"
)
_MONTH_TO_MONTH = re.compile(
    rf"({MONTH_NAME})(?: ?[-–] ?| to )({MONTH_NAME}) (\d{{4}})", re.I | re.A
)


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


def bare_name(name: Hashable) -> str:
    """In lower case, and without the signs of a name such as `<DATE>` or `#YY`."""
    return str(name).casefold().strip("<>#")


def field_of(name: Hashable) -> str | None:
    """The field of a time, such as "month", that the whole name stands for."""
    return next((field for field, words in _FIELD_NAMES.items() if bare_name(name) in words), None)


def says(name: Hashable, subject: Literal["date", "time", "other", "aside"]) -> bool:
    """Whether some word of a column's name is about `subject`.

    "time" adds to "date" the names under which plain numbers are usual. "other" is an identifier or a
    quantity, and "aside" a time that is about the record and not the observation.
    """
    return has_word(name, _SUBJECTS[subject])


def speaks_of_time(name: Hashable) -> bool:
    """Whether a name mentions a part of the calendar, or a count of steps such as a wave or a trial."""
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
    return "month" if len(re.findall(rf"\d\d?(?:\d\d)?|{MONTH_NAME}|:", cell, re.I)) < 3 else "day"
