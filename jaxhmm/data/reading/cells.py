"""What one cell holds."""

import re
from functools import lru_cache
from typing import Literal

from jaxhmm.data.times.dates import MONTHS, part_of_year

Kind = Literal["missing", "number", "time", "text"]
VALUES = ("number", "time")

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        "*",
        ":",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
    }
    | {
        "nat",
        "-nan",
        "+nan",
        "null",
        "(null)",
        "none",
        "nil",
        "missing",
        "n.d.",
        "nd",
        "<na>",
        "\\n",
    }
    | {"#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#nv", "#n/d"}
    | {f": {flag}" for flag in "bcdemnpuz"}  # Eurostat says why a value is missing.
)

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?:\s?[ap]m)?"
DAY_AND_MONTH = r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d\d)"
_PART = r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|oct(?:ober)?"
_PART += r"|sep(?:t|tember)?|(?:nov|dec)(?:ember)?|(?:[qmwhs]|qtr ?|week ?|wk ?)\d\d?|(?-i:[JFMASOND]{3})"
_YEAR_AND_PART = re.compile(
    rf"(\d{{4}})[-:/ ]?({_PART})|({_PART})(?:[-/ ]|(?<=q\d))(\d{{4}})", re.I
)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
COMPACT_DAY = rf"{_YEAR}(?:0[1-9]|1[0-2])[0-3]\d"
_DIGITS = re.compile(rf"{_YEAR}(?:(?:0[1-9]|1[0-2])(?:\d\d){{0,4}})?")
_DATE = "|".join(
    [
        r"\d{4}([-/.])\d{1,2}\1\d{1,2}",
        r"\d{1,2}([-/.])\s?\d{1,2}\2\s?(?:\d{4}|\d\d)",
        r"\d{4}(?:[-/]|-?m)\d\d?",
        r"\d\d?[-/]\d{4}",
        rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-/ .]*)?{MONTH}"
        rf"[-/ ]*\d{{1,4}}(?:st|nd|rd|th)?(?:,? \d{{2,4}})?",
    ]
)
_TIME = re.compile(
    rf"(?:{_DATE})(?:(?:,? +|t){CLOCK}\s?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?|{CLOCK}"
    rf"|{COMPACT_DAY}(?:[ t_:-]\d\d(?::?\d\d){{1,2}}(?:\.\d+)?|[t_:]\d\d)z?",
    re.I,
)
_INTERVAL = re.compile(
    r"(.+?)(?: \([A-Z/]+\))?(?: +(?:-|to) +| *[–—] *|/(?=\d{4}-)|(?<=:\d\d)-)(.+?)(?: \([A-Z/]+\))?"
)
_MONTH_TO_MONTH = re.compile(rf"({MONTH})(?: ?[-–] ?| to )({MONTH}) (\d{{4}})", re.I | re.A)

# Signs that decorate a number without changing it, and separators that can only be for thousands.
_DECORATION = r"^'|[$€£¥%]|(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))"
_PLAIN_FORMS = {0x2212: "-"} | {
    0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)
}  # Full-width.
_POINT = (
    r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
)
_COMMA = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
NUMBER = {".": re.compile(_POINT, re.I), ",": re.compile(_COMMA, re.I)}

# The power of ten that a suffix stands for. A small m or b could as well be metres or a flag.
POWERS = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12, "tn": 12}
# Statistical offices flag a value as provisional, estimated, a break in the series and so on.
_FLAG = r" [bcdefinprsuvz]{1,3}| [AEPR]|[epr]| ?[*†‡#]+| ?[(\[][A-Za-z]{1,2}[)\]]"
_MARKED = re.compile(rf"(.*?\d%?)( ?(?:{'|'.join(POWERS)})|{_FLAG})")


class StoredNumber(str):
    """A workbook's numeric cell, as Python prints it. No decimal mark applies to it."""


@lru_cache(maxsize=1 << 16)
def kind(cell: str) -> Kind:
    if cell.casefold() in MISSING:
        return "missing"
    if any(pattern.fullmatch(undecorated(cell)) for pattern in NUMBER.values()):
        return "number"
    return "time" if _is_time(cell) or start_of(cell) != cell else "text"


def _is_time(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell) or year_and_part(cell))


def year_and_part(cell: str) -> tuple[int, str] | None:
    """The year and the code of a time such as 2020 JAN, 2020-W05 or Q1 2020."""
    found = _YEAR_AND_PART.fullmatch(cell)
    if not found or not part_of_year(code := found[2] or found[3]):
        return None
    return int(found[1] or found[4]), code


def start_of(cell: str) -> str:
    """The first time of an interval such as 09:00 - 10:00; or else the cell."""
    if found := _MONTH_TO_MONTH.fullmatch(cell):  # The year is that of the end.
        first, last = (MONTHS.index(name[:3].lower()) for name in found.group(1, 2))
        return f"{int(found[3]) - (first > last)}-{first + 1:02}"
    found = _INTERVAL.fullmatch(cell)
    is_interval = found and not _is_time(cell) and _is_time(found[1]) and _is_time(found[2])
    return found[1] if found and is_interval else cell


def undecorated(cell: str) -> str:
    cell = re.sub(_DECORATION, "", cell.translate(_PLAIN_FORMS)).strip()
    if cell.endswith("-") and cell[:1].isdecimal():  # As accounting programs write it.
        return f"-{cell[:-1]}"
    return f"-{cell[1:-1].strip()}" if cell.startswith("(") and cell.endswith(")") else cell


def split_mark(cell: str) -> tuple[str, str]:
    """A number and the suffix or flag after it, as in 1.5K or 12 p; or else the cell and ""."""
    found = _MARKED.fullmatch(cell)
    return (found[1], found[2]) if found and kind(found[1]) == "number" else (cell, "")


def unmarked_kind(cell: str) -> Kind:
    return kind(split_mark(cell)[0])


def span(cell: str) -> str | None:
    """The stretch of time that a cell could name, with "day" for anything finer; or None."""
    if cell.isdecimal():
        return {4: "year", 6: "month"}.get(len(cell), "day") if _DIGITS.fullmatch(cell) else None
    if kind(cell) != "time":
        return None
    cell = start_of(cell)
    if (found := year_and_part(cell)) and (part := part_of_year(found[1])):
        return part[0]
    fields = re.findall(rf"\d\d?(?:\d\d)?|{MONTH}|:", cell, re.I)
    return "month" if len(fields) < 3 else "day"
