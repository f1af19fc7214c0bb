"""Run each page's `python` blocks as one script, and its `jaxhmm` commands, in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(page):
    text = page.read_text()
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))
    commands = [["-c", script]] * bool(script)
    commands += [
        ["-m", *shlex.split(line)]
        for line in re.findall(r"^jaxhmm [a-z]+ \S+ --.*|^jaxhmm predict .*", text, re.M)
    ]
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
    print(f"{page.name}: {len(commands)} run", flush=True)


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]))
