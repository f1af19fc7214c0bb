"""One step of many simulated paths. Simulations, forecasts and predictions several steps ahead all repeat it.

A path holds the targets after any transform, but before any differences. Those are its levels.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxhmm.data.known import allowed_by, codes_of
from jaxhmm.data.scales import Scale, through_links
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.catalogue import has_constant_noise, takes_partial_rows
from jaxhmm.models.filters.base import Filter, Outputs
from jaxhmm.models.transitions.rates import silent_regimes
from jaxhmm.models.values import member
from jaxhmm.support.arrays import Array, put


class Scenario(NamedTuple):
    """What is known of a step in advance. A level that is to be drawn is NaN, and so is an unknown regime.

    Where `regime` is None, neither it nor any level is known. The transition inputs that are the targets' own
    past are worked out from each path, whatever is given for them. A path that `keeps_states` takes one state
    even on a step where nothing else is drawn.
    """

    levels: Float[Array, "*step target"]
    inputs: Float[Array, "*step input"]
    transition_inputs: Float[Array, "*step covariate"]
    regime: Float[Array, "*step"] | None = None
    keeps_states: bool | None = None


class Differences(NamedTuple):
    """What is modelled is the sum of `weights` times the levels at `lags`. A level stays within `bounds`.

    They are arrays, so models that differ only in their differences or their transform share a program.
    """

    lags: Int[Array, " term"]
    weights: Float[Array, " term"]
    bounds: Float[Array, " 2"]

    @classmethod
    def of(cls, scale: Scale, multiple: int = 1) -> "Differences":
        """Padded with zero weights to a `multiple` of terms."""
        padding = (0, -len(scale.polynomial) % multiple)
        lags, weights = (
            np.pad(each, padding) for each in zip(*scale.polynomial.items(), strict=True)
        )
        bounds = np.array([-np.inf, np.inf])
        if scale.transform is not None:
            bounds = scale.forward(np.array([0, scale.LARGEST]))
        return cls(lags.astype(np.int32), weights.astype(float), bounds)


class Position(NamedTuple):
    """Where the paths stand before a step.

    `states` are the probabilities on the step before, or before step 0 those on that step itself. The
    level of step t is in the slot `t % slots` of `past`, so at first the levels are there oldest first.
    """

    states: Float[Array, "*path state"]
    past: Float[Array, "slot target *path"]
    memory: Float[Array, "memory *path"]

    def for_paths(self, paths: int) -> "Position":
        states, past, memory = (jnp.repeat(each[..., None], paths, -1) for each in self)
        return Position(states.T, past, memory)


class Step(NamedTuple):
    """For each path: the distribution of a step given the path so far, and the draw from that.

    `outputs` give the distribution of the modelled value, and the level is that plus `shift`. If the paths
    were then resampled, `survivors` says which of them each new one continues.
    """

    predicted: Float[Array, "component path"]
    outputs: Outputs
    shift: Float[Array, "target path"]
    levels: Float[Array, "target path"]
    states: Int[Array, " path"]
    survivors: Int[Array, " path"] | None = None


def next_step(
    model: Filter,
    differences: Differences,
    key: PRNGKeyArray,
    number: Int[Array, ""],
    position: Position,
    now: Scenario,
    impulse: Callable[[Outputs], Float[Array, "component target 1"]] | None = None,
    hold: bool = False,
) -> tuple[Position, Step]:
    """Whatever is known of the step, be it the targets, some of them or the regime, is not drawn.

    It updates each path's regime, and the paths are resampled by how well they explain it. That is how a
    forecast crosses a gap in the data. An `impulse` is added to the draws, and `hold` stops the chain.
    """
    draw_key, state_key, resampling_key = jax.random.split(jax.random.fold_in(key, number), 3)
    regressors = _regressors(model, differences, number, position.past, now.inputs)
    shift = -_modelled(differences, number, position.past, np.zeros(1, int))[0]
    lacks_past = jnp.isnan(regressors).any(0) | jnp.isnan(shift).any(0)
    regressors, shift = jnp.nan_to_num(regressors), jnp.nan_to_num(shift)
    predicted = position.states
    if model.n_states > 1 and not hold:
        covariates = transition_inputs_at(
            model, differences, number, position.past, now.transition_inputs
        )
        predicted = jnp.where(number == 0, predicted, model.moved(predicted, covariates))

    outputs = model.outputs(regressors, position.memory)
    present = ~jnp.isnan(now.levels)
    # A path keeps the draw of one component only, so they can all share their random numbers.
    draws = model.each_component(lambda family, output: family.sample(output, draw_key), outputs)
    draws = draws if impulse is None else draws + impulse(outputs)
    draws = jnp.where(
        present[None, :, None], (now.levels[:, None] - shift)[None], draws.astype(shift.dtype)
    )
    shares, log_weights = predicted, jnp.zeros(len(predicted))
    if now.regime is not None:
        draws, log_evidence = _weighed(model, outputs, draws, present, lacks_past, now.regime)
        log_joint = jnp.log(predicted) + log_evidence
        shares, log_weights = jax.nn.softmax(log_joint), jax.nn.logsumexp(log_joint, 1)
    state = _drawn_states(shares, state_key)
    chosen = state // (model.n_states // model.n_components)
    levels = jnp.take_along_axis(draws, chosen[None, None], 0)[0] + shift
    levels = jnp.where(lacks_past[None], jnp.nan, levels.clip(*differences.bounds))
    for k in silent_regimes(model.chain):
        levels = jnp.where(state[None] == k, jnp.nan, levels)
    levels = jnp.where(present[:, None], now.levels[:, None], levels)

    filtered = jax.nn.one_hot(state, model.n_states, dtype=predicted.dtype)
    if now.regime is not None and not now.keeps_states:
        # With nothing drawn, no state need be chosen either.
        filtered = jnp.where(present.all(), shares, filtered)
    is_there = ~(jnp.isnan(levels) | lacks_past[None])
    targets = jnp.where(is_there, levels - shift, 1)
    memory = model.next_memory(position.memory, regressors, targets, is_there, filtered)
    memory = model.drawn_memory(memory, jax.random.fold_in(state_key, 1))
    past, kept = put(position.past, number % len(position.past), levels), None
    if now.regime is not None:
        kept = _resample(log_weights, resampling_key)
        kept = jnp.where(present.any() | ~jnp.isnan(now.regime), kept, jnp.arange(len(kept)))
        filtered, past, memory = filtered[kept], past[..., kept], memory[..., kept]
    step = Step(model.by_component(predicted).T, outputs, shift, levels, state, kept)
    return Position(filtered, past, memory), step


def transition_inputs_at(
    model: Filter,
    differences: Differences,
    number: Int[Array, ""] | int,
    past: Array,
    given: Float[Array, " covariate"],
) -> Float[Array, "covariate #path"]:
    """The targets' own past comes first, and the others are as `given`."""
    if not model.follows_targets:
        return given[:, None]
    targets, lags = np.transpose(model.feedback)
    own = _modelled(differences, number, past, lags)[np.arange(len(lags)), targets]
    own = through_links(own, targets.tolist(), model.links)
    return jnp.vstack([own, given[len(own) :, None].repeat(own.shape[1], 1)])


