"""From a workbook, xlsx or xls, to rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxhmm.data.reading.cells import StoredNumber, kind
from jaxhmm.data.reading.splitting import Row
from jaxhmm.data.reading.unpacking import DAMAGE, ZIP, optional, require_size
from jaxhmm.support.messages import DataWarning, require_known, warn

SIGNATURES = ZIP, b"\xd0\xcf\x11\xe0"
# calamine holds a whole rectangle, from the first cell to the last, at so many bytes for each.
CELL_BYTES = 32
_RECALCULATE = "Open the workbook in a spreadsheet program and save it, which computes the values."
# In the XML of an xlsx sheet: a cell that is not empty, and one with a formula but no value.
_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")'
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)>")
_FORMULA = re.compile(
    _CELL + rb'(?![^>]*t="str")[^>]*>\s*<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>\s*)?'
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></|</(?:\w+:)?c>)"
)


class _Uncomputed(str):
    """A formula that was saved without its value, as programs that write workbooks leave it."""


def read_workbook(content: bytes, sheet: str | None) -> list[Row]:
    calamine = optional("python_calamine", "xlsx")
    try:
        uncomputed = list(_survey(content))
        with pd.ExcelFile(io.BytesIO(content), engine="calamine") as book:
            names = book.sheet_names
            sheets = {name: _rows(book, name) for name in names if sheet in (None, name)}
    except (*DAMAGE, calamine.CalamineError) as error:
        raise ValueError(
            f"The file is not an intact xlsx or xls workbook, or it has a password ({error})."
        ) from None
    if sheet is not None:
        require_known("sheet", sheet, names)
    counts = {name: _count_numeric(rows) for name, rows in sheets.items()}
    if len(tables := [name for name, count in counts.items() if count > 1]) > 1:
        choices = " or ".join(f"sheet={name!r}" for name in tables)
        raise ValueError(f"Several sheets hold numbers. Give {choices}.")
    if not any(counts.values()) and uncomputed:
        raise ValueError(f"Line {uncomputed[0][0]} has a formula with no value. {_RECALCULATE}")
    tables = tables or [name for name, count in counts.items() if sheet or count]
    rows = sheets[tables[0]] if len(tables) == 1 else []
    for line, place in uncomputed if rows else ():
        rows += [Row(new, [""] * len(rows[0].cells)) for new in range(len(rows) + 1, line + 1)]
        cells = rows[line - 1].cells
        cells += [""] * (place - len(cells))
        cells[place - 1] = cells[place - 1] or _Uncomputed("NA")
    return rows


def point_out_formulas(cells: pd.DataFrame) -> None:
    """Only those among the data matter; a total below them is skipped anyway."""
    for name, column in cells.items():
        if lines := [line for line, cell in column.items() if isinstance(cell, _Uncomputed)]:
            warn(
                f"Line {lines[0]} has a formula with no value in column {name!r}. Such cells were "
                f"read as missing. {_RECALCULATE}",
                DataWarning,
            )
            return


def _survey(content: bytes) -> Iterator[tuple[int, int]]:
    """The line and the column of each formula with no value, which calamine takes for an empty cell.

    It also refuses a sheet whose cells lie so far apart that calamine would run out of memory.
    """
    if not content.startswith(ZIP):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            xml = archive.read(name) if "worksheets/" in name else b""
            if cells := _FILLED.findall(xml):
                columns, lines = map(set, zip(*cells, strict=True))
                require_size(CELL_BYTES * max(map(_number, columns)) * max(map(int, lines)))
                yield from ((int(line), _number(column)) for column, line in _FORMULA.findall(xml))


def _number(letters: bytes) -> int:
    """That of a column such as AB, counted from 1."""
    return sum((letter - ord("@")) * 26**power for power, letter in enumerate(letters[::-1]))


def _rows(book: pd.ExcelFile, sheet: Any) -> list[Row]:
    with warnings.catch_warnings():  # It is about how pandas calls calamine.
        warnings.filterwarnings("ignore", "The default load_merged_cells", DeprecationWarning)
        table: Any = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    return [Row(line, list(map(_text, cells))) for line, cells in enumerate(table.to_numpy(), 1)]


def _text(value: Any) -> str:
    if isinstance(value, int | float):
        return StoredNumber(int(value) if isinstance(value, bool) else value)
    return str(value).strip().removesuffix(" 00:00:00")


def _count_numeric(rows: list[Row]) -> int:
    return sum("number" in map(kind, row.cells) for row in rows[:1000])
