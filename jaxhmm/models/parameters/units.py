"""The standard units in which estimators work, whatever the user's are."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.data.design import Design, lacks_move, value_arrays
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.models.experts.base import Wrapped, count_inputs
from jaxhmm.models.experts.scaled import ScaledOutputs
from jaxhmm.models.families.base import Family, has_recursion, linked
from jaxhmm.models.families.catalogue import is_catalogued
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.filters.switching import along
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import Transition
from jaxhmm.models.values import Affine, evolve
from jaxhmm.models.vectors import disturbed, flatten, unflatten
from jaxhmm.support.ownership import is_ours
from jaxhmm.support.spreads import mean_of, scale_of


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
    return (
        centred if _keeps_constraints(model, data, centred) else _units(model, data, centre=False)
    )


def in_units(data: Design, units: Units) -> Rows:
    targets, regressors, covariates = (
        change.to_new(part.T).T for change, part in zip(units, value_arrays(data), strict=True)
    )
    return as_rows(
        replace(data, targets=targets, regressors=regressors, transition_inputs=covariates)
    )


def log_scale_of_densities(regime: Family, targets: np.ndarray, units: Units) -> Any:
    """For each row of `targets`, how much greater its log-density is in `units` than in the user's."""
    has_density = ~(np.isnan(targets.T) | regime.atoms(targets.T))
    return np.log(units.targets.scale) @ has_density


def rescaled(model: Switching, units: Units) -> Switching:
    """The same model of the data in new units."""
    regressors = units.regressors
    if model.mean_adjusted:  # Lags enter as deviations, which a shift leaves alone.
        regressors = regressors._replace(shift=0 * regressors.shift)
    regimes = tuple(regime.in_units(regressors, units.targets) for regime in model.regimes)
    return evolve(model, regimes=regimes, chain=model.chain.rescale(units.transition_inputs))


def standardised(model: Switching, units: Units, rows: Rows, centre: bool = True) -> Switching:
    """`model` in `units`, which are those of `rows`, with parameters of order one where that can be had."""
    model = rescaled(model, units)
    first = model.regimes[0]
    is_plain = all(
        type(r) is type(first) and count_inputs(r.expert) is not None for r in model.regimes
    )
    outputs = (
        _typical_outputs(first, rows, centre) if is_plain and _is_identity(units.targets) else None
    )
    if outputs is None:
        return model
    experts = [ScaledOutputs.of(r.expert, len(rows.regressors), outputs) for r in model.regimes]
    regimes = (evolve(r, expert=e) for r, e in zip(model.regimes, experts, strict=True))
    return evolve(model, regimes=tuple(regimes))


def restore(
    fitted: Switching, units: Units, original: Switching, free: FreeParameters
) -> Switching:
    """`fitted` in the user's units and the shape of `original`, obeying its constraints exactly."""
    return unflatten(original, free.values(flatten(rescaled(fitted, units.inverse()))))


def feed_standard_units(model: Switching, data: Design) -> Switching:
    """`model` with each module that `build_model` wrapped seeing, and predicting, standardised `data`."""
    if not any(map(is_fed_standard_units, model.regimes)):
        return model
    units, regimes = _units(model, data, centre=True), []
    for regime in model.regimes:
        if is_fed_standard_units(regime):
            wrapped: Any = regime.expert
            outputs = regime.output_change(units.targets)
            regime = evolve(regime, expert=Wrapped(wrapped.module, units.regressors, outputs))
        regimes.append(regime)
    return evolve(model, regimes=tuple(regimes))


def is_fed_standard_units(regime: Family) -> bool:
    return isinstance(regime.expert, Wrapped) and regime.expert.inputs is not None


def _measure(values: np.ndarray, centre: bool) -> Any:
    values = np.ascontiguousarray(values)
    return Affine(mean_of(values, 1) * centre, scale_of(values, 1, centre))


def _units(model: Switching, data: Design, centre: bool) -> Units:
    targets = _of_targets(model, data.targets[data.observed].T, centre)
    regressors = _measure(data.regressors[data.observed].T, centre)
    if model.mean_adjusted:  # Lags are compared with means, so they need the targets' units.
        lags = len(model.lags or ())
        regressors.shift[:] = 0
        for own, of_targets in zip(regressors, targets, strict=True):
            own[: lags * len(of_targets)] = np.tile(of_targets, lags)
    covariates = _measure(
        given := data.transition_inputs[data.observed & ~lacks_move(data)].T, centre
    )
    if not (is_ours(type(model.chain)) or _keeps_moves(model.chain, given[:, :64], covariates)):
        covariates = Affine.identity(len(given))
    units = Units(targets, regressors, covariates)
    if model.mean_adjusted or _is_identity(targets) or _keeps_densities(model, data, units):
        return units
    return units._replace(targets=Affine.identity(data.targets.shape[1]))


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
    if (
        regime.discrete
        or is_catalogued(regime)
        or offers(regime, "m_step")
        or has_recursion(regime)
    ):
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
    free = FreeParameters.of(rescaled(model, units), data)
    probe = free.model(np.random.default_rng(0).normal(size=len(free.base)))
    again = rescaled(restore(probe, units, model, FreeParameters.of(model, data)), units)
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
