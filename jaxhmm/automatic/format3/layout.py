"""What the two forecasters read from a series, and what they have in common."""

import abc
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.catalogue import NO_SEASONS, Inputs, Kinds, Setting
from jaxhmm.automatic.features.reading import Rows
from jaxhmm.automatic.panel import Panel, Queries
from jaxhmm.automatic.windowed import WindowForecaster, seasons_in_words
from jaxhmm.data.outliers import excess
from jaxhmm.data.times.clock import Clock

# The share, the location and the scale of each component of a mixture.
Components = Float[np.ndarray, "3 component step window"]
# So many numbers of windows are held at a time.
BLOCK = 1 << 18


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
    def span(self) -> int:
        return self.season * self.cycles


class LaidOut(WindowForecaster):
    """A forecaster whose windows all have one `layout`. Arrays have the window on their last axis."""

    layout: Layout
    name: ClassVar[str]

    @abc.abstractmethod
    def components(self, panel: Panel, queries: Queries, values: Rows) -> Components:
        """From the `values` of each window: for every step up to the furthest, or up to its `horizon`."""

    @cached_property
    def setting(self) -> Setting:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Its series shared one kind and the units of their inputs, and followed no clock."""
        layout, values = self.layout, self.training.regressors
        ones = np.ones((self.training.first.sum(), len(layout.centres)))
        roles = layout.known, layout.past, layout.constant
        ranges = np.fmin.reduce(values), np.fmax.reduce(values)
        inputs = Inputs(*roles, ones, ones[0], layout.centres, layout.spreads, *ranges)
        kinds = Kinds(*np.array([[layout.is_count], [layout.is_bounded], [False]]))
        return Setting(NO_SEASONS, NO_SEASONS, kinds, inputs)

    def model_facts(self) -> dict[str, str]:
        seasons = seasons_in_words((self.layout.season, *self.layout.longer_seasons))
        return {"Seasons": seasons, "Model": f"{self.name}, as saved by jaxhmm 0.3"}

    def parts_and_kinds(self, panel: Panel, queries: Queries) -> tuple[np.ndarray, Kinds]:
        """As `Mixtures` holds them."""
        layout, steps, parts = self.layout, queries.slots - queries.last, []
        size = max(BLOCK // (layout.span + 20 * (max(steps.max(), layout.horizon) + 24)), 1)
        for begin in range(0, len(queries.last), size):
            own = queries.take(chosen := slice(begin, begin + size))
            values = panel.window(panel.values, own, layout.span)
            found = self.components(panel, own, values - excess(values, layout.season))
            wanted, reached = steps[:, chosen], found.shape[2]
            found = np.take_along_axis(found, wanted.clip(max=reached)[None, None] - 1, 2)
            found[1, :, wanted > reached] = np.nan
            parts.append(found.transpose(0, 3, 2, 1))
        # Zero bounds a forecast if no training value was negative, nor any earlier one here.
        negatives = panel.trailing_sums(1 * (panel.values < 0), len(panel.values))[queries.last]
        kinds = np.broadcast_arrays(layout.is_count, layout.is_bounded & (negatives == 0), False)
        return np.concatenate(parts, 1), Kinds(*kinds)
