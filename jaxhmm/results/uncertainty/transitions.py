"""Transition probabilities at given covariates, with their confidence intervals."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.columns import GAP
from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, complete_transition_inputs, lacks_move
from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.links import through_links
from jaxhmm.data.matching import on_its_times
from jaxhmm.data.sequences import without_names
from jaxhmm.data.tables import as_table
from jaxhmm.data.text import encoded
from jaxhmm.data.times.dates import is_row_numbers
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.transitions.table import known_moves
from jaxhmm.results.uncertainty.curvature import MAX_PARAMETERS, Information
from jaxhmm.results.uncertainty.errors import TOO_MANY, covariance_of, is_unidentified
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import row_name


def transition_table(
    problem: Problem, at: Any, information: Information, level: float
) -> pd.DataFrame:
    """By the delta method on each probability's logit, so that an interval stays within 0 and 1."""
    parameters: Any = problem.objective.parameters
    regimes = problem.model.n_regimes
    if len(parameters.base) > MAX_PARAMETERS:
        raise ValueError(f"Intervals are {TOO_MANY}.")
    index, covariates = _covariates(problem.data, at)
    require_memory(
        4 * len(covariates) * regimes**2 * len(parameters.base),
        f"Intervals at {len(covariates):,} rows",
        "Pass fewer rows as at=.",
    )
    matrix, flat = covariance_of(problem, information)
    standard = problem.units.transition_inputs.to_new(covariates.T)
    slopes, estimate = jax.device_get(_with_slopes(parameters, standard))
    slopes = slopes[:, parameters.free]
    error = np.sqrt((slopes @ matrix * slopes).sum(1).clip(0))
    error[is_unidentified(slopes, flat)] = np.nan
    with np.errstate(all="ignore"):
        reach = scipy.special.ndtri((1 + level) / 2) * error / (estimate * (1 - estimate))
        ends = scipy.special.expit(scipy.special.logit(estimate) + [[-1], [1]] * reach)
    is_free = np.isnan(known_moves(problem.model.chain, regimes))
    is_fixed = np.tile((~is_free | (is_free.sum(1, keepdims=True) == 1)).ravel(), len(covariates))
    ends = np.where(is_fixed, estimate, ends)

    levels = [each.ravel() for each in np.indices((len(covariates), regimes, regimes))]
    rows = (
        []
        if index is None
        else [index.get_level_values(i)[levels[0]] for i in range(index.nlevels)]
    )
    names = [*(() if index is None else index.names), "from", "to"]
    columns = {"estimate": estimate, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays([*rows, *levels[1:]], names=names))


def _covariates(
    data: Design, at: Any
) -> tuple[pd.Index | None, Float[np.ndarray, "row covariate"]]:
    columns = data.labels.columns
    if not columns.transition_inputs:
        if at is not None:
            raise ValueError("at= was given, but the model has no transition inputs.")
        return None, np.zeros((1, 0))
    if isinstance(at, Design):
        at = conform(at, columns)
        return at.index[~lacks_move(at)], complete_transition_inputs(at).T
    if isinstance(at, pd.Index):
        at = pd.DataFrame(index=at)
    if isinstance(at, Mapping):
        if len(lengths := {np.size(each) for each in at.values()} - {1}) > 1:
            raise ValueError(f"The lists of at= must be of one length, not of {sorted(lengths)}.")
        at = {name: np.ravel(each)[0] if np.size(each) == 1 else each for name, each in at.items()}
        at = pd.DataFrame(at, None if lengths else [0])
        at = at.set_index(list(at), drop=False) if at.size else at
    at = as_pandas(at)
    table = at.to_frame() if isinstance(at, pd.Series) else at
    if not isinstance(table, pd.DataFrame) or not len(table):
        example = {columns.transition_inputs[0].column: [0, 1]}
        raise ValueError(f"at= takes a table with rows, or a dictionary such as {example}.")
    covariates = []
    for term in columns.transition_inputs:
        name = term.name if term.name in table and term.name != term.column else term.column
        if term == GAP:
            name = "gap"
        elif name not in table and term.frequency:
            covariates.append(term.wave(_clock_steps(data, table)))
            continue
        if name not in table:
            raise ValueError(f"at= needs a value of {name!r}, which drives the transitions.")
        if term == GAP and table[name].dtype.kind == "m":
            table = table.assign(gap=table[name] / pd.Timedelta(days=1))
        levels = {name: columns.levels[term.column]} if term.column in columns.levels else {}
        values = encoded(table, [name], levels, " of at=")[:, 0]
        if np.isnan(values).any():
            raise ValueError(
                f"at= has no {name!r} at row {row_name(table.index[np.isnan(values).argmax()])}."
            )
        if term == GAP and (values <= 0).any():
            raise ValueError(f"In at=, a gap must be above zero, not {values.min():g}.")
        if term.level is not None:
            values = values == columns.levels[term.column].index(term.level)
        covariates.append(values)
    owners = [target for target, _ in columns.feedback]
    linked = through_links(np.array(covariates, float), owners, columns.usage.links)
    return table.index, np.asarray(linked).T


def _clock_steps(data: Design, table: pd.DataFrame) -> Float[np.ndarray, " row"]:
    """The count of the harmonics' clock on each row of `table`, from its labels or a column of dates."""
    source = data.labels
    clock: Any = source.columns.clock
    times = without_names(source.table.index, source)
    index = on_its_times(as_table(table), times, times).index.get_level_values(-1)
    # Where the clock only counts rows, a number says which row of a sequence is meant.
    return (
        np.asarray(index, float)
        if clock.unit == "rows" and is_row_numbers(index)
        else clock.steps(index)
    )


@Compiled
def _with_slopes(
    parameters: FreeParameters, covariates: Float[Array, "covariate row"]
) -> tuple[Array, Array]:
    def probabilities(theta: Theta) -> tuple[Array, Array]:
        matrices = matrices_at(parameters.filter(theta).chain, covariates)
        values = jnp.ravel(jnp.broadcast_to(matrices, (covariates.shape[1], *matrices.shape[1:])))
        return values, values

    return jax.jacfwd(probabilities, has_aux=True)(parameters.base)
