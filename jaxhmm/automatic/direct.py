"""`fit_direct`, and the `DirectFit` that it returns, which is also the member of `autofit`'s result."""

import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from jaxhmm.automatic.catalogue import NO_SEASONS, Catalogue, Inputs, Kinds, Setting, as_pair
from jaxhmm.automatic.effects import Basis, InputEffects, fitted_effects
from jaxhmm.automatic.forecaster import Learnt, NetworkForecaster
from jaxhmm.automatic.format3.layout import Layout, Steady
from jaxhmm.automatic.format3.network import Calibration, Member, Networks, Projection, Trained
from jaxhmm.automatic.format3.smoothers import Shared, Smoothers
from jaxhmm.automatic.further import (
    DirectOptions,
    Further,
    Validated,
    obstacle,
    planned,
    trained_further,
)
from jaxhmm.automatic.holiday_effects import fitted_with_holidays
from jaxhmm.automatic.holidays import Calendar, HolidayEffects
from jaxhmm.automatic.intake import (
    Absent,
    input_names,
    require_apart,
    require_one_target,
    series_from,
)
from jaxhmm.automatic.network import Layer, Network, pretrained
from jaxhmm.automatic.reader import Extras
from jaxhmm.automatic.windowed import WindowForecaster
from jaxhmm.data.appending import appended
from jaxhmm.data.columns import ColumnNames
from jaxhmm.data.design import Design
from jaxhmm.data.leaving import Names, dropped, named, warn_of_a_leap
from jaxhmm.data.panels import by_place, is_list_of_series
from jaxhmm.data.tables import TableLike
from jaxhmm.data.times.calendar import Frequency
from jaxhmm.data.times.clock import Clock
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.results.base import Result
from jaxhmm.results.fit import Fit
from jaxhmm.results.storage.archive import Document
from jaxhmm.results.storage.codec import Codec
from jaxhmm.results.storage.tables import encode_data
from jaxhmm.results.summary import appended_facts, laid_out
from jaxhmm.support.messages import progress_bar

LEARNT = Codec(
    *(Basis, Clock, DirectOptions, Extras, Further, Inputs, Kinds, Learnt, Setting),
    *(Layout, Steady, Calibration, Trained, Shared),
    *(Calendar, HolidayEffects),
    Effects=InputEffects,
    Dense=Layer,
    Pretrained=Network,
    Layer=Projection,
    Network=Member,
)


@dataclass(frozen=True, eq=False, repr=False)
class DirectFit(Result):
    """A network that predicts all the steps of a forecast at once, with the data that it was given.

    `predict`, `forecast`, `evaluate`, `exceedances`, `score`, `residuals`, `diagnostics` and `save` are those
    of `Fit`. Their `data` may hold series that the network never saw, of any scale and length. Nothing is
    simulated but `samples`, so `paths` has no effect. Regimes are numbered from the calmest up. The members
    of `Fit` that need a likelihood or a Markov chain raise an error that says so.
    """

    # The options, and what was learnt. A file of format 3 has other parts, which `predictor` tells apart.
    _parts: tuple[Any, ...]
    training: Design
    _appended: Design | None = None

    prior: ClassVar[None] = None
    notes: ClassVar[tuple[str, ...]] = ()

    @property
    def data(self) -> Design:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The training data, and any rows that were appended."""
        return self._appended or self.training

    @cached_property
    def predictor(self) -> WindowForecaster:  # pyright: ignore[reportIncompatibleMethodOverride]
        parts, data = self._parts, (self.training, self._appended)
        if isinstance(parts[1], Learnt):
            return NetworkForecaster(parts[1], *data)
        kind = Networks if isinstance(parts[0], DirectOptions) else Smoothers
        return kind(parts[-2], parts[-1], *data)

    @property
    def options(self) -> DirectOptions:
        """Those by which it is trained again. A panel's smoothing, from a file of format 3, had none."""
        first = self._parts[0]
        return first if isinstance(first, DirectOptions) else DirectOptions(1, max_iterations=0)

    @property
    def n_obs(self) -> int:
        """The number of values in `data`."""
        return int(np.count_nonzero(~np.isnan(self.data.targets)))

    @property
    def horizon(self) -> int:
        """The steps that it was trained for."""
        return self._parts[0].horizon

    @property
    def n_params(self) -> int:
        """The number of weights in all the networks."""
        learnt = self._parts[-1]
        owners = (learnt, learnt.further) if isinstance(learnt, Learnt) else (learnt,)
        networks = [
            getattr(each, name, None) for each in owners for name in ("network", "networks")
        ]
        return sum(leaf.size for leaf in jax.tree.leaves(networks))

    @property
    def history(self) -> pd.DataFrame:
        """The `validation_loss` by iteration: minus the mean log-density of a step, in the windows' units."""
        losses = self.predictor.validation_losses()
        iterations = pd.Index(list(losses), dtype=int, name="iteration")
        return pd.DataFrame({"validation_loss": list(losses.values())}, iterations, dtype=float)

    def append(self, rows: TableLike, *, revise: bool = False) -> Self:
        """The same model, with `rows` added to the data, as in `Fit.append`. A series may be new."""
        if is_list_of_series(rows) and self.data.labels.is_panel:
            rows = by_place(rows, self.data.labels.columns.targets[0])
        rows = self.predictor.as_series(rows, self.data)
        data = self.predictor.conformed(appended(self.data, rows, revise))
        warn_of_a_leap(self.data, data, self.predictor.setting.absent == 0)
        return replace(self, _appended=data)

    def drop(self, names: Names) -> Self:
        """The same model, without some series, as in `Fit.drop`. The others' forecasts do not change."""
        return replace(self, _appended=dropped(self.data, named(self.data, names)))

    def summary(self) -> str:
        """What the network reads, and how it was trained, as text."""
        return laid_out(self.predictor.facts() | appended_facts(self))

    def __repr__(self) -> str:
        return f"DirectFit({self.data.first.sum():,} series, {len(self.data):,} rows, horizon {self.horizon})"

    def _document(self) -> Document:
        return {"direct": LEARNT.encode(self._parts)} | encode_data(self.training, self.data)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name[0] == "_" or not (name in dir(Fit) or name in Fit.__dataclass_fields__):
                raise AttributeError(f"A DirectFit has no {name!r}.")
            raise AttributeError(
                f"A DirectFit has no {name!r}: it predicts from the window before each origin, with no "
                "Markov chain and no likelihood of a whole series. See summary(), score() and evaluate(), "
                "or use fit for such a model."
            )


