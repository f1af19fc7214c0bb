"""Families of real values, which are a mean plus noise: normal, Student-t, or of a varying scale."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr, ndtri
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import Unit, parameter
from jaxhmm.models.experts.base import Expert, ExpertLike, Sample
from jaxhmm.models.experts.layers import as_expert
from jaxhmm.models.families.base import Family, NewExpert, average
from jaxhmm.models.families.elliptical import Elliptical, Matrix
from jaxhmm.models.families.numerics import draw_log_gamma, draw_uniform_pair, student_tail
from jaxhmm.models.values import Data, LogDensities, Numeric, Output, Present, Rng, Targets, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Gaussian(Elliptical):
    """`target = expert(regressors) + noise`, with normal noise.

    `expert` is `Linear`, `MLP`, a deterministic Equinox module from one row to one prediction, or a constant
    mean. `covariance` is a matrix; a vector or a number makes it diagonal. If it is `spherical`,
    the targets keep one variance in common, so they should be in the same units.
    """

    separable: ClassVar[bool] = True
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] = f(x[t]) + normal noise"

    def __init__(self, expert: ExpertLike, covariance: Numeric = 1.0, *, spherical: bool = False):
        super().__init__(expert, covariance, spherical=spherical)

    @property
    def covariance(self) -> Matrix:
        return self.scatter_matrix()

    def radial_log_density(
        self, distance: Array, log_scale: Array | float, size: Array | int
    ) -> LogDensities:
        return -distance / 2 - log_scale - size * HALF_LOG_TWO_PI

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        normal = jax.random.normal(key, output.shape, output.dtype)
        return output + self.cholesky_factor() @ normal

    def cdf(self, output: Output, values: Targets) -> Targets:
        return ndtr((values - output) / self.marginal_scales())

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return output + self.marginal_scales() * ndtri(levels)

    def conditional_variance(self, output: Output) -> Targets:
        return jnp.broadcast_to(self.marginal_scales() ** 2, output.shape)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        return normal_deficit(values - output, self.marginal_scales())

    def precision(self) -> Matrix:
        root = self.whiten(jnp.eye(self.count_targets(), dtype=self.log_scale.dtype))
        return root.T @ root

    def m_step(self, statistics: Array, errors: Any) -> Self:
        variances, coupling = errors.diagonal(), self.coupling
        if self.is_spherical:
            variances = variances.mean()
        elif coupling.size:
            variances, unmix = _regress_in_turn(errors)
            coupling = -unmix[self.pairs]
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

    def sweep(j: int, matrices: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        left, unmix = matrices
        applies = (jnp.arange(size) > j) & (left[j, j] > negligible[j])
        slopes = jnp.where(applies, left[:, j] / jnp.maximum(left[j, j], negligible[j]), 0)[:, None]
        return left - slopes * left[j][None], unmix - slopes * unmix[j][None]

    start = covariance, jnp.eye(size, dtype=dtype)
    left, unmix = jax.lax.fori_loop(0, size - 1, sweep, start, unroll=size <= 3)
    return left.diagonal(), unmix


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

    def __init__(
        self,
        expert: ExpertLike,
        scatter: Numeric = 1.0,
        dof: ArrayLike = 8.0,
        *,
        spherical: bool = False,
    ):
        super().__init__(expert, scatter, spherical=spherical)
        dof = as_floats(dof)
        if isinstance(dof, np.ndarray) and not (dof.shape == () and dof > 0):
            raise ValueError(f"dof must be one positive number, not {dof}.")
        self.log_dof = as_floats(namespace(dof).log(dof))

    @property
    def scatter(self) -> Matrix:
        return self.scatter_matrix()

    @property
    def dof(self) -> Float[Array, ""]:
        return namespace(self.log_dof).exp(self.log_dof)

    def radial_log_density(
        self, distance: Array, log_scale: Array | float, size: Array | int
    ) -> LogDensities:
        power = (self.dof + size) / 2
        constant = gammaln(power) - gammaln(self.dof / 2) - log_scale
        constant -= size * (self.log_dof + math.log(math.pi)) / 2
        return constant - power * jnp.log1p(distance / self.dof)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        if len(output) == 1:
            # Bailey's (1994) polar form needs no rejection, so it is quick to compile and to run.
            height, turn = draw_uniform_pair(output, key)
            radius = jnp.sqrt(self.dof * jnp.expm1(-2 / self.dof * jnp.log(height)))
            return output + self.marginal_scales() * radius * jnp.cos(2 * jnp.pi * turn)
        normal_key, mixing_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, output.shape, output.dtype)
        log_gamma = draw_log_gamma(jnp.full_like(output[:1], self.dof / 2), mixing_key)
        mixing = jnp.sqrt(self.dof / 2) * jnp.exp(-log_gamma / 2)
        return output + self.cholesky_factor() @ normal * mixing

    def cdf(self, output: Output, values: Targets) -> Targets:
        t = (values - output) / self.marginal_scales()
        tail = student_tail(jnp.asarray(t), self.dof)
        return jnp.where(t < 0, tail, 1 - tail)

    def quantile(self, output: Output, levels: Targets) -> Targets:
        """By Newton's method from Wallace's (1959) bound. The log of the tail is concave in log t."""
        limits, dof = jnp.finfo(jnp.result_type(levels, float)), self.dof
        tail = jnp.minimum(levels, 1 - levels).clip(limits.tiny**0.9, 0.5 - 64 * limits.eps)
        most = -0.4 * math.log(limits.tiny)  # So that t² stays finite.

        def refine(_: int, log_t: Targets) -> Targets:
            log_tail = jnp.log(student_tail(jnp.exp(log_t), dof))
            slope = jnp.exp(log_t + self.radial_log_density(jnp.exp(2 * log_t), 0, 1) - log_tail)
            return jnp.minimum(log_t + ((log_tail - jnp.log(tail)) / slope).clip(-5, 5), most)

        exponent = jnp.minimum(ndtri(tail) ** 2 / jnp.maximum(dof - 0.5, 0.75 * dof), most)
        t = jnp.exp(jax.lax.fori_loop(0, 8, refine, jnp.log(dof * jnp.expm1(exponent)) / 2))
        return output + self.marginal_scales() * jnp.sign(levels - 0.5) * t

    def conditional_variance(self, output: Output) -> Targets:
        factor = jnp.where(self.dof > 2, self.dof / (self.dof - 2), jnp.inf)
        return jnp.broadcast_to(factor * self.marginal_scales() ** 2, output.shape)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        scale = self.marginal_scales()
        t = (values - output) / scale
        tail = jnp.exp(self.radial_log_density(t**2, 0, 1)) * (self.dof + t**2) / (self.dof - 1)
        return jnp.where(self.dof > 1, scale * (t * self.cdf(output, values) + tail), jnp.inf)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        """Start from a fit that has already discounted the outliers."""
        started = super().starting_values(regressors, targets, weights, rng)
        for _ in range(3):
            errors = targets - np.asarray(started.expert(regressors))
            distance = np.square(started.whiten(errors)).sum(0)
            discount = (4 + len(errors)) / (4 + distance)
            started = super().starting_values(regressors, targets, weights * discount, rng)
        return evolve(started, log_dof=np.asarray(rng.uniform(np.log(3), np.log(12))))


class Heteroscedastic(Family):
    """`target = expert(x) + exp(log_scale(x)) * noise`, independently for each target.

    `log_scale` is a second expert, the variance network. The exponential keeps every scale positive.

    Args:
        expert: gives the mean. A number is a constant mean.
    """

    log_scale: Expert = parameter("log_scale", unit="log_scale", group="variance")

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] = f(x[t]) + exp(g(x[t])) * normal noise"

    def __init__(self, expert: ExpertLike, log_scale: ExpertLike):
        self.expert, self.log_scale = as_expert(expert), as_expert(log_scale)

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
        if options["covariance"] == "spherical":
            raise ValueError(
                "A heteroscedastic family has a scale for each target, and is not spherical."
            )
        targets = data.targets.shape[1]
        return cls(new_expert(targets), new_expert(targets, options["variance_hidden"]))

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        return _cell_log_densities(output, targets).sum(0)

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
        return jnp.where(present, _cell_log_densities(output, targets), 0).sum(0)

    def mean(self, output: Output) -> Targets:
        return jnp.split(output, 2)[0]

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mean, log_scale = jnp.split(output, 2)
        return mean + jnp.exp(log_scale) * jax.random.normal(key, mean.shape, mean.dtype)

    def cdf(self, output: Output, values: Targets) -> Targets:
        mean, log_scale = jnp.split(output, 2)
        return ndtr((values - mean) * jnp.exp(-log_scale))

    def quantile(self, output: Output, levels: Targets) -> Targets:
        mean, log_scale = jnp.split(output, 2)
        return mean + jnp.exp(log_scale) * ndtri(levels)

    def conditional_variance(self, output: Output) -> Targets:
        return jnp.exp(2 * jnp.split(output, 2)[1])

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        mean, log_scale = jnp.split(output, 2)
        return normal_deficit(values - mean, jnp.exp(log_scale))

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return output[len(output) // 2 :].min(0)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        started = super().starting_values(regressors, targets, weights, rng)
        errors = np.abs(targets - np.asarray(started.expert(regressors)))
        typical = average(errors, weights)[:, None]
        spread = Sample(regressors, np.log(errors + 0.4 * typical + 1e-12), weights)
        return evolve(started, log_scale=self.log_scale.start(spread, rng))


def _cell_log_densities(output: Output, targets: Targets) -> Targets:
    mean, log_scale = jnp.split(output, 2)
    standard = (targets - mean) * jnp.exp(-log_scale)
    return -(standard**2 / 2 + log_scale + HALF_LOG_TWO_PI)
