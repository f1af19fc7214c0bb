"""What the commands write: tables, summaries, and the library's errors and warnings."""

import ast
import contextlib
import io
import os
import re
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator

import pandas as pd

from jaxhmm.cli.arguments import FLAGS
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
    "by_series",
    "by_step",
    "output",
    "plot",
    "effects",
)

# The library's functions that its messages name, and how the command runs them.
FUNCTIONS = {"autofit": "`forecast` without --direct", "fit_direct": "`forecast --direct`"}
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_COLLECTION = rf"""[\[{{](?:{_QUOTED}|\de|[^'"A-Za-z])*[\]}}]"""
_ARGUMENT = rf"(?P<name>[a-z_]+)=(?:(?P<value>{_QUOTED}|{_COLLECTION}|[-+\w.]*\w)|(?![\[({{]))"
# Python in a message: `lags=2`, alone or in a call; the `design()` of "give design() …"; or a name.
_PYTHON = (
    rf"(?P<call>(?:\w+=jh\.)?\w+\()?{_ARGUMENT}(?(call)\))"
    r"|(?<=[Gg]ive )(?P<receiver>\w+\(\) )"
    r"|(?P<word>[a-z_]+)(?![^ ,.;])"
)


def require_writable(options: Namespace) -> None:
    """Refuse, before any work, a result that cannot be written or would replace another file in use."""
    in_use = {role: getattr(options, name) for name, role in READ.items()}
    appended = options.append or []
    in_use |= {f"file {n} of --append": path for n, path in enumerate(appended, 1)}
    read = set(in_use)
    for name in WRITTEN:
        if not (path := getattr(options, name)):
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
            is_updated = name == "save" and role == READ["model"] and (appended or options.drop)
            if is_updated and looks_saved(other or ""):
                continue
            if isinstance(other, str) and _is_same_file(path, other, role in read):
                raise ValueError(
                    f"{path} is {role}, and would be overwritten. Give {_as_flag(name, None)} another."
                )
        in_use[f"the file of --{name}"] = path


def _is_same_file(path: str, other: str, must_exist: bool) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.isfile(path) and os.path.samefile(path, other)
    return not must_exist and os.path.realpath(path) == os.path.realpath(other)


def write_table(table: pd.DataFrame, path: str | None) -> None:
    """As CSV with one line of names, to `path` or else to standard output."""
    names = [
        ":".join(filter(None, map(str, name))) if isinstance(name, tuple) else name
        for name in table
    ]
    table = table.set_axis(names, axis=1)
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


def _make_way_for(cells: list[object]) -> None:
    """A redirected table is data, so where the encoding lacks a letter it is written in UTF-8."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        try:
            "".join(map(str, cells)).encode(sys.stdout.encoding)
        except UnicodeEncodeError:
            sys.stdout.reconfigure(encoding="utf-8")


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    )
    return f"'{cell}" if is_formula else cell


def report(level: str, message: object, options: Namespace) -> None:
    """An error or a warning, as one line on standard error."""
    given = (each if isinstance(each, list) else [each] for each in vars(options).values())
    typed = [word for words in given for word in words if isinstance(word, str)]
    line = re.sub(r"\s*\n\s*", " ", str(message).strip())
    print(f"jaxhmm: {level}: {with_flags(line, typed)}", file=sys.stderr)


def with_flags(message: str, typed: Iterable[str] = ()) -> str:
    """`message`, with each option that it gives in Python written as its flag.

    The user's own text stays as it is: whatever is in quotes, and the words that were `typed`.
    """
    own = sorted((word for word in typed if re.search("[=_ ]", word)), key=len, reverse=True)
    kept = "|".join([*map(re.escape, own), _QUOTED])
    return re.sub(rf"(?<![\w/\\.-])(?:{kept}|{_PYTHON})", _reworded, message)


def _reworded(found: re.Match[str]) -> str:
    if found["receiver"]:
        return ""
    if word := found["word"]:
        # With no sign after it, only a name such as max_iterations is surely no ordinary word.
        is_option = "_" in word and word in FLAGS
        return _as_flag(word, None) if is_option else FUNCTIONS.get(word, word)
    name, value = found["name"], found["value"] and found["value"].removeprefix("math.")
    with contextlib.suppress(ValueError, SyntaxError):
        value = value and ast.literal_eval(value)
    if (function := re.split("[=(]", found["call"] or "")[0]) in FLAGS:  # As `posterior` is.
        name, value = function, {name: value} if "=" in FLAGS[function] else value
    if name not in FLAGS or (isinstance(value, dict) and "=" not in FLAGS[name]):
        return found[0]
    return _as_flag(name, value)


def _as_flag(option: str, value: object) -> str:
    flag = "--" + option.replace("_", "-")
    if value is None or value is True:
        return flag
    if value is False:
        return f"--no-{flag[2:]}" if "no-" in FLAGS[option] else f"{flag}=0"
    # Without quotes, a comma or a full stop would seem to be the sentence's.
    words = [shlex.quote(word) if word[-1:].isalnum() else repr(word) for word in _words(value)]
    if len(words) > 1 and not any(word.startswith(("-", "'-")) for word in words):
        return " ".join([flag, *words])
    return " ".join(f"{flag}={word}" for word in words)


def _words(value: object) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}={word}" for key, each in value.items() for word in _words(each)]
    if isinstance(value, list):
        return [word for each in value for word in _words(each)]
    return [",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
