"""Running a model forwards."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from jaxhmm.models.experts.base import count_inputs
from jaxhmm.models.families.base import log_density_of
from jaxhmm.models.from_past import FromPast
from jaxhmm.models.stacked import StackedModel
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import full_precision
from jaxhmm.support.messages import require_count


class Simulation(NamedTuple):
    observations: Float[Array, "time target"]
    regimes: Int[Array, " time"]


class Scenario(NamedTuple):
    """What is known of each step in advance, with NaN for what must be drawn."""

    targets: Float[Array, "step target"]
    regressors: Float[Array, "step regressor"]
    transition_inputs: Float[Array, "step driver"]


class Paths(NamedTuple):
    """Each step of each path: its law given the path so far, and the draw from that law."""

    predicted: Float[Array, "step path law"]
    regressors: Float[Array, "step regressor path"]
    memory: Float[Array, "step memory path"]
    draws: Float[Array, "step target path"]
    states: Int[Array, "step path"]


def simulate(
    model: Switching,
    steps: int,
    *,
    key: PRNGKeyArray,
    inputs: Float[ArrayLike, "time *input"] | None = None,
    transition_inputs: Float[ArrayLike, "time *driver"] | None = None,
    history: Float[ArrayLike, "past *target"] | None = None,
) -> Simulation:
    """Draw observations and regimes. It is pure, so `vmap` over `key` runs a Monte Carlo study.

    Args:
        model: a `Switching`, such as the `model` of a fit.
        steps: how many rows to draw.
        inputs: one row per step, holding the regressors that follow the target's own lags.
        transition_inputs: one row per step; row t drives the move into t. The target's own lags
            are left out, since they are drawn.
        history: the observations before the first, oldest first. By default they are zero, so
            drop the first steps if the series lives far from there. It gives the lags only: a
            GARCH variance begins at its long-run value, and a moving average with no errors.

    Examples:
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> import jax
        >>> jh.simulate(model, 100, key=jax.random.key(0)).observations.shape
        (100, 1)
    """
    steps = require_count("steps", steps, 1)
    inputs = _per_step("inputs", inputs, steps)
    drivers = _per_step("transition_inputs", transition_inputs, steps)
    if isinstance(model.chain, Logit):
        own = sum(len(model.links[target]) if model.links else 1 for target, _ in model.feedback)
        if (needed := (count_inputs(model.chain.network) or 0) - own) != drivers.shape[1]:
            raise ValueError(
                f"The model's transitions depend on covariates: pass transition_inputs, with {needed} "
                "column(s)."
            )
    targets = model.regimes[0].count_targets()
    lags = _lags(model, inputs.shape[1])
    reached = tuple(sorted({*lags, *(lag for _, lag in model.feedback)}))
    longest = max(reached, default=0)
    past = jnp.zeros((longest, targets)) if history is None else jnp.asarray(history, float)
    if past.size < longest * targets or past.size != len(past) * targets:
        raise ValueError(f"history needs shape ({longest} or more, {targets}), not {past.shape}.")
    past = past.reshape(len(past), targets)[len(past) - longest :]
    stacked = StackedModel.of(evolve(model, lags=lags))
    stacked = FromPast.around(stacked, reached, links=model.links, feedback=model.feedback)
    return _simulate(stacked, key, inputs, drivers, past)


@eqx.filter_jit
@full_precision()
def _simulate(
    model: FromPast, key: PRNGKeyArray, inputs: Array, drivers: Array, past: Array
) -> Simulation:
    unknown = jnp.full((len(inputs), past.shape[1]), jnp.nan)
    regressors = jnp.hstack([jnp.tile(unknown, (1, len(model.lags or ()))), inputs])
    first_lags = past[len(past) - np.array(model.lags, int)].reshape(-1, 1)
    initial = model.dynamics(model.drivers(first_lags, drivers[0]))[1].reshape(-1)
    scenario = Scenario(unknown, regressors, drivers)
    paths = roll_out(model, key, initial, model.first_memory()[:, 0], scenario, 1, past)
    return Simulation(paths.draws[..., 0], model.regime_of(paths.states[:, 0]))


def roll_out(
    model: StackedModel,
    key: PRNGKeyArray,
    predicted: Float[Array, " state"],
    memory: Float[Array, " memory"],
    scenario: Scenario,
    paths: int,
    history: Float[Array, "lag target"] | None = None,
    observes: bool = False,
) -> Paths:
    """Follow `scenario` along many paths at once, from the first step's `predicted` states and `memory`.

    A lag that the scenario leaves open is read from the path's own past. If it `observes`, a step whose
    targets are all known is not drawn: it updates each path's regime, and the paths are resampled by how well
    they explain it. That is how a forecast crosses a gap in the data. The cells of a partial row
    weigh the paths too, if the model counts them.
    """
    lags, (steps, targets) = np.array(model.lags, int), scenario.targets.shape
    if history is None:
        history = jnp.full((lags.max(initial=0), targets), jnp.nan)

    def filled(given: Array, past: Array) -> Float[Array, "regressor path"]:
        own = jnp.full((len(given), paths), jnp.nan).at[: len(lags) * targets]
        own = own.set(past[lags - 1].reshape(-1, paths))
        return jnp.where(jnp.isnan(given)[:, None], own, given[:, None])

    def step(carry: Any, row: Any) -> tuple[Any, Paths]:
        (predicted, past, memory), (number, known, given, next_given, next_drivers) = carry, row
        keys = jax.random.split(jax.random.fold_in(key, number), model.n_regimes + 2)
        regressors = filled(given, past)
        blind = jnp.isnan(regressors).any(0)

        outputs = model.outputs(jnp.nan_to_num(regressors), memory)
        draws = model.each_law(lambda law, output, own: law.sample(output, own), outputs, keys[:-2])
        state = jax.random.categorical(keys[-2], jnp.log(predicted))
        chosen = state // (model.n_states // model.n_laws)
        draw = jnp.take_along_axis(draws, chosen[None, None], 0)[0].astype(past.dtype)
        draw = jnp.where(
            jnp.isnan(known)[:, None], jnp.where(blind[None], jnp.nan, draw), known[:, None]
        )
        is_there = ~(jnp.isnan(draw) | blind[None])
        carried = (
            jnp.concatenate([draw[None], past])[: len(past)],
            model.next_memory(
                memory, jnp.nan_to_num(regressors), jnp.where(is_there, draw, 1), is_there
            ),
        )

        def resampled(filtered: Array, log_weights: Array) -> tuple[Array, Any]:
            kept = _resample(log_weights, keys[-1])
            return filtered[kept], tuple(part[..., kept] for part in carried)

        def observe() -> tuple[Array, Any]:
            each = model.each_law(lambda law, output: law.log_density(output, draw), outputs)
            each = each.repeat(model.n_states // model.n_laws, 0)
            joint = jnp.log(predicted) + jnp.where(blind[:, None], 0, each.T)
            return resampled(jax.nn.softmax(joint), jax.nn.logsumexp(joint, 1))

        def observe_in_part() -> tuple[Array, Any]:
            if not model.partial_rows:
                return filtered, carried
            present = jnp.broadcast_to(~jnp.isnan(known)[:, None], draw.shape)
            each = model.each_law(lambda law, out: log_density_of(law, out, draw, present), outputs)
            return resampled(
                filtered, jnp.where(blind, 0, jnp.take_along_axis(each, chosen[None], 0)[0])
            )

        filtered = jax.nn.one_hot(state, model.n_states, dtype=predicted.dtype)
        if observes:
            case = jnp.isnan(known).any().astype(int) + jnp.isnan(known).all()
            filtered, carried = jax.lax.switch(
                case, [observe, observe_in_part, lambda: (filtered, carried)]
            )
        onward = model.moved(filtered, jnp.nan_to_num(filled(next_given, carried[0])), next_drivers)
        return (onward, *carried), Paths(model.by_law(predicted), regressors, memory, draw, state)

    past = jnp.repeat(history[::-1, :, None], paths, 2)
    following = (jnp.roll(part, -1, 0) for part in scenario[1:])
    rows = (jnp.arange(steps), scenario.targets, scenario.regressors, *following)
    first = jnp.tile(predicted, (paths, 1)), past, jnp.tile(memory[:, None], (1, paths))
    return jax.lax.scan(step, first, rows)[1]


def _resample(log_weights: Float[Array, " path"], key: PRNGKeyArray) -> Int[Array, " path"]:
    """Systematic resampling, which leaves equally weighted paths as they are."""
    paths = len(log_weights)
    points = (jnp.arange(paths) + jax.random.uniform(key)) / paths
    return jnp.searchsorted(jax.nn.softmax(log_weights).cumsum(), points).clip(0, paths - 1)


def _per_step(what: str, values: Any, steps: int) -> Float[Array, "step column"]:
    array = jnp.zeros((steps, 0)) if values is None else jnp.asarray(values, float)
    if array.ndim not in (1, 2) or len(array) != steps:
        raise ValueError(
            f"{what} needs one row for each of {steps} steps, not shape {array.shape}."
        )
    return array[:, None] if array.ndim == 1 else array


def _lags(model: Switching, inputs: int) -> tuple[int, ...]:
    targets = model.regimes[0].count_targets()
    widths = [width for r in model.regimes if (width := count_inputs(r.expert)) is not None]
    if model.lags is None and not widths:
        raise ValueError("To simulate a module of your own, give its lags: Switching(..., lags=p).")
    lags = (
        model.lags
        if model.lags is not None
        else tuple(range(1, (widths[0] - inputs) // targets + 1))
    )
    for_each_lag = sum(map(len, model.links)) or targets
    if widths and (needed := widths[0] - len(lags) * for_each_lag) != inputs:
        raise ValueError(f"The model needs {needed} column(s) of inputs, but got {inputs}.")
    return lags
