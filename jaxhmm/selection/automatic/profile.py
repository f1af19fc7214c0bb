"""What kind of series it is. A few least-squares regressions on its own past decide."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.support.spreads import is_rounding

Values = Float[np.ndarray, " time"]

# Whole numbers that are usually larger than this are as good as continuous.
LARGE_COUNT = 50
# A transform must add so much to the log-likelihood.
CLEAR_GAIN = 2.0
# Dickey and Fuller's statistic at the 5% level, with an intercept.
UNIT_ROOT = -2.87
MAX_ORDER = 6


class Profile(NamedTuple):
    """The decisions that all the candidates have in common.

    Attributes:
        kind: `"real"`, `"positive"`, `"count"`, `"binary"`, or `"intermittent"` for amounts with many zeros.
        is_near_zero: a normal distribution around the series would reach below zero, where it never goes.
        harmonics: the cycles that the series shows, as `design` takes them.
        season: the shortest of those, if it is a whole number of steps; otherwise 1.
        lags: those of a plain autoregression.
        is_persistent: differences are worth a try.
        has_unit_root: the series shows no clear pull back to a level.
    """

    kind: str
    transform: str | None
    is_near_zero: bool
    harmonics: dict[float, int]
    season: int
    lags: tuple[int, ...]
    is_persistent: bool
    has_unit_root: bool

    @classmethod
    def of(cls, sequences: Sequence[Values], periods: Sequence[float]) -> "Profile":
        longest, kind = max(map(len, sequences)), _kind(np.concatenate(sequences))
        periods = [period for period in periods if 2 * period <= longest]
        series = _Series(sequences, periods)
        if kind == "count" and series.is_steadier_than_counts():
            kind = "positive"
        transform, is_near_zero = series.best_transform() if kind == "positive" else (None, False)
        plain = kind in ("real", "positive", "binary")
        series = series.transformed(transform if plain else "log1p")
        series = _Series(series.sequences, [period for period in periods if series.shows(period)])
        season = series.season
        pull, statistic = series.reversion()
        return cls(
            kind,
            transform,
            is_near_zero,
            series.harmonics,
            season,
            series.best_lags(),
            is_persistent=pull > -0.4 or statistic > UNIT_ROOT,
            has_unit_root=pull > -0.4 and statistic > UNIT_ROOT,
        )


def _kind(values: Values) -> str:
    values = values[~np.isnan(values)]
    if values.min() < 0:
        return "real"
    if not (values % 1).any() and np.median(values) < LARGE_COUNT:
        return "binary" if values.max() == 1 else "count"
    return "intermittent" if np.mean(values == 0) > 0.05 else "positive"


class _Series:
    """Sequences, with the `periods` of their cycles. Regressions pool them, each with its own level."""

    def __init__(self, sequences: Sequence[Values], periods: Sequence[float]):
        self.sequences, self.periods = sequences, periods
        self.values = np.concatenate(sequences)
        self.places = np.concatenate([np.arange(len(each)) for each in sequences])
        self.owners = np.cumsum(self.places == 0)
        self.rows = int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def season(self) -> int:
        return int(self.periods[0]) if self.periods and self.periods[0] % 1 == 0 else 1

    @property
    def harmonics(self) -> dict[float, int]:
        """The shortest cycle in detail, and a longer one in outline."""
        most = [min(MAX_ORDER, max(self.rows // 6, 1)), 2]
        return {
            period: min(int(period // 2), limit)
            for period, limit in zip(self.periods, most, strict=False)
        }

    def transformed(self, name: str | None) -> "_Series":
        function = getattr(np, name) if name else np.asarray
        return _Series(list(map(function, self.sequences)), self.periods)

    def is_steadier_than_counts(self) -> bool:
        """As a rounded index is: never zero, and with far less noise than a Poisson count must have."""
        regressors = [*self.lagged((1, 2)), *self.waves(self.harmonics)]
        errors = self.errors(regressors)
        freedom = np.count_nonzero(~np.isnan(errors)) - len(regressors) - len(self.sequences)
        if freedom < 1 or np.nanmin(self.values) == 0:
            return False
        statistic = np.nansum(errors**2) / np.nanmean(self.values)
        return bool(statistic < freedom / 2 and scipy.special.chdtr(freedom, statistic) < 1e-3)

    def best_transform(self) -> tuple[str | None, bool]:
        """By the likelihood of one autoregression on each scale, as Box and Cox (1964) chose."""
        y = np.where(self.values > 0, self.values, np.nan)
        slopes = {None: 0 * y, "sqrt": -np.log(4 * y) / 2} | (
            {} if (self.values == 0).any() else {"log": -np.log(y)}
        )
        gains, spread = {}, 0.0
        for name, log_slopes in slopes.items():
            series = self.transformed(name)
            errors = series.errors([*series.lagged((1, 2)), *series.waves(self.harmonics)]) + 0 * y
            if not (used := ~np.isnan(errors)).any():
                return None, False
            deviation = np.sqrt(np.mean(errors[used] ** 2)) + 1e-300
            gains[name] = log_slopes[used].sum() - used.sum() * np.log(deviation)
            spread = spread or deviation
        seen = [each[~np.isnan(each)] for each in self.sequences]
        has_fallen = any(each[-1] < each.max() / 10 for each in seen if len(each))
        is_near_zero = bool(has_fallen or np.nanmin(self.values) < 2 * spread)
        gains[None] += -np.inf if is_near_zero else CLEAR_GAIN
        return max(gains, key=lambda name: gains[name]), is_near_zero

    def shows(self, period: float) -> bool:
        """Whether harmonics or lags of that period lower an autoregression's AIC."""
        recent, whole = self.lagged((1, 2)), round(period)
        additions = [self.waves({period: min(order, int(period // 2))}) for order in (1, MAX_ORDER)]
        additions += [self.lagged((whole, whole + 1))] * (2 < whole <= 60)
        return any(self.gain(recent, added) > 2 for added in additions)

    def best_lags(self) -> tuple[int, ...]:
        """One of a few sets, so that different series share their compiled programs."""
        lags, waves = (1, 2), self.waves(self.harmonics)
        if 2 < self.season <= self.rows / 5:
            return tuple(sorted({1, 2, 3, self.season, self.season + 1}))
        for order in (5, 10):
            added = self.lagged(range(len(lags) + 1, order + 1))
            if 10 * order <= self.rows and self.gain(self.lagged(lags) + waves, added) > 0:
                lags = tuple(range(1, order + 1))
        return lags

    def reversion(self) -> tuple[float, float]:
        """The slope of the next change on the last value, and its t value, as in Dickey and Fuller."""
        last, *earlier = self.lagged((1, 2, 3))
        others = [last - earlier[0], earlier[0] - earlier[1], *self.waves(self.harmonics)]
        change, level = (
            self.errors(others, each) for each in (self.values - last, last + 0 * self.values)
        )
        change, level = (each[~np.isnan(change + level)] for each in (change, level))
        if (size := level @ level) <= 0:
            return -1.0, -np.inf
        pull = change @ level / size
        variance = np.square(change - pull * level).sum() / max(len(level) - len(others) - 2, 1)
        return float(pull), float(pull * np.sqrt(size / (variance + 1e-300)))

    def lagged(self, lags: Sequence[int]) -> list[Values]:
        return [np.where(self.places >= lag, np.roll(self.values, lag), np.nan) for lag in lags]

    def waves(self, harmonics: dict[float, int]) -> list[Values]:
        turns = [
            2 * np.pi * k * self.places / period
            for period, n in harmonics.items()
            for k in range(1, n + 1)
        ]
        return [
            wave for turn in turns for wave in (np.cos(turn), np.sin(turn)) if np.ptp(wave) > 1e-6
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
        table = np.column_stack([self.values if y is None else y, *regressors])
        errors, whole = np.full(len(table), np.nan), ~np.isnan(table).any(1)
        if whole.any():
            sizes = np.abs(table[whole]).max(0)
            table = table[whole] - np.asarray(
                pd.DataFrame(table[whole]).groupby(self.owners[whole]).transform("mean")
            )
            table *= ~is_rounding(np.abs(table).max(0), sizes)
            x = table[:, 1:] / np.abs(table[:, 1:]).max(0).clip(1e-300)
            errors[whole] = table[:, 0] - x @ np.linalg.lstsq(x, table[:, 0])[0]
        return errors
