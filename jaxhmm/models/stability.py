"""A model as a first-order recursion in its lags, and whether that is stable.

Linear regimes have exact answers. For others there is the condition of Rynkiewicz (2000, 8.1.3).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.scales import Scale
from jaxhmm.models.experts.base import input_weights
from jaxhmm.models.experts.layers import is_linear, slope_far_out
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.catalogue import has_constant_noise, is_bounded, is_normal
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import varies_in_time
from jaxhmm.support.messages import as_python

# Up to so many lags of all the targets, the exact radius takes no noticeable time.
MAX_LAGS = 48
# Beyond so many, it would take minutes.
LIMIT = 2000
# The search for a quadratic norm updates at most so many entries. Any norm gives a valid bound.
MOST_UPDATES = 1 << 26
# Up to this size, all the eigenvalues of a matrix are found. Beyond it, only the largest is sought.
DENSE = 300
# Eigenvalues crowd together as the lags go further back. From so many on, the radius is found by bisection.
LONG_LAGS = 13
# The error in the log of that radius, and the log of the least that is sought.
PRECISION, LEAST_LOG_RADIUS = 1e-9, -40

Companions = Float[np.ndarray, "regime lag lag"]
LagWeights = Float[np.ndarray, "regime target lag"]
ByLag = Float[np.ndarray, "regime lag target target"]
Lags = Int[np.ndarray, " lag"]


@dataclass(frozen=True, eq=False)
class Stability:
    """`stable` means that `radius < 1`, and that the noise has the moment that was asked for.

    If it `is_exact`, that is necessary and sufficient, and otherwise only sufficient. `growth[k]` bounds the
    factor by which regime k can stretch a large vector of lags.
    """

    stable: bool
    radius: float
    growth: Float[np.ndarray, " regime"]
    is_exact: bool = False


def stability(model: Switching, moment: float) -> Stability:
    """The spectral radius of `transition[i, j] * growth[j] ** moment`, in the best of a few norms."""
    if varies_in_time(model.chain):
        raise ValueError("The stability condition needs a constant transition matrix.")
    if model.has_memory or not model.states.is_markov:
        raise ValueError(
            "The stability condition is not for a model with a memory, such as garch, dwell or a state."
        )
    if not 1 <= moment < np.inf:
        raise ValueError(f"moment must be 1 or more, and finite, not {as_python(moment)!r}.")
    targets, lags = model.regimes[0].count_targets(), model.lags or ()
    if (size := targets * max(lags, default=0)) > LIMIT:
        raise ValueError(
            f"The longest lag times the number of targets is {size:,}, and stability takes up to {LIMIT:,}."
        )
    slopes = [_slope(regime, targets, lags) for regime in model.regimes]
    best = Stability(False, np.inf, np.full(len(slopes), np.inf))
    for growth in _growths(slopes, targets, np.asarray(model.transition)):
        with np.errstate(over="ignore"):
            stretch = np.nan_to_num(growth**moment, posinf=1e300)
        radius = np.abs(np.linalg.eigvals(model.transition * stretch)).max()
        if radius < best.radius:
            best = Stability(bool(radius < 1), float(radius), growth)
    if moment == 2 and (exact := exact_radius(model)) is not None:
        best = Stability(exact < 1, exact, best.growth, True)
    has_moment = all(np.all(getattr(regime, "dof", np.inf) > moment) for regime in model.regimes)
    return replace(best, stable=best.stable and has_moment)


def exact_radius(model: Switching, most: float = np.inf) -> float | None:
    """The mean-square radius, if the regimes are linear with constant noise, in at `most` so many lags."""
    targets, lags = model.regimes[0].count_targets(), model.lags or ()
    is_plain = all(is_linear(r.expert) and has_constant_noise(r) for r in model.regimes)
    is_constant = model.states.is_markov and not varies_in_time(model.chain)
    if not (is_plain and is_constant) or targets * max([0, *lags]) > most:
        return None
    slopes = np.array([_slope(regime, targets, lags)[0] for regime in model.regimes])
    return _mean_square_radius(slopes, np.asarray(model.transition))


def _slope(regime: Family, targets: int, lags: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """The expert's slope far from the origin, one block per lag; or, if not exact, a bound on it."""
    slope, found = np.zeros((targets, max(lags, default=1), targets)), slope_far_out(regime.expert)
    if not lags or is_bounded(regime, found is not None and not found[0].any()):
        return slope.reshape(targets, -1), True
    if found is None or not has_constant_noise(regime):
        raise ValueError(
            f"The stability condition needs noise of constant size around a built-in expert, or a "
            f"bounded one; this {type(regime).__name__} regime is neither."
        )
    total, exact = found
    slope[:, np.array(lags) - 1] = total[:, : len(lags) * targets].reshape(targets, -1, targets)
    return slope.reshape(targets, -1), exact


