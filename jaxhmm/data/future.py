"""Rows beyond the end of a design: their labels, their inputs, and any values that are `given`."""

import contextlib
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.columns import Columns
from jaxhmm.data.design import Design, Labels, from_labels, require_transformable
from jaxhmm.data.panels import as_known, plain_name, split
from jaxhmm.data.sequences import (
    each_sequence,
    longest_times,
    sequence_edges,
    sequence_names,
    without_names,
)
from jaxhmm.data.stacked import coded_at, under_names
from jaxhmm.data.tables import TableLike, as_pandas, is_unlabelled
from jaxhmm.data.text import encoded
from jaxhmm.data.times.calendar import (
    Frequency,
    continue_index,
    is_trading_calendar,
    share_of_steps,
    usual_step,
)
from jaxhmm.data.times.dates import as_compact, as_dates, compact_form, is_dated, is_row_numbers
from jaxhmm.data.times.order import in_continuous_time, in_time_order, on_its_times
from jaxhmm.data.times.placing import MOSTLY, agreement, comparable, continuous_like
from jaxhmm.support.messages import DataWarning, as_python, require_known, row_name, warn

Values = Float[np.ndarray, "row target"]

# Fewer rows than a week has cannot show a weekend.
WEEK = 7
# From so many series on, a loop over them is a noticeable wait.
MANY = 200
# Inputs that repeat the data may have been rounded, by this share.
ROUNDING = 1e-5
# Among the inputs in continuous time, the name of times that came from the index.
TIME = "time"


def extended(data: Design, steps: int, inputs: TableLike) -> Iterator[Design]:
    """Each sequence of a panel, or else the last one, and then `steps` rows with no targets."""
    source, parts = data.labels, each_sequence(data)
    needed = needed_inputs(source.columns, steps)
    names = sequence_names(data).tolist() if source.is_panel else []
    given = inputs_by_sequence(inputs, list(needed), source.columns, names, steps)
    if not source.is_panel:
        if len(given) > 1:
            raise ValueError(
                f"inputs= holds {len(given)} sequences, but the forecast is of one. Pass its rows."
            )
        yield _extend(parts[-1], steps, needed, next(iter(given.values())))
        return
    longest = longest_times(data)
    for name, part in zip(names, parts, strict=True):
        if name not in given and None not in given:
            raise ValueError(
                f"inputs= has no rows for sequence {name!r}. To forecast only some sequences, "
                "pass those as data=. If this one has ended, drop it."
            )
        yield _extend(part, steps, needed, given.get(name, given.get(None)), name, longest)


def _step_of(times: pd.Index, freq: Frequency | None, longest: pd.Index | None) -> Frequency | None:
    """A sequence with too few `times` to show its calendar takes the usual step of the panel's `longest`."""
    is_short = isinstance(longest, pd.DatetimeIndex) and len(times) < min(len(longest), WEEK)
    if freq is not None or not is_short:
        return freq
    step = usual_step(longest)
    return step if len(times) == 1 or share_of_steps(times, step) == 1 else None


def future_design(data: Design, steps: int, inputs: TableLike) -> Design:
    """The last `steps` rows of each design that `extended` gives, under their names."""
    source, lags = data.labels, data.labels.columns.longest_lag
    is_many = source.is_panel and not (lags or source.columns.clock) and data.first.sum() >= MANY
    table = _futures_at_once(data, steps, inputs) if is_many else None
    if table is None:
        each = [rows.labels.table.tail(lags + steps) for rows in extended(data, steps, inputs)]
        table = joined_futures(each, data)
    places = np.arange(len(table)) % (lags + steps) - lags
    rows = np.flatnonzero(places >= 0)
    depth = source.depth if source.is_panel else 0
    return from_labels(Labels(source.columns, table, rows, depth), places[rows] == 0)


