"""What the library tells the user: errors, warnings, and the progress of a long call."""

import contextlib
import difflib
import functools
import numbers
import os
import sys
import threading
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxhmm.support.limits import LIMITS

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Cached properties, and functions that a context manager decorates, are called from those modules.
_NOT_USERS = _PACKAGE, contextlib.__file__, functools.__file__
_GATHERED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)

# What a series can raise by its own fault. NumPy's `LinAlgError` is a `ValueError`.
FAULTS = ValueError, FloatingPointError

# A bar that was not asked for appears after so many seconds. It is redrawn every `TICK`.
DELAY, TICK = 1.0, 0.5
# What some thread is doing at this moment, beside what the bar counts.
_ACTIVITIES: list[str] = []
_HAS_BAR: ContextVar[bool] = ContextVar("bar", default=False)


class DataWarning(UserWarning):
    """The data can be used, but may not mean what they seem to."""


class FitWarning(UserWarning):
    """A fit finished, but its result needs care."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line and not at the library's."""
    if (gathered := _GATHERED.get()) is not None:
        return gathered.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """A list that takes the library's warnings, which are then not raised."""
    token = _GATHERED.set(gathered := [])
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)


def as_python(value: Any) -> Any:
    """`value` with Python's own numbers and text in place of NumPy's, whose `repr` names their type."""
    if type(value) in (tuple, list, set):
        return type(value)(map(as_python, value))
    if isinstance(value, dict):
        return dict(map(as_python, value.items()))
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def row_name(label: Hashable) -> str:
    """A row's label, to follow the word "row". In a panel it is the sequence's name and then the time."""
    if not isinstance(label, tuple) or len(label) < 2:
        return str(label)
    return f"{label[-1]} of sequence {as_python(label[0] if len(label) == 2 else label[:-1])!r}"


def require_known(what: str, value: object, known: Collection[object], where: str = "") -> None:
    """Raise unless `value` is one of `known`, suggesting the nearest."""
    if isinstance(value, Hashable) and value in known:
        return
    value, known = as_python(value), list(map(as_python, known))
    spellings = {str(name).casefold(): name for name in known}
    near = difflib.get_close_matches(str(value).casefold(), spellings, n=1)
    hint = f" Did you mean {spellings[near[0]]!r}?" if near else ""
    choices = ", ".join(map(repr, known[:20])) + (", …" if len(known) > 20 else "")
    listed = f"The choices are: {choices}." if choices else "There are none."
    raise ValueError(f"Unknown {what} {value!r}{where}.{hint} {listed}")


def require_count(what: str, value: Any, least: int = 0, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`, or to the limit for `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"{what} must be a whole number, {least} or more, not {as_python(value)!r}."
        )
    if (most := most or LIMITS.get(what)) is not None and int(value) > most:
        raise ValueError(f"{what}={int(value)} is beyond the limit of {most:,}.")
    return int(value)


@contextlib.contextmanager
def progress_bar(progress: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm bar. For None, only in a terminal or a notebook, after a second, and outside any other bar.

    A thread redraws it, so it keeps time while nothing finishes, as when a program compiles.
    """
    if progress is None:
        # Not tqdm.auto, which warns on import in a notebook without widgets.
        disable = _HAS_BAR.get() or (False if "ipykernel" in sys.modules else None)
        bar = tqdm(disable=disable, delay=DELAY, leave=False, miniters=0, **options)
    else:
        bar = tqdm(disable=not progress, miniters=0, **options)
    token, has_ended = _HAS_BAR.set(True), threading.Event()

    def redraw() -> None:
        while not has_ended.wait(TICK):
            bar.set_postfix_str("".join(_ACTIVITIES[-1:]), refresh=False)
            bar.update(0)

    ticker = threading.Thread(target=redraw, daemon=True)
    try:
        if not bar.disable:
            ticker.start()
        yield bar
    finally:
        has_ended.set()
        if ticker.is_alive():
            ticker.join()
        _HAS_BAR.reset(token)
        bar.close()


@contextlib.contextmanager
def waiting(what: str, progress: bool | None = None) -> Iterator[None]:
    """For a call that has nothing to count: what it does, and for how long it has done so."""
    with progress_bar(progress, desc=what, bar_format="{desc}: {elapsed}{postfix}"):
        yield


@contextlib.contextmanager
def doing(what: str) -> Iterator[None]:
    """Show `what` beside any bar, for as long as the block runs."""
    _ACTIVITIES.append(what)
    try:
        yield
    finally:
        _ACTIVITIES.remove(what)
