"""Requests that are absurd, or that this machine cannot hold, refused before any work."""

import contextlib
import functools
import math
import os
from pathlib import Path

# The most that a call takes for the option of each name. The manual lists them.
LIMITS = {
    "steps": 100_000,
    "horizon": 100_000,
    "samples": 1_000_000,
    "paths": 10_000_000,
    "draws": 1_000_000,
    "warmup": 1_000_000,
    "chains": 1000,
    "replicates": 100_000,
    "restarts": 100_000,
    "starts": 100_000,
    "max_iterations": 10_000_000,
    "inner_steps": 1_000_000,
    "moves": 1_000_000,
    "members": 1000,
    "bins": 10_000,
}


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Raise if `what` needs more float64 `numbers` than the memory has room for."""
    needed, limit = 8 * numbers, _memory()
    if needed > limit:
        raise ValueError(
            f"{what} would take about {needed / 2**30:,.1f} GiB of memory, and there are "
            f"{limit / 2**30:,.1f}. {advice}"
        )


def _memory() -> float:
    """In bytes: the least of the machine's, the container's and this process's; or else a tebibyte."""
    limit: float = 2**40
    with contextlib.suppress(AttributeError, ValueError, OSError, ImportError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        limit = min(limit, math.inf if cap == resource.RLIM_INFINITY else cap)
    return min(limit, container_memory())


@functools.cache
def container_memory(root: Path = Path("/")) -> float:
    """In bytes: the least limit on this process's Linux control group, and on the groups above it.

    Docker, Kubernetes, Slurm and systemd all set their limits there.
    """
    limits, lines = [math.inf], []
    with contextlib.suppress(OSError, ValueError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2 has one tree for all of them.
            tree, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            tree, name = root / "sys/fs/cgroup" / controllers, "memory.limit_in_bytes"
        else:
            continue
        # A container may see its own group as the top of the tree, whatever the path says.
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # With no limit, the file says "max".
                limits.append(int((tree / folder / name).read_text()))
    return min(limits)
