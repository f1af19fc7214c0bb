"""What the manual promises about the project itself."""

import re
from pathlib import Path

import jaxhmm as jh

ROOT = Path(__file__).parents[1]
LAYERS = [
    "arrays compiling limits messages",
    "chain data",
    "models",
    "criteria",
    "estimators",
    "storage",
    "results",
    "fitting",
    "selection backtesting streaming quantiles",
    "cli plot",
    "__init__ __main__",
]


def test_imports_point_down_the_layers():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "jaxhmm").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxhmm").parts[0].removesuffix(".py")
        for imported in re.findall(r"from jaxhmm(?:\.| import )(\w+)", path.read_text()):
            assert imported == own or height[imported] < height[own], (path, imported)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    members = [
        name for name in [*vars(jh.Fit), *jh.Fit.__annotations__] if not name.startswith("_")
    ]
    for name in [*jh.__all__, *members, *(f"plot.{name}" for name in jh.plot.__all__)]:
        assert re.search(rf"`{name}\b", reference), name


def test_the_manuals_family_is_the_tested_one():
    assert (ROOT / "tests" / "custom_family.py").read_text() in (
        ROOT / "docs" / "models.md"
    ).read_text()
