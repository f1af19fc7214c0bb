"""The distribution of the rows beyond the end of the data, and where its simulation must begin.

The filter skips a row that has a missing lag, as the likelihood does. A forecast can do better: it begins
before the gap, draws the missing values along many paths, and weighs the paths by the rows that follow.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, from_labels, untransformed
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.components import Components
from jaxhmm.forecasting.distribution import Distribution, Support, joined
from jaxhmm.forecasting.filtering import Inference, Past
from jaxhmm.forecasting.model_distribution import distribution_of
from jaxhmm.forecasting.paths import (
    LANES,
    WIDTH,
    Levels,
    Simulator,
    exact_distribution,
    power_of_two,
)
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import row_name

ByPath = Float[np.ndarray, "step target path"]
# A forecast has at most so many paths by default, and fewer where their steps would pass so many states.
MOST_PATHS, MOST_STATES = 20_000, 1 << 22
# The filter has forgotten the rows that it skipped if they would move it by less than this: in
# probability, and in standard deviations of its memory. The paths' own error is about as large.
FORGOTTEN = 0.02
# A forecast goes back at most so many rows for them.
LOOK_BACK = 64


class Continuation:
    """The last `steps` rows of one sequence, which have no targets yet. They begin at the row `end`.

    Paths run from the row `begin`. If it `observes`, they pass through some known value or regime.
    An `ending`, the past of those rows, spares a run of the filter unless there are gaps before them.
    """

    def __init__(self, inference: Inference, steps: int, ending: Past | None = None):
        self.inference, self.models, self.steps = inference, inference.models, steps
        data, self.levels = untransformed(inference.data), Levels(inference.data)
        crosses_gaps = self.models.filters.crosses_gaps
        require_transition_inputs(inference, steps)
        self.end = len(data) - steps
        needed = _first_needed(data, self.end, crosses_gaps)
        skipped = _skipped(inference, data, steps)
        if ending is None or needed < self.end or len(skipped):
            past, first = inference.past(steps), 0
        else:
            past, first = ending, self.end
        overlooked = _first_overlooked(inference, data, past, skipped, steps)
        self.begin = needed if overlooked is None else min(needed, overlooked)
        is_exact = np.logical_and.accumulate(~np.isnan(data.regressors[self.end :]).any(1))
        if overlooked is not None or not crosses_gaps:
            is_exact[1 if self.begin == self.end else 0 :] = False
        future = self.end + np.arange(steps)
        self._exact, self._later = future[is_exact], future[~is_exact]
        # The rest of the past is let go, since it grows with the rows, the models and their memory.
        self._exact_past = past.at(self._exact - first)
        self._states = past.predicted[:, self._later - first]

        rows = np.arange(self.begin, len(data))[None]
        simulator = Simulator.through(rows, inference, past.at(rows[:, 0] - first), self.levels)
        known = data.known_regimes
        regimes = np.full(rows.shape, np.nan) if known is None else known[rows]
        self.simulator = simulator.knowing(levels=self.levels.at(rows), regime=regimes)
        self.observes = not (np.isnan(data.targets[rows]).all() and np.isnan(regimes).all())

    def distribution(self, support: Support, sampling: Sampling) -> Distribution:
        """Exact while the rows' lags and the filter's memory are known, and then simulated."""
        blocks, filters, levels = [], self.models.filters, self.levels
        if len(rows := self._exact):
            blocks += [exact_distribution(self.inference, self._exact_past, rows, support, levels)]
        if len(rows := self._later):
            count = self._each(sampling.paths or self._usual(sampling.parts))
            components = self._simulate(count, sampling, rows[0])
            if filters.n_regimes > 1 and not (filters.follows_targets or self.observes):
                components = components.with_states(self._states)
            valid = np.ones(len(rows), bool)
            blocks += [distribution_of(components, levels.scale, valid, support)]
        return joined(blocks)

    def sample_paths(self, sampling: Sampling, count: int) -> ByPath:
        """Whole paths, shared among the models by their weights."""
        require_memory(8 * count * self.steps, f"{count:,} paths", "Ask for fewer samples.")
        size, weights, rng = len(self.models), np.asarray(self.models.weights), sampling.generator()
        if np.ptp(weights):
            owners = rng.choice(size, count, p=weights)
        else:  # In turn. Who gets the odd paths is drawn, or one path would always be the first's.
            first = rng.integers(size)
            owners = (np.arange(count) + (first if count % size else 0)) % size
        turns = pd.Series(owners).groupby(owners).cumcount().to_numpy()
        levels = self._simulate(int(turns.max()) + 1, sampling.branch(0), self.end).drawn
        assert levels is not None
        if self.observes:  # Resampling has put like paths side by side.
            turns = rng.permutation(levels.shape[3])[turns]
        with np.errstate(over="ignore"):
            return self.levels.scale.inverse(levels[owners, :, :, turns].T)

    def _usual(self, parts: int) -> int:
        size = (self.end + self.steps - self.begin) * self.models.filters.path_size
        return int(np.clip(MOST_STATES // size, 1000 * parts, MOST_PATHS)) // parts

    def _each(self, total: int) -> int:
        return math.ceil(total / len(self.models))

    def _simulate(self, count: int, sampling: Sampling, first: int) -> Components:
        """So many paths of each model, kept from the row `first` on."""
        simulator, shape = self.simulator, (LANES, WIDTH)
        if self.observes:  # A model's paths are weighed against each other, so they share one lane.
            count = power_of_two(max(count, self._each(self._usual(sampling.parts))))
            shape = len(self.models), count
        else:
            simulator = simulator.knowing(regime=None)
        total = count * len(self.models)
        size = 4 * simulator.scenario.levels.size * total * (self.models.filters.n_components + 3)
        size = max(size, self.steps * total * self.models.filters.path_size)
        what = f"{total:,} path(s) of {self.steps:,} steps"
        require_memory(size, what, "Ask for fewer steps, paths or samples.")
        return simulator.components(sampling, count, first - self.begin, shape)


def require_transition_inputs(inference: Inference, steps: int) -> None:
    """Raise if the last `steps` rows lack a transition input. Lags of the targets can be drawn."""
    if not inference.models.filters.follows_inputs:
        return
    data, columns = inference.data, inference.data.labels.columns
    is_input = np.array([term.column not in columns.targets for term in columns.covariates], bool)
    if len(missing := np.argwhere(np.isnan(data.transition_inputs[-steps:]) & is_input)):
        step, place = missing[0]
        raise ValueError(
            f"The forecast for {row_name(data.index[step - steps])} needs the transition input "
            f"{columns.covariates[place].name!r}, which is missing. Fill it in, and pass the table as data=."
        )


def _first_needed(data: Design, begin: int, crosses_gaps: bool) -> int:
    """The row `begin`, or the earliest missing value on which the rows from there on depend."""
    width = len(data.labels.columns.lags) * data.targets.shape[1]
    lacks_input = np.isnan(data.regressors[:, width:])
    # A memory also depends on the values that are missing just before, where those can be drawn.
    can_draw = np.logical_and(np.isnan(data.targets).all(1), ~lacks_input.any(1))
    while not crosses_gaps and begin > 0 and can_draw[begin - 1]:
        begin -= 1
    needed = _with_missing_lags(data, range(begin, len(data)))
    if needed[0] < 0:
        raise ValueError(
            "The forecast depends on a missing value that has no complete lags before it. "
            "Fill some gaps, and pass the table as data=."
        )
    if len(lacking := needed[lacks_input[needed].any(1)]):
        row = lacking[-1]
        raise ValueError(
            f"The forecast passes through {row_name(data.index[row])}, where the input "
            f"{data.regressor_names[width + lacks_input[row].argmax()]!r} is missing. Fill it in, "
            "and pass the table as data=."
        )
    return int(needed[0])


def _skipped(inference: Inference, given: Design, steps: int) -> RowNumbers:
    """The recent rows that a gap in their lags hid from the filter, if it has anything to learn from them."""
    filters, data = inference.models.filters, inference.data
    if filters.n_regimes == 1 and not filters.has_memory:
        return np.zeros(0, int)
    width = len(given.labels.columns.lags) * data.targets.shape[1]
    is_skipped = ~data.seen & ~np.isnan(given.targets).all(1)
    skipped = np.flatnonzero(is_skipped & np.isnan(given.regressors[:, :width]).any(1))
    return skipped[skipped >= len(data) - steps - LOOK_BACK]


def _first_overlooked(
    inference: Inference, given: Design, past: Past, skipped: RowNumbers, steps: int
) -> int | None:
    """The earliest gap behind any of the `skipped` rows that still matter at the end, if there is one.

    To tell, the gaps are filled with the last value before them, and the filter is run again.
    `given` holds the data on the user's scale.
    """
    if not len(skipped):
        return None
    data, end = inference.data, len(inference.data) - steps
    source, targets = data.labels, slice(data.targets.shape[1])
    filled = source.table.iloc[:, targets].ffill(limit_area="inside")

    def matters(row: int) -> bool:
        """Whether the gaps before `row` do."""
        table, before = source.table.copy(), slice(source.positions[row])
        table.iloc[before, targets] = filled.iloc[before]
        other = replace(inference, data=from_labels(source._replace(table=table), data.first))
        ours, theirs = past.at(end), other.past(steps).at(end)
        moves = np.abs(ours.predicted - theirs.predicted).sum(1) / 2
        shifts = np.abs(ours.memory - theirs.memory) / (past.memory[:, :end].std(1) + 1e-300)
        return bool(max(moves.mean(), shifts.mean(0).max(initial=0)) > FORGOTTEN)

    count = 0  # Of the latest skipped rows that are to be used.
    begin = None
    while count < len(skipped) and matters(end if begin is None else begin):
        count = 2 * count + 1
        begin = max(int(_with_missing_lags(given, skipped[-count:])[0]), 0)
    return begin


def _with_missing_lags(data: Design, rows: Iterable[int]) -> RowNumbers:
    """`rows`, the missing values among their lags, and those among theirs, in order."""
    columns = data.labels.columns
    lags = np.repeat(np.array(columns.lags, int), len(columns.targets))
    missing = np.isnan(data.regressors[:, : len(lags)])
    found = set(map(int, rows))
    waiting = list(found)
    while waiting:
        if (row := waiting.pop()) >= 0:
            earlier = set((row - lags[missing[row]]).tolist()) - found
            found |= earlier
            waiting += earlier
    return np.array(sorted(found))
