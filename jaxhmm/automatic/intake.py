"""A user's table, and the columns named in it, as series of one target with no lags."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.automatic.catalogue import Kinds, Times
from jaxhmm.data.columns import ColumnNames, Columns, Inputs, as_list
from jaxhmm.data.conforming import sequences_of
from jaxhmm.data.design import Design, from_sequences, series_design
from jaxhmm.data.panels import by_place, is_list_of_series, split
from jaxhmm.data.sequences import each_sequence, sequence_names, without_names
from jaxhmm.data.tables import TableLike, as_pandas
from jaxhmm.data.times.calendar import Frequency, is_trading_calendar, time_grid, usual_step
from jaxhmm.data.times.dates import as_dates
from jaxhmm.data.times.order import in_time_order
from jaxhmm.support.messages import (
    DataWarning,
    as_python,
    gathered_warnings,
    require_known,
    row_name,
    warn,
)

# What a date with no row means: 0, or "missing", or None if the user does not say.
Absent = int | str | None

# The name of the target, where each of the user's columns is a series.
VALUE = "(value)"
# Counts that are never zero may be an export of the sales alone, if they lack this share of their dates.
MANY_ABSENT = 0.15


def series_from(
    table: TableLike,
    target: ColumnNames | None,
    inputs: Inputs,
    by: ColumnNames | None,
    freq: Frequency | None,
    absent: Absent,
) -> tuple[Design, tuple[Hashable, ...]]:
    """The design, and the columns that are each a series if `target` lists several."""
    if isinstance(table, Design):
        raise TypeError("This takes the table itself, and not a design: it chooses the lags.")
    require_known("absent", absent, (None, 0, "missing"))
    names = () if target is None else tuple(as_list(target))
    columns, target = (names, VALUE) if len(names) > 1 else ((), next(iter(names), None))
    for name in columns:
        require_known("column", name, list(pd.DataFrame(as_pandas(table))))
    table = as_panel(table, columns, target or "y") if columns or not (target or inputs) else table
    with gathered_warnings() as doubts:
        data = series_design(table, target=target, inputs=inputs, by=by, freq=freq)
    _require_one_target(data)
    if absent is not None:
        return on_every_date(table, data.labels.columns, absent), columns
    _refuse_if_zeros_may_be_absent(data, table)
    for doubt in doubts:
        warn(doubt, DataWarning)
    return data, columns


def require_apart(known: Iterable[Hashable], past: list[Hashable]) -> None:
    if both := [name for name in known if name in past]:
        raise ValueError(
            f"{as_python(both[0])!r} is in both inputs and past_inputs. The past of an input is read anyway."
        )


def input_names(what: str, columns: Inputs) -> list[Hashable]:
    if isinstance(columns, Mapping):
        raise ValueError(f"{what} takes names and no lags here: the network reads an input's past.")
    if getattr(columns, "ndim", 0) > 1 or hasattr(columns, "iloc"):
        raise ValueError(f"{what} takes column names, not data. Add the data to the table first.")
    return [] if columns is None else as_list(columns)


def as_panel(
    table: TableLike, columns: tuple[Hashable, ...], target: Hashable, least: int = 2
) -> TableLike:
    """A table that has these `columns`, or a dictionary of at `least` so many arrays, as a panel."""
    given: Any = as_pandas(table)
    is_of_arrays = isinstance(given, Mapping) and all(np.ndim(each) == 1 for each in given.values())
    if (is_of_arrays or isinstance(given, pd.DataFrame)) and set(columns) & set(given):
        wide = pd.DataFrame(given)
        others = wide.drop(columns=list(columns), errors="ignore")
        return {name: others.assign(**{VALUE: wide[name]}) for name in columns if name in wide}
    if is_of_arrays and len(given) >= least and target not in given:
        tables = by_place([given[name] for name in given], target)
        return dict(zip(given, tables.values(), strict=True))
    return table


def for_each_column(
    inputs: TableLike, columns: tuple[Hashable, ...], by: tuple[Hashable, ...]
) -> TableLike:
    """Future `inputs` that are split `by` some names, given to the series of each of the `columns`."""
    if not (columns and by and isinstance(table := as_pandas(inputs), pd.DataFrame)):
        return inputs
    if not (found := split(table, by, by_is_optional=True)).levels:
        return inputs
    tables = dict(zip(found.names, found.tables, strict=True))
    return {(column, *name): tables[name] for column in columns for name in tables}


def on_every_date(
    table: TableLike, columns: Columns, absent: int | str, after: Design | None = None
) -> Design:
    """Each series from its first row to the last date of any, with a zero or a gap where it has no row.

    If the rows go on `after` some data, each series of those goes on from its own end.
    """
    table = by_place(table, columns.targets[0]) if is_list_of_series(table) else table
    found = sequences_of(table, columns)
    ordered = [in_time_order(each, None) for each in found.tables]
    if any(as_dates(each.index) is None for each in ordered):
        raise ValueError("absent= says what a date with no row means, but the rows have no dates.")
    ordered = [each.set_axis(as_dates(each.index)) for each in ordered]
    tables = dict(zip(found.names, ordered, strict=True))
    ends, earlier = {}, []
    if after is not None and (found.is_panel or not after.labels.is_panel):
        earlier = [without_names(each.index, after.labels) for each in each_sequence(after)]
        names = [name if isinstance(name, tuple) else (name,) for name in sequence_names(after)]
        for name, own in zip(names, earlier, strict=True):
            ends[name if found.levels else ()] = own[-1]
    first, *others = [each.index for each in ordered] + earlier
    dates = _calendar_of(first.append(others).unique().sort_values(), columns.freq)
    for name in ends.keys() - tables.keys():
        tables[name] = ordered[0].iloc[:0]
    for name, each in tables.items():
        is_due = dates >= each.index[0] if len(each) else np.zeros(len(dates), bool)
        own = dates[is_due | (dates > ends[name] if name in ends else False)]
        tables[name] = filled = each.reindex(own.rename(first.name))
        if absent == 0:
            # The inputs of a date with no sale are taken to be as they last were.
            is_absent = ~own.isin(each.index)
            filled.loc[is_absent] = filled.ffill().loc[is_absent]
            filled.loc[is_absent, columns.targets[0]] = 0
    tables = {name: each for name, each in tables.items() if len(each)}
    return from_sequences(found._replace(tables=list(tables.values()), names=list(tables)), columns)


def _calendar_of(dates: Any, freq: Frequency | None) -> Any:
    """Every step between the first of some sorted `dates` and the last, but for the days of closing."""
    if len(dates) < 2 or (freq is None and is_trading_calendar(dates)):
        return dates
    if freq is None and isinstance(dates, pd.DatetimeIndex):
        # Where most dates are absent, the commonest gap may be several steps. The shortest is one.
        shortest = int(np.diff(dates.asi8).argmin())
        is_daily = bool(dates[shortest + 1] - dates[shortest] < pd.Timedelta(days=28))
        spaced: Any = dates[shortest : shortest + 2] if is_daily else dates
        freq = usual_step(spaced)
    return time_grid(dates, dates.freq if freq is None else freq).union(dates)


def _refuse_if_zeros_may_be_absent(data: Design, table: TableLike) -> None:
    values, times = data.targets[:, 0], Times.of(data)
    if np.nanmin(values) not in (1, 2) or (dates := as_dates(times.distinct)) is None:
        return
    begins, seen = np.flatnonzero(data.first), ~np.isnan(values)
    if not np.array_equal(values, np.round(values), equal_nan=True):
        return
    calendar = _calendar_of(dates.sort_values(), data.labels.columns.freq)
    gaps = np.where(data.first, 0, np.diff(calendar.get_indexer(dates)[times.codes], prepend=0))
    # A series that is evenly spaced has a calendar of its own, such as weeks among days.
    shortest = np.minimum.reduceat(np.where(gaps, gaps, len(data)), begins)
    is_even = np.maximum.reduceat(gaps, begins) <= shortest
    spans = np.where(is_even, np.diff(begins, append=len(data)), np.add.reduceat(gaps, begins) + 1)
    # A row that is there with no value is missing, and is not absent.
    given = len(table) if isinstance(as_pandas(table), pd.DataFrame | pd.Series) else seen.sum()
    if (share := 1 - given / spans.sum()) > MANY_ABSENT:
        raise ValueError(
            f"{as_python(data.labels.columns.targets[0])!r} is never zero, and {share:.0%} of the dates "
            "have no row. If nothing was sold on those, give absent=0. If their values are unknown, give "
            "absent='missing'."
        )


def _require_one_target(data: Design) -> None:
    names = as_python(list(data.labels.columns.targets))
    if len(names) > 1:
        raise ValueError(
            f"There are {len(names)} columns that could be forecast: {names[:10]}. Name one with target=, "
            "or list several there to forecast each."
        )
    if any(data.labels.columns.symbols):
        raise ValueError(
            f"Column {names[0]!r} holds text. Fit it with build_model(family='categorical')."
        )
    if np.isnan(data.targets).all():
        raise ValueError(f"Column {names[0]!r} has no value.")
    if (empty := np.isnan(data.regressors).all(0)).any():
        name = data.regressor_names[empty.argmax()]
        raise ValueError(f"The input {name!r} has no value. Leave it out.")


def require_counts(data: Design, training: Design) -> None:
    """Of new `data`, for a fit to counts. A rare return is no fault, nor any if the `training` had some."""
    values, begins = data.targets[:, 0], np.flatnonzero(data.first)
    wrong = values % 1 > 0
    if (values < 0).any() and not (training.targets < 0).any():
        wrong |= (values < 0) & ~Kinds.of(values, begins).is_bounded[data.first.cumsum() - 1]
    if wrong.any():
        raise ValueError(
            f"The model was fitted to counts, but {data.target_names[0]!r} is {values[wrong][0]:g} at "
            f"row {row_name(data.index[wrong.argmax()])}. Fit it again, with these rows."
        )
