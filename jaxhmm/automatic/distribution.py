"""The distribution that the network predicts: a mixture of Student's t over its regimes.

It is that of a latent value. A count is rounded, and all that lies beyond a bound is observed at the bound.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.automatic.catalogue import Kinds
from jaxhmm.automatic.features.reading import ByStep, Steps, at
from jaxhmm.forecasting.distribution import (
    ByLevel,
    ByRow,
    Cost,
    Distribution,
    LogDensity,
    RowMask,
    Support,
    Values,
    WeightedDraws,
    invert,
)
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.support.arrays import Array, namespace
from jaxhmm.support.limits import require_memory

ByComponent = Float[np.ndarray, "component row"]
Normals = Float[np.ndarray, "forecast step path"]
# It gives independent standard normals the correlation of each forecast's steps.
Copula = Callable[[Normals], Normals]
# The mean of a count sums the probabilities of exceeding each count below this, and integrates the rest.
SUMMED_COUNTS = 8
# Paths are taken from at least so many, whose ranks then carry the correlation closely.
LEAST_PATHS = 128
# An error of so many scales stands for infinity, and has a finite square.
HUGE = 1e150
# For a normal score, no value is less likely than this.
RAREST = 1e-5
# The window's response to a shock is tried as it is, and fading by each of these with every step.
FADINGS = np.array([1, 0.98, 0.94, 0.88])


def t_log_density(t: Array, degrees: int) -> Array:
    gammas = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    constant = gammas - math.log(degrees * math.pi) / 2
    return constant - (degrees + 1) / 2 * namespace(t).log1p(t * t / degrees)


def t_cdf(t: Array, degrees: int) -> Array:
    """Student's cdf for even `degrees`, which is algebraic and so quick. It is precise in the lower tail.

    With u = (1 + t / √(ν + t²)) / 2, it is the beta cdf I_u(ν/2, ν/2), a binomial tail of ν - 1 trials.
    """
    xp, half = namespace(t), degrees // 2
    root = xp.sqrt(degrees + t * t)
    u = degrees / (2 * root * (root + xp.where(t < 0, -t, t)))  # That of the nearer tail.
    odds, total = u / (1 - u), 1.0
    for successes in range(degrees - 2, half - 1, -1):
        total = total * odds + math.comb(degrees - 1, successes)
    tail = total * u * (u * (1 - u)) ** (half - 1)
    return xp.where(t < 0, tail, 1 - tail)


def t_mean_above(t: Array, degrees: int) -> Array:
    """The mean of max(T - t, 0)."""
    density = namespace(t).exp(t_log_density(t, degrees))
    return (degrees + t * t) / (degrees - 1) * density - t * t_cdf(-t, degrees)


@dataclass(eq=False)
class StudentMixture(Distribution):
    """Component k is regime `k % n_regimes` of some network. A row with no prediction has NaN locations."""

    shares: ByComponent
    locations: ByComponent
    scales: ByComponent
    kinds: Kinds
    degrees: int
    n_regimes: int
    sampling: Sampling
    support: Support

    def __post_init__(self) -> None:
        self.valid = ~np.isnan(self.locations[0])

    def mean(self) -> Values:
        return (self.shares * self._means).sum(0)[:, None]

    def cdf(self, values: Values | float) -> Values:
        values = np.broadcast_to(values, (len(self.valid), 1))[:, 0]
        edges = np.where(self.kinds.is_count, np.floor(values) + 0.5, values)
        edges = np.where(self.kinds.is_bounded & (values < 0), -np.inf, edges)
        edges = np.where(self.kinds.is_binary & (values >= 1), np.inf, edges)
        return self._latent_cdf(edges[:, None])

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        def beyond(edges: ByRow) -> ByRow:
            """By symmetry, from the lower tail, where the cdf is precise."""
            return (self.shares * t_cdf(-side * self._errors(edges), self.degrees)).sum(0)

        near, far = self._edges(values[:, 0])[::side]
        tails = (1 - parts[:, 0]) * beyond(far) + parts[:, 0] * beyond(near)
        return np.log(tails.clip(np.finfo(float).tiny))[:, None]

    def log_density(self, values: Values) -> LogDensity:
        low, high = self._edges(values[:, 0])
        errors = self._errors(values[:, 0])
        each = np.exp(t_log_density(errors, self.degrees)) / self.scales
        if (has_mass := low < high).any():  # By symmetry, in the tail where the cdf is precise.
            ends = self._errors(low), self._errors(high)
            side = np.where(ends[0] + ends[1] > 0, -1, 1)
            below, up_to = (t_cdf(side * end, self.degrees) for end in ends)
            each = np.where(has_mass, side * (up_to - below), each)
        with np.errstate(divide="ignore"):
            return np.log((self.shares * each).sum(0)), np.zeros(len(values))

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        """Those of the latent value are quicker to find, since its cdf has no jump."""
        if not len(levels):
            return np.zeros((0, len(self.valid), 1))
        centre, scale = (self.shares * [self.locations, self.scales]).sum(1)[..., None]
        return self._observed(invert(self._latent_cdf, levels, centre, scale, np.zeros(1, bool)))

    def sample(self, count: int, wanted: RowMask) -> WeightedDraws:
        draws = self._observed(self._latent_draws(count, self.sampling.generator()))
        return WeightedDraws(draws[:, None], np.full(draws.shape, 1 / count))

    def sample_paths(
        self, steps: int, correlated: Copula, count: int
    ) -> Float[np.ndarray, "row 1 path"]:
        """The rows are whole forecasts, one after another, whose `steps` have a normal copula.

        Each step's draws are put in the order of `correlated` normal draws (Iman and Conover, 1982).
        """
        rng, size = self.sampling.branch(1).generator(), max(count, LEAST_PATHS)
        require_memory(10 * size * len(self.valid), f"{count:,} paths", "Ask for fewer samples.")
        draws = np.sort(self._latent_draws(size, rng))
        scores = correlated(rng.standard_normal((len(draws) // steps, steps, size), np.float32))
        paths = np.empty_like(draws)
        np.put_along_axis(paths, scores.reshape(draws.shape).argsort(), draws, 1)
        return self._observed(paths[:, :count])[:, None]

    def normal_scores(self, values: ByRow) -> tuple[ByRow, ByRow]:
        """The mean and the variance of the latent value's normal score, given that these were observed.

        Only a count or a zero leaves a variance. A row with no value or no prediction has zeros.
        """
        chances = [self._latent_cdf(edge[:, None])[:, 0] for edge in self._edges(values)]
        below, up_to = np.clip(chances, RAREST, 1 - RAREST)
        ends = scipy.special.ndtri([below, up_to])
        heights, mass = np.exp(-ends * ends / 2) / math.sqrt(2 * math.pi), up_to - below
        is_wide = mass > RAREST
        mass = np.where(is_wide, mass, 1)
        means = np.where(is_wide, (heights[0] - heights[1]) / mass, ends[0])
        variances = is_wide * (1 + (ends[0] * heights[0] - ends[1] * heights[1]) / mass - means**2)
        return np.nan_to_num(means), np.nan_to_num(variances).clip(0)

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        return self.where_valid(self._by_regime(self.shares).T)

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        means = self._by_regime(self.shares * self._means) / self._by_regime(self.shares)
        return means.T[:, None]

    @cached_property
    def _means(self) -> ByComponent:
        is_count, is_bounded, is_binary = self.kinds
        if not is_bounded.any():
            return self.locations
        errors = self._errors(np.where(is_count, SUMMED_COUNTS, 0))
        means = self.scales * t_mean_above(errors, self.degrees)
        if is_count.any():
            edges = np.arange(SUMMED_COUNTS) + 0.5
            chances = [t_cdf(-self._errors(edge), self.degrees) for edge in edges]
            means = np.where(is_binary, chances[0], means + np.where(is_count, sum(chances), 0))
        return np.where(is_bounded, means, self.locations)

    def _edges(self, values: ByRow) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest latent value that is observed as each. A return counts as a zero."""
        is_count, is_bounded, is_binary = self.kinds
        values = np.where(is_bounded, values.clip(0), values)
        low = np.where(is_bounded & (values == 0), -np.inf, values - is_count / 2)
        return low, np.where(is_binary & (values >= 1), np.inf, values + is_count / 2)

    def _errors(self, values: ByRow | float) -> ByComponent:
        errors = (values - self.locations) / self.scales
        return errors.clip(-HUGE, HUGE, out=errors)

    def _latent_cdf(self, values: Values) -> Values:
        return (self.shares * t_cdf(self._errors(values[:, 0]), self.degrees)).sum(0)[:, None]

    def _latent_draws(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "row draw"]:
        chances = rng.random((len(self.valid), count))
        chosen = np.zeros(chances.shape, np.int16)
        for reached in self.shares.cumsum(0)[:-1]:
            chosen += chances > reached[:, None]
        locations = np.take_along_axis(self.locations.T, chosen, 1)
        scales = np.take_along_axis(self.scales.T, chosen, 1)
        return locations + scales * rng.standard_t(self.degrees, chances.shape)

    def _observed(self, latent: Float[np.ndarray, "*level row _"]) -> np.ndarray:
        is_count, is_bounded, is_binary = (each[:, None] for each in self.kinds)
        values = np.where(is_count, np.floor(latent + 0.5), latent)
        return values.clip(np.where(is_bounded, 0, -np.inf), np.where(is_binary, 1, np.inf))

    def _by_regime(self, values: ByComponent) -> Float[np.ndarray, "regime row"]:
        return values.reshape(-1, self.n_regimes, values.shape[1]).sum(0)


