"""The last values of a sequence, which are the first lags of a simulation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design, from_labels
from jaxhmm.support.messages import row_name

Values = Float[np.ndarray, "row target"]


def last_values(data: Design, draw: Callable[[Design, int], Values]) -> Values:
    """The targets of the one sequence `data`, as far back as a lag reaches, on the user's scale.

    Each keeps its place in time. For those that are missing, `draw(rows, steps)` draws the last `steps`
    of `rows`, given the ones before.
    """
    source, count = data.labels, data.targets.shape[1]
    reach = max(source.columns.untransformed().lags, default=0)
    window, first = (
        slice(source.positions[-1] + 1 - reach, source.positions[-1] + 1),
        source.positions[0],
    )
    table: Any = source.table.copy()
    is_missing = table.iloc[window, :count].isna().any(axis=1).to_numpy()
    edges = window.start + np.flatnonzero(np.diff(is_missing, prepend=False, append=False))
    for begin, end in edges.reshape(-1, 2):
        refusal = ValueError(
            f"The first lags need the row {row_name(table.index[begin])}, which has a missing value, and the "
            "rows before it are too incomplete to draw one. Append its value, or later rows."
        )
        if begin < first:
            raise refusal
        rows = from_labels(source._replace(table=table), data.first)[: end - first]
        try:
            table.iloc[begin:end, :count] = draw(rows, int(end - begin))
        except ValueError as error:
            raise refusal from error
    return table.iloc[window, :count].to_numpy()
