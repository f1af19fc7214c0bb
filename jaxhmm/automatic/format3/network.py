"""The networks of release 0.3, the features that they read, and the calibration of their bands.

A window's unit is the mean size of its seasonal differences, and its zero is the seasonal naive forecast.
So series of any level and scale look alike. But what follows in a steady series depends on how high it is,
which that would hide, so its windows share one level and one unit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.automatic.distribution import Normals
from jaxhmm.automatic.features.reading import Rows, Seen, at, decaying, last_seen, weighted_means
from jaxhmm.automatic.format3.layout import Components, LaidOut, Layout
from jaxhmm.automatic.panel import Panel, Queries
from jaxhmm.automatic.windowed import Mixtures
from jaxhmm.data.design import Design
from jaxhmm.models.values import member
from jaxhmm.support.messages import DataWarning, warn

# The share of its weight that a row or a cycle keeps, with each that comes after it.
LEVEL_DECAYS, PROFILE_DECAYS = (1e-3, 0.5, 0.8, 0.95), (0.8, 0.5, 0.95)
# One or two changes may be near zero by chance, so a unit is the mean of at least so many.
FEW = 3
# A file has its validation loss after every so many iterations.
CHECK_EVERY = 100


class Projection(NamedTuple):
    weight: Float[np.ndarray, "output input"]
    bias: Float[np.ndarray, " output"]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = self.weight @ x.reshape(len(x), -1) + self.bias[:, None]
        return y.reshape(-1, *x.shape[1:])


class Member(NamedTuple):
    """One network. An `encoder` reads the window, and feeds the next four layers. The rest run on each step.

    The decoder reads a `step_code` of its own for each step, and one `window_code` for all. A location
    also has a weighted sum of the anchors: the weights are `anchor_weights` plus `step_weights`.
    """

    encoder: tuple[Projection, ...]
    gate: Projection
    anchor_weights: Projection
    window_code: Projection
    step_code: Projection
    decoder: Projection
    experts: Projection
    step_weights: Float[np.ndarray, "anchor step"]

    def __call__(self, context: Rows, anchors: np.ndarray, steps: np.ndarray) -> Components:
        """From the features of the window, its simple forecasts and those of each step; in its units."""
        for layer in self.encoder:
            context = np.maximum(layer(context), 0)
        shares = scipy.special.softmax(self.gate(context), 0)[:, None]
        code = self.step_code(context).reshape(-1, *anchors.shape[1:])
        units = self.decoder(np.concatenate([code, anchors / 2, steps]))
        units = np.maximum(units + self.window_code(context)[:, None], 0)
        offsets, log_scales = np.split(self.experts(units) + code[: 2 * len(shares)], 2)
        weights = self.anchor_weights(context)[:, None] + self.step_weights[..., None]
        locations = offsets + 0.3 * (weights * anchors).sum(0, keepdims=True)
        # A constant series would drive the scale to zero.
        return np.array(np.broadcast_arrays(shares, locations, np.exp(5 * np.tanh(log_scales / 5))))


class Calibration(NamedTuple):
    """The network's scales are multiplied by `widths`, and its noise has these `degrees` of freedom.

    `correlation` is that of the steps' normal scores. `order` lists the regimes of each member in turn,
    from the calmest up. A window of only `few` values has its scales multiplied by `few_widths` too.
    """

    widths: Float[np.ndarray, " step"]
    degrees: int
    correlation: Float[np.ndarray, "step step"]
    order: Int[np.ndarray, " component"]
    few: tuple[int, ...]
    few_widths: Float[np.ndarray, "step few"]

    def factors(self, n_values: Int[np.ndarray, " window"]) -> Float[np.ndarray, "step window"]:
        shares = np.array([np.interp(n_values, self.few, row) for row in np.eye(len(self.few))])
        return self.widths[:, None] * (self.few_widths @ shares)


class Trained(NamedTuple):
    """`losses` has the validation loss at each check, and `iterations` those that each stage kept."""

    networks: Member  # Its arrays have a first axis of members.
    calibration: Calibration
    losses: Float[np.ndarray, " check"]
    iterations: tuple[int, int]
    validation_rows: int


@dataclass(frozen=True, eq=False)
class Networks(LaidOut):
    layout: Layout
    trained: Trained
    training: Design
    appended: Design | None = None
    leaves_far_steps: bool = False
    name = "networks"

    @property
    def horizon(self) -> int:
        return self.layout.horizon

    def validation_losses(self) -> dict[int, float]:
        every = min(CHECK_EVERY, self.trained.iterations[0])
        return {every * check: loss for check, loss in enumerate(self.trained.losses, 1)}

    def mixtures(self, panel: Panel, queries: Queries) -> Mixtures:
        if self.layout.steady and panel.ahead:
            self._warn_of_new_level(panel.window(panel.values, queries, self.layout.lags))
        degrees, regimes = self.trained.calibration.degrees, len(self.trained.networks.gate.bias[0])
        return Mixtures(*self.parts_and_kinds(panel, queries), degrees, regimes, self._correlated)

    def components(self, panel: Panel, queries: Queries, values: Rows) -> Components:
        networks, calibration = self.trained[:2]
        features, base, unit = _features(panel, queries, values, self.layout)
        each = [member(networks, i)(*features) for i in range(len(networks.step_weights))]
        shares, locations, scales = np.concatenate(each, 1)[:, calibration.order]
        widths = unit * calibration.factors((~np.isnan(values)).sum(0))
        return np.array([shares / len(each), base + unit * locations, widths * scales])

    def _correlated(self, normals: Normals) -> Normals:
        """Among other models it may be asked for steps beyond its horizon, where it has no draws."""
        steps = min(normals.shape[1], self.layout.horizon)
        root = np.linalg.cholesky(self.trained.calibration.correlation[:steps, :steps])
        return np.concatenate([root @ normals[:, :steps], normals[:, steps:]], 1)

    def _warn_of_new_level(self, values: Rows) -> None:
        low, high = np.nanmin(self.training.targets), np.nanmax(self.training.targets)
        if (2 * ((values < low) | (values > high)).sum(0) > np.isfinite(values).sum(0)).any():
            warn(
                f"The network has learnt from one series that kept between {low:g} and {high:g}, but most "
                "of the latest values lie outside that range. Fit it again, with these rows.",
                DataWarning,
            )


def _features(
    panel: Panel, queries: Queries, raw: Rows, layout: Layout
) -> tuple[list[np.ndarray], Rows, np.ndarray]:
    """What a `Member` reads, a `base` and a `unit`: a value is `base + unit * z`, where it predicts z.

    A step uses no input later than its own. A window with no value has a NaN base.
    """
    horizon, lags, season = layout[:3]
    seen = ~np.isnan(raw)
    last = at(raw, last_seen(seen)[-1])
    y = np.where(seen, raw - last, 0)
    extent = np.abs(y).max(0) + 1e-6 * np.abs(np.nan_to_num(last))
    extent = np.where(extent > 0, extent, layout.typical)
    y, zero = y / extent, np.nan_to_num(-last / extent)

    steps, has_step = _differences(y, seen, 1)
    changes, has_change = _differences(y, seen, season)
    level = _mean(y[-max(season, 3) :], seen[-max(season, 3) :])
    spread = _mean(np.abs(y - level)[-lags:], seen[-lags:])
    # With very few values, a window's steps are taken to be like those of the training series.
    size = np.where(level == zero, layout.typical / extent, np.abs(level - zero))
    usual = np.where(seen[-lags:].sum(0) > FEW, spread, layout.volatility * size)
    roughness = _size(steps[-lags:], has_step[-lags:], usual)
    unit = _size(changes[-lags:], has_change[-lags:], roughness)
    if layout.steady:
        unit = layout.steady.unit / extent
    # A stretch that never changes has no unit of its own, and takes a share of the whole window's extent.
    unit = unit + 0.002 * spread + 0.05 * (unit < 1e-7) + (0.05 / extent * layout.is_count)
    spread = spread + 0.1 * unit

    phases, by_cycle = np.arange(horizon) % season, (-1, season, y.shape[1])
    cycles, is_there = y.reshape(by_cycle), seen.reshape(by_cycle)
    latest = np.take_along_axis(cycles, last_seen(is_there)[-1:].clip(0), 0)[0]
    base, profiles = latest[phases], _profiles(cycles, is_there, zero)
    adjusted = (cycles - profiles[0]).reshape(y.shape)
    drifts = (
        _decaying_means(changes, has_change, tuple(np.power(LEVEL_DECAYS[1:], season**-0.5)))
        / season
    )
    anchors = [
        _decaying_means(adjusted, seen, LEVEL_DECAYS)[:, None] + profiles[0][phases] - base,
        drifts[:, None] * np.arange(1, horizon + 1)[:, None],
    ]
    step_features = []
    if season > 1:
        anchors += [profiles[:1, phases], (profiles[1:] - profiles[0])[:, phases]]
        anchors += [_softened(_same_phase(y, seen, base, layout) / unit, 4) * unit]
        noise = _mean(np.abs(changes).reshape(by_cycle), has_change.reshape(by_cycle), unit)
        step_features += [np.log(noise / unit + 0.1)[None, phases]]
    for period in layout.longer_seasons:
        ahead = min(horizon, period)
        then = panel.window(panel.values, queries, season + ahead, ahead - period)
        anchors += [_echo((then - last) / extent, level, base, layout)[None]]
    step_features += [np.log1p(np.abs(base - zero) / unit)[None] / 4]

    bins = _bins(layout.span)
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
        centre = np.nan_to_num((layout.steady.level - last) / extent)
        heights = (y - centre) * seen / unit / 2
        context = [heights[-lags:], weighted_means(bins, heights, seen)]
        step_features += [((base - centre) / unit / 2)[None]]
    else:
        heights = ((y - level) * seen)[-lags:] / spread / 2
        context = [heights, _softened(changes[-lags:] / unit, 2) / 2]
    context += [
        _softened(weighted_means(bins, adjusted - level, seen) / unit, 2) / 2,
        bins @ seen.astype(float),
        np.log(np.array(sizes) / unit + 0.05),
        _mean(raw[-lags:] == 0, seen[-lags:])[None],
    ]
    of_window, of_steps = _of_inputs(panel, queries, layout)
    if layout.clock is not None:
        slots = queries.last + np.arange(1, horizon + 1)[:, None]
        waves = np.moveaxis(panel.harmonics(layout.clock, layout.frequencies, slots), 2, 0)
        of_window, of_steps = [*of_window, waves[:, 0]], [*of_steps, waves]
    # A network is unreliable far outside the range that it was trained on.
    features = [
        np.concatenate(context + of_window).clip(-12, 12),
        (np.concatenate(anchors) / unit).clip(-40, 40),
        np.concatenate(step_features + of_steps).clip(-12, 12),
    ]
    return features, last + extent * base, extent * unit


def _of_inputs(panel: Panel, queries: Queries, layout: Layout) -> tuple[list, list]:
    """What the inputs add to the context, and to each step. One that is missing counts as its mean."""
    season, horizon, inputs = layout.season, layout.horizon, panel.inputs
    constants = np.fmax.reduceat(inputs[:, list(layout.constant)], panel.begins)
    constants = np.nan_to_num(constants[queries.series].T)
    if not (places := list(layout.known + layout.past)):
        return [constants], []
    rows = panel.window(inputs, queries, max(layout.lags, season) + horizon, horizon)
    rows = np.moveaxis(rows[..., places], 2, 0)
    seen, rows = ~np.isnan(rows[:, :-horizon]), _softened(np.nan_to_num(rows), 3)
    past, whole = rows[:, :-horizon], rows[: len(layout.known)]
    history, known = weighted_means(_bins(past.shape[1]), past, seen), whole[:, -horizon:]
    at_base = past[:, np.arange(horizon) % season - season]

    own, own_seen = (each[: len(known)].swapaxes(0, 1) for each in (past, seen))
    centre = _mean(own, own_seen)[:, None]
    spread = _mean(np.abs(own - centre[:, 0]), own_seen)[:, None] + 0.01
    ages = np.arange(past.shape[1], whole.shape[1])[:, None] - np.arange(whole.shape[1])
    weights = np.where(ages > 0, 0.7 ** ages.clip(0), 0)
    lately = weights / weights.sum(1, keepdims=True) @ whole
    relative = _softened((known - centre) / spread, 1) / 2
    return [constants, history.reshape(-1, past.shape[2])], [at_base, known, lately, relative]


def _profiles(cycles: np.ndarray, seen: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """By decay, the usual departure of each phase from the trend. The first grows with the level."""
    count, season, _ = cycles.shape
    if season == 1:
        return np.zeros_like(cycles[:1])
    is_whole = seen.sum(1) > 0.7 * season
    means = _mean(cycles.swapaxes(0, 1), seen.swapaxes(0, 1))
    rises, has_rise = _differences(means, is_whole, 1)
    slopes = _mean(*(np.stack([each, np.roll(each, -1, 0)]) for each in (rises, has_rise)))
    within = ((np.arange(season) - (season - 1) / 2) / season)[:, None]
    departures = cycles - means[:, None] - slopes[:, None] * within
    is_positive = (np.where(seen, cycles, np.inf).min((0, 1)) > zero) & is_whole & is_whole[-1]
    growth = np.divide(means[-1] - zero, means - zero, np.ones_like(means), where=is_positive)
    counted = (seen & is_whole[:, None]).reshape(count, -1)
    grown = departures * growth.clip(0.25, 4)[:, None]
    first = _decaying_means(grown.reshape(count, -1), counted, PROFILE_DECAYS[:1])
    others = _decaying_means(departures.reshape(count, -1), counted, PROFILE_DECAYS[1:])
    return np.vstack([first, others]).reshape(len(PROFILE_DECAYS), season, -1)


def _same_phase(y: Rows, seen: Seen, base: Rows, layout: Layout) -> np.ndarray:
    """For each step, the value one cycle before it, two cycles before, and so on, less the `base`."""
    back = layout.season * np.arange(2, layout.cycles + 1)[:, None]
    rows = layout.span + np.arange(layout.horizon) - back
    is_past, rows = (rows < layout.span)[..., None], rows.clip(max=layout.span - 1)
    return np.where(seen[rows] & is_past, y[rows] - base, 0)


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


def _mean(values: np.ndarray, seen: np.ndarray, otherwise: np.ndarray | float = 0) -> np.ndarray:
    counts = seen.sum(0)
    return np.where(counts > 0, (values * seen).sum(0) / counts.clip(1), otherwise)


def _size(changes: Rows, seen: Seen, otherwise: np.ndarray) -> np.ndarray:
    """The mean absolute change. Where there are too few, `otherwise` stands in for the rest."""
    counts = seen.sum(0)
    return (np.abs(changes * seen).sum(0) + (FEW - counts).clip(0) * otherwise) / counts.clip(FEW)


def _decaying_means(
    values: Rows, seen: Seen, decays: tuple[float, ...]
) -> Float[np.ndarray, "decay window"]:
    return weighted_means(decaying(len(values), decays), values, seen)


def _bins(length: int) -> Float[np.ndarray, "bin row"]:
    """Means over stretches of rows, which are longer the further back they lie."""
    numbers = np.floor(2 * np.log2(np.arange(length, 0, -1) + 1))
    members = numbers == np.unique(numbers)[:, None]
    return members / members.sum(1, keepdims=True)


def _softened(x: np.ndarray, knee: float) -> np.ndarray:
    """About x within `knee` of zero, and growing as its root beyond, so that an outlier does not dominate."""
    return x / np.sqrt(np.sqrt(1 + np.square(x / knee)))
