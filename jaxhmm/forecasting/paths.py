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
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.chain.trellis import moved
from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.rows import padded_length
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import openings
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.components import ByState, Components, weights_of
from jaxhmm.forecasting.distribution import Distribution, Support, Values, in_blocks, joined
from jaxhmm.forecasting.filtering import Inference, Past
from jaxhmm.forecasting.model_distribution import distribution_of
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.stepping import Differences, Position, Scenario, Step, next_step
from jaxhmm.models.values import member, over
from jaxhmm.support.arrays import Array, key_from
from jaxhmm.support.compiling import compiled_once_over
from jaxhmm.support.limits import require_memory

# The rows through which the paths from each origin pass.
Passages = Int[np.ndarray, "origin step"]
# A lane is so many paths of one model from one origin, and a call takes so many lanes.
WIDTH, LANES = 32, 128
# It takes fewer lanes where their steps would hold more numbers than this.
MOST_IN_A_CALL = 1 << 23
# So many steps are sent off before their results are fetched, so that a device need not wait for the host.
STEPS_AHEAD = 16
# To bound the memory, rows are predicted so many at a time: simulated ones, and exact ones of many models.
BLOCK, EXACT_BLOCK = 64, 4096
# The paths for each row within the data.
USUAL_PATHS = 1000


class Levels:
    """The targets of a design's table, after any transform but before any differences."""

    def __init__(self, data: Design):
        source = data.labels
        self._columns, self._positions = source.columns, source.positions
        self.scale = source.columns.scale
        self._values = self.scale.forward(source.table.to_numpy()[:, : data.targets.shape[1]])

    def at(self, rows: RowNumbers, lag: int | np.ndarray = 0) -> Float[np.ndarray, "*row target"]:
        return self._values[self._positions[rows] - lag]

    def shifts(self, rows: RowNumbers) -> Values:
        """Each row's level less its modelled value, which its past alone decides."""
        zeros = np.zeros_like(self.at(rows))
        return -self.scale.differenced(lambda lag: self.at(rows, lag) if lag else zeros, 0)

    def before(self, rows: RowNumbers) -> Float[np.ndarray, "row slot target"]:
        """The levels before each row, oldest first. They are a power of two; any beyond the lags repeat."""
        longest = self._columns.longest_lag
        lags = np.arange(max(32, power_of_two(longest)), 0, -1)
        return self.at(rows[:, None], lags.clip(max=longest))


