"""Quantiles and means from draws that have weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# As a multiple of the distance from the median to the further end of the 90% band.
FENCE = 10


class WeightedDraws(NamedTuple):
    values: Float[np.ndarray, "row target draw"]
    weights: Float[np.ndarray, "#row draw"]

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "level row target"]:
        order = self.values.argsort(2)
        reached = np.take_along_axis(self.weights[:, None], order, 2).cumsum(2)
        places = np.stack([(reached < level).sum(2) for level in levels], 2).clip(
            max=order.shape[2] - 1
        )
        return np.moveaxis(
            np.take_along_axis(self.values, np.take_along_axis(order, places, 2), 2), 2, 0
        )

    def average(
        self, values: Float[np.ndarray, "row target draw"]
    ) -> Float[np.ndarray, "row target"]:
        return (np.where(self.weights[:, None] > 0, values, 0) * self.weights[:, None]).sum(2)

    def fenced_mean(self) -> tuple[Float[np.ndarray, "row target"], Bool[np.ndarray, "row target"]]:
        """The mean, in which a wild draw counts only as far as a fence; and where that mattered.

        Heavy tails under a log have no mean at all, and one path could set the average at any height.
        """
        low, middle, high = self.quantiles([0.05, 0.5, 0.95])
        with np.errstate(invalid="ignore", over="ignore"):
            reach = np.where(high > low, FENCE * np.maximum(high - middle, middle - low), np.inf)
            kept = np.fmax(
                np.fmin(self.values, (middle + reach)[..., None]), (middle - reach)[..., None]
            )
            means = self.average(kept)
            return means, ~(np.abs(self.average(self.values) - means) <= (high - low) / 10) & (
                high > low
            )
