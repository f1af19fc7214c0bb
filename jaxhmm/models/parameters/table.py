"""The table of a model's parameters: the name and the role of each entry of its flat vector."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxhmm.data.columns import Usage
from jaxhmm.data.design import Design, has_labels, require_design, value_arrays
from jaxhmm.data.rows import Rows
from jaxhmm.models.batching import layout, over
from jaxhmm.models.declarations import INTERCEPT, NOISE, Parameter, transformed_fields
from jaxhmm.models.experts.base import connections_of, count_inputs, experts_in, transformed_experts
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.table import is_table
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import count, flatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.cache import RecentlyUsed
from jaxhmm.support.ownership import is_ours

FIXED = -1
Flags = Bool[np.ndarray, " parameter"]


class Names(NamedTuple):
    """What the columns of a design are called, with the `symbols` of each target of text."""

    targets: tuple[str, ...]
    regressors: tuple[str, ...]
    transition_inputs: tuple[str, ...]
    symbols: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, model: Switching, data: Design | Rows) -> "Names":
        if not has_labels(data):
            return cls.numbered(
                *map(
                    len,
                    data[:3] if isinstance(data, Rows) else (each.T for each in value_arrays(data)),
                )
            )
        columns = replace(data.labels.columns, usage=Usage(model.links))  # pyright: ignore
        parts = columns.outputs, columns.regressors, columns.covariates
        return cls(*(tuple(term.name for term in part) for part in parts), columns.symbols)  # pyright: ignore

    @classmethod
    def numbered(cls, *counts: int) -> "Names":
        """For so many targets, regressors and transition inputs."""
        targets, regressors, inputs = (
            tuple(f"{letter}{i}" for i in range(n)) for letter, n in zip("yxz", counts, strict=True)
        )
        return cls(targets, regressors, inputs)


class ParameterTable:
    """A row for each parameter, in the order of `flatten`. It is shared, so its arrays are read-only.

    Attributes:
        entries: each parameter as it was declared.
        names: as the user sees them: `variance[1]` in regime 1, but `variance` if it is shared.
        regime: whose it is, or -1 for the chain's.
        source: its own place if it is free, that of the one it is shared with, or `FIXED`.
        is_weight: it is under weight decay.
        is_coefficient: it is a weight or a bias.
        is_noise: it belongs to a regime's variance, or to the function that gives that.
        is_share: it lies between 0 and 1.
        of_expert: it belongs to a regime's first expert.
        spread_factor: for a spread, its stored value over the log of that spread, and otherwise zero.
        lower, upper: the bounds of its stored value.
    """

    def __init__(self, model: Switching, names: Names):
        self.entries = entries = _entries(model, names)
        source = np.array(model.source or range(len(entries)), int)
        if len(source) != len(entries):
            raise ValueError(
                "The model changed shape after its parameters were fixed, shared or pruned. Build it "
                "anew with jh.Switching, and constrain that."
            )
        if len(entries) != count(model):
            raise ValueError(
                f"The model has {count(model)} parameters, but its parts describe {len(entries)}."
            )

        def column(of: Callable[[Parameter], Any], kind: type = bool) -> np.ndarray:
            return np.array(list(map(of, entries)), kind)

        self.source = np.where(column(lambda p: p.is_held), FIXED, source)
        self.free = self.source == np.arange(len(source))
        self.is_shared = (self.source != FIXED) & (
            np.bincount(self.source + 1)[self.source + 1] > 1
        )
        self.regime = column(lambda p: -1 if p.regime is None else p.regime, int)
        self.is_weight = column(lambda p: p.prior == "weight")
        self.is_coefficient = column(lambda p: p.is_coefficient)
        self.is_intercept = column(lambda p: p.group == INTERCEPT)
        self.is_noise = column(lambda p: p.group == NOISE)
        self.is_positive = column(lambda p: p.is_positive)
        self.is_share = column(lambda p: p.transform == "logit")
        self.is_angle = column(lambda p: p.is_angle)
        self.is_log_scale = column(lambda p: p.unit == "log_scale")
        self.is_joint = column(lambda p: p.is_joint)
        self.spread_factor = column(lambda p: p.log_scale_factor, float)
        self.lower, self.upper = column(lambda p: p.stored_bounds, float).reshape(-1, 2).T.copy()
        self.of_expert = np.zeros(len(source), bool)
        for k, regime in enumerate(model.regimes):
            self.of_expert[np.flatnonzero(self.regime == k)[: count(regime.expert)]] = True
        is_plain = (self.regime < 0) | self.is_shared | (model.n_regimes == 1)
        self.names = np.array(
            [
                p.name if plain else f"{p.name}[{p.regime}]"
                for p, plain in zip(entries, is_plain, strict=True)
            ],
            object,
        )
        for each in vars(self).values():
            if isinstance(each, np.ndarray):
                each.flags.writeable = False

    @property
    def free_names(self) -> pd.Index:
        return pd.Index(self.names[self.free], name="parameter")

    def has_full_covariance(self, among: Any = True) -> bool:
        return bool((self.is_joint & self.is_noise & among).any())


def table_of(model: Switching, data: Design | Rows | Names) -> ParameterTable:
    """It depends on no values, so it is built once for each shape of model and each set of names."""
    structure, leaves = layout(model)
    key = structure, tuple(leaves), data if isinstance(data, Names) else Names.of(model, data)
    return _TABLES.get(key, lambda: ParameterTable(model, key[2]))


_TABLES: RecentlyUsed[ParameterTable] = RecentlyUsed(64)


def as_reported(model: Switching) -> Switching:
    """The same tree, holding what the table names: a variance in place of its log."""
    return transformed_experts(
        evolve(
            model,
            regimes=tuple(regime.as_reported() for regime in model.regimes),
            chain=model.chain.natural(),
            start=model.start and model.start.natural(),
            dwell=model.dwell and model.dwell.as_reported(),
        ),
        "to_reported",
    )


def from_reported(model: Switching) -> Switching:
    """The inverse of `as_reported`, but for the probabilities of the chain, which are fixed by pinning."""
    return evolve(
        model := transformed_experts(model, "to_stored"),
        regimes=tuple(regime.from_reported() for regime in model.regimes),
        chain=transformed_fields(model.chain, "to_stored"),
        dwell=model.dwell and model.dwell.from_reported(),
    )


def params(model: Switching, data: Design | None = None) -> dict[str, Float[Array, "*batch"]]:
    """The value of each parameter, by the names of `Fit.params`. It is pure.

    Fixed parameters and every transition probability are included. For a batch of models, such as `vmap`
    returns, each value has the axes of the batch.

    Args:
        model: a `Switching`, or a batch of them.
        data: a design, which gives the regressors their names. Without it they are `x0`, `x1`, …, and the
            transition inputs `z0`, `z1`, …

    Examples:
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> round(float(jh.params(model)["rate[1]"]))
        26
    """
    if batch := _batch_shape(model):
        return over(lambda one: params(one, data), batch[0], model)
    regressors = max(count_inputs(regime.expert) or 0 for regime in model.regimes)
    numbered = Names.numbered(
        model.regimes[0].count_targets(), regressors, model.chain.count_inputs() or 0
    )
    table, values = (
        table_of(model, numbered if data is None else require_design(data)),
        flatten(as_reported(model)),
    )
    # A softmax's reference is a value only where it is reported as a probability.
    is_shown = [
        not p.is_held or (p.transform == "logit" and model.n_regimes > 1) for p in table.entries
    ]
    return {table.names[i]: values[i] for i in np.flatnonzero(is_shown)}


def _batch_shape(model: Switching) -> tuple[int, ...]:
    """It shows in any built-in part. A batch with none at all needs `vmap(params)`."""
    if is_table(model.chain):
        return jax.tree.leaves(model.chain)[0].shape[:-2]
    built_in = [each for each in experts_in(model) if is_ours(type(each))]
    return next((c.weight.shape[:-2] for each in built_in for c in connections_of(each)), ())


def _entries(model: Switching, names: Names) -> tuple[Parameter, ...]:
    regimes = range(model.n_regimes)
    entries = [
        parameter._replace(regime=k)
        for k in regimes
        for parameter in model.regimes[k].describe(list(names.regressors), list(names.targets))
    ]
    if model.mean_adjusted:
        entries = [
            p._replace(name=p.name.replace("intercept", "mean", 1)) if p.group == INTERCEPT else p
            for p in entries
        ]
    entries += model.chain.describe(
        [f"p[{i}->{j}]" for i in regimes for j in regimes], names.transition_inputs
    )
    if model.start is not None:
        entries += model.start.describe([f"initial[{k}]" for k in regimes])
    if model.dwell is not None:
        entries += model.dwell.describe(model.n_regimes)
    if model.effects is not None:
        entries += model.effects.describe()
    for target, symbols in zip(names.targets, names.symbols, strict=False):
        entries = _with_symbols(entries, target, symbols)
    return tuple(entries)


def _with_symbols(
    described: list[Parameter], target: str, symbols: Sequence[str]
) -> list[Parameter]:
    """`P(sky=rain)` in place of `P(sky=1)`."""
    if not symbols:
        return described
    code = re.compile(rf"(?<=[(>]{re.escape(target)}=)\d+(?=\)?$)")
    return [p._replace(name=code.sub(lambda m: symbols[int(m[0])], p.name)) for p in described]


def estimates_of(model: Switching, data: Design) -> pd.Series:
    """The value of each free parameter, under its name."""
    table = table_of(model, data)
    return pd.Series(np.asarray(flatten(as_reported(model)))[table.free], table.free_names)
