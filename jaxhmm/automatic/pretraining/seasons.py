"""Seasonal patterns, for simulated series. Each has a size of about one."""

import numpy as np

from jaxhmm.automatic.pretraining.chance import Chance, Paths, filtered, standardised
from jaxhmm.automatic.pretraining.dynamics import shocks

MOST_HARMONICS = 16


def shape(draw: Chance, period: float, smoothest: float = 2) -> Paths:
    """A fixed pattern: harmonics that fade, and perhaps a peak on a row or two, as at Christmas."""
    harmonics = np.arange(1, min(int(period // 2), MOST_HARMONICS) + 1)
    angles = 2 * np.pi * draw.times * harmonics / period
    sizes = harmonics[:, None] ** -draw.uniform(max(smoothest - 2, 0), smoothest)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) @ (
        draw.normal(2, len(harmonics)) * sizes
    ).reshape(-1, draw.count)
    waves = standardised(waves)
    waves = np.where(draw.has(0.2), standardised(np.tanh(2 * waves + draw.normal())), waves)
    for chance in (0.3, 0.15):
        is_peak = (draw.times + draw.uniform(0, period)) % period < draw.rng.integers(
            1, 3, draw.count
        )
        waves += is_peak * draw.sometimes(chance, 1, 6) * np.where(draw.has(0.7), 1, -1)
    return standardised(waves)


def evolving(draw: Chance, period: float, smoothest: float = 2) -> Paths:
    """A pattern whose size and shape may change over some cycles."""
    memory = period * draw.log_uniform(3, 50)
    pattern = shape(draw, period, smoothest) * np.exp(
        draw.sometimes(0.6, 0.04, 0.35) * _slow(draw, memory)
    )
    change = draw.sometimes(0.7, 0.05, 0.45)
    for _ in range(2):
        pattern += change * shape(draw, period, smoothest) * _slow(draw, memory)
    # Each phase also has a memory of its own, as under a seasonal autoregression.
    rows = round(period)
    errors = draw.normal(-(-draw.length // rows), rows)
    weight = 1 - draw.log_uniform(0.03, 0.6)
    errors[1:] *= np.sqrt(1 - weight**2)
    own = filtered(errors, weight).reshape(-1, draw.count)[: draw.length]
    return pattern + draw.sometimes(0.4, 0.05, 0.5) * own


def seasonal_walk(draw: Chance, period: int) -> Paths:
    """A seasonal ARIMA with a drift, in which each phase keeps a share of its own shocks for good."""
    errors = filtered(shocks(draw), draw.uniform(0.05, 0.9))
    cycles = np.pad(errors, [(period, -draw.length % period), (0, 0)])
    earlier = cycles.reshape(-1, period, draw.count).cumsum(0).reshape(cycles.shape)[: draw.length]
    drift = draw.sometimes(0.8, 0.1, 2) * np.where(draw.has(0.88), 1, -1) / period
    return errors + draw.uniform(0.15, 0.8) * earlier + drift * draw.times


def days_and_weeks(draw: Chance, day: int) -> Paths:
    """A daily shape whose level and size follow a slow driver, as load follows the weather, with weekends."""
    days = (
        draw.times
        + draw.rng.integers(7, size=draw.count) * day
        + draw.rng.integers(day, size=draw.count)
    ) // day
    offsets = np.where(days % 7 == 5, draw.uniform(0.5, 1), days % 7 == 6)
    offsets += draw.sometimes(0.5, 0.03, 0.3) * np.take_along_axis(draw.normal(7), days % 7, 0)
    is_holiday = draw.rng.random((days.max() + 1, draw.count)) < draw.sometimes(0.4, 0.005, 0.04)
    weekend = np.maximum(offsets, np.take_along_axis(is_holiday, days, 0)) * draw.has(0.7)
    pace = np.exp(-24 / day / draw.log_uniform(0.5, 5))
    weekend = filtered(weekend * (1 - pace), pace)
    driver, usual = _slow(draw, day * draw.log_uniform(0.7, 15)), shape(draw, day, 3)
    size = draw.uniform(0, 0.35) * (
        draw.uniform() * driver + draw.uniform() * _slow(draw, day * draw.log_uniform(1, 20))
    )
    values = usual * np.exp(size - weekend * draw.sometimes(0.6, 0.1, 1.2))
    values += (
        draw.log_uniform(0.02, 0.5)
        * shape(draw, day, 3)
        * _slow(draw, day * draw.log_uniform(1, 40))
    )
    values += weekend * (
        draw.normal() * draw.log_uniform(0.1, 1.3)
        + draw.log_uniform(0.05, 0.7) * shape(draw, day, 3)
    )
    values = (
        values * np.where(draw.has(0.85), 1, draw.log_uniform(0.05, 0.6))
        + draw.log_uniform(0.03, 1.2) * driver
    )
    return values + draw.sometimes(0.3, 0.005, 0.1) * draw.normal() * draw.times / day


def _slow(draw: Chance, memory: np.ndarray) -> Paths:
    """It wanders, and is smooth over a part of its `memory`."""
    weight = np.exp(-1 / (memory * draw.log_uniform(0.02, 0.3)))
    values = draw.wandering(memory)
    values[1:] *= 1 - weight
    return filtered(values, weight)
