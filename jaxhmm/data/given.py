"""The future values of some targets, on which a forecast is conditioned."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, from_labels, require_transformable
from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.matching import on_its_times
from jaxhmm.data.panels import plain_name, split
from jaxhmm.data.text import encoded
from jaxhmm.data.times.dates import is_dated, is_row_numbers
from jaxhmm.data.times.order import index_times
from jaxhmm.data.times.placing import comparable
from jaxhmm.support.messages import require_known


def given_by_sequence(given: Any, data: Design, names: list[Any]) -> list[Any]:
    """What is given for each of the sequences with these `names`, or None if nothing is."""
    columns, given = data.labels.columns, as_pandas(given)
    found = {None: given}
    if isinstance(given, Mapping):
        if set(given) & set(names) and not set(given) & set(columns.targets):
            found = dict(given)
    elif (isinstance(given, pd.DataFrame | pd.Series) or hasattr(given, "ngroups")) and columns.by:
        parts = split(given, columns.by, by_is_optional=True)
        if parts.levels:
            tables = (each.drop(columns=list(columns.by), errors="ignore") for each in parts.tables)
            # A long table numbers its rows across the sequences.
            tables = (
                t.reset_index(drop=True) if is_row_numbers(t.index) and t.index.name is None else t
                for t in tables
            )
            found = dict(zip(map(plain_name, parts.names), tables, strict=True))
    for name in found.keys() - {None}:
        require_known("sequence", name, names, " in given=")
    return [found.get(name, found.get(None)) for name in names]


def future_values(given: Any, rows: Design, steps: int) -> Float[np.ndarray, "step target"]:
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
    given: Any, targets: Sequence[Any], past: pd.Index, future: pd.Index
) -> Mapping[Any, Any]:
    if given is None or isinstance(given, Mapping):
        return given or {}
    if isinstance(given, pd.DataFrame):
        table = on_its_times(given, past, future)
        return {
            name: own for name, own in table.items() if name not in (future.name, table.index.name)
        }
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


def with_future_values(rows: Design, values: Float[np.ndarray, "step target"]) -> Design:
    table = rows.labels.table.copy()
    table.iloc[-len(values) :, : values.shape[1]] = values
    return from_labels(rows.labels._replace(table=table), rows.first)


def _places(index: pd.Index, future: pd.Index) -> np.ndarray:
    """Rows go by their dates or labels. Those numbered from zero go in order."""
    if is_row_numbers(index) and index.equals(pd.RangeIndex(len(index))):
        if len(index) > len(future):
            raise ValueError(f"given= has {len(index)} rows, but the forecast has {len(future)}.")
        return np.arange(len(index))
    if (
        isinstance(index, pd.PeriodIndex)
        and isinstance(future, pd.PeriodIndex)
        and index.freq != future.freq
    ):
        raise ValueError(
            f"given= has periods such as {index[0]}, but the forecast has periods such as {future[0]}."
        )
    ours, theirs = index_times(future), index_times(index)
    if ours is not None and theirs is not None and is_dated(ours) and is_dated(theirs):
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