def _futures_at_once(data: Design, steps: int, inputs: TableLike) -> pd.DataFrame | None:
    """Sequences whose last rows have the same times share their future labels.

    It is None unless `inputs` has a value at each of those.
    """
    source, edges = data.labels, sequence_edges(data)
    index: Any = source.table.index
    columns, wanted = source.columns, source.columns.used[len(source.columns.targets) :]
    if index.nlevels > source.depth + 1 or (inputs is None) == bool(wanted):
        return None
    codes, times = index.codes[-1], index.levels[-1]
    last_rows = np.maximum(edges[1:, None] - np.arange(1, WEEK + 2), edges[:-1, None])
    endings = codes[source.positions[last_rows]]
    if is_row_numbers(times):  # In a long table no two sequences share these.
        last, before = times.to_numpy()[endings[:, :2].T, None]
        ahead = pd.Index((last + (last - before).clip(1) * np.arange(1, steps + 1)).ravel())
    else:
        kinds = pd.DataFrame(endings).groupby([*range(WEEK + 1)]).ngroup().to_numpy()
        calendar = longest_times(data)
        longest = pd.Series(np.diff(edges)).groupby(kinds).idxmax()
        pasts = (times[codes[source.positions[edges[i] : edges[i + 1]]]] for i in longest)
        each = [continue_index(p, steps, _step_of(p, columns.freq, calendar)) for p in pasts]
        places = steps * kinds[:, None] + np.arange(steps)
        ahead = coded_at(each[0].append(each[1:]), places.ravel())
    rows = under_names(sequence_names(data), steps, ahead.set_names([times.name]))
    table = pd.DataFrame(np.nan, rows, source.table.columns)
    if not wanted:
        return table
    with contextlib.suppress(LookupError, ValueError, TypeError, AttributeError):
        given = as_pandas(inputs)
        given = given.reset_index([n for n in given.index.names if n and n not in given])
        keys = [name for name in rows.names if name in given or name == times.name]
        at = rows.droplevel([i for i, name in enumerate(rows.names) if name not in keys])
        table[wanted] = encoded(given.set_index(keys).reindex(at), wanted, columns.levels)
    return table if table[wanted].notna().to_numpy().all() else None


def joined_futures(tables: list[pd.DataFrame], data: Design) -> pd.DataFrame:
    """One table from those of the sequences that `extended` gave, or from named blocks of them."""
    if not data.labels.is_panel:
        return tables[0]
    if tables[0].index.nlevels == data.labels.table.index.nlevels:
        return pd.concat(tables)
    names = sequence_names(data)
    return pd.concat(tables, keys=names, names=[*names.names, *tables[0].index.names])


def needed_inputs(columns: Columns, steps: int) -> dict[Hashable, int]:
    """For how many steps each input must be given: at lag l, for all but the last l."""
    needed = {} if columns.continuous_time is None else {_time_name(columns): steps}
    for term in columns.inputs + columns.transition_inputs:
        if not term.frequency and term.column not in columns.targets:
            needed[term.column] = max(needed.get(term.column, 0), steps - term.lag)
    return needed


def _time_name(columns: Columns) -> Hashable:
    return TIME if columns.continuous_time is True else columns.continuous_time


