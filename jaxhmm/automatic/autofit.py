"""`autofit`: from a table to a forecaster, with no modelling decisions."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxhmm.automatic.catalogue import Catalogue
from jaxhmm.automatic.direct import direct_fit
from jaxhmm.automatic.forecaster import NetworkForecaster
from jaxhmm.automatic.further import DirectOptions, Validated, planned
from jaxhmm.automatic.intake import (
    Absent,
    input_names,
    require_apart,
    series_from,
)
from jaxhmm.automatic.panel import Panel
from jaxhmm.automatic.reader import Reader
from jaxhmm.data.columns import ColumnNames, Inputs
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.data.times.calendar import Frequency
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.scores import Trial, naive_in_words, scored
from jaxhmm.models.criteria import pinball
from jaxhmm.results.ensembles import Combination, Ensemble
from jaxhmm.support.messages import DataWarning, row_name, warn

PRETRAINED, FURTHER = "pretrained network", "trained further"
# The most rows that are scored for the summary: of one series, and of a panel.
MOST_ROWS, MOST_PANEL_ROWS = 48, 2048
# The CRPS of those rows is the pinball loss at these levels.
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# Outliers are sought among so many of the last rows of so many series at a time, and so many are named.
LATEST_ROWS, BLOCK, LISTED = 200, 1000, 5


def autofit(
    table: TableLike,
    *,
    target: ColumnNames | None = None,
    inputs: Inputs = None,
    past_inputs: ColumnNames | None = None,
    holidays: str | None = None,
    season: float | Iterable[float] | None = None,
    horizon: int = 1,
    seed: int = 0,
    by: ColumnNames | None = None,
    freq: Frequency | None = None,
    absent: Absent = None,
    progress: bool | None = None,
) -> Ensemble:
    """A forecaster of one series or of many, with no modelling decisions.

    It is a network that was trained on simulated series, so a short series needs no fitting, and nothing
    compiles. On 3,000 values or more it is trained further, if their last rows show a gain. It forecasts any
    number of steps. `summary()` says what it found, and `members` holds its `DirectFit`. `scores`
    compares the pretrained network with the one trained further.

    Each series is read on its own, from one row up to its last 512, or up to 8,192 for long seasons. Whole
    numbers that are mostly under 50 are counts, among which a rare return, such as -1, counts as zero. A late
    outlier gets a warning, and is read as lying just beyond its neighbours. Missing last rows widen the band.

    Args:
        table, by: as for `design`. The series of a list are named by their places, and those of a
            dictionary of arrays by its keys.
        target: the column to forecast; or several, each of which is then a series.
        inputs: as for `design`. A forecast needs their future values, so no column is an input unless it is
            named.
        past_inputs: columns that are known only up to the origin of a forecast. They need further training.
        holidays: a country or a region of the package `holidays`, such as `"DE"` or `"DE-BY"`. Each of its
            public holidays gets an effect, and so do the days before and after. The rows need dates.
            Weekly rows have the weeks before and after; a date from Friday to Sunday ends its week, and any
            other begins it. Months and quarters have only the feasts that move between them. A holiday that
            cannot be told from the season is left to it, and one that the rows never held has no effect.
        season: the rows in a cycle, or a list of two, or 1 for none. By default it follows from each series'
            dates: 12 for months, 7 and 365 for days, 24 and 168 for hours.
        horizon: the steps ahead at which it is scored and trained further.
        seed: the same seed gives the same result.
        freq: as for `design`.
        absent: what a date with no row means: 0, as in an export of sales, or `"missing"`. Either takes each
            series up to the last date of any. By default it is a gap. With 0, such a date has
            the inputs as they last were, and times of closing are steps too, unless `freq` leaves them out.
        progress: as for `fit`.

    Examples:
        >>> result = jh.autofit(jh.datasets.load("earthquakes")[:40])
        >>> list(result.forecast(1, quantiles=(0.05, 0.95)))
        ['mean', 'q0.05', 'q0.95']
    """
    past = input_names("past_inputs", past_inputs)
    options = DirectOptions.parse(season, tuple(past), None, holidays, horizon=horizon, seed=seed)
    if past:
        if not isinstance(inputs, Mapping):
            inputs = dict.fromkeys(input_names("inputs", inputs), 0)
        require_apart(inputs, past)
        inputs = {**inputs, **dict.fromkeys(past, 0)}
    data, columns = series_from(table, target, inputs, by, freq, absent)
    result, validated = direct_fit(data, planned(data, options), absent, columns, None, progress)
    forecaster = cast(NetworkForecaster, result.predictor)
    name = FURTHER if validated and validated.further.share else PRETRAINED
    scores, trial = _scores(forecaster, validated, options.horizon, name)
    notes = _outlier_notes(forecaster)
    for note in notes:
        warn(note, DataWarning)
    return Combination({name: result}, scores, "stacking", forecaster.facts() | trial, notes)


def _scores(
    forecaster: NetworkForecaster, validated: Validated | None, horizon: int, chosen: str
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The scores of the networks on rows that they had not learnt from, as a table and in words."""
    data, learnt = forecaster.training, forecaster.learnt
    tried = {PRETRAINED: replace(forecaster, learnt=learnt._replace(further=None))}
    if validated is not None:
        tried[FURTHER] = replace(forecaster, learnt=learnt._replace(further=validated.tried))
    rows = _last_rows(forecaster.catalogue, validated, horizon)
    weights = np.array([name == chosen for name in tried], float)
    if len(rows) < 2:
        return pd.DataFrame({"weight": weights}, pd.Index(list(tried), name="model")), {}
    observed, trials, losses = data.targets[rows], {}, {}
    for name, each in tried.items():
        [found] = each.distributions(data, rows, horizon, Sampling(), len(rows))
        trials[name] = Trial(*found.log_density(observed), found.mean())
        errors = observed - found.quantiles(LEVELS.tolist())
        losses[name] = pinball(errors, LEVELS[:, None, None]).mean((0, 2))
    season = learnt.setting.usual_seasons[0]
    scores = scored(trials, weights, data, rows, horizon, season)
    by_series: Any = pd.DataFrame(losses).groupby(forecaster.catalogue.series_of(rows)).mean()
    scores.insert(1, "relative_crps", by_series.div(by_series[PRETRAINED], axis=0).median())
    words = (
        f"The scores are on {len(rows):,} of the last rows, which the network had not learnt from, {horizon} "
        f"step(s) ahead. The naive forecast is {naive_in_words(season)}."
    )
    return scores, {"Trial": words}


