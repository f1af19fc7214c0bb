"""The member of a panel's `autofit` that has a simple model for each series."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxhmm.data.design import Design, labels
from jaxhmm.direct import saving
from jaxhmm.direct.layout import Layout
from jaxhmm.direct.smoothers import Shared, SmoothingForecaster
from jaxhmm.results.summary import summarise_facts
from jaxhmm.results.windowed import WindowFit, appended_rows
from jaxhmm.storage.fits import encode_data


@dataclass(frozen=True, eq=False, repr=False)
class SimpleFits(WindowFit):
    """Exponential smoothing of each series, fitted to the window before each origin.

    It has the methods of a `DirectFit`, for any number of steps.
    """

    _layout: Layout
    _shared: Shared
    _training: Design
    _appended: Design | None = None

    def summary(self) -> str:
        """What the models read, as text."""
        layout, terms = self._layout, labels(self._training).columns.inputs
        facts = {
            "Model": "for each series, a mixture of exponential smoothing with no trend, with drifts and "
            "with a damped trend",
            "Target": self._training.target_names[0],
            "Data": f"{self.n_obs:,} values in {self.data.first.sum():,} series",
            "Window": f"the last {layout.span} rows",
            "Seasons": ", ".join(map(str, layout.seasons)) or "none",
            "Inputs": ", ".join(terms[i].name for i in layout.known),
        }
        return summarise_facts({k: text for k, text in facts.items() if text} | appended_rows(self))

    def __repr__(self) -> str:
        return f"SimpleFits({self.data.first.sum():,} series, {len(self.data):,} rows)"

    @cached_property
    def _predictor(self) -> SmoothingForecaster:
        return SmoothingForecaster(self._layout, self._shared, self._training, self._appended)

    def _document(self) -> dict[str, Any]:
        parts = saving.encode((self._layout, self._shared))
        return {"direct": parts} | encode_data(self._training, self._appended)
