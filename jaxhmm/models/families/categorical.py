"""Families that choose among kinds: one code on each row, or the counts of several kinds.

Probabilities that add up to one are held as the log-odds of each but the first against the first.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Links
from jaxhmm.models.declarations import Parameter, parameter
from jaxhmm.models.experts.base import ExpertLike, Trials
from jaxhmm.models.experts.layers import Linear, as_expert, is_constant
from jaxhmm.models.families.base import Family, NewExpert
from jaxhmm.models.families.columnwise import map_constant
from jaxhmm.models.families.counts import binomial_cdf
from jaxhmm.models.values import Data, LogDensities, Output, Present, Rng, Targets, evolve
from jaxhmm.support.arrays import Array, namespace

MAX_CATEGORIES = 1000


def log_shares(log_odds: Array) -> Array:
    """The logs of all the probabilities, along the first axis."""
    return jax.nn.log_softmax(jnp.concatenate([jnp.zeros_like(log_odds[:1]), log_odds]), axis=0)


def to_log_odds(probabilities: Array, what: str = "The categories' probabilities") -> Array:
    if isinstance(probabilities, np.ndarray):
        valid = probabilities.ndim == 1 and (probabilities >= 0).all() and probabilities.size > 1
        if not (valid and abs(probabilities.sum() - 1) < 1e-4):
            raise ValueError(f"{what} must sum to one, unlike {probabilities}.")
    xp = namespace(probabilities)
    logs = xp.log(xp.maximum(probabilities, 1e-30))
    return logs[1:] - logs[0]


def as_later_shares(log_odds: Array) -> Array:
    """The probabilities but for the first, which is how they are reported."""
    xp = namespace(log_odds)
    peak = xp.maximum(log_odds.max(), 0)
    odds = xp.exp(log_odds - peak)
    return odds / (xp.exp(-peak) + odds.sum())


def from_later_shares(shares: Array) -> Array:
    return to_log_odds(np.append(max(1 - shares.sum(), 0), shares))


class Shares(Family):
    """A family whose expert gives log-odds. A constant one is reported as the probabilities."""

    discrete: ClassVar[bool] = True

    @property
    def n_kinds(self) -> int:
        return (self.expert.count_outputs() or 1) + 1

    def with_blurred_shares(self, counts: Data, smoothing: int, sharpness: int, rng: Rng) -> Self:
        """With a constant expert, drawn at random near the shares of these `counts`."""
        blurred = (counts + counts.mean() / smoothing) * rng.gamma(sharpness, size=len(counts))
        return evolve(self, expert=Linear.constant(to_log_odds(blurred / blurred.sum())))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        names = self.output_names(targets)
        if not is_constant(self.expert):
            return self.expert.describe(regressors, names)
        return [Parameter(f"P({n})", "logit", group="probabilities", is_joint=True) for n in names]

    def as_reported(self) -> Self:
        return map_constant(self, as_later_shares)

    def from_reported(self) -> Self:
        return map_constant(self, from_later_shares)


class Categorical(Shares):
    """The expert gives the log-odds of categories 1, 2, … against category 0.

    A vector in place of `expert` is the probabilities of all the categories, 0 included.
    """

    # The log-odds of category 0, where some regime rules it out. Otherwise they are zero.
    first_log_odds: Float[Array, ""] | None = eqx.field(default=None, metadata={"frozen": True})

    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Categorical(softmax(0, f(x[t])))"

    def __init__(self, expert: ExpertLike):
        self.expert = as_expert(expert, link=to_log_odds)

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
        if data.targets.shape[1] != 1:
            raise ValueError(
                f"A categorical family has one target, not {data.targets.shape[1]}. Give one to each "
                "column, as family={column: 'categorical', …}."
            )
        symbols = data.labels.columns.symbols[0]
        largest = len(symbols) - 1 if symbols else np.nanmax(data.targets)
        if largest >= MAX_CATEGORIES and not symbols:
            raise ValueError(
                f"Column {data.target_names[0]!r} reaches {largest:g}, but categories are coded 0, 1, … "
                f"and limited to {MAX_CATEGORIES}. pandas.factorize gives such codes."
            )
        return cls(new_expert(max(int(largest), 1)))

    def log_probabilities(self, output: Output) -> Float[Array, "category time"]:
        return log_shares(self._against_first(output))

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        return jnp.where(_codes(output) == targets, self.log_probabilities(output), 0).sum(0)

    def mean(self, output: Output) -> Targets:
        return (_codes(output) * jnp.exp(self.log_probabilities(output))).sum(0, keepdims=True)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return jax.random.categorical(key, self.log_probabilities(output), 0)[None].astype(float)

    def cdf(self, output: Output, values: Targets) -> Targets:
        probabilities = jnp.exp(self.log_probabilities(output))
        return jnp.where(_codes(output) <= values, probabilities, 0).sum(0, keepdims=True)

    def link(self, targets: Data) -> np.ndarray:
        chosen = np.arange(self.n_kinds)[:, None] == targets
        return 2.0 * chosen[1:] - 2.0 * chosen[:1]

    def supports(self, targets: Data) -> np.ndarray:
        largest = self.expert.count_outputs() or MAX_CATEGORIES
        return super().supports(targets) & (targets <= largest)

    def count_targets(self) -> int:
        return 1

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return [f"{targets[0]}={code}" for code in range(1, self.n_kinds)]

    @property
    def link_lags(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Codes have no order. With only two of them, a lag is an indicator already."""
        return self.n_kinds > 2

    def lag_links(self) -> Links:
        return (tuple(f"={code}" for code in range(1, self.n_kinds)),)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        if not is_constant(self.expert):
            return super().starting_values(regressors, targets, weights, rng)
        counts = np.bincount(targets[0].astype(int), weights, self.n_kinds)
        return self.with_blurred_shares(counts, smoothing=3, sharpness=4, rng=rng)

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        if len(targets) != 1:
            raise ValueError(f"A categorical model has one target, not {len(targets)}.")
        return super().describe(regressors, targets)

    def as_reported(self) -> Self:
        return map_constant(self, lambda odds: as_later_shares(self._against_first(odds)))

    def _against_first(self, log_odds: Array) -> Array:
        return log_odds if self.first_log_odds is None else log_odds - self.first_log_odds


