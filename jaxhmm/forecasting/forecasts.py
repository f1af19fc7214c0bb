"""The distribution of the rows beyond the end of the data."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, known_regimes, untransformed, value_arrays
from jaxhmm.forecasting.components import Components
from jaxhmm.forecasting.distribution import Distribution, Support
from jaxhmm.forecasting.filtering import Past, run_filter
from jaxhmm.forecasting.gaps import first_needed, first_overlooked
from jaxhmm.forecasting.horizons import exact_distribution, key_from, with_exact_states
from jaxhmm.forecasting.mixture import joined
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.user_scale import on_user_scale
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.simulation import Paths, Scenario, roll_out
from jaxhmm.models.stacked import StackedModel
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over
from jaxhmm.support.limits import require_memory


class Continuation:
    """The last `steps` rows of one sequence, which have no targets yet, under `models`."""

    def __init__(self, models: WeightedModels, data: Design, steps: int):
        self.models, self.data = on_user_scale(models, data), untransformed(data)
        self.past, self.steps = run_filter(models, data).past, steps
        self.end = len(data) - steps
        needed = first_needed(self.data, steps, models.models.has_memory)
        overlooked = first_overlooked(models, data, self.data, self.past, steps)
        # The row at which paths begin.
        self.begin = needed if overlooked is None else min(needed, overlooked)
        complete = np.isnan(self.data.regressors[self.end :]).sum(1) == 0
        if overlooked is not None or models.models.has_memory:
            complete[int(self.begin == self.end) :] = False
        self.exact_steps = steps if complete.all() else int(complete.argmin())

    def distribution(self, support: Support, sampling: Sampling) -> Distribution:
        """Exact while the rows' lags and the regimes' recursions are known, then simulated."""
        blocks, exact = [], self.exact_steps
        if exact:
            rows = slice(self.end, self.end + exact)
            past, regressors = self.past.at(rows), self.data.regressors[rows]
            blocks.append(exact_distribution(self.models, past, regressors, support))
        if exact < self.steps:
            paths = self._each(sampling.paths) if sampling.paths else self._usual(sampling.parts)
            components, draws = self._run(paths, sampling)
            model = self.models.models
            if model.n_regimes > 1 and not (model.follows_targets or self._observes):
                rows = np.arange(self.begin, self.begin + draws.shape[1]).clip(
                    max=len(self.data) - 1
                )
                components = with_exact_states(components, self.past.predicted[:, rows])
            valid = np.ones(self.steps - exact, bool)
            blocks.append(
                Predictive(components, valid, support, draws, self.end + exact - self.begin)
            )
        return joined(blocks)

    def sample_paths(
        self, sampling: Sampling, count: int
    ) -> Float[np.ndarray, "step target sample"]:
        """Whole paths, shared among the models by their weights."""
        require_memory(8 * count * self.steps, f"{count:,} paths", "Ask for fewer samples.")
        size, weights, rng = len(self.models), np.asarray(self.models.weights), sampling.generator()
        if np.ptp(weights):
            origins = rng.choice(size, count, p=weights)
        else:  # In turn. Who gets the odd paths is drawn, or one path would always be the first's.
            origins = (np.arange(count) + rng.integers(size) * (count % size > 0)) % size
        turns = pd.Series(origins).groupby(origins).cumcount().to_numpy()
        _, draws = self._run(int(turns.max()) + 1, sampling.branch(0))
        if self._observes:  # Resampling has put like paths side by side.
            turns = rng.permutation(draws.shape[3])[turns]
        rows = slice(self.end - self.begin, len(self.data) - self.begin)
        return np.moveaxis(draws[origins, rows, :, turns], 0, 2)

    @property
    def _labels(self) -> Float[np.ndarray, " step"]:
        known = known_regimes(self.data)
        return (np.full(len(self.data), np.nan) if known is None else known)[self.begin :]

    @property
    def _observes(self) -> bool:
        """Whether the paths pass through some value or some known regime."""
        return not (
            np.isnan(self.data.targets[self.begin :]).all() and np.isnan(self._labels).all()
        )

    def _usual(self, parts: int = 1) -> int:
        size = _padded(len(self.data) - self.begin) * sum(part.shape[2] for part in self.past)
        return self._each(int(np.clip(2**23 // size, 1000 * parts, 20_000)) // parts)

    def _each(self, paths: int) -> int:
        return -(-paths // len(self.models))

    def _run(self, paths: int, sampling: Sampling) -> tuple[Components, np.ndarray]:
        """So many `paths` of each model; or if rows must weigh them, no fewer than is usual."""
        paths = max(paths, self._usual(sampling.parts)) if self._observes else paths
        length, total = len(self.data) - self.begin, paths * len(self.models)
        require_memory(
            4
            * _padded(length)
            * total
            * (self.models.models.n_laws + 3)
            * self.data.targets.shape[1],
            f"{total:,} path(s) of {self.steps:,} steps",
            "Ask for fewer steps, paths or samples.",
        )

        def padded(part: np.ndarray, value: float = 0) -> np.ndarray:
            widths = [(0, _padded(length) - length)] + [(0, 0)] * (part.ndim - 1)
            return np.pad(part, widths, constant_values=value)

        targets, *rest = (part[self.begin :] for part in value_arrays(self.data))
        known = padded(self._labels, np.nan) if self._observes else None
        scenario = Scenario(padded(targets, np.nan), *map(padded, rest), known)
        keys, start = sampling.key_data(len(self.models)), self.past.at(self.begin)
        components, draws = _roll_out(self.models, keys, start, scenario, paths)
        return components, np.asarray(draws)


def _padded(steps: int) -> int:
    return max(8, 1 << (steps - 1).bit_length())


@compiled_once_over
def _roll_out(
    models: WeightedModels, keys: Array, past: Past, scenario: Scenario, paths: int
) -> tuple[Components, Float[Array, "model step target path"]]:
    def of_model(model: StackedModel, key_data: Array, past: Past) -> Paths:
        return roll_out(model, key_from(key_data), *past, scenario, paths)

    run = models.each(of_model, keys, past)
    return Components.of_paths(models, run), run.draws
