"""Rolling-origin evaluation."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.automatic.direct import trained_again
from jaxhmm.automatic.result import DirectFit
from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import openings, take, time_ranks
from jaxhmm.fitting.fit import quiet_fit, refit
from jaxhmm.fitting.multistart import Settings
from jaxhmm.fitting.runner import Runner
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.scores import average_scores, exceedance_table, row_scores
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
from jaxhmm.results.fit import Fit
from jaxhmm.results.predicting import Numbers, predictor_of
from jaxhmm.studies.measures import Measure, measures_of_fit
from jaxhmm.studies.real_time import StableLabels, regime_table
from jaxhmm.support.messages import FitWarning, as_python, require_count, warn
from jaxhmm.support.progress import progress_bar

# A fit, its row in the table of fits, and its warnings.
Refit = tuple[Any, dict[str, Any], tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Backtest:
    """`predictions` has each row's `observed`, `mean`, quantiles, `crps` and `log_score`.

    `scores` has their averages, as in `Fit.evaluate`, and `fits` one row for each estimation.

    Attributes:
        params: each estimation's parameters, under its origin. A regime keeps its number throughout.
        regimes: with `regimes=True`, a row for each origin, which is the last row seen. Under `filtered` are
            the probabilities of the regimes on that row, and under `predicted` those `horizon` steps on.
        switches: with `regimes=True`, how often the likeliest filtered regime changed between origins.
    """

    predictions: pd.DataFrame
    scores: pd.Series | pd.DataFrame
    fits: pd.DataFrame
    horizon: int = 1
    _exceedances: Callable[[], pd.DataFrame] = field(default=pd.DataFrame, repr=False)
    # What its scores measure, for each target.
    _measures: tuple[Measure, ...] = field(default=(), repr=False)
    params: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    regimes: pd.DataFrame | None = field(default=None, repr=False)
    switches: int | None = None

    def exceedances(self) -> pd.DataFrame:
        """The tests of `Fit.exceedances`, for the backtest's levels of risk, or else its quantiles."""
        return self._exceedances()


def measures_behind(test: Backtest) -> tuple[Measure, ...]:
    return test._measures


