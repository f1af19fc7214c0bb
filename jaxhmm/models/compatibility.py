"""Whether a model can be applied to a design."""

from typing import Any

import numpy as np

from jaxhmm.data.design import Design, labels
from jaxhmm.models.experts import layers_of
from jaxhmm.models.logit import Logit
from jaxhmm.models.switching import Switching


def require_compatible(model: Any, data: Design) -> None:
    """Raise unless the shapes agree and every target is a value that the model allows."""
    if not isinstance(model, Switching):
        raise TypeError(
            f"The model must come from jh.build_model or jh.Switching, not be a {type(model).__name__}."
        )
    columns = labels(data).columns
    sizes = [("targets", regime._n_targets, len(columns.targets)) for regime in model.regimes]
    for regime in model.regimes:
        for layer in layers_of(regime.expert)[:1]:
            sizes.append(("regressors", layer.weight.shape[-1], len(columns.regressors)))
    drivers = 0
    if isinstance(model.chain, Logit):
        drivers = layers_of(model.chain.network)[0].weight.shape[-1]
    if model.n_regimes > 1:
        sizes.append(("transition inputs", drivers, len(columns.transition_inputs)))
    for what, expected, found in sizes:
        if expected != found:
            raise ValueError(f"The model takes {expected} {what}, but the data have {found}.")
    if model.mean_adjusted and model.lags != columns.lags:
        raise ValueError(f"The model has lags {model.lags}, but the data have {columns.lags}.")
    require_supported(model, data)


def require_supported(model: Switching, data: Design) -> None:
    source = labels(data)
    if not len(data):
        return
    # From the first lag on: a value that only ever serves as a lag must be possible too.
    rows = slice(source.positions[0] - source.columns.longest_lag, source.positions[-1] + 1)
    values = source.table.to_numpy()[rows, : len(source.columns.targets)].T
    allowed = np.any([regime.supports(values) for regime in model.regimes], 0) | np.isnan(values)
    if not allowed.all():
        row, column = np.argwhere(~allowed.T)[0]
        family = model.regimes[0]
        needs = " It takes whole numbers from zero up." if family.discrete else ""
        raise ValueError(
            f"Column {source.columns.targets[column]!r} has {values[column, row]:g} at row "
            f"{source.table.index[rows][row]}, which this {type(family).__name__} model cannot "
            f"produce.{needs}"
        )
