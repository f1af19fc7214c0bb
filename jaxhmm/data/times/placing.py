"""Where new rows belong, by their labels, among and after those of a series.

Steps of the series' calendar that the new rows skip get labels too, and so become missing rows.
"""

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.tseries.api import guess_datetime_format

from jaxhmm.data.times.calendar import (
    Frequency,
    continue_index,
    is_cycle,
    is_trading_calendar,
    share_of_steps,
    share_on_calendar,
    usual_step,
)
from jaxhmm.data.times.dates import as_compact, as_dates, compact_form, is_dated, is_row_numbers

Places = Int[np.ndarray, " row"]

# A gap that is this long, and this many times as long as the rows around it, comes of a mistake.
LONG_GAP, SPARSE_GAP = 100_000, 100
# Fewer rows than this may not show a calendar, such as that of working days.
FEW_ROWS = 15
# Rows with a greater `agreement` are old ones. If it is not complete they are refused, as revisions.
MOSTLY = 0.75


class MismatchError(ValueError):
    """Rows that cannot belong to the series which they are meant to follow."""


def placed(
    past: pd.Index, new: pd.Index, freq: Frequency | None, example: pd.Index | None = None
) -> tuple[pd.Index, Places]:
    """The labels of the whole series, and the place among them of each of `new`.

    A row from before the series began has the place -1. `example` is as for `with_skipped`.
    """
    ours = ordered_times(past)
    if ours is None:  # The labels are only names, so the rows that they do not match come in order.
        places = past.get_indexer(new) if past.is_unique else np.full(len(new), -1)
        is_new = places < 0
        return _joined(past, new[is_new]), np.where(is_new, len(past) + is_new.cumsum() - 1, places)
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


def placed_in_continuous_time(past: pd.Index, new: pd.Index) -> tuple[pd.Index, Places]:
    """As `placed`, for irregular times, which belong to no calendar and so skip nothing."""
    new = continuous_like(past, new)
    added: Any = new[~new.isin(past)]
    if len(added) and added[0] < past[-1]:
        raise MismatchError(
            f"The times must increase, but {added[0]} comes before the last, {past[-1]}."
        )
    index = past.append(added).rename(past.name)
    return index, index.get_indexer(new)


def continuous_like(past: Any, new: Any) -> pd.Index:
    """The irregular times `new`, in the zone of those of `past`."""
    if isinstance(past, pd.DatetimeIndex) != isinstance(new, pd.DatetimeIndex):
        raise MismatchError(
            f"The times {past[-1]} and {new[0]} are not of one kind: both numbers, or both dates."
        )
    if not isinstance(past, pd.DatetimeIndex):
        return new
    return new.tz_convert(past.tz) if past.tz and new.tz else new.tz_localize(past.tz)


def agreement(ours: np.ndarray, theirs: np.ndarray, rounding: float) -> tuple[float, int]:
    """How far rows without labels repeat old ones: the share of equal values, and how many of those tell.

    Two columns that are mostly zeros agree by chance, so the commonest value tells nothing.
    """
    is_known = ~np.isnan(ours + theirs)
    ours, agrees = ours[is_known], np.isclose(theirs, ours, rtol=rounding, atol=0)[is_known]
    telling = agrees[ours != pd.Series(ours).mode().get(0)]
    return (min(agrees.mean(), telling.mean()), telling.sum()) if len(telling) else (0, 0)


def placed_next(past: pd.Index, count: int, freq: Frequency | None) -> pd.Index:
    """The labels of the whole series, when `count` rows that have none come straight after it."""
    return _joined(past, _written_like(past, continue_index(past, count, freq))) if count else past


def labels_like(past: pd.Index, new: pd.Index) -> pd.Index:
    """The dates `new` in the form that the dates `past` have."""
    return _written_like(past, _as_times_like(as_dates(past), past, new)).rename(past.name)


def ordered_times(index: pd.Index) -> Any:
    """The dates or the numbers that the labels stand for, if they rise; and otherwise None."""
    dates = as_dates(index)
    times = index if dates is None else dates
    is_time = is_dated(times) or times.dtype.kind in "iufm" or is_cycle(times)
    return times if is_time and times.is_monotonic_increasing and times.is_unique else None


def comparable(theirs: Any, ours: Any, what: str) -> pd.Index:
    """The dates `theirs`, which are those of `what`, in the same form as `ours`."""
    if isinstance(ours, pd.PeriodIndex):
        if isinstance(theirs, pd.PeriodIndex):
            return theirs.asfreq(ours.freq)
        return theirs.tz_localize(None).to_period(ours.freq)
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
    if times.nlevels > 1:
        return times[np.array([each > time for each in times], bool)]
    return times[times > time]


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


