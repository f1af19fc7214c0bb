"""From text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise, zip_longest
from statistics import mode
from typing import NamedTuple

from jaxhmm.data.reading.cells import CLOCK, NUMBER, VALUES, kind, split_mark

SPACES, WIDE_SPACES = " ", "  "
SEPARATORS = ("\t", ";", ",", "|", WIDE_SPACES, SPACES)
MAX_COLUMNS = 10_000
NONE = "\x1f"  # A separator that never occurs, for a file of one column.
SAMPLE_LINES = 1000
COMMENTS = "#", "//", "% "


class Row(NamedTuple):
    line: int
    cells: list[str]


class Label(str):
    """The first cell of a row, which only looks like the start of a comment."""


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
    return first.startswith(COMMENTS) and type(first) is not Label and kind(first) == "text"


def with_labels_told(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """A line that has the table's cells is a row, even if it begins as a comment does, like the shop #1.

    Where the first column is the time, it is a row that was commented out. Those lines come second.
    """
    if not (marked := [row for row in rows if is_comment(row.cells) and any(row.cells[1:])]):
        return rows, []
    plain = list(islice((row for row in rows if not is_comment(row.cells)), SAMPLE_LINES))
    # If every row is marked, the only plain lines with values are titles, above the header.
    width = mode(len(row.cells) for row in marked)
    headers = (
        r.line for r in plain if filled_width(r.cells) == width and not _value_length(r.cells)
    )
    top = next((line for line in headers if line < marked[-1].line), 0)
    data, others = (
        [row for row in each if row.line > top and _value_length(row.cells[1:])]
        for each in (plain, marked[:SAMPLE_LINES])
    )
    if not (sample := data or others):
        return rows, []
    columns = zip_longest(*(map(kind, row.cells) for row in sample), fillvalue="missing")
    kinds = [mode([each for each in column if each != "missing"] or ["text"]) for column in columns]
    widths = {len(row.cells) for row in sample}
    # Above the names, such a line describes the file.
    names = [
        r.line for r in plain if r.line < sample[0].line and filled_width(r.cells) >= min(widths)
    ]

    def fits(cells: list[str]) -> bool:
        typed = [
            (kind(c), k) for c, k in zip(cells[1:], kinds[1:], strict=False) if c and k in VALUES
        ]
        right, wrong = (sum(a == b for a, b in typed), sum(a == "text" for a, _ in typed))
        is_whole = len(cells) in widths or (right > 2 and len(cells) < len(kinds))
        return is_whole and bool(typed) and right >= wrong

    found = [row for row in marked if row.line > max(names, default=0) and fits(row.cells)]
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


def _detect(text: str) -> str:
    """The separator under which most of the text falls into values, in rows of one width."""
    sample = "".join(islice(io.StringIO(text[:2_000_000], newline=None), SAMPLE_LINES))
    tables, merits = {}, {}
    for separator in (*SEPARATORS, NONE):
        try:
            found = list(_rows(sample, separator))
        except csv.Error:  # `split` will report it; the separator is still to be found.
            found = list(_rows(sample.replace('"', "")[: csv.field_size_limit()], separator))
        found = with_labels_told(found)[0]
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
