"""Seasonal patterns, and what happened at the same point of earlier cycles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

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
)

Cycles = Float[np.ndarray, "cycle phase window"]
Profile = Float[np.ndarray, "phase window"]

# The share of its weight that a cycle keeps with each later one. The first gives the base forecast.
DECAYS = 0.88, 0.98, 0.55
# A harmonic is dropped if its power is not so many times that of the noise in it.
NOISE_TOLL = 1.2


class Season(NamedTuple):
    """The usual departure of each phase from the trend. Phase 0 is that of the first step.

    Attributes:
        profile: less the harmonics that could be noise.
        plain: as it is found, under each of the `DECAYS`.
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
            return cls(flat, np.zeros((len(DECAYS), 1, windows)), flat, none, none)
        length, shape = -(-len(values) // period) * period, (-1, period, windows)
        is_long_enough = seen[: 1 - period].any(0)
        values = latest(values, length).reshape(shape)
        seen = (latest(seen, length) & is_long_enough).reshape(shape)
        weights = decaying(len(values), DECAYS)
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


def _slopes(
    means: Float[np.ndarray, "cycle window"], counts: Bool[np.ndarray, "cycle window"]
) -> np.ndarray:
    """For each cycle, the rise to it and from it, or else the mean rise. It has an axis of phases."""
    has_rise = counts[1:] & counts[:-1]
    rises = np.diff(means, axis=0) * has_rise
    totals, numbers = (np.pad(each, [(1, 1), (0, 0)]) for each in (rises, has_rise.astype(float)))
    totals, numbers = totals[1:] + totals[:-1], numbers[1:] + numbers[:-1]
    return np.where(numbers > 0, ratio(totals, numbers), mean(rises, has_rise))[:, None]


def _departures(values: Cycles, seen: np.ndarray, profile: Profile | float) -> Cycles:
    return values - mean(values - profile, seen, 1)[:, None]


def _over_cycles(
    weights: Float[np.ndarray, "decay cycle"], values: Cycles, seen: np.ndarray
) -> np.ndarray:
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
