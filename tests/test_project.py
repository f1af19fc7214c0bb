"""What the manual promises about the project itself."""

import ast
import graphlib
import re
from pathlib import Path

import jaxhmm as jh

ROOT = Path(__file__).parents[1]
LAYERS = [
    "support",
    "chain data",
    "models",
    "parameters",
    "building",
    "estimators forecasting storage",
    "posterior",
    "results",
    "fitting",
    "selection",
    "cli plot",
    "__init__ __main__",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in (ROOT / "jaxhmm").rglob("*.py")
}


def imports_of(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxhmm"):
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                found = [inner, f"{inner}.__init__", node.module, f"{node.module}.__init__"]
                yield next(each for each in found if each in MODULES)


def test_imports_point_down_the_layers_and_make_no_circle():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    graph = {module: set(imports_of(tree)) for module, tree in MODULES.items()}
    for module, imported in graph.items():
        own = module.split(".")[1]
        for other in {each.split(".")[1] for each in imported} - {own}:
            assert height[other] < height[own], (module, other)
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a circle.


def test_no_module_reaches_into_anothers_private_names():
    of_named_tuples = {"_replace", "_asdict", "_fields"}
    for module, tree in MODULES.items():
        defined, used = set(of_named_tuples), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined.add(node.target.id)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "sys":
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.keyword | ast.alias):
                used.add(getattr(node, "arg", None) or getattr(node, "name", ""))
        private = {name for name in used - defined if re.fullmatch(r"_[A-Za-z]\w*", name)}
        assert private <= {"_exit"}, module


def test_the_tests_mirror_the_package():
    def folders(root):
        return {path.parent.relative_to(root) for path in root.rglob("__init__.py")}

    assert folders(ROOT / "tests") - {Path("saved")} <= folders(ROOT / "jaxhmm")


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    members = [name for name in [*dir(jh.Fit), *jh.Fit.__dataclass_fields__] if name[0] != "_"]
    for name in [*jh.__all__, *members, *(f"plot.{name}" for name in jh.plot.__all__)]:
        assert re.search(rf"`{name}\b", reference), name


def test_the_manuals_family_is_the_tested_one():
    assert (ROOT / "tests" / "custom_family.py").read_text() in (
        ROOT / "docs" / "own-family.md"
    ).read_text()
