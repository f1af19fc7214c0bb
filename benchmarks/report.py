"""Timing, and the tables in the manual."""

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
import pandas as pd

DOCS = Path(__file__).parents[1] / "docs"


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


def ratio(ours, theirs):
    """Our time over the other's, to two figures. Every ratio of times in the manual goes this way."""
    value = ours / theirs
    return f"{value:#.2g}" if value < 9.95 else f"{value:.0f}"


def span(values, form):
    return f"{min(values):{form}} to {max(values):{form}}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages):
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}."


def marked(name):
    """The page that has the marks called `name`, and its text before, between and after them."""
    for page in DOCS.glob("*.md"):
        if found := re.fullmatch(
            f"(.*<!-- {name} -->\n)(.*)(<!-- end {name} -->.*)", page.read_text(), re.S
        ):
            return page, *found.groups()
    raise LookupError(
        f"No page of the manual has the marks <!-- {name} --> and <!-- end {name} -->."
    )


def table_of(name):
    """The first table between the marks called `name`."""
    lines = re.search(r"(^\|.*\n)+", marked(name)[2], re.M)[0].splitlines()
    header, _, *rows = (
        [cell.strip(" *").replace("`", "") for cell in line.split("|")[1:-1]] for line in lines
    )
    return pd.DataFrame(rows, columns=header)


def publish(name, *parts):
    """Print the parts, and put them between the marks called `name` in the manual."""
    text = "\n\n".join(parts)
    print(text, end="\n\n", flush=True)
    page, before, _, after = marked(name)
    page.write_text(f"{before}{text}\n{after}")
