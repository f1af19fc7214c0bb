"""The labels of the rows that follow a series, by its own calendar."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.times.calendar import dates_from, share_of_steps, usual_step
from jaxhmm.data.times.dates import as_compact, as_dates, compact_form

_DAY = pd.Timedelta(days=1)
RECENT_ROWS = 20_000


def continue_index(index: Any, steps: int, freq: Any) -> pd.Index:
    """The `steps` labels after the last of `index`."""
    if index.nlevels == 2 and all(level.dtype.kind in "iu" for level in index.levels):
        return _continue_cycle(index, steps)
    dates = None if isinstance(freq, int) else as_dates(index)
    if dates is not None and dates.is_monotonic_increasing and dates.is_unique:
        following = _continue_dates(dates, steps, freq)
        form = compact_form(index)
        return following if form is None else as_compact(following, form)
    if index.dtype.kind in "iufm" and index.is_monotonic_increasing and index.is_unique:
        step = freq or (pd.Series(np.diff(index)).mode().iloc[0] if len(index) > 1 else None)
        if step is not None or index.dtype.kind != "m":
            return pd.Index(index[-1] + (step or 1) * np.arange(1, steps + 1), name=index.name)
    return pd.RangeIndex(len(index), len(index) + steps)


def share_on_calendar(dates: Any) -> float:
    """The share of the rows that the series' calendar foresees from the row before; 0 if it has none."""
    if isinstance(dates, pd.PeriodIndex):
        if (np.diff(dates.asi8) == dates.freq.n).all():
            return 1.0
        dates = dates.to_timestamp()
    if dates.freq is not None or len(dates) < 3:
        return float(dates.freq is not None)
    recent = dates[-RECENT_ROWS:]
    if (even := share_of_steps(recent, usual_step(dates))) == 1:
        return even
    clock = recent.tz_localize(None)
    return max(even, _share_foreseen(_timetable(clock, 1), clock))


def _continue_cycle(index: Any, steps: int) -> pd.Index:
    """For a year and its months, or the like."""
    (whole, part), cycle = index[-1], np.unique(index.get_level_values(1))
    turns, places = np.divmod(cycle.searchsorted(part) + np.arange(1, steps + 1), len(cycle))
    return pd.MultiIndex.from_arrays([whole + turns, cycle[places]], names=index.names)


def _continue_dates(index: Any, steps: int, freq: Any) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        if freq is None and (np.diff(index.asi8) > index.freq.n).any():
            starts = _continue_dates(index.to_timestamp(), steps, None)
            if (periods := pd.PeriodIndex(starts, freq=index.freq)).is_unique:
                return periods
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    step, recent = freq or usual_step(index) or pd.offsets.Day(), index[-RECENT_ROWS:]
    try:
        is_known = freq is not None or index.freq is not None or len(index) < 3
        if not is_known and (even := share_of_steps(recent, step)) < 1:
            clock = recent.tz_localize(None)
            if _share_foreseen(timetable := _timetable(clock, steps), clock) > max(even, 0.5):
                return _after(timetable, index)[:steps]
        dates = dates_from(index, step, index[-1], periods=steps + 1)
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise ValueError(
            f"{steps:,} steps after {index[-1]} is beyond the last date that pandas can hold."
        ) from None
    return dates[dates > index[-1]][:steps]


def _after(timetable: Any, index: Any) -> Any:
    """The times of `timetable` after the last of `index`, in its zone."""
    times = timetable[timetable > index[-1].tz_localize(None)].as_unit(index.unit)
    summer = np.ones(len(times), bool)
    return times.tz_localize(index.tz, summer, "shift_forward").unique().rename(index.name)


def _share_foreseen(timetable: Any, times: Any) -> float:
    """The share of the rows that are the next on `timetable` after the row before."""
    if len(timetable) == 0 or len(times) < 2:
        return 0.0
    following = timetable.searchsorted(times[:-1], "right").clip(max=len(timetable) - 1)
    return float(np.mean(timetable[following] == times[1:]))


def _timetable(times: Any, steps: int) -> Any:
    """The days on which the series is open, at its usual hours: over `times` and `steps` more."""
    days = times.normalize().unique()
    seen: Any = pd.DataFrame({"day": times.normalize(), "hour": times - times.normalize()})
    seen = seen[seen["day"] >= days[-28:][0]]  # Opening hours change.
    hours = _usual(seen["hour"].value_counts())
    if len(hours) * len(days) > 4 * len(times):
        return times[:0]
    # Twice as far as the steps should reach, and past a season for which the series is closed.
    ahead = 2 * steps * ((days[-1] - days[0]).days + 1) // len(times) + 400
    open_days = _open_days(days, pd.date_range(days[0], days[-1] + ahead * _DAY))
    open_days = open_days[: open_days.searchsorted(days[-1]) + 2 * steps // len(hours) + 8]
    grid = pd.DatetimeIndex((open_days.to_numpy()[:, None] + hours.to_numpy()).ravel())
    if len(hours) == 1 or days[-1] - days[0] < 14 * _DAY:
        return grid
    # Some weekdays are shorter, as where a market opens on Sunday evening.
    weekdays = seen["day"].dt.day_of_week
    known = pd.MultiIndex.from_arrays([weekdays, seen["hour"]])
    slots = pd.MultiIndex.from_arrays([grid.day_of_week, grid - grid.normalize()])
    return grid[slots.isin(known)]


def _usual(shares: Any) -> pd.Index:
    return shares.index[shares >= shares.max() / 2].sort_values()


def _open_days(days: Any, every_day: Any) -> Any:
    """Those of `every_day` that pass the rule which best foresees `days`."""
    span = (days[-1] - days[0]).days + 1
    if span > 670:  # Then a month that never occurs is out of season.
        every_day = every_day[every_day.month.isin(days.month)]
    past = every_day <= days[-1]
    # Less than two weeks cannot show which weekdays are closed, but may suggest the usual ones.
    short_week = days.day_of_week.max() < 5 and len(days) >= 5
    candidates = [every_day[every_day.day_of_week < 5] if short_week else every_day]
    for cycle, place_in_cycle in _RULES:
        if span >= 2 * cycle:
            places = place_in_cycle(every_day)
            shares = pd.Series(every_day[past].isin(days)).groupby(places[past]).mean()
            candidates.append(every_day[np.isin(places, _usual(shares))])
    return max(candidates, key=lambda candidate: _share_foreseen(candidate, days))


def _business_day(days: Any, from_end: bool) -> np.ndarray:
    """How many weekdays of its month come before or after each day; -1 at the weekend."""
    dates = days.to_numpy("datetime64[D]")
    month = dates.astype("datetime64[M]")
    ends = (
        (dates + np.timedelta64(1, "D"), (month + np.timedelta64(1, "M")).astype(dates.dtype))
        if from_end
        else (month.astype(dates.dtype), dates)
    )
    return np.where(days.day_of_week < 5, np.busday_count(*ends), -1)


# The length of a cycle in days, and a way to place a day within it.
_RULES: tuple[tuple[int, Callable[[Any], np.ndarray]], ...] = (
    (7, lambda days: days.day_of_week.to_numpy()),
    (30, lambda days: days.day.to_numpy()),
    (30, lambda days: np.where(days.is_month_end, 0, days.day)),
    (30, lambda days: _business_day(days, from_end=False)),
    (30, lambda days: _business_day(days, from_end=True)),
    (30, lambda days: ((days.day - 1) // 7 * 7 + days.day_of_week).to_numpy()),
)
