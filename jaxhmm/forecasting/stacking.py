"""Weights for several fits, from their predictions of rows that none was fitted to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design
from jaxhmm.data.sequences import RowNumbers, openings, take
from jaxhmm.forecasting.combined import for_member
from jaxhmm.forecasting.mixture import stacking_weights
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.scores import Trial, trial, warn_of_rough_densities

HELD_OUT = 0.25
# Of a long series, so many of the rows held out are scored, along so many paths.
MAX_ROWS, PATHS = 1024, 500
# Each fit is credited with so many rows, since the best on a few rows is seldom the best on the next.
PSEUDO_ROWS = 1.0


def held_out(data: Design) -> np.ndarray:
    """Which rows are in the last quarter of their sequence's table, up to its last value."""
    past, sequence = data.labels.columns.longest_lag, data.first.cumsum() - 1
    place = np.arange(len(data)) - openings(data) + past
    lengths = np.maximum.reduceat(
        (place + 1) * ~np.isnan(data.targets).all(1), np.flatnonzero(data.first)
    )
    return place >= np.maximum(lengths[sequence] * (1 - HELD_OUT), past + 1)


def to_score(data: Design, chosen: np.ndarray, most: int = MAX_ROWS) -> RowNumbers:
    """Those of the `chosen` rows that have their targets; of very many, an even sample."""
    rows = np.flatnonzero(chosen & ~np.isnan(data.targets).any(1))
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


def earlier_part(own: Design, places: RowNumbers, is_held_out: np.ndarray) -> Design:
    """`own` without the rows held out of the common design, whose rows are at its `places`."""
    return take(own, np.setdiff1d(np.arange(len(own)), places[is_held_out]))


def trial_of(
    forecaster: Predictor, data: Design, rows: RowNumbers, horizon: int, seed: int
) -> Trial:
    """`data` is the common design."""
    own, places = for_member(forecaster, data)
    return trial(forecaster, own, places[rows], horizon, Sampling(PATHS, seed))


def weighed(
    trials: Mapping[str, Trial], data: Design, rows: RowNumbers, horizon: int
) -> pd.DataFrame:
    """Each fit's weight and scores, and then those of the naive forecast."""
    densities = np.array([trial.log_densities for trial in trials.values()])
    if not (usable := np.isfinite(densities).any(0)).any():
        raise ValueError(f"None of the rows held out can be predicted {horizon} step(s) ahead.")
    densities = densities[:, usable]
    name = max(trials, key=lambda name: np.square(trials[name].errors).sum())
    warn_of_rough_densities(
        trials[name].errors, f"The weight of {name!r}", "Weigh the models at a shorter horizon"
    )
    # Where a gap hides a row from a fit, it is taken to do as the others did.
    known = np.where(np.isfinite(densities), densities, np.nan)
    densities = np.where(np.isnan(densities), np.nanmean(known, 0), densities)
    # Predictions of several steps overlap, so their rows are worth less.
    weights = stacking_weights(densities, PSEUDO_ROWS * np.sqrt(horizon))
    return scored(trials, weights, data, rows, horizon, 1)


def scored(
    trials: Mapping[str, Trial],
    weights: np.ndarray,
    data: Design,
    rows: RowNumbers,
    horizon: int,
    season: int,
) -> pd.DataFrame:
    """That table, for these `weights`. Each score is over the rows that were predicted."""
    observed, naive = data.targets[rows], _naive(data, rows, horizon, season)
    scores = [
        [weight, _mean(each.log_densities), np.sqrt(_mean(np.square(observed - each.means)))]
        for weight, each in zip([*weights, np.nan], [*trials.values(), naive], strict=True)
    ]
    names = pd.Index([*trials, "naive forecast"], name="model")
    return pd.DataFrame(scores, names, pd.Index(["weight", "log_score", "rmse"]))


def naive_in_words(season: int) -> str:
    return "the last value seen" + f" at the same point of the season of {season}" * (season > 1)


def _naive(data: Design, rows: RowNumbers, horizon: int, season: int) -> Trial:
    """The last value seen at that point of the season, with normal errors as large as they were before."""
    source, lag = data.labels, season * -(-horizon // season)
    values = source.table.to_numpy()[:, : data.targets.shape[1]]
    has_past = np.arange(len(data)) - openings(data) + source.columns.longest_lag >= lag
    means = np.where(has_past[:, None], values[(source.positions - lag).clip(0)], np.nan)
    squares = np.square(data.targets - means)
    variance = np.array([_mean(column) for column in np.delete(squares, rows, 0).T])
    variance = np.where(variance > 0, variance, np.nan)
    log_densities = -(squares[rows] / variance + np.log(2 * np.pi * variance)).sum(1) / 2
    return Trial(log_densities, np.zeros(len(rows)), means[rows])


def _mean(values: Any) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan
