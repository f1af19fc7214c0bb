"""Rolling-origin evaluation, and the regimes as they could have been known at each origin."""

import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.automatic.direct import DirectFit, trained_again
from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import openings, take, time_ranks
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import Settings
from jaxhmm.fitting.fit import quiet_fit, refit
from jaxhmm.fitting.runner import Runner
from jaxhmm.forecasting.diagnostics import exceedance_table
from jaxhmm.forecasting.filtering import matched, run_smoother
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.scores import average_scores, row_scores
from jaxhmm.forecasting.tables import (
    REGIMES,
    Request,
    as_frame,
    as_levels,
    as_numbers,
    join_blocks,
    with_symbols,
)
from jaxhmm.models.building.starts import guessed_again
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.parameters.table import estimates_of
from jaxhmm.models.switching import Switching
from jaxhmm.results.base import Numbers, Result
from jaxhmm.results.ensembles import Combination
from jaxhmm.results.fit import Fit
from jaxhmm.studies.accuracy import accuracy_of, every_step, with_naive
from jaxhmm.studies.measures import Measure, measures_of_result
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import FitWarning, as_python, progress_bar, require_count, warn

# For each row: the probabilities of the regimes at its origin, and those predicted from there.
Known = Float[np.ndarray, "row 2 regime"]


@dataclass(frozen=True, eq=False)
class Backtest:
    """`predictions` has each row's `observed`, `mean`, quantiles, `crps` and `log_score`.

    `scores` has their averages, as in `Fit.evaluate`, and `fits` one row for each estimation.

    Attributes:
        params: each estimation's parameters, under its origin. A regime keeps its number throughout.
        regimes: with `regimes=True`, a row for each origin, which is the last row seen. Under `filtered` are
            the probabilities of the regimes on that row, and under `predicted` those `horizon` steps on.
        switches: with `regimes=True`, how often the likeliest filtered regime changed between origins.
        measures: what the scores of each target measure, by which `diebold_mariano` knows if two compare.
        forecasts: for the result of `autofit` or `fit_direct`, every `step` up to the horizon from each
            origin, beside the seasonal `naive` forecast. `scale` is the mean absolute change over a season
            before that origin. `predictions` and `scores` are of the last step alone.
        accuracy, by_series, by_step: the scores of their means. `mase` is the mean of the absolute errors,
            each over its `scale` unless that is zero. `wape` is the sum of the absolute errors, and `bias`
            that of forecast less observed, over the sum of the absolute values. `coverage` is that of the
            outermost quantiles. `naive_mase`, `naive_wape` and `naive_bias` are of the same rows.
    """

    predictions: pd.DataFrame
    scores: pd.Series | pd.DataFrame
    fits: pd.DataFrame
    horizon: int = 1
    _exceedances: Callable[[], pd.DataFrame] = field(default=pd.DataFrame, repr=False)
    measures: tuple[Measure, ...] = field(default=(), repr=False)
    params: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    regimes: pd.DataFrame | None = field(default=None, repr=False)
    switches: int | None = None
    forecasts: pd.DataFrame | None = field(default=None, repr=False)
    accuracy: pd.Series | None = None
    by_series: pd.DataFrame | None = field(default=None, repr=False)
    by_step: pd.DataFrame | None = field(default=None, repr=False)

    def exceedances(self) -> pd.DataFrame:
        """The tests of `Fit.exceedances`, for the backtest's levels of risk, or else its quantiles."""
        return self._exceedances()


class Refit(NamedTuple):
    """One estimation of a backtest, with its rows of the tables `fits` and `params`."""

    result: Fit | DirectFit
    facts: dict[str, object]
    params: pd.Series | dict[str, float]
    notes: tuple[str, ...] = ()
    # The number that each regime of the backtest has in `result`.
    order: np.ndarray | None = None


