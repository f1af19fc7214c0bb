"""Online EM with forgetting (Rynkiewicz, 2000, section 6.4)."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators import m_step, online
from jaxhmm.fitting.estimators.base import require_likelihood
from jaxhmm.fitting.estimators.m_step import Statistics
from jaxhmm.fitting.estimators.online import Online, averaged
from jaxhmm.fitting.objective import Objective
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.filters.base import FilterState
from jaxhmm.models.parameters.free import Theta
from jaxhmm.support.arrays import Array
from jaxhmm.support.messages import require_count

# Each regime starts with this many imaginary rows from itself, lest its first real row fix it.
PRIOR_ROWS = 10


class State(NamedTuple):
    theta: Theta
    estimate: Theta
    filtered: FilterState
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

    def check(self, objective: Objective) -> None:
        require_likelihood(self, objective)
        m_step.require_statistics(self.name, objective.parameters)
        require_count("interval", self.interval, 1)
        if not (0 < self.forgetting <= 1 and self.growth >= 0):
            raise ValueError("forgetting must lie in (0, 1], and growth must not be negative.")

    def begin(self, objective: Objective, theta: Theta) -> State:
        model: Any = objective.parameters.filter(theta)
        rows = objective.rows
        z = m_step.features(objective.parameters.template.regimes[0], rows)[
            : len(rows.regressors) + 1
        ]
        moments = model.each_regime(partial(_implied_moments, inputs=z @ z.T / objective.n_obs))
        prior = Statistics(moments, model.chain(), jnp.zeros(model.n_regimes, theta.dtype))
        given = jax.tree.map(lambda each: PRIOR_ROWS * each[None].repeat(model.n_regimes, 0), prior)
        return State(
            theta,
            theta,
            model.init(rows, theta.dtype),
            given,
            jnp.array(0),
        )

    def observe(
        self, objective: Objective, state: State, row: Rows, learn: Bool[Array, ""]
    ) -> State:
        theta, seen = state.theta, row.observed[0]
        forgetting = jnp.minimum(self.forgetting + self.growth * state.n_obs.astype(theta.dtype), 1)
        filtered, given = online.accumulate(
            objective.parameters.filter(theta),
            state.filtered,
            state.given,
            row,
            jnp.where(seen, forgetting, 1),
        )

        def maximise() -> Theta:
            moments, moves, first = _against_the_prior(
                objective, online.expectation(filtered, given)
            )
            fitted = m_step.maximise_regimes(objective, theta, moments)
            # A stationary start is one row among many, and not worth its correction at every step.
            is_stationary = objective.parameters.template.start is None
            return m_step.maximise_chain(objective, fitted, moves, None if is_stationary else first)

        count = state.n_obs + seen
        due = learn & seen & (count % self.interval == 0)
        theta = jax.lax.cond(due, maximise, lambda: theta)
        estimate = averaged(state.estimate, theta, count, seen) if self.average else theta
        return State(theta, estimate, filtered, given, count)


def _against_the_prior(objective: Objective, statistics: Statistics) -> Statistics:
    """Many passes see each row many times, but beside a prior it must count only once."""
    if objective.prior is None or objective.is_stream:
        return statistics
    one = len(objective.rows.regressors)
    share = jnp.minimum(objective.prior.rows / statistics.moments[:, one, one].sum(), 1)
    return jax.tree.map(lambda each: share * each, statistics)


def _implied_moments(regime: Any, inputs: Array) -> Array:
    """The mean of `features · featuresᵀ` under `regime`, given that of the regressors and the one."""
    if not offers(regime, "precision"):
        typical = regime.sufficient_statistics(regime.mean(regime.expert.bias[:, None]))
        z = jnp.concatenate([jnp.ones(1, inputs.dtype), typical[:, 0]])
        return jnp.outer(z, z)
    coefficients = jnp.hstack([regime.expert.weight, regime.expert.bias[:, None]])
    lift = jnp.vstack([jnp.eye(len(inputs), dtype=inputs.dtype), coefficients])
    return lift @ inputs @ lift.T + jnp.pad(jnp.linalg.inv(regime.precision()), (len(inputs), 0))
