"""Information matrices, from which come standard errors, Laplace's draws and pruning's statistics.

There are three ways to the observed information: differences of the gradient on little data, Louis's
identity for linear Gaussian regimes on a long series, and otherwise the second derivative of the filter.

A prior gives these matrices many equal eigenvalues, on which NumPy's `eigh` can fail. SciPy's does not.
"""

from functools import partial
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.problem import Objective
from jaxhmm.fitting.runner import Start, TracedEstimator, is_brief, run_one
from jaxhmm.forecasting.batching import Call, Steps, Stepwise, mapped
from jaxhmm.models.experts.layers import is_linear
from jaxhmm.models.families.catalogue import is_normal
from jaxhmm.models.filters.base import Passes
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.transitions.softmax import is_table
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, derivatives
from jaxhmm.support.compiling import Compiled, Placement, devices

Information = Literal["observed", "gauss_newton", "outer_product", "sandwich"]
INFORMATIONS = get_args(Information)

# A direction with less information has a standard error above 100, in standardised units.
FLAT = 1e-4
MAX_PARAMETERS = 2000
# The step of a difference, in standardised units. It gives about seven digits.
STEP = 3e-6
# Where the root of the loss's curvature passes the first, a step is shortened. At the second, none will do.
SHARP, TOO_SHARP = 30, 3000
# For Louis's identity, a row's regime is in doubt if the others together have more than this probability.
DOUBT = 1e-10
# Log-densities beyond this at the probes would lose the rows' own in rounding.
STEEP = 1e8
# The most numbers in one array, for the rows that are taken together.
CHUNK = 1 << 19


@Stepwise
def covariance(
    objective: Objective, theta: np.ndarray, information: Information
) -> Steps[tuple[Float[np.ndarray, "free free"], Float[np.ndarray, "free flat"]]]:
    """The covariance of the free parameters, and the directions that it leaves out as flat."""
    if information == "gauss_newton" and not objective.is_regression:
        raise ValueError("The Gauss–Newton form is for one Gaussian regime. Use 'outer_product'.")
    if information != "sandwich" and not _is_unweighted(objective):
        return pseudo_inverse((yield from curvature.steps(objective, theta, information)))
    inverse, flat = pseudo_inverse((yield from curvature.steps(objective, theta)))
    filling = curvature(evolve(objective, prior=None), theta, "outer_product")
    return inverse @ filling @ inverse, flat


@Stepwise
def curvature(
    objective: Objective, at: np.ndarray, form: Information = "observed"
) -> Steps[Float[np.ndarray, "free free"]]:
    """Minus the Hessian of the log-likelihood and the prior, by the quickest way that applies.

    In the forms `"gauss_newton"` and `"outer_product"`, those stand for the likelihood's part.
    """
    found = None
    is_plain = objective.criterion == "likelihood" and objective.parameters.linearised_at is None
    if form == "outer_product":
        found = _outer_product(objective, at)
    elif form == "observed" and is_plain and is_brief(objective):
        found = yield from _by_differences(objective, at)
    elif form == "observed" and is_plain and _suits_louis(objective):
        found = _by_louis(objective, at)
    if found is None:
        found = _by_autodiff(objective, at, form == "gauss_newton")
    if form == "observed" or objective.prior is None:
        return _of_free(objective, found)
    return _of_free(objective, found) + prior_curvature(objective, at)


@Stepwise
def prior_curvature(objective: Objective, at: np.ndarray) -> Steps[Float[np.ndarray, "free free"]]:
    """The part of `curvature` that comes from the prior and from weight decay."""
    is_penalised = objective.has_known_decay or objective.parameters.forbids_violation
    if objective.prior is None and not is_penalised:
        return _of_free(objective, np.zeros((len(at), len(at))))
    rows, found = objective.rows, None
    if objective.criterion == "likelihood" and rows.length <= 1024 and len(at) <= 200:
        masks = {name: getattr(rows, name) for name in ("observed", "known", "seen")}
        unseen = rows._replace(**jax.tree.map(np.zeros_like, masks))
        found = yield from _by_differences(evolve(objective, rows=unseen), at)
    return _of_free(objective, _of_prior(objective, at) if found is None else found)


def pseudo_inverse(matrix: Float[np.ndarray, "free free"]) -> tuple[np.ndarray, np.ndarray]:
    """An inverse with no variance along the directions that are flat, and a basis of those directions."""
    values, vectors, shrink = _scaled_eigenvalues(matrix)
    vectors = shrink * vectors
    is_firm = values > np.maximum(1e-13, FLAT * np.square(vectors).sum(0))
    flat = np.linalg.qr(vectors[:, ~is_firm]).Q
    return vectors[:, is_firm] / values[is_firm] @ vectors[:, is_firm].T, flat


