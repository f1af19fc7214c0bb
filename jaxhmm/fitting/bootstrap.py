"""The parametric bootstrap: data drawn from one fit, and refitted as the real data were."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxhmm.data.columns import CENSORED
from jaxhmm.data.design import Design, from_labels, require_transformable
from jaxhmm.data.known import allowed_by, codes_of
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.fitting.estimation import GIVEN, Estimation, Multistart, is_degenerate
from jaxhmm.fitting.fit import plan_of_refit
from jaxhmm.fitting.follow_up import Schedule, planned_visits
from jaxhmm.fitting.runner import Plan, Runner, follow_all
from jaxhmm.fitting.stages import status
from jaxhmm.forecasting.filtering import Inference, matched, run_smoother
from jaxhmm.forecasting.paths import LANES, WIDTH, Levels, Simulator, power_of_two
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.parameters.table import estimates_of, table_of
from jaxhmm.models.stability import MAX_LAGS, exact_radius
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.rates import is_continuous
from jaxhmm.models.values import member
from jaxhmm.models.visits import Visits, draw_visits
from jaxhmm.support.arrays import Array, key_from, wrapped
from jaxhmm.support.compiling import Compiled, Placement, float64, side_by_side
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import FitWarning, progress_bar, require_count, warn

T = TypeVar("T")
# With exact regimes the replicates are drawn one by one, so many at a time.
FEW_REPLICATES = 16


class Study(NamedTuple):
    """The options that `Fit.bootstrap` and `likelihood_ratio_test` share."""

    replicates: int
    seed: int
    progress: bool | None
    checkpoint: str | os.PathLike | None


class Replicate(NamedTuple):
    """A value of each target on each row, on the user's scale, and the regime that drew it.

    In continuous time it has a `schedule` of its own.
    """

    targets: Float[np.ndarray, "time target"]
    regimes: Int[np.ndarray, " time"]
    schedule: Schedule | None = None

    def in_place_of(self, data: Design) -> Design:
        """`data` with these values wherever it has a target or a known regime.

        A censored row stays so if its label is true of the drawn regime, and otherwise tells that regime.
        """
        data = data if self.schedule is None else self.schedule.of(data)
        source, columns, values = data.labels, data.labels.columns, self.targets
        is_drawn = np.isfinite(values) if data.usage.exact else True
        if not (np.abs(values) < 1e100).all(where=is_drawn):
            raise ValueError("The simulated series exploded.")
        known = np.full(len(data), np.nan) if data.known_regimes is None else data.known_regimes
        is_allowed = allowed_by(codes_of(known), np.arange(self.regimes.max() + 1))
        stays_censored = (known < 0) & is_allowed[np.arange(len(data)), self.regimes]
        cells = source.table.to_numpy(copy=True)
        has_value = ~np.isnan(cells[source.positions, : values.shape[1]])
        has_label = ~np.isnan(known)
        if data.usage.exact:
            has_value, has_label, is_exact = self._with_entries(data, has_value, has_label)
            stays_censored &= ~is_exact
        if columns.regime_column in columns.targets:
            has_value = (has_value | has_label[:, None]) & ~stays_censored[:, None]

        cells[source.positions, : values.shape[1]] = np.where(has_value, values, np.nan)
        if columns.regime_column not in columns.targets:
            labels = np.where(has_label & ~stays_censored, self.regimes, np.nan)
            cells[source.positions, columns.used.index(columns.known_regimes)] = labels
        if columns.censored:
            cells[source.positions[~stays_censored], columns.used.index(CENSORED)] = np.nan
        require_transformable(cells, source.table.index, columns, " of a simulated series")
        table = pd.DataFrame(cells, source.table.index, source.table.columns)
        return from_labels(source._replace(table=table), data.first)

    def _with_entries(
        self, data: Design, has_value: np.ndarray, has_label: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which cells have a value, which rows have a label, and which of those name an exact regime.

        A drawn entry is always recorded. Where a real one was, there is an ordinary visit in its place.
        """
        exact: Any = data.usage.exact
        rows: Any = as_rows(data)
        recorded = [*exact.regimes, *exact.final]
        was_exact = np.isin(rows.known - 1, recorded)
        enters = np.isin(self.regimes, recorded) & (np.diff(self.regimes, prepend=-1) != 0)
        is_exact = enters | np.isin(self.regimes, exact.final) & (has_value.any(1) | has_label)
        all_are_labelled = has_label[has_value.any(1)].all()
        has_label = is_exact | has_label & (all_are_labelled | ~was_exact)
        return has_value | was_exact[:, None], has_label, is_exact


