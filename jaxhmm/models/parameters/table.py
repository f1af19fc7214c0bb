"""The table of a model's parameters: the name and the role of each entry of its flat vector."""

import re
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.columns import Usage
from jaxhmm.data.design import Design, has_labels, require_design
from jaxhmm.data.rows import Rows
from jaxhmm.models.declarations import INTERCEPT, NOISE, Parameter
from jaxhmm.models.experts.base import Expert, connections_of, count_inputs, experts_in
from jaxhmm.models.switching import Switching, require_model
from jaxhmm.models.transitions.softmax import is_table
from jaxhmm.models.values import count, flatten, layout, over
from jaxhmm.support.arrays import Array, is_ours
from jaxhmm.support.cache import RecentlyUsed

# The source of a parameter that no estimator may move.
FIXED = -1
# The name of a parameter of one move, such as `sex->log q[0->1]`.
MOVE = re.compile(r"(.+)\[(\d+->\d+)\]")
_TABLES: RecentlyUsed["ParameterTable"] = RecentlyUsed(64)


class Names(NamedTuple):
    """What the columns of a design are called, with the `symbols` of each target of text."""

    targets: tuple[str, ...]
    regressors: tuple[str, ...]
    transition_inputs: tuple[str, ...]
    symbols: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, model: Switching, data: Design | Rows | None = None) -> "Names":
        """Without a design's labels, the columns are numbered."""
        if data is None:
            regressors = max(count_inputs(regime.expert) or 0 for regime in model.regimes)
            drivers = model.chain.count_inputs() or 0
            return cls.numbered(model.regimes[0].count_targets(), regressors, drivers)
        if isinstance(data, Rows):
            return cls.numbered(*map(len, data[:3]))
        if not has_labels(data):
            return cls.numbered(*(len(each.T) for each in data.value_arrays()))
        columns = replace(data.labels.columns, usage=Usage(model.links))
        parts = columns.outputs, columns.regressors, columns.covariates
        y, x, z = (tuple(term.name for term in part) for part in parts)
        return cls(y, x, z, columns.symbols)

    @classmethod
    def numbered(cls, *counts: int) -> "Names":
        """For so many targets, regressors and transition inputs."""
        y, x, z = (tuple(f"{c}{i}" for i in range(n)) for c, n in zip("yxz", counts, strict=True))
        return cls(y, x, z)


class ParameterTable:
    """A row for each parameter, in the order of `flatten`. It is shared, so its arrays are read-only.

    Attributes:
        entries: each parameter as it was declared.
        names: as the user sees them: `variance[1]` in regime 1, but `variance` if it is shared. One that
            moves share lists them, as `q[0->2,1->2]` does.
        regime: whose it is, or -1 for the chain's.
        source: its own place if it is free, that of the one it is shared with, or `FIXED`.
        is_weight: it is under weight decay.
        is_coefficient: it is a weight or a bias.
        is_noise: it belongs to a regime's variance, or to the function that gives that.
        is_share: it lies between 0 and 1.
        of_expert: it belongs to a regime's first expert.
        of_curve: it is a coefficient of a spline.
        spread_factor: for a spread, its stored value over the log of that spread, and otherwise zero.
        lower, upper: the bounds of its stored value.
    """

    def __init__(self, model: Switching, names: Names):
        self.entries = entries = _with_symbols(model.describe(*names[:3]), names)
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

        def column(of: Callable[[Parameter], object], kind: type = bool) -> np.ndarray:
            return np.array(list(map(of, entries)), kind)

        self.source = np.where(column(lambda p: p.is_held), FIXED, source)
        self.free = self.source == np.arange(len(source))
        readers = np.bincount(self.source + 1)[self.source + 1]
        self.is_shared = (self.source != FIXED) & (readers > 1)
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
        self.of_curve = column(lambda p: p.curve is not None)
        self.spread_factor = column(lambda p: p.log_scale_factor, float)
        self.lower, self.upper = column(lambda p: p.stored_bounds, float).reshape(-1, 2).T.copy()
        self.of_expert = np.zeros(len(source), bool)
        for k, regime in enumerate(model.regimes):
            self.of_expert[np.flatnonzero(self.regime == k)[: count(regime.expert)]] = True
        is_plain = (self.regime < 0) | self.is_shared | (model.n_regimes == 1)
        numbered = column(lambda p: f"{p.name}[{p.regime}]", object)
        self.names = np.where(is_plain, column(lambda p: p.name, object), numbered)
        for leader in np.flatnonzero(self.is_shared & self.free & (self.regime < 0)):
            own = self.source == leader
            if parts := [found for name in self.names[own] if (found := MOVE.fullmatch(name))]:
                self.names[own] = f"{parts[0][1]}[{','.join(each[2] for each in parts)}]"
        for each in vars(self).values():
            if isinstance(each, np.ndarray):
                each.flags.writeable = False

    @property
    def free_names(self) -> pd.Index:
        return pd.Index(self.names[self.free], name="parameter")

    def has_full_covariance(self, among: np.ndarray | bool = True) -> bool:
        return bool((self.is_joint & self.is_noise & among).any())


def table_of(model: Switching, data: Design | Rows | Names) -> ParameterTable:
    """It depends on no values, so it is built once for each shape of model and each set of names."""
    structure, leaves = layout(model)
    key = structure, tuple(leaves), data if isinstance(data, Names) else Names.of(model, data)
    return _TABLES.get(key, lambda: ParameterTable(model, key[2]))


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
    require_model(model)
    if batch := batch_shape(model):
        return over(lambda one: params(one, data), batch[0], model)
    table = table_of(model, Names.of(model) if data is None else require_design(data))
    values, is_held = flatten(model.as_reported()), np.array([p.is_held for p in table.entries])
    # A softmax's reference is a value only where it is reported as a probability.
    is_shown = ~is_held | (table.is_share & (model.n_regimes > 1))
    # JAX would sort the keys of a plain dictionary that passes through `jit` or `vmap`.
    return OrderedDict((table.names[i], values[i]) for i in np.flatnonzero(is_shown))


def batch_shape(model: Switching | Expert) -> tuple[int, ...]:
    """It shows in any built-in part. A batch with none at all needs `vmap(params)`."""
    if isinstance(model, Switching) and is_table(model.chain):
        return jax.tree.leaves(model.chain)[0].shape[:-2]
    built_in = [each for each in experts_in(model) if is_ours(type(each))]
    return next((c.weight.shape[:-2] for each in built_in for c in connections_of(each)), ())


def _with_symbols(entries: list[Parameter], names: Names) -> tuple[Parameter, ...]:
    """`P(sky=rain)` in place of `P(sky=1)`."""
    for target, symbols in zip(names.targets, names.symbols, strict=False):
        if symbols:
            code = re.compile(rf"(?<=[(>]{re.escape(target)}=)\d+(?=\)?$)")
            spelt = partial(code.sub, lambda match, symbols=symbols: symbols[int(match[0])])
            entries = [p._replace(name=spelt(p.name)) for p in entries]
    return tuple(entries)


def estimates_of(model: Switching, data: Design) -> pd.Series:
    """The value of each free parameter, under its name."""
    table = table_of(model, data)
    return pd.Series(np.asarray(flatten(model.as_reported()))[table.free], table.free_names)
