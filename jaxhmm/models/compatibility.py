"""Whether a model can be applied to a design."""

from typing import Any

import jax
import numpy as np

from jaxhmm.data.design import Design, labels
from jaxhmm.data.scales import Scale
from jaxhmm.models.experts.base import count_inputs
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.categorical import Categorical, count_categories
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import flatten, unflatten


def on_data(model: Switching, data: Design) -> Switching:
    """`model` checked against `data`, with their lags, and held in NumPy's float64."""
    require_compatible(model, data)
    model = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, model)
    return evolve(unflatten(model, flatten(model).astype(float)), lags=labels(data).columns.lags)


def require_compatible(model: Any, data: Design) -> None:
    """Raise unless the shapes agree and every target is a value that the model allows."""
    if not isinstance(model, Switching):
        raise TypeError(
            f"The model must come from jh.build_model or jh.Switching, not be a {type(model).__name__}."
        )
    columns = labels(data).columns
    sizes: list[Any] = [
        ("targets", regime.count_targets(), len(columns.targets)) for regime in model.regimes
    ]
    widths = {count_inputs(regime.expert) for regime in model.regimes} - {None}
    sizes += [("regressors", width, len(columns.regressors)) for width in widths]
    drivers = 0
    if isinstance(model.chain, Logit):
        drivers = count_inputs(model.chain.network)
    if model.n_regimes > 1:
        sizes.append(("transition inputs", drivers, len(columns.transition_inputs)))
    for what, expected, found in sizes:
        if expected != found:
            several = (
                what == "targets"
                and expected > found
                and model.regimes[0].output_units is Family.output_units
            )
            hint = (
                " A family with several outputs for a target lists them in output_units." * several
            )
            raise ValueError(f"The model takes {expected} {what}, but the data have {found}.{hint}")
    if model.mean_adjusted and model.lags != columns.lags:
        raise ValueError(f"The model has lags {model.lags}, but the data have {columns.lags}.")
    require_supported(model, data)


def require_supported(model: Switching, data: Design) -> None:
    source = labels(data)
    if not len(data):
        return
    if symbols := source.columns.symbols:
        _require_symbols(model, source.columns.targets[0], symbols)
    if (scale := source.columns.scale) != Scale():
        return _require_modelled_values(model, data, scale)
    # From the first lag on: a value that only ever serves as a lag must be possible too.
    rows = source.in_use
    values = source.table.to_numpy()[rows, : len(source.columns.targets)].T
    allowed = np.any([regime.supports(values) for regime in model.regimes], 0) | np.isnan(values)
    if not allowed.all():
        row, column = np.argwhere(~allowed.T)[0]
        family, value = model.regimes[0], float(values[column, row])
        raise ValueError(
            f"Column {source.columns.targets[column]!r} has {value:g} at row "
            f"{source.table.index[rows[row]]}, which this {type(family).__name__} model cannot "
            f"produce.{_support(family, value)}"
        )


def _require_modelled_values(model: Switching, data: Design, scale: Scale) -> None:
    family, values = model.regimes[0], data.targets.T
    if any(regime.discrete for regime in model.regimes):
        raise ValueError(
            f"A {type(family).__name__} model is of whole numbers as they are, so it takes no transform "
            "and no difference. Leave them out, or use family='gaussian'."
        )
    allowed = np.any([regime.supports(values) for regime in model.regimes], 0) | np.isnan(values)
    if not allowed.all():
        row, column = np.argwhere(~allowed.T)[0]
        raise ValueError(
            f"At row {data.index[row]}, {scale.name_of(data.target_names[column])} is "
            f"{values[column, row]:g}, which this {type(family).__name__} model cannot produce."
        )


def _support(family: Any, value: float) -> str:
    """The rule that `value` breaks, if it is known."""
    if not family.discrete:
        return ""
    if value < 0 or value % 1:
        return " It takes whole numbers from zero up."
    if not isinstance(family, Categorical):
        return ""
    return (
        f" It knows the codes 0 to {count_categories(family) - 1}. For more, give build_model a design "
        "that holds the largest code; the model can still be fitted to a part of it."
    )


def _require_symbols(model: Switching, name: Any, symbols: tuple[str, ...]) -> None:
    for regime in model.regimes:
        if not isinstance(regime, Categorical):
            raise ValueError(
                f"Column {name!r} holds text, such as {symbols[0]!r}. If its values are symbols, "
                "use family='categorical'."
            )
        # With one symbol absent, the codes of those after it would stand for others.
        if (size := count_categories(regime)) != len(symbols):
            raise ValueError(
                f"The model has {size} categories, but column {name!r} has {len(symbols)}: "
                f"{', '.join(map(repr, symbols[:10]))}. List them all, in the model's order, with "
                "pandas.Categorical(values, categories)."
            )
