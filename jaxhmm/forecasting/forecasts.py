"""The law of the rows beyond the end of the data."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, labels, value_arrays
from jaxhmm.forecasting.filtering import Past
from jaxhmm.forecasting.horizons import exact_law, key_from, mixture_of, streams
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.simulation import Paths, Scenario, roll_out
from jaxhmm.models.stacked import StackedModel
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over


class Future:
    """The last `steps` rows of `data`, under `models`, whose filter gave the `past` of each row."""

    def __init__(self, models: WeightedModels, data: Design, past: Past, steps: int, seed: int):
        self.models, self.data, self.past, self.steps, self.seed = models, data, past, steps, seed
        self.begin = _first_row_to_run(data, steps, models.models.has_memory)

    def laws(self, scale: np.ndarray, paths: int | None) -> list[Predictive]:
        """Exact while the rows' lags and the regimes' memory are known, then simulated."""
        data, steps, future = self.data, self.steps, len(self.data) - self.steps
        complete = np.isnan(data.regressors[future:]).sum(1) == 0
        if self.models.models.has_memory:
            complete[int(self.begin == future) :] = False
        exact = steps if complete.all() else int(complete.argmin())
        laws = []
        if exact:
            rows = slice(future, future + exact)
            laws.append(exact_law(self.models, self.past.at(rows), data.regressors[rows], scale))
        if exact < steps:
            run = self._run(self._share(paths or self._usual_paths))
            # Rolled and not cut, so that the shapes stay among a few.
            run = Paths(*(np.roll(part, self.begin - future - exact, 1) for part in run))
            mixture = mixture_of(self.models, run.predicted, run.regressors, run.memory)
            laws.append(
                Predictive(mixture, np.ones(steps - exact, bool), scale, np.asarray(run.draws))
            )
        return laws

    def samples(self, count: int, sequence: int = 0) -> Float[np.ndarray, "step target sample"]:
        """Whole paths, shared among the models by their weights. Each `sequence` draws its own."""
        size, weights = len(self.models), np.asarray(self.models.weights)
        rng = np.random.default_rng([self.seed, sequence])
        if np.ptp(weights):
            origins = rng.choice(size, count, p=weights)
        else:  # In turn. Who gets the odd paths is drawn, or one path would always be the first's.
            origins = (np.arange(count) + rng.integers(size) * (count % size > 0)) % size
        turns = pd.Series(origins).groupby(origins).cumcount().to_numpy()
        draws, end = (
            self._run(int(turns.max()) + 1, sequence * size).draws,
            len(self.data) - self.begin,
        )
        return np.moveaxis(np.asarray(draws)[origins, end - self.steps : end, :, turns], 0, 2)

    @property
    def _usual_paths(self) -> int:
        size = _padded(len(self.data) - self.begin) * sum(part.shape[2] for part in self.past)
        return int(np.clip(2**23 // size, 1000, 20_000))

    def _share(self, paths: int) -> int:
        return -(-paths // len(self.models))

    def _run(self, paths: int, first_stream: int = 0) -> Paths:
        """So many `paths` of each model, on a first axis of models."""
        length = len(self.data) - self.begin
        padding = [(0, _padded(length) - length), (0, 0)]
        targets, *rest = (part[self.begin :] for part in value_arrays(self.data))
        scenario = Scenario(
            np.pad(targets, padding, constant_values=np.nan),
            *(np.pad(part, padding) for part in rest),
        )
        # The rows after a gap weigh the paths that cross it. That takes many paths, however few
        # are asked for, and those are then a random choice among them.
        observes = not np.isnan(targets).all()
        total = max(paths, self._share(self._usual_paths)) if observes else paths
        seeds = streams(self.seed, len(self.models), first_stream)
        run = jax.device_get(
            _roll_out(self.models, seeds, self.past.at(self.begin), scenario, total, observes)
        )
        if total == paths:
            return run
        kept = np.random.default_rng(seeds[0]).choice(total, paths, replace=False)
        return Paths(*map(np.take, run, [kept] * 5, (2, 3, 3, 3, 2)))


def _first_row_to_run(data: Design, steps: int, has_memory: bool) -> int:
    """The first future row, or the earliest missing value on which the future depends."""
    columns = labels(data).columns
    lags = np.repeat(np.array(columns.lags, int), len(columns.targets))
    missing = np.isnan(data.regressors)
    begin = len(data) - steps
    # A memory also depends on the values that are missing just before, where those can be drawn.
    can_draw: Any = np.isnan(data.targets).all(1) & ~missing[:, len(lags) :].any(1)
    while has_memory and begin > 0 and can_draw[begin - 1]:
        begin -= 1
    needed = set(range(begin, len(data)))
    waiting = sorted(needed)
    while waiting:
        row = waiting.pop()
        if row < 0:
            raise ValueError(
                "The forecast depends on a missing value that has no complete lags before it. "
                "Fill some gaps, and pass the table as data=."
            )
        if missing[row, len(lags) :].any():
            name = data.regressor_names[len(lags) + missing[row, len(lags) :].argmax()]
            raise ValueError(
                f"The forecast passes through {data.index[row]}, where the input {name!r} is "
                "missing. Fill it in, and pass the table as data=."
            )
        earlier = set((row - lags[missing[row, : len(lags)]]).tolist()) - needed
        needed |= earlier
        waiting += earlier
    return min(needed)


def _padded(steps: int) -> int:
    return max(8, 1 << (steps - 1).bit_length())


@compiled_once_over
def _roll_out(
    models: WeightedModels, seeds: Array, past: Past, scenario: Scenario, paths: int, observes: bool
) -> Paths:
    def of_model(model: StackedModel, seeds: Array, past: Past) -> Paths:
        return roll_out(model, key_from(seeds), *past, scenario, paths, observes=observes)

    return models.each(of_model, seeds, past)
