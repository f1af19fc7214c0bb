"""The distribution of the rows beyond the end of the data."""

from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import untransformed
from jaxhmm.forecasting.components import Components
from jaxhmm.forecasting.distribution import Distribution, Support
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.gaps import first_needed, first_overlooked, require_transition_inputs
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
from jaxhmm.support.limits import require_memory

# A forecast has at most so many paths by default, and fewer where their steps would pass so many states.
MOST_PATHS, MOST_STATES = 20_000, 1 << 22


class Continuation:
    """The last `steps` rows of one sequence, which have no targets yet."""

    def __init__(self, inference: Inference, steps: int):
        self.inference, self.models, self.steps = inference, inference.models, steps
        self.data, self.levels = untransformed(inference.data), Levels(inference.data)
        if self.models.filters.follows_inputs:
            require_transition_inputs(inference.data, steps)
        past, self.end = inference.past(steps), len(self.data) - steps
        needed = first_needed(self.data, steps, self.models.filters.has_memory)
        overlooked = first_overlooked(inference, self.data, past, steps)
        # The row at which paths begin.
        self.begin = needed if overlooked is None else min(needed, overlooked)
        complete = np.isnan(self.data.regressors[self.end :]).sum(1) == 0
        if overlooked is not None or self.models.filters.has_memory:
            complete[int(self.begin == self.end) :] = False
        self.exact_steps = steps if complete.all() else int(complete.argmin())
        # The rest of the past is let go, since it grows with the rows, the models and their memory.
        self._origin, self._predicted = past.at([self.begin]), past.predicted
        self._exact = past.at(self.end + np.arange(self.exact_steps))

    def distribution(self, support: Support, sampling: Sampling) -> Distribution:
        """Exact while the rows' lags and the regimes' recursions are known, then simulated."""
        blocks, model = [], self.models.filters
        exact, later = np.split(np.arange(self.end, len(self.data)), [self.exact_steps])
        if len(exact):
            blocks.append(
                exact_distribution(self.inference, self._exact, exact, support, self.levels)
            )
        if len(later):
            paths = self._each(sampling.paths) if sampling.paths else self._usual(sampling.parts)
            components, levels = self._run(paths, sampling, later[0])
            if model.n_regimes > 1 and not (model.follows_targets or self._observes):
                components = components.with_states(self._predicted[:, later])
            blocks.append(
                Predictive(
                    components, self.levels.scale, np.ones(len(later), bool), support, levels
                )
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
        _, levels = self._run(int(turns.max()) + 1, sampling.branch(0), self.end)
        if self._observes:  # Resampling has put like paths side by side.
            turns = rng.permutation(levels.shape[3])[turns]
        with np.errstate(over="ignore"):
            return self.levels.scale.inverse(levels[origins, :, :, turns].T)

    def origins(self, observes: bool) -> Origins:
        """Where the paths begin. If it `observes`, they pass through the known values and regimes."""
        rows = np.arange(self.begin, len(self.data))[None]
        scenario = scenario_of(self.inference.data, rows)
        if observes:
            scenario = scenario._replace(levels=self.levels.at(rows), regime=self._regimes[None])
        return Origins(self._origin, self.levels.before(rows[:, 0]), scenario, np.zeros(1, int))

    @property
    def _regimes(self) -> Float[np.ndarray, " step"]:
        known = self.data.known_regimes
        return (np.full(len(self.data), np.nan) if known is None else known)[self.begin :]

    @cached_property
    def _observes(self) -> bool:
        """Whether the paths pass through some value or some known regime."""
        return not (
            np.isnan(self.data.targets[self.begin :]).all() and np.isnan(self._regimes).all()
        )

    def _usual(self, parts: int = 1) -> int:
        size = (len(self.data) - self.begin) * self.models.filters.n_states
        return self._each(int(np.clip(MOST_STATES // size, 1000 * parts, MOST_PATHS)) // parts)

    def _each(self, paths: int) -> int:
        return -(-paths // len(self.models))

    def _run(self, paths: int, sampling: Sampling, first: int) -> tuple[Components, np.ndarray]:
        """So many `paths` of each model, from the row `first` on."""
        origins, shape = self.origins(self._observes), (LANES, WIDTH)
        # The rows weigh a model's paths against each other, so they share one lane.
        if self._observes:
            paths = 1 << (max(paths, self._usual(sampling.parts)) - 1).bit_length()
            shape = len(self.models), paths
        total = paths * len(self.models)
        require_memory(
            4 * origins.scenario.levels.size * total * (self.models.filters.n_components + 3),
            f"{total:,} path(s) of {self.steps:,} steps",
            "Ask for fewer steps, paths or samples.",
        )
        return simulated(
            self.models, self.levels.scale, origins, sampling, paths, first - self.begin, shape
        )
