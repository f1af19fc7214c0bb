"""From a file to its content: the calls that unpack it, and that read text, workbooks and Parquet."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import re
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from jaxhmm.data.reading.cells import Row, StoredNumber, kind
from jaxhmm.data.tables import from_arrow
from jaxhmm.data.text import as_seen
from jaxhmm.data.times.dates import is_row_numbers
from jaxhmm.support.messages import DataWarning, require_known, warn

MAX_BYTES = 1 << 30
PARQUET, XLSX, XLS = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How such files begin.
# A table is mostly digits, which give a detector too little to choose among code pages.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# zipfile raises RuntimeError for a password and for a method that it lacks.
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_OPENERS = {".gz": gzip.open, ".tgz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# What comes in an archive beside its table: the hidden files of macOS, and the publisher's notes.
_NO_TABLE = re.compile(r"(^|/)(\.[^./]|__MACOSX/|(readme|licen[cs]e)[^/]*$)", re.I)
_IF_PACKED = "If it is packed, end its name with .gz, .bz2, .xz, .zip or .tar."
_RECALCULATE = "Open the workbook in a spreadsheet program and save it, which computes the values."
# calamine holds a whole rectangle, from the first cell to the last, at so many bytes for each.
_CELL_BYTES = 32
# In the XML of an xlsx sheet: a cell that is not empty, and one with a formula but no value.
_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")'
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)>")
_FORMULA = re.compile(
    _CELL + rb'(?![^>]*t="str")[^>]*>\s*<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>\s*)?'
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></|</(?:\w+:)?c>)"
)


class _Uncomputed(str):
    """A formula that was saved without its value, as programs that write workbooks leave it."""


def unpacked(path: str | os.PathLike) -> bytes:
    """The content of a file, or of the one table in it if its name ends as an archive's does."""
    require_size(os.path.getsize(path))
    ending, content = Path(path).suffix.lower(), io.BytesIO()
    try:
        with _OPENERS.get(ending, open)(path, "rb") as file:
            # A pipe or a compressed stream has no size until it is read.
            while content.tell() <= MAX_BYTES and (chunk := file.read(1 << 20)):
                content.write(chunk)
        require_size(content.tell())
        content.seek(0)
        if ending == ".zip":
            with zipfile.ZipFile(content) as zipped:
                sizes = {each.filename: each.file_size for each in zipped.infolist()}
                return zipped.read(_the_table(sizes))
        if re.search(r"\.(tgz|tar(\.\w+)?)$", os.fspath(path), re.I):
            with tarfile.open(fileobj=content, mode="r:") as tar:
                sizes = {each.name: each.size for each in tar if each.isfile()}
                return (tar.extractfile(_the_table(sizes)) or io.BytesIO()).read()
    except (PermissionError, IsADirectoryError):
        raise
    except (*_DAMAGE, tarfile.TarError) as error:
        raise ValueError(
            f"The file is not an intact archive ({error}). If it is not packed, take {ending} off its name."
        ) from None
    return content.getvalue()


def _the_table(sizes: dict[str, int]) -> str:
    """The one member of an archive that may be a table, from the size of each."""
    names = [name for name, size in sizes.items() if size and not _NO_TABLE.search(name)]
    if len(names) != 1:
        raise ValueError(f"The archive must hold one table, but has {names[:10]}. Unpack it first.")
    require_size(sizes[names[0]])
    return names[0]