def backtest(
    model: Switching | DirectFit,
    data: Any,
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
    The sequences of a panel advance together, so there `start`, `refit_every` and `window` count
    times, and not rows.

    Args:
        model: from `build_model`, or built by hand. A `DirectFit` lends only its settings, and each
            of its fits is trained afresh.
        data: from `design`. For a `DirectFit`, a table will do.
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
    """
    levels, horizon = as_levels(quantiles), require_count("horizon", horizon, 1)
    if isinstance(model, DirectFit):
        data = predictor_of(model).conformed(data)
        _require_settled(model, horizon, options, regimes)
    else:
        data = require_compatible(model, data)
    request = Request(
        levels, as_numbers("exceed", exceed), volatility=volatility, risk=as_levels(risk, "risk")
    )
    time, is_panel = time_ranks(data), data.labels.is_panel
    times = int(time.max(initial=-1)) + 1
    if not isinstance(start, numbers.Integral):
        raise ValueError(
            f"start is the number of rows in the first fit, and not {as_python(start)!r}."
        )
    start = require_count("start", start + times if start < 0 else start, 1)
    # A row's origin is the time of the first row that its prediction cannot see.
    unseen = np.arange(len(data)) - horizon + 1
    origin_of = np.where(unseen >= openings(data) * is_panel, time[unseen.clip(0)], -1)
    if start > origin_of.max(initial=-1):
        raise ValueError(
            f"start={start} and horizon={horizon} leave none of the {times} "
            f"{'times' if is_panel else 'rows'} to predict."
        )
    stride = times if refit_every is None else require_count("refit_every", refit_every, 1)
    window = times if window is None else require_count("window", window, 1)
    origins = np.arange(start, origin_of.max() + 1, stride)
    # Every window is padded to the longest, so that they all share one compiled program.
    before = np.append(0, np.bincount(time).cumsum())
    length = padded_length(int((before[origins] - before[(origins - window).clip(0)]).max()))

    estimate = (
        partial(_trained, model)
        if isinstance(model, DirectFit)
        else _refitting(model, data, seed, length, options)
    )
    sampling = Sampling.parse(paths, seed)
    blocks, tested, fits, notes = [], [], [], []
    stable, params, probabilities = StableLabels(), [], []
    with progress_bar(progress, total=len(origins), unit="fit") as bar:
        result: Any = None
        for origin in origins:
            fitted = np.flatnonzero((origin - window <= time) & (time < origin))
            past = take(data, fitted)
            result, facts, warnings = estimate(past, result)
            params.append(
                {} if isinstance(model, DirectFit) else estimates_of(stable.follow(result), past)
            )
            if len(rows := np.flatnonzero((origin <= origin_of) & (origin_of < origin + stride))):
                ahead = predictor_of(result)
                blocks.append(
                    row_scores(ahead, ahead.conformed(data), rows, request, horizon, sampling)
                )
                tested.append(rows)
                if regimes:
                    probabilities.append(
                        stable.probabilities(result, data, rows, horizon, sampling)
                    )
            latest = past.index[len(past) - 1 - time[fitted][::-1].argmax()]
            fits.append({"origin": latest[-1] if is_panel else latest} | facts)
            notes += warnings[:1]
            bar.update()
    if notes:
        warn(f"{len(notes)} of {len(fits)} fits gave a warning. The first: {notes[0]}", FitWarning)
    order = np.concatenate(tested).argsort()
    answers, hits = zip(*blocks, strict=True)
    columns = {name: values[order] for name, values in join_blocks(answers).items()}
    predicted = take(data, np.concatenate(tested)[order])
    measures = measures_of_fit(result)
    scores = average_scores(columns, request, predicted, [each.is_angle for each in measures])
    columns = with_symbols(columns, ["observed"], data.labels.columns.symbols)
    table = pd.DataFrame(fits)
    hits, targets = np.concatenate(hits)[order], data.labels.columns.targets
    tests = partial(exceedance_table, hits, request.risk or levels, targets, ~predicted.first)
    table, known = table.set_index("origin"), (None, None)
    if regimes:
        each = np.concatenate(probabilities)[order]
        known = regime_table(each, data, np.concatenate(tested)[order], horizon)
        columns[REGIMES] = each[:, 1]
    estimates = pd.DataFrame(params).set_axis(table.index)
    return Backtest(
        as_frame(columns, predicted), scores, table, horizon, tests, measures, estimates, *known
    )


def _refitting(
    model: Switching, data: Design, seed: int, length: int, options: dict[str, Any]
) -> Callable[[Design, Any], Refit]:
    """A function from some rows, and the fit before if there was one, to their fit."""
    runner = Runner(*(options.pop(name, None) for name in ("precision", "batch", "parallel")))
    settings = Settings.of(seed=seed, **options)

    def estimate(past: Design, last: Any) -> Refit:
        if last is not None:
            result = Fit.of(
                refit(last, past, seed, restarts_from_estimate=0, runner=runner, length=length)
            )
        else:
            start = (
                guessed_again(model, data, past) if settings.restarts == 0 and past.n_obs else model
            )
            result = Fit.of(quiet_fit(start, past, settings, runner, length=length))
        names = "n_obs", "log_likelihood", "converged"
        return result, {name: getattr(result, name) for name in names}, result.notes

    return estimate


def _trained(model: DirectFit, past: Design, _: Any) -> Refit:
    result = trained_again(model, past)
    loss = result.history["validation_loss"].min()
    return result, {"n_obs": np.count_nonzero(~np.isnan(past.targets)), "validation_loss": loss}, ()


def _require_settled(
    model: DirectFit, horizon: int, options: dict[str, Any], regimes: bool
) -> None:
    if regimes:
        raise ValueError("A DirectFit has no filter, so regimes=True does not apply.")
    if options:
        raise ValueError(
            f"{next(iter(options))}= is an option of fit. A DirectFit brings its own settings."
        )
    predictor_of(model).require_within("horizon", horizon)