class Dependence(NamedTuple):
    """How the errors of some forecasts' `steps` go together, which their sample paths need.

    A shock carries on to the later steps by its window's `responses`, which fade so that their variance grows
    most nearly as the predicted `spreads` do, in units of one step's noise. What shocks do not explain is
    common to the steps: what happened in a gap before them, and doubt about a level or a trend.
    """

    steps: Steps
    responses: Float[np.ndarray, "lag window"]
    spreads: ByStep

    def correlated(self, normals: Normals) -> Normals:
        """The common part of each path is another path's first shock, which is independent of its own."""
        count = len(self.steps)
        lags = np.arange(max(self.steps.max(), count))[:, None]
        found = self.responses[lags[:, 0].clip(max=len(self.responses) - 1)]
        misfits = [np.abs(np.log(self._excess(found * each**lags))).sum(0) for each in FADINGS]
        responses = found * FADINGS[np.argmin(misfits, 0)] ** lags
        variances = np.square(responses).cumsum(0)
        within = variances[:count] / at(variances, self.steps - 1)
        explained = (within / self._excess(responses)).clip(max=1).T[..., None]
        waves = np.fft.rfft(responses[:count].T[..., None].astype(normals.dtype), 2 * count, 1)
        sums = np.fft.irfft(np.fft.rfft(normals, 2 * count, 1) * waves, axis=1)[:, :count]
        sums *= np.sqrt(explained / variances[:count].T[..., None])
        return sums + np.sqrt(1 - explained, dtype=sums.dtype) * np.roll(normals[:, :1], 1, 2)

    def _excess(self, responses: Float[np.ndarray, "lag window"]) -> ByStep:
        """Each step's variance over what these `responses` give it, with a median of one."""
        variances = at(np.square(responses).cumsum(0), self.steps - 1)
        ratios = np.nan_to_num(np.square(self.spreads) / variances, nan=1)
        return ratios / np.median(ratios, 0)
