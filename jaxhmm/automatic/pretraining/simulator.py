"""Batches of simulated series, of the kinds and calendars that people forecast."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxhmm.automatic.pretraining import dynamics, observations, seasons
from jaxhmm.automatic.pretraining.chance import Chance, Paths, standardised

# A process runs so long before its first row, to forget its start.
BURN_IN = 24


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


def simulated(
    calendar: Calendar,
    periods: tuple[float, ...],
    length: int,
    count: int,
    rng: np.random.Generator,
) -> Paths:
    """`count` series of `length` rows, whose cycles have these `periods`."""
    draw = Chance(rng, length, count)
    signal = _mixed(draw, _processes(calendar))
    signal /= np.diff(signal, axis=0).std(0) + 1e-9
    signal += draw.events(draw.log_uniform(0.005, 0.04)) * draw.noise() * draw.sometimes(0.2, 2, 8)
    shifts = draw.events(draw.log_uniform(0.3, 3) / length) * draw.noise()
    signal += shifts.cumsum(0) * draw.sometimes(0.06, 6, 150)
    if periods:
        signal = _with_seasons(draw, signal, periods)
    forms = [observations.continuous, observations.counts, observations.intermittent]
    shares = (0.7, 0.24, 0.06) if calendar.pace < 0.2 else (0.87, 0.1, 0.03)
    edges = np.round(np.cumsum(shares) * count).astype(int)[:-1]
    parts = np.split(signal[:, rng.permutation(count)], edges, 1)
    values = np.hstack(
        [
            form(Chance(rng, length, part.shape[1]), part)
            for form, part in zip(forms, parts, strict=True)
        ]
    )
    return observations.with_closed_phase(draw, values, round(periods[0])) if periods else values


def _processes(calendar: Calendar) -> dict[Callable[[Chance], Paths], float]:
    """Each with its share. Series that seldom trend are more often stationary."""
    steady = 1 - calendar.trending
    return {
        partial(dynamics.structural, trending=calendar.trending, pace=calendar.pace): 0.9
        * calendar.trending
        + 0.15,
        dynamics.integrated: 0.14,
        dynamics.stationary: 0.6 * steady**1.5,
        dynamics.hybrid: 0.16 * steady**1.5 * (2 if calendar.periods == () else 0.5),
        dynamics.chaotic: 0.06 * steady**1.5 * (3 if calendar.periods == () else 0.3),
        dynamics.switching: 0.1 * steady,
        dynamics.life_cycle: 0.06 * calendar.trending,
    }


def _mixed(draw: Chance, processes: dict[Callable[[Chance], Paths], float]) -> Paths:
    shares = np.array(list(processes.values()))
    counts = draw.rng.multinomial(draw.count, shares / shares.sum())
    each = [
        process(Chance(draw.rng, BURN_IN + draw.length, count))[BURN_IN:]
        for process, count in zip(processes, counts, strict=True)
        if count
    ]
    return np.hstack(each)


def _with_seasons(draw: Chance, signal: Paths, periods: tuple[float, ...]) -> Paths:
    short, *longer = periods
    if short in (24, 48):
        noise = standardised(signal) * np.exp(
            draw.sometimes(0.6, 0.1, 0.6) * seasons.shape(draw, short, 3)
        )
        noise = noise * draw.log_uniform(0.01, 1.2) + draw.log_uniform(0.002, 0.2) * draw.noise()
        noise += draw.sometimes(0.6, 0.01, 0.5) * dynamics.cycle(
            draw, dynamics.shocks(draw), short / 2, 5 * short
        )
        return seasons.days_and_weeks(draw, int(short)) + noise
    size = draw.sometimes(0.7, 0.25, 10) * (short / 12) ** 0.25
    is_walk = draw.has(0.22) & (size > 1)
    signal = np.where(is_walk, seasons.seasonal_walk(draw, round(short)), signal)
    # A few are all pattern, with hardly any noise.
    is_exact = draw.has(0.025)
    signal = np.where(
        is_exact, signal * draw.log_uniform(1e-4, 0.05) + seasons.shape(draw, short), signal
    )
    signal += size * seasons.evolving(draw, short) * ~is_exact
    # Some phases are noisier than others.
    signal += (
        draw.sometimes(0.25, 0.2, 1)
        * ~is_exact
        * draw.noise()
        * np.exp(0.6 * seasons.shape(draw, short))
    )
    if short == 12:  # The count of working days in a month has a cycle of its own.
        signal += draw.sometimes(0.25, 0.2, 0.9) * np.cos(
            2 * np.pi * (0.348 * draw.times + draw.uniform())
        )
    for period in longer:
        signal += draw.sometimes(0.6, 0.5, 8) * seasons.evolving(draw, period, 3)
    return signal
