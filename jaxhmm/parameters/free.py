"""Which parameters are free: the one mechanism behind fixing, sharing, pruning and counting."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import input_weights
from jaxhmm.models.families.base import experts_of, has_memory
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.stacked import StackedModel
from jaxhmm.models.switching import Switching, source_of, with_source
from jaxhmm.models.values import Value
from jaxhmm.models.vectors import count, flatten, positions, unflatten
from jaxhmm.parameters.names import describe
from jaxhmm.support.arrays import Array, is_traced, namespace

FIXED = -1
Theta = Float[Array, " parameter"]


class FreeParameters(Value):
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
    # Whether a constraint, a penalty, a partial row or a memory keeps a family's M-step from being exact.
    hinders_m_step: bool = eqx.field(static=True, default=False, kw_only=True)
    # Whether a constraint holds a weight of a moving average, which mirroring would then change.
    forbids_mirroring: bool = eqx.field(static=True, default=False, kw_only=True)

    @classmethod
    def of(
        cls, model: Switching, data: Design | Rows, log_floor: Any = -np.inf
    ) -> "FreeParameters":
        """Those of `model`, within their bounds. No spread goes below `exp(log_floor)`."""
        described = describe(model, data)
        source = sources(model, described)
        lower, upper = np.array([p.stored_bounds for p in described]).reshape(-1, 2).T.copy()
        factor = np.array([p.log_scale_factor for p in described], float)
        return cls(
            with_source(model, None),
            flatten(model),
            source,
            namespace(log_floor).where(factor > 0, log_floor * np.where(factor, factor, 1), lower),
            upper,
            np.array([p.prior == "weight" for p in described], bool),
            hinders_m_step=_hinders_m_step(model, described, source),
            forbids_mirroring=_forbids_mirroring(model, described, source),
        )

    @property
    def free(self) -> Bool[Array, " parameter"]:
        return self.source == np.arange(len(self.source))

    def values(self, theta: Theta, order: Any = slice(None)) -> Theta:
        """Every parameter's value, or those at the places `order`."""
        xp, source = namespace(theta, self.base), self.source[order]
        # Unlike clip, this keeps the whole derivative at a bound, from which a start can then leave.
        theta = xp.where(
            theta < self.lower, self.lower, xp.where(theta > self.upper, self.upper, theta)
        )
        return xp.where(source == FIXED, self.base[order], theta[source])

    def model(self, theta: Theta) -> Switching:
        return unflatten(self.template, self.values(theta))

    def stacked(self, theta: Theta) -> StackedModel:
        """`StackedModel.of(self.model(theta))`, read straight from `theta` and not regime by regime."""
        size = len(self.source)
        places = StackedModel.of(unflatten(self.template, np.arange(size, dtype=float)))
        order = np.asarray(flatten(places), int)
        in_order = np.array_equal(order, np.arange(size))
        return unflatten(places, self.values(theta) if in_order else self.values(theta, order))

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


def sources(model: Switching, described: list[Parameter]) -> Int[np.ndarray, " parameter"]:
    source = np.array(source_of(model) or range(len(described)), int)
    if len(source) != len(described):
        raise ValueError(
            "The model changed shape after its parameters were fixed, shared or pruned. Build it "
            "anew with jh.Switching, and constrain that."
        )
    return np.where([parameter.is_held for parameter in described], FIXED, source)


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
    if source_of(model) is None:
        return np.zeros(data.regressors.shape[1], bool)
    absent = (sources(model, describe(model, data)) == FIXED) & (flatten(model) == 0)
    unused = np.ones(data.regressors.shape[1], bool)
    for regime in positions(model).regimes:
        for weights in map(input_weights, experts_of(regime)):
            unused &= False if weights is None else absent[weights].all(0)
    return unused


def _forbids_mirroring(model: Switching, described: list[Parameter], source: np.ndarray) -> bool:
    is_held = np.array([p.group == "moving_average" for p in described], bool)
    is_held &= source != np.arange(len(source))
    if not is_held.any():
        return False
    values = flatten(model)
    return is_traced(values) or bool(((source != FIXED) | (values != 0))[is_held].any())


def _hinders_m_step(model: Switching, described: list[Parameter], source: np.ndarray) -> bool:
    if model.partial_rows or any(map(has_memory, model.regimes)):
        return True
    begin = 0
    for regime in model.regimes:
        own = np.arange(begin + count(regime.expert), end := begin + count(regime))
        if offers(regime, "m_step"):
            set_jointly = own if offers(regime, "precision") else np.arange(begin, end)
            is_bound = not regime.separable and (source[set_jointly] != set_jointly).any()
            if is_bound or any(described[i].prior for i in own):
                return True
        begin = end
    return False
