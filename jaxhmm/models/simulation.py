"""Running a model forwards, as pure functions."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from jaxhmm.data.design import Design, has_labels
from jaxhmm.data.rows import as_rows
from jaxhmm.data.scales import Scale
from jaxhmm.models.experts.base import count_inputs
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.population import new_individual
from jaxhmm.models.stepping import Differences, Position, Scenario, next_step, transition_inputs_at
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.models.transitions.rates import exactness, is_continuous
from jaxhmm.models.values import evolve
from jaxhmm.models.visits import Visits, draw_visits
from jaxhmm.support.arrays import Array, is_traced
from jaxhmm.support.compiling import full_precision
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count

# One path costs far less than a forecast, so it may be far longer.
MAX_SIMULATED = 100_000_000


class Simulation(NamedTuple):
    observations: Float[Array, "*path time target"]
    regimes: Int[Array, "*path time"]


def simulate(
    model: Switching,
    steps: int,
    *,
    key: PRNGKeyArray,
    inputs: Float[ArrayLike, "time *input"] | None = None,
    transition_inputs: Float[ArrayLike, "time *covariate"] | None = None,
    history: Float[ArrayLike, "past *target"] | None = None,
) -> Simulation | Visits:
    """Draw observations and regimes. It is pure, so `vmap` over `key` runs a Monte Carlo study.

    A model with `exact` regimes, or a regime with no values, gives `Visits`, which has the rows' gaps too.

    Args:
        model: a `Switching`, such as the `model` of a fit. With random effects, it draws a new individual.
        steps: how many rows to draw.
        inputs: one row per step, holding the regressors that follow the target's own lags.
        transition_inputs: one row per step; row t drives the move into t. The target's own lags
            are left out, since they are drawn. In continuous time the last column is the gap before the row.
        history: the observations before the first, oldest first. By default they are zero, so
            drop the first steps if the series lives far from there. It gives the lags only: a
            GARCH variance begins at its long-run value, a moving average with no errors, and a
            level, a slope or a season at zero.

    Examples:
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> import jax
        >>> jh.simulate(model, 100, key=jax.random.key(0)).observations.shape
        (100, 1)
    """
    model, key = new_individual(model, key)
    own_filter, scenario = _prepared(model, steps, inputs, transition_inputs)
    if exactness(model.chain):
        return _visits(own_filter, key, scenario)
    longest, targets = _longest_lag(own_filter), own_filter.target_counts[0]
    past = jnp.zeros((longest, targets)) if history is None else jnp.asarray(history, float)
    if past.size < longest * targets or past.size != len(past) * targets:
        raise ValueError(f"history needs shape ({longest} or more, {targets}), not {past.shape}.")
    past = past.reshape(len(past), targets)[len(past) - longest :]
    return _simulate(own_filter, key, scenario, past)


def sample_paths(
    model: Switching,
    data: Design,
    steps: int,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    inputs: Float[ArrayLike, "time *input"] | None = None,
    transition_inputs: Float[ArrayLike, "time *covariate"] | None = None,
) -> Simulation:
    """Draw the observations and the regimes that follow `data`, from the filtered state on its last row.

    It is pure. The observations are on the scale of `data.targets`: after any transform and differences.
    A path is NaN from where it needs a lag that is missing; `Fit.forecast` simulates through such gaps.

    Args:
        model, data: as for `log_likelihood`.
        steps, key, inputs, transition_inputs: as for `simulate`.
        paths: draw so many, on a new first axis. By default there is one, with no such axis.

    Examples:
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> import jax
        >>> data = jh.design([13, 14, 30, 27])
        >>> jh.sample_paths(model, data, 3, key=jax.random.key(0), paths=50).observations.shape
        (50, 3, 1)
    """
    if has_labels(data) and (columns := data.labels.columns):
        model = evolve(model, lags=columns.lags, feedback=columns.feedback)
    own_filter, scenario = _prepared(model, steps, inputs, transition_inputs)
    if len(data) < _longest_lag(own_filter):
        raise ValueError(
            f"The data have {len(data)} rows, fewer than the longest lag, {_longest_lag(own_filter)}."
        )
    count = 1 if paths is None else require_count("paths", paths, 1)
    size = count * steps * (data.targets.shape[-1] + 1)
    require_memory(size, f"{count:,} paths of {steps:,} steps", "Ask for fewer.")
    drawn = _continue(own_filter, key, scenario, as_used(model, data), count)
    return Simulation(*(part[0] for part in drawn)) if paths is None else drawn


@eqx.filter_jit
@full_precision()
def _simulate(model: Filter, key: PRNGKeyArray, scenario: Scenario, past: Array) -> Simulation:
    past = _with_a_slot(past)
    initial = model.dynamics(_first_inputs(model, past, scenario))[1].reshape(-1)
    memory = model.drawn_memory(
        model.simulated_start(model.first_memory()), jax.random.split(key)[0]
    )
    drawn = _run(model, key, Position(initial, past, memory[:, 0]), scenario, 1)
    return Simulation(*(part[0] for part in drawn))


@eqx.filter_jit
@full_precision()
def _visits(model: Filter, key: PRNGKeyArray, scenario: Scenario) -> Visits:
    first = jnp.arange(len(scenario.inputs)) == 0
    return draw_visits(model, key, scenario.inputs.T, scenario.transition_inputs.T, first)


@eqx.filter_jit
@full_precision()
def _continue(
    model: Filter, key: PRNGKeyArray, scenario: Scenario, data: Design, paths: int
) -> Simulation:
    rows, sequence = as_rows(data), jnp.cumsum(data.first)
    found, last = model.infer(rows, ["filtered", "memory"]), rows.window(rows.length - 1, 1)
    filtered, memory = found.filtered[-1:], found.memory[-1:].T
    memory = model.next_memory(memory, last.regressors, last.targets, last.cells, filtered)[:, 0]
    past = jnp.where((sequence == sequence[-1])[:, None], data.targets, jnp.nan)
    past = _with_a_slot(past[len(past) - _longest_lag(model) :])
    predicted = model.moved(filtered, _first_inputs(model, past, scenario))[0]
    return _run(model, key, Position(predicted, past, memory), scenario, paths)


def _run(
    model: Filter, key: PRNGKeyArray, start: Position, scenario: Scenario, paths: int
) -> Simulation:
    def step(position: Position, row: tuple[Array, Scenario]) -> tuple[Position, Simulation]:
        position, drawn = next_step(model, Differences.of(Scale()), key, row[0], position, row[1])
        return position, Simulation(drawn.levels.T, model.regime_of(drawn.states))

    numbers = jnp.arange(len(scenario.levels))
    _, drawn = jax.lax.scan(step, start.for_paths(paths), (numbers, scenario))
    return Simulation(*(part.swapaxes(0, 1) for part in drawn))


def _first_inputs(model: Filter, past: Array, scenario: Scenario) -> Float[Array, "covariate 1"]:
    return transition_inputs_at(
        model, Differences.of(Scale()), 0, past[..., None], scenario.transition_inputs[0]
    )


def _with_a_slot(past: Array) -> Array:
    """A model with no lags still writes each step somewhere."""
    return past if len(past) else jnp.zeros((1, past.shape[1]), past.dtype)


def _longest_lag(model: Filter) -> int:
    return max([0, *(model.lags or ()), *(lag for _, lag in model.feedback)])


def _prepared(
    model: Switching, steps: int, inputs: ArrayLike | None, transition_inputs: ArrayLike | None
) -> tuple[Filter, Scenario]:
    steps = require_count("steps", steps, 1, MAX_SIMULATED)
    inputs = _per_step("inputs", inputs, steps)
    covariates = _per_step("transition_inputs", transition_inputs, steps)
    own = sum(len(model.links[target]) if model.links else 1 for target, _ in model.feedback)
    if (total := model.chain.count_inputs()) and total - own != covariates.shape[1]:
        hint = " The last is the time since the row before." if is_continuous(model.chain) else ""
        raise ValueError(
            f"The model's transitions depend on covariates: pass transition_inputs, with {total - own} "
            f"column(s).{hint}"
        )
    if is_continuous(model.chain) and not is_traced(covariates) and (covariates[1:, -1] <= 0).any():
        raise ValueError(
            "The last of the transition_inputs is the time since the row before, which is above zero."
        )
    unknown = jnp.full((steps, model.regimes[0].count_targets()), jnp.nan)
    own_filter = evolve(model, lags=_lags(model, inputs.shape[1])).as_filter()
    return own_filter, Scenario(unknown, inputs, jnp.pad(covariates, [(0, 0), (own, 0)]))


def _per_step(what: str, values: ArrayLike | None, steps: int) -> Float[Array, "step column"]:
    array = jnp.zeros((steps, 0)) if values is None else jnp.asarray(values, float)
    if array.ndim not in (1, 2) or len(array) != steps:
        raise ValueError(
            f"{what} needs one row for each of {steps} steps, not shape {array.shape}."
        )
    if not is_traced(array) and (is_missing := np.isnan(array)).any():
        raise ValueError(f"{what} has a missing value at step {np.argwhere(is_missing)[0, 0]}.")
    return array[:, None] if array.ndim == 1 else array


def _lags(model: Switching, inputs: int) -> tuple[int, ...]:
    targets = model.regimes[0].count_targets()
    widths = [width for r in model.regimes if (width := count_inputs(r.expert)) is not None]
    if model.lags is not None:
        lags = model.lags
    elif widths:
        lags = tuple(range(1, (widths[0] - inputs) // targets + 1))
    else:
        raise ValueError("To simulate a module of your own, give its lags: Switching(..., lags=p).")
    for_each_lag = sum(map(len, model.links)) or targets
    if widths and (needed := widths[0] - len(lags) * for_each_lag) != inputs:
        raise ValueError(f"The model needs {needed} column(s) of inputs, but got {inputs}.")
    return lags
