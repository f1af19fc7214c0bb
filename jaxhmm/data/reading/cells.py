"""Rows of cells: what a cell holds, and how text is split into them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice, pairwise, zip_longest
from statistics import mode
from typing import Literal, NamedTuple

from jaxhmm.data.times.forms import CLOCK, is_time, start_of

Kind = Literal["missing", "number", "time", "text"]
VALUES = ("number", "time")

_GAPS = (
    r". .. ... - -- --- – — ? * : na n/a n.a. n.a nan nat -nan +nan null (null) none nil missing"
)
_GAPS += r" n.d. nd <na> \n #n/a #na #null! #div/0! #value! #num! #ref! #nv #n/d"
# After a colon, Eurostat says why a value is missing.
MISSING = frozenset(["", *_GAPS.split(), *(f": {flag}" for flag in "bcdemnpuz")])

# Signs that decorate a number without changing it, and separators that can only be for thousands.
_DECORATION = r"^'|[$€£¥%]|(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))"
# The minus sign, and full-width characters.
_PLAIN_FORMS = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_POINT = r"(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+"
_COMMA = r"(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+"
NUMBER = {
    decimal: re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf(?:inity)?)", re.I)
    for decimal, digits in {".": _POINT, ",": _COMMA}.items()
}
# The power of ten that a suffix stands for. A small m or b could as well be metres or a flag.
POWERS = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12, "tn": 12}
# Statistical offices flag a value as provisional, estimated, a break in the series and so on.
_FLAG = r" [bcdefinprsuvz]{1,3}| [AEPR]|[epr]| ?[*†‡#]+| ?[(\[][A-Za-z]{1,2}[)\]]"
_SUFFIXED = re.compile(rf"(.*?\d%?)( ?(?:{'|'.join(POWERS)})|{_FLAG})")

SPACES, WIDE_SPACES = " ", "  "
ONE_COLUMN = "\x1f"  # A separator that never occurs.
SEPARATORS = ("\t", ";", ",", "|", WIDE_SPACES, SPACES, ONE_COLUMN)
COMMENTS = "#", "//", "% "
SAMPLE_LINES = 1000


class StoredNumber(str):
    """A workbook's numeric cell, as Python prints it. No decimal mark applies to it."""


class Label(str):
    """The first cell of a row, which only looks like the start of a comment."""


class Row(NamedTuple):
    """The cells of a line, which is counted from 1."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, but for empty ones at the end."""
        if self.cells and self.cells[-1]:
            return len(self.cells)
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)

    @property
    def is_comment(self) -> bool:
        first = self.cells[0] if self.cells else ""
        return first.startswith(COMMENTS) and type(first) is not Label and kind(first) == "text"

    def at(self, position: int | None) -> str:
        return self.cells[position] if position is not None and position < len(self.cells) else ""


def filled(rows: Iterable[Row]) -> list[Row]:
    """The rows that are neither empty nor comments."""
    return [row for row in rows if any(row.cells) and not row.is_comment]


@lru_cache(maxsize=1 << 16)
def kind(cell: str) -> Kind:
    """What a cell holds. Digits such as 20240131 are a number, though they may be a time too."""
    if cell.casefold() in MISSING:
        return "missing"
    if any(pattern.fullmatch(undecorated(cell)) for pattern in NUMBER.values()):
        return "number"
    return "time" if is_time(start_of(cell)) else "text"


def undecorated(cell: str) -> str:
    """A number without signs such as $ and %, and with its minus in front."""
    cell = re.sub(_DECORATION, "", cell.translate(_PLAIN_FORMS)).strip()
    if cell.endswith("-") and cell[:1].isdecimal():  # As accounting programs write it.
        return f"-{cell[:-1]}"
    return f"-{cell[1:-1].strip()}" if cell.startswith("(") and cell.endswith(")") else cell


def split_suffix(cell: str) -> tuple[str, str]:
    """A number and the power or flag after it, as in 1.5K or 12 p; or else the cell and ""."""
    found = _SUFFIXED.fullmatch(cell)
    return (found[1], found[2]) if found and kind(found[1]) == "number" else (cell, "")


