"""The predictive distribution of some rows, whichever predictor gives it.

Every column of a prediction, and every score, is worked out from one of these. Quantiles come from
inverting the cdf on all rows at once, in such a way that no row's answer depends on the others.
"""

import abc
import enum
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.batching import Steps, at_once
from jaxhmm.support.arrays import wrapped

Values = Float[np.ndarray, "row target"]
ByRow = Float[np.ndarray, " row"]
ByLevel = Float[np.ndarray, "level row target"]
RowMask = Bool[np.ndarray, " row"]
# Each row's log-density, and the standard error of that, which is zero unless it is simulated.
LogDensity = tuple[ByRow, ByRow]
Cdf = Callable[[Values], Values]

# How many draws stand for an exact distribution: in its quantiles, and at most in an expectation.
DRAWS_FOR_QUANTILES, DRAWS_FOR_MEANS = 2000, 50_000
# So many draws are sorted at a time, which bounds the memory.
MOST_SORTED = 1 << 19
# That of an inverted cdf: in normal scores, and as a share of the first bracket.
TOLERANCE = 1e-12

NOT_EXPLAINED = (
    "needs the result of autofit or fit_direct, and not one that release 0.3 saved. For a model of fit, "
    "see its estimates() and importance(); for a combination, ask one of its members."
)


class Support(NamedTuple):
    """The values that each target can take.

    `scale` is a typical spread. `atoms` says which values have a probability of their own, and
    `has_atoms` which targets have such values. `why_no_sums` is any reason that the rows cannot be added up.
    """

    scale: Float[np.ndarray, " target"]
    discrete: Bool[np.ndarray, " target"]
    circular: Bool[np.ndarray, " target"]
    has_atoms: Bool[np.ndarray, " target"]
    atoms: Callable[[Values], Bool[np.ndarray, "row target"]]
    why_no_sums: str = ""

    def just_below(self, values: Values | float) -> Values:
        """Where the cdf is P(target < value)."""
        step = 1e-9 * np.maximum(self.scale, np.abs(np.nan_to_num(values, posinf=0, neginf=0)))
        return values - np.where(self.discrete, 1, step * self.has_atoms)


class Cost(enum.IntEnum):
    """What it takes to find a quantile by inverting the cdf."""

    LOW = 0
    HIGH = 1  # The cdf is exact, but iterates, and is averaged over a posterior.
    SIMULATED = 2  # It is averaged over paths, which is steadier in a tail than their draws are.
    PROHIBITIVE = 3


