"""Which rows of a table are its data."""

import re
from collections.abc import Hashable
from functools import cache
from typing import Any, NamedTuple

import pandas as pd

from jaxhmm.data.reading.blocks import cell_at, first_table, is_observation
from jaxhmm.data.reading.cells import Kind, kind, span, unmarked_kind
from jaxhmm.data.reading.header import column_names, find_header, is_spoilt, says_other, says_time
from jaxhmm.data.reading.missing import with_marks_missing
from jaxhmm.data.reading.shape import Shape, column_kinds
from jaxhmm.data.reading.splitting import MAX_COLUMNS, Row, filled_width, is_comment
from jaxhmm.support.messages import DataWarning, warn

PREAMBLE_ROWS = 200


class Body(NamedTuple):
    """The data's cells, indexed by line number; each column's kind; and empty lines that may be gaps."""

    cells: pd.DataFrame
    kinds: dict[Hashable, Kind]
    empty_lines: list[int]


def find_body(
    rows: list[Row], header: int | bool | None, aligned: bool, timed: bool, marks: list[Any]
) -> Body:
    """In `aligned` text an empty cell is invisible, so a short row cannot be read.

    If `timed`, the times that are found here will be the index, so every row needs one. The user's
    `marks` for a missing value apply to the data, and not to the names.
    """
    if max((len(row.cells) for row in rows), default=0) > MAX_COLUMNS:
        raise ValueError(f"The file has over {MAX_COLUMNS:,} columns, which is the limit.")
    names = _given_header(rows, header)
    as_written = {row.line: row for row in rows[: 10 * PREAMBLE_ROWS]}
    rows = with_marks_missing(rows, marks)
    rows, key = first_table(
        [row for row in rows if row.line > names.line] if names else rows, names
    )
    filled = [row for row in rows if any(row.cells) and not is_comment(row.cells)]
    kinds = column_kinds(filled, key)
    shape = Shape(kinds, key, aligned)
    if header is None:
        above = [as_written.get(row.line, row) for row in _preamble(filled, shape)]
        names = find_header(rows, above, kinds, key)
    below = filled
    if names is not None:
        # The header as it was written: its names may have been joined from several rows.
        written = next((row.cells for row in filled if row.line == names.line), names.cells)
        top = next((row.line for row in filled if row.cells == written), names.line)
        _point_out_above([row for row in filled if row.line < top], shape)
        below = [row for row in filled if row.line > top and row.cells != written]
    begin, end = _ends(below, shape, names, timed)
    data = below[begin:end]
    if key is not None:  # Each page of a report may repeat all that stands above the data.
        repeats = {tuple(row.cells) for row in filled[:PREAMBLE_ROWS] if row.line < data[0].line}
        firsts = {cells[0] for cells in repeats}
        data = [
            r for r in data if r.cells[0] not in firsts or tuple(r.cells) not in repeats
        ] or data
    if len(kinds) == 1:
        data = _lone_column(rows, below, data[0].line, names) or data
    else:
        _require_no_notes(data, key if timed else None)
        data, kinds = _without_remarks(data, kinds, names, aligned)
    width = max(len(kinds), filled_width(names.cells) if names else 0)
    _require_whole(data, len(kinds), width, aligned)
    columns = column_names(names, width, aligned)
    if aligned and names and len(names.cells) > (most := max(len(row.cells) for row in data)):
        warn(
            f"Line {names.line} has {len(names.cells)} names for {most} columns, and the first were "
            "used. If names have spaces in them, quote them, or give header=False for numbers.",
            DataWarning,
        )
    cells = pd.DataFrame(
        [(row.cells + [""] * width)[:width] for row in data],
        pd.Index([row.line for row in data]),
        pd.Index(columns, object),
        object,
    )
    used = set(cells.index)
    empty = [
        row.line
        for row in rows
        if data[0].line < row.line < data[-1].line
        and not any(row.cells)
        and row.line not in used
        and (row.cells or width == 1)
    ]
    return Body(
        cells,
        {name: kinds[i] if i < len(kinds) else "missing" for i, name in enumerate(columns)},
        empty,
    )


def _given_header(rows: list[Row], header: int | bool | None) -> Row | None:
    if header is None or header is False:
        return None
    for row in rows:
        if any(row.cells) and (not is_comment(row.cells) if header is True else row.line == header):
            return row
    raise ValueError(
        f"The header cannot be line {int(header)}: it is empty, or the file is shorter."
    )


def _preamble(filled: list[Row], shape: Shape) -> list[Row]:
    """The rows that are not data, down to the first two in succession that are."""
    above, run = [], 0
    for row in filled[:PREAMBLE_ROWS]:
        if not shape.is_data(row, marks=False):
            above.append(row)
            run = 0
        elif shape.key is None or (shape.has_time(row) and is_observation(row)):
            run += 1
            if run > (len(shape.kinds) > 1):
                break
    return above


