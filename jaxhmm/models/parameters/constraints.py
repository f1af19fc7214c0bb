"""Fixing and sharing parameters, by name."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Int

from jaxhmm.data.columns import GAP, as_list
from jaxhmm.data.design import Design
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.families.categorical import first_share_name, with_first_share
from jaxhmm.models.parameters.free import FreeParameters, regressor_weights
from jaxhmm.models.parameters.table import FIXED, MOVE, ParameterTable, table_of
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.transitions.rates import is_continuous
from jaxhmm.models.values import evolve, flatten, unflatten
from jaxhmm.support.messages import as_python, require_known

Source = Int[np.ndarray, " parameter"]
# Such as `sex[0->1,1->2]`.
LISTED_MOVES = re.compile(r"(.+)\[(\s*\d+\s*->\s*\d+\s*(?:,\s*\d+\s*->\s*\d+\s*)*)\]")


def constrain(
    model: Switching,
    data: Design,
    *,
    fixed: Mapping[str, float] | None = None,
    shared: Hashable | Iterable[Hashable] = (),
) -> Switching:
    """`model` with some parameters held at given values, and others common to all regimes.

    Args:
        data: the design, which gives the parameters their names.
        fixed: values by the names of `Fit.params`, such as `{"intercept[0]": 0, "p[1->0]": 0}`.
            A name without its regime applies to every regime.
        shared: `"variance"`, `"intercept"`, a regressor such as `"y.L1"`, a column (all its
            lags), or any other parameter's name without its regime, such as `"dof"`; for a
            categorical model, `"probabilities"`. A transition input that is no regressor gets one effect on
            all the moves. `"sex[0->1,1->2]"` gives it one on just those, and `"q[0->2,1->2]"` makes
            two rates equal.
    """
    data = require_compatible(model, data)
    model = unflatten(model, np.array(flatten(model), float))
    table = table_of(model, data)
    described = list(table.entries)
    source = np.array(model.source or range(len(described)), int)

    groups, columns, of_moves = groups_of(described, data), data.labels.columns, []
    drivers = [
        name for term in columns.covariates if term != GAP for name in (term.column, term.name)
    ]
    for name in as_list(shared):
        if name not in groups and any(name in (t.column, t.name) for t in columns.regressors):
            raise ValueError(
                f"{name!r} cannot be shared: only linear experts give a regressor one effect."
            )
        if name not in groups and (name in drivers or LISTED_MOVES.fullmatch(str(name))):
            of_moves.append(name)
            continue
        require_known("parameter to share", name, dict.fromkeys([*groups, *drivers]))
        for each in groups[name]:
            members = np.flatnonzero([p.name == each and p.regime is not None for p in described])
            if len(members) != model.n_regimes:
                raise ValueError(f"{as_python(each)!r} cannot be shared: not every regime has it.")
            members = members[source[members] != FIXED]
            source[members] = members[:1]

    values = dict(fixed or {})
    model = _pin_probabilities(model, values)
    source = _shared_by_moves(table_of(model, data), data, source, of_moves)
    ruled_out = _first_shares_ruled_out(model, data, values)
    model = _fix(model, described, source, values)
    model = with_source(_without_first_shares(model, table.regime, source, ruled_out), source)
    return FreeParameters.of(model, data).imposed_on(model)


def without_regressors(
    model: Switching, data: Design, places: Sequence[int] | np.ndarray
) -> Switching:
    """`model` with every weight of those regressors fixed at zero, in the experts that list theirs."""
    source, values = np.array(table_of(model, data).source), np.array(flatten(model))
    for weights in regressor_weights(model):
        if weights is not None:
            source[weights[:, places]], values[weights[:, places]] = FIXED, 0
    return with_source(unflatten(model, values), source)


def groups_of(described: list[Parameter], data: Design) -> dict[Hashable, list[str]]:
    """What each word that `shared` accepts stands for."""
    own = list({p.name: p for p in described if p.regime is not None}.values())
    groups: dict[Hashable, list[str]] = {}
    for p in own:
        groups.setdefault(p.group, []).append(p.name)
    groups.pop(None, None)
    for p in own:  # As `sd` stands for `sd(a)` and `sd(b)`.
        word = p.name.partition("(")[0]
        if word not in (p.name, p.group) and not p.is_joint and not p.is_coefficient:
            groups.setdefault(word, []).append(p.name)
    # A joint group, such as the covariance matrix of some columns, goes whole with each word that names it.
    for group in dict.fromkeys(p.group for p in own if p.is_joint and p.group):
        members, kind = groups[group], group.partition("(")[0]
        for word in {kind} | ({name.partition("(")[0] for name in members} & groups.keys()):
            groups[word] = list(dict.fromkeys(groups.get(word, []) + members))
    for term in data.labels.columns.regressors:
        if names := groups.pop(f"regressor {term.name}", None):
            groups[term.column] = groups.get(term.column, []) + names
            groups.setdefault(term.name, names)
    return groups | {p.name: [p.name] for p in own if not p.is_joint and p.name not in groups}


def _shared_by_moves(
    table: ParameterTable, data: Design, source: Source, words: list[Hashable]
) -> Source:
    """`source`, with the parameters that each word names tied together.

    A move that has since been ruled out leaves its group, which another member then leads.
    """
    source, is_held = source.copy(), np.array([p.is_held for p in table.entries])
    groups = [source == leader for leader in np.flatnonzero(is_held & (table.regime < 0))]
    groups += [own for word in words for own in _of_moves(table, data, word)]
    for own in groups:
        members = np.isin(source, source[own & (source != FIXED)])
        source[members & is_held] = np.flatnonzero(members & is_held)
        source[members & ~is_held] = np.flatnonzero(members & ~is_held)[:1]
    return source


def _of_moves(table: ParameterTable, data: Design, word: Hashable) -> list[np.ndarray]:
    """For each coefficient of the input that `word` names, which parameters are that one's on its moves."""
    terms = [term for term in data.labels.columns.covariates if term != GAP]
    names = dict.fromkeys(str(name) for term in terms for name in (term.column, term.name))
    listed = None if str(word) in names else LISTED_MOVES.fullmatch(str(word))
    name = listed[1] if listed else str(word)
    require_known("transition input to share", name, [*names, "q"])
    kinds = {f"regressor {term.name}" for term in terms if name in (str(term.column), term.name)}
    found: dict[str, dict[str, int]] = {}
    for i, p in enumerate(table.entries):
        parts = None if p.regime is not None or p.is_held else MOVE.fullmatch(p.name)
        if parts and (p.group in kinds or parts[1] == name):
            found.setdefault(parts[1], {})[parts[2]] = i
    if not found:
        raise ValueError(
            f"{word!r} cannot be shared: that needs rates, or an input with one effect on each move, as it "
            "has without transition_hidden= or a transition of your own."
        )
    moves = listed[2].replace(" ", "").split(",") if listed else []
    for move in moves:
        require_known(f"move in shared={word!r}:", move, next(iter(found.values())))
    places = [[own[move] for move in moves or own] for own in found.values()]
    return [np.isin(np.arange(len(table.entries)), own) for own in places]


