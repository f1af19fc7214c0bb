"""The estimators that descend along the gradient, by the solvers of optimistix and optax.

From the first come BFGS, conjugate gradient and Levenberg–Marquardt; from the second, Adam and plain or
stochastic gradient. Both libraries are slow to import, so they are loaded on first use.
"""

import abc
import importlib
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.base import (
    Estimator,
    Iterate,
    Optimiser,
    attainable,
    refuse_partial_rows,
    refuse_weight_decay,
)
from jaxhmm.fitting.estimators.m_step import with_fitted_noise
from jaxhmm.fitting.problem import Objective
from jaxhmm.models import criteria
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array
from jaxhmm.support.messages import require_count

if TYPE_CHECKING:
    import optimistix as optx

Solver: TypeAlias = "optx.AbstractMinimiser | optx.AbstractLeastSquaresSolver"
# Each solver has a class of its own for this, which optimistix does not document.
SolverState = PyTree
# A solver's step is one trial point. This many halvings shrink any step to rounding error.
MAX_TRIALS = 60
# Iterations without progress before the solver forgets its curvature; after as many more, it stops.
PATIENCE = 3
# A network's weights can drift for ever along a valley, for gains of no statistical meaning.
NETWORK_TOLERANCE = 1e-8


def optimistix() -> Any:
    """That library, imported on first use: `autofit` and a saved fit have no need of it."""
    return importlib.import_module("optimistix")


class Descent:
    """An optimistix solver bound to a function, stepped from one accepted point to the next."""

    def __init__(self, solver: Solver, function: Callable[[Theta], Array]):
        self.solver = solver
        self.function: Callable = lambda theta, _: (function(theta), None)

    def init(self, theta: Theta, output: jax.ShapeDtypeStruct | None = None) -> SolverState:
        output = output or jax.ShapeDtypeStruct((), theta.dtype)
        return self.solver.init(self.function, theta, None, {}, output, None, frozenset())

    def step(self, theta: Theta, state: SolverState, trials: Array) -> tuple[Theta, SolverState]:
        """The next point that the solver accepts within so many `trials`, or else `theta`."""
        arrays, constants = eqx.partition(state, eqx.is_array)

        def rejected(carry: tuple[Array, Theta, SolverState]) -> Array:
            number, point, state = carry
            is_worth_trying = (number == 0) | ~_promises_nothing(state, theta)
            return (number < trials) & (point == theta).all() & is_worth_trying

        def attempt(carry: tuple[Array, Theta, SolverState]) -> tuple[Array, Theta, SolverState]:
            number, point, arrays = carry
            state = eqx.combine(arrays, constants)
            moved, state, _ = self.solver.step(self.function, point, None, {}, state, frozenset())
            return number + 1, moved, eqx.filter(state, eqx.is_array)

        _, moved, arrays = jax.lax.while_loop(rejected, attempt, (jnp.array(0), theta, arrays))
        return moved, eqx.combine(arrays, constants)

    def has_finished(self, theta: Theta, state: SolverState) -> Array:
        done, result = self.solver.terminate(self.function, theta, None, {}, state, frozenset())
        return done & (result == optimistix().RESULTS.successful)


def _promises_nothing(state: SolverState, theta: Theta) -> Array:
    """Whether the gain that the slope promises at the next trial point would be lost in rounding.

    At an optimum every trial is then refused by chance, and the halvings would be most of a fit's time.
    """
    known, trial = _evaluation(state), getattr(state, "y_eval", None)
    if known is None or trial is None:
        return jnp.array(False)
    promised = (known[1] * (trial - theta)).sum()
    return jnp.abs(promised) < jnp.finfo(theta.dtype).eps * jnp.abs(known[0])


def _evaluation(state: SolverState) -> tuple[Array, Theta] | None:
    """The value and the gradient at the last accepted point, if a solver's state shows them.

    optimistix does not document its states, so whatever reads this must also work without it.
    """
    found: Any = getattr(state, "f_info", None)
    is_known = isinstance(found, optimistix().FunctionInfo) and hasattr(found, "f")
    return (found.f, found.grad) if is_known and hasattr(found, "grad") else None  # pyright: ignore


