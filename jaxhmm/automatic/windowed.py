"""What the forecasters share that read the window before each origin, for many series at once."""

import abc
import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from functools import cache, cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.catalogue import Catalogue, Kinds, Numbers, Setting, Times
from jaxhmm.automatic.distribution import Copula, Normals, StudentMixture
from jaxhmm.automatic.explaining import Causes, Explained
from jaxhmm.automatic.intake import as_panel, for_each_column, on_every_date, require_counts
from jaxhmm.automatic.joint import Loadings, loadings_of, with_factors
from jaxhmm.automatic.panel import Ahead, Panel, Queries
from jaxhmm.data.conforming import series_like
from jaxhmm.data.design import Design, from_labels
from jaxhmm.data.future import future_design
from jaxhmm.data.leaving import still_running
from jaxhmm.data.panels import is_list_of_series
from jaxhmm.data.sequences import longest_times, sequence_names, without_names
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.data.times.clock import Clock
from jaxhmm.forecasting.distribution import Support
from jaxhmm.forecasting.plausibility import FAR
from jaxhmm.forecasting.predictor import Future, Predictor, Sampling
from jaxhmm.support.arrays import mean_of
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import DataWarning, as_python, warn

# About so many rows are predicted at a time.
BLOCK = 8192
# And no more than have so many values along their paths.
MOST_DRAWS = 1 << 20
# A row of a forecast's table takes the memory of about so many numbers, with its labels.
ROW_NUMBERS = 16


class Mixtures(NamedTuple):
    """A `StudentMixture` for each step of some windows. `parts` holds the shares, locations and scales."""

    parts: Float[np.ndarray, "3 window step component"]
    kinds: Kinds
    degrees: int
    n_regimes: int
    copula: Copula
    causes: Causes | None = None


