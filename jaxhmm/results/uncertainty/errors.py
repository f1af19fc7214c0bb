"""Standard errors and intervals by the delta method: of the parameters, and of transition probabilities.

Each is in the user's units, and of a parameter as it is declared: a variance, say, and not its log.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.columns import GAP, Term
from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, complete_transition_inputs
from jaxhmm.data.scales import through_links
from jaxhmm.data.sequences import without_names
from jaxhmm.data.tables import TableLike, as_pandas, as_table
from jaxhmm.data.text import encoded
from jaxhmm.data.times.dates import is_row_numbers
from jaxhmm.data.times.order import on_its_times
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.batching import Call, Steps, Stepwise, alone, mapped
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.table import estimates_of
from jaxhmm.models.parameters.units import Units
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at, varies_in_time
from jaxhmm.models.transitions.softmax import known_moves
from jaxhmm.models.values import evolve, flatten
from jaxhmm.results.uncertainty.curvature import MAX_PARAMETERS, Information, covariance
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import as_python, row_name

# The reasons for which a parameter has no standard error.
BOUNDARY = "on a boundary"
NOT_ESTIMATED = "given, and not estimated"
TOO_MANY = f"not computed for over {MAX_PARAMETERS:,} parameters"
FLAT = "not identified: the likelihood is flat along it, or not at a maximum"


def given_table(model: Switching, data: Design) -> pd.DataFrame:
    """One row per free parameter, with its value and no standard error."""
    errors = dict.fromkeys(["std_error", "z", "p_value", "lower", "upper"], np.nan)
    return pd.DataFrame({"estimate": estimates_of(model, data)} | errors | {"note": NOT_ESTIMATED})


@Stepwise
def estimate_table(
    problem: Problem, information: Information, level: float, dof: np.ndarray | float = np.inf
) -> Steps[pd.DataFrame]:
    """One row per free parameter. Tests and intervals use Student's t on `dof` degrees of freedom."""
    if len(problem.objective.parameters.base) > MAX_PARAMETERS:
        return given_table(problem.model, problem.data).assign(note=TOO_MANY)
    estimate, matrix, note = yield from _uncertainty(problem, information)
    error = np.sqrt(matrix.diagonal().clip(0))
    is_share, is_positive = _ranges(problem)

    # Intervals are symmetric on a scale without bounds: the logit of a share, the log of a variance.
    with np.errstate(all="ignore"):
        reach = np.array([[-1], [1]]) * scipy.special.stdtrit(dof, (1 + level) / 2) * error
        bounded = [_share_ends(estimate, reach), estimate * np.exp(reach / estimate)]
        lower, upper = np.select([is_share, is_positive], bounded, estimate + reach)
        z = np.where(_can_be_negative(problem), estimate / error, np.nan)
    p_value = 2 * scipy.special.stdtr(dof, -np.abs(z))
    tests, ends = {"z": z, "p_value": p_value}, {"lower": lower, "upper": upper}
    columns = {"estimate": estimate, "std_error": error} | tests | ends | {"note": note}
    return pd.DataFrame(columns, problem.table.free_names)


def covariance_table(problem: Problem, information: Information) -> pd.DataFrame:
    names = problem.table.free_names
    if len(problem.objective.parameters.base) > MAX_PARAMETERS:
        raise ValueError(f"The covariance is {TOO_MANY}.")
    return pd.DataFrame(alone(_uncertainty(problem, information))[1], names, names)


@Stepwise
def covariance_of(
    problem: Problem, information: Information
) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """The `covariance` at the estimate, in standard units, and the directions that are flat."""
    if problem.covariance is None:
        estimate = np.asarray(problem.objective.parameters.base)
        return (yield from covariance.steps(problem.objective, estimate, information))
    if information != "observed":
        raise ValueError(
            f"With random= or smooth=, the information is the observed one, not {as_python(information)!r}."
        )
    return problem.covariance


def reported_values(
    problem: Problem, thetas: Float[np.ndarray, "draw parameter"]
) -> Float[np.ndarray, "draw parameter"]:
    """Many vectors in standard units, as the table of parameters would show each."""
    parameters, to_user = problem.objective.parameters, problem.units.inverse()
    return np.asarray(_each_reported(parameters, to_user, thetas))


