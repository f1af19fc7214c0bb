"""A planner's scores of a backtest: MASE, WAPE, bias and coverage, beside the seasonal naive forecast."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.automatic.catalogue import Catalogue, Numbers
from jaxhmm.automatic.windowed import BLOCK, WindowForecaster
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import openings
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.tables import Request, join_blocks, of_target, quantile_name
from jaxhmm.support.compiling import float64

ByRow = Float[np.ndarray, " row"]


@float64()
def every_step(
    forecaster: WindowForecaster,
    data: Design,
    rows: RowNumbers,
    request: Request,
    horizon: int,
    sampling: Sampling,
) -> pd.DataFrame:
    """The whole forecasts of `horizon` steps that end on these `rows`, under the numbers of their rows."""
    steps = np.arange(1, horizon + 1)
    blocks = forecaster.leading_to(data, rows, steps, sampling, max(BLOCK // horizon, 1))
    answers = of_target(join_blocks(map(request.answer, blocks)), 0)
    rows = (rows[:, None] - horizon + steps).ravel()
    known = {"step": np.resize(steps, len(rows)), "observed": data.targets[rows, 0]}
    return pd.DataFrame(known | answers, rows)


def with_naive(
    parts: list[pd.DataFrame], data: Design, forecaster: WindowForecaster
) -> pd.DataFrame:
    """The `parts` that `every_step` gave, by series and origin, with `naive` and `scale`, under their labels.

    The naive forecast is the last value seen at the same point of the shorter season, or else the last of
    all. The scale is the mean absolute change over that season, on the rows before the origin.
    """
    table = pd.concat(parts)
    table = table.iloc[np.lexsort((table["step"], table.index - table["step"]))]
    rows, steps = table.index.to_numpy(), table["step"].to_numpy()
    values, owners, begins = data.targets[:, 0], data.first.cumsum() - 1, openings(data)
    seasons = Catalogue(data, forecaster.training, forecaster.setting).seasons[owners, 0]
    places = np.arange(len(data)) - begins

    def earlier(column: ByRow, rows: RowNumbers, lags: Numbers) -> ByRow:
        return np.where(places[rows] >= lags, column[(rows - lags).clip(0)], np.nan)

    latest = pd.Series(values).groupby(owners).ffill().to_numpy()
    in_season = pd.Series(values).groupby(begins + places % seasons).ffill().to_numpy()
    naive = earlier(in_season, rows, seasons[rows] * -(-steps // seasons[rows]))
    naive = np.where(np.isnan(naive), earlier(latest, rows, steps), naive)
    changes = pd.Series(np.abs(values - earlier(values, np.arange(len(data)), seasons)))
    sums, counts = (each.groupby(owners).cumsum() for each in (changes.fillna(0), changes.notna()))
    scale = earlier((sums / counts).to_numpy(), rows, steps)
    return table.assign(naive=naive, scale=scale).set_axis(data.index[rows])


def accuracy_of(forecasts: Any, levels: tuple[float, ...], **groups: Any) -> pd.DataFrame:
    """A row of scores for each of the `groups` of pandas' `groupby`. `Backtest` has their formulas."""
    is_scored = forecasts[["observed", "mean", "naive"]].notna().all(axis=1).to_numpy()
    observed, scale = forecasts["observed"].where(is_scored), forecasts["scale"]
    size, scale = observed.abs().groupby(**groups).sum(), scale.where(scale > 0)
    scores = {"rows": observed.groupby(**groups).count()}
    for prefix, column in ("", "mean"), ("naive_", "naive"):
        errors = forecasts[column] - observed
        scores[f"{prefix}mase"] = (errors.abs() / scale).groupby(**groups).mean()
        scores[f"{prefix}wape"] = errors.abs().groupby(**groups).sum() / size.where(size > 0)
        scores[f"{prefix}bias"] = errors.groupby(**groups).sum() / size.where(size > 0)
        if len(levels) > 1 and not prefix:
            low, high = (forecasts[quantile_name(level)] for level in (min(levels), max(levels)))
            is_within = (low <= observed) & (observed <= high)
            scores["coverage"] = is_within.groupby(**groups).sum() / scores["rows"]
    return pd.DataFrame(scores)