def require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds over {MAX_BYTES:,} bytes, which is the limit. Read it with pandas."
        )


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, in `encoding` or else in the one of `ENCODINGS` that suits it."""
    from charset_normalizer import from_bytes

    # Any bytes are some text in UTF-16 without its mark, so it is tried only where some are zero.
    allowed = ENCODINGS + (["utf_16_le", "utf_16_be"] if b"\0" in content[:100] else [])
    matches = [] if encoding else from_bytes(content, cp_isolation=allowed, threshold=10)
    # By score alone, Windows-1252 may beat sound UTF-8 that has a lone € or θ.
    best = min(matches, key=lambda m: m.encoding != "utf_8" or "\0" in str(m), default=None)
    encoding = best.encoding if best else encoding or "utf-8"
    try:
        text = content.decode(encoding).replace("\ufeff", "").rstrip("\0\x1a")
    except LookupError:
        raise ValueError(f"Python knows no encoding {encoding!r}.") from None
    except UnicodeError as error:
        raise ValueError(
            f"The file is not {encoding} text ({error}). Give its encoding=. {_IF_PACKED}"
        ) from None
    if "\0" in text:
        raise ValueError(
            "The file is not text, a workbook or Parquet. If it is text, give its encoding=. "
            + _IF_PACKED
        )
    if best and encoding == "cp1252" and (word := re.search(r"\w{0,20}[^\0-\x7f]+\w*", text)):
        line = text.count("\n", 0, word.start()) + 1
        warn(
            f"The file is not Unicode. As Windows-1252, a guess, it has {word[0]!r} on line {line}. "
            "Give its encoding=, which is 'cp1252' if that is spelt rightly.",
            DataWarning,
        )
    return text


def read_parquet(content: bytes) -> pd.DataFrame:
    """The table, with its index among the columns, and its rows numbered from 1."""
    parquet, arrow = _optional("pyarrow.parquet", "parquet"), _optional("pyarrow", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = from_arrow(file.read())
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The file is not intact Parquet ({error}).") from None
    table = table.reset_index(drop=is_row_numbers(table.index))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def read_workbook(content: bytes, sheet: str | None) -> list[Row]:
    """The cells of `sheet`, or else of the one sheet that has rows of numbers."""
    calamine = _optional("python_calamine", "xlsx")
    try:
        uncomputed = list(_survey(content)) if content.startswith(XLSX) else []
        with warnings.catch_warnings():  # It is about how pandas calls calamine.
            warnings.filterwarnings("ignore", "The default load_merged_cells", DeprecationWarning)
            with pd.ExcelFile(io.BytesIO(content), engine="calamine") as book:
                if sheet is not None:
                    require_known("sheet", sheet, book.sheet_names)
                names: list[Any] = [sheet] if sheet else book.sheet_names
                tables = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    except (*_DAMAGE, calamine.CalamineError) as error:
        raise ValueError(
            f"The file is not an intact xlsx or xls workbook, or it has a password ({error}). "
            + _IF_PACKED
        ) from None
    sheets = {name: [list(map(_text, row)) for row in tables[name].to_numpy()] for name in names}
    counts = {
        name: sum("number" in map(kind, row) for row in sheets[name][:1000]) for name in names
    }
    # A sheet of notes may have one row with a number.
    names = [name for name in names if counts[name] >= min(max(counts.values()), 2)]
    if any(counts.values()) and len(names) > 1:
        choices = " or ".join(f"sheet={name!r}" for name in names)
        raise ValueError(f"Several sheets hold numbers. Give {choices}.")
    if uncomputed and not any(counts.values()):
        raise ValueError(f"Line {uncomputed[0][0]} has a formula with no value. {_RECALCULATE}")
    rows = sheets[names[0]]
    for line, place in uncomputed:
        rows += [[""] * len(rows[0]) for _ in range(line - len(rows))]
        cells = rows[line - 1]
        cells += [""] * (place - len(cells))
        cells[place - 1] = cells[place - 1] or _Uncomputed("NA")
    return [Row(line, cells) for line, cells in enumerate(rows, 1)]


def point_out_formulas(cells: pd.DataFrame) -> None:
    """Warn of formulas with no value among the data. A total below them is skipped anyway."""
    for name, column in cells.items():
        if lines := [line for line, cell in column.items() if isinstance(cell, _Uncomputed)]:
            return warn(
                f"Line {lines[0]} has a formula with no value in column {name!r}. Such cells were "
                f"read as missing. {_RECALCULATE}",
                DataWarning,
            )


def _survey(content: bytes) -> Iterator[tuple[int, int]]:
    """The line and the column of each formula with no value, which calamine takes for an empty cell.

    It also refuses an xlsx file on which calamine would run out of memory.
    """

    def place(letters: bytes) -> int:
        return sum((letter - ord("@")) * 26**power for power, letter in enumerate(letters[::-1]))

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "mimetype" in archive.namelist():
            raise ValueError("This is an OpenDocument file. Save it as .xlsx or CSV.")
        require_size(sum(member.file_size for member in archive.infolist()))
        for xml in (archive.read(name) for name in archive.namelist() if "worksheets/" in name):
            if cells := _FILLED.findall(xml):
                columns, lines = map(set, zip(*cells, strict=True))
                require_size(_CELL_BYTES * max(map(place, columns)) * max(map(int, lines)))
                yield from ((int(line), place(column)) for column, line in _FORMULA.findall(xml))


def _text(value: object) -> str:
    if isinstance(value, int | float):
        return StoredNumber(int(value) if isinstance(value, bool) else value)
    text = str(value).strip().removesuffix(" 00:00:00")
    return text if text.isascii() else as_seen(text)


def _optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f"Reading this file needs {package}: install it, or jaxhmm's [{extra}] extra."
        ) from None
