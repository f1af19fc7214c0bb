"""What the network reads from a series. The training rows decide it, and new data are read alike."""

import math
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, labels
from jaxhmm.data.sequences import longest_times
from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.seasons import cycles_of, periods_of

# The network reads so many cycles of the season before a step, which for hours is two weeks.
CYCLES = 14
# The longest season that is read value by value. A week of half hours is.
LONGEST_READ = 336
# Whole numbers with a lower median are counts.
LARGE_COUNT = 50
# A series is steady if each quarter of it has at least this share of its cycles on either side of the median.
EITHER_SIDE = 0.1
# It needs so many cycles too. Fewer, such as the days of one year, may not have shown all its levels.
STEADY_CYCLES = 400


class Steady(NamedTuple):
    """The `level` to which a series keeps returning, and the mean size of its seasonal differences."""

    level: float
    unit: float


class Layout(NamedTuple):
    """The sizes of a window, and the role of each input, by its place among the design's regressors.

    Attributes:
        lags: how many of the latest values are read one by one.
        season: the shortest cycle in steps, or 1.
        cycles: how many of those cycles a window spans. Without a season, a cycle is one row.
        longer_seasons: any others, each a whole number of the shortest.
        known, past, constant: the inputs that are known ahead, known up to the origin, and constant
            within each series.
        centres, spreads: those of the inputs, which standardise them.
        clock, frequencies: the count of steps in the dates, and the harmonics of it that tell the calendar.
        typical: the size of a usual value. It is the unit of a window that holds only zeros.
        volatility: the usual size of a step, over that of its two values.
        is_count, is_bounded: whether the values are small whole numbers, and whether none is negative.
        has_zeros: whether they are bounded, and some are zero.
        steady: the units of all the windows, if the data are one series that keeps to a level.
    """

    horizon: int
    lags: int
    season: int
    cycles: int
    longer_seasons: tuple[int, ...]
    known: tuple[int, ...]
    past: tuple[int, ...]
    constant: tuple[int, ...]
    centres: Float[np.ndarray, " input"]
    spreads: Float[np.ndarray, " input"]
    clock: Clock | None
    frequencies: tuple[float, ...]
    typical: float
    volatility: float
    is_count: bool
    is_bounded: bool
    has_zeros: bool
    steady: Steady | None = None

    @property
    def seasons(self) -> tuple[int, ...]:
        return (self.season,) * (self.season > 1) + self.longer_seasons

    @property
    def span(self) -> int:
        return self.season * self.cycles


def layout_for(
    data: Design,
    horizon: int,
    seasons: tuple[float, ...] | None,
    lags: int | None,
    past: Collection[Hashable],
) -> Layout:
    """The inputs of `data` are known ahead, but for the columns `past`. Without `seasons`, the dates tell."""
    values, begins = data.targets[:, 0], np.flatnonzero(data.first)
    lengths = np.diff(begins, append=len(data))
    length, times, clock = int(np.quantile(lengths, 0.9)), longest_times(data), clock_of(data)
    # A cycle has a harmonic for each two times that the data hold it, up to three. More would fit noise.
    frequencies = tuple(
        k / period
        for period in cycles_of(clock)
        for k in (1, 2, 3)
        if 2 * k <= min(period, length / period)
    )

    terms, inputs = labels(data).columns.inputs, data.regressors
    varies = np.fmax.reduceat(inputs, begins) > np.fmin.reduceat(inputs, begins)
    varying = {term.column for term, own in zip(terms, varies.T, strict=True) if own.any()}
    roles = [(term.column in past) if term.column in varying else 2 for term in terms]
    known, only_past, constant = (
        tuple(i for i, own in enumerate(roles) if own == role) for role in range(3)
    )
    centres, spreads = np.nanmean(inputs, 0), np.nanstd(inputs, 0)

    some = np.abs(values[:: 1 + len(values) // 100_000])
    least = np.nanmin(values)
    is_whole = least >= 0 and np.array_equal(values, np.round(values), equal_nan=True)
    periods = periods_of(times) if seasons is None else seasons
    window = _window(horizon, periods, length, len(data), lags)
    return Layout(
        horizon,
        *window,
        known,
        only_past,
        constant,
        centres,
        np.where(spreads > 1e-9 * np.abs(centres), spreads, np.inf),
        clock if frequencies else None,
        frequencies,
        typical=float(np.median(some[some > 0]) if (some > 0).any() else np.nanmax(np.abs(values))),
        volatility=_volatility(values, data.first),
        is_count=bool(is_whole and np.nanmedian(some) < LARGE_COUNT),
        is_bounded=bool(least >= 0),
        has_zeros=bool(least == 0),
        steady=_steady(values, window[1]) if len(begins) == 1 else None,
    )


def clock_of(data: Design) -> Clock:
    return Clock.of(longest_times(data), labels(data).is_panel)


def _volatility(values: Float[np.ndarray, " row"], first: np.ndarray) -> float:
    rows = np.arange(1, len(values), 1 + len(values) // 100_000)
    sizes = np.abs(values[rows]) + np.abs(values[rows - 1])
    rows, sizes = (each[(sizes > 0) & ~first[rows]] for each in (rows, sizes))
    return float(np.mean(2 * np.abs(values[rows] - values[rows - 1]) / sizes)) if len(rows) else 1.0


def _steady(values: Float[np.ndarray, " row"], season: int) -> Steady | None:
    """It judges by the means of whole cycles, since a strong season would hide a trend."""
    cycles = pd.DataFrame(values[len(values) % season :].reshape(-1, season))
    means = (cycles - cycles.mean()).mean(axis=1).dropna().to_numpy()
    unit = float(np.nan_to_num(pd.Series(values).diff(season).abs().mean()))
    if len(means) < STEADY_CYCLES or unit == 0:
        return None
    for part in np.array_split(means - np.median(means), 4):
        # A random walk may lie on both sides too, but seldom crosses as often as the root of its length.
        wanders = np.count_nonzero(np.diff(part > 0)) < math.sqrt(len(part))
        if wanders or min((part >= 0).mean(), (part <= 0).mean()) < EITHER_SIDE:
            return None
    return Steady(float(np.nanmedian(values)), unit)


def _window(
    horizon: int, periods: tuple[float, ...], length: int, rows: int, lags: int | None
) -> tuple[int, int, int, tuple[int, ...]]:
    """A layout's `lags`, `season`, `cycles` and `longer_seasons`, for series of about `length` rows."""
    periods = tuple(period for period in sorted(periods) if 1.5 * period <= length)
    season = round(periods[0]) if periods else 1
    if lags is None:
        # Three horizons or seasons, unless the data hold too few forecasts to learn so many weights from.
        usual = min(3 * max(horizon, season), 96, rows // horizon // 8)
        # A window's unit is measured over its lags, and would swing with a longer season that they cut.
        whole = [round(p) for p in periods if p <= min(LONGEST_READ, length / 10)]
        lags = max(min(max(usual, 24, min(season, LONGEST_READ), *whole), length - 1), 2)
    wanted = min(CYCLES + (horizon - 1) // season, 2 * CYCLES, math.ceil(length / season))
    cycles = max(wanted, math.ceil(lags / season) + 1)
    if season == 1:
        cycles = max(min(4 * lags, length), lags)
    longer = {season * round(period / season) for period in periods} - {season}
    return lags, season, cycles, tuple(sorted(longer))
