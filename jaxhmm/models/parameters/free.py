"""Which parameters are free: the one mechanism behind fixing, sharing, pruning and counting."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.models.experts.base import input_weights
from jaxhmm.models.experts.layers import linearised
from jaxhmm.models.families.base import experts_of, offers, overrides
from jaxhmm.models.families.catalogue import fills_in_cells
from jaxhmm.models.filters.switching import ChainFilter
from jaxhmm.models.parameters.table import FIXED, Names, ParameterTable, table_of
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.values import Indexer, Value, flatten, positions, unflatten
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
    # If it is given, the networks of `filter` are replaced by their tangents at this `theta`.
    linearised_at: Theta | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        model: Switching,
        data: Design | Rows | Names,
        log_floor: Float[Array, ""] | float = -np.inf,
    ) -> Self:
        """Those of `model`, within their bounds. No spread goes below `exp(log_floor)`."""
        table = table_of(model, data)
        # JAX remembers the precision in which it first traced an array, and the table is shared.
        source, lower, upper = map(np.copy, (table.source, table.lower, table.upper))
        floors = log_floor * np.where(table.spread_factor, table.spread_factor, 1)
        lower = namespace(log_floor).where(table.spread_factor > 0, floors, lower)
        return cls(
            with_source(model, None),
            flatten(model),
            source,
            lower,
            upper,
            table.is_weight.copy(),
            hinders_m_step=_hinders_m_step(model, table),
            forbids_violation=_forbids_violation(model, table),
        )

    @property
    def free(self) -> Bool[Array, " parameter"]:
        return self.source == np.arange(len(self.source))

    def values(self, theta: Theta, order: Indexer = slice(None)) -> Theta:
        """Every parameter's value, or those at the places `order`."""
        xp, source = namespace(theta, self.base), self.source[order]
        # Unlike clip, this keeps the whole derivative at a bound, from which a start can then leave.
        capped = xp.where(theta > self.upper, self.upper, theta)
        theta = xp.where(theta < self.lower, self.lower, capped)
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
        xp, used = namespace(values, self.source), self.source != FIXED
        if xp is np:
            return np.bincount(self.source[used], values[used], len(used))
        return xp.zeros(len(used), values.dtype).at[self.source].add(xp.where(used, values, 0))

    def nearest(self, model: Switching) -> Theta:
        """The `theta` closest to `model`: shared parameters meet at their mean."""
        values = flatten(model)
        xp = namespace(values, self.source)
        return self.pool(values) / xp.maximum(self.pool(xp.ones_like(values)), 1)

    def imposed_on(self, model: Switching) -> Switching:
        """The model nearest to `model` that obeys these constraints."""
        return unflatten(model, self.values(self.nearest(model)))


def unused_regressors(model: Switching, data: Design) -> Bool[np.ndarray, " regressor"]:
    """Which regressors have every weight fixed at zero, in every regime."""
    weights = [None] if model.source is None else regressor_weights(model)
    if any(each is None for each in weights):
        return np.zeros(data.regressors.shape[1], bool)
    absent = (table_of(model, data).source == FIXED) & (flatten(model) == 0)
    return np.all([absent[each].all(0) for each in weights], 0)


def regressor_weights(model: Switching) -> list[Int[np.ndarray, "node regressor"] | None]:
    """For each expert that lists them, where the weights of the regressors are in the flat vector."""
    return [input_weights(e) for regime in positions(model).regimes for e in experts_of(regime)]


def _forbids_violation(model: Switching, table: ParameterTable) -> bool:
    regimes = [k for k, each in enumerate(model.regimes) if overrides(each, "constraint_violation")]
    is_own_weight = table.is_weight & ~(table.of_expert | table.is_noise)
    is_held = np.isin(table.regime, regimes) & is_own_weight & ~table.free
    if not is_held.any():
        return False
    values = flatten(model)
    return is_traced(values) or bool(((table.source != FIXED) | (values != 0))[is_held].any())


def _hinders_m_step(model: Switching, table: ParameterTable) -> bool:
    if model.has_memory or (model.partial_rows and not all(map(fills_in_cells, model.regimes))):
        return True
    for k, regime in enumerate(model.regimes):
        own = (table.regime == k) & ~table.of_expert
        set_jointly = own if offers(regime, "precision") else table.regime == k
        is_constrained = not regime.separable and not table.free[set_jointly].all()
        if offers(regime, "m_step") and (is_constrained or table.is_weight[own].any()):
            return True
    return False
