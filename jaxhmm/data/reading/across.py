"""Files with a series on each line, which are turned so that each series is a column.

Either the header is a run of times, or there are no times: the header only counts, or is absent.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from itertools import chain, groupby, islice, pairwise
from statistics import mode
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data.reading.cells import Row, filled, kind, split_suffix
from jaxhmm.data.reading.formats import require_size
from jaxhmm.data.reading.layout import MAX_COLUMNS, PREAMBLE_ROWS, Body
from jaxhmm.data.times.dates import as_dates, divides_years, holds_days, is_dated
from jaxhmm.data.times.forms import CLOCK, MONTHS, has_word, says, span, speaks_of_time
from jaxhmm.support.messages import DataWarning, warn

FEWEST_STEPS = 6  # Fewer numbers after a name are more often the variables of one observation.
# The frequencies that a .tsf file states.
_MONTHS_APART = {"year": 12, "annual": 12, "quarter": 3, "month": 1}
_SECONDS_APART = {
    "week": 604_800,
    "dai": 86_400,
    "half hour": 1800,
    "hour": 3600,
    "minute": 60,
    "second": 1,
}

ReadNumbers = Callable[[Body], pd.DataFrame]


class Listing(NamedTuple):
    """Each series' labels, indexed by its line; its values; and the text above the first series.

    `after` are the names of the columns that follow the values.
    """

    labels: pd.DataFrame
    values: list[list[str]]
    preamble: str
    after: list[str]


def header_of_times(rows: list[Row]) -> Row | None:
    """The header, if it is a run of times and each row below it is a series with a name."""
    rows = filled(rows[:PREAMBLE_ROWS])
    for i, row in enumerate(rows[:-1]):
        if not (at := _run_of_times(row.cells)):
            continue
        above = ({each.at(j) for j in at[-2:]} for each in rows[:i])
        if any(len(names) > 1 and set(map(kind, names)) == {"text"} for names in above):
            return None  # Below a row of names, times are data.
        below = next((each for each in rows[i + 1 :] if len(each.cells) >= at[-1]), None)
        if below is None or _run_of_times(below.cells):
            continue
        # R leaves out the corner, so that its header is one cell short.
        labels = below.cells[: at[0] or max(0, len(below.cells) - len(row.cells))]
        if not labels and len(at) > 2 and not any(map(span, below.cells)):
            return row
        if "text" in map(kind, labels) and kind(labels[0]) != "time":
            return row
    return None


def turned(cells: pd.DataFrame, header: Row, read: ReadNumbers) -> pd.DataFrame:
    """A column of the times in `header`, and then one for each row of `cells`."""
    if not (at := _run_of_times(list(cells))):
        raise ValueError(f"Time runs across line {header.line}, but the rows below do not fit it.")
    if len(cells) > MAX_COLUMNS:
        raise ValueError(
            f"Time runs across the file, which has over {MAX_COLUMNS:,} series; that is the limit."
        )
    steps = cells.iloc[:, at]
    values = _numbers(cells.index, steps.to_numpy().tolist(), read)
    names, used = _series_names(cells.iloc[:, : at[0]])
    others = _informative(cells.drop(columns=[*steps, *used]))
    point_out_left_out(others, "are not times like the rest, and do not name the series")
    table = pd.DataFrame(np.transpose(values), pd.Index([header.line] * len(at)), pd.Index(names))
    point_out_left_out(list(table.columns[table.isna().all()]), "hold no value")
    table, times = table.dropna(axis=1, how="all"), list(map(_time, steps))
    name = "year" if span(times[0]) == "year" else "time"
    table.insert(0, name, np.array(times, int if times[0].isdecimal() else object))
    return table


def series_in_rows(rows: list[Row], first_step: object) -> Listing | None:
    """The rows as series, if each has a name of its own, and the columns have only numbers or none.

    Where the header has several runs of steps, `first_step` chooses one.
    """
    head = filled(islice((row for row in rows if not row.is_comment), PREAMBLE_ROWS))[:50]
    top = next((row.line for row in head if _runs_of_steps(row)), np.inf)
    first = next((row for row in head if row.line != top and _is_series(row)), None)
    if first is None:
        return None
    # A short series is known only by its place, between the header and the first long one.
    above = [r for r in head if r.line < first.line and not (r.line > top and _is_short_series(r))]
    data = [row for row in filled(rows) if row not in above]
    while data[-1].width < 3 and not _is_short_series(data[-1]):
        data.pop()  # A note.
    packed = all(":" in row.cells[0] for row in data) and _is_value(_unpacked(first.cells[0])[-1])
    if packed:
        data = [Row(line, [*_unpacked(cells[0]), *cells[1:]]) for line, cells in data]
    header = None if packed else next((row for row in above[::-1] if row.width > 3), None)
    at = next((i for i, cell in enumerate(data[0].cells) if _is_value(cell)), 0)
    runs = _runs_of_steps(header) if header else [range(at, MAX_COLUMNS)] if at else []
    starts = {header.cells[run.start]: run for run in runs} if header and len(runs) > 1 else {}
    if not runs or first_step not in (None, *starts):
        return None
    steps = starts.get(str(first_step), runs[0])
    labels = pd.DataFrame(
        [[row.at(i) for i in range(steps.start)] for row in data],
        pd.Index([row.line for row in data]),
    )
    values = [
        Row(line, cells[steps.start : steps.stop if starts else None]) for line, cells in data
    ]
    values = [row.cells[: row.width] for row in values]
    names = labels.iloc[:, : runs[0].start]
    if names.duplicated().any() or not (packed or _look_like_series(names, values, header)):
        return None
    if starts and first_step is None:
        choices = " or ".join(f"time={name!r}" for name in starts)
        raise ValueError(
            f"Each line seems to be a series, but the header has {len(runs)} runs of steps. Give the "
            f"first step of the one to read: {choices}."
        )
    labels = labels.rename(columns=lambda i: (header and header.at(i)) or i)
    after = header.cells[steps.stop : header.width] if header else []
    return Listing(labels, values, "\n".join(" ".join(row.cells) for row in above), after)


def as_columns(listing: Listing, read: ReadNumbers) -> pd.DataFrame:
    """A column for each series. They are dated if the file gives their starts and their frequency."""
    labels = listing.labels
    require_size(8 * len(labels) * max(map(len, listing.values)))
    values = _numbers(labels.index, listing.values, read)
    names, used = _series_names(labels if len(labels) > 1 else labels.iloc[:, :1])
    times, starts = _stated_times(listing)
    unused = [name for name in _informative(labels) if name not in (*used, starts)]
    point_out_left_out(unused + listing.after, "are neither the steps nor the names of the series")
    if not times:
        warn(
            f"Each line was read as a series, and became one of {len(names)} column(s). No time was "
            "found, so their steps are numbered. To keep the rows as they are, give time=False.",
            DataWarning,
        )
        return pd.DataFrame(dict(zip(names, map(pd.Series, values), strict=True)))
    index = times[0].append(times[1:]).unique().sort_values().rename("time")
    require_size(8 * len(labels) * len(index))
    return pd.DataFrame(dict(zip(names, map(pd.Series, values, times), strict=True)), index)


def point_out_left_out(columns: Sequence[Hashable], reason: str) -> None:
    if columns:
        listed = ", ".join(map(repr, columns[:10])) + (", …" if len(columns) > 10 else "")
        warn(f"Column(s) {listed} {reason}. They were left out.", DataWarning)


def point_out_across(table: pd.DataFrame) -> None:
    """Where the columns may be one series' months, or as well several series, the user decides."""
    if is_dated(table.index) or table.empty:
        return
    names = [name[:3] if name.isalpha() else name for name in map(str.casefold, map(str, table))]
    forms = [list(MONTHS)]
    # Numbers and codes stand for parts of a year only in a table of years.
    if span(str(table.index[0])) == "year" or "yea" in names:
        codes = ["{}", "{:02}", "m{}", "m{:02}"] if len(names) < 16 else []
        forms += [[code.format(i) for i in range(1, 13)] for code in codes]
        forms += [[code.format(i) for i in range(1, 5)] for code in ("q{}", "qtr{}")]
    for form in forms:
        at = names.index(form[0]) if form[0] in names else 0
        if names[at : at + len(form)] == form:
            return warn(
                f"The {'months' if len(form) == 12 else 'quarters'} seem to run across the table, "
                "which was kept as it is. If they are one series, it is "
                f"table.iloc[:, {at}:{at + len(form)}].to_numpy().ravel().",
                DataWarning,
            )
    if table.index.name is None and len(run := _run_of_times(list(table))) > 2:
        warn(
            f"Time seems to run across the table, from column {table.columns[run[0]]!r}, but it was "
            f"kept as it is. With a row for each time, it is table.iloc[:, {run[0]}:{run[-1] + 1}].T.",
            DataWarning,
        )


