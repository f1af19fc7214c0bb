"""`fit_direct`: from a table to networks that predict all the steps of a forecast at once."""

import inspect
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxhmm.data.bulk import series_design
from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design, labels
from jaxhmm.direct.examples import Source
from jaxhmm.direct.forecaster import NetworkForecaster
from jaxhmm.direct.layout import layout_for
from jaxhmm.direct.panel import Panel
from jaxhmm.direct.settings import DirectOptions, require_enough, schedule_for
from jaxhmm.direct.training import train
from jaxhmm.results.direct import DirectFit, options_behind
from jaxhmm.running.checkpoint import Checkpoint
from jaxhmm.support.progress import progress_bar

Names = Hashable | Iterable[Hashable] | None


class Validated(NamedTuple):
    """A `result`, and its networks as they were `earlier`, before they learnt from the rows held out."""

    result: DirectFit
    earlier: NetworkForecaster
    is_held_out: Bool[np.ndarray, " row"]


def fit_direct(
    table: Any,
    *,
    horizon: int,
    target: Hashable | None = None,
    by: Names = None,
    inputs: Names = None,
    past_inputs: Names = None,
    season: float | Iterable[float] | None = None,
    lags: int | None = None,
    regimes: int = 3,
    hidden: int | Iterable[int] = 128,
    members: int = 4,
    seed: int = 0,
    freq: Any = None,
    max_iterations: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> DirectFit:
    """Networks that learn across many series, or along a long one, and predict `horizon` steps at once.

    Each reads a window in that window's own units, so the series may have any lengths and scales. Training
    stops on the last rows of each series, which also calibrate the bands, and then goes on over all the rows.
    For one short series, use `autofit`.

    Args:
        table, target, by, freq: as for `autofit`. The series of a list are named by their places, and each
            gets a forecast.
        horizon: the most steps that a forecast will have.
        inputs: columns whose future values will be known. One that is constant within each series, such as
            a shop's region, needs no future values.
        past_inputs: columns that are known only up to the origin of a forecast.
        season: the steps in a cycle, or a list of several, or 1 for none. By default the dates tell.
        lags: how many of the latest values are read one by one. Earlier ones enter through summaries. By
            default it is up to three horizons or seasons, and a whole week of hourly data.
        regimes: the components of each network's mixture.
        hidden: the units in each of the two hidden layers, or a list with those of each layer.
        members: how many networks are trained, from different starts. Their predictions are mixed.
        seed: the same seed gives the same result.
        max_iterations: the most before the validation rows join in. By default it follows from the sizes.
        checkpoint: a file that records the progress. The same call goes on from there after a kill.
        progress: as for `fit`.

    Examples:
        >>> laser = jh.datasets.load("laser")[:2000]
        >>> result = jh.fit_direct(laser, horizon=8, max_iterations=100)
        >>> result.forecast(8, quantiles=(0.1, 0.9), samples=2).shape
        (8, 5)
    """
    if isinstance(table, Design):
        raise TypeError("fit_direct takes the table itself, and not a design: it chooses the lags.")
    known, past = input_names("inputs", inputs), input_names("past_inputs", past_inputs)
    require_apart(known, past)
    options = DirectOptions.parse(
        horizon=horizon,
        past_inputs=tuple(past),
        season=season,
        lags=lags,
        regimes=regimes,
        hidden=hidden,
        members=members,
        max_iterations=max_iterations,
        seed=seed,
    )
    data = series_design(table, target=target, inputs=[*known, *past] or None, by=by, freq=freq)
    if len(names := list(labels(data).columns.targets)) > 1:
        raise ValueError(
            f"fit_direct forecasts one column, but there are {len(names)}: {names[:10]}. Name it with "
            "target=. If each column is a series, pass a list of them, or melt the table and give by=."
        )
    if any(labels(data).columns.symbols):
        raise ValueError(
            f"Column {names[0]!r} holds text. Fit it with build_model(family='categorical')."
        )
    return validated(data, options, checkpoint, progress).result


def trained_again(result: DirectFit, data: Design, progress: bool | None = None) -> DirectFit:
    """What the call behind `result` would have made of other `data`. It owes nothing to the old weights."""
    return validated(data, options_behind(result), None, progress).result


def default_options(**given: Any) -> DirectOptions:
    """Those of `fit_direct`, but for the ones `given`."""
    usual = {name: each.default for name, each in inspect.signature(fit_direct).parameters.items()}
    names = {*DirectOptions._fields, "season"} - {"seasons"}
    return DirectOptions.parse(**{name: usual[name] for name in names} | given)


def validated(
    data: Design, options: DirectOptions, checkpoint: Any, progress: bool | None
) -> Validated:
    require_enough(data, options.horizon)
    layout = layout_for(data, options.horizon, options.seasons, options.lags, options.past_inputs)
    schedule = schedule_for(options, layout, len(data))
    record = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, data=data, windows=layout, training=schedule)
    )
    with progress_bar(progress, desc="training", unit="iteration") as bar:
        source = Source(Panel(data, layout))
        trained, earlier = train(source, schedule, record, bar)
    return Validated(
        DirectFit(options, layout, trained, data),
        NetworkForecaster(layout, earlier, data),
        np.arange(len(data)) >= source.cuts[data.first.cumsum() - 1],
    )


def require_apart(known: Iterable[Hashable], past: list[Hashable]) -> None:
    if both := [name for name in known if name in past]:
        raise ValueError(
            f"{both[0]!r} is in both inputs and past_inputs. The past of an input is read anyway."
        )


def input_names(what: str, columns: Any) -> list[Hashable]:
    if isinstance(columns, Mapping):
        raise ValueError(
            f"{what} takes names and no lags here: the networks read each input's past."
        )
    if getattr(columns, "ndim", 0) > 1 or hasattr(columns, "iloc"):
        raise ValueError(f"{what} takes column names, not data. Add the data to the table first.")
    return [] if columns is None else as_list(columns)
