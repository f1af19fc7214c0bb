"""A `Prior` sized for one model and its data. One linear regression on all the rows is the yardstick."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.building.starts import excerpt
from jaxhmm.data.rows import Rows
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import is_constant
from jaxhmm.models.experts.magnified import Magnified
from jaxhmm.models.families.base import Family, experts_of, linked
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.vectors import positions
from jaxhmm.parameters.free import FreeParameters
from jaxhmm.parameters.names import describe
from jaxhmm.parameters.penalty import Penalty
from jaxhmm.parameters.prior import Prior

# An intercept's standard deviation, as a multiple of the size of the outputs.
LEVEL_SCALE = 5.0
# The pseudo-rows under a spread. So few leave a quiet regime quiet, and still bound the likelihood.
LEAST_PSEUDO_ROWS = 0.01


class Yardstick(NamedTuple):
    """Each output's root mean square and spread, and the size of a regression's errors and weights."""

    size: Float[np.ndarray, " output"]
    spread: Float[np.ndarray, " output"]
    error: Float[np.ndarray, " output"]
    slope: Float[np.ndarray, " output"]

    @classmethod
    def of(cls, inputs: np.ndarray, outputs: np.ndarray) -> "Yardstick":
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
        error, ratio = (
            np.exp((belief * np.log(each)).sum(0) / belief.sum(0) / 2) for each in (noise, ratios)
        )
        error = np.where(y.std(1) > 1e-12 * size, error, 1)
        slope = np.maximum(ratio * error, spread / np.sqrt(max(len(x), 1)))
        return cls(np.maximum(size, spread), spread, error, slope)

    @classmethod
    def unit(cls, inputs: int) -> "Yardstick":
        """For outputs that have no unit, such as log-odds and log scales."""
        return cls(np.ones(1), np.ones(1), np.ones(1), np.full(1, max(inputs, 1) ** -0.5))


def penalty_for(prior: Prior, parameters: FreeParameters, rows: Rows) -> Penalty:
    """`parameters` and `rows` are in standard units."""
    model, (x, y, _) = parameters.template, excerpt(rows)
    described, places = describe(model, rows), positions(model)
    centre, scale = np.zeros(len(described)), np.full(len(described), np.inf)
    pseudo_rows, exponent = np.zeros((2, len(described)))

    of_targets = Yardstick.of(x, y)
    yardsticks = {kind: _for_outputs(r, x, y) for kind, r in _by_kind(model).items()}
    is_weight = np.array([p.is_coefficient for p in described]) & np.asarray(parameters.free)
    crowding = min(is_weight.sum() / (int(rows.n_obs) * len(y)), 1)
    for regime, own in zip(model.regimes, places.regimes, strict=True):
        first, *others = experts_of(own)
        # EM's exact update of a constant, such as a Poisson rate, is that under a flat prior.
        if not (is_constant(regime.expert) and offers(regime, "m_step")) or offers(
            regime, "precision"
        ):
            _size_weights(first, yardsticks[type(regime)], prior, scale)
        for expert in others:
            _size_weights(expert, Yardstick.unit(len(x)), prior, scale)

        entries = _places_in(own)
        spreads = [i for i in entries if described[i].log_scale_factor]
        if spreads and np.isfinite(prior.noise_scale):
            factor = np.array([described[i].log_scale_factor for i in spreads])
            errors = np.log(of_targets.error)
            if None not in (targets := [described[i].target for i in spreads]):
                errors = errors[np.array(targets)]
            centre[spreads] = factor * (errors if len(errors) == len(spreads) else errors.mean())
            centre[spreads] += [(described[i].normal or (0,))[0] for i in spreads]
            scale[spreads], exponent[spreads] = factor * prior.noise_scale, 2 / factor
            # With as many weights as rows, a mode could fit them all exactly, and lose its noise.
            weights = is_weight[entries].sum() / len(y)
            pseudo_rows[spreads] = LEAST_PSEUDO_ROWS + weights * crowding**3 / 2
        of_experts = np.concatenate([_places_in(expert) for expert in (first, *others)])
        for i in np.setdiff1d(entries, of_experts):
            low, high = described[i].stored_bounds
            if np.isfinite(high - low):
                centre[i], scale[i] = (low + high) / 2, (high - low) / 4
            elif described[i].prior == "weight" or described[i].transform == "logit":
                scale[i] = 1 if described[i].prior else 2

    for i, parameter in enumerate(described):
        if parameter.normal and not parameter.log_scale_factor:
            centre[i], scale[i] = parameter.normal
    if isinstance(places.chain, Logit):
        drivers = Yardstick.unit(len(rows.transition_inputs))
        _size_weights(places.chain.network, drivers._replace(size=np.full(1, np.inf)), prior, scale)
    return Penalty(
        centre,
        scale**-2.0,
        pseudo_rows,
        exponent,
        *_pooling(model, x, yardsticks, prior.pooling),
        *_pseudo_moves(model, prior),
        np.asarray(rows.transition_inputs)[:, np.asarray(rows.observed)].mean(1),
        np.asarray(float(rows.n_obs)),
    )


def _by_kind(model: Switching) -> dict[type, Family]:
    return {type(regime): regime for regime in model.regimes}


def _places_in(part: Any) -> np.ndarray:
    """The entries of a part of `positions(model)`."""
    leaves = [leaf.ravel() for leaf in _integer_arrays(part)]
    return np.concatenate([np.zeros(0, int), *leaves])


def _integer_arrays(part: Any) -> list[np.ndarray]:
    return [x for x in jax.tree.leaves(part) if isinstance(x, np.ndarray) and x.dtype.kind == "i"]


def _for_outputs(regime: Family, x: np.ndarray, y: np.ndarray) -> Yardstick:
    outputs = np.asarray(linked(regime, y))
    if isinstance(regime.expert, Magnified):
        outputs = regime.expert.outputs.to_new(outputs)
    return Yardstick.of(x, outputs)


def _size_weights(places: Expert, yardstick: Yardstick, prior: Prior, scale: np.ndarray) -> None:
    """Write the standard deviation of each parameter of an expert into `scale`."""
    if not (connections := places.connections()):
        for leaf in _integer_arrays(places):
            scale[leaf] = prior.network_scale / np.sqrt(
                max(leaf.shape[-1], 1) if leaf.ndim > 1 else 1
            )
        return
    last = max(each.target for each in connections)
    left = yardstick.spread if _direct(places) is None else yardstick.error
    # Under a flat prior on the output weights, a unit could shrink to a line and grow them for ever.
    inner = 1 if np.isfinite(prior.network_scale) else np.inf
    for source, target, weight, bias in connections:
        share = 1 / np.sqrt(max(weight.shape[1], 1))
        if target < last:
            scale[weight] = inner * share
        elif source > 0:
            scale[weight] = prior.network_scale * share * left[:, None]
        else:
            given = prior.slope_scale
            scale[weight] = (yardstick.slope if given is None else given * yardstick.spread)[
                :, None
            ]
        if bias is not None:
            is_flat = prior.slope_scale == np.inf
            scale[bias] = (
                inner if target < last else np.inf if is_flat else LEVEL_SCALE * yardstick.size
            )


def _direct(expert: Expert) -> Any:
    """The weights from the inputs straight to the outputs, if it has them."""
    connections = expert.connections()
    last = max((each.target for each in connections), default=0)
    return next((c.weight for c in connections if (c.source, c.target) == (0, last)), None)


def _pooling(
    model: Switching, x: np.ndarray, yardsticks: dict[type, Yardstick], strength: float
) -> tuple[np.ndarray, np.ndarray]:
    """Zellner's form: a deviation costs what it would change the predictions of that many rows."""
    slopes = [_direct(regime.expert) for regime in positions(model).regimes]
    slopes = [each for each in slopes if each is not None]
    if len(slopes) < 2 or len(yardsticks) > 1 or not strength:
        return np.zeros((0, 0, 0), int), np.zeros((0, 0, 0))
    [yardstick] = yardsticks.values()
    centred = x - x.mean(1, keepdims=True)
    values, vectors = np.linalg.eigh(centred @ centred.T / x.shape[1])
    root = vectors * np.sqrt(strength * len(x) * values.clip(0)) @ vectors.T
    return np.array(slopes), root / yardstick.error[:, None, None]


def _pseudo_moves(model: Switching, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """A probability that is fixed gets none."""
    is_free, is_stay = np.isnan(model.chain.known), np.eye(model.n_regimes, dtype=bool)
    exits = (is_free & ~is_stay).sum(1, keepdims=True).clip(1)
    moves = is_free * np.where(is_stay, prior.stays, prior.moves / exits)
    openings = np.zeros(model.n_regimes) if model.start is None else np.isnan(model.start.known[0])
    return moves, prior.moves * openings