def _growths(
    slopes: list[tuple[np.ndarray, bool]], targets: int, transition: np.ndarray
) -> Iterator[np.ndarray]:
    """Each regime's growth under one norm after another. The theorem allows any common norm."""
    size = slopes[0][0].shape[1]
    rows = np.array([slope for slope, _ in slopes])
    # Weighted maxima, which discount the older lags.
    for discount in np.geomspace(1e-3, 1.5, 200):
        with np.errstate(over="ignore"):
            weights = (discount ** (np.arange(size) // targets)).clip(1e-150, 1e150)
        of_shift = (weights[targets:] / weights[:-targets]).max(initial=0)
        yield (np.abs(rows) @ (1 / weights)).max(1).clip(of_shift)
    if not all(exact for _, exact in slopes):
        return
    # Quadratic norms from a Lyapunov equation, which are sharp for a single linear regime.
    shares = np.linalg.matrix_power((transition + np.eye(len(transition))) / 2, 1024).mean(0)
    companions = _as_companions(rows)
    sparse = [scipy.sparse.csr_array(each.T) if size > MAX_LAGS else each.T for each in companions]
    for slack in (1e-3, 1e-2, 0.1):
        metric = np.eye(size)
        for _ in range(min(3000 if slack < 0.01 else 300, MOST_UPDATES // companions.size)):
            stretched = sum(w * (c @ (c @ metric).T) for w, c in zip(shares, sparse, strict=True))
            stretched = stretched / max(np.trace(stretched), 1e-300)
            metric = (metric + stretched) / 2 + slack**2 * np.eye(size) / size
        root = np.linalg.cholesky(metric).T
        moved = root @ companions @ np.linalg.inv(root)
        yield np.sqrt(np.linalg.eigvalsh(moved @ moved.mT)[:, -1])


def is_linear_gaussian(model: Switching) -> bool:
    return not model.links and all(is_normal(r) and is_linear(r.expert) for r in model.regimes)


def companions(model: Switching, scale: Scale) -> Companions:
    """For each regime, the matrix that takes the latest levels, newest first, one step on.

    A level is a target after any transform, but before the differences of `scale`.
    """
    targets, lags = model.regimes[0].count_targets(), model.lags or ()
    depth = max(max(lags, default=0) + sum(scale.differences), 1)
    slopes = np.zeros((model.n_regimes, targets, depth + 1, targets))
    weights = np.array([input_weights(regime.expert) for regime in model.regimes])
    for step, factor in scale.polynomial.items():
        slopes[:, :, step] -= factor * np.eye(targets)
        for i, lag in enumerate(lags):
            slopes[:, :, lag + step] += factor * weights[..., i * targets : (i + 1) * targets]
    return _as_companions(slopes[:, :, 1:].reshape(model.n_regimes, targets, -1))


def _as_companions(slopes: LagWeights) -> Companions:
    shift = np.eye(slopes.shape[2])[: -slopes.shape[1]]
    return np.array([np.vstack([own, shift]) for own in slopes])


def noise_factors(model: Switching) -> Float[np.ndarray, "regime target target"]:
    """The lower Cholesky factor of each regime's covariance."""
    regimes: Any = model.regimes
    return np.array([regime.cholesky_factor() for regime in regimes])


def _mean_square_radius(
    slopes: LagWeights, transition: Float[np.ndarray, "regime regime"]
) -> float:
    """The factor by which second moments grow in the long run (Costa, Fragoso and Marques, 2005).

    It is the spectral radius of the map from V[i] to A[j] @ sum(transition[i, j] * V[i]) @ A[j].T.
    """
    regimes, targets, size = slopes.shape
    matrices = _as_companions(slopes)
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


def _radius_by_bisection(slopes: ByLag, lags: Lags, transition: np.ndarray) -> float:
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


def _has_covariances(slopes: ByLag, lags: Lags, powers: Float[np.ndarray, "power i j"]) -> bool:
    """Whether the Yule–Walker equations under unit noise are solved by covariances, as stability needs.

    The unknowns are U[k, d] = E[y(t) y(t - d)' if the regime at t is k]. Moments of earlier rows are those
    moved on by the `powers` of the transition matrix.
    """
    regimes, _, targets, _ = slopes.shape
    depth = lags[-1]
    places = np.arange(regimes * (depth + 1) * targets**2).reshape(regimes, -1, targets, targets)
    now, before, term, gap, row, inner, column = np.ix_(
        *map(range, (regimes, regimes, len(lags), depth + 1, targets, targets, targets))
    )
    lag = lags[term]
    apart = np.abs(gap - lag)
    ahead, behind = places[before, apart, inner, column], places[before, apart, column, inner]
    weights, equations, unknowns = np.broadcast_arrays(
        slopes[now, term, row, inner] * powers[np.minimum(lag, gap), before, now],
        places[now, gap, row, column],
        np.where(gap >= lag, ahead, behind),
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
            chances = powers[np.minimum(first, second), :, k]
            blocks = np.einsum("abi,iabrc->abrc", chances, moments[:, abs(first - second)])
            blocks = np.where((first > second)[..., None, None], blocks.mT, blocks)
            whole = blocks.swapaxes(1, 2).reshape(depth * targets, -1)
            # The latest row's noise is part of its variance. A regime that is never entered has no more.
            whole[:targets, :targets] -= np.eye(targets) / 2
            np.linalg.cholesky(whole + PRECISION * np.abs(whole).max() * np.eye(len(whole)))
    except (RuntimeError, np.linalg.LinAlgError):
        return False
    return bool(np.isfinite(moments).all())
