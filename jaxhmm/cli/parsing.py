"""How a line of usage becomes an argument of argparse, and how its words are read.

    file, [file]       a file that the command needs, or can do without
    --flag             a switch, which gives True. `--no-flag` gives False, and `--[no-]flag` is both.
    --flag VALUE       one word, which `READERS` turns into the value that the library takes
    --flag VALUE...    one word or more. The flag may be repeated for yet more.
    --flag [VALUE]     the word may be left out, which gives True; or for `[VALUE...]` an empty list
    --flag one|other   one of these words

An argument that is not given is None.
"""

import argparse
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import partial
from typing import Any, NoReturn

from jaxhmm.data.datasets import NAMES
from jaxhmm.data.scales import NAMED
from jaxhmm.fitting.estimators import METHODS
from jaxhmm.models.families.catalogue import FAMILIES
from jaxhmm.models.parameters.prior import Prior

FLAG = re.compile(r"--?[A-Za-z].*", re.S)
FILE_NAME = re.compile(r".+\.(csv|tsv|txt|dat|xls[xm]?|parquet|gz|bz2|xz|zip|jaxhmm)", re.I)
PRIOR_SETTINGS = [field.name for field in fields(Prior)]


def parse_lags(text: str) -> int | list[int]:
    return [int(part) for part in text.split(",") if part] if "," in text else int(text)


def _number_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _one_of(choices: Iterable[str], text: str) -> str:
    if text not in choices:
        raise ValueError(text)
    return text


def _row(text: str) -> list[float]:
    return list(map(float, text.split(",")))


def _family(text: str) -> str | dict[str, str]:
    if "=" not in text:
        return _one_of(FAMILIES, text)
    pairs = (part.rsplit("=", 1) for part in text.split(","))
    return {column: _one_of(FAMILIES, name) for column, name in pairs}


def _figure(path: str) -> str:
    _one_of((".png", ".svg", ".pdf", ".jpg", ".jpeg"), os.path.splitext(path)[1].lower())
    return path


def _mark(text: str) -> str | dict[str, str]:
    column, _, mark = text.rpartition("=")
    return {column: mark} if column and mark else text


def _harmonic(text: str) -> tuple[float, int]:
    period, _, order = text.partition(":")
    return float(period), int(order or 1)


def _spline(text: str) -> tuple[str, float | None]:
    name, colon, period = text.rpartition(":")
    return (name, float(period)) if colon else (text, None)


def _named_number(text: str) -> tuple[str, float]:
    name, number = text.rsplit("=", 1)
    return name, float(number)


def _named_word(text: str) -> tuple[str, str]:
    name, word = text.split("=", 1)
    return name, word


def _named_regimes(text: str) -> tuple[str, list[int | str]]:
    label, regimes = text.rsplit("=", 1)
    return label, list(map(_number_or_word, regimes.split(",")))


def _setting_of_prior(text: str) -> dict[str, float]:
    if text == "auto":
        return {}
    name, number = _named_number(text)
    return {_one_of(PRIOR_SETTINGS, name.replace("-", "_")): number}


# For each kind of value: what reads it, and what the word should have been if that raises `ValueError`.
# Any other kind, such as FILE or COLUMN, stays text.
READERS: dict[str, tuple[Callable[[str], object], str]] = {
    "N": (int, "a whole number"),
    "N|auto": (lambda text: text if text == "auto" else int(text), "a whole number or auto"),
    "X": (float, "a number"),
    "LEVEL": (float, "a number"),
    "LAGS": (parse_lags, "a number or a list such as 1,4,24"),
    "LINE": (lambda text: int(text) or False, "the number of a line"),
    "CHAR": (lambda text: text.replace("\\t", "\t"), ""),
    "FREQ": (_number_or_word, ""),
    "REGIME": (_number_or_word, ""),
    "ROW": (_row, "a row of numbers such as 0,1,1"),
    "START": (
        lambda text: text if text in ("stationary", "uniform", "free") else _row(text),
        "stationary, uniform, free, or probabilities such as 1,0,0",
    ),
    "LABEL=REGIMES": (_named_regimes, "a label and its regimes, such as alive=0,1,2"),
    "COLUMN=VALUE": (_named_word, "a column and its value, such as age=50"),
    "TRIALS": (_number_or_word, ""),
    "[COLUMN=]MARK": (_mark, ""),
    "FIGURE": (_figure, "a name that ends in .png, .svg, .pdf or .jpg"),
    "METHOD": (partial(_one_of, ["auto", *METHODS]), f"one of auto, {', '.join(METHODS)}"),
    "FAMILY": (_family, f"one of {', '.join(FAMILIES)}, or a list such as a=gamma,b=poisson"),
    "TRANSFORM": (
        lambda text: None if text == "none" else text if text in NAMED else float(text),
        f"none, {', '.join(NAMED)} or a Box-Cox power",
    ),
    "PERIOD:ORDER": (_harmonic, "a period and an order, such as 24:2"),
    "NAME[:PERIOD]": (_spline, "a name, or a name and a period such as hour:24"),
    "NAME=X": (_named_number, "a parameter and its value, such as q[1->0]=0"),
    "auto|NAME=X": (_setting_of_prior, f"auto, or NAME=X for one of {', '.join(PRIOR_SETTINGS)}"),
}


