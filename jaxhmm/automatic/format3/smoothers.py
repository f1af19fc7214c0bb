"""Simple models of each series of a panel, fitted to many windows at once. They need no training.

The effects of the inputs and the seasonal patterns are taken out of a window. What is left is smoothed
exponentially, with each gain on a grid weighted by its likelihood. Arrays have the window on their last axis.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.distribution import Normals, StudentMixture
from jaxhmm.automatic.format3.base import LaidOut
from jaxhmm.automatic.format3.exponential import BORROWED, Smoothed, limit_of
from jaxhmm.automatic.format3.layout import Layout
from jaxhmm.automatic.format3.panel import Ahead, Origins, Panel
from jaxhmm.data.design import Design
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.support.spreads import mean_of, quantile_of

Rows = Float[np.ndarray, "row window"]
Steps = Float[np.ndarray, "step window"]
Each = Float[np.ndarray, " window"]
# The share, the mean and the standard deviation of each component of a mixture.
Components = Float[np.ndarray, "3 component step window"]

DEGREES, MIDDLING_GAIN = 10, 0.3
# The share of its weight that a cycle keeps with each later one.
CYCLE_DECAY = 0.8
# So many numbers of windows are held at a time.
BLOCK = 1 << 18


class Shared(NamedTuple):
    """What is usual in a panel: the probability of each gain, and the effect of each known input.

    An effect is that of the standardised input, in units of a series' changes.
    """

    gains: Float[np.ndarray, " gain"]
    effects: Float[np.ndarray, " known"]


@dataclass(frozen=True, eq=False)
class Smoothers(LaidOut):
    layout: Layout
    shared: Shared
    training: Design
    appended: Design | None = None
    leaves_far_steps: bool = False

    @property
    def horizon(self) -> None:
        return None

    def correlated(self, normals: Normals) -> Normals:
        """As the errors of a smoothed level are, which keeps a share of each earlier shock."""
        variances = 1 + MIDDLING_GAIN**2 * np.arange(normals.shape[1])[:, None]
        return (normals + MIDDLING_GAIN * (normals.cumsum(1) - normals)) / np.sqrt(variances)

    def predicted(
        self, panel: Panel, origins: Origins, ahead: Ahead | None, steps: slice, sampling: Sampling
    ) -> StudentMixture:
        layout, parts = self.layout, []
        size = max(BLOCK // (layout.span + 20 * (steps.stop + 24)), 1)
        for chosen in (slice(begin, begin + size) for begin in range(0, len(origins.rows), size)):
            own = origins.part(chosen)
            future = ahead.inputs[..., chosen] if ahead else panel.ahead(own, steps.stop).inputs
            inputs = panel.inputs(own, layout.known, -layout.span, 0), future[:, : steps.stop]
            forecasts = self._in_two_parts if layout.has_zeros else self._forecasts
            parts.append(forecasts(panel.cleaned(own), *inputs)[:, :, steps].copy())
        whole = np.concatenate(parts, 3)
        shares, locations, deviations = whole.swapaxes(2, 3).reshape(3, whole.shape[1], -1)
        return StudentMixture(
            shares,
            locations,
            deviations * math.sqrt(1 - 2 / DEGREES),
            self.kinds_at(panel, origins, steps.stop - steps.start),
            DEGREES,
            1,
            sampling,
            self.support,
        )

    def _forecasts(self, y: Rows, x: np.ndarray, future: np.ndarray) -> Components:
        adjusted = _Adjusted.of(y, x, future, self.layout, self.shared.effects)
        smoothed = Smoothed.of(adjusted.y, adjusted.usual, self.layout.season)
        shares, *moments = smoothed.forecasts(future.shape[1], self.shared.gains)
        return np.array([shares, *adjusted.restored(*moments)])

    def _in_two_parts(self, y: Rows, x: np.ndarray, future: np.ndarray) -> Components:
        """Whether a value is zero, and its size if not, are smoothed apart (Teunter et al., 2011)."""
        occurs = np.where(np.isnan(y), np.nan, y != 0)
        # The first trend is none. Half a row of each kind keeps the chance from being certain.
        chances, count = self._forecasts(occurs, x, future)[1, 0].clip(0, 1), np.isfinite(y).sum(0)
        chances = np.where((y == 0).any(0), (count * chances + 0.5) / (count + 1), 1)
        sizes = np.where(y != 0, y, np.nan)
        sizes[-1, (count > 0) & np.isnan(sizes).all(0)] = self.layout.typical
        shares, means, deviations = self._forecasts(sizes, x, future)
        # A component with no spread, just below zero, is observed as zero.
        zero = np.array([1 - chances, 0 * chances - 1e-100, 0 * chances + 1e-140])
        return np.concatenate([[shares * chances, means, deviations], zero[:, None]], 1)


class _Adjusted(NamedTuple):
    """Windows without their inputs' effects and their seasons, and what those add to the steps ahead.

    With very few values, a window's changes are taken to be of the `usual` size.
    """

    y: Rows
    usual: Each
    is_positive: np.ndarray
    pattern: Steps
    added: Steps

    @classmethod
    def of(
        cls, y: Rows, x: np.ndarray, future: np.ndarray, layout: Layout, effects: np.ndarray
    ) -> "_Adjusted":
        level, is_positive = np.abs(mean_of(y, 0)), np.asarray(~(y < 0).any(0))
        usual = layout.volatility * np.where(level > 0, level, layout.typical)
        pattern, added = np.zeros(future.shape[1:]), np.zeros(future.shape[1:])
        if len(x):
            squares, products, unit = _regression(y, x, layout)
            given = (products + BORROWED * effects)[..., None]
            effects = np.linalg.solve(squares + BORROWED * np.eye(len(x)), given)[..., 0].T
            effects, centre = (
                (effects * np.where(unit > 0, unit, usual))[:, None],
                mean_of(x, 1, True),
            )
            past, added = ((effects * np.nan_to_num(each - centre)).sum(0) for each in (x, future))
            y = y - past
        for period in layout.seasons:
            own, sizes = _pattern(y, period, is_positive)
            y = y - own[np.arange(-len(y), 0) % period] * sizes
            pattern += own[np.arange(len(pattern)) % period]
        return cls(y, usual, is_positive, pattern, added)

    def restored(self, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the standard deviations of the series as they were."""
        factors = (1 + self.pattern).clip(0)
        means = np.where(self.is_positive, means.clip(0) * factors, means + self.pattern)
        # Where the pattern is in proportion to the level, so is the variance. A closed day is then certain.
        return means + self.added, np.sqrt(
            variances * np.where(self.is_positive, factors + 0.01, 1)
        )


