"""Series laid end to end, from which the window before any origin is cut without a loop."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxhmm.automatic.catalogue import Catalogue, Numbers, Times
from jaxhmm.automatic.holidays import Calendar
from jaxhmm.data.times.clock import DAY, Clock

Slots = Int[np.ndarray, "... window"]


class Ahead(NamedTuple):
    """So many `steps` after the end of each series, with the inputs that are known ahead."""

    steps: int
    inputs: Float[np.ndarray, "row known"]
    times: Times


class Queries(NamedTuple):
    """For each window: its `series` in a panel, the `last` slot that it may read, and the `slots` to predict.

    A window with nothing to read has the slot before its series as its last.
    """

    series: Int[np.ndarray, " window"]
    last: Int[np.ndarray, " window"]
    slots: Int[np.ndarray, "step window"]

    def take(self, windows: np.ndarray | slice) -> "Queries":
        return Queries(*(each[..., windows] for each in self))


class Panel:
    """Some series of a catalogue, each with any rows `ahead`. Series i is from slot `begins[i]` to `ends[i]`.

    A *slot* is a step of the clock on the wall. It is a row, except that the hour which summer time skips is
    an empty slot, and the hour which it repeats has one slot for both. So noon keeps its place in the day.
    `owners` has the series of each slot, and `values` its target.
    """

    def __init__(self, catalogue: Catalogue, series: Numbers, ahead: Ahead | None = None):
        self.catalogue, self.series, self.ahead = catalogue, series, ahead
        self.setting, self.numbers = catalogue.setting, catalogue.numbers[series]
        self.seasons, self._lengths = catalogue.seasons[series], catalogue.lengths[series]
        lengths = self._lengths + (ahead.steps if ahead else 0)
        self._firsts = lengths.cumsum() - lengths
        owners = np.arange(len(series)).repeat(lengths)
        places = np.arange(lengths.sum()) - self._firsts[owners]
        self._is_past = places < self._lengths[owners]
        self._rows = (catalogue.begins[series][owners] + places)[self._is_past]
        places = (places + self._clock_changes(owners)).clip(0)
        sizes = np.maximum.reduceat(places, self._firsts) + 1
        self.ends = sizes.cumsum()
        self.begins, self.owners = self.ends - sizes, np.arange(len(series)).repeat(sizes)
        self._slots = self.begins[owners] + places
        self.values = self._by_slot(self._by_row(catalogue.data.targets[self._rows, 0]))

    def queries(self, series: Numbers, counts: Numbers, steps: np.ndarray) -> Queries:
        """To predict these `steps`, from 1 up, after the first `counts` rows of the `series`."""
        rows = self._firsts[series] + counts - 1
        last = np.maximum.accumulate(self._slots)[rows.clip(0)]
        last = np.where(counts > 0, last, self.begins[series] - 1)
        return Queries(series, last, self._slots[rows + steps[:, None]])

    def rows_at(self, slots: Slots) -> Int[np.ndarray, " row"]:
        """The rows of the catalogue's data that fill these `slots`."""
        return self._by_slot(self._by_row(self._rows))[slots].astype(int)

    def window(self, values: np.ndarray, queries: Queries, rows: int, shift: int = 0) -> np.ndarray:
        """So many `rows` of `values` by slot, up to `shift` after the last. They are NaN before a series."""
        slots = queries.last + shift + np.arange(1 - rows, 1)[:, None]
        found = values.take(slots, 0, mode="clip")
        found[slots < self.begins[queries.series]] = np.nan
        return found

    def trailing_sums(self, values: np.ndarray, spans: np.ndarray | int) -> np.ndarray:
        """Of `values` by slot, over so many slots up to each one, within its own series."""
        starts = np.maximum(np.arange(len(values)) + 1 - spans, self.begins[self.owners])
        totals = values.cumsum(0)
        return totals - (totals - values)[starts]

    @cached_property
    def multiplies(self) -> Bool[np.ndarray, " series"]:
        """Whether effects multiply each series. They do one that stops at zero, and a new one."""
        return self.setting.kinds.is_bounded[self.numbers] | (self.numbers < 0)

    @cached_property
    def units(self) -> Float[np.ndarray, "series input"]:
        """Those of the training. A new series takes the common ones, or else goes by its first value."""
        inputs, values = self.setting.inputs, self.catalogue.data.regressors[self._rows]
        ends = self._lengths.cumsum()
        rows = np.where(np.abs(values) > 0, np.arange(len(values))[:, None], len(values))
        first = np.minimum.reduceat(rows, ends - self._lengths)
        own = np.abs(np.take_along_axis(values, first.clip(max=len(values) - 1), 0))
        own = np.where(first < ends[:, None], own, 1)
        new = np.where(np.isnan(inputs.common_units), own, inputs.common_units)
        return np.where(self.numbers[:, None] >= 0, inputs.units[self.numbers], new)

    @cached_property
    def inputs(self) -> Float[np.ndarray, "slot input"]:
        """They are standardised, and NaN where they are not known."""
        inputs, rows = self.setting.inputs, self._by_row(self.catalogue.data.regressors[self._rows])
        if self.ahead:
            rows[np.ix_(~self._is_past, np.array(inputs.known, int))] = self.ahead.inputs
        return (self._by_slot(rows) / self.units[self.owners] - inputs.centres) / inputs.spreads

    def harmonics(self, clock: Clock, frequencies: tuple[float, ...], slots: Slots) -> np.ndarray:
        """The sines and then the cosines of the `clock`'s count at these `slots`, on a last axis."""
        try:
            counts = self._by_slot(self._at_times(clock.steps)).take(slots, mode="clip")
        except ValueError:
            raise ValueError(
                "The network has learnt the calendar from the dates of the training data. Give these data "
                "dates too, as their index."
            ) from None
        angles = 2 * np.pi * (counts[..., None] * frequencies % 1)
        return np.nan_to_num(np.concatenate([np.sin(angles), np.cos(angles)], -1))

    def first_days(self, calendar: Calendar) -> Float[np.ndarray, " slot"]:
        return self._by_slot(self._at_times(calendar.first_days))

    def _clock_changes(self, owners: Numbers) -> np.ndarray | int:
        """For each row, the steps by which the clock has been put forward since its series began."""
        if getattr(self.catalogue.times.distinct, "tz", None) is None:
            return 0
        offsets, steps = self._at_times(_utc_offsets), self.catalogue.step_seconds[self.series]
        changes = (offsets - offsets[self._firsts][owners]) / steps[owners]
        # A series that is closed at night has no rows in the hour that changes.
        is_round_the_clock = self.seasons[:, 0] * steps == DAY
        return np.where(is_round_the_clock[owners], changes, 0).round().astype(int)

    def _at_times(self, function: Callable[[pd.Index], np.ndarray]) -> Float[np.ndarray, " row"]:
        """A `function` of the time of each row, which is called on the distinct times alone."""
        times = self.catalogue.times
        rows = self._by_row(function(times.distinct)[times.codes[self._rows]])
        if self.ahead:
            rows[~self._is_past] = function(self.ahead.times.distinct)[self.ahead.times.codes]
        return rows

    def _by_row(self, past: np.ndarray) -> np.ndarray:
        """With NaN on the rows ahead."""
        rows = np.full((len(self._is_past), *past.shape[1:]), np.nan)
        rows[self._is_past] = past
        return rows

    def _by_slot(self, rows: np.ndarray) -> np.ndarray:
        """Of two rows in one slot the earlier counts, so that no window holds a later row."""
        slots = np.full((len(self.owners), *rows.shape[1:]), np.nan)
        slots[self._slots[::-1]] = rows[::-1]
        return slots


def _utc_offsets(times: pd.Index) -> Float[np.ndarray, " time"]:
    clock = Clock("seconds")
    return clock.steps(times) - clock.steps(pd.DatetimeIndex(times).tz_convert(None))
