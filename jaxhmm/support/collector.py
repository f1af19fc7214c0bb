"""Keeping Python's garbage collector from work that is in vain."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Python 3.12 freezes a few hundred objects itself. More are a user's, and must stay frozen.
FROZEN_BY_PYTHON = 1000


@contextmanager
def collector_paused(all_stay: bool = False) -> Iterator[None]:
    """Importing and tracing make many objects that stay, which it would go over again and again.

    If they `all_stay`, they go straight to its oldest generation, where unfreezing puts them.
    """
    if was_running := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if all_stay and gc.get_freeze_count() < FROZEN_BY_PYTHON:
            gc.freeze()
            gc.unfreeze()
        if was_running:
            gc.enable()