class WeightedDraws(NamedTuple):
    """Weighted draws of the targets. Each row's weights add up to one."""

    values: Float[np.ndarray, "row target draw"]
    weights: Float[np.ndarray, "row draw"]

    def on(self, rows: RowMask | RowNumbers | slice) -> "WeightedDraws":
        return WeightedDraws(self.values[rows], self.weights[rows])

    def quantiles(self, levels: Sequence[float]) -> ByLevel:
        if (half := len(self.values) // 2) and self.values.size > MOST_SORTED:
            halves = slice(half), slice(half, None)
            return np.concatenate([self.on(rows).quantiles(levels) for rows in halves], 1)
        # Sorting is far quicker than ranking, and serves if the weights are equal.
        if self.weights.size and (self.weights == self.weights[:, :1]).all():
            places = np.ceil((np.array(levels) - 1e-12) * self.values.shape[2]).astype(int) - 1
            return np.moveaxis(np.sort(self.values, 2)[..., places.clip(0)], 2, 0)
        order = self.values.argsort(2)
        reached = np.take_along_axis(self.weights[:, None], order, 2).cumsum(2)
        places = np.stack([(reached < level - 1e-12).sum(2) for level in levels], 2)
        chosen = np.take_along_axis(order, places.clip(max=order.shape[2] - 1), 2)
        return np.moveaxis(np.take_along_axis(self.values, chosen, 2), 2, 0)

    def average(self, values: Float[np.ndarray, "row target draw"]) -> Values:
        weights = self.weights[:, None]
        return (np.where(weights > 0, values, 0) * weights).sum(2)


class Distribution(abc.ABC):
    """A subclass gives `mean`, `cdf`, `log_density` and `sample`, and the rest follows from those.

    The rows that can be predicted are `valid`. On others the answers are NaN. Call the methods under
    `float64()`.
    """

    support: Support
    valid: RowMask

    @abc.abstractmethod
    def mean(self) -> Values:
        """For an angle, the mean direction."""

    @abc.abstractmethod
    def cdf(self, values: Values | float) -> Values: ...

    @abc.abstractmethod
    def log_density(self, values: Values) -> LogDensity:
        """That of all the targets of each row together."""

    @abc.abstractmethod
    def sample(self, count: int, wanted: RowMask) -> WeightedDraws:
        """About `count` draws for each row that is `wanted`; if it is simulated, one from each path."""

    @property
    def is_simulated(self) -> RowMask:
        return np.zeros_like(self.valid)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return np.full(len(self.valid), Cost.LOW)

    def cdf_about(self, centre: Values) -> Cdf:
        """The cdf, which for an angle counts from half a turn before its `centre`."""
        return self.cdf

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        """The log of P(side · target > side · value) + part · P(target = value), where `side` is 1 or -1.

        An angle lies within half a turn of the mean. By default this is only as precise as the cdf.
        """
        support = self.support
        below = self.cdf_about(self.mean() if support.circular.any() else values)(values)
        if (atoms := support.atoms(values)).any():
            jumps = np.where(atoms, below - self.cdf(support.just_below(values)), 0)
            below = below - jumps * (parts if side > 0 else 1 - parts)
        return np.log((1 - below if side > 0 else below).clip(np.finfo(float).epsneg))

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        """By inverting the cdf where that is `affordable`, and elsewhere from draws."""
        support, inverted = self.support, self.valid & (self.cost <= affordable)
        found = np.full((len(levels), len(self.valid), len(support.scale)), np.nan)
        if len(levels) and (drawn := self.valid & ~inverted).any():
            chosen = slice(None) if drawn.all() else drawn  # A slice makes no copy.
            values, weights = self.sample(DRAWS_FOR_QUANTILES, drawn).on(chosen)
            if support.circular.any():
                turned = wrapped(values, self.mean()[drawn, :, None])
                values = np.where(support.circular[:, None], turned, values)
            found[:, drawn] = WeightedDraws(values, weights).quantiles(levels)
        if len(levels) and inverted.any():
            centre = np.where(inverted[:, None], np.nan_to_num(self.mean()), np.nan)
            roots = invert(self.cdf_about(centre), levels, centre, support.scale, support.discrete)
            found[:, inverted] = roots[:, inverted]
        return found

    def mean_and_quantiles(self, levels: Sequence[float]) -> Steps[tuple[Values, ByLevel] | None]:
        """Both, if a batch gives them."""
        return at_once(None)

    def spread_about(self, centre: Values) -> Values:
        """The root of the mean of (target - centre)². It is taken in a unit whose square cannot overflow."""
        with np.errstate(invalid="ignore"):  # A path may have exploded.
            unit = binary_unit(np.abs(self._many_draws.values - centre[..., None]).max(2))
        squares = self._mean_of(lambda draws: ((draws - centre[..., None]) / unit[..., None]) ** 2)
        return unit * np.sqrt(squares)

    def mean_beyond(self, values: Values, side: int) -> Values:
        """The mean of max(side · (target - value), 0), where `side` is 1 or -1."""
        return self._mean_of(lambda draws: (side * (draws - values[..., None])).clip(0))

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        """The probability of each regime."""
        raise NotImplementedError

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        """The mean given each regime."""
        raise NotImplementedError

    def components(self) -> dict[str, Values]:
        """Named parts that add up to the mean."""
        raise ValueError(f"components= {NOT_EXPLAINED}")

    def _mean_of(self, function: Callable[[np.ndarray], np.ndarray]) -> Values:
        draws = self._many_draws
        with np.errstate(over="ignore", invalid="ignore"):  # A path may have exploded.
            return self.where_valid(draws.average(function(draws.values)))

    def where_valid(self, answers: Float[np.ndarray, "row ..."]) -> Float[np.ndarray, "row ..."]:
        """`answers`, with NaN on the rows that cannot be predicted."""
        return np.where(self.valid, answers.T, np.nan).T

    @cached_property
    def _many_draws(self) -> WeightedDraws:
        # A power of two, so that the count of rows seldom changes the program that draws them.
        count = 2**24 >> (len(self.valid) - 1).bit_length()
        return self.sample(int(np.clip(count, 1000, DRAWS_FOR_MEANS)), self.valid)


class Joined(Distribution):
    """The distributions of consecutive `blocks` of rows, as one."""

    def __init__(self, blocks: Sequence[Distribution]):
        self.blocks, self.support = blocks, blocks[0].support
        self.valid = np.concatenate([block.valid for block in blocks])

    @property
    def is_simulated(self) -> RowMask:
        return self._each(lambda block: block.is_simulated)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return self._each(lambda block: block.cost)

    def mean(self) -> Values:
        return self._each(lambda block: block.mean())

    def cdf(self, values: Values | float) -> Values:
        return self._each(lambda block, own: block.cdf(own), values)

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        return self._each(lambda block, own, part: block.log_tail(own, side, part), values, parts)

    def log_density(self, values: Values) -> LogDensity:
        both = self._each(lambda block, own: np.stack(block.log_density(own), 1), values)
        return both[:, 0], both[:, 1]

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        return np.concatenate([block.quantiles(levels, affordable) for block in self.blocks], 1)

    def spread_about(self, centre: Values) -> Values:
        return self._each(lambda block, own: block.spread_about(own), centre)

    def mean_beyond(self, values: Values, side: int) -> Values:
        return self._each(lambda block, own: block.mean_beyond(own, side), values)

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        return self._each(lambda block: block.regimes())

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        return self._each(lambda block: block.means_by_regime())

    def sample(self, count: int, wanted: RowMask) -> WeightedDraws:
        each = [block.sample(count, own) for block, own in self._with_rows_of(wanted)]
        widest = max(own.weights.shape[1] for own in each)

        def widened(part: np.ndarray) -> np.ndarray:  # By draws of no weight.
            return np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, widest - part.shape[-1])])

        values, weights = ([*map(widened, parts)] for parts in zip(*each, strict=True))
        return WeightedDraws(np.concatenate(values), np.concatenate(weights))

    def _with_rows_of(self, *arrays: np.ndarray) -> Iterator[tuple]:
        ends = np.cumsum([len(block.valid) for block in self.blocks])[:-1]
        return zip(self.blocks, *(np.split(array, ends) for array in arrays), strict=True)

    def _each(self, function: Callable[..., np.ndarray], *given: Values | float) -> np.ndarray:
        """`function(block, *its rows of given)`, over all the rows."""
        shape = len(self.valid), len(self.support.scale)
        arrays = (np.broadcast_to(values, shape) for values in given)
        return np.concatenate([function(*each) for each in self._with_rows_of(*arrays)])


