"""The law of the rows beyond the end of the data."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.arrays import Array
from jaxhmm.data.design import Design, labels
from jaxhmm.models.simulation import Paths, Script, roll_out
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.results.horizons import exact_law, key_from, mixture_of
from jaxhmm.results.posterior import run_filter
from jaxhmm.results.predictive import Predictive


class Future:
    """The last `steps` rows of `data`, under each of `models`."""

    def __init__(self, models: Sequence[Switching], data: Design, steps: int, seed: int):
        self.models = [evolve(model, _source=None) for model in models]
        self.data, self.steps, self.seed = data, steps, seed
        self.begin = _first_row_to_run(data, steps)
        self.predicted = [run_filter(model, data).predicted for model in models]

    def laws(self, scale: np.ndarray, paths: int | None) -> list[Predictive]:
        """Exact while the rows' lags are known, then simulated."""
        data, steps, future = self.data, self.steps, len(self.data) - self.steps
        complete = ~np.isnan(data.regressors[future:]).any(1)
        exact = steps if complete.all() else int(complete.argmin())
        laws = []
        if exact:
            rows = slice(future, future + exact)
            weights = [each[rows] for each in self.predicted]
            laws.append(exact_law(self.models, weights, data.regressors[rows], scale))
        if exact < steps:
            runs = self._run(paths or self._usual_paths)
            # Rolled and not cut, so that the shapes stay among a few.
            skip = future + exact - self.begin
            runs = [Paths(*(np.roll(part, -skip, 0) for part in run)) for run in runs]
            mixtures = [
                mixture_of(model, run.predicted, run.regressors)
                for model, run in zip(self.models, runs, strict=True)
            ]
            draws = np.concatenate([run.draws for run in runs], 2)
            laws.append(Predictive(mixtures, np.ones(steps - exact, bool), scale, draws))
        return laws

    def samples(self, count: int, sequence: int = 0) -> Float[np.ndarray, "step target sample"]:
        """Whole paths, shared evenly among the models. Each `sequence` draws its own."""
        end, models = len(self.data) - self.begin, len(self.models)
        runs = self._run(count, sequence * models)
        draws = np.stack([run.draws for run in runs], 3)[end - self.steps : end]
        # The model that gets the odd paths is drawn too, or one path would always be the first's.
        first = np.random.default_rng([self.seed, sequence]).integers(models) * (count % models > 0)
        return np.roll(draws, -first, 3).reshape(*draws.shape[:2], -1)[..., :count]

    @property
    def _usual_paths(self) -> int:
        size = _padded(len(self.data) - self.begin) * self.models[0]._n_states
        return int(np.clip(2**23 // size, 1000, 20_000))

    def _run(self, paths: int, first_stream: int = 0) -> list[Paths]:
        """At least `paths` paths, shared evenly among the models."""
        length, share = len(self.data) - self.begin, -(-paths // len(self.models))
        padding = [(0, _padded(length) - length), (0, 0)]
        targets, *rest = (part[self.begin :] for part in self.data._values)
        script = Script(
            np.pad(targets, padding, constant_values=np.nan),
            *(np.pad(part, padding) for part in rest),
        )
        # The rows after a gap weigh the paths that cross it. That takes many paths, however few
        # are asked for, and those are then a random choice among them.
        weighed = not np.isnan(targets).all()
        total = max(share, -(-self._usual_paths // len(self.models))) if weighed else share
        runs = []
        for i, model in enumerate(self.models):
            seeds = np.array([self.seed, first_stream + i])
            run = _roll_out(model, seeds, self.predicted[i][self.begin], script, total)
            if total > share:
                kept = np.random.default_rng(seeds).choice(total, share, replace=False)
                run = Paths(*map(np.take, jax.device_get(run), [kept] * 4, (1, 2, 2, 1)))
            runs.append(run)
        return runs


def _first_row_to_run(data: Design, steps: int) -> int:
    """The first future row, or the earliest missing value on which the future depends."""
    columns = labels(data).columns
    lags = np.repeat(np.array(columns.lags, int), len(columns.targets))
    missing = np.isnan(data.regressors)
    needed = set(range(len(data) - steps, len(data)))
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


@eqx.filter_jit
def _roll_out(
    model: Switching, seeds: Array, predicted: Array, script: Script, paths: int
) -> Paths:
    return roll_out(model, key_from(seeds), predicted, script, paths, observes=True)
