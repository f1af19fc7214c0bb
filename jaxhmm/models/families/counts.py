"""Families of counts: Poisson and negative binomial ones, and the successes in one trial or in many."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaincc, gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import parameter
from jaxhmm.models.experts.base import ExpertLike, Sample, Trials
from jaxhmm.models.families.base import NewExpert, average
from jaxhmm.models.families.columnwise import Columnwise
from jaxhmm.models.families.numerics import draw_counts, draw_log_gamma
from jaxhmm.models.values import Data, Numeric, Output, Rng, Targets, evolve
from jaxhmm.support.arrays import Array, namespace


class Poisson(Columnwise):
    """Independent Poisson counts with rates `exp(expert(regressors))`.

    A number or a vector in place of `expert` is the rate itself.
    """

    discrete: ClassVar[bool] = True
    separable: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Poisson(exp(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "rate", "log"
    link_lags: ClassVar[bool] = False

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        return targets * output - jnp.exp(output) - gammaln(targets + 1)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return draw_counts(output, key)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return jnp.where(values < 0, 0, gammaincc(jnp.floor(values.clip(0)) + 1, jnp.exp(output)))

    def link(self, targets: Data) -> np.ndarray:
        return np.log(targets + 0.5)

    def m_step(self, statistics: Array, errors: Array | None) -> Self:
        return evolve(self, expert=evolve(self.expert, bias=self.constant_output(statistics)))

    @classmethod
    def constant_output(cls, value: Array) -> Array:
        if isinstance(value, np.ndarray) and not (value >= 0).all():
            raise ValueError(f"A Poisson rate cannot be {value}.")
        xp = namespace(value)
        return xp.log(xp.maximum(value, 1e-30))


class NegativeBinomial(Columnwise):
    """Counts with the mean `exp(expert(regressors))`, and the variance mean + mean² / `size`.

    A number or a vector in place of `expert` is the mean itself. A large size is Poisson's distribution.
    """

    log_size: Float[Array, " target"] = parameter("size", transform="log", bounds=(1e-4, 1e7))

    discrete: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ NegativeBinomial(mean exp(f(x[t])), size)"
    constant: ClassVar[tuple[str, str]] = "mean", "log"

    def __init__(self, expert: ExpertLike, size: Numeric = 1.0):
        super().__init__(expert)
        self.log_size = self.log_for_each_target("size", size)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        size, log_odds = jnp.exp(self.log_size)[:, None], output - self.log_size[:, None]
        ways = gammaln(targets + size) - gammaln(size) - gammaln(targets + 1)
        return ways - size * jax.nn.softplus(log_odds) - targets * jax.nn.softplus(-log_odds)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mixing_key, count_key = jax.random.split(key)
        log_size = self.log_size[:, None]
        mixing = draw_log_gamma(jnp.broadcast_to(jnp.exp(log_size), output.shape), mixing_key)
        return draw_counts(output - log_size + mixing, count_key)

    def cdf(self, output: Output, values: Targets) -> Targets:
        log_size, counts = self.log_size[:, None], jnp.floor(values.clip(0))
        below = betainc(jnp.exp(log_size), counts + 1, jax.nn.sigmoid(log_size - output))
        return jnp.where(values < 0, 0, below)

    def link(self, targets: Data) -> np.ndarray:
        return np.log(targets + 0.5)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        means = average(targets, weights) + 0.01
        started, output = self.with_started_expert(Sample(regressors, targets, weights), rng, means)
        mean = np.exp(output)
        excess = average(np.square(targets - mean) - mean, weights) / average(mean**2, weights)
        return evolve(started, log_size=-np.log(excess.clip(0.03, 5)))


class Bernoulli(Columnwise):
    """Targets that are 0 or 1. The expert gives the log-odds of a 1.

    A number or a vector in place of `expert` is the probability itself.
    """

    discrete: ClassVar[bool] = True
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Bernoulli(logistic(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "probability", "logit"
    lag_link: ClassVar[tuple[str, ...]] = ("",)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        logs = jax.nn.log_sigmoid((2 * targets - 1) * output)
        return jnp.where((targets == 0) | (targets == 1), logs, -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jax.nn.sigmoid(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return jax.random.bernoulli(key, jax.nn.sigmoid(output)).astype(output.dtype)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return jnp.where(values < 0, 0, jnp.where(values < 1, jax.nn.sigmoid(-output), 1))

    def supports(self, targets: Data) -> np.ndarray:
        return (targets == 0) | (targets == 1)

    def link(self, targets: Data) -> np.ndarray:
        return 4 * targets - 2

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        shares = average(targets, weights).clip(0.02, 0.98)
        return self.with_started_expert(Sample(regressors, targets, weights), rng, shares)[0]


class Binomial(Columnwise):
    """The successes in so many `trials`. The expert gives the log-odds of one.

    A number or a vector in place of `expert` is the probability itself.
    """

    trials: Trials = parameter("trials")

    discrete: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Binomial(trials, logistic(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "probability", "logit"

    def __init__(self, expert: ExpertLike, trials: Trials | int):
        super().__init__(expert)
        self.trials = Trials.of(trials)
        if not self.trials.are_known:
            raise ValueError("Binomial needs the number of trials.")

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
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

    def link(self, targets: Data) -> np.ndarray:
        return np.log((targets + 0.5) / (self._most(targets) - targets + 0.5))

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        shares = (average(targets, weights) + 0.02) / (self._most(targets) + 0.04)
        return self.with_started_expert(Sample(regressors, targets, weights), rng, shares)[0]

    def _most(self, targets: Data) -> float:
        return self.trials.total or targets.max()


def binomial_cdf(values: Targets, trials: Array, chance_of_failure: Targets) -> Targets:
    successes = jnp.floor(values).clip(0)
    below = betainc((trials - successes).clip(1), successes + 1, chance_of_failure)
    return jnp.where(values < 0, 0, jnp.where(values >= trials, 1, below))
