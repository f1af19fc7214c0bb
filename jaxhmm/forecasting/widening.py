"""The density several steps ahead, where few simulated paths come near the value.

The plain estimate averages the last step's density over the paths. It is a kernel estimate whose
bandwidth is the one-step noise, so its log is far too low if the paths spread much wider than that.
The kernels are then widened, and their centres drawn in so that the mean and the covariance stay as
they were (Liu and West, 2001). A normal distribution is left unchanged by that, at any width.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.forecasting.components import Components, Values, summed
from jaxhmm.models.families.base import Family
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over

# The shares of the centres' variance that are moved into the kernels, tried in turn.
SHARES = np.array([0, 0.001, 0.004, 0.016, 0.06, 0.2, 0.5, 1])
# An estimate that rests on so many paths is good to a fifth, and no wider kernel is tried.
ENOUGH_PATHS = 25

Matrices = Float[Array, "row target target"]


def best_of(estimates: Float[np.ndarray, "row share 2"]) -> Float[np.ndarray, "row 2"]:
    """Of the estimates up to the first with enough paths, the one with the highest lower bound.

    So a narrow peak that a few paths have found is not smoothed away, and one path's luck does not count.
    """
    paths = np.nan_to_num(estimates[..., 1]).clip(1)
    is_enough = paths >= ENOUGH_PATHS
    bounds = estimates[..., 0] - 2 / np.sqrt(paths)
    is_tried = (is_enough.cumsum(1) - is_enough == 0) & ~np.isnan(bounds) & (paths >= 2)
    return estimates[np.arange(len(paths)), np.where(is_tried, bounds, -np.inf).argmax(1)]


@compiled_once_over
def widened_log_densities(components: Components, values: Values) -> Float[Array, "row share 2"]:
    """The estimate for each of `SHARES`, with its effective number of paths. Noise must be additive."""
    centres = components.each(lambda family, output: family.mean(output))
    draws = components.each(lambda family, output: family.sample(output, jax.random.key(0)))
    mean = components.average(centres)
    between = _scatter(components, centres - mean.T[None, :, :, None])
    within = _scatter(components, draws - centres)
    narrow, paths = _cholesky(within), components.weights.shape[3]

    def estimate(share: Array) -> Array:
        # It takes a departure from a widened kernel's centre to the same one under the noise.
        shrink = narrow @ _inverse(_cholesky(within + share * between))
        matrices = shrink.transpose(1, 2, 0).repeat(paths, 2)
        value, middle = components.on_paths(values), components.on_paths(mean)

        def of_component(family: Family, output: Array) -> Array:
            centre = family.mean(output)
            departure = value - middle - jnp.sqrt(1 - share) * (centre - middle)
            return family.log_density(output, centre + (matrices * departure[None]).sum(1))

        log_jacobian = jnp.log(shrink.diagonal(0, 1, 2)).sum(1)
        return summed(components, components.each(of_component) + log_jacobian[None, :, None])

    return jax.lax.map(estimate, jnp.asarray(SHARES)).swapaxes(0, 1)


def _scatter(components: Components, errors: Float[Array, "component target row path"]) -> Matrices:
    return jnp.einsum("crp,cirp,cjrp->rij", components.flat_weights, errors, errors)


def _cholesky(matrices: Matrices) -> Matrices:
    return jnp.sqrt(matrices) if matrices.shape[1] == 1 else jnp.linalg.cholesky(matrices)


def _inverse(lower: Matrices) -> Matrices:
    return 1 / lower if lower.shape[1] == 1 else jnp.linalg.inv(lower)
