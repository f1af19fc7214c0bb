"""The sequences within a design: their names, their times, and parts of them."""

from itertools import pairwise

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.data.design import Design, Labels, labels, with_labels
from jaxhmm.data.times.order import index_times
from jaxhmm.support.messages import DataWarning, warn

RowNumbers = Int[np.ndarray, " row"]


def each_sequence(data: Design) -> list[Design]:
    ends = [*np.flatnonzero(data.first), len(data)]
    return [data[begin:end] for begin, end in pairwise(ends)]


def sequence_names(data: Design) -> pd.Index:
    """Each sequence's name, or its number. A lone series is sequence 0."""
    source = labels(data)
    if not source.depth:
        return pd.RangeIndex(int(data.first.sum()), name="sequence")
    index = source.table.index[source.positions[data.first]]
    return index.droplevel(list(range(source.depth, index.nlevels)))


def without_names(index: pd.Index, source: Labels) -> pd.Index:
    """The times of `index`, which is a part of that of `source.table`."""
    return index.droplevel(list(range(source.depth))) if source.depth else index


def openings(data: Design) -> RowNumbers:
    """For each row, the first row of its sequence."""
    return np.maximum.accumulate(np.where(data.first, np.arange(len(data)), 0))


def last_rows(data: Design, count: int) -> RowNumbers:
    """The last `count` rows; in a panel, those of each sequence."""
    rows = np.arange(len(data))
    if not labels(data).is_panel:
        return rows[-count:]
    ends = np.append(np.flatnonzero(data.first)[1:], len(data))
    return rows[ends[data.first.cumsum() - 1] - rows <= count]


def time_ranks(data: Design) -> RowNumbers:
    """Each row's place in time, from 0. The sequences of a panel run side by side."""
    source, rows = labels(data), np.arange(len(data))
    if not source.is_panel:
        return rows
    index = without_names(data.index, source)
    if index.nlevels > 1 or (index.name is not None and index.dtype.kind in "iuf"):
        return index.factorize(sort=True)[0]
    if (times := index_times(index)) is not None:
        return times.factorize(sort=True)[0]
    if np.ptp(np.bincount(data.first.cumsum())[1:]):
        warn(
            "The sequences have no times, so they are taken to begin together. If they do not, "
            "earlier ones are fitted to the future of later ones: give them a time index.",
            DataWarning,
        )
    return rows - openings(data)


def take(data: Design, rows: RowNumbers) -> Design:
    """The `rows`, in order, each with its lags. A sequence begins wherever some are skipped."""
    part, source = jax.tree.map(lambda array: array[rows], data), labels(data)
    first = part.first | (np.diff(rows, prepend=-2) > 1)
    return with_labels(part, source._replace(positions=source.positions[rows]), first)
