"""Gaussian noise whose scale depends on the regressors."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import Unit, parameter
from jaxhmm.models.experts.base import Expert, Sample
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families.base import Family, Output, Present, Targets
from jaxhmm.models.families.gaussian import HALF_LOG_TWO_PI, normal_deficit
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array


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

    def __init__(self, expert: Any, log_scale: Any):
        self.expert, self.log_scale = as_expert(expert), as_expert(log_scale)

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        if options["covariance"] == "spherical":
            raise ValueError(
                "A heteroscedastic family has a scale for each target, and is not spherical."
            )
        targets = data.targets.shape[1]
        return cls(new_expert(targets), new_expert(targets, options["variance_hidden"]))

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return _cell_log_densities(output, targets).sum(0)

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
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

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        started = super().starting_values(regressors, targets, weights, rng)
        errors = np.abs(targets - np.asarray(started.expert(regressors)))
        typical = (errors @ weights / weights.sum())[:, None]
        spread = Sample(regressors, np.log(errors + 0.4 * typical + 1e-12), weights)
        return evolve(started, log_scale=self.log_scale.start(spread, rng))


def _cell_log_densities(output: Output, targets: Targets) -> Targets:
    mean, log_scale = jnp.split(output, 2)
    standard = (targets - mean) * jnp.exp(-log_scale)
    return -(standard**2 / 2 + log_scale + HALF_LOG_TWO_PI)
