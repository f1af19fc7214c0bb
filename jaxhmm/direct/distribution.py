"""The distribution that the network predicts: a mixture of Student's t over its members and their regimes.

It is that of a latent value. Where zero is a bound, all below it is observed as zero, and a count is rounded.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.direct import noise
from jaxhmm.forecasting.distribution import (
    ByLevel,
    Cost,
    Distribution,
    Draws,
    RowMask,
    Support,
    Values,
)
from jaxhmm.forecasting.inversion import invert
from jaxhmm.forecasting.predictor import Sampling

Components = Float[np.ndarray, "component row"]
Normals = Float[np.ndarray, "forecast step path"]
# The mean of a count sums the probabilities of exceeding each count below this, and integrates the rest.
SUMMED_COUNTS = 8
# Paths are taken from at least so many, whose ranks then carry the correlation closely.
LEAST_PATHS = 128
# It stands for infinity, and has a finite square.
HUGE = 1e150


@dataclass(frozen=True, eq=False)
class StudentMixture(Distribution):
    """Component k is regime `k % n_regimes` of some member. A row with no prediction has NaN locations."""

    shares: Components
    locations: Components
    scales: Components
    is_bounded: RowMask
    degrees: int
    n_regimes: int
    sampling: Sampling
    kinds: Support = field(repr=False)

    @property
    def support(self) -> Support:
        return self.kinds

    @property
    def valid(self) -> RowMask:
        return ~np.isnan(self.locations[0])

    def mean(self) -> Values:
        return (self.shares * self._means).sum(0)[:, None]

    def cdf(self, values: Any) -> Values:
        values = np.broadcast_to(values, (len(self.valid), 1))[:, 0]
        edges = np.floor(values) + 0.5 if self._is_count else values
        below = self._latent_cdf(edges[:, None].clip(-HUGE, HUGE))
        return below * ~(self.is_bounded & (values < 0))[:, None]

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        def beyond(edge: float) -> Float[np.ndarray, " row"]:
            """By symmetry, from the lower tail, where the cdf is precise."""
            edges = values[:, 0] + edge * self._is_count
            if edge < 0:  # Zero stands for all that is below it.
                edges = np.where(self.is_bounded & (values[:, 0] <= 0), -HUGE, edges)
            errors = self._errors(edges).clip(-HUGE, HUGE)
            return (self.shares * noise.cdf(-side * errors, self.degrees)).sum(0)

        tails = (1 - parts[:, 0]) * beyond(side / 2) + parts[:, 0] * beyond(-side / 2)
        return np.log(tails.clip(np.finfo(float).tiny))[:, None]

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        errors, half = self._errors(values[:, 0]), 0.5 * self._is_count / self.scales
        if self._is_count:  # By symmetry, in the tail where the cdf is precise.
            low = -np.abs(errors)
            each = noise.cdf(low + half, self.degrees) - noise.cdf(low - half, self.degrees)
        else:
            each = np.exp(noise.log_density(errors, self.degrees)) / self.scales
        at_bound = noise.cdf(errors + half, self.degrees) * (values[:, 0] == 0)
        with np.errstate(divide="ignore"):
            return np.log(
                (self.shares * np.where(self.is_bounded & (values[:, 0] <= 0), at_bound, each)).sum(
                    0
                )
            )

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        """Those of the latent value are quicker to find, since its cdf has no jump."""
        if not len(levels):
            return np.zeros((0, len(self.valid), 1))
        centre, scale = (
            (self.shares * each).sum(0)[:, None] for each in (self.locations, self.scales)
        )
        return self._observed(invert(self._latent_cdf, levels, centre, scale, np.zeros(1, bool)))

    def sample(self, count: int, wanted: RowMask) -> Draws:
        draws = self._observed(self._latent_draws(count, self.sampling.generator()))
        return Draws(draws[:, None], np.full(draws.shape, 1 / count))

    def sample_paths(
        self, steps: int, correlated: Callable[[Normals], Normals], count: int
    ) -> Float[np.ndarray, "row target sample"]:
        """The rows are whole forecasts, one after another, whose `steps` have a normal copula.

        Each step's draws are put in the order of `correlated` normal draws (Iman and Conover, 1982).
        """
        rng, size = self.sampling.branch(1).generator(), max(count, LEAST_PATHS)
        draws = np.sort(self._latent_draws(size, rng))
        scores = correlated(rng.normal(size=(len(draws) // steps, steps, size)))
        np.put_along_axis(
            paths := np.empty_like(draws), scores.reshape(draws.shape).argsort(), draws, 1
        )
        return self._observed(paths[:, :count])[:, None]

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        return np.where(self.valid, self._by_regime(self.shares), np.nan).T

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        return (self._by_regime(self.shares * self._means) / self._by_regime(self.shares)).T[
            :, None
        ]

    @property
    def _is_count(self) -> bool:
        return bool(self.kinds.discrete[0])

    @cached_property
    def _means(self) -> Components:
        if not self.is_bounded.any():
            return self.locations
        summed = SUMMED_COUNTS * self._is_count
        means = self.scales * noise.mean_above(self._errors(summed), self.degrees)
        for count in range(summed):
            means += noise.cdf(-self._errors(count + 0.5), self.degrees)
        return np.where(self.is_bounded, means, self.locations)

    def _errors(self, values: Any) -> Components:
        return (values - self.locations) / self.scales

    def _latent_cdf(self, values: Values) -> Values:
        return (self.shares * noise.cdf(self._errors(values[:, 0]), self.degrees)).sum(0)[:, None]

    def _latent_draws(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "row draw"]:
        chances, chosen = (
            rng.random((len(self.valid), count)),
            np.zeros((len(self.valid), count), int),
        )
        for reached in self.shares.cumsum(0)[:-1]:
            chosen += chances > reached[:, None]
        locations, scales = (
            np.take_along_axis(each.T, chosen, 1) for each in (self.locations, self.scales)
        )
        return locations + scales * rng.standard_t(self.degrees, chances.shape)

    def _observed(self, latent: Float[np.ndarray, "*level row _"]) -> np.ndarray:
        values = np.floor(latent + 0.5) if self._is_count else latent
        return np.where(self.is_bounded[:, None], values.clip(0), values)

    def _by_regime(self, values: Components) -> Float[np.ndarray, "regime row"]:
        return values.reshape(-1, self.n_regimes, values.shape[1]).sum(0)