def inputs_by_sequence(
    inputs: TableLike, wanted: list[Hashable], columns: Columns, names: list[Hashable], steps: int
) -> Mapping[Hashable, pd.DataFrame | None]:
    """The inputs under each sequence's name. Those under None serve every sequence.

    A table with only some of the columns of `by`, as a price list has no shops, serves all that it fits.
    """
    if inputs is None:
        return {None: None}
    if isinstance(inputs, Mapping) and not set(inputs) & set(wanted) and set(inputs) & set(names):
        inputs = {name: _as_frame(each, wanted) for name, each in inputs.items()}
    elif not hasattr(inputs, "ngroups"):
        inputs = _as_frame(inputs, wanted)
    labels = [*inputs.columns, *inputs.index.names] if isinstance(inputs, pd.DataFrame) else []
    by = columns.by
    found = split(inputs, [name for name in by if name in labels] or by, by_is_optional=True)
    if not wanted and any(
        set(table) - set(found.levels) - set(table.index.names) for table in found.tables
    ):
        raise ValueError("inputs= was given, but the model has no inputs.")
    is_partial = set(found.levels) < set(by)
    places = [by.index(level) for level in found.levels] if is_partial else range(len(by))
    whole: list[Any] = [name if len(by) > 1 else (name,) for name in names]
    keys = [tuple(name[i] for i in places) for name in whole]
    tables = dict(zip(as_known(found.names, set(keys)), found.tables, strict=True))
    for key, count in Counter(keys).items():
        if (
            key in tables
            and is_row_numbers(tables[key].index)
            and len(tables[key]) == steps * count > steps
        ):
            lacking = tuple(name for name in by if name not in found.levels)
            raise ValueError(
                f"inputs= has {steps} rows for each of {count} sequences, but does not say whose "
                f"they are. Add the column {plain_name(lacking)!r}, or pass {steps} rows for all."
            )
    served = {name: tables[key] for name, key in zip(names, keys, strict=True) if key in tables}
    return {plain_name(name) if name else None: table for name, table in tables.items()} | served


def _as_frame(inputs: TableLike, wanted: list[Hashable]) -> pd.DataFrame | pd.Series:
    inputs = as_pandas(inputs)
    if isinstance(inputs, pd.Index) and not wanted:
        return pd.DataFrame(index=inputs)
    if isinstance(inputs, Mapping):
        if any(np.ndim(values) > 1 for values in inputs.values()):
            raise ValueError(
                f"inputs= has the keys {as_python(list(inputs)[:5])}, which are not the sequences' names."
            )
        # Lists have no labels, so beside a Series they take its own.
        index = next((v.index for v in inputs.values() if isinstance(v, pd.Series)), None)
        series: dict[Any, Any] = {name: pd.Series(values) for name, values in inputs.items()}
        for name, values in series.items():
            if index is not None and not isinstance(inputs[name], pd.Series):
                series[name] = values[: len(index)].set_axis(index[: len(values)])
        return pd.DataFrame(series)
    if isinstance(inputs, pd.Series):
        return inputs.rename(wanted[0]) if inputs.name is None and len(wanted) == 1 else inputs
    if isinstance(inputs, pd.DataFrame):
        return inputs
    if not wanted:
        raise ValueError("inputs= was given, but the model has no inputs.")
    array = np.asarray(inputs)
    if array.ndim == 0 or array.size != len(array) * len(wanted):
        raise ValueError(
            f"inputs= needs the columns {as_python(wanted)}, but has shape {array.shape}."
        )
    return pd.DataFrame(array.reshape(len(array), -1), columns=pd.Index(wanted))


def _extend(
    data: Design,
    steps: int,
    needed: dict[Hashable, int],
    given: pd.DataFrame | None,
    name: Hashable = None,
    longest: pd.Index | None = None,
) -> Design:
    """The one sequence `data`, and then `steps` rows that have only the `needed` inputs."""
    source, columns = data.labels, data.labels.columns
    where = "" if name is None else f" of sequence {name!r}"
    kept = slice(source.positions[0] - columns.longest_lag, source.positions[-1] + 1)
    past = source.table.iloc[kept]
    past = past.set_axis(without_names(past.index, source))
    freq = _step_of(past.index, columns.freq, longest)
    if columns.continuous_time is not None:
        given = pd.DataFrame() if given is None else given
        index, given = _irregular_rows(given, past.index, steps, columns, where)
        given = given.assign(**{name: index for name in [past.index.name] if name in columns.used})
        needed = {name: rows for name, rows in needed.items() if name in columns.used}
    elif given is None:
        index, given = continue_index(past.index, steps, freq), pd.DataFrame()
    else:
        index, given = _future_rows(given, past, steps, columns, freq)
    future = pd.DataFrame(np.nan, index, past.columns)

    needed = {column: rows for column, rows in needed.items() if rows > 0}
    for column in [column for column in columns.by if column in needed and name is not None]:
        future[column] = past[column].max()  # A sequence keeps its name.
        del needed[column]
    if lacking := [column for column in needed if column not in given]:
        raise ValueError(
            f"The forecast needs future values of {', '.join(map(repr, as_python(lacking)))}. Pass them as "
            f"inputs=, a table with a row for each of the {steps} step(s)."
        )
    for column, rows in needed.items():
        values = encoded(given.iloc[:rows], [column], columns.levels, " of inputs")[:, 0]
        known = np.pad(~np.isnan(values), (0, rows - len(values)))
        if not known.all():
            raise ValueError(
                f"The forecast needs {as_python(column)!r} for {rows} step(s), but inputs= has no value for "
                f"{row_name(future.index[known.argmin()])}{where}."
            )
        future.iloc[:rows, columns.used.index(column)] = values

    joined = pd.concat([past, future])
    rows = np.arange(columns.longest_lag, len(joined))
    counts = None
    if columns.clock and source.steps is not None:
        counts = np.append(source.steps[kept], columns.clock.after(source.steps[kept][-1], index))
    return from_labels(Labels(columns, joined, rows, steps=counts), rows == rows[0])