def _numbers(lines: pd.Index, series: list[list[str]], read: ReadNumbers) -> list[np.ndarray]:
    """Each series' values. They are read before the turn, so that a message names the file's own line."""
    lengths = list(map(len, series))
    cells = pd.DataFrame({"value": list(chain(*series))}, lines.repeat(lengths), dtype=object)
    numbers = read(Body(cells, {"value": "number"}, [])).reindex(columns=["value"])
    return np.split(numbers["value"].to_numpy(float), np.cumsum(lengths)[:-1])


def _series_names(labels: pd.DataFrame) -> tuple[list[Hashable], list[Hashable]]:
    """From the first column of words that tells the rows apart, or else from all that vary.

    The columns that were used come second.
    """
    if labels.empty:
        return list(range(len(labels))), []
    for name, column in labels.items():
        if column.is_unique and all(kind(cell) != "number" and cell for cell in column):
            return [str(cell) for cell in column], [name]
    varying = labels.loc[:, labels.nunique() > 1]
    names = pd.Index([" ".join(cells).strip() for cells in varying.to_numpy()])
    if names.has_duplicates:
        raise ValueError(
            f"Time runs across the file, and the series on line {labels.index[names.duplicated()][0]} "
            "has the name of an earlier one. Rename it."
        )
    return list(names), list(varying)


