"""From text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from jaxhmm.io.cells import CLOCK, NUMBER, kind, split_mark

SPACES, WIDE_SPACES = " ", "  "
SEPARATORS = ("\t", ";", ",", "|", WIDE_SPACES, SPACES)
MAX_COLUMNS = 10_000
NONE = "\x1f"  # A separator that never occurs, for a file of one column.
SAMPLE_LINES = 1000


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(text: str, separator: str | None) -> tuple[list[Row], str]:
    """Every line's cells, and the separator between them."""
    if hint := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text):  # Excel's first line.
        text, separator = text[hint.end() :], separator or hint[1]
    separator = separator or _detect(text)
    if len(separator) != 1 and separator != WIDE_SPACES:
        raise ValueError(
            f"separator must be one character, with ' ' for any spaces, not {separator!r}."
        )
    rows = []
    try:
        rows.extend(_rows(text, separator))
    except csv.Error as error:
        line = rows[-1].line + 1 if rows else 1
        raise ValueError(
            f"Line {line} cannot be split into cells ({error}). Is a quote left open?"
        ) from None
    return rows, separator


def filled_width(cells: list[str]) -> int:
    """The number of cells, but for empty ones at the end."""
    if cells and cells[-1]:
        return len(cells)
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def is_comment(cells: list[str]) -> bool:
    first = cells[0] if cells else ""
    return first.startswith(("#", "//", "% ")) and kind(first) == "text"


def _rows(text: str, separator: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if separator in (SPACES, WIDE_SPACES):
        # A date and its time of day are one cell, though a space parts them.
        single = rf'"[^"]*"|\S+(?:(?<=[-/.]\d\d) {CLOCK}|(?<=[-/.]\d{{4}}) {CLOCK})?(?!\S)'
        cell = re.compile(single if separator == SPACES else r"\S+(?: \S+)*")
        for number, line in enumerate(lines, 1):
            yield Row(number, [each.strip('"') for each in cell.findall(line)])
        return
    # A quote in a comment opens nothing.
    unquoted = (
        line.replace('"', "") if line.startswith("#") else line.lstrip(" ") for line in lines
    )
    reader, begins = csv.reader(unquoted, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        if reader.line_num > begins + 20 or (
            reader.line_num > begins and any(c.count(separator) > 1 and "\n" in c for c in cells)
        ):
            raise csv.Error("a cell runs over the following rows")
        yield Row(begins, [cell.strip() for cell in cells])
        begins = reader.line_num + 1


def _detect(text: str) -> str:
    """The separator under which most of the text falls into values, in rows of one width."""
    sample = "".join(islice(io.StringIO(text[:2_000_000], newline=None), SAMPLE_LINES))
    tables, merits = {}, {}
    for separator in (*SEPARATORS, NONE):
        try:
            found = list(_rows(sample, separator))
        except csv.Error:  # `split` will report it; the separator is still to be found.
            found = list(_rows(sample.replace('"', "")[: csv.field_size_limit()], separator))
        rows = [row.cells for row in found if any(row.cells) and not is_comment(row.cells)]
        if separator not in (SPACES, WIDE_SPACES, NONE):  # Here 12 p is a value, not two cells.
            rows = [[_padded(cell) for cell in row] for row in rows]
        widths = Counter(len(row) for row in rows if _value_length(row))
        width = widths.most_common(1)[0][0] if widths else 0
        if width > 1 or separator == NONE:
            tables[separator] = rows, width
            merits[separator] = sum(
                _value_length(row) + width - 1
                for row in rows
                if len(row) == width and _value_length(row)
            )
    best = max(merits, key=lambda separator: merits[separator] >= 0.9 * max(merits.values()))
    if best == SPACES and "\t" in tables and _is_named(*tables["\t"]) > _is_named(*tables[best]):
        return "\t"  # The spaces are within the cells.
    if best in (",", SPACES) and merits[NONE] >= 0.9 * merits[best]:
        return _one_column_or_more(best, *tables[best])
    if best == WIDE_SPACES and tables.get(SPACES, tables[best])[1] > tables[best][1]:
        # Columns such as a month and its year may be one space apart, though their names are not.
        names = {len(row) for row in tables[best][0] if not _value_length(row)}
        return SPACES if max(names, default=0) == tables[SPACES][1] else best
    if best == "," and merits[NONE] > merits[best]:
        return NONE
    return best


def _is_named(rows: list[list[str]], width: int) -> bool:
    return any(len(row) == width and not _value_length(row) for row in rows)


def _padded(cell: str) -> str:
    """A number as long as `cell`, if that is a number with a space and a flag after it."""
    return "0" * len(cell) if " " in cell and split_mark(cell)[1] else cell


def _value_length(cells: list[str]) -> int:
    return sum(len(cell) for cell in cells if kind(cell) in ("number", "time"))


def _one_column_or_more(separator: str, rows: list[list[str]], width: int) -> str:
    """Whether `1,5` is one number or two. A header settles it, and so does a column of steps."""
    headers = [row for row in rows if not _value_length(row) and "text" in map(kind, row)]
    body = [row for row in rows if _value_length(row)]
    if headers:
        return separator if any(len(row) == width for row in headers) else NONE
    if any(len(row) != width for row in body):
        return NONE
    firsts = [float(row[0]) for row in body if NUMBER["."].fullmatch(row[0])]
    if len(firsts) > 3 and len({b - a for a, b in pairwise(firsts)} | {0}) == 2:
        return separator
    if separator == SPACES:
        return SPACES if all(kind(cell) == "number" for cell in body[0]) else NONE
    raise ValueError(
        f"A line such as {','.join(body[0])!r} may be one number or several. Give separator=',' for "
        "several, or separator=';' for one."
    )
