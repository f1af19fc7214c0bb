"""Heavy-tailed noise."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.models.declarations import parameter
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families import elliptical
from jaxhmm.models.families.base import Output, Present, Targets
from jaxhmm.models.families.elliptical import Elliptical, Matrix
from jaxhmm.models.families.sampling import draw_log_gamma
from jaxhmm.models.families.t_tail import beyond
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, as_floats, namespace


class StudentT(Elliptical):
    """As `Gaussian`, with multivariate Student-t noise of `dof` degrees of freedom.

    The covariance is `scatter * dof / (dof - 2)`. Estimators keep `dof` between 1 and 1,000.

    Args:
        expert, spherical: as for `Gaussian`.
    """

    log_scale: Float[Array, " target"] = parameter("scatter", transform="log_sqrt", unit=2)
    coupling: Float[Array, " pair"] = parameter("scatter", group="variance")
    log_dof: Float[Array, ""] = parameter("dof", transform="log", bounds=(1, 1000))

    equation: ClassVar[str] = "y[t] = f(x[t]) + Student-t noise"

    def __init__(self, expert: Any, scatter: Any = 1.0, dof: Any = 8.0, *, spherical: bool = False):
        self.expert = as_expert(expert)
        targets = self.expert.count_outputs() or 1
        self.log_scale, self.coupling = elliptical.decompose(scatter, targets, spherical)
        dof = as_floats(dof)
        if isinstance(dof, np.ndarray) and not (dof.shape == () and dof > 0):
            raise ValueError(f"dof must be one positive number, not {dof}.")
        self.log_dof = as_floats(namespace(dof).log(dof))

    @property
    def scatter(self) -> Matrix:
        return elliptical.scatter_matrix(self)

    @property
    def dof(self) -> Float[Array, ""]:
        return namespace(self.log_dof).exp(self.log_dof)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        distance = elliptical.squared_distance(self, targets - output)
        return self._log_density(distance, elliptical.log_scales(self).sum(), len(targets))

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        distance, log_scale = elliptical.marginal_terms(self, targets - output, present)
        return self._log_density(distance, log_scale, present.sum(0, dtype=distance.dtype))

    def _log_density(self, distance: Array, log_scale: Any, size: Any) -> Float[Array, " time"]:
        power = (self.dof + size) / 2
        constant = gammaln(power) - gammaln(self.dof / 2) - log_scale
        constant -= size * (self.log_dof + math.log(math.pi)) / 2
        return constant - power * jnp.log1p(distance / self.dof)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        if len(output) == 1:
            # Bailey's (1994) polar form needs no rejection, so it is quick to compile and to run.
            height, turn = jax.random.uniform(
                key, (2, *output.shape), output.dtype, jnp.finfo(output.dtype).tiny
            )
            radius = jnp.sqrt(self.dof * jnp.expm1(-2 / self.dof * jnp.log(height)))
            return output + elliptical.marginal_scales(self) * radius * jnp.cos(2 * jnp.pi * turn)
        normal_key, mixing_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, output.shape, output.dtype)
        log_gamma = draw_log_gamma(jnp.full_like(output[:1], self.dof / 2), mixing_key)
        mixing = jnp.sqrt(self.dof / 2) * jnp.exp(-log_gamma / 2)
        return output + elliptical.cholesky_factor(self) @ normal * mixing

    def cdf(self, output: Output, values: Targets) -> Targets:
        t = (values - output) / elliptical.marginal_scales(self)
        tail = beyond(jnp.asarray(t), self.dof)
        return jnp.where(t < 0, tail, 1 - tail)

    def quantile(self, output: Output, levels: Targets) -> Targets:
        """By Newton's method from Wallace's (1959) bound. The log of the tail is concave in log t."""
        limits, dof = jnp.finfo(jnp.result_type(levels, float)), self.dof
        tail = jnp.minimum(levels, 1 - levels).clip(limits.tiny**0.9, 0.5 - 64 * limits.eps)
        most = -0.4 * math.log(limits.tiny)  # So that t² stays finite.

        def refine(_: Any, log_t: Targets) -> Targets:
            log_tail = jnp.log(beyond(jnp.exp(log_t), dof))
            slope = jnp.exp(log_t + self._log_density(jnp.exp(2 * log_t), 0, 1) - log_tail)
            return jnp.minimum(log_t + ((log_tail - jnp.log(tail)) / slope).clip(-5, 5), most)

        exponent = jnp.minimum(ndtri(tail) ** 2 / jnp.maximum(dof - 0.5, 0.75 * dof), most)
        t = jnp.exp(jax.lax.fori_loop(0, 8, refine, jnp.log(dof * jnp.expm1(exponent)) / 2))
        return output + elliptical.marginal_scales(self) * jnp.sign(levels - 0.5) * t

    def conditional_variance(self, output: Output) -> Targets:
        factor = jnp.where(self.dof > 2, self.dof / (self.dof - 2), jnp.inf)
        return jnp.broadcast_to(factor * elliptical.marginal_scales(self) ** 2, output.shape)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        scale = elliptical.marginal_scales(self)
        t = (values - output) / scale
        tail = jnp.exp(self._log_density(t**2, 0, 1)) * (self.dof + t**2) / (self.dof - 1)
        return jnp.where(self.dof > 1, scale * (t * self.cdf(output, values) + tail), jnp.inf)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        """Start from a fit that has already discounted the outliers."""
        started = super().starting_values(regressors, targets, weights, rng)
        for _ in range(3):
            errors = targets - np.asarray(started.expert(regressors))
            distance = np.square(elliptical.whiten(started, errors)).sum(0)
            discount = (4 + len(errors)) / (4 + distance)
            started = super().starting_values(regressors, targets, weights * discount, rng)
        return evolve(started, log_dof=np.asarray(rng.uniform(np.log(3), np.log(12))))
