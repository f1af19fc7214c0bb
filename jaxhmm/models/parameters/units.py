"""The standard units in which estimators work, whatever the user's are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.models.experts.base import ScaledOutputs, Wrapped, count_inputs
from jaxhmm.models.families.base import Family, has_recursion, linked, offers
from jaxhmm.models.families.catalogue import is_catalogued
from jaxhmm.models.families.state_space import wander
from jaxhmm.models.filters.switching import along
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import Transition
from jaxhmm.models.values import Affine, disturbed, evolve, flatten, unflatten
from jaxhmm.support.arrays import is_ours, mean_of, scale_of


class Units(NamedTuple):
    """A change of units for each part of the data, in the order of `Rows`."""

    targets: Affine
    regressors: Affine
    transition_inputs: Affine

    def inverse(self) -> "Units":
        return Units(*(part.inverse() for part in self))


def standard_units(model: Switching, data: Design, centre: bool = True) -> Units:
    """Units that give each column mean zero and variance one, as far as the families allow.

    Centring mixes weights into intercepts, so where that would break a constraint, such as an
    intercept fixed at zero, the columns are only scaled.
    """
    centred = _units(model, data, centre)
    if _keeps_constraints(model, data, centred):
        return centred
    return _units(model, data, centre=False)


def in_units(data: Design, units: Units) -> Rows:
    y, x, z = (own.to_new(part.T).T for own, part in zip(units, data.value_arrays(), strict=True))
    return as_rows(replace(data, targets=y, regressors=x, transition_inputs=z))


def log_scale_of_densities(regime: Family, targets: np.ndarray, units: Units) -> np.ndarray:
    """For each row of `targets`, how much greater its log-density is in `units` than in the user's."""
    has_density = ~(np.isnan(targets.T) | regime.atoms(targets.T))
    return np.log(units.targets.scale) @ has_density


def standardised(model: Switching, units: Units, rows: Rows, centre: bool = True) -> Switching:
    """`model` in `units`, which are those of `rows`, with parameters of order one where that can be had."""
    model = model.in_units(*units)
    first, same = model.regimes[0], Affine.identity(len(rows.regressors))
    differs = [type(r) is not type(first) or count_inputs(r.expert) is None for r in model.regimes]
    if any(differs) or not _is_identity(units.targets):
        return model
    if (outputs := _typical_outputs(first, rows, centre)) is None:
        return model
    experts = [ScaledOutputs(r.expert.rescale(same, outputs), outputs) for r in model.regimes]
    regimes = (evolve(r, expert=e) for r, e in zip(model.regimes, experts, strict=True))
    return evolve(model, regimes=tuple(regimes))


def restore(
    fitted: Switching, units: Units, original: Switching, free: FreeParameters
) -> Switching:
    """`fitted` in the user's units and the shape of `original`, obeying its constraints exactly."""
    return unflatten(original, free.values(flatten(fitted.in_units(*units.inverse()))))


def feed_standard_units(model: Switching, data: Design) -> Switching:
    """`model` with each module that `build_model` wrapped seeing, and predicting, standardised `data`."""
    if not any(map(is_fed_standard_units, model.regimes)):
        return model
    units, regimes = _units(model, data, centre=True), []
    for regime in model.regimes:
        if isinstance(wrapped := regime.expert, Wrapped) and wrapped.inputs is not None:
            outputs = regime.output_change(units.targets)
            regime = evolve(regime, expert=Wrapped(wrapped.module, units.regressors, outputs))
        regimes.append(regime)
    return evolve(model, regimes=tuple(regimes))


def is_fed_standard_units(regime: Family) -> bool:
    return isinstance(regime.expert, Wrapped) and regime.expert.inputs is not None


def _measure(values: np.ndarray, centre: bool) -> Affine:
    values = np.ascontiguousarray(values)
    means = mean_of(values, 1)
    return Affine(means if centre else np.zeros_like(means), scale_of(values, 1, centre))


