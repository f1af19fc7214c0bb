"""Where new rows belong, by their labels, among and after those of a series."""

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.tseries.api import guess_datetime_format

from jaxhmm.data.times.continuation import continue_index
from jaxhmm.data.times.dates import as_compact, as_dates, compact_form, is_dated
from jaxhmm.data.times.gaps import MismatchError, with_skipped

Places = Int[np.ndarray, " row"]


def placed(past: Any, new: Any, freq: Any, example: Any = None) -> tuple[pd.Index, Places]:
    """The labels of the whole series, and the place among them of each of `new`.

    A row from before the series began has the place -1. `example` is as for `with_skipped`.
    """
    ours = ordered_times(past)
    if ours is None:  # The labels are only names, so the rows that they do not match come in order.
        places = past.get_indexer(new) if past.is_unique else np.full(len(new), -1)
        return _joined(past, new[places < 0]), _numbered_on(places, len(past))
    theirs = _as_times_like(ours, past, new)
    if theirs.nlevels == 1 and theirs.hasnans:
        raise MismatchError(f"Row {np.argmax(pd.isna(theirs))} of the new rows has no time.")
    if theirs.has_duplicates:
        raise MismatchError(f"The row {new[theirs.duplicated()][0]} occurs more than once.")
    later = _after(theirs, ours[-1]).sort_values()
    if len(later):
        later = with_skipped(ours, later, freq, None if example is None else ordered_times(example))
    places = ours.append(later).get_indexer(theirs)
    if len(stray := _after(theirs[places < 0], ours[0])):
        raise MismatchError(
            f"The row {stray[0]} falls between two of the old rows, which have no such time. To "
            "insert it, apply the model to the whole table."
        )
    return _joined(past, _written_like(past, later)), places


def placed_next(past: Any, count: int, freq: Any) -> pd.Index:
    """The labels of the whole series, when `count` rows that have none come straight after it."""
    return _joined(past, _written_like(past, continue_index(past, count, freq))) if count else past


def labels_like(past: Any, new: Any) -> pd.Index:
    """The dates `new` in the form that the dates `past` have."""
    return _written_like(past, _as_times_like(as_dates(past), past, new)).rename(past.name)


def ordered_times(index: Any) -> Any:
    """The dates or the numbers that the labels stand for, if they rise; and otherwise None."""
    dates = as_dates(index)
    times = index if dates is None else dates
    if times.nlevels > 1:  # A year and its months, or the like.
        is_time = times.nlevels == 2 and all(level.dtype.kind in "iu" for level in times.levels)
    else:
        is_time = is_dated(times) or times.dtype.kind in "iufm"
    return times if is_time and times.is_monotonic_increasing and times.is_unique else None


def comparable(theirs: Any, ours: Any, what: str) -> pd.Index:
    """The dates `theirs`, which are those of `what`, in the same form as `ours`."""
    if isinstance(ours, pd.PeriodIndex):
        is_periods = isinstance(theirs, pd.PeriodIndex)
        return (
            theirs.asfreq(ours.freq)
            if is_periods
            else theirs.tz_localize(None).to_period(ours.freq)
        )
    if isinstance(theirs, pd.PeriodIndex):
        at_end = ours.is_month_end.all()
        theirs = theirs.to_timestamp(how="end").normalize() if at_end else theirs.to_timestamp()
    if (theirs.tz is None) != (ours.tz is None):
        raise MismatchError(
            f"The times of the data are in the zone {ours.tz}, and those of {what} in {theirs.tz}. "
            "Give both a zone, or neither."
        )
    return theirs if ours.tz is None else theirs.tz_convert(ours.tz)


def _as_times_like(ours: Any, past: Any, new: Any) -> Any:
    if not is_dated(ours):
        kinds = {ours.dtype.kind, new.dtype.kind}
        if new.nlevels == ours.nlevels and (len(kinds) == 1 or kinds <= set("iuf")):
            return new
    else:
        # A few numbers such as 202403 read as dates only beside the others.
        dates = as_dates(past.append(new) if new.dtype.kind in "iu" and not is_dated(past) else new)
        if dates is not None:
            times: Any = comparable(dates[-len(new) :], ours, "the new rows")
            if isinstance(ours, pd.DatetimeIndex) and (times.as_unit(ours.unit) == times).all():
                return times.as_unit(ours.unit)
            return times
    raise MismatchError(
        f"The old rows have labels such as {past[-1]}, and the new ones such as {new[0]}. Label them "
        "alike, or drop the new rows' labels if they come straight after the old."
    )


def _after(times: Any, time: Any) -> Any:
    return times[
        np.array([each > time for each in times], bool) if times.nlevels > 1 else times > time
    ]


def _numbered_on(places: Places, first: int) -> Places:
    return np.where(places < 0, first + np.cumsum(places < 0) - 1, places)


def _written_like(past: Any, times: Any) -> pd.Index:
    """`times` in the form in which `past` holds its dates, which may be numbers or text."""
    if is_dated(past) or not is_dated(times):
        return times
    if (form := compact_form(past)) is not None:
        return as_compact(times, form)
    last = past[-1]
    if not isinstance(last, str):
        is_day = isinstance(last, datetime.date) and not isinstance(last, datetime.datetime)
        return pd.Index(times.date if is_day else times.astype(object), past.dtype)
    if isinstance(times, pd.PeriodIndex):
        return times.strftime("%Y-Q%q" if "-" in last else "%YQ%q")
    form = guess_datetime_format(last)
    return times.astype(str) if form is None or times.tz is not None else times.strftime(form)


def _joined(past: Any, later: Any) -> pd.Index:
    """It keeps the name of `past`, and its frequency or its range where those go on."""
    if not len(later):
        return past
    whole: Any = past.append(later)
    if isinstance(past, pd.RangeIndex):
        even = pd.RangeIndex(past.start, past.start + len(whole) * past.step, past.step)
        whole = even if even.equals(whole) else whole
    elif isinstance(past, pd.DatetimeIndex):
        with contextlib.suppress(ValueError):
            whole = pd.DatetimeIndex(whole, freq=past.freq)  # pyright: ignore
    return whole.set_names(past.names) if whole.nlevels == past.nlevels else whole
