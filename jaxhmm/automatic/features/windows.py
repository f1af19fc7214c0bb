"""All the features of some windows, and the units in which the network predicts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.automatic.features.decomposition import Season, SmoothedLevel, echoes, lines, outline
from jaxhmm.automatic.features.reading import (
    ByStep,
    ByWindow,
    Reading,
    Rows,
    Seen,
    Steps,
    at,
    carried_forward,
    decaying,
    latest,
    log_ratio,
    mean,
    ratio,
    weighted_means,
)
from jaxhmm.automatic.features.regressions import LIKENESSES, MOST_STEPS, analogues, autoregressions
from jaxhmm.data.outliers import excess
from jaxhmm.support.arrays import Array

# A window has so many rows, or so many of the shorter cycle or of the longer, but no more than the last.
LEAST_SPAN, SHORT_CYCLES, LONG_CYCLES, MOST_SPAN = 512, 8, 5, 8192
# The seasons of quarters, days, months and hours, whose series have habits of their own.
COMMON_SEASONS = 4, 7, 12, 24
# A window that never changes has noise of this share of its size, over its rows to the power 1.5.
STILL_NOISE = 0.2
# The share of its weight that a row keeps with each later one, in the mean of the values that are not zero.
AMOUNT_DECAY = 0.98
# No feature goes beyond the first of these, and no anchor beyond the second.
FEATURE_LIMIT, ANCHOR_LIMIT = 10, 50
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


class Lookback(NamedTuple):
    """The rows before some origins, and the `steps` after each that are to be predicted.

    Attributes:
        values: NaN in a gap, and before a series begins. The last is there, unless none is.
        seasons: the rows in a shorter and a longer cycle, each 1 if there is none.
        is_count, is_bounded: whether each series is of whole numbers, and whether it stops at zero.
        typical: the mean size of all its values so far.
    """

    values: Rows
    steps: Steps
    seasons: tuple[int, int]
    is_count: Bool[np.ndarray, " window"]
    is_bounded: Bool[np.ndarray, " window"]
    typical: ByWindow


class Features(NamedTuple):
    """The parts of a `Reading`, as arrays.

    The anchors are in the step's unit. The first is the last value, and the second the usual amount.
    """

    context: Float[Array, "window feature"]
    steps: Float[Array, "window step feature"]
    anchors: Float[Array, "window step anchor"]


class Windows(NamedTuple):
    """A value is `base + unit * z`, where the network predicts z. A window with no value has a NaN base.

    `noise` is the size of the error of one step, were the series at each step's `base`.
    `responses` say how a shock at the first step carries on to each later one, up to the furthest.
    `season` is what the seasonal patterns add to the `base`.
    """

    features: Features
    base: ByStep
    unit: ByStep
    noise: ByStep
    responses: Float[np.ndarray, "lag window"]
    season: ByStep


class Power(NamedTuple):
    """The Box–Cox scale on which a window's noise and season are about as large at every level.

    It is zero at the `last` value, and has the slope 1 / `size` there.
    """

    last: ByWindow
    size: ByWindow
    power: ByWindow

    @classmethod
    def of(cls, history: Lookback, values: Rows, seen: Seen) -> "Power":
        """`values` are zero where they are not `seen`."""
        level, season = mean(np.abs(values), seen), history.seasons[0]
        is_positive = history.is_bounded & (mean(values == 0, seen) <= MOST_ZEROS) & (level > 0)
        shift = SHIFT * level + history.is_count / 2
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


def span_for(seasons: tuple[int, int]) -> int:
    short, long = seasons
    return min(max(LEAST_SPAN, SHORT_CYCLES * short, LONG_CYCLES * long), MOST_SPAN)


def windows_of(history: Lookback) -> Windows:
    """A window's features do not depend on the other windows, nor on the NaN before it."""
    steps, (short, long) = history.steps, history.seasons
    raw, seen = _cleaned(history)
    scale = Power.of(history, raw, seen)
    values = scale.forward(carried_forward(raw, seen))
    first = Season.of(values, seen, short)
    second = Season.of(values := values - first.behind(len(values)), seen, long)
    values = carried_forward(values - second.behind(len(values)), seen)
    smoothed = SmoothedLevel.of(values, seen)
    level, noise = smoothed.level, smoothed.loss + _least_noise(history, raw, seen) / scale.size
    base, slope = scale.inverse(level + first.ahead(steps) + second.ahead(steps))
    unit = noise * smoothed.growth(steps)

    regressions, responses = autoregressions(values, seen, history.seasons, steps, level, noise)
    [amount] = weighted_means(decaying(len(raw), (AMOUNT_DECAY,)), raw, seen & (raw != 0))
    plain = {"last value": (scale.last - base) / slope, "amount": (amount - base) / slope}
    readings = [
        Reading({}, {}, plain),
        _of_calendar(history.seasons, seen, steps),
        _of_kind(history, raw, seen, scale, noise, amount, base, unit * slope),
        first.reading(steps, noise),
        second.reading(steps, noise),
        echoes(values, seen, short, 3, steps, level),
        echoes(values, seen, long, 2, steps, level),
        smoothed.reading(noise),
        lines(values, seen, steps, level, noise),
        outline(values, seen, level, noise),
        regressions,
        *(analogues(values, seen, each, steps, level, noise) for each in LIKENESSES),
        Reading({}, {"growth of the unit": np.log(unit / noise)}, {}),
    ]
    context, of_steps, anchors = (
        [array for each in part for array in each.values()] for part in zip(*readings, strict=True)
    )
    features = Features(
        _joined(context, noise.shape).clip(-FEATURE_LIMIT, FEATURE_LIMIT).T,
        _joined(of_steps, steps.shape).clip(-FEATURE_LIMIT, FEATURE_LIMIT).T,
        (_joined(anchors, steps.shape) / unit).clip(-ANCHOR_LIMIT, ANCHOR_LIMIT).T,
    )
    smoothing = np.where(np.arange(len(responses))[:, None] > 0, smoothed.gain, 1)
    base = np.where(seen[-1], base, np.nan)
    season = base - scale.inverse(level)[0]
    return Windows(features, base, unit * slope, noise * slope, (responses + smoothing) / 2, season)


