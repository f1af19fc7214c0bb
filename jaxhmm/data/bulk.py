"""Tables that are forecast as they stand: every series is named, and has a row for each step.

`design` takes a panel one sequence at a time, which is slow for very many. A plain one is read here in bulk.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.data.columns import Columns, as_list
from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, Labels, design, from_labels, with_labels
from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.panels import SEQUENCE
from jaxhmm.data.sequences import without_names
from jaxhmm.data.tables import as_table
from jaxhmm.data.text import encoded, levels_of
from jaxhmm.data.times.calendar import step_with_holes, time_grid
from jaxhmm.data.times.dates import is_dated, is_row_numbers
from jaxhmm.support.messages import gathered_warnings

# From so many series on, a loop over them is a noticeable wait.
MANY = 200
Numbers = Int[np.ndarray, " row"]


def series_design(table: Any, **options: Any) -> Design:
    """As `design`, with no lags and with these `options`. The series of a list are named by their places."""

    def columns_of(whole: pd.DataFrame, few: Columns) -> Columns:
        levels = {name: texts for name in few.used if (texts := levels_of([whole], name))}
        terms = tuple(dict.fromkeys(term._replace(level=None) for term in few.inputs))
        return replace(few, inputs=terms).with_levels(levels)

    return _read(
        table, options["by"], options["target"] or "y", partial(design, **options), columns_of
    )


def series_like(table: Any, columns: Columns) -> Design:
    """Likewise, as `conform`."""

    if isinstance(table, Design):
        return conform(table, columns)
    read = partial(conform, columns=columns)
    return _read(table, columns.by or None, columns.targets[0], read, lambda _, few: few)


def is_list_of_series(table: Any) -> bool:
    return isinstance(table, list | tuple) and len(table) > 1 and np.ndim(as_pandas(table[0])) > 0


def by_place(tables: Sequence[Any], target: Hashable) -> dict[int, pd.DataFrame]:
    """A lone column of values is the `target`, whatever its name."""
    each = map(as_pandas, tables)
    return dict(
        enumerate(
            as_table(t.rename(None) if isinstance(t, pd.Series) else t, [target]) for t in each
        )
    )


def _read(
    table: Any,
    by: Any,
    target: Hashable,
    read: Callable[[Any], Design],
    columns_of: Callable[[pd.DataFrame, Columns], Columns],
) -> Design:
    """The first two series go through `read`, which tells how to take the others in bulk."""
    if is_list_of_series(table):
        if not (len(table) >= MANY and all(map(_is_plain, table))):
            return read(by_place(table, target))
        table, by = _end_to_end(table, target), SEQUENCE
    whole = as_pandas(table)
    whole = whole.to_frame(whole.name or target) if isinstance(whole, pd.Series) else whole
    if not (isinstance(whole, pd.DataFrame) and len(whole) > MANY and (keys := _keys(whole, by))):
        return read(table)
    if (numbered := _numbered(keys)) is None or len(numbered[1]) < MANY:
        return read(table)
    series, names = numbered
    try:
        with gathered_warnings() as raised:
            few = read(whole[series < 2]).labels
    except ValueError:
        return read(table)
    found = None if raised else _in_bulk(whole, series, names, few, columns_of(whole, few.columns))
    return read(table) if found is None else found


def _is_plain(values: Any) -> bool:
    if isinstance(values, pd.Series):
        return values.dtype.kind in "iuf" and values.index.equals(pd.RangeIndex(len(values)))
    return type(values) in (np.ndarray, list) and np.ndim(values) == 1 and len(values) > 0


def _end_to_end(arrays: Sequence[Any], target: Hashable) -> pd.DataFrame:
    lengths = np.fromiter(map(len, arrays), np.int32)
    levels = [pd.RangeIndex(len(lengths)), pd.RangeIndex(lengths.max())]
    codes = [np.arange(len(lengths), dtype=np.int32).repeat(lengths), _counting(lengths)]
    index = pd.MultiIndex(levels, codes, names=[SEQUENCE, None], verify_integrity=False)
    return pd.DataFrame(np.concatenate(arrays)[:, None], index, pd.Index([target]), copy=False)


def _counting(lengths: Numbers) -> Numbers:
    """0, 1, 2 and so on, afresh in each series."""
    counts = np.arange(lengths.sum(), dtype=np.int32)
    counts -= (lengths.cumsum() - lengths).astype(np.int32).repeat(lengths)
    return counts


def _keys(table: pd.DataFrame, by: Any) -> list[tuple[Numbers, pd.Index]]:
    """Each column or level that may name the series, coded."""
    names = list(table.index.names[:-1]) if by is None else as_list(by)
    return (
        []
        if None in names or any(_coded(table.head(0), n) is None for n in names)
        else [key for name in names if (key := _coded(table, name))]
    )


def _coded(table: pd.DataFrame, name: Hashable) -> tuple[Numbers, pd.Index] | None:
    """The place of each row's value among the sorted values, and those. None names the last index level."""
    index: Any = table.index
    if name is None or name in index.names:
        level = -1 if name is None else index.names.index(name)
        if isinstance(index, pd.MultiIndex) and index.levels[level].is_monotonic_increasing:
            return np.asarray(index.codes[level]), index.levels[level]
        values = index.get_level_values(level)
    elif name in table.columns:
        values = table[name]
    else:
        return None
    codes, distinct = pd.factorize(values, sort=True)
    return codes.astype(np.int32), pd.Index(distinct, name=name)


