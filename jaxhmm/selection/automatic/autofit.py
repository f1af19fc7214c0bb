"""`autofit`: from a table to an ensemble that forecasts it."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.times.seasons import as_seasons
from jaxhmm.fitting.direct import input_names
from jaxhmm.results.combination import Combination
from jaxhmm.results.predicting import Ensemble
from jaxhmm.selection.automatic.contest import Contest
from jaxhmm.selection.automatic.report import facts_of, outlier_notes
from jaxhmm.selection.automatic.table import as_given
from jaxhmm.selection.automatic.trial import outcome_of
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import DataWarning, require_count, warn
from jaxhmm.support.progress import waiting

# Each member costs a forecast time, so the lightest are left out.
MAX_MEMBERS, LEAST_WEIGHT = 5, 0.05
# The networks stop at their horizon, so another member always stays, with at least this weight.
TOKEN_WEIGHT = 0.01


def autofit(
    table: Any,
    *,
    target: Hashable | None = None,
    inputs: Any = None,
    past_inputs: Hashable | Iterable[Hashable] | None = None,
    season: float | Iterable[float] | None = None,
    horizon: int = 1,
    seed: int = 0,
    by: Hashable | Iterable[Hashable] | None = None,
    freq: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """An ensemble that forecasts one series, or a panel, with no modelling decisions.

    For one series it tries exponential smoothing, regimes and a network. For a panel it tries exponential
    smoothing of each series. A panel or a long series also gets `fit_direct`. The candidates are weighed on
    the last rows, which they have not seen, and are then fitted to all the rows. `summary()` says what it
    chose, and `members` holds the fits.

    Args:
        table, target, inputs, by: as for `design`. There is one target. A forecast needs the future
            values of the inputs, so no column is an input unless it is named.
        past_inputs: columns that are known only up to the origin of a forecast. Only `fit_direct` reads them.
        season: the rows in a cycle, or a list of several, or 1 for none. By default it follows from the
            dates: 12 for months, 7 for days, 24 and 168 for hours. A season that does not show is left out.
        horizon: the steps ahead at which the candidates are weighed, as far as the rows allow. `fit_direct`
            predicts up to there, and leaves further steps to the other members.
        seed: the same seed gives the same result.
        freq: as for `design`. By default, times that are absent from an even series become missing rows.
        progress: as for `fit`.

    Examples:
        >>> result = jh.autofit(jh.datasets.load("earthquakes")[:40])
        >>> list(result.forecast(1, quantiles=(0.05, 0.95)))
        ['mean', 'q0.05', 'q0.95']
    """
    horizon, seed = require_count("horizon", horizon, 1), require_count("seed", seed)
    past = input_names("past_inputs", past_inputs)
    given = as_given(table, target=target, inputs=inputs, past_inputs=past, by=by, freq=freq)
    contest = Contest(given, as_seasons(season), tuple(past), horizon, seed, progress)
    outcome = outcome_of(contest)
    kept = _heaviest(outcome.scores["weight"].dropna(), contest.unlimited)
    with waiting("fitting the chosen models", progress):
        fits = side_by_side(lambda name: contest.entries[name].final(), kept.index)
    members = dict(zip(kept.index, fits, strict=True))
    scores = outcome.scores.assign(weight=kept.reindex(outcome.names, fill_value=0.0))
    notes = outlier_notes(contest)
    for note in notes:
        warn(note, DataWarning)
    return Combination(members, scores, "stacking", facts_of(contest, outcome, kept), notes)


def _heaviest(weights: Any, unlimited: list[str]) -> pd.Series:
    """Of the members that are kept, one is among those that can look `unlimited` steps ahead."""
    kept = weights[weights >= min(LEAST_WEIGHT, weights.max())].nlargest(MAX_MEMBERS)
    if not kept.index.isin(unlimited).any() and len(able := weights[weights.index.isin(unlimited)]):
        kept[able.idxmax()] = np.maximum(able.max(), TOKEN_WEIGHT)
    return kept / kept.sum()