class Simulator(NamedTuple):
    """It simulates paths of each of the `models`, from each of some origins.

    At an origin the filter is at `past`, and the levels so far are `before`. `scenario` has what is known of
    the steps. An origin's number in `places` decides its random numbers.
    """

    models: WeightedModels
    scale: Scale
    past: Past
    before: Float[np.ndarray, "origin slot target"]
    scenario: Scenario
    places: Int[np.ndarray, " origin"]
    # Where each origin has models of its own, they are here, on a second axis.
    filters: Filter | None = None

    @classmethod
    def through(
        cls, passages: Passages, inference: Inference, past: Past, levels: Levels
    ) -> "Simulator":
        """The simulator that draws every target of these rows. `past` is that of each passage's first row."""
        first, scenario = passages[:, 0], scenario_of(inference.data, passages)
        places, filters = np.arange(len(first)), inference.models_at(first)
        before = levels.before(first)
        return cls(inference.models, levels.scale, past, before, scenario, places, filters)

    def knowing(self, **facts: Array | bool | None) -> "Simulator":
        """With these fields of its scenario."""
        return self._replace(scenario=self.scenario._replace(**facts))

    def components(
        self, sampling: Sampling, count: int, skipped: int, shape: tuple[int, int]
    ) -> Components:
        """The distribution of each step given the path so far. The arguments are those of `run`."""

        def keep(step: Step) -> tuple:
            shift = step.shift if self.scale.differences else None
            return step.predicted, step.outputs, shift, step.levels

        weights, outputs, shift, levels = self.run(sampling, count, skipped, shape, keep)
        weights *= self.models.weights[:, None, None, None] / count
        shift = np.zeros((1, *levels.shape[1:3], 1)) if shift is None else shift
        return Components(self.models, weights, outputs, shift[:, None], levels)

    def run(
        self, sampling: Sampling, count: int, skipped: int, shape: tuple[int, int], keep: Callable
    ) -> Any:
        """Simulate `count` paths of each model from each origin, in calls of `shape`: lanes by their width.

        It returns the arrays that `keep` takes from each `Step`, with the axes "model ... row path". There
        is a row for each origin and each of its steps, but for the first `skipped`.
        """
        (origins, steps, _), (lanes, width) = self.scenario.levels.shape, shape
        lanes = int(np.clip(MOST_IN_A_CALL // (width * self.models.filters.path_size), 1, lanes))
        sizes = _, models, turns = origins, len(self.models), math.ceil(count / width)
        keys, kept = sampling.key_data(models), None
        used = min(width, count)  # The rest of a lane is simulated, but not kept.
        tail = origins, steps - skipped, turns, used
        for begin in range(0, math.prod(sizes), lanes):
            numbers = np.arange(begin, begin + lanes).clip(max=math.prod(sizes) - 1)
            origin, model, turn = np.unravel_index(numbers, sizes)
            own_keys = keys[model] + np.stack([self.places[origin], turn], 1).astype(np.uint32)
            drawn = islice(self._steps(model, origin, own_keys, width), skipped, None)
            for row, parts in enumerate(map(keep, drawn)):
                if kept is None:
                    kept = jax.tree.map(lambda x: np.empty((models, *x.shape[1:-1], *tail)), parts)
                for whole, part in zip(*map(jax.tree.leaves, (kept, parts)), strict=True):
                    whole[model, ..., origin, row, turn, :] = part[..., :used]
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-4], -1, turns * used)[..., :count], kept)

    def _steps(self, model: Array, origin: Array, keys: Array, width: int) -> Iterator[Step]:
        """The steps of some lanes, each with the number of its `model` and of its `origin`."""
        at, differences, pending = (model, origin), Differences.of(self.scale, 4), deque()
        own = member(self.filters, at) if self.filters else member(self.models.filters, model)
        start = self.past.predicted[at], self.before[origin], self.past.memory[at]
        states, before, memory = (each[..., None].repeat(width, -1) for each in start)
        position = Position(states.mT, before, memory)
        for number in range(self.scenario.levels.shape[1]):
            now = member(self.scenario, (origin, number))
            position, step = _step(own, differences, keys, np.array(number), position, now)
            pending.append(step)
            if len(pending) > STEPS_AHEAD:
                yield pending.popleft()
        yield from pending


def scenario_of(data: Design, rows: Passages) -> Scenario:
    """The inputs of these rows, with every target left to be drawn."""
    inputs = data.regressors[:, data.regressors.shape[1] - len(data.labels.columns.inputs) :]
    unknown = np.full((*rows.shape, data.targets.shape[1]), np.nan)
    return Scenario(unknown, inputs[rows], data.transition_inputs[rows])


def power_of_two(least: int) -> int:
    """The first from `least` on. Sizes are rounded up so, in order that few programs are compiled."""
    return 1 << (least - 1).bit_length()


def exact_distribution(
    inference: Inference, past: Past, rows: RowNumbers, support: Support, levels: Levels | None
) -> Distribution:
    """The one-step distribution of `rows`, from their `past`; with no `levels`, of the modelled values."""
    models, data, scale = inference.models, inference.data, levels.scale if levels else Scale()
    shifts = levels.shifts(rows) if levels else np.zeros_like(data.targets[rows])
    outputs = [np.moveaxis(each, 1, 4)[..., None] for each in past.outputs]
    shift = np.nan_to_num(shifts).T[None, None, ..., None]
    components = Components(models, weights_of(models, past.predicted), outputs, shift)
    valid: Any = ~(np.isnan(data.regressors[rows]).any(1) | np.isnan(shifts).any(1))
    return distribution_of(inference.weighted(components, rows), scale, valid, support)