class _Solver(Estimator):
    """Stops when the loss per observation has stalled, even after a restart of the solver."""

    @abc.abstractmethod
    def _solver(self) -> Solver: ...

    @property
    def _takes_residuals(self) -> bool:
        return isinstance(self._solver(), optimistix().AbstractLeastSquaresSolver)

    def _descent(self, objective: Objective) -> Descent:
        if self._takes_residuals:
            return Descent(self._solver(), lambda theta: _residuals(objective, theta))
        return Descent(self._solver(), objective.loss)

    def check(self, objective: Objective) -> None:
        if not self._takes_residuals:
            return
        refuse_partial_rows(self, objective)
        if not objective.is_regression:
            raise ValueError(
                f"Method {self.name!r} minimises a sum of squares, so it needs one Gaussian "
                "regime. For this model use 'bfgs' or 'em'."
            )
        if objective.criterion != "least_squares":
            refuse_weight_decay(self, objective)

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> PyTree:
        shape = None
        if self._takes_residuals:
            shape = jax.eval_shape(lambda: _residuals(objective, theta))
        return self._descent(objective).init(theta, shape), theta, jnp.array(0)

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        state, point, stalls = iterate.state
        trials = jnp.where(number == 0, 1, MAX_TRIALS)
        point, state = self._descent(objective).step(point, state, trials)
        theta = point
        if self._takes_residuals and objective.criterion == "likelihood":
            theta = with_fitted_noise(objective, point)
        loss = self._loss(objective, theta, state)
        tolerance = attainable(self.tolerance, 2 * float(jnp.finfo(loss.dtype).eps))
        stalls = jnp.where(jnp.abs(iterate.loss - loss) < tolerance, stalls + 1, 0)
        state, converged = self._settle(objective, point, state, stalls)
        return Iterate(theta, loss, converged, (state, point, stalls))

    def _loss(self, objective: Objective, theta: Theta, state: SolverState) -> Array:
        if self._takes_residuals:
            return objective.loss(theta)
        loss, gradient = _evaluation(state) or jax.value_and_grad(objective.loss)(theta)
        # With no gradient the solver would stand still, and pass for converged.
        return jnp.where(jnp.isfinite(gradient).all(), loss, jnp.nan)

    def _settle(
        self, objective: Objective, point: Theta, state: SolverState, stalls: Array
    ) -> tuple[SolverState, Array]:
        """The solver's state after so many `stalls` in a row, and whether it has converged."""
        if self._takes_residuals:
            return state, stalls >= PATIENCE
        fresh = eqx.filter(self._descent(objective).init(point), eqx.is_array)
        arrays, constants = eqx.partition(state, eqx.is_array)
        arrays = jax.tree.map(partial(jnp.where, stalls == PATIENCE), fresh, arrays)
        return eqx.combine(arrays, constants), stalls >= 2 * PATIENCE


class BFGS(_Solver):
    """Quasi-Newton descent. `tolerance` is the smallest gain per observation that is progress."""

    max_iterations: int = 3000
    tolerance: float = 1e-10

    name: ClassVar[str] = "bfgs"

    def _solver(self) -> Solver:
        return optimistix().BFGS(rtol=0, atol=0)

    def gradient(self, iterate: Iterate) -> Theta | None:
        known = _evaluation(iterate.state[0])
        return known and known[1]

    def check(self, objective: Objective) -> None:
        if (size := len(objective.parameters.source)) > 10_000:
            raise ValueError(
                f"BFGS keeps a {size:,} by {size:,} matrix for this model. Use method='adam'."
            )


class ConjugateGradient(_Solver):
    """Polak–Ribière conjugate gradient: no matrix to keep, but more iterations than BFGS."""

    max_iterations: int = 5000
    tolerance: float = 1e-11

    name: ClassVar[str] = "cg"

    def _solver(self) -> Solver:
        return optimistix().NonlinearCG(rtol=0, atol=0, search=_parabolic_search())


@cache
def _parabolic_search() -> "optx.AbstractSearch":
    class Parabolic(optimistix().AbstractSearch):
        """Try the last step's length, then the bottom of the parabola that this trial reveals.

        Its state is that length, and whether it has been refined already.
        """

        def init(self, y: Array, f_info_struct: PyTree) -> tuple[Array, Array]:
            return jnp.ones((), y.dtype), jnp.array(False)

        def step(
            self,
            is_first: Array,
            y: Array,
            trial: Array,
            at_y: PyTree,
            at_trial: PyTree,
            state: PyTree,
        ) -> PyTree:
            length, is_refined = state
            promised, change = at_y.compute_grad_dot(trial - y), at_trial.f - at_y.f
            bottom = jnp.where(change > promised, promised / (2 * (promised - change)), jnp.inf)
            bottom = jnp.where(jnp.isfinite(change), bottom, 0).clip(0.1, 10)
            close = is_refined | (jnp.abs(bottom - 1) < 0.1)
            accept = jnp.logical_or(is_first, (change <= 1e-4 * promised) & (promised <= 0) & close)
            length = jnp.where(accept, length, length * bottom)
            return length, accept, optimistix().RESULTS.successful, (length, ~accept)

    return Parabolic()


class LevenbergMarquardt(_Solver):
    """Damped Gauss–Newton steps, for one Gaussian regime under any criterion."""

    max_iterations: int = 1000
    tolerance: float = 1e-10

    name: ClassVar[str] = "lm"

    def _solver(self) -> Solver:
        return optimistix().LevenbergMarquardt(rtol=0, atol=0)


