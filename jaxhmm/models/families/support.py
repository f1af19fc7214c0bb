"""Whether a model can produce the values of a design, and if not, what could."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import without_names
from jaxhmm.data.times.dates import as_dates
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.bounded import Beta, Gamma, LogNormal, VonMises
from jaxhmm.models.families.catalogue import are_circular, family_of_each, have_zero_mass, name_of
from jaxhmm.models.families.categorical import Categorical, Multinomial
from jaxhmm.models.families.compound import Independent
from jaxhmm.models.families.counts import Bernoulli, Binomial
from jaxhmm.models.families.mixtures import ZeroInflated
from jaxhmm.models.families.structural import quarterly_targets
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import Data
from jaxhmm.support.messages import as_python, row_name

RULES: dict[type, str] = {
    Gamma: "It takes positive values.",
    LogNormal: "It takes positive values.",
    Beta: "It takes values strictly between 0 and 1.",
    Bernoulli: "It takes 0 and 1.",
    VonMises: "It takes angles in radians, within one turn of zero; numpy.radians converts degrees.",
}


def require_supported(model: Switching, data: Design) -> None:
    """Raise at the first label, symbol or value of `data` that no regime of `model` can produce."""
    if not len(data):
        return
    source, columns = data.labels, data.labels.columns
    _require_regimes(model, data)
    _require_ends_of_quarters(quarterly_targets(model.regimes[0]), data)
    each = [family_of_each(regime, len(columns.targets), whole=True) for regime in model.regimes]
    for families in each:
        for family, name, symbols in zip(families, columns.targets, columns.symbols, strict=False):
            if symbols:
                _require_symbols(family, name, symbols)
    if columns.scale != Scale():
        return _require_modelled_values(model, data, each)
    # From the first lag on: a value that only ever serves as a lag must be possible too.
    values = source.table.to_numpy()[source.in_use, : len(columns.targets)].T
    for row, column in _impossible(model, values):
        name, family, own = columns.targets[column], each[0][column], values[column]
        label = row_name(source.table.index[source.in_use[row]])
        fault = f"Column {name!r} has {own[row]:g} at row {label}, which this {name_of(family)}"
        advice = _rule(family, float(own[row])), _cure(family, name, own[~np.isnan(own)])
        raise ValueError(" ".join([fault, "model cannot produce.", *filter(None, advice)]))
    _require_trials(model.regimes[0], data, range(len(values)))


def _impossible(model: Switching, values: Data) -> Int[np.ndarray, "cell 2"]:
    """The row and the column of each value that no regime supports, from the earliest on."""
    allowed = np.any([regime.supports(values) for regime in model.regimes], 0) | np.isnan(values)
    return np.argwhere(~allowed.T)


def _require_modelled_values(model: Switching, data: Design, each: list[list[Family]]) -> None:
    """For transformed or differenced targets. `each` has, for each regime, the family of each target."""
    families, values = each[0], data.targets.T
    kinds = {
        "whole numbers": np.any([[family.discrete for family in own] for own in each], 0),
        "angles": are_circular(model.regimes, len(families)),
        "zeros and other values": have_zero_mass(model.regimes, len(families)),
    }
    for kind, columns in kinds.items():
        if columns.any():
            raise ValueError(
                f"A {name_of(families[columns.argmax()])} model is of {kind} as they are, so it takes no "
                "transform and no difference. Leave them out, or use family='gaussian'."
            )
    for row, column in _impossible(model, values):
        name = data.labels.columns.scale.name_of(data.target_names[column])
        raise ValueError(
            f"At row {row_name(data.index[row])}, {name} is {values[column, row]:g}, which this "
            f"{name_of(families[column])} model cannot produce. family='gaussian' would take it."
        )


def _rule(family: Family, value: float) -> str:
    """The rule that `value` breaks, if it is known."""
    if isinstance(family, ZeroInflated):
        return _rule(family.families()[0], value)
    if type(family) in RULES or not family.discrete:
        return RULES.get(type(family), "")
    if value < 0 or value % 1:
        return "It takes whole numbers from zero up."
    if not isinstance(family, Categorical):
        return ""
    return (
        f"It knows the codes 0 to {family.n_kinds - 1}. For more, give build_model a design "
        "that holds the largest code; the model can still be fitted to a part of it."
    )


def _cure(part: Family, name: Hashable, values: np.ndarray) -> str:
    """The narrowest family that takes all of a column's `values`."""
    if not part.discrete and ((values == 0) | part.supports(values[None])[0]).all():
        return f"With zero_inflated={[name]!r} it would take the zeros."
    is_share = isinstance(part.parts[0] if isinstance(part, ZeroInflated) else part, Beta)
    if is_share and values.min() >= 0 and values.max() == 1:
        return (
            "Move the values slightly inwards, or give the counts behind them to family='binomial'."
        )
    if values.min() >= 0 and not (values % 1).any():
        family = "'negative_binomial'"
    elif values.min() >= 0:
        family = "'beta'" if values.max() < 1 else "'gamma'"
        family += "" if values.all() else f" with zero_inflated={[name]!r}"
    else:
        family = "'gaussian'"
    return f"For this column, family={family} would take every value."


