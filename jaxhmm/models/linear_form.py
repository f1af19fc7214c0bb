"""A model of linear regimes as a first-order recursion, which gives exact answers about its dynamics."""

from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.scales import Scale
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.elliptical import cholesky_factor
from jaxhmm.models.families.traits import is_normal
from jaxhmm.models.switching import Switching

Companions = Float[np.ndarray, "regime lag lag"]
Slopes = Float[np.ndarray, "regime target lag"]
# Up to this size, all the eigenvalues of a matrix are found. Beyond it, only the largest is sought.
DENSE = 300
# Eigenvalues crowd together as the lags go further back. From so many on, the radius is found by bisection.
LONG_LAGS = 13
# The error in the log of that radius, and the log of the least that is sought.
PRECISION, LEAST_LOG_RADIUS = 1e-9, -40


def is_linear_gaussian(model: Switching) -> bool:
    return not model.links and all(is_normal(r) and is_linear(r.expert) for r in model.regimes)


def companions(model: Switching, scale: Scale) -> Companions:
    """For each regime, the matrix that takes the latest levels, newest first, one step on.

    A level is a target after any transform, but before the differences of `scale`.
    """
    targets, lags = model.regimes[0].count_targets(), model.lags or ()
    depth = max(max(lags, default=0) + sum(scale.differences), 1)
    slopes = np.zeros((model.n_regimes, targets, depth + 1, targets))
    regimes: Any = model.regimes
    weights = np.array([regime.expert.weight for regime in regimes])
    for step, factor in scale.polynomial.items():
        slopes[:, :, step] -= factor * np.eye(targets)
        for i, lag in enumerate(lags):
            slopes[:, :, lag + step] += factor * weights[..., i * targets : (i + 1) * targets]
    return as_companions(slopes[:, :, 1:].reshape(model.n_regimes, targets, -1))


def as_companions(slopes: Slopes) -> Companions:
    shift = np.eye(slopes.shape[2])[: -slopes.shape[1]]
    return np.array([np.vstack([own, shift]) for own in slopes])


def noise_factors(model: Switching) -> Float[np.ndarray, "regime target target"]:
    """The lower Cholesky factor of each regime's covariance."""
    regimes: Any = model.regimes
    return np.array(list(map(cholesky_factor, regimes)))


def mean_square_radius(slopes: Slopes, transition: Float[np.ndarray, "regime regime"]) -> float:
    """The factor by which second moments grow in the long run (Costa, Fragoso and Marques, 2005).

    It is the spectral radius of the map from V[i] to A[j] @ sum(transition[i, j] * V[i]) @ A[j].T.
    """
    (regimes, targets, size), matrices = slopes.shape, as_companions(slopes)
    if (matrices == matrices[0]).all():
        return float(np.abs(np.linalg.eigvals(matrices[0])).max() ** 2)

    def moved(moments: np.ndarray) -> np.ndarray:
        mixed = np.tensordot(transition.T, moments.reshape(regimes, size, size), 1)
        return (matrices @ mixed @ matrices.mT).ravel()

    if (total := regimes * size**2) <= DENSE:
        return float(np.abs(np.linalg.eigvals([*map(moved, np.eye(total))])).max())
    by_lag = slopes.reshape(regimes, targets, -1, targets).swapaxes(1, 2)
    lags = 1 + np.flatnonzero(by_lag.any((0, 2, 3)))
    # Bisection solves for all the autocovariances, which is slow with many targets at many lags.
    if by_lag.shape[1] >= LONG_LAGS and len(lags) * targets**2 <= 8 * by_lag.shape[1]:
        return _radius_by_bisection(by_lag[:, lags - 1], lags, transition)
    # The map keeps matrices positive, so its radius is itself an eigenvalue: the one furthest right.
    sparse: Any = scipy.sparse.linalg
    operator = sparse.LinearOperator((total, total), moved, dtype=float)
    start = np.tile(np.eye(size).ravel(), regimes)
    found = sparse.eigs(operator, 1, which="LR", v0=start, ncv=60, tol=1e-9)[0]
    return float(found[0].real)


def _radius_by_bisection(
    slopes: Float[np.ndarray, "regime lag target target"],
    lags: Int[np.ndarray, " lag"],
    transition: Float[np.ndarray, "regime regime"],
) -> float:
    """The least r for which the process is stable, once each slope is divided by r ** (lag / 2)."""
    sizes = np.linalg.norm(slopes, 2, (2, 3)).max(0)
    powers = np.array([np.linalg.matrix_power(transition, n) for n in range(lags[-1] + 1)])

    def is_above(log_radius: float) -> bool:
        with np.errstate(all="ignore"):
            scaled = slopes * np.exp(-log_radius * lags / 2)[:, None, None]
            return bool(np.isfinite(scaled).all()) and _has_covariances(scaled, lags, powers)

    # At this radius the sizes of the scaled slopes add up to one at most.
    high, step = (2 * np.log(len(lags) * sizes) / lags).max(), 1 / lags[-1]
    while is_above(high - step):
        high, step = high - step, 2 * step
        if high < LEAST_LOG_RADIUS:
            return 0.0
    while (step := step / 2) > PRECISION:
        if is_above(high - step):
            high -= step
    return float(np.exp(high))


def _has_covariances(
    slopes: Float[np.ndarray, "regime lag target target"],
    lags: Int[np.ndarray, " lag"],
    powers: Float[np.ndarray, "power regime regime"],
) -> bool:
    """Whether the Yule–Walker equations under unit noise are solved by covariances, as stability needs.

    The unknowns are U[k, d] = E[y(t) y(t - d)' if the regime at t is k]. Moments of earlier rows are those
    moved on by the `powers` of the transition matrix.
    """
    (regimes, _, targets, _), depth = slopes.shape, lags[-1]
    places = np.arange(regimes * (depth + 1) * targets**2).reshape(regimes, -1, targets, targets)
    now, before, term, gap, row, inner, column = np.ix_(
        *map(range, (regimes, regimes, len(lags), depth + 1, targets, targets, targets))
    )
    lag = lags[term]
    apart = np.abs(gap - lag)
    weights, equations, unknowns = np.broadcast_arrays(
        slopes[now, term, row, inner] * powers[np.minimum(lag, gap), before, now],
        places[now, gap, row, column],
        np.where(
            gap >= lag, places[before, apart, inner, column], places[before, apart, column, inner]
        ),
    )
    matrix = scipy.sparse.eye_array(places.size, format="csc") - scipy.sparse.csc_array(
        (weights.ravel(), (equations.ravel(), unknowns.ravel())), (places.size, places.size)
    )
    noise = np.zeros(places.shape)
    noise[:, 0] = np.eye(targets)
    try:
        moments = scipy.sparse.linalg.splu(matrix).solve(noise.ravel()).reshape(places.shape)
        first, second = np.ix_(range(depth), range(depth))
        for k in range(regimes):
            blocks = np.einsum(
                "abi,iabrc->abrc",
                powers[np.minimum(first, second), :, k],
                moments[:, abs(first - second)],
            )
            blocks = np.where((first > second)[..., None, None], blocks.mT, blocks)
            whole = blocks.swapaxes(1, 2).reshape(depth * targets, -1)
            # The latest row's noise is part of its variance. A regime that is never entered has no more.
            whole[:targets, :targets] -= np.eye(targets) / 2
            np.linalg.cholesky(whole + PRECISION * np.abs(whole).max() * np.eye(len(whole)))
    except (RuntimeError, np.linalg.LinAlgError):
        return False
    return bool(np.isfinite(moments).all())