def stem_kind(cell: str) -> Kind:
    """As `kind`, but 1.5K and 12 p are numbers."""
    return kind(split_suffix(cell)[0])


def unguarded(text: str) -> str:
    """Without the apostrophe that stops a spreadsheet from running text as a formula."""
    return text[1:].strip() if re.match(r"' *[-=+@\t\r\n]", text) else text


def usual_kinds(rows: Iterable[Iterable[Kind]]) -> list[Kind]:
    """The commonest kind in each column, where missing cells have no vote."""
    columns: Iterable[tuple[Kind, ...]] = zip_longest(*rows, fillvalue="missing")
    return [mode([each for each in column if each != "missing"] or column) for column in columns]


def split(text: str, separator: str | None) -> tuple[list[Row], str]:
    """Every line's cells, and the separator between them."""
    if hint := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text):  # Excel's first line.
        text, separator = text[hint.end() :], separator or hint[1]
    separator = separator or _find_separator(text)
    if len(separator) != 1 and separator != WIDE_SPACES:
        raise ValueError(
            f"separator must be one character, with ' ' for any spaces, not {separator!r}."
        )
    rows: list[Row] = []
    try:
        rows.extend(_rows(text, separator))
    except csv.Error as error:
        line = rows[-1].line + 1 if rows else 1
        raise ValueError(
            f"Line {line} cannot be split into cells ({error}). Is a quote left open?"
        ) from None
    return rows, separator


