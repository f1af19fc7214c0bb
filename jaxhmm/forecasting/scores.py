"""How good predictions were."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.distribution import Cost, Distribution, Values
from jaxhmm.forecasting.predictions import answers, distributions
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.risk import exceedance_tests, hits_and_chances, values_at_risk
from jaxhmm.forecasting.tables import (
    Answers,
    Request,
    exceedance_name,
    join_blocks,
    of_target,
    quantile_name,
    require_no_angles,
    risk_name,
    symbol_name,
)
from jaxhmm.models.criteria import pinball
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import FitWarning, as_python, warn
from jaxhmm.support.spreads import is_rounding, spread_of

# CRPS is twice the pinball loss averaged over all levels. These levels crowd towards the tails,
# where the loss bends, and take a normal distribution's CRPS to about one part in a thousand.
_ANGLES = (np.arange(40) + 0.5) * np.pi / 40
LEVELS, WEIGHTS = (1 - np.cos(_ANGLES)) / 2, np.sin(_ANGLES) / np.sin(_ANGLES).sum()


# For each row, level and target: whether it was beyond its quantile, and the probability of that.
Hits = Float[np.ndarray, "row level target 2"]


class Trial(NamedTuple):
    """Predictions of some rows, with the `errors` of simulated log-densities. NaN is no prediction."""

    log_densities: Float[np.ndarray, " row"]
    errors: Float[np.ndarray, " row"]
    means: Values


@float64()
def trial(
    forecaster: Predictor, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling
) -> Trial:
    observed, blocks, begin = untransformed(data).targets[rows], [], 0
    for each in forecaster.distributions(data, rows, horizon, sampling, None):
        own = observed[begin : (begin := begin + len(each.valid))]
        blocks.append((*each.log_density_with_error(own), each.mean()))
    return Trial(*map(np.concatenate, zip(*blocks, strict=True)))


@float64()
def row_scores(
    forecaster: Predictor,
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
    targets, blocks, hits, errors = untransformed(data).targets, [], [], []
    for part, distribution in distributions(forecaster, data, rows, horizon, sampling):
        observed = targets[part]
        columns: Answers = {"observed": observed, **request.answer(distribution)}
        if not all(request.symbols):
            crps = _crps(distribution, observed)
            columns |= {(i, "crps"): crps[:, i] for i, own in enumerate(request.symbols) if not own}
        log_score, error = distribution.log_density_with_error(observed)
        blocks.append(columns | {"log_score": np.broadcast_to(log_score[:, None], observed.shape)})
        levels, name = (
            (request.risk, risk_name) if request.risk else (request.quantiles, quantile_name)
        )
        each = [of_target(columns, i) for i in range(observed.shape[1])]
        blank = np.full(len(part), np.nan)  # A target of text has no quantiles.
        quantiles = [np.transpose([own.get(name(p), blank) for own in each]) for p in levels]
        hits.append(_hits(distribution, levels, quantiles, observed))
        errors.append(error)
    warn_of_rough_densities(
        np.concatenate(errors), "The log score", "Give more paths=, or use the CRPS"
    )
    columns = join_blocks(blocks)
    if (of_points := forecaster.for_points()) is not forecaster:
        columns |= answers(of_points, data, rows, request.points, horizon, sampling)
    return columns, np.concatenate(hits)


@float64()
def risk_hits(
    forecaster: Predictor,
    data: Design,
    rows: RowNumbers,
    levels: Sequence[float],
    horizon: int,
    sampling: Sampling,
) -> Hits:
    targets, hits = untransformed(data).targets, []
    for part, distribution in distributions(forecaster, data, rows, horizon, sampling):
        require_no_angles(distribution)
        hits.append(
            _hits(distribution, levels, values_at_risk(distribution, levels), targets[part])
        )
    return np.concatenate(hits)


def _hits(
    distribution: Distribution, levels: Sequence[float], quantiles: Any, observed: Values
) -> Hits:
    hits = np.zeros((len(observed), len(levels), observed.shape[1], 2))
    for i, (level, quantile) in enumerate(zip(levels, quantiles, strict=True)):
        hits[:, i] = hits_and_chances(distribution, level, quantile, observed)
    return hits


def warn_of_rough_densities(errors: Float[np.ndarray, " row"], what: str, cure: str) -> None:
    """The log of a density that rests on one or two paths is too low, on average."""
    if (rough := np.sum(errors > 2**-0.5)) > max(1, 0.02 * len(errors)):
        warn(
            f"{what} may be far too low: on {rough} of {len(errors)} rows, fewer than two simulated "
            f"paths came near the value. {cure}.",
            FitWarning,
        )


def _crps(distribution: Distribution, observed: Values) -> Values:
    """For an angle it is that of Grimit, Gneiting, Berrocal and Johnson (2006), in angular distance."""
    quantiles = distribution.quantiles(LEVELS.tolist(), Cost.LOW)
    crps = 2 * np.tensordot(WEIGHTS, pinball(observed - quantiles, LEVELS[:, None, None]), 1)
    for i in np.flatnonzero(distribution.support.circular):
        own = quantiles[..., i]
        apart = sum(
            w * WEIGHTS @ np.abs(wrapped(own - q)) for w, q in zip(WEIGHTS, own, strict=True)
        )
        crps[:, i] = WEIGHTS @ np.abs(wrapped(own - observed[:, i])) - apart / 2
    return crps


def average_scores(
    rows: Mapping[Any, np.ndarray], request: Request, data: Design, circular: Any = False
) -> pd.Series | pd.DataFrame:
    """Means over the rows that have both a prediction and an observation; a column per target."""
    scores, symbols = {}, data.labels.columns.symbols
    for i, target in enumerate(data.labels.columns.targets):
        own = of_target(rows, i)
        usable = ~np.any([np.isnan(values) for values in own.values()], 0)
        if not usable.any():
            raise ValueError(
                f"No row has both a prediction and an observation of {as_python(target)!r}."
            )
        own = {name: values[usable] for name, values in own.items()}
        is_angle = np.broadcast_to(circular, len(symbols))[i]
        scores[target] = (
            _average_symbols(own, symbols[i]) if symbols[i] else _average(own, request, is_angle)
        )
    table = pd.DataFrame(scores)
    return table.iloc[:, 0] if len(scores) == 1 else table


def exceedance_table(
    hits: Hits, levels: Sequence[float], targets: Sequence[Any], follows: Bool[np.ndarray, " row"]
) -> pd.DataFrame:
    """The tests of each level; with several targets, under each that has quantiles."""
    if not len(levels):
        raise ValueError("There are no quantiles to test. Ask for some, such as 0.01 and 0.05.")
    tested = np.flatnonzero(~np.isnan(hits[..., 0]).all((0, 1))).tolist() or [0]
    tables = {
        targets[i]: exceedance_tests(hits[:, :, i, 0].T, hits[:, :, i, 1].T, levels, follows)
        for i in tested
    }
    return pd.concat(tables) if len(targets) > 1 else tables[targets[0]]


def _average_symbols(
    rows: dict[str, Float[np.ndarray, " row"]], symbols: Sequence[str]
) -> dict[str, float]:
    likeliest = np.argmax([rows[symbol_name(symbol)] for symbol in symbols], 0)
    return {
        "rows": float(len(likeliest)),
        "log_score": rows["log_score"].mean(),
        "accuracy": float(np.mean(likeliest == rows["observed"])),
    }


def _average(
    rows: dict[str, Float[np.ndarray, " row"]], request: Request, is_angle: bool
) -> dict[str, float]:
    observed, variance = rows["observed"], spread_of(rows["observed"]) ** 2
    if is_angle:  # Each distance is taken the shorter way round.
        variance = np.square(wrapped(observed - np.angle(np.exp(1j * observed).mean()))).mean()
        variance *= ~is_rounding(np.sqrt(variance), np.pi)
        observed = wrapped(observed, rows["mean"])
    scores = {"rows": float(len(observed))}
    if "mean" in rows:
        squared = np.square(observed - rows["mean"]).mean()
        scores |= {"rmse": np.sqrt(squared), "nmse": squared / variance if variance else np.nan}
        scores |= {"log_score": rows["log_score"].mean(), "crps": rows["crps"].mean()}
    if levels := request.quantiles:
        quantiles = {level: rows[quantile_name(level)] for level in levels}
        scores["pinball"] = float(np.mean([pinball(observed - q, p) for p, q in quantiles.items()]))
        if len(levels) > 1:
            low, high = quantiles[min(levels)], quantiles[max(levels)]
            scores["coverage"] = ((low <= observed) & (observed <= high)).mean()
    for threshold in request.exceed:
        chances = rows[exceedance_name(threshold)]
        scores[f"brier(>{threshold:.15g})"] = np.square(
            chances - (rows["observed"] > threshold)
        ).mean()
    return scores
