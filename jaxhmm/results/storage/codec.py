"""Objects as documents, and back. Only listed classes are ever built from a file."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxhmm.data.design import Design
from jaxhmm.fitting.estimation import Estimation, Options, Record
from jaxhmm.fitting.estimators import METHODS
from jaxhmm.fitting.estimators.base import Estimator
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.effects import Effects
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.base import Trials, Wrapped
from jaxhmm.models.experts.layers import MLP, Linear
from jaxhmm.models.families.catalogue import BUILT_IN
from jaxhmm.models.families.structural import Part
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.rates import Exact, Rates
from jaxhmm.models.transitions.softmax import Logit, Table
from jaxhmm.models.transitions.stays import Dwell
from jaxhmm.models.values import Affine, evolve
from jaxhmm.results.storage.archive import Document, Node
from jaxhmm.results.storage.tables import decode_columns, decode_frame, encode_columns, encode_frame
from jaxhmm.support.arrays import Array

# The attributes of a fit that are saved as they are.
PLAIN = (
    "log_likelihood",
    "converged",
    "method",
    "criterion",
    "weight_decay",
    "log_prior",
    "runners_up",
)
# The columns of `restarts`. A file of version 1 lacks the last.
RESTARTS = pd.Index(["criterion", "iterations", "status", "dropped_early"])

Scalar = str | int | float | np.generic | None


class TemplateError(ValueError):
    """The file is sound, but cannot be opened without the user's own classes."""


def _as_plain(node: object) -> Node:
    """A label of an exotic type is kept as its text."""
    return node if isinstance(node, np.ndarray | Scalar) else str(node)


class Codec:
    """It writes each of some dataclasses and named tuples as `{"class": name, field: value, …}`.

    Those names are the file format, so renaming a class or a field needs a migration.

    Args:
        classes: those that are saved under their own names.
        leaf: it encodes whatever is neither listed nor a tuple.
        renamed: further classes, under the names that a file has for them.
    """

    def __init__(self, *classes: type, leaf: Callable[[PyTree], Node] = _as_plain, **renamed: type):
        self.classes, self.leaf = {kind.__name__: kind for kind in classes} | renamed, leaf
        self.names = {kind: name for name, kind in self.classes.items()}

    def encode(self, node: PyTree) -> Node:
        if type(node) in self.names:
            values = {name: self.encode(getattr(node, name)) for name in _fields(type(node))}
            return {"class": self.names[type(node)]} | values
        return list(map(self.encode, node)) if type(node) is tuple else self.leaf(node)

    def decode(self, node: Node, template: PyTree = None) -> PyTree:
        """`template` is the part of the user's template at the same place, if there is one."""
        if isinstance(node, list):
            matches = isinstance(template, tuple) and len(template) == len(node)
            return tuple(map(self.decode, node, template if matches else [None] * len(node)))
        if not isinstance(node, dict):
            return node
        if "class" not in node:
            return _filled(template, node["own"], node["arrays"])
        kind = self.classes[node["class"]]
        if issubclass(kind, tuple | Estimator):
            return kind(**{name: self.decode(node[name]) for name in node if name != "class"})
        # The constructors of a model's parts take natural parameters, and would round these.
        values = {
            name: self.decode(node[name], getattr(template, name, None)) for name in _fields(kind)
        }
        return evolve(object.__new__(kind), **values)


def _fields(kind: type) -> Sequence[str]:
    return getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]


def _as_part(node: PyTree) -> Node:
    """Of a class of the user's own, a file holds only the name and the arrays."""
    if eqx.is_array(node):
        return np.asarray(node)
    if isinstance(node, Scalar):
        return node
    return {"own": type(node).__name__, "arrays": [np.asarray(leaf) for leaf in _arrays(node)]}


def _arrays(module: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(module) if eqx.is_array(leaf)]


def _filled(template: PyTree, name: str, arrays: list[np.ndarray]) -> PyTree:
    """The user's own object, with the saved `arrays` in place of its own."""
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


MODELS = Codec(
    *(Switching, Table, Logit, Rates, Exact, Dwell, Effects, Affine),
    *(Linear, MLP, Additive, Wrapped, Trials, Part, *BUILT_IN),
    leaf=_as_part,
)
ESTIMATORS = Codec(*map(type, METHODS.values()))


def encode_estimation(found: Estimation) -> Document:
    """All but its data, which the fits of many series share."""
    document = {name: getattr(found, name) for name in PLAIN}
    (columns, traces), (iterations, starts) = found.record, found.record.axes
    document["restarts"] = encode_columns(columns.values(), starts, RESTARTS[: len(columns)])
    document["traces"] = encode_columns(traces.T, iterations, starts)
    document["history"] = None if found.history is None else encode_frame(found.history)
    prior = found.prior and {
        name: "inf" if value == np.inf else value for name, value in vars(found.prior).items()
    }
    options = found.options and {
        name: ESTIMATORS.encode(value) for name, value in vars(without_code(found.options)).items()
    }
    others = {"notes": found.notes, "prior": prior, "options": options, "posterior": None}
    return document | others | {"model": MODELS.encode(found.model)}


def decode_estimation(document: Document, data: Design, template: PyTree) -> Estimation:
    model, prior = MODELS.decode(document["model"], template), document["prior"]
    if prior is not None:
        numbers: Document = {name: None if x is None else float(x) for name, x in prior.items()}
        prior = Prior(**numbers)
    saved: Document = {name: document[name] for name in PLAIN}
    columns = dict(zip(RESTARTS, decode_columns(document["restarts"]), strict=False))
    traces = np.array(decode_columns(document["traces"]), float, ndmin=2).T
    return Estimation(
        model=model,
        data=require_compatible(model, data),
        record=Record(columns, traces[:, : len(columns["status"])]),
        history=document["history"] and decode_frame(document["history"]),
        notes=tuple(document["notes"]),
        prior=prior,
        options=document["options"] and _decode_options(document["options"]),
        **saved,
    )


def _decode_options(node: Document) -> Options:
    try:
        return Options(**{name: ESTIMATORS.decode(node[name]) for name in _fields(Options)})
    except (LookupError, TypeError, ValueError):
        # Such as a later version's estimator. Only a refit needs it, and that will say so.
        return Options(None, None)


def without_code(options: Options) -> Options:
    """What a file or a pickle can hold: no method, if that is the user's own or another library's."""

    def is_plain(method: object) -> bool:
        if type(method) not in ESTIMATORS.names:
            return isinstance(method, str)
        return all(isinstance(getattr(method, name), Scalar) for name in _fields(type(method)))

    has_code = isinstance(options.method, tuple) and not all(map(is_plain, options.method))
    return dataclasses.replace(options, method=None) if has_code else options
