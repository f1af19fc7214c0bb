"""Requests that this machine cannot hold, refused before anything is allocated."""

import contextlib
import math
import os


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Raise if `what` needs more float64 `numbers` than the memory has room for."""
    needed, limit = 8 * numbers, _memory()
    if needed > limit:
        raise ValueError(
            f"{what} would take about {needed / 2**30:,.0f} GiB of memory, and there are "
            f"{limit / 2**30:,.0f}. {advice}"
        )


def _memory() -> float:
    """In bytes: the machine's, or the cap on this process. Where neither is known, a tebibyte."""
    limit: float = 2**40
    with contextlib.suppress(AttributeError, ValueError, OSError, ImportError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        limit = min(limit, math.inf if cap == resource.RLIM_INFINITY else cap)
    return limit
