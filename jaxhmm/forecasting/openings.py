"""The law of the first regime, for sequences that it was not estimated on.

An estimated law says where the training sequences began, often with certainty. A sequence that
begins elsewhere gets it blended with one uniform pseudo-sequence.
"""

from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import without_names
from jaxhmm.models.stacked import StackedModel
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

Model = TypeVar("Model", Switching, StackedModel)


class LawsByRow(eqx.Module):
    """Stands for a model's `start`, where each sequence takes the law on its first row."""

    laws: Float[Array, "time regime"]

    def __call__(self) -> Float[Array, "1 time regime"]:
        return self.laws[None]


def for_data(model: Switching, data: Design, training: Design) -> Switching:
    """`model`, with the right first regime for each sequence of `data`."""
    if model.start is None or (seen := begins_as_in(training, data)).all():
        return model
    wary: Any = blended(model, 1 / (training.first.sum() + 1))
    if not seen.any():
        return wary
    sequence = np.pad(data.first.cumsum() - 1, (0, padded_length(len(data)) - len(data)))
    laws = np.where(seen[sequence, None], model.start(), wary.start())
    return evolve(model, start=LawsByRow(laws))


def blended(model: Model, doubt: Any) -> Model:
    """`model`, with the share `doubt` of its first regime's law spread evenly."""
    if model.start is None:
        return model
    return evolve(
        model, start=model.start.start((1 - doubt) * model.start() + doubt / model.n_regimes)
    )


def begins_as_in(training: Design, data: Design) -> Bool[np.ndarray, " sequence"]:
    """Which sequences of `data` begin at the time, and with the values, of some one in `training`."""

    def openings(rows: Design) -> list[tuple[str, bytes]]:
        source = labels(rows)
        times = without_names(source.table.index[source.positions[rows.first]], source)
        values = np.hstack([rows.targets[rows.first], rows.regressors[rows.first]])
        values = np.where(np.isnan(values), np.inf, values)
        return [(str(time), row.tobytes()) for time, row in zip(times, values, strict=True)]

    known = set(openings(training))
    return np.array([opening in known for opening in openings(data)])
