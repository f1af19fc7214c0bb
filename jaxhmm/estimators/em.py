"""Expectation–maximisation, or Baum–Welch (thesis 5.2 and 6.3)."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Float, Int, PRNGKeyArray

from jaxhmm import chain
from jaxhmm.arrays import Array
from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.estimators import recursions, statistics
from jaxhmm.estimators.base import Estimator, Iterate, require_likelihood
from jaxhmm.estimators.closed_form import fit_noise
from jaxhmm.estimators.problem import Problem
from jaxhmm.estimators.solvers import MAX_TRIALS, Descent
from jaxhmm.messages import require_count
from jaxhmm.models.elliptical import Gaussian
from jaxhmm.models.space import Theta


class _Alternating(Estimator):
    """Stops when an iteration gains less than `tolerance` per observation."""

    @abc.abstractmethod
    def _update(self, problem: Problem, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        """The log-likelihood at `theta`, and the next `theta`."""

    def init(self, problem: Problem, theta: Theta, key: PRNGKeyArray) -> Theta:
        return theta

    def step(self, problem: Problem, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        theta = iterate.state
        log_likelihood, following = self._update(problem, theta)
        loss = problem.penalty(theta) - log_likelihood / problem.n_obs
        tolerance = self.tolerance and max(self.tolerance, float(jnp.finfo(loss.dtype).eps))
        return Iterate(theta, loss, jnp.abs(iterate.loss - loss) < tolerance, following)


class EM(_Alternating):
    """Each iteration smooths the regimes, then refits the model to them.

    The refit is exact for linear Gaussian and plain Poisson regimes and for constant transitions.
    Anything else takes `inner_steps` steps of BFGS, after which Gaussian noise is refitted exactly.
    """

    max_iterations: int = 1000
    tolerance: float = 1e-10
    inner_steps: int = 10

    name: ClassVar[str] = "em"

    def check(self, problem: Problem) -> None:
        require_likelihood(self, problem, decay=True)
        require_count("inner_steps", self.inner_steps, 1)

    def _update(self, problem: Problem, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        space, rows = problem.space, problem.rows
        arrays = problem.chain_arrays(space.model(theta))
        # Moves into padding would be counted, and hold each step back; so cut the chain there.
        padding = jnp.arange(rows.length) >= rows.end
        posterior = chain.smooth(*arrays, **problem.chain_options | {"first": rows.first | padding})
        opens = (rows.first & ~padding)[:, None]
        weights, moves = posterior.smoothed, posterior.transition_counts
        exact_regimes = statistics.has_exact_regimes(space.template)
        exact_chain = statistics.has_exact_chain(space.template)

        def expected_loss(theta: Theta) -> Float[Array, ""]:
            model, total = space.model(theta), 0.0
            if not exact_regimes:
                total += (weights * model._log_densities(rows)).sum()
            if not exact_chain:
                transition, initial = model._dynamics(rows.transition_inputs)
                total += (moves * safe_log(transition)).sum()
                total += (weights * opens * safe_log(jnp.atleast_2d(initial))).sum()
            return problem.penalty(theta) - total / problem.n_obs

        if not (exact_regimes and exact_chain):
            theta = _descend(expected_loss, theta, self.inner_steps)
        if exact_regimes:
            theta = statistics.maximise_regimes(problem, theta, _moments(rows, weights))
        elif all(type(r) is Gaussian for r in space.template.regimes) and exact_chain:
            theta = _refit_noise(problem, theta, weights)
        if exact_chain:
            openings = jnp.matmul(opens[:, 0].astype(weights.dtype), weights, precision="highest")
            theta = statistics.maximise_chain(space, theta, moves, openings)
        return posterior.log_likelihood, theta


class ForwardEM(_Alternating):
    """The same update as `EM` with no backward pass, in memory that does not grow with the series."""

    max_iterations: int = 1000
    tolerance: float = 1e-10

    name: ClassVar[str] = "forward_em"

    def check(self, problem: Problem) -> None:
        require_likelihood(self, problem, decay=True)
        statistics.require_statistics(self.name, problem.space.template)

    def _update(self, problem: Problem, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        model, rows = problem.space.model(theta), problem.rows

        def step(carry: Any, row: Rows) -> Any:
            belief, given = recursions.accumulate(model, carry[0], carry[1], row)
            return belief, given, carry[2] + belief.log_evidence

        belief = recursions.no_belief(model, theta.dtype)
        empty = belief, recursions.no_statistics(model, rows, theta.dtype), belief.log_evidence
        belief, given, log_likelihood = recursions.fold_rows(step, empty, rows, rows.end)
        moments, moves, first = recursions.expectation(belief, given)
        theta = statistics.maximise_regimes(problem, theta, moments)
        return log_likelihood, statistics.maximise_chain(problem.space, theta, moves, first)


def _moments(rows: Rows, weights: Float[Array, "time regime"]) -> Array:
    z = statistics.features(rows)
    if len(z) <= 5:  # Then one product serves all regimes; with more it would take too much memory.
        left, right = np.triu_indices(len(z))
        products = jnp.stack([z[i] * z[j] for i, j in zip(left, right, strict=True)])
        place = np.zeros((len(z), len(z)), int)
        place[left, right] = place[right, left] = np.arange(len(left))
        return jnp.moveaxis(jnp.matmul(products, weights, precision="highest")[place], 2, 0)
    return jnp.stack([jnp.matmul(z * each[None], z.T, precision="highest") for each in weights.T])


def _refit_noise(problem: Problem, theta: Theta, weights: Float[Array, "time regime"]) -> Theta:
    rows, outputs = problem.rows, problem.space.model(theta)._outputs(problem.rows.regressors)
    weights = weights.T * rows.observed[None]
    errors = [rows.targets - output[0] for output in outputs]
    scatters = [(error * each[None]) @ error.T for error, each in zip(errors, weights, strict=True)]
    return fit_noise(problem.space, theta, scatters, weights.sum(1))


def _descend(loss: Callable[[Theta], Array], theta: Theta, steps: int) -> Theta:
    descent = Descent(optx.BFGS(rtol=0, atol=0), loss)

    def step(number: Array, carry: Any) -> Any:
        return descent.step(carry[0], carry[1], jnp.where(number == 0, 1, MAX_TRIALS // 2))

    return jax.lax.fori_loop(0, steps + 1, step, (theta, descent.init(theta)))[0]
