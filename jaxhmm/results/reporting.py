"""A fit's estimates by regime, and its stays in each regime, as a paper reports them."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.data.design import Design
from jaxhmm.data.sequences import sequence_names, without_names
from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.models.parameters.table import FIXED, table_of
from jaxhmm.models.transitions.table import is_table
from jaxhmm.results.record import Record
from jaxhmm.results.uncertainty.curvature import Information

FIGURES = ["estimate", "std_error"]


def by_regime(fit: Record, estimates: Any) -> Any:
    """The `FIGURES` of `estimates` under each regime, with a row for each equation and parameter.

    A parameter that belongs to no one equation is under the equation "". A shared one is in every regime.
    """
    table, targets, cells = table_of(fit.model, fit.data), fit.data.target_names, {}
    for place in np.flatnonzero(table.source != FIXED):
        entry = table.entries[place]
        if entry.regime is None:  # One that drives a move is under the regime that the move leaves.
            if is_table(fit.model.chain) or not (move := re.search(r"\[(\d+)->", entry.name)):
                continue
            entry = entry._replace(name=entry.name.replace(move[0], "[->"), regime=int(move[1]))
        term, arrow, output = entry.name.rpartition("->")
        has_equation = arrow and len(targets) > 1 and output in targets and table.of_expert[place]
        row = cells.setdefault((output, term) if has_equation else ("", entry.name), {})
        figures = estimates.loc[table.names[table.source[place]]]
        row |= {(entry.regime, figure): figures[figure] for figure in FIGURES}
    order = [*targets, ""]
    rows = sorted(cells, key=lambda row: (order.index(row[0]), row[1] != "intercept"))
    columns = pd.MultiIndex.from_product(
        [range(fit.model.n_regimes), FIGURES], names=["regime", None]
    )
    index = pd.MultiIndex.from_arrays(
        [[row[i] for row in rows] for i in (0, 1)], names=["equation", "parameter"]
    )
    values = [[cells[row].get(column, np.nan) for column in columns] for row in rows]
    return pd.DataFrame(np.reshape(values, (len(rows), len(columns))), index, columns)


def coefficient_table(fit: Record, std_errors: bool, information: Information) -> pd.DataFrame:
    found = by_regime(
        fit, fit.params if information == "observed" else fit.estimates(information=information)
    )
    if fit.model.n_regimes > 1 and is_table(fit.model.chain):
        found = pd.concat([found, _moves(fit, information).set_axis(found.columns, axis=1)])
    if not any(found.index.get_level_values(0)):
        found = found.droplevel(0)
    return found if std_errors else found.xs("estimate", axis=1, level=1)


def _moves(fit: Record, information: Information) -> pd.DataFrame:
    """The probability of each move. That of the one which is not a parameter is one less the others."""
    count = fit.model.n_regimes
    errors, chain = np.full((count, count), np.nan), fit.model.chain
    covariance = pd.DataFrame() if fit.method == GIVEN else fit.covariance(information=information)
    for i, j in np.ndindex(count, count):
        others = [name for k in range(count) if (name := f"p[{i}->{k}]") in covariance]
        if (name := f"p[{i}->{j}]") in others:
            errors[i, j] = np.sqrt(covariance.loc[name, name])
        elif others and j == chain.references[i]:  # pyright: ignore
            errors[i, j] = np.sqrt(covariance.loc[others, others].to_numpy().sum())
    rows = pd.MultiIndex.from_tuples(
        [("", f"p[->{j}]") for j in range(count)], names=["equation", "parameter"]
    )
    return pd.DataFrame(np.dstack([fit.transition.T, errors.T]).reshape(count, -1), rows)


def spell_table(path: Int[np.ndarray, " time"], data: Design) -> pd.DataFrame:
    starts = np.flatnonzero(data.first | (np.diff(path, prepend=-1) != 0))
    ends, times = np.append(starts[1:], len(path)), without_names(data.index, data.labels)
    columns = {"regime": path[starts], "start": times[starts], "end": times[ends - 1]}
    table = pd.DataFrame(columns | {"length": ends - starts}).rename_axis("spell")
    if not data.labels.depth:
        return table
    owners = data.first.cumsum()[starts] - 1
    index = sequence_names(data)[owners].to_frame(index=False)
    return table.set_axis(
        pd.MultiIndex.from_frame(index.assign(spell=table.groupby(owners).cumcount().to_numpy()))
    )