def _read(kind: str, text: str) -> object:
    reader, expected = READERS[kind]
    try:
        return reader(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {expected}") from None


def option_of(usage: str) -> str:
    """The name of the library's option that a line of usage sets."""
    return re.sub(r"^--(no-|\[no-\])?", "", usage.split()[0]).strip("[]").replace("-", "_")


def argument_of(usage: str) -> tuple[str, dict[str, Any]]:
    """The flag and the settings that argparse's `add_argument` takes for a line of usage."""
    flag, _, value = usage.partition(" ")
    if not flag.startswith("--"):
        return flag.strip("[]"), {"nargs": "?"} if flag.startswith("[") else {}
    if flag.startswith("--[no-]"):
        return flag.replace("[no-]", ""), {"action": argparse.BooleanOptionalAction}
    if not value:
        is_on = not flag.startswith("--no-")
        return flag, {"action": "store_const", "const": is_on, "dest": option_of(usage)}
    if is_optional := value.startswith("[") and value.endswith("]"):
        value = value[1:-1]
    kind = value.removesuffix("...")
    settings: dict[str, Any] = {"metavar": kind}
    if value.endswith("..."):
        settings |= {"nargs": "*" if is_optional else "+", "action": "extend"}
    elif is_optional:
        settings |= {"nargs": "?", "const": True}
    if kind in READERS:
        settings["type"] = partial(_read, kind)
    elif not kind.isupper():
        settings |= {"type": _number_or_word, "choices": [*map(_number_or_word, kind.split("|"))]}
    return flag, settings


class Parser(argparse.ArgumentParser):
    """It takes no abbreviated flag, and its errors are one line."""

    def __init__(self, **options: Any):
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxhmm: error: {message}. See `{self.prog} --help`.\n")


class CommandParser(Parser):
    """It finds a command's files wherever they stand among its flags.

    argparse gives a flag all the words that it can take, as in `--garch FILE` or `--target y FILE`.
    Here, while the command lacks a file, such a flag gives up its last words if they name files.
    """

    arguments: list[argparse.Action]

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().parse_known_args(self._files_first(list(args or ())), namespace)

    def _files_first(self, words: list[str]) -> list[str]:
        counts = {flag: each.nargs for each in self.arguments for flag in each.option_strings}
        flags = [place for place, word in enumerate(words) if FLAG.fullmatch(word)]
        if not flags or "--" in words or any(words[i].split("=")[0] not in counts for i in flags):
            return words
        files, doubtful = list(range(flags[0])), []
        for place, end in zip(flags, [*flags[1:], len(words)], strict=True):
            count, after = counts.get(words[place], 0), list(range(place + 1, end))
            least = int(count in (None, "+"))
            if count in ("?", "*", "+"):
                while len(after) > least and _names_a_file(words[after[-1]]):
                    doubtful.append(after.pop())
                if count == "?":
                    files += after[1:]
            else:
                files += after[least:]
        # A column may have the name of a bundled series, so a file that is there comes first.
        doubtful.sort(key=lambda place: (not os.path.exists(words[place]), -place))
        lacking = sum(not each.option_strings for each in self.arguments) - len(files)
        files += doubtful[: max(lacking, 0)]
        return [words[i] for i in sorted(range(len(words)), key=lambda i: i not in files)]


def _names_a_file(word: str) -> bool:
    is_there = os.path.exists(word) and not os.path.isdir(word)
    return is_there or word in NAMES or bool(FILE_NAME.fullmatch(word))
