"""Which rows of the user's inputs belong to the steps of a forecast."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.columns import Columns
from jaxhmm.data.text import encoded
from jaxhmm.data.times.calendar import is_trading_calendar, usual_step
from jaxhmm.data.times.continuation import continue_index
from jaxhmm.data.times.dates import (
    as_compact,
    compact_form,
    is_dated,
    is_row_numbers,
    possible_dates,
)
from jaxhmm.data.times.order import in_time_order, index_times
from jaxhmm.data.times.placing import comparable
from jaxhmm.support.messages import DataWarning, warn


def future_rows(
    given: pd.DataFrame, past: pd.DataFrame, steps: int, columns: Columns
) -> tuple[pd.Index, pd.DataFrame]:
    """The labels of the `steps` rows after `past`, and the rows of `given` for them, in order.

    Rows are matched by their times, or by their labels. Those that have neither are taken in order,
    unless they prove to be the table that `past` came from.
    """
    index = continue_index(past.index, steps, columns.freq)
    given = on_its_times(given, past.index, index)
    is_plain = is_row_numbers(given.index) and given.index.equals(pd.RangeIndex(len(given)))
    if is_plain:
        return index, _after_the_past(given, past, index, columns)

    named_alike = past.index.name is not None and given.index.name == past.index.name
    ours, theirs = index_times(past.index), index_times(given.index)
    if ours is not None and theirs is not None and is_dated(ours) and is_dated(theirs):
        given = given.set_axis(comparable(theirs, ours, "inputs="))
        if compact_form(past.index) is None:
            return _by_time(given, ours, index, columns.freq)
        times, rows = _by_time(given, ours, continue_index(ours, steps, None), None)
        return as_compact(times, compact_form(past.index) or ""), rows
    if past.index.dtype.kind in "iufm" and given.index.dtype.kind in "iufm":
        if named_alike or len(given) != steps or given.index.isin(index).any():
            return _by_time(given, past.index, index, columns.freq)
        warn(
            f"The rows of inputs=, labelled from {given.index[0]}, were taken in order for the "
            f"steps from {index[0]}. If that is meant, pass inputs.reset_index(drop=True).",
            DataWarning,
        )
    elif given.index.is_unique and past.index[-1] in given.index:
        rows = given.iloc[int(given.index.get_indexer(past.index[-1:])[0]) + 1 :]
        return rows.index[:steps] if len(rows) >= steps else index, rows
    return index, _after_the_past(in_time_order(given, None, " of inputs"), past, index, columns)


def on_its_times(given: pd.DataFrame, past: pd.Index, future: pd.Index) -> pd.DataFrame:
    """`given` indexed by the column, or the text, that holds times like those of `past`."""
    is_numbered = is_row_numbers(given.index)
    for name in given if is_numbered and past.name is not None else ():
        if str(name).casefold() == str(past.name).casefold():
            given, is_numbered = given.set_axis(pd.Index(given[name], name=past.name)), False
    if not isinstance(future, pd.DatetimeIndex) or index_times(given.index) is not None:
        return given
    texts = [column for _, column in given.items()] if is_numbered else [given.index]
    readings = [dates.tz_localize(None) for text in texts for dates in possible_dates(text)]
    known = future.tz_localize(None)
    best = max(readings, key=lambda dates: dates.isin(known).sum(), default=None)
    return given if best is None else given.set_axis(best)


def _by_time(
    given: pd.DataFrame, past: Any, index: Any, freq: Any
) -> tuple[pd.Index, pd.DataFrame]:
    """On the series' own calendar, unless that is uneven and the user's times carry it on."""
    if given.index.has_duplicates:
        raise ValueError(
            f"inputs= has more than one row for {given.index[given.index.duplicated()][0]}."
        )
    later: Any = given.index[given.index > past[-1]].sort_values()
    on_calendar = index.isin(later).all() and len(later) != len(index)
    if len(later) and freq is None and not on_calendar and _carries_on(past, later[: len(index)]):
        later = later[: len(index)].rename(index.name)
        rest = len(index) - len(later)  # Lagged inputs need not reach the last steps.
        index = later.append(continue_index(past.append(later), rest, None)) if rest else later
    return index, given.reindex(index)


def _carries_on(past: Any, later: Any) -> bool:
    """Whether `later` could be the next rows. In an even series, a time that is skipped is not."""
    if isinstance(past, pd.PeriodIndex):
        past, later = past.to_timestamp(), later.to_timestamp()
    if len(past) < 3 or is_row_numbers(past):
        return False
    gaps, next_gaps = past[1:] - past[:-1], later - past[-1:].append(later[:-1])
    if not is_dated(past):
        return not np.allclose(gaps / gaps[0], 1) and next_gaps.max() <= 2 * gaps.max()
    is_daily = (past == past.normalize()).all()
    if (is_daily and (later != later.normalize()).any()) or next_gaps.min() < gaps.min() / 10:
        return False
    if is_trading_calendar(past):  # Its holidays cannot be foreseen.
        return next_gaps.max() <= gaps.max() + pd.Timedelta(days=3)
    even = pd.date_range(past[0], periods=len(past), freq=usual_step(past))
    return not (even == past).all() and next_gaps.max() <= 2 * gaps.max()


def _after_the_past(
    given: pd.DataFrame, past: pd.DataFrame, index: pd.Index, columns: Columns
) -> pd.DataFrame:
    """Rows without labels: all of them, or those after the past if they begin by repeating it."""
    places = past.index.to_numpy() if is_row_numbers(past.index) else np.arange(len(past))
    for shift in [0, *_shifts_to_the_last_row(given, past, places[-1], columns)]:
        rows = places + shift
        shared = (rows >= 0) & (rows < len(given))
        if len(given) > len(index) and _repeats(
            given.iloc[rows[shared]], past.iloc[shared], columns
        ):
            return given.iloc[rows[-1] + 1 :]
    if len(given) >= places[-1] + 1 + len(index) and places[-1] >= 0:
        warn(
            f"inputs= has {len(given)} rows without dates, enough for the data and the forecast, "
            f"but does not repeat the data. Its first {len(index)} were taken. To say which rows "
            "are meant, pass only those.",
            DataWarning,
        )
    return given


def _shifts_to_the_last_row(
    given: pd.DataFrame, past: pd.DataFrame, last: int, columns: Columns
) -> list[int]:
    """Where `given` may hold the last row of the past, if it begins partway through it."""
    for theirs, ours in _common_columns(given, past, columns):
        # A value that the past often has, such as a zero, could be there by chance.
        if np.sum(ours == ours[-1]) == 1:
            return (
                np.flatnonzero(np.isclose(theirs, ours[-1], rtol=1e-5, atol=0))[:3] - last
            ).tolist()
    return []


def _common_columns(
    given: pd.DataFrame, past: pd.DataFrame, columns: Columns
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for name in [name for name in columns.used if name in given]:
        # A forecast may have no use for this column, or for these rows.
        with contextlib.suppress(ValueError):
            yield encoded(given, [name], columns.levels)[:, 0], past[name].to_numpy()


def _repeats(given: pd.DataFrame, past: pd.DataFrame, columns: Columns) -> bool:
    """Whether some column agrees with the past, but for gaps and a few revisions."""
    for theirs, ours in _common_columns(given, past, columns):
        known = ~np.isnan(ours + theirs)
        ours, agrees = ours[known], np.isclose(ours, theirs, rtol=1e-5, atol=0)[known]
        # Two columns that are mostly zeros agree by chance, so the other values must agree too.
        telling = ours != pd.Series(ours).mode().get(0)
        if telling.sum() >= 2 and min(agrees.mean(), agrees[telling].mean()) >= 0.8:
            return True
    return False
