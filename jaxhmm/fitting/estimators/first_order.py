"""Adam, plain and stochastic gradient, and any other optax optimiser."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Int, PRNGKeyArray

from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.base import Estimator, Iterate
from jaxhmm.fitting.objective import Objective
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array
from jaxhmm.support.messages import require_count


class _FirstOrder(Estimator):
    """Keeps the best point seen, and converges when no partial derivative exceeds `tolerance`.

    With a `batch_size`, an iteration is one epoch of steps on random batches. A batch is
    scattered rows for one regime, and a stretch of consecutive rows for several.
    """

    batch_size: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def _optimiser(self, steps: Any) -> Any: ...

    def check(self, objective: Objective) -> None:
        if self.batch_size is not None:
            require_count("batch_size", self.batch_size, 1)
            if objective.criterion == "log_det":
                raise ValueError("The log-det is not a sum over rows, so it cannot take batches.")
            if objective.parameters.template.has_memory:
                raise ValueError(
                    f"Method {self.name!r} on batches sees rows without their past, which a regime with "
                    "garch, moving_average or another memory needs. Use 'bfgs', or 'adam' on all the rows."
                )

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> Any:
        return theta, self._optimiser(1).init(theta), key

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        import optax

        theta, state, key = iterate.state
        size = min(self.batch_size or objective.rows.length, objective.rows.length)
        batches = 1 if self.batch_size is None else -(-objective.n_obs // size)
        optimiser = optax.with_extra_args_support(self._optimiser(self.max_iterations * batches))

        def update(part: Objective, theta: Theta, state: Any) -> tuple[Any, Array, Theta]:
            loss, grad = jax.value_and_grad(part.loss)(theta)
            change, new = optimiser.update(
                grad, state, theta, value=loss, grad=grad, value_fn=part.loss
            )
            new = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, state)
            return (optax.apply_updates(theta, change), new), loss, grad

        def on_batch(batch: Array, carry: Any) -> Any:
            batch_key = jax.random.fold_in(key, number * batches + batch)
            rows = _batch(objective, size, batch_key)
            return update(evolve(objective, rows=rows, n_obs=rows.n_obs), *carry)[0]

        following, loss, grad = update(objective, theta, state)
        if self.batch_size is not None:
            following = jax.lax.fori_loop(0, batches, on_batch, (theta, state))
        converged = jnp.abs(grad).max() < self.tolerance
        keep = (loss > iterate.loss) & ~converged & jnp.isfinite(loss)
        theta, loss = jnp.where(keep, iterate.theta, theta), jnp.where(keep, iterate.loss, loss)
        return Iterate(theta, loss, converged, (*following, key))


class Adam(_FirstOrder):
    """Adam, with a learning rate that falls along a cosine to zero at `max_iterations`."""

    learning_rate: float = 0.05
    batch_size: int | None = None
    max_iterations: int = 3000
    tolerance: float = 1e-5

    name: ClassVar[str] = "adam"

    def _optimiser(self, steps: Any) -> Any:
        import optax

        def schedule(step: Any) -> Array:
            return self.learning_rate * jnp.cos(jnp.pi / 2 * step / jnp.maximum(steps, 1)) ** 2

        return optax.adam(schedule, b2=0.99)


class GradientDescent(_FirstOrder):
    """Steps of a constant rate down the gradient; with a `batch_size`, stochastic gradient.

    A gradient longer than one is cut to length one, so that a steep start does not diverge.
    """

    learning_rate: float = 0.1
    batch_size: int | None = None
    max_iterations: int = 10_000
    tolerance: float = 1e-5

    name: ClassVar[str] = "gradient"

    def _optimiser(self, steps: Any) -> Any:
        import optax

        return optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(self.learning_rate))


class Optax(_FirstOrder):
    """Steps of `optimiser`, which is any optax gradient transformation."""

    optimiser: Any
    batch_size: int | None = None
    max_iterations: int = 3000
    tolerance: float = 1e-5

    name: ClassVar[str] = "optax"

    def _optimiser(self, steps: Any) -> Any:
        return self.optimiser


def _batch(objective: Objective, size: int, key: PRNGKeyArray) -> Rows:
    rows, end = objective.rows, objective.rows.end
    if objective.parameters.template.n_regimes == 1:
        chosen = jax.random.randint(key, (size,), 0, end)
        return jax.tree.map(lambda array: array[..., chosen], rows)
    # Stretches may hang over either end and be pushed back, so that the ends get their share.
    begin = jax.random.randint(key, (), 1 - size, end)
    return rows.window(begin.clip(0, jnp.maximum(end - size, 0)), size)