def joined(blocks: Sequence[Distribution]) -> Distribution:
    return blocks[0] if len(blocks) == 1 else Joined(blocks)


def in_blocks(rows: RowNumbers, size: int) -> list[RowNumbers]:
    return np.split(rows, range(size, len(rows), size))


def binary_unit(sizes: np.ndarray) -> np.ndarray:
    """A power of two near each size. Dividing by it rounds nothing, and keeps squares from overflowing."""
    return np.ldexp(0.5, np.frexp(sizes)[1])


def invert(
    cdf: Cdf, levels: Sequence[float], centre: Values, scale: np.ndarray, discrete: np.ndarray
) -> ByLevel:
    """The smallest values at which `cdf` reaches each level, among whole numbers for a `discrete` target.

    They are sought from `centre ± scale`. A search passes over the cells whose centre is NaN.
    """
    whole = real = np.nan
    if discrete.any():
        own = np.where(discrete, centre, np.nan)
        whole = [_among_whole_numbers(cdf, level, own, scale) for level in levels]
    if not discrete.all():
        real = _among_real_numbers(cdf, levels, np.where(discrete, np.nan, centre), scale)
    return np.where(discrete, whole, real)


def _among_real_numbers(
    cdf: Cdf, levels: Sequence[float], centre: Values, scale: np.ndarray
) -> list[Values]:
    if len(levels) < 4:
        return [_by_secants(cdf, level, centre, scale) for level in levels]
    # A normal distribution through two quantiles says about where the others are.
    low, high = (_by_secants(cdf, p, centre, scale) for p in scipy.special.ndtr([-1, 1]))
    centre, spread = (low + high) / 2, np.where(high > low, (high - low) / 2, scale)
    return [
        _by_secants(cdf, level, centre + score * spread, spread * (1 + score**2) / 5)
        for level, score in zip(levels, scipy.special.ndtri(levels), strict=True)
    ]


