"""`fit_each`, which gives each of many series its own model, and the `Fits` that it returns."""

import os
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.data.appending import appended, continued
from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, require_design
from jaxhmm.data.future import given_by_sequence, inputs_by_sequence, needed_inputs
from jaxhmm.data.leaving import Names, all_names, dropped, few, named, still_running
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import Separate, sequence_names, too_short
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import Multistart, Settings
from jaxhmm.fitting.estimators import MethodLike
from jaxhmm.fitting.fit import plan_of_fit
from jaxhmm.fitting.problem import Criterion
from jaxhmm.fitting.runner import Plan, Runner, follow_all
from jaxhmm.fitting.stages import status
from jaxhmm.forecasting.batching import Ended, Steps, alone, at_once, together
from jaxhmm.forecasting.distribution import NOT_EXPLAINED
from jaxhmm.forecasting.predictor import NOT_JOINT, Predictor
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.parameters.units import in_units
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.models.values import evolve
from jaxhmm.results.base import Outlook, Result
from jaxhmm.results.fit import Fit
from jaxhmm.results.fitted import announce, estimates_of_fit, with_data, with_problem
from jaxhmm.results.storage.archive import Document, packed
from jaxhmm.results.storage.codec import encode_estimation
from jaxhmm.results.storage.tables import encode_data, encode_frame
from jaxhmm.results.summary import appended_facts, laid_out, model_facts, prior_in_words, tally
from jaxhmm.support.compiling import Precision, cores, devices, float64, side_by_side
from jaxhmm.support.messages import (
    FitWarning,
    as_python,
    progress_bar,
    require_count,
    waiting,
    warn,
)

# The `status` of a series that has no fit.
FAILED = "failed"
# Up to so many series, each `Fit` is kept once it is built. More would take too much memory.
MAX_KEPT = 5000
# The most series, and the most rows, that are prepared at a time for each device.
MAX_SERIES, MAX_ROWS = 64, 1 << 20
# The most series that work on a table side by side. Together they have about `MAX_ROWS` rows at most.
LOT = 256
# Each step of a forecast takes about as much memory as so many rows do, since it is over a posterior.
ROWS_PER_STEP = 128
# Fitting about this many rows of padding takes as long as compiling for one more length.
ROWS_PER_PROGRAM = 300_000

