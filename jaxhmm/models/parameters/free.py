"""Which parameters are free: the one mechanism behind fixing, sharing, pruning and counting."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.models.experts.base import input_weights
from jaxhmm.models.experts.linearised import linearised
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.families.hooks import offers, overrides
from jaxhmm.models.families.traits import fills_in_cells
from jaxhmm.models.filters.switching import ChainFilter
from jaxhmm.models.parameters.table import FIXED, ParameterTable, table_of
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.values import Value
from jaxhmm.models.vectors import flatten, positions, unflatten
from jaxhmm.support.arrays import Array, is_traced, namespace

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
    # Whether some weight is fixed or shared, which a family would move in keeping its own constraint.
    forbids_violation: bool = eqx.field(static=True, default=False, kw_only=True)
    # If it is given, the networks of `stacked` are replaced by their tangents at this `theta`.
    linearised_at: Theta | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def of(
        cls, model: Switching, data: Design | Rows, log_floor: Any = -np.inf
    ) -> "FreeParameters":
        """Those of `model`, within their bounds. No spread goes below `exp(log_floor)`."""
        table = table_of(model, data)
        factor = table.spread_factor
        # JAX remembers the precision in which it first traced an array, and the table is shared.
        return cls(
            with_source(model, None),
            flatten(model),
            table.source.copy(),
            namespace(log_floor).where(
                factor > 0, log_floor * np.where(factor, factor, 1), table.lower.copy()
            ),
            table.upper.copy(),
            table.is_weight.copy(),
            hinders_m_step=_hinders_m_step(model, table),
            forbids_violation=_forbids_violation(model, table),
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

    def filter(self, theta: Theta) -> ChainFilter:
        """`self.model(theta).as_filter()`, read straight from `theta` and not regime by regime."""
        size = len(self.source)
        places = unflatten(self.template, np.arange(size, dtype=float)).as_filter()
        order = np.asarray(flatten(places), int)
        in_order = np.array_equal(order, np.arange(size))
        model = unflatten(places, self.values(theta) if in_order else self.values(theta, order))
        if self.linearised_at is None:
            return model
        return linearised(model, unflatten(places, self.values(self.linearised_at, order)))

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


def unused_regressors(model: Switching, data: Design) -> Bool[np.ndarray, " regressor"]:
    """Which regressors have every weight fixed at zero, in every regime."""
    if model.source is None:
        return np.zeros(data.regressors.shape[1], bool)
    absent = (table_of(model, data).source == FIXED) & (flatten(model) == 0)
    unused = np.ones(data.regressors.shape[1], bool)
    for regime in positions(model).regimes:
        for weights in map(input_weights, experts_of(regime)):
            unused &= False if weights is None else absent[weights].all(0)
    return unused


def _forbids_violation(model: Switching, table: ParameterTable) -> bool:
    regimes = [k for k, each in enumerate(model.regimes) if overrides(each, "constraint_violation")]
    is_held = (
        np.isin(table.regime, regimes)
        & table.is_weight
        & ~(table.of_expert | table.is_noise | table.free)
    )
    if not is_held.any():
        return False
    values = flatten(model)
    return is_traced(values) or bool(((table.source != FIXED) | (values != 0))[is_held].any())


def _hinders_m_step(model: Switching, table: ParameterTable) -> bool:
    if model.has_memory:
        return True
    if model.partial_rows and not all(map(fills_in_cells, model.regimes)):
        return True
    for k, regime in enumerate(model.regimes):
        own = (table.regime == k) & ~table.of_expert
        if offers(regime, "m_step"):
            set_jointly = own if offers(regime, "precision") else table.regime == k
            if (not regime.separable and not table.free[set_jointly].all()) or table.is_weight[
                own
            ].any():
                return True
    return False
