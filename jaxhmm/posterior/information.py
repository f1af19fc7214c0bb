"""Information matrices, from which come standard errors, Laplace's draws and pruning's statistics."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm import chain
from jaxhmm.chain.semirings import LOG, safe_log
from jaxhmm.estimators.objective import Objective
from jaxhmm.estimators.program import Run, Start, is_brief, run_one
from jaxhmm.estimators.solvers import BFGS
from jaxhmm.models.values import evolve
from jaxhmm.parameters.free import Theta
from jaxhmm.posterior import louis
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled, devices, is_small
from jaxhmm.support.placement import Placement

Information = Literal["observed", "gauss_newton", "outer_product", "sandwich"]
INFORMATIONS = ("observed", "gauss_newton", "outer_product", "sandwich")

# A direction with less information has a standard error above 100, in standardised units.
FLAT = 1e-4
SHARP = 1e9
MAX_PARAMETERS = 2000
# That of a difference, in standardised units. It gives about seven digits.
STEP = 3e-6


def covariance(
    objective: Objective, theta: np.ndarray, information: Information
) -> tuple[Float[np.ndarray, "free free"], Float[np.ndarray, "free flat"]]:
    """The covariance of the free parameters, and the directions that it leaves out as flat."""
    if information == "gauss_newton" and not objective.is_regression:
        raise ValueError("The Gauss–Newton form is for one Gaussian regime. Use 'outer_product'.")
    if _is_unweighted(objective):
        information = "sandwich"
    free = np.ix_(*[np.asarray(objective.parameters.free)] * 2)
    if information == "outer_product":
        bread = np.asarray(_outer_product(objective, theta))[free]
    else:
        bread = curvature(objective, theta, information == "gauss_newton")[free]
    if objective.prior is not None and information in ("outer_product", "gauss_newton"):
        bread = bread + np.asarray(_of_prior(objective, theta))[free]
    # A very quiet regime's mean is known so much better than the rest that it would drown them.
    bread = np.nan_to_num(bread + bread.T) / 2
    shrink = (bread.diagonal() / SHARP).clip(1)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(shrink * bread * shrink.T)
    firm, vectors = values > max(FLAT, 1e-14 * values.max(initial=0)), shrink * vectors
    inverse = vectors[:, firm] / values[firm] @ vectors[:, firm].T
    if information == "sandwich":
        inverse = inverse @ np.asarray(_outer_product(objective, theta))[free] @ inverse
    return inverse, vectors[:, ~firm]


def curvature(
    objective: Objective, at: np.ndarray, linearised: bool = False
) -> Float[np.ndarray, "parameter parameter"]:
    """Minus the Hessian of the log-likelihood and the prior, by the quickest way that applies."""
    found = None
    if objective.criterion == "likelihood" and not linearised:
        if is_brief(objective) and devices()[0].platform == "cpu":
            found = _by_differences(objective, at)
        elif louis.suits(objective):
            found = louis.observed_information(objective, at)
    return np.asarray(_by_autodiff(objective, at, linearised)) if found is None else found


def _by_differences(objective: Objective, at: np.ndarray) -> np.ndarray | None:
    """Central differences of the exact gradient, which the fit has compiled already.

    On so little data, compiling the second derivative would take as long as the fit did.
    A step must be short beside the noise of a quiet regime. It is None if one is too quiet for that.
    """
    parameters, run = objective.parameters, Run.of(BFGS(), 0)
    at = np.clip(at, parameters.lower, parameters.upper)
    start = Start(at, parameters.source, parameters.base, np.zeros(2, np.uint32))
    unbounded = evolve(parameters, lower=at - np.inf, upper=at + np.inf)
    objective, columns = evolve(objective, parameters=unbounded), np.zeros((len(at), len(at)))

    def ends(i: int, step: float) -> tuple[Any, Any, float]:
        points = [np.where(np.arange(len(at)) == i, at + each, at) for each in (step, -step)]
        ahead, behind = (run_one(run, objective, start._replace(theta=each)) for each in points)
        return *jax.device_get([ahead, behind]), np.ptp(points, 0)[i]

    with Placement.of("float64").scope():
        loss = float(run_one(run, objective, start).loss)
        for i in np.flatnonzero(parameters.free).tolist():
            ahead, behind, width = ends(i, STEP)
            # The loss tells, since after a step that overshoots a quiet regime the gradient is flat.
            sharpness = np.sqrt(abs(ahead.loss + behind.loss - 2 * loss)) / STEP
            if ahead.gradient is None or not sharpness < 3000:
                return None
            if sharpness > 30:
                ahead, behind, width = ends(i, 10 * STEP / sharpness)
            columns[i] = (ahead.gradient - behind.gradient) / width
    return columns * objective.n_obs


def _is_unweighted(objective: Objective) -> bool:
    """Least squares on several targets is not maximum likelihood, so only a sandwich is right."""
    return objective.criterion == "least_squares" and len(objective.rows.targets) > 1


def has_few_parameters(objective: Objective, at: Theta, *_: Any) -> bool:
    return is_small(objective) and len(at) <= 32


def _regression_terms(objective: Objective, theta: Theta, at: Theta, linearised: bool) -> Array:
    """Each row's log-likelihood near `at`, with the expert and the noise taken apart."""
    rows = objective.rows
    law, frozen = (objective.parameters.model(each).regimes[0] for each in (theta, at))
    output, fitted = law.output_at(rows.regressors), frozen.output_at(rows.regressors)
    if _is_unweighted(objective):
        expert = -jnp.square((rows.targets - output) * objective.target_weights[:, None]).sum(0)
    else:
        expert = frozen.log_density(output, fitted if linearised else rows.targets)
    return jnp.where(rows.observed, expert + law.log_density(fitted, rows.targets), 0)


@partial(compiled, brief=has_few_parameters)
def _by_autodiff(objective: Objective, at: Theta, linearised: bool) -> Array:
    def total(theta: Theta) -> Array:
        if linearised or _is_unweighted(objective):
            return -_regression_terms(objective, theta, at, linearised).sum()
        return evolve(objective, criterion="likelihood").loss(theta) * objective.n_obs

    return derivatives(jax.grad(total), at)


@partial(compiled, brief=has_few_parameters)
def _outer_product(objective: Objective, at: Theta) -> Array:
    def terms(theta: Theta) -> Array:
        if _is_unweighted(objective):
            return _regression_terms(objective, theta, at, False)
        return row_log_densities(objective, theta)

    scores = derivatives(terms, at)
    return scores @ scores.T


@partial(compiled, brief=has_few_parameters)
def _of_prior(objective: Objective, at: Theta) -> Array:
    return derivatives(jax.grad(objective.penalty), at) * objective.n_obs


def row_log_densities(objective: Objective, theta: Theta) -> Float[Array, " time"]:
    """That of each row, given those before it."""
    model = objective.parameters.stacked(theta)
    if model.n_regimes == 1:
        return model.log_densities(objective.rows)[:, 0]
    arrays = objective.chain_arrays(model)
    past = chain.filter(*arrays, **objective.chain_options)
    return LOG.total((safe_log(past.predicted) + arrays[0]).T)


def derivatives(function: Callable[[Theta], Array], at: Theta) -> Any:
    """The derivative along each parameter, one at a time, so that memory stays that of one."""
    return jax.lax.map(jax.linearize(function, at)[1], jnp.eye(len(at), dtype=at.dtype))