def _regressors(
    model: Filter, differences: Differences, number: Array, past: Array, inputs: Array
) -> Float[Array, "regressor path"]:
    _, targets, paths = past.shape
    lags = np.array(model.lags or (), int)
    own = _modelled(differences, number, past, lags).reshape(len(lags) * targets, paths)
    own = through_links(own, list(range(targets)) * len(lags), model.links)
    return jnp.vstack([own, inputs[:, None].repeat(paths, 1)])


def _modelled(
    differences: Differences, number: Int[Array, ""] | int, past: Array, lags: np.ndarray
) -> Float[Array, "lag target path"]:
    """The modelled values at `lags` before step `number`. That step's own level counts as zero."""
    total = jnp.zeros((len(lags), *past.shape[1:]), past.dtype)
    for i in range(len(differences.lags)):
        back = lags + differences.lags[i]
        levels = jnp.where((back > 0)[:, None, None], past[(number - back) % len(past)], 0)
        total += differences.weights[i] * levels
    return total


def _weighed(
    model: Filter,
    outputs: Outputs,
    values: Float[Array, "component target path"],
    present: Bool[Array, " target"],
    lacks_past: Bool[Array, " path"],
    regime: Float[Array, ""],
) -> tuple[Float[Array, "component target path"], Float[Array, "path state"]]:
    """The step's values, and the log of their weight in each state. A path that `lacks_past` explains all.

    `values` holds the targets that are `present`, and draws of the others that had no regard to them.
    Where the noise has a known shape, those are moved to agree with the first, which evens out the weights.
    """
    has_margins = len(present) > 1 and all(takes_partial_rows(member(s, 0)) for s in model.stacks)

    def of_component(family: Family, output: Array, own: Array) -> Array:
        """The values, with the log of the weight as a last row."""
        if not has_margins:
            return jnp.vstack([own, jnp.where(present.all(), family.log_density(output, own), 0)])
        absent = jnp.broadcast_to(~present[:, None], own.shape)
        drawn = family.marginal_log_density(output, own, absent)
        if has_constant_noise(family):
            noise, log_ratio = family.drawn_given(own - output, present)
            own, drawn = jnp.where(absent, output + noise, own), drawn - log_ratio
        weight = family.log_density(output, own) - jnp.where(present.all(), 0, drawn)
        return jnp.vstack([own, jnp.where(present.any(), weight, 0)])

    found = model.each_component(of_component, outputs, by_component=values).astype(values.dtype)
    values, each = found[:, :-1], found[:, -1]
    each = jnp.where(lacks_past[None], 0, each).repeat(model.n_states // model.n_components, 0).T
    # A value that no path explains tells none of them apart.
    each = jnp.where(jnp.isnan(each), -jnp.inf, each)
    each = jnp.where(jnp.isfinite(each).any(), each, 0)
    is_allowed = allowed_by(codes_of(regime[None]), model.regime_of(np.arange(model.n_states)))
    return values, jnp.where(is_allowed, each, -jnp.inf)


def _drawn_states(shares: Float[Array, "path state"], key: PRNGKeyArray) -> Int[Array, " path"]:
    """By inversion, which takes one random number for each path however many the states are."""
    paths, states = shares.shape
    if states == 1:
        return jnp.zeros(paths, int)
    # XLA is slow to sum along a short last axis.
    reached = jnp.stack(list(itertools.accumulate(shares.T))) if states <= 8 else shares.T.cumsum(0)
    points = jax.random.uniform(key, (1, paths), shares.dtype) * reached[-1:]
    return (reached[:-1] <= points).sum(0)


def _resample(log_weights: Float[Array, " path"], key: PRNGKeyArray) -> Int[Array, " path"]:
    """Systematic resampling, which leaves equally weighted paths as they are."""
    paths = len(log_weights)
    points = (jnp.arange(paths) + jax.random.uniform(key)) / paths
    return jnp.searchsorted(jax.nn.softmax(log_weights).cumsum(), points).clip(0, paths - 1)