class Optimistix(_Solver):
    """Any optimistix minimiser or least-squares `solver`. It stops by its own tolerances."""

    solver: Solver
    max_iterations: int = 3000
    tolerance: float = 0.0

    name: ClassVar[str] = "optimistix"

    def _solver(self) -> Solver:
        return self.solver

    def _loss(self, objective: Objective, theta: Theta, state: SolverState) -> Array:
        return objective.loss(theta)

    def _settle(
        self, objective: Objective, point: Theta, state: SolverState, stalls: Array
    ) -> tuple[SolverState, Array]:
        return state, self._descent(objective).has_finished(point, state) | (stalls >= 2 * PATIENCE)


def _residuals(objective: Objective, theta: Theta) -> Float[Array, " residual"]:
    """Residuals whose sum of squares rises and falls with the loss, and has its gradient's direction."""
    model = objective.parameters.filter(theta)
    errors = criteria.errors(model, objective.rows) / jnp.sqrt(objective.n_obs).astype(theta.dtype)
    if objective.criterion == "least_squares":
        decay = jnp.sqrt(objective.decay) * theta
        return jnp.concatenate([(errors * objective.target_weights[:, None]).ravel(), decay])
    frozen = with_fitted_noise(objective, jax.lax.stop_gradient(theta))
    noise: Any = objective.parameters.model(frozen).regimes[0]
    if (prior := objective.prior) is None:
        # Whitened by their own covariance, the errors have a constant norm; put its volume back.
        return (noise.whiten(errors) * jnp.exp(noise.log_scale.mean())).ravel()
    # With the noise at its best these have the loss's gradient, and one more gives them its value.
    beliefs = prior.residuals(objective.parameters, jnp.where(prior.exponent > 0, frozen, theta))
    parts = jnp.concatenate([noise.whiten(errors).ravel(), beliefs / jnp.sqrt(prior.rows)])
    rest = 2 * (objective.loss(frozen) - objective.log_floor * len(errors)) - parts @ parts
    return jnp.append(parts, jax.lax.stop_gradient(jnp.sqrt(rest)))


class _FirstOrder(Estimator):
    """Keeps the best point seen, and converges when no partial derivative exceeds `tolerance`.

    With a `batch_size`, an iteration is one epoch of steps on random batches. A batch is
    scattered rows for one regime, and a stretch of consecutive rows for several.
    """

    batch_size: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def _optimiser(self, steps: Array | int) -> Optimiser: ...

    def check(self, objective: Objective) -> None:
        if self.batch_size is None:
            return
        require_count("batch_size", self.batch_size, 1)
        if objective.criterion == "log_det":
            raise ValueError("The log-det is not a sum over rows, so it cannot take batches.")
        if objective.parameters.template.has_memory:
            raise ValueError(
                f"Method {self.name!r} on batches sees rows without their past, which a regime with "
                "garch, moving_average, a state or other memory needs. Use 'bfgs', or 'adam' on all the rows."
            )

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> PyTree:
        return theta, self._optimiser(1).init(theta), key

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        import optax

        theta, state, key = iterate.state
        size = min(self.batch_size or objective.rows.length, objective.rows.length)
        batches = 1 if self.batch_size is None else -(-objective.n_obs // size)
        optimiser = optax.with_extra_args_support(self._optimiser(self.max_iterations * batches))

        def update(part: Objective, theta: Theta, state: PyTree) -> tuple[PyTree, Array, Theta]:
            loss, grad = jax.value_and_grad(part.loss)(theta)
            change, new = optimiser.update(
                grad, state, theta, value=loss, grad=grad, value_fn=part.loss
            )
            new = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, state)
            return (optax.apply_updates(theta, change), new), loss, grad

        def on_batch(batch: Array, carry: PyTree) -> PyTree:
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

    def _optimiser(self, steps: Array | int) -> Optimiser:
        import optax

        def schedule(step: ArrayLike) -> Array:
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

    def _optimiser(self, steps: Array | int) -> Optimiser:
        import optax

        return optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(self.learning_rate))


class Optax(_FirstOrder):
    """Steps of `optimiser`, which is any optax gradient transformation."""

    optimiser: Optimiser
    batch_size: int | None = None
    max_iterations: int = 3000
    tolerance: float = 1e-5

    name: ClassVar[str] = "optax"

    def _optimiser(self, steps: Array | int) -> Optimiser:
        return self.optimiser


def _batch(objective: Objective, size: int, key: PRNGKeyArray) -> Rows:
    rows, end = objective.rows, objective.rows.end
    if objective.parameters.template.n_regimes == 1:
        chosen = jax.random.randint(key, (size,), 0, end)
        return jax.tree.map(lambda array: array[..., chosen], rows)
    # Stretches may hang over either end and be pushed back, so that the ends get their share.
    begin = jax.random.randint(key, (), 1 - size, end)
    return rows.window(begin.clip(0, jnp.maximum(end - size, 0)), size)
