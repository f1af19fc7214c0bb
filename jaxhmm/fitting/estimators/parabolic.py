"""The line search of conjugate gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Bool, Float

from jaxhmm.support.arrays import Array


class State(NamedTuple):
    length: Float[Array, ""]
    refined: Bool[Array, ""]


class Parabolic(optx.AbstractSearch):
    """Try the last step's length, then the bottom of the parabola that this trial reveals."""

    def init(self, y: Array, f_info_struct: Any) -> State:
        return State(jnp.ones((), y.dtype), jnp.array(False))

    def step(
        self,
        first_step: Array,
        y: Array,
        y_eval: Array,
        f_info: Any,
        f_eval_info: Any,
        state: State,
    ) -> tuple[jax.Array, jax.Array, optx.RESULTS, State]:
        promised, change = f_info.compute_grad_dot(y_eval - y), f_eval_info.f - f_info.f
        bottom = jnp.where(change > promised, promised / (2 * (promised - change)), jnp.inf)
        bottom = jnp.where(jnp.isfinite(change), bottom, 0).clip(0.1, 10)
        close = state.refined | (jnp.abs(bottom - 1) < 0.1)
        accept = jnp.logical_or(first_step, (change <= 1e-4 * promised) & (promised <= 0) & close)
        length = jnp.where(accept, state.length, state.length * bottom)
        return length, accept, optx.RESULTS.successful, State(length, ~accept)
