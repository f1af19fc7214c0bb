"""Recursive maximum likelihood (thesis 7.4)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxhmm.arrays import Array
from jaxhmm.data.rows import Rows
from jaxhmm.estimators.base import require_likelihood
from jaxhmm.estimators.online import Online, averaged
from jaxhmm.estimators.problem import Problem
from jaxhmm.estimators.recursions import Belief, filter_row, no_belief
from jaxhmm.models.space import Theta

Matrix = Float[Array, "parameter parameter"]


class State(NamedTuple):
    theta: Theta
    estimate: Theta
    belief: Belief
    sensitivity: Float[Array, "state parameter"]  # The derivative of the log filter.
    inverse_information: Matrix
    score: Theta  # That of the last row.
    n_obs: Int[Array, ""]


class Recursive(Online):
    """After each row, a step `gain / √n · H · score`, where `H` is the inverse information.

    `H` follows the scores by the Riccati update, and autodiff carries the filter's derivative.
    Two guards keep it from diverging: `ridge` is added to the information, so that directions the
    data have not explored stay bounded, and no parameter moves by more than `max_step` at once.
    With `average`, the estimate is a mean of the iterates, weighted towards the recent ones.
    """

    gain: float = 0.2
    average: bool = True
    ridge: float = 1e-3
    max_step: float = 0.1
    max_iterations: int = 100
    tolerance: float = 1e-5

    name: ClassVar[str] = "recursive"

    def check(self, problem: Problem) -> None:
        require_likelihood(self, problem)
        if not (self.gain >= 0 and self.ridge > 0 and self.max_step > 0):
            raise ValueError("gain must not be negative, and ridge and max_step must be positive.")

    def begin(self, problem: Problem, theta: Theta) -> State:
        belief = no_belief(problem.space.template, theta.dtype)
        sensitivity = jnp.zeros((len(belief.log_filtered), len(theta)), theta.dtype)
        identity = jnp.eye(len(theta), dtype=theta.dtype)
        return State(
            theta, theta, belief, sensitivity, identity, jnp.zeros_like(theta), jnp.array(0)
        )

    def observe(self, problem: Problem, state: State, row: Rows, learn: Bool[Array, ""]) -> State:
        def nudged(change: Theta) -> tuple[Belief, Belief]:
            model = problem.space.model(state.theta + change)
            belief, _ = filter_row(
                model, state.belief.log_filtered + state.sensitivity @ change, row
            )
            return belief, belief

        (sensitivity, score), belief = jax.jacfwd(nudged, has_aux=True)(jnp.zeros_like(state.theta))
        seen, size = row.observed[0] & jnp.isfinite(score).all(), len(score)
        count, score = state.n_obs + seen, jnp.where(seen, score, 0)
        gain = seen * jnp.minimum(self.gain / jnp.sqrt(count + 1.0), 0.5 / size).astype(score.dtype)

        # The ridge goes to one coordinate at a time, which keeps the update of rank one.
        axis = jax.nn.one_hot(count % size, size, dtype=score.dtype)
        inverse = _absorb(state.inverse_information / (1 - gain), score, gain)
        inverse = _absorb(inverse, axis, gain * self.ridge * size)
        step = learn * gain * (inverse @ score)
        step *= self.max_step / jnp.maximum(jnp.abs(step).max(), self.max_step)
        theta = (state.theta + step).clip(problem.space.lower, problem.space.upper)

        estimate = averaged(state.estimate, theta, count, seen) if self.average else theta
        return State(theta, estimate, belief, sensitivity, inverse, score, count)


def _absorb(inverse: Matrix, vector: Theta, weight: Array) -> Matrix:
    """The inverse of `inverse⁻¹ + weight · vector · vectorᵀ`."""
    pulled = inverse @ vector
    # The product must be symmetric to the last bit: forgetting amplifies any asymmetry without bound.
    outer = jax.lax.optimization_barrier(pulled[:, None] * pulled[None])
    return inverse - weight / (1 + weight * vector @ pulled) * outer
