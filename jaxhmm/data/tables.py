"""Whatever the user passes for one table, as a DataFrame; and its columns, as checked numbers."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.times.dates import holds_days, is_row_numbers
from jaxhmm.data.times.order import index_times
from jaxhmm.support.messages import as_python, require_known, row_name


def as_table(table: Any, expected: Sequence[Hashable] = ()) -> pd.DataFrame:
    """A lone nameless column takes a lone `expected` name, and a lone column of dates is the index."""
    table = as_pandas(table)
    frame = _as_frame(table)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"The table has more than one column named {name!r}.")
    nameless = not isinstance(table, pd.DataFrame | dict) and getattr(table, "name", None) is None
    if nameless and frame.shape[1] == len(expected) == 1:
        return frame.set_axis(pd.Index(expected, tupleize_cols=False), axis=1)
    if not is_row_numbers(frame.index):
        return frame
    dates = [name for name, column in frame.items() if holds_days(column)]
    return frame.set_index([dates[0]]) if len(dates) == 1 and frame.shape[1] > 1 else frame


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame("y" if table.name is None else table.name)
    if isinstance(table, dict):
        try:
            return pd.DataFrame(table)
        except ValueError as error:
            raise ValueError(
                f"A dictionary holds either columns of one length, or a DataFrame for each "
                f"sequence, and this one does neither ({error})."
            ) from None
    masked = np.ma.isMaskedArray(table)
    array = np.ma.filled(table.astype(float), np.nan) if masked else np.asarray(table)
    if array.dtype.kind == "U":  # NumPy would have turned a NaN among words into the word "nan".
        array = np.asarray(table, object)
    if array.ndim not in (1, 2):
        got = f"an array of shape {array.shape}" if array.ndim else type(table).__name__
        raise ValueError(
            "A table is a DataFrame, a Series, a list of numbers, or an array of shape (time,) or "
            f"(time, columns), not {got}. Pass several sequences as a list of tables."
        )
    nameless = array.ndim == 1 and array.dtype.names is None
    return pd.DataFrame(array, columns=pd.Index(["y"]) if nameless else None, copy=False)


def column_of(table: pd.DataFrame, name: Hashable, where: str = "") -> Any:
    """The one column called `name`. With two levels of names, the upper may be enough."""
    if name not in table.columns and name is not None and name in table.index.names:
        is_time = index_times(table.index.get_level_values(name)) is not None
        raise ValueError(
            f"{name!r} is the table's {'time ' * is_time}index, and not one of its columns. "
            + (
                "A trend needs a numeric column, such as table.assign(trend=range(len(table)))."
                if is_time
                else "Copy it into a column."
            )
        )
    require_known("column", name, table.columns, where)
    column: Any = table[name]
    if column.ndim == 1:
        return column
    if column.shape[1] > 1:
        full = [each for each in table.columns if each[0] == name]
        raise ValueError(
            f"{name!r} stands over {len(full)} columns. Name each in full, in a list: {as_python(full[:2])}."
        )
    return column.iloc[:, 0]


def numeric_columns(table: pd.DataFrame) -> list[Hashable]:
    """Columns that hold mostly numbers, so that stray text is reported and not skipped."""

    def numeric(column: Any) -> bool:
        if column.dtype.kind not in "OU":
            return column.dtype.kind in "biufc"
        return 2 * to_numbers(column).count() >= column.count()

    return [name for name, column in table.items() if numeric(column)]


def numbers(table: pd.DataFrame, name: Hashable, where: str = "") -> Float[np.ndarray, " time"]:
    """The column `name` in float64, with NaN for what is missing."""
    column = column_of(table, name, where)
    if column.dtype.kind in "Mm" or holds_days(column):
        raise ValueError(
            f"Column {name!r}{where} holds times, not real numbers. A trend needs a numeric "
            "column, such as table.assign(trend=range(len(table)))."
        )
    if column.dtype.kind not in "biufOU":
        raise ValueError(f"Column {name!r}{where} holds {column.dtype}, not real numbers.")
    parsed = to_numbers(column) if column.dtype.kind in "OU" else column
    values = parsed.to_numpy(float, na_value=np.nan)
    wrong = np.isinf(values)
    if parsed is not column:
        wrong |= (parsed.isna() & column.notna()).to_numpy()
    if wrong.any():
        row = int(wrong.argmax())
        value = column.iloc[row]
        raise ValueError(
            f"Column {name!r}{where} has {repr(value) if isinstance(value, str) else value} at "
            f"row {row_name(table.index[row])}, which is not a finite number. Write NaN for a missing value."
            + " If the values are categories, make the column a pandas Categorical, or a polars Enum."
            * isinstance(value, str)
        )
    return values


def to_numbers(column: pd.Series) -> Any:
    return pd.to_numeric(column.astype(object), errors="coerce")
