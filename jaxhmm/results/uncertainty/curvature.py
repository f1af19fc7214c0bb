"""Information matrices, from which come standard errors, Laplace's draws and pruning's statistics."""

from functools import partial
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.objective import Objective
from jaxhmm.fitting.programs import Run, Start, is_brief, run_one
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.values import evolve
from jaxhmm.results.uncertainty import louis
from jaxhmm.support.arrays import Array, derivatives
from jaxhmm.support.compiling import Compiled, Placement, devices

Information = Literal["observed", "gauss_newton", "outer_product", "sandwich"]
INFORMATIONS = get_args(Information)

# A direction with less information has a standard error above 100, in standardised units.
FLAT = 1e-4
MAX_PARAMETERS = 2000
# That of a difference, in standardised units. It gives about seven digits.
STEP = 3e-6
# Where the root of the loss's curvature passes the first, a step is shortened. At the second, none will do.
SHARP, TOO_SHARP = 30, 3000


def covariance(
    objective: Objective, theta: np.ndarray, information: Information
) -> tuple[Float[np.ndarray, "free free"], Float[np.ndarray, "free flat"]]:
    """The covariance of the free parameters, and the directions that it leaves out as flat."""
    if information == "gauss_newton" and not objective.is_regression:
        raise ValueError("The Gauss–Newton form is for one Gaussian regime. Use 'outer_product'.")
    if information != "sandwich" and not _is_unweighted(objective):
        return pseudo_inverse(curvature(objective, theta, information))
    inverse, flat = pseudo_inverse(curvature(objective, theta))
    filling = curvature(evolve(objective, prior=None), theta, "outer_product")
    return inverse @ filling @ inverse, flat


def curvature(
    objective: Objective, at: np.ndarray, form: Information = "observed"
) -> Float[np.ndarray, "free free"]:
    """Minus the Hessian of the log-likelihood and the prior, by the quickest way that applies.

    In the forms `"gauss_newton"` and `"outer_product"`, those stand for the likelihood's part.
    """
    found = None
    is_plain = objective.criterion == "likelihood" and objective.parameters.linearised_at is None
    if form == "outer_product":
        found = _outer_product(objective, at)
    elif form == "observed" and is_plain and is_brief(objective):
        found = _by_differences(objective, at)
    elif form == "observed" and is_plain and louis.suits(objective):
        found = louis.observed_information(objective, at)
    if found is None:
        found = _by_autodiff(objective, at, form == "gauss_newton")
    if form == "observed" or objective.prior is None:
        return _of_free(objective, found)
    return _of_free(objective, found) + prior_curvature(objective, at)


def prior_curvature(objective: Objective, at: np.ndarray) -> Float[np.ndarray, "free free"]:
    """The part of `curvature` that comes from the prior and from weight decay."""
    is_penalised = objective.has_known_decay or objective.parameters.forbids_violation
    if objective.prior is None and not is_penalised:
        return _of_free(objective, np.zeros((len(at), len(at))))
    rows, found = objective.rows, None
    if objective.criterion == "likelihood" and rows.length <= 1024 and len(at) <= 200:
        masks = {name: getattr(rows, name) for name in ("observed", "known", "seen")}
        unseen = rows._replace(**jax.tree.map(np.zeros_like, masks))
        found = _by_differences(evolve(objective, rows=unseen), at)
    return _of_free(objective, _of_prior(objective, at) if found is None else found)


def pseudo_inverse(matrix: Float[np.ndarray, "free free"]) -> tuple[np.ndarray, np.ndarray]:
    """An inverse with no variance along the directions that are flat, and a basis of those directions."""
    values, vectors, shrink = _scaled_eigenvalues(matrix)
    vectors = shrink * vectors
    is_firm = values > np.maximum(1e-13, FLAT * np.square(vectors).sum(0))
    flat: Any = np.linalg.qr(vectors[:, ~is_firm])[0]
    return vectors[:, is_firm] / values[is_firm] @ vectors[:, is_firm].T, flat


def positive_part(matrix: Float[np.ndarray, "free free"]) -> Float[np.ndarray, "free free"]:
    values, vectors, shrink = _scaled_eigenvalues(matrix)
    return (vectors / shrink) * values.clip(0) @ (vectors / shrink).T


def symmetric_root(matrix: Float[np.ndarray, "free free"]) -> Float[np.ndarray, "free free"]:
    """The square root of a covariance that, unlike its eigenvectors, does not jump with rounding error."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _scaled_eigenvalues(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scaled first, since a quiet regime's mean is known so well that it would drown the rest."""
    shrink = np.abs(matrix.diagonal()).clip(1)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(shrink * matrix * shrink.T)
    return values, vectors, shrink


