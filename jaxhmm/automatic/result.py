"""The result of `fit_direct`, and the member of `autofit`'s."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from jaxhmm.automatic import saving
from jaxhmm.automatic.forecaster import Learnt, NetworkForecaster
from jaxhmm.automatic.format3.forecaster import Networks
from jaxhmm.automatic.format3.smoothers import Smoothers
from jaxhmm.automatic.report import facts_of, history_of
from jaxhmm.automatic.settings import DirectOptions
from jaxhmm.automatic.windowed import WindowForecaster
from jaxhmm.data.appending import appended
from jaxhmm.data.bulk import by_place, is_list_of_series
from jaxhmm.data.design import Design
from jaxhmm.results.fit import Fit
from jaxhmm.results.predicting import Predicting, diagnostics_of, residuals_of, total_score
from jaxhmm.results.storage.fits import encode_data
from jaxhmm.results.summary import NOT_FITTED, summarise_facts


@dataclass(frozen=True, eq=False, repr=False)
class DirectFit(Predicting):
    """A network that predicts all the steps of a forecast at once, with the data that it was given.

    `predict`, `forecast`, `evaluate`, `exceedances`, `score`, `residuals`, `diagnostics` and `save` are those
    of `Fit`. Their `data` may hold series that the network never saw, of any scale and length. Nothing is
    simulated but `samples`, so `paths` has no effect. Regimes are numbered from the calmest up. The members
    of `Fit` that need a likelihood or a Markov chain raise an error that says so.
    """

    # The options, and what was learnt. A file of format 3 has other parts, which `_predictor` tells apart.
    _parts: tuple[Any, ...]
    _training: Design
    _appended: Design | None = None

    prior: ClassVar[None] = None
    notes: ClassVar[tuple[str, ...]] = ()

    @property
    def data(self) -> Design:
        """The training data, and any rows that were appended."""
        return self._appended or self._training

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
        return history_of(self._predictor)

    def append(self, rows: Any) -> Self:
        """The same model, with `rows` added to the data, as in `Fit.append`. A series may be new."""
        if is_list_of_series(rows) and self.data.labels.is_panel:
            rows = by_place(rows, self.data.labels.columns.targets[0])
        rows = self._predictor.as_series(rows, self.data)
        return replace(self, _appended=self._predictor.conformed(appended(self.data, rows)))

    def score(self, data: Any = None, *, by_sequence: bool = False) -> Any:
        """The total log-density of the one-step predictions; or `by_sequence`, a Series with each's."""
        return total_score(self._predictor, self._predictor.conformed(data), True, by_sequence)

    def residuals(self, data: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """One-step pseudo-residuals, as for `Fit`."""
        return residuals_of(self._predictor, data, seed)

    def diagnostics(self, data: Any = None, *, lags: int = 10, seed: int = 0) -> pd.DataFrame:
        """The autocorrelations of `residuals` and their tests, as for `Fit`."""
        return diagnostics_of(self._predictor, data, lags, seed)

    def summary(self) -> str:
        """What the network reads, and how it was trained, as text."""
        return summarise_facts(facts_of(self._predictor) | self.appended_facts)

    @property
    def appended_facts(self) -> dict[str, str]:
        """What a summary says of any appended rows."""
        count = len(self.data) - len(self._training)
        return {"Appended": f"{count} row(s), {NOT_FITTED}"} if count else {}

    def __repr__(self) -> str:
        return f"DirectFit({self.data.first.sum():,} series, {len(self.data):,} rows, horizon {self.horizon})"

    @cached_property
    def _predictor(self) -> WindowForecaster:
        parts, data = self._parts, (self._training, self._appended)
        if isinstance(parts[1], Learnt):
            return NetworkForecaster(parts[1], *data)
        kind = Networks if isinstance(parts[0], DirectOptions) else Smoothers
        return kind(parts[-2], parts[-1], *data)

    def _forecaster(self, average: int) -> WindowForecaster:
        if average != 1:
            raise ValueError(
                "average= chooses among a fit's starts. A DirectFit mixes all its members."
            )
        return self._predictor

    def _document(self) -> dict[str, Any]:
        return {"direct": saving.encode(self._parts)} | encode_data(self._training, self._appended)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            is_of_fit = name[0] != "_" and (name in dir(Fit) or name in Fit.__dataclass_fields__)
            reason = (
                ": it predicts from the window before each origin, with no Markov chain and no likelihood "
                "of a whole series. See summary(), score() and evaluate(), or use fit for such a model"
            )
            raise AttributeError(f"A DirectFit has no {name!r}{reason * is_of_fit}.")


def options_behind(result: DirectFit) -> DirectOptions:
    """A panel's smoothing, from a file of format 3, had none."""
    first = result._parts[0]
    return first if isinstance(first, DirectOptions) else DirectOptions(1, max_iterations=0)