def is_unidentified(slopes: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Whether each function with these `slopes` moves along a direction that is `flat`."""
    return np.linalg.norm(slopes @ flat, axis=-1) >= 0.02 * np.linalg.norm(slopes, axis=-1)


def _share_ends(estimate: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The probabilities `estimate + reach`, with that step taken along their logits."""
    return scipy.special.expit(scipy.special.logit(estimate) + reach / (estimate * (1 - estimate)))


def _uncertainty(
    problem: Problem, information: Information
) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The estimates as reported; their covariance, by the delta method; and why one has NaN there."""
    parameters, model = problem.objective.parameters, problem.model
    base, free = parameters.base, parameters.free
    matrix, flat = yield from covariance_of.steps(problem, information)
    unbounded = evolve(parameters, lower=base - 1, upper=base + 1)
    given = model, unbounded, problem.units.inverse()
    found = yield Call(mapped, (_reported_with_slopes, *given))
    estimate, slopes = map(np.asarray, found or _reported_with_slopes(*given))
    estimate, slopes = estimate[free], slopes[np.ix_(free, free)]
    unidentified = is_unidentified(slopes, flat)

    is_share, is_positive = _ranges(problem)
    margin = np.where(is_share, np.minimum(estimate, 1 - estimate), np.inf)
    bounded = (np.minimum(base - parameters.lower, parameters.upper - base) < 0.1)[free]
    vanishing = unidentified & ((margin < 1e-3) | (is_positive & (base[free] < -9)))
    is_squared = np.array([p.transform == "sqrt" for p in problem.table.entries], bool)
    vanishing |= (is_squared & (np.square(base) < 1e-5))[free]
    saturated = unidentified & _saturates(problem) & (problem.table.regime < 0)[free]
    on_boundary = bounded | vanishing | saturated | (margin * problem.data.n_obs < 1e-2)
    note = np.select([on_boundary, unidentified], [BOUNDARY, FLAT], "")
    is_sound = np.outer(note == "", note == "")
    return estimate, np.where(is_sound, slopes @ matrix @ slopes.T, np.nan), note


def _ranges(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Whether each free parameter is a share, and whether it is positive."""
    table = problem.table
    return table.is_share[table.free], table.is_positive[table.free]


def _can_be_negative(problem: Problem) -> np.ndarray:
    """Whether zero is inside each free parameter's range. Wald's test holds nowhere else."""
    is_inside = [
        not (p.is_positive or p.transform == "logit")
        and (p.bounds is None or p.bounds[0] < 0 < p.bounds[1])
        for p in problem.table.entries
    ]
    return np.array(is_inside, bool)[problem.objective.parameters.free]


def _saturates(problem: Problem) -> bool:
    """Whether covariates push some free transition probability to zero."""
    if not varies_in_time(chain := problem.model.chain):
        return False
    matrices = np.asarray(matrices_at(chain, complete_transition_inputs(problem.data)))
    return bool(matrices[:, np.isnan(known_moves(chain, matrices.shape[1]))].min() < 1e-5)


def _reported(parameters: FreeParameters, to_user: Units, theta: Theta) -> Theta:
    return flatten(parameters.model(theta).in_units(*to_user).as_reported())


def _reported_with_slopes(
    model: Switching, parameters: FreeParameters, to_user: Units
) -> tuple[Theta, Float[Array, "parameter parameter"]]:
    return flatten(model.as_reported()), _slopes(parameters, to_user)


@Compiled
def _slopes(parameters: FreeParameters, to_user: Units) -> Array:
    return jax.jacfwd(partial(_reported, parameters, to_user))(parameters.base)


@Compiled
def _each_reported(parameters: FreeParameters, to_user: Units, thetas: Array) -> Array:
    return jax.lax.map(partial(_reported, parameters, to_user), thetas)


def transition_table(
    problem: Problem, at: TableLike, information: Information, level: float
) -> pd.DataFrame:
    """Each move's probability at the inputs `at`. Its interval is on the logit, to stay within 0 and 1."""
    parameters = problem.objective.parameters
    regimes = problem.model.n_regimes
    if len(parameters.base) > MAX_PARAMETERS:
        raise ValueError(f"Intervals are {TOO_MANY}.")
    index, covariates = covariates_at(problem.data, at)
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
        ends = _share_ends(estimate, [[-1], [1]] * error * scipy.special.ndtri((1 + level) / 2))
    is_free = np.isnan(known_moves(problem.model.chain, regimes))
    is_fixed = np.tile((~is_free | (is_free.sum(1, keepdims=True) == 1)).ravel(), len(covariates))
    ends = np.where(is_fixed, estimate, ends)

    levels = [each.ravel() for each in np.indices((len(covariates), regimes, regimes))]
    rows, names = [], ["from", "to"]
    if index is not None:
        rows = [index.get_level_values(i)[levels[0]] for i in range(index.nlevels)]
        names = [*index.names, *names]
    columns = {"estimate": estimate, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays([*rows, *levels[1:]], names=names))


def covariates_at(
    data: Design, at: TableLike, defaults: Float[np.ndarray, " covariate"] | None = None
) -> tuple[pd.Index | None, Float[np.ndarray, "row covariate"]]:
    """The labels of the rows of `at`, and the transition inputs on each as the model takes them.

    With `defaults`, `at` may leave some out.
    """
    columns = data.labels.columns
    if not columns.transition_inputs:
        if at is not None:
            raise ValueError("at= was given, but the model has no transition inputs.")
        return None, np.zeros((1, 0))
    if isinstance(at, Design):
        at = conform(at, columns)
        return at.index[~at.lacks_move()], complete_transition_inputs(at).T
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
    fills = [None] * len(columns.transition_inputs) if defaults is None else defaults
    terms = zip(columns.transition_inputs, fills, strict=True)
    covariates = np.array([_values_of(term, table, data, fill) for term, fill in terms], float)
    owners = [target for target, _ in columns.feedback]
    return table.index, np.asarray(through_links(covariates, owners, columns.usage.links)).T


def _values_of(term: Term, table: pd.DataFrame, data: Design, default: float | None) -> np.ndarray:
    """One transition input on each row of `table`."""
    name = term.name if term.name in table and term.name != term.column else term.column
    if name not in table and default is not None:
        return np.full(len(table), default)
    if term == GAP:
        name = "gap"
    elif name not in table and term.frequency:
        return term.wave(_clock_steps(data, table))
    if name not in table:
        raise ValueError(f"at= needs a value of {name!r}, which drives the transitions.")
    if term == GAP and table[name].dtype.kind == "m":
        table = table.assign(gap=table[name] / pd.Timedelta(days=1))
    known = data.labels.columns.levels
    levels = {name: known[term.column]} if term.column in known else {}
    values = encoded(table, [name], levels, " of at=")[:, 0]
    if (is_missing := np.isnan(values)).any():
        raise ValueError(
            f"at= has no {name!r} at row {row_name(table.index[is_missing.argmax()])}."
        )
    if term == GAP and (values <= 0).any():
        raise ValueError(f"In at=, a gap must be above zero, not {values.min():g}.")
    return values if term.level is None else values == levels[name].index(term.level)


def _clock_steps(data: Design, table: pd.DataFrame) -> Float[np.ndarray, " row"]:
    """The count of the harmonics' clock on each row of `table`, from its labels or a column of dates."""
    source = data.labels
    clock: Any = source.columns.clock
    times = without_names(source.table.index, source)
    index = on_its_times(as_table(table), times, times).index.get_level_values(-1)
    # Where the clock only counts rows, a number says which row of a sequence is meant.
    if clock.unit == "rows" and is_row_numbers(index):
        return np.asarray(index, float)
    return clock.steps(index)


@Compiled
def _with_slopes(
    parameters: FreeParameters, covariates: Float[Array, "covariate row"]
) -> tuple[Array, Array]:
    def probabilities(theta: Theta) -> tuple[Array, Array]:
        matrices = matrices_at(parameters.filter(theta).chain, covariates)
        values = jnp.ravel(jnp.broadcast_to(matrices, (covariates.shape[1], *matrices.shape[1:])))
        return values, values

    return jax.jacfwd(probabilities, has_aux=True)(parameters.base)
