"""A model as plain data. Only the classes listed here are ever built from a file."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhmm.models.effects import Effects
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.base import Wrapped
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.experts.mlp import MLP
from jaxhmm.models.experts.trials import Trials
from jaxhmm.models.families.catalogue import BUILT_IN
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.dwell import Dwell
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.transitions.rates import Rates
from jaxhmm.models.transitions.table import Table
from jaxhmm.models.values import Affine, evolve

# The names here are the file format: renaming a class or a field needs a migration.
SCHEMA: dict[str, tuple[type, tuple[str, ...]]] = {
    kind.__name__: (kind, tuple(field.name for field in dataclasses.fields(kind)))
    for kind in (
        Switching,
        Table,
        Logit,
        Rates,
        Dwell,
        Effects,
        Linear,
        MLP,
        Additive,
        Wrapped,
        Trials,
        *BUILT_IN,
    )
} | {"Affine": (Affine, Affine._fields)}
# The fields that an earlier file lacks, and that then hold None.
OPTIONAL = {"Switching": {"effects": None}, "Categorical": {"first_log_odds": None}}


class TemplateError(ValueError):
    """The file is sound, but cannot be opened without the user's own classes."""


def encode_model(node: Any) -> Any:
    for name, (kind, fields) in SCHEMA.items():
        if type(node) is kind:
            return {"class": name} | {field: encode_model(getattr(node, field)) for field in fields}
    if type(node) is tuple:
        return [encode_model(each) for each in node]
    if eqx.is_array(node):
        return np.asarray(node)
    if node is None or isinstance(node, str | int | float):
        return node
    return {"own": type(node).__name__, "arrays": [np.asarray(leaf) for leaf in _arrays(node)]}


def decode_model(node: Any, template: Any) -> Any:
    """`template` is the part of the user's template at the same place, if there is one."""
    if isinstance(node, list):
        parts = (
            template
            if isinstance(template, tuple) and len(template) == len(node)
            else [None] * len(node)
        )
        return tuple(map(decode_model, node, parts))
    if not isinstance(node, dict):
        return node
    if "own" in node:
        return _fill(template, node["own"], node["arrays"])
    (kind, fields), node = SCHEMA[node["class"]], OPTIONAL.get(node["class"], {}) | node
    values = {field: decode_model(node[field], getattr(template, field, None)) for field in fields}
    # The constructors take natural parameters, and would round these.
    return Affine(**values) if kind is Affine else evolve(object.__new__(kind), **values)


def _arrays(module: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(module) if eqx.is_array(leaf)]


def _fill(template: Any, name: str, arrays: list[np.ndarray]) -> Any:
    if type(template).__name__ != name:
        raise TemplateError(
            f"This fit uses a class of your own, {name}, and a file holds no code. Build the model "
            "as you did for fitting, with that class, and pass it: jh.load(path, template=model). "
            "It needs the same regimes and parts"
            + ("." if template is None else f", and yours has {type(template).__name__} there.")
        )
    saved, given = ([leaf.shape for leaf in each] for each in (arrays, _arrays(template)))
    if saved != given:
        raise TemplateError(
            f"The saved {name} has arrays of shapes {saved}, but the template's has {given}."
        )
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if eqx.is_array(leaf) else leaf, template)
