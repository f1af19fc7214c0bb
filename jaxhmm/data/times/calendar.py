"""The calendar of a series: the step between its rows, the holes in it, and the labels that come next."""

import datetime
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.times.dates import as_compact, as_dates, compact_form
from jaxhmm.support.messages import as_python

# The step between rows: a pandas frequency for dates, or a number for an index of numbers.
Frequency = str | int | pd.offsets.BaseOffset | datetime.timedelta

_DAY = pd.Timedelta(days=1)
# A grid that is this long, and this many times as long as the table, comes of a mistake.
LONG_GRID, SPARSE_GRID = 10_000_000, 100
# Fewer dates than this cannot show a hole.
FEWEST_DATES = 4
# Opening days and hours are learnt from so many of the last rows.
RECENT_ROWS = 20_000


def time_grid(index: Any, freq: Frequency | None) -> pd.Index:
    """Every step of `freq` from the first label of a sorted index to its last."""
    steps = _count_steps(index, freq)
    if steps > max(LONG_GRID, SPARSE_GRID * len(index)):
        at = int(np.argmax(np.diff(getattr(index, "asi8", index))))
        raise ValueError(
            f"freq={as_python(freq)!r} would spread these {len(index):,} rows over {steps:,.0f} steps. The "
            f"widest gap is from {index[at]} to {index[at + 1]}: mend it, or use a longer step."
        )
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[0], index[-1], freq=freq, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        return _dates_from(index, freq, start=index[0], end=index[-1])
    assert isinstance(freq, int)  # `_count_steps` refuses any other.
    return pd.RangeIndex(index[0], index[-1] + 1, freq, name=index.name)


def _count_steps(index: Any, freq: Frequency | None) -> float:
    """About how long the grid is, judged by its first steps."""
    if isinstance(index, pd.PeriodIndex):
        return index[-1].asfreq(freq).ordinal - index[0].asfreq(freq).ordinal
    if isinstance(index, pd.DatetimeIndex):
        first: Any = _dates_from(index, freq, start=index[0], periods=3)
        return (index[-1] - index[0]) / (first[2] - first[1])
    if pd.api.types.is_integer_dtype(index) and isinstance(freq, int) and freq > 0:
        return (index[-1] - index[0]) / freq
    raise ValueError(
        f"freq={as_python(freq)!r} needs dates as the index, or whole numbers with a whole-number freq; "
        f"this index holds {index.dtype}."
    )


def _dates_from(
    index: Any, freq: Any, start: Any, end: Any = None, periods: int | None = None
) -> Any:
    """`pd.date_range` in the zone of `index`, where a day may begin at an hour that summer time skips."""
    step = pd.tseries.frequencies.to_offset(freq)
    if index.tz is None or (isinstance(step, pd.offsets.Tick) and step.nanos < _DAY.value):
        return pd.date_range(start, end, periods, freq, name=index.name)
    wall = index.tz_localize(None)
    hour = pd.Series(wall - wall.normalize()).mode().iloc[0]

    def on_the_hour(time: pd.Timestamp) -> pd.Timestamp:
        """One that the clock's change has moved goes back to the usual time of day."""
        usual = time.tz_localize(None).normalize() + hour
        is_moved = usual.tz_localize(index.tz, True, "shift_forward") == time
        return usual if is_moved else time.tz_localize(None)

    dates = pd.date_range(
        on_the_hour(start), end and on_the_hour(end), periods, freq, name=index.name
    )
    return _in_zone(dates, index.tz)


