"""Series laid end to end, from which the window before any origin is cut without a loop."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxhmm.automatic.calendars import Calendars, Seasons, Times
from jaxhmm.automatic.inputs import Inputs
from jaxhmm.automatic.kinds import Kinds
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import sequence_names
from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.seasons import DAY

Numbers = Int[np.ndarray, " series"]
Slots = Int[np.ndarray, "... window"]


class Setting(NamedTuple):
    """What the training rows settle about how data are read.

    Attributes:
        seasons: those that the user gave, or None to leave them to each series' dates.
        usual_seasons: those of the longest series, which serve for data with no dates.
        kinds: those of the series, over all their rows.
        absent: 0 if a date with no row had no sales, `"missing"` if it is a gap, or None if that is not said.
        columns: the user's columns that are each a series, if there were several.
    """

    seasons: Seasons | None
    usual_seasons: Seasons
    kinds: Kinds
    inputs: Inputs
    absent: int | str | None = None
    columns: tuple[Hashable, ...] = ()


class Catalogue:
    """The facts about each series of some `data`. Those that the `training` had are known by their names."""

    def __init__(self, data: Design, training: Design, setting: Setting):
        self.data, self.setting, self.times = data, setting, Times.of(data)
        self.begins = np.flatnonzero(data.first)
        self.lengths = np.diff(self.begins, append=len(data))
        self.calendars = Calendars.of(data, self.times, setting.seasons, setting.usual_seasons)
        self.names, known = sequence_names(data), sequence_names(training)
        # The number of each series in training, or -1.
        self.numbers = np.full(len(self.begins), -1)
        if data is training:
            self.numbers = np.arange(len(known))
        elif known.nlevels == self.names.nlevels and known.is_unique:
            self.numbers = known.get_indexer(self.names)

    def series_of(self, rows: Int[np.ndarray, " row"]) -> Numbers:
        return self.begins.searchsorted(rows, "right") - 1


class Future(NamedTuple):
    """So many `steps` after the end of each series, with the inputs that are known ahead."""

    steps: int
    inputs: Float[np.ndarray, "row known"]
    times: Times


class Panel:
    """Some series of a catalogue, each with any future rows. Series i is from slot `begins[i]` to `ends[i]`.

    A *slot* is a step of the clock on the wall. It is a row, except that the hour which summer time skips is
    an empty slot, and the hour which it repeats has one slot for both. So noon keeps its place in the day.
    """

    def __init__(self, catalogue: Catalogue, series: Numbers, future: Future | None = None):
        self.catalogue, self.series, self._future = catalogue, series, future
        self.setting, self.numbers = catalogue.setting, catalogue.numbers[series]
        self.seasons, self._lengths = catalogue.calendars.seasons[series], catalogue.lengths[series]
        lengths = self._lengths + (future.steps if future else 0)
        self._firsts = lengths.cumsum() - lengths
        self._owners = np.arange(len(series)).repeat(lengths)
        places = np.arange(lengths.sum()) - self._firsts[self._owners]
        self._is_past = places < self._lengths[self._owners]
        self._rows = (catalogue.begins[series][self._owners] + places)[self._is_past]
        places = self._on_the_wall(places)
        sizes = np.maximum.reduceat(places, self._firsts) + 1
        self.ends = sizes.cumsum()
        self.begins, self.owners = self.ends - sizes, np.arange(len(series)).repeat(sizes)
        self._slots = self.begins[self._owners] + places
        self.values = self._laid_out(catalogue.data.targets[self._rows, 0], np.nan)

    def slots_at(self, series: Numbers, places: Slots) -> Slots:
        """Those of the rows at these `places` in their `series`, which are counted within this panel."""
        return self._slots[self._firsts[series] + places]

    def slots_before(self, series: Numbers, places: Slots) -> Slots:
        """The latest of the rows before these `places`. Before a first row, it is one before its series."""
        latest = np.maximum.accumulate(self._slots)[(self._firsts[series] + places - 1).clip(0)]
        return np.where(places > 0, latest, self.begins[series] - 1)

    def rows_at(self, slots: Slots) -> Int[np.ndarray, " row"]:
        """The rows of the catalogue's data that fill these `slots`."""
        return self._laid_out(1.0 * self._rows, np.nan)[slots].astype(int)

    def window(self, values: np.ndarray, series: Numbers, last: Slots, length: int) -> np.ndarray:
        """Of `values` by slot, those up to the `last`, with time first. They are NaN before a series."""
        slots = last + np.arange(1 - length, 1)[:, None]
        found = values.take(slots, 0, mode="clip")
        found[slots < self.begins[series]] = np.nan
        return found

    def trailing_sums(self, values: np.ndarray, spans: np.ndarray | int) -> np.ndarray:
        """Of `values` by slot, over so many slots up to each one, within its own series."""
        starts = np.maximum(np.arange(len(values)) + 1 - spans, self.begins[self.owners])
        totals = values.cumsum(0)
        return totals - (totals - values)[starts]

    @cached_property
    def units(self) -> Float[np.ndarray, "series input"]:
        begins = self._lengths.cumsum() - self._lengths
        return self.setting.inputs.units_of(
            self.catalogue.data.regressors[self._rows], begins, self.numbers
        )

    @cached_property
    def inputs(self) -> Float[np.ndarray, "slot input"]:
        """They are standardised, and NaN where they are not known."""
        inputs, ahead = self.setting.inputs, np.nan
        if self._future is not None:
            ahead = np.full((len(self._future.inputs), len(inputs.centres)), np.nan)
            ahead[:, list(inputs.known)] = self._future.inputs
        values = self._laid_out(self.catalogue.data.regressors[self._rows], ahead)
        return (values / self.units[self.owners] - inputs.centres) / inputs.spreads

    def ticks(self, clock: Clock) -> Float[np.ndarray, " slot"]:
        """The `clock`'s count at each slot."""
        return self._laid_out(*self._counts(clock))

    def _counts(self, clock: Clock) -> tuple[np.ndarray, np.ndarray | float]:
        times, future = self.catalogue.times, self._future
        ahead = clock.steps(future.times.distinct)[future.times.codes] if future else np.nan
        return clock.steps(times.distinct)[times.codes[self._rows]], ahead

    def _on_the_wall(self, places: np.ndarray) -> np.ndarray:
        times, steps = self.catalogue.times.distinct, self.catalogue.calendars.seconds[self.series]
        if not isinstance(times, pd.DatetimeIndex) or times.tz is None:
            return places
        # The clock's change is how much further the wall has moved than the time that has passed.
        passed = Times(self.catalogue.times.codes, times.tz_convert(None))
        offsets = self._joined(*self._counts(Clock("seconds")))
        offsets[self._is_past] -= Clock("seconds").steps(passed.distinct)[passed.codes[self._rows]]
        if (future := self._future) is not None:
            later = pd.DatetimeIndex(future.times.distinct).tz_convert(None)
            offsets[~self._is_past] -= Clock("seconds").steps(later)[future.times.codes]
        changes = (offsets - offsets[self._firsts][self._owners]) / steps[self._owners]
        # A series that is closed at night has no rows in the hour that changes.
        is_round_the_clock = self.seasons[:, 0] * steps == DAY
        return (
            places + np.where(is_round_the_clock[self._owners], changes, 0).round().astype(int)
        ).clip(0)

    def _joined(self, past: np.ndarray, ahead: np.ndarray | float) -> np.ndarray:
        rows = np.empty((len(self._is_past), *past.shape[1:]))
        rows[self._is_past], rows[~self._is_past] = past, ahead
        return rows

    def _laid_out(self, past: np.ndarray, ahead: np.ndarray | float) -> np.ndarray:
        """By slot. Of two rows in one slot the earlier counts, so that no window holds a later row."""
        rows = self._joined(past, ahead)
        slots = np.full((len(self.owners), *rows.shape[1:]), np.nan)
        slots[self._slots[::-1]] = rows[::-1]
        return slots
