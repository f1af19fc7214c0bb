"""Quantiles from a cdf, for all rows at once. A row's answer does not depend on the other rows."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

Values = Float[np.ndarray, "row target"]
Cdf = Callable[[Values], Values]

# In normal scores, and as a share of the first bracket.
TOLERANCE = 1e-12


def invert(
    cdf: Cdf,
    levels: Sequence[float],
    centre: Values,
    scale: np.ndarray,
    discrete: Bool[np.ndarray, " target"],
) -> Float[np.ndarray, "level row target"]:
    """The smallest values at which `cdf` reaches each level. They are sought from `centre ± scale`."""
    if (
        discrete.any() and not discrete.all()
    ):  # Each search passes over the targets that are NaN to it.
        whole, real = (
            invert(
                lambda x, own=discrete == kind: np.where(own, cdf(x), np.nan),
                levels,
                centre,
                scale,
                np.full(1, kind),
            )
            for kind in (True, False)
        )
        return np.where(discrete, whole, real)
    if discrete.all():
        return np.array([_among_whole_numbers(cdf, level, centre, scale) for level in levels])
    if len(levels) < 4:
        return np.array([_by_secants(cdf, level, centre, scale) for level in levels])
    # A normal distribution through two quantiles says about where the others are.
    low, high = (_by_secants(cdf, p, centre, scale) for p in scipy.special.ndtr([-1, 1]))
    centre, spread = (low + high) / 2, np.where(high > low, (high - low) / 2, scale)
    scores = scipy.special.ndtri(levels)
    return np.array(
        [
            _by_secants(cdf, level, centre + score * spread, spread * (1 + score**2) / 5)
            for level, score in zip(levels, scores, strict=True)
        ]
    )


def _bracket(cdf: Cdf, level: float, low: Values, high: Values) -> tuple[Values, ...]:
    """Widened until it holds the quantile; with the cdf at its ends."""
    for _ in range(1000):
        at_low, at_high = cdf(low), cdf(high)
        too_high, too_low = at_low >= level, at_high < level
        if not (too_high | too_low).any():
            break
        width = high - low
        low, high = low - too_high * width, high + too_low * width
    return low, high, at_low, at_high  # pyright: ignore[reportPossiblyUnboundVariable]


def _among_whole_numbers(cdf: Cdf, level: float, centre: Values, scale: np.ndarray) -> Values:
    low, high, *_ = _bracket(cdf, level, np.floor(centre - scale), np.floor(centre + scale + 1))
    for _ in range(64):
        if not (high - low > 1).any():
            break
        middle = np.floor((low + high) / 2)
        reached = cdf(middle) >= level
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _by_secants(cdf: Cdf, level: float, centre: Values, scale: np.ndarray) -> Values:
    """On the scale of normal scores a cdf is nearly straight, so a few secants find the level.

    Where a secant falls outside the bracket or makes slow progress, as at a jump, the bracket is halved.
    """

    def miss(probabilities: Values) -> Values:
        # Weights may add up to a little over one.
        return scipy.special.ndtri(probabilities.clip(0, 1)) - scipy.special.ndtri(level)

    reach = np.maximum(scale, 1e-15 * np.abs(centre))
    low, high, *ends = _bracket(cdf, level, centre - reach, centre + reach)
    older, newer, (older_miss, newer_miss) = low, high, map(miss, ends)
    answer, is_open = high, ~np.isnan(newer_miss)
    least, steps = TOLERANCE * reach / 100, [np.inf, np.inf]
    for _ in range(300):
        with np.errstate(all="ignore"):
            guess = newer - newer_miss * (newer - older) / (newer_miss - older_miss)
            is_good = (low < guess) & (guess < high) & (np.abs(guess - newer) < steps[0] / 2)
        # Zero comes first, since a distribution that is censored there has its jump exactly at it.
        guess = np.where(is_good, guess, np.where((low < 0) & (high > 0), 0, (low + high) / 2))
        reached = (probabilities := cdf(guess)) >= level
        steps = [steps[1], np.abs(guess - newer)]
        older, older_miss, newer, newer_miss = newer, newer_miss, guess, miss(probabilities)
        low, high = np.where(reached, low, guess), np.where(reached, guess, high)
        is_found = np.abs(newer_miss) < TOLERANCE
        answer = np.where(is_open, np.where(is_found, guess, high), answer)
        is_open &= ~is_found & (high - low > np.maximum(least, 2 * np.spacing(np.abs(high))))
        if not is_open.any():
            break
    return answer
