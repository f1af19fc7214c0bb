"""Files that list one series on each line: its name, and then its values with no times."""

import re
from collections.abc import Callable, Hashable
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data.reading.across import informative, point_out_left_out, series_names
from jaxhmm.data.reading.cells import kind, span
from jaxhmm.data.reading.layout import Body
from jaxhmm.data.reading.missing import with_marks_missing
from jaxhmm.data.reading.splitting import Row, filled_width, is_comment
from jaxhmm.data.reading.unpacking import require_size
from jaxhmm.data.times.dates import divides_years, has_word, speaks_of_time
from jaxhmm.support.messages import DataWarning, warn

FEWEST_STEPS = 6  # Fewer numbers after a name are more often the variables of one observation.
_STEPS = {
    "year": {"months": 12},
    "annual": {"months": 12},
    "quarter": {"months": 3},
    "month": {"months": 1},
    "week": {"days": 7},
    "dai": {"days": 1},
    "half hour": {"minutes": 30},
    "hour": {"hours": 1},
    "minute": {"minutes": 1},
    "second": {"seconds": 1},
}


class Listing(NamedTuple):
    """Each series' labels, indexed by its line; its values; and the text above the first series.

    `after` are the names of the columns that follow the values.
    """

    labels: pd.DataFrame
    values: list[list[str]]
    preamble: list[str]
    after: list[str]


def series_in_rows(rows: list[Row], marks: list[Any], first_step: Any) -> Listing | None:
    """The rows as series, if each has a name of its own, and the columns have only numbers or none.

    Where the header has several runs of steps, `first_step` chooses one.
    """
    filled = (row for row in rows if any(row.cells) and not is_comment(row.cells))
    above: list[Row] = []
    for row in filled:
        is_headed = any(_runs_of_steps(each.cells) for each in above)
        if _is_series(row.cells) and (is_headed or not _runs_of_steps(row.cells)):
            break
        above.append(row)
        if len(above) > 50:
            return None
    else:
        return None
    top = next((i for i, each in enumerate(above) if _runs_of_steps(each.cells)), len(above))
    short = [each for each in above[top + 1 :] if _is_short_series(each.cells)]
    above, data = [each for each in above if each not in short], [*short, row, *filled]
    while filled_width(data[-1].cells) < 3 and not _is_short_series(data[-1].cells):
        data.pop()  # A note.
    packed = all(":" in row.cells[0] for row in data) and _is_value(_unpacked(row.cells[0])[-1])
    if packed:
        data = [Row(line, [*_unpacked(cells[0]), *cells[1:]]) for line, cells in data]
    data = with_marks_missing(data, marks)
    header = next((row.cells for row in above[::-1] if filled_width(row.cells) > 3), None)
    if header is not None and not packed:
        runs = _runs_of_steps(header)
    else:
        at = next((i for i, cell in enumerate(data[0].cells) if _is_value(cell)), 0)
        header, runs = None, [range(at, max(len(row.cells) for row in data))] if at else []
    starts = {header[run.start]: run for run in runs} if header and len(runs) > 1 else {}
    if not runs or first_step not in (None, *starts):
        return None
    steps = runs[0] if first_step is None else starts[first_step]
    columns = header[: steps.start] if header else range(steps.start)
    labels = pd.DataFrame(
        [(row.cells + [""] * steps.start)[: steps.start] for row in data],
        pd.Index([row.line for row in data]),
    )
    stop = steps.stop if starts else None
    values = [row.cells[steps.start : filled_width(row.cells[:stop])] for row in data]
    names = labels.iloc[:, : runs[0].start]
    if names.duplicated().any() or (not packed and not _look_like_series(names, values, header)):
        return None
    if starts and first_step is None:
        choices = " or ".join(f"time={name!r}" for name in starts)
        raise ValueError(
            f"Each line seems to be a series, but the header has {len(runs)} runs of steps. Give the "
            f"first step of the one to read: {choices}."
        )
    labels.columns = [name or i for i, name in enumerate(columns)]
    after = header[steps.stop : filled_width(header)] if header else []
    return Listing(labels, values, [" ".join(row.cells) for row in above], after)


def as_columns(listing: Listing, typed: Callable[[Body], pd.DataFrame]) -> pd.DataFrame:
    """A column for each series. They are dated if the file gives their starts and their frequency."""
    labels, lengths = listing.labels, [len(each) for each in listing.values]
    require_size(8 * len(lengths) * max(lengths))
    # The numbers are read before the turn, so that a message names the file's own line.
    cells = [cell for each in listing.values for cell in each]
    body = pd.DataFrame({"value": cells}, labels.index.repeat(lengths), dtype=object)
    numbers = typed(Body(body, {"value": "number"}, [])).reindex(columns=["value"])
    values = np.split(numbers["value"].to_numpy(float), np.cumsum(lengths)[:-1])
    names, used = series_names(labels if len(labels) > 1 else labels.iloc[:, :1])
    times, starts = _times(listing)
    unused = [name for name in informative(labels) if name not in (*used, starts)]
    point_out_left_out(
        [*unused, *listing.after], "are neither the steps nor the names of the series"
    )
    if times is None:
        warn(
            f"Each line was read as a series, and became one of {len(names)} column(s). No time was "
            "found, so their steps are numbered. To keep the rows as they are, give time=False.",
            DataWarning,
        )
        return pd.DataFrame(dict(zip(names, map(pd.Series, values), strict=True)))
    index = times[0].append(times[1:]).unique().sort_values().rename("time")
    require_size(8 * len(lengths) * len(index))
    return pd.DataFrame(dict(zip(names, map(pd.Series, values, times), strict=True)), index)


