"""Parquet files, whose columns come with their types."""

import io
from collections.abc import Hashable

import pandas as pd

from jaxhmm.data.foreign import from_arrow
from jaxhmm.data.reading.cells import Kind, kind
from jaxhmm.data.reading.unpacking import optional, require_size


def read_parquet(content: bytes) -> tuple[pd.DataFrame, dict[Hashable, Kind]]:
    """The table, with rows numbered from 1, and the kinds of the columns that may be times."""
    parquet, arrow = optional("pyarrow.parquet", "parquet"), optional("pyarrow", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = from_arrow(file.read())
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The file is not intact Parquet ({error}).") from None
    plain = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
    table = table.reset_index(drop=plain)
    kinds: dict[Hashable, Kind] = {}
    for name, column in table.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            kinds[name] = "time"
        elif column.dtype.kind in "MO" and column.notna().any():
            kinds[name] = kind(str(column.dropna().iloc[0]))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1)), kinds
