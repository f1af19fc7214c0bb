"""One target that takes the codes 0, 1, …"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design, labels
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import Linear, is_constant
from jaxhmm.models.experts.wrapped import as_expert
from jaxhmm.models.families.base import Family, Output, Targets
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, namespace

MAX_CATEGORIES = 1000


class Categorical(Family):
    """The expert gives the log-odds of categories 1, 2, … against category 0.

    A vector in place of the expert is the probabilities of all the categories, 0 included.
    """

    discrete: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Categorical(softmax(0, f(x[t])))"

    def __init__(self, expert: Any):
        self.expert = as_expert(expert, link=_log_odds)

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        return cls(new_expert(_categories_in(data) - 1))

    def log_probabilities(self, output: Output) -> Float[Array, "category time"]:
        return jax.nn.log_softmax(jnp.pad(output, ((1, 0), (0, 0))), axis=0)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return jnp.where(_codes(output) == targets, self.log_probabilities(output), 0).sum(0)

    def mean(self, output: Output) -> Targets:
        return (_codes(output) * jnp.exp(self.log_probabilities(output))).sum(0, keepdims=True)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return jax.random.categorical(key, self.log_probabilities(output), 0)[None].astype(float)

    def cdf(self, output: Output, values: Targets) -> Targets:
        probabilities = jnp.exp(self.log_probabilities(output))
        return jnp.where(_codes(output) <= values, probabilities, 0).sum(0, keepdims=True)

    def link(self, targets: np.ndarray) -> np.ndarray:
        chosen = np.arange(count_categories(self))[:, None] == targets
        return 2.0 * chosen[1:] - 2.0 * chosen[:1]

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return super().supports(targets) & (
            targets <= (self.expert.count_outputs() or MAX_CATEGORIES)
        )

    def count_targets(self) -> int:
        return 1

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        if not is_constant(self.expert):
            return super().starting_values(regressors, targets, weights, rng)
        size = count_categories(self)
        counts = np.bincount(targets[0].astype(int), weights, size)
        blurred = (counts + counts.mean() / 3) * rng.gamma(4, size=size)
        return evolve(self, expert=Linear.constant(_log_odds(blurred / blurred.sum())))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        if len(targets) != 1:
            raise ValueError(f"A categorical model has one target, not {len(targets)}.")
        codes = range(1, count_categories(self))
        if is_constant(self.expert):
            share = Parameter("", "logit", group="probabilities", is_joint=True)
            return [share._replace(name=f"P({targets[0]}={code})") for code in codes]
        return self.expert.describe(regressors, [f"{targets[0]}={code}" for code in codes])

    def as_reported(self) -> Self:
        if not (isinstance(self.expert, Linear) and is_constant(self.expert)):
            return self
        xp, log_odds = namespace(self.expert), self.expert.bias
        peak = xp.maximum(log_odds.max(), 0)
        odds = xp.exp(log_odds - peak)
        return evolve(self, expert=evolve(self.expert, bias=odds / (xp.exp(-peak) + odds.sum())))

    def from_reported(self) -> Self:
        if not (isinstance(self.expert, Linear) and is_constant(self.expert)):
            return self
        rest = self.expert.bias
        return evolve(
            self, expert=Linear.constant(_log_odds(np.append(max(1 - rest.sum(), 0), rest)))
        )


def count_categories(law: Categorical) -> int:
    return (law.expert.count_outputs() or 1) + 1


def _categories_in(data: Design) -> int:
    if data.targets.shape[1] != 1:
        raise ValueError(f"A categorical model has one target, not {data.targets.shape[1]}.")
    if symbols := labels(data).columns.symbols:
        return max(len(symbols), 2)
    if (largest := np.nanmax(data.targets)) >= MAX_CATEGORIES:
        raise ValueError(
            f"Column {data.target_names[0]!r} reaches {largest:g}, but categories are coded 0, 1, … "
            f"and limited to {MAX_CATEGORIES}. pandas.factorize gives such codes."
        )
    return max(int(largest) + 1, 2)


def _codes(output: Output) -> Float[Array, "category 1"]:
    return jnp.arange(len(output) + 1, dtype=output.dtype)[:, None]


def _log_odds(probabilities: Any) -> Any:
    if isinstance(probabilities, np.ndarray):
        valid = probabilities.ndim == 1 and (probabilities >= 0).all() and probabilities.size > 1
        if not (valid and abs(probabilities.sum() - 1) < 1e-4):
            raise ValueError(
                f"The categories' probabilities must sum to one, unlike {probabilities}."
            )
    xp = namespace(probabilities)
    logs = xp.log(xp.maximum(probabilities, 1e-30))
    return logs[1:] - logs[0]
