"""Run the notebooks that are named, the examples of the manual, and those of the docstrings, two at a time.

A page's `python` blocks are one script, which runs in an empty folder with its `sh` blocks' `jaxhmm` lines.
A docstring's example must print what it shows. The notebooks alone are compiled as a user's would be.
"""

import ast
import doctest
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.compiling import CACHE, QUICK_FLAGS

ROOT = Path(__file__).parents[1]
QUICKLY = {
    "XLA_FLAGS": QUICK_FLAGS,
    "JAX_COMPILATION_CACHE_DIR": str(CACHE),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
}


def commands_of(path):
    """The arguments of Python that run it."""
    if path.suffix == ".ipynb":
        options = ["--to", "notebook", "--execute", "--output-dir", ROOT / "build" / "notebooks"]
        return [["-m", "nbconvert", *options, path]]
    if path.is_dir():
        script = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import tests.run_examples as own"
        return [["-c", f"{script}; own.run_docstrings()"]]
    text = path.read_text()
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))
    shell = "\n".join(re.findall(r"^```sh\n(.*?)^```", text, re.S | re.M))
    commands = [["-m", *shlex.split(line)] for line in re.findall(r"^jaxhmm .*", shell, re.M)]
    return [["-c", script], *commands] if script else commands


def run(path):
    commands, began = commands_of(path), time.monotonic()
    fonts = str(CACHE.parent / "matplotlib")
    with tempfile.TemporaryDirectory() as folder:
        own = {} if path.suffix == ".ipynb" else QUICKLY | {"MPLBACKEND": "Agg"}
        for command in commands:
            subprocess.run(
                [sys.executable, *command],
                cwd=folder,
                env=os.environ | {"XDG_CACHE_HOME": folder, "MPLCONFIGDIR": fonts} | own,
                stdout=subprocess.DEVNULL,
                check=True,
            )
    print(f"{path.name}: {len(commands)} run in {time.monotonic() - began:.0f} s", flush=True)


def run_docstrings():
    import jaxhmm as jh

    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for path in sorted(Path(jh.__file__).parent.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                name, text = getattr(node, "name", path.stem), ast.get_docstring(node) or ""
                example = parser.get_doctest(text, {"jh": jh}, name, str(path), 0)
                runner.run(example, out=sys.stderr.write)
    assert runner.tries
    assert not runner.failures


if __name__ == "__main__":
    notebooks = [Path(name).resolve() for name in sys.argv[1:]]
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [*notebooks, ROOT / "jaxhmm", *pages]))