def _among_whole_numbers(cdf: Cdf, level: float, centre: Values, scale: np.ndarray) -> Values:
    low, high, *_ = _bracket(cdf, level, np.floor(centre - scale), np.floor(centre + scale + 1))
    for _ in range(64):
        if not (high - low > 1).any():
            break
        middle = np.floor((low + high) / 2)
        reached = cdf(middle) >= level
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _by_secants(cdf: Cdf, level: float, centre: Values, scale: np.ndarray) -> Values:
    """On the scale of normal scores a cdf is nearly straight, so a few secants find the level.

    Where a secant falls outside the bracket or makes slow progress, as at a jump, the bracket is halved.
    """

    def miss(probabilities: Values) -> Values:
        # Weights may add up to a little over one.
        return scipy.special.ndtri(probabilities.clip(0, 1)) - scipy.special.ndtri(level)

    reach = np.maximum(scale, 1e-15 * np.abs(centre))
    low, high, *ends = _bracket(cdf, level, centre - reach, centre + reach)
    older, newer, (older_miss, newer_miss) = low, high, map(miss, ends)
    answer, is_open = high, ~np.isnan(newer_miss)
    least, steps = TOLERANCE * reach / 100, [np.inf, np.inf]
    for _ in range(300):
        with np.errstate(all="ignore"):
            guess = newer - newer_miss * (newer - older) / (newer_miss - older_miss)
            is_good = (low < guess) & (guess < high) & (np.abs(guess - newer) < steps[0] / 2)
        # Zero comes first, since a distribution that is censored there has its jump exactly at it.
        guess = np.where(is_good, guess, np.where((low < 0) & (high > 0), 0, (low + high) / 2))
        reached = (probabilities := cdf(guess)) >= level
        steps = [steps[1], np.abs(guess - newer)]
        older, older_miss, newer, newer_miss = newer, newer_miss, guess, miss(probabilities)
        low, high = np.where(reached, low, guess), np.where(reached, guess, high)
        is_found = np.abs(newer_miss) < TOLERANCE
        answer = np.where(is_open, np.where(is_found, guess, high), answer)
        is_open &= ~is_found & (high - low > np.maximum(least, 2 * np.spacing(np.abs(high))))
        if not is_open.any():
            break
    return answer


def _bracket(cdf: Cdf, level: float, low: Values, high: Values) -> tuple[Values, ...]:
    """Widened until it holds the quantile; with the cdf at its ends."""
    for _ in range(1000):
        at_low, at_high = cdf(low), cdf(high)
        too_high, too_low = at_low >= level, at_high < level
        if not (too_high | too_low).any():
            break
        width = high - low
        low, high = low - too_high * width, high + too_low * width
    return low, high, at_low, at_high  # pyright: ignore[reportPossiblyUnboundVariable]
