"""Expectation–maximisation, or Baum–Welch (Rynkiewicz, 2000, section 5.2 and 6.3)."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators import m_step, online
from jaxhmm.fitting.estimators.base import Estimator, Iterate, attainable, require_likelihood
from jaxhmm.fitting.estimators.solvers import MAX_TRIALS, Descent, SolverState, optimistix
from jaxhmm.fitting.problem import Objective
from jaxhmm.models.parameters.free import Theta
from jaxhmm.support.arrays import Array
from jaxhmm.support.messages import require_count


class _Alternating(Estimator):
    """Stops when an iteration gains less than `tolerance` per observation."""

    @abc.abstractmethod
    def _update(self, objective: Objective, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        """The log-likelihood at `theta`, and the next `theta`."""

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> Theta:
        return theta

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        theta = iterate.state
        log_likelihood, following = self._update(objective, theta)
        loss = objective.penalty(theta) - log_likelihood / objective.n_obs
        tolerance = attainable(self.tolerance, float(jnp.finfo(loss.dtype).eps))
        return Iterate(theta, loss, jnp.abs(iterate.loss - loss) < tolerance, following)


class EM(_Alternating):
    """Each iteration smooths the regimes, then refits the model to them.

    The refit is exact for constant transitions, and for regimes whose family has an `m_step` for their
    expert, such as linear Gaussian and plain Poisson ones. Anything else takes `inner_steps` steps
    of BFGS, after which Gaussian noise is refitted exactly.
    """

    max_iterations: int = 1000
    tolerance: float = 1e-10
    inner_steps: int = 10

    name: ClassVar[str] = "em"

    def check(self, objective: Objective) -> None:
        require_likelihood(self, objective)
        require_count("inner_steps", self.inner_steps, 1)
        if objective.parameters.template.has_state:
            raise ValueError(
                "Method 'em' needs densities that do not depend on the transitions, and those of a "
                "state-space model do. Use 'bfgs'."
            )

    def _update(self, objective: Objective, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        parameters, rows = objective.parameters, objective.rows
        posterior = parameters.filter(theta).smooth(rows, objective.passes)
        # The padding's first regimes would be counted, and hold each step back.
        opens = (rows.first & (jnp.arange(rows.length) < rows.end))[:, None]
        states, moves = posterior.smoothed, posterior.transition_counts
        weights = parameters.filter(theta).by_component(states)
        exact_regimes = m_step.has_exact_regimes(parameters)
        exact_chain = m_step.has_exact_chain(parameters)

        def expected_loss(theta: Theta) -> Float[Array, ""]:
            model, total = parameters.filter(theta), 0.0
            if not exact_regimes:
                total += (weights * model.log_densities(rows)).sum()
            if not exact_chain:
                transition, initial = model.dynamics_along(rows)
                total += (moves * safe_log(transition.exits)).sum()
                total += (states * opens * safe_log(jnp.atleast_2d(initial))).sum()
            return objective.penalty(theta) - total / objective.n_obs

        if not (exact_regimes and exact_chain):
            theta = _descend(expected_loss, theta, self.inner_steps)
        if exact_regimes:
            moments = m_step.moments_of(parameters.filter(theta), rows, weights)
            theta = m_step.maximise_regimes(objective, theta, moments)
        elif m_step.has_exact_noise(parameters) and exact_chain:
            theta = m_step.refit_noise(objective, theta, weights)
        if exact_chain:
            openings = jnp.matmul(opens[:, 0].astype(weights.dtype), weights, precision="highest")
            theta = m_step.maximise_chain(objective, theta, moves, openings)
        return posterior.log_likelihood, theta


class _Cycle(NamedTuple):
    """Where the next update is made, and what the cycle of three has seen so far."""

    point: Theta
    origin: Theta
    fallback: Theta
    reach: Float[Array, ""]


class ExtrapolatedEM(EM):
    """EM with every third update made further along the path of the two before it.

    That is SQUAREM (Varadhan and Roland, 2008). A leap that loses is taken back, so the likelihood still
    never falls.
    """

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> PyTree:
        return _Cycle(theta, theta, theta, jnp.ones((), theta.dtype))

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        point, origin, fallback, reach = iterate.state
        plain = super().step(objective, iterate._replace(state=point), number)
        following = plain.state
        leaps, has_leapt = number % 3 == 1, number % 3 == 2

        velocity, bend = point - origin, following - 2 * point + origin
        length = jnp.sqrt(jnp.nan_to_num(velocity @ velocity / (bend @ bend))).clip(1, reach)
        leap = origin + 2 * length * velocity + length**2 * bend
        has_lost = has_leapt & ~(plain.loss <= iterate.loss)
        ahead = jnp.select([leaps, has_lost], [leap, fallback], following)
        reach = jnp.select([leaps & (length == reach), has_lost], [4 * reach, reach / 8], reach)
        cycle = _Cycle(ahead, point, following, reach.clip(1))
        theta = jnp.where(has_lost, iterate.theta, point)
        loss = jnp.where(has_lost, iterate.loss, plain.loss)
        return Iterate(theta, loss, plain.converged & ~has_leapt, cycle)


class ForwardEM(_Alternating):
    """The same update as `EM` with no backward pass, in memory that does not grow with the series."""

    max_iterations: int = 1000
    tolerance: float = 1e-10

    name: ClassVar[str] = "forward_em"

    def check(self, objective: Objective) -> None:
        require_likelihood(self, objective)
        m_step.require_statistics(self.name, objective.parameters)

    def _update(self, objective: Objective, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        model, rows = objective.parameters.filter(theta), objective.rows

        def step(carry: PyTree, row: Rows) -> PyTree:
            filtered, given, total = carry
            filtered, given = online.accumulate(model, filtered, given, row)
            return filtered, given, total + filtered.log_density

        filtered = model.init(rows, theta.dtype)
        empty = filtered, online.no_statistics(model, rows, theta.dtype), filtered.log_density
        filtered, given, log_likelihood = online.fold_rows(step, empty, rows, rows.end)
        moments, moves, first = online.expectation(filtered, given)
        theta = m_step.maximise_regimes(objective, theta, moments)
        return log_likelihood, m_step.maximise_chain(objective, theta, moves, first)


def _descend(loss: Callable[[Theta], Array], theta: Theta, steps: int) -> Theta:
    """`theta` after so many steps of BFGS."""
    descent = Descent(optimistix().BFGS(rtol=0, atol=0), loss)

    def step(number: Array, carry: tuple[Theta, SolverState]) -> tuple[Theta, SolverState]:
        return descent.step(*carry, jnp.where(number == 0, 1, MAX_TRIALS // 2))

    return jax.lax.fori_loop(0, steps + 1, step, (theta, descent.init(theta)))[0]
