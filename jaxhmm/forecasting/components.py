"""The components of a model's prediction, and the sums over them for which no family has a formula.

There is a component for each state of each model, on each path. An exact prediction has one path. The sums
give the mean of a transformed target, a density that few paths come near, and a tail beyond a cdf's digits.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting import pointwise
from jaxhmm.forecasting.distribution import ByRow, RowMask, Support, Values
from jaxhmm.forecasting.pointwise import Evaluator, Pointwise
from jaxhmm.models.families.base import offers
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.values import member
from jaxhmm.support.arrays import wrapped

ByComponent = Float[np.ndarray, "model component target row path"]
Cells = Float[np.ndarray, "model component row path"]
ByState = Float[np.ndarray, "model row state"]
# The log of a density, and the effective number of the paths on which it rests.
Estimates = Float[np.ndarray, "row 2"]
# Draws from an exact prediction are made for so many components, rows and draws at a time.
MAX_DRAWS = 1 << 21

# The mean of a transformed target is a sum over these normal scores. Under a log, heavy tails have no mean
# at all, so values count as no further out than the last score would be under a normal distribution.
SCORES = np.linspace(-7, 7, 57)
# The error of a coarser sum differs from path to path, and averages out. So paths take every fourth score.
STRIDE = 4
# A family with no quantiles takes about so many draws for each state of each row.
DRAWS_FOR_A_MEAN = 4000

# The shares of the centres' variance that are moved into the kernels of a density, tried in turn.
KERNEL_SHARES = np.array([0, 0.001, 0.004, 0.016, 0.06, 0.2, 0.5, 1])
# An estimate that rests on so many paths is good to a fifth, and no wider kernel is tried.
ENOUGH_PATHS = 25

# One less a cdf has too few digits left for a tail that is lighter than this.
FAR_TAIL = 1e-8
# A tail ends where the log-density has fallen by so much, and no further out than this.
FALL, FURTHEST = 70, 1e300
# The nodes of the trapezoid rule are the logits of shares of the way to the end of the tail.
LOGIT_STEP = 0.5
LOGITS = np.arange(-80, 36, LOGIT_STEP)
# Counts are summed singly at first, and then in ever wider cells, each an odd number of them.
CELL_WIDTHS = 1 + 2 * np.floor(np.geomspace(1e-3, 1e12, 2000))
# So many halvings find the end of a tail to rounding error.
HALVINGS = 64


@dataclass(frozen=True)
class Components:
    """A row's `weights` add up to one. A family at its `outputs` gives the modelled value's distribution.

    The level, which is the target after any transform, is that value plus `shift`.
    """

    models: WeightedModels
    weights: Cells
    outputs: list[Float[np.ndarray, "model member component output row path"]]
    shift: Float[np.ndarray, "#model 1 target row #path"]
    # If the paths are simulated, the level that each one took.
    drawn: Float[np.ndarray, "model target row path"] | None = None
    # Each model's share of a row's weight, where that varies.
    shares: Float[np.ndarray, "model row"] | None = None

    def each(
        self, function: Pointwise, values: np.ndarray | float = 0.0, stream: int = 0
    ) -> ByComponent:
        """`function` of each component, with `values` of what is modelled."""
        models, families, rows, paths = self.weights.shape
        found = np.empty((models, families, self.shift.shape[2], rows, paths))
        values = np.broadcast_to(values, found.shape)
        for (own, evaluator), outputs in zip(self._evaluators, self.outputs, strict=True):
            shape = *outputs.shape[:3], *found.shape[2:]
            answer = evaluator(function, _by_family(values[:, own].reshape(shape)), stream)
            answer = answer.reshape(*shape[:2], shape[3], rows, shape[2], paths)
            found[:, own] = np.moveaxis(answer, 4, 2).reshape(models, -1, *found.shape[2:])
        return found

    def as_arrays(self) -> tuple:
        """For compiled code: the models, weights, outputs and shift of an exact prediction's one path."""
        outputs = [each[..., 0] for each in self.outputs]
        return self.models, self.weights[..., 0], outputs, self.shift[0, 0, ..., 0]

    def modelled(self, levels: Values) -> ByComponent:
        """What each component would have to give, for each row to have these `levels`."""
        return levels.T[:, :, None] - self.shift

    def average(self, values: ByComponent) -> Values:
        weights = self.weights[:, :, None]
        return np.where(weights > 0, weights * values, 0).sum((0, 1, 4)).T

    def average_by_regime(self, values: ByComponent) -> Float[np.ndarray, "row target regime"]:
        weights = self.weights[:, :, None] + 1e-300  # A regime that cannot occur still has a mean.
        by_regime = self.models.filters.by_regime
        return by_regime((weights * values).sum((0, 4)).T) / by_regime(weights.sum((0, 4)).T)

    def summed(self, log_densities: Cells) -> Estimates:
        """The log of each row's weighted sum of densities, and Kish's effective number of its paths."""
        terms = np.where(self.weights > 0, log_densities + np.log(self.weights), -np.inf)
        largest = np.nan_to_num(terms.max((0, 1, 3)), neginf=0)
        by_path = np.exp(terms - largest[:, None]).sum(1)
        total = by_path.sum((0, 2))
        return np.stack([np.log(total) + largest, total**2 / np.square(by_path).sum((0, 2))], 1)

    def with_states(self, states: ByState) -> "Components":
        """Reweighted so that the states have exactly these probabilities.

        The chain's own forecast needs no simulation unless it follows the targets. This keeps it, and
        takes its sampling error out of the mean as well.
        """
        weights, exact = self.weights + 1e-300, weights_of(self.models, states)
        return replace(self, weights=weights / weights.sum(3, keepdims=True) * exact)

    def rearranged(self, function: Callable[[np.ndarray], np.ndarray]) -> "Components":
        """With other rows and paths, which `function` takes from the last two axes of each array."""
        arrays = jax.tree.map(function, (self.weights, self.outputs, self.shift))
        return Components(self.models, *arrays)

    def repeated(self, times: int) -> Iterator[tuple[slice, "Components"]]:
        """Some rows at a time, with each path and its weight taken so many `times`."""
        models, families, rows, paths = self.weights.shape
        width = paths * times
        step = max(1, MAX_DRAWS // (models * families * width))
        for begin in range(0, rows, step):
            at = slice(begin, begin + step)
            part = self.rearranged(lambda x, at=at: x[..., at, :].repeat(width // x.shape[-1], -1))
            yield at, part

    def draw(self, count: int, wanted: RowMask) -> Float[np.ndarray, "model target row draw"]:
        """So many levels from each model, shared among its states; or if it is simulated, those drawn."""
        if self.drawn is not None:
            return self.drawn
        models, _, rows, _ = self.weights.shape
        found = np.zeros((models, self.shift.shape[2], rows, count))
        points = (np.arange(count) + (np.arange(models)[:, None] + 0.5) / models) / count
        reached = self.weights.cumsum(1)[:, :-1] / self.weights.sum(1, keepdims=True)
        for own, part in self.repeated(count):
            if wanted[own].any():
                chosen = (reached[:, :, own] < points[:, None, None]).sum(1)
                draws = part.each(pointwise.sample, stream=own.start) + part.shift
                found[:, :, own] = np.take_along_axis(draws, chosen[:, None, None], 1)[:, 0]
        return found

    @cached_property
    def _evaluators(self) -> list[tuple[np.ndarray | slice, Evaluator]]:
        """For each stack of like regimes: the places of its components, and what evaluates them."""
        filters, found = self.models.filters, []
        for members, stack, own in zip(filters.members, filters.stacks, self.outputs, strict=True):
            models, regimes, size = own.shape[:3]
            places = (size * np.array(members)[:, None] + np.arange(size)).ravel()
            families = member(stack, np.divmod(np.arange(models * regimes), regimes))
            evaluator = Evaluator(families, _by_family(own))
            found.append((places if len(self.outputs) > 1 else slice(None), evaluator))
        return found


def weights_of(models: WeightedModels, states: ByState) -> Cells:
    """The weights of an exact prediction, from the probabilities of the `states` under each model."""
    shares = models.filters.by_component(states).swapaxes(1, 2)
    return (shares * models.weights[:, None, None])[..., None]


def _by_family(
    array: Float[np.ndarray, "model member component _ row path"],
) -> Float[np.ndarray, "family _ column"]:
    """The row comes first among the columns, so that later rows change no earlier row's draws."""
    return np.moveaxis(array, 2, 4).reshape(array.shape[0] * array.shape[1], array.shape[3], -1)


def transformed_means(components: Components, scale: Scale) -> ByComponent:
    """Each component's mean, with the transform undone. It omits values beyond a negative power's pole."""
    paths = components.weights.shape[3]
    if all(offers(family, "quantile") for family in components.models.filters.stacks):
        scores = SCORES[::STRIDE] if paths > 1 else SCORES
        shares = scipy.special.softmax(-(scores**2) / 2)
        total = weight = 0
        for share, modelled in zip(shares, _quantiles(components, scores), strict=True):
            values = scale.inverse(modelled + components.shift)
            counted = np.where(values < scale.LARGEST, share, 0)
            total, weight = total + counted * values, weight + counted
        return np.where(weight > 0, total / weight, scale.LARGEST)
    times, means = math.ceil(DRAWS_FOR_A_MEAN / (len(components.models) * paths)), []
    for rows, part in components.repeated(times):
        values = scale.inverse(part.each(pointwise.sample, stream=rows.start) + part.shift)
        values = values.reshape(*values.shape[:-1], -1, times)
        exists = values < scale.LARGEST
        mean = np.where(exists, values, 0).sum(-1) / exists.sum(-1)
        means.append(np.where(exists.any(-1), mean, scale.LARGEST))
    return np.concatenate(means, 3)


def _quantiles(components: Components, scores: np.ndarray) -> Iterator[ByComponent]:
    """The quantiles at each normal score. A few suffice if components differ only in location and scale."""

    def at(score: float) -> ByComponent:
        return components.each(pointwise.quantile, scipy.special.ndtr(score))

    low, middle, high, far = map(at, (-1, 0, 1, 3))
    spread = (high - low) / 2
    shapes = (far - middle) / spread
    shape = shapes[..., :1, :1]
    if (np.abs(shapes - shape) > 1e-6).any() or not np.isfinite(shape).all():
        reach = SCORES[-1] * spread
        return (at(score).clip(middle - reach, middle + reach) for score in scores)
    # The first row's first path stands for all. It is given a row, and so a lane, for each score.
    size = len(scores), pointwise.WIDTH
    first = components.rearranged(lambda x: np.broadcast_to(x[..., :1, :1], x.shape[:-2] + size))
    found = first.each(pointwise.quantile, scipy.special.ndtr(scores)[:, None])
    standard = (np.moveaxis(found[..., :1, None], 3, 0) - middle[..., :1, :1]) / spread[..., :1, :1]
    return (middle + each * spread for each in standard.clip(SCORES[0], SCORES[-1]))


def widened_log_densities(components: Components, levels: Values) -> Estimates:
    """The density several steps ahead where few paths come near the `levels`. Noise must be additive.

    The plain estimate averages the last step's density over the paths. It is a kernel estimate whose
    bandwidth is the one-step noise, so its log is far too low if the paths spread much wider than that.
    Here the kernels are widened, and their centres drawn in so that the mean and the covariance stay as
    they were (Liu and West, 2001). A normal distribution is left unchanged by that, at any width.
    """
    means = components.each(pointwise.mean)
    middle = components.average(means + components.shift).T[..., None]
    departures = means + components.shift - middle
    between, within = (
        np.einsum("mkrp,mkirp,mkjrp->rij", components.weights, errors, errors)
        for errors in (departures, components.each(pointwise.sample) - means)
    )
    narrow = _root(within)

    def estimate(share: float) -> Estimates:
        # It takes a departure from a widened kernel's centre to the same one under the noise.
        shrink = narrow @ np.linalg.inv(_root(within + share * between))
        errors = levels.T[..., None] - middle - np.sqrt(1 - share) * departures
        values = means + np.einsum("rij,mkjrp->mkirp", shrink, errors)
        log_densities = components.each(pointwise.log_density, values)[:, :, 0]
        log_jacobian = np.log(shrink.diagonal(0, 1, 2)).sum(1, keepdims=True)
        return components.summed(log_densities + log_jacobian)

    # Of the estimates up to the first with enough paths, the one with the highest lower bound is taken. So
    # a narrow peak that a few paths have found is not smoothed away, and one path's luck does not count.
    estimates = np.stack([estimate(share) for share in KERNEL_SHARES], 1)
    paths = np.nan_to_num(estimates[..., 1]).clip(1)
    is_enough = paths >= ENOUGH_PATHS
    bounds = estimates[..., 0] - 2 / np.sqrt(paths)
    is_tried = (is_enough.cumsum(1) == is_enough) & ~np.isnan(bounds) & (paths >= 2)
    return estimates[np.arange(len(paths)), np.where(is_tried, bounds, -np.inf).argmax(1)]


def _root(matrices: Float[np.ndarray, "row target target"]) -> np.ndarray:
    """The Cholesky factors, with NaN for a matrix that has none, as when paths have exploded."""
    sizes = np.sqrt(matrices.diagonal(0, 1, 2))[..., None]
    correlations = np.nan_to_num(matrices / sizes / sizes.mT, nan=0, posinf=0, neginf=0)
    is_sound = (np.linalg.eigvalsh(correlations).min(1) > 1e-12)[:, None, None]
    roots = np.linalg.cholesky(np.where(is_sound, correlations, np.eye(matrices.shape[1])))
    return np.where(is_sound, sizes * roots, np.nan)


@dataclass(frozen=True)
class Tails:
    """The tails of one `target`. Where they are too light for a cdf, they are sums of its density."""

    components: Components
    support: Support
    target: int

    def log_tail(self, levels: ByRow, side: int, parts: ByRow, ends: ByRow | None) -> ByRow:
        """As `Distribution.log_tail`, at these `levels`. For an angle, the tails have `ends`."""
        components, is_discrete = self.components, self.support.discrete[self.target]
        values = levels[:, None] - components.shift[:, :, self.target]
        values = np.broadcast_to(values, components.weights.shape)
        if ends is not None:
            by_cdf = side * (self._cdf(ends[:, None] + 0 * values) - self._cdf(values))
            reach = np.abs(ends[:, None] - values)
        else:
            below = self._cdf(values - 1 if side < 0 and is_discrete else values)
            by_cdf, reach = below if side < 0 else 1 - below, np.full(values.shape, FURTHEST)
        if is_discrete:
            steps = CELL_WIDTHS.cumsum() - (CELL_WIDTHS - 1) / 2
            summed = self._summed(values, np.full(values.shape, side), steps, CELL_WIDTHS)
        else:
            reach, steps = self._length(values, side, reach), scipy.special.expit(LOGITS)
            widths = LOGIT_STEP * steps * scipy.special.expit(-LOGITS)
            summed = self._summed(values, side * reach, steps, widths) + np.log(reach)
            # The mass at zero is not part of the density.
            if side < 0 and self.support.has_atoms[self.target]:
                by_cdf, at_zero = np.where(values > 0, by_cdf, 0), self._log_density(0 * values)
                summed = np.where(values > 0, np.logaddexp(summed, at_zero), -np.inf)
        beyond, parts = np.where(by_cdf > FAR_TAIL, np.log(by_cdf), summed), parts[:, None]
        own = np.where(parts > 0, np.log(parts) + self._log_density(values), -np.inf)
        return components.summed(np.logaddexp(beyond, own))[:, 0]

    def _cdf(self, values: Cells) -> Cells:
        return self.components.each(pointwise.cdf, values[:, :, None])[:, :, self.target]

    def _log_density(self, values: Cells) -> Cells:
        """That of the target alone. It is -inf where no regime can take the value."""
        target, targets = self.target, len(self.support.scale)
        values = wrapped(values, 0) if self.support.circular[target] else values
        alone = np.where(np.arange(targets)[:, None, None] == target, values[:, :, None], np.nan)
        function = pointwise.log_density if targets == 1 else pointwise.marginal_log_density
        found = self.components.each(function, alone)[:, :, 0]
        cells, stacks = np.tile(values.ravel(), (targets, 1)), self.components.models.filters.stacks
        is_possible = np.any([member(each, (0, 0)).supports(cells)[target] for each in stacks], 0)
        return np.where(is_possible.reshape(values.shape) & np.isfinite(found), found, -np.inf)

    def _length(self, values: Cells, side: int, reach: Cells) -> Cells:
        """How far it goes on from each value, up to `reach`. The trapezoid rule must not cross a bound."""
        near, far = np.full(values.shape, np.finfo(float).tiny), reach
        least = self._log_density(values) - FALL
        for _ in range(HALVINGS):
            middle = np.sqrt(near) * np.sqrt(far)
            is_within = self._log_density(values + side * middle) >= least
            near, far = np.where(is_within, middle, near), np.where(is_within, far, middle)
        return near

    def _summed(self, values: Cells, units: Cells, steps: np.ndarray, widths: np.ndarray) -> Cells:
        """The log of the sum of the density at `values + units * steps`, times the `widths`."""
        totals = []
        for rows, part in self.components.repeated(len(steps)):
            nodes = values[:, :, rows, :, None] + units[:, :, rows, :, None] * steps
            logs = replace(self, components=part)._log_density(nodes.reshape(part.weights.shape))
            totals.append(scipy.special.logsumexp(logs.reshape(nodes.shape) + np.log(widths), -1))
        return np.concatenate(totals, 2)
