"""The predictive distribution of some rows, whichever forecaster gives it.

Every column of a prediction, and every score, is worked out from one of these.
"""

import abc
import enum
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.forecasting.inversion import invert
from jaxhmm.support.arrays import wrapped

Values = Float[np.ndarray, "row target"]
ByLevel = Float[np.ndarray, "level row target"]
RowMask = Bool[np.ndarray, " row"]

# How many draws stand for an exact distribution: in its quantiles, and at most in an expectation.
DRAWS_FOR_QUANTILES, DRAWS_FOR_MEANS = 2000, 50_000
# So many draws are sorted at a time, which bounds the memory.
MOST_SORTED = 1 << 19
# One less a cdf has too few digits left for a tail that is lighter than this.
FAR_TAIL = 1e-8


class Support(NamedTuple):
    """The values that each target can take.

    `scale` is a typical spread. `atoms` says which values have a probability of their own, and
    `has_atoms` which targets have such values.
    """

    scale: Float[np.ndarray, " target"]
    discrete: Bool[np.ndarray, " target"]
    circular: Bool[np.ndarray, " target"]
    has_atoms: Bool[np.ndarray, " target"]
    atoms: Callable[[Values], Bool[np.ndarray, "row target"]]

    def just_below(self, values: Any) -> Values:
        """Where the cdf is P(target < value)."""
        step = 1e-9 * np.maximum(self.scale, np.abs(np.nan_to_num(values, posinf=0, neginf=0)))
        return values - np.where(self.discrete, 1, step * self.has_atoms)


class Cost(enum.IntEnum):
    """What it takes to find a quantile by inverting the cdf."""

    LOW = 0
    HIGH = 1  # The cdf is exact, but iterates, and is averaged over a posterior.
    SIMULATED = 2  # It is averaged over paths, which is steadier in a tail than their draws are.
    PROHIBITIVE = 3


class Draws(NamedTuple):
    """Each row's weights add up to one."""

    values: Float[np.ndarray, "row target draw"]
    weights: Float[np.ndarray, "row draw"]

    def quantiles(self, levels: Sequence[float]) -> ByLevel:
        if len(self.values) > 1 and self.values.size > MOST_SORTED:
            halves = zip(*(np.array_split(part, 2) for part in self), strict=True)
            return np.concatenate([Draws(*half).quantiles(levels) for half in halves], 1)
        if (
            self.weights.size and (self.weights == self.weights[:, :1]).all()
        ):  # Sorting is far quicker than ranking.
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

    Answers are NaN on a row that is not `valid`. Call the methods under `float64()`.
    """

    @property
    @abc.abstractmethod
    def support(self) -> Support: ...

    @property
    @abc.abstractmethod
    def valid(self) -> RowMask:
        """The rows that can be predicted."""

    @abc.abstractmethod
    def mean(self) -> Values:
        """For an angle, the mean direction."""

    @abc.abstractmethod
    def cdf(self, values: Any) -> Values: ...

    @abc.abstractmethod
    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        """That of all the targets of each row together."""

    @abc.abstractmethod
    def sample(self, count: int, wanted: RowMask) -> Draws:
        """About `count` draws for each row that is `wanted`; if it is simulated, one from each path."""

    @property
    def is_simulated(self) -> RowMask:
        return np.zeros_like(self.valid)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return np.full(len(self.valid), Cost.LOW)

    def log_density_with_error(
        self, values: Values
    ) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
        """`log_density`, and its standard error where it is simulated."""
        return self.log_density(values), np.zeros(len(self.valid))

    def cdf_about(self, centre: Values) -> Callable[[Values], Values]:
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
            values, weights = (part[chosen] for part in self.sample(DRAWS_FOR_QUANTILES, drawn))
            if support.circular.any():
                turned = wrapped(values, self.mean()[drawn, :, None])
                values = np.where(support.circular[:, None], turned, values)
            found[:, drawn] = Draws(values, weights).quantiles(levels)
        if len(levels) and inverted.any():
            centre = np.where(inverted[:, None], np.nan_to_num(self.mean()), np.nan)
            cdf = self.cdf_about(centre)
            found[:, inverted] = invert(cdf, levels, centre, support.scale, support.discrete)[
                :, inverted
            ]
        return found

    def mean_square_about(self, centre: Values) -> Values:
        """The mean of (target - centre)²."""
        return self._mean_of(lambda draws: np.square(draws - centre[..., None]))

    def mean_beyond(self, values: Values, side: int) -> Values:
        """The mean of max(side · (target - value), 0), where `side` is 1 or -1."""
        return self._mean_of(lambda draws: (side * (draws - values[..., None])).clip(0))

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        """The probability of each regime."""
        raise NotImplementedError

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        """The mean given each regime."""
        raise NotImplementedError

    def _mean_of(self, function: Callable[[np.ndarray], np.ndarray]) -> Values:
        draws = self._many_draws
        with np.errstate(over="ignore", invalid="ignore"):  # A path may have exploded.
            return np.where(self.valid[:, None], draws.average(function(draws.values)), np.nan)

    @cached_property
    def _many_draws(self) -> Draws:
        # A power of two, so that the count of rows seldom changes the program that draws them.
        count = 2**24 >> (len(self.valid) - 1).bit_length()
        return self.sample(int(np.clip(count, 1000, DRAWS_FOR_MEANS)), self.valid)
