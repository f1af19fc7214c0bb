"""What a column's name says about it."""

import re
from collections.abc import Hashable

from jaxhmm.data.times.dates import TIME_NAMES, has_word

PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mi"),
    "second": ("second", "sec", "ss"),
}
COUNTERS = (*TIME_NAMES, "time_period")
_DATE = r"\w*date|dates|\w*datum|fecha|datetime|timestamp|dt|day|jour|month|monat|mois|week"
_DATE += r"|ym|ymd\w*|yearmonth|(yy)?yymm\w*"
_TIME = rf"{_DATE}|time|zeit|period|year|jahr|quarter|hour|ds"
_OTHER = r"id|uid|code|key|no|nr|num|number|serial|ref|sku|zip|account|invoice|order|ticket|batch"
_OTHER += r"|lot|station|site|customer|patient|subject|sample|item|product|price|open|close|high"
_OTHER += r"|low|cost|value|amount|volume|count|total|sales|revenue|balance|population"
_ASIDE = r"updated?|modified|published|released?|created|revised|vintage|realtime|retrieved"
_ASIDE += r"|downloaded|exported|extracted|expiry|birth"


def part(name: Hashable) -> str | None:
    """Which part of a time, such as "month", the name stands for."""
    return next((part for part, words in PARTS.items() if bare(name) in words), None)


def bare(name: Hashable) -> str:
    return str(name).casefold().strip("<>#")


def says_date(name: Hashable) -> bool:
    return has_word(name, _DATE)


def says_time(name: Hashable) -> bool:
    """Unlike `says_date`, this takes in names under which plain numbers are usual."""
    return has_word(name, _TIME)


def says_other(name: Hashable) -> bool:
    """Whether it names an identifier or a quantity, whatever the values look like."""
    return has_word(name, _OTHER)


def says_aside(name: Hashable) -> bool:
    """Whether it names a time that is about the record, and not the time of the observation."""
    return has_word(name, _ASIDE)


def says_codes(name: Hashable) -> bool:
    return has_word(name, "cd|codes?|flags?|qual|qualifiers?|qc|status|remarks?|(foot)?notes?")


def unguarded(text: str) -> str:
    """Without the apostrophe that stops a spreadsheet from running text as a formula."""
    return text[1:].strip() if re.match(r"' *[-=+@\t\r\n]", text) else text
