"""Where the commands write, and how."""

import contextlib
import io
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxhmm.results.storage.archive import looks_saved
from jaxhmm.support.files import is_stream, replaced

READ = {
    "data": "the data file",
    "model": "the saved fit or the data file",
    "inputs": "the file of inputs",
}
WRITTEN = (
    "checkpoint",
    "save",
    "history",
    "scores",
    "estimates",
    "probabilities",
    "output",
    "plot",
)


def require_writable(options: Namespace) -> None:
    """Refuse, before any work, a result that cannot be written or would replace another file in use."""
    in_use = {role: getattr(options, name, None) for name, role in READ.items()}
    appended = getattr(options, "append", None) or []
    in_use |= {f"file {n} of --append": path for n, path in enumerate(appended, 1)}
    read = set(in_use)
    for name in WRITTEN:
        if not (path := getattr(options, name, None)):
            continue
        # A file is drafted beside its old self, so its folder must be writable too.
        places = [path] if os.path.exists(path) else []
        if not is_stream(path):
            places.append(os.path.dirname(os.path.realpath(path)))
        if os.path.isdir(path) or not all(os.access(place, os.W_OK) for place in places):
            raise ValueError(
                f"Cannot write {path}: it is a folder, or it or its folder is missing or read-only."
            )
        for role, other in in_use.items():
            if name == "save" and role == READ["model"] and appended and looks_saved(other or ""):
                continue  # The longer fit holds all that the old one did.
            if isinstance(other, str) and _is_same_file(path, other, role in read):
                raise ValueError(
                    f"{path} is {role}, and would be overwritten. Give --{name} another."
                )
        in_use[f"the file of --{name}"] = path


def _is_same_file(path: str, other: str, must_exist: bool) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.isfile(path) and os.path.samefile(path, other)
    return not must_exist and os.path.realpath(path) == os.path.realpath(other)


def write_table(table: pd.DataFrame, path: str | None) -> None:
    table = table.set_axis(
        [":".join(map(str, name)) if isinstance(name, tuple) else name for name in table], axis=1
    )
    levels = [name or "row" for name in table.index.names]
    table = table.rename_axis(levels).reset_index(allow_duplicates=True)
    text = [i for i, dtype in enumerate(table.dtypes) if dtype.kind == "O"]
    for i in text:
        table.isetitem(i, table.iloc[:, i].map(_as_text))
    table = table.rename(columns=_as_text)
    if path is None:
        _make_way_for([*table.columns, *(cell for i in text for cell in table.iloc[:, i].unique())])
        with _standard_output():
            table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        with contextlib.suppress(BrokenPipeError), replaced(path) as draft:
            table.to_csv(draft, index=False, lineterminator="\n")


def show(text: str) -> None:
    with _standard_output():
        print(text)


@contextlib.contextmanager
def _standard_output() -> Iterator[None]:
    """If a reader such as `head` has had enough, the command goes on to write its files."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        # What is still in the buffer would fail again as Python exits.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror, "standard output") from None


def _make_way_for(cells: list[Any]) -> None:
    """A redirected table is data, so where the encoding lacks a letter it is written in UTF-8."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        try:
            "".join(map(str, cells)).encode(sys.stdout.encoding)
        except UnicodeEncodeError:
            sys.stdout.reconfigure(encoding="utf-8")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    )
    return f"'{cell}" if is_formula else cell
