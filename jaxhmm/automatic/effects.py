"""What the inputs that are known ahead do to each series. The network forecasts the series without that.

An effect is a line in its input, which may bend and linger. It multiplies a series that stops at zero, and
adds to any other. `effects_fitting.py` estimates it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.automatic.panel import Panel

# No effect multiplies a series by more than e to this power, however far out an input lies.
GREATEST_LOG = 6


class Basis(NamedTuple):
    """Term j is the mean of the standardised input `places[j]` over `spans[j]` slots, less `knots[j]`.

    If it `bends`, it is zero up to its knot, and rises on the far side from the input's median.
    """

    places: Int[np.ndarray, " term"]
    knots: Float[np.ndarray, " term"]
    bends: Bool[np.ndarray, " term"]
    spans: Int[np.ndarray, " term"]

    def __call__(self, panel: Panel) -> Float[np.ndarray, "slot term"]:
        values = trailing_means(panel, self.places, self.spans) - self.knots
        values *= np.where(self.knots < 0, -1, 1)
        return np.where(self.bends, np.maximum(values, 0), values)


def trailing_means(
    panel: Panel, places: np.ndarray, spans: np.ndarray
) -> Float[np.ndarray, "slot term"]:
    """Those of the inputs at these `places`, up to each slot. They are NaN where that slot has no value."""
    values = panel.inputs[:, places]
    for span in np.unique(spans[spans > 1]):
        own = values[:, spans == span]
        sums = panel.trailing_sums(np.nan_to_num(own), span)
        counts = panel.trailing_sums(~np.isnan(own), span)
        values[:, spans == span] = np.where(np.isnan(own), np.nan, sums / counts.clip(1))
    return values


class Effects(NamedTuple):
    """The last row of each array is for a series that the training did not have.

    Attributes:
        weights: of each term, in the log of a series that it `multiplies`, and otherwise in its own units.
        doubts: their covariance.
        events: for each term, about how many times it has changed.
    """

    basis: Basis
    weights: Float[np.ndarray, "series term"]
    doubts: Float[np.ndarray, "series term term"]
    multiplies: Bool[np.ndarray, " series"]
    events: Float[np.ndarray, " term"]

    def of_slots(
        self, panel: Panel, terms: Float[np.ndarray, "slot term"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the factor that make each value from the adjusted one. A missing input gives NaN."""
        numbers = panel.numbers[panel.owners]
        weights = self.weights[numbers]
        return as_change(
            (np.where(weights == 0, 0, terms) * weights).sum(1), self.multiplies[numbers]
        )

    def deviations(
        self, numbers: Int[np.ndarray, " window"], changes: Float[np.ndarray, "step window term"]
    ) -> Float[np.ndarray, "step window"]:
        """The standard error of the effect of these `changes` in the terms."""
        return np.sqrt(np.einsum("swi,wij,swj->sw", changes, self.doubts[numbers], changes).clip(0))


def as_change(effect: np.ndarray, multiplies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logs = np.where(multiplies, effect, 0 * effect).clip(-GREATEST_LOG, GREATEST_LOG)
    return np.where(multiplies, 0 * effect, effect), np.exp(logs)
