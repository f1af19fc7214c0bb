"""Data laid out under columns that are settled already: those of a fit, or of several fits.

Fits of one table may differ in their lags, inputs and scales. Their *common* design holds the targets as
they were given, and every column that any of them uses. Each of its rows has behind it the longest of all
their lags.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxhmm.data.columns import Columns, Usage
from jaxhmm.data.design import Design, Labels, encoded_table, from_labels, from_sequences
from jaxhmm.data.panels import Sequences, list_as_panel, split
from jaxhmm.data.sequences import without_names
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.data.text import decoded
from jaxhmm.support.messages import as_python


def conform(data: Design | TableLike, columns: Columns) -> Design:
    """`data` is a design or a table. Columns match by name, and a design may have another transform."""
    if not isinstance(data, Design):
        return from_sequences(sequences_of(data, columns), columns)
    source, theirs = data.labels, data.labels.columns
    _require_same_model(columns, theirs, data.target_names[0])
    if theirs.known_regimes is not None:
        columns = _with_known_regimes_of(theirs, columns)
    if theirs.censored:  # A label that the fit knows keeps its meaning.
        columns = columns.with_censored({**theirs.censored, **columns.censored})
    if theirs == columns:
        return data
    if (clock := columns.clock) and theirs.clock != clock:
        units = clock.unit, theirs.clock and theirs.clock.unit
        if clock.is_dated or "rows" not in units:
            source = source._replace(steps=clock.steps(without_names(source.table.index, source)))
    table = encoded_table(_decoded(source), columns)
    return from_labels(source._replace(columns=columns, table=table), data.first)


def series_like(table: TableLike, columns: Columns) -> Design:
    """As `conform`, but the series of a list are a panel, and are named by their places."""
    return conform(list_as_panel(table, columns.targets[0]), columns)


def _decoded(source: Labels) -> pd.DataFrame:
    return decoded(source.table, source.columns.levels)


def sequences_of(table: TableLike, columns: Columns) -> Sequences:
    """New data are split as the old were, if they have the columns for that."""
    return split(table, columns.by, columns.required, by_is_optional=True)


def _require_same_model(ours: Columns, theirs: Columns, target: str) -> None:
    for part in ("outputs", "regressors", "transition_inputs"):
        wanted, given = (
            {term._replace(level=None) for term in getattr(replace(each, usage=Usage()), part)}
            for each in (ours, theirs)
        )
        if wanted != given:
            lacking, extra = (sorted(t.name for t in ts) for ts in (wanted - given, given - wanted))
            raise ValueError(
                f"The data do not match the fitted model: they lack {lacking or 'nothing'} and "
                f"add {extra or 'nothing'}. Build them with the same target, lags and inputs."
            )
    if theirs.scale.differences != ours.scale.differences:
        raise ValueError(
            f"The model is of {ours.scale.name_of(target)}, but the data are of "
            f"{theirs.scale.name_of(target)}. Build them with the same difference, or pass "
            "the table itself."
        )


def _with_known_regimes_of(theirs: Columns, ours: Columns) -> Columns:
    name, levels = theirs.known_regimes, dict(ours.levels)
    if name not in theirs.levels:
        levels.pop(name, None)
    elif ours.known_regimes in levels:
        levels[name] = levels[ours.known_regimes]
    else:
        raise ValueError(
            f"The known regimes in {name!r} are texts, but the fit's regimes have only numbers. "
            "Give the numbers."
        )
    return replace(ours, known_regimes=name, levels=levels)


def common_design(designs: Sequence[Design]) -> Design:
    """That of the rows which all the `designs` have."""
    columns = _common_columns([each.labels.columns for each in designs])
    base = max(designs, key=lambda each: len(each.labels.table))
    table, shared = _decoded(base.labels), np.ones(len(base), bool)
    for data in designs:
        own = _decoded(data.labels)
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
    source = base.labels._replace(table=table, positions=base.labels.positions[shared])
    return _with_longest_lag(source, columns, base.first[shared])


def conformed_to_common(data: Design | TableLike, columns: Columns) -> Design:
    """A table, or the rows of any design of it that have their past."""
    if not isinstance(data, Design):
        return conform(data, columns)
    return _with_longest_lag(data.labels._replace(table=_decoded(data.labels)), columns, data.first)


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
    source = source._replace(table=_decoded(source), positions=positions)
    return _laid_out(source, columns, first), rows


def _common_columns(each: Sequence[Columns]) -> Columns:
    first = each[0]
    for other in each:
        if (other.targets, other.symbols) != (first.targets, first.symbols):
            symbols = ", with other symbols" if other.targets == first.targets else ""
            raise ValueError(
                f"The fits must be of the same target, but one is of {as_python(list(first.targets))} "
                f"and another of {as_python(list(other.targets))}{symbols}."
            )
    if len({columns.continuous_time for columns in each}) > 1:
        raise ValueError("The fits must all have the same continuous_time, or none.")
    terms = [term for columns in each for term in columns.inputs + columns.transition_inputs]
    inputs = [term for term in terms if not term.frequency and term.column not in first.targets]
    levels = {name: texts for columns in each[::-1] for name, texts in columns.levels.items()}
    longest = max(columns.longest_lag for columns in each)
    return Columns(
        first.targets,
        (longest,) if longest else (),
        tuple(t for t in dict.fromkeys(inputs) if t.level in (None, *levels.get(t.column, ()))),
        (),
        next((columns.freq for columns in each if columns.freq is not None), None),
        first.by,
        levels,
        known_regimes=next((c.known_regimes for c in each if c.known_regimes is not None), None),
        continuous_time=first.continuous_time,
    ).with_censored({label: own for columns in each for label, own in columns.censored.items()})


def _with_longest_lag(source: Labels, columns: Columns, first: np.ndarray) -> Design:
    """As `_laid_out`, without the rows that have too few before them."""
    opening, positions = source.table_openings(), source.positions
    kept = positions - opening[opening.searchsorted(positions, "right") - 1] >= columns.longest_lag
    if not kept.any():
        raise ValueError(
            f"No row belongs to all the fits and has their lags, of up to {columns.longest_lag} row(s)."
        )
    first = first[kept] | (np.diff(positions[kept], prepend=-2) != 1)
    return _laid_out(source._replace(positions=positions[kept]), columns, first)


def _laid_out(source: Labels, columns: Columns, first: np.ndarray) -> Design:
    """The rows of `source`, whose table has been decoded, under other `columns`."""
    table, steps = encoded_table(source.table, columns), None
    if columns.clock:
        times, edges = without_names(table.index, source), [*source.table_openings(), len(table)]
        steps = np.concatenate([columns.clock.steps(times[a:b]) for a, b in pairwise(edges)])
    return from_labels(source._replace(columns=columns, table=table, steps=steps), first)
