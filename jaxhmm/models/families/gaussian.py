"""Normal noise."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families import elliptical
from jaxhmm.models.families.base import Output, Present, Targets
from jaxhmm.models.families.elliptical import Elliptical, Matrix
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Gaussian(Elliptical):
    """`target = expert(regressors) + noise`, with normal noise.

    `expert` is `Linear`, `MLP`, a deterministic Equinox module from one row to one prediction, or a constant
    mean. `covariance` is a matrix; a vector or a number makes it diagonal. If it is `spherical`,
    the targets keep one variance in common.
    """

    separable: ClassVar[bool] = True
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] = f(x[t]) + normal noise"

    def __init__(self, expert: Any, covariance: Any = 1.0, *, spherical: bool = False):
        self.expert = as_expert(expert)
        targets = self.expert.count_outputs() or 1
        self.log_scale, self.coupling = elliptical.decompose(covariance, targets, spherical)

    @property
    def covariance(self) -> Matrix:
        return elliptical.scatter_matrix(self)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        distance = elliptical.squared_distance(self, targets - output)
        return -distance / 2 - elliptical.log_scales(self).sum() - len(targets) * HALF_LOG_TWO_PI

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        distance, log_scale = elliptical.marginal_terms(self, targets - output, present)
        return -distance / 2 - log_scale - present.sum(0, dtype=distance.dtype) * HALF_LOG_TWO_PI

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        normal = jax.random.normal(key, output.shape, output.dtype)
        return output + elliptical.cholesky_factor(self) @ normal

    def cdf(self, output: Output, values: Targets) -> Targets:
        return ndtr((values - output) / elliptical.marginal_scales(self))

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return output + elliptical.marginal_scales(self) * ndtri(levels)

    def conditional_variance(self, output: Output) -> Targets:
        return jnp.broadcast_to(elliptical.marginal_scales(self) ** 2, output.shape)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        return normal_deficit(values - output, elliptical.marginal_scales(self))

    def precision(self) -> Matrix:
        root = elliptical.whiten(self, jnp.eye(self.count_targets(), dtype=self.log_scale.dtype))
        return root.T @ root

    def m_step(self, statistics: Array, errors: Any) -> Self:
        variances, coupling = errors.diagonal(), self.coupling
        if elliptical.is_spherical(self):
            variances = variances.mean()
        elif coupling.size:
            variances, unmix = _regress_in_turn(errors)
            coupling = -unmix[elliptical.pairs(self)]
        return evolve(self, log_scale=jnp.log(jnp.maximum(variances, 1e-30)) / 2, coupling=coupling)


def normal_deficit(distance: Array, scale: Array) -> Array:
    """The mean of max(distance - noise, 0)."""
    z = distance / scale
    return distance * ndtr(z) + scale * jnp.exp(-(z**2) / 2 - HALF_LOG_TWO_PI)


def _regress_in_turn(covariance: Matrix) -> tuple[Float[Array, " target"], Matrix]:
    """The variance that each target keeps beside those before it, and the map to those residuals.

    Unlike a Cholesky factor it exists for a singular matrix, which is how a collapse shows.
    """
    size, dtype = len(covariance), covariance.dtype
    negligible = 100 * jnp.finfo(dtype).eps * (jnp.diagonal(covariance) + jnp.finfo(dtype).eps)

    def sweep(j: Any, matrices: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        left, unmix = matrices
        applies = (jnp.arange(size) > j) & (left[j, j] > negligible[j])
        slopes = jnp.where(applies, left[:, j] / jnp.maximum(left[j, j], negligible[j]), 0)[:, None]
        return left - slopes * left[j][None], unmix - slopes * unmix[j][None]

    start = covariance, jnp.eye(size, dtype=dtype)
    left, unmix = jax.lax.fori_loop(0, size - 1, sweep, start, unroll=size <= 3)
    return left.diagonal(), unmix
