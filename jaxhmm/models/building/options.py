"""From the arguments of `build_model` to a regime's family, its variance, its stays and its effects."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from jaxhmm.data.columns import GAP, Term, as_list
from jaxhmm.data.design import Design, of_targets
from jaxhmm.models.effects import Effects, Places
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.base import Expert, Trials
from jaxhmm.models.experts.layers import Linear
from jaxhmm.models.families.base import Family, NewExpert
from jaxhmm.models.families.catalogue import FAMILIES, is_normal, name_of
from jaxhmm.models.families.compound import Independent
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.mixtures import ZeroInflated
from jaxhmm.models.families.real import Gaussian, StudentT
from jaxhmm.models.parameters.constraints import groups_of
from jaxhmm.models.parameters.table import FIXED, ParameterTable, table_of
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.transitions.stays import KINDS, MAX_SUB_STATES, Dwell
from jaxhmm.models.values import Affine, evolve, flatten, unflatten
from jaxhmm.support.messages import as_python, require_count, require_known

Periods = Mapping[Hashable, float | None]
# A family as `build_model` takes it: a name, or a function from an expert.
FamilyLike = str | Callable[[Expert], Family]
# One name of a column or a parameter, or several.
OneOrMore = Hashable | Iterable[Hashable]
# Some targets, by their places, and their family.
Group = tuple[Sequence[int], FamilyLike]

MAX_COMPONENTS = 64
# Those that `zero_inflated=True` applies to.
INFLATABLE = ("gamma", "lognormal", "beta", "poisson", "negative_binomial", "binomial")
# The sub-states with which a free distribution begins. Each is a parameter in every regime.
FEWEST_HAZARDS = 4
# A spline needs so many distinct values of its input.
FEWEST_VALUES = 4
# So many departures of a sequence are integrated by quadrature, on at most so many nodes.
MOST_INTEGRATED, MOST_NODES = 2, 8192


class Choice(NamedTuple):
    """The family of the targets at `places`, with the `options` of `Family.for_data`."""

    places: list[int]
    family: FamilyLike
    options: dict[str, object]
    is_zero_inflated: bool = False


def choices_for(
    data: Design,
    family: FamilyLike | Mapping[Hashable, FamilyLike],
    zero_inflated: OneOrMore,
    components: int | None,
    trials: int | str | None,
    options: dict,
) -> list[Choice]:
    """In the order of the targets."""
    targets = data.labels.columns.targets
    every = range(len(targets))
    groups = _by_column(family, targets) if isinstance(family, Mapping) else [(every, family)]
    groups = [(places, _named(each)) for places, each in groups]
    names = {each if isinstance(each, str) else "own" for _, each in groups}
    if components is not None and not names & {"gaussian_mixture", "own"}:
        raise ValueError("components= is for family='gaussian_mixture'.")
    if trials is not None and not names & {"binomial", "multinomial", "own"}:
        raise ValueError("trials= is for the binomial and multinomial families.")
    if components is not None:
        require_count("components", components, 1, MAX_COMPONENTS)
    inflated, choices = _inflated(zero_inflated, groups, targets), []
    for places, each in groups:
        is_split = bool(inflated & set(places)) and each != "multinomial"
        for own in [[i] for i in places] if is_split else [list(places)]:
            added = {"components": components, "trials": _trials(data, own, each, trials)}
            choices.append(Choice(own, each, options | added, bool(inflated & set(own))))
    return choices


def new_family(choices: list[Choice], data: Design, new_expert: NewExpert) -> Family:
    if len(choices) == 1:
        return _chosen(choices[0], data, new_expert)

    def blank(outputs: int, hidden: int | None = None) -> Expert:
        if hidden is not None:
            return new_expert(outputs, hidden)
        return Linear(np.zeros((outputs, data.regressors.shape[1])))

    family = Independent([_chosen(each, of_targets(data, each.places), blank) for each in choices])
    return evolve(family, expert=new_expert(sum(family.sizes)))


def _chosen(choice: Choice, data: Design, new_expert: NewExpert) -> Family:
    family, options, targets = choice.family, choice.options, data.targets.shape[1]
    if family == "gaussian_mixture" and options["components"] == 1:
        family = "gaussian"
    if isinstance(family, str):
        part = FAMILIES[family].for_data(data, new_expert, **options)
    elif _has_own_for_data(family):
        part = family.for_data(data, new_expert, **options)
    else:
        part = family(new_expert(targets))
        if (outputs := len(getattr(part, "output_units", [None]))) > 1:
            part = family(new_expert(outputs * targets))
    return ZeroInflated(part) if choice.is_zero_inflated else part


def _has_own_for_data(family: object) -> TypeGuard[type[Family]]:
    """A class that only inherits the hook may have a constructor of its own, for the expert alone."""
    is_users = isinstance(family, type) and family not in FAMILIES.values()
    return is_users and "for_data" in vars(family)


def _named(family: FamilyLike) -> FamilyLike:
    """A built-in class stands for its name, except that the plainest serve as functions of an expert."""
    if not callable(family):
        require_known("family", family, FAMILIES)
    names = {kind: name for name, kind in FAMILIES.items() if kind.link_lags}
    return names.get(family, family) if isinstance(family, type) else family


def _by_column(
    families: Mapping[Hashable, FamilyLike], targets: tuple[Hashable, ...]
) -> list[Group]:
    groups = []
    for key, family in families.items():
        names = [key] if key in targets else as_list(key)
        for name in names:
            require_known("target", name, targets)
        places = [targets.index(name) for name in names]
        if not places or (np.diff(places) != 1).any():
            raise ValueError(
                f"The columns {names} share a family, so list them side by side in target=, in that order."
            )
        groups.append((places, family))
    counts = np.bincount([i for places, _ in groups for i in places], minlength=len(targets))
    if (counts != 1).any():
        at = (counts != 1).argmax()
        raise ValueError(
            f"family= gives the target {targets[at]!r} {counts[at]} families, but each target needs one. "
            "The targets are chosen by design(target=)."
        )
    return sorted(groups, key=lambda group: group[0])


def _inflated(asked: OneOrMore, groups: list[Group], targets: tuple[Hashable, ...]) -> set[int]:
    if asked is True:  # If no column can have one, all are asked to, and the first says why not.
        able = {i for places, family in groups for i in places if family in INFLATABLE}
        return able or set(range(len(targets)))
    names = [] if asked is None or asked is False else as_list(asked)
    for name in names:
        require_known("target", name, targets)
    return {targets.index(name) for name in names}


def _trials(
    data: Design, places: list[int], family: FamilyLike, trials: int | str | None
) -> Trials | None:
    if trials is None and family == "binomial":
        raise ValueError(
            f"A binomial needs the number of trials behind {data.target_names[places[0]]!r}. Give it as "
            "trials=, a number or an input's name."
        )
    if not isinstance(trials, str):
        return None if trials is None else Trials.of(trials)
    inputs = data.labels.columns.inputs
    if Term(trials, 0) not in inputs:
        raise ValueError(
            f"trials={as_python(trials)!r} must name a column of numbers that is an input of the design, "
            f"since predictions take it as known. Give design() inputs={as_python([trials])!r}."
        )
    return Trials(place=inputs.index(Term(trials, 0)) - len(inputs), units=Affine.identity(1))


def with_garch(family: Family, garch: bool | str | None, start: str | None, regimes: int) -> Family:
    if not isinstance(garch, Hashable) or garch not in (False, True, "gjr", None):
        raise ValueError(
            f"Unknown garch {as_python(garch)!r}. True gives GARCH(1,1), and 'gjr' its asymmetric form."
        )
    if not garch:
        if start is not None:
            raise ValueError("garch_start= is for garch=True or garch='gjr'.")
        return family
    if not (type(family) is Gaussian or type(family) is StudentT):
        raise ValueError(
            f"garch= is for one family='gaussian' or 'student_t', and not for a {name_of(family)} model."
        )
    if family.count_targets() > 1 and (family.coupling.size or family.is_spherical):
        raise ValueError(
            "garch= gives each target a variance of its own, and the targets no correlation. Give "
            "covariance='diagonal', or model them one at a time."
        )
    return Garch(
        family.expert,
        gamma=0.0 if garch == "gjr" else None,
        dof=8.0 if isinstance(family, StudentT) else None,
        start=default_garch_start(regimes) if start is None else start,
    )


def default_garch_start(regimes: int) -> str:
    """That of the standard benchmark for one regime, and that of MSGARCH for several."""
    return "sample" if regimes == 1 else "unconditional"


def new_dwell(kind: str | None, sub_states: int | None, regimes: int) -> Dwell | None:
    require_known("dwell", kind, (*KINDS, None))
    if kind is None and sub_states is not None:
        raise ValueError(f"sub_states= is for dwell={' or '.join(map(repr, KINDS))}.")
    if kind is None or regimes == 1:
        return None
    if kind != "free":
        dispersion = None if kind == "poisson" else 0.5
        return Dwell(np.full(regimes, 2.0), dispersion, sub_states=sub_states)
    size = FEWEST_HAZARDS if sub_states is None else sub_states
    size = require_count("sub_states", size, 2, MAX_SUB_STATES)
    return evolve(Dwell(hazards=np.full((regimes, size), 0.2)), may_grow=sub_states is None)


def periods_of(smooth: OneOrMore | Periods) -> Periods:
    """The inputs that `smooth=` names, each with its period or None."""
    smooth = () if smooth is None else smooth
    periods = dict(smooth) if isinstance(smooth, Mapping) else dict.fromkeys(as_list(smooth))
    for name, period in periods.items():
        is_number = isinstance(period, numbers.Real) and not isinstance(period, bool)
        if period is not None and not (is_number and 0 < float(period) < np.inf):
            raise ValueError(
                f"In smooth=, the period of {as_python(name)!r} is a positive number or None, "
                f"not {as_python(period)!r}."
            )
    return periods


def with_splines(
    expert: Expert, terms: Sequence[Term], values: np.ndarray, periods: Periods
) -> Expert:
    """`expert`, whose inputs are these `terms`, with a spline of each that `periods` names."""
    splines = []
    for place, term in enumerate(terms):
        if not (names := [name for name in (term.name, term.column) if name in periods]):
            continue
        seen = values[~np.isnan(values[:, place]), place]
        if (distinct := len(np.unique(seen))) < FEWEST_VALUES:
            raise ValueError(
                f"smooth= needs {FEWEST_VALUES} or more values, but {term.name!r} has {distinct}."
            )
        splines.append((place, seen, periods[names[0]]))
    if not splines:
        return expert
    if not isinstance(expert, Linear):
        raise ValueError(
            "smooth= adds splines to a linear expert or transition. A network, or a part of your own, "
            "bends by itself: leave out the one or the other."
        )
    return Additive(expert, splines)


def with_effects(model: Switching, data: Design, random: OneOrMore, periods: Periods) -> Switching:
    """`model`, with a spread for each of its splines, and for each parameter that `random` names."""
    columns, table = data.labels.columns, table_of(model, data)
    random = as_list(() if random is None else random)
    if (random or periods) and (model.has_memory or not model.states.is_markov):
        raise ValueError(
            "random= and smooth= take no garch, moving_average or dwell. Leave one of them out."
        )
    terms = [term for term in (*columns.regressors, *columns.covariates) if term != GAP]
    curved = " ".join(entry.curve or "" for entry in table.entries)
    if periods and not terms:
        raise ValueError(
            "smooth= bends an input, and the design has none. Add it to inputs or transition_inputs."
        )
    known = dict.fromkeys(name for term in terms for name in (term.column, term.name))
    for name in periods:
        require_known("input in smooth=", name, known)
        if not any(f"s({t.name})" in curved for t in terms if name in (t.column, t.name)):
            raise ValueError(
                f"smooth= names {name!r}, which enters no linear expert or transition of this model."
            )
    curves, departing = _curves(table), _departing(table, data, random)
    if not (curves or departing):
        return model
    # The splines are no parameters to maximise over, so they count as fixed.
    source = np.where(table.of_curve, FIXED, table.source)
    values = np.where(table.of_curve, 0, flatten(model))
    places = curves | departing
    nodes = MOST_NODES if 0 < len(departing) <= MOST_INTEGRATED and not _is_quadratic(model) else 1
    spreads = np.zeros(len(places))
    effects = Effects(spreads, tuple(places), tuple(places.values()), len(curves), nodes)
    model = evolve(unflatten(model, values), effects=effects)
    return with_source(model, np.append(source, len(source) + np.arange(len(places))))


def _is_quadratic(model: Switching) -> bool:
    """Whether the log-likelihood is so in the effects, which makes Laplace's approximation exact."""
    first = model.regimes[0]
    return model.n_regimes == 1 and is_normal(first) and isinstance(first.expert, Linear | Additive)


