"""The predictive law of a run of rows: a mixture over states, over paths and over models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxhmm.arrays import Array
from jaxhmm.compiling import compiled
from jaxhmm.messages import FitWarning, warn
from jaxhmm.models.family import Family
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve

Values = Float[np.ndarray, "row target"]


class Mixture(NamedTuple):
    """One model's law for each row. Where it is exact, there is a single path."""

    model: Switching
    weights: Float[Array, "state row path"]
    outputs: list[Float[Array, "state output row*path"]]

    @classmethod
    def of(
        cls,
        model: Switching,
        predicted: Float[Array, "row path state"],
        regressors: Float[Array, "row regressor path"],
    ) -> "Mixture":
        rows, paths, _ = predicted.shape
        flat = regressors.transpose(1, 0, 2).reshape(-1, rows * paths)
        weights = predicted.transpose(2, 0, 1) / paths
        return cls(evolve(model, _source=None), weights, model._outputs(flat))

    def each(self, function: Any) -> Float[Array, "state *target row path"]:
        values = self.model._per_state(function, self.outputs)
        return values.reshape(*values.shape[:-1], *self.weights.shape[1:])

    def spread(self, values: Array) -> Float[Array, "target row*path"]:
        return jnp.repeat(values.T, self.weights.shape[2], 1)


@dataclass(frozen=True)
class Predictive:
    """Equally weighted `mixtures`. Their arrays are padded: `valid` has the true number of rows.

    `draws` holds a value from each path of a simulated law. `scale` is a typical spread of each
    target. Answers are NaN on a row that is not `valid`. Call it under `float64()`.
    """

    mixtures: Sequence[Mixture]
    valid: Bool[np.ndarray, " row"]
    scale: Float[np.ndarray, " target"]
    draws: Float[np.ndarray, "row target path"] | None = None

    @property
    def discrete(self) -> bool:
        return all(regime.discrete for regime in self.mixtures[0].model.regimes)

    def mean(self) -> Values:
        mean = self._gather(_mean).mean(0)
        if self.draws is not None and not np.isfinite(mean[self.valid]).all():
            warn(
                "Some simulated paths explode, so the mean is not finite; the quantiles still hold. "
                "An MLP expert is bounded, and cannot explode.",
                FitWarning,
            )
        return mean

    def expert_means(self) -> Float[np.ndarray, "row target regime"]:
        """The prediction given each regime, by the first model."""
        return self._gather(_expert_means)[0]

    def cdf(self, values: Any) -> Values:
        return self._gather(_cdf, values).mean(0).clip(0, 1)

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        each = self._gather(_log_density, values)
        return np.where(
            np.isnan(values).any(1), np.nan, scipy.special.logsumexp(each, 0) - np.log(len(each))
        )

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "level row target"]:
        if not len(levels):
            return np.zeros((0, len(self.valid), len(self.scale)))
        draws = self.draws
        if draws is None and any(type(r).cdf is Family.cdf for r in self.mixtures[0].model.regimes):
            draws = np.concatenate([_draws(mixture) for mixture in self.mixtures], 2)
        if draws is None:
            centre = np.nan_to_num(self.mean())
            return np.array([self._invert(level, centre) for level in levels])
        method = "inverted_cdf" if self.discrete else "hazen"
        with np.errstate(invalid="ignore"):  # An explosive path may have reached infinity.
            found = np.quantile(draws[: len(self.valid)], levels, axis=2, method=method)
        return np.where(self.valid[:, None], found, np.nan)

    def _invert(self, level: float, centre: Values) -> Values:
        """The smallest value at which the cdf reaches `level`: widen a bracket, then halve it."""
        snap = np.floor if self.discrete else np.asarray
        low, high = snap(centre - self.scale), snap(centre + self.scale + self.discrete)
        for _ in range(200):
            too_high, too_low = self.cdf(low) >= level, self.cdf(high) < level
            if not (too_high | too_low).any():
                break
            low, high = low - too_high * (high - low), high + too_low * (high - low)
        for _ in range(45):
            if self.discrete and (high - low).max() <= 1:
                break
            middle = snap((low + high) / 2)
            reached = self.cdf(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(self.valid[:, None], high, np.nan)

    def _gather(self, function: Any, values: Any = None) -> np.ndarray:
        """`function` of each mixture, without the padding."""
        arguments, rows = [], len(self.valid)
        if values is not None:
            arguments = [np.zeros((self.mixtures[0].weights.shape[1], len(self.scale)))]
            arguments[0][:rows] = np.where(np.isnan(values), 0, values)
        answers = np.array([function(mixture, *arguments) for mixture in self.mixtures])[:, :rows]
        answers[:, ~self.valid] = np.nan
        return answers


def _weigh(mixture: Mixture, values: Array) -> Array:
    weights = mixture.weights[:, None]
    return jnp.where(weights > 0, weights * values, 0).sum((0, 3)).T


@compiled
def _mean(mixture: Mixture) -> Array:
    return _weigh(mixture, mixture.each(lambda law, output: law.mean(output)))


@compiled
def _expert_means(mixture: Mixture) -> Array:
    weights = mixture.weights[:, None] + 1e-300  # A regime that cannot occur still has an opinion.
    totals = (weights * mixture.each(lambda law, output: law.mean(output))).sum(3)
    return mixture.model._by_regime(totals.T) / mixture.model._by_regime(weights.sum(3).T)


@compiled
def _cdf(mixture: Mixture, values: Array) -> Array:
    return _weigh(
        mixture, mixture.each(lambda law, output: law.cdf(output, mixture.spread(values)))
    )


@compiled
def _log_density(mixture: Mixture, values: Array) -> Array:
    each = mixture.each(lambda law, output: law.log_density(output, mixture.spread(values)))
    return jax.nn.logsumexp(each + jnp.log(mixture.weights), (0, 2))


@eqx.filter_jit
def _draws(mixture: Mixture) -> Array:
    """Draws from an exact law, for the quantiles of a family that has no cdf of its own."""

    def draw(key: PRNGKeyArray) -> Array:
        state_key, draw_key = jax.random.split(key)
        state = jax.random.categorical(state_key, jnp.log(mixture.weights), axis=0)
        each = mixture.each(lambda law, output: law.sample(output, draw_key))
        return jnp.take_along_axis(each, state[None, None], 0)[0, :, :, 0]

    return jax.lax.map(draw, jax.random.split(jax.random.key(0), 1000)).transpose(2, 1, 0)
