"""Families that add noise of a constant shape to the expert's output: Gaussian and Student-t."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln, ndtr
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.arrays import Array, as_floats, namespace, product
from jaxhmm.models.experts import Sample, as_expert, n_outputs
from jaxhmm.models.family import Family, Output, Targets
from jaxhmm.models.parameters import Parameter
from jaxhmm.models.values import Affine, evolve

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Elliptical(Family):
    """Noise whose scatter matrix is held as a chain of regressions.

    Target i's error is regressed on the errors before it, with coefficients `coupling`, and what
    is left has scale `exp(log_scale[i])`. Any values give a valid matrix, and the density needs
    no linear solve. A diagonal matrix has no couplings.
    """

    log_scale: Float[Array, " target"]
    coupling: Float[Array, " pair"]

    _standardises_targets: ClassVar[bool] = True
    _words: ClassVar[tuple[str, str]] = ("variance", "covariance")

    def mean(self, output: Output) -> Targets:
        return output

    @property
    def _n_targets(self) -> int:
        return self.log_scale.shape[-1]

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self._n_targets if self.coupling.shape[-1] else 0, -1)

    def _whiten(self, errors: Targets) -> Targets:
        if len(errors) != self._n_targets:
            raise ValueError(f"The noise has {self._n_targets} target(s), the data {len(errors)}.")
        xp = namespace(self.log_scale, errors)
        if self.coupling.size:
            errors = errors - product(self._regressions()[:, :-1], errors[:-1])
        return errors * xp.exp(-self.log_scale)[:, None]

    def _regressions(self) -> Float[Array, "target target"]:
        """`coupling` as a strictly lower triangular matrix."""
        return _scatter(self.coupling, self._pairs, self._n_targets)

    def _factor(self) -> Float[Array, "target target"]:
        """The Cholesky factor of the scatter matrix."""
        xp = namespace(self.log_scale)
        rows = list(xp.diag(xp.exp(self.log_scale)))
        for coefficient, i, j in zip(self.coupling, *self._pairs, strict=True):
            rows[i] = rows[i] + coefficient * rows[j]
        return xp.stack(rows)

    def _matrix(self) -> Float[Array, "target target"]:
        return self._factor() @ self._factor().T

    def _smallest_log_scale(self, output: Output) -> Float[Array, " time"]:
        return namespace(output, self).full(output.shape[-1], self.log_scale.min())

    def _rescale(self, regressors: Affine, targets: Affine) -> Self:
        i, j = self._pairs
        return evolve(
            super()._rescale(regressors, targets),
            log_scale=self.log_scale - namespace(targets).log(targets.scale),
            coupling=self.coupling * targets.scale[j] / targets.scale[i],
        )

    def _start(self, sample: Sample, rng: np.random.Generator) -> Self:
        started = super()._start(sample, rng)
        errors = sample.outputs - np.asarray(started.expert(sample.inputs))
        scatter = (errors * sample.weights) @ errors.T / sample.weights.sum()
        if not np.isfinite(scatter).all():
            return started
        scatter += np.diag(1e-6 * np.diag(scatter) + 1e-16)
        log_scale, coupling = _decompose(scatter if self.coupling.size else np.diag(scatter))
        return evolve(started, log_scale=log_scale, coupling=coupling)

    def _describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        own, cross = self._words
        scales = [own] if len(targets) == 1 else [f"{own}({name})" for name in targets]
        pairs = [f"{cross}({targets[j]},{targets[i]})" for i, j in zip(*self._pairs, strict=True)]
        return [
            *self.expert.describe(regressors, targets),
            *(Parameter(name, "log_scale") for name in scales),
            *(Parameter(name, "coupling") for name in pairs),
        ]

    def _natural(self) -> Self:
        matrix = self._matrix()
        return evolve(self, log_scale=matrix.diagonal(), coupling=matrix[self._pairs])

    def _from_natural(self) -> Self:
        lower = self._regressions()
        matrix = np.diag(self.log_scale) + lower + lower.T if self.coupling.size else self.log_scale
        log_scale, coupling = _decompose(matrix)
        return evolve(self, log_scale=log_scale, coupling=coupling)


class Gaussian(Elliptical):
    """`target = expert(regressors) + noise`, with normal noise.

    `expert` is `Linear`, `MLP`, any Equinox module from one row to one prediction, or a constant
    mean. `covariance` is a matrix; a vector or a number makes it diagonal.
    """

    def __init__(self, expert: Any, covariance: Any = 1.0):
        self.expert = as_expert(expert)
        self.log_scale, self.coupling = _decompose(_spread(covariance, n_outputs(self.expert)))

    @property
    def covariance(self) -> Float[Array, "target target"]:
        return self._matrix()

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        distance = _squared_norm(self._whiten(targets - output))
        return -distance / 2 - self.log_scale.sum() - len(targets) * HALF_LOG_TWO_PI

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return output + self._factor() @ jax.random.normal(key, output.shape, output.dtype)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return ndtr((values - output) / jnp.sqrt(self._matrix().diagonal())[:, None])


class StudentT(Elliptical):
    """As `Gaussian`, with multivariate Student-t noise of `dof` degrees of freedom.

    The covariance is `scatter * dof / (dof - 2)`. Estimators keep `dof` between 1 and 1,000.
    """

    log_dof: Float[Array, ""]

    _words: ClassVar[tuple[str, str]] = ("scatter", "scatter")

    def __init__(self, expert: Any, scatter: Any = 1.0, dof: Any = 8.0):
        self.expert = as_expert(expert)
        self.log_scale, self.coupling = _decompose(_spread(scatter, n_outputs(self.expert)))
        dof = as_floats(dof)
        if isinstance(dof, np.ndarray) and not (dof.shape == () and dof > 0):
            raise ValueError(f"dof must be one positive number, not {dof}.")
        self.log_dof = as_floats(namespace(dof).log(dof))

    @property
    def scatter(self) -> Float[Array, "target target"]:
        return self._matrix()

    @property
    def dof(self) -> Float[Array, ""]:
        return namespace(self.log_dof).exp(self.log_dof)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        distance, power = (
            _squared_norm(self._whiten(targets - output)),
            (self.dof + len(targets)) / 2,
        )
        constant = gammaln(power) - gammaln(self.dof / 2) - self.log_scale.sum()
        constant -= len(targets) * (self.log_dof + math.log(math.pi)) / 2
        return constant - power * jnp.log1p(distance / self.dof)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        normal_key, mixing_key = jax.random.split(key)
        normal = self._factor() @ jax.random.normal(normal_key, output.shape, output.dtype)
        mixing = jax.random.chisquare(mixing_key, self.dof, (1, output.shape[1]), output.dtype)
        return output + normal * jnp.sqrt(self.dof / mixing)

    def cdf(self, output: Output, values: Targets) -> Targets:
        t = (values - output) / jnp.sqrt(self._matrix().diagonal())[:, None]
        tail = betainc(self.dof / 2, 0.5, self.dof / (self.dof + t**2)) / 2
        return jnp.where(t < 0, tail, 1 - tail)

    def _start(self, sample: Sample, rng: np.random.Generator) -> Self:
        """Start from a fit that has already discounted the outliers."""
        started = super()._start(sample, rng)
        for _ in range(3):
            errors = sample.outputs - np.asarray(started.expert(sample.inputs))
            discount = (4 + len(errors)) / (4 + np.square(started._whiten(errors)).sum(0))
            started = super()._start(sample._replace(weights=sample.weights * discount), rng)
        return evolve(started, log_dof=np.asarray(rng.uniform(np.log(3), np.log(12))))

    def _describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        return [*super()._describe(regressors, targets), Parameter("dof", "log_dof")]

    def _natural(self) -> Self:
        return evolve(super()._natural(), log_dof=self.dof)

    def _from_natural(self) -> Self:
        return evolve(super()._from_natural(), log_dof=np.asarray(np.log(self.log_dof)))


def _squared_norm(errors: Targets) -> Float[Array, " time"]:
    # Added row by row, so that XLA fuses the sum with the arithmetic around it.
    return reduce(operator.add, [errors[i] ** 2 for i in range(len(errors))])


def _scatter(values: Array, pairs: tuple[np.ndarray, np.ndarray], size: int) -> Array:
    slots = np.zeros((size, size), int)
    slots[pairs] = np.arange(1, len(values) + 1)
    xp = namespace(values)
    return xp.concatenate([xp.zeros(1, values.dtype), values])[slots]


def _spread(covariance: Any, targets: int) -> Any:
    covariance = as_floats(covariance)
    return covariance * np.ones(targets) if covariance.ndim == 0 else covariance


def _decompose(matrix: Any) -> tuple[Any, Any]:
    """`log_scale` and `coupling` for a matrix, or for the vector of a diagonal one."""
    xp = namespace(matrix)
    if xp is np:
        square = np.diag(matrix) if matrix.ndim == 1 else matrix
        symmetric = square.shape == square.T.shape and np.allclose(square, square.T, atol=0)
        if not (square.ndim == 2 and symmetric and np.linalg.eigvalsh(square).min() > 0):
            raise ValueError(f"A covariance must be symmetric and positive definite, not {matrix}.")
    if matrix.ndim == 1:
        return xp.log(matrix) / 2, xp.zeros(0)
    factor = xp.linalg.cholesky(matrix)
    scale = factor.diagonal()
    return xp.log(scale), -(scale[:, None] * xp.linalg.inv(factor))[np.tril_indices(len(scale), -1)]