def _pin_probabilities(model: Switching, fixed: dict[str, float]) -> Switching:
    """Apply the entries of `fixed` that are probabilities of the chain, and take them out."""
    for name, value in fixed.items():
        if not np.isfinite(value):
            raise ValueError(f"{name!r} cannot be fixed at {value}.")
    regimes = range(model.n_regimes)
    moves = {f"p[{i}->{j}]": (i, j) for i in regimes for j in regimes}
    if is_continuous(model.chain):  # A rate of zero has no log, so it too is pinned.
        rates = {f"q{name[1:]}": entry for name, entry in moves.items()}
        moves = {name: entry for name, entry in rates.items() if fixed.get(name) == 0}
        if stays := [k for k in regimes if f"q[{k}->{k}]" in fixed]:
            raise ValueError(
                f"q[{stays[0]}->{stays[0]}] is no parameter. For regime {stays[0]} to absorb, fix the rate "
                "of each move out of it at zero."
            )
    if pins := {entry: fixed.pop(name) for name, entry in moves.items() if name in fixed}:
        model = evolve(model, chain=model.chain.pin(pins))
    if pins := {(0, k): fixed.pop(f"initial[{k}]") for k in regimes if f"initial[{k}]" in fixed}:
        if model.start is None:
            raise ValueError('To fix an initial probability, build the model with initial="free".')
        model = evolve(model, start=model.start.pin(pins))
    return model


