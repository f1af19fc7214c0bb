"""Simple models of each series of a panel, fitted to many windows at once. They need no training.

The effects of the inputs and the seasonal patterns are taken out of a window. What is left is smoothed
exponentially, with each gain on a grid weighted by its likelihood. Arrays have the window on their last axis.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.direct.distribution import StudentMixture
from jaxhmm.direct.layout import LONGEST_READ, Layout
from jaxhmm.direct.panel import Ahead, Origins, Panel
from jaxhmm.direct.windowed import WindowForecaster
from jaxhmm.forecasting.predictor import Sampling

Rows = Float[np.ndarray, "row window"]
Steps = Float[np.ndarray, "step window"]
Each = Float[np.ndarray, " window"]

GAINS = np.array([0.02, 0.08, 0.17, 0.3, 0.5, 0.75, 1.0])[:, None]
# For each of three trends: the share of the window's slope that is its drift, and the gain of its own slope.
# The second is the theta method (Hyndman and Billah, 2003).
DRIFTS, SLOPE_GAINS, DAMPING = np.array([0, 0.6, 0]), np.array([0, 0, 0.12]), 0.9
DEGREES = 10
# A window spans so many rows, cycles of the shortest season, and cycles of a longer one.
LEAST_ROWS, CYCLES, LONGER_CYCLES = 120, 10, 4
# What the panel says of a series' noise and of its inputs' effects is worth so many of its own rows.
BORROWED = 3
# So many numbers of windows are held at a time.
BLOCK = 1 << 18


class Pooled(NamedTuple):
    """The usual effect of each standardised input that is known ahead, in units of a series' changes."""

    effects: Float[np.ndarray, " known"]


def smoothing_layout(layout: Layout) -> Layout:
    """That of the networks, with a window that suits these models, and no calendar."""
    longer = tuple(period for period in layout.longer_seasons if period <= LONGEST_READ)
    span = max([LEAST_ROWS, CYCLES * layout.season, *(LONGER_CYCLES * each for each in longer)])
    cycles = math.ceil(span / layout.season)
    return layout._replace(cycles=cycles, longer_seasons=longer, clock=None, frequencies=())


