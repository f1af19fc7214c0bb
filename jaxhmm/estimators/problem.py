"""What every estimator minimises."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxhmm import chain, criteria
from jaxhmm.arrays import Array, is_traced
from jaxhmm.chain.semirings import smallest_scaled_transition
from jaxhmm.data.rows import Rows
from jaxhmm.messages import require_known
from jaxhmm.models.elliptical import Gaussian
from jaxhmm.models.space import Space, Theta
from jaxhmm.models.switching import Switching

Criterion = Literal["likelihood", "least_squares", "log_det"]
CRITERIA = ("likelihood", "least_squares", "log_det")


class Problem(eqx.Module):
    """A criterion per observation, as a function of the free parameters.

    `target_weights` multiplies each target's errors under least squares, and `log_floor` is the
    log of the noise scale at which a regime counts as collapsed.
    """

    space: Space
    rows: Rows
    weight_decay: Float[Array, ""]
    target_weights: Float[Array, " target"]
    log_floor: Float[Array, ""]
    criterion: Criterion = eqx.field(static=True)
    parallel: bool | None = eqx.field(static=True, default=None, kw_only=True)
    # Counted once, since XLA would widen every flag to an integer at each evaluation.
    n_obs: Int[Array, ""] = eqx.field(kw_only=True)

    @property
    def has_known_decay(self) -> bool:
        """Whether there is weight decay, as far as can be told outside a trace."""
        return not is_traced(self.weight_decay) and bool(self.weight_decay)

    @property
    def is_regression(self) -> bool:
        """One Gaussian regime, whose noise has a closed form given the expert."""
        model = self.space.template
        return model.n_regimes == 1 and type(model.regimes[0]) is Gaussian

    @property
    def chain_options(self) -> dict[str, Any]:
        model = self.space.template
        arithmetic = (
            "log" if (model.chain.known == 0).any() else "auto" if model._memory else "scaled"
        )
        return {"first": self.rows.first, "arithmetic": arithmetic, "parallel": self.parallel}

    def chain_arrays(self, model: Switching) -> tuple[Array, Array, Array]:
        """With a floor under the transitions wherever that lets the scaled recursion serve.

        At 1e-62 in float64 the floor moves no estimate. But it also opens the forbidden moves
        between mean-adjusted states, so there it applies only while no such move could pay.
        """
        log_densities, transition, initial = criteria.chain_arrays(model, self.rows)
        floor = 2 * smallest_scaled_transition(transition.dtype)
        if self.chain_options["arithmetic"] == "log":
            return log_densities, transition, initial
        if model._memory:
            by_regime = jax.lax.stop_gradient(log_densities).reshape(
                self.rows.length, model.n_regimes, -1
            )
            best_gain = model._memory * jnp.ptp(by_regime, axis=2).max()
            floor = jnp.where(best_gain < -math.log(floor) - 35, floor, 0).astype(transition.dtype)
        return log_densities, transition + floor, initial

    def loss(self, theta: Theta) -> Float[Array, ""]:
        model, rows = self.space.model(theta), self.rows
        if self.criterion == "least_squares":
            errors = criteria.errors(model, rows) * self.target_weights[:, None]
            value = jnp.square(errors).sum() / self.n_obs
        elif self.criterion == "log_det":
            scatter = criteria.error_scatter(model, rows)
            floor = jnp.exp(2 * self.log_floor) * jnp.eye(len(scatter), dtype=scatter.dtype)
            value = criteria.log_determinant(scatter + floor)
        elif model.n_regimes == 1:
            value = -model._log_densities(rows).sum() / self.n_obs
        else:
            value = (
                -chain.log_likelihood(*self.chain_arrays(model), **self.chain_options) / self.n_obs
            )
        return value + self.penalty(theta)

    def weights(self, theta: Theta) -> Theta:
        """The free weights, which decay; zero in every other slot."""
        return jnp.where(self.space.is_weight & self.space.free, theta, 0)

    def penalty(self, theta: Theta) -> Float[Array, ""]:
        return self.weight_decay * jnp.square(self.weights(theta)).sum()

    def has_collapsed(self, theta: Theta) -> Array:
        """Whether some regime's noise has reached the floor, on some observed row."""
        model = self.space.model(theta)
        outputs = model._outputs(self.rows.regressors)
        scales = model._per_state(lambda law, output: law._smallest_log_scale(output), outputs)
        return jnp.any(self.rows.observed[None] & (scales < self.log_floor + 0.1))


def require_applicable(problem: Problem) -> None:
    require_known("criterion", problem.criterion, CRITERIA)
    if problem.has_known_decay and not 0 < problem.weight_decay < float("inf"):
        raise ValueError(f"weight_decay must be zero or more, not {problem.weight_decay}.")
    if problem.criterion != "likelihood" and not problem.is_regression:
        raise ValueError(
            f"criterion={problem.criterion!r} fits one Gaussian regime. Fit this model by its likelihood."
        )