def positive_part(matrix: Float[np.ndarray, "free free"]) -> Float[np.ndarray, "free free"]:
    values, vectors, shrink = _scaled_eigenvalues(matrix)
    return (vectors / shrink) * values.clip(0) @ (vectors / shrink).T


def symmetric_root(matrix: Float[np.ndarray, "free free"]) -> Float[np.ndarray, "free free"]:
    """The square root of a covariance that, unlike its eigenvectors, does not jump with rounding error."""
    values, vectors = scipy.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _scaled_eigenvalues(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scaled first, since a quiet regime's mean is known so well that it would drown the rest."""
    shrink = np.abs(matrix.diagonal()).clip(1)[:, None] ** -0.5
    values, vectors = scipy.linalg.eigh(shrink * matrix * shrink.T)
    return values, vectors, shrink


def _of_free(objective: Objective, matrix: Array) -> Float[np.ndarray, "free free"]:
    matrix = np.asarray(matrix)[np.ix_(*[np.asarray(objective.parameters.free)] * 2)]
    return np.nan_to_num(matrix + matrix.T) / 2


def _by_differences(objective: Objective, at: np.ndarray) -> Steps[np.ndarray | None]:
    """Central differences of the exact gradient, which the fit has compiled already.

    On so little data, compiling the second derivative would take as long as the fit did.
    A step must be short beside the noise of a quiet regime. It is None if one is too quiet for that.
    """
    if devices()[0].platform != "cpu":
        return None
    parameters = objective.parameters
    free = np.flatnonzero(parameters.free)
    at = np.clip(at, parameters.lower, parameters.upper)
    unbounded = evolve(parameters, lower=at - np.inf, upper=at + np.inf)
    objective = evolve(objective, parameters=unbounded)

    def differences(
        places: np.ndarray, steps: np.ndarray | float
    ) -> Steps[tuple[np.ndarray, np.ndarray] | None]:
        """For each place, the second difference of the loss, and the slope of the gradient."""
        size, moves = len(places), np.eye(len(at))[places] * np.reshape(steps, (-1, 1))
        points = np.vstack([at, at + moves, at - moves])
        padded = np.resize(points, (1 + 2 * len(free), len(at)))  # So that one program serves.
        found = yield Call(mapped, (_losses_and_gradients, objective, padded))
        if not (found := found or _by_the_fits_program(objective, points)):
            return None
        ahead, behind = slice(1, 1 + size), slice(1 + size, len(points))
        (losses, gradients), widths = found, (points[ahead] - points[behind]).sum(1, keepdims=True)
        bends = (losses[ahead] - losses[0]) + (losses[behind] - losses[0])
        return bends, (gradients[ahead] - gradients[behind]) / widths

    if (found := (yield from differences(free, STEP))) is None:
        return None
    # The loss tells, since after a step that overshoots a quiet regime the gradient is flat.
    sharpness, columns = np.sqrt(np.abs(found[0])) / STEP, np.zeros((len(at), len(at)))
    if not (sharpness < TOO_SHARP).all():
        return None
    columns[free] = found[1]
    is_sharp = sharpness > SHARP
    shorter = 10 * STEP / sharpness[is_sharp]
    if is_sharp.any() and (found := (yield from differences(free[is_sharp], shorter))):
        columns[free[is_sharp]] = found[1]
    return columns * objective.n_obs


def _losses_and_gradients(
    objective: Objective, points: Float[Array, "point parameter"]
) -> tuple[Float[Array, " point"], Float[Array, "point parameter"]]:
    return jax.lax.map(jax.value_and_grad(objective.loss), points)


def _by_the_fits_program(
    objective: Objective, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """`_losses_and_gradients`, as BFGS has them before its first iteration."""
    start, run = Start.at(objective.parameters, points[0]), TracedEstimator.of(BFGS(), 0)
    shared = (np.broadcast_to(each, (len(points), *each.shape)) for each in start[1:])
    with Placement.of("float64").scope():
        outcomes = list(run_one.in_turn((Start(points, *shared),), run, objective))
    if outcomes[0].gradient is None:
        return None
    losses = np.array([float(each.loss) for each in outcomes])
    return losses, np.array([np.asarray(each.gradient) for each in outcomes])


def _is_unweighted(objective: Objective) -> bool:
    """Least squares on several targets is not maximum likelihood, so only a sandwich is right."""
    return objective.criterion == "least_squares" and len(objective.rows.targets) > 1


def _is_quick(objective: Objective, at: Theta, *_: object) -> bool:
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


@partial(Compiled, brief=_is_quick)
def _by_autodiff(objective: Objective, at: Theta, linearised: bool) -> Array:
    def total(theta: Theta) -> Array:
        if linearised or _is_unweighted(objective):
            return -_regression_terms(objective, theta, at, linearised).sum()
        return evolve(objective, criterion="likelihood").loss(theta) * objective.n_obs

    return derivatives(jax.grad(total), at)


@partial(Compiled, brief=_is_quick)
def _outer_product(objective: Objective, at: Theta) -> Array:
    def terms(theta: Theta) -> Array:
        if _is_unweighted(objective):
            return _regression_terms(objective, theta, at, False)
        model = objective.parameters.filter(theta)
        return model.scan(objective.rows, objective.passes).log_densities

    scores = derivatives(terms, at)
    return scores @ scores.T


@partial(Compiled, brief=_is_quick)
def _of_prior(objective: Objective, at: Theta) -> Array:
    return derivatives(jax.grad(objective.penalty), at) * objective.n_obs


class Logs(NamedTuple):
    """What the log-likelihood of rows with known regimes is linear in; or its weights; or their slopes."""

    probes: Float[Array, "*parameter probe regime"]
    moves: Float[Array, "*parameter regime regime"]
    openings: Float[Array, "*parameter regime"]


class SmoothedChain(NamedTuple):
    """The distribution of the regimes given all the rows, which is a Markov chain that runs backwards."""

    smoothed: Float[np.ndarray, "time regime"]
    filtered: Float[np.ndarray, "time regime"]
    transition: Float[np.ndarray, "regime regime"]

    def moves(self, first: Bool[np.ndarray, " time"]) -> Float[np.ndarray, "regime regime"]:
        """The expected number of each."""
        revisions = self.smoothed[1:] / (self.filtered[:-1] @ self.transition + 1e-300)
        return self.filtered[:-1].T @ (revisions * ~first[1:, None]) * self.transition

    def backwards(self, rows: Int[np.ndarray, " row"]) -> Float[np.ndarray, "row now before"]:
        joint = self.filtered[rows - 1, None] * self.transition.T
        return joint / (joint.sum(2, keepdims=True) + 1e-300)


def _suits_louis(objective: Objective) -> bool:
    """Whether Louis's identity applies, and would be the quicker way."""
    model, rows = objective.parameters.template, objective.rows
    size = len(rows.regressors) + len(rows.targets) + 1
    return (
        all(is_normal(each) and is_linear(each.expert) for each in model.regimes)
        and is_table(model.chain)
        and model.states.n_states == model.n_regimes
        and rows.present is None
        and size <= 50
        and rows.length >= max(10 * size**2, 4096)
        and len(objective.parameters.source) > 32
    )


def _by_louis(objective: Objective, at: Theta) -> Float[np.ndarray, "parameter parameter"] | None:
    """The observed information by the identity of Louis (1982). None if a regime is too quiet for it.

    It is the information that the rows would hold if their regimes were known, less the variance of their
    score over the paths that the regimes may have taken. Differentiating the filter twice would pass over
    all the rows once for each parameter. Here the first part needs only each regime's moments, and the second
    only the rows whose regime is in doubt.

    A regime's log-density is quadratic in a row's regressors and targets. So its values at a few fixed rows,
    the probes, determine it, and autodiff need see no other rows.
    """
    rows = objective.rows
    # The padding is left out, since its regimes are all in doubt.
    end = np.flatnonzero(rows.observed | (rows.known is not None and rows.known != 0))[-1] + 1
    points = np.vstack([np.ones(rows.length), rows.regressors, rows.targets])[:, :end]
    points[:, ~rows.observed[:end]] = 0
    first = np.asarray(rows.first[:end])
    pairs = np.triu_indices(len(points))
    probes = np.eye(len(points))[:, pairs[0]] + np.eye(len(points))[:, pairs[1]]
    probes[0] = 1
    # From a quadratic's values at the probes, to its coefficient for each pair of coordinates.
    to_coefficients = np.linalg.inv((probes[pairs[0]] * probes[pairs[1]]).T)

    smoothed, filtered, transition = jax.device_get(_paths(objective, at))
    paths = SmoothedChain(smoothed[:end], filtered[:end], transition)
    moments = np.array([(points * shares @ points.T)[pairs] for shares in paths.smoothed.T])
    weights = Logs((moments @ to_coefficients).T, paths.moves(first), paths.smoothed[first].sum(0))
    regressors, targets = np.split(probes[1:], [len(rows.regressors)])
    every = np.ones(probes.shape[1], bool)
    at_probes = evolve(objective, rows=Rows(targets, regressors, probes[:0], every, every))
    logs, slopes, complete = jax.device_get(_if_regimes_were_known(at_probes, at, weights))
    if not np.abs(logs.probes).max() < STEEP:
        return None
    slopes = slopes._replace(probes=to_coefficients @ slopes.probes)
    return complete - _variance_of_score(paths, points, first, slopes)


@Compiled
def _paths(objective: Objective, at: Theta) -> tuple[Array, ...]:
    model, rows, passes = objective.parameters.filter(at), objective.rows, Passes("floored", False)
    found = model.infer(rows, ["smoothed", "filtered"], passes)
    return found.smoothed, found.filtered, model.dynamics_under(rows, passes)[0].exits


@Compiled
def _if_regimes_were_known(
    objective: Objective, at: Theta, weights: Logs
) -> tuple[Logs, Logs, Array]:
    """On an objective whose rows are the probes: the logs, their slopes, and the information."""

    def loss(theta: Theta) -> tuple[Array, Logs]:
        model, rows = objective.parameters.filter(theta), objective.rows
        transition, initial = model.dynamics_under(rows, objective.passes)
        logs = Logs(model.log_evidence(rows), safe_log(transition.exits), safe_log(initial))
        total = sum((weight * log).sum() for weight, log in zip(weights, logs, strict=True))
        return objective.penalty(theta) * objective.n_obs - total, logs

    (_, logs), along = jax.linearize(jax.grad(loss, has_aux=True), at)
    information, slopes = jax.lax.map(along, jnp.eye(len(at)))
    return logs, slopes, information


def _variance_of_score(
    paths: SmoothedChain,
    points: Float[np.ndarray, "coordinate time"],
    first: Bool[np.ndarray, " time"],
    slopes: Logs,
) -> Float[np.ndarray, "parameter parameter"]:
    """The score is a sum over the rows, each term of which depends on the regime there and before.

    So its variance is twice the sum of each term's covariance with half itself and all earlier terms.
    `past` is the mean of those earlier terms, less their overall mean, given the regime on a row.
    """
    size, regimes = slopes.openings.shape
    in_doubt = paths.smoothed.max(1) < 1 - DOUBT
    follows_doubt = np.roll(in_doubt, 1) & ~first
    needed = np.flatnonzero(in_doubt | follows_doubt)
    pairs = np.triu_indices(len(points))
    # Each regime has its own few parameters, and with a diagonal covariance few pairs count.
    is_used = np.abs(slopes.probes) > 1e-12 * np.abs(slopes.probes).max(1, keepdims=True)
    owned = [np.flatnonzero(each) for each in is_used.any(1).T]
    counted = np.flatnonzero(is_used.any((0, 2)))
    coefficients = [slopes.probes[own][:, counted, k].T for k, own in enumerate(owned)]
    of_chain = np.flatnonzero(slopes.moves.any((1, 2)) | slopes.openings.any(1))
    # A sequence's first row comes from one more regime, which stands for there being none before.
    moves = np.concatenate([slopes.moves, slopes.openings[:, None]], 1)[of_chain].T

    half, past = np.zeros((size, size)), np.zeros((regimes, size))
    step = max(1, CHUNK // (regimes * size))
    for rows in (needed[i : i + step] for i in range(0, len(needed), step)):
        shares, is_first = paths.smoothed[rows], first[rows, None, None]
        origins = np.concatenate(
            [paths.backwards(rows) * ~is_first, is_first.repeat(regimes, 1)], 2
        )
        products = (points[:, rows][pairs[0][counted]] * points[:, rows][pairs[1][counted]]).T
        scores = [products @ each for each in coefficients]
        # Each row's term given its regime, less its mean.
        terms = np.zeros((len(rows), regimes, size))
        of_move = (origins.swapaxes(0, 1) @ moves).swapaxes(0, 1)
        terms[..., of_chain] = of_move
        for k, own in enumerate(owned):
            terms[:, k, own] += scores[k]
        terms -= shares[:, None] @ terms

        carried = origins[..., :-1] * follows_doubt[rows, None, None]
        earlier, pasts = np.empty_like(terms), np.empty_like(terms)
        for i in range(len(rows)):
            pasts[i] = past
            past = np.matmul(carried[i], past, out=earlier[i]) + terms[i]

        given_regime = (earlier + terms / 2) * shares[..., None]
        for k, own in enumerate(owned):
            half[own] += scores[k].T @ given_regime[:, k]
        # For each kind of move, the sum over its rows of half the term and all the earlier ones.
        joint = origins * shares[..., None]
        given_move = joint.transpose(1, 2, 0) @ terms.swapaxes(0, 1) / 2
        given_move[:, :-1] += (
            (carried * shares[..., None]).transpose(2, 1, 0) @ pasts.swapaxes(0, 1)
        ).swapaxes(0, 1)
        given_move[..., of_chain] += (
            joint.sum(0)[..., None] * moves - joint.transpose(1, 2, 0) @ of_move.swapaxes(0, 1)
        ) / 2
        half[of_chain] += np.tensordot(moves, given_move, ([0, 1], [0, 1]))
    return half + half.T
