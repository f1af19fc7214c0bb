"""A normal approximation to the posterior about each good start, with its networks linearised."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.estimators.estimation import Estimation
from jaxhmm.estimators.objective import Objective
from jaxhmm.forecasting.pooling import stacking_weights
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.linearised import linearised
from jaxhmm.models.stacked import StackedModel
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import flatten
from jaxhmm.parameters.free import FreeParameters, Theta, full_names
from jaxhmm.parameters.names import describe
from jaxhmm.posterior.draws import Draws
from jaxhmm.posterior.information import (
    FLAT,
    MAX_PARAMETERS,
    derivatives,
    row_log_densities,
)
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled

# A log scale or a log-odds that is less certain than this lies by a boundary, and is far from normal.
WIDEST = 2.5
# The training rows cannot tell well which start will hold, so each is credited with this many.
PSEUDO_ROWS = 16


class Mode(NamedTuple):
    """The posterior near `theta`: its free parameters move by `root @ normal draws`.

    `determined` says how far the data, and not the prior, settle each. Those `held` do not move.
    """

    theta: Float[np.ndarray, " parameter"]
    root: Float[np.ndarray, "free free"]
    determined: Float[np.ndarray, " free"]
    held: Bool[np.ndarray, " free"]
    log_densities: Float[np.ndarray, " row"]


def laplace(
    estimation: Estimation, starts: Sequence[Switching], count: int, seed: int, stack: bool = True
) -> Draws:
    """`count` draws to predict by, shared among the `starts` by stacking or else equally.

    The first start is the best. The draws come in mirror images, so that a few give a steady average.
    """
    if len(estimation.objective.parameters.source) > MAX_PARAMETERS:
        note = (
            f"With over {MAX_PARAMETERS:,} parameters, predictions average over the good starts but "
            "leave out the uncertainty about each. Their bands are too narrow."
        )
        return Draws(np.array(list(map(flatten, starts))), np.arange(len(starts)), notes=(note,))
    modes = [mode_at(estimation, estimation.theta_of(model)) for model in starts]
    weights = np.full(len(modes), 1 / len(modes))
    if stack and len(modes) > 1:
        # Rows that a model was fitted to flatter it by about its effective number of parameters.
        fair = [m.log_densities - m.determined.sum() / len(m.log_densities) for m in modes]
        weights = stacking_weights(np.array(fair), PSEUDO_ROWS)
    pairs = _shared_out(weights, -(-count // 2))
    described, values = describe(estimation.model, estimation.data), []
    for number, (mode, size) in enumerate(zip(modes, pairs, strict=True)):
        normals = _balanced_normals(size, len(mode.root), np.random.default_rng([seed, number]))
        thetas = _draws_about(mode, estimation.objective.parameters, described, normals)
        values += [flatten(estimation.restore(theta)) for theta in thetas]
    origins = np.repeat(np.arange(len(modes)), 2 * pairs)
    notes = _held_notes(estimation, modes[0])
    return Draws(np.array(values), origins, np.array(list(map(flatten, starts))), notes=notes)


def independent_draws(
    estimation: Estimation, count: int, seed: int
) -> Float[np.ndarray, "draw parameter"]:
    """Draws to tabulate, about the estimate alone and in standard units.

    If they outnumber the parameters, the normal draws behind them are standardised, which takes most of
    the Monte Carlo error out of means and covariances.
    """
    mode = mode_at(estimation, estimation.theta_of(estimation.model))
    normals = np.random.default_rng(seed).normal(size=(count, len(mode.root)))
    if count > len(mode.root):
        left, _, right = np.linalg.svd(normals - normals.mean(0), full_matrices=False)
        normals = left @ right * np.sqrt(count)
    described = describe(estimation.model, estimation.data)
    return _draws_about(mode, estimation.objective.parameters, described, normals)


def mode_at(estimation: Estimation, theta: Theta) -> Mode:
    objective = estimation.objective
    parameters, free = objective.parameters, np.asarray(objective.parameters.free)
    of_data, of_prior, log_densities = jax.device_get(_expansion(objective, theta))
    of_data, of_prior = (
        np.nan_to_num(m + m.T)[np.ix_(free, free)] / 2 for m in (of_data, of_prior)
    )
    # Away from its own maximum a likelihood may curve upwards, which is no information.
    of_data = _positive_part(of_data)
    precision = of_data + of_prior

    described = describe(estimation.model, estimation.data)
    is_linear = np.array([_moves_a_mean(p, estimation.model) for p in described], bool)[free]
    is_bounded = np.minimum(theta - parameters.lower, parameters.upper - theta)[free] < 1e-3
    held = is_bounded | (
        ~is_linear & (precision.diagonal() < WIDEST**-2) & (of_prior.diagonal() <= 0)
    )
    while True:
        covariance = _inverse(precision * np.outer(~held, ~held))
        excess = covariance.diagonal() * ~is_linear * (of_prior.diagonal() <= 0)
        if excess.max(initial=0) <= WIDEST**2:
            break
        held[excess.argmax()] = True
    values, vectors = np.linalg.eigh(covariance)
    # The symmetric root, which unlike the eigenvectors does not jump with rounding error.
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T * ~held[:, None]
    determined = (covariance * of_data).sum(1)
    log_densities = log_densities[np.asarray(objective.rows.observed)]
    return Mode(np.asarray(theta), root, determined, held, log_densities)


def _moves_a_mean(parameter: Parameter, model: Switching) -> bool:
    """Whether it is a weight or a bias of a regime whose outputs are on the scale of the data."""
    if parameter.regime is None or not parameter.is_coefficient or parameter.group == "variance":
        return False
    return "location" in model.regimes[parameter.regime].output_units.values()


def _scaled_eigenvalues(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scaled first, since a quiet regime's mean is known so well that it would drown the rest."""
    shrink = np.abs(matrix.diagonal()).clip(1)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(shrink * matrix * shrink.T)
    return values, vectors, shrink


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    values, vectors, shrink = _scaled_eigenvalues(matrix)
    return (vectors / shrink) * values.clip(0) @ (vectors / shrink).T


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """With no variance along a direction that is flat, as those of a redundant unit are."""
    values, vectors, shrink = _scaled_eigenvalues(matrix)
    vectors = shrink * vectors
    is_firm = values > np.maximum(1e-13, FLAT * np.square(vectors).sum(0))
    return vectors[:, is_firm] / values[is_firm] @ vectors[:, is_firm].T


