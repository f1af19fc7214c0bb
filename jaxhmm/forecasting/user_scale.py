"""A model of transformed and differenced targets, seen as a model of the targets as they were given.

Its lags are then all the past values that its differences reach. Predictions, paths and scores need
know nothing more, and a path can cross a gap that spoils several differences.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design, labels
from jaxhmm.data.scales import Scale
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.families.base import Family, Output, Present, Targets, cdf_of
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.families.recursion import Memory
from jaxhmm.models.from_past import FromPast
from jaxhmm.models.stacked import Outputs
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

# A transformed law's mean is a sum over these normal scores. Under a log, heavy tails have no mean at
# all, so values count as no further out than the last of them would be under a normal law.
SCORES = np.linspace(-7, 7, 57)
SHARES = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


def on_user_scale(models: WeightedModels, data: Design) -> WeightedModels:
    """`models` of `data`, as models of `untransformed(data)`."""
    columns = labels(data).columns
    given = columns.untransformed()
    if given == columns and not columns.feedback:
        return models
    fields = {"links": columns.usage.links, "feedback": columns.feedback}
    if columns.scale == Scale():
        return evolve(models, models=FromPast.around(models.models, given.lags, **fields))
    return evolve(
        models, models=_Model.around(models.models, given.lags, scale=columns.scale, **fields)
    )


def transform_of(models: WeightedModels) -> Scale:
    """The transform that stands between their families and the data, without any differences."""
    return Scale(models.models.scale.transform if isinstance(models.models, _Model) else None)


def before_transform(models: WeightedModels) -> WeightedModels:
    """With the same outputs, they give the distribution of the transformed targets."""
    if not isinstance(model := models.models, _Model):
        return models
    return evolve(models, models=evolve(model, scale=Scale(None, model.scale.differences)))


class _Model(FromPast):
    """Its outputs end with what the differences took from each target."""

    scale: Scale = eqx.field(static=True)

    def lagged(self, regressors: Float[Array, "regressor time"], lag: int) -> Targets:
        """At lag 0, the target itself counts as zero."""

        def transformed(lag: int) -> Targets:
            if not lag:
                return jnp.zeros((self.target_counts[0], regressors.shape[1]), regressors.dtype)
            return self.scale.forward(FromPast.lagged(self, regressors, lag))

        return self.scale.differenced(transformed, lag)

    def outputs(self, regressors: Float[Array, "regressor time"], memory: Memory) -> Outputs:
        taken = -self.lagged(regressors, 0)
        return [
            jnp.concatenate([each, jnp.broadcast_to(taken, (*each.shape[:2], *taken.shape))], 2)
            for each in super().outputs(regressors, memory)
        ]

    def next_memory(
        self,
        memory: Memory,
        regressors: Float[Array, "regressor time"],
        targets: Targets,
        present: Present,
    ) -> Memory:
        modelled = self.scale.forward(targets) + self.lagged(regressors, 0)
        return super().next_memory(memory, regressors, modelled, present)

    def each_law(
        self, function: Callable[..., Array], outputs: Outputs, *arrays: Any, by_law: Any = None
    ) -> Array:
        def of_law(law: Family, *rest: Any) -> Array:
            return function(_Law(law.expert, law, self.scale, self.target_counts[0]), *rest)

        return super().each_law(of_law, outputs, *arrays, by_law=by_law)


class _Law(Family):
    inner: Family
    scale: Scale = eqx.field(static=True)
    targets: int = eqx.field(static=True)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        own, taken = self._parts(output)
        modelled = self.inner.log_density(own, self.scale.forward(targets) - taken)
        return modelled + self.scale.log_slope(targets).sum(0)

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        (own, taken), targets = self._parts(output), jnp.where(present, targets, 1)
        modelled = self.inner.marginal_log_density(
            own, self.scale.forward(targets) - taken, present
        )
        return modelled + jnp.where(present, self.scale.log_slope(targets), 0).sum(0)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        own, taken = self._parts(output)
        return self.scale.inverse(self.inner.sample(own, key) + taken)

    def cdf(self, output: Output, values: Targets) -> Targets:
        own, taken = self._parts(output)
        below = cdf_of(self.inner, own, self.scale.forward(values) - taken)
        if self.scale.transform is None:
            return below
        return jnp.where(values < 0, 0, jnp.where(values >= self.scale.LARGEST, 1, below))

    def quantile(self, output: Output, levels: Targets) -> Targets:
        own, taken = self._parts(output)
        return self.scale.inverse(self.inner.quantile(own, levels) + taken)

    def conditional_variance(self, output: Output) -> Targets:
        """It holds where there is no transform, as does the deficit."""
        return self.inner.conditional_variance(self._parts(output)[0])

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        own, taken = self._parts(output)
        return self.inner.expected_deficit(own, values - taken)

    def mean(self, output: Output) -> Targets:
        own, taken = self._parts(output)
        if self.scale.transform is None:
            return self.inner.mean(own) + taken
        if not offers(self.inner, "quantile"):
            keys = jax.random.split(jax.random.key(0), 1000)
            return self._average(lambda key: self.sample(output, key), keys, jnp.ones(1000), taken)

        def at(score: Any) -> Targets:
            return self.inner.quantile(own, jnp.full((self.targets, 1), ndtr(score)))

        low, middle, high = jax.lax.map(at, jnp.arange(-1.0, 2))
        reach = SCORES[-1] * (high - low) / 2

        def value(score: Array) -> Targets:
            return self.scale.inverse(at(score).clip(middle - reach, middle + reach) + taken)

        return self._average(value, SCORES, SHARES, taken)

    def _average(
        self, value: Callable[[Any], Targets], nodes: Any, shares: Any, like: Any
    ) -> Targets:
        """Over the values that exist: a negative power has none beyond its pole."""

        def add(sums: tuple[Targets, Targets], node: Any) -> tuple[Any, None]:
            found = value(node[0])
            share = node[1] * (found < self.scale.LARGEST)
            return (sums[0] + share * found, sums[1] + share), None

        total, weight = jax.lax.scan(add, (0 * like, 0 * like), (nodes, shares))[0]
        return jnp.where(weight > 0, total / weight, self.scale.LARGEST)

    def _parts(self, output: Output) -> tuple[Output, Targets]:
        return output[: -self.targets], output[-self.targets :]
