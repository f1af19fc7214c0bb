"""The series that leave a panel: those that have ended, and those that the user drops."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import sequence_edges, sequence_names, take, too_short
from jaxhmm.data.stacked import Flags
from jaxhmm.data.times.clock import DAY, WEEK, Clock
from jaxhmm.data.times.dates import as_dates
from jaxhmm.support.messages import DataWarning, as_python, require_known, row_name, warn

# One name; or a list of them; or the values of some columns of `by`, as `{column: values}`.
Names = Hashable | Iterable[Hashable] | Mapping[Hashable, Any]

# A series is merely late if it is behind by no more than so many of its own steps, or so many seconds.
# The half allows for months of unequal lengths.
LATE_STEPS, LATE_SECONDS = 3.5, 2 * WEEK
# A date is a panel's present if so many times as many series end on it as on any long before it.
CROWDED = 3


def have_ended(data: Design) -> Flags:
    """Which series of a dated panel end long before its last date, where that is the panel's present.

    It is the present if half the series reach it or are merely late; or, as in a catalogue with more old
    products than current ones, if far more end on it than on any old date. Otherwise the series' dates are
    taken to be unrelated, and none has ended.
    """
    source, edges = data.labels, sequence_edges(data)
    none = np.zeros(len(edges) - 1, bool)
    if len(none) < 2 or source.columns.continuous_time is not None:
        return none
    if (found := _dates_of_panel(data)) is None:
        return none
    dates, codes = found
    begins, ends = source.positions[edges[:-1]], source.positions[edges[1:] - 1]
    begins = begins - source.columns.longest_lag
    firsts, lasts = Clock("seconds").steps(dates)[codes[[begins, ends]]]
    steps = (lasts - firsts) / (ends - begins).clip(1)
    steps[steps == 0] = steps.max()  # One row shows no step.
    behind = lasts.max() - lasts
    if not (ended := behind > np.maximum(LATE_STEPS * steps, LATE_SECONDS)).any():
        return none
    crowd = np.unique(lasts[ended], return_counts=True)[1].max()
    has_present = ended.mean() <= 0.5 or np.count_nonzero(behind == 0) >= CROWDED * crowd
    return ended if has_present else none


def still_running(data: Design) -> Design:
    """`data` without the series that `have_ended`, which a warning names."""
    if not (ended := have_ended(data)).any():
        return data
    names = sequence_names(data)[ended].tolist()
    warn(
        f"{len(names):,} series ended long before the others, and get no forecast: {few(names)}. To "
        f"forecast one from its own end, pass its rows as data=. To be rid of one, use "
        f"drop(names={as_python(names[:1])}).",
        DataWarning,
    )
    return take(data, np.flatnonzero(~ended[data.first.cumsum() - 1]))


def warn_of_a_leap(before: Design, after: Design, counts_as_zero: bool) -> None:
    """Of appended rows that follow a long silence of a whole panel, as one mistyped date makes them.

    If a date with no row `counts_as_zero`, so does a forgotten file. Any silence longer than all before it
    is then pointed out.
    """
    earlier, later = _dates_of_panel(before), _dates_of_panel(after)
    if after.first.sum() < 2 or earlier is None or later is None or len(earlier[0]) < 2:
        return
    (old, _), (new, codes) = earlier, later
    known, seconds = np.sort(Clock("seconds").steps(old)), Clock("seconds").steps(new)
    codes = codes[after.labels.positions]
    heard = np.flatnonzero(np.bincount(codes, np.abs(after.targets[:, 0]) > 0, len(new)))
    heard = heard[seconds[heard].argsort()]
    is_new, step = seconds[heard] > known[-1], np.diff(known).max()
    limit = max(LATE_STEPS * step, LATE_SECONDS)
    if counts_as_zero:
        limit = min(limit, np.diff(seconds[heard[~is_new]]).max(initial=step) + step / 2)
    silences = np.diff(seconds[heard[is_new]], prepend=known[-1])
    if (is_long := silences > limit).any():
        date, days = new[heard[is_new][is_long.argmax()]], silences[is_long][0] / DAY
        warn(
            f"A row is dated {row_name(date)}, after {days:.3g} days in which no series has a value but "
            "zero. Forecasts now go on from the last date. If that date is a mistake, or some days' rows "
            "were forgotten, append the right rows to the earlier result.",
            DataWarning,
        )


def _dates_of_panel(data: Design) -> tuple[Any, np.ndarray] | None:
    """Its distinct dates, and the place among them of each row of its table; or None if it has none."""
    source, index = data.labels, data.labels.table.index
    if not (source.is_panel and isinstance(index, pd.MultiIndex)):
        return None
    if index.nlevels > source.depth + 1 or (dates := as_dates(index.levels[-1])) is None:
        return None
    return dates, np.asarray(index.codes[-1])


def all_names(data: Design) -> pd.Index:
    """Those of a panel's series, and then of any that are still too short to have a row."""
    names, short = sequence_names(data), too_short(data)
    return names.append(short) if len(short) else names


def named(data: Design, names: Names) -> list[Hashable]:
    """The series of a panel that the user's `names` stand for."""
    if not data.labels.is_panel:
        raise ValueError("drop takes series out of a panel, and these data have no named series.")
    known = all_names(data)
    if isinstance(names, Mapping):
        chosen = np.full(len(known), bool(names))
        for column, values in names.items():
            require_known("column of by", column, known.names)
            own = known.get_level_values(known.names.index(column))
            for value in (values := as_list(values)):
                require_known(str(column), value, own.unique())
            chosen &= own.isin(values)
        if not chosen.any():
            raise ValueError(f"No series has {as_python(dict(names))}.")
        return known[chosen].tolist()
    is_one = isinstance(names, tuple) and known.nlevels > 1 and not isinstance(names[0], tuple)
    listed, choices = [names] if is_one else as_list(names), dict.fromkeys(known)
    for name in listed:
        if known.nlevels > 1 and name not in choices:
            _refuse_part_of_a_name(name, known)
        require_known("series", name, choices)
    return listed


def _refuse_part_of_a_name(name: Hashable, known: pd.Index) -> None:
    for level, column in enumerate(known.names):
        if name in known.unique(level):
            raise ValueError(
                f"{as_python(name)!r} is only a part of a series' name. For all the series that have "
                f"it, give { {column: as_python(name)} }."
            )


def dropped(data: Design, names: Sequence[Hashable]) -> Design:
    """A panel without the series of these `names`, even in its table."""
    source = data.labels
    index, openings = source.table.index, source.table_openings()
    leaves = index[openings].droplevel(list(range(source.depth, index.nlevels))).isin(names)
    if not leaves.any():
        return data
    stays = ~leaves.repeat(np.diff(openings, append=len(index)))
    if not len(rows := np.flatnonzero(stays[source.positions])):
        raise ValueError("That would drop every series.")
    part, steps = take(data, rows), None if source.steps is None else source.steps[stays]
    positions = (stays.cumsum() - 1)[part.labels.positions]
    source = source._replace(table=source.table.loc[stays], positions=positions, steps=steps)
    return part.with_labels(source, part.first)


def few(names: Sequence[Hashable]) -> str:
    """The first of some `names`, for a message."""
    listed = ", ".join(map(repr, as_python(names[:5])))
    return f"{listed}, …" if len(names) > 5 else listed
