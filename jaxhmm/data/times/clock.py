"""The count of steps on which harmonics turn, and the seasons that dates imply.

New data must give the same count for the same time, so a fit keeps its `Clock`.
"""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.times.calendar import is_cycle, on_the_wall, usual_step
from jaxhmm.data.times.dates import as_dates, is_row_numbers
from jaxhmm.support.messages import as_python

ClockCounts = Float[np.ndarray, " row"]  # The count of a `Clock` on each row.

DAY = 86_400  # These are in seconds.
WEEK, MONTH, YEAR = 7 * DAY, 30.436875 * DAY, 365.25 * DAY
EPOCH = np.datetime64("1970-01-05")  # A Monday.


class Clock(NamedTuple):
    """A step is `size` of `unit`: seconds, months or weekdays of a dated index, or numbers of another.

    Labels that are neither are counted as rows, from the first of each sequence. In continuous time the unit
    is `times`, for numbers as they are, or `days`.
    """

    unit: str = "rows"
    size: float = 1.0

    @classmethod
    def of(cls, index: pd.Index, is_panel: bool) -> "Clock":
        """For the ordered labels of one sequence. A panel's row numbers are no times."""
        if len(index) < 2 or (is_panel and is_row_numbers(index)):
            return cls()
        if (dates := _as_datetimes(index)) is None:
            numbers = _as_numbers(index)
            if numbers is None or not (gaps := np.diff(numbers)).min() > 0:
                return cls()
            return cls("numbers", float(pd.Series(gaps).round(12).mode().iloc[0]))
        offset = usual_step(dates)
        if isinstance(offset, pd.offsets.BusinessDay):
            return cls("weekdays", float(offset.n))
        seconds = np.diff(cls("seconds").steps(dates))
        months = np.median(seconds) / MONTH
        if months > 0.9 and abs(months - round(months)) < 0.1:
            return cls("months", float(round(months)))
        is_even = np.mean(np.abs(seconds / np.median(seconds) - 1) < 1e-6) > 0.5
        return cls("seconds", float(np.median(seconds) if is_even else seconds.mean()))

    @classmethod
    def continuous(cls, times: pd.Index) -> "Clock":
        """For rows at irregular `times`, which are dates or numbers."""
        return cls("days" if isinstance(times, pd.DatetimeIndex) else "times")

    @property
    def is_dated(self) -> bool:
        return self.unit in ("seconds", "months", "weekdays")

    @property
    def is_continuous(self) -> bool:
        return self.unit in ("times", "days")

    @property
    def seconds(self) -> float | None:
        """The usual length of a step, if it is dated."""
        unit = {"seconds": 1, "weekdays": DAY, "months": MONTH}.get(self.unit)
        return unit and unit * self.size

    def steps(self, index: Any) -> ClockCounts:
        """The count at each label. Dates go by the clock on the wall, so noon keeps its place in summer."""
        if self.unit == "rows":
            return np.arange(len(index), dtype=float)
        if self.is_continuous:
            if Clock.continuous(index).unit != self.unit:
                kind = "dates" if self.unit == "days" else "numbers"
                raise ValueError(
                    f"The times of the training data were {kind}. Give these data such times too."
                )
            if self.unit == "times":
                return np.asarray(index, float)
            instants = index if index.tz is None else index.tz_convert(None)
            return (instants.to_numpy() - EPOCH) / np.timedelta64(1, "D")
        if self.is_dated and 0 < len(index) < 4:  # Too few to be told from numbers, as 202403 is.
            return self.steps(index.repeat(4))[::4]
        times: Any = _as_datetimes(index) if self.is_dated else _as_numbers(index)
        if times is None or (not self.is_dated and as_dates(index) is not None):
            raise ValueError(
                f"The harmonics take their phase from the {'dates' if self.is_dated else 'numbers'} "
                "of the index, as the training data had them. Give these data such an index too."
            )
        if self.unit == "months":
            return np.asarray(times.year * 12 + times.month - 1) // self.size
        if self.unit == "weekdays":
            return np.busday_count(EPOCH, times.to_numpy("datetime64[D]")) / self.size
        if self.unit == "seconds":
            times = (times.to_numpy() - EPOCH) / np.timedelta64(1, "s")
        return times / self.size

    def after(self, last: float, index: pd.Index) -> ClockCounts:
        """The count of the rows `index`, which follow straight on a row whose count was `last`."""
        is_known = self.is_continuous or (self.is_dated and as_dates(index) is not None)
        return self.steps(index) if is_known else last + np.arange(1.0, len(index) + 1)


def _as_datetimes(index: pd.Index) -> Any:
    return None if (dates := as_dates(index)) is None else on_the_wall(dates)


def _as_numbers(index: Any) -> np.ndarray | None:
    if index.nlevels > 1 or index.dtype.kind not in "iufm":
        return None
    return np.asarray(index.total_seconds() if index.dtype.kind == "m" else index, float)


def periods_of(index: Any) -> tuple[float, ...]:
    """The lengths of the calendar's cycles, in rows, shortest first. Without dates there are none.

    Rows are fewer than steps where a series is closed at regular times: without Sundays, a week is 6.
    """
    if is_cycle(index):
        size = index.get_level_values(1).nunique()
        return (float(size),) if 2 <= size <= len(index) // 2 else ()
    clock = Clock.of(index, False)
    if clock.unit == "numbers" and index.dtype.kind == "f":
        # Years with decimals, as R writes them.
        is_years = 1500 < index[0] < 2500 and clock.size < 0.6
        return (float(round(1 / clock.size)),) if is_years else ()
    if clock.unit == "numbers" and isinstance(index, pd.TimedeltaIndex):
        return cycles_of(Clock("seconds", clock.size))[:2]
    if clock.unit != "seconds":
        return cycles_of(clock)
    steps, found, share = clock.steps(index), [], 1.0
    for period in cycles_of(clock)[:2]:
        counts = np.bincount((steps // period - steps.min() // period).astype(int))[1:-1]
        if period * clock.size < 1.001 * WEEK and counts.any():
            share = np.bincount(counts[counts > 0]).argmax() / period
        found.append(float(round(share * period, 4)))
    return tuple(rows for rows in dict.fromkeys(found) if rows >= 2)


def cycles_of(clock: Clock) -> tuple[float, ...]:
    """The lengths of the day, the week and the year in steps of `clock`, if they are two steps or more."""
    lengths = {"months": [12], "weekdays": [5, YEAR / WEEK * 5], "seconds": [DAY, WEEK, YEAR]}
    periods = np.array(lengths.get(clock.unit, [])) / clock.size
    return tuple(float(round(period, 4)) for period in periods[periods >= 2])


def as_seasons(season: float | Iterable[float] | None) -> tuple[float, ...] | None:
    """The user's `season`, which is one length, or several, or None to leave it to the dates."""
    if season is None:
        return None
    lengths: list[Any] = [season]
    if isinstance(season, Iterable) and not isinstance(season, str):
        lengths = list(season)
    for length in lengths:
        is_number = isinstance(length, numbers.Real) and not isinstance(length, bool)
        if not (is_number and (length == 1 or 2 <= float(length) < np.inf)):
            raise ValueError(
                "season is the number of steps in a cycle, 2 or more, or 1 for none; "
                f"not {as_python(length)!r}."
            )
    return tuple(float(length) for length in lengths if length != 1)
