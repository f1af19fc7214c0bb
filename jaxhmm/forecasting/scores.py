"""How good predictions were: the scores of each row, their averages, and those of the naive forecast."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.sequences import openings
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting import tables
from jaxhmm.forecasting.diagnostics import Hits, hits_of
from jaxhmm.forecasting.distribution import ByRow, Cost, Distribution, Values
from jaxhmm.forecasting.plausibility import warn_of_rough_densities
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.tables import Answers, Request, of_target, quantile_name
from jaxhmm.models.criteria import pinball
from jaxhmm.support.arrays import is_rounding, varies, wrapped
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import as_python

# CRPS is twice the pinball loss averaged over all levels. These levels crowd towards the tails,
# where the loss bends, and take a normal distribution's CRPS to about one part in a thousand.
_ANGLES = (np.arange(40) + 0.5) * np.pi / 40
LEVELS, WEIGHTS = (1 - np.cos(_ANGLES)) / 2, np.sin(_ANGLES) / np.sin(_ANGLES).sum()


@float64()
def row_scores(
    predictor: Predictor,
    data: Design,
    rows: RowNumbers,
    request: Request,
    horizon: int,
    sampling: Sampling,
) -> tuple[Answers, Hits]:
    """Each row's prediction, what was observed, its CRPS and its log score.

    The hits are of the levels of risk, or else of the quantiles.
    """
    request = request._replace(symbols=data.labels.columns.symbols)
    targets = untransformed(data).targets
    blocks, hits, errors = [], [], []
    levels = request.risk or request.quantiles
    names = [*map(tables.risk_name if request.risk else quantile_name, levels)]
    for part, distribution in tables.distributions(predictor, data, rows, horizon, sampling):
        observed = targets[part]
        columns: Answers = {"observed": observed, **request.answer(distribution)}
        if not all(request.symbols):
            crps = _crps(distribution, observed)
            columns |= {(i, "crps"): crps[:, i] for i, own in enumerate(request.symbols) if not own}
        log_score, error = distribution.log_density(observed)
        blocks.append(columns | {"log_score": np.broadcast_to(log_score[:, None], observed.shape)})
        each = [of_target(columns, i) for i in range(observed.shape[1])]
        blank = np.full(len(part), np.nan)  # A target of text has no quantiles.
        quantiles = [np.transpose([own.get(name, blank) for own in each]) for name in names]
        hits.append(hits_of(distribution, levels, np.array(quantiles), observed))
        errors.append(error)
    cure = "Give more paths=, or use the CRPS"
    warn_of_rough_densities(np.concatenate(errors), "The log score", cure)
    columns = tables.join_blocks(blocks)
    if (of_points := predictor.for_points()) is not predictor:
        columns |= tables.answers(of_points, data, rows, request.points, horizon, sampling)
    return columns, np.concatenate(hits)


def _crps(distribution: Distribution, observed: Values) -> Values:
    """For an angle it is that of Grimit, Gneiting, Berrocal and Johnson (2006), in angular distance."""
    quantiles = distribution.quantiles(LEVELS.tolist(), Cost.LOW)
    crps = 2 * np.tensordot(WEIGHTS, pinball(observed - quantiles, LEVELS[:, None, None]), 1)
    for i in np.flatnonzero(distribution.support.circular):
        own = quantiles[..., i]
        apart = WEIGHTS @ [WEIGHTS @ np.abs(wrapped(own - quantile)) for quantile in own]
        crps[:, i] = WEIGHTS @ np.abs(wrapped(own - observed[:, i])) - apart / 2
    return crps


def average_scores(
    rows: Mapping[Any, np.ndarray], request: Request, data: Design, circular: ArrayLike = False
) -> pd.Series | pd.DataFrame:
    """Means over the rows that have both a prediction and an observation; a column per target."""
    scores, symbols = {}, data.labels.columns.symbols
    for i, target in enumerate(data.labels.columns.targets):
        own = of_target(rows, i)
        usable = ~np.any([np.isnan(values) for values in own.values()], 0)
        if not usable.any():
            name = as_python(target)
            raise ValueError(f"No row has both a prediction and an observation of {name!r}.")
        own = {name: values[usable] for name, values in own.items()}
        if symbols[i]:
            scores[target] = _average_symbols(own, symbols[i])
        else:
            scores[target] = _average(own, request, np.broadcast_to(circular, len(symbols))[i])
    table = pd.DataFrame(scores)
    return table.iloc[:, 0] if len(scores) == 1 else table


def _average_symbols(rows: dict[str, ByRow], symbols: Sequence[str]) -> dict[str, float]:
    likeliest = np.argmax([rows[tables.symbol_name(symbol)] for symbol in symbols], 0)
    return {
        "rows": float(len(likeliest)),
        "log_score": rows["log_score"].mean(),
        "accuracy": float(np.mean(likeliest == rows["observed"])),
    }


def _average(rows: dict[str, ByRow], request: Request, is_angle: bool) -> dict[str, float]:
    observed = rows["observed"]
    spread = _root_mean_square(observed - observed.mean()) if varies(observed) else 0
    if is_angle:  # Each distance is taken the shorter way round.
        spread = _root_mean_square(wrapped(observed - np.angle(np.exp(1j * observed).mean())))
        spread = 0 if is_rounding(spread, np.pi) else spread
        observed = wrapped(observed, rows["mean"])
    scores = {"rows": float(len(observed))}
    if "mean" in rows:
        rmse = _root_mean_square(observed - rows["mean"])
        scores |= {"rmse": rmse, "nmse": np.square(rmse / spread) if spread else np.nan}
        scores |= {"log_score": rows["log_score"].mean(), "crps": rows["crps"].mean()}
    if levels := request.quantiles:
        quantiles = {level: rows[quantile_name(level)] for level in levels}
        scores["pinball"] = float(np.mean([pinball(observed - q, p) for p, q in quantiles.items()]))
        if len(levels) > 1:
            low, high = quantiles[min(levels)], quantiles[max(levels)]
            scores["coverage"] = ((low <= observed) & (observed <= high)).mean()
    for threshold in request.exceed:
        errors = rows[tables.exceedance_name(threshold)] - (rows["observed"] > threshold)
        scores[f"brier(>{threshold:.15g})"] = np.square(errors).mean()
    return scores


class Trial(NamedTuple):
    """Predictions of some rows, with the `errors` of simulated log-densities. NaN is no prediction."""

    log_densities: ByRow
    errors: ByRow
    means: Values


@float64()
def trial(
    predictor: Predictor, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling
) -> Trial:
    observed, blocks, begin = untransformed(data).targets[rows], [], 0
    for each in predictor.distributions(data, rows, horizon, sampling, None):
        own = observed[begin : (begin := begin + len(each.valid))]
        blocks.append((*each.log_density(own), each.mean()))
    return Trial(*map(np.concatenate, zip(*blocks, strict=True)))


def scored(
    trials: Mapping[str, Trial],
    weights: np.ndarray,
    data: Design,
    rows: RowNumbers,
    horizon: int,
    season: int,
) -> pd.DataFrame:
    """Each trial's weight, and its scores on the `rows` that it predicted; then the naive forecast's."""
    observed, naive = data.targets[rows], _naive(data, rows, horizon, season)
    scores = [
        [weight, _mean(each.log_densities), _root_mean_square(observed - each.means)]
        for weight, each in zip([*weights, np.nan], [*trials.values(), naive], strict=True)
    ]
    names = pd.Index([*trials, "naive forecast"], name="model")
    return pd.DataFrame(scores, names, pd.Index(["weight", "log_score", "rmse"]))


def naive_in_words(season: int) -> str:
    when = f" at the same point of the season of {season}" if season > 1 else ""
    return f"the last value seen{when}"


def _naive(data: Design, rows: RowNumbers, horizon: int, season: int) -> Trial:
    """The last value seen at that point of the season, with normal errors as large as they were before."""
    source, lag = data.labels, season * -(-horizon // season)
    values = source.table.to_numpy()[:, : data.targets.shape[1]]
    has_past = np.arange(len(data)) - openings(data) + source.columns.longest_lag >= lag
    means = np.where(has_past[:, None], values[(source.positions - lag).clip(0)], np.nan)
    errors = data.targets - means
    spreads = np.array([_root_mean_square(each) or np.nan for each in np.delete(errors, rows, 0).T])
    squares = np.square(errors[rows] / spreads)
    log_densities = -((squares + np.log(2 * np.pi)) / 2 + np.log(spreads)).sum(1)
    return Trial(log_densities, np.zeros(len(rows)), means[rows])


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def _root_mean_square(values: np.ndarray) -> float:
    """Of those that are not NaN. `hypot` squares nothing, so it neither overflows nor underflows."""
    known = values[~np.isnan(values)]
    return float(np.hypot.reduce(known, initial=0) / np.sqrt(known.size)) if known.size else np.nan