def _of_free(objective: Objective, matrix: Any) -> Float[np.ndarray, "free free"]:
    matrix = np.asarray(matrix)[np.ix_(*[np.asarray(objective.parameters.free)] * 2)]
    return np.nan_to_num(matrix + matrix.T) / 2


def _by_differences(objective: Objective, at: np.ndarray) -> np.ndarray | None:
    """Central differences of the exact gradient, which the fit has compiled already.

    On so little data, compiling the second derivative would take as long as the fit did.
    A step must be short beside the noise of a quiet regime. It is None if one is too quiet for that.
    """
    if devices()[0].platform != "cpu":
        return None
    parameters, run = objective.parameters, Run.of(BFGS(), 0)
    free = np.flatnonzero(parameters.free)
    at = np.clip(at, parameters.lower, parameters.upper)
    start = Start(at, parameters.source, parameters.base, np.zeros(2, np.uint32))
    unbounded = evolve(parameters, lower=at - np.inf, upper=at + np.inf)
    objective = evolve(objective, parameters=unbounded)

    def differences(places: np.ndarray, steps: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """For each place, the second difference of the loss, and the slope of the gradient."""
        moves = np.eye(len(at))[places] * np.reshape(steps, (-1, 1))
        points = np.vstack([at, at + moves, at - moves])
        shared = (np.broadcast_to(each, (len(points), *each.shape)) for each in start[1:])
        outcomes = list(run_one.in_turn((Start(points, *shared),), run, objective))
        if outcomes[0].gradient is None:
            return None
        losses = np.array([float(each.loss) for each in outcomes])
        ahead, behind = np.split(np.array([np.asarray(each.gradient) for each in outcomes])[1:], 2)
        widths = np.subtract(*np.split(points[1:], 2)).sum(1, keepdims=True)
        return np.add(*np.split(losses[1:] - losses[0], 2)), (ahead - behind) / widths

    with Placement.of("float64").scope():
        if (found := differences(free, STEP)) is None:
            return None
        # The loss tells, since after a step that overshoots a quiet regime the gradient is flat.
        sharpness, columns = np.sqrt(np.abs(found[0])) / STEP, np.zeros((len(at), len(at)))
        if not (sharpness < TOO_SHARP).all():
            return None
        columns[free], is_sharp = found[1], sharpness > SHARP
        shorter = 10 * STEP / sharpness[is_sharp]
        if is_sharp.any() and (found := differences(free[is_sharp], shorter)):
            columns[free[is_sharp]] = found[1]
    return columns * objective.n_obs


def _is_unweighted(objective: Objective) -> bool:
    """Least squares on several targets is not maximum likelihood, so only a sandwich is right."""
    return objective.criterion == "least_squares" and len(objective.rows.targets) > 1


def has_few_parameters(objective: Objective, at: Theta, *_: Any) -> bool:
    return objective.rows.length * len(at) < 100_000


def _regression_terms(objective: Objective, theta: Theta, at: Theta, linearised: bool) -> Array:
    """Each row's log-likelihood near `at`, with the expert and the noise taken apart."""
    rows = objective.rows
    family, frozen = (objective.parameters.model(each).regimes[0] for each in (theta, at))
    output, fitted = family.output_at(rows.regressors), frozen.output_at(rows.regressors)
    if _is_unweighted(objective):
        expert = -jnp.square((rows.targets - output) * objective.target_weights[:, None]).sum(0)
    else:
        expert = frozen.log_density(output, fitted if linearised else rows.targets)
    return jnp.where(rows.observed, expert + family.log_density(fitted, rows.targets), 0)


@partial(Compiled, brief=has_few_parameters)
def _by_autodiff(objective: Objective, at: Theta, linearised: bool) -> Array:
    def total(theta: Theta) -> Array:
        if linearised or _is_unweighted(objective):
            return -_regression_terms(objective, theta, at, linearised).sum()
        return evolve(objective, criterion="likelihood").loss(theta) * objective.n_obs

    return derivatives(jax.grad(total), at)


@partial(Compiled, brief=has_few_parameters)
def _outer_product(objective: Objective, at: Theta) -> Array:
    def terms(theta: Theta) -> Array:
        if _is_unweighted(objective):
            return _regression_terms(objective, theta, at, False)
        model = objective.parameters.filter(theta)
        return model.scan(objective.rows, objective.passes).log_densities

    scores = derivatives(terms, at)
    return scores @ scores.T


@partial(Compiled, brief=has_few_parameters)
def _of_prior(objective: Objective, at: Theta) -> Array:
    return derivatives(jax.grad(objective.penalty), at) * objective.n_obs
