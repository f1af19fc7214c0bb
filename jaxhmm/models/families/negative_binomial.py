"""Counts that vary more than Poisson's."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.models.declarations import parameter
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import (
    Columnwise,
    average,
    stored,
    with_started_expert,
)
from jaxhmm.models.families.sampling import draw_counts, draw_log_gamma
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array


class NegativeBinomial(Columnwise):
    """Counts with the mean `exp(expert(regressors))`, and the variance mean + mean² / `size`.

    A number or a vector in place of `expert` is the mean itself. A large size is Poisson's distribution.
    """

    log_size: Float[Array, " target"] = parameter("size", transform="log", bounds=(1e-4, 1e7))

    discrete: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ NegativeBinomial(mean exp(f(x[t])), size)"
    constant: ClassVar[tuple[str, str]] = "mean", "log"

    def __init__(self, expert: Any, size: Any = 1.0):
        self.expert = as_expert(expert, link=self.constant_output)
        self.log_size = stored("size", "log", size, self.expert.count_outputs() or 1)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        size, log_odds = jnp.exp(self.log_size)[:, None], output - self.log_size[:, None]
        ways = gammaln(targets + size) - gammaln(size) - gammaln(targets + 1)
        return ways - size * jax.nn.softplus(log_odds) - targets * jax.nn.softplus(-log_odds)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        (mixing_key, count_key), log_size = jax.random.split(key), self.log_size[:, None]
        mixing = draw_log_gamma(jnp.broadcast_to(jnp.exp(log_size), output.shape), mixing_key)
        return draw_counts(output - log_size + mixing, count_key)

    def cdf(self, output: Output, values: Targets) -> Targets:
        log_size = self.log_size[:, None]
        below = betainc(
            jnp.exp(log_size), jnp.floor(values.clip(0)) + 1, jax.nn.sigmoid(log_size - output)
        )
        return jnp.where(values < 0, 0, below)

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log(targets + 0.5)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        means = average(targets, weights) + 0.01
        started, output = with_started_expert(self, regressors, targets, weights, rng, means)
        mean = np.exp(output)
        excess = average(np.square(targets - mean) - mean, weights) / average(mean**2, weights)
        return evolve(started, log_size=-np.log(excess.clip(0.03, 5)))
