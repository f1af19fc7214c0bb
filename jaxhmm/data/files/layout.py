"""Where, among the rows of a file, the header and the data are."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from jaxhmm.data.files.cells import Kind, kind
from jaxhmm.data.files.splitting import Row, is_comment

MAX_COLUMNS = 10_000
PREAMBLE_ROWS = 200
VALUES = ("number", "time")


class Body(NamedTuple):
    """The data's cells, indexed by line number; each column's kind; and empty lines that may be gaps."""

    cells: pd.DataFrame
    kinds: dict[Hashable, Kind]
    empty_lines: list[int]


def find_body(rows: list[Row], header: int | bool | None, aligned: bool) -> Body:
    """In `aligned` text an empty cell is invisible, so a short row cannot be read."""
    if max((len(row.cells) for row in rows), default=0) > MAX_COLUMNS:
        raise ValueError(f"The file has over {MAX_COLUMNS:,} columns, which is the limit.")
    filled = [row for row in rows if any(row.cells) and not is_comment(row.cells)]
    kinds = _column_kinds(filled)
    names = _header(rows, filled, kinds, header)
    if names is not None:
        filled = [row for row in filled if row.line > names.line and row.cells != names.cells]
    begin = next((i for i, row in enumerate(filled) if _is_data(row, kinds, names is None)), None)
    if begin is None:
        raise ValueError("The file has no rows of numbers.")
    end = next(
        i
        for i in range(len(filled), 0, -1)
        if _is_data(filled[i - 1], kinds, True) or i == begin + 1
    )
    data = filled[begin:end]
    if len(kinds) == 1:
        data = _lone_column(rows, filled, data[0].line, names)
    width = max(len(kinds), _width(names.cells) if names else 0)
    _require_whole(data, len(kinds), width, aligned)
    columns = _names(names, width, aligned)
    cells = pd.DataFrame(
        [(row.cells + [""] * width)[:width] for row in data],
        pd.Index([row.line for row in data]),
        pd.Index(columns),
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


def _lone_column(rows: list[Row], filled: list[Row], begin: int, names: Row | None) -> list[Row]:
    """The data of a one-column file, whose first number is on line `begin`.

    A missing value is then a whole row, and may come before that number or after the last.
    """
    values = [row.line for row in filled if kind(row.cells[0]) != "text"]
    last = max(values + [row.line for row in rows if row.cells == [""]])
    first = begin if names is None else names.line + 1
    return [
        row
        for row in rows
        if first <= row.line <= last and row.cells and not is_comment(row.cells)
        if row.line >= begin or kind(row.cells[0]) == "missing" or _is_spoilt(row)
    ]


def _require_whole(data: list[Row], least: int, most: int, aligned: bool) -> None:
    """A spreadsheet may leave out empty cells at the end of any row; a cut file does so on its last."""
    short = [row for row in data if len(row.cells) < least]
    cut = short if aligned or short == data[-1:] else []
    if faulty := cut + [row for row in data if _width(row.cells) > most]:
        row = min(faulty, key=lambda row: row.line)
        raise ValueError(
            f"Line {row.line} has {len(row.cells)} cells, but the table has {most} columns. "
            "Mend the line; or if the cells were split wrongly, give separator=."
        )


def _width(cells: list[str]) -> int:
    return (
        len(cells)
        if cells and cells[-1]
        else max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
    )


def _column_kinds(rows: list[Row]) -> list[Kind]:
    """By a vote among rows that hold some value, from all through the file."""
    sample = [[kind(cell) for cell in row.cells] for row in rows[:: 1 + len(rows) // 2000]]
    sample = [row for row in sample if any(each in VALUES for each in row)]
    kinds: list[Kind] = []
    for i in range(max(map(len, sample), default=0)):
        votes: Any = Counter(row[i] for row in sample if i < len(row))
        if 2 * votes.total() < len(sample) and not kinds[1:]:
            break
        del votes["missing"]
        kinds.append(votes.most_common(1)[0][0] if votes else "missing")
    # A cell too many on one line makes no column.
    common = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    while kinds and (
        kinds[-1] == "missing"
        or (len(kinds) > common and sum(len(r) >= len(kinds) for r in sample) == 1)
    ):
        kinds.pop()
    return kinds


def _is_data(row: Row, kinds: list[Kind], strict: bool) -> bool:
    """Whether most cells are what their columns hold. A `strict` row also begins like the data."""
    pairs = [
        (kind(cell), wanted)
        for cell, wanted in zip(row.cells, kinds, strict=False)
        if wanted in VALUES
    ]
    right, wrong = (
        sum(found == wanted for found, wanted in pairs),
        sum(found == "text" for found, _ in pairs),
    )
    if strict and pairs and pairs[0][0] == "text":
        return False
    # Without its index column, a row of a table can be all missing; it is still a step.
    gaps = (
        len(pairs) > 1
        and all(row.cells[: len(kinds)])
        and all(found == "missing" for found, _ in pairs)
    )
    return gaps or (right > 0 and right >= wrong)


def _header(
    rows: list[Row], filled: list[Row], kinds: list[Kind], header: int | bool | None
) -> Row | None:
    if header is False:
        return None
    if header is not None:
        found = (
            filled[:1]
            if header is True
            else [row for row in rows if row.line == header and any(row.cells)]
        )
        if not found:
            raise ValueError(f"header={header}, but the file has no such line, or it is empty.")
        return found[0]

    typed = [i for i, each in enumerate(kinds) if each in VALUES]
    candidates, run = [], 0
    for row in filled[:PREAMBLE_ROWS]:
        cells = [(row.cells + [""] * len(kinds))[i] for i in typed]
        words = [kind(cell) == "text" for cell in cells]
        run = run + 1 if _is_data(row, kinds, True) else 0
        if run > (len(kinds) > 1):
            break
        if any(words) and not _is_data(row, kinds, True) and not (candidates and _is_spoilt(row)):
            candidates.append((sum(words) + sum(map(bool, cells)), row))
    # The fullest row; among equals the nearest to the data, unless that one gives the units.
    named = [
        (fullness, row) for fullness, row in candidates if not _gives_units(row.cells)
    ] or candidates
    if named:
        row = max(reversed(named), key=lambda candidate: candidate[0])[1]
        if _width(row.cells) > 1 or len(typed) == 1:
            return row
    if (
        filled
        and len(kinds) > 1
        and filled[0].cells[1:] in ([str(i + j) for j in range(len(kinds) - 1)] for i in (0, 1))
        and filled[0].cells[0] in ("", "0")
    ):
        return filled[0]  # pandas' default names.
    comments = [
        row for row in rows if filled and row.line < filled[0].line and is_comment(row.cells)
    ]
    if comments:
        cells = [re.sub(r"^(#|//|%)+\s*", "", comments[-1].cells[0]), *comments[-1].cells[1:]]
        cells = cells[1:] if not cells[0] and len(cells) > len(kinds) else cells
        if len(cells) == len(kinds) > 1 and all(kind(cell) == "text" for cell in cells):
            return Row(comments[-1].line, cells)
    return None


def _is_spoilt(row: Row) -> bool:
    """A lone cell such as "about 1.5", which is a bad value and not a name."""
    return len(row.cells) == 1 and bool(re.search(r"(?<![\w.])\d+[.,]\d+$", row.cells[0]))


def _gives_units(cells: list[str]) -> bool:
    unit = r"[(\[].*[)\]]|[%°$€£].?|\w{1,3}/\w{1,3}[23²³]?|units?|"
    unit += r"(yyyy|dd|mm|hh)[-/:.].*|hPa|mm|kg|pp[mb]|USD|EUR|"
    return all(re.fullmatch(unit, cell, re.I) for cell in cells)


def _names(header: Row | None, width: int, aligned: bool) -> list[Hashable]:
    if header is None:
        return list(range(width))
    cells = header.cells
    if _width(cells) == width - 1:  # R leaves its column of row names without one.
        cells = ["", *cells] if len(cells) < width else cells
    elif aligned and len(cells) != width:
        raise ValueError(
            f"Line {header.line} has {len(cells)} names for {width} columns. Give separator= or header=."
        )
    names: list[Hashable] = []
    for position, cell in enumerate((cells + [""] * width)[:width]):
        name = " ".join(cell.split()) or position
        if name in names:
            raise ValueError(
                f"Line {header.line} names two columns {name!r}. Rename one, or give header=."
            )
        names.append(name)
    return names
