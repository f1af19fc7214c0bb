"""What the manual promises about the project itself."""

import ast
import graphlib
import inspect
import pkgutil
import re
import tomllib
from pathlib import Path

import jaxhmm as jh

ROOT = Path(__file__).parents[1]
LAYERS = [
    "support",
    "chain data",
    "models",
    "forecasting",
    "fitting",
    "results",
    "automatic",
    "studies loading",
    "plot estimators recipe",
    "cli sklearn sktime",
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
    of_named_tuples = {"_replace", "_asdict", "_fields", "_field_defaults"}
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
        # sktime tells those who extend it to call `_get_columns`.
        assert private <= {"_exit", "_get_columns"}, module


def test_the_tests_mirror_the_package():
    def folders(root):
        return {path.parent.relative_to(root) for path in root.rglob("__init__.py")}

    assert folders(ROOT / "tests") - {Path("saved")} <= folders(ROOT / "jaxhmm")


def public_names():
    for name in jh.__all__:
        value = getattr(jh, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def test_the_reference_has_every_public_name():
    pages = "".join(path.read_text() for path in (ROOT / "docs" / "api").glob("*.md"))
    listed = set(re.findall(r"^::: jaxhmm\.(\S+)", pages, re.M))
    assert not [name for name, _ in public_names() if not {name, name.split(".")[0]} & listed]


def test_the_reference_has_every_member_of_a_fit():
    """It shows each member that has a docstring, and each that the class's own names."""
    for name in [*dir(jh.Fit), *jh.Fit.__dataclass_fields__]:
        if name in jh.Fit.__dataclass_fields__ and name[0] != "_":
            assert re.search(rf"^ +(\w+, )*{name}(, \w+)*:", jh.Fit.__doc__, re.M), name
        elif name[0] != "_":
            assert getattr(jh.Fit, name).__doc__, name


def test_every_argument_of_a_public_function_is_described():
    undescribed = [
        (name, argument)
        for name, value in public_names()
        if inspect.isfunction(value)
        for argument in inspect.signature(value).parameters
        if not re.search(rf"`{argument}\b|^ +(\w+, )*{argument}(, \w+)*:", value.__doc__, re.M)
    ]
    assert not undescribed


def test_the_manuals_family_is_the_tested_one():
    assert (ROOT / "tests" / "custom_family.py").read_text() in (
        ROOT / "docs" / "own-family.md"
    ).read_text()


def test_the_version_is_the_packages():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert jh.__version__ == project["version"]


def test_the_manuals_parts_are_the_tested_ones():
    source, page = (
        (ROOT / path).read_text() for path in ("tests/own_parts.py", "docs/own-parts.md")
    )
    classes = [node for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]
    assert len(classes) == 4
    assert all(ast.get_source_segment(source, node) in page for node in classes)
    assert not re.search(r"from jaxhmm|jaxhmm\.\w", source)


def test_no_shared_code_names_a_particular_part():
    """The parts' own folders may, and so may the code that builds them by name or saves them."""
    parts = {
        name
        for name, value in public_names()
        if inspect.isclass(value) and issubclass(value, jh.Family | jh.Expert | jh.Transition)
    } - {"Family", "StateSpace", "Expert", "Transition"}
    naming = {
        module: found
        for module, tree in MODULES.items()
        if not re.match(
            r"jaxhmm\.(models\.(families|experts|transitions)|models\.building|results\.storage|__init__)",
            module,
        )
        and (found := parts & {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)})
    }
    assert naming == {
        "jaxhmm.models.switching": {"Logit"},  # Its constructor reads its arguments.
        "jaxhmm.models.parameters.canonical": {
            "Linear",
            "MLP",
        },  # The canonical form is that of a tanh network.
        "jaxhmm.models.parameters.alignment": {"MLP"},  # Only its units are known to be alike.
        "jaxhmm.results.quantiles": {
            "Gaussian",
            "Linear",
            "MLP",
        },  # It builds a network of its own.
    }


def test_every_name_in_the_api_reference_exists():
    entries = [
        entry
        for page in (ROOT / "docs" / "api").glob("*.md")
        for entry in re.findall(r"^::: (\S+)\n((?: +.*\n)*)", page.read_text(), re.M)
    ]
    assert len(entries) > 50
    for name, options in entries:
        found = pkgutil.resolve_name(name)
        known = {*dir(found), *getattr(found, "__dataclass_fields__", ())}
        listed = re.findall(r"\w+", "".join(re.findall(r" members: \[(.*?)\]", options, re.S)))
        assert set(listed) <= known, name
