"""The distribution of some rows of a design: exactly, or along simulated paths.

Paths are simulated in lanes of a fixed shape, one step in each call. So one program serves any number of
steps, paths and models, and any transform and differences.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.components import Components, weights_of
from jaxhmm.forecasting.distribution import Support, Values
from jaxhmm.forecasting.filtering import Inference, Past
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.batching import member, over
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.stepping import Differences, Position, Scenario, Step, next_step
from jaxhmm.support.arrays import Array, key_from
from jaxhmm.support.compiling import compiled_once_over

# A lane is so many paths of one model from one origin, and a call takes so many lanes.
WIDTH, LANES = 32, 128
# So many steps are sent off before their results are fetched, so that a device need not wait for the host.
STEPS_AHEAD = 16


class Levels:
    """The targets of a design's table, after any transform but before any differences."""

    def __init__(self, data: Design):
        source = data.labels
        self._columns, self._positions = source.columns, source.positions
        self.scale = source.columns.scale
        self._values = self.scale.forward(source.table.to_numpy()[:, : data.targets.shape[1]])

    def at(self, rows: RowNumbers, lag: Any = 0) -> Float[np.ndarray, "*row target"]:
        return self._values[self._positions[rows] - lag]

    def shifts(self, rows: RowNumbers) -> Values:
        """Each row's level less its modelled value, which its past alone decides."""
        return -self.scale.differenced(
            lambda lag: self.at(rows, lag) if lag else np.zeros_like(self.at(rows)), 0
        )

    def before(self, rows: RowNumbers) -> Float[np.ndarray, "row slot target"]:
        """Those before each row, oldest first. There are a power of two, and any beyond the lags repeat."""
        longest = self._columns.longest_lag
        lags = np.arange(max(32, 1 << (longest - 1).bit_length()), 0, -1)
        return self.at(rows[:, None], lags.clip(max=longest))


def exact_distribution(
    inference: Inference, past: Past, rows: RowNumbers, support: Support, levels: Levels | None
) -> Predictive:
    """That of the `rows`, whose `past` this is. Without `levels` it is that of the modelled values."""
    data = inference.data
    shifts = np.zeros_like(data.targets[rows]) if levels is None else levels.shifts(rows)
    components = Components(
        inference.models,
        weights_of(inference.models, past.predicted),
        [np.moveaxis(each, 1, 4)[..., None] for each in past.outputs],
        np.nan_to_num(shifts).T[None, None, ..., None],
    )
    valid: Any = ~(np.isnan(data.regressors[rows]).any(1) | np.isnan(shifts).any(1))
    return Predictive(
        inference.weighted(components, rows),
        Scale() if levels is None else levels.scale,
        valid,
        support,
    )


class Origins(NamedTuple):
    """Where paths begin, and what is known of their steps. An origin's `place` decides its random numbers."""

    past: Past
    levels: Float[np.ndarray, "origin slot target"]
    scenario: Scenario
    places: Int[np.ndarray, " origin"]
    # Where each origin has models of its own, they are here, on a second axis.
    models: Filter | None = None


def scenario_of(data: Design, rows: Int[np.ndarray, "origin step"]) -> Scenario:
    """The inputs of these rows, with every target left to be drawn."""
    inputs = data.regressors[:, data.regressors.shape[1] - len(data.labels.columns.inputs) :]
    unknown = np.full((*rows.shape, data.targets.shape[1]), np.nan)
    return Scenario(unknown, inputs[rows], data.transition_inputs[rows])


def simulated(
    models: WeightedModels,
    scale: Scale,
    origins: Origins,
    sampling: Sampling,
    paths: int,
    skipped: int,
    shape: tuple[int, int] = (LANES, WIDTH),
) -> tuple[Components, Float[np.ndarray, "model target row path"]]:
    """So many `paths` of each model from each origin, and their levels. `shape` is that of a call.

    There is a row for each origin and each of its steps, but for the first `skipped`.
    """

    def keep(step: Step) -> Any:
        return step.predicted, step.outputs, step.shift if scale.differences else None, step.levels

    weights, outputs, shift, levels = collected(
        models, scale, origins, sampling, paths, skipped, shape, keep
    )
    weights *= models.weights[:, None, None, None] / paths
    shift = np.zeros((1, *levels.shape[1:3], 1)) if shift is None else shift
    return Components(models, weights, outputs, shift[:, None]), levels


def collected(
    models: WeightedModels,
    scale: Scale,
    origins: Origins,
    sampling: Sampling,
    paths: int,
    skipped: int,
    shape: tuple[int, int],
    keep: Callable[[Step], Any],
) -> Any:
    """The arrays that `keep` takes from each step of that simulation, with the axes "model ... row path"."""
    (count, steps, _), (lanes, width) = origins.scenario.levels.shape, shape
    sizes = count, len(models), -(-paths // width)
    keys, differences = sampling.key_data(len(models)), Differences.of(scale, 4)
    used = min(width, paths)  # The rest of a lane is simulated, but not kept.
    kept: Any = None
    for begin in range(0, math.prod(sizes), lanes):
        numbers = np.arange(begin, begin + lanes).clip(max=math.prod(sizes) - 1)
        origin, model, turn = np.unravel_index(numbers, sizes)
        start = Position(
            origins.past.predicted[model, origin],
            origins.levels[origin],
            origins.past.memory[model, origin],
        )
        own_keys = keys[model] + np.stack([origins.places[origin], turn], 1).astype(np.uint32)
        own = (
            member(models.filters, model)
            if origins.models is None
            else member(origins.models, (model, origin))
        )
        run = _steps(own, differences, own_keys, _for_paths(start, width), origins.scenario, origin)
        for row, step in enumerate(islice(run, skipped, None)):
            parts = keep(step)
            if kept is None:
                tail = count, steps - skipped, sizes[2], used
                kept = jax.tree.map(
                    lambda x, tail=tail: np.empty((len(models), *x.shape[1:-1], *tail)), parts
                )
            for whole, part in zip(*map(jax.tree.leaves, (kept, parts)), strict=True):
                whole[model, ..., origin, row, turn, :] = part[..., :used]
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-4], -1, sizes[2] * used)[..., :paths], kept)


def _for_paths(start: Position, width: int) -> Position:
    states, past, memory = (each[..., None].repeat(width, -1) for each in start)
    return Position(states.mT, past, memory)


def _steps(
    models: Filter,
    differences: Differences,
    keys: Array,
    position: Position,
    scenario: Scenario,
    origin: np.ndarray,
) -> Iterator[Step]:
    pending = deque()
    for number in range(scenario.levels.shape[1]):
        now = member(scenario, (origin, number))
        position, step = _step(models, differences, keys, np.array(number), position, now)
        pending.append(step)
        if len(pending) > STEPS_AHEAD:
            yield pending.popleft()
    yield from pending


@compiled_once_over
def _step(
    models: Filter,
    differences: Differences,
    keys: Array,
    number: Array,
    position: Position,
    now: Scenario,
) -> tuple[Position, Step]:
    def of_lane(model: Filter, key_data: Array, position: Position, now: Scenario) -> Any:
        return next_step(model, differences, key_from(key_data), number, position, now)

    return over(of_lane, len(keys), models, keys, position, now)
