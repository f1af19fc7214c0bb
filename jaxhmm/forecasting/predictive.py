"""The predictive law of a run of rows: a mixture over states, over paths and over models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting.inversion import invert
from jaxhmm.forecasting.user_scale import is_transformed
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.families.approximate import DRAWS
from jaxhmm.models.families.base import Family, cdf_of, log_density_of
from jaxhmm.models.families.bernoulli import Bernoulli
from jaxhmm.models.families.categorical import Categorical
from jaxhmm.models.families.compound import Compound
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.heteroscedastic import Heteroscedastic
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.families.lognormal import LogNormal
from jaxhmm.models.families.traits import all_within, are_circular, are_discrete, have_zero_mass
from jaxhmm.models.stacked import StackedModel
from jaxhmm.support.angles import wrapped
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over

Values = Float[np.ndarray, "row target"]

MAX_EXACT_MODELS = 8
# Those in closed form. A compound is as quick as its parts.
QUICK_CDFS = Gaussian, Heteroscedastic, LogNormal, Bernoulli, Categorical, Compound


class Mixture(NamedTuple):
    """The law of each row. Where it is exact, there is a single path."""

    models: WeightedModels
    weights: Float[Array, "model law row path"]
    outputs: list[Float[Array, "model member law output row*path"]]

    @classmethod
    def of(
        cls,
        models: WeightedModels,
        predicted: Float[Array, "model row path law"],
        regressors: Float[Array, "#model row regressor path"],
        memory: Float[Array, "model row memory path"],
    ) -> "Mixture":
        size, rows, paths, _ = predicted.shape

        def flat(values: Array) -> Array:
            values = values.transpose(0, 2, 1, 3).reshape(
                len(values), values.shape[2], rows * paths
            )
            return jnp.broadcast_to(values, (size, *values.shape[1:]))

        outputs = models.each(
            lambda model, *own: model.outputs(*own), flat(regressors), flat(memory)
        )
        weights = predicted.transpose(0, 3, 1, 2) * models.weights[:, None, None, None] / paths
        return cls(models, weights, outputs)

    @property
    def component_weights(self) -> Float[Array, "component row path"]:
        """A component is one law of one model."""
        return self.weights.reshape(-1, *self.weights.shape[2:])

    def each(self, function: Any) -> Float[Array, "component *target row path"]:
        values = self.models.each(lambda model, own: model.each_law(function, own), self.outputs)
        return values.reshape(-1, *values.shape[2:-1], *self.weights.shape[2:])

    def spread(self, values: Array) -> Float[Array, "target row*path"]:
        return jnp.repeat(values.T, self.weights.shape[3], 1)


@dataclass(frozen=True)
class Predictive:
    """A `mixture` whose arrays are padded: `valid` has the true number of rows.

    `draws` holds a value from each path of a simulated law. `scale` is a typical spread of each
    target. Answers are NaN on a row that is not `valid`. Call it under `float64()`.
    """

    mixture: Mixture
    valid: Bool[np.ndarray, " row"]
    scale: Float[np.ndarray, " target"]
    draws: Float[np.ndarray, "model row target path"] | None = None

    @property
    def discrete(self) -> Bool[np.ndarray, " target"]:
        return are_discrete(self._families, len(self.scale))

    @property
    def circular(self) -> Bool[np.ndarray, " target"]:
        """An angle's mean is a direction, and its quantiles run from half a turn before that."""
        return are_circular(self._families, len(self.scale))

    @property
    def has_exact_cdf(self) -> bool:
        """Whether every family gives its cdf or its quantiles."""
        return all(offers(f, "cdf", "sample") or offers(f, "quantile") for f in self._families)

    @property
    def _families(self) -> tuple[Family, ...]:
        return self.mixture.models.models.stacks

    def mean(self) -> Values:
        return self._average(_mean)

    def expert_means(self) -> Float[np.ndarray, "row target regime"]:
        """The prediction given each regime, of a single model."""
        return self._average(_expert_means)

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        """The probability of each regime, of a single model."""
        states = self._answer(lambda mixture: np.asarray(mixture.weights).sum((0, 3)).T)
        return self.mixture.models.models.by_regime(states)

    def cdf(self, values: Any) -> Values:
        return self._answer(_cdf, values).clip(0, 1)

    def atoms(self, values: Values) -> Bool[np.ndarray, "row target"]:
        """Which values have a probability of their own."""
        return self.discrete | (have_zero_mass(self._families, len(self.scale)) & (values == 0))

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        """That of whole rows, or of the cells that are there if the model counts partial rows."""
        missing = np.isnan(values)
        if not (self.mixture.models.models.partial_rows and missing.any()):
            return np.where(missing.any(1), np.nan, self._answer(_log_density, values))
        return np.where(missing.all(1), np.nan, self._answer(_log_density, values, ~missing))

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "level row target"]:
        if not len(levels):
            return np.zeros((0, len(self.valid), len(self.scale)))
        if self.draws is not None:
            return self._of_draws(levels, self.draws, np.asarray(self.mixture.models.weights))
        if self.mixture.weights.shape[:2] == (1, 1) and offers(self._families[0], "quantile"):
            answers = [_quantile(self.mixture, np.full((len(self.scale), 1), p)) for p in levels]
            return self._valid(np.array(answers)[:, : len(self.valid)])
        if not self.has_exact_cdf:
            return self._of_new_draws(levels, DRAWS)
        centre = np.nan_to_num(self.mean())
        return self._valid(invert(self.ranks(centre), levels, centre, self.scale, self.discrete))

    def ranks(self, centre: Values) -> Callable[[Values], Values]:
        """The cdf, which for an angle counts from half a turn before its `centre`."""
        before = self.circular * self._answer(_cdf, centre - np.pi) if self.circular.any() else 0
        return lambda values: (self._answer(_cdf, values) - before).clip(0, 1)

    def has_closed_form(self, name: str) -> bool:
        """Whether every family has that hook, and no transform stands between it and the data."""
        own = all(offers(family, name, "sample") for family in self._families)
        return own and not is_transformed(self.mixture.models)

    def expected(self, function: Callable[[Family, Array, Array], Array], values: Values) -> Values:
        """The mean over the mixture of `function(family, output, values)`."""
        return self._answer(lambda mixture, values: _expected(mixture, function, values), values)

    def expected_of_draws(self, function: Callable[[np.ndarray], np.ndarray]) -> Values:
        """The mean of `function` over draws, which it gets on a last axis."""
        draws = self._many_draws[:, : len(self.valid)]
        means = np.tensordot(self.mixture.models.weights, [function(d).mean(-1) for d in draws], 1)
        return np.where(self.valid[:, None], means, np.nan)

    @cached_property
    def _many_draws(self) -> Float[np.ndarray, "model row target draw"]:
        return self.some_draws(
            int(np.clip(2**24 // self.mixture.weights.shape[2], DRAWS, 50 * DRAWS))
        )

    def some_draws(self, count: int) -> Float[np.ndarray, "model row target draw"]:
        """Those of the paths of a simulated law. Of an exact one, about `count` in all."""
        if self.draws is not None:
            return self.draws
        return np.asarray(_draws(self.mixture, -(-count // len(self.mixture.models))))

    def rough_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "level row target"]:
        """For a score that takes many. Over a posterior, a cdf that iterates would take minutes."""
        laws = [each for family in self._families for each in all_within(family)]
        is_quick = all(isinstance(law, QUICK_CDFS) or _is_normal_garch(law) for law in laws)
        if self.draws is None and len(self.mixture.models) > MAX_EXACT_MODELS and not is_quick:
            return self._of_new_draws(levels, 2 * DRAWS)
        return self.quantiles(levels)

    def _of_new_draws(self, levels: Sequence[float], count: int) -> np.ndarray:
        return self._of_draws(
            levels, self.some_draws(count), np.asarray(self.mixture.models.weights)
        )

    def _average(self, function: Any) -> np.ndarray:
        means = self._answer(lambda mixture: function(mixture, _means))
        if self.circular.any():
            sines, cosines = np.split(self._answer(lambda m: function(m, _resultants)), 2, 1)
            means[:, self.circular] = np.arctan2(sines, cosines)[:, self.circular]
        return means

    def _valid(self, quantiles: np.ndarray) -> np.ndarray:
        quantiles = np.where(quantiles >= Scale.LARGEST / 2, np.inf, quantiles)
        return np.where(self.valid[:, None], quantiles, np.nan)

    def _of_draws(
        self, levels: Sequence[float], draws: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        pooled = np.concatenate(draws[:, : len(self.valid)], 2)
        if self.circular.any():
            pooled[:, self.circular] = wrapped(pooled, self.mean()[..., None])[:, self.circular]
        options: Any = {"weights": weights.repeat(draws.shape[3])} if np.ptp(weights) else {}
        # Between two draws there may be no value that can occur.
        has_atoms = self.atoms(np.zeros(len(self.scale))) | bool(options)
        quantiles = np.empty((len(levels), *pooled.shape[:2]))
        with np.errstate(invalid="ignore"):  # An explosive path may have reached infinity.
            for i, method in enumerate(np.where(has_atoms, "inverted_cdf", "hazen")):
                quantiles[..., i] = np.quantile(
                    pooled[:, i], levels, axis=1, method=method, **options
                )
        return self._valid(quantiles)

    def _answer(self, function: Any, *given: Any) -> np.ndarray:
        """`function` of the mixture and of values for its rows, without the padding."""
        rows = len(self.valid)
        arguments = np.zeros((len(given), self.mixture.weights.shape[2], len(self.scale)))
        for padded, values in zip(arguments, given, strict=True):
            padded[:rows] = np.where(np.isnan(values), 0, values)
        answers = np.array(function(self.mixture, *arguments))[:rows]
        answers[~self.valid] = np.nan
        return answers


def _is_normal_garch(law: Family) -> bool:
    return isinstance(law, Garch) and law.log_dof is None


def _weigh(mixture: Mixture, values: Array) -> Array:
    weights = mixture.component_weights[:, None]
    return jnp.where(weights > 0, weights * values, 0).sum((0, 3)).T


def _means(law: Family, output: Array) -> Array:
    return law.mean(output)


def _resultants(law: Family, output: Array) -> Array:
    """The expected sines of the targets, and then their expected cosines."""
    length, direction = law.mean_resultant_length(output), law.mean(output)
    return jnp.vstack([length * jnp.sin(direction), length * jnp.cos(direction)])


@compiled_once_over
def _mean(mixture: Mixture, of_law: Any) -> Array:
    return _weigh(mixture, mixture.each(of_law))


@compiled_once_over
def _expert_means(mixture: Mixture, of_law: Any) -> Array:
    # A regime that cannot occur still has an opinion.
    weights, by_regime = (
        mixture.component_weights[:, None] + 1e-300,
        mixture.models.models.by_regime,
    )
    totals = (weights * mixture.each(of_law)).sum(3)
    return by_regime(totals.T) / by_regime(weights.sum(3).T)


def _cdf(mixture: Mixture, values: Array) -> Array:
    return _expected(mixture, cdf_of, values)


@compiled_once_over
def _expected(mixture: Mixture, function: Any, values: Array) -> Array:
    return _weigh(
        mixture, mixture.each(lambda law, output: function(law, output, mixture.spread(values)))
    )


@compiled_once_over
def _quantile(mixture: Mixture, levels: Float[Array, "target 1"]) -> Array:
    """Of a law with one component."""
    each = mixture.each(lambda law, output: law.quantile(output, levels))
    return each[0, ..., 0].T


@compiled_once_over
def _log_density(mixture: Mixture, values: Array, present: Array | None = None) -> Array:
    cells = mixture.spread(values), None if present is None else mixture.spread(present) > 0
    each = mixture.each(lambda law, output: log_density_of(law, output, *cells))
    return jax.nn.logsumexp(each + jnp.log(mixture.component_weights), (0, 2))


@compiled_once_over
def _draws(mixture: Mixture, count: int) -> Float[Array, "model row target draw"]:
    """So many from each model of an exact law."""

    def of_model(model: StackedModel, number: Array, weights: Array, outputs: Any) -> Array:
        def draw(key: PRNGKeyArray) -> Array:
            state_key, draw_key = jax.random.split(key)
            state = jax.random.categorical(state_key, jnp.log(weights[..., 0]), axis=0)
            each = model.each_law(lambda law, output: law.sample(output, draw_key), outputs)
            return jnp.take_along_axis(each, state[None, None], 0)[0]

        return jax.lax.map(draw, jax.random.split(jax.random.key(number), count)).T

    numbers = jnp.arange(len(mixture.models))
    return mixture.models.each(of_model, numbers, mixture.weights, mixture.outputs)
