"""Marks for a missing value that only the user can confirm.

A mark holds for every column, unless it is in a dictionary under the name of one.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.reading.cells import kind
from jaxhmm.data.reading.splitting import Row, is_comment
from jaxhmm.support.messages import DataWarning, require_known, warn


def marks_of(given: list[Any], column: Hashable = None) -> list[str]:
    """Those for every column, and those for `column` alone."""
    common = [mark for mark in given if not isinstance(mark, Mapping)]
    own = [marks for name, marks in _by_column(given) if str(name) == str(column)]
    return [str(mark) for marks in [common, *own] for mark in as_list(marks)]


def require_marked_columns(given: list[Any], columns: Iterable[Hashable]) -> None:
    for name, _ in _by_column(given):
        require_known("column with marks of its own", str(name), list(map(str, columns)))


def _by_column(given: list[Any]) -> list[tuple[Hashable, Any]]:
    return [pair for mark in given if isinstance(mark, Mapping) for pair in mark.items()]


def words_of(given: list[Any], column: Hashable = None) -> set[str]:
    return {mark for mark in marks_of(given, column) if kind(mark) != "number"}


def with_marks_missing(rows: list[Row], given: list[Any]) -> list[Row]:
    """With NA for the words among the user's marks for every column."""
    if not (words := words_of(given)):
        return rows
    return [
        Row(line, cells)
        if is_comment(cells) and cells[0] not in words
        else Row(line, ["NA" if cell in words else cell for cell in cells])
        for line, cells in rows
    ]


def without_sentinels(table: pd.DataFrame, given: list[Any]) -> pd.DataFrame:
    """Remove the numbers among the user's marks, and point out others that look like marks."""
    suspects: dict[float, list[Hashable]] = {}
    for name, column in table.select_dtypes("number").items():
        marks = [mark for mark in marks_of(given, name) if kind(mark) == "number"]
        if (is_marked := column.isin([float(mark.replace(",", ".")) for mark in marks])).any():
            table[name] = column = column.mask(is_marked)
        if (code := _sentinel(column.to_numpy(float, na_value=np.nan))) is not None:
            suspects.setdefault(int(code) if code % 1 == 0 else code, []).append(name)
    for code, names in suspects.items():
        # A wave is never 99 m high, but the wind beside it may blow from 99 degrees.
        is_value_too = table.select_dtypes("number").drop(columns=names).isin([code]).any(axis=None)
        more = [dict.fromkeys(names, code) if is_value_too else code]
        warn(
            f"The value {code} looks like a mark in column(s) {', '.join(map(repr, names))}. "
            f"It was kept; if it marks a missing value, give {missing_option(given, more)}.",
            DataWarning,
        )
    return table


def could_be_missing(cell: str) -> bool:
    """Text with a number in it, such as <0.5 or 12 kg, tells something about the value."""
    return kind(cell) == "text" and not re.search(r"(?<![^\W\d])(?<!\d)\d", cell)


def missing_option(given: list[Any], more: list[Any]) -> str:
    """The option in full, since giving it again replaces what was given before."""
    marks = [*given, *more]
    return f"missing={marks[0] if len(marks) == 1 else marks!r}"


def _sentinel(values: Any) -> float | None:
    """An extreme that looks like a code for missing: -999, 99 or -200, far from all the rest."""
    values = values[np.isfinite(values)]
    for extreme in {values.min(), values.max()} if len(values) else ():
        rest, written = values[values != extreme], f"{extreme:.10g}"
        repeats = len(values) - len(rest) > 1
        nines = re.fullmatch(r"-9(\.?9)*|99(\.?9)+", written)
        # A mark that repeats may be most of the column, or all of it.
        is_apart = (2 * rest < extreme).all() if extreme > 0 else (rest >= 0).all()
        if repeats and is_apart and (nines or written == "99") and len(values) > 2:
            return float(extreme)
        if len(rest) > 2 and (nines or (repeats and extreme <= -100 and extreme % 100 == 0)):
            spread = np.subtract(*np.percentile(rest, [75, 25]))
            if extreme < 0 <= rest.min() or np.abs(rest - extreme).min() > 3 * spread > 0:
                return float(extreme)
    return None
