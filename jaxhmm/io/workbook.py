"""From an xlsx workbook to rows of cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from jaxhmm.io.cells import StoredNumber, kind
from jaxhmm.io.splitting import Row, filled_width
from jaxhmm.io.unpacking import DAMAGE, optional, require_size
from jaxhmm.support.messages import DataWarning, require_known, warn

_RECALCULATE = "Open the workbook in a spreadsheet program and save it, which computes the values."


class _Uncomputed(str):
    """A formula that was saved without its value, as programs that write workbooks leave it."""


def read_workbook(content: bytes, sheet: str | None) -> list[Row]:
    openpyxl = optional("openpyxl", "xlsx")
    with _intact():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        # openpyxl shows either values or formulas, so telling them apart takes a second reading.
        formulas = _has_formulas(content) and openpyxl.load_workbook(
            io.BytesIO(content), read_only=True
        )
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        require_known("sheet", sheet, names)
    with _intact():
        sheets = {
            name: _rows(book[name], formulas and formulas[name])
            for name in (names if sheet is None else [sheet])
        }
    tables = [name for name, rows in sheets.items() if _count_numeric(rows) > 1]
    if len(tables) > 1:
        choices = " or ".join(f"sheet={name!r}" for name in tables)
        raise ValueError(f"Several sheets hold numbers. Give {choices}.")
    tables = tables or [name for name, rows in sheets.items() if sheet or _count_numeric(rows)]
    rows = sheets[tables[0]] if len(tables) == 1 else []
    uncomputed = [row.line for row in rows if _Uncomputed in map(type, row.cells)]
    if uncomputed and not any("number" in map(kind, row.cells) for row in rows):
        raise ValueError(f"Line {uncomputed[0]} has a formula with no value. {_RECALCULATE}")
    # A sheet leaves out the empty cells at the end of a row, which is no sign of a cut file.
    width = max((filled_width(row.cells) for row in rows), default=0)
    require_size(width * len(rows))
    return [
        Row(line, cells + [""] * (width - len(cells)) if any(cells) else cells)
        for line, cells in rows
    ]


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


@contextmanager
def _intact() -> Iterator[None]:
    """openpyxl passes on whatever its parsers raise. Those of XML raise a SyntaxError."""
    try:
        yield
    except (*DAMAGE, SyntaxError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"The file is not an intact xlsx workbook ({error}).") from None


def _has_formulas(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        return any(re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in parts)


def _rows(values: Any, formulas: Any) -> list[Row]:
    values.reset_dimensions()
    rows = [Row(line, list(map(_text, cells))) for line, cells in enumerate(values.iter_rows(), 1)]
    if formulas:
        formulas.reset_dimensions()
        for row, cells in zip(rows, formulas.iter_rows(), strict=True):
            for i, cell in enumerate(cells):
                if cell.data_type == "f" and not row.cells[i]:
                    row.cells[i] = _Uncomputed("NA")
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return "NA" if cell.data_type == "str" else ""  # A formula whose value is empty text.
    if isinstance(value, int | float):
        return StoredNumber(int(value) if isinstance(value, bool) else value)
    return str(value).strip().removesuffix(" 00:00:00")


def _count_numeric(rows: list[Row]) -> int:
    return sum(
        any(isinstance(cell, _Uncomputed) or kind(cell) == "number" for cell in row.cells)
        for row in rows[:1000]
    )
