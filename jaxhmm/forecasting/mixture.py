"""Distributions made of others: a weighted mixture, its weights by stacking, and blocks of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.forecasting.distribution import (
    ByLevel,
    Cost,
    Distribution,
    Draws,
    RowMask,
    Support,
    Values,
)
from jaxhmm.support.compiling import side_by_side


def mixture(members: Sequence[Distribution], weights: Float[np.ndarray, " member"]) -> Distribution:
    return members[0] if len(members) == 1 else Mixture(members, weights)


def joined(blocks: Sequence[Distribution]) -> Distribution:
    return blocks[0] if len(blocks) == 1 else Joined(blocks)


def common_support(each: Sequence[Support]) -> Support:
    return each[0]._replace(
        has_atoms=np.any([support.has_atoms for support in each], 0),
        atoms=lambda values: np.any([support.atoms(values) for support in each], 0),
    )


@dataclass(frozen=True)
class Mixture(Distribution):
    """The `members` need have nothing in common but their rows.

    One that cannot predict some row, for a gap in its lags, leaves that row to the others.
    """

    members: Sequence[Distribution]
    weights: Float[np.ndarray, " member"]

    @cached_property
    def support(self) -> Support:  # pyright: ignore[reportIncompatibleMethodOverride]
        return common_support([member.support for member in self.members])

    @property
    def valid(self) -> RowMask:
        return self._shares.sum(0) > 0

    @property
    def is_simulated(self) -> RowMask:
        return np.any([member.is_simulated for member in self.members], 0)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return np.max([member.cost for member in self.members], 0)

    def mean(self) -> Values:
        return self._average(lambda member: member.mean())

    def cdf(self, values: Any) -> Values:
        return self._average(lambda member: member.cdf(values))

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        each = side_by_side(lambda member: member.log_tail(values, side, parts), self.members)
        shares = self._shares[..., None]
        total = scipy.special.logsumexp(np.where(shares > 0, each, -np.inf), 0, shares)
        return np.where(self.valid[:, None], total, np.nan)

    def mean_square_about(self, centre: Values) -> Values:
        return self._average(lambda member: member.mean_square_about(centre))

    def mean_beyond(self, values: Values, side: int) -> Values:
        return self._average(lambda member: member.mean_beyond(values, side))

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        return self.log_density_with_error(values)[0]

    def log_density_with_error(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        found = side_by_side(lambda member: member.log_density_with_error(values), self.members)
        each, errors = np.swapaxes(found, 0, 1)
        with np.errstate(all="ignore"):
            terms = np.where(self._shares > 0, each + np.log(self._shares), -np.inf)
            total = scipy.special.logsumexp(terms, 0)
            error = np.sqrt(np.nansum(np.square(np.exp(terms - total) * errors), 0))
        return np.where(self.valid, total, np.nan), error

    def sample(self, count: int, wanted: RowMask) -> Draws:
        each = side_by_side(lambda member: member.sample(count, wanted), self.members)
        weights = [own.weights * w[:, None] for own, w in zip(each, self._shares, strict=True)]
        return Draws(np.concatenate([own.values for own in each], 2), np.hstack(weights))

    @cached_property
    def _shares(self) -> Float[np.ndarray, "member row"]:
        shares = self.weights[:, None] * [member.valid for member in self.members]
        return shares / shares.sum(0).clip(1e-300)

    def _average(self, function: Callable[[Distribution], Values]) -> Values:
        shares = self._shares[..., None]
        totals = (np.where(shares > 0, side_by_side(function, self.members), 0) * shares).sum(0)
        return np.where(self.valid[:, None], totals, np.nan)


@dataclass(frozen=True)
class Joined(Distribution):
    """Each of the `blocks` answers for its own rows."""

    blocks: Sequence[Distribution]

    @property
    def support(self) -> Support:
        return self.blocks[0].support

    @property
    def valid(self) -> RowMask:
        return self._each(lambda block: block.valid)

    @property
    def is_simulated(self) -> RowMask:
        return self._each(lambda block: block.is_simulated)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return self._each(lambda block: block.cost)

    def mean(self) -> Values:
        return self._each(lambda block: block.mean())

    def cdf(self, values: Any) -> Values:
        return self._each(lambda block, own: block.cdf(own), values)

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        return self._each(lambda block, own, part: block.log_tail(own, side, part), values, parts)

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        return self.log_density_with_error(values)[0]

    def log_density_with_error(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        both = self._each(
            lambda block, own: np.transpose(block.log_density_with_error(own)), values
        )
        return both[:, 0], both[:, 1]

    def quantiles(self, levels: Sequence[float], affordable: Cost = Cost.HIGH) -> ByLevel:
        return np.concatenate([block.quantiles(levels, affordable) for block in self.blocks], 1)

    def mean_square_about(self, centre: Values) -> Values:
        return self._each(lambda block, own: block.mean_square_about(own), centre)

    def mean_beyond(self, values: Values, side: int) -> Values:
        return self._each(lambda block, own: block.mean_beyond(own, side), values)

    def regimes(self) -> Float[np.ndarray, "row regime"]:
        return self._each(lambda block: block.regimes())

    def means_by_regime(self) -> Float[np.ndarray, "row target regime"]:
        return self._each(lambda block: block.means_by_regime())

    def sample(self, count: int, wanted: RowMask) -> Draws:
        each = [block.sample(count, own) for block, own in self._with_rows_of(wanted)]
        widest = max(own.weights.shape[1] for own in each)

        def widened(part: np.ndarray) -> np.ndarray:  # By draws of no weight.
            return np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, widest - part.shape[-1])])

        return Draws(*(np.concatenate([*map(widened, parts)]) for parts in zip(*each, strict=True)))

    def _with_rows_of(self, *arrays: np.ndarray) -> Any:
        ends = np.cumsum([len(block.valid) for block in self.blocks])[:-1]
        return zip(self.blocks, *(np.split(array, ends) for array in arrays), strict=True)

    def _each(self, function: Callable[..., np.ndarray], *given: Any) -> np.ndarray:
        """`function(block, *its rows of given)`, over all the rows."""
        shape = sum(len(block.valid) for block in self.blocks), len(self.support.scale)
        arrays = (np.broadcast_to(values, shape) for values in given)
        return np.concatenate([function(*each) for each in self._with_rows_of(*arrays)])


def stacking_weights(
    log_densities: Float[np.ndarray, "model row"], pseudo_rows: float = 0.0
) -> Float[np.ndarray, " model"]:
    """Those under which the mixture gives the rows the greatest density (Yao et al., 2018), by EM.

    Each model is also credited with `pseudo_rows`, which draw the weights towards equality.
    """
    densities = np.exp(log_densities - log_densities.max(0))
    weights = np.full(len(densities), 1 / len(densities))
    for _ in range(1000):
        credit = weights * (densities @ (1 / (weights @ densities))) + pseudo_rows
        weights, before = credit / credit.sum(), weights
        if (weights < before * (1 + 1e-5) + 1e-300).all():  # That bounds what is left to gain.
            break
    return weights
