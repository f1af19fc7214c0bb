"""Simple models of each series of a panel, fitted to many windows at once. They need no training.

The effects of the inputs and the seasonal patterns are taken out of a window. What is left is smoothed
exponentially, under four trends and each gain on a grid, which are weighted by their likelihood.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.automatic.distribution import Normals
from jaxhmm.automatic.features.reading import ByWindow, Rows, at
from jaxhmm.automatic.format3.layout import Components, LaidOut, Layout
from jaxhmm.automatic.panel import Panel, Queries
from jaxhmm.automatic.windowed import Mixtures
from jaxhmm.data.design import Design
from jaxhmm.support.arrays import mean_of, quantile_of

DEGREES, MIDDLING_GAIN = 10, 0.3
# The share of its weight that a cycle keeps with each later one.
CYCLE_DECAY = 0.8
GAINS = np.array([0.02, 0.08, 0.17, 0.3, 0.5, 0.75, 1.0])[:, None]
# For each trend: the share of the window's slope that is its drift, and the gain of its own damped slope.
# The second is close to the theta method (Hyndman and Billah, 2003).
TRENDS, DAMPING = 4, 0.9
DRIFTS = np.array([0, 0.5, 1, 0])[:, None, None]
SLOPE_GAINS = np.array([0, 0, 0, 0.12])[:, None, None] * GAINS
# A trend is weighted by this power of its likelihood, since the best of the past is seldom the best ahead.
TRUST = 0.15
# The share of its weight that a squared error keeps with each later row.
DECAY = 0.985
# What the panel says of a series' noise and of its inputs' effects is worth so many of its own rows.
BORROWED = 3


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
    name = "exponential smoothing of each series"

    def mixtures(self, panel: Panel, queries: Queries) -> Mixtures:
        return Mixtures(*self.parts_and_kinds(panel, queries), DEGREES, 1, _correlated)

    def components(self, panel: Panel, queries: Queries, values: Rows) -> Components:
        layout, steps = self.layout, int((queries.slots - queries.last).max())
        inputs = panel.window(panel.inputs, queries, layout.span + steps, steps)
        x, future = np.split(np.moveaxis(inputs[..., list(layout.known)], 2, 0), [layout.span], 1)
        found = (self._in_two_parts if layout.has_zeros else self._forecasts)(values, x, future)
        found[2] *= math.sqrt(1 - 2 / DEGREES)
        return found

    def _forecasts(self, y: Rows, x: np.ndarray, future: np.ndarray) -> Components:
        """With standard deviations for scales. `x` and `future` are the inputs that are known ahead."""
        layout, level, is_positive = self.layout, np.abs(mean_of(y, 0)), np.asarray(~(y < 0).any(0))
        # With very few values, a window's changes are taken to be of this size.
        usual = layout.volatility * np.where(level > 0, level, layout.typical)
        pattern, added = np.zeros(future.shape[1:]), np.zeros(future.shape[1:])
        if len(x):
            effects, centre = self._effects(y, x, usual)[:, None], mean_of(x, 1, True)
            past, added = ((effects * np.nan_to_num(each - centre)).sum(0) for each in (x, future))
            y = y - past
        for period in sorted({layout.season, *layout.longer_seasons} - {1}):
            own, sizes = _pattern(y, period, is_positive)
            y = y - own[np.arange(-len(y), 0) % period] * sizes
            pattern += own[np.arange(len(pattern)) % period]
        shares, means, variances = _smoothed(y, usual, layout.season, len(added), self.shared.gains)
        factors = (1 + pattern).clip(0)
        means = np.where(is_positive, means.clip(0) * factors, means + pattern)
        # Where the pattern is in proportion to the level, so is the variance. A closed day is then certain.
        variances = variances * np.where(is_positive, factors + 0.01, 1)
        return np.array([shares, means + added, np.sqrt(variances)])

    def _effects(self, y: Rows, x: np.ndarray, usual: ByWindow) -> np.ndarray:
        """By a regression of the changes over a season, which leave out the trend and the pattern."""
        lag = self.layout.season
        dy, dx = y[lag:] - y[:-lag], x[:, lag:] - x[:, :-lag]
        unit, is_seen = np.sqrt(mean_of(dy**2, 0)), ~np.isnan(dy + dx.sum(0))
        dy, dx = np.where(is_seen, dy / unit.clip(1e-300), 0), np.where(is_seen, dx, 0)
        squares = np.einsum("irw,jrw->wij", dx, dx) + BORROWED * np.eye(len(x))
        products = np.einsum("irw,rw->wi", dx, dy) + BORROWED * self.shared.effects
        effects = np.linalg.solve(squares, products[..., None])[..., 0].T
        return effects * np.where(unit > 0, unit, usual)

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


def _correlated(normals: Normals) -> Normals:
    """As the errors of a smoothed level are, which keeps a share of each earlier shock."""
    variances = 1 + MIDDLING_GAIN**2 * np.arange(normals.shape[1])[:, None]
    return (normals + MIDDLING_GAIN * (normals.cumsum(1) - normals)) / np.sqrt(variances)


def _pattern(y: Rows, period: int, is_positive: np.ndarray) -> tuple[Rows, Rows]:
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
    limit = _limit((departures - middle).reshape(y.shape))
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
    seen, rows = ~np.isnan(y), np.arange(len(y))[:, None]
    begins = np.minimum(np.maximum(rows - period // 2, seen.argmax(0)), len(y) - period)
    totals = (np.pad(each.cumsum(0), [(1, 0), (0, 0)]) for each in (np.nan_to_num(y), seen))
    sums, counts = (at(each, begins + period) - at(each, begins) for each in totals)
    slope = quantile_of(y[period:] - y[:-period], 0.5) / period
    return sums / counts.clip(1) + slope * (rows - begins - (period - 1) / 2)


def _smoothed(y: Rows, usual: ByWindow, season: int, steps: int, prior: np.ndarray) -> Components:
    """Each trend's share, mean and variance, given the `prior` probability of each gain.

    The best gain for the next step often chases noise that is gone within a season. So the errors `far` ahead
    are kept too, and count more at each step. Where errors are few, some of the `usual` size stand in.
    """
    seen, limit, far = ~np.isnan(y), _limit(np.diff(y, axis=0)), min(max(season, 4), 24)
    drift, count = DRIFTS * _slope(y), np.zeros(y.shape[1])
    level, slope, unused = np.zeros((3, TRENDS, len(GAINS), y.shape[1]))
    squares, rows = np.zeros((2, *level.shape)), np.zeros((2, 1, 1, y.shape[1]))
    awaited, first = deque([(level, count > 0)] * far, far), seen.any(1).argmax()
    for values, is_seen in zip(np.nan_to_num(y[first:]), seen[first:], strict=True):
        error, has_begun = (values - level) * is_seen, count > 0
        # As for one series, an error counts up to a limit, which the last one widens if it passed it.
        reach = np.where(has_begun, limit, np.inf) + 2 * np.abs(unused)
        used = error.clip(-reach, reach)
        unused, (foreseen, was_begun) = error - used, awaited[0]
        counted = np.array([has_begun, was_begun])[:, None, None] & is_seen
        squares = DECAY * squares + counted * np.square([used, values - unused - foreseen])
        rows, count = DECAY * rows + counted, count + is_seen
        slope = DAMPING * (slope + SLOPE_GAINS * used * has_begun)
        gains = np.maximum(GAINS, 1 / count.clip(1))
        level = level + gains * used + slope + np.where(count > 0, drift, 0)
        awaited.append((level + _reached(far - 1) * slope + (far - 1) * drift, count > 0))
    lacking = (BORROWED - (count - 1).clip(0)).clip(0)
    near = (squares[0] + lacking * usual**2) / (rows[0] + lacking)
    near = near + (1e-4 * usual) ** 2 + 1e-300
    # Errors that overlap are worth less, and what the nearer errors imply makes up for that.
    rows[1] /= far**0.5
    implied = near * _growth(far)[:, :, -1]
    distant = (squares[1] / far**0.5 + BORROWED * implied) / (rows[1] + BORROWED)
    ahead = np.arange(steps)[:, None]
    blend = (ahead / (far - 1)).clip(max=1) ** 0.5

    def blended(pair: np.ndarray) -> np.ndarray:
        return (1 - blend) * pair[0, :, :, None] + blend * pair[1, :, :, None]

    odds = blended(-rows / 2 * np.log([near, distant])) + np.log(prior)[:, None, None]
    evidence = scipy.special.logsumexp(odds, 1)
    shares = np.exp(odds - evidence[:, None])
    level, slope, drift = (each[:, :, None] for each in (level, slope, drift))
    means = level + _reached(ahead) * slope + ahead * drift
    shocks = np.array([near, distant / _growth(far)[:, :, -1]])
    # The estimates are uncertain too.
    variances = np.exp(blended(np.log(shocks))) * _growth(steps) * (1 + 3 / (count + 2))
    mean = (shares * means).sum(1)
    variance = (shares * (variances + (means - mean[:, None]) ** 2)).sum(1)
    weights = scipy.special.softmax(TRUST * evidence, 0)
    return np.array([weights, np.where(count > 0, mean, np.nan), variance])


def _reached(steps: np.ndarray | int) -> np.ndarray:
    """What a damped slope adds to the level over so many further steps."""
    return DAMPING * (1 - np.power(DAMPING, steps)) / (1 - DAMPING)


def _growth(steps: int) -> Float[np.ndarray, "trend gain step 1"]:
    """The variance of each step, over that of the first."""
    ahead = np.arange(steps)[:, None]
    echoes = (GAINS[..., None] + SLOPE_GAINS[..., None] * _reached(ahead)) * (ahead > 0)
    return 1 + np.cumsum(echoes**2, 2)


def _slope(y: Rows) -> ByWindow:
    """That of a line through the window, shrunk if noise could have given it."""
    times = np.where(np.isnan(y), np.nan, np.arange(len(y))[:, None])
    times, y = times - mean_of(times, 0), y - mean_of(y, 0)
    slope = mean_of(times * y, 0) / (mean_of(times**2, 0) + 1)
    explained = slope**2 * np.nansum(times**2, 0)
    return slope * explained / (explained + 4 * mean_of((y - slope * times) ** 2, 0) + 1e-300)


def _limit(changes: Rows) -> ByWindow:
    """Three times a large change. Where most changes are zero there is none, since each would pass it."""
    sizes = np.abs(changes)
    return np.where(quantile_of(sizes, 0.6) > 0, 3 * quantile_of(sizes, 0.9), np.inf)
