"""The past of each origin, in units of its own, as the network reads it.

A window's unit is the mean size of its seasonal differences, and its zero is the seasonal naive forecast.
So series of any level and scale look alike. But what follows in a steady series depends on how high it is,
which that would hide, so its windows share one level and one unit. Arrays have the window on their last axis.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.automatic.format3.layout import Layout
from jaxhmm.automatic.format3.panel import Ahead, Origins, Panel
from jaxhmm.support.arrays import Array

Rows = Float[np.ndarray, "row window"]
Seen = Bool[np.ndarray, "row window"]
# The share of its weight that a row or a cycle keeps, with each that comes after it.
LEVEL_DECAYS, PROFILE_DECAYS = (1e-3, 0.5, 0.8, 0.95), (0.8, 0.5, 0.95)
# One or two changes may be near zero by chance, so a unit is the mean of at least so many.
FEW = 3


class Features(NamedTuple):
    """`context` describes the whole window, and `steps` each step of the horizon.

    `anchors` are simple forecasts, and parts of them, of which the network takes a weighted sum.
    """

    context: Float[Array, "feature window"]
    anchors: Float[Array, "anchor step window"]
    steps: Float[Array, "feature step window"]


class Windows(NamedTuple):
    """A value is `base + unit * z`, where the network predicts z. A window with no value has a NaN base."""

    features: Features
    base: Float[np.ndarray, "step window"]
    unit: Float[np.ndarray, " window"]
    n_values: Int[np.ndarray, " window"]


def windows_at(panel: Panel, origins: Origins, dtype: Any, ahead: Ahead | None = None) -> Windows:
    """They use no target from an origin on, and a step uses no input later than its own."""
    layout = panel.layout
    horizon, lags, season = layout[:3]
    raw = panel.cleaned(origins)
    seen = ~np.isnan(raw)
    last = _last_seen(raw, seen)
    # Centring comes before any rounding to float32, which a level of 1e9 would not survive.
    y = np.where(seen, raw - last, 0)
    extent = np.abs(y).max(0) + 1e-6 * np.abs(np.nan_to_num(last))
    extent = np.where(extent > 0, extent, layout.typical)
    y, zero = (y / extent).astype(dtype), np.nan_to_num(-last / extent).astype(dtype)

    steps, has_step = _differences(y, seen, 1)
    changes, has_change = _differences(y, seen, season)
    level = _mean(y[-max(season, 3) :], seen[-max(season, 3) :])
    spread = _mean(np.abs(y - level)[-lags:], seen[-lags:])
    # With very few values, a window's steps are taken to be like those of the training series.
    usual = layout.volatility * np.where(
        level == zero, layout.typical / extent, np.abs(level - zero)
    )
    usual = np.where(seen[-lags:].sum(0) > FEW, spread, usual).astype(dtype)
    roughness = _size(steps[-lags:], has_step[-lags:], usual)
    unit = _size(changes[-lags:], has_change[-lags:], roughness)
    if layout.steady:
        unit = layout.steady.unit / extent
    # A stretch that never changes has no unit of its own, and takes a share of the whole window's extent.
    unit = unit + 0.002 * spread + 0.05 * (unit < 1e-7) + (0.05 / extent * layout.is_count)
    unit = unit.astype(dtype)
    spread = spread + 0.1 * unit

    phases = np.arange(horizon) % season
    by_cycle = (-1, season, y.shape[1])
    base = np.nan_to_num(_last_seen(y.reshape(by_cycle), seen.reshape(by_cycle)))[phases]
    profiles = _profiles(y.reshape(by_cycle), seen.reshape(by_cycle), zero)
    adjusted = (y.reshape(by_cycle) - profiles[0]).reshape(y.shape)
    drifts = _decaying_means(changes, has_change, np.power(LEVEL_DECAYS[1:], season**-0.5)) / season
    anchors = [
        _decaying_means(adjusted, seen, LEVEL_DECAYS)[:, None] + profiles[0][phases] - base,
        drifts[:, None] * np.arange(1, horizon + 1, dtype=dtype)[:, None],
    ]
    step_features = []
    if season > 1:
        anchors += [profiles[:1, phases], (profiles[1:] - profiles[0])[:, phases]]
        anchors += [_softened(_same_phase(y, seen, base, layout) / unit, 4) * unit]
        noise = _mean(np.abs(changes).reshape(by_cycle), has_change.reshape(by_cycle), unit)
        step_features += [np.log(noise / unit + 0.1)[None, phases]]
    for period in layout.longer_seasons:
        then = (panel.targets(origins, -period - season, min(horizon - period, 0)) - last) / extent
        anchors += [_echo(then.astype(dtype), level, base, layout)[None]]
    step_features += [np.log1p(np.abs(base - zero) / unit)[None] / 4]

    bins = _bins(layout.span).astype(dtype)
    counts = _weighted(bins, seen)
    sizes = [
        spread,
        roughness,
        _mean(np.abs(changes[-max(season, 3) :]), has_change[-max(season, 3) :], unit),
        _mean(np.abs(changes), has_change, unit),
        _mean(np.abs(changes - drifts[-1] * season)[-lags:], has_change[-lags:], unit),
        _mean(np.abs(_differences(adjusted, seen, 1)[0][-lags:]), has_step[-lags:], unit),
        np.abs(level - zero),
    ]
    if layout.steady:
        centre = np.nan_to_num((layout.steady.level - last) / extent).astype(dtype)
        heights = (y - centre) * seen / unit / 2
        latest = [heights[-lags:], _weighted(bins, heights) / counts.clip(1e-9)]
        step_features += [((base - centre) / unit / 2)[None]]
    else:
        latest = [
            ((y - level) * seen)[-lags:] / spread / 2,
            _softened(changes[-lags:] / unit, 2) / 2,
        ]
    context = [
        *latest,
        _softened(_weighted(bins, (adjusted - level) * seen) / counts.clip(1e-9) / unit, 2) / 2,
        counts,
        np.log(np.array(sizes) / unit + 0.05),
        np.array([_mean((raw[-lags:] == 0).astype(dtype), seen[-lags:])]),
    ]
    ahead = ahead or panel.ahead(origins)
    of_window, of_steps = _of_inputs(panel, origins, ahead.inputs, dtype)
    features = Features(
        _joined([*context, *of_window, ahead.calendar[:, 0]], dtype, 12),
        _joined([each / unit for each in anchors], dtype, 40),
        _joined([*step_features, *of_steps, ahead.calendar], dtype, 12),
    )
    return Windows(features, last + extent * base, extent * unit, seen.sum(0))


def _of_inputs(panel: Panel, origins: Origins, known: np.ndarray, dtype: Any) -> tuple[list, list]:
    """What the inputs add to the context, and to each step. One that is missing counts as its mean."""
    layout = panel.layout
    season, horizon = layout.season, layout.horizon
    constants = np.nan_to_num(panel.constants[:, origins.series])
    if not (places := layout.known + layout.past):
        return [constants], []
    past = panel.inputs(origins, places, -max(layout.lags, season), 0).astype(dtype)
    seen, bins = ~np.isnan(past), _bins(past.shape[1]).astype(dtype)
    past = _softened(np.nan_to_num(past), 3)
    history = _weighted(bins, past) / _weighted(bins, seen).clip(1e-9)
    at_base = past[:, np.arange(horizon) % season - season]

    own, own_seen = (each[: len(known)].swapaxes(0, 1) for each in (past, seen))
    centre = _mean(own, own_seen)[:, None]
    spread = _mean(np.abs(own - centre[:, 0]), own_seen)[:, None] + 0.01
    known = _softened(np.nan_to_num(known.astype(dtype)), 3)
    whole = np.concatenate([past[: len(known)], known], 1)
    ages = np.arange(past.shape[1], whole.shape[1])[:, None] - np.arange(whole.shape[1])
    weights = np.where(ages > 0, 0.7 ** ages.clip(0), 0)
    lately = _weighted((weights / weights.sum(1, keepdims=True)).astype(dtype), whole)
    relative = _softened((known - centre) / spread, 1) / 2
    return [constants, history.reshape(-1, past.shape[2])], [at_base, known, lately, relative]


def _profiles(
    cycles: Float[np.ndarray, "cycle phase window"], seen: np.ndarray, zero: np.ndarray
) -> Float[np.ndarray, "decay phase window"]:
    """The usual departure of each phase from the trend. The first grows in proportion to the level."""
    count, season, _ = cycles.shape
    if season == 1:
        return np.zeros_like(cycles[:1])
    is_whole = seen.sum(1) > 0.7 * season
    means = _mean(cycles.swapaxes(0, 1), seen.swapaxes(0, 1))
    rises, has_rise = _differences(means, is_whole, 1)
    slopes = _mean(*(np.stack([each, np.roll(each, -1, 0)]) for each in (rises, has_rise)))
    within = ((np.arange(season) - (season - 1) / 2) / season).astype(cycles.dtype)[:, None]
    departures = cycles - means[:, None] - slopes[:, None] * within
    is_positive = (np.where(seen, cycles, np.inf).min((0, 1)) > zero) & is_whole & is_whole[-1]
    growth = np.divide(means[-1] - zero, means - zero, np.ones_like(means), where=is_positive)
    counted = (seen & is_whole[:, None]).reshape(count, -1)
    grown = departures * growth.clip(0.25, 4)[:, None]
    each = [
        _decaying_means(values.reshape(count, -1), counted, decays)
        for values, decays in ((grown, PROFILE_DECAYS[:1]), (departures, PROFILE_DECAYS[1:]))
    ]
    return np.concatenate(each).reshape(len(PROFILE_DECAYS), season, -1)


def _same_phase(
    y: Rows, seen: Seen, base: Rows, layout: Layout
) -> Float[np.ndarray, "cycle step window"]:
    """For each step, the value one cycle before it, two cycles before, and so on, less the `base`."""
    rows = (
        layout.span
        + np.arange(layout.horizon)
        - layout.season * np.arange(2, layout.cycles + 1)[:, None]
    )
    is_past, rows = (rows < layout.span)[..., None], rows.clip(max=layout.span - 1)
    return (y[rows] - base) * (seen[rows] & is_past)


def _echo(then: Rows, level: np.ndarray, base: Rows, layout: Layout) -> Rows:
    """The forecast that repeats what followed the same point of a longer season, from today's `level`."""
    before, after = then[: layout.season], then[layout.season :]
    shift = level - _mean(np.nan_to_num(before), ~np.isnan(before), level)
    return np.nan_to_num(after[np.arange(layout.horizon) % len(after)] + shift - base)