def _regression(y: Rows, x: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray, Each]:
    """The sums of squares and products of each window's changes, and the unit of the target's.

    Changes over a season leave out both the trend and the seasonal pattern.
    """
    lag = layout.season
    dy, dx = y[lag:] - y[:-lag], x[:, lag:] - x[:, :-lag]
    unit, is_seen = np.sqrt(mean_of(dy**2, 0)), ~np.isnan(dy + dx.sum(0))
    dy, dx = np.where(is_seen, dy / unit.clip(1e-300), 0), np.where(is_seen, dx, 0)
    return np.einsum("irw,jrw->wij", dx, dx), np.einsum("irw,rw->wi", dx, dy), unit


def _pattern(
    y: Rows, period: int, is_positive: np.ndarray
) -> tuple[Float[np.ndarray, "phase window"], Rows]:
    """Each phase's usual departure from the level, from the first step's on; and its unit on each row.

    The unit is the level if no value is negative. The pattern is shrunk by its share of noise.
    """
    padding = -len(y) % period
    y = np.pad(y, [(padding, 0), (0, 0)], constant_values=np.nan)
    level, cycles = _moving_mean(y, period), (-1, period, y.shape[1])
    sizes = np.where(is_positive, level.clip(0), 1)
    units = np.where(np.isnan(y), 0, sizes).reshape(cycles)
    departures = (y - level).reshape(cycles)
    # A value that is far from its phase's median counts as if it were less far.
    middle = quantile_of(departures / np.where(units > 0, units, np.nan), 0.5) * units
    limit = limit_of((departures - middle).reshape(y.shape))
    departures = middle + (departures - middle).clip(-limit, limit)
    weights = CYCLE_DECAY ** np.arange(len(units))[::-1, None, None]
    weights = weights / (weights * units).sum(0).clip(1e-150)
    pattern, counts = np.nansum(weights * departures, 0), (units > 0).sum(0)
    squares = np.nansum(np.square(weights * (departures - pattern * units)), 0)
    noise = (squares * counts / (counts - 1).clip(1)).sum(0)
    kept = (1 - 1.3 * noise / np.square(pattern).sum(0).clip(1e-300)).clip(0)
    return pattern * kept * (counts.mean(0) >= 1.5), sizes[padding:]


def _moving_mean(y: Rows, period: int) -> Rows:
    """Over the `period` rows about each, or from the nearest such stretch along the trend."""
    seen = ~np.isnan(y)
    begins = np.minimum(
        np.maximum(np.arange(len(y))[:, None] - period // 2, seen.argmax(0)), len(y) - period
    )
    sums, counts = (
        np.diff([np.take_along_axis(each, begins + k, 0) for k in (0, period)], axis=0)[0]
        for each in (np.pad(part.cumsum(0), [(1, 0), (0, 0)]) for part in (np.nan_to_num(y), seen))
    )
    slope = quantile_of(y[period:] - y[:-period], 0.5) / period
    return sums / counts.clip(1) + slope * (np.arange(len(y))[:, None] - begins - (period - 1) / 2)
