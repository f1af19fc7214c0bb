"""What kind of series it is. A few least-squares regressions on its own past decide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.data.design import Design, labels
from jaxhmm.data.outliers import excess
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import each_sequence, longest_times, openings, without_names
from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.seasons import periods_in_steps
from jaxhmm.support.spreads import is_rounding

Values = Float[np.ndarray, " time"]
Transform = str | float | None

# The fourth root takes the place of the log, under which heavy tails have no mean and a trend explodes.
TRANSFORMS = None, "sqrt", 0.25
# Whole numbers that are usually larger than this are as good as continuous.
LARGE_COUNT = 50
# A transform must add so much to the log-likelihood, and a cycle must take so much off the AIC.
CLEAR_GAIN = 2.0
# Dickey and Fuller's statistic at the 5% level, with an intercept.
UNIT_ROOT = -2.87
# The most harmonics of the shortest cycle. A longer one has half as many for each short cycle that it holds.
MAX_ORDER = 12
# A harmonic of a cycle that shows is kept if its F statistic passes this.
LEAST_F = 1.5


class Calendar(NamedTuple):
    """For each cycle that a series may have, its length in rows and in steps of the `clock`."""

    periods: dict[float, float]
    clock: Clock

    @classmethod
    def of(cls, data: Design, seasons: Sequence[float] | None) -> "Calendar":
        """By default the dates give the cycles. Any others are counted in rows."""
        times = longest_times(data)
        periods, clock = periods_in_steps(times), Clock.of(times, labels(data).is_panel)
        if seasons is None:
            return cls(periods, clock)
        is_even = all(rows == steps for rows, steps in periods.items())
        if is_even or set(seasons) <= set(periods):
            return cls({each: periods.get(each, each) for each in sorted(seasons)}, clock)
        return cls({each: each for each in sorted(seasons)}, Clock())


class Profile(NamedTuple):
    """The decisions that all the candidates have in common.

    Attributes:
        kind: `"real"`, `"positive"`, `"count"`, `"binary"`, or `"intermittent"` for amounts with many zeros.
        is_near_zero: a normal distribution around the series would reach below zero, where it never goes.
        cycles: those of the calendar's periods that the series shows.
        frequencies: the harmonics of those that matter, in turns for each step.
        lags: those of a plain autoregression.
        has_unit_root: the series shows no clear pull back to a level.
        is_often_flat: most rows repeat the value before them.
        outliers: the rows that are far from all their neighbours, the furthest first.
    """

    kind: str
    transform: Transform
    is_near_zero: bool
    cycles: dict[float, float]
    frequencies: tuple[float, ...]
    lags: tuple[int, ...]
    has_unit_root: bool
    is_often_flat: bool
    outliers: Int[np.ndarray, " outlier"]

    @property
    def season(self) -> int:
        return _season(self.cycles)

    @property
    def harmonics(self) -> dict[float, int]:
        """As `design` takes them."""
        return _harmonics(self.cycles)

    @classmethod
    def of(
        cls,
        data: Design,
        calendar: Calendar,
        rows: Bool[np.ndarray, " time"] | None = None,
        kind: str | None = None,
    ) -> "Profile":
        """From the chosen `rows` alone, for values of a given `kind`; by default from them all."""
        values, places = data.targets[:, 0], np.arange(len(data)) - openings(data)
        times = [without_names(each.index, labels(data)) for each in each_sequence(data)]
        steps = np.concatenate([calendar.clock.steps(each) for each in times])
        series = _Series(np.where(True if rows is None else rows, values, np.nan), places, steps)
        longest = places[~np.isnan(series.values)].max(initial=0) + 1
        cycles = {n: steps for n, steps in calendar.periods.items() if 2 * n <= longest}
        cycles = dict(list(cycles.items())[:2])
        outliers = series.outliers(_season(cycles))
        series.values[outliers] = np.nan
        outline = series.waves(_frequencies(_harmonics(cycles))[: series.rows // 6])
        if kind is None and (kind := kind_of(values)) == "count":
            kind = "positive" if series.is_steadier_than_counts(outline) else kind
        transform, is_near_zero = None, False
        if kind == "positive":
            transform, is_near_zero = series.best_transform(outline)
        series = series.transformed("log1p" if kind in ("count", "intermittent") else transform)
        cycles, frequencies = series.shown(cycles)
        waves = series.waves(frequencies)
        repeats = np.count_nonzero(series.values == series.lagged([1])[0])
        return cls(
            kind,
            transform,
            is_near_zero,
            cycles,
            frequencies,
            series.best_lags(_season(cycles), waves),
            series.has_unit_root(waves),
            bool(repeats > series.rows / 2),
            outliers,
        )


def kind_of(values: Values) -> str:
    values = values[~np.isnan(values)]
    if values.min() < 0:
        return "real"
    if not (values % 1).any() and np.median(values) < LARGE_COUNT:
        return "binary" if values.max() == 1 else "count"
    return "intermittent" if np.mean(values == 0) > 0.05 else "positive"


def _season(cycles: Mapping[float, float]) -> int:
    """The shortest cycle, if it is a whole number of rows; otherwise 1."""
    shortest = min(cycles, default=1)
    return int(shortest) if shortest % 1 == 0 else 1


def _harmonics(cycles: Mapping[float, float]) -> dict[float, int]:
    """A week of hours needs many, since its days differ in shape. A year of days needs only an outline."""
    periods = list(cycles.values())
    most = [MAX_ORDER] + [
        MAX_ORDER // 2 * (round(period / periods[0]) if period % periods[0] == 0 else 1)
        for period in periods[1:]
    ]
    return {
        period: min(int(period // 2), limit, 4 * MAX_ORDER)
        for period, limit in zip(periods, most, strict=False)
    }


def _frequencies(harmonics: Mapping[float, int]) -> list[float]:
    each = (round(k / period, 12) for period, n in harmonics.items() for k in range(1, n + 1))
    return list(dict.fromkeys(each))


@dataclass(frozen=True)
class _Series:
    """Sequences end to end: each row's place in its own, and its count on the clock.

    Regressions pool them, each with its own level.
    """

    values: Values
    places: Int[np.ndarray, " time"]
    steps: Values

    @property
    def rows(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    def transformed(self, name: Transform) -> "_Series":
        return replace(self, values=Scale(name).forward(self.values))

    def outliers(self, season: int) -> Int[np.ndarray, " outlier"]:
        """In a turbulent stretch, a large change is larger than elsewhere."""
        changes = pd.DataFrame(np.abs(self.values - self.lagged([1, season])).T)
        nearby = np.asarray(changes.rolling(25, 4, center=True).quantile(0.75))
        sizes = np.abs(
            excess(self.values[:, None], season, 1.5 * np.fmin.reduce(nearby, 1)[:, None])
        )[:, 0]
        return np.argsort(-sizes)[: np.count_nonzero(sizes)]

    def is_steadier_than_counts(self, waves: list[Values]) -> bool:
        """As a rounded index is: never zero, and with far less noise than a Poisson count must have."""
        regressors = [*self.lagged((1, 2)), *waves]
        errors = self.errors(regressors)
        freedom = np.count_nonzero(~np.isnan(errors)) - len(regressors) - (self.places == 0).sum()
        if freedom < 1 or np.nanmin(self.values) == 0:
            return False
        statistic = np.nansum(errors**2) / np.nanmean(self.values)
        return bool(statistic < freedom / 2 and scipy.special.chdtr(freedom, statistic) < 1e-3)

    def best_transform(self, waves: list[Values]) -> tuple[Transform, bool]:
        """By the likelihood of one autoregression on each scale, as Box and Cox (1964) chose."""
        y = np.where(self.values > 0, self.values, np.nan)
        slopes = {name: Scale(name).log_slope(y) for name in TRANSFORMS}
        gains, spread = {}, 0.0
        for name, log_slopes in slopes.items():
            series = self.transformed(name)
            errors = series.errors([*series.lagged((1, 2)), *waves]) + 0 * y
            if not (used := ~np.isnan(errors)).any():
                return None, False
            deviation = np.sqrt(np.mean(errors[used] ** 2)) + 1e-300
            gains[name] = log_slopes[used].sum() - used.sum() * np.log(deviation)
            spread = spread or deviation
        seen = self.values[~np.isnan(self.values)]
        is_near_zero = bool(seen[-1] < seen.max() / 10 or seen.min() < 2 * spread)
        gains[None] += -np.inf if is_near_zero else CLEAR_GAIN
        return max(gains, key=lambda name: gains[name]), is_near_zero

    def shown(self, cycles: Mapping[float, float]) -> tuple[dict[float, float], tuple[float, ...]]:
        """The cycles whose harmonics or lags lower an autoregression's AIC, and the harmonics that matter."""
        recent, shown, kept = self.lagged((1, 2)), {}, []
        for rows, period in cycles.items():
            earlier = _frequencies(_harmonics(shown))
            own = _frequencies(_harmonics(shown | {rows: period}))[len(earlier) :]
            known = recent + self.waves(kept)
            strong = self.strong(own, known)
            additions = [self.waves(own[:1]), self.waves(own[: MAX_ORDER // 2]), self.waves(own)]
            additions += [self.lagged((round(rows), round(rows) + 1))] * (2 < rows <= 60)
            if own and any(self.gain(known, added) > CLEAR_GAIN for added in additions):
                shown[rows] = period
                kept += strong
        return shown, tuple(kept)

    def strong(self, frequencies: list[float], known: list[Values]) -> list[float]:
        """Those whose F statistic passes `LEAST_F`, in one regression on them all."""
        each = [self.waves([frequency]) for frequency in frequencies]
        table, whole = self.centred([*known, *(wave for own in each for wave in own)])
        x, y = table[:, 1:], table[:, 0]
        inverse = np.linalg.pinv(x.T @ x, 1e-10, hermitian=True)
        weights = inverse @ (x.T @ y)
        freedom = max(whole.sum() - np.sum(inverse * (x.T @ x)) - 1, 1)
        noise = np.square(y - x @ weights).sum() / freedom
        edges = len(known) + np.cumsum([0, *map(len, each)])
        return [
            frequency
            for frequency, own in zip(frequencies, map(slice, edges, edges[1:]), strict=False)
            if weights[own] @ np.linalg.pinv(inverse[own, own]) @ weights[own]
            > LEAST_F * noise * len(weights[own])
        ]

    def best_lags(self, season: int, waves: list[Values]) -> tuple[int, ...]:
        """One of a few sets, so that different series share their compiled programs."""
        if 2 < season <= self.rows / 5:
            return tuple(sorted({1, 2, 3, season, season + 1}))
        lags = (1, 2)
        for order in (5, 10):
            added = self.lagged(range(len(lags) + 1, order + 1))
            if 10 * order <= self.rows and self.gain(self.lagged(lags) + waves, added) > 0:
                lags = tuple(range(1, order + 1))
        return lags

    def has_unit_root(self, waves: list[Values]) -> bool:
        """By the slope of the next change on the last value, and its t value, as in Dickey and Fuller."""
        last, *earlier = self.lagged((1, 2, 3))
        others = [last - earlier[0], earlier[0] - earlier[1], *waves]
        change, level = (
            self.errors(others, each) for each in (self.values - last, last + 0 * self.values)
        )
        change, level = (each[~np.isnan(change + level)] for each in (change, level))
        if (size := level @ level) <= 0:
            return False
        pull = change @ level / size
        variance = np.square(change - pull * level).sum() / max(len(level) - len(others) - 2, 1)
        return bool(pull > -0.4 and pull * np.sqrt(size / (variance + 1e-300)) > UNIT_ROOT)

    def lagged(self, lags: Sequence[int]) -> list[Values]:
        return [np.where(self.places >= lag, np.roll(self.values, lag), np.nan) for lag in lags]

    def waves(self, frequencies: Sequence[float]) -> list[Values]:
        turns = [2 * np.pi * (each * (self.steps - self.steps[0])) for each in frequencies]
        return [
            wave for turn in turns for wave in (np.cos(turn), np.sin(turn)) if np.ptp(wave) > 1e-4
        ]

    def gain(self, regressors: list[Values], added: list[Values]) -> float:
        """By how much the `added` regressors lower the small-sample AIC, on the same rows."""
        after = self.errors(regressors + added)
        before = self.errors(regressors, self.values + 0 * after)
        rows = np.count_nonzero(~np.isnan(after))
        sizes = len(regressors) + 2 + np.array([0, len(added)])
        if rows <= sizes[1] + 2:
            return -np.inf
        squares = (
            np.nansum(np.square([before, after]), 1) + 1e-20 * np.nansum(self.values**2) + 1e-300
        )
        return float(-np.diff(rows * np.log(squares) + 2 * sizes * rows / (rows - sizes - 1))[0])

    def errors(self, regressors: list[Values], y: Values | None = None) -> Values:
        """Those of a regression of `y`, by default of the values. They are NaN where something is missing."""
        table, whole = self.centred(regressors, y)
        errors, x = np.full(len(whole), np.nan), table[:, 1:]
        errors[whole] = table[:, 0] - x @ np.linalg.lstsq(x.T @ x, x.T @ table[:, 0], 1e-13)[0]
        return errors

    def centred(
        self, regressors: list[Values], y: Values | None = None
    ) -> tuple[Float[np.ndarray, "row column"], Bool[np.ndarray, " time"]]:
        """`y` and the regressors, on the rows that have them all; and those rows."""
        table = np.column_stack([self.values if y is None else y, *regressors])
        table = table[whole := ~np.isnan(table).any(1)]
        sizes, owners = np.abs(table).max(0, initial=0), np.cumsum(self.places == 0)[whole]
        table = table - np.asarray(pd.DataFrame(table).groupby(owners).transform("mean"), float)
        spreads = np.abs(table).max(0, initial=0)
        table *= ~is_rounding(spreads, sizes)
        table[:, 1:] /= spreads[1:].clip(1e-300)
        return table, np.asarray(whole)
