"""A weighted mixture of predictive laws that need have nothing in common but their rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.forecasting.inversion import invert
from jaxhmm.forecasting.plausibility import steady_mean
from jaxhmm.forecasting.predictive import Predictive, Values
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import FitWarning, warn

# From each member whose law is exact, where the pool needs draws.
DRAWS = 2048


@dataclass(frozen=True)
class Pooled:
    """It answers as a `Predictive` does. Each of the `members` gives the rows in blocks of its own.

    A member that cannot predict some row, for a gap in its lags, leaves that row to the others.
    """

    members: Sequence[Sequence[Predictive]]
    weights: Float[np.ndarray, " member"]

    @property
    def valid(self) -> Bool[np.ndarray, " row"]:
        return self._shares.sum(0) > 0

    @property
    def scale(self) -> Float[np.ndarray, " target"]:
        return self.members[0][0].scale

    @property
    def circular(self) -> Bool[np.ndarray, " target"]:
        return self.members[0][0].circular

    @property
    def discrete(self) -> Bool[np.ndarray, " target"]:
        return self.members[0][0].discrete

    def atoms(self, values: Values) -> Bool[np.ndarray, "row target"]:
        return self.members[0][0].atoms(values)

    def mean(self) -> Values:
        return self._mean

    def cdf(self, values: Any) -> Values:
        return self._average(Predictive.cdf, values)

    def log_density(self, values: Values) -> Float[np.ndarray, " row"]:
        each = self._each(Predictive.log_density, values)
        with np.errstate(all="ignore"):
            total = scipy.special.logsumexp(
                np.where(self._shares > 0, each + np.log(self._shares), -np.inf), 0
            )
        return np.where(self.valid, total, np.nan)

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "level row target"]:
        """From the cdf on a row where every member's is exact, and otherwise from draws."""
        if not len(levels):
            return np.zeros((0, len(self.valid), len(self.scale)))
        is_exact: Any = self._each(
            lambda law: np.full(len(law.valid), _is_exact(law)), in_turn=True
        ).all(0)
        if not is_exact.any():
            return self.rough_quantiles(levels)

        def cdf(values: Values) -> Values:
            return self._average(
                lambda law, own: law.cdf(own) if _is_exact(law) else np.nan * own, values
            )

        centre = np.nan_to_num(self.mean())
        exact = invert(cdf, levels, centre, self.scale, self.discrete)
        others = np.nan if is_exact.all() else self._of_draws(levels, *self._drawn(~is_exact))
        return np.where((is_exact & self.valid)[:, None], exact, others)

    def rough_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "level row target"]:
        return self._of_draws(levels, *self._draws)

    def _of_draws(
        self, levels: Sequence[float], draws: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        order = draws.argsort(2)
        reached = np.take_along_axis(weights[:, None], order, 2).cumsum(2)
        places = np.stack([(reached < level).sum(2) for level in levels], 2).clip(
            max=draws.shape[2] - 1
        )
        found = np.take_along_axis(draws, np.take_along_axis(order, places, 2), 2)
        return np.where(self.valid[:, None], np.moveaxis(found, 2, 0), np.nan)

    def has_closed_form(self, name: str) -> bool:
        return all(laws[0].has_closed_form(name) for laws in self.members)

    def expected(self, function: Callable[..., Any], values: Values) -> Values:
        return self._average(lambda law, own: law.expected(function, own), values)

    def expected_of_draws(self, function: Callable[[np.ndarray], np.ndarray]) -> Values:
        draws, weights = self._draws
        totals = np.where(weights[:, None] > 0, function(draws) * weights[:, None], 0).sum(2)
        return np.where(self.valid[:, None], totals, np.nan)

    @cached_property
    def _mean(self) -> Values:
        fenced = []

        def mean(law: Predictive) -> Values:
            values, has_mattered = steady_mean(law)
            fenced.append(has_mattered)
            return values

        means = self._average(mean)
        if any(fenced):
            warn(
                "A few simulated paths go far beyond the rest, so the mean counts them only up to a fence. "
                "The quantiles need no such care: prefer the median, quantiles=0.5.",
                FitWarning,
            )
        return means

    @cached_property
    def _shares(self) -> Float[np.ndarray, "member row"]:
        shares = self.weights[:, None] * self._each(lambda law: law.valid, in_turn=True)
        return shares / shares.sum(0).clip(1e-300)

    @cached_property
    def _draws(self) -> tuple[Float[np.ndarray, "row target draw"], Float[np.ndarray, "row draw"]]:
        return self._drawn(self.valid)

    def _drawn(self, wanted: Bool[np.ndarray, " row"]) -> tuple[np.ndarray, np.ndarray]:
        """The draws of all the members, and their weights. A block with no row `wanted` holds zeros."""

        def of_block(law: Predictive, wanted: np.ndarray) -> np.ndarray:
            if not wanted.any():
                return np.zeros((len(wanted), len(self.scale), 1))
            return np.concatenate(law.some_draws(DRAWS)[:, : len(wanted)], 2)

        def of_member(laws: Sequence[Predictive]) -> np.ndarray:
            blocks = list(map(of_block, laws, _by_block(wanted, laws)))
            widest = max(block.shape[2] for block in blocks)
            # A block with fewer draws repeats them.
            return np.concatenate(
                [b[..., np.arange(widest) * b.shape[2] // widest] for b in blocks]
            )

        each = side_by_side(of_member, self.members)
        counts = np.array([draws.shape[2] for draws in each])
        return np.concatenate(each, 2), (self._shares.T / counts).repeat(counts, 1)

    def _average(self, function: Callable[..., Values], *given: Any) -> Values:
        shares = self._shares[..., None]
        totals = (np.where(shares > 0, self._each(function, *given), 0) * shares).sum(0)
        return np.where(self.valid[:, None], totals, np.nan)

    def _each(self, function: Callable[..., Any], *given: Any, in_turn: bool = False) -> np.ndarray:
        """`function(law, *its rows of given)` over all the rows, on a first axis of members."""

        def of_member(laws: Sequence[Predictive]) -> np.ndarray:
            shape = sum(len(law.valid) for law in laws), len(self.scale)
            parts = [_by_block(np.broadcast_to(values, shape), laws) for values in given]
            return np.concatenate([function(*block) for block in zip(laws, *parts, strict=True)])

        return np.array(
            [*map(of_member, self.members)] if in_turn else side_by_side(of_member, self.members)
        )


def _by_block(values: np.ndarray, laws: Sequence[Predictive]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(law.valid) for law in laws])[:-1])


def _is_exact(law: Predictive) -> bool:
    return law.draws is None and law.has_exact_cdf
