"""What the network reads from a series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.data.times.clock import Clock


class Steady(NamedTuple):
    """The `level` to which a series keeps returning, and the mean size of its seasonal differences."""

    level: float
    unit: float


class Layout(NamedTuple):
    """The sizes of a window, and the role of each input, by its place among the design's regressors.

    Attributes:
        lags: how many of the latest values are read one by one.
        season: the shortest cycle in steps, or 1.
        cycles: how many of those cycles a window spans. Without a season, a cycle is one row.
        longer_seasons: any others, each a whole number of the shortest.
        known, past, constant: the inputs that are known ahead, known up to the origin, and constant
            within each series.
        centres, spreads: those of the inputs, which standardise them.
        clock, frequencies: the count of steps in the dates, and the harmonics of it that tell the calendar.
        typical: the size of a usual value. It is the unit of a window that holds only zeros.
        volatility: the usual size of a step, over that of its two values.
        is_count, is_bounded: whether the values are small whole numbers, and whether none is negative.
        has_zeros: whether they are bounded, and some are zero.
        steady: the units of all the windows, if the data are one series that keeps to a level.
    """

    horizon: int
    lags: int
    season: int
    cycles: int
    longer_seasons: tuple[int, ...]
    known: tuple[int, ...]
    past: tuple[int, ...]
    constant: tuple[int, ...]
    centres: Float[np.ndarray, " input"]
    spreads: Float[np.ndarray, " input"]
    clock: Clock | None
    frequencies: tuple[float, ...]
    typical: float
    volatility: float
    is_count: bool
    is_bounded: bool
    has_zeros: bool
    steady: Steady | None = None

    @property
    def seasons(self) -> tuple[int, ...]:
        return (self.season,) * (self.season > 1) + self.longer_seasons

    @property
    def span(self) -> int:
        return self.season * self.cycles