def _irregular_rows(
    given: pd.DataFrame, past: Any, steps: int, columns: Columns, where: str
) -> tuple[pd.Index, pd.DataFrame]:
    """The `steps` times after `past`, and the rows of `given` for them. By default the median gap repeats.

    Without times, a column that the model does not use may be the times misnamed, and so is refused.
    """
    named = [name for name in (_time_name(columns), past.name) if name in given]
    if not named and is_unlabelled(given.index):
        if stray := [name for name in given if name not in (*columns.used, *columns.by)]:
            raise ValueError(
                f"inputs= has {as_python(stray[0])!r}, which the model does not use, and no times. "
                f"Give those as {_time_name(columns)!r}."
            )
        one = pd.Timedelta(days=1) if isinstance(past, pd.DatetimeIndex) else 1.0
        gap: Any = pd.Series(past[1:] - past[:-1]).median() if len(past) > 1 else one
        return pd.Index([past[-1] + gap * (k + 1) for k in range(steps)], name=past.name), given
    given = in_continuous_time(given, named[0] if named else True, " of inputs=")
    given = given.set_axis(continuous_like(past, given.index))
    later = given.loc[given.index > past[-1]].head(steps)
    if len(later) < steps:
        raise ValueError(
            f"The forecast needs {steps} time(s) after {past[-1]}{where}, but inputs= has {len(later)}."
        )
    return later.index.rename(past.name), later


def _future_rows(
    given: pd.DataFrame, past: pd.DataFrame, steps: int, columns: Columns, freq: Frequency | None
) -> tuple[pd.Index, pd.DataFrame]:
    """The labels of the `steps` rows after `past`, and the rows of `given` for them, in order.

    Rows are matched by their times, or by their labels. Those that have neither are taken in order,
    unless they prove to be the table that `past` came from.
    """
    index = continue_index(past.index, steps, freq)
    given = on_its_times(given, past.index, index)
    if is_unlabelled(given.index):
        return index, _after_the_past(given, past, steps, columns)

    ours, theirs = as_dates(past.index), as_dates(given.index)
    if ours is not None and theirs is not None:
        given = given.set_axis(comparable(theirs, ours, "inputs="))
        if (form := compact_form(past.index)) is None:
            return _by_time(given, ours, index, freq)
        times, rows = _by_time(given, ours, continue_index(ours, steps, None), None)
        return as_compact(times, form), rows
    if past.index.dtype.kind in "iufm" and given.index.dtype.kind in "iufm":
        named_alike = past.index.name is not None and given.index.name == past.index.name
        if named_alike or len(given) != steps or given.index.isin(index).any():
            return _by_time(given, past.index, index, freq)
        raise ValueError(
            f"The rows of inputs= are labelled from {given.index[0]}, and the forecast's from "
            f"{index[0]}. To take them in order, pass inputs.reset_index(drop=True)."
        )
    if given.index.is_unique and past.index[-1] in given.index:
        rows = given.iloc[int(given.index.get_indexer(past.index[-1:])[0]) + 1 :]
        return rows.index[:steps] if len(rows) >= steps else index, rows
    return index, _after_the_past(in_time_order(given, None, " of inputs"), past, steps, columns)