def _first_shares_ruled_out(model: Switching, data: Design, fixed: dict[str, float]) -> list[int]:
    """The regimes in which `fixed` gives the first category no probability. Those entries are taken out."""
    name = first_share_name(model.regimes[0], data.target_names[0], data.labels.columns.symbols[0])
    values = [fixed.pop(f"{name}[{k}]", fixed.get(name or "")) for k in range(model.n_regimes)]
    fixed.pop(name or "", None)
    if any(values):
        raise ValueError(
            f"{name!r} is one less the other probabilities, so it can be fixed only at zero."
        )
    return [k for k, value in enumerate(values) if value is not None]


def _without_first_shares(
    model: Switching, owners: Source, source: Source, regimes: list[int]
) -> Switching:
    """In each of those regimes, the first category that is free becomes the reference of the log-odds."""
    values = np.array(flatten(model))
    for k in regimes:
        if not (free := np.flatnonzero((owners == k) & (source != FIXED)).tolist()):
            continue
        if any(source[i] != i or (source == i).sum() > 1 for i in free):
            raise ValueError(
                "The first category cannot be ruled out where probabilities are shared."
            )
        values[free] -= values[free[0]]
        source[free[0]] = FIXED
        each = (with_first_share(regime, j != k) for j, regime in enumerate(model.regimes))
        model = evolve(model, regimes=tuple(each))
    return unflatten(model, values)


def _fix(model: Switching, described: list[Parameter], source: Source, fixed: dict) -> Switching:
    """Set the values, and mark them in `source`."""
    places: dict[str, list[int]] = {}
    for i, p in enumerate(described):
        for name in [p.name] if p.regime is None else [f"{p.name}[{p.regime}]", p.name]:
            places.setdefault(name, []).append(i)
    reported, chosen = np.array(flatten(model.as_reported())), np.zeros(len(source), bool)
    for name, value in fixed.items():
        require_known("parameter", name, places)
        members = np.isin(source, source[places[name]]) & (source != FIXED)
        members[places[name]] = True
        _require_allowed(described[places[name][0]], name, value)
        reported[members] = value
        chosen |= members
    source[chosen] = FIXED

    for regime, group in {(p.regime, p.group) for p in described if p.is_joint}:
        joint = [i for i, p in enumerate(described) if (p.regime, p.group) == (regime, group)]
        are_shares = np.array([described[i].transform == "logit" for i in joint])
        is_absent = are_shares & (reported[joint] == 0)  # A share of zero leaves the others free.
        if (chosen[joint] & ~is_absent).any() and (source[joint] != FIXED).any():
            names = ", ".join(described[i].name for i in joint[:6])
            raise ValueError(
                f"The {group} terms of regime {regime} are fixed in part, but are "
                f"fixed all together or at zero: {names}."
                if are_shares.any()
                else f"The {group} of regime {regime} is fixed in part, but a full matrix is fixed whole "
                'or not at all. Fix the rest, or use covariance="diagonal".'
            )
    changed = unflatten(model, reported).from_reported()
    return unflatten(model, np.where(chosen, flatten(changed), flatten(model)))


def _require_allowed(parameter: Parameter, name: str, value: float) -> None:
    if parameter.transform == "log_beyond_one" and value <= 1:
        raise ValueError(f"{name!r} must be above 1, not {value}.")
    if value < 0 and parameter.bounds == (0, np.inf):
        raise ValueError(f"{name!r} cannot be negative, unlike {value}.")
    if value == 0 and parameter.transform == "sqrt":
        return
    if value <= 0 and parameter.is_positive and not parameter.is_coefficient:
        raise ValueError(f"{name!r} must be positive, not {value}.")
    if parameter.transform == "logit" and not parameter.is_joint and not 0 < value < 1:
        raise ValueError(f"{name!r} must lie strictly between 0 and 1, unlike {value}.")
