"""Showing that a long call is at work, on standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

# A bar that was not asked for appears after so many seconds. It is redrawn every `TICK`.
DELAY, TICK = 1.0, 0.5
# What some thread is doing at this moment, beside what the bar counts.
_ACTIVITIES: list[str] = []
_HAS_BAR: ContextVar[bool] = ContextVar("bar", default=False)


@contextmanager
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


@contextmanager
def waiting(what: str, progress: bool | None = None) -> Iterator[None]:
    """For a call that has nothing to count: what it does, and for how long it has done so."""
    with progress_bar(progress, desc=what, bar_format="{desc}: {elapsed}{postfix}"):
        yield


@contextmanager
def doing(what: str) -> Iterator[None]:
    _ACTIVITIES.append(what)
    try:
        yield
    finally:
        _ACTIVITIES.remove(what)
