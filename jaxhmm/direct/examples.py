"""The windows on which a network is trained, and those of the validation period, on which it stops."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.direct.network import Targets
from jaxhmm.direct.panel import Origins, Panel
from jaxhmm.direct.windows import Features, windows_at

# The validation period aims at so many forecasts that do not overlap, and at four in each series. It takes
# at most this share of a series, or else one horizon.
VALIDATION_FORECASTS, VALIDATION_SHARE = 400, 0.2
# About so many of its values are scored at each check.
VALIDATION_VALUES = 40_000
# So many windows stand for those from which the forecasts will be made.
LATEST_WINDOWS = 400
# An origin lies at u to this power along its series, for a uniform u, which favours the later rows.
RECENCY = 0.6
Rows = Int[np.ndarray, " series"]


class Examples(NamedTuple):
    features: Features
    targets: Targets


class Source:
    """It draws examples from a panel. Each series is validated from its row in `cuts` on."""

    def __init__(self, panel: Panel):
        self.panel, layout, seen = panel, panel.layout, ~np.isnan(panel.values)
        self._begins, self._ends = _seen_from(seen, panel.begins, panel.ends)
        lengths, horizon = self._ends - self._begins, layout.horizon
        wanted = horizon * max(math.ceil(VALIDATION_FORECASTS / np.count_nonzero(lengths)), 4)
        held = np.minimum(np.maximum(VALIDATION_SHARE * lengths, horizon), wanted).astype(int)
        self.cuts = self._ends - np.minimum(held, lengths // 2)
        self._firsts = self._begins + np.minimum(
            max(layout.season + 1, 3), (lengths + 1) // 4
        ).clip(1)
        self._units = self._series_units()

    @property
    def validation_rows(self) -> int:
        return int((self._ends - self.cuts).sum())

    def earlier(self, count: int, rng: np.random.Generator) -> Examples:
        """Windows whose targets end before the validation period."""
        return self._examples(self._drawn(self.cuts, count, rng), self.cuts, rng)

    def all_rows(self, count: int, rng: np.random.Generator) -> Examples:
        return self._examples(self._drawn(self._ends, count, rng), self._ends, rng)

    def validation(self, rng: np.random.Generator, depth: int | None = None) -> Examples:
        """With `depth`, there are fewer windows, and each has only so many rows."""
        horizon = self.panel.layout.horizon
        counts = np.where(self.cuts < self._ends, (self._ends - self.cuts - horizon + 1).clip(1), 0)
        total = int(counts.sum())
        wanted = 400 if depth else validation_windows(horizon)
        chosen = np.sort(rng.choice(total, min(total, wanted), replace=False))
        series = counts.cumsum().searchsorted(chosen, "right")
        rows = self.cuts[series] + chosen - (counts.cumsum() - counts)[series]
        depths = np.full(len(rows), depth) if depth else None
        return self._examples(Origins(series, rows, depths), self._ends, rng)

    def latest(self, rng: np.random.Generator) -> Features:
        """The windows most like those of a forecast: at the ends of the series, or of a few, just before."""
        series = rng.permutation(np.flatnonzero(self.cuts < self._ends))
        back, places = np.divmod(np.arange(LATEST_WINDOWS), len(series))
        series = series[places]
        rows = np.maximum(self._ends[series] - back, self.cuts[series])
        return windows_at(self.panel, Origins(series, rows), np.float32).features

    def _drawn(self, ends: Rows, count: int, rng: np.random.Generator) -> Origins:
        """A series comes in proportion to the root of its length, between equal series and equal rows."""
        firsts, lengths = self._firsts, (ends - self._firsts).clip(0)
        reached = np.sqrt(lengths).cumsum()
        series = reached.searchsorted(rng.random(count) * reached[-1], "right")
        return Origins(
            series, firsts[series] + (rng.random(count) ** RECENCY * lengths[series]).astype(int)
        )

    def _examples(self, origins: Origins, ends: Rows, rng: np.random.Generator) -> Examples:
        layout = self.panel.layout
        features, base, unit, _ = windows_at(self.panel, origins, np.float32)
        values = self.panel.targets(origins, 0, layout.horizon)
        is_inside = origins.rows + np.arange(layout.horizon)[:, None] < ends[origins.series]
        is_zero = values == 0
        if (
            layout.is_count
        ):  # A count k stands for a value that rounds to k, and zero for all below a half.
            values = np.where(is_zero, 0.5, values + rng.uniform(-0.5, 0.5, values.shape))
        values = (values - base) / unit
        is_seen, own = is_inside & ~np.isnan(values), self._units[origins.series]
        targets = Targets(
            np.where(is_seen, values, 0).astype(np.float32),
            is_seen,
            is_zero & is_seen if layout.has_zeros else None,
            (unit / np.where(own > 0, own, unit)).astype(np.float32),
        )
        return Examples(features, targets)

    def _series_units(self) -> Float[np.ndarray, " series"]:
        """The mean size of each series' seasonal differences before its cut, from up to 64 of them."""
        values, season = self.panel.values, self.panel.layout.season
        lags = np.where(self.cuts - self._begins > 2 * season, season, 1)
        spans = (self.cuts - self._begins - lags).clip(0)
        rows = self._begins + (np.arange(64)[:, None] * spans) // 64
        sizes = np.abs(
            values.take(rows + lags * (spans > 0), mode="clip") - values.take(rows, mode="clip")
        )
        return np.nansum(sizes, 0) / np.isfinite(sizes).sum(0).clip(1)


def validation_windows(horizon: int) -> int:
    """The most that are scored at each check."""
    return int(np.clip(VALIDATION_VALUES // horizon, 400, 4000))


def _seen_from(seen: np.ndarray, begins: Rows, ends: Rows) -> tuple[Rows, Rows]:
    """Where each series' values begin and end, without the missing rows on either side."""
    if seen[begins].all() and seen[ends - 1].all():
        return begins, ends
    rows = np.flatnonzero(seen)
    first, last = rows.searchsorted([begins, ends])
    has_values = last > first
    return (
        np.where(has_values, rows.take(first, mode="clip"), begins),
        np.where(has_values, rows[last - 1] + 1, begins),
    )
