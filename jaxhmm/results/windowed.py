"""What the results share that read a window before each origin, and have no filter."""

import abc
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxhmm.data.appending import appended
from jaxhmm.data.bulk import by_place, is_list_of_series
from jaxhmm.data.design import Design, labels
from jaxhmm.direct.windowed import WindowForecaster
from jaxhmm.results.fit import Fit
from jaxhmm.results.predicting import Predicting, diagnostics_of, residuals_of, total_score
from jaxhmm.results.summary import NOT_FITTED


class WindowFit(Predicting):
    """A subclass is a dataclass with the fields `_training` and `_appended`."""

    _training: Design
    _appended: Design | None

    prior: ClassVar[None] = None
    notes: ClassVar[tuple[str, ...]] = ()

    @cached_property
    @abc.abstractmethod
    def _predictor(self) -> WindowForecaster: ...

    @property
    def data(self) -> Design:
        """The training data, and any rows that were appended."""
        return self._appended or self._training

    @property
    def n_obs(self) -> int:
        """The number of values in `data`."""
        return int(np.count_nonzero(~np.isnan(self.data.targets)))

    def append(self, rows: Any) -> Self:
        """The same model, with `rows` added to the data, as in `Fit.append`. A series may be new."""
        if is_list_of_series(rows) and labels(self.data).is_panel:
            rows = by_place(rows, labels(self.data).columns.targets[0])
        return replace(self, _appended=self._predictor.conformed(appended(self.data, rows)))  # pyright: ignore

    def score(self, data: Any = None, *, by_sequence: bool = False) -> Any:
        """The total log-density of the one-step predictions; or `by_sequence`, a Series with each's."""
        return total_score(self._predictor, self._predictor.conformed(data), True, by_sequence)

    def residuals(self, data: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """One-step pseudo-residuals, as for `Fit`."""
        return residuals_of(self._predictor, data, seed)

    def diagnostics(self, data: Any = None, *, lags: int = 10, seed: int = 0) -> pd.DataFrame:
        """The autocorrelations of `residuals` and their tests, as for `Fit`."""
        return diagnostics_of(self._predictor, data, lags, seed)

    def _forecaster(self, average: int) -> WindowForecaster:
        if average != 1:
            raise ValueError(
                f"average= chooses among a fit's starts. A {type(self).__name__} mixes all its members."
            )
        return self._predictor

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            is_of_fit = name[0] != "_" and (name in dir(Fit) or name in Fit.__dataclass_fields__)
            reason = (
                ": it predicts from the window before each origin, with no Markov chain and no likelihood "
                "of a whole series. See summary(), score() and evaluate(), or use fit for such a model"
            )
            raise AttributeError(f"A {type(self).__name__} has no {name!r}{reason * is_of_fit}.")


def appended_rows(result: WindowFit) -> dict[str, str]:
    count = len(result.data) - len(result._training)
    return {"Appended": f"{count} row(s), {NOT_FITTED}"} if count else {}
