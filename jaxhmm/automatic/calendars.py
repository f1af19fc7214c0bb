"""Each series' own seasons, and its count of steps by the clock on the wall."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxhmm.automatic.features.windows import MOST_SPAN
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import without_names
from jaxhmm.data.times.clock import MONTH, Clock
from jaxhmm.data.times.dates import as_dates
from jaxhmm.data.times.seasons import DAY, periods_of

Seasons = tuple[int, int]
NO_SEASONS = 1, 1
# A window holds at least two cycles of a season.
LONGEST_SEASON = MOST_SPAN // 2
# Hours, half hours and quarter hours usually have a week too, and days a year. It does no harm if not.
IMPLIED = {24: 168, 48: 336, 96: 672, 7: 365}
# A series' step is the median of so many of its gaps.
SAMPLED_GAPS = 9


class Times(NamedTuple):
    """Row i of a design is at the time `distinct[codes[i]]`."""

    codes: Int[np.ndarray, " row"]
    distinct: pd.Index

    @classmethod
    def of(cls, data: Design) -> "Times":
        source = data.labels
        index: Any = source.table.index
        if isinstance(index, pd.MultiIndex) and index.nlevels == source.depth + 1:
            codes, distinct = np.asarray(index.codes[-1]), index.levels[-1]
        else:
            codes, distinct = without_names(index, source).factorize()
        return cls(codes if len(codes) == len(data) else codes[source.positions], distinct)

    def seconds(self) -> Float[np.ndarray, " time"] | None:
        """Those of the `distinct` times on the wall, since a Monday's midnight. None if they are no dates."""
        is_dated = self.distinct.nlevels == 1 and as_dates(self.distinct) is not None
        return Clock("seconds").steps(self.distinct) if is_dated else None


class Calendars(NamedTuple):
    """For each series: its two `seasons`, and the `seconds` of its step, which are NaN if it has no dates."""

    seasons: Int[np.ndarray, "series 2"]
    seconds: Float[np.ndarray, " series"]

    @classmethod
    def of(
        cls, data: Design, times: Times, given: Seasons | None, otherwise: Seasons
    ) -> "Calendars":
        """The seasons are those `given`, or else those of each series' dates, or with none `otherwise`."""
        begins, seconds = np.flatnonzero(data.first), times.seconds()
        lengths, steps = np.diff(begins, append=len(data)), np.full(len(begins), np.nan)
        kinds = np.zeros((len(begins), 1))
        if seconds is not None:
            steps = _usual_steps(seconds, times.codes, begins, lengths)
            kinds = np.column_stack(
                [steps, _times_of_the_week(seconds, times.codes, begins, steps)]
            )
        if given is not None:
            return cls(np.tile(given, (len(begins), 1)), steps)
        groups = np.unique(np.nan_to_num(kinds), axis=0, return_inverse=True)[1].ravel()
        each, source = [], data.labels
        for longest in pd.Series(lengths).groupby(groups).idxmax():
            rows = source.positions[begins[longest] :][: lengths[longest]]
            periods = periods_of(without_names(source.table.index[rows], source))
            each.append(as_pair(periods) if periods or seconds is not None else otherwise)
        return cls(np.array(each)[groups], steps)


def as_pair(periods: Sequence[float]) -> Seasons:
    """The two shortest, in whole rows."""
    whole = sorted({round(period) for period in periods if 2 <= period <= LONGEST_SEASON})
    short, long = (*whole, 1, 1)[:2]
    return short, IMPLIED.get(short, 1) if long == 1 else long


def _usual_steps(
    seconds: np.ndarray, codes: np.ndarray, begins: np.ndarray, lengths: np.ndarray
) -> Float[np.ndarray, " series"]:
    """Months differ in length, so a long step is rounded to a number of them. One row has no step."""
    rows = begins + (np.linspace(0, 1, SAMPLED_GAPS)[:, None] * (lengths - 2).clip(0)).astype(int)
    gaps = seconds[codes[np.minimum(rows + 1, begins + lengths - 1)]] - seconds[codes[rows]]
    steps = np.where(lengths > 1, np.median(gaps, 0), np.nan)
    return np.where(steps > 0.9 * MONTH, np.round(steps / MONTH) * MONTH, steps)


def _times_of_the_week(
    seconds: np.ndarray, codes: np.ndarray, begins: np.ndarray, steps: np.ndarray
) -> Int[np.ndarray, " series"]:
    """A bit for each weekday and each hour at which a series has rows, if it has a row most days."""
    days, hours = (seconds // DAY % 7).astype(np.int32), (seconds // 3600 % 24).astype(np.int32)
    return np.bitwise_or.reduceat(((1 << days) | (128 << hours))[codes], begins) * (steps <= DAY)
