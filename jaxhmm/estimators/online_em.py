"""Online EM with forgetting (thesis 6.4)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from jaxhmm.arrays import Array
from jaxhmm.data.rows import Rows
from jaxhmm.estimators import recursions, statistics
from jaxhmm.estimators.base import require_likelihood
from jaxhmm.estimators.online import Online, averaged
from jaxhmm.estimators.problem import Problem
from jaxhmm.estimators.recursions import Belief
from jaxhmm.estimators.statistics import Statistics
from jaxhmm.messages import require_count
from jaxhmm.models.space import Theta

# Each regime starts with this many imaginary rows from itself, lest its first real row fix it.
PRIOR_ROWS = 10


class State(NamedTuple):
    theta: Theta
    estimate: Theta
    belief: Belief
    given: Statistics
    n_obs: Int[Array, ""]


class OnlineEM(Online):
    """An M-step after every `interval` rows, from statistics that forget.

    At row n the old statistics are multiplied by `min(forgetting + growth * n, 1)`. With
    `growth=0` the forgetting is constant, and the estimate tracks a drifting series, with the
    noise of its last `1 / (1 - forgetting)` rows. `average` trades the tracking for a mean of the
    iterates, weighted towards the recent ones.
    """

    forgetting: float = 0.999
    growth: float = 1e-8
    average: bool = False
    interval: int = 10
    max_iterations: int = 200
    tolerance: float = 1e-5

    name: ClassVar[str] = "online_em"

    def check(self, problem: Problem) -> None:
        require_likelihood(self, problem)
        statistics.require_statistics(self.name, problem.space.template)
        require_count("interval", self.interval, 1)
        if not (0 < self.forgetting <= 1 and self.growth >= 0):
            raise ValueError("forgetting must lie in (0, 1], and growth must not be negative.")

    def begin(self, problem: Problem, theta: Theta) -> State:
        model: Any = problem.space.model(theta)
        z = statistics.features(problem.rows)[: len(problem.rows.regressors) + 1]
        moments = jnp.stack([_implied_moments(r, z @ z.T / problem.n_obs) for r in model.regimes])
        prior = Statistics(moments, model.chain(), jnp.zeros(model.n_regimes, theta.dtype))
        given = jax.tree.map(lambda each: jnp.stack([PRIOR_ROWS * each] * model.n_regimes), prior)
        return State(theta, theta, recursions.no_belief(model, theta.dtype), given, jnp.array(0))

    def observe(self, problem: Problem, state: State, row: Rows, learn: Bool[Array, ""]) -> State:
        theta, seen = state.theta, row.observed[0]
        forgetting = jnp.minimum(self.forgetting + self.growth * state.n_obs.astype(theta.dtype), 1)
        belief, given = recursions.accumulate(
            problem.space.model(theta),
            state.belief,
            state.given,
            row,
            jnp.where(seen, forgetting, 1),
        )

        def maximise() -> Theta:
            moments, moves, first = recursions.expectation(belief, given)
            fitted = statistics.maximise_regimes(problem, theta, moments)
            # A stationary start is one row among many, and not worth its correction at every step.
            is_stationary = problem.space.template.start is None
            return statistics.maximise_chain(
                problem.space, fitted, moves, None if is_stationary else first
            )

        count = state.n_obs + seen
        due = learn & seen & (count % self.interval == 0)
        theta = jax.lax.cond(due, maximise, lambda: theta)
        estimate = averaged(state.estimate, theta, count, seen) if self.average else theta
        return State(theta, estimate, belief, given, count)


def _implied_moments(regime: Any, inputs: Array) -> Array:
    """The mean of `features · featuresᵀ` under `regime`, given that of the regressors and the one."""
    if regime.discrete:
        z = jnp.concatenate([jnp.ones(1, inputs.dtype), jnp.exp(regime.expert.bias)])
        return jnp.outer(z, z)
    coefficients = jnp.hstack([regime.expert.weight, regime.expert.bias[:, None]])
    lift = jnp.vstack([jnp.eye(len(inputs), dtype=inputs.dtype), coefficients])
    return lift @ inputs @ lift.T + jnp.pad(regime.covariance, (len(inputs), 0))