@float64()
def refitted(fits: Sequence[Estimation], answer: Callable[..., T], study: Study) -> list[T | None]:
    """For each replicate of the first of `fits`, `answer` of the `Multistart` of refitting each of them.

    It is None where that failed, and one warning says how often. More replicates only add to the list.
    """
    count = require_count("replicates", study.replicates, 1)
    seed = require_count("seed", study.seed)
    require_memory(count * 100 * fits[0].n_params, f"{count:,} replicates", "Ask for fewer.")
    if (radius := exact_radius(fits[0].model, MAX_LAGS) or 0) >= 1:
        warn(
            f"The data are drawn from an explosive fit, whose mean-square radius is {radius:.4g}. So the "
            "replicates may be nothing like the real series.",
            FitWarning,
        )
    models, designs = [fit.model for fit in fits], [fit.data for fit in fits]
    runner = Runner().recording(study.checkpoint or None, fits=models, data=designs, seed=seed)
    # On one CPU a replicate's starts fill a batch. Elsewhere a batch takes those of many.
    placement = Placement.of(None)
    size = 1 if placement.on_cpu and len(placement.devices) == 1 else 32

    def plan(replicate: Replicate) -> Plan[T]:
        each = []
        for fit in fits:
            each.append((yield from plan_of_refit(fit, replicate.in_place_of(fit.data), seed)))
            if status(each[-1].best) == "degenerate":
                raise ValueError("A regime's variance collapsed in every start.")
        return answer(*each)

    def run(some: list[Replicate]) -> list[T | Exception]:
        ends = follow_all(dict(enumerate(map(plan, some))), runner)
        bar.update(len(some))
        return [ends[number] for number in range(len(some))]

    found = []
    with progress_bar(study.progress, total=count, unit="replicate") as bar:
        while len(found) < count:
            drawn = replicates(models[0], designs[0], Sampling(seed=seed).branch(len(found)))
            drawn = drawn[: count - len(found)]
            lots = [drawn[i : i + size] for i in range(0, len(drawn), size)]
            found += [end for lot in side_by_side(run, lots, spare=1) for end in lot]
    if faults := [end for end in found if isinstance(end, Exception)]:
        if len(faults) == count:
            raise ValueError(f"All {count} replicate(s) failed. The first: {faults[0]}")
        warn(
            f"{len(faults)} of {count} replicates failed, and are NaN. The first: {faults[0]}",
            FitWarning,
        )
    return [None if isinstance(end, Exception) else end for end in found]


def estimated(fit: object, name: str) -> Estimation:
    """`fit` without any rows that were appended, if it can be refitted."""
    if not isinstance(fit, Estimation):
        raise TypeError(f"{name} must be a Fit, from jh.fit, and not a {type(fit).__name__}.")
    if fit.method == GIVEN:
        raise ValueError(
            f"The parameters of {name} were given, so there is no search to repeat. Use jh.fit."
        )
    if fit.model.effects is not None:
        raise ValueError(
            f"The bootstrap takes no model with random= or smooth=, and {name} has one."
        )
    if is_degenerate(fit):
        raise ValueError(
            f"In {name}, a regime's variance collapsed, so its likelihood means nothing."
        )
    return fit.as_fitted


