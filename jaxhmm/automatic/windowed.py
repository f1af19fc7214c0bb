"""What the forecasters share that read the window before each origin, for many series at once."""

import abc
import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any, ClassVar

import numpy as np

from jaxhmm.automatic.distribution import LEAST_PATHS, Normals, StudentMixture
from jaxhmm.data.bulk import is_list_of_series, series_like
from jaxhmm.data.design import Design, from_labels, with_labels
from jaxhmm.data.future import future_design
from jaxhmm.data.sequences import longest_times, sequence_names, without_names
from jaxhmm.data.times.clock import Clock
from jaxhmm.forecasting.predictor import Future, Predictor, Sampling
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import DataWarning, as_python, row_name, warn

# About so many rows are predicted at a time.
BLOCK = 8192
# A row of a forecast's table takes the memory of about so many numbers, with its labels.
ROW_NUMBERS = 16

# For some series at a time: their steps, and what gives independent normals the correlation of those.
Forecasts = Iterator[tuple[StudentMixture, Callable[[Normals], Normals]]]


class WindowForecaster(Predictor):
    """A subclass is a dataclass. `appended` is `training` with later rows, and is then the default data."""

    appended: Design | None
    leaves_far_steps: bool
    forecasts_in_blocks: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def known(self) -> tuple[int, ...]:
        """The places of the inputs that are known ahead."""

    @property
    @abc.abstractmethod
    def constant(self) -> tuple[int, ...]:
        """The places of the inputs that were constant within each series."""

    @property
    @abc.abstractmethod
    def horizon(self) -> int | None:
        """The most steps that it can predict, if there is a limit."""

    @abc.abstractmethod
    def forecasts(
        self, data: Design, rows: Design, steps: int, size: int, sampling: Sampling
    ) -> Forecasts:
        """Of `size` series at a time. The future `rows` have only the inputs that are known ahead."""

    def as_series(self, rows: Any, after: Design | None = None) -> Any:
        """The user's `rows`, in the form that the training data were given. They may go on `after` some."""
        return rows

    @property
    def reach(self) -> int | None:
        return None if self.leaves_far_steps else self.horizon

    def among_others(self) -> Predictor:
        return replace(self, leaves_far_steps=True)  # pyright: ignore[reportArgumentType]

    def conformed(self, data: Any) -> Design:
        if data is None:
            return self.appended or self.training
        if data is self.training or data is self.appended:
            return data
        data = series_like(self.as_series(data), self.training.labels.columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        ours, theirs = (
            Clock.of(longest_times(each), True).seconds for each in (self.training, data)
        )
        if ours and theirs and not 2 / 3 < theirs / ours < 3 / 2:
            warn(
                f"The rows are {timedelta(seconds=round(theirs))} apart, but the model was fitted to "
                f"rows {timedelta(seconds=round(ours))} apart. Resample them, or fit it to such rows.",
                DataWarning,
            )
        values = data.targets[:, 0]
        if self.support.discrete[0] and (wrong := values % 1 > 0).any():
            raise ValueError(
                f"The model was fitted to counts, but {data.target_names[0]!r} is "
                f"{values[wrong][0]:g} at row {row_name(data.index[wrong.argmax()])}. Fit it again, "
                "with these rows."
            )
        return data

    def continued(self, rows: Any) -> Design:
        """The series of a list have no labels, so they cannot show that they go on from the old ones."""
        if is_list_of_series(rows):
            return self.conformed(rows)
        return super().continued(self.as_series(rows))

    def futures(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling
    ) -> Iterator[Future]:
        for rows, distribution, paths in self._futures(data, steps, inputs, sampling, 1):
            source = rows.labels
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
        self.require_within("steps", steps)
        series = int(data.first.sum())
        require_memory(
            ROW_NUMBERS * series * steps,
            f"{steps:,} steps of {series:,} series",
            "Ask for fewer steps.",
        )
        rows, empty = self._future_rows(data, steps, inputs), []
        self._point_out_changed_constants(data, steps, inputs)
        for number, (distribution, correlated) in enumerate(
            self.forecasts(data, rows, steps, size, sampling)
        ):
            empty += (number * size + np.flatnonzero(~distribution.valid[::steps])).tolist()
            part = rows[number * size * steps : (number + 1) * size * steps]
            yield Future(part, distribution, partial(_paths, distribution, steps, correlated))
        if empty:
            name = sequence_names(data)[empty[0] - len(rows) // steps]
            warn(
                f"{len(empty)} series have no value to go on, so their forecasts are NaN. The first is "
                f"{as_python(name)!r}.",
                DataWarning,
            )

    def _future_rows(self, data: Design, steps: int, inputs: Any) -> Design:
        """With only the inputs that are known ahead."""
        if len(self.known) < len(data.labels.columns.inputs):
            data, inputs = _with_inputs(data, self.known), inputs if self.known else None
        return future_design(data, steps, inputs)

    def _point_out_changed_constants(self, data: Design, steps: int, inputs: Any) -> None:
        terms, ends = (
            data.labels.columns.inputs,
            np.append(np.flatnonzero(data.first)[1:], len(data)),
        )
        given, changed = (
            inputs if isinstance(inputs, Mapping) else getattr(inputs, "columns", ()),
            {},
        )
        for i in self.constant:
            if terms[i].column in given and terms[i].column not in changed:
                with contextlib.suppress(ValueError):  # It may have gaps, since it is not needed.
                    values = future_design(
                        _with_inputs(data, (i,)), steps, inputs
                    ).regressors.reshape(-1, steps)
                    last = data.regressors[ends[-len(values) :] - 1, i, None]
                    if (np.abs(values - last) > 1e-9 * np.abs(last)).any():
                        changed[terms[i].column] = True
        if changed:
            warn(
                f"The future values of {as_python(list(changed))} are not used. They differ from a series' "
                "own, but no series changed its value in training, so the model cannot know what a change "
                "does.",
                DataWarning,
            )

    def require_within(self, what: str, steps: int) -> None:
        if self.reach is not None and steps > self.reach:
            raise ValueError(
                f"{what}={steps} is beyond the horizon of this fit, {self.reach}. "
                f"Call fit_direct with horizon={steps}."
            )


def _with_inputs(data: Design, places: tuple[int, ...]) -> Design:
    source = data.labels
    columns = replace(source.columns, inputs=tuple(source.columns.inputs[i] for i in places))
    return from_labels(
        source._replace(columns=columns, table=source.table[columns.used]), data.first
    )


def _paths(
    distribution: StudentMixture, steps: int, correlated: Callable[[Normals], Normals], count: int
) -> np.ndarray:
    size = 10 * max(count, LEAST_PATHS) * len(distribution.valid)
    require_memory(size, f"{count:,} paths", "Ask for fewer samples.")
    return distribution.sample_paths(steps, correlated, count)
