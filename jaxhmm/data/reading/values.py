"""From columns of cells to columns of numbers."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.reading.cells import MISSING, NUMBER, StoredNumber, kind, undecorated
from jaxhmm.data.reading.header import says_codes, unguarded
from jaxhmm.data.reading.layout import Body
from jaxhmm.data.reading.missing import could_be_missing, missing_option, words_of
from jaxhmm.data.reading.unpacking import without_marks
from jaxhmm.data.text import as_seen
from jaxhmm.data.times.dates import calendar_part, part_of_year
from jaxhmm.support.messages import DataWarning, warn

# Whole numbers with no more values than this, which repeat, may be codes.
FEW_CODES = 10
_CODES = re.compile(r"\w\w?(?:[,; ] ?\w\w?)*")


def typed(
    body: Body, decimal: str | None, separator: str | None, given: list[Any], text: list[Any]
) -> pd.DataFrame:
    """Numbers where a column holds them, and NaN for what is missing. Empty columns go.

    `separator` is None for a workbook. `given` are the user's marks for a missing value, and `text` the
    columns that stay as they are written.
    """
    columns: dict[Hashable, Any] = {}
    written: dict[Hashable, Any] = {}  # Of each numeric column, the cells that are text to parse.
    distinct: dict[Hashable, list[str]] = {}
    powers: dict[Hashable, Any] = {}
    for name, column in body.cells.items():
        cells = column.unique().tolist()
        blanks = {cell for cell in cells if len(cell) < 9 and cell.casefold() in MISSING}
        blanks |= (marked := words_of(given, name).intersection(cells))
        cells = [cell for cell in cells if cell not in blanks]
        if name in text:
            column = column.mask(column.isin(blanks - set(_words_among(cells, given))))
            columns[name] = column.map(
                lambda cell: as_seen(unguarded(str(cell))), na_action="ignore"
            )
        if name in text or not cells:
            continue
        columns[name] = column = column.mask(column.isin(blanks)) if blanks else column
        # A column that the sample found empty is told by its first value.
        found = kind(cells[0]) if body.kinds[name] == "missing" or marked else body.kinds[name]
        if found != "time" and _are_codes(name, cells):
            continue
        parts = None if found == "time" else without_marks(cells, found == "number")
        if found != "number" and parts is None:
            if found == "text":
                column = column.mask(
                    body.cells[name].isin(_words_among(cells, given)), body.cells[name]
                )
                columns[name] = _as_text(column, cells, given, body.cells)
            continue
        if separator is None:
            column = column.mask(column.map(type) == StoredNumber)
            cells = column.dropna().unique().tolist()
        if parts:
            powers[name] = column.map({cell: parts[cell][1] for cell in cells}).fillna(0)
            column = column.map({cell: parts[cell][0] for cell in cells}).astype(object)
            cells = [parts[cell][0] for cell in cells]
        written[name], distinct[name] = column, cells

    marks = {name: _decimal_marks(cells[:2000]) for name, cells in distinct.items()}
    for name in [name for name in written if _has_lists(written[name], distinct[name], marks)]:
        del written[name], distinct[name], marks[name]
    everywhere = set().union(*marks.values())
    # Neighbours that disagree with each other say nothing about a column.
    everywhere = everywhere if len(everywhere) == 1 else set()
    beside_stored = separator is None and any(
        isinstance(cell, StoredNumber) and "." in cell for cell in body.cells.to_numpy().flat
    )
    for name, column in written.items():
        evidence = marks[name] or everywhere
        mark = decimal or _decimal_mark(column, evidence, separator, beside_stored)
        values = _to_numbers(column, mark)
        if (failed := values.isna() & column.notna()).any():
            raise ValueError(_complaint(column[failed], mark, distinct, given, body.cells))
        if name in powers:  # Through text, since 701.31 * 1000 is not quite 701310.
            scaled = powers[name] > 0
            pairs = zip(values[scaled], powers[name][scaled], strict=True)
            values[scaled] = [float(f"{value:.10f}e{power:.0f}") for value, power in pairs]
        if separator is None:
            values = values.fillna(columns[name].where(column.isna()).astype(float))
        whole = not marks[name] and (values % 1 == 0).all() and values.abs().max() < 2**53
        columns[name] = values.astype("int64") if whole else values
    table = pd.DataFrame(columns).infer_objects()
    if 0 in written and not all(isinstance(name, int) for name in table):
        counts = set(table[0].diff().iloc[1:]) <= {1} and table[0].iloc[0] in (0, 1)
        return table.drop(columns=0) if counts else table  # The row numbers of pandas or R.
    return table


def _are_codes(name: Hashable, cells: list[str]) -> bool:
    """Whether the name shows the numbers to be labels, among which 2,6 or Annual may stand."""
    if not (says_codes(name) or calendar_part(name) in (1, 2, 3)):
        return False
    others = [cell for cell in cells if not cell.isdecimal()]
    if says_codes(name):
        return bool(others) and all(map(_CODES.fullmatch, cells))
    return bool(others) and all(part_of_year(cell) == ("year", 1) for cell in others)


def _has_lists(column: Any, cells: list[str], marks: dict[Hashable, set[str]]) -> bool:
    """Whether a few cells among short codes list several, in a way that no decimal comma explains."""
    if not all(map(_CODES.fullmatch, cells)):
        return False
    lists = [cell for cell in cells if re.search("[,;]", cell)]
    if not lists or 2 * column.isin(lists).sum() > column.count():
        return False
    others = set().union(*(each for name, each in marks.items() if name != column.name))
    if others != {"."} and all(kind(cell) == "number" for cell in lists):
        return False
    warn(
        f"Column {column.name!r} was kept as text, since {lists[0]!r} on line "
        f"{column.index[column == lists[0]][0]} seems to be a list of codes.",
        DataWarning,
    )
    return True


def _words_among(cells: list[str], given: list[Any]) -> list[str]:
    """Marks for a missing value that, beside these texts, are likelier to be values themselves."""
    are_codes = len(cells) > 1 and all(re.fullmatch("[A-Z]{2}", cell) for cell in cells[:200])
    return ["None", "none", "NONE", "Nil", "nil"] + ["NA"] * (are_codes and not given)


def _as_text(column: Any, cells: list[str], given: list[Any], table: pd.DataFrame) -> Any:
    """A gauge that is frozen for most of the rows has more text than numbers, but few words."""
    words = [cell for cell in cells[:200] if kind(cell) != "number"]
    numbers = [cell for cell in cells[:200] if cell not in words]
    measured = len(numbers) > 2 * len(words) or any(len(cell) > 2 for cell in numbers)
    if measured and 0 < len(words) < 4 and all(map(could_be_missing, words)):
        warn(
            f"Column {column.name!r} has numbers, but was kept as text for {words[0]!r} on line "
            f"{column.index[column == words[0]][0]}. If that marks a missing value, give "
            f"{missing_option(given, _confined(words, [column.name], table))}.",
            DataWarning,
        )
    odd = [word for word in words if re.search(r"\d[.,]\d", word)]
    if odd and all(re.fullmatch(r"[-+]?\d[\d.,]* ?[^\d\s]{1,3}", word) for word in words):
        warn(
            f"Column {column.name!r} was kept as text for {odd[0]!r} on line "
            f"{column.index[column == odd[0]][0]}. To model it, write it in plain numbers.",
            DataWarning,
        )
    changed = any(cell[0] == "'" or "  " in cell or type(cell) is not str for cell in cells)
    if not changed:
        return column
    return column.map(lambda cell: as_seen(unguarded(str(cell))), na_action="ignore")


def _decimal_marks(cells: Collection[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            readings = [mark for mark in NUMBER if _reads(cell, mark)]
            marks.update(readings if len(readings) == 1 else ())
    return marks


def _reads(cell: str, decimal: str) -> bool:
    return bool(NUMBER[decimal].fullmatch(undecorated(cell)))


def _decimal_mark(column: Any, evidence: set[str], separator: str | None, lenient: bool) -> str:
    """Where a workbook stores its fractions as numbers, text with a comma is likelier thousands."""
    if evidence:
        return "," if evidence == {","} else "."
    # Only numbers like 1,234 and 1.234 are left. Beside semicolons the second is in doubt too.
    doubt = re.compile("[,.]" if separator == ";" else ",")
    for cell in column.dropna().unique():
        if doubt.search(cell) and kind(cell) == "number":
            message = (
                f"Line {column.index[column == cell][0]} has {cell!r} in column {column.name!r}, where "
                "the mark may be for decimals or for thousands. Give decimal='.' or decimal=','."
            )
            if not lenient:
                raise ValueError(message)
            warn(f"{message} It was read as thousands.", DataWarning)
            break
    return "."


def _to_numbers(column: Any, decimal: str) -> Any:
    """NaN for a cell that is no number with this decimal mark."""
    if decimal == ".":
        try:
            values = column.to_numpy(object).astype(float)
            return pd.Series(values, column.index)
        except ValueError:
            pass  # Something needs a closer look.
    codes, cells = pd.factorize(column)
    values = np.full(len(cells) + 1, np.nan)
    for i, cell in enumerate(map(undecorated, cells)):
        if NUMBER[decimal].fullmatch(cell):
            values[i] = float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))
    return pd.Series(values[codes], column.index)


def _complaint(
    failed: Any,
    decimal: str,
    distinct: dict[Hashable, list[str]],
    given: list[Any],
    table: pd.DataFrame,
) -> str:
    """An option is named only if it would leave every value as it was meant."""
    cell, other = failed.iloc[0], "," if decimal == "." else "."
    found = f"Line {failed.index[0]} has {cell!r} in the numeric column {failed.name!r}."
    everything = list(dict.fromkeys(each for cells in distinct.values() for each in cells))
    as_text = f"If the column holds names or codes, give text={failed.name!r}."
    if re.fullmatch(r"[A-Za-z]+[-_]?\d+[A-Za-z]*|#\d+", cell):
        return f"{found} {as_text}"
    if could_be_missing(cell):
        if (count := _count_codes(table[failed.name])) == 1:  # Nothing would be left to vary.
            return f"{found} {as_text}"
        names = [failed.name] if count else [n for n in distinct if not _count_codes(table[n])]
        words = [each for name in names for each in distinct[name] if could_be_missing(each)]
        words = list(dict.fromkeys(words))[:10]
        these = (
            "that marks a missing value" if len(words) == 1 else "such text marks missing values"
        )
        as_missing = f"If {these}, give {missing_option(given, _confined(words, names, table))}."
        return f"{found} {as_text} {as_missing}" if count else f"{found} {as_missing}"
    if kind(cell) != "number":
        return f"{found} Write it as a plain number, or leave the cell empty."
    if decimal in _decimal_marks(everything):
        return f"{found} Other numbers have the decimal mark {decimal!r}. Write them all alike."
    return f"{found} The decimal mark seems not to be {decimal!r}. Give decimal={other!r}."


def _count_codes(column: Any) -> int:
    """How many different numbers a column has, if they look like codes; or else 0."""
    numbers = [cell for cell in column.unique() if kind(cell) == "number"]
    are_few = len(numbers) <= FEW_CODES and all(cell.isdecimal() for cell in numbers)
    return len(numbers) if are_few and column.isin(numbers).sum() >= 2 * len(numbers) else 0


def _confined(words: list[str], names: list[Any], table: pd.DataFrame) -> list[Any]:
    """`words` as marks. They are for these columns alone if, in another, one of them is a value."""
    others = [column for name, column in table.items() if name not in names]
    if not any(each.isin(words).any() and not _is_gauge(each, words) for each in others):
        return words
    own = {name: [word for word in words if word in table[name].to_numpy()] for name in names}
    return [{name: each[0] if len(each) == 1 else each for name, each in own.items() if each}]


def _is_gauge(column: Any, words: list[str]) -> bool:
    """Whether a column holds nothing but measurements and these `words`."""
    rest = [cell for cell in column.unique() if cell not in words]
    return "text" not in map(kind, rest) and not _count_codes(column)