def pooled_effects(panel: Panel, ends: Origins) -> Pooled:
    """The mean over the windows before these `ends`."""
    layout, ends = panel.layout, ends.part(slice(None, None, 1 + len(ends.rows) // 1000))
    y, x = panel.targets(ends, -layout.span, 0), panel.inputs(ends, layout.known, -layout.span, 0)
    squares, products, _ = _regression(y, x, layout)
    ridge = BORROWED * np.eye(len(x))
    return Pooled(np.linalg.solve(squares.sum(0) + ridge, products.sum(0)))


@dataclass(frozen=True, eq=False)
class SmoothingForecaster(WindowForecaster):
    layout: Layout
    pooled: Pooled
    training: Design
    appended: Design | None = None

    def correlation(self, steps: int) -> Float[np.ndarray, "step step"]:
        """That of a smoothed level, at a middling gain."""
        weights = np.eye(steps) + 0.3 * np.tri(steps, k=-1)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        return weights @ weights.T

    def predicted(
        self, panel: Panel, origins: Origins, ahead: Ahead | None, steps: slice, sampling: Sampling
    ) -> StudentMixture:
        layout, parts = self.layout, []
        size = max(BLOCK // (layout.span + 20 * steps.stop), 1)
        for chosen in (slice(begin, begin + size) for begin in range(0, len(origins.rows), size)):
            own = origins.part(chosen)
            future = ahead.inputs[..., chosen] if ahead else panel.ahead(own, steps.stop).inputs
            y, x = (
                panel.targets(own, -layout.span, 0),
                panel.inputs(own, layout.known, -layout.span, 0),
            )
            found = _forecasts(y, x, future[:, : steps.stop], layout, self.pooled)
            parts.append(np.array(found)[:, :, steps])
        locations, scales = np.concatenate(parts, 3).swapaxes(2, 3).reshape(2, len(DRIFTS), -1)
        found = StudentMixture(
            np.full(locations.shape, 1 / len(DRIFTS)),
            locations,
            scales * math.sqrt(1 - 2 / DEGREES),
            is_bounded=panel.is_bounded(origins).repeat(steps.stop - steps.start),
            degrees=DEGREES,
            n_regimes=len(DRIFTS),
            sampling=sampling,
            kinds=self.support,
        )
        return _with_its_means(found) if layout.has_zeros else found


def _forecasts(
    y: Rows, x: np.ndarray, future: np.ndarray, layout: Layout, pooled: Pooled
) -> tuple[Float[np.ndarray, "trend step window"], Float[np.ndarray, "trend step window"]]:
    """The mean and the standard deviation of each step, under each trend."""
    steps, is_positive = future.shape[1], ~(y < 0).any(0)
    # With very few values, a window's steps are taken to be like those of the training series.
    level = np.abs(_mean(y))
    usual = layout.volatility * np.where(level > 0, level, layout.typical)
    added = np.zeros(future.shape[1:])
    if len(x):
        squares, products, unit = _regression(y, x, layout)
        given = (products + BORROWED * pooled.effects)[..., None]
        effects = np.linalg.solve(squares + BORROWED * np.eye(len(x)), given)[..., 0].T
        effects = (effects * np.where(unit > 0, unit, usual))[:, None]
        centre = _mean(x.swapaxes(0, 1))[:, None]
        y, added = (
            (y - (effects * np.nan_to_num(x - centre)).sum(0)),
            (effects * np.nan_to_num(future - centre)).sum(0),
        )
    pattern = np.zeros_like(added)
    for period in layout.seasons:
        own, sizes = _pattern(y, period, is_positive)
        y = y - own[np.arange(-len(y), 0) % period] * sizes
        pattern += own[np.arange(steps) % period]
    means, variances = _smoothed(y, steps, usual)
    means = np.where(is_positive, means.clip(0) * (1 + pattern), means + pattern)
    # Where the pattern is in proportion to the level, so is the variance. A closed day is then certain.
    variances *= np.where(is_positive, (1 + pattern).clip(0) + 0.01, 1)
    return means + added, np.sqrt(variances)


def _regression(y: Rows, x: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray, Each]:
    """The sums of squares and products of each window's changes, and the unit of the target's.

    Changes over a season leave out both the trend and the seasonal pattern.
    """
    lag = layout.season
    dy, dx = y[lag:] - y[:-lag], x[:, lag:] - x[:, :-lag]
    unit, is_seen = np.sqrt(_mean(dy**2)), ~np.isnan(dy + dx.sum(0))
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
    departures, totals = (y - level).reshape(cycles), units.sum(0).clip(1e-300)
    # A value that is far from its phase's median counts as if it were less far.
    middle = _quantile(departures / np.where(units > 0, units, np.nan), 0.5) * units
    limit = _limit((departures - middle).reshape(y.shape))
    departures = middle + (departures - middle).clip(-limit, limit)
    pattern, counts = np.nansum(departures, 0) / totals, (units > 0).sum(0)
    squares = np.nansum(np.square((departures - pattern * units) / totals), 0)
    noise = (squares * counts / (counts - 1).clip(1)).sum(0)
    kept = (1 - 1.3 * noise / np.square(pattern).sum(0).clip(1e-300)).clip(0)
    return pattern * kept * (counts.mean(0) >= 1.5), sizes[padding:]


def _smoothed(y: Rows, steps: int, usual: Each) -> tuple[np.ndarray, np.ndarray]:
    seen, limit = ~np.isnan(y), _limit(np.diff(y, axis=0))
    times = np.where(seen, np.arange(len(y))[:, None], np.nan)
    times, bounded = times - _mean(times), y.clip(*(_quantile(y, p) for p in (0.02, 0.98)))
    slope = _mean(times * (bounded - _mean(bounded))) / (_mean(times**2) + 1)
    drift, slope_gain = DRIFTS[:, None, None] * slope, SLOPE_GAINS[:, None, None] * GAINS

    level, trend, unused, squares = np.zeros((4, len(DRIFTS), len(GAINS), y.shape[1]))
    count, weight = np.zeros((2, y.shape[1]))
    first = seen.any(1).argmax()
    for values, is_seen in zip(np.nan_to_num(y[first:]), seen[first:], strict=True):
        error, has_begun = (values - level) * is_seen, count > 0
        # As for one series, an error counts up to a limit, which the last one widens if it passed it.
        reach = np.where(has_begun, limit, np.inf) + 2 * np.abs(unused)
        used = error.clip(-reach, reach)
        count += is_seen
        level += np.maximum(GAINS, 1 / count.clip(1)) * used
        unused, used = error - used, used * has_begun
        trend = DAMPING * (trend + slope_gain * used)
        level += trend + drift * (count > 0)
        squares, weight = 0.985 * squares + used**2, 0.985 * weight + (is_seen & has_begun)

    lacking = (BORROWED - weight).clip(0)
    noise = (squares + lacking * usual**2) / (weight + lacking) + (1e-4 * usual) ** 2 + 1e-300
    shares = (noise.min(1, keepdims=True) / noise) ** (weight / 2)
    shares = (shares / shares.sum(1, keepdims=True))[:, :, None]
    ahead = np.arange(steps)[:, None]
    reached = DAMPING * (1 - DAMPING**ahead) / (1 - DAMPING)
    means = level[:, :, None] + reached * trend[:, :, None] + ahead * drift[:, :, None]
    echoes = (GAINS[..., None] + slope_gain[..., None] * reached) * (ahead > 0)
    # The last term is the uncertainty of the level, of the drift and of the other estimates.
    growth = 1 + np.cumsum(echoes**2, 2) + (4 + (GAINS[..., None] * ahead) ** 2) / (count + 1)
    mean = (shares * means).sum(1)
    variance = (shares * (noise[:, :, None] * growth + (means - mean[:, None]) ** 2)).sum(1)
    return np.where(count > 0, mean, np.nan), variance


def _with_its_means(found: StudentMixture) -> StudentMixture:
    """What lies below zero counts as zero, which raises a mean. So each location is lowered to undo that."""
    wanted, low, high = found.locations, found.locations - 8 * found.scales, found.locations
    for _ in range(14):
        middle = (low + high) / 2
        is_over = wanted < replace(found, locations=middle).means_by_regime()[:, 0].T
        low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
    return replace(found, locations=high)


def _limit(changes: Rows) -> Each:
    """Three times a large change. Where most changes are zero there is none, since each would pass it."""
    sizes = np.abs(changes)
    return np.where(_quantile(sizes, 0.6) > 0, 3 * _quantile(sizes, 0.9), np.inf)


def _moving_mean(y: Rows, period: int) -> Rows:
    """Over the `period` rows about each, or the nearest such stretch within the series."""
    seen = ~np.isnan(y)
    begins = np.minimum(
        np.maximum(np.arange(len(y))[:, None] - period // 2, seen.argmax(0)), len(y) - period
    )
    sums, counts = (
        np.diff([np.take_along_axis(each, begins + k, 0) for k in (0, period)], axis=0)[0]
        for each in (np.pad(part.cumsum(0), [(1, 0), (0, 0)]) for part in (np.nan_to_num(y), seen))
    )
    return sums / counts.clip(1)


def _mean(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of those that are there. It is zero if none is."""
    return np.nansum(values, 0) / (~np.isnan(values)).sum(0).clip(1)


def _quantile(values: np.ndarray, level: float) -> np.ndarray:
    """Likewise. NumPy's own loops over the windows if any value is missing."""
    places = level * ((~np.isnan(values)).sum(0, keepdims=True) - 1).clip(0)
    ordered = np.sort(values, 0)
    ends = [
        np.take_along_axis(ordered, whole(places).astype(int), 0)[0]
        for whole in (np.floor, np.ceil)
    ]
    return np.nan_to_num(ends[0] + (ends[1] - ends[0]) * (places[0] % 1))
