"""The roles of the inputs, and the units in which those of different series can be compared."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.support.spreads import is_rounding, mean_of

# Series share the units of an input if their usual sizes of it differ by less than this, in logs.
ALIKE = 0.2


class Inputs(NamedTuple):
    """Each role lists places among the design's regressors.

    An input is divided by its usual size in its own series, so a tenth off is the same for a bun as for a
    cake. Then it is standardised over all the series.

    Attributes:
        known, past, constant: those that are known ahead, known up to the origin, and constant within each
            series.
        units: each series' mean size of each, where that is not zero.
        common_units: those for a new series, or NaN where the series differ.
        centres, spreads, lows, highs: of all the values, in those units.
    """

    known: tuple[int, ...]
    past: tuple[int, ...]
    constant: tuple[int, ...]
    units: Float[np.ndarray, "series input"]
    common_units: Float[np.ndarray, " input"]
    centres: Float[np.ndarray, " input"]
    spreads: Float[np.ndarray, " input"]
    lows: Float[np.ndarray, " input"]
    highs: Float[np.ndarray, " input"]

    @classmethod
    def of(cls, data: Design, past: Collection[Hashable]) -> "Inputs":
        terms, values, begins = (
            data.labels.columns.inputs,
            data.regressors,
            np.flatnonzero(data.first),
        )
        lows, highs = np.fmin.reduceat(values, begins), np.fmax.reduceat(values, begins)
        moves = ~is_rounding(np.nan_to_num(highs - lows), np.nan_to_num(highs))
        varying = {term.column for term, own in zip(terms, moves.T, strict=True) if own.any()}
        constant = tuple(i for i, term in enumerate(terms) if term.column not in varying)
        only_past = tuple(i for i, term in enumerate(terms) if term.column in varying & set(past))
        known = tuple(i for i in range(len(terms)) if i not in constant + only_past)

        sizes = np.nan_to_num(np.abs(values))
        counts = np.add.reduceat(sizes > 0, begins, dtype=float)
        logs = np.log(np.where(counts > 0, np.add.reduceat(sizes, begins), np.nan) / counts.clip(1))
        logs[:, list(constant)], logs[:, ~counts.any(0)] = 0, 0
        middle = np.nanmedian(logs, 0)
        units = np.exp(np.where(counts > 0, logs, middle))
        are_alike = np.nanmedian(np.abs(logs - middle), 0) < ALIKE
        relative = values / units.repeat(np.diff(begins, append=len(data)), 0)
        spreads = np.sqrt(mean_of(np.square(relative - mean_of(relative, 0)), 0))
        return cls(
            known,
            only_past,
            constant,
            units,
            np.where(are_alike, np.exp(middle), np.nan),
            np.nanmedian(relative[:: 1 + len(relative) // 100_000], 0) if terms else middle,
            np.where(spreads > 1e-12, spreads, np.inf),
            np.nanmin(lows / units, 0),
            np.nanmax(highs / units, 0),
        )

    def units_of(
        self,
        values: Float[np.ndarray, "row input"],
        begins: Int[np.ndarray, " series"],
        numbers: np.ndarray,
    ) -> Float[np.ndarray, "series input"]:
        """`numbers` are those of the series in training, or -1. A new series may go by its first value."""
        rows = np.where(np.abs(values) > 0, np.arange(len(values))[:, None], len(values))
        first = np.minimum.reduceat(rows, begins)
        is_there = first < np.append(begins[1:], len(values))[:, None]
        own = np.where(is_there, np.abs(np.take_along_axis(values, first * is_there, 0)), 1)
        new = np.where(np.isnan(self.common_units), own, self.common_units)
        return np.where(numbers[:, None] >= 0, self.units[numbers], new)
