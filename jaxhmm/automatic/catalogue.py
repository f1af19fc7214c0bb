"""The facts about each series of some data: its kind of values, its seasons, and its inputs' units."""

from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxhmm.automatic.features.windows import MOST_SPAN
from jaxhmm.automatic.holidays import HolidayEffects
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import sequence_names, without_names
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.times.clock import DAY, MONTH, Clock, periods_of
from jaxhmm.data.times.dates import as_dates
from jaxhmm.support.arrays import is_rounding, mean_of

Numbers = Int[np.ndarray, " series"]
# Whole numbers that are usually this large are as good as continuous.
LARGE_COUNT = 50
# From here on every float is whole, so that says nothing of a series.
ALWAYS_WHOLE = 2.0**52
# Among at least so many whole numbers, one below zero is a return, and so is this share of them.
LEAST_WITH_RETURNS, MOST_RETURNS = 12, 0.01
# A series is of zeros and ones once a Poisson count with its mean would have shown so many larger values.
EXPECTED_TWOS = 5
# Series share the units of an input if their usual sizes of it differ by less than this, in logs.
ALIKE = 0.2

# The rows in a shorter and a longer cycle, each 1 if there is none.
Seasons = tuple[int, int]
NO_SEASONS = 1, 1
# A window holds at least two cycles of a season.
LONGEST_SEASON = MOST_SPAN // 2
# Hours, half hours and quarter hours usually have a week too, and days a year. It does no harm if not.
IMPLIED = {24: 168, 48: 336, 96: 672, 7: 365}
# A series' step is the median of so many of its gaps.
SAMPLED_GAPS = 9


class Kinds(NamedTuple):
    """For each series: whether it is of small whole numbers, stops at zero, and stops at one."""

    is_count: Bool[np.ndarray, " series"]
    is_bounded: Bool[np.ndarray, " series"]
    is_binary: Bool[np.ndarray, " series"]

    @classmethod
    def of(cls, values: np.ndarray, begins: Numbers | None = None) -> "Kinds":
        """Of series that are laid end to end from these `begins`, or else of each column."""

        def count(holds: np.ndarray) -> Numbers:
            if begins is None:
                return holds.sum(0)
            return np.add.reduceat(holds, begins, dtype=np.int32)

        seen = count(~np.isnan(values))
        is_whole = count((values == np.round(values)) & (np.abs(values) < ALWAYS_WHOLE)) == seen
        returns = np.where(is_whole, np.maximum(MOST_RETURNS * seen, seen >= LEAST_WITH_RETURNS), 0)
        is_bounded = count(values < 0) <= returns
        is_count = is_bounded & is_whole & (2 * count(values >= LARGE_COUNT) < seen)
        expects_twos = count(values > 0) ** 2.0 > 2 * EXPECTED_TWOS * seen
        return cls(is_count, is_bounded, is_count & expects_twos & (count(values > 1) == 0))


