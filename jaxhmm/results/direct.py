"""The result of `fit_direct`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm.data.design import Design, labels
from jaxhmm.direct import saving
from jaxhmm.direct.forecaster import NetworkForecaster
from jaxhmm.direct.layout import Layout
from jaxhmm.direct.settings import DirectOptions
from jaxhmm.direct.training import CHECK_EVERY, Trained
from jaxhmm.results.summary import summarise_facts
from jaxhmm.results.windowed import WindowFit, appended_rows
from jaxhmm.storage.fits import encode_data


@dataclass(frozen=True, eq=False, repr=False)
class DirectFit(WindowFit):
    """Networks that predict all the steps of a forecast at once, with the data that they were trained on.

    `predict`, `forecast`, `evaluate`, `exceedances`, `score`, `residuals`, `diagnostics` and `save` are those
    of `Fit`, up to the `horizon`. Their `data` may hold series that the networks never saw, of any scale and
    length. Nothing is simulated but `samples`, so `paths` has no effect. Regimes are numbered from the
    calmest up. The members of `Fit` that need a likelihood or a Markov chain raise an error that says so.
    """

    _options: DirectOptions
    _layout: Layout
    _trained: Trained
    _training: Design
    _appended: Design | None = None

    @property
    def horizon(self) -> int:
        """The most steps that it can forecast."""
        return self._layout.horizon

    @property
    def n_params(self) -> int:
        """The number of weights in all the networks."""
        return sum(leaf.size for leaf in jax.tree.leaves(self._trained.networks))

    @property
    def history(self) -> pd.DataFrame:
        """The `validation_loss` by iteration: minus the mean log-density of a step, in the windows' units."""
        losses, first = self._trained.losses, self._trained.iterations[0]
        every = min(CHECK_EVERY, first)
        index = pd.Index(every * np.arange(1, len(losses) + 1), name="iteration")
        return pd.DataFrame({"validation_loss": losses}, index)

    def summary(self) -> str:
        """What the networks read, and how they were trained, as text."""
        layout, options, trained, data = self._layout, self._options, self._trained, self._training
        terms, count = labels(data).columns.inputs, int(data.first.sum())
        kind = (
            "counts"
            if layout.is_count
            else "never negative"
            if layout.is_bounded
            else "real values"
        )
        widths, (first, second) = trained.calibration.widths, trained.iterations

        def named(places: tuple[int, ...]) -> str:
            return ", ".join(dict.fromkeys(str(terms[i].column) for i in places))

        facts = {
            "Model": f"{options.members} network(s) with {options.regimes} regime(s) and hidden layers of "
            f"{' and '.join(map(str, options.hidden))} units, which predict {layout.horizon} step(s) at once",
            "Target": f"{data.target_names[0]}: {kind}",
            "Data": f"{np.count_nonzero(~np.isnan(data.targets)):,} values in {count:,} series",
            "Window": f"the last {layout.lags} values, and summaries of the last {layout.span}",
            "Seasons": ", ".join(map(str, layout.seasons)) or "none",
            "Calendar": "from the dates" * bool(layout.clock),
            "Known ahead": named(layout.known),
            "Past inputs": named(layout.past),
            "Constants": named(layout.constant),
            "Training": f"{first:,} iterations without the last {trained.validation_rows:,} rows, which "
            f"validated them; then {second:,} on all the rows",
            "Calibration": f"scales times {widths[0]:.2f} at the first step and {widths[-1]:.2f} at the "
            f"last; Student-t noise with {trained.calibration.degrees} degrees of freedom",
        }
        return summarise_facts(
            {name: text for name, text in facts.items() if text} | appended_rows(self)
        )

    def __repr__(self) -> str:
        return f"DirectFit({self.data.first.sum():,} series, {len(self.data):,} rows, horizon {self.horizon})"

    @cached_property
    def _predictor(self) -> NetworkForecaster:
        return NetworkForecaster(self._layout, self._trained, self._training, self._appended)

    def _document(self) -> dict[str, Any]:
        parts = saving.encode((self._options, self._layout, self._trained))
        return {"direct": parts} | encode_data(self._training, self._appended)


def options_behind(result: DirectFit) -> DirectOptions:
    return result._options
