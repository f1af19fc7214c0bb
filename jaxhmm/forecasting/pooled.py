"""A weighted mixture of predictive laws that need have nothing in common but their rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.forecasting.inversion import invert
from jaxhmm.forecasting.predictive import Predictive, Values
from jaxhmm.forecasting.weighted_draws import WeightedDraws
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
        is_exact = self._where(_is_exact)
        drawn = np.nan if is_exact.all() else self._drawn(~is_exact).quantiles(levels)
        if not is_exact.any():
            return np.where(self.valid[:, None], drawn, np.nan)

        def cdf(values: Values) -> Values:
            return self._average(
                lambda law, own: law.cdf(own) if _is_exact(law) else np.nan * own, values
            )

        exact = invert(cdf, levels, np.nan_to_num(self.mean()), self.scale, self.discrete)
        return np.where(self.valid[:, None], np.where(is_exact[:, None], exact, drawn), np.nan)

    def rough_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "level row target"]:
        return np.where(self.valid[:, None], self._drawn(self.valid).quantiles(levels), np.nan)

    def has_closed_form(self, name: str) -> bool:
        return all(laws[0].has_closed_form(name) for laws in self.members)

    def expected(self, function: Callable[..., Any], values: Values) -> Values:
        return self._average(lambda law, own: law.expected(function, own), values)

    def expected_of_draws(self, function: Callable[[np.ndarray], np.ndarray]) -> Values:
        draws = self._drawn(self.valid)
        return np.where(self.valid[:, None], draws.average(function(draws.values)), np.nan)

    @cached_property
    def _mean(self) -> Values:
        def exact_mean(law: Predictive) -> Values:
            return law.mean() if law.draws is None else np.zeros((len(law.valid), len(law.scale)))

        exact, is_simulated = (
            self._average(exact_mean),
            self.valid & ~self._where(lambda law: law.draws is None),
        )
        if not is_simulated.any():
            return exact
        means, has_mattered = self._drawn(is_simulated).fenced_mean()
        if has_mattered[is_simulated].any():
            warn(
                "Some simulated paths go far beyond the rest, and pull the mean even though it counts them "
                "only up to a fence. Use the median, quantiles=0.5, or look less far ahead.",
                FitWarning,
            )
        return np.where(is_simulated[:, None], means, exact)

    def _where(self, holds: Callable[[Predictive], bool]) -> Any:
        """The rows on which that holds for every member."""
        return self._each(lambda law: np.full(len(law.valid), holds(law)), in_turn=True).all(0)

    @cached_property
    def _shares(self) -> Float[np.ndarray, "member row"]:
        shares = self.weights[:, None] * self._each(lambda law: law.valid, in_turn=True)
        return shares / shares.sum(0).clip(1e-300)

    def _drawn(self, wanted: Bool[np.ndarray, " row"]) -> WeightedDraws:
        """The draws of all the members. A block with no row `wanted` holds zeros."""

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
        return WeightedDraws(np.concatenate(each, 2), (self._shares.T / counts).repeat(counts, 1))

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
