"""Marks for a missing value that only the user can confirm."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.io.cells import kind
from jaxhmm.io.splitting import Row, is_comment
from jaxhmm.support.messages import DataWarning, warn


def with_marks_missing(rows: list[Row], given: list[Any]) -> list[Row]:
    """With NA for the words among the user's marks."""
    if not (words := {str(mark) for mark in given if kind(str(mark)) != "number"}):
        return rows
    return [
        Row(line, cells)
        if is_comment(cells) and cells[0] not in words
        else Row(line, ["NA" if cell in words else cell for cell in cells])
        for line, cells in rows
    ]


def without_sentinels(table: pd.DataFrame, given: list[Any]) -> pd.DataFrame:
    """Remove the numbers among the user's marks, and point out others that look like marks."""
    codes = [float(str(mark).replace(",", ".")) for mark in given if kind(str(mark)) == "number"]
    suspects: dict[float, list[Hashable]] = {}
    for name, column in table.select_dtypes("number").items():
        if column.isin(codes).any():
            table[name] = column = column.mask(column.isin(codes))
        if (code := _sentinel(column.to_numpy(float, na_value=np.nan))) is not None:
            suspects.setdefault(int(code) if code % 1 == 0 else code, []).append(name)
    for code, names in suspects.items():
        warn(
            f"The value {code} stands far from the rest in column(s) {', '.join(map(repr, names))}. "
            f"It was kept; if it marks a missing value, give {missing_option(given, [code])}.",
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
    """An extreme that looks like a code for missing: -999, 99.99 or -200, far from all the rest."""
    values = values[np.isfinite(values)]
    for extreme in {values.min(), values.max()} if len(values) else ():
        rest = values[values != extreme]
        nines = re.fullmatch(r"-9(\.?9)*|99(\.?9)+", f"{extreme:.10g}")
        repeated = extreme <= -100 and extreme % 100 == 0 and len(values) - len(rest) > 1
        if len(rest) > 2 and (nines or repeated):
            spread = np.subtract(*np.percentile(rest, [75, 25]))
            if extreme < 0 <= rest.min() or np.abs(rest - extreme).min() > 3 * spread > 0:
                return float(extreme)
    return None