def _ends(rows: list[Row], shape: Shape, names: Row | None, timed: bool) -> tuple[int, int]:
    """Where the data begin and end. What is left out but might be an observation is pointed out."""
    key, headless = shape.key, names is None
    # Under a header, text in the first row is a bad value; but in a column of steps it is a label.
    counted = (
        key is None and names is not None and says_time(names.cells[0]) and len(shape.kinds) > 1
    )
    # Numbers that only look like times may be missing like any others.
    name = cell_at(names, key) if names else ""
    spans = {span(cell_at(row, key)) for row in rows[:PREAMBLE_ROWS]} - {None, "year"}
    written = key is not None and shape.kinds[key:][:1] == ["time"]
    needs_time = timed and key is not None
    needs_time = needs_time and (
        written or says_time(name) or (bool(spans) and not says_other(name))
    )

    def is_data(row: Row, strict: bool) -> bool:
        undated = needs_time and kind(cell_at(row, key)) == "missing"
        return not undated and shape.is_data(row, strict, marks=not headless or key is not None)

    begin = next((i for i, row in enumerate(rows) if is_data(row, headless or counted)), None)
    if begin is None:
        raise ValueError("The file has no rows of numbers.")
    end = len(rows)
    while end > begin + 1 and not (
        is_data(rows[end - 1], True) or shape.is_all_marks(rows[end - 1])
    ):
        end -= 1
    # At the top such a row could give the units, unless it comes again among the data.
    while begin and shape.is_all_marks(rows[begin - 1]):
        if all(row.cells != rows[begin - 1].cells for row in rows[begin:end]):
            break
        begin -= 1
    for row in [*rows[:begin], *rows[end:]] if key is not None else ():
        time = cell_at(row, key)
        numbers = [
            unmarked_kind(cell_at(row, i)) for i, each in enumerate(shape.kinds) if each == "number"
        ]
        valued = 2 * numbers.count("number") >= len(numbers) > 0 and not shape.aligned
        valued = valued or (len(row.cells) == len(shape.kinds) and "number" in numbers)
        if valued and (kind(time) == "missing" or re.search(r"^\d|\d[-/.]\d+[-/.]\d", time)):
            warn(
                f"Line {row.line} has numbers but no time that can be read, and was left out. "
                "If it is an observation, mend its time.",
                DataWarning,
            )
            break
    return begin, end


def _point_out_above(rows: list[Row], shape: Shape) -> None:
    """One row of numbers above the header is usually a station's place or the like."""
    found = [row for row in rows if is_observation(row) and kind(row.cells[0]) != "text"]
    dated = [row for row in rows if shape.has_time(row) and is_observation(row)]
    if dated or len(found) > 1:
        warn(
            f"Line {(dated or found)[0].line} looks like data, but is above the header and was left "
            "out. To read it, move it below the header or to a file of its own.",
            DataWarning,
        )


def _require_no_notes(data: list[Row], key: int | None) -> None:
    """A subtotal or a note among the data is no observation, so no option could read it as one."""
    for row in data:
        cell = cell_at(row, key) if key is not None else row.cells[0]
        is_note = not cell[:1].isdecimal() and (key is not None or len(row.cells) == 1)
        if is_note and kind(cell) == "text" and not (key is not None and re.search(r"\d\d", cell)):
            raise ValueError(
                f"Line {row.line} has {cell!r} among the rows of data. Mend or delete the line; "
                "or if it begins another table, save that in a file of its own."
            )


def _without_remarks(
    data: list[Row], kinds: list[Kind], names: Row | None, aligned: bool
) -> tuple[list[Row], list[Kind]]:
    """Words may follow the last value of some rows. They stay only if the header names them."""

    @cache
    def holds_values(position: int) -> bool:
        sample = data[:: 1 + len(data) // 100]
        return 2 * sum(unmarked_kind(cell_at(row, position)) == "text" for row in sample) < len(
            sample
        )

    def parted(row: Row) -> Row:
        """Where wide spaces part the cells, a single one may come before the words."""
        value, _, words = row.cells[-1].partition(" ")
        is_joined = words and unmarked_kind(row.cells[-1]) == "text" != unmarked_kind(value)
        if is_joined and holds_values(len(row.cells) - 1):
            return Row(row.line, [*row.cells[:-1], value, words])
        return row

    rows = list(map(parted, data)) if aligned else data
    shortest, named = min(len(row.cells) for row in rows), filled_width(names.cells) if names else 0
    at = shortest if aligned else named
    longer = [row for row in rows if filled_width(row.cells) > at]
    if not longer or not shortest <= at >= max(named - 1, 2) or not holds_values(at - 1):
        return data, kinds
    is_column = not names and "number" in kinds[at:] and 2 * len(longer) > len(rows)
    if is_column or any(kind(row.cells[at]) != "text" for row in longer):
        return data, kinds
    if named > at:
        rows = [Row(line, [*cells[:at], " ".join(cells[at:])]) for line, cells in rows]
        return rows, [*kinds[:at], "text"]
    warn(
        f"{len(longer)} row(s) end in words that belong to no column, such as "
        f"{' '.join(longer[0].cells[at:])!r} on line {longer[0].line}. The rows were kept without them.",
        DataWarning,
    )
    return [Row(line, cells[:at]) for line, cells in rows], kinds[:at]


def _lone_column(rows: list[Row], filled: list[Row], begin: int, names: Row | None) -> list[Row]:
    """The data of a one-column file, whose first number is on line `begin`.

    A missing value is then a whole row, and may come before that number or after the last.
    """
    values = [row.line for row in filled if unmarked_kind(row.cells[0]) != "text"]
    last = max(values + [row.line for row in rows if row.cells == [""]])
    first = begin if names is None else names.line + 1
    return [
        row
        for row in rows
        if first <= row.line <= last and row.cells and not is_comment(row.cells)
        if row.line >= begin or kind(row.cells[0]) == "missing" or is_spoilt(row)
    ]


def _require_whole(data: list[Row], least: int, most: int, aligned: bool) -> None:
    """A spreadsheet may leave out empty cells at the end of any row; a cut file does so on its last."""
    short = [row for row in data if len(row.cells) < least]
    cut = short if aligned or short == data[-1:] else []
    if faulty := cut + [row for row in data if filled_width(row.cells) > most]:
        row = min(faulty, key=lambda row: row.line)
        raise ValueError(
            f"Line {row.line} has {len(row.cells)} cells, but the table has {most} columns. "
            "Mend the line; or if the cells were split wrongly, give separator=."
        )
