"""Checks of a fit, through its pseudo-residuals."""

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool

from jaxhmm.forecasting.distribution import Distribution, Values
from jaxhmm.support.arrays import wrapped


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


def ljung_box(residuals: Values, first: Bool[np.ndarray, " row"], lags: int) -> dict[str, Values]:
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
