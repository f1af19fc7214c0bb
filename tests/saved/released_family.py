"""A family as the first release's manual wrote it, with none of the later hooks."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jaxhmm as jh


class NegativeBinomial(jh.Family):
    """Overdispersed counts: mean exp(output), variance mean + mean² / size."""

    log_size: jax.Array
    discrete: ClassVar[bool] = True

    def __init__(self, expert, size=5.0):
        self.expert, self.log_size = expert, np.log([size])

    def log_density(self, output, targets):
        log_size = self.log_size[:, None]
        size, log_total = jnp.exp(log_size), jnp.logaddexp(log_size, output)
        ways = gammaln(targets + size) - gammaln(size) - gammaln(targets + 1)
        return (ways + size * (log_size - log_total) + targets * (output - log_total)).sum(0)

    def mean(self, output):
        return jnp.exp(output)

    def sample(self, output, key):
        gamma_key, poisson_key = jax.random.split(key)
        size = jnp.exp(self.log_size[0])
        rate = jnp.exp(output) * jax.random.gamma(gamma_key, size, output.shape) / size
        return jax.random.poisson(poisson_key, rate).astype(float)

    def link(self, targets):
        return np.log(targets + 0.5)
