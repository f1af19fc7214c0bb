"""The name and the declaration of each entry of a model's flat vector."""

import re
from collections.abc import Sequence
from dataclasses import replace

from jaxhmm.data.columns import Usage
from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import Rows
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.families.hooks import hook
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve


def describe(model: Switching, data: Design | Rows) -> list[Parameter]:
    """In the order of `flatten`, and under the data's names if they have any."""
    if isinstance(data, Rows):
        return _describe(model, *([f"x{i}" for i in range(len(part))] for part in data[:3]))
    columns = replace(labels(data).columns, usage=Usage(model.links))
    parts = columns.outputs, columns.regressors, columns.drivers
    described = _describe(model, *([term.name for term in part] for part in parts))
    for target, symbols in zip(data.target_names, columns.symbols, strict=True):
        described = _with_symbols(described, target, symbols)
    return described


def as_reported(model: Switching) -> Switching:
    """The same tree, holding what `describe` names."""
    regimes = tuple(regime.as_reported() for regime in model.regimes)
    start = None if model.start is None else model.start.natural()
    dwell = model.dwell and model.dwell.as_reported()
    return evolve(model, regimes=regimes, chain=model.chain.natural(), start=start, dwell=dwell)


def has_full_covariance(described: Sequence[Parameter]) -> bool:
    return any(p.is_joint and p.group == "variance" for p in described)


def _describe(
    model: Switching, targets: Sequence[str], regressors: Sequence[str], drivers: Sequence[str]
) -> list[Parameter]:
    regimes = range(model.n_regimes)
    described = [
        parameter._replace(regime=k)
        for k in regimes
        for parameter in hook(model.regimes[k], "describe")(regressors, targets)
    ]
    if model.mean_adjusted:
        described = [
            p._replace(name=p.name.replace("intercept", "mean", 1)) if p.group == "intercept" else p
            for p in described
        ]
    described += model.chain.describe([f"p[{i}->{j}]" for i in regimes for j in regimes], drivers)
    if model.start is not None:
        described += model.start.describe([f"initial[{k}]" for k in regimes])
    if model.dwell is not None:
        described += model.dwell.describe(model.n_regimes)
    return described


def _with_symbols(
    described: list[Parameter], target: str, symbols: Sequence[str]
) -> list[Parameter]:
    """`P(sky=rain)` in place of `P(sky=1)`."""
    if not symbols:
        return described
    code = re.compile(rf"(?<=[(>]{re.escape(target)}=)\d+(?=\)?$)")
    return [p._replace(name=code.sub(lambda m: symbols[int(m[0])], p.name)) for p in described]
