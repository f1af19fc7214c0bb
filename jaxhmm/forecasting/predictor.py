"""What makes predictions: the draws of one model, or a pool of different ones."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.forecasting.scores import row_scores
from jaxhmm.forecasting.tables import Answers, Request, join_blocks
from jaxhmm.forecasting.weighted_draws import WeightedDraws
from jaxhmm.support.compiling import float64

# From rows, a horizon, a number of paths and a seed, to the laws of those rows in blocks.
Lawgiver = Callable[[RowNumbers, int, int | None, int], Iterator[Predictive]]


class Predictor(abc.ABC):
    """The options of its methods are those of `Fit`'s, and their `data` come from `conformed`."""

    training: Design

    @abc.abstractmethod
    def conformed(self, data: Any) -> Design:
        """A design or a table, laid out like the training data; for None, those."""

    @abc.abstractmethod
    def lawgiver(self, data: Design) -> Lawgiver:
        """It filters `data` once. Use it, and its laws, under `float64()`."""

    @abc.abstractmethod
    def predict(
        self, data: Design, request: Request, horizon: int, paths: int | None, seed: int
    ) -> pd.DataFrame: ...

    @abc.abstractmethod
    def forecast(
        self,
        data: Design,
        request: Request,
        steps: int,
        inputs: Any,
        samples: int,
        paths: int | None,
        seed: int,
    ) -> pd.DataFrame: ...

    @property
    @abc.abstractmethod
    def circular(self) -> Bool[np.ndarray, " target"]: ...

    def answers(
        self,
        data: Design,
        rows: RowNumbers,
        request: Request,
        horizon: int,
        paths: int | None,
        seed: int,
    ) -> Answers:
        """The predictions of `rows`."""
        with float64():
            return join_blocks(map(request.answer, self.lawgiver(data)(rows, horizon, paths, seed)))

    def scores(
        self,
        data: Design,
        rows: RowNumbers,
        request: Request,
        horizon: int,
        paths: int | None,
        seed: int,
    ) -> Answers:
        """The predictions of `rows`, and how good each was."""
        with float64():
            return row_scores(
                self.lawgiver(data)(rows, horizon, paths, seed), untransformed(data), rows, request
            )

    def trial(
        self,
        data: Design,
        rows: RowNumbers,
        horizon: int = 1,
        paths: int | None = None,
        seed: int = 0,
    ) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "row target"]]:
        """The log-density of each of `rows` under its prediction, and that prediction's mean."""
        targets, scores, means = untransformed(data).targets[rows], [], []
        with float64():
            for law in self.lawgiver(data)(rows, horizon, paths, seed):
                begin = sum(map(len, scores))
                scores.append(law.log_density(targets[begin : begin + len(law.valid)]))
                means.append(_steady_mean(law))
        return np.concatenate(scores), np.concatenate(means)


def _steady_mean(law: Any) -> Float[np.ndarray, "row target"]:
    if not isinstance(law, Predictive) or law.draws is None:
        return law.mean()
    draws = np.concatenate(np.asarray(law.draws)[:, : len(law.valid)], 2)
    means, _ = WeightedDraws(draws, np.full((1, draws.shape[2]), 1 / draws.shape[2])).fenced_mean()
    return np.where(law.valid[:, None], means, np.nan)