def row_distributions(
    inference: Inference,
    support: Support,
    rows: RowNumbers,
    horizon: int,
    sampling: Sampling,
    block: int | None,
) -> Iterator[Distribution]:
    """The distributions of `rows`, from the targets up to `horizon` steps before each.

    They are exact unless some lag is shorter than the horizon, or a memory must be carried to it.
    """
    models, data, past = inference.models, inference.data, inference.past()
    given, levels, targets = untransformed(data), Levels(data), data.targets.shape[1]
    lags, filters = np.array(given.labels.columns.lags, int), models.filters
    if horizon == 1 or not ((lags < horizon).any() or filters.has_memory or inference.adapts):
        ahead = past._replace(predicted=_states_ahead(models, data, past.predicted, horizon))
        for part in in_blocks(rows, block or (len(rows) if len(models) == 1 else EXACT_BLOCK)):
            yield exact_distribution(inference, ahead.at(part), part, support, levels)
        return

    if is_beyond := horizon > len(data):  # No row has an origin, so there is nothing to simulate.
        horizon = 2
    count = math.ceil((sampling.paths or USUAL_PATHS) / len(models))
    size = BLOCK * (filters.n_states + given.regressors.shape[1] + 3 * targets)
    size *= horizon + 4 * count * len(models)
    what = f"{count:,} paths of {horizon:,} steps"
    require_memory(size, what, "Ask for a shorter horizon, or fewer paths.")
    lag_of = np.full(given.regressors.shape[1], horizon)
    lag_of[: len(lags) * targets] = lags.repeat(targets)
    is_drawn = lag_of <= np.arange(horizon)[:, None]
    opening, states = openings(data), None
    if filters.n_regimes > 1 and not (filters.follows_targets or inference.adapts):
        states = _states_ahead(models, data, past.predicted, horizon)
    shape = 4 * LANES, min(WIDTH, power_of_two(count))

    def of_block(ends: RowNumbers) -> Distribution:
        passages = ends[:, None] + np.arange(1 - horizon, 1)
        valid, passages = (passages[:, 0] >= opening[ends]) & (not is_beyond), passages.clip(0)
        valid &= ~(np.isnan(given.regressors[passages]) & ~is_drawn).any((1, 2))
        first = passages[:, 0]
        simulator = Simulator.through(passages, inference, past.at(first), levels)
        # A row's draws depend on its place in the table alone, so other rows never change them.
        simulator = simulator._replace(places=data.labels.positions[ends])
        components = simulator.components(sampling, count, horizon - 1, shape)
        if states is not None:
            components = components.with_states(states[:, ends])
        components = inference.weighted(components, first)
        return distribution_of(components, levels.scale, valid, support)

    for part in in_blocks(rows, block or BLOCK):
        yield joined([of_block(each) for each in in_blocks(part, BLOCK)])


def _states_ahead(
    models: WeightedModels, data: Design, predicted: ByState, horizon: int
) -> ByState:
    """P(state at t | targets up to t - horizon), from the filter's `predicted`."""
    if horizon == 1:
        return predicted
    padding = (0, padded_length(len(data)) - len(data))
    padded = np.pad(predicted, [(0, 0), padding, (0, 0)])
    covariates = np.pad(data.transition_inputs.T, [(0, 0), padding])
    first, steps = np.pad(data.first, padding), np.array(min(horizon - 1, len(data)))
    return np.asarray(_ahead(models, padded, covariates, first, steps))[:, : len(data)]


@compiled_once_over
def _ahead(
    models: WeightedModels, predicted: Array, covariates: Array, first: Array, steps: Array
) -> Array:
    def of_model(model: Filter, predicted: Array) -> Array:
        transition, _ = model.dynamics(covariates)

        def step(_: Array, ahead: Array) -> Array:
            return jnp.where(first[:, None], predicted, moved(jnp.roll(ahead, 1, 0), transition))

        return jax.lax.fori_loop(0, steps, step, predicted)

    return models.each(of_model, predicted)


@compiled_once_over
def _step(
    models: Filter,
    differences: Differences,
    keys: Array,
    number: Array,
    position: Position,
    now: Scenario,
) -> tuple[Position, Step]:
    def of_lane(
        model: Filter, key_data: Array, position: Position, now: Scenario
    ) -> tuple[Position, Step]:
        return next_step(model, differences, key_from(key_data), number, position, now)

    return over(of_lane, len(keys), models, keys, position, now)
