"""Successes in a known number of trials."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln
from jaxtyping import PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import parameter
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.experts.trials import Trials
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import (
    Columnwise,
    average,
    with_started_expert,
)
from jaxhmm.support.arrays import Array


class Binomial(Columnwise):
    """The successes in so many `trials`. The expert gives the log-odds of one.

    A number or a vector in place of `expert` is the probability itself.
    """

    trials: Trials = parameter("trials")

    discrete: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Binomial(trials, logistic(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "probability", "logit"

    def __init__(self, expert: Any, trials: Any):
        self.expert, self.trials = as_expert(expert, link=self.constant_output), Trials.of(trials)
        if not self.trials.are_known:
            raise ValueError("Binomial needs the number of trials.")

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        return cls(new_expert(data.targets.shape[1]), options["trials"])

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        log_odds, failures = output[:-1], output[-1:] - targets
        ways = gammaln(output[-1:] + 1) - gammaln(targets + 1) - gammaln(failures + 1)
        return ways - targets * jax.nn.softplus(-log_odds) - failures * jax.nn.softplus(log_odds)

    def mean(self, output: Output) -> Targets:
        return output[-1:] * jax.nn.sigmoid(output[:-1])

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        chance = jax.nn.sigmoid(output[:-1])
        return jax.random.binomial(key, output[-1:], chance, chance.shape, output.dtype)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return binomial_cdf(values, output[-1:], jax.nn.sigmoid(-output[:-1]))

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log((targets + 0.5) / (self._most(targets) - targets + 0.5))

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        shares = (average(targets, weights) + 0.02) / (self._most(targets) + 0.04)
        return with_started_expert(self, regressors, targets, weights, rng, shares)[0]

    def _most(self, targets: np.ndarray) -> float:
        return self.trials.total or targets.max()


def binomial_cdf(values: Targets, trials: Array, chance_of_failure: Targets) -> Targets:
    successes = jnp.floor(values).clip(0)
    below = betainc((trials - successes).clip(1), successes + 1, chance_of_failure)
    return jnp.where(values < 0, 0, jnp.where(values >= trials, 1, below))