def _by_time(
    given: pd.DataFrame, past: Any, index: Any, freq: Frequency | None
) -> tuple[pd.Index, pd.DataFrame]:
    """On the series' own calendar, unless that is uneven and the user's times carry it on."""
    if given.index.has_duplicates:
        raise ValueError(
            f"inputs= has more than one row for {given.index[given.index.duplicated()][0]}. If they are "
            "of different series, give it every column that names those."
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
    given: pd.DataFrame, past: pd.DataFrame, steps: int, columns: Columns
) -> pd.DataFrame:
    """Rows without labels: all of them, or those after the past if some column begins by repeating it."""
    if len(given) <= steps:
        return given
    places = past.index.to_numpy() if is_row_numbers(past.index) else np.arange(len(past))
    nearly = None
    for name in [name for name in columns.used if name in given]:
        try:
            ours, theirs = past[name].to_numpy(), encoded(given, [name], columns.levels)[:, 0]
        except ValueError:  # A forecast may have no use for this column, or for these rows.
            continue
        # They may begin partway through the past, and its last value shows where, unless it is common.
        matches = np.flatnonzero(np.isclose(theirs, ours[-1], rtol=ROUNDING, atol=0))
        for end in [places[-1], *(matches[:3] if np.sum(ours == ours[-1]) == 1 else ())]:
            rows = places + end - places[-1]
            shared = (rows >= 0) & (rows < len(given))
            share, equal = agreement(ours[shared], theirs[rows[shared]], ROUNDING)
            if equal > 1 and share == 1:
                return given.iloc[end + 1 :]
            if equal > 1 and share > MOSTLY:
                nearly = name
    if nearly is not None:
        raise ValueError(
            f"inputs= has no dates, and its {as_python(nearly)!r} repeats the data, but not exactly. To "
            f"say which rows are meant, pass only the {steps} of the forecast, or label them as the data are."
        )
    if len(given) >= places[-1] + 1 + steps and places[-1] >= 0:
        warn(
            f"inputs= has {len(given)} rows without dates, enough for the data and the forecast, "
            f"but does not repeat the data. Its first {steps} were taken. To say which rows "
            "are meant, pass only those.",
            DataWarning,
        )
    return given


def given_by_sequence(given: TableLike, data: Design, names: Sequence[Hashable]) -> list[TableLike]:
    """What is given for each of the sequences with these `names`, or None if nothing is."""
    columns, given = data.labels.columns, as_pandas(given)
    found: dict[Hashable, TableLike] = {None: given}
    if isinstance(given, Mapping):
        if set(given) & set(names) and not set(given) & set(columns.targets):
            found = dict(given)
    elif (isinstance(given, pd.DataFrame | pd.Series) or hasattr(given, "ngroups")) and columns.by:
        parts = split(given, columns.by, by_is_optional=True)
        if parts.levels:
            tables = (each.drop(columns=list(columns.by), errors="ignore") for each in parts.tables)
            # A long table numbers its rows across the sequences.
            tables = (t.reset_index(drop=True) if is_row_numbers(t.index) else t for t in tables)
            found = dict(zip(map(plain_name, parts.names), tables, strict=True))
    for name in found.keys() - {None}:
        require_known("sequence", name, names, " in given=")
    return [found.get(name, found.get(None)) for name in names]


