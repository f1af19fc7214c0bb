"""Rows beyond the end of a design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.calendar import as_dates, continue_index, is_dated
from jaxhmm.data.design import Design, Labels, from_labels, labels
from jaxhmm.data.tables import as_tables, numbers


def extend(data: Design, steps: int, inputs: Any) -> Design:
    """The last sequence of `data`, followed by `steps` rows whose targets are missing."""
    columns, table, positions = labels(data)
    positions = positions[np.flatnonzero(data.first)[-1] :]
    past = table.iloc[positions[0] - columns.longest_lag : positions[-1] + 1]
    if past.index.names[0] == "sequence" and past.index.nlevels > 1:
        past = past.droplevel(0)
    future = pd.DataFrame(np.nan, continue_index(past.index, steps, columns.freq), past.columns)

    # An input at lag l is needed for all but the last l steps.
    needed: dict[Any, int] = {}
    for term in columns.inputs + columns.transition_inputs:
        needed[term.column] = max(needed.get(term.column, 0), steps - term.lag)
    given = _as_frame(inputs, list(needed), past, future.index)
    if lacking := [name for name, rows in needed.items() if rows > 0 and name not in given]:
        raise ValueError(
            f"The forecast needs future values of {', '.join(map(repr, lacking))}. Pass them as "
            f"inputs=, a table with a row for each of the {steps} step(s)."
        )
    for name, rows in needed.items():
        if rows > 0:
            values = numbers(given.iloc[:rows], [name], " of inputs")[:, 0]
            known = np.pad(~np.isnan(values), (0, rows - len(values)))
            if not known.all():
                raise ValueError(
                    f"The forecast needs {name!r} for {rows} step(s), but inputs= has no value for "
                    f"{future.index[known.argmin()]}."
                )
            future.iloc[:rows, columns.used.index(name)] = values

    joined = pd.concat([past, future])
    rows = np.arange(columns.longest_lag, len(joined))
    return from_labels(Labels(columns, joined, rows), rows == rows[0])


def _as_frame(inputs: Any, names: list[Any], past: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Inputs are matched by date, or by label if they go on from `past`; else taken in order."""
    if inputs is None:
        return pd.DataFrame()
    if not names:
        raise ValueError("inputs= was given, but the model has no inputs.")
    if isinstance(inputs, Mapping):
        inputs = pd.DataFrame({name: pd.Series(values) for name, values in inputs.items()})
    if isinstance(inputs, pd.Series) and inputs.name is None and len(names) == 1:
        inputs = inputs.rename(names[0])
    if not isinstance(inputs, pd.Series | pd.DataFrame):
        array = np.asarray(inputs)
        if array.ndim == 0 or array.size != len(array) * len(names):
            raise ValueError(f"inputs= needs the columns {names}, but has shape {array.shape}.")
        return pd.DataFrame(array.reshape(len(array), -1), columns=pd.Index(names))
    table = as_tables(inputs)[0]
    if (
        is_dated(index)
        and not is_dated(table.index)
        and (dates := as_dates(table.index)) is not None
    ):
        table = table.set_axis(dates)
    if is_dated(index) and is_dated(table.index):
        if isinstance(index, pd.PeriodIndex) and isinstance(table.index, pd.DatetimeIndex):
            table = table.to_period(index.freqstr)
        return table.reindex(index)
    common = [name for name in names if name in table]
    overlaps = table.index.is_unique and past.index[-3:].isin(table.index).all()
    continues = overlaps and np.array_equal(
        numbers(table.loc[past.index[-3:]], common), past[common][-3:]
    )
    named_alike = index.name is not None and table.index.name == index.name
    return table.reindex(index) if continues or named_alike else table
