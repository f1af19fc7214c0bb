"""Linear Gaussian regimes, conditioned on some of their values.

Along one path of the regimes the levels are jointly normal, and a Kalman smoother conditions them exactly.
Every path is followed while they are few. After that the likeliest are kept, and the others are sampled
without bias (Fearnhead and Clifford, 2003).
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.models.stability import Companions

ByStep = Float[np.ndarray, "step path target"]


class System(NamedTuple):
    """The state is the latest levels, newest first. `known` is NaN where a level is not known.

    `moves[t, i, j]` is the weight of a move into regime j at step t. At step 0, only i = 0 is read.
    """

    companions: Companions
    factors: Float[np.ndarray, "regime target target"]
    intercepts: Float[np.ndarray, "step regime target"]
    moves: Float[np.ndarray, "step regime regime"]
    start: Float[np.ndarray, " lag"]
    known: Float[np.ndarray, "step target"]

    def places(self, step: int) -> Int[np.ndarray, " place"]:
        return np.flatnonzero(~np.isnan(self.known[step]))


class FollowedPaths(NamedTuple):
    """`covariances` are those of each step's state with its levels, given what is known before it.

    `variance` is that which sampling adds to a mean over the paths, as a share of one path's.
    """

    regimes: Int[np.ndarray, "step path"]
    covariances: Float[np.ndarray, "step path lag target"]
    weights: Float[np.ndarray, " path"]
    variance: float

    def take(self, paths: Int[np.ndarray, " path"]) -> "FollowedPaths":
        return self._replace(regimes=self.regimes[:, paths], covariances=self.covariances[:, paths])


def regime_paths(system: System, most: int, rng: np.random.Generator) -> FollowedPaths:
    """At `most` so many, each weighted by its probability given all that is known."""
    size, targets = len(system.start), system.known.shape[1]
    mean, covariance = system.start[None], np.zeros((1, size, size))
    regimes, weights, history = np.zeros(1, int), np.ones(1), []
    for step, moves in enumerate(system.moves):
        parents, following = np.nonzero(weights[:, None] * moves[regimes])
        if not len(parents):
            raise ValueError("The known regimes need a move that the transitions rule out.")
        log_weights = np.log(weights[parents] * moves[regimes[parents], following])
        matrices, at = system.companions[following], system.places(step)
        mean = _times(matrices, mean[parents])
        mean[:, :targets] += system.intercepts[step, following]
        covariance = matrices @ covariance[parents] @ matrices.mT
        covariance[:, :targets, :targets] += (system.factors @ system.factors.mT)[following]
        errors, scatter = system.known[step, at] - mean[:, at], covariance[:, at][:, :, at]
        precision = np.linalg.inv(scatter)
        distances = (errors * _times(precision, errors)).sum(1)
        log_weights -= (distances + np.linalg.slogdet(scatter)[1]) / 2
        shares = scipy.special.softmax(log_weights)
        kept, weights = _thinned(shares, most, rng)
        risks = (1 - shares[kept] / weights).clip(0)  # Each one's chance of having been dropped.
        regimes, covariance = following[kept], covariance[kept]
        history.append((parents[kept], regimes, covariance[:, :, :targets].copy(), risks))
        gain = covariance[:, :, at] @ precision[kept]
        mean = mean[kept] + _times(gain, errors[kept])
        covariance = covariance - gain @ covariance[:, at]
    paths, lineage, variance = np.arange(len(weights)), [], 0.0
    for parents, regimes, covariances, risks in reversed(history):
        variance = max(variance, np.bincount(paths, weights, len(risks)) ** 2 @ risks)
        lineage.append((regimes[paths], covariances[paths]))
        paths = parents[paths]
    each_regime, each_covariance = (np.array(part) for part in zip(*lineage[::-1], strict=True))
    return FollowedPaths(each_regime, each_covariance, weights, variance)


def conditioned(system: System, paths: FollowedPaths, normals: ByStep) -> ByStep:
    """Levels drawn with these standard `normals`, and then moved to agree with what is known.

    That is a draw given what is known (Durbin and Koopman, 2002). With zeros, it is the mean.
    """
    targets, count = system.known.shape[1], paths.regimes.shape[1]
    drawn = np.tile(system.start, (count, 1))
    correction, levels, pulls = np.zeros_like(drawn), np.empty(normals.shape), []
    for step, regimes in enumerate(paths.regimes):
        matrices, at = system.companions[regimes], system.places(step)
        drawn, correction = _times(matrices, drawn), _times(matrices, correction)
        drawn[:, :targets] += system.intercepts[step, regimes]
        drawn[:, :targets] += _times(system.factors[regimes], normals[step])
        levels[step] = (drawn + correction)[:, :targets]
        errors = system.known[step, at] - levels[step][:, at]
        pulls.append(_times(_precision(paths, step, at), errors))
        correction += _times(paths.covariances[step][:, :, at], pulls[-1])
    later = np.zeros_like(drawn)
    for step in reversed(range(len(levels))):
        covariances, at = paths.covariances[step], system.places(step)
        explained = _times(_precision(paths, step, at) @ covariances[:, :, at].mT, later)
        later[:, at] += pulls[step] - explained
        levels[step] += _times(covariances.mT, later)
        later = _times(system.companions[paths.regimes[step]].mT, later)
    return levels


def spreads(system: System, paths: FollowedPaths) -> ByStep:
    """The standard deviation of each level, given all that is known."""
    steps, count, size, targets = paths.covariances.shape
    later, variances = np.zeros((count, size, size)), np.empty((steps, count, targets))
    for step in reversed(range(steps)):
        covariances, at = paths.covariances[step], system.places(step)
        precision, chosen = _precision(paths, step, at), np.eye(size)[at]
        left = np.eye(size) - covariances[:, :, at] @ precision @ chosen
        later = chosen.T @ precision @ chosen + left.mT @ later @ left
        remaining = covariances[:, :targets] - covariances.mT @ later @ covariances
        variances[step] = remaining.diagonal(0, 1, 2)
        matrices = system.companions[paths.regimes[step]]
        later = matrices.mT @ later @ matrices
    return np.sqrt(variances.clip(0))


def _precision(paths: FollowedPaths, step: int, at: np.ndarray) -> Float[np.ndarray, "path at at"]:
    return np.linalg.inv(paths.covariances[step][:, at][:, :, at])


def _thinned(
    weights: Float[np.ndarray, " path"], most: int, rng: np.random.Generator
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Each path is kept with the probability min(1, weight / threshold), and no path twice."""
    weights = weights / weights.sum()
    if len(possible := np.flatnonzero(weights > 1e-300)) <= most:
        return possible, weights[possible]
    ascending = np.sort(weights)
    threshold = (ascending.cumsum()[::-1][:most] / np.arange(most, 0, -1)).min()
    reached = np.minimum(weights / threshold, 1).cumsum() + rng.uniform()
    kept = np.flatnonzero(np.diff(np.floor(reached), prepend=0) > 0)
    weights = np.maximum(weights[kept], threshold)
    return kept, weights / weights.sum()


def _times(matrices: np.ndarray, vectors: np.ndarray) -> Float[np.ndarray, "path row"]:
    """Each path's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]
