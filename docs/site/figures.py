"""Draw the manual's figures, by running the examples of the pages that show them. `make figures` runs it."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1].resolve()

for page in sorted(DOCS.glob("*.md")):
    text = page.read_text()
    if "```python" in text and (names := re.findall(r"\]\((figures/.*?)\)", text)):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
        for name, number in zip(names, plt.get_fignums(), strict=True):
            plt.figure(number).savefig(DOCS / name, dpi=110, metadata={"Software": None})
        plt.close("all")
