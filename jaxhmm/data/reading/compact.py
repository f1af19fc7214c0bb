"""Times that are written as plain numbers: 20210315, 202103, or a spreadsheet's count of days."""

from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.reading.header import bare, says_date, says_other, says_time

FORMS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def spelt_out(column: Any) -> Any:
    """A time column's numbers as dates in text, NaN where one is no date; None if they are counts."""
    dates = _year_first(column)
    if dates is not None and dates.notna().any():
        return dates.astype(str).where(dates.notna())
    if not says_date(column.name) or column.hasnans:
        return None
    if could_be_serial(column):
        seconds = pd.to_timedelta((column.astype(float) * 86_400).round(), unit="s")
        return (pd.Timestamp("1899-12-30") + seconds).astype(str)
    if not ((column % 1 == 0).all() and column.between(101, 31_122_199).all()):
        return None
    digits = column.astype("int64").astype(str)
    year_last = digits.str.zfill(8).str.extract(r"^([0-3]\d)([0-3]\d)((?:19|20)\d\d)$")
    if column.min() > 1e6 and year_last[0].notna().all():
        return (year_last[0] + "/" + year_last[1] + "/" + year_last[2]).rename(column.name)
    # Six digits could be in any order, so only a run of days shows the year to be first.
    short = pd.to_datetime(digits.str.zfill(6), format="%y%m%d", errors="coerce")
    if 1e5 < column.max() < 1e6 and short.notna().all() and "week" not in bare(column.name):
        steps = short.drop_duplicates().diff().abs()
        return short.astype(str) if steps.median() <= pd.Timedelta(days=7) else None
    return None


def holds_dates(column: Any) -> bool:
    """Whether a numeric column shows itself to be dates, by its name or by moving as they do."""
    column = column[~(thirteenth_months(column) | column.between(1600, 2199))]  # Yearly rows.
    name, values = column.name, column.dropna()
    if values.empty or not 29_000 < values.abs().max() < 1e14:
        return False
    if says_other(name) and not says_time(name):
        return False
    dates = _year_first(column)
    if dates is None or dates.isna().all():
        plainly_named = bare(name) in ("date", "datum", "fecha", "datetime", "timestamp")
        steady = plainly_named or _is_steady(values.to_numpy(float).round(5))
        return says_date(name) and steady and spelt_out(column) is not None
    values, read = column[dates.notna()].to_numpy(float), dates.dropna()
    if says_time(name) and not says_other(name):
        return True
    if not read.dt.year.between(1700, 2100).all() or read.nunique() < 3:
        return False
    # An identifier may count from 20210301, but it does not leap from the 31st to the 1st.
    if len(read) < len(dates) and np.diff(np.unique(values)).max() < 70:
        return False
    if (read.dt.day == 1).all() and (read.dt.hour == 0).all():
        moments = (12 * read.dt.year + read.dt.month).to_numpy(float)
    else:
        moments = (read - read.min()).dt.total_seconds().to_numpy()
    steps = np.diff(moments)
    one_way = max((steps >= 0).mean(), (steps <= 0).mean())
    if values.max() < 1e6:  # One in eight numbers of six digits could be a month.
        return _is_steady(moments) and one_way >= (1 if read.is_unique else 2 / 3)
    return _is_steady(moments) or (one_way == 1 and len(read) > 4) or read.nunique() > 20


def thirteenth_months(column: Any) -> Any:
    """Which numbers such as 201913 stand for a whole year, as they do if 202001 comes next."""
    values = column.to_numpy(float, na_value=np.nan)
    if "week" in bare(column.name) or not ((values > 160_000) & (values < 220_000)).all():
        return np.zeros(len(values), bool)
    is_monthly = set(values % 100) == set(range(1, 14)) and len(set(values // 100)) > 1
    return (values % 100 == 13) & is_monthly


def could_be_serial(column: Any) -> bool:
    """Whether days counted from 1900 would begin after 1910, and end between 1980 and 2050."""
    return bool(column.min() > 3_654 and 29_221 <= column.max() < 55_154)


def compact_seconds(column: Any) -> Any:
    """The seconds since midnight of times written as hhmm or hhmmss; None for other numbers."""
    if not ((column % 1 == 0).all() and column.min() >= 0 and 100 <= column.max() <= 240_000):
        return None
    full = column.astype("int64") * (100 if column.max() <= 2400 else 1)
    hours, minutes, seconds = full // 10_000, full // 100 % 100, full % 100
    return 3600 * hours + 60 * minutes + seconds if max(minutes.max(), seconds.max()) < 60 else None


def _year_first(column: Any) -> Any:
    """The dates of yyyymm, yyyymmdd and so on, if at most a few of the numbers are not such."""
    values = column.astype(float)
    width = len(f"{values.median():.0f}")
    if width not in FORMS or (values % 1 > 0).any() or (width == 6 and "week" in bare(column.name)):
        return None
    # Seconds since 1970 have ten digits too, and stay below 1,800,000,000 until 2027.
    years = (1000, 3000) if width == 8 else (1600, 2200) if width == 6 else (1850, 2200)
    fits = (values // 10 ** (width - 4)).between(*years)
    digits = values.where(fits, 0).astype("int64").astype(str)
    dates = pd.to_datetime(digits.str[:8], format=FORMS[min(width, 8)], errors="coerce")
    if width > 8:  # Added to the day, so that hour 24 is the next midnight.
        clock = values % 10 ** (width - 8) * 10 ** (14 - width)
        hours, minutes, seconds = clock // 10_000, clock // 100 % 100, clock % 100
        valid = (clock <= 240_000) & (minutes < 60) & (seconds < 60)
        dates += pd.to_timedelta((3600 * hours + 60 * minutes + seconds).where(valid), unit="s")
    # A 13th month shows that the numbers are weeks or counts, whereas a bad day is a slip.
    counts = width == 6 and dates[fits].hasnans
    return None if counts or dates.notna().mean() < 0.6 else dates


def _is_steady(moments: np.ndarray) -> bool:
    """Whether half of the steps between the distinct values are the same."""
    steps = np.diff(np.unique(moments)).round(4)
    return len(steps) > 1 and np.unique(steps, return_counts=True)[1].max() >= max(
        2, len(steps) / 2
    )
