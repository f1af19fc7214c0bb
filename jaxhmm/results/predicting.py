"""The predictions of a `Fit` and of an `Ensemble`."""

import abc
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxhmm.data.sequences import last_rows
from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.forecasting.scores import average_scores
from jaxhmm.forecasting.tables import Request, as_levels
from jaxhmm.support.messages import require_count

Numbers = float | Iterable[float]


class Predicting(abc.ABC):
    """Each method takes a design or a table, matched by name, and by default the training data."""

    @abc.abstractmethod
    def _forecaster(self, average: int) -> Forecaster: ...

    def predict(
        self,
        data: Any = None,
        *,
        horizon: int = 1,
        quantiles: Numbers = (),
        exceed: Numbers = (),
        counts: Numbers = (),
        experts: bool = False,
        regimes: bool = False,
        average: int = 1,
        paths: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """For each row, the prediction made `horizon` steps before it: `mean`, and what is asked.

        No later target is used, for the lags or for the regime; inputs count as known. It is exact
        unless some lag is shorter than `horizon`. A row with a needed value missing gets NaN. A
        target of text has no mean, and gets the probability of each symbol, as `P(=rain)`. An
        angle's mean is a direction between -π and π, and its quantiles lie within half a turn of that.

        Args:
            quantiles: levels, giving columns such as `q0.05`.
            exceed: thresholds, giving columns such as `P(>120)`.
            counts: values of a discrete target, giving columns such as `P(=3)`.
            experts: add each regime's own prediction, as `expert0`, `expert1`, …
            regimes: add each regime's probability, as `regime0`, `regime1`, … Under a posterior, these
                and the experts' columns are those of the estimate.
            average: mix the laws of this many of the best starts, with equal weights. Under a prior
                the good starts are mixed already, and this overrides their choice.
            paths, seed: for a simulation; by default 1,000 paths for each row.
        """
        mixture = self._forecaster(average)
        request = Request.parse(mixture.training, quantiles, exceed, counts, experts, regimes)
        return mixture.predict(mixture.conformed(data), request, horizon, paths, seed)

    def forecast(
        self,
        steps: int,
        *,
        inputs: Any = None,
        quantiles: Numbers = (),
        seed: int = 0,
        data: Any = None,
        exceed: Numbers = (),
        counts: Numbers = (),
        experts: bool = False,
        regimes: bool = False,
        samples: int = 0,
        average: int = 1,
        paths: int | None = None,
    ) -> pd.DataFrame:
        """The `steps` rows after the end of `data`, on continued dates.

        A panel gets them for each sequence, under its name, and a list of tables for its last.
        It is exact as long as the lags are known, and simulated from there, by default along up to
        20,000 paths. The other options are those of `predict`.

        Args:
            inputs: the future values of the inputs and transition inputs: a table, a dictionary or
                an array. Rows are matched by their dates or labels, and those with neither are taken
                in order. For a panel, give them by name as the data were, or once for all.
            samples: add this many whole future paths, as `sample0`, `sample1`, …
        """
        mixture = self._forecaster(average)
        request = Request.parse(mixture.training, quantiles, exceed, counts, experts, regimes)
        return mixture.forecast(
            mixture.conformed(data), request, steps, inputs, samples, paths, seed
        )

    def evaluate(
        self,
        data: Any = None,
        *,
        last: int | None = None,
        horizon: int = 1,
        quantiles: Numbers = (0.05, 0.95),
        average: int = 1,
        paths: int | None = None,
        seed: int = 0,
    ) -> pd.Series | pd.DataFrame:
        """Scores of `predict`: `rmse`, `nmse`, `log_score`, `crps`, `pinball` and `coverage`.

        `last` scores only that many final rows, in a panel of each sequence, the earlier ones
        serving as their past. `coverage` is that of the outermost `quantiles`, and `log_score` is
        the mean log-density of whole rows. A target of text gets `log_score` and `accuracy`.
        """
        levels, mixture = as_levels(quantiles), self._forecaster(average)
        data = mixture.conformed(data)
        rows = last_rows(data, require_count("last", len(data) if last is None else last, 1))
        return average_scores(
            mixture.scores(data, rows, levels, horizon, paths, seed), levels, data, mixture.circular
        )
