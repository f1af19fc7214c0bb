"""Yes or no."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxhmm.data.links import Links
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import (
    Columnwise,
    average,
    with_started_expert,
)


class Bernoulli(Columnwise):
    """Targets that are 0 or 1. The expert gives the log-odds of a 1.

    A number or a vector in place of `expert` is the probability itself.
    """

    discrete: ClassVar[bool] = True
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Bernoulli(logistic(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "probability", "logit"

    def __init__(self, expert: Any):
        self.expert = as_expert(expert, link=self.constant_output)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        logs = jax.nn.log_sigmoid((2 * targets - 1) * output)
        return jnp.where((targets == 0) | (targets == 1), logs, -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jax.nn.sigmoid(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return jax.random.bernoulli(key, jax.nn.sigmoid(output)).astype(output.dtype)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return jnp.where(values < 0, 0, jnp.where(values < 1, jax.nn.sigmoid(-output), 1))

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return (targets == 0) | (targets == 1)

    def link(self, targets: np.ndarray) -> np.ndarray:
        return 4 * targets - 2

    def lag_links(self) -> Links:
        return (("",),) * self.count_targets()

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        shares = average(targets, weights).clip(0.02, 0.98)
        return with_started_expert(self, regressors, targets, weights, rng, shares)[0]