def _cleaned(history: Lookback) -> tuple[Rows, Seen]:
    """With each outlier drawn in to just beyond its neighbours, and zeros in the gaps."""
    seen = ~np.isnan(history.values)
    rows = max(len(seen) - int(seen.any(1).argmax()), 2)
    values = np.where(history.is_bounded, history.values[-rows:].clip(0), history.values[-rows:])
    values = values - excess(values, history.seasons[0], history.is_count)
    return np.where(seen[-rows:], values, 0), seen[-rows:]


def _least_noise(history: Lookback, raw: Rows, seen: Seen) -> ByWindow:
    """What is added to the smoothing's errors, so that a window that never changes has a unit too."""
    rows = seen.sum(0).clip(1)
    typical = np.where(history.typical > 0, history.typical, 1)
    size = np.where(raw[-1] != 0, np.abs(raw[-1]), typical)
    extent = np.ptp(carried_forward(raw, seen), axis=0)
    is_still = extent <= 1e-13 * size
    noise = np.where(is_still, STILL_NOISE * size / rows**1.5, extent / rows**2 / 2 + 1e-4 * extent)
    return noise + np.where(history.is_count, 0.02 + 0.3 / np.sqrt(rows), 0)


def _of_calendar(seasons: tuple[int, int], seen: Seen, steps: Steps) -> Reading:
    rows, ones, phases = seen.sum(0), np.ones(seen.shape[1]), steps / seasons[0]
    steps = steps.clip(max=MOST_STEPS)
    context = {
        "rows": np.log1p(rows) - 4,
        "few rows": 4 / rows.clip(1),
        "periods": np.outer(np.log(seasons) / 2, ones),
        "common seasons": np.outer([seasons[0] == each for each in (1, *COMMON_SEASONS)], ones),
    }
    of_steps = {
        "step": np.log(steps) - 2,
        "first step": 2 / steps,
        "share of the rows": np.log1p(steps / rows.clip(1)),
        "cycles ahead": np.log1p((steps - 1) // seasons[0]) * (seasons[0] > 1),
        "phase": np.cos(2 * np.pi * phases),
    }
    return Reading(context, of_steps, {})


def _of_kind(
    history: Lookback,
    raw: Rows,
    seen: Seen,
    scale: Power,
    noise: ByWindow,
    amount: ByWindow,
    base: ByStep,
    unit: ByStep,
) -> Reading:
    """How near zero is, and how often a value is zero or repeats the one before."""
    steps, short = history.steps, history.seasons[0]
    is_zero, has_pair = (raw == 0) & seen, seen[1:] & seen[:-1]
    repeats, decays = (raw[1:] == raw[:-1]) & has_pair, decaying(len(raw), (0.8, 0.97, 0.999))
    runs = (repeats[::-1].cumprod(0, dtype=bool)).sum(0)
    rows, cycles = short * SHORT_CYCLES, (SHORT_CYCLES, short, -1)
    in_phase = mean(latest(is_zero, rows).reshape(cycles), latest(seen, rows).reshape(cycles))
    context = {
        "is a count": history.is_count,
        "is bounded": history.is_bounded,
        "power": scale.power,
        "noise beside the size": np.log(noise).clip(-8) / 2 + 1,
        "share of zeros": 2 * weighted_means(decays, is_zero, seen),
        "ends in zero": is_zero[-1],
        "share of repeats": 2 * weighted_means(decays[:, 1:], repeats, has_pair),
        "rows since a change": np.log1p(runs),
        "unevenness of the amounts": mean(np.abs(raw - amount), seen & ~is_zero)
        / (np.abs(amount) + noise * scale.size),
    }
    bend = 10 * (1 - scale.power) * unit / np.maximum(np.abs(base), unit)
    of_steps = {
        "height above zero": np.arcsinh(base / unit).clip(-6, 6) / 2,
        "width of a count": np.where(history.is_count, log_ratio(1, unit), 0),
        "share of zeros in the phase": 2 * at(in_phase, (steps - 1) % short),
        "bend of the scale": np.arcsinh(bend),
    }
    return Reading(context, of_steps, {})


def _joined(parts: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    zeros = np.zeros(shape)
    return np.concatenate([(part + zeros).reshape(-1, *shape) for part in parts])
