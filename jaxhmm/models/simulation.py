"""Running a model forwards."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxhmm.models.experts.base import count_inputs
from jaxhmm.models.families.traits import takes_partial_rows
from jaxhmm.models.from_past import FromPast
from jaxhmm.models.stacked import Outputs, StackedModel
from jaxhmm.models.stacking import member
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
    # Known regimes. Where it is None, no step has any, nor any known target.
    regimes: Float[Array, " step"] | None = None


class Paths(NamedTuple):
    """Each step of each path: its distribution given the path so far, and the draw from that."""

    predicted: Float[Array, "step path law"]
    outputs: list[Float[Array, "step member law output path"]]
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
) -> Paths:
    """Follow `scenario` along many paths at once, from the first step's `predicted` states and `memory`.

    A lag that the scenario leaves open is read from the path's own past. Whatever it knows of a step,
    be it the targets, some of them or the regime, is not drawn: it updates each path's regime, and the
    paths are resampled by how well they explain it. That is how a forecast crosses a gap in the data.
    """
    lags, (steps, targets) = np.array(model.lags, int), scenario.targets.shape
    if history is None:
        history = jnp.full((lags.max(initial=0), targets), jnp.nan)

    def filled(given: Array, past: Array) -> Float[Array, "regressor path"]:
        own = jnp.full((len(given), paths), jnp.nan).at[: len(lags) * targets]
        own = own.set(past[lags - 1].reshape(-1, paths))
        return jnp.where(jnp.isnan(given)[:, None], own, given[:, None])

    def step(carry: Any, row: Any) -> tuple[Any, Paths]:
        (predicted, past, memory), (number, now, following) = carry, row
        keys = jax.random.split(jax.random.fold_in(key, number), model.n_regimes + 2)
        regressors = filled(now.regressors, past)
        blind, regressors = jnp.isnan(regressors).any(0), jnp.nan_to_num(regressors)
        outputs, present = model.outputs(regressors, memory), ~jnp.isnan(now.targets)

        draws = model.each_law(lambda law, output, own: law.sample(output, own), outputs, keys[:-2])
        draws = jnp.where(
            present[None, :, None], now.targets[None, :, None], draws.astype(past.dtype)
        )
        log_joint = jnp.log(predicted)
        if now.regimes is not None:
            log_joint += _log_evidence(model, outputs, draws, present, blind, now.regimes)
        state = jax.random.categorical(keys[-2], log_joint)
        chosen = state // (model.n_states // model.n_laws)
        draw = jnp.take_along_axis(draws, chosen[None, None], 0)[0]
        draw = jnp.where(blind[None] & ~present[:, None], jnp.nan, draw)

        is_there = ~(jnp.isnan(draw) | blind[None])
        past = jnp.concatenate([draw[None], past])[: len(past)]
        memory = model.next_memory(memory, regressors, jnp.where(is_there, draw, 1), is_there)
        filtered = jax.nn.one_hot(state, model.n_states, dtype=predicted.dtype)
        if now.regimes is not None:
            # With nothing drawn, no state need be chosen either.
            filtered = jnp.where(present.all(), jax.nn.softmax(log_joint), filtered)
            is_informative = present.any() | ~jnp.isnan(now.regimes)
            kept = _resample(jax.nn.logsumexp(log_joint, 1), keys[-1])
            kept = jnp.where(is_informative, kept, jnp.arange(paths))
            filtered, past, memory = filtered[kept], past[..., kept], memory[..., kept]
        next_regressors = jnp.nan_to_num(filled(following.regressors, past))
        onward = model.moved(filtered, next_regressors, following.transition_inputs)
        return (onward, past, memory), Paths(model.by_law(predicted), outputs, draw, state)

    past = jnp.repeat(history[::-1, :, None], paths, 2)
    rows = jnp.arange(steps), scenario, jax.tree.map(lambda part: jnp.roll(part, -1, 0), scenario)
    first = jnp.tile(predicted, (paths, 1)), past, jnp.tile(memory[:, None], (1, paths))
    return jax.lax.scan(step, first, rows)[1]


def _log_evidence(
    model: StackedModel,
    outputs: Outputs,
    values: Float[Array, "law target path"],
    present: Bool[Array, " target"],
    blind: Bool[Array, " path"],
    regime: Float[Array, ""],
) -> Float[Array, "path state"]:
    """How well each state explains what is known of a step. A `blind` path lacks a regressor.

    `values` holds the targets that are `present`, and draws of the others. Those were drawn with no
    regard to the first, so the weight is the density of the first given the draws.
    """
    has_margins = len(present) > 1 and all(takes_partial_rows(member(s, 0)) for s in model.stacks)

    def of_law(law: Any, output: Array, own: Array) -> Array:
        joint = law.log_density(output, own)
        if not has_margins:
            return jnp.where(present.all(), joint, 0)
        drawn = law.marginal_log_density(
            output, own, jnp.broadcast_to(~present[:, None], own.shape)
        )
        return jnp.where(present.any(), joint - jnp.where(present.all(), 0, drawn), 0)

    each = model.each_law(of_law, outputs, by_law=values)
    each = jnp.where(blind[None], 0, each).repeat(model.n_states // model.n_laws, 0).T
    # A value that no path explains tells none of them apart.
    each = jnp.where(jnp.isnan(each), -jnp.inf, each)
    each = jnp.where(jnp.isfinite(each).any(), each, 0)
    is_allowed = jnp.isnan(regime) | (regime == model.regime_of(np.arange(model.n_states)))
    return jnp.where(is_allowed[None], each, -jnp.inf)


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
