"""Copy the manual to `build/`, where Zensical makes a site of it. `make docs` runs both.

The pages are written for the repository, so their formulas and their links to notebooks change here.
"""

import re
import shutil
from pathlib import Path

from latex2mathml.converter import convert

SITE = Path(__file__).parent.resolve()
ROOT = SITE.parents[1]
PAGES = ROOT / "build" / "pages"


def as_mathml(formula):
    """Browsers draw MathML with no script and no network."""
    return f'<div class="formula">{convert(formula[1], display="block")}</div>'


shutil.rmtree(PAGES, ignore_errors=True)
shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("site"))
shutil.copytree(ROOT / "notebooks", PAGES / "notebooks", ignore=shutil.ignore_patterns(".*"))
shutil.copy(SITE / "style.css", PAGES)
for name in "site.yml", "docstrings.py":
    shutil.copy(SITE / name, PAGES.parent)
for page in PAGES.rglob("*.md"):
    text = page.read_text().replace("](../notebooks/", "](notebooks/")
    page.write_text(re.sub(r"^\$\$\n(.*?)\n\$\$$", as_mathml, text, flags=re.S | re.M))
