"""New data, laid out like the training data."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxhmm.data.columns import Columns, Usage
from jaxhmm.data.design import Design, encoded_columns, from_labels, from_sequences
from jaxhmm.data.panels import Sequences, split
from jaxhmm.data.text import decoded


def conform(data: Any, columns: Columns) -> Design:
    """`data` is a design or a table. Columns match by name."""
    if not isinstance(data, Design):
        return from_sequences(sequences_of(data, columns), columns)
    source = data.labels
    theirs = source.columns
    _require_same_model(columns, theirs, data.target_names[0])
    if theirs.known_regimes is not None:
        columns = _with_known_regimes_of(theirs, columns)
    if theirs == columns:
        return data
    if columns.clock and theirs.clock != columns.clock:
        times = source.table.index.droplevel(list(range(source.depth)))
        if (
            "rows" not in (columns.clock.unit, theirs.clock and theirs.clock.unit)
            or columns.clock.is_dated
        ):
            source = source._replace(steps=columns.clock.steps(times))
    values = encoded_columns(decoded(source.table, theirs.levels), columns)
    table = pd.DataFrame(values, source.table.index, pd.Index(columns.used, tupleize_cols=False))
    return from_labels(source._replace(columns=columns, table=table), data.first)


def sequences_of(table: Any, columns: Columns) -> Sequences:
    expected = [name for name in columns.used if name != columns.known_regimes]
    return split(table, columns.by, expected, by_is_optional=True)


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
    if theirs.scale != ours.scale:
        raise ValueError(
            f"The model is of {ours.scale.name_of(target)}, but the data are of "
            f"{theirs.scale.name_of(target)}. Build them with the same transform and difference, or "
            "pass the table itself."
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
