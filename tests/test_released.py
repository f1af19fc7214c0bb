"""Every call that a release allowed is still allowed, and means the same.

At each release, record its interface beside the others, which are never rewritten:

    python -m tests.test_released > tests/saved/interfaces/VERSION.txt
"""

import argparse
import ast
import dataclasses
import inspect
import re
from inspect import Parameter
from pathlib import Path

import pytest

import jaxhmm as jh
from jaxhmm import sklearn, sktime
from jaxhmm.cli.arguments import parser

RECORDS = Path(__file__).parent / "saved" / "interfaces"
PROTOCOLS = ("__call__", "__getitem__", "__len__")
# Members by which the library's own parts work together. The reference leaves them out, and so does a record.
INTERNAL = re.compile(
    r"\.(cell_log_densities|connections|constant_output|count_outputs|expand|feedback|joint_log_densities"
    r"|lasting|families|links|may_grow|node_values|output_names|parts|placed|radius|renamed|resized"
    r"|effects|first_log_odds|for_regimes|with_families|with_outputs|with_permuted_pins|with_pins)\b"
)


def interface():
    """One line for each public name, with its parameters if it can be called."""
    adapters = [line for each in (sklearn, sktime) for line in of_module(each.__name__, each)]
    return [*of_module("jh", jh), *adapters, *of_command("jaxhmm", parser())]


def of_module(path, module):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from of_module(f"{path}.{name}", value)
        elif inspect.isclass(value) and issubclass(value, Warning):
            yield f"{path}.{name}"
        elif inspect.isclass(value):
            yield f"{path}.{name}{parameters(value if issubclass(value, tuple) else value.__init__)}"
            # The methods of an estimator are for the library to call.
            yield from of_class(f"{path}.{name}", value, methods=module is not jh.estimators)
        else:
            yield from of_value(f"{path}.{name}", value)


def of_class(path, cls, methods=True):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxhmm")]
    for name in sorted({*fields, *(name for base in own for name in vars(base))}):
        if name in fields and not name.startswith("_"):
            yield f"{path}.{name}"
        elif name.endswith("_request"):  # scikit-learn puts these in its subclasses.
            continue
        elif methods and (name in PROTOCOLS or not name.startswith("_")):
            yield from of_value(f"{path}.{name}", getattr(cls, name))


def of_value(path, value):
    if not callable(value):
        yield path
        return
    yield path + parameters(value)
    # What it returns may have no public name, and still has public members.
    returned = inspect.signature(value).return_annotation
    named = [getattr(module, name) for module in (jh, jh.chain) for name in module.__all__]
    if inspect.isclass(returned) and returned not in named:
        yield from of_class(f"{path}.result", returned)
        if hasattr(returned, "_fields"):
            yield f"{path}.result{parameters(returned)}"


def parameters(function):
    kept = [
        each.replace(annotation=Parameter.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    return re.sub(r"<[^<>]*>", "...", str(inspect.Signature(kept)))  # A default with no source.


def of_command(path, command):
    """A command as a call of its required flags and operands, then each flag and each choice."""
    actions = [each for each in command._actions if not isinstance(each, argparse._HelpAction)]
    operands = [a.dest + "=None" * (not a.required) for a in actions if not a.option_strings]
    required = [a.dest for a in actions if a.option_strings and a.required]
    yield f"{path}({', '.join(operands + ['*'] * bool(required) + required)})"
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                yield from of_command(f"{path} {name}", child)
            continue
        repeats = isinstance(action, argparse._AppendAction)
        for flag in action.option_strings:
            traits = f"nargs={action.nargs!r}, default={action.default!r}"
            yield f"{path} {flag}({traits}{', repeats=True' * repeats})"
            yield from (f"{path} {flag} {choice}" for choice in action.choices or ())


def parsed(line):
    """The name, and for each parameter its name, kind and default; None if it is no call."""
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, None
    found = ast.parse(f"def f({rest}: pass").body[0].args
    positional = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults
    kinds = ["position only"] * len(found.posonlyargs) + ["position"] * len(found.args)
    listed = [
        *zip(positional, kinds, defaults, strict=True),
        (found.vararg, "*", ast.Tuple([])),
        *((a, "keyword", d) for a, d in zip(found.kwonlyargs, found.kw_defaults, strict=True)),
        (found.kwarg, "**", ast.Dict([], [])),
    ]
    return name, [
        (a.arg, kind, default and ast.unparse(default)) for a, kind, default in listed if a
    ]


def still_holds(old, new):
    if old is None or new is None:
        return old == new
    names = [name for name, *_ in old]
    placed = [each for each in old if each[1] not in ("keyword", "**")]
    return (
        [each for each in new if each[0] in names] == old
        and new[: len(placed)] == placed
        and all(default is not None for name, _, default in new if name not in names)
    )


def broken(released, current):
    """The lines of `released` that `current` does not honour."""
    now = dict(map(parsed, current))
    pairs = zip(released, map(parsed, released), strict=True)
    return [
        line for line, (name, old) in pairs if name not in now or not still_holds(old, now[name])
    ]


def test_every_released_interface_holds():
    released = [line for path in RECORDS.glob("*.txt") for line in path.read_text().splitlines()]
    assert released
    assert broken(released, interface()) == []


@pytest.mark.parametrize(
    ("current", "holds"),
    [
        ("f(a, b=1, *, c='x', d=2)", True),
        ("f(a, b=1, e=0, *, c='x', g=None, d=2, **options)", True),
        ("g(a, b=1, *, c='x', d=2)", False),
        ("f", False),
        ("f(a, b=1, *, c='x')", False),
        ("f(z, b=1, *, c='x', d=2)", False),
        ("f(a, b=1, *, c='y', d=2)", False),
        ("f(a, b, *, c='x', d=2)", False),
        ("f(a, *, b=1, c='x', d=2)", False),
        ("f(a, /, b=1, *, c='x', d=2)", False),
        ("f(a, e=0, b=1, *, c='x', d=2)", False),
        ("f(a, b=1, *, d=2, c='x')", False),
        ("f(a, b=1, *, c='x', d=2, e)", False),
    ],
)
def test_only_additions_with_defaults_are_allowed(current, holds):
    assert (broken(["f(a, b=1, *, c='x', d=2)"], [current, "new(x)"]) == []) == holds


if __name__ == "__main__":
    print(*(line for line in interface() if not INTERNAL.search(line)), sep="\n")
