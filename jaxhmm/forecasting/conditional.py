"""A forecast given the future values of some targets, as weighted paths.

Every given value informs every step, the earlier ones too. It does not revise the parameters. Linear Gaussian
regimes are conditioned exactly, by `kalman`, and any others by a particle filter.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting import kalman
from jaxhmm.forecasting.distribution import (
    ByLevel,
    Cost,
    Distribution,
    LogDensity,
    RowMask,
    Support,
    Values,
    WeightedDraws,
    invert,
)
from jaxhmm.forecasting.forecasts import MOST_PATHS, MOST_STATES, ByPath, Continuation
from jaxhmm.forecasting.paths import Simulator, power_of_two
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.families.catalogue import name_of, takes_partial_rows
from jaxhmm.models.stability import companions, is_linear_gaussian, noise_factors
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.support.limits import require_memory

# So many paths of the regimes are followed by default, and so many numbers at most in their covariances.
REGIME_PATHS, MOST_NUMBERS = 4096, 1 << 23
# With fewer effective draws, the edge of a 90% band is uncertain by a sixth of a standard deviation.
FEW_DRAWS = 200
# Until there are that many, paths are added, as long as they would hold at most so many numbers.
MOST_GROWN = 1 << 26


class WeightedPaths(NamedTuple):
    """On each path the levels are normal, with these `means` and `spreads`. A simulated one has no spread."""

    means: ByPath
    spreads: ByPath
    regimes: Int[np.ndarray, "step path"]
    weights: Float[np.ndarray, " path"]
    # The levels of one draw along each of some paths.
    draw: Callable[[Int[np.ndarray, " path"], np.random.Generator], ByPath]
    # The variance of a mean over each model's paths, as a share of one path's.
    variances: Float[np.ndarray, " model"]
    # How many numbers it took to find the paths.
    size: int


@dataclass(frozen=True)
class Conditional(Distribution):
    """The mixture of some `paths`, but for the values that are `given`. The others are NaN there."""

    paths: WeightedPaths
    given: Values
    n_regimes: int
    scale: Scale
    support: Support
    valid: RowMask

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return np.full(len(self.given), Cost.LOW if self.paths.spreads.any() else Cost.PROHIBITIVE)

    def mean(self) -> Values:
        return self._mean(self.paths.weights[None])

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        # A regime that no path visits has the mean of them all.
        each = ((self.paths.regimes == k) + 1e-200 for k in range(self.n_regimes))
        return np.dstack([self._mean(own * self.paths.weights) for own in each])

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        regimes, weights = self.paths.regimes, self.paths.weights
        return np.transpose([(regimes == k) @ weights for k in range(self.n_regimes)])

    def cdf(self, values: Values | float) -> Values:
        values, paths = np.broadcast_to(values, self.given.shape), self.paths
        with np.errstate(all="ignore"):
            gaps = self.scale.forward(values)[..., None] - paths.means
            below = np.where(paths.spreads > 0, scipy.special.ndtr(gaps / paths.spreads), gaps >= 0)
        below = np.where((values >= 0) | (self.scale.transform is None), below @ paths.weights, 0)
        found = np.where(np.isnan(self.given), below, values >= self.given)
        return np.where(np.isnan(values), np.nan, found.clip(0, 1))

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        if len(levels) and self.paths.spreads.any():
            centre = np.where(np.isnan(self.given), self.mean(), np.nan)
            found = invert(self.cdf, levels, centre, self.support.scale, self.support.discrete)
        else:
            found = super().quantiles(levels, affordable)
        return np.where(np.isnan(self.given), found, self.given)

    def spread_about(self, centre: Values) -> Values:
        squares = self._expected(lambda x: np.square(x - centre[..., None])) @ self.paths.weights
        return np.where(np.isnan(self.given), np.sqrt(squares), np.abs(self.given - centre))

    def log_density(self, values: Values) -> LogDensity:
        raise NotImplementedError("A given value has no density.")

    def sample(self, count: int, wanted: RowMask) -> WeightedDraws:
        means, spreads, _, weights, *_ = self.paths
        each = math.ceil(count / len(weights)) if spreads.any() else 1
        total = each * len(weights)
        normals = scipy.special.ndtri((np.arange(total) + 0.5) / total).reshape(each, -1)
        normals = np.random.default_rng(0).permuted(normals, axis=1)
        levels = means[:, :, None] + spreads[:, :, None] * normals
        values = self._or_given(self.scale.inverse(levels).reshape(*self.given.shape, -1))
        return WeightedDraws(values, np.tile(weights / each, (len(values), each)))

    def sample_paths(self, sampling: Sampling, count: int) -> ByPath:
        require_memory(50 * count * self.given.size, f"{count:,} paths", "Ask for fewer samples.")
        rng, weights = sampling.generator(), self.paths.weights
        levels = self.paths.draw(rng.choice(len(weights), count, p=weights), rng)
        return self._or_given(self.scale.inverse(levels))

    def _mean(self, weights: Float[np.ndarray, "#row path"]) -> Values:
        def mean_of(function: Callable[[ByPath], ByPath]) -> Values:
            return (self._expected(function) * weights[:, None]).sum(2) / weights.sum(1)[:, None]

        means = mean_of(np.asarray)
        if (circular := self.support.circular).any():
            means = np.where(circular, np.arctan2(mean_of(np.sin), mean_of(np.cos)), means)
        return self._or_given(means)

    def _expected(self, function: Callable[[ByPath], ByPath]) -> ByPath:
        """On each path, by Gauss–Hermite quadrature. Two nodes are exact for a mean and a variance."""
        means, spreads, *_ = self.paths
        count = 1 if not spreads.any() else 2 if self.scale.transform is None else 32
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        each = (function(self.scale.inverse(means + node * spreads)) for node in nodes)
        return np.asarray(sum(map(np.multiply, weights / weights.sum(), each)))

    def _or_given(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.given).T, values.T, self.given.T).T


def conditional(
    ahead: Continuation,
    models: list[Switching],
    given: Values,
    support: Support,
    sampling: Sampling,
) -> Conditional:
    """The distribution of the steps `ahead`, where some are `given`. `models` are its own, one by one."""
    simulator, filters = ahead.simulator, ahead.models.filters
    levels = np.array(simulator.scenario.levels)
    levels[0, -len(given) :] = simulator.scale.forward(given)
    simulator = simulator.knowing(levels=levels, keeps_states=True)
    is_exact = (
        is_linear_gaussian(models[0])
        and filters.states.are_regimes
        and not (filters.has_memory or filters.follows_targets)
        and not np.isnan(simulator.scenario.inputs).any()
        and not ((filters.lags or simulator.scale.differences) and np.isnan(simulator.before).any())
    )
    follow = _exact if is_exact else _simulated
    shares, times = np.asarray(ahead.models.weights), 1
    while True:
        found = follow(simulator, models, len(given), sampling, times)
        # Each model's mean has a bias about as large as its variance, and that does not average out.
        error = shares**2 @ found.variances + (shares @ found.variances) ** 2
        if error <= 1 / FEW_DRAWS:
            valid = np.ones(len(given), bool)
            return Conditional(found, given, filters.n_regimes, simulator.scale, support, valid)
        if (room := MOST_GROWN // found.size) < 2:
            raise ValueError(
                f"The given values are so unlikely under this model that {len(found.weights):,} paths are "
                f"worth about {max(1 / error, 1):.0f} draw(s), and a forecast needs {FEW_DRAWS}. Condition "
                "on fewer or nearer values, forecast fewer steps, or raise paths=."
            )
        # Each number of paths compiles a program, so aim well beyond what seems to be needed.
        times <<= int(math.log2(min(4 * error * FEW_DRAWS, room)))
        del found


def _exact(
    simulator: Simulator, models: list[Switching], kept: int, sampling: Sampling, times: int
) -> WeightedPaths:
    """The last `kept` steps, along so many `times` the usual number of paths of the regimes."""
    systems = [_system(model, number, simulator) for number, model in enumerate(models)]
    (steps, targets), (regimes, lags, _) = systems[0].known.shape, systems[0].companions.shape
    usual = min(REGIME_PATHS, MOST_NUMBERS // (regimes * lags**2 + steps * lags))
    most = times * max(math.ceil((sampling.paths or usual) / len(models)), 16)
    # Each step of a path has a covariance, and also its regime, its parent, its mean and so on.
    size = _require_room(most * len(models), steps, steps * targets * (lags + 8) + 4 * lags**2)
    rng = sampling.generator()
    found = [kalman.regime_paths(system, most, rng) for system in systems]
    counts = [len(each.weights) for each in found]
    owners = np.repeat(np.arange(len(found)), counts)
    places = np.concatenate([*map(np.arange, counts)])

    def levels(chosen: np.ndarray, normals: Callable[[tuple], np.ndarray]) -> ByPath:
        drawn = np.empty((steps, len(chosen), targets))
        for owner in np.unique(owners[chosen]):
            own = owners[chosen] == owner
            taken = found[owner].take(places[chosen[own]])
            drawn[:, own] = kalman.conditioned(systems[owner], taken, normals(drawn[:, own].shape))
        return drawn.mT[-kept:]

    return WeightedPaths(
        levels(np.arange(len(owners)), np.zeros),
        np.hstack([*map(kalman.spreads, systems, found)]).mT[-kept:],
        np.hstack([each.regimes for each in found])[-kept:],
        np.concatenate([each.weights for each in found]) * simulator.models.weights[owners],
        lambda chosen, rng: levels(chosen, rng.standard_normal),
        np.array([each.variance for each in found]),
        size,
    )


def _system(model: Switching, number: int, simulator: Simulator) -> kalman.System:
    known, inputs, covariates, regime = (np.asarray(part)[0] for part in simulator.scenario[:4])
    matrices, size = companions(model, simulator.scale), model.n_regimes
    lags = np.zeros((len(model.lags or ()) * known.shape[1], len(known)))
    intercepts = np.stack([each.expert(np.vstack([lags, inputs.T])).T for each in model.regimes], 1)
    moves = np.ones((len(known), size, size))
    if size > 1:
        moves *= np.asarray(matrices_at(model.chain, covariates.T))
        moves[0] = simulator.past.predicted[number, 0]
    is_allowed = np.isnan(regime)[:, None] | (regime[:, None] == np.arange(size))
    moves = np.where(is_allowed[:, None], moves, 0)
    start = np.nan_to_num(simulator.before[0, ::-1]).ravel()[: matrices.shape[1]]
    return kalman.System(matrices, noise_factors(model), intercepts, moves, start, known)


def _simulated(
    simulator: Simulator, models: list[Switching], kept: int, sampling: Sampling, times: int
) -> WeightedPaths:
    """As `_exact`, by a particle filter whose paths are traced back from the last step."""
    for regime in models[0].regimes:
        if not takes_partial_rows(regime):
            raise ValueError(
                f"given= needs the distribution of some targets without the others, and {name_of(regime)} "
                "has no marginal_log_density."
            )
    _, steps, targets = simulator.scenario.levels.shape
    path_size = simulator.models.filters.path_size
    paths = sampling.paths or min(MOST_PATHS, MOST_STATES // path_size)
    count = times * power_of_two(max(math.ceil(paths / len(models)), 256))
    size = _require_room(count * len(models), steps, max(3 * steps * (targets + 2), path_size))
    shape, keep = (len(models), count), attrgetter("levels", "states", "survivors")
    levels, states, survivors = simulator.run(sampling, count, steps - kept, shape, keep)
    lineage = np.tile(np.arange(count), (len(models), 1))
    for step in reversed(range(kept)):
        lineage = np.take_along_axis(survivors[:, step], lineage, 1).astype(int)
        levels[:, :, step] = np.take_along_axis(levels[:, :, step], lineage[:, None], 2)
        states[:, step] = np.take_along_axis(states[:, step], lineage, 1)
    means = levels.transpose(2, 1, 0, 3).reshape(kept, targets, -1)
    return WeightedPaths(
        means,
        np.zeros_like(means),
        simulator.models.filters.regime_of(states.astype(int)).swapaxes(0, 1).reshape(kept, -1),
        np.repeat(simulator.models.weights / count, count),
        lambda chosen, _: means[..., chosen],
        # The first step of the forecast has the fewest ancestors.
        np.array([np.square(np.bincount(own) / count).sum() for own in lineage]),
        size,
    )


def _require_room(count: int, steps: int, each: int) -> int:
    """The size of `count` paths that hold so many numbers `each`, if there is memory for them."""
    what = f"{count:,} paths of {steps:,} steps"
    require_memory(count * each, what, "Ask for fewer steps or paths.")
    return count * each
