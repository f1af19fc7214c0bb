"""Which of the rows above the data names the columns."""

import re
from collections.abc import Hashable

from jaxhmm.data.reading.blocks import cell_at
from jaxhmm.data.reading.cells import MONTH, VALUES, Kind, kind, split_mark
from jaxhmm.data.reading.splitting import Row, filled_width, is_comment
from jaxhmm.data.times.dates import TIME_NAMES, has_word
from jaxhmm.support.messages import DataWarning, warn

_UNIT = r"[(\[].*[)\]]|[%°$€£].?|\w{1,3}/\w{1,3}[23²³]?|units?|"
_UNIT += r"(yyyy|dd|mm|hh)[-/:.].*|hPa|mm|kg|pp[mb]|USD|EUR|"
_MEASURE = (
    r"deg\w*|[cdkm]?m[23²³]?|ft|in|nmi|mi|s|sec|kts?|knots|mph|mb|mbar|[km]?pa|[kmg]wh?|pct|cfs"
)
_FORMAT = r"\d+[sndf]|%[\d.]*[a-z]|[aif]\d+(\.\d+)?|(u?int|float)\d*|integer|double|real|numeric"
_FORMAT += r"|number|str|string|text|char|bool|boolean|date|datetime(64.*)?|time|"
_LABEL = r"units?|einheit|ticker|symbol|source( .*)?|frequency|type|format|description|.*:"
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


def find_header(
    rows: list[Row], above: list[Row], kinds: list[Kind], key: int | None
) -> Row | None:
    """`above` are the rows that are not data, down to where the data set in."""
    typed = [i for i, each in enumerate(kinds) if each in VALUES]
    candidates: list[Row] = []
    for row in above:
        words = [cell for i in typed if kind(cell := cell_at(row, i)) == "text"]
        bad_values = is_spoilt(row) or (key is None and all(split_mark(w)[1] for w in words))
        is_title = filled_width(row.cells) == 1 < len(typed)
        if words and not is_title and not (candidates and bad_values):
            candidates.append(row)
    if candidates:
        named = [row for row in candidates if not _all_match(_UNIT, row.cells)] or candidates
        row = _best(named, above, len(kinds), key)
        return _with_time_name(row, above, key)
    titles = {row.line for row in above if filled_width(row.cells) == 1}
    rows = [row for row in rows if row.line not in titles]
    filled = next((row for row in rows if any(row.cells) and not is_comment(row.cells)), None)
    if filled is None:
        return None
    counts = [[str(i + j) for j in range(len(kinds) - 1)] for i in (0, 1)]
    if len(kinds) > 1 and filled.cells[1:] in counts and filled.cells[0] in ("", "0"):
        return filled  # pandas' default names.
    comments = [row for row in rows if row.line < filled.line and is_comment(row.cells)]
    found = None
    for line, (first, *others) in reversed(comments):
        cells = [re.sub(r"^(#|//|%)+\s*", "", first), *others]
        cells = cells[1:] if not cells[0] and len(cells) > len(kinds) else cells
        fits = len(cells) in (len(kinds), max(typed, default=0) + 1) and len(cells) > 1
        if not fits or any(kind(cell) != "text" for cell in cells):
            break
        found = Row(line, cells)
        if _are_distinct(cells) and not _gives_units(cells, key):
            break
    return found


def column_names(header: Row | None, width: int, aligned: bool) -> list[Hashable]:
    if header is None:
        return list(range(width))
    cells = header.cells
    if filled_width(cells) == width - 1:  # R leaves its column of row names without one.
        cells = ["", *cells] if len(cells) < width else cells
    elif aligned and len(cells) != width:
        raise ValueError(
            f"Line {header.line} has {len(cells)} names for {width} columns. Put names with spaces "
            "in quotes, or give header=False to number the columns."
        )
    names: dict[Hashable, None] = {}
    for position, cell in enumerate((cells + [""] * width)[:width]):
        name = " ".join(unguarded(cell).split()) or position
        if name in names and re.fullmatch(rf"q[1-4]|{MONTH}", str(name), re.I):
            raise ValueError(
                f"Line {header.line} names two columns {name!r}, so time seems to run across. Write "
                "each time whole on that line, such as 2020Q1 or Jan 2020, and delete those above."
            )
        if name in names:
            raise ValueError(
                f"Line {header.line} names two columns {name!r}. Rename one, or give header=False "
                "to number the columns."
            )
        names[name] = None
    return list(names)


