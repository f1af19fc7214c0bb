"""`read_table`."""

import importlib
import io
import os
import zipfile
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.files.cells import MISSING, Kind, decimal_marks, kind, sentinel, to_numbers
from jaxhmm.data.files.decoding import decode
from jaxhmm.data.files.layout import Body, find_body
from jaxhmm.data.files.splitting import SPACES, WIDE_SPACES, Row, split
from jaxhmm.data.files.times import time_columns, time_index
from jaxhmm.messages import DataWarning, require_known, warn

MAX_BYTES = 1 << 30


def read_table(
    path: str | os.PathLike,
    *,
    time: Hashable | Iterable[Hashable] | None = None,
    missing: Any = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, space-aligned text, xlsx or Parquet: oldest row first, indexed by its time.

    The options are found from the file. Where it could be read two ways, the error names the one
    to give. Files are limited to 1 GiB and 10,000 columns.

    Args:
        time: the time column, or its parts such as `["year", "month"]`; False for none.
        missing: more marks for a missing value, such as `-999`.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: `"."` or `","`.
        separator: one character; a space stands for any run of them.
        header: the line of the column names, counted from 1; False for none, which numbers them.
        sheet: the sheet of a workbook that has several.
    """
    require_known("decimal mark", decimal, (None, ".", ","))
    _require_size(os.path.getsize(path))
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    _require_size(len(content))  # A pipe has no size until it is read.
    marks = as_list(missing)

    if content.startswith(b"PAR1"):
        table, kinds = _parquet(content)
        empty_lines = []
    else:
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "This is an old .xls workbook, or an encrypted one. Save it as .xlsx or CSV."
            )
        if content.startswith(b"PK\x03\x04"):
            rows, separator = _workbook(content, sheet), ","
        else:
            rows, separator = split(decode(content, encoding), separator)
        words = {str(mark) for mark in marks if kind(str(mark)) != "number"}
        if words:
            rows = [
                Row(line, ["NA" if cell in words else cell for cell in cells])
                for line, cells in rows
            ]
        body = find_body(rows, header, aligned=separator in (SPACES, WIDE_SPACES))
        table, kinds, empty_lines = _typed(body, decimal, separator), body.kinds, body.empty_lines

    names = time_columns(table, kinds) if time is None else [] if time is False else as_list(time)
    for name in names:
        require_known("time column", name, table.columns)
    if names:
        index = time_index(table, names, dayfirst)
        table = table.drop(columns=names).set_axis(index).sort_index(kind="stable")
    else:
        table = table.reset_index(drop=True)
        if empty_lines:
            warn(
                f"{len(empty_lines)} empty line(s) were skipped, the first being line "
                f"{empty_lines[0]}. If they are missing values, write NA on them.",
                DataWarning,
            )
    return _without_sentinels(
        table, [float(str(mark).replace(",", ".")) for mark in marks if kind(str(mark)) == "number"]
    )


def _require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds over {MAX_BYTES:,} bytes, which is the limit. Read it with pandas."
        )


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f"Reading this file needs {package}: install it, or jaxhmm's [{extra}] extra."
        ) from None


def _parquet(content: bytes) -> tuple[pd.DataFrame, dict[Hashable, Kind]]:
    file = _optional("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    _require_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    table = file.read().to_pandas()
    plain = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
    table = table.reset_index(drop=plain)
    kinds: dict[Hashable, Kind] = {}
    for name, column in table.items():
        if column.dtype.kind in "MO" and column.notna().any():
            kinds[name] = kind(str(column.dropna().iloc[0]))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1)), kinds


def _workbook(content: bytes, sheet: str | None) -> list[Row]:
    openpyxl = _optional("openpyxl", "xlsx")
    try:
        _require_size(
            sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError("The file is a zip archive, but not an intact xlsx workbook.") from None

    def rows(name: str) -> list[Row]:
        book[name].reset_dimensions()
        lines = enumerate(book[name].iter_rows(values_only=True), 1)
        return [
            Row(
                line,
                [
                    "" if cell is None else str(cell).strip().removesuffix(" 00:00:00")
                    for cell in cells
                ],
            )
            for line, cells in lines
        ]

    if sheet is not None:
        require_known("sheet", sheet, book.sheetnames)
        return rows(sheet)
    sheets = {each.title: rows(each.title) for each in book.worksheets}
    tables = [
        name
        for name, found in sheets.items()
        if sum("number" in map(kind, row.cells) for row in found[:1000]) > 1
    ]
    if len(tables) > 1:
        raise ValueError(f"The sheets {tables} all hold numbers. Choose one with sheet=.")
    return sheets[tables[0]] if tables else []


def _typed(body: Body, decimal: str | None, separator: str) -> pd.DataFrame:
    """Numbers where a column holds them, and NaN for what is missing. Empty columns go."""
    columns: dict[Hashable, Any] = {}
    distinct = {name: column.unique().tolist() for name, column in body.cells.items()}
    for name, column in body.cells.items():
        blanks = [cell for cell in distinct[name] if len(cell) < 9 and cell.casefold() in MISSING]
        if len(blanks) < len(distinct[name]):
            columns[name] = column.mask(column.isin(blanks))
    # A column that the sample found empty is told by its first value.
    kinds = {
        n: kind(c.dropna().iloc[0]) if body.kinds[n] == "missing" else body.kinds[n]
        for n, c in columns.items()
    }
    numeric = [name for name in columns if kinds[name] == "number"]
    marks = {name: decimal_marks(distinct[name][:2000]) for name in numeric}
    everywhere = set().union(*marks.values())
    for name in numeric:
        mark = decimal or _decimal_mark(columns[name], marks[name] or everywhere, separator)
        values = to_numbers(columns[name], mark)
        whole = not marks[name] and (values % 1 == 0).all() and values.abs().max() < 2**53
        columns[name] = values.astype("int64") if whole else values
    table = pd.DataFrame(columns).infer_objects()
    if 0 in table and not all(isinstance(name, int) for name in table) and 0 in numeric:
        counts = set(np.diff(table[0])) <= {1} and table[0].iloc[0] in (0, 1)
        return table.drop(columns=0) if counts else table  # The row numbers of pandas or R.
    return table


def _decimal_mark(column: Any, evidence: set[str], separator: str) -> str:
    if evidence:
        return "," if evidence == {","} else "."
    # Only numbers like 1,234 and 1.234 are left. Beside semicolons the second is in doubt too.
    doubtful = column[column.str.contains("[,.]" if separator == ";" else ",", na=False)]
    doubtful = doubtful[[kind(cell) == "number" for cell in doubtful]]
    if len(doubtful):
        raise ValueError(
            f"Line {doubtful.index[0]} has {doubtful.iloc[0]!r} in column {column.name!r}, where the "
            "mark may be for decimals or for thousands. Give decimal='.' or decimal=','."
        )
    return "."


def _without_sentinels(table: pd.DataFrame, codes: list[float]) -> pd.DataFrame:
    suspects: dict[float, list[Hashable]] = {}
    for name, column in table.select_dtypes("number").items():
        if column.isin(codes).any():
            table[name] = column = column.mask(column.isin(codes))
        if (code := sentinel(column.to_numpy(float, na_value=np.nan))) is not None:
            suspects.setdefault(code, []).append(name)
    for code, names in suspects.items():
        warn(
            f"The value {code:g} stands far from the rest in column(s) {', '.join(map(repr, names))}. "
            f"It was kept; if it marks a missing value, give missing={code:g}.",
            DataWarning,
        )
    return table