def with_false_comments_kept(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """A line that has the table's cells is a row, even if it begins as a comment does, like the shop #1.

    Where the first column is the time, it is a row that was commented out. Those lines come second.
    """
    if not (marked := [row for row in rows if row.is_comment and any(row.cells[1:])]):
        return rows, []
    plain = list(islice((row for row in rows if not row.is_comment), SAMPLE_LINES))
    # If every row is marked, the only plain lines with values are titles, above the header.
    width = mode(len(row.cells) for row in marked)
    headers = (row.line for row in plain if row.width == width and not _value_length(row.cells))
    top = next((line for line in headers if line < marked[-1].line), 0)
    data, others = (
        [row for row in each if row.line > top and _value_length(row.cells[1:])]
        for each in (plain, marked[:SAMPLE_LINES])
    )
    if not (sample := data or others):
        return rows, []
    kinds = usual_kinds(map(kind, row.cells) for row in sample)
    widths = {len(row.cells) for row in sample}
    # Above the names, such a line describes the file.
    names = [row.line for row in plain if row.line < sample[0].line and row.width >= min(widths)]

    def fits(row: Row) -> bool:
        pairs = [
            (kind(row.at(i)), k) for i, k in enumerate(kinds) if i and k in VALUES and row.at(i)
        ]
        right, wrong = sum(a == b for a, b in pairs), sum(a == "text" for a, _ in pairs)
        is_whole = len(row.cells) in widths or (right > 2 and len(row.cells) < len(kinds))
        return is_whole and bool(pairs) and right >= wrong

    found = [row for row in marked if row.line > max(names, default=0) and fits(row)]
    if kinds[0] == "time" or (kinds[0] == "number" and "time" not in kinds):
        return rows, [row.line for row in found if kind(row.cells[0].lstrip("#/% ")) == kinds[0]]
    told = {line: Row(line, [Label(cells[0]), *cells[1:]]) for line, cells in found}
    return [told.get(row.line, row) for row in rows], []


def _rows(text: str, separator: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if separator in (SPACES, WIDE_SPACES):
        # A date and its time of day are one cell, though a space parts them.
        single = rf'"[^"]*"|\S+(?:(?<=[-/.]\d\d) {CLOCK}|(?<=[-/.]\d{{4}}) {CLOCK})?(?!\S)'
        cell = re.compile(single if separator == SPACES else r"\S+(?: \S+)*")
        for number, line in enumerate(lines, 1):
            yield Row(number, [each.strip('"') for each in cell.findall(line)])
        return
    unquoted = (_closed(line, separator) if line[0] == "#" else line.lstrip(" ") for line in lines)
    reader, begins = csv.reader(unquoted, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        if reader.line_num > begins + 20 or (
            reader.line_num > begins and any(c.count(separator) > 1 and "\n" in c for c in cells)
        ):
            raise csv.Error("a cell runs over the following rows")
        yield Row(begins, [cell.strip() for cell in cells])
        begins = reader.line_num + 1


def _closed(line: str, separator: str) -> str:
    """A quote that a comment leaves open must not take in the next lines."""
    cells = next(csv.reader([line, ""], delimiter=separator, skipinitialspace=True))
    return line.replace('"', "") if "\n" in cells[-1] else line


class _Trial(NamedTuple):
    """The first lines under one separator.

    Attributes:
        body: the cells of the rows that hold values.
        width: how many cells most of those have.
        merit: how many characters, in the rows of that width, are values and separators.
        names: the widths of the rows of words.
    """

    body: list[list[str]]
    width: int
    merit: int
    names: set[int]


def _trial(sample: str, separator: str) -> _Trial:
    try:
        found = list(_rows(sample, separator))
    except csv.Error:  # `split` will report it; the separator is still to be found.
        found = list(_rows(sample.replace('"', "")[: csv.field_size_limit()], separator))
    rows = [row.cells for row in filled(with_false_comments_kept(found)[0])]
    if separator not in (SPACES, WIDE_SPACES, ONE_COLUMN):  # Here 12 p is a value, not two cells.
        rows = [["0" * len(c) if " " in c and split_suffix(c)[1] else c for c in r] for r in rows]
    body = [row for row in rows if _value_length(row)]
    width = mode([len(row) for row in body] or [0])
    merit = sum(_value_length(row) + width - 1 for row in body if len(row) == width)
    names = {len(row) for row in rows if not _value_length(row) and "text" in map(kind, row)}
    return _Trial(body, width, merit if width > 1 or separator == ONE_COLUMN else -1, names)


def _find_separator(text: str) -> str:
    """The separator under which most of the text falls into values, in rows of one width."""
    sample = "".join(islice(io.StringIO(text[:2_000_000], newline=None), SAMPLE_LINES))
    trials = {separator: _trial(sample, separator) for separator in SEPARATORS}
    enough = 0.9 * max(trial.merit for trial in trials.values())
    best = next(separator for separator in SEPARATORS if trials[separator].merit >= enough)
    found, tabs, spaces = trials[best], trials["\t"], trials[SPACES]
    if best == SPACES and tabs.width in tabs.names - {1} and found.width not in found.names:
        return "\t"  # The spaces are within the cells.
    # Columns such as a month and its year may be one space apart, though their names are not.
    if best == WIDE_SPACES and found.width < spaces.width == max(found.names, default=0):
        return SPACES
    if best in (",", SPACES) and trials[ONE_COLUMN].merit >= 0.9 * found.merit:
        return best if _are_several(found, best) else ONE_COLUMN
    return best


def _are_several(trial: _Trial, separator: str) -> bool:
    """Whether `1,5` is two numbers. A header settles it, and so does a column of steps."""
    if trial.names or any(len(row) != trial.width for row in trial.body):
        return trial.width in trial.names
    firsts = [float(row[0]) for row in trial.body if NUMBER["."].fullmatch(row[0])]
    if len(firsts) > 3 and len({b - a for a, b in pairwise(firsts)} | {0}) == 2:
        return True
    if separator == SPACES:
        return all(kind(cell) == "number" for cell in trial.body[0])
    raise ValueError(
        f"A line such as {','.join(trial.body[0])!r} may be one number or several. Give separator=',' "
        "for several, or separator=';' for one."
    )


def _value_length(cells: list[str]) -> int:
    """How many of the characters belong to numbers and times."""
    return sum(len(cell) for cell in cells if kind(cell) in VALUES)
