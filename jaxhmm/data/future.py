"""Rows beyond the end of a design."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.bulk import MANY, under_names
from jaxhmm.data.columns import Columns
from jaxhmm.data.design import Design, Labels, from_labels
from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.matching import future_rows
from jaxhmm.data.panels import plain_name, split
from jaxhmm.data.sequences import each_sequence, longest_times, sequence_names, without_names
from jaxhmm.data.text import encoded
from jaxhmm.data.times.calendar import share_of_steps, usual_step
from jaxhmm.data.times.continuation import continue_index
from jaxhmm.data.times.dates import is_row_numbers
from jaxhmm.data.times.irregular import future_times, time_name
from jaxhmm.support.messages import as_python, row_name

# Fewer rows than a week has cannot show a weekend.
WEEK = 7


def extended(data: Design, steps: int, inputs: Any) -> Iterator[Design]:
    """Each sequence of a panel, or else the last one, and then `steps` rows with no targets."""
    source, parts = data.labels, each_sequence(data)
    needed = needed_inputs(source.columns, steps)
    names = sequence_names(data).tolist()
    given = inputs_by_sequence(
        inputs, list(needed), source.columns, names if source.is_panel else [], steps
    )
    if not source.is_panel:
        if len(given) > 1:
            raise ValueError(
                f"inputs= holds {len(given)} sequences, but the forecast is of one. Pass its rows."
            )
        yield _extend(parts[-1], steps, needed, *given.values())
        return
    longest = longest_times(data)
    for name, part in zip(names, parts, strict=True):
        if name not in given and None not in given:
            raise ValueError(
                f"inputs= has no rows for sequence {name!r}. To forecast only some sequences, "
                "pass those as data=."
            )
        yield _extend(part, steps, needed, given.get(name, given.get(None)), name, longest)


def _step_of(times: pd.Index, freq: Any, longest: Any) -> Any:
    """A sequence with too few `times` to show its calendar takes the usual step of the panel's `longest`."""
    if (
        freq is not None
        or not isinstance(longest, pd.DatetimeIndex)
        or not len(times) < min(len(longest), WEEK)
    ):
        return freq
    step = usual_step(longest)
    return step if len(times) == 1 or share_of_steps(times, step) == 1 else None


def future_design(data: Design, steps: int, inputs: Any) -> Design:
    """The last `steps` rows of each design that `extended` gives, under their names."""
    source, lags = data.labels, data.labels.columns.longest_lag
    is_many = source.is_panel and not (lags or source.columns.clock) and data.first.sum() >= MANY
    table = _futures_in_bulk(data, steps, inputs) if is_many else None
    if table is None:
        each = [rows.labels.table.tail(lags + steps) for rows in extended(data, steps, inputs)]
        table = joined_futures(each, data)
    places = np.arange(len(table)) % (lags + steps) - lags
    rows = np.flatnonzero(places >= 0)
    return from_labels(
        Labels(source.columns, table, rows, source.depth * source.is_panel), places[rows] == 0
    )


def _futures_in_bulk(data: Design, steps: int, inputs: Any) -> pd.DataFrame | None:
    """Sequences that end alike share their labels. It is None unless `inputs` has a value at each label."""
    source, begins = data.labels, np.flatnonzero(data.first)
    index: Any = source.table.index
    columns, wanted = source.columns, source.columns.used[len(source.columns.targets) :]
    if index.nlevels > source.depth + 1 or (inputs is None) == bool(wanted):
        return None
    ends = np.append(begins[1:], len(data))
    codes, times = np.asarray(index.codes[-1]), index.levels[-1]
    last, before = (codes[source.positions[np.maximum(ends - k, begins)]] for k in (1, 2))
    if is_row_numbers(times):
        step = (times[last] - times[before]).to_numpy().clip(1)[:, None]
        places, ahead = pd.factorize(
            (times[last].to_numpy()[:, None] + step * np.arange(1, steps + 1)).ravel(), sort=True
        )
        ahead = pd.Index(ahead)
    else:
        endings = pd.factorize(last)[0]
        longest = pd.Series(ends - begins).groupby(endings).idxmax()
        calendar = longest_times(data)
        pasts = (times[codes[source.positions[begins[i] : ends[i]]]] for i in longest)
        first, *others = (
            continue_index(past, steps, _step_of(past, columns.freq, calendar)) for past in pasts
        )
        places, ahead = first.append(others).factorize(sort=True)
        places = places.reshape(-1, steps)[endings].ravel()
    series = np.arange(len(begins)).repeat(steps)
    rows = under_names(sequence_names(data), series, places, ahead.rename(times.name))
    table = pd.DataFrame(np.nan, rows, source.table.columns)
    if not wanted:
        return table
    with contextlib.suppress(LookupError, ValueError, TypeError, AttributeError):
        given = as_pandas(inputs)
        given = given.reset_index(
            [name for name in given.index.names if name and name not in given]
        )
        keys = [name for name in rows.names if name in given or name == times.name]
        if keys in (list(rows.names), [times.name]):
            at = rows if len(keys) > 1 else rows.get_level_values(-1)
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


