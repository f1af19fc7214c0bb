"""From fitted models and new data to tables of predictions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, conform, labels
from jaxhmm.data.future import extended, joined_futures
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.filtering import run_filter
from jaxhmm.forecasting.forecasts import Future
from jaxhmm.forecasting.horizons import predictive_laws, states_ahead
from jaxhmm.forecasting.openings import for_data
from jaxhmm.forecasting.predictive import Predictive, Values
from jaxhmm.forecasting.scores import row_scores
from jaxhmm.forecasting.tables import Request, as_frame, join_blocks
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.compatibility import require_supported
from jaxhmm.models.stacked import count_states
from jaxhmm.models.switching import Switching
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count


@dataclass(frozen=True, eq=False)
class Forecaster:
    """The mixture of `models`, by `weights` or equally. They were estimated on `training`, or given.

    The options of its methods are those of `Fit`'s, and their `data` come from `conformed`.
    """

    models: Sequence[Switching]
    training: Design
    is_estimated: bool = True
    weights: Any = None

    def conformed(self, data: Any) -> Design:
        """A design or a table, laid out like the training data; for None, those."""
        if data is None or data is self.training:
            return self.training
        data = conform(data, labels(self.training).columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        require_supported(self.models[0], data)
        return data

    def models_for(self, data: Design) -> list[Switching]:
        if data is self.training or not self.is_estimated:
            return list(self.models)
        return [for_data(model, data, self.training) for model in self.models]

    def weighted_for(self, data: Design) -> WeightedModels:
        return WeightedModels.of(self.models_for(data), self.weights)

    def predict(
        self, data: Design, request: Request, horizon: int, paths: int | None, seed: int
    ) -> pd.DataFrame:
        self._require_labels(request)
        models = self.weighted_for(data)
        predicted = run_filter(models, data).predicted
        with float64():
            laws = self._laws(models, data, predicted, np.arange(len(data)), horizon, paths, seed)
            columns = join_blocks(map(request.answer, laws))
            if not request.regimes:
                return as_frame(columns, data)
            states = states_ahead(models, data, predicted, horizon)[0]
        return as_frame(columns, data, models.models.by_regime(states))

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
        self._require_labels(request)
        steps, seed = require_count("steps", steps, 1), require_count("seed", seed)
        paths = None if paths is None else require_count("paths", paths, 1)
        first = self.models[0]
        size = count_states(first) + data.regressors.shape[1] + 3 * len(self._scale)
        drawn = max(require_count("samples", samples), paths or 1, 1000 * bool(first.lags))
        require_memory(
            4 * steps * size * drawn,
            f"{drawn:,} path(s) of {steps:,} steps",
            "Ask for fewer steps, paths or samples.",
        )
        tables = []
        for number, rows in enumerate(extended(data, steps, inputs)):
            with float64():
                future = Future(self.weighted_for(rows), rows, steps, seed)
                columns = join_blocks(map(request.answer, future.laws(self._scale, paths)))
                if samples:
                    draws = request.as_values(future.samples(samples, number))
                    columns |= {f"sample{i}": draws[..., i] for i in range(samples)}
            shares = future.models.models.by_regime(future.predicted[0, -steps:])
            tables.append(as_frame(columns, rows[-steps:], shares if request.regimes else None))
        return joined_futures(tables, data)

    def scores(
        self,
        data: Design,
        rows: RowNumbers,
        levels: Sequence[float],
        horizon: int,
        paths: int | None,
        seed: int,
    ) -> dict[str, Values]:
        """The predictions of `rows`, and how good each was."""
        with float64():
            return row_scores(self.laws(data, rows, horizon, paths, seed), data, rows, levels)

    def laws(
        self,
        data: Design,
        rows: RowNumbers,
        horizon: int = 1,
        paths: int | None = None,
        seed: int = 0,
    ) -> Iterator[Predictive]:
        """Use them under `float64()`."""
        models = self.weighted_for(data)
        return self._laws(
            models, data, run_filter(models, data).predicted, rows, horizon, paths, seed
        )

    def _laws(
        self,
        models: WeightedModels,
        data: Design,
        predicted: Any,
        rows: RowNumbers,
        horizon: int,
        paths: int | None,
        seed: int,
    ) -> Iterator[Predictive]:
        paths = -(-require_count("paths", 1000 if paths is None else paths, 1) // len(models))
        horizon, seed = require_count("horizon", horizon, 1), require_count("seed", seed)
        return predictive_laws(models, data, predicted, rows, horizon, self._scale, paths, seed)

    @cached_property
    def _scale(self) -> Float[np.ndarray, " target"]:
        spread = np.array(pd.DataFrame(self.training.targets).std(ddof=0))
        return np.where(spread > 0, spread, 1)

    def _require_labels(self, request: Request) -> None:
        if (request.experts or request.regimes) and len(self.models) > 1:
            raise ValueError(
                "Regimes differ between starts, so experts= and regimes= need average=1."
            )
