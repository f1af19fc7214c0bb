"""What MkDocs needs to make a site of pages that also read well in the repository."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(content, **_):
    """Equations become MathML, which browsers draw with no script and no network."""
    return re.sub(
        r'(?<=<div class="arithmatex">)\\\[(.*?)\\\]',
        lambda found: convert(html.unescape(found[1]), display="block"),
        content,
        flags=re.S,
    )
