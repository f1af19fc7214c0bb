"""The library's advice, in the words of the command line."""

import ast
import re
import shlex
from collections.abc import Iterable

from jaxhmm.cli.arguments import all_flags

# What is not simply an option's name with dashes before it.
PHRASES = {
    "header=False": "--header=0",
    "intercept=False": "--no-intercept",
    "prior='auto'": "--prior=auto",
    "prior=jh.Prior(noise_scale=math.inf)": "--prior=noise_scale=inf",
    "build_model(trials=)": "--trials",
    "build_model(family='categorical')": "`jaxhmm fit --family=categorical`",
    "Give design() ": "Give ",
    "give design() ": "give ",
    "give forecast() ": "give ",
    "posterior(method='nuts')": "--posterior=nuts",
    "Call fit_direct with horizon=": "Fit it again with --direct --horizon=",
    "list several there to forecast each": "list several there, or give --every-column",
    "Use autofit": "Leave out --direct, for autofit",
    "use autofit": "leave out --direct",
    "make the column a pandas Categorical, or a polars Enum": "name the column with --text",
}
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_LIST = rf"\[(?:{_QUOTED}|\[[^\]]*\]|[^\[\]'\"])*\]"
_DICTIONARY = rf"\{{(?:{_QUOTED}|[^{{}}'\"])*\}}"
_OPTION = rf"(?P<name>[a-z_]+)(?:(?P<equals>=)(?P<value>True|False|{_LIST}|{_DICTIONARY})?)?"


def with_flags(message: str, typed: Iterable[str] = ()) -> str:
    """`message` with flags for the options that it names.

    The user's own text stays as it is: whatever is in quotes, and the words that were `typed`.
    """
    own = sorted((word for word in typed if re.search("[=_ ]", word)), key=len, reverse=True)
    kept = "|".join([*map(re.escape, own), _QUOTED])
    phrases = "|".join(map(re.escape, PHRASES))

    def reworded(found: re.Match[str]) -> str:
        if found["phrase"]:
            return PHRASES[found["phrase"]]
        flag = "--" + (found["name"] or "").replace("_", "-")
        after = message[found.end() : found.end() + 1]
        # With no sign after it, only a name such as max_iterations is surely no ordinary word.
        is_bare = "_" in (found["name"] or "") and after in ("", " ", ",", ".", ";")
        if flag not in all_flags() or not (found["equals"] or is_bare):
            return found[0]
        if found["value"]:
            return _with_value(flag, found["value"]) or found[0]
        return f"{flag}=" if found["equals"] and re.match(r"""[-'"\w]""", after) else flag

    pattern = rf"(?<![\w/\\.-])(?:{kept}|(?P<phrase>{phrases})|{_OPTION})"
    return re.sub(pattern, reworded, message)


def _with_value(flag: str, text: str) -> str | None:
    """A switch, or a flag with a list of words. None for any other value."""
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return None
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if flag == "--missing":  # A mark may begin with a dash, so each gets a flag of its own.
        words = [
            word
            for mark in (value if isinstance(value, list) else [value])
            for word in _marks_in_words(mark)
        ]
        return " ".join(f"--missing={shlex.quote(word)}" for word in words)
    return f"{flag} {shlex.join(map(str, value))}" if isinstance(value, list) else None


def _marks_in_words(mark: object) -> list[str]:
    if not isinstance(mark, dict):
        return [str(mark)]
    return [
        f"{column}={each}"
        for column, own in mark.items()
        for each in (own if isinstance(own, list) else [own])
    ]
