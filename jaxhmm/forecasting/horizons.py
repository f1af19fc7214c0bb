"""The law of each row of a design, as it stood some steps before."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxhmm.chain.wiring import moved
from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import RowNumbers, openings
from jaxhmm.forecasting.filtering import Past
from jaxhmm.forecasting.predictive import Mixture, Predictive
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.simulation import Paths, Scenario, roll_out
from jaxhmm.models.stacked import StackedModel
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over
from jaxhmm.support.limits import require_memory

# Simulated rows are taken this many at a time, which bounds the memory and compiles once.
BLOCK = 64
# And so many exact rows, where there are many models.
EXACT_BLOCK = 4096

States = Float[Array, "model time state"]


def predictive_laws(
    models: WeightedModels,
    data: Design,
    past: Past,
    rows: RowNumbers,
    horizon: int,
    scale: np.ndarray,
    paths: int,
    seed: int,
) -> Iterator[Predictive]:
    """The laws of `rows`, block by block, from the targets up to `horizon` steps before each.

    They are exact unless some lag is shorter than the horizon, or a memory must be carried to it.
    """
    lags = np.array(labels(data).columns.lags, int)
    if not (lags < horizon).any() and (horizon == 1 or not models.models.has_memory):
        ahead = past._replace(predicted=states_ahead(models, data, past.predicted, horizon))
        block = len(rows) if len(models) == 1 else EXACT_BLOCK
        for part in (rows[begin : begin + block] for begin in range(0, len(rows), block)):
            yield exact_law(models, ahead.at(part), data.regressors[part], scale)
        return

    size = sum(part.shape[2] for part in past) + data.regressors.shape[1] + 3 * len(scale)
    require_memory(
        size * (BLOCK * (horizon + 4 * paths * len(models)) + horizon * paths * len(models)),
        f"{paths:,} paths of {horizon:,} steps",
        "Ask for a shorter horizon, or fewer paths.",
    )
    lag_of = np.full(data.regressors.shape[1], horizon)
    lag_of[: len(lags) * len(scale)] = lags.repeat(len(scale))
    to_draw = lag_of <= np.arange(horizon)[:, None]
    opening = openings(data)
    for begin in range(0, len(rows), BLOCK):
        ends = rows[np.arange(begin, begin + BLOCK).clip(max=len(rows) - 1)]
        windows = ends[:, None] + np.arange(1 - horizon, 1)
        valid = windows[:, 0] >= opening[ends]
        windows = windows.clip(0)
        given = data.regressors[windows]
        valid &= ~(np.isnan(given) & ~to_draw).any((1, 2))
        scenarios = Scenario(
            np.full((BLOCK, horizon, len(scale)), np.nan),
            np.where(to_draw, np.nan, np.nan_to_num(given)),
            data.transition_inputs[windows],
        )
        # A row's key depends on its place in the table alone, so other rows never change its draws.
        places = labels(data).positions[ends]
        seeds = streams(seed, len(models))
        mixture, draws = _simulated(models, seeds, places, past.at(windows[:, 0]), scenarios, paths)
        yield Predictive(mixture, valid[: len(rows) - begin], scale, np.asarray(draws))


def states_ahead(models: WeightedModels, data: Design, predicted: States, horizon: int) -> States:
    """P(state at t | targets up to t - horizon), from the filter's `predicted`."""
    if horizon == 1:
        return predicted
    padding = (0, padded_length(len(data)) - len(data))
    padded = np.pad(predicted, [(0, 0), padding, (0, 0)])
    drivers, first = (
        np.pad(data.transition_inputs.T, [(0, 0), padding]),
        np.pad(data.first, padding),
    )
    steps = np.array(min(horizon - 1, len(data)))
    return np.asarray(_ahead(models, padded, drivers, first, steps))[:, : len(data)]


def exact_law(
    models: WeightedModels,
    past: Past,
    regressors: Float[np.ndarray, "row regressor"],
    scale: np.ndarray,
) -> Predictive:
    short = (16, 64) if len(models) > 1 else (16,)
    length = next((n for n in short if len(regressors) <= n), padded_length(len(regressors)))
    padding = [(0, length - len(regressors)), (0, 0)]
    known = np.pad(np.nan_to_num(regressors), padding)[None, :, :, None]
    weights = np.pad(models.models.by_law(past.predicted), [(0, 0), *padding])
    memory = np.pad(past.memory, [(0, 0), *padding], "edge" if past.memory.size else "constant")
    mixture = mixture_of(models, weights[:, :, None], known, memory[..., None])
    return Predictive(mixture, np.isnan(regressors).sum(1) == 0, scale)


def streams(seed: int, models: int, first: int = 0) -> Int[np.ndarray, "model 2"]:
    """What `key_from` makes each model's key of."""
    return np.array([[seed, first + i] for i in range(models)])


def key_from(seeds: Array) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seeds[0]), seeds[1])


mixture_of = compiled_once_over(Mixture.of)


@compiled_once_over
def _ahead(
    models: WeightedModels, predicted: States, drivers: Array, first: Array, steps: Array
) -> States:
    def of_model(model: StackedModel, predicted: Array) -> Array:
        transition, _ = model.dynamics(drivers)

        def step(_: Any, ahead: Array) -> Array:
            return jnp.where(first[:, None], predicted, moved(jnp.roll(ahead, 1, 0), transition))

        return jax.lax.fori_loop(0, steps, step, predicted)

    return models.each(of_model, predicted)


@compiled_once_over
def _simulated(
    models: WeightedModels,
    seeds: Array,
    places: Array,
    past: Past,
    scenarios: Scenario,
    paths: int,
) -> tuple[Mixture, Array]:
    def of_model(model: StackedModel, seeds: Array, past: Past) -> Paths:
        def last_step(place: Array, start: Past, scenario: Scenario) -> Paths:
            key = jax.random.fold_in(key_from(seeds), place)
            return Paths(*(part[-1] for part in roll_out(model, key, *start, scenario, paths)))

        return jax.lax.map(lambda row: last_step(*row), (places, past, scenarios))

    ends = models.each(of_model, seeds, past)
    return Mixture.of(models, ends.predicted, ends.regressors, ends.memory), ends.draws
