"""One target that takes the codes 0, 1, …"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.data.links import Links
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import Linear, as_expert, is_constant
from jaxhmm.models.families.base import Family, Output, Targets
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

MAX_CATEGORIES = 1000


class Categorical(Family):
    """The expert gives the log-odds of categories 1, 2, … against category 0.

    A vector in place of `expert` is the probabilities of all the categories, 0 included.
    """

    # The log-odds of category 0, where some regime rules it out. Otherwise they are zero.
    first_log_odds: Float[Array, ""] | None = eqx.field(default=None, metadata={"frozen": True})

    discrete: ClassVar[bool] = True
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Categorical(softmax(0, f(x[t])))"

    def __init__(self, expert: Any):
        self.expert = as_expert(expert, link=to_log_odds)

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        return cls(new_expert(_categories_in(data) - 1))

    def log_probabilities(self, output: Output) -> Float[Array, "category time"]:
        return log_shares(self._against_first(output))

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

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return [f"{targets[0]}={code}" for code in range(1, count_categories(self))]

    @property
    def link_lags(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Codes have no order. With only two of them, a lag is an indicator already."""
        return count_categories(self) > 2

    def lag_links(self) -> Links:
        return (tuple(f"={code}" for code in range(1, count_categories(self))),)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        if not is_constant(self.expert):
            return super().starting_values(regressors, targets, weights, rng)
        size = count_categories(self)
        counts = np.bincount(targets[0].astype(int), weights, size)
        blurred = (counts + counts.mean() / 3) * rng.gamma(4, size=size)
        return evolve(self, expert=Linear.constant(to_log_odds(blurred / blurred.sum())))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        if len(targets) != 1:
            raise ValueError(f"A categorical model has one target, not {len(targets)}.")
        return describe_shares(self, regressors, targets)

    def as_reported(self) -> Self:
        return map_constant(self, lambda odds: as_later_shares(self._against_first(odds)))

    def from_reported(self) -> Self:
        return map_constant(self, from_later_shares)

    def _against_first(self, log_odds: Array) -> Array:
        return log_odds if self.first_log_odds is None else log_odds - self.first_log_odds


def first_share_name(family: Family, target: str, symbols: Sequence[str]) -> str | None:
    """That of the probability of category 0, if it is a constant. It can be fixed only at zero."""
    is_plain = type(family) is Categorical and is_constant(family.expert)
    return f"P({target}={symbols[0] if symbols else 0})" if is_plain else None


def with_first_share(family: Any, is_possible: bool) -> Family:
    if is_possible and family.first_log_odds is not None:
        return family
    return evolve(family, first_log_odds=np.asarray(0.0 if is_possible else np.log(1e-30)))


def describe_shares(
    family: Family, regressors: Sequence[str], targets: Sequence[str]
) -> list[Parameter]:
    """For an expert of log-odds, which is reported as probabilities if it is a constant."""
    names = family.output_names(targets)
    if not is_constant(family.expert):
        return family.expert.describe(regressors, names)
    return [
        Parameter(f"P({name})", "logit", group="probabilities", is_joint=True) for name in names
    ]


def count_categories(family: Categorical) -> int:
    return (family.expert.count_outputs() or 1) + 1


def _categories_in(data: Design) -> int:
    if data.targets.shape[1] != 1:
        raise ValueError(
            f"A categorical family has one target, not {data.targets.shape[1]}. Give one to each "
            "column, as family={column: 'categorical', …}."
        )
    if symbols := data.labels.columns.symbols[0]:
        return max(len(symbols), 2)
    if (largest := np.nanmax(data.targets)) >= MAX_CATEGORIES:
        raise ValueError(
            f"Column {data.target_names[0]!r} reaches {largest:g}, but categories are coded 0, 1, … "
            f"and limited to {MAX_CATEGORIES}. pandas.factorize gives such codes."
        )
    return max(int(largest) + 1, 2)


def _codes(output: Output) -> Float[Array, "category 1"]:
    return jnp.arange(len(output) + 1, dtype=output.dtype)[:, None]