def is_spoilt(row: Row) -> bool:
    """A lone cell such as "about 1.5", which is a bad value and not a name."""
    return len(row.cells) == 1 and bool(re.search(r"(?<![\w.])\d+[.,]\d+$", row.cells[0]))


def _best(candidates: list[Row], above: list[Row], width: int, key: int | None) -> Row:
    """The fullest row. Among equals, the one most like names; and then the nearest to the data."""

    def fullness(row: Row) -> int:
        """The cell over the times is often empty, and R leaves it out."""
        cells = ["", *row.cells] if key == 0 and len(row.cells) == width - 1 else row.cells
        others = [cell for i, cell in enumerate(cells[:width]) if cell and i != key]
        # Beside "date", numbers such as depths or maturities are names.
        last = row is above[-1] and len(others) > 1 and bare(cell_at(row, key)) in COUNTERS
        return len(others) + sum(last or kind(cell) == "text" for cell in others)

    def merit(row: Row) -> tuple[bool, ...]:
        corner = cell_at(row, key or 0)
        return (
            not _all_match(_FORMAT, row.cells) and not re.fullmatch(_LABEL, corner, re.I),
            key is not None and says_time(corner) and not says_aside(corner),
            _are_distinct(row.cells) and not _gives_units(row.cells, key),
            # An empty corner heads a column of labels for the metadata below it.
            key is not None and not corner and sum(each.line > row.line for each in above) > 1,
        )

    most = max(map(fullness, candidates))
    fullest = [row for row in candidates if fullness(row) == most]
    # An empty line parts the titles from the header.
    lines = {row.line for row in above}
    rivals = [row for row in fullest if lines.issuperset(range(row.line, fullest[-1].line))]
    best = max(map(merit, rivals))
    equals = [row for row in rivals if merit(row) == best]
    row = equals[0] if best[-1] else equals[-1]
    if not _are_distinct(row.cells):  # Such as a row of measures above a row of tickers.
        levels = zip(*(each.cells for each in rivals), strict=False)
        return Row(row.line, [" ".join(map(unguarded, level)).strip() for level in levels])
    if len(equals) > 1 and not any(best[1::2]) and (width > 2 or row.line + 1 in lines):
        warn(
            f"The names were taken from line {row.line}. If they are on line {equals[0].line}, "
            f"give header={equals[0].line}.",
            DataWarning,
        )
    return row


def _with_time_name(header: Row, above: list[Row], key: int | None) -> Row:
    """Under several rows of names, pandas gives the index's name a row of its own."""
    last = above[-1]
    alone = key == 0 and last.line > header.line + 1 and filled_width(last.cells) == 1
    if alone and says_time(last.cells[0]) and not says_time(header.cells[0]):
        return Row(header.line, [last.cells[0], *header.cells[1:]])
    return header


def _gives_units(cells: list[str], key: int | None) -> bool:
    """Whether at least half of the cells that are not over the time are units of measurement."""
    cells = [cell for i, cell in enumerate(cells) if cell and i != key and not part(cell)]
    return 2 * sum(_all_match(f"{_UNIT}|{_MEASURE}", [cell]) for cell in cells) >= len(cells)


def _are_distinct(cells: list[str]) -> bool:
    names = [cell for cell in cells if cell]
    return len(set(names)) == len(names)


def _all_match(pattern: str, cells: list[str]) -> bool:
    return all(re.fullmatch(pattern, cell, re.I) for cell in cells)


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
