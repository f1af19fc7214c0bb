"""The tables of other libraries, such as polars and Arrow, as pandas' own."""

from typing import Any

import pandas as pd

# Values from these need no converting, and so spare the import of narwhals.
NATIVE = {"builtins", "jax", "jaxhmm", "jaxlib", "numpy", "pandas"}


def as_pandas(table: Any) -> Any:
    """A DataFrame or a Series with the same names and dates. Anything else is returned as it is."""
    if type(table).__module__.partition(".")[0] in NATIVE or isinstance(
        table, pd.DataFrame | pd.Series
    ):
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
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(
            field.type.index_type
        ):
            signed = pa.dictionary(pa.int64(), field.type.value_type, field.type.ordered)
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