def _numbered(keys: list[tuple[Numbers, pd.Index]]) -> tuple[Numbers, pd.MultiIndex] | None:
    """The number of each row's series, and their names in order. It is None if some row has no name."""
    codes, levels = zip(*keys, strict=True)
    if min(each.min() for each in codes) < 0:
        return None
    sizes = [len(level) for level in levels]
    if len(keys) == 1 and np.bincount(codes[0], minlength=sizes[0]).all():
        series, present = codes[0], np.arange(sizes[0])
    else:
        series, present = pd.factorize(np.ravel_multi_index(codes, sizes), sort=True)
    names = [level.name for level in levels]
    return series, pd.MultiIndex(levels, np.unravel_index(present, sizes), names=names)


def _in_bulk(
    table: pd.DataFrame, series: Numbers, names: pd.MultiIndex, few: Labels, columns: Columns
) -> Design | None:
    """It is None where `design` must look closer: if the times are text, repeat, or follow no calendar."""
    example = without_names(few.table.index, few)
    if few.table.index.names[:-1] != names.names or not (coded := _coded(table, example.name)):
        return None
    places, times = coded
    if (
        times.dtype != example.dtype
        or not (is_dated(times) or times.dtype.kind in "iu")
        or places.min() < 0
    ):
        return None
    has_times = not is_row_numbers(times)
    if is_dated(times) and (freq := columns.freq or step_with_holes(times)):
        if (on_grid := (grid := time_grid(times, freq)).get_indexer(times)).min() < 0:
            return None
        places, times = on_grid.astype(np.int32)[places], grid.rename(times.name)
    values = _values(table, columns)
    is_same = series[1:] == series[:-1]
    if (series[1:] < series[:-1]).any() or (
        has_times and (is_same & (places[1:] < places[:-1])).any()
    ):
        order = np.lexsort((places, series)) if has_times else series.argsort(kind="stable")
        series, places, values = series[order], places[order], values[order]
        is_same = series[1:] == series[:-1]
    first = np.append(True, ~is_same)
    if has_times and ((jumps := np.diff(places))[is_same] != 1).any():
        begins = np.flatnonzero(first)
        least = np.minimum.reduceat(
            np.append(np.where(is_same, jumps, len(times)), len(times)), begins
        )
        if not is_dated(times) or ((least != 1) & (least != len(times))).any():
            return None
        lengths = places[np.append(begins[1:], len(places)) - 1] - places[begins] + 1
        filled = np.full((lengths.sum(), values.shape[1]), np.nan)
        filled[(lengths.cumsum() - lengths - places[begins])[series] + places] = values
        series, within = series[begins].repeat(lengths), _counting(lengths)
        values, first, places = filled, within == 0, places[begins].repeat(lengths) + within
    index = under_names(names, series, places, times)
    frame = pd.DataFrame(values, index, pd.Index(columns.used, tupleize_cols=False), copy=False)
    source = Labels(columns, frame, np.arange(len(frame)), names.nlevels)
    if columns.levels:
        return from_labels(source, first)
    # With neither lags nor texts, the rows of the design are those of the table, and need no copy.
    targets, observed = len(columns.targets), np.asarray(~np.isnan(values).any(1))
    data = Design(values[:, :targets], values[:, targets:], values[:, :0], observed, first)
    return with_labels(data, source, first)


def under_names(
    names: pd.Index, series: Numbers, places: Numbers, times: pd.Index
) -> pd.MultiIndex:
    """The labels of rows that are in these `series`, and at these `places` among the `times`."""
    outer: Any = names if isinstance(names, pd.MultiIndex) else pd.MultiIndex.from_arrays([names])
    codes = [*(np.asarray(each)[series] for each in outer.codes), places]
    return pd.MultiIndex(
        [*outer.levels, times], codes, names=[*outer.names, times.name], verify_integrity=False
    )


def _values(table: pd.DataFrame, columns: Columns) -> np.ndarray:
    if missing := [
        name for name in columns.used if name in table.index.names and name not in table
    ]:
        table = table.assign(**{str(name): table.index.get_level_values(name) for name in missing})
    return encoded(table, columns.used, columns.levels)
