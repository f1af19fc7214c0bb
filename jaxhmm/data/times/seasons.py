"""The season that an index implies, or that the user gives."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.times.clock import Clock
from jaxhmm.support.messages import as_python

DAY, WEEK, YEAR = 86_400, 7 * 86_400, 365.25 * 86_400


def periods_of(index: Any) -> tuple[float, ...]:
    """The lengths of the calendar's cycles, in rows, shortest first. Without dates there are none."""
    return tuple(periods_in_steps(index))


def periods_in_steps(index: Any) -> dict[float, float]:
    """For each of those lengths, the same in steps of the `Clock`.

    They differ where a series is closed at regular times. Without Sundays, a week is 6 rows and 7 steps.
    """
    periods, clock = _periods_on_the_clock(index), Clock.of(index, False)
    if clock.unit != "seconds":
        return dict(zip(periods, periods, strict=True))
    steps, found, share = clock.steps(index), {}, 1.0
    for period in periods:
        counts = np.bincount((steps // period - steps.min() // period).astype(int))[1:-1]
        if period * clock.size < 1.001 * WEEK and counts.any():
            share = np.bincount(counts[counts > 0]).argmax() / period
        found[float(round(share * period, 4))] = period
    return {rows: period for rows, period in found.items() if rows >= 2}


def _periods_on_the_clock(index: Any) -> tuple[float, ...]:
    if index.nlevels == 2 and all(level.dtype.kind in "iu" for level in index.levels):
        size = index.get_level_values(1).nunique()  # A year and its months, or the like.
        return (float(size),) * (2 <= size <= len(index) // 2)
    unit, size = Clock.of(index, False)
    if unit == "numbers" and index.dtype.kind == "f":  # Years with decimals, as R writes them.
        is_years = 1500 < index[0] < 2500 and size < 0.6
        return (float(round(1 / size)),) * int(is_years)
    if unit == "numbers" and isinstance(index, pd.TimedeltaIndex):
        unit = "seconds"
    return cycles_of(Clock(unit, size))[:2]


def cycles_of(clock: Clock) -> tuple[float, ...]:
    """The lengths of the day, the week and the year in steps of `clock`, if they are two steps or more."""
    lengths = {"months": [12], "weekdays": [5, YEAR / WEEK * 5], "seconds": [DAY, WEEK, YEAR]}
    periods = np.array(lengths.get(clock.unit, [])) / clock.size
    return tuple(float(round(period, 4)) for period in periods[periods >= 2])


def as_seasons(season: Any) -> tuple[float, ...] | None:
    """The user's `season`, which is one length, or several, or None to leave it to the dates."""
    listed = isinstance(season, Iterable) and not isinstance(season, str)
    each = season if listed else [season]
    return None if season is None else tuple(p for one in each for p in as_periods(one))


def as_periods(season: Any) -> tuple[float, ...]:
    is_number = isinstance(season, numbers.Real) and not isinstance(season, bool)
    if not (is_number and (season == 1 or 2 <= float(season) < np.inf)):
        raise ValueError(
            f"season is the number of steps in a cycle, 2 or more, or 1 for none; not {as_python(season)!r}."
        )
    return (float(season),) * int(season != 1)