def backtest(
    model: Switching | Result,
    data: Design | TableLike = None,
    *,
    start: int,
    horizon: int = 1,
    refit_every: int | None = None,
    window: int | None = None,
    quantiles: Numbers = (0.05, 0.95),
    paths: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    volatility: bool = False,
    risk: Numbers = (),
    exceed: Numbers = (),
    regimes: bool = False,
    **options: Any,
) -> Backtest:
    """Fit on the first `start` rows, then predict `horizon` steps ahead from each later origin.

    No prediction uses a target after its origin, in the parameters or otherwise. A model that
    `build_model` made from all the rows has its first guess made again from those of the first fit.
    But with `restarts=0`, a model that you fitted to later rows brings their information along.
    The sequences of a panel advance together, so there `start`, `refit_every` and `window` count
    times, and not rows.

    Args:
        model: from `build_model`, or built by hand. Or the result of `autofit` or `fit_direct`,
            which lends only its options: each fit repeats that call on the earlier rows alone, and
            decides anew whether to train further. Inputs that are known ahead count as known.
        data: from `design`. For such a result, a table, or by default its own data.
        start: the rows of the first fit. A negative number counts from the end.
        refit_every: refit after this many origins, starting from the last estimate, or under a
            prior from each good start. By default the first fit serves throughout, and only the
            regime is updated.
        window: fit on this many latest rows, and not on all so far.
        volatility, risk, exceed: add those columns of `Fit.predict`. `exceed` adds Brier scores too.
        regimes: record the probabilities of the regimes as they were known at each origin. Under a prior
            they are those of the estimate. `predictions` gains the predicted ones, as in `Fit.predict`.
        options: those of `fit`, but for `checkpoint`. `restarts` applies to the first fit alone.
        quantiles, paths, seed: as for `Fit.evaluate`.
        progress: as for `fit`.

    Examples:
        >>> spots = jh.design(jh.datasets.load("sunspots"), lags=2)
        >>> test = jh.backtest(jh.build_model(spots), spots, start=-40, refit_every=10)
        >>> len(test.predictions), len(test.fits)
        (40, 4)
        >>> quakes = jh.autofit(jh.datasets.load("earthquakes"))
        >>> jh.backtest(quakes, start=-20, horizon=3).by_step["rows"].tolist()
        [18, 18, 18]
    """
    horizon, sampling = require_count("horizon", horizon, 1), Sampling.parse(paths, seed)
    asked = as_levels(quantiles), as_numbers("exceed", exceed)
    request = Request(*asked, volatility=volatility, risk=as_levels(risk, "risk"))
    model = _direct_fit_of(model) if isinstance(model, Result) else model
    if not isinstance(model, DirectFit):
        data = require_compatible(model, data)
    elif regimes:
        raise ValueError("The network has no filter, so regimes=True does not apply.")
    elif option := next(iter(options), None):
        raise ValueError(f"backtest takes no {option}= here. This result brings its own options.")
    else:
        data = model.predictor.conformed(data)
        model.predictor.require_within("horizon", horizon)
    time, columns = time_ranks(data), data.labels.columns
    origins, fit_for = _origins(data, time, start, horizon, refit_every)
    earliest = (
        np.zeros_like(origins) if window is None else origins - require_count("window", window, 1)
    )
    pasts = (
        take(data, np.flatnonzero((first <= time) & (time < origin)))
        for first, origin in zip(earliest, origins, strict=True)
    )
    if isinstance(model, DirectFit):
        refits = (_trained(model, past) for past in pasts)
    else:  # Every window is padded to the longest, so that they all share one compiled program.
        before = np.append(0, np.bincount(time).cumsum())
        length = padded_length(int((before[origins] - before[earliest.clip(0)]).max()))
        refits = _refits(model, data, pasts, length, seed=seed, **options)

    blocks, known, facts, params, notes, steps, measures = [], [], [], [], [], [], ()
    with progress_bar(progress, total=len(origins), unit="fit") as bar:
        for number, fit in enumerate(refits):
            if len(rows := np.flatnonzero(fit_for == number)):
                if isinstance(
                    fit.result, DirectFit
                ):  # It must not refuse the data for a later value.
                    own, predictor = data, fit.result.predictor
                    steps.append(every_step(predictor, data, rows, request, horizon, sampling))
                else:
                    own = (predictor := fit.result.predictor).conformed(data)
                blocks.append(row_scores(predictor, own, rows, request, horizon, sampling))
                if regimes and isinstance(fit.result, Fit):
                    known.append(_known(fit.result, data, rows, horizon, sampling)[..., fit.order])
            facts.append(fit.facts)
            params.append(fit.params)
            notes += fit.notes[:1]
            measures = measures_of_result(fit.result)
            bar.update()
    if notes:
        warn(f"{len(notes)} of {len(facts)} fits gave a warning. The first: {notes[0]}", FitWarning)

    rows = np.flatnonzero(fit_for >= 0)
    # The blocks came fit by fit, which in a panel is not the order of the rows.
    order, tested = fit_for[rows].argsort(kind="stable").argsort(), take(data, rows)
    answers = {name: values[order] for name, values in join_blocks(b for b, _ in blocks).items()}
    scores = average_scores(answers, request, tested, [each.is_angle for each in measures])
    answers = with_symbols("observed", answers.pop("observed"), columns.symbols) | answers
    hits, levels = np.concatenate([b for _, b in blocks])[order], request.risk or request.quantiles
    tests = partial(exceedance_table, hits, levels, columns.targets, ~tested.first)
    by_origin = switches = None
    if regimes:
        known = np.concatenate(known)[order]
        by_origin, switches = _regime_table(known, data, rows, horizon)
        answers[REGIMES] = known[:, 1]
    # A fit is named after the last row that it saw.
    latest = [data.index[np.flatnonzero(time == origin - 1)[-1]] for origin in origins]
    names = [label[-1] for label in latest] if data.labels.is_panel else latest
    index = pd.Index(names, name="origin", tupleize_cols=False)
    fits, params = (pd.DataFrame(each).set_axis(index) for each in (facts, params))
    predictions = as_frame(answers, tested)
    plan = (
        _accuracy(with_naive(steps, data, model.predictor), data, request)
        if isinstance(model, DirectFit)
        else ()
    )
    return Backtest(
        predictions, scores, fits, horizon, tests, measures, params, by_origin, switches, *plan
    )


