"""Fixing and sharing parameters, by name."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design, labels
from jaxhmm.messages import require_known
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.parameters import Parameter, flatten, unflatten
from jaxhmm.models.space import FIXED, Space, describe, with_sources
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve


def constrain(
    model: Switching,
    data: Design,
    *,
    fixed: Mapping[str, float] | None = None,
    shared: Hashable | Iterable[Hashable] = (),
) -> Switching:
    """`model` with some parameters held at given values, and others common to all regimes.

    Args:
        fixed: values by the names of `Fit.params`, such as `{"intercept[0]": 0, "p[1->0]": 0}`.
            A name without its regime applies to every regime.
        shared: `"variance"`, `"intercept"`, a regressor such as `"y.L1"`, a column (all its
            lags), or any other parameter's name without its regime, such as `"dof"`; for a
            categorical model, `"probabilities"`.
    """
    require_compatible(model, data)
    model = unflatten(model, np.array(flatten(model), float))
    described = describe(model, data)
    source = np.arange(len(described)) if model._source is None else np.array(model._source)

    groups = _groups(described, data)
    for name in as_list(shared):
        terms = labels(data).columns.regressors
        if name not in groups and any(name in (term.column, term.name) for term in terms):
            raise ValueError(
                f"{name!r} cannot be shared: only linear experts give a regressor one effect."
            )
        require_known("parameter to share", name, groups)
        for each in groups[name]:
            members = [
                i for i, p in enumerate(described) if p.name == each and p.regime is not None
            ]
            if len(members) != model.n_regimes:
                raise ValueError(f"{each!r} cannot be shared: not every regime has it.")
            members = [i for i in members if source[i] != FIXED]
            source[members] = members[:1]

    model, values = _pin_probabilities(model, dict(fixed or {}))
    model = _fix(model, described, source, values)
    model = with_sources(model, source)
    space = Space.of(model, data)
    return unflatten(model, space.values(space.nearest(model)))


def _groups(described: list[Parameter], data: Design) -> dict[Hashable, list[str]]:
    """What each word that `shared` accepts stands for."""
    own = list({p.name: p for p in described if p.regime is not None}.values())
    groups: dict[Hashable, list[str]] = {}
    for term in labels(data).columns.regressors:
        arrows = {f"{term.name}->{target}" for target in data.target_names} | {term.name}
        if names := [p.name for p in own if p.name in arrows]:
            groups[term.column] = groups.get(term.column, []) + names
            groups.setdefault(term.name, names)
    if noise := [p.name for p in own if p.role in ("log_scale", "coupling") or "scale:" in p.name]:
        groups["variance"] = noise
    words = ("intercept", "mean", "rate")
    if levels := [p.name for p in own if p.role == "bias" and p.name.startswith(words)]:
        groups["intercept"] = levels
    if shares := [p.name for p in own if p.role == "logit"]:
        groups["probabilities"] = shares
    # One entry of a full covariance, or of a law over categories, cannot be shared alone.
    joint = shares + noise * any(p.role == "coupling" for p in own)
    singles = {p.name: [p.name] for p in own if p.name not in joint}
    return groups | {name: names for name, names in singles.items() if name not in groups}


def _pin_probabilities(
    model: Switching, fixed: dict[str, float]
) -> tuple[Switching, dict[str, float]]:
    """Apply the entries of `fixed` that are probabilities of the chain, and return the rest."""
    for name, value in fixed.items():
        if not np.isfinite(value):
            raise ValueError(f"{name!r} cannot be fixed at {value}.")
    regimes = range(model.n_regimes)
    moves = {f"p[{i}->{j}]": (i, j) for i in regimes for j in regimes}
    if pins := {entry: fixed.pop(name) for name, entry in moves.items() if name in fixed}:
        model = evolve(model, chain=model.chain.pin(pins))
    if pins := {(0, k): fixed.pop(f"initial[{k}]") for k in regimes if f"initial[{k}]" in fixed}:
        if model.start is None:
            raise ValueError('To fix an initial probability, build the model with initial="free".')
        model = evolve(model, start=model.start.pin(pins))
    return model, fixed


def _fix(model: Switching, described: list[Parameter], source: Any, fixed: Any) -> Switching:
    """Set the values, and mark them in `source`."""
    places: dict[str, list[int]] = {}
    for i, p in enumerate(described):
        for name in [p.name] if p.regime is None else [f"{p.name}[{p.regime}]", p.name]:
            places.setdefault(name, []).append(i)
    natural, chosen = np.array(flatten(model._natural())), np.zeros(len(source), bool)
    for name, value in fixed.items():
        require_known("parameter", name, places)
        members = np.isin(source, source[places[name]]) & (source != FIXED)
        members[places[name]] = True
        if value <= 0 and described[places[name][0]].role in ("log_scale", "log_dof"):
            raise ValueError(f"{name!r} must be positive, not {value}.")
        natural[members] = value
        chosen |= members
    source[chosen] = FIXED

    for k in range(model.n_regimes):
        roles = ("log_scale", "coupling")
        noise = [i for i, p in enumerate(described) if p.regime == k and p.role in roles]
        full = any(described[i].role == "coupling" for i in noise)
        if full and chosen[noise].any() and (source[noise] != FIXED).any():
            raise ValueError(
                f"A full covariance matrix is fixed whole or not at all, and regime {k}'s is "
                'fixed in part. Fix the rest, or use covariance="diagonal".'
            )
        shares = [i for i, p in enumerate(described) if p.regime == k and p.role == "logit"]
        if (chosen & (natural != 0))[shares].any() and (source[shares] != FIXED).any():
            raise ValueError(
                f"The categories' probabilities are fixed all together or at zero, and regime {k}'s "
                "are fixed in part."
            )
    changed = unflatten(model, natural)
    changed = evolve(changed, regimes=tuple(regime._from_natural() for regime in changed.regimes))
    return unflatten(model, np.where(chosen, flatten(changed), flatten(model)))
