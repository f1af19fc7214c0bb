"""The law of each row of a design, as it stood some steps before."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import RowNumbers, openings
from jaxhmm.forecasting.predictive import Mixture, Predictive
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.simulation import Paths, Scenario, roll_out
from jaxhmm.models.stacked import StackedModel
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled
from jaxhmm.support.limits import require_memory

# Simulated rows are taken this many at a time, which bounds the memory and compiles once.
BLOCK = 64
# And so many exact rows, where there are many models.
EXACT_BLOCK = 4096

States = Float[Array, "model time state"]


def predictive_laws(
    models: WeightedModels,
    data: Design,
    predicted: States,
    rows: RowNumbers,
    horizon: int,
    scale: np.ndarray,
    paths: int,
    seed: int,
) -> Iterator[Predictive]:
    """The laws of `rows`, block by block, from the targets up to `horizon` steps before each.

    `predicted` is the filter's. They are exact unless some lag is shorter than the horizon.
    """
    lags = np.array(labels(data).columns.lags, int)
    if not (lags < horizon).any():
        weights = states_ahead(models, data, predicted, horizon)[:, rows]
        block = len(rows) if len(models) == 1 else EXACT_BLOCK
        for part in (slice(begin, begin + block) for begin in range(0, len(rows), block)):
            yield exact_law(models, weights[:, part], data.regressors[rows[part]], scale)
        return

    size = predicted.shape[2] + data.regressors.shape[1] + 3 * len(scale)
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
        mixture, draws = _simulated(
            models, seeds, places, predicted[:, windows[:, 0]], scenarios, paths
        )
        yield Predictive(mixture, valid[: len(rows) - begin], scale, np.asarray(draws))


def states_ahead(models: WeightedModels, data: Design, predicted: States, horizon: int) -> States:
    """P(state at t | targets up to t - horizon), from the filter's `predicted`."""
    if horizon == 1:
        return predicted
    drivers = np.pad(data.transition_inputs.T, [(0, 0), (0, padded_length(len(data)) - len(data))])
    transition = np.asarray(_transition(models, drivers))
    transition = transition[:, : len(data)] if transition.ndim == 4 else transition[:, None]
    ahead = predicted
    for _ in range(min(horizon - 1, len(data))):
        moved = np.einsum("...i,...ij->...j", np.roll(ahead, 1, 1), transition, optimize=True)
        ahead = np.where(data.first[:, None], predicted, moved)
    return ahead


def exact_law(
    models: WeightedModels,
    weights: States,
    regressors: Float[np.ndarray, "row regressor"],
    scale: np.ndarray,
) -> Predictive:
    length = 16 if len(regressors) <= 16 else padded_length(len(regressors))
    padding = [(0, length - len(regressors)), (0, 0)]
    known = np.pad(np.nan_to_num(regressors), padding)[None, :, :, None]
    mixture = mixture_of(models, np.pad(weights, [(0, 0), *padding])[:, :, None], known)
    return Predictive(mixture, np.isnan(regressors).sum(1) == 0, scale)


def streams(seed: int, models: int, first: int = 0) -> Int[np.ndarray, "model 2"]:
    """What `key_from` makes each model's key of."""
    return np.array([[seed, first + i] for i in range(models)])


def key_from(seeds: Array) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seeds[0]), seeds[1])


mixture_of = compiled(Mixture.of)


@compiled
def _transition(models: WeightedModels, drivers: Array) -> Array:
    return models.each(lambda model: model.dynamics(drivers)[0])


@eqx.filter_jit
def _simulated(
    models: WeightedModels,
    seeds: Array,
    places: Array,
    predicted: Array,
    scenarios: Scenario,
    paths: int,
) -> tuple[Mixture, Array]:
    def of_model(model: StackedModel, seeds: Array, predicted: Array) -> Paths:
        def last_step(place: Array, start: Array, scenario: Scenario) -> Paths:
            key = jax.random.fold_in(key_from(seeds), place)
            return Paths(*(part[-1] for part in roll_out(model, key, start, scenario, paths)))

        return jax.lax.map(lambda row: last_step(*row), (places, predicted, scenarios))

    ends = models.each(of_model, seeds, predicted)
    return Mixture.of(models, ends.predicted, ends.regressors), ends.draws
