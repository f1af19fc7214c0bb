"""Which parameters are free: the one mechanism behind fixing, sharing, pruning and counting."""

import math
import re
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.arrays import Array, namespace
from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import Rows
from jaxhmm.models.experts import layers_of
from jaxhmm.models.parameters import Parameter, flatten, positions, unflatten
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve

FIXED = -1
Theta = Float[Array, " parameter"]


class Space(eqx.Module):
    """The map from an optimiser's vector `theta` to a model.

    Parameter i takes the value `theta[source[i]]`, or `base[i]` where `source[i]` is `FIXED`. So
    it is free when `source[i] == i`, and shared when it points at another. `theta` keeps a slot
    for every parameter, used or not, and all of this is held in arrays: changing what is free
    changes no shape, and compiles nothing.
    """

    template: Switching
    base: Theta
    source: Int[Array, " parameter"]
    lower: Theta
    upper: Theta
    is_weight: Bool[Array, " parameter"]

    @classmethod
    def of(cls, model: Switching, data: Design | Rows, log_floor: Any = -np.inf) -> "Space":
        """The space around `model`. No noise scale goes below `exp(log_floor)`."""
        described = describe(model, data)
        roles = np.array([parameter.role for parameter in described])
        lower = np.where(roles == "log_dof", 0, -np.inf)
        return cls(
            evolve(model, _source=None),
            flatten(model),
            sources(model, described),
            namespace(log_floor).where(roles == "log_scale", log_floor, lower),
            np.where(roles == "log_dof", math.log(1000), np.inf),
            roles == "weight",
        )

    @property
    def free(self) -> Bool[Array, " parameter"]:
        return self.source == np.arange(len(self.source))

    def values(self, theta: Theta) -> Theta:
        """Every parameter's value."""
        xp = namespace(theta, self.base)
        # Unlike clip, this keeps the whole derivative at a bound, from which a start can then leave.
        theta = xp.where(
            theta < self.lower, self.lower, xp.where(theta > self.upper, self.upper, theta)
        )
        return xp.where(self.source == FIXED, self.base, theta[self.source])

    def model(self, theta: Theta) -> Switching:
        return unflatten(self.template, self.values(theta))

    def pool(self, values: Theta) -> Theta:
        """Add each parameter's value into the slot that it reads."""
        used = self.source != FIXED
        if namespace(values, self.source) is np:
            return np.bincount(self.source[used], values[used], len(used))
        xp = namespace(values, self.source)
        return xp.zeros(len(used), values.dtype).at[self.source].add(xp.where(used, values, 0))

    def nearest(self, model: Switching) -> Theta:
        """The `theta` closest to `model`: shared parameters meet at their mean."""
        values = flatten(model)
        xp = namespace(values, self.source)
        return self.pool(values) / xp.maximum(self.pool(xp.ones_like(values)), 1)


def describe(model: Switching, data: Design | Rows) -> list[Parameter]:
    """A name and a role for each parameter, under the data's names if it has any."""
    if isinstance(data, Design):
        columns = labels(data).columns
        parts = columns.outputs, columns.regressors, columns.transition_inputs
        described = model._describe(*([term.name for term in part] for part in parts))
        return _with_symbols(described, data.target_names[0], columns.symbols)
    return model._describe(*([f"x{i}" for i in range(len(part))] for part in data[:3]))


def _with_symbols(
    described: list[Parameter], target: str, symbols: tuple[str, ...]
) -> list[Parameter]:
    """`P(sky=rain)` in place of `P(sky=1)`."""
    if not symbols:
        return described
    code = re.compile(rf"(?<=[(>]{re.escape(target)}=)\d+(?=\)?$)")
    return [p._replace(name=code.sub(lambda m: symbols[int(m[0])], p.name)) for p in described]


def sources(model: Switching, described: list[Parameter]) -> Int[np.ndarray, " parameter"]:
    source = np.arange(len(described)) if model._source is None else np.array(model._source)
    if len(source) != len(described):
        raise ValueError(
            "The model changed shape after its parameters were fixed, shared or pruned. Build it "
            "anew with jh.Switching, and constrain that."
        )
    return np.where([parameter.role == "held" for parameter in described], FIXED, source)


def with_sources(model: Switching, source: Any) -> Switching:
    unconstrained = np.array_equal(source, np.arange(len(source)))
    return evolve(model, _source=None if unconstrained else tuple(map(int, source)))


def full_names(model: Switching, data: Design) -> list[str]:
    """Names as the user sees them: `variance[1]` in regime 1, but `variance` if it is shared."""
    described = describe(model, data)
    source = sources(model, described)
    readers = np.bincount(source[source != FIXED], minlength=len(source))
    return [
        p.name
        if p.regime is None
        or model.n_regimes == 1
        or (source[i] != FIXED and readers[source[i]] > 1)
        else f"{p.name}[{p.regime}]"
        for i, p in enumerate(described)
    ]


def unused_regressors(model: Switching, data: Design) -> Bool[np.ndarray, " regressor"]:
    """Which regressors have every weight fixed at zero, in every regime."""
    absent = (sources(model, describe(model, data)) == FIXED) & (flatten(model) == 0)
    unused = np.ones(data.regressors.shape[1], bool)
    for regime in positions(model).regimes:
        for layers in map(layers_of, regime._experts):
            unused &= absent[layers[0].weight].all(0) if layers else False
    return unused
