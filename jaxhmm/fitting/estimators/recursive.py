"""Recursive maximum likelihood (Rynkiewicz, 2000, section 7.4)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.base import require_likelihood
from jaxhmm.fitting.estimators.online import Online, averaged
from jaxhmm.fitting.objective import Objective
from jaxhmm.models.filters.base import FilterState
from jaxhmm.models.parameters.free import Theta
from jaxhmm.support.arrays import Array

Matrix = Float[Array, "parameter parameter"]


class State(NamedTuple):
    theta: Theta
    estimate: Theta
    filtered: FilterState
    # The derivatives of the log filter, and of the memory.
    sensitivity: tuple[Float[Array, "state parameter"], Float[Array, "memory 1 parameter"]]
    inverse_information: Matrix
    score: Theta  # That of the last row.
    n_obs: Int[Array, ""]


class Recursive(Online):
    """After each row, a step `gain / √n · H · score`, where `H` is the inverse information.

    `H` follows the scores by the Riccati update, and autodiff carries the filter's derivative.
    Two guards keep it from diverging: `ridge` is added to the information, so that directions the
    data have not explored stay bounded, and no parameter moves by more than `max_step` at once.
    A prior adds its share of one row to each score, and its precision to the ridge.
    With `average`, the estimate is a mean of the iterates, weighted towards the recent ones.
    """

    gain: float = 0.2
    average: bool = True
    ridge: float = 1e-3
    max_step: float = 0.1
    max_iterations: int = 100
    tolerance: float = 1e-5

    name: ClassVar[str] = "recursive"

    def check(self, objective: Objective) -> None:
        require_likelihood(self, objective)
        if not (self.gain >= 0 and self.ridge > 0 and self.max_step > 0):
            raise ValueError("gain must not be negative, and ridge and max_step must be positive.")

    def begin(self, objective: Objective, theta: Theta) -> State:
        filtered = objective.parameters.filter(theta).init(objective.rows, theta.dtype)
        sensitivity = (
            jnp.zeros((*filtered.log_filtered.shape, len(theta)), theta.dtype),
            jnp.zeros((*filtered.memory.shape, len(theta)), theta.dtype),
        )
        identity = jnp.eye(len(theta), dtype=theta.dtype)
        return State(
            theta, theta, filtered, sensitivity, identity, jnp.zeros_like(theta), jnp.array(0)
        )

    def observe(
        self, objective: Objective, state: State, row: Rows, learn: Bool[Array, ""]
    ) -> State:
        def nudged(change: Theta) -> tuple[Any, FilterState]:
            before = state.filtered._replace(
                log_filtered=state.filtered.log_filtered + state.sensitivity[0] @ change,
                memory=state.filtered.memory + state.sensitivity[1] @ change,
            )
            after = objective.parameters.filter(state.theta + change).step(before, row)
            return ((after.log_filtered, after.memory), after.log_density), after

        (sensitivity, score), filtered = jax.jacfwd(nudged, has_aux=True)(
            jnp.zeros_like(state.theta)
        )
        seen, size = row.observed[0] & jnp.isfinite(score).all(), len(score)
        count, score = state.n_obs + seen, jnp.where(seen, score, 0)
        gain = seen * jnp.minimum(self.gain / jnp.sqrt(count + 1.0), 0.5 / size).astype(score.dtype)

        # The ridge goes to one coordinate at a time, which keeps the update of rank one.
        axis = jax.nn.one_hot(count % size, size, dtype=score.dtype)
        inverse = _absorb(state.inverse_information / (1 - gain), score, gain)
        ridge, pull = self.ridge, score
        if (prior := objective.prior) is not None:
            # A stream has no last row, so there the prior is spread over all the rows so far.
            rows = jnp.maximum(prior.rows, count) if objective.is_stream else prior.rows
            ridge += axis @ prior.precision / rows
            pull -= jax.grad(lambda theta: prior(objective.parameters, theta))(state.theta) / rows
        inverse = _absorb(inverse, axis, gain * ridge * size)
        step = learn * gain * (inverse @ pull)
        step *= self.max_step / jnp.maximum(jnp.abs(step).max(), self.max_step)
        theta = (state.theta + step).clip(objective.parameters.lower, objective.parameters.upper)

        estimate = averaged(state.estimate, theta, count, seen) if self.average else theta
        return State(theta, estimate, filtered, sensitivity, inverse, score, count)


def _absorb(inverse: Matrix, vector: Theta, weight: Array) -> Matrix:
    """The inverse of `inverse⁻¹ + weight · vector · vectorᵀ`."""
    pulled = inverse @ vector
    # The product must be symmetric to the last bit: forgetting amplifies any asymmetry without bound.
    outer = jax.lax.optimization_barrier(pulled[:, None] * pulled[None])
    return inverse - weight / (1 + weight * vector @ pulled) * outer
