"""Timing, and the tables of docs/benchmarks.md."""

import json
import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def timed(function):
    """The result of one call, and its seconds."""
    begin = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - begin


def compare(functions, rounds):
    """Each function's result, the seconds of its first call, and the median of its later calls.

    The functions take turns, so that a change in the machine's load falls on all alike.
    """
    results, cold = zip(*map(timed, functions), strict=True)
    warm = [[timed(function)[1] for function in functions] for _ in range(rounds)]
    return results, cold, np.median(warm, 0)


def in_process(module, *arguments, python=sys.executable):
    """What a case of a module prints when run in a new process, and the seconds that the process took."""
    command = [python, "-m", f"benchmarks.{module}", *map(str, arguments)]
    output, took = timed(lambda: subprocess.check_output(command))
    return json.loads(output), took


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def verdict(ratio, target):
    return f"{ratio:.2f}" if ratio >= target else f"**{ratio:.2f}, missed**"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages):
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}."


def publish(name, *parts):
    """Print the parts, and put them between the marks called `name` in the page."""
    text = "\n\n".join(parts)
    print(text, end="\n\n", flush=True)
    begin, end, page = f"<!-- {name} -->", f"<!-- end {name} -->", PAGE.read_text()
    if begin not in page:
        page += f"\n{begin}\n{end}\n"
    PAGE.write_text(f"{page[: page.index(begin)]}{begin}\n{text}\n{page[page.index(end) :]}")
