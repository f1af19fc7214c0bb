"""A user's table, and the columns named in it, as series of one target with no lags."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxhmm.automatic.catalogue import MOST_RETURNS, Kinds, Times
from jaxhmm.data.appending import History, with_texts
from jaxhmm.data.columns import ColumnNames, Columns, Inputs, as_list
from jaxhmm.data.conforming import sequences_of
from jaxhmm.data.design import Design, encoded_table, from_sequences, series_design
from jaxhmm.data.panels import Sequences, by_place, is_list_of_series, of_sequence, split
from jaxhmm.data.stacked import RowNumbers, Stacked, coded, coded_at, counting, edges_of
from jaxhmm.data.tables import TableLike, as_pandas
from jaxhmm.data.times.calendar import Frequency, is_trading_calendar, time_grid, usual_step
from jaxhmm.data.times.dates import as_dates
from jaxhmm.data.times.order import in_time_order
from jaxhmm.data.times.placing import comparable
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
    known = dict.fromkeys(pd.DataFrame(as_pandas(table))) if columns else {}
    for name in columns:
        if name not in known:
            require_known("column", name, list(known))
    table = as_panel(table, columns, target or "y") if columns or not (target or inputs) else table
    with gathered_warnings() as doubts:
        data = series_design(table, target=target, inputs=inputs, by=by, freq=freq)
    require_one_target(data)
    if absent is not None:
        return cast(Design, on_every_date(table, data.labels.columns, absent)), columns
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
) -> Design | Sequences:
    """Each series from its first row to the last date of any, with a zero or a gap where it has no row.

    If the rows go on `after` some data, they come back as sequences to append. Each series of those data
    then goes on from its own end, and an earlier date with no row keeps its old values.
    """
    table = by_place(table, columns.targets[0]) if is_list_of_series(table) else table
    found, history = sequences_of(table, columns), None if after is None else History(after)
    if history is not None:
        found = history.sequences_of(found)
    given, (dates, codes) = Stacked.of(found.tables), _dates_of(found)
    for i in given.lacking:  # It may lack only columns that are not in use.
        encoded_table(given[i], columns, of_sequence(found.names[i]))
    labels = found.labels() if found.levels else dates[codes]
    values = encoded_table(given.table.set_axis(labels), columns).to_numpy()

    # The last old row of each series stands among the new ones, with its inputs alone.
    names = given_names = found.names
    ends, last_rows, known = dates[:0], values[:0], dates[:0]
    if history is not None:
        found, old = history.old, Stacked.of(history.old.tables)
        names = list(dict.fromkeys([*found.names, *names]))
        known, last_rows = old.table.index.unique(), old.table.iloc[old.edges[1:] - 1]
        ends, last_rows = last_rows.index, last_rows.to_numpy(copy=True)
        dates = comparable(dates, known, "the new rows").rename(known.name)
        last_rows[:, 0] = np.nan
    calendar = _calendar_of(dates.append(known).unique().sort_values(), columns.freq, absent == 0)
    calendar = calendar.rename(dates.name)
    numbers = {name: number for number, name in enumerate(names)}
    owners = np.repeat([numbers[name] for name in given_names], given.lengths)
    places, lasts = calendar.get_indexer(dates)[codes], np.full(len(names), -1)
    lasts[: len(ends)] = calendar.get_indexer(ends)
    firsts = np.where(lasts < 0, len(calendar), lasts)
    np.minimum.at(firsts, owners, places)
    lengths = len(calendar) - firsts
    starts, days = edges_of(lengths)[:-1] - firsts, firsts.repeat(lengths) + counting(lengths)

    filled, rows = np.full((len(days), values.shape[1]), np.nan), starts[owners] + places
    filled[(starts + lasts)[: len(ends)]] = last_rows
    filled[rows] = np.where(np.isnan(values), filled[rows], values)
    if absent == 0:
        is_absent = days > lasts.repeat(lengths)
        is_absent[rows] = False
        # The inputs of a date with no sale are taken to be as they last were.
        inputs = pd.DataFrame(filled[:, 1:]).groupby(np.arange(len(names)).repeat(lengths)).ffill()
        filled[is_absent, 0], filled[is_absent, 1:] = 0, inputs.to_numpy()[is_absent]
    whole = pd.DataFrame(filled, coded_at(calendar, days), pd.Index(columns.used), copy=False)
    tables = Stacked(whole if found.levels else whole.set_axis(calendar[days]), edges_of(lengths))
    found = with_texts(found._replace(tables=tables, names=names), columns)
    return from_sequences(found, columns) if after is None else found


def _dates_of(found: Sequences) -> tuple[Any, RowNumbers]:
    """The distinct dates of some sequences, and the place of each row's among them."""
    given = Stacked.of(found.tables)
    times = coded(given.table.index)
    # Repeated, since it takes a few numbers such as 202403 to be read as dates.
    if times.nlevels > 1 or (dates := as_dates(times.levels[0].repeat(4))) is None:
        raise ValueError("absent= says what a date with no row means, but the rows have no dates.")
    dates, codes = dates[::4].rename(times.names[0]), np.asarray(times.codes[0])
    is_faulty = ~given.on(times).sorted().in_order() | (codes[given.edges[:-1]] < 0)
    for i in np.flatnonzero(is_faulty):  # A date is missing or repeats, and this says which.
        own = dates.take(codes[given.edges[i] : given.edges[i + 1]], fill_value=pd.NaT)
        in_time_order(given[i].set_axis(own), None, of_sequence(found.names[i]))
    return dates, codes


def _calendar_of(dates: Any, freq: Frequency | None, with_closed: bool = False) -> Any:
    """Every step between the first of some sorted `dates` and the last, or only the times of opening."""
    if len(dates) < 2 or (freq is None and not with_closed and is_trading_calendar(dates)):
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


def require_one_target(data: Design) -> None:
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
    wrong, returns = values % 1 > 0, values < 0

    def first_of(rows: np.ndarray) -> str:
        return (
            f"The model was fitted to counts, but {data.target_names[0]!r} is {values[rows][0]:g} at "
            f"row {row_name(data.index[rows.argmax()])}."
        )

    if returns.any() and not (training.targets < 0).any():
        # Returns that are rare in a panel may be too many for one short series. That stops no other.
        are_rare = returns.sum() <= max(len(begins), MOST_RETURNS * len(values))
        returns &= ~Kinds.of(values, begins).is_bounded[data.first.cumsum() - 1]
        if not are_rare:
            wrong |= returns
        elif returns.any():
            warn(
                f"{first_of(returns)} That series has too few values for so many returns, so its "
                "forecasts are not counts, and may be negative.",
                DataWarning,
            )
    if wrong.any():
        raise ValueError(f"{first_of(wrong)} Fit it again, with these rows.")
