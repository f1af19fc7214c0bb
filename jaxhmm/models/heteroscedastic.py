"""Gaussian noise whose scale depends on the regressors."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.arrays import Array, namespace
from jaxhmm.models.elliptical import HALF_LOG_TWO_PI
from jaxhmm.models.experts import Expert, Sample, as_expert
from jaxhmm.models.family import Family, Output, Targets
from jaxhmm.models.parameters import Parameter
from jaxhmm.models.values import Affine, evolve


class Heteroscedastic(Family):
    """`target = expert(x) + exp(log_scale(x)) * noise`, independently for each target.

    `log_scale` is a second expert, the variance network. The exponential keeps every scale positive.
    """

    log_scale: Expert

    _standardises_targets: ClassVar[bool] = True

    def __init__(self, expert: Any, log_scale: Any):
        self.expert, self.log_scale = as_expert(expert), as_expert(log_scale)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        mean, log_scale = jnp.split(output, 2)
        standard = (targets - mean) * jnp.exp(-log_scale)
        return -(standard**2 / 2 + log_scale + HALF_LOG_TWO_PI).sum(0)

    def mean(self, output: Output) -> Targets:
        return jnp.split(output, 2)[0]

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mean, log_scale = jnp.split(output, 2)
        return mean + jnp.exp(log_scale) * jax.random.normal(key, mean.shape, mean.dtype)

    def cdf(self, output: Output, values: Targets) -> Targets:
        mean, log_scale = jnp.split(output, 2)
        return ndtr((values - mean) * jnp.exp(-log_scale))

    @property
    def _experts(self) -> tuple[Expert, ...]:
        return self.expert, self.log_scale

    def _output(self, regressors: Float[Array, "regressor time"]) -> Output:
        parts = [self.expert(regressors), self.log_scale(regressors)]
        return namespace(parts).concatenate(parts)

    def _smallest_log_scale(self, output: Output) -> Float[Array, " time"]:
        return output[len(output) // 2 :].min(0)

    def _rescale(self, regressors: Affine, targets: Affine) -> Self:
        logs = Affine(namespace(targets).log(targets.scale), np.ones(len(targets.scale)))
        log_scale = self.log_scale.rescale(regressors, logs)
        return evolve(super()._rescale(regressors, targets), log_scale=log_scale)

    def _start(self, sample: Sample, rng: np.random.Generator) -> Self:
        started = super()._start(sample, rng)
        errors = np.abs(sample.outputs - np.asarray(started.expert(sample.inputs)))
        typical = (errors @ sample.weights / sample.weights.sum())[:, None]
        spread = sample._replace(outputs=np.log(errors + 0.4 * typical + 1e-12))
        return evolve(started, log_scale=self.log_scale.start(spread, rng))

    def _describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        scale = self.log_scale.describe(regressors, targets)
        scale = [parameter._replace(name=f"log_scale:{parameter.name}") for parameter in scale]
        return self.expert.describe(regressors, targets) + scale
