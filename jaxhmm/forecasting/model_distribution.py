"""A model's predictive distribution: a mixture over its states, its paths and its posterior draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting import pointwise
from jaxhmm.forecasting.batching import Call, Steps, mapped
from jaxhmm.forecasting.components import (
    ENOUGH_PATHS,
    FAR_TAIL,
    ByComponent,
    Components,
    Tails,
    transformed_means,
    widened_log_densities,
)
from jaxhmm.forecasting.distribution import (
    ByLevel,
    Cdf,
    Cost,
    Distribution,
    LogDensity,
    RowMask,
    Support,
    Values,
    WeightedDraws,
    invert,
)
from jaxhmm.models.families.base import Family, cdf_of, offers
from jaxhmm.models.families.catalogue import has_additive_noise, has_quick_cdf, takes_partial_rows
from jaxhmm.models.families.numerics import DRAWS
from jaxhmm.models.families.state_space import has_state
from jaxhmm.models.filters.base import Filter, Outputs
from jaxhmm.models.transitions.rates import silent_regimes
from jaxhmm.models.values import member
from jaxhmm.support.arrays import Array

# Over more models than this, a cdf that iterates is too slow for the many quantiles of a CRPS.
MAX_EXACT_MODELS = 8
# A path that has exploded overflows, and a state that cannot occur has a log-probability of -inf.
_quietly = np.errstate(all="ignore")


@dataclass(frozen=True)
class ModelDistribution(Distribution):
    """The targets are the levels of the `mixed` components, with the transform of `scale` undone."""

    mixed: Components
    scale: Scale
    valid: RowMask
    support: Support

    @property
    def is_simulated(self) -> RowMask:
        return self.valid & (self.mixed.drawn is not None) & ~self._is_unknown.any(1)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        if self.mixed.drawn is not None:
            cost = Cost.SIMULATED if self._has_hook("expected_deficit") else Cost.PROHIBITIVE
        elif not self._has_exact_cdf:
            cost = Cost.PROHIBITIVE
        else:
            are_few = len(self.mixed.models) <= MAX_EXACT_MODELS
            cost = Cost.LOW if are_few or all(map(has_quick_cdf, self._families)) else Cost.HIGH
        return np.full(len(self.valid), cost)

    def mean(self) -> Values:
        return self._mean.copy()

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        return self._means(self.mixed.average_by_regime)

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        shares = self.mixed.weights.sum((0, 3)).T
        return self.where_valid(self.mixed.models.filters.by_regime(shares))

    def cdf(self, values: Values | float) -> Values:
        below = self._expected(pointwise.cdf, values).clip(0, 1)
        if self.scale.transform is None:
            return below
        bounded = np.select([values < 0, values >= Scale.LARGEST], [0, 1], below)
        return np.where(np.isnan(below), np.nan, bounded)

    def cdf_about(self, centre: Values) -> Cdf:
        if not (circular := self.support.circular).any():
            return self.cdf
        before = np.where(circular, self._expected(pointwise.cdf, centre - np.pi), 0)
        return lambda values: (self._expected(pointwise.cdf, values) - before).clip(0, 1)

    @_quietly
    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        found, support = super().log_tail(values, side, parts), self.support
        is_far = (found < np.log(FAR_TAIL)) & ~np.isnan(values)
        if not all(takes_partial_rows(member(each, (0, 0))) for each in self._families):
            # A target has no density of its own to sum, and its cdf may be only a share of some draws.
            return found if self._has_exact_cdf else found.clip(np.log(0.5 / DRAWS))
        levels, parts = self.scale.forward(values), np.where(support.atoms(values), parts, 0)
        for target in np.flatnonzero(is_far.any(0)).tolist():
            rows = is_far[:, target]
            at, own = (rows, target), self.mixed.rearranged(lambda x, r=rows: x[..., r, :])
            ends = self._mean[at] + side * np.pi if support.circular[target] else None
            found[at] = Tails(own, support, target).log_tail(levels[at], side, parts[at], ends)
        return found

    @_quietly
    def log_density(self, values: Values) -> LogDensity:
        """That of whole rows, or of the cells that are there if the model counts partial rows."""
        missing, components = np.isnan(values), self.mixed
        filled = np.where(missing, 1, values)
        has_parts = components.models.filters.partial_rows and missing.any()
        levels = self.scale.forward(values if has_parts else filled)
        function = pointwise.marginal_log_density if has_parts else pointwise.log_density
        found = components.summed(components.each(function, components.modelled(levels))[:, :, 0])
        found[~self.valid | (missing.all(1) if has_parts else missing.any(1))] = np.nan
        is_rough = self.is_simulated & ~missing.any(1) & ~(found[:, 1] >= ENOUGH_PATHS)
        if is_rough.any() and all(map(has_additive_noise, self._families)):
            is_rough &= ~self.support.atoms(values).any(1)
            found[is_rough] = widened_log_densities(components, np.nan_to_num(levels))[is_rough]
        total = found[:, 0] + np.where(missing, 0, self.scale.log_slope(filled)).sum(1)
        errors = np.nan_to_num(found[:, 1] ** -0.5, nan=1)
        return total, np.where(self.is_simulated & ~np.isnan(total), errors, 0)

    @_quietly
    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        components = self.mixed
        is_lone = components.drawn is None and components.weights.shape[:2] == (1, 1)
        if len(levels) and is_lone and offers(self._families[0], "quantile"):
            each = [components.each(pointwise.quantile, p) + components.shift for p in levels]
            found = self.scale.inverse(np.array(each)[:, 0, 0, ..., 0].mT)
            found[:, ~self.valid] = np.nan
        else:
            found = super().quantiles(levels, affordable)
        found = np.where(found >= Scale.LARGEST / 2, np.inf, found)
        return np.where(self._is_unknown, np.nan, found)

    def mean_and_quantiles(self, levels: Sequence[float]) -> Steps[tuple[Values, ByLevel] | None]:
        support, is_exact = self.support, self.mixed.drawn is None and self._has_exact_cdf
        is_plain = self.scale.transform is None and not support.circular.any()
        if not (is_exact and is_plain) or self._is_unknown.any():
            return None
        parts = self.mixed.as_arrays()
        return (
            yield Call(_search, (tuple(levels), parts, self.valid, support.scale, support.discrete))
        )

    def spread_about(self, centre: Values) -> Values:
        if not self._has_hook("conditional_variance"):
            return super().spread_about(centre)
        return np.sqrt(self._expected(pointwise.mean_square, centre))

    def mean_beyond(self, values: Values, side: int) -> Values:
        if not self._has_hook("expected_deficit"):
            return super().mean_beyond(values, side)
        deficit = self._expected(pointwise.deficit, values)
        return deficit + (self._mean - values) if side > 0 else deficit

    @_quietly
    def sample(self, count: int, wanted: RowMask) -> WeightedDraws:
        models, shares, rows = self.mixed.models, self.mixed.shares, len(self.valid)
        if not wanted.any():
            return WeightedDraws(np.zeros((rows, len(self.support.scale), 1)), np.ones((rows, 1)))
        levels = self.mixed.draw(math.ceil(count / len(models)), wanted)
        _, targets, _, each = levels.shape
        values = self.scale.inverse(levels.transpose(2, 1, 0, 3).reshape(rows, targets, -1))
        weights = np.repeat((models.weights if shares is None else shares.T) / each, each, -1)
        return WeightedDraws(values, np.broadcast_to(weights, (rows, values.shape[2])))

    @property
    def _families(self) -> tuple[Family, ...]:
        return self.mixed.models.filters.stacks

    @cached_property
    def _is_unknown(self) -> Bool[np.ndarray, "row target"]:
        """Which targets have no distribution yet, since no row has fixed a diffuse state of theirs."""
        shape = len(self.valid), len(self.support.scale)
        if not has_state(self._families[0]):
            return np.zeros(shape, bool)
        return np.isnan(self.mixed.outputs[0][0, 0, 0, : shape[1], :, 0]).T

    @property
    def _has_exact_cdf(self) -> bool:
        return all(offers(f, "cdf", "sample") or offers(f, "quantile") for f in self._families)

    @cached_property
    def _mean(self) -> Values:
        return self._means(self.mixed.average)

    @_quietly
    def _means(self, average: Callable[[ByComponent], np.ndarray]) -> np.ndarray:
        components, circular = self.mixed, self.support.circular
        if self.scale.transform is not None:
            each = transformed_means(components, self.scale)
            return self.where_valid(average(np.where(self._is_unknown.T[..., None], np.nan, each)))
        each = components.each(pointwise.mean) + components.shift
        means = average(each)
        if circular.any():
            lengths = components.each(pointwise.resultant_length)
            sines, cosines = average(lengths * np.sin(each)), average(lengths * np.cos(each))
            means[:, circular] = np.arctan2(sines, cosines)[:, circular]
        return self.where_valid(means)

    def _has_hook(self, name: str) -> bool:
        """Whether every family has it, and no transform stands between them and the data."""
        have_it = all(offers(family, name, "sample") for family in self._families)
        return have_it and self.scale.transform is None

    @_quietly
    def _expected(self, function: pointwise.Pointwise, values: Values | float) -> Values:
        """The mean of `function` at these values of the targets. It is NaN where they are."""
        components, shape = self.mixed, (len(self.valid), len(self.support.scale))
        if (is_absent := np.broadcast_to(np.isnan(values) | ~self.valid[:, None], shape)).all():
            return np.full(shape, np.nan)
        modelled = components.modelled(self.scale.forward(np.where(is_absent, 0.0, values)))
        return np.where(is_absent, np.nan, components.average(components.each(function, modelled)))


@dataclass(frozen=True)
class GivenMeasured(ModelDistribution):
    """The targets given that the regime has values, as a patient's are given survival.

    `shares` are the probabilities of all the regimes.
    """

    shares: Float[np.ndarray, "row regime"]

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        return self.shares

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        means = super().means_by_regime()
        means[..., silent_regimes(self.mixed.models.filters.chain)] = np.nan
        return means


def distribution_of(
    mixed: Components, scale: Scale, valid: RowMask, support: Support
) -> ModelDistribution:
    """That of these components, without those of any regime in which the targets have no values."""
    whole = ModelDistribution(mixed, scale, valid, support)
    if not (silent := silent_regimes(mixed.models.filters.chain)):
        return whole
    weights = mixed.weights.copy()
    weights[:, silent] = 0
    total = weights.sum((0, 1, 3))[:, None]
    weights = np.where(total > 0, weights / np.where(total > 0, total, 1), mixed.weights)
    measured = replace(mixed, weights=weights, drawn=None)
    return GivenMeasured(measured, scale, valid & (total[:, 0] > 0), support, whole.regimes())


def _search(
    levels: Sequence[float],
    components: tuple,
    valid: Bool[np.ndarray, "series row"],
    scale: Float[np.ndarray, "series target"],
    discrete: Bool[np.ndarray, "series target"],
) -> tuple[Float[np.ndarray, "series row target"], Float[np.ndarray, "series level row target"]]:
    """The means and the quantiles of a batch of exact predictions. One search takes all their rows."""
    components = jax.tree.map(lambda x: jnp.asarray(x) if hasattr(x, "dtype") else x, components)

    def cdf(values: np.ndarray) -> np.ndarray:
        is_absent = np.isnan(values)
        below = mapped(_averaged, components, np.where(is_absent, 0, values))
        return np.where(is_absent, np.nan, np.clip(np.asarray(below), 0, 1))

    means = np.where(valid[..., None], mapped(_averaged, components, None), np.nan)
    centre, scale = np.where(valid[..., None], np.nan_to_num(means), np.nan), scale[:, None]
    found = np.empty((len(levels), *means.shape))
    for i, level in enumerate(levels):
        guess = centre + scipy.special.ndtri(level) * scale
        [found[i]] = invert(cdf, [level], guess, scale, discrete[:, None])
    found = np.where(found >= Scale.LARGEST / 2, np.inf, found)
    return means, np.where(valid[..., None], found, np.nan).swapaxes(0, 1)


def _averaged(components: tuple, values: Float[Array, "row target"] | None) -> Array:
    """One prediction's cdf at these `values`, or for None its mean. The parts are `Components.as_arrays`."""
    models, weights, outputs, shift = components

    def of_component(family: Family, output: Array) -> Array:
        return (
            family.mean(output) + shift
            if values is None
            else cdf_of(family, output, values.T - shift)
        )

    def of_model(model: Filter, own: Outputs) -> Array:
        return model.each_component(of_component, own)

    weights = weights[:, :, None]
    return jnp.where(weights > 0, weights * models.each(of_model, outputs), 0).sum((0, 1)).T
