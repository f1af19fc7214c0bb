"""The steps between dated rows, and the holes in them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.times.dates import as_dates
from jaxhmm.support.messages import as_python

_DAY = pd.Timedelta(days=1)
# A grid that is this long, and this many times as long as the table, comes of a mistake.
LONG_GRID, SPARSE_GRID = 10_000_000, 100


def time_grid(index: Any, freq: Any) -> pd.Index:
    """Every step of `freq` from the first label of a sorted index to its last."""
    steps = _count_steps(index, freq)
    if steps > max(LONG_GRID, SPARSE_GRID * len(index)):
        at = int(np.argmax(np.diff(getattr(index, "asi8", index))))
        raise ValueError(
            f"freq={as_python(freq)!r} would spread these {len(index):,} rows over {steps:,.0f} steps. The "
            f"widest gap is from {index[at]} to {index[at + 1]}: mend it, or use a longer step."
        )
    return _grid(index, freq)


def _count_steps(index: Any, freq: Any) -> float:
    """About how long the grid is, judged by its first steps."""
    if isinstance(index, pd.PeriodIndex):
        return index[-1].asfreq(freq).ordinal - index[0].asfreq(freq).ordinal
    if isinstance(index, pd.DatetimeIndex):
        first: Any = dates_from(index, freq, start=index[0], periods=3)
        return (index[-1] - index[0]) / (first[2] - first[1])
    if pd.api.types.is_integer_dtype(index) and isinstance(freq, int) and freq > 0:
        return (index[-1] - index[0]) / freq
    raise ValueError(
        f"freq={as_python(freq)!r} needs dates as the index, or whole numbers with a whole-number freq; "
        f"this index holds {index.dtype}."
    )


def _grid(index: Any, freq: Any) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[0], index[-1], freq=freq, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        return dates_from(index, freq, start=index[0], end=index[-1])
    return pd.RangeIndex(index[0], index[-1] + 1, freq, name=index.name)


def dates_from(
    index: Any, freq: Any, start: Any, end: Any = None, periods: int | None = None
) -> Any:
    """`pd.date_range` in the zone of `index`, where a day may begin at an hour that summer time skips."""
    step = pd.tseries.frequencies.to_offset(freq)
    if index.tz is None or (isinstance(step, pd.offsets.Tick) and step.nanos < _DAY.value):
        return pd.date_range(start, end, periods, freq, name=index.name)
    wall = index.tz_localize(None)
    hour = pd.Series(wall - wall.normalize()).mode().iloc[0]

    def on_the_hour(time: Any) -> Any:
        """One that the clock's change has moved goes back to the usual time of day."""
        usual = time.tz_localize(None).normalize() + hour
        is_moved = usual.tz_localize(index.tz, True, "shift_forward") == time
        return usual if is_moved else time.tz_localize(None)

    dates = pd.date_range(
        on_the_hour(start), end and on_the_hour(end), periods, freq, name=index.name
    )
    return dates.tz_localize(index.tz, np.ones(len(dates), bool), "shift_forward")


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


def share_of_steps(index: Any, step: Any) -> float:
    """The share of the rows that lie one `step` after the row before."""
    if isinstance(index, pd.DatetimeIndex) and not isinstance(step, pd.offsets.Tick):
        index = index.tz_localize(None)  # Days and months go by the clock on the wall.
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        return float(np.mean(index[:-1] + step == index[1:]))


def step_with_holes(index: Any) -> Any:
    """The step of sorted dates that are even but for some holes, where those are surely missing rows."""
    step = _step_between_holes(index := as_dates(index))
    if step is None or _is_mostly_hole(index, step) or _may_be_closed(index):
        return None
    return step


def describe_holes(index: Any) -> str | None:
    """Holes in even dates, which are too long to fill or may be the hours or days of closing."""
    if (step := _step_between_holes(index := as_dates(index))) is None:
        return None
    at = int(np.argmax(np.diff(index.asi8)))
    name = repr(step) if type(step) is pd.DateOffset else repr(getattr(step, "freqstr", step))
    return (
        f"The dates jump from {index[at]} to {index[at + 1]}. Rows count as consecutive; pass "
        f"freq={name} to treat the absent times as missing rows."
    )


def _step_between_holes(index: Any) -> Any:
    """None unless the dates are even, and some are absent. A trading calendar has no holes."""
    if index is None or len(index) < 4 or not index.is_unique or is_trading_calendar(index):
        return None
    step, periods = usual_step(index), isinstance(index, pd.PeriodIndex)
    if index.freq is not None and not periods:
        return None
    if share_of_steps(index, 1 if periods else step) < 0.5:
        return None
    if _is_mostly_hole(index, step):
        return step
    grid = _grid(index, step)
    return step if len(grid) > len(index) and index.isin(grid).all() else None


def _is_mostly_hole(index: Any, step: Any) -> bool:
    return _count_steps(index, step) > SPARSE_GRID * len(index)


def _may_be_closed(index: Any) -> bool:
    """Whether the dates could be a piece of a trading calendar, too short to show it."""
    times = _on_the_wall(index)
    gaps, is_new_day = times[1:] - times[:-1], times[1:].normalize() != times[:-1].normalize()
    if gaps.min() < _DAY:
        return bool(is_new_day.any() and gaps[is_new_day].min() > gaps.min())
    return gaps.min() == _DAY and not {5, 6} <= set(times.day_of_week)


def _on_the_wall(index: Any) -> Any:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)


def is_trading_calendar(index: Any) -> bool:
    """Daily or finer, and closed on the same weekdays or at the same hours throughout."""
    times = _on_the_wall(index)
    gaps, span = times[1:] - times[:-1], times[-1] - times[0]
    if gaps.min() > _DAY:
        return False
    weekdays = set(times.day_of_week)
    if len(weekdays) < 7 and span > (6 if max(weekdays) < 5 else 21) * _DAY:
        return True
    overnight = gaps[times[1:].normalize() != times[:-1].normalize()]
    return gaps.min() < _DAY and len(overnight) > 1 and overnight.min() > gaps.min()
