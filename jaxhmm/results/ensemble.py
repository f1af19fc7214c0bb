"""Many models that predict as one."""

import abc
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.sequences import sequence_names
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.scores import trial
from jaxhmm.results.predicting import Predicting


class Ensemble(Predicting):
    """Weighted models, whose predictions are the mixture of theirs.

    It has `predict`, `forecast`, `evaluate`, `exceedances`, `append` and `save`, which are those of `Fit`.

    One from `Fit.posterior` holds draws of the parameters, and has `draws`, `chains`, `params` and
    `divergences`.
    One from `combine` or `autofit` holds whole fits, and has `members`, `weights` and `scores`.

    Attributes:
        method: `"laplace"` or `"nuts"`; or how the fits were weighed, `"stacking"` or `"given"`.
        notes: the warnings that it raised.
    """

    @cached_property
    @abc.abstractmethod
    def _mixture(self) -> Any: ...

    @abc.abstractmethod
    def summary(self) -> str:
        """The ensemble as text, for a terminal or a notebook."""

    @abc.abstractmethod
    def append(self, rows: Any) -> "Ensemble":
        """The same models and weights, with `rows` added to the data, as in `Fit.append`."""

    def score(self, data: Any = None, *, by_sequence: bool = False) -> Any:
        """The total log-density of the one-step predictions; or `by_sequence`, a Series with each's.

        A row that has no prediction, as when one of its lags is missing, adds nothing.
        """
        data = self._mixture.conformed(data)
        each = trial(self._mixture, data, np.arange(len(data)), 1, Sampling()).log_densities
        each = np.where(self._counted(data) & ~np.isnan(each), each, 0)
        if not by_sequence:
            return float(each.sum())
        totals = np.add.reduceat(each, np.flatnonzero(data.first))
        return pd.Series(totals, sequence_names(data), name="log_likelihood")

    def _counted(self, data: Any) -> Any:
        return data.observed

    def _forecaster(self, average: int) -> Predictor:
        if average != 1:
            raise ValueError("average= chooses among a fit's starts. An ensemble mixes its own.")
        return self._mixture
