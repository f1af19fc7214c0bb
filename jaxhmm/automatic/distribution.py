"""The distribution that the network predicts: a mixture of Student's t over its regimes.

It is that of a latent value. A count is rounded, and all that lies beyond a bound is observed at the bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic import noise
from jaxhmm.automatic.kinds import Kinds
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
    """Component k is regime `k % n_regimes` of some network. A row with no prediction has NaN locations."""

    shares: Components
    locations: Components
    scales: Components
    kinds: Kinds
    degrees: int
    n_regimes: int
    sampling: Sampling
    _support: Support = field(repr=False)

    @property
    def support(self) -> Support:
        return self._support

    @property
    def valid(self) -> RowMask:
        return ~np.isnan(self.locations[0])

    def mean(self) -> Values:
        return (self.shares * self._means).sum(0)[:, None]

    def cdf(self, values: Any) -> Values:
        values = np.broadcast_to(values, (len(self.valid), 1))[:, 0]
        edges = np.where(self.kinds.is_count, np.floor(values) + 0.5, values)
        edges = np.where(self.kinds.is_bounded & (values < 0), -HUGE, edges)
        edges = np.where(self.kinds.is_binary & (values >= 1), HUGE, edges)
        return self._latent_cdf(edges[:, None].clip(-HUGE, HUGE))

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        def beyond(edges: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
            """By symmetry, from the lower tail, where the cdf is precise."""
            errors = self._errors(edges).clip(-HUGE, HUGE)
            return (self.shares * noise.cdf(-side * errors, self.degrees)).sum(0)

        near, far = self._edges(values[:, 0])[::side]
        tails = (1 - parts[:, 0]) * beyond(far) + parts[:, 0] * beyond(near)
        return np.log(tails.clip(np.finfo(float).tiny))[:, None]

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        low, high = self._edges(values[:, 0])
        errors = self._errors(values[:, 0])
        each = np.exp(noise.log_density(errors, self.degrees)) / self.scales
        if (has_mass := low < high).any():  # By symmetry, in the tail where the cdf is precise.
            ends = [self._errors(edges).clip(-HUGE, HUGE) for edges in (low, high)]
            side = np.where(ends[0] + ends[1] > 0, -1, 1)
            below, up_to = (noise.cdf(side * end, self.degrees) for end in ends)
            each = np.where(has_mass, side * (up_to - below), each)
        with np.errstate(divide="ignore"):
            return np.log((self.shares * each).sum(0))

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

    @cached_property
    def _means(self) -> Components:
        is_count, is_bounded, is_binary = self.kinds
        if not is_bounded.any():
            return self.locations
        means = self.scales * noise.mean_above(self._errors(SUMMED_COUNTS * is_count), self.degrees)
        if is_count.any():
            chances = [
                noise.cdf(-self._errors(count + 0.5), self.degrees)
                for count in range(SUMMED_COUNTS)
            ]
            means = np.where(is_binary, chances[0], means + is_count * sum(chances))
        return np.where(is_bounded, means, self.locations)

    def _edges(self, values: Float[np.ndarray, " row"]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest latent value that is observed as each. A return counts as a zero."""
        is_count, is_bounded, is_binary = self.kinds
        values = np.where(is_bounded, values.clip(0), values)
        low = np.where(is_bounded & (values == 0), -HUGE, values - is_count / 2)
        return low, np.where(is_binary & (values >= 1), HUGE, values + is_count / 2)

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
        is_count, is_bounded, is_binary = (each[:, None] for each in self.kinds)
        values = np.where(is_count, np.floor(latent + 0.5), latent)
        return values.clip(np.where(is_bounded, 0, -np.inf), np.where(is_binary, 1, np.inf))

    def _by_regime(self, values: Components) -> Float[np.ndarray, "regime row"]:
        return values.reshape(-1, self.n_regimes, values.shape[1]).sum(0)
