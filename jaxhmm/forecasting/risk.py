"""Volatility, value at risk and expected shortfall, and tests of how often a quantile is exceeded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.forecasting.inversion import invert
from jaxhmm.forecasting.predictive import Predictive, Values


def volatility(law: Predictive) -> Values:
    """The standard deviation of each row's law."""
    centre = law.mean()
    if law.has_closed_form("conditional_variance"):
        return np.sqrt(law.expected(_squared_distance, centre))
    return np.sqrt(law.expected_of_draws(lambda draws: (draws - centre[..., None]) ** 2))


def values_at_risk(
    law: Predictive, levels: Sequence[float]
) -> Float[np.ndarray, "level row target"]:
    """Far in a tail, the mean of the paths' cdfs is much steadier than a quantile of their draws."""
    if not (levels and law.has_closed_form("expected_deficit")):
        return law.quantiles(levels)
    found = invert(law.cdf, levels, np.nan_to_num(law.mean()), law.scale, law.discrete)
    return np.where(law.valid[:, None], found, np.nan)


def shortfall(law: Predictive, level: float, quantile: Values) -> Values:
    """The mean of the law's lowest share `level`; or for a level above a half, of all beyond it."""
    if law.has_closed_form("expected_deficit"):
        beyond = law.expected(_deficit, quantile) + (level > 0.5) * (law.mean() - quantile)
    else:
        side = 1 if level > 0.5 else -1
        beyond = law.expected_of_draws(lambda draws: (side * (draws - quantile[..., None])).clip(0))
    return quantile + beyond / (1 - level) if level > 0.5 else quantile - beyond / level


def _squared_distance(law: Any, output: Any, centre: Any) -> Any:
    return law.conditional_variance(output) + (law.mean(output) - centre) ** 2


def _deficit(law: Any, output: Any, values: Any) -> Any:
    return law.expected_deficit(output, values)


def exceedance_tests(
    observed: Float[np.ndarray, " row"],
    quantiles: Sequence[Float[np.ndarray, " row"]],
    levels: Sequence[float],
    follows: Bool[np.ndarray, " row"],
) -> pd.DataFrame:
    """A row for each level. `follows` says which rows come straight after the one before."""
    rows = []
    for level, quantile in zip(levels, quantiles, strict=True):
        usable, share = ~np.isnan(observed + quantile), min(level, 1 - level)
        hits = (observed > quantile if level > 0.5 else observed < quantile).astype(int)
        counts = np.bincount(hits[usable], minlength=2)
        if not counts.sum():
            raise ValueError("No row has both a prediction and an observation.")
        coverage = 2 * (_greatest(counts) - counts @ np.log([1 - share, share]))
        paired = follows[1:] & usable[1:] & usable[:-1]
        moves = np.bincount((2 * hits[:-1] + hits[1:])[paired], minlength=4).reshape(2, 2)
        independence = 2 * (sum(map(_greatest, moves)) - _greatest(moves.sum(0)))
        statistics = np.array([coverage, independence, coverage + independence]).clip(0)
        p_values = scipy.special.chdtrc([1, 1, 2], statistics)
        rows.append([counts.sum(), share * counts.sum(), counts[1], *p_values])
    names = ["rows", "expected", "exceedances", "kupiec_p", "independence_p", "christoffersen_p"]
    return pd.DataFrame(rows, pd.Index(levels, name="level"), pd.Index(names))


def _greatest(counts: np.ndarray) -> float:
    """The log-likelihood of counts, at their own shares."""
    return scipy.special.xlogy(counts, counts / max(counts.sum(), 1)).sum()