def _direct_fit_of(result: Result) -> DirectFit:
    members = list(result.members.values()) if isinstance(result, Combination) else [result]
    if len(members) > 1 or not isinstance(members[0], DirectFit):
        cure = (
            "Give it the fit's model and its data"
            if result.single_fit
            else "Backtest each model on its own"
        )
        raise ValueError(
            "backtest takes a model, or the result of autofit or fit_direct, whose call it can repeat. "
            f"It cannot repeat the call behind this {type(result).__name__}. {cure}."
        )
    return members[0]


def _accuracy(forecasts: pd.DataFrame, data: Design, request: Request) -> tuple[Any, ...]:
    """The last four fields of a `Backtest`."""
    scores, whole = (
        partial(accuracy_of, forecasts, request.quantiles),
        np.zeros(len(forecasts), int),
    )
    depth, overall = data.labels.depth, scores(by=whole)
    by_series = (
        scores(level=list(range(depth)), sort=False) if depth else overall.rename_axis("sequence")
    )
    by_step = scores(by=forecasts["step"].to_numpy()).rename_axis("step")
    return forecasts, overall.iloc[0].rename(None), by_series, by_step


def _origins(
    data: Design, time: np.ndarray, start: int, horizon: int, refit_every: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The first `time` that each fit cannot see; and the fit that predicts each row, negative for none."""
    times, is_panel = int(time.max(initial=-1)) + 1, data.labels.is_panel
    if not isinstance(start, numbers.Integral):
        given = as_python(start)
        raise ValueError(f"start is the number of rows in the first fit, and not {given!r}.")
    start = require_count("start", start + times if start < 0 else start, 1)
    # A row's origin is the time of the first row that its prediction cannot see.
    unseen = np.arange(len(data)) - horizon + 1
    origin_of = np.where(unseen >= (openings(data) if is_panel else 0), time[unseen.clip(0)], -1)
    if start > origin_of.max(initial=-1):
        raise ValueError(
            f"start={start} and horizon={horizon} leave none of the {times} "
            f"{'times' if is_panel else 'rows'} to predict."
        )
    stride = times if refit_every is None else require_count("refit_every", refit_every, 1)
    return np.arange(start, origin_of.max() + 1, stride), (origin_of - start) // stride


def _refits(
    model: Switching, data: Design, pasts: Iterable[Design], length: int, **options: Any
) -> Iterator[Refit]:
    """A fit of each of the `pasts`, which goes on from the fit before."""
    runner = Runner(*(options.pop(name, None) for name in ("precision", "batch", "parallel")))
    settings, result, numbered = Settings.of(**options), None, None
    for past in pasts:
        if result is None:
            if settings.restarts == 0 and past.n_obs:
                model = guessed_again(model, data, past)
            found = quiet_fit(model, past, settings, runner, length=length)
        else:
            found = refit(
                result, past, settings.seed, restarts_from_estimate=0, runner=runner, length=length
            )
        result = Fit.of(found)
        numbered, order = _numbered_as(numbered, result)
        facts = {name: getattr(result, name) for name in ("n_obs", "log_likelihood", "converged")}
        yield Refit(result, facts, estimates_of(numbered, past), result.notes, order)


def _trained(model: DirectFit, past: Design) -> Refit:
    result = trained_again(model, past)
    loss = result.history["validation_loss"].min()
    return Refit(result, {"n_obs": result.n_obs, "validation_loss": loss}, {})


@float64()
def _numbered_as(earlier: Switching | None, result: Fit) -> tuple[Switching, np.ndarray]:
    """The model of `result`, with its regimes numbered to agree with the `earlier`; and their old numbers."""
    model, same = result.model, np.arange(result.model.n_regimes)
    # A model that cannot be renumbered is never put in order, so a refit keeps the numbers it began with.
    is_fixed = model.effects is not None or model.chain.permuted(same, same) is None
    if earlier is None or len(same) == 1 or is_fixed:
        return model, same
    return matched(model, result.data, run_smoother(earlier, result.data).probabilities)


@float64()
def _known(result: Fit, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling) -> Known:
    predictor = result.at_estimate
    inference = predictor.applied_to(data := predictor.conformed(data))
    filtered = inference.models.filters.by_regime(inference.filtered()[0, rows - horizon])
    blocks = predictor.distributions(data, rows, horizon, sampling, None)
    return np.stack([filtered, np.concatenate([block.regimes() for block in blocks])], 1)


def _regime_table(
    known: Known, data: Design, rows: RowNumbers, horizon: int
) -> tuple[pd.DataFrame, int]:
    """A row for each origin, and how often the likeliest regime there differs from that at the last."""
    # The first row of a sequence is predicted from no row at all.
    sequence, origins = data.first.cumsum(), rows - horizon
    is_inside = (origins >= 0) & (sequence[origins] == sequence[rows])
    known, origins = known[is_inside], origins[is_inside]
    kinds = ["filtered", "predicted"], range(known.shape[2])
    columns = pd.MultiIndex.from_product(kinds, names=[None, "regime"])
    table = pd.DataFrame(known.reshape(len(origins), -1), data.index[origins], columns)
    changes = np.diff(known[:, 0].argmax(1)) != 0
    return table, int(np.count_nonzero(changes & (np.diff(sequence[origins]) == 0)))
