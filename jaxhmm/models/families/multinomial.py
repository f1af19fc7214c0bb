"""Counts of several kinds that share a total."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import Parameter, parameter
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import Linear, as_expert, is_constant
from jaxhmm.models.experts.trials import Trials
from jaxhmm.models.families.base import Family, Output, Present, Targets
from jaxhmm.models.families.binomial import binomial_cdf
from jaxhmm.models.families.categorical import describe_shares
from jaxhmm.models.families.columnwise import (
    map_constant,
)
from jaxhmm.models.families.shares import (
    as_later_shares,
    from_later_shares,
    log_shares,
    to_log_odds,
)
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array


class Multinomial(Family):
    """Each target counts one kind of outcome. The expert gives the log-odds of each against the first.

    A vector in place of `expert` is the probabilities of all the kinds. The likelihood takes each
    row's total as given, so it needs no `trials`. Predictions do.
    """

    trials: Trials = parameter("trials")

    discrete: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Multinomial(trials, softmax(0, f(x[t])))"
    link_lags: ClassVar[bool] = True

    def __init__(self, expert: Any, trials: Any = None):
        self.expert, self.trials = as_expert(expert, link=to_log_odds), Trials.of(trials)

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        if data.targets.shape[1] < 2:
            raise ValueError(
                "A multinomial family needs a column of counts for each kind of outcome, so two or "
                "more. For one column, use 'categorical' if it holds codes, or else 'binomial'."
            )
        totals = np.unique(data.targets.sum(1))
        totals, trials = totals[~np.isnan(totals)], options["trials"]
        if trials is None and len(totals) == 1 and totals[0] >= 1:
            trials = int(totals[0])
        return cls(new_expert(data.targets.shape[1] - 1), trials)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return _log_mass(targets, log_shares(output[:-1]))

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        """The missing kinds count as one. If the trials are unknown, it is given the others' total."""
        counts, logs = jnp.where(present, targets, 0), log_shares(output[:-1])

        def log_share(kinds: Present) -> Float[Array, "1 time"]:
            return jax.nn.logsumexp(jnp.where(kinds, logs, -1e4), 0, keepdims=True)

        if not self.trials.are_known:
            return _log_mass(counts, logs - log_share(present))
        rest = (output[-1:] - counts.sum(0, keepdims=True)).clip(0)
        return _log_mass(jnp.vstack([counts, rest]), jnp.vstack([logs, log_share(~present)]))

    def mean(self, output: Output) -> Targets:
        return self._total(output) * jnp.exp(log_shares(output[:-1]))

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        shares = jnp.exp(log_shares(output[:-1])).T
        return jax.random.multinomial(key, self._total(output)[0], shares, dtype=output.dtype).T

    def cdf(self, output: Output, values: Targets) -> Targets:
        return binomial_cdf(values, self._total(output), -jnp.expm1(log_shares(output[:-1])))

    def count_targets(self) -> int:
        return (self.expert.count_outputs() or 1) + 1

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return targets[1:]

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log((targets[1:] + 0.5) / (targets[:1] + 0.5))

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        if not is_constant(self.expert):
            return super().starting_values(regressors, targets, weights, rng)
        counts = targets @ weights + 0.5
        blurred = (counts + counts.mean() / 20) * rng.gamma(20, size=len(counts))
        return evolve(self, expert=Linear.constant(to_log_odds(blurred / blurred.sum())))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        return describe_shares(self, regressors, targets)

    def as_reported(self) -> Self:
        return map_constant(self, as_later_shares)

    def from_reported(self) -> Self:
        return map_constant(self, from_later_shares)

    def _total(self, output: Output) -> Float[Array, "1 time"]:
        if not self.trials.are_known:
            raise ValueError(
                "To predict multinomial counts their total must be known, and here it differs from "
                "row to row. Add it to the design's inputs, and name it in build_model(trials=)."
            )
        return output[-1:]


def _log_mass(counts: Targets, logs: Targets) -> Float[Array, " time"]:
    return gammaln(counts.sum(0) + 1) + (counts * logs - gammaln(counts + 1)).sum(0)
