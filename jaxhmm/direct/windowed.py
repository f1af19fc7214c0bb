"""What the forecasters share that read the window before each origin, for many series at once."""

import abc
import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxhmm.data.bulk import is_list_of_series, series_like
from jaxhmm.data.design import Design, from_labels, labels, with_labels
from jaxhmm.data.future import future_design
from jaxhmm.data.sequences import RowNumbers, sequence_names, without_names
from jaxhmm.direct.distribution import LEAST_PATHS, Normals, StudentMixture
from jaxhmm.direct.layout import Layout, clock_of
from jaxhmm.direct.panel import Ahead, Origins, Panel
from jaxhmm.forecasting.distribution import Support
from jaxhmm.forecasting.predictor import Future, Predictor, Sampling
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import DataWarning, as_python, row_name, warn

# About so many steps of so many windows are taken at a time, which stay in the processor's cache.
BLOCK = 4096
# A row of a forecast's table takes the memory of about so many numbers, with its labels.
ROW_NUMBERS = 16


class WindowForecaster(Predictor):
    """`appended` is `training` with later rows. If there is one, it is the default data."""

    layout: Layout
    appended: Design | None
    forecasts_in_blocks = True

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

    @cached_property
    def support(self) -> Support:  # pyright: ignore[reportIncompatibleMethodOverride]
        layout = self.layout
        discrete, circular, has_atoms = np.array([[layout.is_count], [False], [layout.is_bounded]])
        scale = np.array([layout.typical])
        return Support(scale, discrete, circular, has_atoms, partial(_atoms, layout))

    def fitted_inputs(self) -> list[Design]:
        return [self.training] * bool(self.layout.known)

    def conformed(self, data: Any) -> Design:
        if data is None:
            return self.appended or self.training
        if data is self.training or data is self.appended:
            return data
        data = series_like(data, labels(self.training).columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        ours, theirs = (clock_of(each).seconds for each in (self.training, data))
        if ours and theirs and not 2 / 3 < theirs / ours < 3 / 2:
            warn(
                f"The rows are {timedelta(seconds=round(theirs))} apart, but the model was fitted to "
                f"rows {timedelta(seconds=round(ours))} apart. Resample them, or fit it to such rows.",
                DataWarning,
            )
        values = data.targets[:, 0]
        if self.layout.is_count and (wrong := (values < 0) | (values % 1 > 0)).any():
            raise ValueError(
                f"The model was fitted to counts, but {data.target_names[0]!r} is "
                f"{values[wrong][0]:g} at row {row_name(data.index[wrong.argmax()])}. Fit it again, "
                "with these rows."
            )
        return data

    def continued(self, rows: Any) -> Design:
        """The series of a list have no labels, so they cannot show that they go on from the old ones."""
        return self.conformed(rows) if is_list_of_series(rows) else super().continued(rows)

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[StudentMixture]:
        self._require_within("horizon", horizon)
        # Beyond the length of the data every window is empty, and any step of it is NaN.
        step = horizon if horizon <= len(data) else 1
        panel, block = Panel(data, self.layout), block or BLOCK
        for begin in range(0, len(rows), block):
            own = panel.at(rows[begin : begin + block])
            origins = Origins(own.series, own.rows - horizon + 1)
            yield self.predicted(
                panel, origins, None, slice(step - 1, step), sampling.branch(begin)
            )

    def futures(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling
    ) -> Iterator[Future]:
        for rows, distribution, paths in self._futures(data, steps, inputs, sampling, 1):
            source = labels(rows)
            table = source.table.iloc[source.positions]
            table = table.set_axis(without_names(table.index, source))
            alone = source._replace(table=table, positions=np.arange(steps), depth=0)
            yield Future(with_labels(rows, alone, rows.first), distribution, paths)

    def futures_in_blocks(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling
    ) -> Iterator[Future]:
        return self._futures(data, steps, inputs, sampling, max(BLOCK // steps, 1))

    def _futures(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling, size: int
    ) -> Iterator[Future]:
        self._require_within("steps", steps)
        series = int(data.first.sum())
        require_memory(
            ROW_NUMBERS * series * steps,
            f"{steps:,} steps of {series:,} series",
            "Ask for fewer steps.",
        )
        panel, rows = Panel(data, self.layout), self._future_rows(data, steps, inputs)
        count = len(rows) // steps
        self._point_out_changed_constants(data, steps, inputs, panel.constants[:, -count:])
        ends = Origins(np.arange(len(panel.ends)), panel.ends).part(slice(-count, None))
        self.check_origins(panel, ends)
        places = tuple(range(len(known := list(self.layout.known))))
        own = {"centres": self.layout.centres[known], "spreads": self.layout.spreads[known]}
        future = Panel(rows, self.layout._replace(known=places, past=(), constant=(), **own))
        empty = []
        for begin in range(0, count, size):
            chosen = slice(begin, begin + size)
            ahead = future.ahead(future.at(future.begins[chosen]), max(steps, self.layout.horizon))
            drawn = sampling.branch(sampling.series + begin)
            distribution = self.predicted(panel, ends.part(chosen), ahead, slice(0, steps), drawn)
            empty += ends.series[chosen][~distribution.valid[::steps]].tolist()
            part = rows[begin * steps : (begin + size) * steps]
            yield Future(part, distribution, partial(self._paths, distribution, steps))
        if empty:
            warn(
                f"{len(empty)} series have no value in their last {self.layout.span} rows, so their "
                f"forecasts are NaN. The first is {sequence_names(data).tolist()[empty[0]]!r}.",
                DataWarning,
            )

    def _paths(self, distribution: StudentMixture, steps: int, count: int) -> np.ndarray:
        size = 6 * max(count, LEAST_PATHS) * len(distribution.valid)
        require_memory(size, f"{count:,} paths", "Ask for fewer samples.")
        return distribution.sample_paths(steps, self.correlated, count)

    def _future_rows(self, data: Design, steps: int, inputs: Any) -> Design:
        """With only the inputs that are known ahead."""
        if len(self.layout.known) < len(labels(data).columns.inputs):
            data, inputs = (
                _with_inputs(data, self.layout.known),
                inputs if self.layout.known else None,
            )
        return future_design(data, steps, inputs)

    def _point_out_changed_constants(
        self, data: Design, steps: int, inputs: Any, constants: np.ndarray
    ) -> None:
        layout, terms = self.layout, labels(data).columns.inputs
        given = inputs if isinstance(inputs, Mapping) else getattr(inputs, "columns", ())
        changed = {}
        for i, own in zip(layout.constant, constants, strict=True):
            if terms[i].column in given and terms[i].column not in changed:
                with contextlib.suppress(ValueError):  # It may have gaps, since it is not needed.
                    values = future_design(_with_inputs(data, (i,)), steps, inputs).regressors
                    values = (values.reshape(-1, steps) - layout.centres[i]) / layout.spreads[i]
                    if (np.abs(values.T - own) > 1e-6).any():
                        changed[terms[i].column] = True
        if changed:
            warn(
                f"The future values of {as_python(list(changed))} are not used. They differ from a "
                "series' own, but no "
                "series changed its value in training, so the model cannot know what a change does.",
                DataWarning,
            )

    def _require_within(self, what: str, steps: int) -> None:
        if self.reach is not None and steps > self.reach:
            raise ValueError(
                f"{what}={steps} is beyond the horizon of this fit, {self.layout.horizon}. "
                f"Call fit_direct with horizon={steps}."
            )


def _with_inputs(data: Design, places: tuple[int, ...]) -> Design:
    source = labels(data)
    columns = replace(source.columns, inputs=tuple(source.columns.inputs[i] for i in places))
    return from_labels(
        source._replace(columns=columns, table=source.table[columns.used]), data.first
    )


def _atoms(layout: Layout, values: np.ndarray) -> np.ndarray:
    return layout.is_count | (layout.is_bounded & (values == 0))
