"""A model's predictive distribution: a mixture over its states, its paths and its posterior draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting import components as compiled
from jaxhmm.forecasting.components import Components
from jaxhmm.forecasting.distribution import (
    ByLevel,
    Cost,
    Distribution,
    Draws,
    RowMask,
    Support,
    Values,
)
from jaxhmm.forecasting.user_scale import before_transform, transform_of
from jaxhmm.forecasting.widening import ENOUGH_PATHS, best_of, widened_log_densities
from jaxhmm.models.families.base import Family, cdf_of
from jaxhmm.models.families.bernoulli import Bernoulli
from jaxhmm.models.families.categorical import Categorical
from jaxhmm.models.families.compound import Compound
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.heteroscedastic import Heteroscedastic
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.families.lognormal import LogNormal
from jaxhmm.models.families.traits import all_within, has_additive_noise
from jaxhmm.support.arrays import Array

# Over more models than this, a cdf that iterates is too slow for the many quantiles of a CRPS.
MAX_EXACT_MODELS = 8
# Those in closed form. A compound is as quick as its parts.
QUICK_CDFS = Gaussian, Heteroscedastic, LogNormal, Bernoulli, Categorical, Compound


@dataclass(frozen=True)
class Predictive(Distribution):
    """That of some rows of `components`, whose arrays are padded: those from `begin` on.

    If it is simulated, `draws` has a value from each path.
    """

    components: Components
    usable: RowMask
    of_targets: Support
    draws: Float[np.ndarray, "model row target path"] | None = None
    begin: int = 0

    @property
    def support(self) -> Support:
        return self.of_targets

    @property
    def valid(self) -> RowMask:
        return self.usable

    @property
    def is_simulated(self) -> RowMask:
        return self.valid & (self.draws is not None)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        parts = [part for family in self._families for part in all_within(family)]
        if self.draws is not None:
            cost = Cost.SIMULATED if self._has_hook("expected_deficit") else Cost.PROHIBITIVE
        elif not all(offers(f, "cdf", "sample") or offers(f, "quantile") for f in self._families):
            cost = Cost.PROHIBITIVE
        elif len(self.components.models) > MAX_EXACT_MODELS and not all(map(_is_quick, parts)):
            cost = Cost.HIGH
        else:
            cost = Cost.LOW
        return np.full(len(self.valid), cost)

    def mean(self) -> Values:
        return self._mean.copy()

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        return self._means(compiled.expected_by_regime)

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        states = self._answer(lambda components: np.asarray(components.weights).sum((0, 3)).T)
        return self.components.models.models.by_regime(states)

    def cdf(self, values: Any) -> Values:
        return self._expected(cdf_of, values).clip(0, 1)

    def cdf_about(self, centre: Values) -> Callable[[Values], Values]:
        if not (circular := self.support.circular).any():
            return self.cdf
        before = circular * self._expected(cdf_of, centre - np.pi)
        return lambda values: (self._expected(cdf_of, values) - before).clip(0, 1)

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        """That of whole rows, or of the cells that are there if the model counts partial rows."""
        return self.log_density_with_error(values)[0]

    def log_density_with_error(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        missing = np.isnan(values)
        has_parts = self.components.models.models.partial_rows and missing.any()
        found = self._answer(compiled.log_density, values, *[~missing] * bool(has_parts))
        found[missing.all(1) if has_parts else missing.any(1)] = np.nan
        if self.draws is None:
            return found[:, 0], np.zeros(len(found))
        is_rough = self.valid & ~missing.any(1) & ~(found[:, 1] >= ENOUGH_PATHS)
        if is_rough.any() and all(map(has_additive_noise, self._families)):
            is_rough &= ~self.support.atoms(values).any(1)
            found[is_rough] = best_of(self._widened(values)[is_rough])
        return found[:, 0], np.nan_to_num(found[:, 1] ** -0.5, nan=1) * ~np.isnan(found[:, 0])

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        is_lone = self.draws is None and self.components.weights.shape[:2] == (1, 1)
        if len(levels) and is_lone and offers(self._families[0], "quantile"):
            columns = np.multiply.outer(levels, np.ones((len(self.support.scale), 1)))
            found = np.array(
                [self._answer(lambda own, p=p: compiled.lone_quantile(own, p)) for p in columns]
            )
        else:
            found = super().quantiles(levels, affordable)
        return np.where(found >= Scale.LARGEST / 2, np.inf, found)

    def mean_square_about(self, centre: Values) -> Values:
        if not self._has_hook("conditional_variance"):
            return super().mean_square_about(centre)
        return self._expected(_mean_square, centre)

    def mean_beyond(self, values: Values, side: int) -> Values:
        if not self._has_hook("expected_deficit"):
            return super().mean_beyond(values, side)
        return self._expected(_deficit, values) + (side > 0) * (self.mean() - values)

    def sample(self, count: int, wanted: RowMask) -> Draws:
        models, rows = self.components.models, len(self.valid)
        if not wanted.any():
            return Draws(np.zeros((rows, len(self.support.scale), 1)), np.ones((rows, 1)))
        draws = self.draws
        if draws is None:
            draws = np.asarray(compiled.exact_draws(self.components, -(-count // len(models))))
        weights = np.repeat(np.asarray(models.weights) / draws.shape[3], draws.shape[3])
        return Draws(
            np.concatenate(draws[:, self._rows], 2), np.broadcast_to(weights, (rows, len(weights)))
        )

    @property
    def _families(self) -> tuple[Family, ...]:
        return self.components.models.models.stacks

    @property
    def _rows(self) -> slice:
        return slice(self.begin, self.begin + len(self.valid))

    @cached_property
    def _mean(self) -> Values:
        return self._means(compiled.expected)

    def _means(self, average: Callable[..., Array]) -> np.ndarray:
        means, circular = self._answer(lambda own: average(own, _mean)), self.support.circular
        if circular.any():
            sines, cosines = np.split(self._answer(lambda own: average(own, _resultant)), 2, 1)
            means[:, circular] = np.arctan2(sines, cosines)[:, circular]
        return means

    def _has_hook(self, name: str) -> bool:
        """Whether every family has it, and no transform stands between them and the data."""
        own = all(offers(family, name, "sample") for family in self._families)
        return own and transform_of(self.components.models).transform is None

    def _widened(self, values: Values) -> Float[np.ndarray, "row share 2"]:
        """The noise is additive before any transform is undone."""
        scale, models = (
            transform_of(self.components.models),
            before_transform(self.components.models),
        )
        found = self._answer(
            lambda own, values: widened_log_densities(own._replace(models=models), values),
            scale.forward(values),
        )
        found[..., 0] += scale.log_slope(np.nan_to_num(values, nan=1)).sum(1, keepdims=True)
        return found

    def _expected(self, function: Callable[..., Array], values: Any) -> Values:
        """The mean of `function(family, output, values)`. It is NaN where they are."""
        is_absent = np.isnan(values) | np.zeros((len(self.valid), len(self.support.scale)), bool)
        if is_absent.all():
            return np.full(is_absent.shape, np.nan)
        found = self._answer(lambda own, values: compiled.expected(own, function, values), values)
        return np.where(is_absent, np.nan, found)

    def _answer(self, function: Callable[..., Any], *given: Any) -> np.ndarray:
        """`function` of the components and of values for their rows, without the padding."""
        shape = self.components.weights.shape[2], len(self.support.scale)
        arguments = np.zeros((len(given), *shape))
        for padded, values in zip(arguments, given, strict=True):
            padded[self._rows] = np.where(np.isnan(values), 0, values)
        answers = np.array(function(self.components, *arguments))[self._rows]
        answers[~self.valid] = np.nan
        return answers


def _is_quick(family: Family) -> bool:
    return isinstance(family, QUICK_CDFS) or (isinstance(family, Garch) and family.log_dof is None)


def _mean(family: Family, output: Array) -> Array:
    return family.mean(output)


def _resultant(family: Family, output: Array) -> Array:
    """The expected sines of the targets, and then their expected cosines."""
    length, direction = family.mean_resultant_length(output), family.mean(output)
    return jnp.vstack([length * jnp.sin(direction), length * jnp.cos(direction)])


def _mean_square(family: Family, output: Array, centre: Array) -> Array:
    return family.conditional_variance(output) + (family.mean(output) - centre) ** 2


def _deficit(family: Family, output: Array, values: Array) -> Array:
    return family.expected_deficit(output, values)