def first_share_name(family: Family, target: str, symbols: Sequence[str]) -> str | None:
    """That of the probability of category 0, if it is a constant. It can be fixed only at zero."""
    is_plain = type(family) is Categorical and is_constant(family.expert)
    return f"P({target}={symbols[0] if symbols else 0})" if is_plain else None


def with_first_share(family: Any, is_possible: bool) -> Family:
    """A categorical regime of a model in which some regime rules category 0 out."""
    if is_possible and family.first_log_odds is not None:
        return family
    return evolve(family, first_log_odds=np.asarray(0.0 if is_possible else np.log(1e-30)))


def _codes(output: Output) -> Float[Array, "category 1"]:
    return jnp.arange(len(output) + 1, dtype=output.dtype)[:, None]


class Multinomial(Shares):
    """Each target counts one kind of outcome. The expert gives the log-odds of each against the first.

    A vector in place of `expert` is the probabilities of all the kinds. The likelihood takes each
    row's total as given, so it needs no `trials`. Predictions do.
    """

    trials: Trials = parameter("trials")

    equation: ClassVar[str] = "y[t] ~ Multinomial(trials, softmax(0, f(x[t])))"
    link_lags: ClassVar[bool] = True

    def __init__(self, expert: ExpertLike, trials: Trials | int | None = None):
        self.expert, self.trials = as_expert(expert, link=to_log_odds), Trials.of(trials)

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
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

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        return _log_mass(targets, log_shares(output[:-1]))

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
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
        return self.n_kinds

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return targets[1:]

    def link(self, targets: Data) -> np.ndarray:
        return np.log((targets[1:] + 0.5) / (targets[:1] + 0.5))

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        if not is_constant(self.expert):
            return super().starting_values(regressors, targets, weights, rng)
        counts = targets @ weights + 0.5
        return self.with_blurred_shares(counts, smoothing=20, sharpness=20, rng=rng)

    def _total(self, output: Output) -> Float[Array, "1 time"]:
        if not self.trials.are_known:
            raise ValueError(
                "To predict multinomial counts their total must be known, and here it differs from "
                "row to row. Add it to the design's inputs, and name it in build_model(trials=)."
            )
        return output[-1:]


def _log_mass(counts: Targets, logs: Targets) -> Float[Array, " time"]:
    return gammaln(counts.sum(0) + 1) + (counts * logs - gammaln(counts + 1)).sum(0)
