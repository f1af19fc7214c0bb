"""BFGS, conjugate gradient, Levenberg–Marquardt, and any other optimistix solver."""

import abc
import importlib
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray

from jaxhmm.fitting.estimators.base import (
    Estimator,
    Iterate,
    attainable,
    refuse_partial_rows,
    refuse_weight_decay,
)
from jaxhmm.fitting.estimators.m_step import with_fitted_noise
from jaxhmm.fitting.objective import Objective
from jaxhmm.models import criteria
from jaxhmm.models.families.elliptical import whiten
from jaxhmm.models.parameters.free import Theta
from jaxhmm.support.arrays import Array

# A solver's step is one trial point. This many halvings shrink any step to rounding error.
MAX_TRIALS = 60
# Iterations without progress before the solver forgets its curvature; after as many more, it stops.
PATIENCE = 3


def optimistix() -> Any:
    """It is slow to import, and `autofit` and a saved fit have no need of it."""
    return importlib.import_module("optimistix")


class Descent:
    """An optimistix solver bound to a function, stepped from one accepted point to the next."""

    def __init__(self, solver: Any, function: Callable[[Theta], Array]):
        self.solver, self.function = solver, lambda theta, _: (function(theta), None)

    def init(self, theta: Theta, output: jax.ShapeDtypeStruct | None = None) -> Any:
        output = output or jax.ShapeDtypeStruct((), theta.dtype)
        return self.solver.init(self.function, theta, None, {}, output, None, frozenset())

    def step(self, theta: Theta, state: Any, trials: Any) -> tuple[Theta, Any]:
        arrays, constants = eqx.partition(state, eqx.is_array)

        def rejected(carry: tuple[Array, Theta, Any]) -> Array:
            is_worth_trying = (carry[0] == 0) | ~_promises_nothing(carry[2], theta)
            return (carry[0] < trials) & (carry[1] == theta).all() & is_worth_trying

        def attempt(carry: tuple[Array, Theta, Any]) -> tuple[Array, Theta, Any]:
            state = eqx.combine(carry[2], constants)
            moved, state, _ = self.solver.step(
                self.function, carry[1], None, {}, state, frozenset()
            )
            return carry[0] + 1, moved, eqx.filter(state, eqx.is_array)

        _, moved, arrays = jax.lax.while_loop(rejected, attempt, (jnp.array(0), theta, arrays))
        return moved, eqx.combine(arrays, constants)

    def has_finished(self, theta: Theta, state: Any) -> Array:
        done, result = self.solver.terminate(self.function, theta, None, {}, state, frozenset())
        return done & (result == optimistix().RESULTS.successful)


def _promises_nothing(state: Any, theta: Theta) -> Array:
    """Whether the gain that the slope promises at the next trial point would be lost in rounding.

    At an optimum every trial is then refused by chance, and the halvings would be most of a fit's time.
    """
    known, trial = _evaluation(state), getattr(state, "y_eval", None)
    if known is None or trial is None:
        return jnp.array(False)
    promised = (known[1] * (trial - theta)).sum()
    return jnp.abs(promised) < jnp.finfo(theta.dtype).eps * jnp.abs(known[0])


def _evaluation(state: Any) -> tuple[Array, Theta] | None:
    """The value and the gradient at the last accepted point, if a solver's state shows them.

    optimistix does not document its states, so whatever reads this must also work without it.
    """
    found: Any = getattr(state, "f_info", None)
    is_known = (
        isinstance(found, optimistix().FunctionInfo)
        and hasattr(found, "grad")
        and hasattr(found, "f")
    )
    return (found.f, found.grad) if is_known else None  # pyright: ignore


