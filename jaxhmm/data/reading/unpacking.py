"""From a path to the bytes of one table, unpacked and within the size limit."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from jaxhmm.data.reading.cells import POWERS, kind, split_mark, unmarked_kind

MAX_BYTES = 1 << 30
ZIP = b"PK\x03\x04"
STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY|\x17rE)": bz2.open, rb"\xfd7zXZ\0": lzma.open}
# zipfile raises RuntimeError for a password and for a method that it lacks.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# Enough for a gzipped tar of workbooks, and an end to an archive that holds itself.
MAX_LAYERS = 4


def unpacked(path: str | os.PathLike) -> bytes:
    """The content of a file, or of the one table that it packs. A workbook is left whole."""
    require_size(os.path.getsize(path))
    with open(path, "rb") as file:
        content = _limited(file)
    for _ in range(MAX_LAYERS):
        try:
            inner = _inside(content)
        except (*DAMAGE, tarfile.TarError) as error:
            what = "xlsx workbook or zip archive" if content.startswith(ZIP) else "archive"
            raise ValueError(f"The file is not an intact {what} ({error}).") from None
        if inner is None:
            return content
        content = inner
    raise ValueError("The file holds archives within archives. Unpack it first.")


def require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds over {MAX_BYTES:,} bytes, which is the limit. Read it with pandas."
        )


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f"Reading this file needs {package}: install it, or jaxhmm's [{extra}] extra."
        ) from None


def _limited(file: Any) -> bytes:
    """A pipe or a compressed stream has no size until it is read."""
    content = io.BytesIO()
    while chunk := file.read(1 << 20):
        content.write(chunk)
        require_size(content.tell())
    return content.getvalue()


def _inside(content: bytes) -> bytes | None:
    for signature, opener in STREAMS.items():
        if re.match(signature, content):
            with opener(io.BytesIO(content)) as stream:
                return _limited(stream)
    if content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]:
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            return _limited(tar.extractfile(_only([each.name for each in tar if each.isfile()])))
    if not content.startswith(ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if any(name == "[Content_Types].xml" or name.startswith("xl/") for name in names):
            require_size(sum(member.file_size for member in archive.infolist()))
            return None
        if "mimetype" in names:
            raise ValueError("This is an OpenDocument file. Save it as .xlsx or CSV.")
        with archive.open(_only([name for name in names if not name.endswith("/")])) as member:
            return _limited(member)


def _only(names: list[str]) -> str:
    """The table among an archive's files, which may also hold notes and a Mac's hidden files."""
    shown = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    notes = r"(readme|licen[cs]e|metadata)[^/]*$|\.(pdf|md|html?)$"
    tables = [name for name in shown if not re.search(f"(^|/){notes}", name, re.I)] or shown
    if len(tables) != 1:
        raise ValueError(
            f"The archive holds {len(tables)} files, {tables[:5]}, and not one. "
            "Unpack it, and read the table that you want."
        )
    return tables[0]


def without_marks(cells: list[str], numeric: bool) -> dict[str, tuple[str, int]] | None:
    """Each cell's number and power of ten, if the column has suffixes or flags that are clear.

    One cell cannot tell: 3M may be a maturity, 273 K a temperature, and 12.3B a grade of quality.
    """
    if not numeric and any(unmarked_kind(cell) != "number" for cell in cells):
        return None
    marked = {cell: split_mark(cell) for cell in cells if not cell[-1].isdecimal()}
    marked = {cell: parts for cell, parts in marked.items() if parts[1]}
    if not marked:
        return None
    marks = {mark for _, mark in marked.values()}
    suffixes = {mark for mark in marks if mark.strip() in POWERS}
    plain = [_rough(cell) for cell in cells if cell not in marked and kind(cell) == "number"]
    sizes = [_rough(number) for number, _ in marked.values()]
    if not suffixes:
        clear = bool(plain) or all(re.fullmatch(r" [bepru]+|\W+|.*[)\]]", mark) for mark in marks)
    elif suffixes != marks:
        clear = False
    elif len(powers := {POWERS[mark.strip()] for mark in suffixes}) > 1:
        clear = True
    elif any(plain):  # A suffix takes over where plain numbers, or the last suffix, grow long.
        clear = len(sizes) > len(plain) or min(sizes) * 10 ** min(powers) < 1000 * max(plain)
    else:
        labels = powers != {3} and all(number.isdecimal() for number, _ in marked.values())
        clear = not labels and not marks & {" K", " M", " B", " T"}
    if not clear:
        return None
    parts = {cell: marked.get(cell, (cell, "")) for cell in cells}
    return {cell: (number, POWERS.get(mark.strip(), 0)) for cell, (number, mark) in parts.items()}


def _rough(number: str) -> float:
    """A number's size before its decimal mark is known."""
    whole = re.match(r"\D*?(\d+(?:[.,]\d{3}(?!\d))*)", number)
    return float(re.sub(r"\D", "", whole[1])) if whole else 0.0
