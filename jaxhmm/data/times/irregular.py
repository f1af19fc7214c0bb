"""Rows at irregular times, which count as they are and belong to no calendar."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.dates import as_dates, is_row_numbers
from jaxhmm.data.times.gaps import MismatchError
from jaxhmm.support.messages import as_python

# Among the inputs of a forecast, the name of times that came from the index.
TIME = "time"


def time_name(source: Hashable) -> Hashable:
    """`source` is a design's `continuous_time`: a column, or True for the index."""
    return TIME if source is True else source


def timed(table: pd.DataFrame, source: Hashable, where: str = "") -> pd.DataFrame:
    """`table` on an index of its times, which are dates or floats, and increase."""
    if source is not True and source in table:
        index = pd.Index(table[source], name=source)
    elif source is True or table.index.name == source:
        index = table.index
    else:
        raise ValueError(
            f"The table{where} has no column {as_python(source)!r}, which holds the times."
        )
    name, times = "the index" if source is True else repr(source), _as_times(index)
    if times is None:
        raise ValueError(
            f"continuous_time needs numbers or dates, but {name}{where} has {as_python(index[0])!r}."
        )
    if len(absent := np.flatnonzero(~np.isfinite(clock_of(times).steps(times)))):
        raise ValueError(f"Row {absent[0]}{where} has no time in {name}.")
    if len(falls := np.flatnonzero(times[1:] <= times[:-1])):
        raise ValueError(
            f"With continuous_time the times must increase, but in {name}{where}, {times[falls[0] + 1]} "
            f"follows {times[falls[0]]}. Sort the rows, drop any repeat, and name the sequences with by=."
        )
    return table.set_axis(times)


def clock_of(times: pd.Index) -> Clock:
    return Clock("days" if isinstance(times, pd.DatetimeIndex) else "times")


def placed_in_time(past: pd.Index, new: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The times of both, and the places of the `new` among them."""
    new = _like(past, new)
    added: Any = new[~new.isin(past)]
    if len(added) and added[0] < past[-1]:
        raise MismatchError(
            f"The times must increase, but {added[0]} comes before the last, {past[-1]}."
        )
    index = past.append(added).rename(past.name)
    return index, index.get_indexer(new)


def future_times(
    given: pd.DataFrame | None,
    past: Any,
    steps: int,
    source: Hashable,
    known: Collection[Hashable],
    where: str,
) -> tuple[pd.Index, pd.DataFrame]:
    """The `steps` times after `past`, and the rows of `given` for them. By default the median gap repeats.

    Without times, a column that is not `known` may be the times misnamed, and so is refused.
    """
    given = pd.DataFrame() if given is None else given
    named = [name for name in (time_name(source), past.name) if name in given]
    if not named and is_row_numbers(given.index) and given.index.equals(pd.RangeIndex(len(given))):
        if stray := [name for name in given if name not in known]:
            raise ValueError(
                f"inputs= has {as_python(stray[0])!r}, which the model does not use, and no times. "
                f"Give those as {time_name(source)!r}."
            )
        one = pd.Timedelta(days=1) if isinstance(past, pd.DatetimeIndex) else 1.0
        gap: Any = pd.Series(past[1:] - past[:-1]).median() if len(past) > 1 else one
        return pd.Index([past[-1] + gap * (k + 1) for k in range(steps)], name=past.name), given
    given = timed(given, named[0] if named else True, " of inputs=")
    given = given.set_axis(_like(past, given.index))
    later: Any = given[given.index > past[-1]].head(steps)
    if len(later) < steps:
        raise ValueError(
            f"The forecast needs {steps} time(s) after {past[-1]}{where}, but inputs= has {len(later)}."
        )
    return later.index.rename(past.name), later


def _as_times(index: Any) -> Any:
    if index.nlevels > 1:
        return None
    if index.dtype.kind == "m":
        index = index / pd.Timedelta(days=1)
    if index.dtype.kind in "iuf":
        return index.astype(float)
    dates = index if isinstance(index, pd.DatetimeIndex) else as_dates(index)
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    return None if dates is None else pd.DatetimeIndex(dates, freq=None, name=index.name)  # pyright: ignore


def _like(past: Any, new: Any) -> pd.Index:
    if clock_of(past) != clock_of(new):
        raise MismatchError(
            f"The times {past[-1]} and {new[0]} are not of one kind: both numbers, or both dates."
        )
    if not isinstance(past, pd.DatetimeIndex):
        return new
    return new.tz_convert(past.tz) if past.tz and new.tz else new.tz_localize(past.tz)