class _Solver(Estimator):
    """Stops when the loss per observation has stalled, even after a restart of the solver."""

    @abc.abstractmethod
    def _solver(self) -> Any: ...

    @property
    def _takes_residuals(self) -> bool:
        return isinstance(self._solver(), optimistix().AbstractLeastSquaresSolver)

    def _descent(self, objective: Objective) -> Descent:
        if self._takes_residuals:
            return Descent(self._solver(), lambda theta: _residuals(objective, theta))
        return Descent(self._solver(), objective.loss)

    def check(self, objective: Objective) -> None:
        if self._takes_residuals:
            refuse_partial_rows(self, objective)
        if self._takes_residuals and not objective.is_regression:
            raise ValueError(
                f"Method {self.name!r} minimises a sum of squares, so it needs one Gaussian "
                "regime. For this model use 'bfgs' or 'em'."
            )
        if self._takes_residuals and objective.criterion != "least_squares":
            refuse_weight_decay(self, objective)

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> Any:
        residuals = self._takes_residuals and jax.eval_shape(lambda: _residuals(objective, theta))
        return self._descent(objective).init(theta, residuals or None), theta, jnp.array(0)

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

    def _loss(self, objective: Objective, theta: Theta, state: Any) -> Array:
        if self._takes_residuals:
            return objective.loss(theta)
        loss, gradient = _evaluation(state) or jax.value_and_grad(objective.loss)(theta)
        # With no gradient the solver would stand still, and pass for converged.
        return jnp.where(jnp.isfinite(gradient).all(), loss, jnp.nan)

    def _settle(
        self, objective: Objective, point: Theta, state: Any, stalls: Array
    ) -> tuple[Any, Array]:
        if self._takes_residuals:
            return state, stalls >= PATIENCE
        fresh = self._descent(objective).init(point)
        arrays, constants = eqx.partition(state, eqx.is_array)
        choose = lambda new, old: jnp.where(stalls == PATIENCE, new, old)  # noqa: E731
        arrays = jax.tree.map(choose, eqx.filter(fresh, eqx.is_array), arrays)
        return eqx.combine(arrays, constants), stalls >= 2 * PATIENCE


class BFGS(_Solver):
    """Quasi-Newton descent. `tolerance` is the smallest gain per observation that is progress."""

    max_iterations: int = 3000
    tolerance: float = 1e-10

    name: ClassVar[str] = "bfgs"

    def _solver(self) -> Any:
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

    def _solver(self) -> Any:
        from jaxhmm.fitting.estimators.parabolic import Parabolic

        return optimistix().NonlinearCG(rtol=0, atol=0, search=Parabolic())


class LevenbergMarquardt(_Solver):
    """Damped Gauss–Newton steps, for one Gaussian regime under any criterion."""

    max_iterations: int = 1000
    tolerance: float = 1e-10

    name: ClassVar[str] = "lm"

    def _solver(self) -> Any:
        return optimistix().LevenbergMarquardt(rtol=0, atol=0)


class Optimistix(_Solver):
    """Any optimistix minimiser or least-squares `solver`. It stops by its own tolerances."""

    solver: Any
    max_iterations: int = 3000
    tolerance: float = 0.0

    name: ClassVar[str] = "optimistix"

    def _solver(self) -> Any:
        return self.solver

    def _loss(self, objective: Objective, theta: Theta, state: Any) -> Array:
        return objective.loss(theta)

    def _settle(
        self, objective: Objective, point: Theta, state: Any, stalls: Array
    ) -> tuple[Any, Array]:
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
        return (whiten(noise, errors) * jnp.exp(noise.log_scale.mean())).ravel()
    # With the noise at its best these have the loss's gradient, and one more gives them its value.
    beliefs = prior.residuals(objective.parameters, jnp.where(prior.exponent > 0, frozen, theta))
    parts = jnp.concatenate([whiten(noise, errors).ravel(), beliefs / jnp.sqrt(prior.rows)])
    rest = 2 * (objective.loss(frozen) - objective.log_floor * len(errors)) - parts @ parts
    return jnp.append(parts, jax.lax.stop_gradient(jnp.sqrt(rest)))