def _require_trials(family: Family, data: Design, places: range) -> None:
    if isinstance(family, Independent | ZeroInflated):
        for part, at in zip(family.families(), family.target_places(), strict=True):
            _require_trials(part, data, places[at])
    if not (isinstance(family, Binomial | Multinomial) and family.trials.are_known):
        return
    counts, trials = data.targets[:, places], family.trials(data.regressors.T)[0]
    given = trials if family.trials.place is None else data.regressors[:, family.trials.place]
    if (wrong := (given < 0) | (given % 1 > 0)).any():
        raise ValueError(
            f"Column {data.regressor_names[family.trials.place or 0]!r} has {given[wrong.argmax()]:g} at row "
            f"{row_name(data.index[wrong.argmax()])}, but trials are whole numbers from zero up."
        )
    names, is_short = [data.target_names[i] for i in places], False
    if isinstance(family, Multinomial):
        is_short = counts.sum(1, keepdims=True) < trials[:, None]
        counts, names = np.nansum(counts, 1, keepdims=True), [" + ".join(names)]
    for row, column in np.argwhere(is_short | (counts > trials[:, None])):
        raise ValueError(
            f"Column {names[column]!r} has {counts[row, column]:g} at row {row_name(data.index[row])}, "
            f"but the model has {trials[row]:g} trials there. Give the right trials=, a number or an input's "
            "name. family='negative_binomial' would take any count."
        )


def _require_symbols(family: Family, name: Hashable, symbols: tuple[str, ...]) -> None:
    if not isinstance(family, Categorical | Bernoulli):
        raise ValueError(
            f"Column {name!r} holds text, such as {symbols[0]!r}. If its values are symbols, "
            "use family='categorical'."
        )
    # With one symbol absent, the codes of those after it would stand for others.
    if (size := family.n_kinds if isinstance(family, Categorical) else 2) != len(symbols):
        cure = "List them all, in the model's order, with pandas.Categorical(values, categories)."
        if isinstance(family, Bernoulli) and len(symbols) > 2:
            cure = "Use family='categorical'."
        raise ValueError(
            f"The model has {size} categories, but column {name!r} has {len(symbols)}: "
            f"{', '.join(map(repr, as_python(symbols[:10])))}. {cure}"
        )


def _require_ends_of_quarters(places: tuple[int, ...], data: Design) -> None:
    """Most sources date a quarter by its first month, which would set it beside the wrong months."""
    if not places or (dates := as_dates(without_names(data.index, data.labels))) is None:
        return
    is_inside = np.asarray(dates.month % 3 != 0)[:, None]  # pyright: ignore
    if len(wrong := np.argwhere(is_inside & ~np.isnan(data.targets[:, list(places)]))):
        row, number = wrong[0]
        raise ValueError(
            f"The quarterly target {data.target_names[places[number]]!r} has a value at "
            f"{row_name(data.index[row])}, which does not end a quarter. Put each value on March, June, "
            "September or December alone. If each is on a quarter's first month, shift them down two rows."
        )


def _require_regimes(model: Switching, data: Design) -> None:
    if (known := data.known_regimes) is None:
        return
    for label, regimes in data.labels.columns.censored.items():
        if max(regimes) >= model.n_regimes:
            raise ValueError(
                f"In censored=, {label!r} stands for regime {max(regimes)} among others, but the model's "
                f"regimes are numbered 0 to {model.n_regimes - 1}."
            )
    if (wrong := (known >= 0) & ~np.isin(known, range(model.n_regimes))).any():
        columns, row = data.labels.columns, wrong.argmax()
        levels, code = columns.levels.get(columns.known_regimes), known[row]
        label = f"{levels[int(code)]!r}, its label {int(code)}," if levels else f"{code:g}"
        raise ValueError(
            f"Column {columns.known_regimes!r} has {label} at row {row_name(data.index[row])}, but the "
            f"model's regimes are numbered 0 to {model.n_regimes - 1}. Number them so, with NaN where the "
            "regime is unknown, or ask for more regimes. A label that stands for several goes in censored=."
        )