class Inputs(NamedTuple):
    """The roles of the inputs, as places among the design's regressors, and their units.

    An input is divided by its usual size in its own series, so a tenth off is the same for a bun as for a
    cake. Then it is standardised over all the series.

    Attributes:
        known, past, constant: those that are known ahead, known up to the origin, and constant within each
            series.
        units: each series' mean size of each, where that is not zero.
        common_units: those for a new series, or NaN where the series differ.
        centres, spreads, lows, highs: of all the values, in those units.
    """

    known: tuple[int, ...]
    past: tuple[int, ...]
    constant: tuple[int, ...]
    units: Float[np.ndarray, "series input"]
    common_units: Float[np.ndarray, " input"]
    centres: Float[np.ndarray, " input"]
    spreads: Float[np.ndarray, " input"]
    lows: Float[np.ndarray, " input"]
    highs: Float[np.ndarray, " input"]

    @classmethod
    def of(cls, data: Design, past: Collection[Hashable]) -> "Inputs":
        terms, values = data.labels.columns.inputs, data.regressors
        begins = np.flatnonzero(data.first)
        lows, highs = np.fmin.reduceat(values, begins), np.fmax.reduceat(values, begins)
        moves = ~is_rounding(np.nan_to_num(highs - lows), np.nan_to_num(highs))
        varying = {term.column for term, own in zip(terms, moves.T, strict=True) if own.any()}
        constant = tuple(i for i, term in enumerate(terms) if term.column not in varying)
        only_past = tuple(i for i, term in enumerate(terms) if term.column in varying & set(past))
        known = tuple(i for i in range(len(terms)) if i not in constant + only_past)

        sizes = np.nan_to_num(np.abs(values))
        counts = np.add.reduceat(sizes > 0, begins, dtype=float)
        logs = np.log(np.where(counts > 0, np.add.reduceat(sizes, begins), np.nan) / counts.clip(1))
        logs[:, list(constant)], logs[:, ~counts.any(0)] = 0, 0
        middle = np.nanmedian(logs, 0)
        units = np.exp(np.where(counts > 0, logs, middle))
        are_alike = np.nanmedian(np.abs(logs - middle), 0) < ALIKE
        relative = values / units.repeat(np.diff(begins, append=len(data)), 0)
        spreads = np.sqrt(mean_of(np.square(relative - mean_of(relative, 0)), 0))
        spreads[~(spreads > 1e-12)] = np.inf
        centres = np.nanmedian(relative[:: 1 + len(relative) // 100_000], 0) if terms else middle
        common = np.where(are_alike, np.exp(middle), np.nan)
        lows, highs = np.nanmin(lows / units, 0), np.nanmax(highs / units, 0)
        return cls(known, only_past, constant, units, common, centres, spreads, lows, highs)


class Setting(NamedTuple):
    """What the training rows settle about how data are read.

    Attributes:
        seasons: those that the user gave, or None to leave them to each series' dates.
        usual_seasons: those of the longest series, which serve for data with no dates.
        kinds: those of the series, over all their rows.
        absent: 0 if a date with no row had no sales, `"missing"` if it is a gap, or None if that is not said.
        columns: the user's columns that are each a series, if there were several.
        holidays: those that the user asked for, with their effects.
    """

    seasons: Seasons | None
    usual_seasons: Seasons
    kinds: Kinds
    inputs: Inputs
    absent: int | str | None = None
    columns: tuple[Hashable, ...] = ()
    holidays: HolidayEffects | None = None


class Times(NamedTuple):
    """Row i of a design is at the time `distinct[codes[i]]`."""

    codes: Int[np.ndarray, " row"]
    distinct: pd.Index

    @classmethod
    def of(cls, data: Design) -> "Times":
        source = data.labels
        index: Any = source.table.index
        if isinstance(index, pd.MultiIndex) and index.nlevels == source.depth + 1:
            codes, distinct = np.asarray(index.codes[-1]), index.levels[-1]
        else:
            codes, distinct = without_names(index, source).factorize()
        return cls(codes if len(codes) == len(data) else codes[source.positions], distinct)


class Catalogue:
    """The facts about each series of some `data`, which begin at the rows `begins`.

    Attributes:
        seasons: those of the setting, or else those of each series' dates, or with none the usual ones.
        step_seconds: the usual time between two rows, or NaN if there are no dates.
    """

    def __init__(self, data: Design, training: Design, setting: Setting):
        self.data, self.training, self.setting, self.times = data, training, setting, Times.of(data)
        self.begins = np.flatnonzero(data.first)
        self.lengths = np.diff(self.begins, append=len(data))
        self.step_seconds, seconds = np.full(len(self.begins), np.nan), None
        if self.times.distinct.nlevels == 1 and as_dates(self.times.distinct) is not None:
            seconds = Clock("seconds").steps(self.times.distinct)
            self.step_seconds = self._usual_steps(seconds)
        given = setting.seasons
        self.seasons = np.tile(given, (len(self.begins), 1)) if given else self._seasons(seconds)

    @cached_property
    def numbers(self) -> Numbers:
        """The number that each series had in training, as its name tells, or -1 for a new one."""
        if self.data is self.training:
            return np.arange(len(self.begins))
        known, names = sequence_names(self.training), sequence_names(self.data)
        is_comparable = known.nlevels == names.nlevels and known.is_unique
        return known.get_indexer(names) if is_comparable else np.full(len(names), -1)

    def series_of(self, rows: RowNumbers) -> Numbers:
        return self.begins.searchsorted(rows, "right") - 1

    def _usual_steps(self, seconds: Float[np.ndarray, " time"]) -> Float[np.ndarray, " series"]:
        """Months differ in length, so a long step is rounded to a number of them. One row has no step."""
        begins, lengths, codes = self.begins, self.lengths, self.times.codes
        places = np.linspace(0, 1, SAMPLED_GAPS)[:, None] * (lengths - 2).clip(0)
        rows = begins + places.astype(int)
        gaps = seconds[codes[np.minimum(rows + 1, begins + lengths - 1)]] - seconds[codes[rows]]
        steps = np.where(lengths > 1, np.median(gaps, 0), np.nan)
        return np.where(steps > 0.9 * MONTH, np.round(steps / MONTH) * MONTH, steps)

    def _seasons(self, seconds: Float[np.ndarray, " time"] | None) -> Int[np.ndarray, "series 2"]:
        """Series with one step, and rows at the same times of the week, go by the longest of them."""
        steps, timetables = np.nan_to_num(self.step_seconds), np.zeros(len(self.begins))
        if seconds is not None:
            # A bit for each weekday and each hour at which a series has rows, if it has a row most days.
            days, hours = np.array([seconds // DAY % 7, seconds // 3600 % 24], np.int32)
            bits = np.bitwise_or.reduceat((1 << days | 128 << hours)[self.times.codes], self.begins)
            timetables = np.where(self.step_seconds <= DAY, bits, 0)
        groups = np.unique([steps, timetables], axis=1, return_inverse=True)[1].ravel()
        each, source, usual = [], self.data.labels, self.setting.usual_seasons
        for longest in pd.Series(self.lengths).groupby(groups).idxmax():
            rows = source.positions[self.begins[longest] :][: self.lengths[longest]]
            periods = periods_of(without_names(source.table.index[rows], source))
            each.append(as_pair(periods) if periods or seconds is not None else usual)
        return np.array(each)[groups]


def as_pair(periods: Sequence[float]) -> Seasons:
    """The two shortest, in whole rows."""
    whole = sorted({round(period) for period in periods if 2 <= period <= LONGEST_SEASON})
    short, long = (*whole, 1, 1)[:2]
    return short, IMPLIED.get(short, 1) if long == 1 else long