def _is_value(cell: str) -> bool:
    return kind(cell) in ("number", "missing")


def _is_series(cells: list[str]) -> bool:
    if filled_width(cells) < 2 or kind(cells[0]) != "text":
        return False
    last = cells[: filled_width(cells)][-FEWEST_STEPS + 1 :]
    return len(cells) >= FEWEST_STEPS and all(map(_is_value, last[1:]))


def _is_short_series(cells: list[str]) -> bool:
    kinds = [kind(cell) for cell in cells]
    return kinds[0] == "text" and "number" in kinds and all(map(_is_value, cells[1:]))


def _unpacked(cell: str) -> list[str]:
    """The labels and the first value, where colons part them. A time of day keeps its own."""
    return re.findall(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?=:)|[^:]+", cell)


def _runs_of_steps(header: list[str]) -> list[range]:
    """Where the names only count the columns, as V2, V3 or 1, 2 do after the labels.

    One run that other columns follow is likelier to be some variables among others.
    """

    def count(position: int) -> tuple[str, int] | None:
        found = re.fullmatch(r"(\D*)(\d+)", header[position])
        return (found[1], int(found[2]) - position) if found else None

    runs, width = [], filled_width(header)
    for key, group in groupby(range(width), count):
        places = list(group)
        run = range(max(places[0], 1), places[-1] + 1)
        if key and key[1] + places[0] <= 2 and len(run) >= FEWEST_STEPS:
            runs.append(run)
    return runs if len(runs) > 1 or (runs and runs[0].stop == width) else []


def _look_like_series(labels: Any, values: list[list[str]], header: list[str] | None) -> bool:
    """Whether the rows are series and not times: the labels are no times, and the shape agrees."""
    for i, column in labels.items():
        name = header[i] if header else ""
        if has_word(name, "start|starting|first"):
            continue
        if speaks_of_time(name) or divides_years(None, column) or all(map(span, column)):
            return False
    steps = max(map(len, values))
    if steps < FEWEST_STEPS or not all(kind(cell) == "text" for cell in labels[0]):
        return False
    if not all(_is_value(cell) for each in values[:20] for cell in each[:2]):
        return False
    stems = labels[0].str.extract(r"^([^\W\d]+)0*1$")[0].iloc[:1].dropna()
    if any(speaks_of_time(stem) and len(stem) > 1 for stem in stems):
        return False
    # Series of different lengths lack values at their ends, and hardly anywhere else.
    known = [
        [kind(cell) != "missing" for cell in each] for each in values[:: 1 + len(values) // 100]
    ]
    is_ragged = len(set(map(sum, known))) > 2 and all(each == sorted(each)[::-1] for each in known)
    return steps >= len(values) or is_ragged or (header is not None and len(stems) > 0)


def _times(listing: Listing) -> tuple[list[pd.DatetimeIndex] | None, Hashable]:
    """Those of each series, and the column of labels that gives their starts."""
    words = "\n".join(listing.preamble).replace("_", " ").casefold()
    found = re.search(rf"frequency\W+(\d*) ?({'|'.join(_STEPS)})", words)
    pattern = r"^(\d{4}-\d\d-\d\d)(?:[ T](\d\d)\D(\d\d)\D(\d\d))?$"
    for name, column in listing.labels.items() if found else ():
        parts = column.str.extract(pattern).fillna({1: "00", 2: "00", 3: "00"})
        written = parts[0] + " " + parts[1] + ":" + parts[2] + ":" + parts[3]
        starts = pd.to_datetime(written, format="ISO8601", errors="coerce")
        if found and starts.notna().all():
            step: Any = {unit: n * int(found[1] or 1) for unit, n in _STEPS[found[2]].items()}
            pairs = zip(starts, map(len, listing.values), strict=True)
            return [_run(start, count, step) for start, count in pairs], name
    return None, None


def _run(start: pd.Timestamp, count: int, step: dict[str, Any]) -> pd.DatetimeIndex:
    if "months" not in step:
        return pd.date_range(start, periods=count, freq=pd.Timedelta(**step))
    day = 31 if start.is_month_end else start.day
    return pd.date_range(start, periods=count, freq=pd.DateOffset(day=day, **step))
