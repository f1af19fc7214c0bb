"""A forecast given the future values of some targets, as weighted paths.

Every given value informs every step, the earlier ones too. It does not revise the parameters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting import kalman
from jaxhmm.forecasting.distribution import (
    ByLevel,
    Cost,
    Distribution,
    Draws,
    RowMask,
    Support,
    Values,
)
from jaxhmm.forecasting.forecasts import MOST_PATHS, Continuation
from jaxhmm.forecasting.inversion import invert
from jaxhmm.forecasting.paths import Origins, collected
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.families.traits import name_of, takes_partial_rows
from jaxhmm.models.linear_form import companions, is_linear_gaussian, noise_factors
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.support.limits import require_memory

# So many paths of the regimes are followed by default, and so many numbers at most in their covariances.
REGIME_PATHS, MOST_NUMBERS = 4096, 1 << 23
# With fewer effective draws, the edge of a 90% band is uncertain by a sixth of a standard deviation.
FEW_DRAWS = 200
# Until there are that many, paths are added, as long as they would hold at most so many numbers.
MOST_GROWN = 1 << 26
ByPath = Float[np.ndarray, "row target path"]


class _Paths(NamedTuple):
    """Weighted paths, as in `Conditional`. They took room for so many `numbers`.

    `variances` are those of a mean over each model's paths, as shares of one path's.
    """

    means: ByPath
    spreads: ByPath
    regimes: Int[np.ndarray, "row path"]
    weights: Float[np.ndarray, " path"]
    draw: Callable[[np.ndarray, np.random.Generator], ByPath]
    variances: Float[np.ndarray, " model"]
    numbers: int


@dataclass(frozen=True)
class Conditional(Distribution):
    """On each path the levels are normal, with these `means` and `spreads`. A simulated one has no spread.

    `draw(paths, rng)` gives the levels of one draw along each of those paths.
    """

    means: ByPath
    spreads: ByPath
    path_regimes: Int[np.ndarray, "row path"]
    weights: Float[np.ndarray, " path"]
    draw: Callable[[np.ndarray, np.random.Generator], ByPath]
    given: Values
    n_regimes: int
    scale: Scale
    of_targets: Support

    @property
    def support(self) -> Support:
        return self.of_targets

    @property
    def valid(self) -> RowMask:
        return np.ones(len(self.given), bool)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return np.full(len(self.given), Cost.LOW if self.spreads.any() else Cost.PROHIBITIVE)

    def mean(self) -> Values:
        return self._or_given(self._average(self.weights[None]))

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        # A regime that no path visits has the mean of them all.
        each = ((self.path_regimes == k) + 1e-200 for k in range(self.n_regimes))
        return self._or_given(np.dstack([self._average(own * self.weights) for own in each]))

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        return np.transpose(
            [(self.path_regimes == k) @ self.weights for k in range(self.n_regimes)]
        )

    def cdf(self, values: Any) -> Values:
        values = np.broadcast_to(values, self.given.shape)
        with np.errstate(all="ignore"):
            gaps = self.scale.forward(values)[..., None] - self.means
            below = np.where(self.spreads > 0, scipy.special.ndtr(gaps / self.spreads), gaps >= 0)
        is_possible = (values >= 0) | (self.scale.transform is None)
        found = np.where(
            np.isnan(self.given), below @ self.weights * is_possible, values >= self.given
        )
        return np.where(np.isnan(values), np.nan, found.clip(0, 1))

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        if not (len(levels) and self.spreads.any()):
            found = super().quantiles(levels, affordable)
        else:
            centre = np.where(np.isnan(self.given), self.mean(), np.nan)
            found = invert(self.cdf, levels, centre, self.support.scale, self.support.discrete)
        return np.where(np.isnan(self.given), found, self.given)

    def mean_square_about(self, centre: Values) -> Values:
        squares = self._expected(lambda values: np.square(values - centre[..., None]))
        return np.where(np.isnan(self.given), squares @ self.weights, (self.given - centre) ** 2)

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        raise NotImplementedError("A given value has no density.")

    def sample(self, count: int, wanted: RowMask) -> Draws:
        each = -(-count // len(self.weights)) if self.spreads.any() else 1
        total = each * len(self.weights)
        normals = scipy.special.ndtri((np.arange(total) + 0.5) / total).reshape(each, -1)
        normals = np.random.default_rng(0).permuted(normals, axis=1)
        levels = self.means[:, :, None] + self.spreads[:, :, None] * normals
        values = self._or_given(self.scale.inverse(levels).reshape(*self.given.shape, -1))
        return Draws(values, np.tile(self.weights / each, (len(values), each)))

    def sample_paths(self, sampling: Sampling, count: int) -> ByPath:
        require_memory(50 * count * self.given.size, f"{count:,} paths", "Ask for fewer samples.")
        rng = sampling.generator()
        levels = self.draw(rng.choice(len(self.weights), count, p=self.weights), rng)
        return self._or_given(self.scale.inverse(levels))

    def _average(self, weights: Float[np.ndarray, "#row path"]) -> Values:
        def mean_of(function: Callable[[ByPath], ByPath]) -> Values:
            return (self._expected(function) * weights[:, None]).sum(2) / weights.sum(1)[:, None]

        if not self.support.circular.any():
            return mean_of(np.asarray)
        directions = np.arctan2(mean_of(np.sin), mean_of(np.cos))
        return np.where(self.support.circular, directions, mean_of(np.asarray))

    def _expected(self, function: Callable[[ByPath], ByPath]) -> ByPath:
        """On each path, by Gauss–Hermite quadrature. Two nodes are exact for a mean and a variance."""
        count = 1 if not self.spreads.any() else 2 if self.scale.transform is None else 32
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        each = (function(self.scale.inverse(self.means + x * self.spreads)) for x in nodes)
        return np.asarray(
            sum(w * own for w, own in zip(weights / weights.sum(), each, strict=True))
        )

    def _or_given(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.given).T, values.T, self.given.T).T


def conditional(
    ahead: Continuation,
    models: Sequence[Switching],
    given: Values,
    support: Support,
    sampling: Sampling,
) -> Conditional:
    """`models` are those of `ahead`, one by one."""
    scale, model, origins = ahead.levels.scale, models[0], ahead.origins(observes=True)
    origins.scenario.levels[0, -len(given) :] = scale.forward(given)
    is_exact = (
        is_linear_gaussian(model)
        and model.states.are_regimes
        and not ahead.models.filters.follows_targets
        and not np.isnan(origins.scenario.inputs).any()
        and not (len(model.lags or ()) + len(scale.differences) and np.isnan(origins.levels).any())
    )
    follow, shares = _exact if is_exact else _simulated, np.asarray(ahead.models.weights)
    times = 1
    while True:
        found = follow(ahead, models, origins, sampling, times)
        # Each model's mean has a bias about as large as its variance, and that does not average out.
        error = shares**2 @ found.variances + (shares @ found.variances) ** 2
        if error <= 1 / FEW_DRAWS:
            break
        if (room := MOST_GROWN // found.numbers) < 2:
            raise ValueError(
                f"The given values are so unlikely under this model that {len(found.weights):,} paths are "
                f"worth about {max(1 / error, 1):.0f} draw(s), and a forecast needs {FEW_DRAWS}. Condition "
                "on fewer or nearer values, forecast fewer steps, or raise paths=."
            )
        # Each number of paths compiles a program, so aim well beyond what seems to be needed.
        times <<= int(math.log2(min(4 * error * FEW_DRAWS, room)))
        del found
    last, draw = slice(-len(given), None), found.draw
    return Conditional(
        found.means[last],
        found.spreads[last],
        found.regimes[last],
        found.weights,
        lambda *a: draw(*a)[last],
        given,
        model.n_regimes,
        scale,
        support,
    )


def _exact(
    ahead: Continuation,
    models: Sequence[Switching],
    origins: Origins,
    sampling: Sampling,
    times: int,
) -> _Paths:
    systems = [_system(model, number, ahead, origins) for number, model in enumerate(models)]
    steps, size = len(systems[0].known), systems[0].companions[0].size
    usual = min(
        REGIME_PATHS, MOST_NUMBERS // (size * models[0].n_regimes + steps * len(systems[0].start))
    )
    most = times * max(-(-(sampling.paths or usual) // len(models)), 16)
    each_path = steps * systems[0].factors.shape[1] * len(systems[0].start) + 4 * size
    # Each step of a path also holds its regime, its parent, its mean and so on.
    numbers = most * len(models) * (each_path + 8 * systems[0].known.size)
    require_memory(
        numbers, f"{most * len(models):,} paths of {steps:,} steps", "Ask for fewer steps or paths."
    )
    rng = sampling.generator()
    found = [kalman.regime_paths(system, most, rng) for system in systems]
    sizes = [len(each.weights) for each in found]
    owners, places = (
        np.repeat(np.arange(len(found)), sizes),
        np.concatenate([*map(np.arange, sizes)]),
    )

    def levels(paths: np.ndarray, normals: Callable[[Any], np.ndarray]) -> ByPath:
        drawn = np.empty((steps, len(paths), systems[0].known.shape[1]))
        for owner in np.unique(owners[paths]):
            own = owners[paths] == owner
            chosen = found[owner].take(places[paths[own]])
            drawn[:, own] = kalman.conditioned(systems[owner], chosen, normals(drawn[:, own].shape))
        return drawn.mT

    weights = np.concatenate([each.weights for each in found]) * ahead.models.weights[owners]
    spreads = np.hstack(list(map(kalman.spreads, systems, found))).mT
    regimes = np.hstack([each.regimes for each in found])
    return _Paths(
        levels(np.arange(len(weights)), np.zeros),
        spreads,
        regimes,
        weights,
        lambda paths, rng: levels(paths, rng.standard_normal),
        np.array([each.variance for each in found]),
        numbers,
    )


def _system(model: Switching, number: int, ahead: Continuation, origins: Origins) -> kalman.System:
    scenario: Any = origins.scenario
    known, inputs, regime = scenario.levels[0], scenario.inputs[0], scenario.regime[0]
    matrices, size = companions(model, ahead.levels.scale), model.n_regimes
    regressors = np.vstack(
        [np.zeros((len(model.lags or ()) * known.shape[1], len(known))), inputs.T]
    )
    intercepts = np.stack([each.expert(regressors).T for each in model.regimes], 1)
    moves = np.ones((len(known), size, size))
    if size > 1:
        moves *= np.asarray(matrices_at(model.chain, scenario.transition_inputs[0].T))
        moves[0] = origins.past.predicted[number, 0]
    moves *= (np.isnan(regime)[:, None] | (regime[:, None] == np.arange(size)))[:, None]
    start = np.nan_to_num(origins.levels[0, ::-1]).ravel()[: matrices.shape[1]]
    return kalman.System(matrices, noise_factors(model), intercepts, moves, start, known)


def _simulated(
    ahead: Continuation,
    models: Sequence[Switching],
    origins: Origins,
    sampling: Sampling,
    times: int,
) -> _Paths:
    """A particle filter, whose paths are traced back from the last step."""
    for regime in models[0].regimes:
        if not takes_partial_rows(regime):
            raise ValueError(
                f"given= needs the distribution of some targets without the others, and {name_of(regime)} "
                "has no marginal_log_density."
            )
    count, (_, steps, targets) = len(models), origins.scenario.levels.shape
    paths = times << max(-(-(sampling.paths or MOST_PATHS) // count) - 1, 255).bit_length()
    numbers = 3 * count * paths * steps * (targets + 2)
    require_memory(
        numbers, f"{count * paths:,} paths of {steps:,} steps", "Ask for fewer steps or paths."
    )
    origins = origins._replace(scenario=origins.scenario._replace(keeps_states=True))
    simulate = partial(collected, ahead.models, ahead.levels.scale, origins, sampling, paths)
    levels, states, survivors = simulate(
        0, (count, paths), lambda s: (s.levels, s.states, s.survivors)
    )
    lineage, each_model = np.tile(np.arange(paths), (count, 1)), np.arange(count)[:, None]
    for step in reversed(range(steps - ahead.steps, steps)):
        lineage = survivors[each_model, step, lineage].astype(int)
        levels[:, :, step] = np.take_along_axis(levels[:, :, step], lineage[:, None], 2)
        states[:, step] = states[each_model, step, lineage]
    # The first step of the forecast has the fewest ancestors.
    variances = np.array([np.square(np.bincount(own) / paths).sum() for own in lineage])
    means = np.moveaxis(levels, 0, 2).reshape(targets, steps, -1).swapaxes(0, 1)
    regimes = ahead.models.filters.regime_of(states.astype(int)).swapaxes(0, 1).reshape(steps, -1)
    weights = np.repeat(ahead.models.weights / paths, paths)
    return _Paths(
        means,
        np.zeros_like(means),
        regimes,
        weights,
        lambda chosen, _: means[..., chosen],
        variances,
        numbers,
    )
