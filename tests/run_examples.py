"""Run each page's `python` blocks as one script, and its `sh` blocks' `jaxhmm` lines, in an empty folder.

The examples in the docstrings run too, and must print what they show.
"""

import ast
import contextlib
import doctest
import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jaxhmm as jh

ROOT = Path(__file__).parents[1]


def run(page):
    text = page.read_text()
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))
    commands = [["-c", script]] * bool(script)
    shell = "\n".join(re.findall(r"^```sh\n(.*?)^```", text, re.S | re.M))
    commands += [["-m", *shlex.split(line)] for line in re.findall(r"^jaxhmm .*", shell, re.M)]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MPLBACKEND": "Agg", "XDG_CACHE_HOME": folder}
        for command in commands:
            subprocess.run(
                [sys.executable, *command],
                cwd=folder,
                env=environment,
                stdout=subprocess.DEVNULL,
                check=True,
            )
    # While a docstring's example runs, doctest takes the standard output of every thread.
    print(f"{page.name}: {len(commands)} run", file=sys.stderr)


def run_docstrings():
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for path in sorted(Path(jh.__file__).parent.rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                    name, text = getattr(node, "name", path.stem), ast.get_docstring(node) or ""
                    runner.run(parser.get_doctest(text, {"jh": jh}, name, str(path), 0))
    print(f"docstrings: {runner.tries} lines run", flush=True)
    assert runner.tries
    assert not runner.failures


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        docstrings = pool.submit(run_docstrings)
        list(pool.map(run, [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]))
        docstrings.result()