def future_values(given: TableLike, rows: Design, steps: int) -> Values:
    """What is `given` of the last `steps` of these `rows`. It is NaN where nothing is."""
    columns, past, future = rows.labels.columns, rows.index[:-steps], rows.index[-steps:]
    values = np.full((steps, len(columns.targets)), np.nan)
    for name, own in _by_target(as_pandas(given), columns.targets, past, future).items():
        require_known("target", name, columns.targets, " in given=")
        is_one = not isinstance(own, Mapping) and np.ndim(own) == 0
        table = pd.Series([own] * steps if is_one else own).to_frame(name)
        table = on_its_times(table, past, future)
        numbers = encoded(table, [name], columns.levels, " of given=")[:, 0]
        values[_places(table.index, future), columns.targets.index(name)] = numbers
    require_transformable(values, future, columns, " of given=")
    return values


def _by_target(
    given: TableLike, targets: Sequence[Hashable], past: pd.Index, future: pd.Index
) -> Mapping[Hashable, TableLike]:
    if given is None or isinstance(given, Mapping):
        return given or {}
    if isinstance(given, pd.DataFrame):
        table = on_its_times(given, past, future)
        return {name: table[name] for name in table if name not in (future.name, table.index.name)}
    if isinstance(given, pd.Series):
        if given.index.dtype.kind == "O" and given.index.isin(list(targets)).any():
            return given.to_dict()
        if given.name is not None and (len(targets) > 1 or given.name in targets):
            return {given.name: given}
    if np.shape(given)[1:] == (len(targets),):
        return dict(zip(targets, np.transpose(given), strict=True))
    if len(targets) == 1:
        return {targets[0]: given}
    raise ValueError(f"given= needs names, as in {{{targets[-1]!r}: [1.0, 1.5]}}.")


def with_future_values(rows: Design, values: Values) -> Design:
    table = rows.labels.table.copy()
    table.iloc[-len(values) :, : values.shape[1]] = values
    return from_labels(rows.labels._replace(table=table), rows.first)


def _places(index: pd.Index, future: pd.Index) -> np.ndarray:
    """Rows go by their dates or labels. Those numbered from zero go in order."""
    if is_unlabelled(index):
        if len(index) > len(future):
            raise ValueError(f"given= has {len(index)} rows, but the forecast has {len(future)}.")
        return np.arange(len(index))
    if type(index) is type(future) is pd.PeriodIndex and index.dtype != future.dtype:
        raise ValueError(
            f"given= has periods such as {index[0]}, but the forecast has periods such as {future[0]}."
        )
    ours, theirs = as_dates(future), as_dates(index)
    if ours is not None and theirs is not None:
        places = ours.get_indexer(comparable(theirs, ours, "given="))
    else:
        places = future.get_indexer(index)
    if (places < 0).any():
        raise ValueError(
            f"given= has a row for {index[places.argmin()]}, but the forecast runs from {future[0]} "
            f"to {future[-1]}."
        )
    if index.has_duplicates:
        raise ValueError(f"given= has more than one row for {index[index.duplicated()][0]}.")
    return places


def last_values(data: Design, draw: Callable[[Design, int], Values]) -> Values:
    """The targets of the one sequence `data`, as far back as a lag reaches, on the user's scale.

    Each keeps its place in time. For those that are missing, `draw(rows, steps)` draws the last `steps`
    of `rows`, given the ones before.
    """
    source, count = data.labels, data.targets.shape[1]
    reach = max(source.columns.untransformed().lags, default=0)
    first, last = source.positions[[0, -1]]
    window = slice(last + 1 - reach, last + 1)
    table = source.table.copy()
    is_missing = table.iloc[window, :count].isna().any(axis=1).to_numpy()
    edges = window.start + np.flatnonzero(np.diff(is_missing, prepend=False, append=False))
    for begin, end in edges.reshape(-1, 2):
        refusal = ValueError(
            f"The first lags need the row {row_name(table.index[begin])}, which has a missing value, and the "
            "rows before it are too incomplete to draw one. Append its value, or later rows."
        )
        if begin < first:
            raise refusal
        rows = from_labels(source._replace(table=table), data.first)[: end - first]
        try:
            table.iloc[begin:end, :count] = draw(rows, int(end - begin))
        except ValueError as error:
            raise refusal from error
    return table.iloc[window, :count].to_numpy()
