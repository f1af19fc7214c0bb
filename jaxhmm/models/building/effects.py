"""The options `random` and `smooth` of `build_model`."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxhmm.data.columns import GAP, Term, as_list
from jaxhmm.data.design import Design
from jaxhmm.models.effects import Effects, Places
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.families.traits import is_normal
from jaxhmm.models.parameters.constraints import groups_of
from jaxhmm.models.parameters.table import FIXED, ParameterTable, table_of
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.support.messages import as_python, require_known

Periods = Mapping[Hashable, float | None]
# A spline needs so many distinct values of its input.
FEWEST_VALUES = 4
# So many departures of a sequence are integrated by quadrature, on at most so many nodes.
MOST_INTEGRATED, MOST_NODES = 2, 8192


def periods_of(smooth: Any) -> Periods:
    periods = (
        dict(smooth)
        if isinstance(smooth, Mapping)
        else dict.fromkeys(as_list(() if smooth is None else smooth))
    )
    for name, period in periods.items():
        is_number = isinstance(period, numbers.Real) and not isinstance(period, bool)
        if period is not None and not (is_number and 0 < float(period) < np.inf):
            raise ValueError(
                f"In smooth=, the period of {as_python(name)!r} is a positive number or None, "
                f"not {as_python(period)!r}."
            )
    return periods


def with_splines(expert: Any, terms: Sequence[Term], values: np.ndarray, periods: Periods) -> Any:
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
    if splines and not isinstance(expert, Linear):
        raise ValueError(
            "smooth= adds splines to a linear expert or transition. A network, or a part of your own, "
            "bends by itself: leave out the one or the other."
        )
    return Additive(expert, splines) if splines else expert


def with_effects(model: Switching, data: Design, random: Any, periods: Periods) -> Switching:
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
    for name in periods:
        require_known(
            "input in smooth=", name, dict.fromkeys(x for t in terms for x in (t.column, t.name))
        )
        if not any(
            f"s({term.name})" in curved for term in terms if name in (term.column, term.name)
        ):
            raise ValueError(
                f"smooth= names {name!r}, which enters no linear expert or transition of this model."
            )
    curves, departing = _curves(table), _departing(table, data, random)
    if not (curves or departing):
        return model
    # The splines are no parameters to maximise over, so they count as fixed.
    is_coefficient = np.array([entry.curve is not None for entry in table.entries])
    source, values = np.where(is_coefficient, FIXED, table.source), flatten(model) * ~is_coefficient
    places = curves | departing
    nodes = MOST_NODES if 0 < len(departing) <= MOST_INTEGRATED and not _is_quadratic(model) else 1
    effects = Effects(
        np.zeros(len(places)), tuple(places), tuple(places.values()), len(curves), nodes
    )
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


def _departing(table: ParameterTable, data: Design, random: list[Any]) -> dict[str, Places]:
    if not random:
        return {}
    names = np.array([entry.name for entry in table.entries])
    is_move = (table.regime < 0) & ~np.char.startswith(names, "initial[")
    groups = {
        word: np.isin(names, own) for word, own in groups_of(list(table.entries), data).items()
    }
    groups.setdefault("intercept", table.of_expert & ~table.is_weight)
    groups["transition"] = is_move & (
        table.is_intercept if (is_move & table.is_intercept).any() else True
    )
    groups |= {name: table.names == name for name in table.free_names if name not in groups}
    is_plain, chosen = (
        np.array([entry.curve is None for entry in table.entries]),
        np.zeros(len(names), bool),
    )
    usable = [
        word for word, own in groups.items() if not (own & ~(table.of_expert | is_move)).any()
    ]
    for word in random:
        if word in groups and word not in usable:
            raise ValueError(
                f"random= takes intercepts, slopes and 'transition', and {word!r} is none of those."
            )
        require_known("name in random=", word, usable)
        if not (own := groups[word] & table.free & is_plain).any():
            raise ValueError(
                f"random= names {word!r}, but this model has no such parameter that is free."
            )
        chosen |= own
    return {
        table.names[place]: (_sharing(table, place),) for place in np.flatnonzero(chosen).tolist()
    }