def _draws_about(
    mode: Mode,
    parameters: FreeParameters,
    described: list[Parameter],
    normals: Float[np.ndarray, "draw free"],
) -> Float[np.ndarray, "draw parameter"]:
    """Normal draws, but for each spread, which is drawn as a linear regression's variance would be.

    Its rows are fewer by the weights that the data determine, and it scales those weights' draws.
    That makes the posterior of a linear Gaussian model under a flat prior exact.
    """
    free, source = np.flatnonzero(parameters.free), np.asarray(parameters.source)
    moves = normals @ mode.root.T
    is_coefficient = np.array([described[i].is_coefficient for i in free], bool)
    regime_of = np.array([-1 if p.regime is None else p.regime for p in described])
    factors = np.array([p.log_scale_factor or p.unit == "log_scale" for p in described], float)
    factors *= [p.group != "omega" for p in described]  # It is only a part of a GARCH variance.
    is_weight = is_coefficient & np.array([described[i].group != "variance" for i in free], bool)
    log_ratios, counts = np.zeros(moves.shape), np.zeros(len(free))
    for j in np.flatnonzero((factors[free] > 0) & (mode.root.diagonal() > 0)):
        regimes = regime_of[source == free[j]]
        own = is_weight & np.isin(free, source[np.isin(regime_of, regimes)])
        targets = np.count_nonzero(factors[regime_of == regimes[0]])
        deviation, factor = np.linalg.norm(mode.root[j]), factors[free[j]]
        rows = (factor / deviation) ** 2 / 2
        freedom = max(rows - mode.determined[own].sum() / targets, rows / 4)
        if freedom < 2:  # The tail of so few would be absurd, and a normal draw serves.
            continue
        below = scipy.special.ndtr(moves[:, j] / deviation)
        log_ratio = np.log(rows / scipy.special.chdtri(freedom, below)) / 2
        moves[:, j] = factor * log_ratio
        log_ratios[:, own] += log_ratio[:, None]
        counts += own
    thetas = np.tile(mode.theta, (len(moves), 1))
    thetas[:, free] += moves * np.exp(log_ratios / counts.clip(1))
    return thetas


def _balanced_normals(pairs: int, size: int, rng: Any) -> Float[np.ndarray, "2*pairs size"]:
    """Mirror images side by side, whose covariance is as near the identity as their number allows."""
    left, _, right = np.linalg.svd(rng.normal(size=(pairs, size)), full_matrices=False)
    half = left @ right * np.sqrt(max(pairs, size))
    return np.stack([half, -half], 1).reshape(2 * pairs, size)


def _shared_out(weights: np.ndarray, total: int) -> Int[np.ndarray, " start"]:
    """Whole shares of `total`, by the largest remainders. The best start keeps at least one."""
    shares = np.floor(weights * total).astype(int)
    shares[np.argsort(shares - weights * total, kind="stable")[: total - shares.sum()]] += 1
    if not shares[0]:
        shares[[0, shares.argmax()]] += 1, -1
    return shares


def _held_notes(estimation: Estimation, mode: Mode) -> tuple[str, ...]:
    names = np.array(full_names(estimation.model, estimation.data))
    if not len(held := names[np.asarray(estimation.objective.parameters.free)][mode.held]):
        return ()
    listed = ", ".join(held[:5]) + ", …" * (len(held) > 5)
    cure = "Fit with prior='auto', or use" if estimation.prior is None else "For them, use"
    return (
        f"The posterior of {listed} lies by a boundary and is far from normal, so the draws hold "
        f"them at their estimates. {cure} posterior(method='nuts').",
    )


class _Tangent(FreeParameters):
    """Models whose networks are linearised about `about`."""

    about: Theta

    def stacked(self, theta: Theta) -> StackedModel:
        return linearised(super().stacked(theta), super().stacked(self.about))


@partial(compiled, brief=lambda objective, at: objective.rows.length * len(at) < 100_000)
def _expansion(objective: Objective, at: Theta) -> tuple[Array, Array, Array]:
    """The curvature of minus the log-likelihood and that of minus the log-prior; and each row's density."""
    tangent = _Tangent(**vars(objective.parameters), about=at)
    plain = evolve(objective, parameters=tangent, prior=None, weight_decay=0.0)
    of_data = derivatives(jax.grad(plain.loss), at)
    of_prior = derivatives(jax.grad(objective.penalty), at)
    return of_data * objective.n_obs, of_prior * objective.n_obs, row_log_densities(objective, at)