def _sharing(table: ParameterTable, place: int) -> tuple[int, ...]:
    return tuple(np.flatnonzero(table.source == place).tolist())


def _curves(table: ParameterTable) -> dict[str, Places]:
    found: dict[str, Places] = {}
    for place in np.flatnonzero(table.free):
        if (entry := table.entries[place]).curve is not None:
            name = entry.curve + table.names[place].removeprefix(entry.name)
            found[name] = (*found.get(name, ()), _sharing(table, int(place)))
    return found


def _departing(table: ParameterTable, data: Design, random: list[Hashable]) -> dict[str, Places]:
    if not random:
        return {}
    names = np.array([entry.name for entry in table.entries])
    is_move = (table.regime < 0) & ~np.char.startswith(names, "initial[")
    of_moves = is_move & table.is_intercept
    groups = {
        word: np.isin(names, own) for word, own in groups_of(list(table.entries), data).items()
    }
    groups.setdefault("intercept", table.of_expert & ~table.is_weight)
    groups["transition"] = of_moves if of_moves.any() else is_move
    groups |= {name: table.names == name for name in table.free_names if name not in groups}
    can_depart, chosen = table.of_expert | is_move, np.zeros(len(names), bool)
    usable = [word for word, own in groups.items() if can_depart[own].all()]
    for word in random:
        if word in groups and word not in usable:
            raise ValueError(
                f"random= takes intercepts, slopes and 'transition', and {word!r} is none of those."
            )
        require_known("name in random=", word, usable)
        if not (own := groups[word] & table.free & ~table.of_curve).any():
            raise ValueError(
                f"random= names {word!r}, but this model has no such parameter that is free."
            )
        chosen |= own
    return {table.names[i]: (_sharing(table, i),) for i in np.flatnonzero(chosen).tolist()}