def _units(model: Switching, data: Design, centre: bool) -> Units:
    targets = _of_targets(model, data.targets[data.observed].T, centre)
    if wander(model.regimes) and not _is_identity(
        targets
    ):  # Its parameters are the size of its changes.
        targets = targets._replace(scale=scale_of(changes_of(data), 0, centre=False))
    regressors = _measure(data.regressors[data.observed].T, centre)
    if model.mean_adjusted:  # Lags are compared with means, so they need the targets' units.
        lags = len(model.lags or ())
        shift, scale = np.array(regressors)
        size = lags * len(targets.scale)
        shift[size:] = 0
        shift[:size], scale[:size] = np.tile(targets, lags)
        regressors = Affine(shift, scale)
    given = data.transition_inputs[data.observed & ~data.lacks_move()].T
    covariates = _measure(given, centre)
    if not (is_ours(type(model.chain)) or _keeps_moves(model.chain, given[:, :64], covariates)):
        covariates = Affine.identity(len(given))
    units = Units(targets, regressors, covariates)
    if model.mean_adjusted or _is_identity(targets) or _keeps_densities(model, data, units):
        return units
    return units._replace(targets=Affine.identity(data.targets.shape[1]))


def changes_of(data: Design) -> Float[np.ndarray, "time target"]:
    """Each target less its last value in the same sequence."""
    by_sequence = pd.DataFrame(np.asarray(data.targets)).groupby(sequences := np.cumsum(data.first))
    return data.targets - by_sequence.ffill().groupby(sequences).shift().to_numpy()


def _of_targets(model: Switching, values: np.ndarray, centre: bool) -> Affine:
    """The units on which all the regimes agree."""
    scaled = _measure(values, False)
    for centred in (_measure(values, centre), scaled):
        first, *others = (r.standard_units(centred, scaled) for r in model.regimes)
        if all(np.array_equal(first, each) for each in others):
            return first
    return Affine.identity(len(values))


def _is_identity(change: Affine) -> bool:
    return bool((change.scale == 1).all() and not change.shift.any())


def _typical_outputs(regime: Family, rows: Rows, centre: bool) -> Affine | None:
    """The place and the size of the outputs, if they are far from one."""
    needs_plain_expert = offers(regime, "m_step") or has_recursion(regime)
    if regime.discrete or is_catalogued(regime) or needs_plain_expert:
        return None
    targets = np.asarray(rows.targets)[:, np.flatnonzero(rows.observed)[:: 1 + rows.length // 1000]]
    with np.errstate(all="ignore"):
        if not np.isfinite(outputs := linked(regime, targets)).all():
            return None
    typical = _measure(outputs, centre)
    if (np.abs(np.log10(typical.scale)) < 1).all() and (np.abs(typical.shift) < 10).all():
        return None
    # A family that has no link of its own may well need one, and then these are not its outputs.
    with np.errstate(all="ignore"):
        ratio = np.abs(np.asarray(regime.mean(outputs))).mean() / np.abs(targets).mean()
    return typical if 0.01 < ratio < 100 else None


def _keeps_constraints(model: Switching, data: Design, units: Units) -> bool:
    if model.source is None:
        return True
    free = FreeParameters.of(model.in_units(*units), data)
    probe = free.model(np.random.default_rng(0).normal(size=len(free.base)))
    again = restore(probe, units, model, FreeParameters.of(model, data)).in_units(*units)
    return np.allclose(flatten(again), flatten(probe), atol=1e-6)


def _keeps_moves(chain: Transition, covariates: np.ndarray, units: Affine) -> bool:
    """Whether a user's transition gives the same matrices in `units`, at values that are not all zero."""
    chain = disturbed(chain, np.random.default_rng(0))
    return np.allclose(chain.rescale(units)(units.to_new(covariates)), chain(covariates), atol=1e-5)


def _keeps_densities(model: Switching, data: Design, units: Units) -> bool:
    """Whether a user's family has the same densities in `units`. One with a unit undeclared has not."""
    rows = np.flatnonzero(data.observed & ~np.isnan(data.targets).any(1))[:8]
    x, y = data.regressors[rows].T, data.targets[rows].T

    def log_densities(regime: Family, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        everywhere = np.ones(len(rows), bool)
        output, _ = along(regime, Rows(y, x, x[:0], everywhere, ~everywhere))
        return np.asarray(regime.log_density(output, y))

    for old in {type(r): r for r in model.regimes if not is_catalogued(r)}.values():
        new = old.in_units(units.regressors, units.targets)
        before = log_densities(old, x, y) + log_scale_of_densities(old, y.T, units)
        after = log_densities(new, units.regressors.to_new(x), units.targets.to_new(y))
        finite = np.isfinite(before) & np.isfinite(after)
        if not np.allclose(before[finite], after[finite], rtol=1e-4, atol=1e-4):
            return False
    return True
