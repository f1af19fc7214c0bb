"""Parsers that find a command's files wherever they stand among its flags."""

import argparse
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from jaxhmm.data.datasets import NAMES

FLAG = re.compile(r"--?[A-Za-z].*", re.S)
FILE_NAME = re.compile(r".+\.(csv|tsv|txt|dat|xls[xm]?|parquet|gz|bz2|xz|zip|jaxhmm)", re.I)


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        self.commands: list[Command] = []
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxhmm: error: {message}. See `{self.prog} --help`.\n")


class Command(Parser):
    """argparse gives a flag all the words that it can take, as in `--garch FILE` or `--target y FILE`.

    Here, while the command lacks a file, such a flag gives up its last words if they name files.
    """

    def __init__(self, **options: Any):
        self.arguments: list[argparse.Action] = []
        super().__init__(**options)

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        self.arguments.append(super().add_argument(*names, **_repeatable(options)))
        return self.arguments[-1]

    def group(self, title: str) -> Callable[..., None]:
        """A function that adds an argument under `title`."""
        add = self.add_argument_group(title).add_argument
        return lambda *names, **options: self.arguments.append(add(*names, **_repeatable(options)))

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
                files += after[1:] * (count == "?")
            else:
                files += after[least:]
        # A column may have the name of a bundled series, so a file that is there comes first.
        doubtful.sort(key=lambda place: (not os.path.exists(words[place]), -place))
        lacking = sum(not each.option_strings for each in self.arguments) - len(files)
        files += doubtful[: max(lacking, 0)]
        return [words[i] for i in sorted(range(len(words)), key=lambda i: i not in files)]


def _repeatable(options: dict[str, Any]) -> dict[str, Any]:
    """A flag that takes a list adds to it when repeated, where argparse would keep only the last."""
    is_list = options.get("nargs") == "+" and options.get("default") is None
    return {"action": "extend"} | options if is_list else options


def _names_a_file(word: str) -> bool:
    is_there = os.path.exists(word) and not os.path.isdir(word)
    return is_there or word in NAMES or bool(FILE_NAME.fullmatch(word))
