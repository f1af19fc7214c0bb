"""Batches of simulated series, of the kinds and calendars that people forecast.

A process gets seasonal patterns, each of a size of about one. It is then observed as real values, amounts,
counts or a price, with faults and gaps.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxhmm.automatic.simulator import processes
from jaxhmm.automatic.simulator.processes import Chance, Paths, filtered, held, shocks, standardised

# A process runs so long before its first row, to forget its start.
BURN_IN = 24
MOST_HARMONICS = 16


class Calendar(NamedTuple):
    """A kind of series, with its `share` of the simulations.

    Attributes:
        periods: of its cycles, in rows. None stands for any one period.
        lengths: the usual range of its number of rows.
        horizon: the most steps that are usually forecast.
        trending: the chance of a drift.
        pace: the size of a slope, beside that of a yearly series.
    """

    share: float
    periods: tuple[float, ...] | None
    lengths: tuple[int, int]
    horizon: int
    trending: float
    pace: float


CALENDARS = {
    "years": Calendar(0.11, (), (10, 70), 10, 0.8, 1.5),
    "undated": Calendar(0.17, (), (40, 600), 24, 0.35, 0.3),
    "quarters": Calendar(0.12, (4,), (14, 200), 12, 0.8, 0.8),
    "months": Calendar(0.23, (12,), (24, 420), 26, 0.62, 0.24),
    "weeks": Calendar(0.06, (52.18,), (50, 600), 54, 0.5, 0.12),
    "days": Calendar(0.08, (7, 365.25), (20, 500), 42, 0.4, 0.08),
    "years of days": Calendar(0.03, (7, 365.25), (500, 1900), 90, 0.5, 0.03),
    "weekdays": Calendar(0.03, (5, 260.9), (30, 1000), 30, 0.4, 0.08),
    "hours": Calendar(0.11, (24, 168), (150, 1000), 60, 0.1, 0.02),
    "half hours": Calendar(0.01, (48, 336), (300, 1900), 100, 0.1, 0.01),
    "others": Calendar(0.05, None, (20, 600), 40, 0.4, 0.2),
}


def simulated(draw: Chance, calendar: Calendar, periods: tuple[float, ...]) -> Paths:
    """Series whose cycles have these `periods`."""
    rng, length, count, signal = draw.rng, draw.length, draw.count, _signal(draw, calendar)
    signal /= np.diff(signal, axis=0).std(0) + 1e-9
    signal += draw.events(draw.log_uniform(0.005, 0.04)) * draw.noise() * draw.sometimes(0.2, 2, 8)
    shifts = draw.events(draw.log_uniform(0.3, 3) / length) * draw.noise()
    signal += shifts.cumsum(0) * draw.sometimes(0.06, 6, 150)
    if periods:
        signal = _with_seasons(draw, signal, periods)
    shares = (0.7, 0.24, 0.06) if calendar.pace < 0.2 else (0.87, 0.1, 0.03)
    edges = np.round(np.cumsum(shares) * count).astype(int)[:-1]
    parts = np.split(signal[:, rng.permutation(count)], edges, 1)
    forms = zip((_continuous, _counts, _intermittent), parts, strict=True)
    values = np.hstack([form(Chance(rng, length, part.shape[1]), part) for form, part in forms])
    return _with_closed_phase(draw, values, round(periods[0])) if periods else values


def _signal(draw: Chance, calendar: Calendar) -> Paths:
    """Each process has a share of the series. Those that seldom trend are more often stationary."""
    trending, steady, is_plain = calendar.trending, 1 - calendar.trending, calendar.periods == ()
    structural = partial(processes.structural, trending=trending, pace=calendar.pace)
    weights = {
        structural: 0.9 * trending + 0.15,
        processes.integrated: 0.14,
        processes.stationary: 0.6 * steady**1.5,
        processes.hybrid: 0.16 * steady**1.5 * (2 if is_plain else 0.5),
        processes.chaotic: 0.06 * steady**1.5 * (3 if is_plain else 0.3),
        processes.switching: 0.1 * steady,
        processes.life_cycle: 0.06 * trending,
    }
    shares = np.array(list(weights.values()))
    counts = zip(weights, draw.rng.multinomial(draw.count, shares / shares.sum()), strict=True)
    each = [process(Chance(draw.rng, BURN_IN + draw.length, n)) for process, n in counts if n]
    return np.hstack(each)[BURN_IN:]


def _with_seasons(draw: Chance, signal: Paths, periods: tuple[float, ...]) -> Paths:
    short, *longer = periods
    if short in (24, 48):
        sizes = np.exp(draw.sometimes(0.6, 0.1, 0.6) * _shape(draw, short, 3))
        noise = standardised(signal) * sizes
        noise = noise * draw.log_uniform(0.01, 1.2) + draw.log_uniform(0.002, 0.2) * draw.noise()
        size = draw.sometimes(0.6, 0.01, 0.5)
        noise += size * processes.cycle(draw, shocks(draw), short / 2, 5 * short)
        return _days_and_weeks(draw, int(short)) + noise
    size = draw.sometimes(0.7, 0.25, 10) * (short / 12) ** 0.25
    is_walk = draw.has(0.22) & (size > 1)
    signal = np.where(is_walk, _seasonal_walk(draw, round(short)), signal)
    # A few are all pattern, with hardly any noise.
    is_exact = draw.has(0.025)
    exact = signal * draw.log_uniform(1e-4, 0.05) + _shape(draw, short)
    signal += size * _evolving(draw, short)
    # Some phases are noisier than others.
    signal += draw.sometimes(0.25, 0.2, 1) * draw.noise() * np.exp(0.6 * _shape(draw, short))
    signal = np.where(is_exact, exact, signal)
    if short == 12:  # The count of working days in a month has a cycle of its own.
        size = draw.sometimes(0.25, 0.2, 0.9)
        signal += size * np.cos(2 * np.pi * (0.348 * draw.times + draw.uniform()))
    for period in longer:
        signal += draw.sometimes(0.6, 0.5, 8) * _evolving(draw, period, 3)
    return signal


def _shape(draw: Chance, period: float, smoothest: float = 2) -> Paths:
    """A fixed pattern: harmonics that fade, and perhaps a peak on a row or two, as at Christmas."""
    harmonics = np.arange(1, min(int(period // 2), MOST_HARMONICS) + 1)
    angles = 2 * np.pi * draw.times * harmonics / period
    sizes = harmonics[:, None] ** -draw.uniform(max(smoothest - 2, 0), smoothest)
    weights = (draw.normal(2, len(harmonics)) * sizes).reshape(-1, draw.count)
    waves = standardised(np.hstack([np.cos(angles), np.sin(angles)]) @ weights)
    waves = np.where(draw.has(0.2), standardised(np.tanh(2 * waves + draw.normal())), waves)
    for chance in (0.3, 0.15):
        phases = (draw.times + draw.uniform(0, period)) % period
        is_peak = phases < draw.rng.integers(1, 3, draw.count)
        waves += is_peak * draw.sometimes(chance, 1, 6) * draw.sign(0.7)
    return standardised(waves)


def _evolving(draw: Chance, period: float, smoothest: float = 2) -> Paths:
    """A pattern whose size and shape may change over some cycles."""
    memory = period * draw.log_uniform(3, 50)
    pattern = _shape(draw, period, smoothest)
    pattern *= np.exp(draw.sometimes(0.6, 0.04, 0.35) * _slow(draw, memory))
    change = draw.sometimes(0.7, 0.05, 0.45)
    for _ in range(2):
        pattern += change * _shape(draw, period, smoothest) * _slow(draw, memory)
    # Each phase also has a memory of its own, as under a seasonal autoregression.
    rows = round(period)
    errors = draw.normal(-(-draw.length // rows), rows)
    weight = 1 - draw.log_uniform(0.03, 0.6)
    errors[1:] *= np.sqrt(1 - weight**2)
    own = filtered(errors, weight).reshape(-1, draw.count)[: draw.length]
    return pattern + draw.sometimes(0.4, 0.05, 0.5) * own


def _seasonal_walk(draw: Chance, period: int) -> Paths:
    """A seasonal ARIMA with a drift, in which each phase keeps a share of its own shocks for good."""
    errors = filtered(shocks(draw), draw.uniform(0.05, 0.9))
    cycles = np.pad(errors, [(period, -draw.length % period), (0, 0)])
    earlier = cycles.reshape(-1, period, draw.count).cumsum(0).reshape(cycles.shape)[: draw.length]
    drift = draw.sometimes(0.8, 0.1, 2) * draw.sign(0.88) / period
    return errors + draw.uniform(0.15, 0.8) * earlier + drift * draw.times


def _days_and_weeks(draw: Chance, day: int) -> Paths:
    """A daily shape whose level and size follow a slow driver, as load follows the weather, with weekends."""
    weekday = draw.rng.integers(7, size=draw.count)
    days = weekday + (draw.times + draw.rng.integers(day, size=draw.count)) // day
    offsets = np.where(days % 7 == 5, draw.uniform(0.5, 1), days % 7 == 6)
    offsets += draw.sometimes(0.5, 0.03, 0.3) * np.take_along_axis(draw.normal(7), days % 7, 0)
    is_holiday = draw.rng.random((days.max() + 1, draw.count)) < draw.sometimes(0.4, 0.005, 0.04)
    weekend = np.maximum(offsets, np.take_along_axis(is_holiday, days, 0)) * draw.has(0.7)
    pace = np.exp(-24 / day / draw.log_uniform(0.5, 5))
    weekend = filtered(weekend * (1 - pace), pace)
    driver, usual = _slow(draw, day * draw.log_uniform(0.7, 15)), _shape(draw, day, 3)
    size = draw.uniform(0, 0.35) * (
        draw.uniform() * driver + draw.uniform() * _slow(draw, day * draw.log_uniform(1, 20))
    )
    values = usual * np.exp(size - weekend * draw.sometimes(0.6, 0.1, 1.2))
    change = draw.log_uniform(0.02, 0.5) * _shape(draw, day, 3)
    values += change * _slow(draw, day * draw.log_uniform(1, 40))
    shift = draw.normal() * draw.log_uniform(0.1, 1.3)
    values += weekend * (shift + draw.log_uniform(0.05, 0.7) * _shape(draw, day, 3))
    values *= np.where(draw.has(0.85), 1, draw.log_uniform(0.05, 0.6))
    values += draw.log_uniform(0.03, 1.2) * driver
    return values + draw.sometimes(0.3, 0.005, 0.1) * draw.normal() * draw.times / day


def _slow(draw: Chance, memory: np.ndarray) -> Paths:
    """It wanders, and is smooth over a part of its `memory`."""
    weight = np.exp(-1 / (memory * draw.log_uniform(0.02, 0.3)))
    values = draw.wandering(memory)
    values[1:] *= 1 - weight
    return filtered(values, weight)


def _continuous(draw: Chance, signal: Paths) -> Paths:
    """Real values, or amounts whose noise grows with their level, or does not."""
    signal, form = standardised(signal), draw.uniform()
    powers = np.exp(signal.clip(-8, 8) * draw.log_uniform(0.04, 0.8))
    shifted = signal - signal.min(0) + draw.log_uniform(0.2, 20)
    shifted **= np.where(draw.has(0.25), 2, 1)
    real = signal + draw.has(0.6) * draw.normal()
    censored = (real + 1).clip(0)
    values = np.select([form < 0.45, form < 0.78, form < 0.81], [powers, shifted, censored], real)
    # Some lie far from zero, beside their spread.
    sign = np.where((form > 0.81) & draw.has(0.5), -1, 1)
    values += sign * values.std(0) * draw.sometimes(0.22, 5, 1e5)
    # Some are rounded coarsely, or stay unchanged for a while as a list price does.
    grain = np.abs(np.diff(values, axis=0)).mean(0) * draw.log_uniform(0.1, 2) + 1e-9
    values = np.where(draw.has(0.06), np.round(values / grain) * grain, values)
    rates = np.where(draw.has(0.05), draw.log_uniform(0.03, 0.7), 1)
    values = held(values, draw.events(rates * draw.has(0.996)))
    return values * draw.log_uniform(0.01, 1e4)


def _counts(draw: Chance, signal: Paths) -> Paths:
    """Poisson or overdispersed counts, demand in packs, zeros and ones, or a rounded index."""
    signal, form = standardised(signal).clip(-6, 6), draw.uniform()
    rates = draw.log_uniform(0.015, 50) * np.exp(signal * draw.log_uniform(0.05, 1.3))
    rates *= np.exp(draw.sometimes(0.5, 0.1, 1) * draw.noise())
    values = draw.rng.poisson(rates.clip(max=1e6)) * _openings(draw)
    packs = 1 + draw.rng.poisson(draw.sometimes(0.5, 0.5, 10) * np.exp(0.6 * draw.noise()))
    lumps = np.where(_occurrences(draw, signal), packs, 0)
    lumps *= np.where(draw.has(0.3), draw.rng.integers(2, 13, draw.count), 1)
    index = np.round(draw.log_uniform(5, 60) + signal * draw.log_uniform(0.7, 10)).clip(0)
    return np.select([form < 0.68, form < 0.88], [values, lumps], index).astype(float)


def _intermittent(draw: Chance, signal: Paths) -> Paths:
    """Amounts with many zeros, such as rainfall or the sales of a dear part."""
    signal = standardised(signal).clip(-6, 6)
    amounts = np.exp(draw.uniform(0, 0.5) * signal + draw.log_uniform(0.03, 1.1) * draw.noise())
    is_there = _occurrences(draw, signal) | draw.has(0.25)
    return amounts * is_there * _openings(draw) * draw.log_uniform(0.01, 1e4)


def _with_closed_phase(draw: Chance, values: Paths, period: int) -> Paths:
    """Some are zero at the same rows of each cycle, as on Sundays or at night."""
    closed = np.maximum(period * draw.uniform(0.05, 0.5) * draw.has(0.5), 1)
    is_closed = (draw.times + draw.rng.integers(period, size=draw.count)) % period < closed
    return np.where(is_closed & draw.has(0.03) & (values.min(0) >= 0), 0, values)


def with_faults(draw: Chance, values: Paths) -> Paths:
    """Some values are mistyped, and some are missing, alone or in runs."""
    is_wrong = draw.events(draw.sometimes(0.06, 0.002, 0.03))
    values = np.where(is_wrong, values * draw.rng.choice([0, 2, 10, 100], draw.count), values)
    is_missing = draw.events(draw.sometimes(0.1, 0.01, 0.4))
    is_missing |= draw.chain(draw.sometimes(0.05, 0.002, 0.03), draw.log_uniform(0.02, 0.4))
    return np.where(is_missing, np.nan, values)


def _occurrences(draw: Chance, signal: Paths) -> np.ndarray:
    odds = draw.uniform(-4.2, 1.5) + draw.log_uniform(0.05, 3) * signal
    return draw.events(1 / (1 + np.exp(-odds)))


def _openings(draw: Chance) -> np.ndarray:
    """A product may be launched late, be out of stock for a while, or end."""
    return ~draw.chain(draw.sometimes(0.15, 0.002, 0.03), draw.log_uniform(0.001, 0.2))
