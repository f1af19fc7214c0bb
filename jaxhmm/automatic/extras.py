"""The features that only a user's own data can give a meaning: the inputs, the calendar and more lags."""

from typing import NamedTuple

import numpy as np

from jaxhmm.automatic.effects import Effects
from jaxhmm.automatic.features.reading import TINY, latest, mean, stretches
from jaxhmm.automatic.features.windows import Features, History, Windows
from jaxhmm.automatic.panel import Catalogue, Numbers, Panel, Slots
from jaxhmm.data.sequences import longest_times
from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.seasons import cycles_of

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
    """`known` lists the inputs that are read ahead. The harmonics of the calendar turn with the `clock`."""

    lags: int
    known: tuple[int, ...]
    clock: Clock | None
    frequencies: tuple[float, ...]

    @classmethod
    def of(cls, catalogue: Catalogue, effects: Effects | None, lags: int | None) -> "Extras":
        data, length = catalogue.data, np.quantile(catalogue.lengths, 0.9)
        clock = Clock.of(longest_times(data), data.labels.is_panel)
        frequencies = tuple(
            k / period
            for period in cycles_of(clock)
            for k in range(1, MOST_HARMONICS + 1)
            if 2 * k <= min(period, length / period)
        )
        known = ()
        if effects is not None:
            is_read = (
                ~effects.basis.bends & (effects.basis.spans == 1) & (effects.events >= LEAST_EVENTS)
            )
            known = tuple(effects.basis.places[is_read].tolist())
        return cls(lags or USUAL_LAGS, known, clock if frequencies else None, frequencies)

    def added(
        self,
        windows: Windows,
        history: History,
        panel: Panel,
        series: Numbers,
        last: Slots,
        slots: Slots,
    ) -> Windows:
        """`windows`, with these features after their own."""
        roles, season = panel.setting.inputs, history.seasons[0]
        values = latest(np.nan_to_num(history.values - history.values[-1]), self.lags)
        seen = latest(~np.isnan(history.values), self.lags)
        values = (values - mean(values, seen)) * seen
        context = [np.arcsinh(values / (mean(np.abs(values), seen) + TINY)).T]
        of_steps = [np.zeros((*slots.shape, 0))]
        if (varying := [*self.known, *roles.past]) or roles.constant:
            past = panel.window(panel.inputs, series, last, AGES[-1])
            periods, is_there = stretches(len(past), AGES), ~np.isnan(past)
            past = np.nan_to_num(past)
            means = np.tensordot(periods, past, 1) / np.tensordot(periods, is_there, 1).clip(1)
            newest = np.take_along_axis(past, len(past) - 1 - is_there[::-1].argmax(0)[None], 0)[0]
            context += [*means[..., varying], newest[:, list(roles.constant)]]
            of_steps.append(np.broadcast_to(newest[:, varying], (*slots.shape, len(varying))))
            # The latest slot of each step's phase, and then the step itself and those just before.
            earlier = slots - season * -(-history.steps // season)
            wanted = [
                (earlier, varying),
                *((slots - lag, list(self.known)) for lag in (0, *LINGERING)),
            ]
            for own, places in wanted:
                found = panel.inputs[own.clip(0)][..., places]
                of_steps.append(np.nan_to_num(found) * (own >= panel.begins[series])[..., None])
        if self.clock is not None:
            angles = 2 * np.pi * (self._ticks(panel)[slots][..., None] * self.frequencies % 1)
            of_steps += [np.nan_to_num(wave(angles)) for wave in (np.sin, np.cos)]
        own = windows.features
        features = Features(
            np.hstack([own.context, np.arcsinh(np.hstack(context))]),
            np.concatenate(
                [own.steps, STEP_GAIN * np.arcsinh(np.concatenate(of_steps, 2)).swapaxes(0, 1)], 2
            ),
            own.anchors,
        )
        return windows._replace(features=features)

    def _ticks(self, panel: Panel) -> np.ndarray:
        assert self.clock is not None
        try:
            return panel.ticks(self.clock)
        except ValueError:
            raise ValueError(
                "The network has learnt the calendar from the dates of the training data. Give these data "
                "dates too, as their index."
            ) from None
