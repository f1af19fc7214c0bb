"""Whether a model can be applied to a design."""

import jax
import numpy as np

from jaxhmm.data.design import Design, complete_transition_inputs, require_design
from jaxhmm.models.experts.base import count_inputs
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.state_space import are_stationary
from jaxhmm.models.families.support import require_supported
from jaxhmm.models.switching import Switching, as_used, require_model
from jaxhmm.models.values import evolve, flatten, unflatten
from jaxhmm.support.arrays import is_built_in


def on_data(model: Switching, data: Design) -> tuple[Switching, Design]:
    """`model` checked against `data`, with their lags, in NumPy's float64; and `data` as it uses them."""
    data = require_compatible(model, data)
    columns = data.labels.columns
    model = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, model)
    model = unflatten(model, flatten(model).astype(float))
    if not are_stationary(model.regimes):
        raise ValueError(
            "A state of this model has no stationary distribution, and so it has no likelihood. Give its "
            "autoregression smaller weights, or make it a level or another diffuse state."
        )
    return evolve(model, lags=columns.lags, feedback=columns.feedback), data


def require_compatible(model: Switching, data: Design) -> Design:
    """`data` as the model uses them, if the shapes agree and the model allows every target's value."""
    require_design(data)
    require_model(model)
    if len(model.links) in (0, len(data.labels.columns.targets)):
        data = as_used(model, data)
    columns = data.labels.columns
    sizes = [("targets", r.count_targets(), len(columns.targets)) for r in model.regimes]
    widths = {count_inputs(regime.expert) for regime in model.regimes}
    sizes += [
        ("regressors", width, len(columns.regressors)) for width in widths if width is not None
    ]
    if model.n_regimes > 1 and (drivers := model.chain.count_inputs()) is not None:
        sizes.append(("transition inputs", drivers, len(columns.covariates)))
    for what, expected, found in sizes:
        if expected != found:
            message = f"The model takes {expected} {what}, but the data have {found}."
            is_undeclared = model.regimes[0].output_units is Family.output_units
            if what == "targets" and expected > found and is_undeclared:
                message += " A family with several outputs for a target lists them in output_units."
            raise ValueError(message)
    if model.links and model.feedback != columns.feedback:
        raise ValueError(
            "The model and the data differ in which of the target's lags drive the transitions. "
            "With link_lags, make such a model with jh.build_model."
        )
    if (model.mean_adjusted or model.links) and model.lags != columns.lags:
        raise ValueError(f"The model has lags {model.lags}, but the data have {columns.lags}.")
    require_supported(model, data)
    if not is_built_in(model.chain) and (covariates := complete_transition_inputs(data)).shape[1]:
        _require_probabilities(model, covariates[:, :64])
    return data


def _require_probabilities(model: Switching, covariates: np.ndarray) -> None:
    name, shape = type(model.chain).__name__, (model.n_regimes,) * 2
    try:
        matrices = np.asarray(model.chain(covariates))
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"{name} failed on the design's {len(covariates)} transition input(s): {error}"
        ) from error
    if matrices.shape not in (shape, (covariates.shape[1], *shape)):
        raise ValueError(
            f"{name} gives an array of shape {matrices.shape} for {covariates.shape[1]} rows, but "
            f"{model.n_regimes} regime(s) need {shape} or {(covariates.shape[1], *shape)}."
        )
    if not ((matrices >= 0).all() and np.allclose(matrices.sum(-1), 1, atol=1e-4)):
        raise ValueError(f"{name} must give probabilities that sum to one along the last axis.")