def _informative(cells: pd.DataFrame) -> list[Hashable]:
    """The columns that hold numbers, or differ between rows. One word for all is only a title."""
    return [n for n, each in cells.items() if each.nunique() > 1 or kind(each.iloc[0]) == "number"]


def _time(name: Hashable) -> str:
    """Without what may decorate a year: X2001, Y2001, 2001 [YR2001] or 2001 (p)."""
    if not isinstance(name, str):  # The position of a column that has no name.
        return ""
    return split_suffix(re.sub(r"^(?:X|Y|YR|FY)(?=\d{4}$)| \[YR\w+\]$", "", name))[0]


def _run_of_times(names: Sequence[Hashable]) -> list[int]:
    """The positions of the names that are times, if these are distinct and most of the row."""
    times = Row(0, list(map(_time, names)))
    spans = {
        i: span(c) for i, c in enumerate(times.cells) if span(c) and not re.fullmatch(CLOCK, c)
    }
    if len(spans) < 2:
        return []
    usual = mode(spans.values())
    at = [i for i in spans if spans[i] == usual]
    run, after = [times.cells[i] for i in at], times.width - 1 - at[-1]
    if len(set(run)) < max(2, len(run)) or 2 * len(run) <= at[-1] - at[0] or after >= len(at) - 1:
        return []
    if "number" in map(kind, times.cells[: at[0]]):
        return []
    if all(cell.isdecimal() for cell in run):
        steps = [int(b) - int(a) for a, b in pairwise(run)]
        # Numbers such as 1987 and 2003 are years only if they are in order, and look planned.
        planned = {1, 5, 10} & set(map(abs, steps)) or len(run[0]) > 4 or says(names[0], "time")
        return at if planned and (min(steps) > 0 or max(steps) < 0) else []
    return at