def _last_rows(catalogue: Catalogue, validated: Validated | None, horizon: int) -> RowNumbers:
    """An even sample of the validation rows, or else of the last quarter of each series."""
    series, cuts = np.arange(len(catalogue.begins)), 3 * catalogue.lengths // 4
    if validated is not None:
        series, cuts = validated.series, validated.cuts
    cuts = np.maximum(cuts, horizon)
    counts = (catalogue.lengths[series] - cuts).clip(0)
    most = MOST_ROWS if validated is None and len(series) == 1 else MOST_PANEL_ROWS
    chosen = np.linspace(0, counts.sum() - 1, min(most, counts.sum())).astype(int)
    owners = counts.cumsum().searchsorted(chosen, "right")
    rows = (catalogue.begins[series] + cuts - (counts.cumsum() - counts))[owners] + chosen
    return rows[~np.isnan(catalogue.data.targets[rows, 0])]


def _outlier_notes(forecaster: NetworkForecaster) -> tuple[str, ...]:
    data, series, found = forecaster.training, np.arange(len(forecaster.catalogue.begins)), []
    for begin in series[::BLOCK]:
        panel = Panel(forecaster.catalogue, series[begin : begin + BLOCK])
        slots = Reader(panel, forecaster.learnt.effects, None).outliers(LATEST_ROWS)
        found += panel.rows_at(slots).tolist()
    if not found:
        return ()
    labels, rows = data.labels.table.index, data.labels.positions
    listed = [f"{data.targets[i, 0]:g} at {row_name(labels[rows[i]])}" for i in found[:LISTED]]
    return (
        f"{data.target_names[0]!r} has {len(found)} value(s) far from their neighbours: "
        f"{', '.join(listed)}{', …' if len(found) > LISTED else ''}. The forecast gives them little "
        "weight. Correct any that is a mistake, or write NaN.",
    )
