"""`fit_direct`: from a table to a network that predicts all the steps of a forecast at once."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxhmm.automatic.catalogue import NO_SEASONS, Catalogue, Inputs, Kinds, Setting, as_pair
from jaxhmm.automatic.effects import fitted_effects
from jaxhmm.automatic.forecaster import Learnt
from jaxhmm.automatic.further import DirectOptions, Validated, obstacle, trained_further
from jaxhmm.automatic.intake import series_from
from jaxhmm.automatic.network import pretrained
from jaxhmm.automatic.result import DirectFit
from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.support.messages import as_python, progress_bar

Names = Hashable | Iterable[Hashable] | None


def fit_direct(
    table: Any,
    *,
    horizon: int,
    target: Names = None,
    by: Names = None,
    inputs: Names = None,
    past_inputs: Names = None,
    season: float | Iterable[float] | None = None,
    lags: int | None = None,
    regimes: int | None = None,
    hidden: int | Iterable[int] | None = None,
    members: int = 1,
    seed: int = 0,
    freq: Any = None,
    absent: int | str | None = None,
    max_iterations: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> DirectFit:
    """The pretrained network, trained further across many series or along a long one.

    It reads each window in that window's own units, so the series may have any lengths and scales. Training
    stops on the last rows of each series, and then goes on over all the rows. For one short series, use
    `autofit`.

    Args:
        table, target, by, season, freq, absent: as for `autofit`.
        horizon: the steps that it is trained for. The pretrained network forecasts any later ones.
        inputs: columns whose future values will be known. One that is constant within each series, such as
            a shop's region, needs no future values.
        past_inputs: columns that are known only up to the origin of a forecast.
        lags: how many more of the latest values are read one by one; by default 24.
        regimes, hidden: the components of the mixture; and the units in each of two hidden layers, or a list
            with those of each layer. With either, a network of that shape is trained from nothing, and
            forecasts no further than the `horizon`.
        members: how many networks are trained, on different batches. Their predictions are mixed.
        seed: the same seed gives the same result.
        max_iterations: the most before the validation rows join in; by default 800.
        checkpoint: a file that records the progress. The same call goes on from there after a kill.
        progress: as for `fit`.

    Examples:
        >>> laser = jh.datasets.load("laser")[:2000]
        >>> result = jh.fit_direct(laser, horizon=8, max_iterations=100)
        >>> result.forecast(8, quantiles=(0.1, 0.9), samples=2).shape
        (8, 5)
    """
    known, past = input_names("inputs", inputs), input_names("past_inputs", past_inputs)
    require_apart(known, past)
    sizes = {"lags": lags, "regimes": regimes, "members": members, "max_iterations": max_iterations}
    options = DirectOptions.parse(season, tuple(past), hidden, horizon=horizon, seed=seed, **sizes)
    data, columns = series_from(table, target, [*known, *past] or None, by, freq, absent)
    return direct_fit(data, options, absent, columns, checkpoint, progress)[0]


def trained_again(result: DirectFit, data: Design, progress: bool | None = None) -> DirectFit:
    """What the call behind `result` would have made of other `data`. It owes nothing to the old fit."""
    setting = result.predictor.setting
    return direct_fit(data, result.options, setting.absent, setting.columns, None, progress)[0]


def direct_fit(
    data: Design,
    options: DirectOptions,
    absent: int | str | None,
    columns: tuple[Hashable, ...],
    checkpoint: str | os.PathLike | None,
    progress: bool | None,
) -> tuple[DirectFit, Validated | None]:
    """With `max_iterations` zero, the pretrained network stays as it is, and nothing is validated."""
    if trains := options.max_iterations != 0:
        if reason := obstacle(data, options.horizon):
            raise ValueError(f"{reason} Use autofit to forecast with no training.")
        options.require_room()
    given = None if options.seasons is None else as_pair(options.seasons)
    kinds = Kinds.of(data.targets[:, 0], np.flatnonzero(data.first))
    inputs = Inputs.of(data, options.past_inputs)
    draft = Catalogue(data, data, Setting(given, NO_SEASONS, kinds, inputs, absent, columns))
    usual = draft.seasons[draft.lengths.argmax()].tolist()
    setting = draft.setting._replace(usual_seasons=tuple(usual))
    catalogue = Catalogue(data, data, setting)
    effects, validated = fitted_effects(catalogue), None
    if trains:
        record = None if checkpoint is None else Checkpoint(checkpoint, data=data, training=options)
        with progress_bar(progress, desc="training", unit="iteration") as bar:
            validated = trained_further(pretrained(), catalogue, effects, options, record, bar)
    network = None if options.is_fresh else pretrained()
    learnt = Learnt(setting, network, effects, validated and validated.further)
    return DirectFit((options, learnt), data), validated


def require_apart(known: Iterable[Hashable], past: list[Hashable]) -> None:
    if both := [name for name in known if name in past]:
        raise ValueError(
            f"{as_python(both[0])!r} is in both inputs and past_inputs. The past of an input is read anyway."
        )


def input_names(what: str, columns: Any) -> list[Hashable]:
    if isinstance(columns, Mapping):
        raise ValueError(f"{what} takes names and no lags here: the network reads an input's past.")
    if getattr(columns, "ndim", 0) > 1 or hasattr(columns, "iloc"):
        raise ValueError(f"{what} takes column names, not data. Add the data to the table first.")
    return [] if columns is None else as_list(columns)
