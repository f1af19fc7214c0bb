"""Where the simulation of a forecast must begin, if values are missing before it.

The filter skips a row that has a missing lag, as the likelihood does. A forecast can do better: it
draws the missing values along many paths, and weighs the paths by the rows that follow.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxhmm.data.design import Design, from_labels
from jaxhmm.forecasting.filtering import Inference, Past
from jaxhmm.support.messages import row_name

# The filter has forgotten the rows that it skipped if they would move it by less than this: in
# probability, and in standard deviations of a recursion. The paths' own error is about as large.
FORGOTTEN = 0.02
# A forecast goes back at most so many rows for them.
LOOK_BACK = 64


def first_needed(data: Design, steps: int, is_recursive: bool) -> int:
    """The first of the last `steps` rows, or the earliest missing value on which they depend."""
    width = len(data.labels.columns.lags) * data.targets.shape[1]
    lacks_input = np.isnan(data.regressors[:, width:])
    begin = len(data) - steps
    # A recursion also depends on the values that are missing just before, where those can be drawn.
    can_draw: Any = np.isnan(data.targets).all(1) & ~lacks_input.any(1)
    while is_recursive and begin > 0 and can_draw[begin - 1]:
        begin -= 1
    needed = _with_missing_lags(data, range(begin, len(data)))
    if needed[0] < 0:
        raise ValueError(
            "The forecast depends on a missing value that has no complete lags before it. "
            "Fill some gaps, and pass the table as data=."
        )
    for row in needed[lacks_input[needed].any(1)][-1:]:
        raise ValueError(
            f"The forecast passes through {row_name(data.index[row])}, where the input "
            f"{data.regressor_names[width + lacks_input[row].argmax()]!r} is missing. Fill it in, "
            "and pass the table as data=."
        )
    return int(needed[0])


def require_transition_inputs(data: Design, steps: int) -> None:
    """Those of the last `steps` rows, which at a lag are values of the data. The targets' own are drawn."""
    terms = data.labels.columns.covariates
    is_input = np.array([term.column not in data.labels.columns.targets for term in terms], bool)
    for step, place in np.argwhere(np.isnan(data.transition_inputs[-steps:]) & is_input)[:1]:
        raise ValueError(
            f"The forecast for {row_name(data.index[step - steps])} needs the transition input "
            f"{terms[place].name!r}, which is missing. Fill it in, and pass the table as data=."
        )


def first_overlooked(inference: Inference, given: Design, past: Past, steps: int) -> int | None:
    """The earliest gap that hid from the filter a row which still matters at the end, if there is one.

    To tell, the gaps are filled with the last value before them, and the filter is run again.
    `given` holds the data on the user's scale.
    """
    models, data = inference.models, inference.data
    end, width = len(data) - steps, len(given.labels.columns.lags) * data.targets.shape[1]
    is_skipped = ~data.seen & ~np.isnan(given.targets).all(1)
    skipped = np.flatnonzero(is_skipped & np.isnan(given.regressors[:, :width]).any(1))
    skipped = skipped[skipped >= end - LOOK_BACK]
    if not len(skipped) or (models.filters.n_regimes == 1 and not models.filters.has_memory):
        return None
    source, targets = data.labels, slice(data.targets.shape[1])
    filled = source.table.iloc[:, targets].ffill(limit_area="inside")

    def matters(row: int) -> bool:
        """Whether the gaps before `row` do."""
        table, before = source.table.copy(), slice(source.positions[row])
        table.iloc[before, targets] = filled.iloc[before]
        other = replace(inference, data=from_labels(source._replace(table=table), data.first)).past(
            steps
        )
        ours, theirs = past.at(end), other.at(end)
        moves = np.abs(ours.predicted - theirs.predicted).sum(1) / 2
        shifts = np.abs(ours.memory - theirs.memory) / (past.memory[:, :end].std(1) + 1e-300)
        return bool(max(moves.mean(), shifts.mean(0).max(initial=0)) > FORGOTTEN)

    count = 0  # Of the latest skipped rows that are to be used.
    begin = None
    while count < len(skipped) and matters(end if begin is None else begin):
        count = 2 * count + 1
        begin = max(int(_with_missing_lags(given, skipped[-count:])[0]), 0)
    return begin


def _with_missing_lags(data: Design, rows: Iterable[int]) -> np.ndarray:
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