def bootstrap_table(fit: Estimation, study: Study) -> pd.DataFrame:
    """The estimates from each replicate, with their regimes matched to those of `fit`."""
    fit = estimated(fit, "this fit")
    estimate, table = estimates_of(fit.model, fit.data), table_of(fit.model, fit.data)

    def parameters(ends: Multistart) -> pd.Series:
        model, data = ends.problem.restore(ends.best.theta), ends.problem.data
        if model.n_regimes > 1:
            model = matched(model, data, run_smoother(fit.model, data).probabilities)[0]
        return estimates_of(model, data).reindex(estimate.index)

    rows = [estimate * np.nan if row is None else row for row in refitted([fit], parameters, study)]
    values, is_angle = np.array(rows), table.is_angle[table.free]
    values[:, is_angle] = wrapped(values[:, is_angle], estimate.to_numpy()[is_angle])
    return pd.DataFrame(values, pd.RangeIndex(len(rows), name="replicate"), estimate.index)


def replicates(model: Switching, data: Design, sampling: Sampling) -> list[Replicate]:
    """Some draws from `model`, with the lengths, the inputs and the first lags of `data`.

    A path goes on through the gaps, which are made afterwards.
    """
    filled, schedule = _without_gaps(data), None
    if is_continuous(chain := model.chain):
        schedule = planned_visits(data, chain.absorbing, sampling.branch(0).generator())
        data, filled = schedule.of(data), schedule.of(filled)
        if data.usage.exact:
            return _replicates_of_visits(model, filled, schedule, sampling)
    models = WeightedModels.alone(model, as_rows(data))
    begins, levels = np.flatnonzero(data.first), Levels(filled)
    lengths = np.diff(begins, append=len(data))
    size = 3 * WIDTH * len(begins) * int(lengths.max()) * (data.targets.shape[1] + 1)
    require_memory(size, f"Simulating {len(begins):,} sequence(s)", "Use fewer rows.")
    steps = np.arange(lengths.max())
    rows = begins[:, None] + np.minimum(steps, lengths[:, None] - 1)
    inference = Inference(models, filled)
    past = inference.past().at(begins)
    memory = member(models.filters, 0).simulated_start(past.memory[0].T)
    simulator = Simulator.through(
        rows, inference, past._replace(memory=np.asarray(memory).T[None]), levels
    )
    shape = min(LANES, power_of_two(len(begins))), WIDTH
    drawn, states = simulator.run(
        sampling, WIDTH, 0, shape, lambda step: (step.levels, step.states)
    )
    is_inside = (steps < lengths[:, None]).ravel()
    with np.errstate(over="ignore"):
        targets = levels.scale.inverse(drawn[0][:, is_inside].T)
    regimes = models.filters.regime_of(states[0, is_inside].T.astype(int))
    return [Replicate(*each, schedule) for each in zip(targets, regimes, strict=True)]


def _replicates_of_visits(
    model: Switching, data: Design, planned: Schedule, sampling: Sampling
) -> list[Replicate]:
    """Each sequence has its `planned` gaps, and an entry brings its row forward."""
    rows, scale, found = as_rows(data).padded(), data.labels.columns.scale, []
    for key_data in sampling.key_data(FEW_REPLICATES):
        drawn = jax.device_get(_visits(model.as_filter(), key_data, rows))
        values, regimes, gaps = member(drawn, slice(len(data)))
        found.append(Replicate(scale.inverse(values), regimes, planned._replace(gaps=gaps)))
    return found


@Compiled
def _visits(model: Filter, key_data: Array, rows: Rows) -> Visits:
    return draw_visits(
        model, key_from(key_data), rows.regressors, rows.transition_inputs, rows.first
    )


def _without_gaps(data: Design) -> Design:
    """A missing input or first lag takes the nearest value of its sequence, so that a path can pass it."""
    source = data.labels
    owners = np.searchsorted(source.table_openings(), np.arange(len(source.table)), "right")
    table = source.table.groupby(owners).ffill().groupby(owners).bfill().ffill().bfill()
    return from_labels(source._replace(table=table), data.first)
