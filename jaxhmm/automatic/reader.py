"""From the slots of a panel to the windows that a network reads, and back to each series' own units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxhmm.automatic.effects import Effects
from jaxhmm.automatic.extras import Extras
from jaxhmm.automatic.features.reading import ByStep, decaying
from jaxhmm.automatic.features.windows import History, Windows, span_for, windows_of
from jaxhmm.automatic.kinds import Kinds
from jaxhmm.automatic.panel import Numbers, Panel, Slots
from jaxhmm.data.outliers import excess
from jaxhmm.support.spreads import mean_of

# About so many values of windows and steps are read at a time, which stay in the processor's cache.
BLOCK = 100_000
# A step takes as much room as so many values of a window.
STEP_SIZE = 16
# The doubt about an effect is of the change from an input's recent values, whose weights decay so.
RECENT_ROWS, RECENT_DECAY = 24, 0.8
# Inputs that leave less than this share of a series, as a day of closing does, make its zeros gaps.
SHUT = 0.1


class Read(NamedTuple):
    """Some windows. A value is `shift + factor * adjusted`, and `windows` predict the adjusted one.

    `doubt` is the standard error of the inputs' effect, which is in logs where it `multiplies`.
    """

    history: History
    windows: Windows
    kinds: Kinds
    shift: ByStep
    factor: ByStep
    doubt: ByStep
    multiplies: np.ndarray


class Reader:
    def __init__(self, panel: Panel, effects: Effects | None, extras: Extras | None):
        self.panel, self._effects, self._extras = panel, effects, extras
        values = self._values = panel.values
        self._shift, self._factor = np.zeros(len(values)), np.ones(len(values))
        if effects is not None:
            self._terms = effects.basis(panel)
            self._shift, self._factor = effects.of_slots(panel, self._terms)
            # A row whose input is missing is a gap, unless the series has had no row with its inputs yet.
            adjusted = (values - self._shift) / self._factor
            is_zero = (values == 0) & effects.multiplies[panel.numbers[panel.owners]]
            adjusted[is_zero] = np.where(_is_shut(panel, self._factor), np.nan, 0)[is_zero]
            has_begun = _latest(~np.isnan(adjusted)) >= panel.begins[panel.owners]
            self._values = np.where(has_begun | ~np.isnan(self._factor), adjusted, values)
        self._latest = _latest(~np.isnan(self._values))

    def outliers(self, rows: int) -> Slots:
        """Among the last `rows` of each series, the values that the features draw in, the latest first."""
        panel, found = self.panel, []
        for season in np.unique(panel.seasons[:, 0]):
            series = np.flatnonzero(panel.seasons[:, 0] == season)
            values = panel.window(self._values, series, panel.ends[series] - 1, rows)
            places, windows = np.nonzero(
                excess(values, season, panel.setting.kinds.is_count[panel.numbers[series]])
            )
            found.append((panel.ends[series][windows] + places - rows)[::-1])
        return np.concatenate(found)

    def read(
        self, series: Numbers, origins: Slots, slots: Slots
    ) -> Iterator[tuple[np.ndarray, Read]]:
        """To predict the `slots` from those up to the `origins`. Each part comes with its windows' numbers.

        Steps count from the last value that was seen.
        """
        panel = self.panel
        last = np.maximum(
            np.where(origins >= 0, self._latest[origins], -1), panel.begins[series] - 1
        )
        lengths = last + 1 - panel.begins[series]
        kinds = panel.seasons[series] @ [1 << 20, 1]
        for kind in np.unique(kinds):
            waiting = np.flatnonzero(kinds == kind)
            waiting = waiting[np.argsort(-lengths[waiting], kind="stable")]
            short, long = panel.seasons[series[waiting[0]]].tolist()
            while len(waiting):
                length = int(np.clip(lengths[waiting[0]], 2, span_for((short, long))))
                own, waiting = np.split(
                    waiting, [max(BLOCK // (length + STEP_SIZE * len(slots)), 1)]
                )
                yield own, self._read(series[own], last[own], slots[:, own], length, (short, long))

    def _read(
        self, series: Numbers, last: Slots, slots: Slots, length: int, seasons: tuple[int, int]
    ) -> Read:
        panel, numbers = self.panel, self.panel.numbers[series]
        given = panel.window(panel.values, series, last, length)
        values, usual = given, 1.0
        if self._effects is not None:
            # A window is adjusted to its own usual inputs, so that its counts keep their size.
            values, factors = (
                panel.window(each, series, last, length) for each in (self._values, self._factor)
            )
            usual = np.exp(mean_of(np.where(np.isnan(values), np.nan, np.log(factors)), 0))
            values = values * usual
        # A few rows may look like counts by chance, so a series keeps the kind that the training showed.
        kinds = Kinds(
            *(
                own & ((numbers < 0) | known[numbers])
                for own, known in zip(Kinds.of_windows(given), panel.setting.kinds, strict=True)
            )
        )
        typical = mean_of(np.abs(given), 0)
        for i in np.flatnonzero(typical == 0):
            typical[i] = mean_of(np.abs(panel.values[panel.begins[series[i]] : last[i] + 1]))
        steps = (slots - last).clip(1)
        history = History(values, steps, seasons, kinds.is_count, kinds.is_bounded, typical)
        windows = windows_of(history)
        if self._extras is not None:
            windows = self._extras.added(windows, history, panel, series, last, slots)
        doubt, multiplies = self._doubt(series, last, slots)
        return Read(
            history,
            windows,
            kinds,
            self._shift[slots],
            self._factor[slots] / usual,
            doubt,
            multiplies,
        )

    def _doubt(self, series: Numbers, last: Slots, slots: Slots) -> tuple[ByStep, np.ndarray]:
        if (effects := self._effects) is None:
            return np.zeros(slots.shape), np.zeros(len(series), bool)
        panel, numbers = self.panel, self.panel.numbers[series]
        past = panel.window(self._terms, series, last, RECENT_ROWS)
        weights = decaying(RECENT_ROWS, (RECENT_DECAY,)).T[..., None] * ~np.isnan(past)
        recent = (weights * np.nan_to_num(past)).sum(0) / weights.sum(0).clip(1e-300)
        changes = np.nan_to_num(self._terms[slots] - recent)
        return effects.deviations(numbers, changes), effects.multiplies[numbers]


def _is_shut(panel: Panel, factors: np.ndarray) -> np.ndarray:
    """Where the inputs leave so little of the earlier sales that a zero says nothing of the level."""
    is_sale = (panel.values > 0) & ~np.isnan(factors)
    of_sales = np.where(is_sale, np.log(factors), 0)
    logs, counts = (panel.trailing_sums(each, len(each)) for each in (of_sales, is_sale))
    # The rows before a first sale go by that sale.
    slots = np.where(is_sale, np.arange(len(is_sale)), len(is_sale))
    first = np.minimum.reduceat(slots, panel.begins)[panel.owners]
    logs = np.where(counts > 0, logs, np.append(of_sales, 0)[first])
    return factors < SHUT * np.exp(logs / counts.clip(1))


def _latest(seen: np.ndarray) -> Int[np.ndarray, " slot"]:
    """For each slot, the last one up to it that is `seen`, or -1."""
    return np.maximum.accumulate(np.where(seen, np.arange(len(seen)), -1))
