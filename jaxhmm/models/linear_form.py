"""A model of linear regimes as a first-order recursion, which gives exact answers about its dynamics."""

from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.scales import Scale
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.elliptical import cholesky_factor
from jaxhmm.models.families.traits import is_normal
from jaxhmm.models.switching import Switching

Companions = Float[np.ndarray, "regime lag lag"]
# Up to this size, all the eigenvalues of a matrix are found. Beyond it, only the largest is sought.
DENSE = 300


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


def as_companions(slopes: Float[np.ndarray, "regime target lag"]) -> Companions:
    shift = np.eye(slopes.shape[2])[: -slopes.shape[1]]
    return np.array([np.vstack([own, shift]) for own in slopes])


def noise_factors(model: Switching) -> Float[np.ndarray, "regime target target"]:
    """The lower Cholesky factor of each regime's covariance."""
    regimes: Any = model.regimes
    return np.array(list(map(cholesky_factor, regimes)))


def mean_square_radius(
    matrices: Companions, transition: Float[np.ndarray, "regime regime"]
) -> float:
    """The factor by which second moments grow in the long run (Costa, Fragoso and Marques, 2005).

    It is the spectral radius of the map from V[i] to A[j] @ sum(transition[i, j] * V[i]) @ A[j].T.
    """
    regimes, size, _ = matrices.shape
    if (matrices == matrices[0]).all():
        return float(np.abs(np.linalg.eigvals(matrices[0])).max() ** 2)

    def moved(moments: np.ndarray) -> np.ndarray:
        mixed = np.tensordot(transition.T, moments.reshape(regimes, size, size), 1)
        return (matrices @ mixed @ matrices.mT).ravel()

    if (total := regimes * size**2) <= DENSE:
        return float(np.abs(np.linalg.eigvals([*map(moved, np.eye(total))])).max())
    # The map keeps matrices positive, so its radius is itself an eigenvalue: the one furthest right.
    sparse: Any = scipy.sparse.linalg
    operator = sparse.LinearOperator((total, total), moved, dtype=float)
    start = np.tile(np.eye(size).ravel(), regimes)
    found = sparse.eigs(operator, 1, which="LR", v0=start, ncv=60, tol=1e-9)[0]
    return float(found[0].real)