def fit_direct(
    table: TableLike,
    *,
    horizon: int,
    target: ColumnNames | None = None,
    by: ColumnNames | None = None,
    inputs: ColumnNames | None = None,
    past_inputs: ColumnNames | None = None,
    holidays: str | None = None,
    season: float | Iterable[float] | None = None,
    lags: int | None = None,
    regimes: int | None = None,
    hidden: int | Iterable[int] | None = None,
    members: int = 1,
    seed: int = 0,
    freq: Frequency | None = None,
    absent: Absent = None,
    max_iterations: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> DirectFit:
    """The pretrained network, trained further across many series or along a long one.

    It reads each window in that window's own units, so the series may have any lengths and scales. Training
    stops on the last rows of each series, and then goes on over all the rows. For one short series, use
    `autofit`. This needs 200 values, ten times the horizon in all, and a series of `2 * horizon + 2`.

    Args:
        table, target, by, holidays, season, freq, absent: as for `autofit`.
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
    options = DirectOptions.parse(
        season, tuple(past), hidden, holidays, horizon=horizon, seed=seed, **sizes
    )
    data, columns = series_from(table, target, [*known, *past] or None, by, freq, absent)
    return direct_fit(data, options, absent, columns, checkpoint, progress)[0]


def trained_again(result: DirectFit, data: Design, progress: bool | None = None) -> DirectFit:
    """What the call behind `result` would have made of other `data`. It owes nothing to the old fit."""
    setting, options = result.predictor.setting, result.options
    require_one_target(data)
    if options.asked_horizon is not None:
        options = planned(
            data, options._replace(horizon=options.asked_horizon, max_iterations=None)
        )
    return direct_fit(data, options, setting.absent, setting.columns, None, progress)[0]


def direct_fit(
    data: Design,
    options: DirectOptions,
    absent: Absent,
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
    validated = None
    if options.holidays is None:
        effects = fitted_effects(catalogue)
    else:
        effects, holidays = fitted_with_holidays(catalogue, options.holidays)
        catalogue = Catalogue(data, data, setting := setting._replace(holidays=holidays))
    if trains:
        record = None if checkpoint is None else Checkpoint(checkpoint, data=data, training=options)
        with progress_bar(progress, desc="training", unit="iteration") as bar:
            validated = trained_further(pretrained(), catalogue, effects, options, record, bar)
    network = None if options.is_fresh else pretrained()
    learnt = Learnt(setting, network, effects, validated and validated.further)
    return DirectFit((options, learnt), data), validated
