"""The components of a model's prediction, and the compiled sums over them.

A component is one state of one model, on one path. Where a prediction is exact, there is one path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.families.base import Family, log_density_of
from jaxhmm.models.simulation import Paths
from jaxhmm.models.stacked import StackedModel
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over

Values = Float[Array, "row target"]
Terms = Float[Array, "component row path"]


class Components(NamedTuple):
    """A row's `weights` add up to one."""

    models: WeightedModels
    weights: Float[Array, "model law row path"]
    outputs: list[Float[Array, "model member law output row*path"]]

    @classmethod
    def of_paths(cls, models: WeightedModels, paths: Paths) -> "Components":
        """`paths` has an axis of models, and then one of rows."""
        outputs = [jnp.moveaxis(each, 1, 4) for each in paths.outputs]
        weights = paths.predicted.transpose(0, 3, 1, 2) / paths.predicted.shape[2]
        return cls(
            models,
            weights * models.weights[:, None, None, None],
            [each.reshape(*each.shape[:4], -1) for each in outputs],
        )

    @property
    def flat_weights(self) -> Terms:
        return self.weights.reshape(-1, *self.weights.shape[2:])

    def each(self, function: Callable[..., Array]) -> Float[Array, "component *target row path"]:
        """`function(family, output)` of each component."""
        values = self.models.each(lambda model, own: model.each_law(function, own), self.outputs)
        return values.reshape(-1, *values.shape[2:-1], *self.weights.shape[2:])

    def on_paths(self, values: Values) -> Float[Array, "target row*path"]:
        return jnp.repeat(values.T, self.weights.shape[3], 1)

    def average(self, values: Float[Array, "component target row path"]) -> Values:
        weights = self.flat_weights[:, None]
        return jnp.where(weights > 0, weights * values, 0).sum((0, 3)).T


@compiled_once_over
def exact_components(
    models: WeightedModels,
    predicted: Float[Array, "model row law"],
    regressors: Float[Array, "regressor row"],
    memory: Float[Array, "model memory row"],
) -> Components:
    outputs = models.each(lambda model, own: model.outputs(regressors, own), memory)
    weights = predicted.swapaxes(1, 2) * models.weights[:, None, None]
    return Components(models, weights[..., None], outputs)


@compiled_once_over
def expected(components: Components, function: Callable[..., Array], *values: Values) -> Values:
    """The mean of `function(family, output, *values)`."""
    given = [components.on_paths(each) for each in values]
    return components.average(components.each(lambda *own: function(*own, *given)))


@compiled_once_over
def expected_by_regime(
    components: Components, function: Callable[[Family, Array], Array]
) -> Float[Array, "row target regime"]:
    """The same given each regime, of a single model."""
    # A regime that cannot occur still has a mean.
    weights = components.flat_weights[:, None] + 1e-300
    totals, by_regime = (
        (weights * components.each(function)).sum(3),
        components.models.models.by_regime,
    )
    return by_regime(totals.T) / by_regime(weights.sum(3).T)


@compiled_once_over
def lone_quantile(components: Components, levels: Float[Array, "target 1"]) -> Values:
    """Where there is only one component."""
    return components.each(lambda family, output: family.quantile(output, levels))[0, ..., 0].T


@compiled_once_over
def log_density(
    components: Components, values: Values, present: Values | None = None
) -> Float[Array, "row 2"]:
    """With the effective number of paths on which it rests."""
    cells = (
        components.on_paths(values),
        None if present is None else components.on_paths(present) > 0,
    )
    return summed(components, components.each(lambda *own: log_density_of(*own, *cells)))


def summed(components: Components, log_densities: Terms) -> Float[Array, "row 2"]:
    """The log of each row's weighted sum of densities, and Kish's effective number of its paths."""
    terms = log_densities.reshape(components.weights.shape) + jnp.log(components.weights)
    by_path = jax.nn.logsumexp(jnp.where(components.weights > 0, terms, -jnp.inf), 1)
    total = jax.nn.logsumexp(by_path, (0, 2))
    return jnp.stack([total, 1 / jnp.exp(2 * (by_path - total[None, :, None])).sum((0, 2))], 1)


@compiled_once_over
def exact_draws(components: Components, count: int) -> Float[Array, "model row target draw"]:
    """So many from each model of an exact prediction."""

    def of_model(model: StackedModel, number: Array, weights: Array, outputs: Any) -> Array:
        def draw(key: PRNGKeyArray) -> Array:
            state_key, draw_key = jax.random.split(key)
            state = jax.random.categorical(state_key, jnp.log(weights[..., 0]), axis=0)
            each = model.each_law(lambda family, output: family.sample(output, draw_key), outputs)
            return jnp.take_along_axis(each, state[None, None], 0)[0]

        return jax.lax.map(draw, jax.random.split(jax.random.key(number), count)).T

    numbers = jnp.arange(len(components.models))
    return components.models.each(of_model, numbers, components.weights, components.outputs)
