"""What the methods that learn from one row at a time have in common."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxhmm.data.rows import Rows
from jaxhmm.estimators.base import Estimator, Iterate
from jaxhmm.estimators.objective import Objective
from jaxhmm.estimators.recursions import fold_rows
from jaxhmm.parameters.free import Theta
from jaxhmm.support.arrays import Array


class Online(Estimator):
    """An iteration is one pass over the rows, and the best end of a pass is kept.

    It converges when a pass changes the loss per observation by less than `tolerance`. A state has
    the fields `estimate`, its current answer, and `filtered`, its filter.
    """

    @property
    def runs_to_convergence(self) -> bool:
        return False

    @abc.abstractmethod
    def begin(self, objective: Objective, theta: Theta) -> Any:
        """The state before any row."""

    @abc.abstractmethod
    def observe(self, objective: Objective, state: Any, row: Rows, learn: Bool[Array, ""]) -> Any:
        """The state after `row`. Unless `learn`, it gathers information but keeps its parameters."""

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> Any:
        return self.begin(objective, theta), jnp.array(jnp.inf, theta.dtype)

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        def observe(state: Any, row: Rows) -> Any:
            return self.observe(objective, state, row, jnp.array(True))

        state, previous = iterate.state
        state = fold_rows(
            observe, state, objective.rows, jnp.where(number == 0, 0, objective.rows.end)
        )
        loss = objective.loss(state.estimate)
        worse = (loss > iterate.loss) & (number > 1)
        return Iterate(
            jnp.where(worse, iterate.theta, state.estimate),
            jnp.where(worse, iterate.loss, loss),
            jnp.abs(previous - loss) < self.tolerance,
            (state, loss),
        )


def averaged(mean: Theta, theta: Theta, count: Int[Array, ""], seen: Bool[Array, ""]) -> Theta:
    """A running mean whose weights grow as the seventh power of time, so the start is forgotten."""
    return mean + seen * 8 / (count + 7.0).astype(theta.dtype) * (theta - mean)
