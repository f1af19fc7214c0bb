"""What the two forecasters have in common."""

import abc
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from jaxhmm.automatic.distribution import Normals, StudentMixture
from jaxhmm.automatic.format3.layout import Layout
from jaxhmm.automatic.format3.panel import Ahead, Origins, Panel
from jaxhmm.automatic.kinds import Kinds
from jaxhmm.automatic.windowed import Forecasts, WindowForecaster
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.distribution import Support
from jaxhmm.forecasting.predictor import Sampling

# About so many steps of so many windows are taken at a time, which stay in the processor's cache.
ROWS = 4096


class LaidOut(WindowForecaster):
    layout: Layout

    @abc.abstractmethod
    def predicted(
        self, panel: Panel, origins: Origins, ahead: Ahead | None, steps: slice, sampling: Sampling
    ) -> StudentMixture:
        """Its rows are these `steps` of the first origin, then those of the next, and so on."""

    @abc.abstractmethod
    def correlated(self, normals: Normals) -> Normals:
        """Independent standard `normals`, given the correlation of a forecast's steps."""

    def check_origins(self, panel: Panel, ends: Origins) -> None:
        """Warn if a forecast from these `ends` needs care."""

    @property
    def known(self) -> tuple[int, ...]:
        return self.layout.known

    @property
    def constant(self) -> tuple[int, ...]:
        return self.layout.constant

    @cached_property
    def support(self) -> Support:  # pyright: ignore[reportIncompatibleMethodOverride]
        layout = self.layout
        discrete, circular, has_atoms = np.array([[layout.is_count], [False], [layout.is_bounded]])
        scale = np.array([layout.typical])
        return Support(scale, discrete, circular, has_atoms, partial(_atoms, layout))

    def fitted_inputs(self) -> list[Design]:
        return [self.training] * bool(self.layout.known)

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[StudentMixture]:
        self.require_within("horizon", horizon)
        # Beyond the length of the data every window is empty, and any step of it is NaN.
        step = horizon if horizon <= len(data) else 1
        panel, block = Panel(data, self.layout), block or ROWS
        for begin in range(0, len(rows), block):
            own = panel.at(rows[begin : begin + block])
            origins = Origins(own.series, own.rows - horizon + 1)
            yield self.predicted(
                panel, origins, None, slice(step - 1, step), sampling.branch(begin)
            )

    def forecasts(
        self, data: Design, rows: Design, steps: int, size: int, sampling: Sampling
    ) -> Forecasts:
        panel, count = Panel(data, self.layout), len(rows) // steps
        ends = Origins(np.arange(len(panel.ends)), panel.ends).part(slice(-count, None))
        self.check_origins(panel, ends)
        places = tuple(range(len(known := list(self.layout.known))))
        own = {"centres": self.layout.centres[known], "spreads": self.layout.spreads[known]}
        future = Panel(rows, self.layout._replace(known=places, past=(), constant=(), **own))
        for begin in range(0, count, size):
            chosen = slice(begin, begin + size)
            ahead = future.ahead(future.at(future.begins[chosen]), max(steps, self.layout.horizon))
            drawn = sampling.branch(sampling.series + begin)
            yield (
                self.predicted(panel, ends.part(chosen), ahead, slice(0, steps), drawn),
                self.correlated,
            )

    def kinds_at(self, panel: Panel, origins: Origins, steps: int) -> Kinds:
        is_bounded = panel.is_bounded(origins).repeat(steps)
        return Kinds(
            np.full(len(is_bounded), self.layout.is_count), is_bounded, np.zeros_like(is_bounded)
        )


def _atoms(layout: Layout, values: np.ndarray) -> np.ndarray:
    return layout.is_count | (layout.is_bounded & (values == 0))
