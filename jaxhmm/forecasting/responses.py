"""The mean response of the targets to one shock: exactly for linear Gaussian regimes, or by simulation.

A shock adds one standard deviation to the error of one target on the first step. Shocks are orthogonal: each
moves its own target and the later ones, as the Cholesky factor of that step's covariance says.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design, from_labels
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import each_sequence
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.forecasts import require_transition_inputs
from jaxhmm.forecasting.paths import Levels, power_of_two, scenario_of
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.families.base import offers
from jaxhmm.models.families.catalogue import has_additive_noise, has_constant_noise, name_of
from jaxhmm.models.filters.base import Filter, Outputs
from jaxhmm.models.stability import companions, is_linear_gaussian, noise_factors
from jaxhmm.models.stepping import Differences, Position, Scenario, next_step
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.values import member
from jaxhmm.support.arrays import Array, key_from
from jaxhmm.support.compiling import compiled_once_over

# The paths of one call, and the draws from which a family's covariance is taken if it has no formula.
PATHS, DRAWS = 512, 20_000
Responses = Float[np.ndarray, "model shock step target"]


def with_impact_row(data: Design) -> Design:
    """The last sequence, and then one row with no targets, whose inputs keep their last values."""
    data = each_sequence(data)[-1]
    source, targets = data.labels, data.targets.shape[1]
    end = source.positions[-1] + 1
    row = source.table.iloc[:end].ffill().iloc[-1:].copy()
    row.iloc[:, :targets] = np.nan
    table, positions = pd.concat([source.table.iloc[:end], row]), np.append(source.positions, end)
    if (steps := source.steps) is not None:
        steps = np.append(steps[:end], steps[end - 1] + 1)
    source = source._replace(table=table, positions=positions, steps=steps)
    return from_labels(source, np.append(data.first, False))


def responses(
    inference: Inference,
    models: Sequence[Switching],
    steps: int,
    regime: int | None,
    hold: bool,
    sampling: Sampling,
) -> Responses:
    """The responses to shocks on the data's last row, for so many `steps`. `models` are the inference's.

    Each simulated model has the same random numbers, with the shock and without it.
    """
    model, filters, data = models[0], inference.models.filters, inference.data
    if model.has_state:
        raise ValueError(
            "A state-space model has shocks of its states, and not of its targets, so it has no impulse "
            "responses. Compare two forecasts, with and without given=, instead."
        )
    for each in model.regimes:
        if not has_additive_noise(each):
            raise ValueError(
                f"An impulse adds to the noise, and a {name_of(each)} regime has no noise that can be "
                "added to. Compare two forecasts, with and without given=, instead."
            )
    require_transition_inputs(inference, 1)
    past, levels, row = inference.past().at(-1), Levels(data), np.array([len(data) - 1])
    states = past.predicted
    if regime is not None:  # A regime that the data rule out still has its states.
        is_own = filters.regime_of(np.arange(filters.n_states)) == regime
        states = np.where(is_own, states + 1e-12, 0)
        states /= states.sum(1, keepdims=True)
    has_plain_chain = hold or (filters.states.is_markov and not filters.follows_targets)
    is_linear = is_linear_gaussian(model) and not filters.has_memory
    if is_linear and has_plain_chain and levels.scale.transform is None:
        pairs = zip(models, filters.by_regime(states), strict=True)
        covariates = data.transition_inputs[row].T
        return np.array([_exact(*pair, covariates, levels.scale, steps, hold) for pair in pairs])
    before = levels.before(row)[0]
    if data.labels.columns.longest_lag and np.isnan(np.append(before, data.regressors[-1])).any():
        raise ValueError(
            "This model's response depends on the last rows, and some are missing. Pass rows that end "
            "with no gap as data=."
        )
    calls = math.ceil((sampling.paths or PATHS) / PATHS)
    owners, turns = np.divmod(np.arange(len(models) * calls), calls)
    start = Position(states[owners], np.tile(before, (len(owners), 1, 1)), past.memory[owners])
    each = _simulated.in_turn(
        (member(filters, owners), sampling.key_data(calls)[turns], start),
        member(scenario_of(data, row[None]), (0, 0)),
        Differences.of(levels.scale, 4),
        levels.scale.transform,
        max(32, power_of_two(steps)),
        hold,
    )
    found = np.array([np.asarray(own)[:, :steps] for own in each])
    return found.reshape(len(models), calls, *found.shape[1:]).mean(1)


def _exact(
    model: Switching, shares: Array, covariates: Array, scale: Scale, steps: int, hold: bool
) -> Float[np.ndarray, "shock step target"]:
    """The response of linear Gaussian regimes, which have these `shares` on the first step."""
    matrices, factors = companions(model, scale), noise_factors(model)
    moves, targets, found = np.eye(model.n_regimes), factors.shape[1], []
    if not hold and model.n_regimes > 1:
        moves = np.asarray(matrices_at(model.chain, covariates))[0]
    # The mean response of the latest levels, counting only the paths that are in each regime.
    moved = np.zeros((*matrices.shape[:2], targets))
    moved[:, :targets] = shares[:, None, None] * factors
    for _ in range(steps):
        found.append(moved[:, :targets].sum(0).T)
        moved = matrices @ np.tensordot(moves.T, moved, 1)
    return np.stack(found, 1)


@compiled_once_over
def _simulated(
    model: Filter,
    key_data: Array,
    start: Position,
    now: Scenario,
    differences: Differences,
    transform: str | float | None,
    steps: int,
    hold: bool,
) -> Float[Array, "shock step target"]:
    key, targets = key_from(key_data), len(now.levels)

    def means(shock: Float[Array, " target"]) -> Float[Array, "step target"]:
        def step(position: Position, number: Array) -> tuple[Position, Array]:
            def impulse(outputs: Outputs) -> Float[Array, "component target 1"]:
                def first() -> Array:
                    factors = model.each_component(lambda f, o: _factor(f, o[:, :1], key), outputs)
                    return factors @ shock[:, None]

                none = jnp.zeros((model.n_components, targets, 1))
                return jax.lax.cond(number == 0, first, lambda: none)

            after, drawn = next_step(model, differences, key, number, position, now, impulse, hold)
            return after, jnp.mean(Scale(transform).inverse(drawn.levels), 1)

        return jax.lax.scan(step, start.for_paths(PATHS), jnp.arange(steps))[1]

    each = jax.vmap(means)(jnp.eye(targets + 1, targets, -1))
    return each[1:] - each[:1]


def _factor(family: Any, output: Array, key: PRNGKeyArray) -> Float[Array, "target target"]:
    """The Cholesky factor of the covariance of the targets, at one output."""
    if has_constant_noise(family):
        shape = family.scatter_matrix()
    else:
        shape = jnp.atleast_2d(jnp.cov(family.sample(output.repeat(DRAWS, 1), key)))
    factor = jnp.linalg.cholesky(shape)
    if not offers(family, "conditional_variance", "sample"):
        return factor
    return factor * jnp.sqrt(family.conditional_variance(output) / shape.diagonal()[:, None])