class WindowForecaster(Predictor):
    """A subclass is a dataclass. It runs on NumPy, so a forecast compiles nothing.

    Attributes:
        appended: `training` with later rows. It is then the default data.
        leaves_far_steps: whether steps beyond its `horizon` get no prediction, rather than an error.
    """

    appended: Design | None
    leaves_far_steps: bool
    forecasts_in_blocks: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def setting(self) -> Setting: ...

    @abc.abstractmethod
    def mixtures(self, panel: Panel, queries: Queries) -> Mixtures: ...

    @abc.abstractmethod
    def model_facts(self) -> dict[str, str]:
        """The lines of a summary that tell what it has learnt."""

    def validation_losses(self) -> dict[int, float]:
        """By iteration, if it was trained."""
        return {}

    @property
    def horizon(self) -> int | None:
        """The most steps that it can predict, if there is a limit."""
        return None

    @property
    def reach(self) -> int | None:
        return None if self.leaves_far_steps else self.horizon

    @cached_property
    def catalogue(self) -> Catalogue:
        """That of the training data."""
        return Catalogue(self.training, self.training, self.setting)

    @cached_property
    def support(self) -> Support:  # pyright: ignore[reportIncompatibleMethodOverride]
        kinds, some = self.setting.kinds, self.training.targets[:: 1 + len(self.training) // 10_000]
        discrete, has_atoms = np.array([[kinds.is_count.all()], [kinds.is_bounded.any()]])
        scale = np.array([mean_of(np.abs(some)) or 1])
        return Support(scale, discrete, np.zeros(1, bool), has_atoms, partial(_atoms, kinds))

    def fitted_inputs(self) -> list[Design]:
        """It compares each series' inputs in their own units itself."""
        return []

    def with_regimes(self) -> Predictor:
        return self

    def among_others(self) -> Predictor:
        return replace(self, leaves_far_steps=True)  # pyright: ignore[reportArgumentType]

    def as_series(self, rows: TableLike | Design | None, after: Design | None = None) -> TableLike:
        """The user's `rows`, in the form that the training data were given. They may go on `after` some."""
        if rows is None or isinstance(rows, Design):
            return rows
        source, absent = self.training.labels, self.setting.absent
        least = 1 if source.is_panel else 2
        rows = as_panel(rows, self.setting.columns, source.columns.targets[0], least)
        return rows if absent is None else on_every_date(rows, source.columns, absent, after)

    def conformed(self, data: TableLike | Design | None) -> Design:
        if data is None:
            return self.appended or self.training
        if data is self.training or data is self.appended:
            return data
        data = series_like(self.as_series(data), self.training.labels.columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        ours = Clock.of(longest_times(self.training), True).seconds
        theirs = Clock.of(longest_times(data), True).seconds
        if ours and theirs and not 2 / 3 < theirs / ours < 3 / 2:
            warn(
                f"The rows are {timedelta(seconds=round(theirs))} apart, but the model was fitted to "
                f"rows {timedelta(seconds=round(ours))} apart. Resample them, or fit it to such rows.",
                DataWarning,
            )
        if self.support.discrete[0]:
            require_counts(data, self.training)
        return data

    def continued(self, rows: TableLike | Design | None) -> Design:
        """The series of a list have no labels, so they cannot show that they go on from the old ones."""
        if is_list_of_series(rows):
            return self.conformed(rows)
        return super().continued(self.as_series(rows))

    def running(self, data: Design) -> Design:
        return still_running(data)

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[StudentMixture]:
        return self.leading_to(data, rows, np.array([horizon]), sampling, block)

    def leading_to(
        self,
        data: Design,
        rows: RowNumbers,
        steps: np.ndarray,
        sampling: Sampling,
        block: int | None,
    ) -> Iterator[StudentMixture]:
        """For each of the `rows`, these `steps` of the forecast whose last step it is."""
        self.require_within("horizon", horizon := int(steps[-1]))
        catalogue, block, is_far = self._catalogue_of(data), block or BLOCK, False
        for begin in range(0, len(rows), block):
            own = rows[begin : begin + block]
            chosen, series = np.unique(catalogue.series_of(own), return_inverse=True)
            panel, places = Panel(catalogue, chosen), own - catalogue.begins[chosen][series]
            queries = panel.queries(series, places + 1 - horizon, steps)
            is_far = is_far or _warns_of_far_inputs(panel, queries)
            yield self._distribution(self.mixtures(panel, queries), sampling.branch(begin))

    def futures(
        self,
        data: Design,
        steps: int,
        inputs: TableLike | None,
        sampling: Sampling,
        in_blocks: bool = False,
    ) -> Iterator[Future]:
        self.require_within("steps", steps)
        catalogue, roles = self._catalogue_of(data), self.setting.inputs
        what = f"{steps:,} steps of {len(catalogue.begins):,} series"
        require_memory(ROW_NUMBERS * len(catalogue.begins) * steps, what, "Ask for fewer steps.")
        inputs = for_each_column(inputs, self.setting.columns, data.labels.columns.by)
        is_unused = not roles.known and bool(roles.past or roles.constant)
        rows = _future_rows(data, roles.known, steps, None if is_unused else inputs)
        _warn_of_changed_constants(catalogue, steps, inputs)
        wanted = np.arange(len(catalogue.begins))[-(len(rows) // steps) :]
        size = max(min(BLOCK, MOST_DRAWS // (sampling.paths or 1)) // steps, 1) if in_blocks else 1
        times, empty, is_far = Times.of(rows), [], False
        joined = self._joining(catalogue, steps, sampling) if len(wanted) > 1 else None
        for begin in range(0, len(wanted), size):
            chosen, own = wanted[begin : begin + size], slice(begin * steps, (begin + size) * steps)
            ahead = Ahead(steps, rows.regressors[own], times._replace(codes=times.codes[own]))
            panel, series = Panel(catalogue, chosen, ahead), np.arange(len(chosen))
            queries = panel.queries(series, catalogue.lengths[chosen], np.arange(1, steps + 1))
            is_far = is_far or _warns_of_far_inputs(panel, queries)
            mixtures = self.mixtures(panel, queries)
            found = self._distribution(mixtures, sampling.branch(sampling.series + begin))
            empty += chosen[~found.valid[::steps]].tolist()
            copula = partial(joined, chosen, mixtures.copula) if joined else mixtures.copula
            paths = partial(found.sample_paths, steps, copula)
            yield Future(rows[own] if in_blocks else _without_name(rows[own]), found, paths)
        if empty:
            warn(
                f"{len(empty)} series have no value to go on, so their forecasts are NaN. The first is "
                f"{as_python(sequence_names(data)[empty[0]])!r}.",
                DataWarning,
            )

    def facts(self) -> dict[str, str]:
        """What it reads and has learnt, as the lines of a summary."""
        data, roles = self.training, self.setting.inputs

        def named(places: Iterable[int]) -> str:
            return ", ".join(
                dict.fromkeys(str(data.labels.columns.inputs[i].column) for i in places)
            )

        values, series = int(np.count_nonzero(~np.isnan(data.targets))), int(data.first.sum())
        where = f" in {series:,} series" if series > 1 else ""
        gaps = f", and {len(data) - values:,} gap(s)" if values < len(data) else ""
        known = named(roles.known)
        facts = {
            "Target": f"{data.target_names[0]}: {values:,} values{where}{gaps}",
            "Known ahead": known and f"{known}. A forecast needs their future values.",
            "Past inputs": named(roles.past),
            "Constants": named(roles.constant),
        }
        return {name: text for name, text in (facts | self.model_facts()).items() if text}

    def require_within(self, option: str, steps: int) -> None:
        if self.reach is not None and steps > self.reach:
            raise ValueError(
                f"{option}={steps} is beyond the horizon of this fit, {self.reach}. "
                f"Call fit_direct with horizon={steps}."
            )

    def require_joint_paths(self) -> None:
        """They do."""

    def _joining(
        self, catalogue: Catalogue, steps: int, sampling: Sampling
    ) -> Callable[[Numbers, Copula, Normals], Normals] | None:
        """What adds the factors that some series share to their `Copula`. They are found on first use."""

        @cache
        def loadings() -> Loadings:
            def predict(panel: Panel, queries: Queries) -> StudentMixture:
                return self._distribution(self.mixtures(panel, queries), sampling)

            return loadings_of(predict, catalogue, steps)

        @cache
        def factors(paths: int) -> Normals:
            shape = loadings().shape[1], steps, paths
            return sampling.generator().standard_normal(shape, np.float32)

        def joined(series: Numbers, along_steps: Copula, own: Normals) -> Normals:
            return along_steps(with_factors(own, loadings()[series], factors(own.shape[2])))

        return joined if sampling.is_joint else None

    def _catalogue_of(self, data: Design) -> Catalogue:
        if data is self.training:
            return self.catalogue
        return Catalogue(data, self.training, self.setting)

    def _distribution(self, mixtures: Mixtures, sampling: Sampling) -> StudentMixture:
        """Its rows are each window's steps in turn."""
        parts, kinds, degrees, regimes, _, causes = mixtures
        shares, means, scales = np.ascontiguousarray(parts.reshape(3, -1, parts.shape[3]).mT)
        kinds, support = Kinds(*np.repeat(kinds, parts.shape[2], 1)), self.support
        given = shares, means, scales, kinds, degrees, regimes, sampling, support
        return StudentMixture(*given) if causes is None else Explained(*given, causes)


def seasons_in_words(seasons: Iterable[int]) -> str:
    periods = " and every ".join(str(each) for each in seasons if each > 1)
    return f"every {periods} steps" if periods else "none"


def _atoms(kinds: Kinds, values: np.ndarray) -> np.ndarray:
    is_whole = kinds.is_count.any() & (values == np.round(values))
    return kinds.is_count.all() | is_whole | (kinds.is_bounded.any() & (values == 0))


def _without_name(rows: Design) -> Design:
    """The rows of one sequence, labelled by their times alone."""
    source = rows.labels
    table = source.table.iloc[source.positions]
    table = table.set_axis(without_names(table.index, source))
    alone = source._replace(table=table, positions=np.arange(len(rows)), depth=0)
    return rows.with_labels(alone, rows.first)


def _future_rows(
    data: Design, places: tuple[int, ...], steps: int, inputs: TableLike | None
) -> Design:
    """The `steps` after the end of each series, with only the inputs at these `places`."""
    source, terms = data.labels, data.labels.columns.inputs
    if len(places) < len(terms):
        columns = replace(source.columns, inputs=tuple(terms[i] for i in places))
        source = source._replace(columns=columns, table=source.table[columns.used])
        data = from_labels(source, data.first)
    return future_design(data, steps, inputs)


def _warn_of_changed_constants(catalogue: Catalogue, steps: int, inputs: TableLike | None) -> None:
    data, ends, changed = catalogue.data, catalogue.begins + catalogue.lengths, []
    given = inputs if isinstance(inputs, Mapping) else getattr(inputs, "columns", ())
    for place in catalogue.setting.inputs.constant:
        if (column := data.labels.columns.inputs[place].column) in given and column not in changed:
            with contextlib.suppress(ValueError):  # It may have gaps, since it is not needed.
                values = _future_rows(data, (place,), steps, inputs).regressors.reshape(-1, steps)
                last = data.regressors[ends[-len(values) :] - 1, place, None]
                if (np.abs(values - last) > 1e-9 * np.abs(last)).any():
                    changed.append(column)
    if changed:
        warn(
            f"The future values of {as_python(changed)} are not used. They differ from a series' own, but "
            "no series changed its value in training, so the model cannot know what a change does.",
            DataWarning,
        )


def _warns_of_far_inputs(panel: Panel, queries: Queries) -> bool:
    """Warn of the first input that lies far outside its range in training, and say whether one did."""
    inputs, data = panel.setting.inputs, panel.catalogue.data
    for place in inputs.known:
        values = panel.inputs[queries.slots, place] * inputs.spreads[place] + inputs.centres[place]
        low, high, term = inputs.lows[place], inputs.highs[place], data.labels.columns.inputs[place]
        is_far = np.maximum(low - values, values - high) > FAR * (high - low)
        if term.level is None and is_far.any():
            series = queries.series[is_far.nonzero()[1][0]]
            unit, name = panel.units[series, place], sequence_names(data)[panel.series[series]]
            whose = f" of series {as_python(name)!r}" if data.labels.is_panel else ""
            warn(
                f"The input {term.name!r}{whose} reaches {values[is_far][0] * unit:g}, but the fitted "
                f"rows tell its effect only from {low * unit:.4g} to {high * unit:.4g}.",
                DataWarning,
            )
            return True
    return False
