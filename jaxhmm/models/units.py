"""The standard units in which estimators work, whatever the user's are."""

from typing import Any

import numpy as np

from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.models.experts import Wrapped
from jaxhmm.models.parameters import flatten, unflatten
from jaxhmm.models.space import Space
from jaxhmm.models.switching import Switching, Units
from jaxhmm.models.values import Affine, evolve


def standard_units(model: Switching, data: Design, centre: bool = True) -> Units:
    """Units that give each column mean zero and variance one.

    Centring mixes weights into intercepts, so where that would break a constraint, such as an
    intercept fixed at zero, the columns are only scaled.
    """
    centred = _units(model, data, centre)
    return (
        centred if _keeps_constraints(model, data, centred) else _units(model, data, centre=False)
    )


def feed_standard_units(model: Switching, data: Design) -> Switching:
    """`model` with each module that `build_model` wrapped seeing, and predicting, standardised `data`."""
    if not any(map(is_standardised, model.regimes)):
        return model
    units, regimes = _units(model, data, centre=True), []
    for regime in model.regimes:
        wrapped: Any = regime.expert
        if is_standardised(regime):
            outputs = units.targets if regime._standardises_targets else wrapped.outputs
            regime = evolve(regime, expert=Wrapped(wrapped.module, units.regressors, outputs))
        regimes.append(regime)
    return evolve(model, regimes=tuple(regimes))


def is_standardised(regime: Any) -> bool:
    return isinstance(regime.expert, Wrapped) and regime.expert.inputs is not None


def in_units(data: Design, units: Units) -> Rows:
    targets, regressors, drivers = (
        change.to_new(part.T).T for change, part in zip(units, data._values, strict=True)
    )
    return as_rows(Design(targets, regressors, drivers, data.observed, data.first))


def restore(fitted: Switching, units: Units, original: Switching, space: Space) -> Switching:
    """`fitted`, back in the user's units and in the shape of `original`, whose `space` it obeys exactly."""
    return unflatten(original, space.values(flatten(fitted._rescale(units.inverse()))))


def _units(model: Switching, data: Design, centre: bool) -> Units:
    def measure(values: np.ndarray) -> Any:
        values = np.ascontiguousarray(values[data.observed].T)
        shift = values.mean(1) * centre
        scale = np.sqrt(np.square(values - shift[:, None]).mean(1))
        return Affine(shift, np.where(scale > 0, scale, 1))

    targets, regressors = measure(data.targets), measure(data.regressors)
    if model.mean_adjusted:  # Lags are compared with means, so they need the targets' units.
        lags = len(labels(data).columns.lags)
        regressors.shift[:] = 0
        for own, of_targets in zip(regressors, targets, strict=True):
            own[: lags * len(of_targets)] = np.tile(of_targets, lags)
    if not all(regime._standardises_targets for regime in model.regimes):
        targets = Affine.identity(data.targets.shape[1])
    return Units(targets, regressors, measure(data.transition_inputs))


def _keeps_constraints(model: Switching, data: Design, units: Units) -> bool:
    if model._source is None:
        return True
    space = Space.of(model._rescale(units), data)
    probe = space.model(np.random.default_rng(0).normal(size=len(space.base)))
    return np.allclose(
        flatten(restore(probe, units, model, Space.of(model, data))._rescale(units)),
        flatten(probe),
        atol=1e-6,
    )