def _differences(y: Rows, seen: Seen, lag: int) -> tuple[Rows, Seen]:
    changes, has_change = np.zeros_like(y), np.zeros_like(seen)
    has_change[lag:] = seen[lag:] & seen[:-lag]
    changes[lag:] = (y[lag:] - y[:-lag]) * has_change[lag:]
    return changes, has_change


def _last_seen(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Along the first axis. It is NaN where none was seen."""
    if seen[-1].all():
        return values[-1]
    found = np.take_along_axis(values[::-1], seen[::-1].argmax(0)[None], 0)[0]
    return np.where(seen.any(0), found, np.nan)


def _mean(values: np.ndarray, seen: np.ndarray, otherwise: Any = 0) -> np.ndarray:
    counts = seen.sum(0, dtype=values.dtype)
    return np.where(counts > 0, (values * seen).sum(0) / counts.clip(1), otherwise)


def _size(changes: Rows, seen: Seen, otherwise: np.ndarray) -> np.ndarray:
    """The mean absolute change. Where there are too few, `otherwise` stands in for the rest."""
    counts = seen.sum(0, dtype=changes.dtype)
    return (np.abs(changes * seen).sum(0) + (FEW - counts).clip(0) * otherwise) / counts.clip(FEW)


def _decaying_means(values: Rows, seen: Seen, decays: Any) -> Float[np.ndarray, "decay window"]:
    ages = np.arange(len(values))[::-1]
    weights = np.exp(np.maximum(np.outer(np.log(decays), ages), -60)).astype(values.dtype)
    return _weighted(weights, values * seen) / _weighted(weights, seen).clip(1e-30)


def _weighted(weights: Float[np.ndarray, "sum row"], values: np.ndarray) -> np.ndarray:
    """`weights @ values`. BLAS would start threads, which would take the cores from the training."""
    return np.einsum("sr,...rw->...sw", weights, values.astype(weights.dtype, copy=False))


@functools.lru_cache(maxsize=16)
def _bins(length: int) -> Float[np.ndarray, "bin row"]:
    """Means over stretches of rows, which are longer the further back they lie."""
    numbers = np.floor(2 * np.log2(np.arange(length, 0, -1) + 1))
    members = numbers == np.unique(numbers)[:, None]
    return members / members.sum(1, keepdims=True)


def _softened(x: np.ndarray, knee: float) -> np.ndarray:
    """About x within `knee` of zero, and growing as its root beyond, so that an outlier does not dominate."""
    return x / np.sqrt(np.sqrt(1 + np.square(x / knee)))


def _joined(parts: list[np.ndarray], dtype: Any, limit: float) -> np.ndarray:
    """A network is unreliable far outside the range that it was trained on, so `limit` bounds that."""
    return np.concatenate(parts, dtype=dtype).clip(-limit, limit)
