"""Tables whose time runs across the columns."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from jaxhmm.data.reading.blocks import cell_at
from jaxhmm.data.reading.cells import CLOCK, kind, span, split_mark
from jaxhmm.data.reading.header import says_time
from jaxhmm.data.reading.layout import PREAMBLE_ROWS, Body
from jaxhmm.data.reading.splitting import MAX_COLUMNS, Row, filled_width, is_comment
from jaxhmm.data.times.dates import MONTHS
from jaxhmm.support.messages import DataWarning, warn


def header_of_times(rows: list[Row]) -> Row | None:
    """The header, if it is a run of times and each row below it is a series with a name."""
    filled = [row for row in rows[:PREAMBLE_ROWS] if any(row.cells) and not is_comment(row.cells)]
    for i, row in enumerate(filled[:-1]):
        if not (at := _run_of_times(row.cells)):
            continue
        # Below a row of names, times are data.
        for each in filled[:i]:
            names = {cell_at(each, j) for j in at[-2:]}
            if len(names) > 1 and set(map(kind, names)) == {"text"}:
                return None
        below = next((each for each in filled[i + 1 :] if len(each.cells) >= at[-1]), None)
        if below is None or _run_of_times(below.cells):
            continue
        # R leaves out the corner, so that its header is one cell short.
        labels = below.cells[: at[0] or max(0, len(below.cells) - len(row.cells))]
        if not labels and len(at) > 2 and not any(map(span, below.cells)):
            return row
        if "text" in map(kind, labels) and kind(labels[0]) != "time":
            return row
    return None


def turned(
    body: Body, header: Row, typed: Callable[[Body], pd.DataFrame]
) -> tuple[pd.DataFrame, list[Hashable]]:
    """A column for each row of `body`, beside one of times; and the name of that one."""
    columns = list(body.cells)
    if not (at := _run_of_times(columns)):
        raise ValueError(f"Time runs across line {header.line}, but the rows below do not fit it.")
    periods = [columns[i] for i in at]
    if len(body.cells) > MAX_COLUMNS:
        raise ValueError(
            f"Time runs across the file, which has over {MAX_COLUMNS:,} series; that is the limit."
        )
    # The numbers are read before the turn, so that a message names the file's own line.
    kinds: dict[Hashable, Any] = dict.fromkeys(periods, "number")
    numbers = Body(body.cells.loc[:, periods], kinds, [])
    values = typed(numbers).reindex(columns=periods).astype(float)
    names, used = series_names(body.cells.iloc[:, : at[0]])
    others = body.cells.drop(columns=[*periods, *used])
    point_out_left_out(
        informative(others), "are not times like the rest, and do not name the series"
    )
    table = values.set_axis(names).T
    point_out_left_out(list(table.columns[table.isna().all()]), "hold no value")
    table = table.dropna(axis=1, how="all")
    times = [_time(period) for period in periods]
    name = "year" if span(times[0]) == "year" else "time"
    table.insert(0, name, list(map(int, times)) if times[0].isdecimal() else times)
    return table.set_axis([header.line] * len(table)), [name]


def informative(cells: pd.DataFrame) -> list[Hashable]:
    """The columns that hold numbers, or differ between rows. One word for all is only a title."""
    return [
        name
        for name, column in cells.items()
        if column.nunique() > 1 or kind(column.iloc[0]) == "number"
    ]


def point_out_left_out(columns: list[Any], reason: str) -> None:
    if columns:
        listed = ", ".join(map(repr, columns[:10])) + (", …" if len(columns) > 10 else "")
        warn(f"Column(s) {listed} {reason}. They were left out.", DataWarning)


def point_out_across(table: pd.DataFrame) -> None:
    """Where the columns may be one series' months, or as well several series, the user decides."""
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) or table.empty:
        return
    names = [str(name).casefold() for name in table]
    names = [name[:3] if name.isalpha() else name for name in names]
    forms = [list(MONTHS)]
    # Numbers and codes stand for parts of a year only in a table of years.
    if span(str(table.index[0])) == "year" or "yea" in names:
        codes = ["{}", "{:02}", "m{}", "m{:02}"] if len(names) < 16 else []
        forms += [[code.format(i) for i in range(1, 13)] for code in codes]
        forms += [[code.format(i) for i in range(1, 5)] for code in ("q{}", "qtr{}")]
    for form in forms:
        at = names.index(form[0]) if form[0] in names else 0
        if names[at : at + len(form)] == form:
            warn(
                f"The {'months' if len(form) == 12 else 'quarters'} seem to run across the table, "
                "which was kept as it is. If they are one series, it is "
                f"table.iloc[:, {at}:{at + len(form)}].to_numpy().ravel().",
                DataWarning,
            )
            return
    if table.index.name is None and len(run := _run_of_times(list(table))) > 2:
        warn(
            f"Time seems to run across the table, from column {table.columns[run[0]]!r}, but it was "
            f"kept as it is. With a row for each time, it is table.iloc[:, {run[0]}:{run[-1] + 1}].T.",
            DataWarning,
        )


def _time(cell: Hashable) -> str:
    """Without what may decorate a year: X2001, Y2001, 2001 [YR2001] or 2001 (p)."""
    if not isinstance(cell, str):  # The position of a column that has no name.
        return ""
    return split_mark(re.sub(r"^(?:X|Y|YR|FY)(?=\d{4}$)| \[YR\w+\]$", "", cell))[0]


def _run_of_times(cells: Sequence[Any]) -> list[int]:
    """The positions of the cells that are times, if these are distinct and most of the row."""
    times = [_time(cell) for cell in cells]
    at = [i for i, cell in enumerate(times) if span(cell) and not re.fullmatch(CLOCK, cell)]
    if len(at) < 2:
        return []
    usual = Counter(span(times[i]) for i in at).most_common(1)[0][0]
    at = [i for i in at if span(times[i]) == usual]
    run, after = [times[i] for i in at], filled_width(times) - 1 - at[-1]
    if len(set(run)) < max(2, len(run)) or 2 * len(run) <= at[-1] - at[0] or after >= len(at) - 1:
        return []
    if any(kind(cell) == "number" for cell in times[: at[0]]):
        return []
    if all(cell.isdecimal() for cell in run):
        steps = [int(b) - int(a) for a, b in pairwise(run)]
        # Numbers such as 1987 and 2003 are years only if they are in order, and look planned.
        planned = {1, 5, 10} & set(map(abs, steps)) or len(run[0]) > 4
        if not (min(steps) > 0 or max(steps) < 0) or not (planned or says_time(cells[0])):
            return []
    return at


def series_names(labels: pd.DataFrame) -> tuple[list[Any], list[Hashable]]:
    """From the first column of words that tells the rows apart, or else from all that vary.

    The columns that were used come second.
    """
    if labels.empty:
        return list(range(len(labels))), []
    for name, column in labels.items():
        if column.is_unique and all(kind(cell) != "number" and cell for cell in column):
            return [str(cell) for cell in column], [name]
    varying = labels.loc[:, labels.nunique() > 1]
    names = [" ".join(cells).strip() for cells in varying.to_numpy()]
    if len(set(names)) < len(names):
        line = labels.index[pd.Index(names).duplicated()][0]
        raise ValueError(
            f"Time runs across the file, and the series on line {line} has the name of an earlier "
            "one. Rename it."
        )
    return names, list(varying)