def _runs_of_steps(header: Row) -> list[range]:
    """Where the names only count the columns, as V2, V3 or 1, 2 do after the labels.

    One run that other columns follow is likelier to be some variables among others.
    """

    def count(position: int) -> tuple[str, int] | None:
        found = re.fullmatch(r"(\D*)(\d+)", header.cells[position])
        return (found[1], int(found[2]) - position) if found else None

    runs = []
    for key, group in groupby(range(header.width), count):
        places = list(group)
        run = range(max(places[0], 1), places[-1] + 1)
        if key and key[1] + places[0] <= 2 and len(run) >= FEWEST_STEPS:
            runs.append(run)
    return runs if len(runs) > 1 or (runs and runs[0].stop == header.width) else []


def _is_value(cell: str) -> bool:
    return kind(cell) in ("number", "missing")


def _is_series(row: Row) -> bool:
    """Whether a long row begins with a name, and ends in values."""
    last = row.cells[: row.width][1 - FEWEST_STEPS :][1:]
    is_long = len(row.cells) >= FEWEST_STEPS and row.width > 1
    return is_long and kind(row.cells[0]) == "text" and all(map(_is_value, last))


def _is_short_series(row: Row) -> bool:
    first, *others = map(kind, row.cells)
    return first == "text" and set(others) - {"missing"} == {"number"}


def _unpacked(cell: str) -> list[str]:
    """The labels and the first value, where colons part them. A time of day keeps its own."""
    return re.findall(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?=:)|[^:]+", cell)


def _look_like_series(labels: pd.DataFrame, values: list[list[str]], header: Row | None) -> bool:
    """Whether the rows are series and not times: the labels are no times, and the shape agrees."""
    for i, (_, column) in enumerate(labels.items()):
        name = header.at(i) if header else ""
        are_times = speaks_of_time(name) or divides_years(None, column) or all(map(span, column))
        if are_times and not has_word(name, "start|starting|first"):
            return False
    steps, stem = max(map(len, values)), re.fullmatch(r"([^\W\d]+)0*1", labels.iloc[0, 0])
    if steps < FEWEST_STEPS or set(map(kind, labels[0])) != {"text"}:
        return False
    if stem and len(stem[1]) > 1 and speaks_of_time(stem[1]):  # Such as week_1.
        return False
    if not all(_is_value(cell) for each in values[:20] for cell in each[:2]):
        return False
    # Series of different lengths lack values at their ends, and hardly anywhere else.
    known = [[kind(c) != "missing" for c in each] for each in values[:: 1 + len(values) // 100]]
    is_ragged = len(set(map(sum, known))) > 2 and all(each == sorted(each)[::-1] for each in known)
    return steps >= len(values) or is_ragged or bool(header and stem)


def _stated_times(listing: Listing) -> tuple[list[pd.DatetimeIndex], Hashable]:
    """Each series' times, if the file states a frequency; and the column of labels with their starts."""
    units = "|".join([*_MONTHS_APART, *_SECONDS_APART])
    words = listing.preamble.replace("_", " ").casefold()
    if not (stated := re.search(rf"frequency\W+(\d*) ?({units})", words)):
        return [], None
    count, unit = int(stated[1] or 1), stated[2]

    def run(start: pd.Timestamp, values: list[str]) -> pd.DatetimeIndex:
        if unit in _SECONDS_APART:
            step = pd.Timedelta(seconds=count * _SECONDS_APART[unit])
        else:
            day = 31 if start.is_month_end else start.day
            step = pd.DateOffset(day=day, months=count * _MONTHS_APART[unit])
        return pd.date_range(start, periods=len(values), freq=step)

    for name, column in listing.labels.items():
        written = column.str.replace(r"([ T]\d\d)\D(\d\d)\D(\d\d)$", r"\1:\2:\3", regex=True)
        if holds_days(written) and not (starts := as_dates(pd.Index(written))).hasnans:
            return list(map(run, starts, listing.values)), name
    return [], None
