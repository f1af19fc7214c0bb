"""Series laid end to end, from which the rows about any origin are cut without a loop."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxhmm.automatic.format3.layout import Layout
from jaxhmm.data.design import Design
from jaxhmm.data.outliers import excess
from jaxhmm.data.sequences import without_names


class Origins(NamedTuple):
    """Each is the first row to be predicted, with the number of its series. It may be one past the end."""

    series: Int[np.ndarray, " window"]
    rows: Int[np.ndarray, " window"]

    def part(self, chosen: slice | np.ndarray) -> "Origins":
        return Origins(self.series[chosen], self.rows[chosen])


class Ahead(NamedTuple):
    """What is known of the steps to be predicted."""

    inputs: Float[np.ndarray, "known step window"]
    calendar: Float[np.ndarray, "wave step window"]


class Panel:
    """Series i has the rows from `begins[i]` up to `ends[i]`. A row outside its series reads as NaN."""

    def __init__(self, data: Design, layout: Layout):
        self.layout, self.values, self._inputs = layout, data.targets[:, 0], data.regressors
        self.begins = np.flatnonzero(data.first)
        self.ends = np.append(self.begins[1:], len(data))
        self._negative = np.flatnonzero(self.values < 0)
        at = list(layout.constant)
        constants = np.fmax.reduceat(self._inputs[:, at], self.begins)
        self.constants = ((constants - layout.centres[at]) / layout.spreads[at]).T
        self._times, self._waves = _calendar(data, layout)

    def at(self, rows: Int[np.ndarray, " window"]) -> Origins:
        return Origins(self.begins.searchsorted(rows, "right") - 1, rows)

    def targets(self, origins: Origins, start: int, stop: int) -> Float[np.ndarray, "row window"]:
        """The values from `start` up to `stop` rows after each origin."""
        rows, is_inside = self._rows(origins, start, stop)
        return np.where(is_inside, self.values.take(rows, mode="clip"), np.nan)

    def cleaned(self, origins: Origins) -> Float[np.ndarray, "row window"]:
        """The window before each origin, with each outlier drawn in to just beyond its neighbours."""
        values = self.targets(origins, -self.layout.span, 0)
        return values - excess(values, self.layout.season)

    def inputs(
        self, origins: Origins, places: tuple[int, ...], start: int, stop: int
    ) -> Float[np.ndarray, "input row window"]:
        """Likewise for some of the inputs, standardised."""
        if not places:
            return np.zeros((0, stop - start, len(origins.rows)))
        (rows, is_inside), at = self._rows(origins, start, stop), np.array(places)[:, None, None]
        values = self._inputs[rows.clip(0, len(self.values) - 1), at]
        return np.where(
            is_inside, (values - self.layout.centres[at]) / self.layout.spreads[at], np.nan
        )

    def ahead(self, origins: Origins, steps: int | None = None) -> Ahead:
        horizon, known = steps or self.layout.horizon, self.layout.known
        times = self._times.take(self._rows(origins, 0, horizon)[0], mode="clip")
        return Ahead(self.inputs(origins, known, 0, horizon), self._waves[:, times])

    def is_bounded(self, origins: Origins) -> Bool[np.ndarray, " window"]:
        """Whether zero bounds each forecast: no training value was negative, nor any earlier one here."""
        if not self.layout.is_bounded:
            return np.zeros(len(origins.rows), bool)
        before = self._negative.searchsorted([self.begins[origins.series], origins.rows])
        return before[0] == before[1]

    def _rows(self, origins: Origins, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        rows = origins.rows + np.arange(start, stop)[:, None]
        begins = self.begins[origins.series]
        return rows, (rows >= begins) & (rows < self.ends[origins.series])


def waves_at(times: pd.Index, layout: Layout) -> Float[np.ndarray, "wave time"]:
    if layout.clock is None:
        return np.zeros((0, len(times)))
    try:
        steps = layout.clock.steps(times)
    except ValueError:
        raise ValueError(
            "The network has learnt the calendar from the dates of the training data. Give these data "
            "dates too, as their index."
        ) from None
    angles = 2 * np.pi * (np.outer(layout.frequencies, steps) % 1)
    return np.vstack([np.sin(angles), np.cos(angles)])


def _calendar(data: Design, layout: Layout) -> tuple[np.ndarray, Float[np.ndarray, "wave time"]]:
    """The number of each row's time, and the harmonics at each distinct time."""
    if layout.clock is None:
        return np.zeros(1, int), np.zeros((0, 1))
    source = data.labels
    index = source.table.index
    if isinstance(index, pd.MultiIndex) and index.nlevels == source.depth + 1:
        numbers, times = np.asarray(index.codes[-1]), index.levels[-1]
    else:
        numbers, times = without_names(index, source).factorize()
    return numbers[source.positions], waves_at(times, layout)