# From the rows of one series, it builds that series' fit.
Maker = Callable[[Design], Steps[Fit]]
# How one series ended: its maker and its row of `Fits.scores`, or else why it has no fit.
Ending = tuple[Maker, dict[str, object]] | Exception


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Result, Mapping[Hashable, Fit]):
    """The `Fit` of each series, under its name, or for a list its position. It is built when asked for.

    `predict`, `forecast`, `evaluate`, `exceedances`, `estimates` and `regimes` take the options of `Fit`'s,
    and give one table for all the series, under their names. `evaluate` has a row for each series, or with
    several targets for each of those. Give `forecast` its `inputs` and `given` by name, or once for all.
    Their `data` are a design or a table of some of the same series. A series for which one of them fails is
    left out, with a warning. `save` writes all the fits as one file.

    Attributes:
        training: the rows of all the series that were fitted.
        data: those, and any rows that were appended.
    """

    training: Design
    data: Design
    # Of the rows that were fitted.
    _scores: pd.DataFrame
    _makers: Mapping[Hashable, Maker]
    _built: dict[Hashable, Fit] = field(default_factory=dict, init=False)

    # Two results are the same only if they are one object, as with `Fit`.
    __eq__, __hash__ = object.__eq__, object.__hash__  # pyright: ignore

    @cached_property
    def scores(self) -> pd.DataFrame:
        """One row for each series: `n_obs`, `n_params`, `log_likelihood`, `aic`, `bic`, and how it ended.

        That is the number of `starts`, and the `status` of the best. The status of a series with no fit is
        `failed`, and its `note` says why.
        """
        if self.data is self.training:
            return self._scores
        scores, names = self._scores.copy(), ["n_obs", "log_likelihood", "aic", "bic"]
        figures = list(map(attrgetter(*names), self._fits()))
        for name, values in zip(names, zip(*figures, strict=True), strict=True):
            scores.loc[scores["status"] != FAILED, name] = values
        return scores

    @cached_property
    def failures(self) -> dict[Hashable, str]:
        """Why each series that has no fit has none."""
        return dict(self._notes_of(FAILED).items())

    @property
    def notes(self) -> tuple[str, ...]:
        """What went wrong, over all the series. Each `Fit` has its own `notes` too."""
        troubles = {
            FAILED: "could not be fitted",
            "degenerate": "have a regime whose variance collapsed in every start",
            "capped": "stopped short of an optimum",
        }
        notes = []
        for ending, trouble in troubles.items():
            reasons = self._notes_of(ending)
            if names := reasons.index.tolist():
                why = f" For {names[0]!r}: {reasons.iloc[0]}" if reasons.iloc[0] else ""
                notes.append(
                    f"{len(names)} of {len(self._scores)} series {trouble}: {few(names)}.{why}"
                )
        return tuple(notes)

    @cached_property
    def params(self) -> pd.DataFrame:
        """`estimates()` with its defaults."""
        return self.estimates()

    def estimates(self, **options: Any) -> pd.DataFrame:
        """A row for each parameter of each series, with its standard error."""
        return self._table(None, lambda fit, *_: estimates_of_fit.steps(fit, **options))

    def regimes(self, data: TableLike = None, **options: Any) -> pd.DataFrame:
        """Each regime's probability on each row."""
        return self._table(data, lambda fit, own, _: at_once(fit.regimes(own, **options)))

    def states(self, data: TableLike = None, **options: Any) -> pd.DataFrame:
        """The continuous states on each row."""
        return self._table(data, lambda fit, own, _: at_once(fit.states(own, **options)))

    def nowcast(self, data: TableLike = None, **options: Any) -> pd.DataFrame:
        """The targets on each row, with the missing ones filled in."""
        return self._table(data, lambda fit, own, _: at_once(fit.nowcast(own, **options)))

    def predict(self, data: TableLike = None, **options: Any) -> pd.DataFrame:
        """The prediction of each row."""
        return self._table(data, lambda fit, own, _: at_once(fit.predict(own, **options)))

    def evaluate(self, data: TableLike = None, **options: Any) -> pd.DataFrame:
        """The scores of each series' predictions."""
        table = self._table(
            data, lambda fit, own, _: at_once(pd.DataFrame(fit.evaluate(own, **options)).T)
        )
        return table.droplevel(-1) if self.data.targets.shape[1] == 1 else table

    def exceedances(self, data: TableLike = None, **options: Any) -> pd.DataFrame:
        """How often each series went beyond its value at risk."""
        return self._table(data, lambda fit, own, _: at_once(fit.exceedances(own, **options)))

    @property
    def predictor(self) -> Predictor:
        raise TypeError(
            "This needs one Fit or an Ensemble, and not a Fits. "
            "From the result of fit_each, take one series by its name."
        )

    def effects(self, *, level: float = 0.9) -> pd.DataFrame:
        raise ValueError(f"effects() {NOT_EXPLAINED}")

    def append(self, rows: TableLike, *, revise: bool = False) -> Self:
        """The same parameters, with `rows` added to the series that they name, as in `Fit.append`.

        A series that `fit_each` was not given has no parameters, and is refused.
        """
        data = appended(self.data, rows, revise)
        self._require_fitted(all_names(data))
        result = replace(self, data=data)
        for name, (fit, _) in result._through(result._fit, result._series):
            if isinstance(fit, Exception):  # A value that a model cannot take is refused now.
                raise ValueError(f"For {name!r}: {fit}") from None
        return result

    def drop(self, names: Names) -> Self:
        """The fits of all the other series, as in `Fit.drop`. The dropped ones' parameters are gone."""
        gone = named(self.data, names)
        scores = self._scores.drop(index=gone)
        makers = {name: self._makers[name] for name in scores.index if name in self}
        if not makers:
            raise ValueError("That would drop every series that has a fit.")
        training = dropped(self.training, gone)
        data = training if self.data is self.training else dropped(self.data, gone)
        return replace(self, training=training, data=data, _scores=scores, _makers=makers)

    def summary(self) -> str:
        """The model, and the scores of the series, as text."""
        example, scores = self[next(iter(self))], self._scores
        facts = model_facts(example) | {"Regimes": str(example.model.n_regimes)}
        if example.prior:
            facts["Prior"] = prior_in_words(example.prior)
        endings = tally(scores.loc[:, "status"])
        facts["Series"] = f"{len(scores)}, each with its own parameters: {endings}"
        table = scores.drop(columns="note")
        body = table.to_string(max_rows=20, float_format="{:.2f}".format, na_rep="-")
        facts |= appended_facts(self)
        return laid_out(facts, body.replace("<NA>", "   -"), notes=self.notes)

    def __getitem__(self, name: Hashable) -> Fit:
        if name not in self._makers:
            why = self.failures.get(name, "There is no series of that name.")
            raise KeyError(f"{name!r} has no fit. {why}")
        with float64():
            self._built[name] = alone(self._fit(name))
        return self._built[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __repr__(self) -> str:
        return f"Fits({len(self._scores)} series: {tally(self._scores.loc[:, 'status'])})"

    def _document(self) -> Document:
        each = packed(encode_estimation(fit.as_fitted) for fit in self._fits())
        scores = encode_frame(self._scores)
        return encode_data(self.training, self.data) | {"scores": scores, "each": each}

    def _forecast(self, data: TableLike, outlook: Outlook) -> Steps[pd.DataFrame]:
        if outlook.totals not in (None, False):
            raise ValueError(NOT_JOINT)
        steps, inputs, given = outlook.steps, outlook.inputs, outlook.given
        columns, names = self.data.labels.columns, self._scores.index.tolist()
        wanted = list(needed_inputs(columns, require_count("steps", steps, 1)))
        each = inputs_by_sequence(inputs, wanted, columns, names, steps)
        given = None if given is None else given_by_sequence(given, self.data, names)

        def of_series(fit: Fit, own: Design | None, name: Hashable) -> Steps[pd.DataFrame]:
            number: Any = self._scores.index.get_loc(name)
            ahead = outlook._replace(
                inputs=each.get(name, each.get(None)),
                given=given and given[number],
                sampling=outlook.sampling._replace(series=number),
            )
            return fit._forecast(own, ahead)

        data = None if data is None else conform(continued(self.data, data), columns)
        running = set(sequence_names(still_running(self.data if data is None else data)))
        return at_once(self._table(data, of_series, ROWS_PER_STEP * steps, running))

    @waiting("going through the series")
    def _table(
        self,
        data: TableLike,
        ask: Callable[[Fit, Design | None, Hashable], Steps[pd.DataFrame]],
        more_rows: int = 0,
        only: Container[Hashable] | None = None,
    ) -> pd.DataFrame:
        """What `ask` makes of each series' fit, its rows among `data` and its name, in one table."""
        series = self._series
        if data is not None:
            series = Separate(conform(data, self.data.labels.columns))
            self._require_fitted(series)

        def work(name: Hashable) -> Steps[pd.DataFrame]:
            fit = yield from self._fit(name)
            return (yield from ask(fit, None if data is None else series[name], name))

        tables, faults, doubts = {}, {}, {}
        for name, (found, raised) in self._through(work, series, more_rows, only):
            (faults if isinstance(found, Exception) else tables)[name] = found
            if raised:
                doubts[name] = raised[0]
        if not tables:
            raise next(iter(faults.values()), ValueError("None of these series has a fit."))
        for troubles, what in (faults, "are left out"), (doubts, "gave a warning"):
            if names := list(troubles):
                first = f"For {names[0]!r}: {troubles[names[0]]}"
                warn(f"{len(names)} series {what}: {few(names)}. {first}", FitWarning)
        inner = next(iter(tables.values())).index.names
        return pd.concat(tables, names=[*self._scores.index.names, *inner])

    @cached_property
    def _series(self) -> Separate:
        return Separate(self.data)

    @cached_property
    def _training_series(self) -> Separate:
        return Separate(self.training)

    def _through(
        self,
        work: Callable[[Hashable], Steps[Any]],
        series: Separate,
        more_rows: int = 0,
        only: Container[Hashable] | None = None,
    ) -> Iterator[tuple[Hashable, Ended]]:
        """How `work` ended for each of the `series` that has a fit. It takes room for `more_rows` of each."""
        sizes = dict(zip(series, series.lengths + more_rows, strict=True))
        names = [name for name in series if name in self and (only is None or name in only)]
        shares = np.maximum(np.array([sizes[name] for name in names]) / MAX_ROWS, 1 / LOT)
        numbers = shares.cumsum() - shares / 2
        lots = groupby(zip(numbers.astype(int), names, strict=True), itemgetter(0))
        return together({name: work(name) for _, name in lot} for _, lot in lots)

    def _fits(self) -> Iterator[Fit]:
        """All of them, in the order of their scores."""
        for _, (fit, _) in self._through(self._fit, self._training_series):
            if isinstance(fit, Exception):
                raise fit
            yield fit

    def _fit(self, name: Hashable) -> Steps[Fit]:
        if name in self._built:
            return self._built[name]
        fit = yield from self._makers[name](self._training_series[name])
        if self.data is not self.training:
            own = self._series[name]
            fit = fit if own.labels.table.equals(fit.data.labels.table) else with_data(fit, own)
        if len(self) <= MAX_KEPT:
            self._built[name] = fit
        return fit

    def _notes_of(self, status: str) -> pd.Series:
        return self._scores.loc[self._scores["status"] == status, "note"]

    def _require_fitted(self, names: Iterable[Hashable]) -> None:
        if unknown := [name for name in names if name not in self._scores.index]:
            raise ValueError(
                f"The data hold series that were not fitted: {few(unknown)}. Those that were "
                f"are {few(list(self))}."
            )


def fit_each(
    model: Switching,
    data: Design,
    *,
    method: MethodLike = "auto",
    restarts: int | None = None,
    seed: int = 0,
    criterion: Criterion = "likelihood",
    weight_decay: float = 0.0,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    precision: Precision | None = None,
    batch: int | None = None,
    parallel: bool | None = None,
    prior: Prior | Literal["auto"] | None = None,
) -> Fits:
    """Estimate `model` on each sequence of `data` apart, far faster than a loop over `fit`.

    A series that cannot be fitted is listed in the result's `failures`, and stops no other. Several hosts
    share only the starts: each prepares every series.

    Args:
        model: from `build_model`. Each series gets its own parameters.
        data: a design of several sequences.
        restarts: given a number, each series gets the starts that `fit` would give it. By default a
            series stops after 4 or 12 of those, if four of them have reached its best optimum.
        prior, method, seed, criterion, weight_decay, max_iterations, tolerance: as for `fit`.
        progress, checkpoint, precision, batch, parallel: as for `fit`.

    Examples:
        >>> table = jh.datasets.load("earthquakes")
        >>> eras = jh.design({"early": table[:50], "late": table[50:]})
        >>> fits = jh.fit_each(jh.build_model(eras, regimes=2, family="poisson"), eras)
        >>> fits.scores["n_obs"].to_dict()
        {'early': 50, 'late': 57}
    """
    require_design(data)
    settings = Settings(
        method, restarts, seed, criterion, weight_decay, max_iterations, tolerance, as_prior(prior)
    )
    series, runner = Separate(data), Runner(precision, batch, parallel)
    if not len(series):
        raise ValueError("The data have 0 rows.")
    runner = runner.recording(checkpoint, model=model, data=data, each=True, **settings._asdict())
    names, lengths = list(series), common_lengths(series.lengths)

    def plan(number: int) -> Plan[Ending]:
        own, length = series[names[number]], int(lengths[number])
        ends = yield from plan_of_fit(model, own, settings, length, stops_early=True)
        # The maker keeps `ends` without their rows, which would fill the memory.
        bare = replace(ends.problem, data=None, objective=evolve(ends.problem.objective, rows=None))
        maker = partial(_made, ends._replace(problem=bare))
        return maker, _scores(ends, precision)

    def run(numbers: Sequence[int]) -> dict[int, Ending]:
        found = follow_all({number: plan(number) for number in numbers}, runner)
        bar.update(len(numbers))
        return found

    with progress_bar(progress, total=len(series), unit="series") as bar:
        lots = side_by_side(run, _lots(lengths), spare=1)
    found = {number: end for lot in lots for number, end in lot.items()}
    return _collected(data, series, [found[number] for number in range(len(names))])


def common_lengths(lengths: Int[np.ndarray, " series"]) -> Int[np.ndarray, " series"]:
    """The length to which each series is padded. Each further length must repay its compilation."""
    usual = padded_length(int(lengths.max()))
    if (usual - lengths).sum() < ROWS_PER_PROGRAM:
        return np.full(len(lengths), usual)  # Then other jobs are likely to share the program.
    return _split(-(-lengths // 64) * 64)


def _split(lengths: Int[np.ndarray, " series"]) -> Int[np.ndarray, " series"]:
    """Pad all to the longest, unless a cut into short and long ones saves enough rows. Then split each."""
    cuts, counts = np.unique(lengths, return_counts=True)
    savings = (cuts[-1] - cuts) * counts.cumsum()
    padded = np.full(len(lengths), cuts[-1])
    if savings.max() > ROWS_PER_PROGRAM:
        is_short = lengths <= cuts[savings.argmax()]
        padded[is_short], padded[~is_short] = _split(lengths[is_short]), _split(lengths[~is_short])
    return padded


def _lots(lengths: Int[np.ndarray, " series"]) -> list[list[int]]:
    """The series that are run together. Lots are small enough to give every core several."""
    lots, count = [], len(devices())
    # With several hosts, all must make the same lots, whatever their cores.
    most = MAX_SERIES * count if count > 1 else min(MAX_SERIES, -(-len(lengths) // (4 * cores())))
    for length in np.unique(lengths)[::-1]:
        numbers = np.flatnonzero(lengths == length).tolist()
        size = int(np.clip(MAX_ROWS * count // length, 1, most))
        lots += [numbers[i : i + size] for i in range(0, len(numbers), size)]
    return lots


def _made(ends: Multistart, data: Design) -> Steps[Fit]:
    """The fit of one series, from `ends` whose problem lacks its rows."""
    bare, data = ends.problem, as_used(ends.problem.model, data)
    objective = evolve(bare.objective, rows=in_units(data, bare.units).padded())
    ends = ends._replace(problem=replace(bare, data=data, objective=objective))
    found = yield from ends.fit_in_steps()
    return with_problem(Fit.of(found), bare)


def _scores(ends: Multistart, precision: Precision | None) -> dict[str, object]:
    problem, best = ends.problem, ends.best
    shortfall = f"It had not converged after {best.iterations} iterations."
    return {
        "n_obs": problem.data.n_obs,
        "n_params": problem.n_params,
        "log_likelihood": ends.log_likelihood(precision),
        "starts": len(ends.outcomes),
        "status": "capped" if ends.fault else status(best),
        "note": ends.fault or (shortfall if status(best) == "capped" else ""),
    }


def _collected(data: Design, series: Separate, found: list[Ending]) -> Fits:
    """The result, from how each series ended. It warns of all that went wrong."""
    makers, rows = {}, []
    for name, end in zip(series, found, strict=True):
        if isinstance(end, Exception):
            rows.append({"status": FAILED, "note": str(end)})
        else:
            makers[name] = end[0]
            rows.append(end[1])
    if not makers:
        kind = ValueError if isinstance(found[0], ValueError) else FloatingPointError
        first = as_python(next(iter(series)))
        raise kind(f"No series could be fitted. The first, {first!r}: {found[0]}")
    columns = pd.Index(["n_obs", "n_params", "log_likelihood", "starts", "status", "note"])
    short = too_short(data)
    rows += [{"status": FAILED, "note": "It has no row beyond the longest lag."}] * len(short)
    table = pd.DataFrame(rows, series.names.append(short) if len(short) else series.names, columns)
    table = table.astype(dict.fromkeys(["n_obs", "n_params", "starts"], "Int64"))
    deviance, size = -2 * table["log_likelihood"], table["n_params"].astype(float)
    table.insert(3, "aic", deviance + 2 * size)
    table.insert(4, "bic", deviance + size * np.log(table["n_obs"].astype(float)))
    return announce(Fits(data, data, table, makers))
