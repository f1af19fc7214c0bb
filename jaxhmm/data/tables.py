"""Whatever the user passes for one table, as a pandas DataFrame; and its columns, as checked numbers."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.times.dates import holds_days, is_row_numbers
from jaxhmm.data.times.order import index_times
from jaxhmm.support.messages import as_python, require_known, row_name

# Data as a user may pass them: an array, a list, a dictionary, a `groupby`, or a table or a column of any
# library that narwhals knows. They have no type in common.
TableLike: TypeAlias = Any

# Values from these need no converting, and so spare the import of narwhals.
NATIVE = {"builtins", "jax", "jaxhmm", "jaxlib", "numpy", "pandas"}
_TREND = "A trend needs a numeric column, such as table.assign(trend=range(len(table)))."


def as_table(table: TableLike, expected: Sequence[Hashable] = ()) -> pd.DataFrame:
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


def _as_frame(table: TableLike) -> pd.DataFrame:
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


def is_unlabelled(index: pd.Index) -> bool:
    """Whether the rows are numbered 0, 1, 2 and so on, as those of an array are."""
    return is_row_numbers(index) and index.equals(pd.RangeIndex(len(index)))


def column_of(table: pd.DataFrame, name: Hashable, where: str = "") -> pd.Series:
    """The one column called `name`. With two levels of names, the upper may be enough."""
    if name not in table.columns and name is not None and name in table.index.names:
        is_time = index_times(table.index.get_level_values(name)) is not None
        kind, cure = ("time index", _TREND) if is_time else ("index", "Copy it into a column.")
        raise ValueError(f"{name!r} is the table's {kind}, and not one of its columns. {cure}")
    require_known("column", name, table.columns, where)
    if isinstance(column := table[name], pd.Series):
        return column
    if column.shape[1] > 1:
        full = [each for each in table.columns if each[0] == name]
        raise ValueError(
            f"{name!r} stands over {len(full)} columns. Name each in full, in a list: {as_python(full[:2])}."
        )
    return column.iloc[:, 0]


def numeric_columns(table: pd.DataFrame) -> list[Hashable]:
    """Columns that hold mostly numbers, so that stray text is reported and not skipped."""

    def numeric(column: pd.Series) -> bool:
        if column.dtype.kind not in "OU":
            return column.dtype.kind in "biufc"
        return 2 * to_numbers(column).count() >= column.count()

    return [name for name, column in table.items() if numeric(column)]


def numbers(table: pd.DataFrame, name: Hashable, where: str = "") -> Float[np.ndarray, " time"]:
    """The column `name` in float64, with NaN for what is missing."""
    column = column_of(table, name, where)
    if column.dtype.kind in "Mm" or holds_days(column):
        raise ValueError(f"Column {name!r}{where} holds times, not real numbers. {_TREND}")
    if column.dtype.kind not in "biufOU":
        raise ValueError(f"Column {name!r}{where} holds {column.dtype}, not real numbers.")
    parsed = to_numbers(column) if column.dtype.kind in "OU" else column
    values = parsed.to_numpy(float, na_value=np.nan)
    wrong = np.isinf(values)
    if parsed is not column:
        wrong |= (parsed.isna() & column.notna()).to_numpy()
    if wrong.any():
        row = int(wrong.argmax())
        value, cure = column.iloc[row], "Write NaN for a missing value."
        if isinstance(value, str):
            value = repr(value)
            cure += " If the values are categories, make the column a pandas Categorical, or a polars Enum."
        raise ValueError(
            f"Column {name!r}{where} has {value} at row {row_name(table.index[row])}, which is not a "
            f"finite number. {cure}"
        )
    return values


def to_numbers(column: pd.Series) -> pd.Series:
    """With NaN for a cell that is no number."""
    return pd.Series(pd.to_numeric(column.astype(object), errors="coerce"))


def as_pandas(table: TableLike) -> TableLike:
    """A table or a column of another library, such as polars, as pandas' own. Anything else is unchanged."""
    library = type(table).__module__.partition(".")[0]
    if library in NATIVE or isinstance(table, pd.DataFrame | pd.Series):
        return table
    import narwhals.stable.v2 as nw

    found = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.Series):
        return _column(found)
    if not isinstance(found, nw.DataFrame):
        # One batch of Arrow's records, or a reader of several, is not yet a table.
        is_batch = hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema")
        return as_pandas(nw.from_arrow(table, backend="pyarrow").to_native()) if is_batch else table
    if found.implementation.is_polars():
        return pd.DataFrame({column.name: _column(column) for column in found.iter_columns()})
    # An Arrow table that came from pandas gets its index back.
    whole = (
        from_arrow(found.to_native()) if found.implementation.is_pyarrow() else found.to_pandas()
    )
    for name, kind in found.schema.items():
        if name in whole and kind in (nw.Date, nw.Decimal):
            whole[name] = _column(found[name]).array
    return whole


def from_arrow(table: Any) -> pd.DataFrame:
    """polars numbers its categories without a sign, which older versions of pyarrow cannot convert."""
    import pyarrow as pa

    for place, field in enumerate(table.schema):
        kind = field.type
        if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
            signed = pa.dictionary(pa.int64(), kind.value_type, kind.ordered)
            table = table.cast(table.schema.set(place, field.with_type(signed)))
    return table.to_pandas()


def _column(column: Any) -> pd.Series:
    """It goes through NumPy, since polars' own `to_pandas` needs pyarrow."""
    import narwhals.stable.v2 as nw

    kind, name = column.dtype, column.name or None
    if kind.is_numeric() and not kind.is_integer():
        column = column.cast(nw.Float64)
    elif kind == nw.Date:
        column = column.cast(nw.Datetime("us"))
    elif kind == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), kind.categories), name=name)
    elif kind == nw.Datetime and kind.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(pd.to_datetime(instants, utc=True).tz_convert(kind.time_zone), name=name)
    return pd.Series(column.to_numpy(), name=name)
