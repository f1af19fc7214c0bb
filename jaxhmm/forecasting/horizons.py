"""The distribution of each row of a design, as it stood some steps before."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.chain.wiring import moved
from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import RowNumbers, openings
from jaxhmm.forecasting.components import Components, exact_components
from jaxhmm.forecasting.distribution import Distribution, Support
from jaxhmm.forecasting.filtering import Past
from jaxhmm.forecasting.mixture import joined
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.forecasting.predictor import Sampling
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
USUAL_PATHS = 1000

States = Float[Array, "model time state"]


def row_distributions(
    models: WeightedModels,
    data: Design,
    past: Past,
    support: Support,
    rows: RowNumbers,
    horizon: int,
    sampling: Sampling,
    block: int | None,
) -> Iterator[Distribution]:
    """Those of `rows`, from the targets up to `horizon` steps before each.

    They are exact unless some lag is shorter than the horizon, or a recursion must be carried to it.
    """
    columns, targets = labels(data).columns, data.targets.shape[1]
    lags = np.array(columns.lags, int)
    if not (lags < horizon).any() and (horizon == 1 or not models.models.has_memory):
        ahead = past._replace(predicted=states_ahead(models, data, past.predicted, horizon))
        for part in in_blocks(rows, block or (len(rows) if len(models) == 1 else EXACT_BLOCK)):
            yield exact_distribution(models, ahead.at(part), data.regressors[part], support)
        return

    paths = -(-(sampling.paths or USUAL_PATHS) // len(models))
    size = sum(part.shape[2] for part in past) + data.regressors.shape[1] + 3 * targets
    require_memory(
        size * (BLOCK * (horizon + 4 * paths * len(models)) + horizon * paths * len(models)),
        f"{paths:,} paths of {horizon:,} steps",
        "Ask for a shorter horizon, or fewer paths.",
    )
    lag_of = np.full(data.regressors.shape[1], horizon)
    lag_of[: len(lags) * targets] = lags.repeat(targets)
    to_draw = lag_of <= np.arange(horizon)[:, None]
    opening, keys = openings(data), sampling.key_data(len(models))
    states = None
    if models.models.n_regimes > 1 and not models.models.follows_targets:
        states = states_ahead(models, data, past.predicted, horizon)

    def simulated(part: RowNumbers) -> Predictive:
        ends = part[np.arange(BLOCK).clip(max=len(part) - 1)]
        windows = ends[:, None] + np.arange(1 - horizon, 1)
        valid = windows[:, 0] >= opening[ends]
        windows = windows.clip(0)
        given = data.regressors[windows]
        valid &= ~(np.isnan(given) & ~to_draw).any((1, 2))
        scenarios = Scenario(
            np.full((BLOCK, horizon, targets), np.nan),
            np.where(to_draw, np.nan, np.nan_to_num(given)),
            data.transition_inputs[windows],
        )
        # A row's key depends on its place in the table alone, so other rows never change its draws.
        places = labels(data).positions[ends]
        components, draws = _simulated(
            models, keys, places, past.at(windows[:, 0]), scenarios, paths
        )
        if states is not None:
            components = with_exact_states(components, states[:, ends])
        return Predictive(components, valid[: len(part)], support, np.asarray(draws))

    for part in in_blocks(rows, block or BLOCK):
        yield joined([simulated(each) for each in in_blocks(part, BLOCK)])


def in_blocks(rows: RowNumbers, size: int) -> list[RowNumbers]:
    return np.split(rows, range(size, len(rows), size))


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


def exact_distribution(
    models: WeightedModels,
    past: Past,
    regressors: Float[np.ndarray, "row regressor"],
    support: Support,
) -> Predictive:
    short = (16, 64) if len(models) > 1 else (16,)
    length = next((n for n in short if len(regressors) <= n), padded_length(len(regressors)))
    padding = [(0, length - len(regressors)), (0, 0)]
    known = np.pad(np.nan_to_num(regressors), padding)
    weights = np.pad(models.models.by_law(past.predicted), [(0, 0), *padding])
    memory = np.pad(past.memory, [(0, 0), *padding], "edge" if past.memory.size else "constant")
    components = exact_components(models, weights, known.T, memory.swapaxes(1, 2))
    return Predictive(components, np.isnan(regressors).sum(1) == 0, support)


def with_exact_states(components: Components, states: States) -> Components:
    """Simulated `components`, reweighted so that the states have exactly these probabilities.

    The chain's own forecast needs no simulation unless it follows the targets. This keeps it, and
    takes its sampling error out of the mean as well.
    """
    models, weights = components.models, np.asarray(components.weights) + 1e-300
    exact = models.models.by_law(states).swapaxes(1, 2) * np.asarray(models.weights)[:, None, None]
    return components._replace(weights=weights / weights.sum(3, keepdims=True) * exact[..., None])


def key_from(key_data: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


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
    keys: Array,
    places: Array,
    past: Past,
    scenarios: Scenario,
    paths: int,
) -> tuple[Components, Array]:
    def of_model(model: StackedModel, key_data: Array, past: Past) -> Paths:
        def last_step(place: Array, start: Past, scenario: Scenario) -> Paths:
            key = jax.random.fold_in(key_from(key_data), place)
            return jax.tree.map(lambda x: x[-1], roll_out(model, key, *start, scenario, paths))

        return jax.lax.map(lambda row: last_step(*row), (places, past, scenarios))

    ends = models.each(of_model, keys, past)
    return Components.of_paths(models, ends), ends.draws
