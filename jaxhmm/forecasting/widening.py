"""The density several steps ahead, where few simulated paths come near the value.

The plain estimate averages the last step's density over the paths. It is a kernel estimate whose
bandwidth is the one-step noise, so its log is far too low if the paths spread much wider than that.
The kernels are then widened, and their centres drawn in so that the mean and the covariance stay as
they were (Liu and West, 2001). A normal distribution is left unchanged by that, at any width.
"""

import numpy as np
from jaxtyping import Float

from jaxhmm.forecasting import pointwise
from jaxhmm.forecasting.components import ByComponent, Components
from jaxhmm.forecasting.distribution import Values

# The shares of the centres' variance that are moved into the kernels, tried in turn.
SHARES = np.array([0, 0.001, 0.004, 0.016, 0.06, 0.2, 0.5, 1])
# An estimate that rests on so many paths is good to a fifth, and no wider kernel is tried.
ENOUGH_PATHS = 25

Matrices = Float[np.ndarray, "row target target"]


def best_of(estimates: Float[np.ndarray, "row share 2"]) -> Float[np.ndarray, "row 2"]:
    """Of the estimates up to the first with enough paths, the one with the highest lower bound.

    So a narrow peak that a few paths have found is not smoothed away, and one path's luck does not count.
    """
    paths = np.nan_to_num(estimates[..., 1]).clip(1)
    is_enough = paths >= ENOUGH_PATHS
    bounds = estimates[..., 0] - 2 / np.sqrt(paths)
    is_tried = (is_enough.cumsum(1) - is_enough == 0) & ~np.isnan(bounds) & (paths >= 2)
    return estimates[np.arange(len(paths)), np.where(is_tried, bounds, -np.inf).argmax(1)]


def widened_log_densities(
    components: Components, levels: Values
) -> Float[np.ndarray, "row share 2"]:
    """The estimate for each of `SHARES`, with its effective number of paths. Noise must be additive."""
    means = components.each(pointwise.mean)
    middle = components.average(means + components.shift).T[..., None]
    departures = means + components.shift - middle
    between = _scatter(components, departures)
    within = _scatter(components, components.each(pointwise.sample) - means)
    narrow = _root(within)

    def estimate(share: float) -> np.ndarray:
        # It takes a departure from a widened kernel's centre to the same one under the noise.
        shrink = narrow @ np.linalg.inv(_root(within + share * between))
        errors = levels.T[..., None] - middle - np.sqrt(1 - share) * departures
        values = means + np.einsum("rij,mkjrp->mkirp", shrink, errors)
        log_jacobian = np.log(shrink.diagonal(0, 1, 2)).sum(1, keepdims=True)
        return components.summed(
            components.each(pointwise.log_density, values)[:, :, 0] + log_jacobian
        )

    return np.stack([estimate(share) for share in SHARES], 1)


def _scatter(components: Components, errors: ByComponent) -> Matrices:
    return np.einsum("mkrp,mkirp,mkjrp->rij", components.weights, errors, errors)


def _root(matrices: Matrices) -> Matrices:
    """The Cholesky factors, with NaN for a matrix that has none, as when paths have exploded."""
    identity = np.eye(matrices.shape[1])
    sizes = np.sqrt(matrices.diagonal(0, 1, 2))[..., None]
    correlations = np.nan_to_num(matrices / sizes / sizes.mT, nan=0, posinf=0, neginf=0)
    is_sound = (np.linalg.eigvalsh(correlations).min(1) > 1e-12)[:, None, None]
    return np.where(
        is_sound, sizes * np.linalg.cholesky(np.where(is_sound, correlations, identity)), np.nan
    )
