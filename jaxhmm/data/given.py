"""The future values of some targets, on which a forecast is conditioned."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, from_labels, labels, require_transformable
from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.future import inputs_by_sequence
from jaxhmm.data.matching import on_its_times
from jaxhmm.data.text import encoded
from jaxhmm.data.times.dates import is_dated, is_row_numbers
from jaxhmm.data.times.order import index_times
from jaxhmm.data.times.placing import comparable
from jaxhmm.support.messages import require_known


def given_by_sequence(given: Any, data: Design, names: list[Any], steps: int) -> list[Any]:
    """A table for each of the sequences with these `names`. None stands for a lone series."""
    columns = labels(data).columns
    targets, given = list(columns.targets), as_pandas(given)
    if len(targets) > 1 and not (
        isinstance(given, Mapping | pd.DataFrame | pd.Series) or hasattr(given, "ngroups")
    ):
        raise ValueError(f"given= needs names, as in {{{targets[-1]!r}: [1.0, 1.5]}}.")
    if isinstance(given, Mapping) and set(given) & set(targets):
        # One number holds for all the steps.
        given = {k: [v] * steps if pd.api.types.is_scalar(v) else v for k, v in given.items()}
    try:
        tables = inputs_by_sequence(given, targets, columns, names, steps)
    except ValueError as error:
        raise ValueError(str(error).replace("inputs=", "given=")) from None
    for name in tables.keys() - {None}:
        require_known("sequence", name, names, " in given=")
    return [tables.get(name, tables.get(None)) for name in names]


def future_values(table: Any, rows: Design, steps: int) -> Float[np.ndarray, "step target"]:
    """What `table` says of the last `steps` of these `rows`. It is NaN where it says nothing."""
    columns, future = labels(rows).columns, rows.index[-steps:]
    values = np.full((steps, len(columns.targets)), np.nan)
    if table is None:
        return values
    table = on_its_times(pd.DataFrame(table), rows.index[:-steps], future)
    for name in table:
        if name not in (*columns.by, future.name, table.index.name):
            require_known("target", name, columns.targets, " in given=")
    places = _places(table.index, future)
    for i, name in enumerate(columns.targets):
        if name in table:
            values[places, i] = encoded(table, [name], columns.levels, " of given=")[:, 0]
    require_transformable(values, future, columns, " of given=")
    return values


def with_future_values(rows: Design, values: Float[np.ndarray, "step target"]) -> Design:
    table = labels(rows).table.copy()
    table.iloc[-len(values) :, : values.shape[1]] = values
    return from_labels(labels(rows)._replace(table=table), rows.first)


def _places(index: pd.Index, future: pd.Index) -> np.ndarray:
    """Rows go by their dates or labels. Those numbered from zero go in order."""
    if is_row_numbers(index) and index.equals(pd.RangeIndex(len(index))):
        if len(index) > len(future):
            raise ValueError(f"given= has {len(index)} rows, but the forecast has {len(future)}.")
        return np.arange(len(index))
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
