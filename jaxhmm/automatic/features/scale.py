"""The scale on which a window's noise and season are about as large at every level."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxhmm.automatic.features.reading import ByWindow, Rows, Seen, latest, mean, ratio

# With a greater share of zeros, or with negative values, a window stays on its own scale.
MOST_ZEROS = 0.05
# This share of its mean is added to a window, so that the log of a value near zero is not far out.
SHIFT = 0.05
# The noise grows as some power of the level. Its prior has this mean and this variance.
USUAL_GROWTH, GROWTH_VARIANCE = 0.65, 0.12
# The variance of the log of a block's roughness, about its line on the log of the level.
BLOCK_VARIANCE = 0.15
SHORTEST_BLOCK = 6
# It stands for the log.
LEAST_POWER = 1e-3


class Power(NamedTuple):
    """A Box–Cox transform, which is zero at a window's `last` value and has the slope 1 / `size` there."""

    last: ByWindow
    size: ByWindow
    power: ByWindow

    @classmethod
    def of(
        cls,
        values: Rows,
        seen: Seen,
        season: int,
        is_bounded: Bool[np.ndarray, " window"],
        is_count: Bool[np.ndarray, " window"],
    ) -> "Power":
        """`values` are zero where they are not `seen`."""
        level = mean(np.abs(values), seen)
        is_positive = is_bounded & (mean(values == 0, seen) <= MOST_ZEROS) & (level > 0)
        shift = SHIFT * level + is_count / 2
        growth = _growth(np.abs(values) + shift, seen, season * -(-SHORTEST_BLOCK // season))
        size = np.where(is_positive, values[-1] + shift, np.where(level > 0, level, 1))
        return cls(values[-1], size, np.where(is_positive, (1 - growth).clip(LEAST_POWER, 1), 1))

    def forward(self, values: Rows) -> Rows:
        changes, is_bent = (values - self.last) / self.size, self.power < 1
        logs = np.log1p(np.where(is_bent, changes, 0))
        return np.where(is_bent, np.expm1(self.power * logs) / self.power, changes)

    def inverse(self, transformed: Rows) -> tuple[Rows, Rows]:
        """The values, and how fast they change with the `transformed` ones."""
        is_bent = self.power < 1
        logs = np.log1p((self.power * transformed).clip(-0.99)) / self.power
        logs = np.where(is_bent, logs, 0).clip(-20, 20)
        changes = np.where(is_bent, np.expm1(logs), transformed)
        return self.last + self.size * changes, self.size * np.exp((1 - self.power) * logs)


def _growth(values: Rows, seen: Seen, block: int) -> ByWindow:
    """The slope of the log of each block's roughness on the log of its level, as in Guerrero (1993)."""
    length, shape = -(-len(values) // block) * block, (-1, block, values.shape[1])
    values, seen = (latest(each, length).reshape(shape) for each in (values, seen))
    has_change = seen[:, 1:] & seen[:, :-1]
    roughness = mean(np.abs(np.diff(values, axis=1)), has_change, 1)
    counts = (2 * has_change.sum(1) > block) & (roughness > 0)
    x, y = (np.log(np.where(counts, each, 1)) for each in (mean(values, seen, 1), roughness))
    x = (x - mean(x, counts)) * counts
    prior = BLOCK_VARIANCE / GROWTH_VARIANCE
    return ratio((x * y).sum(0) + prior * USUAL_GROWTH, (x * x).sum(0) + prior)
