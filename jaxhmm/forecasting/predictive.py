"""A model's predictive distribution: a mixture over its states, its paths and its posterior draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting import pointwise
from jaxhmm.forecasting.components import ByComponent, Components
from jaxhmm.forecasting.distribution import (
    FAR_TAIL,
    ByLevel,
    Cost,
    Distribution,
    Draws,
    RowMask,
    Support,
    Values,
)
from jaxhmm.forecasting.pointwise import Pointwise
from jaxhmm.forecasting.tails import far_log_tails, on_rows
from jaxhmm.forecasting.transformed import transformed_means
from jaxhmm.forecasting.widening import ENOUGH_PATHS, best_of, widened_log_densities
from jaxhmm.models.batching import member
from jaxhmm.models.families.approximate import DRAWS
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.families.traits import has_additive_noise, has_quick_cdf, takes_partial_rows

# Over more models than this, a cdf that iterates is too slow for the many quantiles of a CRPS.
MAX_EXACT_MODELS = 8
# A path that has exploded overflows, and a state that cannot occur has a log-probability of -inf.
_quietly = np.errstate(all="ignore")


@dataclass(frozen=True)
class Predictive(Distribution):
    """The targets are the levels of the `components`, with the transform of `scale` undone.

    If it is simulated, `levels` has one from each path.
    """

    components: Components
    scale: Scale
    usable: RowMask
    of_targets: Support
    levels: Float[np.ndarray, "model target row path"] | None = None

    @property
    def support(self) -> Support:
        return self.of_targets

    @property
    def valid(self) -> RowMask:
        return self.usable

    @property
    def is_simulated(self) -> RowMask:
        return self.valid & (self.levels is not None)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        if self.levels is not None:
            cost = Cost.SIMULATED if self._has_hook("expected_deficit") else Cost.PROHIBITIVE
        elif not self._has_exact_cdf:
            cost = Cost.PROHIBITIVE
        elif len(self.components.models) > MAX_EXACT_MODELS and not all(
            map(has_quick_cdf, self._families)
        ):
            cost = Cost.HIGH
        else:
            cost = Cost.LOW
        return np.full(len(self.valid), cost)

    def mean(self) -> Values:
        return self._mean.copy()

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        return self._means(self.components.average_by_regime)

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        return self._if_valid(
            self.components.models.filters.by_regime(self.components.weights.sum((0, 3)).T)
        )

    def cdf(self, values: Any) -> Values:
        below = self._expected(pointwise.cdf, values).clip(0, 1)
        if self.scale.transform is None:
            return below
        return np.where(
            values < 0, 0 * below, np.where(values >= Scale.LARGEST, 1 + 0 * below, below)
        )

    def cdf_about(self, centre: Values) -> Callable[[Values], Values]:
        if not (circular := self.support.circular).any():
            return self.cdf
        before = circular * self._expected(pointwise.cdf, centre - np.pi)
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
            ends = self.mean()[rows, target] + side * np.pi if support.circular[target] else None
            found[rows, target] = far_log_tails(
                on_rows(self.components, rows),
                support,
                target,
                levels[rows, target],
                side,
                parts[rows, target],
                ends,
            )
        return found

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        """That of whole rows, or of the cells that are there if the model counts partial rows."""
        return self.log_density_with_error(values)[0]

    @_quietly
    def log_density_with_error(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        missing, components = np.isnan(values), self.components
        has_parts = components.models.filters.partial_rows and missing.any()
        levels = self.scale.forward(values if has_parts else np.where(missing, 1, values))
        function = pointwise.marginal_log_density if has_parts else pointwise.log_density
        found = components.summed(components.each(function, components.modelled(levels))[:, :, 0])
        found[~self.valid | (missing.all(1) if has_parts else missing.any(1))] = np.nan
        is_rough = self.is_simulated & ~missing.any(1) & ~(found[:, 1] >= ENOUGH_PATHS)
        if is_rough.any() and all(map(has_additive_noise, self._families)):
            is_rough &= ~self.support.atoms(values).any(1)
            found[is_rough] = best_of(
                widened_log_densities(components, np.nan_to_num(levels))[is_rough]
            )
        total = found[:, 0] + (self.scale.log_slope(np.where(missing, 1, values)) * ~missing).sum(1)
        return total, np.nan_to_num(found[:, 1] ** -0.5, nan=1) * (
            self.is_simulated & ~np.isnan(total)
        )

    @_quietly
    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        components = self.components
        is_lone = self.levels is None and components.weights.shape[:2] == (1, 1)
        if len(levels) and is_lone and offers(self._families[0], "quantile"):
            each = (
                components.each(pointwise.quantile, level) + components.shift for level in levels
            )
            found = np.array(
                [self._if_valid(self.scale.inverse(own[0, 0, ..., 0].T)) for own in each]
            )
        else:
            found = super().quantiles(levels, affordable)
        return np.where(found >= Scale.LARGEST / 2, np.inf, found)

    def mean_square_about(self, centre: Values) -> Values:
        if not self._has_hook("conditional_variance"):
            return super().mean_square_about(centre)
        return self._expected(pointwise.mean_square, centre)

    def mean_beyond(self, values: Values, side: int) -> Values:
        if not self._has_hook("expected_deficit"):
            return super().mean_beyond(values, side)
        return self._expected(pointwise.deficit, values) + (side > 0) * (self.mean() - values)

    @_quietly
    def sample(self, count: int, wanted: RowMask) -> Draws:
        models, rows = self.components.models, len(self.valid)
        if not wanted.any():
            return Draws(np.zeros((rows, len(self.support.scale), 1)), np.ones((rows, 1)))
        levels = (
            self.components.draw(-(-count // len(models)), wanted)
            if self.levels is None
            else self.levels
        )
        weights = np.repeat(models.weights / levels.shape[3], levels.shape[3])
        values = self.scale.inverse(levels.transpose(2, 1, 0, 3).reshape(rows, -1, len(weights)))
        if (shares := self.components.shares) is not None:
            weights = shares.T.repeat(levels.shape[3], 1) / levels.shape[3]
            return Draws(values, weights)
        return Draws(values, np.broadcast_to(weights, (rows, len(weights))))

    @property
    def _families(self) -> tuple[Family, ...]:
        return self.components.models.filters.stacks

    @property
    def _has_exact_cdf(self) -> bool:
        return all(offers(f, "cdf", "sample") or offers(f, "quantile") for f in self._families)

    @cached_property
    def _mean(self) -> Values:
        return self._means(self.components.average)

    @_quietly
    def _means(self, average: Callable[[ByComponent], np.ndarray]) -> np.ndarray:
        components, circular = self.components, self.support.circular
        if self.scale.transform is not None:
            return self._if_valid(average(transformed_means(components, self.scale)))
        each = components.each(pointwise.mean) + components.shift
        means = average(each)
        if circular.any():
            lengths = components.each(pointwise.resultant_length)
            directions = np.arctan2(
                average(lengths * np.sin(each)), average(lengths * np.cos(each))
            )
            means[:, circular] = directions[:, circular]
        return self._if_valid(means)

    def _has_hook(self, name: str) -> bool:
        """Whether every family has it, and no transform stands between them and the data."""
        return self.scale.transform is None and all(
            offers(f, name, "sample") for f in self._families
        )

    @_quietly
    def _expected(self, function: Pointwise, values: Any) -> Values:
        """The mean of `function` at these values of the targets. It is NaN where they are."""
        is_absent = (
            np.isnan(values) | ~self.valid[:, None] | np.zeros(len(self.support.scale), bool)
        )
        if is_absent.all():
            return np.full(is_absent.shape, np.nan)
        modelled = self.components.modelled(self.scale.forward(np.where(is_absent, 0.0, values)))
        return np.where(
            is_absent, np.nan, self.components.average(self.components.each(function, modelled))
        )

    def _if_valid(self, answers: np.ndarray) -> np.ndarray:
        return np.where(self.valid, answers.T, np.nan).T