def needed_inputs(columns: Columns, steps: int) -> dict[Any, int]:
    """For how many steps each input must be given: at lag l, for all but the last l."""
    needed: dict[Any, int] = (
        {} if columns.continuous_time is None else {time_name(columns.continuous_time): steps}
    )
    for term in columns.inputs + columns.transition_inputs:
        if not term.frequency and term.column not in columns.targets:
            needed[term.column] = max(needed.get(term.column, 0), steps - term.lag)
    return needed


def inputs_by_sequence(
    inputs: Any, wanted: list[Any], columns: Columns, names: list[Any], steps: int
) -> dict[Any, pd.DataFrame | None]:
    """The inputs under each sequence's name. Those under None serve every sequence."""
    if inputs is None:
        return {None: None}
    if isinstance(inputs, Mapping) and not set(inputs) & set(wanted) and set(inputs) & set(names):
        inputs = {name: _as_frame(each, wanted) for name, each in inputs.items()}
    elif not hasattr(inputs, "ngroups"):
        inputs = _as_frame(inputs, wanted)
    found = split(inputs, columns.by, by_is_optional=True)
    if not wanted and any(
        set(table) - set(found.levels) - set(table.index.names) for table in found.tables
    ):
        raise ValueError("inputs= was given, but the model has no inputs.")
    if found.levels:
        return dict(zip(map(plain_name, found.names), found.tables, strict=True))
    [common] = found.tables
    if is_row_numbers(common.index) and len(common) == steps * len(names) > steps:
        raise ValueError(
            f"inputs= has {steps} rows for each of {len(names)} sequences, but does not say whose "
            f"they are. Add the column {plain_name(columns.by)!r}, or pass {steps} rows for all."
        )
    return {None: common}


def _as_frame(inputs: Any, wanted: list[Any]) -> Any:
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
    needed: dict[Any, int],
    given: pd.DataFrame | None,
    name: Any = None,
    longest: Any = None,
) -> Design:
    source = data.labels
    columns, of = source.columns, "" if name is None else f" of sequence {name!r}"
    kept = slice(source.positions[0] - columns.longest_lag, source.positions[-1] + 1)
    past = source.table.iloc[kept]
    past = past.set_axis(without_names(past.index, source))
    freq = _step_of(past.index, columns.freq, longest)
    if columns.continuous_time is not None:
        index, given = future_times(
            given, past.index, steps, columns.continuous_time, [*past, *columns.by], of
        )
        given = given.assign(**{name: index for name in [past.index.name] if name in columns.used})
        needed = {name: rows for name, rows in needed.items() if name in columns.used}
    elif given is None:
        index, given = continue_index(past.index, steps, freq), pd.DataFrame()
    else:
        index, given = future_rows(given, past, steps, replace(columns, freq=freq))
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
                f"{row_name(future.index[known.argmin()])}{of}."
            )
        future.iloc[:rows, columns.used.index(column)] = values

    joined = pd.concat([past, future])
    rows = np.arange(columns.longest_lag, len(joined))
    counts = None
    if columns.clock and source.steps is not None:
        counts = np.append(source.steps[kept], columns.clock.after(source.steps[kept][-1], index))
    return from_labels(Labels(columns, joined, rows, steps=counts), rows == rows[0])
