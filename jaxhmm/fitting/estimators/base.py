"""What an estimator is, and the loop that runs one start of any of them."""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from jaxhmm.fitting.estimators.m_step import with_fitted_noise
from jaxhmm.fitting.problem import Objective
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.values import Value
from jaxhmm.support.arrays import Array, put
from jaxhmm.support.compiling import full_precision
from jaxhmm.support.messages import as_python, require_count

if TYPE_CHECKING:
    import optax

Optimiser: TypeAlias = "optax.GradientTransformation"


class Iterate(NamedTuple):
    """Parameters, the loss at exactly those, and whatever the estimator carries to its next step."""

    theta: Theta
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    state: PyTree


class Outcome(NamedTuple):
    """The end of one start. `trace[i]` is the loss after i iterations, and NaN past the last.

    It has the loss's `gradient` at `theta` if the estimator has that at hand.
    """

    theta: Theta
    loss: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    trace: Float[Array, " iteration"]
    gradient: Theta | None = None


class Method(Value):
    """A method of estimation, with the rule by which it stops."""

    max_iterations: eqx.AbstractVar[int]
    tolerance: eqx.AbstractVar[float]

    name: ClassVar[str]

    def __check_init__(self) -> None:
        require_count("max_iterations", self.max_iterations)
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance must be zero or more, not {as_python(self.tolerance)!r}.")

    def check(self, objective: Objective) -> None:
        """Raise, with the reason, if the method does not apply. It may look only at structure."""


class Estimator(Method):
    """A method that is compiled, as `init` and `step`.

    Step 0 only evaluates the start, and each later step is one iteration. That way the loss
    appears once in the compiled program, and not once more before the loop.
    """

    def gradient(self, iterate: Iterate) -> Theta | None:
        """That of the loss at `iterate.theta`, if its state holds it."""
        return None

    @abc.abstractmethod
    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> PyTree:
        """The first `Iterate.state`."""

    @abc.abstractmethod
    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate: ...


class HostEstimator(Method):
    """A method that holds its own loss, and that Python runs because its steps cannot be compiled."""

    @abc.abstractmethod
    def identity(self) -> tuple[object, ...]:
        """For a checkpoint: all that decides an outcome, beside the job's objective, limit and start."""

    @abc.abstractmethod
    def solve(self, theta: Theta, limit: int | None) -> Outcome:
        """Run one start. With a `limit` of zero, only evaluate it."""


@full_precision()
def solve(
    estimator: Estimator,
    objective: Objective,
    theta: Theta,
    key: PRNGKeyArray,
    limit: Int[Array, ""] | None = None,
    trace_length: int | None = None,
) -> Outcome:
    """Run one start for at most `limit` iterations.

    `limit` may be traced, and so may the estimator's tolerance; its `max_iterations` too, given a
    `trace_length` that is greater. Then a change of them compiles nothing.
    """
    objective = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, objective)
    theta, most = jnp.asarray(theta), estimator.max_iterations
    last = most if limit is None else jnp.minimum(limit, most)
    loss = jnp.array(jnp.inf, theta.dtype)
    first = Iterate(theta, loss, jnp.array(False), estimator.init(objective, theta, key))
    arrays, constants = eqx.partition(first, eqx.is_array)

    def proceed(carry: tuple[Array, Iterate, Array]) -> Array:
        number, iterate, _ = carry
        sound = jnp.isfinite(iterate.loss) | (number == 0)
        return (number <= last) & sound & ~iterate.converged

    def advance(carry: tuple[Array, Iterate, Array]) -> tuple[Array, Iterate, Array]:
        number, iterate, trace = carry
        iterate = estimator.step(objective, eqx.combine(iterate, constants), number)
        return number + 1, eqx.filter(iterate, eqx.is_array), put(trace, number, iterate.loss)

    trace = jnp.full(trace_length or most + 1, jnp.nan, theta.dtype)
    number, end, trace = jax.lax.while_loop(proceed, advance, (jnp.array(0), arrays, trace))
    theta = end.theta
    if objective.criterion != "likelihood":
        theta = with_fitted_noise(objective, theta)
    collapsed, gradient = objective.has_collapsed(theta), estimator.gradient(end)
    return Outcome(theta, end.loss, number - 1, end.converged, collapsed, trace, gradient)


def is_optimiser(method: object) -> TypeGuard[Optimiser]:
    """Whether it is one of optax's, which is told without importing that."""
    return isinstance(method, tuple) and hasattr(method, "init") and hasattr(method, "update")


def attainable(tolerance: float, rounding: float) -> Array:
    """A tolerance no finer than `rounding`, unless it is zero."""
    return jnp.where(tolerance > 0, jnp.maximum(tolerance, rounding), 0)


def require_likelihood(estimator: Estimator, objective: Objective) -> None:
    if objective.criterion != "likelihood":
        raise ValueError(
            f"Method {estimator.name!r} maximises the likelihood; for criterion="
            f"{objective.criterion!r}, use 'bfgs' or 'lm'."
        )


def refuse_partial_rows(estimator: Estimator, objective: Objective) -> None:
    if objective.rows.present is not None:
        raise ValueError(
            f"Method {estimator.name!r} takes only whole rows, and some may lack a target. Use 'bfgs', "
            "or leave those rows out with partial_rows=False."
        )


def refuse_weight_decay(estimator: Estimator, objective: Objective) -> None:
    if objective.has_known_decay:
        raise ValueError(f"Method {estimator.name!r} has no weight decay; use 'bfgs' or 'em'.")
