"""A window's seasonal patterns; and without them, its levels, lines and drifts, and its noise."""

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
    at,
    decaying,
    latest,
    log_ratio,
    mean,
    ratio,
    stretches,
    weighted_means,
)

Cycles = Float[np.ndarray, "cycle phase window"]
Profile = Float[np.ndarray, "phase window"]

# The share of its weight that a cycle keeps with each later one. The first gives the base forecast.
CYCLE_DECAYS = 0.88, 0.98, 0.55
# A harmonic is dropped if its power is not so many times that of the noise in it.
NOISE_TOLL = 1.2
# The share of each error by which exponential smoothing moves its level.
GAINS = np.array([1, 0.7, 0.45, 0.28, 0.15, 0.07, 0.025])
# So many of the latest rows are smoothed, and describe the noise.
RECENT = 192
# The share of its weight that a row keeps with each later one: in judging a gain, in a line, and in a drift.
ERROR_DECAYS = 0.985, 0.85
LINE_DECAYS = 0.55, 0.8, 0.92, 0.975, 0.995
DRIFT_DECAYS = 0.85, 0.95, 0.999
# The gains are weighed as if by the likelihood of at most so many rows.
MOST_EVIDENCE = 30
# The lags of the mean change, and of the mean change in that.
CHANGE_LAGS, BEND_LAGS = (1, 2, 3, 4, 6, 9, 13, 20, 32, 52), (1, 2, 4, 8, 16)
# The latest values are read one by one, and those before them as means between these ages.
SINGLE_VALUES, AGES = 12, (0, 2, 4, 8, 12, 18, 26, 38, 56, 84, 128, 192, 320, 640, 10_000)


