"""How good predictions were."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, labels
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.predictive import Predictive, Values
from jaxhmm.forecasting.risk import exceedance_tests
from jaxhmm.forecasting.tables import (
    Answers,
    Request,
    exceedance_name,
    join_blocks,
    of_target,
    quantile_name,
    symbol_name,
)
from jaxhmm.models.criteria import pinball
from jaxhmm.support.angles import wrapped
from jaxhmm.support.spreads import is_rounding, spread_of

# CRPS is twice the pinball loss averaged over all levels. These levels crowd towards the tails,
# where the loss bends, and take a normal law's CRPS to about one part in a thousand.
_ANGLES = (np.arange(40) + 0.5) * np.pi / 40
LEVELS, WEIGHTS = (1 - np.cos(_ANGLES)) / 2, np.sin(_ANGLES) / np.sin(_ANGLES).sum()


def row_scores(
    laws: Iterable[Predictive], data: Design, rows: RowNumbers, request: Request
) -> Answers:
    """Each row's prediction and quantiles, what was observed, its CRPS and its log score."""
    request = request._replace(symbols=labels(data).columns.symbols)
    blocks, begin = [], 0
    for law in laws:
        observed = data.targets[rows[begin : (begin := begin + len(law.valid))]]
        columns: Answers = {"observed": observed, **request.answer(law)}
        if not all(request.symbols):
            crps = _crps(law, observed)
            columns |= {(i, "crps"): crps[:, i] for i, own in enumerate(request.symbols) if not own}
        joint = np.broadcast_to(law.log_density(observed)[:, None], observed.shape)
        blocks.append(columns | {"log_score": joint})
    return join_blocks(blocks)


def _crps(law: Predictive, observed: Values) -> Values:
    """For an angle it is that of Grimit, Gneiting, Berrocal and Johnson (2006), in angular distance."""
    quantiles = law.rough_quantiles(LEVELS.tolist())
    crps = 2 * np.tensordot(WEIGHTS, pinball(observed - quantiles, LEVELS[:, None, None]), 1)
    for i in np.flatnonzero(law.circular):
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
    scores, symbols = {}, labels(data).columns.symbols
    for i, target in enumerate(labels(data).columns.targets):
        own = of_target(rows, i)
        usable = ~np.any([np.isnan(values) for values in own.values()], 0)
        if not usable.any():
            raise ValueError(f"No row has both a prediction and an observation of {target!r}.")
        own = {name: values[usable] for name, values in own.items()}
        is_angle = np.broadcast_to(circular, len(symbols))[i]
        scores[target] = (
            _average_symbols(own, symbols[i]) if symbols[i] else _average(own, request, is_angle)
        )
    table = pd.DataFrame(scores)
    return table.iloc[:, 0] if len(scores) == 1 else table


def exceedance_table(predictions: pd.DataFrame, follows: Any) -> pd.DataFrame:
    """The tests of each column of values at risk, or else of quantiles; with several targets, under each."""
    if predictions.columns.nlevels > 1:
        targets = predictions.columns.unique(0)
        each: Any = [predictions[target] for target in targets]
        return pd.concat([exceedance_table(own, follows) for own in each], keys=targets)
    prefix = "VaR" if any(str(name).startswith("VaR") for name in predictions) else "q"
    found = {
        float(match[1]): predictions[name].to_numpy()
        for name in predictions
        if (match := re.fullmatch(rf"{prefix}(\d.*)", str(name)))
    }
    if not found:
        raise ValueError("There are no quantiles to test. Ask for some, such as 0.01 and 0.05.")
    return exceedance_tests(
        predictions["observed"].to_numpy(), list(found.values()), list(found), follows
    )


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
