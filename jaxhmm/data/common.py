"""One table under several designs, which differ in their lags, inputs and scales.

A *common* design holds the targets as they were given, and every column that any of the others uses. Each
of its rows has behind it the longest of all their lags.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.columns import Columns
from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, Labels, encoded_columns, from_labels, require_transformable
from jaxhmm.data.sequences import RowNumbers, table_openings, without_names
from jaxhmm.data.text import decoded
from jaxhmm.support.messages import as_python, require_known


def common_design(designs: Sequence[Design]) -> Design:
    """That of the rows which all the `designs` have."""
    sources = [each.labels for each in designs]
    columns = _common_columns([source.columns for source in sources])
    base = max(designs, key=lambda each: len(each.labels.table))
    table, shared = (
        decoded(base.labels.table, base.labels.columns.levels).copy(),
        np.ones(len(base), bool),
    )
    for data, source in zip(designs, sources, strict=True):
        own = decoded(source.table, source.columns.levels)
        if not own.index.equals(table.index):
            if not (own.index.is_unique and table.index.is_unique):
                raise ValueError(
                    "The fits are of different tables, whose labels repeat. Fit them to one table."
                )
            own = own.reindex(table.index)
        shared &= base.index.isin(data.index)
        rows, targets = base.labels.positions[shared], list(columns.targets)
        if not own[targets].iloc[rows].equals(table[targets].iloc[rows]):
            raise ValueError(
                f"The fits are of different data: their values of {targets[0]!r} differ."
            )
        for name in own:
            table[name] = table.get(name, own[name])
    return _with_longest_lag(
        base.labels, table, columns, base.labels.positions[shared], base.first[shared]
    )


def conformed_to_common(data: Any, columns: Columns) -> Design:
    """A table, or the rows of any design of it that have their past."""
    if not isinstance(data, Design):
        return conform(data, columns)
    source = data.labels
    table = decoded(source.table, source.columns.levels)
    for name in columns.used:
        if name != columns.known_regimes:
            require_known("column", name, table.columns)
    return _with_longest_lag(source, table, columns, source.positions, data.first)


def laid_out_as(data: Design, columns: Columns) -> tuple[Design, RowNumbers]:
    """The table of the common design `data` under other `columns`, and where the rows of `data` are in that.

    With shorter lags, each sequence begins earlier, as it would for a model that was given the table.
    """
    source = data.labels
    spare, begins = source.columns.longest_lag - columns.longest_lag, np.flatnonzero(data.first)
    earlier = source.positions[begins, None] - np.arange(spare, 0, -1)
    positions = np.insert(source.positions, begins.repeat(spare), earlier.ravel())
    rows = np.arange(len(data)) + spare * data.first.cumsum()
    first = np.isin(np.arange(len(positions)), rows[begins] - spare)
    table = decoded(source.table, source.columns.levels)
    return _laid_out(source, table, columns, positions, first), rows


def _common_columns(each: Sequence[Columns]) -> Columns:
    first = each[0]
    for other in each:
        if (other.targets, other.symbols) != (first.targets, first.symbols):
            raise ValueError(
                f"The fits must be of the same target, but one is of "
                f"{as_python(list(first.targets))} and another of {as_python(list(other.targets))}"
                + ", with other symbols." * (other.targets == first.targets)
                + "."
            )
    if len({columns.continuous_time for columns in each}) > 1:
        raise ValueError("The fits must all have the same continuous_time, or none.")
    terms = [term for columns in each for term in columns.inputs + columns.transition_inputs]
    inputs = [term for term in terms if not term.frequency and term.column not in first.targets]
    levels = {name: texts for columns in each[::-1] for name, texts in columns.levels.items()}
    longest = max(columns.longest_lag for columns in each)
    return Columns(
        first.targets,
        (longest,) * (longest > 0),
        tuple(
            term
            for term in dict.fromkeys(inputs)
            if term.level in (None, *levels.get(term.column, ()))
        ),
        (),
        next((columns.freq for columns in each if columns.freq is not None), None),
        first.by,
        levels,
        known_regimes=next((c.known_regimes for c in each if c.known_regimes is not None), None),
        continuous_time=first.continuous_time,
    )


def _with_longest_lag(
    source: Labels, table: pd.DataFrame, columns: Columns, positions: RowNumbers, first: np.ndarray
) -> Design:
    opening = table_openings(source)
    kept = positions - opening[opening.searchsorted(positions, "right") - 1] >= columns.longest_lag
    if not kept.any():
        raise ValueError(
            f"No row belongs to all the fits and has their lags, of up to {columns.longest_lag} row(s)."
        )
    first = first[kept] | (np.diff(positions[kept], prepend=-2) != 1)
    return _laid_out(source, table, columns, positions[kept], first)


def _laid_out(
    source: Labels, table: pd.DataFrame, columns: Columns, positions: RowNumbers, first: np.ndarray
) -> Design:
    values, steps = encoded_columns(table, columns), None
    require_transformable(values, table.index, columns, "")
    if columns.clock:
        times, edges = without_names(table.index, source), [*table_openings(source), len(table)]
        steps = np.concatenate([columns.clock.steps(times[a:b]) for a, b in pairwise(edges)])
    encoded = pd.DataFrame(values, table.index, pd.Index(columns.used, tupleize_cols=False))
    return from_labels(
        source._replace(columns=columns, table=encoded, positions=positions, steps=steps), first
    )