def _in_zone(times: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """An hour that occurs twice is taken in summer time, and one that is skipped moves forward."""
    return times.tz_localize(zone, np.ones(len(times), bool), "shift_forward")


def usual_step(index: Any) -> Any:
    """The offset that separates most rows of a sorted, dated index; None if there is none."""
    if index.freq is not None or len(index) < 2:
        return index.freq
    if inferred := pd.DatetimeIndex(index.copy(deep=True), freq="infer").freq:
        return inferred
    clock = index.tz_localize(None)
    months = np.diff(clock.year * 12 + clock.month)
    if months.min() > 0 and (clock.is_month_start.all() or clock.is_month_end.all()):
        offset = pd.offsets.MonthBegin if clock.is_month_start.all() else pd.offsets.MonthEnd
        return offset(int(months.min()))
    if months.min() > 0 and clock.day.nunique() == 1:
        return pd.DateOffset(months=int(months.min()))
    if months.min() > 0 and (clock.day == np.minimum(clock.day.max(), clock.days_in_month)).all():
        return pd.DateOffset(months=int(months.min()), day=int(clock.day.max()))
    step = pd.Series(clock[1:] - clock[:-1]).mode().iloc[0]
    if step == _DAY and clock.day_of_week.max() < 5 and clock[-1] - clock[0] > 6 * _DAY:
        return pd.offsets.BusinessDay()
    if step % _DAY == pd.Timedelta(0):
        return pd.offsets.Day(step.days)
    return pd.tseries.frequencies.to_offset(step)


def share_of_steps(index: Any, step: Frequency) -> float:
    """The share of the rows that lie one `step` after the row before."""
    if isinstance(index, pd.DatetimeIndex) and not isinstance(step, pd.offsets.Tick):
        index = index.tz_localize(None)  # Days and months go by the clock on the wall.
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        return float(np.mean(index[:-1] + step == index[1:]))


def step_with_holes(index: pd.Index) -> Frequency | None:
    """The step of sorted dates that are even but for some holes, where those are surely missing rows."""
    step = _step_between_holes(dates := as_dates(index))
    if step is None or _is_mostly_hole(dates, step) or _may_be_closed(dates):
        return None
    return step


def describe_holes(index: pd.Index) -> str | None:
    """Holes in even dates, which are too long to fill or may be the hours or days of closing."""
    if (step := _step_between_holes(dates := as_dates(index))) is None:
        return None
    at = int(np.argmax(np.diff(dates.asi8)))
    name = repr(step) if type(step) is pd.DateOffset else repr(getattr(step, "freqstr", step))
    return (
        f"The dates jump from {dates[at]} to {dates[at + 1]}. Rows count as consecutive; pass "
        f"freq={name} to treat the absent times as missing rows."
    )


def _step_between_holes(index: Any) -> Frequency | None:
    """None unless the dates are even, and some are absent. A trading calendar has no holes."""
    if index is None or len(index) < FEWEST_DATES or not index.is_unique:
        return None
    if (isinstance(index, pd.DatetimeIndex) and index.freq) or is_trading_calendar(index):
        return None
    if share_of_steps(index, step := usual_step(index)) < 0.5:
        return None
    if _is_mostly_hole(index, step):
        return step
    grid = time_grid(index, step)
    return step if len(grid) > len(index) and index.isin(grid).all() else None


def _is_mostly_hole(index: pd.Index, step: Frequency) -> bool:
    return _count_steps(index, step) > SPARSE_GRID * len(index)


def _may_be_closed(index: pd.Index) -> bool:
    """Whether the dates could be a piece of a trading calendar, too short to show it."""
    times = on_the_wall(index)
    gaps, is_new_day = times[1:] - times[:-1], times[1:].normalize() != times[:-1].normalize()
    if gaps.min() < _DAY:
        return bool(is_new_day.any() and gaps[is_new_day].min() > gaps.min())
    return gaps.min() == _DAY and not {5, 6} <= set(times.day_of_week)


def on_the_wall(dates: Any) -> Any:
    """Dates or periods as the clock on the wall shows them, with no zone."""
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)


def is_cycle(index: pd.Index) -> bool:
    """Whether the labels are pairs of whole numbers, such as a year and its month."""
    levels = index.levels if isinstance(index, pd.MultiIndex) else ()
    return len(levels) == 2 and all(level.dtype.kind in "iu" for level in levels)


def is_trading_calendar(index: pd.Index) -> bool:
    """Daily or finer, and closed on the same weekdays or at the same hours throughout."""
    times = on_the_wall(index)
    gaps, span = times[1:] - times[:-1], times[-1] - times[0]
    if gaps.min() > _DAY:
        return False
    weekdays = set(times.day_of_week)
    if len(weekdays) < 7 and span > (6 if max(weekdays) < 5 else 21) * _DAY:
        return True
    overnight = gaps[times[1:].normalize() != times[:-1].normalize()]
    return gaps.min() < _DAY and len(overnight) > 1 and overnight.min() > gaps.min()


def continue_index(index: Any, steps: int, freq: Frequency | None) -> pd.Index:
    """The `steps` labels after the last of `index`."""
    if is_cycle(index):
        (whole, part), cycle = index[-1], np.unique(index.get_level_values(1))
        turns, places = np.divmod(cycle.searchsorted(part) + np.arange(1, steps + 1), len(cycle))
        return pd.MultiIndex.from_arrays([whole + turns, cycle[places]], names=index.names)
    dates = None if isinstance(freq, int) else as_dates(index)
    if dates is not None and dates.is_monotonic_increasing and dates.is_unique:
        following = _continue_dates(dates, steps, freq)
        form = compact_form(index)
        return following if form is None else as_compact(following, form)
    if index.dtype.kind in "iufm" and index.is_monotonic_increasing and index.is_unique:
        step: Any = freq or (pd.Series(np.diff(index)).mode().iloc[0] if len(index) > 1 else None)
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


def _continue_dates(index: Any, steps: int, freq: Frequency | None) -> pd.Index:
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
                later = timetable[timetable > clock[-1]].as_unit(index.unit)
                return _in_zone(later, index.tz).unique().rename(index.name)[:steps]
        dates = _dates_from(index, step, index[-1], periods=steps + 1)
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise ValueError(
            f"{steps:,} steps after {index[-1]} is beyond the last date that pandas can hold."
        ) from None
    return dates[dates > index[-1]][:steps]


def _share_foreseen(timetable: pd.Index, times: pd.Index) -> float:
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
    """The labels whose share is at least half of the largest."""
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
    if from_end:
        next_month = (month + np.timedelta64(1, "M")).astype(dates.dtype)
        counts = np.busday_count(dates + np.timedelta64(1, "D"), next_month)
    else:
        counts = np.busday_count(month.astype(dates.dtype), dates)
    return np.where(days.day_of_week < 5, counts, -1)


# The length of a cycle in days, and a way to place a day within it.
_RULES: tuple[tuple[int, Callable[[Any], np.ndarray]], ...] = (
    (7, lambda days: days.day_of_week.to_numpy()),
    (30, lambda days: days.day.to_numpy()),
    (30, lambda days: np.where(days.is_month_end, 0, days.day)),
    (30, lambda days: _business_day(days, from_end=False)),
    (30, lambda days: _business_day(days, from_end=True)),
    (30, lambda days: ((days.day - 1) // 7 * 7 + days.day_of_week).to_numpy()),
)
