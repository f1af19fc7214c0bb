"""From fitted models and new data to tables of predictions."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, labels, untransformed
from jaxhmm.data.future import extended, joined_futures
from jaxhmm.data.rows import as_rows
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.filtering import Past, run_filter
from jaxhmm.forecasting.forecasts import Future
from jaxhmm.forecasting.horizons import exact_law, predictive_laws, states_ahead
from jaxhmm.forecasting.openings import for_data
from jaxhmm.forecasting.plausibility import watched
from jaxhmm.forecasting.predictive import Predictive, Values
from jaxhmm.forecasting.predictor import Lawgiver, Predictor
from jaxhmm.forecasting.tables import Answers, Request, as_frame, join_blocks, sample_columns
from jaxhmm.forecasting.user_scale import on_user_scale
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.families.base import has_memory
from jaxhmm.models.families.traits import are_circular, trials_places
from jaxhmm.models.memory import typical_of
from jaxhmm.models.stacked import count_states
from jaxhmm.models.supported import require_supported
from jaxhmm.models.switching import Primed, Switching
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count
from jaxhmm.support.spreads import scale_of


@dataclass(frozen=True, eq=False)
class Forecaster(Predictor):
    """The mixture of `models`, by `weights` or equally. They were estimated on `training`, or given.

    Among many models, regimes have the meaning that the `leader` gives them.
    """

    models: Sequence[Switching]
    training: Design
    is_estimated: bool = True
    weights: Any = None
    leader: "Forecaster | None" = None
    warns: bool = True  # Of paths that explode. A pool has its own way with those.
    appended: Design | None = None  # `training` with later rows. It is then the default data.

    def conformed(self, data: Any) -> Design:
        if data is None:
            return self.appended or self.training
        if data is self.training or data is self.appended:
            return data
        data = conform(data, labels(self.training).columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        require_supported(self._estimate, data)
        return data

    def models_for(self, data: Design) -> list[Switching]:
        if data is self.training or not self.is_estimated:
            return self._primed
        return [for_data(model, data, self.training) for model in self._primed]

    def weighted_for(self, data: Design) -> WeightedModels:
        if self.models[0].start is None:  # Then they are the same for all data.
            return self._weighted
        return WeightedModels.of(self.models_for(data), self.weights)

    def predict(
        self, data: Design, request: Request, horizon: int, paths: int | None, seed: int
    ) -> pd.DataFrame:
        return self._labelled(
            request, lambda each, asked: each._predict(data, asked, horizon, paths, seed)
        )

    def _predict(
        self, data: Design, request: Request, horizon: int, paths: int | None, seed: int
    ) -> pd.DataFrame:
        models = self.weighted_for(data)
        past = run_filter(models, data).past
        with float64():
            laws = self._laws(models, data, past, np.arange(len(data)), horizon, paths, seed)
            columns, shares = _answered(request, laws, data)
            if request.regimes and shares is None:
                shares = models.models.by_regime(
                    states_ahead(models, data, past.predicted, horizon)[0]
                )
        return as_frame(columns, data, shares)

    def forecast(
        self,
        data: Design,
        request: Request,
        steps: int,
        inputs: Any,
        samples: int,
        paths: int | None,
        seed: int,
    ) -> pd.DataFrame:
        steps, seed = require_count("steps", steps, 1), require_count("seed", seed)
        futures = self.futures(data, steps, inputs, samples, paths)

        def table(each: Forecaster, asked: Request) -> pd.DataFrame:
            count = samples if each is self else 0
            tables = [
                each._forecast(rows, number, asked, steps, count, paths, seed)
                for number, rows in enumerate(futures)
            ]
            return joined_futures(tables, data)

        return self._labelled(request, table)

    def futures(
        self, data: Design, steps: int, inputs: Any, samples: int, paths: int | None
    ) -> list[Design]:
        """Each sequence to forecast, with its rows to come, if there is the memory for so many paths."""
        first = self.models[0]
        size = count_states(first) + data.regressors.shape[1] + 3 * len(self._scale)
        drawn = max(
            require_count("samples", samples),
            1 if paths is None else require_count("paths", paths, 1),
            1000 * bool(labels(data).columns.untransformed().lags or has_memory(first.regimes[0])),
        )
        require_memory(
            4 * steps * size * drawn,
            f"{drawn:,} path(s) of {steps:,} steps",
            "Ask for fewer steps, paths or samples.",
        )
        futures = list(extended(data, steps, inputs))
        for rows in futures if trials_places(self._estimate.regimes[0]) else ():
            require_supported(self._estimate, rows)
        return futures

    def ahead(
        self, rows: Design, steps: int, paths: int | None, seed: int
    ) -> tuple[Future, list[Predictive]]:
        """The last `steps` of `rows`, and their laws. Use them under `float64()`."""
        models, given = self.weighted_for(rows), untransformed(rows)
        future = Future(
            on_user_scale(models, rows), given, run_filter(models, rows).past, steps, seed
        )
        laws = future.laws(self._scale, paths)
        return future, list(self._watched(laws, given, rows))

    def _forecast(
        self,
        rows: Design,
        sequence: int,
        request: Request,
        steps: int,
        samples: int,
        paths: int | None,
        seed: int,
    ) -> pd.DataFrame:
        with float64():
            future, laws = self.ahead(rows, steps, paths, seed)
            columns, shares = _answered(request, laws, rows)
            if samples:
                columns |= sample_columns(future.samples(samples, sequence), request.symbols)
        if request.regimes and shares is None:
            shares = future.models.models.by_regime(future.past.predicted[0, -steps:])
        return as_frame(columns, rows[-steps:], shares)

    def modelled_means(self, data: Design) -> Values:
        """The one-step predictions of `data.targets`: after any transform and differences."""
        models = self.weighted_for(data)
        past = run_filter(models, data).past
        with float64():
            return exact_law(models, past, data.regressors, self._scale).mean()

    def lawgiver(self, data: Design) -> Lawgiver:
        models = self.weighted_for(data)
        return partial(self._laws, models, data, run_filter(models, data).past)

    def _laws(
        self,
        models: WeightedModels,
        data: Design,
        past: Past,
        rows: RowNumbers,
        horizon: int,
        paths: int | None,
        seed: int,
    ) -> Iterator[Predictive]:
        paths = -(-require_count("paths", 1000 if paths is None else paths, 1) // len(models))
        horizon, seed = require_count("horizon", horizon, 1), require_count("seed", seed)
        models, given = on_user_scale(models, data), untransformed(data)
        laws = predictive_laws(models, given, past, rows, horizon, self._scale, paths, seed)
        return self._watched(laws, given, data)

    def _watched(
        self, laws: Iterable[Predictive], given: Design, data: Design
    ) -> Iterator[Predictive]:
        if not self.warns:
            return iter(laws)
        return watched(laws, given, labels(data).columns.scale, self.leader is not None)

    @property
    def circular(self) -> Bool[np.ndarray, " target"]:
        return are_circular(self.models[0].regimes, len(self._scale))

    @property
    def _estimate(self) -> Switching:
        return (self.leader or self).models[0]

    @cached_property
    def _weighted(self) -> WeightedModels:
        return WeightedModels.of(self._primed, self.weights)

    @cached_property
    def _primed(self) -> list[Switching]:
        if not any(map(has_memory, self._estimate.regimes)):
            return list(self.models)
        with float64():
            rows = as_rows(self.training)
            typical = [np.asarray(typical_of(regime, rows)) for regime in self._estimate.regimes]
        return [Primed.of(model, typical) for model in self.models]

    @cached_property
    def _scale(self) -> Float[np.ndarray, " target"]:
        return scale_of(untransformed(self.training).targets, 0)

    def _labelled(
        self, request: Request, table: Callable[["Forecaster", Request], pd.DataFrame]
    ) -> pd.DataFrame:
        """The `table` of `request`, with the columns of regimes and experts from the leader."""
        if not (request.experts or request.regimes) or len(self.models) == 1:
            return table(self, request)
        if self.leader is None:
            raise ValueError(
                "Regimes differ between starts, so experts= and regimes= need average=1."
            )
        own = table(self, request._replace(experts=False, regimes=False))
        led = table(self.leader, request)
        led[own.columns] = own
        return led


def _answered(request: Request, laws: Iterable[Predictive], data: Design) -> tuple[Answers, Any]:
    """The columns; and if the target drives the transitions, the regimes' shares among the paths."""
    if not (request.regimes and labels(data).columns.feedback):
        return join_blocks(map(request.answer, laws)), None
    columns = join_blocks({**request.answer(law), "regimes": law.regimes()} for law in laws)
    return columns, columns.pop("regimes")
