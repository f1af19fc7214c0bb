"""Time indexes: their order, their holes and their continuation."""

import re
from typing import Any

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def in_time_order(table: pd.DataFrame, freq: Any) -> pd.DataFrame:
    """Oldest first; with `freq`, one row for each step, absent ones empty."""
    index = table.index
    if index.dtype.kind == "O" and not is_dated(index) and (dates := as_dates(index)) is not None:
        ordered = in_time_order(table.set_axis(dates), freq)
        return ordered if freq is not None else ordered.set_axis(index[dates.argsort()])
    if not is_dated(index) and freq is None:
        return table
    if index.hasnans:
        raise ValueError(f"Row {np.argmax(pd.isna(index))} of the table has no date.")
    if index.has_duplicates:
        raise ValueError(
            f"The time {index[index.duplicated()][0]} occurs more than once. Drop or average the "
            "repeats, or pass separate series as a list of tables."
        )
    table = table.sort_index()
    if freq is None or table.empty:
        return table
    grid = _grid(table.index, freq)
    stray = table.index[~table.index.isin(grid)]
    if len(stray):
        raise ValueError(f"The time {stray[0]} is not on the grid of freq={freq!r}.")
    return table.reindex(grid)


def as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """The dates of an index of `datetime.date` or of ISO text, as `pd.read_csv` leaves them."""
    if index.nlevels > 1 or not len(index) or not re.match(r"\d{4}-\d\d-\d\d", str(index[0])):
        return None
    try:
        return pd.DatetimeIndex(pd.to_datetime(index.astype(str), format="ISO8601"))
    except ValueError:
        return None


def _grid(index: Any, freq: Any) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[0], index[-1], freq=freq, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        return pd.date_range(index[0], index[-1], freq=freq, name=index.name)
    if pd.api.types.is_integer_dtype(index) and isinstance(freq, int) and freq > 0:
        return pd.RangeIndex(index[0], index[-1] + 1, freq, name=index.name)
    raise ValueError(
        f"freq={freq!r} needs dates as the index, or whole numbers with a whole-number freq; "
        f"this index holds {index.dtype}."
    )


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
    step = pd.Series(clock[1:] - clock[:-1]).mode().iloc[0]
    if step == _DAY and clock.day_of_week.max() < 5 and clock[-1] - clock[0] > 6 * _DAY:
        return pd.offsets.BusinessDay()
    if step % _DAY == pd.Timedelta(0):
        return pd.offsets.Day(step.days)
    return pd.tseries.frequencies.to_offset(step)


def describe_holes(index: pd.Index) -> str | None:
    """What is absent from otherwise even dates. A trading calendar has no holes."""
    if not is_dated(index) or len(index) < 4 or _is_trading_calendar(index):
        return None
    step = usual_step(index)
    periods = isinstance(index, pd.PeriodIndex)
    if np.mean((index[:-1] + (1 if periods else step)) == index[1:]) < 0.5:
        return None
    times: Any = index
    if not periods and (times[-1] - times[0]) / (times[0] + step - times[0]) > 100 * len(times):
        return "The dates have a very long hole. Rows count as consecutive unless freq= is given."
    grid = _grid(index, step)
    if len(grid) == len(index) or not index.isin(grid).all():
        return None
    absent = grid[~grid.isin(index)]
    name = repr(step) if type(step) is pd.DateOffset else repr(getattr(grid, "freqstr", step))
    return (
        f"The dates skip {len(absent)} step(s), the first at {absent[0]}. Rows count as "
        f"consecutive; pass freq={name} to treat the absent times as missing rows."
    )


def _is_trading_calendar(index: Any) -> bool:
    """Daily or finer, and closed on the same weekdays or at the same hours throughout."""
    times: Any = (
        index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    )
    gaps, span = times[1:] - times[:-1], times[-1] - times[0]
    if gaps.min() > _DAY:
        return False
    weekdays = set(times.day_of_week)
    if len(weekdays) < 7 and span > (6 if max(weekdays) < 5 else 21) * _DAY:
        return True
    overnight = gaps[times[1:].normalize() != times[:-1].normalize()]
    return gaps.min() < _DAY and len(overnight) > 1 and overnight.min() > gaps.min()


def continue_index(index: Any, steps: int, freq: Any) -> pd.Index:
    """The `steps` labels after the last of `index`."""
    if index.dtype.kind == "O" and not is_dated(index) and (dates := as_dates(index)) is not None:
        index = dates
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        step = freq or usual_step(index) or "D"
        dates = pd.date_range(index[-1], periods=steps + 1, freq=step, name=index.name)
        return dates[dates > index[-1]][:steps]
    if pd.api.types.is_numeric_dtype(index) and index.is_monotonic_increasing and index.is_unique:
        step = freq or (pd.Series(np.diff(index)).mode().iloc[0] if len(index) > 1 else 1)
        return pd.Index(index[-1] + step * np.arange(1, steps + 1), name=index.name)
    return pd.RangeIndex(len(index), len(index) + steps)
