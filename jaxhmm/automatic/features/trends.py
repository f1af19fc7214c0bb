"""Levels, lines and drifts of a window without its seasons, and the size and shape of its noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.features.reading import (
    ByStep,
    ByWindow,
    Reading,
    Rows,
    Seen,
    Steps,
    decaying,
    latest,
    log_ratio,
    mean,
    ratio,
    stretches,
    weighted_means,
)

# The share of each error by which exponential smoothing moves its level.
GAINS = np.array([1, 0.7, 0.45, 0.28, 0.15, 0.07, 0.025])
# So many of the latest rows are smoothed, and describe the noise.
RECENT = 192
# The share of its weight that a row keeps with each later one: in judging a gain, in a line, and in a drift.
ERROR_DECAYS, LINE_DECAYS, DRIFT_DECAYS = (
    (0.985, 0.85),
    (0.55, 0.8, 0.92, 0.975, 0.995),
    (0.85, 0.95, 0.999),
)
# The gains are weighed as if by the likelihood of at most so many rows.
MOST_EVIDENCE = 30
# The lags of the mean change, and of the mean change in that.
CHANGE_LAGS, BEND_LAGS = (1, 2, 3, 4, 6, 9, 13, 20, 32, 52), (1, 2, 4, 8, 16)
# The latest values are read one by one, and those before them as means between these ages.
SINGLE_VALUES, AGES = 12, (0, 2, 4, 8, 12, 18, 26, 38, 56, 84, 128, 192, 320, 640, 10_000)


class Smoothed(NamedTuple):
    """Exponential smoothing of a window under each of the `GAINS`, and their weighted mean.

    Attributes:
        levels: each gain's, after the last row.
        losses: the mean size of each gain's errors, under each of the `ERROR_DECAYS`.
        weights: each gain's share.
        errors, has_error: those of the weighted mean, on the `RECENT` rows.
    """

    levels: Float[np.ndarray, "gain window"]
    losses: Float[np.ndarray, "decay gain window"]
    weights: Float[np.ndarray, "gain window"]
    errors: Rows
    has_error: Seen

    @classmethod
    def of(cls, values: Rows, seen: Seen) -> "Smoothed":
        values, seen = values[-RECENT:], seen[-RECENT:]
        counts = seen.cumsum(0)
        # Until a gain is the larger, the level is the mean so far.
        gains = np.maximum(GAINS[:, None], 1 / counts.clip(1)[:, None]) * seen[:, None]
        levels, errors = np.zeros(gains.shape[1:]), np.empty(gains.shape)
        for value, gain, error in zip(values, gains, errors, strict=True):
            levels += gain * np.subtract(value, levels, out=error)
        has_error = seen & (counts > 1)
        errors *= has_error[:, None]
        decays = decaying(len(values), ERROR_DECAYS)
        totals = decays @ has_error.astype(float)
        losses = ratio(np.tensordot(decays, np.abs(errors), 1), totals[:, None])
        logs = -totals[0].clip(max=MOST_EVIDENCE) * np.log(
            ratio(losses[0], losses[0].max(0)) + 1e-3
        )
        weights = np.exp(logs - logs.max(0))
        weights /= weights.sum(0)
        return cls(levels, losses, weights, np.einsum("rgw,gw->rw", errors, weights), has_error)

    @property
    def level(self) -> ByWindow:
        return (self.weights * self.levels).sum(0)

    @property
    def loss(self) -> ByWindow:
        return (self.weights * self.losses[0]).sum(0)

    @property
    def gain(self) -> ByWindow:
        return GAINS @ self.weights

    def growth(self, steps: Steps) -> ByStep:
        """By how much its errors would be larger than at one step, if the model were right."""
        return np.sqrt(1 + (steps - 1) * self.gain**2)

    def reading(self, unit: ByWindow) -> Reading:
        errors, has_error = self.errors / unit, self.has_error
        soft, decays = np.arcsinh(errors), decaying(len(errors), (0.6, 0.85, 0.95, 0.995))
        sizes = np.abs(soft) - mean(np.abs(soft), has_error) * has_error

        def correlation(first: Rows, second: Rows, lag: int) -> ByWindow:
            products = (first[lag:] * second[:-lag]).sum(0)
            return products / np.sqrt(((first**2).sum(0) + 2) * ((second**2).sum(0) + 2))

        context = {
            "loss of each gain": 4 * np.tanh(log_ratio(self.losses, unit).reshape(-1, len(unit))),
            "gain": self.gain,
            "latest errors": latest(soft, SINGLE_VALUES),
            "bias": weighted_means(decays, soft, has_error),
            "volatility": log_ratio(weighted_means(decays, np.abs(errors), has_error), np.ones(1)),
            "share of small errors": mean(np.abs(errors) < 0.25, has_error),
            "share of large errors": 10 * mean(np.abs(errors) > 3, has_error),
            "tails": np.log1p(mean(errors**2, has_error)),
            "skew": np.arcsinh(mean(errors * np.abs(errors), has_error)),
            "autocorrelation": 3
            * np.array([correlation(soft, soft, lag) for lag in (1, 2, 3, 4, 6)]),
            "clustering": 3 * np.array([correlation(sizes, sizes, lag) for lag in (1, 2, 4, 8)]),
            "leverage": 3 * correlation(sizes, soft, 1),
        }
        return Reading(context, {}, {"levels": (self.levels - self.level)[:, None]})


def lines(values: Rows, seen: Seen, steps: Steps, level: ByWindow, unit: ByWindow) -> Reading:
    """Straight lines by discounted least squares, and mean changes. `values` are carried through gaps."""
    weights, times = decaying(len(values), LINE_DECAYS), np.arange(1 - len(values), 1)
    moments = np.vstack([weights, weights * times, weights * times**2])
    total, time, square = np.split(moments @ seen.astype(float), 3)
    height, product = np.split(moments[: 2 * len(weights)] @ (values * seen), 2)
    time, square, height, product = (ratio(each, total) for each in (time, square, height, product))
    slopes = (product - time * height) / (square - time**2 + 1e-3)
    starts = height - slopes * time - level
    has_begun = np.logical_or.accumulate(seen)[:-1]
    drifts = weighted_means(
        decaying(len(has_begun), DRIFT_DECAYS), np.diff(values, axis=0), has_begun
    )
    rises, usual = np.vstack([slopes, drifts]), mean(values, seen) - level
    scatter = mean(np.abs(values - level - starts[-1] - slopes[-1] * times[:, None]), seen)
    context = {
        "rises": np.arcsinh(5 * rises / unit),
        "starts": np.arcsinh(starts / unit),
        "scatter about the longest line": log_ratio(scatter, unit),
    }
    return Reading(
        context, {}, {"starts": starts[:, None], "rises": rises[:, None] * steps, "mean": usual}
    )


def outline(values: Rows, seen: Seen, level: ByWindow, unit: ByWindow) -> Reading:
    """The course of the window, and how far it moves within each of some lags."""
    centre = mean(values, seen)
    spread = mean(np.abs(values - centre), seen) + unit / 10
    periods = stretches(len(values), AGES)
    recent, is_recent = values[-RECENT:], seen[-RECENT:]

    def changes(lag: int, times: int) -> ByWindow:
        own, has_own = recent, is_recent
        for _ in range(times):
            own, has_own = own[lag:] - own[:-lag], has_own[lag:] & has_own[:-lag]
        return log_ratio(mean(np.abs(own), has_own), unit) * has_own.any(0)

    single = latest(values, SINGLE_VALUES + 1)
    has_single = latest(seen, SINGLE_VALUES + 1)
    context = {
        "latest values": np.arcsinh((single - centre) * has_single / spread)[1:],
        "latest changes": np.arcsinh(np.diff(single, axis=0) * has_single[:-1] / unit),
        "earlier means": np.arcsinh(weighted_means(periods, values - level, seen) / spread),
        "share seen": (periods @ seen.astype(float))[:8] / np.diff(AGES)[:8, None],
        "spread": log_ratio(spread, unit),
        "height": np.arcsinh((level - centre) / spread),
        "room above": np.arcsinh((values.max(0) - level) / spread),
        "room below": np.arcsinh((level - values.min(0)) / spread),
        "changes": np.array([changes(lag, 1) for lag in CHANGE_LAGS]),
        "bends": np.array([changes(lag, 2) for lag in BEND_LAGS]),
    }
    return Reading(context, {}, {})
