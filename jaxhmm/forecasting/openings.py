"""The initial distribution, for sequences that it was not estimated on.

An estimated one says where the training sequences began, often with certainty. A sequence that begins
elsewhere gets it blended with one uniform pseudo-sequence.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.data.design import Design
from jaxhmm.data.sequences import without_names


def even_shares(data: Design, training: Design) -> Float[np.ndarray, " time"] | None:
    """For each row, the share of its sequence's initial distribution that is spread evenly; None for none."""
    if (is_known := begins_as_in(training, data)).all():
        return None
    return ~is_known[data.first.cumsum() - 1] / (training.first.sum() + 1)


def begins_as_in(training: Design, data: Design) -> Bool[np.ndarray, " sequence"]:
    """Which sequences of `data` begin at the time, and with the values, of some one in `training`."""

    def openings(rows: Design) -> list[tuple[str, bytes]]:
        source = rows.labels
        times = without_names(source.table.index[source.positions[rows.first]], source)
        values = np.hstack([rows.targets[rows.first], rows.regressors[rows.first]])
        values = np.where(np.isnan(values), np.inf, values)
        return [(str(time), row.tobytes()) for time, row in zip(times, values, strict=True)]

    known = set(openings(training))
    return np.array([opening in known for opening in openings(data)])
