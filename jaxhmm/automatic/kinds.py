"""What kind of values a series has."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Whole numbers that are usually this large are as good as continuous.
LARGE_COUNT = 50
# Among at least so many whole numbers, one below zero is a return, and so is this share of them.
LEAST_WITH_RETURNS, MOST_RETURNS = 12, 0.01
# A series is of zeros and ones once a Poisson count with its mean would have shown so many larger values.
EXPECTED_TWOS = 5


class Kinds(NamedTuple):
    """For each series: whether it is of small whole numbers, stops at zero, and stops at one."""

    is_count: Bool[np.ndarray, " series"]
    is_bounded: Bool[np.ndarray, " series"]
    is_binary: Bool[np.ndarray, " series"]

    @classmethod
    def of_windows(cls, values: Float[np.ndarray, "row window"]) -> "Kinds":
        return cls._from_counts(*(each.sum(0) for each in _traits(values)))

    @classmethod
    def of_series(
        cls, values: Float[np.ndarray, " row"], begins: Int[np.ndarray, " series"]
    ) -> "Kinds":
        """Of series that are laid end to end."""
        return cls._from_counts(
            *(np.add.reduceat(each, begins, dtype=np.int32) for each in _traits(values))
        )

    @classmethod
    def _from_counts(
        cls,
        seen: np.ndarray,
        whole: np.ndarray,
        negative: np.ndarray,
        large: np.ndarray,
        positive: np.ndarray,
        beyond_one: np.ndarray,
    ) -> "Kinds":
        returns = np.maximum(MOST_RETURNS * seen, seen >= LEAST_WITH_RETURNS) * (whole == seen)
        is_bounded = negative <= returns
        is_count = is_bounded & (whole == seen) & (2 * large < seen)
        has_no_twos = (beyond_one == 0) & (positive**2.0 > 2 * EXPECTED_TWOS * seen)
        return cls(is_count, is_bounded, is_count & has_no_twos)


def _traits(values: np.ndarray) -> Iterator[np.ndarray]:
    """What `_from_counts` counts, one at a time to spare the memory."""
    yield ~np.isnan(values)
    yield values == np.round(values)
    yield values < 0
    yield values >= LARGE_COUNT
    yield values > 0
    yield values > 1
