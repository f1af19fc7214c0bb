"""Counts."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.linear import Linear, is_constant
from jaxhmm.models.experts.wrapped import as_expert
from jaxhmm.models.families.base import Family, Output, Targets
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, namespace


class Poisson(Family):
    """Independent Poisson counts with rates `exp(expert(regressors))`.

    A number or a vector in place of the expert is the rate itself.
    """

    discrete: ClassVar[bool] = True
    separable: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Poisson(exp(f(x[t])))"

    def __init__(self, expert: Any):
        self.expert = as_expert(expert, link=_log_rate)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return (targets * output - jnp.exp(output) - gammaln(targets + 1)).sum(0)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        # JAX's sampler works in float32, too coarse for large rates, where the normal law serves.
        rate = jnp.exp(jnp.minimum(output, 40))  # An explosive path stays a number.
        exact = jax.random.poisson(key, jnp.minimum(rate, 1e5)).astype(rate.dtype)
        normal = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(key, rate.shape, rate.dtype))
        return jnp.where(rate < 1e5, exact, normal)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return jnp.where(values < 0, 0, gammaincc(jnp.floor(values.clip(0)) + 1, jnp.exp(output)))

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log(targets + 0.5)

    def count_targets(self) -> int:
        return self.expert.count_outputs() or 1

    def m_step(self, statistics: Array, errors: Any) -> Self:
        return evolve(self, expert=evolve(self.expert, bias=_log_rate(statistics)))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        described = super().describe(regressors, targets)
        if is_constant(self.expert):
            names = ["rate"] if len(targets) == 1 else [f"rate({name})" for name in targets]
            for i, name in enumerate(names):
                described[i] = described[i]._replace(name=name, transform="log")
        return described

    def as_reported(self) -> Self:
        return super().as_reported()._map_constant(namespace(self.expert).exp)

    def from_reported(self) -> Self:
        return super().from_reported()._map_constant(_log_rate)

    def _map_constant(self, function: Any) -> Self:
        if not (isinstance(self.expert, Linear) and is_constant(self.expert)):
            return self
        return evolve(self, expert=evolve(self.expert, bias=function(self.expert.bias)))


def _log_rate(rate: Any) -> Any:
    if isinstance(rate, np.ndarray) and not (rate >= 0).all():
        raise ValueError(f"A Poisson rate cannot be {rate}.")
    xp = namespace(rate)
    return xp.log(xp.maximum(rate, 1e-30))
