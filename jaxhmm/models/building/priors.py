"""A `Prior` sized for one model and its data, by reference to one linear regression on all the rows."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxhmm.data.rows import Rows
from jaxhmm.models.building.starts import excerpt
from jaxhmm.models.experts.base import (
    Expert,
    ScaledOutputs,
    connections_of,
    count_inputs,
    experts_in,
)
from jaxhmm.models.experts.layers import is_constant
from jaxhmm.models.families.base import Family, experts_of, linked, offers
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.prior import Penalty, Prior
from jaxhmm.models.parameters.table import ParameterTable, table_of
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.softmax import is_table, known_moves
from jaxhmm.models.values import is_position, positions
from jaxhmm.support.arrays import Array, is_traced, mean_of, namespace, root, with_values

# An intercept's standard deviation, as a multiple of the size of the outputs.
LEVEL_SCALE = 5.0
# The pseudo-rows under a spread. So few leave a quiet regime quiet, and still bound the likelihood.
LEAST_PSEUDO_ROWS = 0.01
# Some places in the flat vector, and the standard deviation of the parameters there.
Scales = Iterator[tuple[Array, Array | float]]


class Regression(NamedTuple):
    """Each output's root mean square and spread, and the size of a regression's errors and weights."""

    size: Float[np.ndarray, " output"]
    spread: Float[np.ndarray, " output"]
    error: Float[np.ndarray, " output"]
    slope: Float[np.ndarray, " output"]

    @classmethod
    def of(cls, inputs: np.ndarray, outputs: np.ndarray) -> "Regression":
        """By the ridge regression of greatest evidence, which exists however many the inputs are."""
        x, y = (part - part.mean(1, keepdims=True) for part in (inputs, outputs))
        size, rows = np.sqrt(np.mean(outputs**2, 1)), max(y.shape[1] - 1, 1)
        spread = np.where(y.std(1) > 1e-12 * size, y.std(1), 1)
        _, singular, directions = np.linalg.svd(x, full_matrices=False)
        along = directions @ y.T
        across = np.square(y - along.T @ directions).sum(1) + rows * (1e-9 * spread) ** 2
        # Each is a weight's prior variance over that of the noise.
        ratios = np.geomspace(1e-6, 1e18, 481)[:, None]
        inflation = 1 + ratios * singular**2
        noise = ((1 / inflation) @ along**2 + across) / rows
        deviance = rows * np.log(noise) + np.log(inflation).sum(1, keepdims=True)
        if 2 * len(x) > rows:  # Then the evidence cannot tell an exact fit from a noisy one.
            deviance -= 4 * np.log(noise)
        belief = np.exp((deviance.min(0) - deviance) / 2)
        logs = [(belief * np.log(each)).sum(0) / belief.sum(0) for each in (noise, ratios)]
        error, ratio = np.exp(logs[0] / 2), np.exp(logs[1] / 2)
        error = np.where(y.std(1) > 1e-12 * size, error, 1)
        slope = np.maximum(ratio * error, spread / np.sqrt(max(len(x), 1)))
        return cls(np.maximum(size, spread), spread, error, slope)

    @classmethod
    def unit(cls, inputs: int) -> "Regression":
        """For outputs that have no unit, such as log-odds and log scales."""
        return cls(np.ones(1), np.ones(1), np.ones(1), np.full(1, max(inputs, 1) ** -0.5))


class Reference(NamedTuple):
    """All that a prior takes from the data. `of_outputs` has a regression for each kind of family."""

    of_targets: Regression
    of_outputs: list[Regression]
    # Those of the regressors' covariance.
    eigenvalues: Float[np.ndarray, " regressor"]
    eigenvectors: Float[np.ndarray, "regressor regressor"]
    mean_covariates: Float[np.ndarray, " covariate"]
    rows: Float[np.ndarray, ""]

    @classmethod
    def of(cls, model: Switching, rows: Rows) -> "Reference":
        x, y, _ = excerpt(rows)
        centred = x if model.n_regimes > 1 else x[:0]  # Only several regimes are pooled.
        centred = centred - centred.mean(1, keepdims=True)
        return cls(
            Regression.of(x, y),
            [_for_outputs(regime, x, y) for regime in _by_kind(model).values()],
            *np.linalg.eigh(centred @ centred.T / x.shape[1]),
            mean_of(np.asarray(rows.transition_inputs)[:, np.asarray(rows.observed)], 1),
            np.asarray(float(rows.n_obs)),
        )

    @classmethod
    def outline(cls, model: Switching, targets: int, regressors: int, covariates: int) -> Self:
        """Zeros in the shapes that `of` gives for so many columns."""
        kinds = _by_kind(model).values()
        sizes = [r.expert.count_outputs() or len(r.output_units) * targets for r in kinds]
        first, *others = (Regression(*np.zeros((4, size))) for size in [targets, *sizes])
        pooled = regressors if model.n_regimes > 1 else 0
        return cls(first, others, *map(np.zeros, [pooled, (pooled, pooled), covariates, ()]))


def penalty_for(
    prior: Prior, parameters: FreeParameters, rows: Rows, reference: Reference
) -> Penalty:
    """All are in standard units. The numbers of `prior` and of `reference` may be traced."""
    model, xp = parameters.template, namespace(prior, reference)
    table, places = table_of(model, rows), positions(model)
    centre, pseudo_rows, exponent = np.zeros((3, len(table.entries)))
    scale = np.full(len(table.entries), np.inf)
    for at, values in _of_experts(model, places, rows, reference, prior):
        scale = with_values(scale, at, values)

    is_weight, targets = table.is_coefficient & np.asarray(parameters.free), len(rows.targets)
    crowding = xp.minimum(is_weight.sum() / (reference.rows * targets), 1)
    for k in range(model.n_regimes):
        spreads = np.flatnonzero((table.regime == k) & (table.spread_factor != 0))
        if len(spreads) and not _is_flat(prior.noise_scale):
            factor, errors = table.spread_factor[spreads], xp.log(reference.of_targets.error)
            if None not in (whose := [table.entries[i].target for i in spreads]):
                errors = errors[np.array(whose)]
            errors = errors if len(errors) == len(spreads) else errors.mean()
            offsets = np.array([(table.entries[i].normal or (0,))[0] for i in spreads])
            centre = with_values(centre, spreads, factor * errors + offsets)
            scale = with_values(scale, spreads, factor * prior.noise_scale)
            exponent[spreads] = 2 / factor
            # With as many weights as rows, a mode could fit them all exactly, and lose its noise.
            added = is_weight[table.regime == k].sum() / targets * crowding**3 / 2
            pseudo_rows = with_values(pseudo_rows, spreads, LEAST_PSEUDO_ROWS + added)

    for i, mean, deviation in _of_declared(table, places):
        centre = centre if mean is None else with_values(centre, i, mean)
        scale = with_values(scale, i, deviation)
    slopes, pooling = _pooling(places, reference, prior.pooling)
    moves, openings = _pseudo_moves(model, prior)
    precision, typical, count = scale**-2.0, reference.mean_covariates, reference.rows
    return Penalty(
        centre, precision, pseudo_rows, exponent, slopes, pooling, moves, openings, typical, count
    )


def _of_experts(
    model: Switching, places: Switching, rows: Rows, reference: Reference, prior: Prior
) -> Scales:
    regressions = dict(zip(_by_kind(model), reference.of_outputs, strict=True))
    for regime, own in zip(model.regimes, places.regimes, strict=True):
        first, *others = experts_of(own)
        # EM's exact update of a constant, such as a Poisson rate, is that under a flat prior.
        is_flat = is_constant(regime.expert) and offers(regime, "m_step")
        if not is_flat or offers(regime, "precision"):
            yield from _of_weights(first, regressions[type(regime)], prior)
        for expert in others:
            yield from _of_weights(expert, Regression.unit(len(rows.regressors)), prior)
        for network in experts_in(own)[1:] if model.has_state else ():  # Those that move the state.
            yield from _of_weights(network, Regression.unit(count_inputs(network) or 1), prior)
    regression = Regression.unit(len(rows.transition_inputs))._replace(size=np.full(1, np.inf))
    for expert in experts_in(places.chain):
        yield from _of_weights(expert, regression, prior)


def _of_declared(
    table: ParameterTable, places: Switching
) -> Iterator[tuple[int, Array | float | None, Array | float]]:
    """The place, the mean if it is given, and the standard deviation that a declaration implies."""
    # The chain's probabilities and a dwell have priors of their own kinds.
    declared = places.regimes, None if is_table(places.chain) else places.chain
    for i in np.setdiff1d(_places_in(declared), _places_in(experts_in(declared))).tolist():
        if np.isfinite(width := table.upper[i] - table.lower[i]):
            yield i, (table.lower[i] + table.upper[i]) / 2, width / 4
        elif table.is_weight[i] or table.is_share[i]:
            yield i, None, 1 if table.is_weight[i] else 2
    for i, parameter in enumerate(table.entries):
        if parameter.normal and not parameter.log_scale_factor:
            yield i, *parameter.normal


def _is_flat(scale: float | None) -> bool:
    return not is_traced(scale) and scale == np.inf


def _by_kind(model: Switching) -> dict[type, Family]:
    return {type(regime): regime for regime in model.regimes}


def _places_in(part: PyTree) -> np.ndarray:
    """The entries of a part of `positions(model)`."""
    return np.concatenate([np.zeros(0, int), *(each.ravel() for each in _position_arrays(part))])


def _position_arrays(part: PyTree) -> list[np.ndarray]:
    return [leaf for leaf in jax.tree.leaves(part) if is_position(leaf)]


def _for_outputs(regime: Family, x: np.ndarray, y: np.ndarray) -> Regression:
    outputs = np.asarray(linked(regime, y))
    if isinstance(regime.expert, ScaledOutputs):
        outputs = regime.expert.outputs.to_new(outputs)
    return Regression.of(x, outputs)


def _of_weights(places: Expert, regression: Regression, prior: Prior) -> Scales:
    """For each parameter of an expert. Its connections come last, and override the rest."""
    for leaf in _position_arrays(places):
        yield leaf, prior.network_scale / np.sqrt(max(leaf.shape[-1], 1) if leaf.ndim > 1 else 1)
    connections = connections_of(places)
    last = max((each.target for each in connections), default=0)
    left = regression.spread if _direct(places) is None else regression.error
    # Under a flat prior on the output weights, a unit could shrink to a line and grow them for ever.
    inner = np.inf if _is_flat(prior.network_scale) else prior.hidden_scale
    for source, target, weight, bias in connections:
        share = 1 / np.sqrt(max(weight.shape[1], 1))
        if target < last:
            yield weight, inner * share
        elif source > 0:
            yield weight, prior.network_scale * share * left[:, None]
        else:
            given = prior.slope_scale
            slope = regression.slope if given is None else given * regression.spread
            yield weight, slope[:, None]
        if bias is not None:
            level = np.inf if _is_flat(prior.slope_scale) else LEVEL_SCALE * regression.size
            yield bias, inner if target < last else level


def _direct(expert: Expert) -> Array | None:
    """The weights from the inputs straight to the outputs, if it has them."""
    connections = connections_of(expert)
    last = max((each.target for each in connections), default=0)
    return next((c.weight for c in connections if (c.source, c.target) == (0, last)), None)


def _pooling(places: Switching, reference: Reference, strength: float) -> tuple[np.ndarray, Array]:
    """Zellner's form: a deviation costs what it would change the predictions of that many rows."""
    slopes = [each for regime in places.regimes if (each := _direct(regime.expert)) is not None]
    if len(slopes) < 2 or len(reference.of_outputs) > 1 or not (is_traced(strength) or strength):
        return np.zeros((0, 0, 0), int), np.zeros((0, 0, 0))
    values, vectors = reference.eigenvalues, reference.eigenvectors
    matrix = vectors * root(strength * len(values) * values)[None] @ vectors.T
    return np.array(slopes), matrix[None] / reference.of_outputs[0].error[:, None, None]


def _pseudo_moves(model: Switching, prior: Prior) -> tuple[Array, Array]:
    """A probability that is fixed gets none."""
    is_free = np.isnan(known_moves(model.chain, model.n_regimes))
    is_stay = np.eye(model.n_regimes, dtype=bool)
    exits = (is_free & ~is_stay).sum(1, keepdims=True).clip(1)
    moves = is_free * namespace(prior).where(is_stay, prior.stays, prior.moves / exits)
    openings = np.zeros(model.n_regimes) if model.start is None else np.isnan(model.start.known[0])
    return moves, prior.moves * openings
