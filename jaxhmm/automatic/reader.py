"""From the slots of a panel to the windows that a network reads, and back to each series' own units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxhmm.automatic.catalogue import Catalogue, Kinds, Seasons
from jaxhmm.automatic.effects import InputEffects, shift_and_factor
from jaxhmm.automatic.explaining import column_names
from jaxhmm.automatic.features.reading import (
    TINY,
    ByStep,
    decaying,
    last_seen,
    latest,
    mean,
    stretches,
)
from jaxhmm.automatic.features.windows import Features, Lookback, Windows, span_for, windows_of
from jaxhmm.automatic.holiday_effects import holiday_effect
from jaxhmm.automatic.panel import Panel, Queries, Slots
from jaxhmm.data.outliers import excess
from jaxhmm.data.sequences import longest_times
from jaxhmm.data.times.clock import Clock, cycles_of
from jaxhmm.support.arrays import mean_of

# About so many values of windows and steps are read at a time, which stay in the processor's cache.
BLOCK = 100_000
# A step takes as much room as so many values of a window.
STEP_SIZE = 16
# The doubt about an effect is of the change from an input's recent values, whose weights decay so.
RECENT_ROWS, RECENT_DECAY = 24, 0.8
# Effects that leave less than this share of a series, as a day of closing does, make its zeros gaps.
SHUT = 0.1
# An input's past is read as its means between these ages.
AGES = 0, 1, 2, 4, 8, 16, 32, 64
# An input that is known ahead is also read at these lags before each step, as warmth lingers.
LINGERING = 1, 3, 6
# An input that has changed fewer times is left to its effect, since a network would learn the coincidences.
LEAST_EVENTS = 30
# A cycle of the calendar has a harmonic for each two times that the data hold it, up to so many.
MOST_HARMONICS = 3
USUAL_LAGS = 24
# The features of a step are magnified by this, so that their weights, which begin at zero, are learnt sooner.
STEP_GAIN = 4


class Extras(NamedTuple):
    """The features that only a user's own data can give a meaning: more lags, the inputs and the calendar.

    `known` lists the inputs that are read ahead. The harmonics of the calendar turn with the `clock`.
    """

    lags: int
    known: tuple[int, ...]
    clock: Clock | None
    frequencies: tuple[float, ...]

    @classmethod
    def of(cls, catalogue: Catalogue, effects: InputEffects | None, lags: int | None) -> "Extras":
        data, length = catalogue.data, np.quantile(catalogue.lengths, 0.9)
        clock = Clock.of(longest_times(data), data.labels.is_panel)
        frequencies = tuple(
            k / period
            for period in cycles_of(clock)
            for k in range(1, MOST_HARMONICS + 1)
            if 2 * k <= min(period, length / period)
        )
        known = []
        if effects is not None:
            is_plain = ~effects.basis.bends & (effects.basis.spans == 1)
            known = effects.basis.places[is_plain & (effects.events >= LEAST_EVENTS)].tolist()
        return cls(lags or USUAL_LAGS, tuple(known), clock if frequencies else None, frequencies)

    def added(self, own: Features, history: Lookback, panel: Panel, queries: Queries) -> Features:
        """The pretrained network's `own` features, with these after them."""
        (series, _, slots), roles, season = queries, panel.setting.inputs, history.seasons[0]
        values = latest(np.nan_to_num(history.values - history.values[-1]), self.lags)
        seen = latest(~np.isnan(history.values), self.lags)
        values = (values - mean(values, seen)) * seen
        context = [np.arcsinh(values / (mean(np.abs(values), seen) + TINY)).T]
        of_steps = [np.zeros((*slots.shape, 0))]
        if (varying := [*self.known, *roles.past]) or roles.constant:
            past = panel.window(panel.inputs, queries, AGES[-1])
            periods, is_there = stretches(len(past), AGES), ~np.isnan(past)
            past = np.nan_to_num(past)
            means = np.tensordot(periods, past, 1) / np.tensordot(periods, is_there, 1).clip(1)
            newest = np.take_along_axis(past, len(past) - 1 - is_there[::-1].argmax(0)[None], 0)[0]
            context += [*means[..., varying], newest[:, list(roles.constant)]]
            of_steps.append(np.broadcast_to(newest[:, varying], (*slots.shape, len(varying))))
            # The latest slot of each step's phase, and then the step itself and those just before.
            earlier = slots - season * -(-history.steps // season)
            lingering = [(slots - lag, list(self.known)) for lag in (0, *LINGERING)]
            for wanted, places in [(earlier, varying), *lingering]:
                found = np.nan_to_num(panel.inputs[wanted.clip(0)][..., places])
                of_steps.append(np.where((wanted >= panel.begins[series])[..., None], found, 0))
        if self.clock is not None:
            of_steps.append(panel.harmonics(self.clock, self.frequencies, slots))
        steps = STEP_GAIN * np.arcsinh(np.concatenate(of_steps, 2)).swapaxes(0, 1)
        context = np.hstack([own.context, np.arcsinh(np.hstack(context))])
        return Features(context, np.concatenate([own.steps, steps], 2), own.anchors)


class Read(NamedTuple):
    """Some windows, with the effects put back into their `base`, their `unit` and their `noise`.

    `doubt` is the standard error of the whole effect, which is in logs where it `multiplies`.
    """

    history: Lookback
    windows: Windows
    kinds: Kinds
    doubt: ByStep
    multiplies: Bool[np.ndarray, " window"]


class Reader:
    """It takes the inputs' `effects` and the holidays' out of a panel, and reads windows of what is left."""

    def __init__(self, panel: Panel, effects: InputEffects | None, extras: Extras | None):
        self.panel, self._effects, self._extras = panel, effects, extras
        values = self._values = panel.values
        # By slot, the effect of the holidays and of each input.
        self.causes: dict[str, np.ndarray] = {}
        if (holidays := panel.setting.holidays) is not None:
            terms = holidays.calendar.terms(panel.first_days(holidays.calendar))
            self.causes["holidays"] = holiday_effect(terms, holidays.weights, panel)
            self._holiday_doubt = holiday_effect(terms, holidays.errors, panel)
        if effects is not None:
            self._terms = effects.basis(panel)
            parts = effects.parts(self._terms, panel.numbers[panel.owners])
            names = column_names(panel.catalogue.data, effects.basis.places)
            for name in dict.fromkeys(names.tolist()):
                self.causes[name] = parts[:, names == name].sum(1)
        if self.causes:
            effect, multiplies = np.sum([*self.causes.values()], 0), panel.multiplies[panel.owners]
            self._shift, self._factor = shift_and_factor(effect, multiplies)
            # A row whose input is missing is a gap, unless the series has had no row with its inputs yet.
            adjusted = (values - self._shift) / self._factor
            is_zero = (values == 0) & multiplies
            adjusted[is_zero] = np.where(_is_shut(panel, self._factor), np.nan, 0)[is_zero]
            has_begun = last_seen(~np.isnan(adjusted)) >= panel.begins[panel.owners]
            self._values = np.where(has_begun | ~np.isnan(self._factor), adjusted, values)

    def outliers(self, rows: int) -> Slots:
        """Among the last `rows` of each series, the values that the features draw in, the latest first."""
        panel, found = self.panel, []
        for season in np.unique(panel.seasons[:, 0]):
            series = np.flatnonzero(panel.seasons[:, 0] == season)
            ends, is_count = panel.ends[series], panel.setting.kinds.is_count[panel.numbers[series]]
            values = panel.window(self._values, Queries(series, ends - 1, ends[None]), rows)
            places, windows = np.nonzero(excess(values, season, is_count))
            found.append((ends[windows] + places - rows)[::-1])
        return np.concatenate(found)

    def read(self, queries: Queries) -> Iterator[tuple[np.ndarray, Read]]:
        """In parts of like seasons and lengths, each with the numbers of its windows.

        Steps count from the last value that was seen.
        """
        seasons, before = self.panel.seasons[queries.series], self.panel.begins[queries.series] - 1
        last = last_seen(~np.isnan(self._values))[queries.last]
        queries = queries._replace(last=last.clip(before, queries.last))
        lengths, kinds = queries.last - before, seasons @ [1 << 20, 1]
        for kind in np.unique(kinds):
            waiting = np.flatnonzero(kinds == kind)
            waiting = waiting[np.argsort(-lengths[waiting], kind="stable")]
            short, long = seasons[waiting[0]].tolist()
            while len(waiting):
                length = int(np.clip(lengths[waiting[0]], 2, span_for((short, long))))
                count = max(BLOCK // (length + STEP_SIZE * len(queries.slots)), 1)
                own, waiting = waiting[:count], waiting[count:]
                yield own, self._read(queries.take(own), length, (short, long))

    def _read(self, queries: Queries, length: int, seasons: Seasons) -> Read:
        (series, last, slots), panel, effects = queries, self.panel, self._effects
        numbers, given = panel.numbers[series], panel.window(panel.values, queries, length)
        values, shift, factor, usual = given, 0, 1, 1
        doubt = np.zeros(slots.shape) if effects is None else self._doubt(queries, effects)
        if panel.setting.holidays is not None:
            doubt = np.hypot(doubt, self._holiday_doubt[slots])
        if self.causes:
            # A window is adjusted to its own usual inputs, so that its counts keep their size.
            values = panel.window(self._values, queries, length)
            logs = np.log(panel.window(self._factor, queries, length))
            usual = np.exp(mean_of(np.where(np.isnan(values), np.nan, logs), 0))
            values, shift, factor = values * usual, self._shift[slots], self._factor[slots] / usual
        # A few rows may look like counts by chance, so a series keeps the kind that the training showed.
        allowed = np.array([each[numbers] for each in panel.setting.kinds]) | (numbers < 0)
        kinds = Kinds(*(allowed & Kinds.of(given)))
        typical = mean_of(np.abs(given), 0)
        for i in np.flatnonzero(typical == 0):
            typical[i] = mean_of(np.abs(panel.values[panel.begins[series[i]] : last[i] + 1]))
        steps = (slots - last).clip(1)
        history = Lookback(values, steps, seasons, kinds.is_count, kinds.is_bounded, typical)
        features, base, unit, noise, responses, season = windows_of(history)
        if self._extras is not None:
            features = self._extras.added(features, history, panel, queries)
        unit = np.nan_to_num(factor, nan=1) * unit
        base, noise = shift + factor * base, factor * noise
        windows = Windows(features, base, unit, noise, responses, season / usual)
        return Read(history, windows, kinds, doubt, panel.multiplies[series])

    def _doubt(self, queries: Queries, effects: InputEffects) -> ByStep:
        """The standard error of the effect of each step's change from the recent inputs."""
        past = self.panel.window(self._terms, queries, RECENT_ROWS)
        weights = decaying(RECENT_ROWS, (RECENT_DECAY,)).T[..., None] * ~np.isnan(past)
        changes = np.nan_to_num(self._terms[queries.slots] - mean(np.nan_to_num(past), weights))
        numbers = self.panel.numbers[queries.series]
        variances = np.einsum("swi,wij,swj->sw", changes, effects.doubts[numbers], changes)
        return np.sqrt(variances.clip(0)) * (1 if effects.units is None else effects.units[numbers])


def _is_shut(panel: Panel, factors: np.ndarray) -> np.ndarray:
    """Where the effects leave so little of the earlier sales that a zero says nothing of the level."""
    is_sale = (panel.values > 0) & ~np.isnan(factors)
    of_sales = np.where(is_sale, np.log(factors), 0)
    logs, counts = (panel.trailing_sums(each, len(each)) for each in (of_sales, is_sale))
    # The rows before a first sale go by that sale.
    slots = np.where(is_sale, np.arange(len(is_sale)), len(is_sale))
    first = np.minimum.reduceat(slots, panel.begins)[panel.owners]
    logs = np.where(counts > 0, logs, np.append(of_sales, 0)[first])
    return factors < SHUT * np.exp(logs / counts.clip(1))
