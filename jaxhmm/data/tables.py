"""Whatever the user passes, as tables of checked numbers."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.calendar import as_dates
from jaxhmm.messages import require_known


def as_tables(table: Any, expected: Sequence[Hashable] = ()) -> list[pd.DataFrame]:
    """One DataFrame for each sequence. A lone nameless column takes a lone `expected` name."""
    several = isinstance(table, list | tuple) and len(table) > 0 and np.ndim(table[0]) > 0
    tables = []
    for each in table if several else [table]:
        frame = _as_table(each)
        nameless = not isinstance(each, pd.DataFrame | dict) and getattr(each, "name", None) is None
        if nameless and frame.shape[1] == len(expected) == 1:
            frame = frame.set_axis(list(expected), axis=1)
        tables.append(frame)
    return tables


def _as_table(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        return table.to_frame("y" if table.name is None else table.name)
    if isinstance(table, dict):
        table = pd.DataFrame(table)
    if isinstance(table, pd.DataFrame):
        if table.columns.has_duplicates:
            name = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"The table has more than one column named {name!r}.")
        if not pd.api.types.is_integer_dtype(table.index) or table.index.name is not None:
            return table
        dates = [name for name in table if _holds_dates(table[name])]
        return table.set_index(dates[0]) if len(dates) == 1 else table
    array = (
        np.ma.filled(table.astype(float), np.nan)
        if np.ma.isMaskedArray(table)
        else np.asarray(table)
    )
    if array.ndim not in (1, 2):
        got = f"an array of shape {array.shape}" if array.ndim else type(table).__name__
        raise ValueError(
            "A table is a DataFrame, a Series, a list of numbers, or an array of shape (time,) or "
            f"(time, columns), not {got}. Pass several sequences as a list of tables."
        )
    return pd.DataFrame(array, columns=pd.Index(["y"]) if array.ndim == 1 else None, copy=False)


def _holds_dates(column: Any) -> bool:
    kind = column.dtype.kind
    return kind == "M" or (kind == "O" and as_dates(pd.Index(column)) is not None)


def numeric_columns(table: pd.DataFrame) -> list[Hashable]:
    """Columns that hold mostly numbers, so that stray text is reported and not skipped."""

    def numeric(column: Any) -> bool:
        if column.dtype.kind != "O":
            return column.dtype.kind in "biufc"
        return 2 * _to_numbers(column).count() >= column.count()

    return [name for name, column in table.items() if numeric(column)]


def numbers(
    table: pd.DataFrame, columns: Sequence[Hashable], where: str = ""
) -> Float[np.ndarray, "time column"]:
    """The named columns in float64, with NaN for what is missing."""
    values = np.empty((len(table), len(columns)))
    for position, name in enumerate(columns):
        require_known(f"column{where}", name, table.columns)
        column: Any = table[name]
        if column.dtype.kind not in "biufO":
            raise ValueError(f"Column {name!r}{where} holds {column.dtype}, not real numbers.")
        parsed = _to_numbers(column) if column.dtype.kind == "O" else column
        values[:, position] = parsed.to_numpy(float, na_value=np.nan)
        wrong = np.isinf(values[:, position])
        if parsed is not column:
            wrong |= (parsed.isna() & column.notna()).to_numpy()
        if wrong.any():
            row = int(wrong.argmax())
            value = column.iloc[row]
            raise ValueError(
                f"Column {name!r}{where} has {repr(value) if isinstance(value, str) else value} at "
                f"row {table.index[row]}, which is not a finite number. Write NaN for a missing value."
            )
    return values


def _to_numbers(column: pd.Series) -> Any:
    return pd.to_numeric(column.astype(object), errors="coerce")