class Season(NamedTuple):
    """The usual departure of each phase from the trend. Phase 0 is that of the first step.

    Attributes:
        profile: less the harmonics that could be noise.
        plain: as it is found, under each of the `CYCLE_DECAYS`.
        noise: the mean size of the departures from it, at each phase.
        cycles: the effective number behind it.
        kept: the share of the harmonics that `profile` keeps.
    """

    profile: Profile
    plain: Float[np.ndarray, "decay phase window"]
    noise: Profile
    cycles: ByWindow
    kept: ByWindow

    @classmethod
    def of(cls, values: Rows, seen: Seen, period: int) -> "Season":
        windows = values.shape[1]
        if period == 1 or len(values) < period:
            flat, none = np.zeros((1, windows)), np.zeros(windows)
            return cls(flat, np.zeros((len(CYCLE_DECAYS), 1, windows)), flat, none, none)
        length, shape = -(-len(values) // period) * period, (-1, period, windows)
        is_long_enough = seen[: 1 - period].any(0)
        values = latest(values, length).reshape(shape)
        seen = (latest(seen, length) & is_long_enough).reshape(shape)
        weights = decaying(len(values), CYCLE_DECAYS)
        # A cycle's level is first taken from whole cycles. Once a profile is known, a part of one will do.
        is_whole = 4 * seen.sum(1) >= 3 * seen.any(0).sum(0)
        slopes = _slopes(mean(values, seen, 1), is_whole & seen.any(1))
        values = values - slopes * np.linspace(-0.5, 0.5, period, endpoint=False)[:, None]
        departures = _departures(values, seen, 0)
        first = _over_cycles(weights[:1], departures, seen & is_whole[:, None])[0]
        departures = _departures(values, seen, first)
        seen = seen & (3 * seen.sum(1) >= period)[:, None] & (seen.sum(1) > 1)[:, None]
        plain = _over_cycles(weights, departures, seen)
        errors = (departures - plain[0]) * seen
        own = weights[0][:, None] * ratio(seen.sum(1), seen.any(0).sum(0))
        cycles = ratio(own.sum(0) ** 2, (weights[0][:, None] * own).sum(0))
        shares = _shares_of_signal(plain[0], errors, weights[0], own.sum(0), cycles)
        profile = np.fft.irfft(np.fft.rfft(plain[0], axis=0) * shares, period, axis=0)
        noise = _over_cycles(weights[1:2], np.abs(errors), seen)[0]
        return cls(profile, plain, noise, cycles, shares[1:].mean(0))

    def ahead(self, steps: Steps) -> ByStep:
        return at(self.profile, (steps - 1) % len(self.profile))

    def behind(self, length: int) -> Rows:
        """On each of the last `length` rows."""
        return self.profile[np.arange(-length, 0) % len(self.profile)]

    def reading(self, steps: Steps, unit: ByWindow) -> Reading:
        phases, others = (steps - 1) % len(self.profile), self.plain - self.profile
        noise = self.noise.mean(0)
        context = {
            "cycles": np.log1p(self.cycles),
            "under two cycles": (2 - self.cycles).clip(0, 1),
            "harmonics kept": self.kept,
            "size": log_ratio(np.abs(self.profile).mean(0), unit),
            "size of other profiles": log_ratio(np.abs(others).mean(1), unit),
            "noise": log_ratio(noise, unit),
            "unevenness of the noise": ratio(self.noise.std(0), noise),
        }
        of_steps = {
            "noise": log_ratio(at(self.noise, phases) + unit / 10, noise + unit / 10),
            "steepness": log_ratio(np.abs(self.ahead(steps) - self.ahead(steps - 1)), unit),
        }
        anchors = {
            "profile": self.ahead(steps),
            "other profiles": np.array([at(each, phases) for each in others]),
            "profiles at the origin": np.array([self.profile[-1:], others[0, -1:]]),
        }
        return Reading(context, of_steps, anchors)


def echoes(
    values: Rows, seen: Seen, period: int, count: int, steps: Steps, level: ByWindow
) -> Reading:
    """For each step, the latest `count` values of its phase; and how they had changed since an origin's."""
    back = period * (-(-steps // period) + np.arange(count)[:, None, None])
    rows, origins = len(values) - 1 + steps - back, len(values) - 1 - back
    is_there = (rows >= 0) & at(seen, rows) & (period > 1)
    has_origin = is_there & (origins >= 0) & at(seen, origins)
    anchors = {
        "values": (at(values, rows) - level) * is_there,
        "changes": (at(values, rows) - at(values, origins)) * has_origin,
    }
    return Reading({}, {"share there": is_there.mean(0)}, anchors)


def _slopes(means: Float[np.ndarray, "cycle window"], counts: Seen) -> Cycles:
    """For each cycle, the rise to it and from it, or else the mean rise. It has an axis of phases."""
    has_rise = counts[1:] & counts[:-1]
    rises = np.diff(means, axis=0) * has_rise
    totals, numbers = (np.pad(each, [(1, 1), (0, 0)]) for each in (rises, has_rise.astype(float)))
    totals, numbers = totals[1:] + totals[:-1], numbers[1:] + numbers[:-1]
    return np.where(numbers > 0, ratio(totals, numbers), mean(rises, has_rise))[:, None]


def _departures(values: Cycles, seen: np.ndarray, profile: Profile | float) -> Cycles:
    return values - mean(values - profile, seen, 1)[:, None]


def _over_cycles(weights: Float[np.ndarray, "decay cycle"], values: Cycles, seen: Seen) -> Profile:
    return ratio(*(np.tensordot(weights, each, 1) for each in (values * seen, seen.astype(float))))


def _shares_of_signal(
    profile: Profile, errors: Cycles, weights: np.ndarray, total: ByWindow, cycles: ByWindow
) -> Float[np.ndarray, "harmonic window"]:
    """The share of each harmonic's power that is not noise. One cycle cannot tell, and keeps none."""

    def powers(values: np.ndarray, axis: int) -> np.ndarray:
        waves = np.fft.rfft(values, axis=axis)
        return waves.real**2 + waves.imag**2

    def smoothed(each: np.ndarray) -> np.ndarray:
        padded = np.pad(each[1:], [(1, 1), (0, 0)], "edge")
        return np.vstack([each[:1], 0.6 * each[1:] + 0.2 * (padded[:-2] + padded[2:])])

    noise = ratio(np.tensordot(weights, powers(errors, 1), 1), total * (cycles - 1).clip(0.01))
    shares = 1 - NOISE_TOLL * ratio(smoothed(noise), smoothed(powers(profile, 0)))
    return shares.clip(0) * (2 * (cycles - 1.2)).clip(0, 1)


class SmoothedLevel(NamedTuple):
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
    def of(cls, values: Rows, seen: Seen) -> "SmoothedLevel":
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
        relative = ratio(losses[0], losses[0].max(0))
        logs = -totals[0].clip(max=MOST_EVIDENCE) * np.log(relative + 1e-3)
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

        def correlations(first: Rows, second: Rows, *lags: int) -> np.ndarray:
            products = np.array([(first[lag:] * second[:-lag]).sum(0) for lag in lags])
            return products / np.sqrt(((first**2).sum(0) + 2) * ((second**2).sum(0) + 2))

        context = {
            "loss of each gain": 4 * np.tanh(log_ratio(self.losses, unit).reshape(-1, len(unit))),
            "gain": self.gain,
            "latest errors": latest(soft, SINGLE_VALUES),
            "bias": weighted_means(decays, soft, has_error),
            "volatility": log_ratio(weighted_means(decays, np.abs(errors), has_error)),
            "share of small errors": mean(np.abs(errors) < 0.25, has_error),
            "share of large errors": 10 * mean(np.abs(errors) > 3, has_error),
            "tails": np.log1p(mean(errors**2, has_error)),
            "skew": np.arcsinh(mean(errors * np.abs(errors), has_error)),
            "autocorrelation": 3 * correlations(soft, soft, 1, 2, 3, 4, 6),
            "clustering": 3 * correlations(sizes, sizes, 1, 2, 4, 8),
            "leverage": 3 * correlations(sizes, soft, 1),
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
    changes = np.diff(values, axis=0)
    drifts = weighted_means(decaying(len(changes), DRIFT_DECAYS), changes, has_begun)
    rises, usual = np.vstack([slopes, drifts]), mean(values, seen) - level
    scatter = mean(np.abs(values - level - starts[-1] - slopes[-1] * times[:, None]), seen)
    context = {
        "rises": np.arcsinh(5 * rises / unit),
        "starts": np.arcsinh(starts / unit),
        "scatter about the longest line": log_ratio(scatter, unit),
    }
    anchors = {"starts": starts[:, None], "rises": rises[:, None] * steps, "mean": usual}
    return Reading(context, {}, anchors)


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
