"""Volatility, value at risk and expected shortfall, and tests of how often a quantile is exceeded."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.forecasting.distribution import ByLevel, Cost, Distribution, Values

Hits = Float[np.ndarray, " row"]


def volatility(distribution: Distribution) -> Values:
    """The standard deviation of each row."""
    return np.sqrt(distribution.mean_square_about(distribution.mean()))


def values_at_risk(distribution: Distribution, levels: Sequence[float]) -> ByLevel:
    return distribution.quantiles(levels, Cost.SIMULATED)


def shortfall(distribution: Distribution, level: float, quantile: Values) -> Values:
    """The mean of the lowest share `level`; or for a level above a half, of all beyond it."""
    side = 1 if level > 0.5 else -1
    return quantile + side * distribution.mean_beyond(quantile, side) / min(level, 1 - level)


def hits_and_chances(
    distribution: Distribution, level: float, quantile: Values, observed: Values
) -> Float[np.ndarray, "row target 2"]:
    """Whether each value lies beyond its quantile, and the probability that it would.

    That is the level's own tail, unless values such as counts have probabilities of their own.
    """
    support, chances = distribution.support, np.full(observed.shape, min(level, 1 - level))
    edge = quantile if level > 0.5 else support.just_below(quantile)
    if support.has_atoms.any():
        below = distribution.cdf(edge)
        chances = np.where(support.has_atoms, 1 - below if level > 0.5 else below, chances)
    hits = np.where(np.isnan(observed + quantile), np.nan, (observed > edge) == (level > 0.5))
    return np.stack([hits, chances], 2)


def exceedance_tests(
    hits: Iterable[Hits],
    chances: Iterable[Float[np.ndarray, " row"]],
    levels: Sequence[float],
    follows: Bool[np.ndarray, " row"],
) -> pd.DataFrame:
    """A row for each level. `follows` says which rows come straight after the one before.

    Each test is a likelihood ratio, against a common shift in the log-odds of a hit. Where all rows
    have one probability, those are Kupiec's and Christoffersen's.
    """
    rows = []
    for hit, chance in zip(hits, chances, strict=True):
        if not (usable := ~np.isnan(hit)).any():
            raise ValueError("No row has both a prediction and an observation.")

        def gain(chosen: np.ndarray, hit: Hits = hit, chance: np.ndarray = chance) -> float:
            return _gain(hit[chosen], chance[chosen])

        paired, after_hit = follows & usable & np.append(False, usable[:-1]), np.roll(hit, 1) == 1
        coverage = 2 * gain(usable)
        independence = 2 * (gain(paired & after_hit) + gain(paired & ~after_hit) - gain(paired))
        statistics = np.array([coverage, independence, coverage + independence]).clip(0)
        p_values = scipy.special.chdtrc([1, 1, 2], statistics)
        rows.append([usable.sum(), chance[usable].sum(), int(hit[usable].sum()), *p_values])
    names = ["rows", "expected", "exceedances", "kupiec_p", "independence_p", "christoffersen_p"]
    return pd.DataFrame(rows, pd.Index(levels, name="level"), pd.Index(names))


def _gain(hits: Hits, chances: Float[np.ndarray, " row"]) -> float:
    """What the log-likelihood of `hits` gains if their log-odds take the best common shift."""
    odds = scipy.special.logit(chances.clip(1e-300, 1 - 1e-16))

    def log_likelihood(shift: float) -> float:
        return scipy.special.log_expit((2 * hits - 1) * (odds + shift)).sum()

    if not 0 < hits.sum() < len(hits):  # An infinite shift explains them all.
        return -log_likelihood(0)
    best = scipy.optimize.brentq(lambda x: (scipy.special.expit(odds + x) - hits).sum(), -800, 800)
    return log_likelihood(best) - log_likelihood(0)  # pyright: ignore[reportArgumentType]
