"""Checks of a fit: its pseudo-residuals and their autocorrelation, and how often quantiles are exceeded."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.distribution import ByLevel, ByRow, Cost, Distribution, RowMask, Values
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.tables import distributions, require_no_angles
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.compiling import float64

# For each row, level and target: whether it was beyond its quantile, and the probability of that.
Hits = Float[np.ndarray, "row level target 2"]


def pseudo_residuals(distribution: Distribution, targets: Values, seed: int) -> Values:
    """Φ⁻¹ of the predictive cdf at each observation; for a count, at a random point of its jump."""
    support = distribution.support
    if support.circular.any():
        targets = np.where(support.circular, wrapped(targets, distribution.mean()), targets)
    parts = np.random.default_rng(seed).random(targets.shape)
    # Each tail is precise only where it is the lighter one.
    lower = distribution.log_tail(targets, -1, 1 - parts)
    upper = distribution.log_tail(np.where(lower > np.log(0.5), targets, np.nan), 1, parts)
    residuals = np.where(upper < lower, -1, 1) * scipy.special.ndtri_exp(np.fmin(lower, upper))
    return np.where(np.isnan(targets), np.nan, residuals)


def ljung_box(residuals: Values, first: RowMask, lags: int) -> dict[str, Values]:
    """For each lag: the autocorrelation, and the test that it and all before it are zero.

    Only pairs of observed rows within one sequence count.
    """
    seen, sequence = ~np.isnan(residuals), np.cumsum(first)[:, None]
    count = seen.sum(0)
    if lags >= count.min():
        raise ValueError(f"{lags} lags need more than the {count.min()} residuals that there are.")
    centred = np.where(seen, residuals - np.nanmean(residuals, 0), 0)
    products, pairs = [], []
    for lag in range(1, lags + 1):
        paired = seen[lag:] & seen[:-lag] & (sequence[lag:] == sequence[:-lag])
        products.append((paired * centred[lag:] * centred[:-lag]).sum(0))
        pairs.append(paired.sum(0))
    correlation = np.array(products) / np.square(centred).sum(0)
    statistic = count * (count + 2) * np.cumsum(correlation**2 / np.maximum(pairs, 1), 0)
    p_value = scipy.special.chdtrc(np.cumsum(np.array(pairs) > 0, 0), statistic)
    return {"autocorrelation": correlation, "ljung_box": statistic, "p_value": p_value}


@float64()
def risk_hits(
    predictor: Predictor,
    data: Design,
    rows: RowNumbers,
    levels: Sequence[float],
    horizon: int,
    sampling: Sampling,
) -> Hits:
    """Whether each of the `rows` went beyond its value at risk, at each of these `levels`."""
    targets, hits = untransformed(data).targets, []
    for part, distribution in distributions(predictor, data, rows, horizon, sampling):
        require_no_angles(distribution)
        quantiles = distribution.quantiles(levels, Cost.SIMULATED)
        hits.append(hits_of(distribution, levels, quantiles, targets[part]))
    return np.concatenate(hits)


def hits_of(
    distribution: Distribution, levels: Sequence[float], quantiles: ByLevel, observed: Values
) -> Hits:
    """The probability of a hit is the level's own tail, unless the values have masses, as counts do."""
    support = distribution.support
    hits = np.zeros((len(observed), len(levels), observed.shape[1], 2))
    for i, (level, quantile) in enumerate(zip(levels, quantiles, strict=True)):
        is_upper, chances = level > 0.5, min(level, 1 - level)
        edge = quantile if is_upper else support.just_below(quantile)
        if support.has_atoms.any():
            below = distribution.cdf(edge)
            chances = np.where(support.has_atoms, 1 - below if is_upper else below, chances)
        is_hit = np.where(np.isnan(observed + quantile), np.nan, (observed > edge) == is_upper)
        hits[:, i, :, 0], hits[:, i, :, 1] = is_hit, chances
    return hits


def exceedance_table(
    hits: Hits, levels: Sequence[float], targets: Sequence[Hashable], follows: RowMask
) -> pd.DataFrame:
    """The tests of each level; with several targets, under each that has quantiles."""
    if not len(levels):
        raise ValueError("There are no quantiles to test. Ask for some, such as 0.01 and 0.05.")
    tested = np.flatnonzero(~np.isnan(hits[..., 0]).all((0, 1))).tolist() or [0]
    hit, chances = hits.T
    tables = {targets[i]: exceedance_tests(hit[i], chances[i], levels, follows) for i in tested}
    return pd.concat(tables) if len(targets) > 1 else tables[targets[0]]


def exceedance_tests(
    hits: Iterable[ByRow], chances: Iterable[ByRow], levels: Sequence[float], follows: RowMask
) -> pd.DataFrame:
    """A row for each level. `follows` says which rows come straight after the one before.

    Each test is a likelihood ratio, against a common shift in the log-odds of a hit. Where all rows
    have one probability, those are Kupiec's and Christoffersen's.
    """
    rows = []
    for hit, chance in zip(hits, chances, strict=True):
        if not (usable := ~np.isnan(hit)).any():
            raise ValueError("No row has both a prediction and an observation.")
        paired, after_hit = follows & usable & np.append(False, usable[:-1]), np.roll(hit, 1) == 1
        groups = usable, paired & after_hit, paired & ~after_hit, paired
        coverage, *apart, together = (2 * _gain(hit[group], chance[group]) for group in groups)
        independence = sum(apart) - together
        statistics = np.array([coverage, independence, coverage + independence]).clip(0)
        p_values = scipy.special.chdtrc([1, 1, 2], statistics)
        rows.append([usable.sum(), chance[usable].sum(), int(hit[usable].sum()), *p_values])
    names = ["rows", "expected", "exceedances", "kupiec_p", "independence_p", "christoffersen_p"]
    return pd.DataFrame(rows, pd.Index(levels, name="level"), pd.Index(names))


def _gain(hits: ByRow, chances: ByRow) -> float:
    """What the log-likelihood of `hits` gains if their log-odds take the best common shift."""
    odds = scipy.special.logit(chances.clip(1e-300, 1 - 1e-16))

    def log_likelihood(shift: float) -> float:
        return scipy.special.log_expit((2 * hits - 1) * (odds + shift)).sum()

    if not 0 < hits.sum() < len(hits):  # An infinite shift explains them all.
        return -log_likelihood(0)
    best = scipy.optimize.brentq(lambda x: (scipy.special.expit(odds + x) - hits).sum(), -800, 800)
    return log_likelihood(best) - log_likelihood(0)  # pyright: ignore[reportArgumentType]
