"""Counts."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.arrays import Array, namespace
from jaxhmm.models.experts import Linear, as_expert, is_constant
from jaxhmm.models.family import Family, Output, Targets
from jaxhmm.models.parameters import Parameter
from jaxhmm.models.values import evolve


class Poisson(Family):
    """Independent Poisson counts with rates `exp(expert(regressors))`.

    A number or a vector in place of the expert is the rate itself.
    """

    discrete: ClassVar[bool] = True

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

    def _describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        if not is_constant(self.expert):
            return super()._describe(regressors, targets)
        names = ["rate"] if len(targets) == 1 else [f"rate({name})" for name in targets]
        return [Parameter(name, "bias") for name in names]

    def _natural(self) -> Self:
        return self._map_constant(namespace(self.expert).exp)

    def _from_natural(self) -> Self:
        return self._map_constant(_log_rate)

    def _map_constant(self, function: Any) -> Self:
        if not (isinstance(self.expert, Linear) and is_constant(self.expert)):
            return self
        return evolve(self, expert=evolve(self.expert, bias=function(self.expert.bias)))


def _log_rate(rate: Any) -> Any:
    if isinstance(rate, np.ndarray) and not (rate >= 0).all():
        raise ValueError(f"A Poisson rate cannot be {rate}.")
    xp = namespace(rate)
    return xp.log(xp.maximum(rate, 1e-30))