def _joined(past: pd.Index, later: Any) -> pd.Index:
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


def with_skipped(
    past: Any, later: Any, freq: Frequency | None, example: pd.Index | None = None
) -> pd.Index:
    """The sorted times `later`, with every step that they skip after the end of `past`.

    Irregular times skip nothing. A short `past` takes the calendar of `example`, the times of a longer
    sequence of the same panel.
    """
    pattern = past if example is None or len(past) >= FEW_ROWS else example
    if not is_dated(past) and past.nlevels == 1:
        return _with_skipped_numbers(past, later, freq, pattern)
    share = 1.0 if freq is not None or past.nlevels > 1 else share_on_calendar(pattern)
    if share < 0.5:
        return later
    has_step = freq is None and isinstance(past, pd.DatetimeIndex)
    due = _reaching(past, later, usual_step(pattern) if has_step and pattern is not past else freq)
    if has_step and not later.isin(due).all():
        # A calendar of opening days is a guess, and the new rows prove it wrong. The plain step may hold.
        share = share_of_steps(pattern, usual_step(pattern))
        due = _reaching(past, later, usual_step(pattern))
    if not (is_due := later.isin(due)).all() and (freq is not None or (has_step and share == 1)):
        raise _off_calendar(later[~is_due][0], past[-1], due[0])
    if share < 0.5 or not is_due.all():
        return later
    places = due.get_indexer(later)
    _require_near(places[-1], past, later)
    kept = np.arange(places[-1] + 1)
    if share < 1 and is_trading_calendar(pattern):
        # The old rows run straight across their holidays, so a pause that is no longer is taken for one.
        is_gap = _pauses(past[-1:].append(later)) > _pauses(pattern).max()
        kept = np.union1d(places, kept[is_gap[places.searchsorted(kept)]])
    return due[kept]


def _reaching(past: Any, later: Any, freq: Frequency | None) -> Any:
    """The steps after `past`, at least as far as `later` goes."""
    due = continue_index(past, len(later), freq)
    while due[-1] < later[-1]:
        _require_near(len(due), past, later)
        due = continue_index(past, 4 * len(due), freq)
    return due


def _pauses(dates: Any) -> np.ndarray:
    return np.diff(dates.asi8 if isinstance(dates, pd.PeriodIndex) else dates.values)


def _with_skipped_numbers(past: Any, later: Any, freq: Frequency | None, pattern: Any) -> pd.Index:
    steps = np.diff(pattern)
    if freq is not None or (is_row_numbers(past) and not len(steps)):
        step, share = freq or 1, 1.0
    elif len(steps):
        step = np.sort(steps)[(len(steps) - 1) // 2]
        share = np.mean(_are_near(steps / step, 1, past))
    else:
        return later
    # Uneven row numbers are those of a table from which rows were dropped on purpose.
    if share < (1 if is_row_numbers(past) else 0.5):
        return later
    times = past[-1:].append(later).to_numpy()
    counts = np.round(np.diff(times) / step).astype(int)
    if not (is_due := _are_near(np.diff(times) / step, counts.clip(1), past)).all():
        if share < 1:
            return later
        raise _off_calendar(later[~is_due][0], past[-1], past[-1] + step)
    _require_near(counts.sum(), past, later)
    steps_back = counts.cumsum().repeat(counts) - np.arange(1, counts.sum() + 1)
    return pd.Index(times[1:].repeat(counts) - step * steps_back, name=past.name)


def _are_near(counts: np.ndarray, whole: np.ndarray | int, times: pd.Index) -> np.ndarray:
    """Fractions of a year are often rounded, as 1990.08 is."""
    return np.abs(counts - whole) <= (0.15 if times.dtype.kind == "f" else 0)


def _require_near(steps: int, past: pd.Index, later: pd.Index) -> None:
    if steps > max(LONG_GAP, SPARSE_GAP * (len(past) + len(later))):
        raise MismatchError(
            f"The row {later[-1]} lies {steps:,} steps or more after the last old one, {past[-1]}. "
            "Check its label."
        )


def _off_calendar(time: object, last: object, due: object) -> MismatchError:
    return MismatchError(
        f"The row {time} is not on the calendar of the old rows, which goes on from {last} to {due}."
    )
