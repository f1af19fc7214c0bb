"""Exponential smoothing of many windows at once, under four trends and each gain on a grid."""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.support.spreads import mean_of, quantile_of

Rows = Float[np.ndarray, "row window"]
Each = Float[np.ndarray, " window"]
States = Float[np.ndarray, "trend gain window"]
Forecasts = Float[np.ndarray, "trend step window"]

GAINS = np.array([0.02, 0.08, 0.17, 0.3, 0.5, 0.75, 1.0])[:, None]
# For each trend: the share of the window's slope that is its drift, and the gain of its own damped slope.
# The second is close to the theta method (Hyndman and Billah, 2003).
TRENDS, DAMPING = 4, 0.9
DRIFTS = np.array([0, 0.5, 1, 0])[:, None, None]
SLOPE_GAINS = np.array([0, 0, 0, 0.12])[:, None, None] * GAINS
# A trend is weighted by this power of its likelihood, since the best of the past is seldom the best ahead.
TRUST = 0.15
# The share of its weight that a squared error keeps with each later row.
DECAY = 0.985
# What the panel says of a series' noise and of its inputs' effects is worth so many of its own rows.
BORROWED = 3


class Smoothed(NamedTuple):
    """The states after the last row, and the mean squared errors 1 step and `far` steps ahead.

    The best gain for the next step often chases noise that is gone within a season. So both are kept.
    """

    level: States
    slope: States
    drift: Float[np.ndarray, "trend 1 window"]
    noise: Float[np.ndarray, "2 trend gain window"]
    rows: Float[np.ndarray, "2 1 1 window"]  # How many independent errors each of those is worth.
    n_values: Each
    far: int

    @classmethod
    def of(cls, y: Rows, usual: Each, season: int) -> "Smoothed":
        """Where there are too few errors, one of the `usual` size stands in for the rest."""
        seen, limit, far = ~np.isnan(y), limit_of(np.diff(y, axis=0)), min(max(season, 4), 24)
        drift, count = DRIFTS * _slope(y), np.zeros(y.shape[1])
        level, slope, unused = np.zeros((3, TRENDS, len(GAINS), y.shape[1]))
        squares, rows = np.zeros((2, *level.shape)), np.zeros((2, 1, 1, y.shape[1]))
        awaited, first = deque([(level, count > 0)] * far, far), seen.any(1).argmax()
        for values, is_seen in zip(np.nan_to_num(y[first:]), seen[first:], strict=True):
            error, has_begun = (values - level) * is_seen, count > 0
            # As for one series, an error counts up to a limit, which the last one widens if it passed it.
            reach = np.where(has_begun, limit, np.inf) + 2 * np.abs(unused)
            used = error.clip(-reach, reach)
            unused, (foreseen, was_begun) = error - used, awaited[0]
            counted = np.array([has_begun, was_begun])[:, None, None] & is_seen
            squares = DECAY * squares + counted * np.square([used, values - unused - foreseen])
            rows, count = DECAY * rows + counted, count + is_seen
            slope = DAMPING * (slope + SLOPE_GAINS * used * has_begun)
            level = (
                level + np.maximum(GAINS, 1 / count.clip(1)) * used + slope + drift * (count > 0)
            )
            awaited.append((level + _reached(far - 1) * slope + (far - 1) * drift, count > 0))
        lacking = (BORROWED - (count - 1).clip(0)).clip(0)
        near = (
            (squares[0] + lacking * usual**2) / (rows[0] + lacking) + (1e-4 * usual) ** 2 + 1e-300
        )
        # Errors that overlap are worth less, and what the nearer errors imply makes up for that.
        rows[1] /= far**0.5
        implied = near * _growth(far)[:, :, -1]
        distant = (squares[1] / far**0.5 + BORROWED * implied) / (rows[1] + BORROWED)
        return cls(level, slope, drift, np.array([near, distant]), rows, count, far)

    @property
    def log_likelihoods(self) -> Float[np.ndarray, "2 trend gain window"]:
        return -self.rows / 2 * np.log(self.noise)

    def forecasts(
        self, steps: int, prior: Float[np.ndarray, " gain"]
    ) -> tuple[Forecasts, Forecasts, Forecasts]:
        """Each trend's share, mean and variance. The errors `far` ahead count more at each step."""
        ahead = np.arange(steps)[:, None]
        blend = (ahead / (self.far - 1)).clip(max=1) ** 0.5

        def blended(pair: np.ndarray) -> np.ndarray:
            return (1 - blend) * pair[0, :, :, None] + blend * pair[1, :, :, None]

        odds = blended(self.log_likelihoods) + np.log(prior)[:, None, None]
        evidence = scipy.special.logsumexp(odds, 1)
        shares = np.exp(odds - evidence[:, None])
        level, slope, drift = (each[:, :, None] for each in self[:3])
        means = level + _reached(ahead) * slope + ahead * drift
        shocks = np.array([self.noise[0], self.noise[1] / _growth(self.far)[:, :, -1]])
        # The estimates are uncertain too.
        variances = np.exp(blended(np.log(shocks))) * _growth(steps) * (1 + 3 / (self.n_values + 2))
        mean = (shares * means).sum(1)
        variance = (shares * (variances + (means - mean[:, None]) ** 2)).sum(1)
        return (
            scipy.special.softmax(TRUST * evidence, 0),
            np.where(self.n_values > 0, mean, np.nan),
            variance,
        )


def _reached(steps: np.ndarray | int) -> np.ndarray:
    """What a damped slope adds to the level over so many further steps."""
    return DAMPING * (1 - np.power(DAMPING, steps)) / (1 - DAMPING)


def _growth(steps: int) -> Float[np.ndarray, "trend gain step 1"]:
    """The variance of each step, over that of the first."""
    ahead = np.arange(steps)[:, None]
    echoes = (GAINS[..., None] + SLOPE_GAINS[..., None] * _reached(ahead)) * (ahead > 0)
    return 1 + np.cumsum(echoes**2, 2)


def _slope(y: Rows) -> Each:
    """That of a line through the window, shrunk if noise could have given it."""
    times = np.where(np.isnan(y), np.nan, np.arange(len(y))[:, None])
    times, y = times - mean_of(times, 0), y - mean_of(y, 0)
    slope = mean_of(times * y, 0) / (mean_of(times**2, 0) + 1)
    explained = slope**2 * np.nansum(times**2, 0)
    return slope * explained / (explained + 4 * mean_of((y - slope * times) ** 2, 0) + 1e-300)


def limit_of(changes: Rows) -> Each:
    """Three times a large change. Where most changes are zero there is none, since each would pass it."""
    sizes = np.abs(changes)
    return np.where(quantile_of(sizes, 0.6) > 0, 3 * quantile_of(sizes, 0.9), np.inf)
