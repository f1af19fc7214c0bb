"""The steps that later rows skip, on the calendar of the series that they follow."""

from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.times.calendar import is_trading_calendar, share_of_steps, usual_step
from jaxhmm.data.times.continuation import continue_index, share_on_calendar
from jaxhmm.data.times.dates import is_dated, is_row_numbers

# A gap that is this long, and this many times as long as the rows around it, comes of a mistake.
LONG_GAP, SPARSE_GAP = 100_000, 100
# Fewer rows than this may not show a calendar, such as that of working days.
FEW_ROWS = 15


class MismatchError(ValueError):
    """Rows that cannot belong to the series which they are meant to follow."""


def with_skipped(past: Any, later: Any, freq: Any, example: Any = None) -> pd.Index:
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
        raise MismatchError(_off_calendar(later[~is_due][0], past[-1], due[0]))
    if share < 0.5 or not is_due.all():
        return later
    places = due.get_indexer(later)
    _require_near(places[-1], past, later)
    kept = np.arange(places[-1] + 1)
    if share < 1 and is_trading_calendar(pattern):
        # The old rows run straight across their holidays, so a pause that is no longer is taken for one.
        pauses = np.diff(past[-1:].append(later).asi8)  # pyright: ignore
        is_gap = pauses > np.diff(_in_unit_of(later, pattern).asi8).max()
        kept = np.union1d(places, kept[is_gap[places.searchsorted(kept)]])
    return due[kept]


def _reaching(past: Any, later: Any, freq: Any) -> Any:
    """The steps after `past`, at least as far as `later` goes."""
    due = continue_index(past, len(later), freq)
    while due[-1] < later[-1]:
        _require_near(len(due), past, later)
        due = continue_index(past, 4 * len(due), freq)
    return due


def _in_unit_of(times: Any, other: Any) -> Any:
    return other.as_unit(times.unit) if isinstance(times, pd.DatetimeIndex) else other


def _with_skipped_numbers(past: Any, later: Any, freq: Any, pattern: Any) -> pd.Index:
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
        raise MismatchError(_off_calendar(later[~is_due][0], past[-1], past[-1] + step))
    _require_near(counts.sum(), past, later)
    steps_back = counts.cumsum().repeat(counts) - np.arange(1, counts.sum() + 1)
    return pd.Index(times[1:].repeat(counts) - step * steps_back, name=past.name)


def _are_near(counts: Any, whole: Any, times: pd.Index) -> Any:
    """Fractions of a year are often rounded, as 1990.08 is."""
    return np.abs(counts - whole) <= (0.15 if times.dtype.kind == "f" else 0)


def _require_near(steps: int, past: pd.Index, later: pd.Index) -> None:
    if steps > max(LONG_GAP, SPARSE_GAP * (len(past) + len(later))):
        raise MismatchError(
            f"The row {later[-1]} lies {steps:,} steps or more after the last old one, {past[-1]}. "
            "Check its label."
        )


def _off_calendar(time: Any, last: Any, due: Any) -> str:
    return f"The row {time} is not on the calendar of the old rows, which goes on from {last} to {due}."
