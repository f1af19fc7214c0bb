"""Information matrices, from which standard errors and pruning's statistics both come."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm import chain
from jaxhmm.arrays import Array
from jaxhmm.chain.semirings import LOG, safe_log
from jaxhmm.compiling import compiled, is_small
from jaxhmm.estimators.problem import Problem
from jaxhmm.models.space import Theta
from jaxhmm.models.values import evolve

Information = Literal["observed", "gauss_newton", "outer_product", "sandwich"]
INFORMATIONS = ("observed", "gauss_newton", "outer_product", "sandwich")

# A direction with less information has a standard error above 100, in standardised units.
FLAT = 1e-4
SHARP = 1e9


def covariance(
    problem: Problem, theta: np.ndarray, information: Information
) -> tuple[Float[np.ndarray, "free free"], Float[np.ndarray, "free flat"]]:
    """The covariance of the free parameters, and the directions that it leaves out as flat."""
    if information == "gauss_newton" and not problem.is_regression:
        raise ValueError("The Gauss–Newton form is for one Gaussian regime. Use 'outer_product'.")
    if _is_unweighted(problem):
        information = "sandwich"
    free = np.ix_(*[np.asarray(problem.space.free)] * 2)
    if information == "outer_product":
        bread = np.asarray(_outer_product(problem, theta))[free]
    else:
        bread = np.asarray(_curvature(problem, theta, information == "gauss_newton"))[free]
    # A very quiet regime's mean is known so much better than the rest that it would drown them.
    bread = np.nan_to_num(bread + bread.T) / 2
    shrink = (bread.diagonal() / SHARP).clip(1)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(shrink * bread * shrink.T)
    firm, vectors = values > max(FLAT, 1e-14 * values.max(initial=0)), shrink * vectors
    inverse = vectors[:, firm] / values[firm] @ vectors[:, firm].T
    if information == "sandwich":
        inverse = inverse @ np.asarray(_outer_product(problem, theta))[free] @ inverse
    return inverse, vectors[:, ~firm]


def _is_unweighted(problem: Problem) -> bool:
    """Least squares on several targets is not maximum likelihood, so only a sandwich is right."""
    return problem.criterion == "least_squares" and len(problem.rows.targets) > 1


def _has_few_parameters(problem: Problem, at: Theta, *_: Any) -> bool:
    return is_small(problem) and len(at) <= 32


def _regression_terms(problem: Problem, theta: Theta, at: Theta, linearised: bool) -> Array:
    """Each row's log-likelihood near `at`, with the expert and the noise taken apart."""
    rows = problem.rows
    models = [problem.space.model(each) for each in (theta, at)]
    law, frozen = (model.regimes[0] for model in models)
    output, fitted = (model._outputs(rows.regressors)[0][0] for model in models)
    if _is_unweighted(problem):
        expert = -jnp.square((rows.targets - output) * problem.target_weights[:, None]).sum(0)
    else:
        expert = frozen.log_density(output, fitted if linearised else rows.targets)
    return jnp.where(rows.observed, expert + law.log_density(fitted, rows.targets), 0)


@partial(compiled, brief=_has_few_parameters)
def _curvature(problem: Problem, at: Theta, linearised: bool) -> Array:
    def total(theta: Theta) -> Array:
        if linearised or _is_unweighted(problem):
            return -_regression_terms(problem, theta, at, linearised).sum()
        return evolve(problem, criterion="likelihood").loss(theta) * problem.n_obs

    return _derivatives(jax.grad(total), at)


@partial(compiled, brief=_has_few_parameters)
def _outer_product(problem: Problem, at: Theta) -> Array:
    def terms(theta: Theta) -> Array:
        if _is_unweighted(problem):
            return _regression_terms(problem, theta, at, False)
        arrays = problem.chain_arrays(problem.space.model(theta))
        past = chain.filter(*arrays, **problem.chain_options)
        return LOG.total((safe_log(past.predicted) + arrays[0]).T)

    scores = _derivatives(terms, at)
    return scores @ scores.T


def _derivatives(function: Callable[[Theta], Array], at: Theta) -> Any:
    """The derivative along each parameter, one at a time, so that memory stays that of one."""
    return jax.lax.map(jax.linearize(function, at)[1], jnp.eye(len(at), dtype=at.dtype))
