"""The distribution of each row of a design, as it stood some steps before."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.chain.trellis import moved
from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import RowNumbers, openings
from jaxhmm.forecasting.distribution import Distribution, Support
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.mixture import joined
from jaxhmm.forecasting.paths import (
    LANES,
    WIDTH,
    Levels,
    Origins,
    exact_distribution,
    scenario_of,
    simulated,
)
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.inference import WeightedModels
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over
from jaxhmm.support.limits import require_memory

# Simulated rows are taken this many at a time, which bounds the memory.
BLOCK = 64
# And so many exact rows, where there are many models.
EXACT_BLOCK = 4096
USUAL_PATHS = 1000
States = Float[np.ndarray, "model time state"]


def row_distributions(
    inference: Inference,
    support: Support,
    rows: RowNumbers,
    horizon: int,
    sampling: Sampling,
    block: int | None,
) -> Iterator[Distribution]:
    """Those of `rows`, from the targets up to `horizon` steps before each.

    They are exact unless some lag is shorter than the horizon, or a recursion must be carried to it.
    """
    models, data, past = inference.models, inference.data, inference.past()
    given, levels, targets = untransformed(data), Levels(data), data.targets.shape[1]
    lags = np.array(given.labels.columns.lags, int)
    if horizon == 1 or not (
        (lags < horizon).any() or models.filters.has_memory or inference.adapts
    ):
        ahead = past._replace(predicted=states_ahead(models, data, past.predicted, horizon))
        for part in in_blocks(rows, block or (len(rows) if len(models) == 1 else EXACT_BLOCK)):
            yield exact_distribution(inference, ahead.at(part), part, support, levels)
        return

    if is_beyond := horizon > len(data):  # No row has an origin, so there is nothing to simulate.
        horizon = 2
    paths = -(-(sampling.paths or USUAL_PATHS) // len(models))
    size = models.filters.n_states + given.regressors.shape[1] + 3 * targets
    require_memory(
        size * BLOCK * (horizon + 4 * paths * len(models)),
        f"{paths:,} paths of {horizon:,} steps",
        "Ask for a shorter horizon, or fewer paths.",
    )
    lag_of = np.full(given.regressors.shape[1], horizon)
    lag_of[: len(lags) * targets] = lags.repeat(targets)
    is_drawn, opening, states = lag_of <= np.arange(horizon)[:, None], openings(data), None
    if models.filters.n_regimes > 1 and not (models.filters.follows_targets or inference.adapts):
        states = states_ahead(models, data, past.predicted, horizon)

    def of_block(ends: RowNumbers) -> Predictive:
        windows = ends[:, None] + np.arange(1 - horizon, 1)
        valid, windows = windows[:, 0] >= opening[ends], windows.clip(0)
        valid &= ~(np.isnan(given.regressors[windows]) & ~is_drawn).any((1, 2))
        valid &= not is_beyond
        first = windows[:, 0]
        # A row's draws depend on its place in the table alone, so other rows never change them.
        origins = Origins(
            past.at(first),
            levels.before(first),
            scenario_of(data, windows),
            data.labels.positions[ends],
            inference.models_at(first),
        )
        shape = 4 * LANES, min(WIDTH, 1 << (paths - 1).bit_length())
        components, drawn = simulated(
            models, levels.scale, origins, sampling, paths, horizon - 1, shape
        )
        if states is not None:
            components = components.with_states(states[:, ends])
        return Predictive(
            inference.weighted(components, first), levels.scale, valid, support, drawn
        )

    for part in in_blocks(rows, block or BLOCK):
        yield joined([of_block(each) for each in in_blocks(part, BLOCK)])


def in_blocks(rows: RowNumbers, size: int) -> list[RowNumbers]:
    return np.split(rows, range(size, len(rows), size))


def states_ahead(models: WeightedModels, data: Design, predicted: States, horizon: int) -> States:
    """P(state at t | targets up to t - horizon), from the filter's `predicted`."""
    if horizon == 1:
        return predicted
    padding = (0, padded_length(len(data)) - len(data))
    padded = np.pad(predicted, [(0, 0), padding, (0, 0)])
    covariates, first = (
        np.pad(data.transition_inputs.T, [(0, 0), padding]),
        np.pad(data.first, padding),
    )
    steps = np.array(min(horizon - 1, len(data)))
    return np.asarray(_ahead(models, padded, covariates, first, steps))[:, : len(data)]


@compiled_once_over
def _ahead(
    models: WeightedModels, predicted: Array, covariates: Array, first: Array, steps: Array
) -> Array:
    def of_model(model: Filter, predicted: Array) -> Array:
        transition, _ = model.dynamics(covariates)

        def step(_: Any, ahead: Array) -> Array:
            return jnp.where(first[:, None], predicted, moved(jnp.roll(ahead, 1, 0), transition))

        return jax.lax.fori_loop(0, steps, step, predicted)

    return models.each(of_model, predicted)
