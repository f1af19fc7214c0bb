"""Words of the command line, read as the values that the library takes."""

from argparse import ArgumentTypeError
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

from jaxhmm.data.scales import NAMED
from jaxhmm.models.parameters.prior import Prior


def parse_lags(text: str) -> int | list[int]:
    return [int(part) for part in text.split(",") if part] if "," in text else int(text)


def lags(text: str) -> int | list[int]:
    with _expecting(text, "a number or a list such as 1,4,24"):
        return parse_lags(text)


def transform(text: str) -> str | float:
    with _expecting(text, f"{', '.join(NAMED)} or a Box-Cox power"):
        return text if text in NAMED else float(text)


class FamilyNames(list[str]):
    """The choices of `--family`, which also hold every dictionary of them."""

    def __contains__(self, given: object) -> bool:
        return set(given.values() if isinstance(given, dict) else [given]) <= set(self)


def family(text: str) -> str | dict[str, str]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    if len(pairs) > 1 and not all(column for column, *_ in pairs):
        raise ArgumentTypeError(f"{text!r} is not a list such as step=gamma,angle=von_mises")
    return {column: name for column, _, name in pairs} if pairs[0][0] else pairs[0][2]


def figure(path: str) -> str:
    if not path.lower().endswith((".png", ".svg", ".pdf", ".jpg", ".jpeg")):
        raise ArgumentTypeError(f"{path!r} does not end in .png, .svg, .pdf or .jpg")
    return path


def mark(text: str) -> str | dict[str, str]:
    column, _, own = text.rpartition("=")
    return {column: own} if column and own else text


def trials(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def harmonic(text: str) -> tuple[float, int]:
    period, _, order = text.partition(":")
    with _expecting(text, "a period and an order, such as 24:2"):
        return float(period), int(order or 1)


def spline(text: str) -> tuple[str, float | None]:
    name, colon, period = text.rpartition(":")
    with _expecting(text, "a name, or a name and a period such as hour:24"):
        return (name, float(period)) if colon else (text, None)


def fixed(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with _expecting(text, "a parameter and its value, such as q[1->0]=0"):
        return name, float(value if name else "")


def setting_of_prior(text: str) -> dict[str, float]:
    if text == "auto":
        return {}
    name, _, value = text.partition("=")
    names = [field.name for field in fields(Prior)]
    with _expecting(text, f"auto, or NAME=NUMBER for one of {', '.join(names)}"):
        return {names[names.index(name.replace("-", "_"))]: float(value)}


@contextmanager
def _expecting(text: str, what: str) -> Iterator[None]:
    try:
        yield
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not {what}") from None
