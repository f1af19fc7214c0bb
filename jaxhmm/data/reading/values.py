"""From columns of cells to columns of numbers, and the marks for a missing value.

`marks` are those that the user gave as `missing`. One holds for every column, unless it is in a
dictionary under the name of one.
"""

import contextlib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.reading.cells import (
    MISSING,
    NUMBER,
    POWERS,
    Row,
    StoredNumber,
    kind,
    split_suffix,
    stem_kind,
    undecorated,
    unguarded,
)
from jaxhmm.data.reading.layout import Body
from jaxhmm.data.text import as_seen
from jaxhmm.data.times.forms import has_word, part_of_year, unit_of
from jaxhmm.support.messages import DataWarning, require_known, warn

Mark = str | float | Mapping[Any, str | float | Iterable[str | float]]
Marks = list[Mark]
# Whole numbers with no more values than this, which repeat, may be codes.
FEW_CODES = 10
_CODES = re.compile(r"\w\w?(?:[,; ] ?\w\w?)*")
_NAMES_OF_CODES = "cd|codes?|flags?|qual|qualifiers?|qc|status|remarks?|(foot)?notes?"


def typed(
    body: Body, decimal: str | None, separator: str | None, marks: Marks, text: list[Hashable]
) -> pd.DataFrame:
    """Numbers where a column holds them, and NaN for what is missing. Empty columns go.

    `separator` is None for a workbook, and `text` are the columns that stay as they are written.
    """
    columns: dict[Hashable, pd.Series] = {}
    written: dict[Hashable, pd.Series] = {}  # Of each numeric column, the cells to be parsed.
    for name, whole in body.cells.items():
        cells = whole.unique().tolist()
        blanks = {cell for cell in cells if len(cell) < 9 and cell.casefold() in MISSING}
        blanks |= (marked := _words_of(marks, name).intersection(cells))
        cells = [cell for cell in cells if cell not in blanks]
        if name in text:
            columns[name] = _as_text(whole, cells, marks)
        if name in text or not cells:
            continue
        columns[name] = column = whole.mask(whole.isin(blanks)) if blanks else whole
        # A column that the sample found empty is told by its first value.
        found = kind(cells[0]) if body.kinds[name] == "missing" or marked else body.kinds[name]
        if found == "time" or _are_codes(name, cells):
            continue
        may_be_numbers = found == "number" or all(stem_kind(cell) == "number" for cell in cells)
        plain = _without_suffixes(cells) if may_be_numbers else {}
        if found == "text" and not plain:
            _point_out_numbers(column, cells, marks, body.cells)
        if (found == "text" and not plain) or _differ_by_leading_zeros(column, cells):
            columns[name] = _as_text(whole, cells, marks)
            continue
        column = column if separator else column.mask(column.map(type) == StoredNumber)
        written[name] = column.map(plain).astype(object) if plain else column

    shown = {
        name: _decimal_marks(column.dropna().unique()[:2000]) for name, column in written.items()
    }
    for name in [name for name in written if _has_lists(written[name], shown)]:
        del written[name], shown[name]
    everywhere = set().union(*shown.values())
    for name, column in written.items():
        # Neighbours that disagree with each other say nothing about a column.
        evidence = shown[name] or (everywhere if len(everywhere) == 1 else set())
        if not decimal and not evidence:
            _require_no_doubt(column, separator)
        mark = decimal or ("," if evidence == {","} else ".")
        values = _to_numbers(column, mark)
        if (failed := values.isna() & column.notna()).any():
            raise ValueError(_complaint(column.loc[failed], mark, written, marks, body.cells))
        if separator is None:
            values = values.fillna(columns[name].where(column.isna()).astype(float))
        is_whole = not shown[name] and (values % 1 == 0).all() and values.abs().max() < 2**53
        columns[name] = values.astype("int64") if is_whole else values
    table = pd.DataFrame(columns).infer_objects()
    if 0 in written and not all(isinstance(name, int) for name in table):
        counts = set(table[0].diff().iloc[1:]) <= {1} and table[0].iloc[0] in (0, 1)
        return table.drop(columns=0) if counts else table  # The row numbers of pandas or R.
    return table


def with_marks_missing(rows: list[Row], marks: Marks) -> list[Row]:
    """With NA for the words among the marks for every column."""
    if not (words := _words_of(marks, None)):
        return rows
    return [
        row._replace(cells=["NA" if cell in words else cell for cell in row.cells])
        if not row.is_comment or row.cells[0] in words
        else row
        for row in rows
    ]


def without_sentinels(table: pd.DataFrame, marks: Marks) -> pd.DataFrame:
    """Remove the numbers among the marks, and point out others that look like marks."""
    suspects: dict[float, list[Hashable]] = {}
    for name, column in table.select_dtypes("number").items():
        numbers = [mark for mark in _marks_of(marks, name) if kind(mark) == "number"]
        if (is_marked := column.isin([float(mark.replace(",", ".")) for mark in numbers])).any():
            table[name] = column = column.mask(is_marked)
        if (code := _sentinel(column.to_numpy(float, na_value=np.nan))) is not None:
            suspects.setdefault(int(code) if code % 1 == 0 else code, []).append(name)
    for code, names in suspects.items():
        # A wave is never 99 m high, but the wind beside it may blow from 99 degrees.
        is_value_too = table.select_dtypes("number").drop(columns=names).isin([code]).any(axis=None)
        option = _missing_option([*marks, dict.fromkeys(names, code) if is_value_too else code])
        warn(
            f"The value {code} looks like a mark in column(s) {', '.join(map(repr, names))}. "
            f"It was kept; if it marks a missing value, give {option}.",
            DataWarning,
        )
    return table


def require_marked_columns(marks: Marks, columns: Iterable[Hashable]) -> None:
    for name in (name for mark in marks if isinstance(mark, Mapping) for name in mark):
        require_known("column with marks of its own", str(name), list(map(str, columns)))


def _marks_of(marks: Marks, column: Hashable) -> Iterator[str]:
    """Those for every column, and those for `column` alone."""
    for mark in marks:
        for name, own in mark.items() if isinstance(mark, Mapping) else [(column, mark)]:
            if str(name) == str(column):
                yield from map(str, as_list(own))


def _words_of(marks: Marks, column: Hashable) -> set[str]:
    return {mark for mark in _marks_of(marks, column) if kind(mark) != "number"}


def _missing_option(marks: Marks) -> str:
    """The option in full, since giving it again replaces what was given before."""
    return f"missing={marks[0] if len(marks) == 1 else marks!r}"


def _could_be_missing(cell: str) -> bool:
    """Text with a number in it, such as <0.5 or 12 kg, tells something about the value."""
    return kind(cell) == "text" and not re.search(r"(?<![^\W\d])(?<!\d)\d", cell)


def _sentinel(values: np.ndarray) -> float | None:
    """An extreme that looks like a code for missing: -999, 99 or -200, far from all the rest."""
    values = values[np.isfinite(values)]
    for extreme in {values.min(), values.max()} if len(values) > 2 else ():
        rest, written = values[values != extreme], f"{extreme:.10g}"
        repeats = len(values) - len(rest) > 1
        nines = re.fullmatch(r"-9(\.?9)*|99(\.?9)+", written)
        # A mark that repeats may be most of the column, or all of it.
        is_apart = (2 * rest < extreme).all() if extreme > 0 else (rest >= 0).all()
        if repeats and is_apart and (nines or written == "99"):
            return float(extreme)
        if len(rest) > 2 and (nines or (repeats and extreme <= -100 and extreme % 100 == 0)):
            spread = np.subtract(*np.percentile(rest, [75, 25]))
            if extreme < 0 <= rest.min() or np.abs(rest - extreme).min() > 3 * spread > 0:
                return float(extreme)
    return None


def _as_text(column: pd.Series, cells: list[str], marks: Marks) -> pd.Series:
    """With NaN for all but `cells` and such words as None, which beside them are likelier values."""
    are_codes = len(cells) > 1 and all(re.fullmatch("[A-Z]{2}", cell) for cell in cells[:200])
    values = {"None", "none", "NONE", "Nil", "nil", *(["NA"] if are_codes and not marks else [])}
    texts = {cell: as_seen(unguarded(str(cell))) for cell in [*cells, *values]}
    return column.map(texts).astype(object)


def _point_out_numbers(
    column: pd.Series, cells: list[str], marks: Marks, table: pd.DataFrame
) -> None:
    """Warn of a column of text that may be meant as numbers, as that of a gauge that is mostly frozen."""
    words = [cell for cell in cells[:200] if kind(cell) != "number"]
    numbers = [cell for cell in cells[:200] if kind(cell) == "number"]
    measured = len(numbers) > 2 * len(words) or any(len(cell) > 2 for cell in numbers)
    odd = [word for word in words if re.search(r"\d[.,]\d", word)]
    if measured and 0 < len(words) < 4 and all(map(_could_be_missing, words)):
        option = _missing_option(marks + _confined(words, [column.name], table))
        cell, cure = words[0], f"If that marks a missing value, give {option}."
    elif odd and all(re.fullmatch(r"[-+]?\d[\d.,]* ?[^\d\s]{1,3}", word) for word in words):
        cell, cure = odd[0], "To model it, write it in plain numbers."
    else:
        return
    _point_out_text(column, cell, cure)


def _point_out_text(column: pd.Series, cell: str, remark: str) -> None:
    line = column.eq(cell).idxmax()
    warn(
        f"Column {column.name!r} was kept as text for {cell!r} on line {line}. {remark}",
        DataWarning,
    )


def _are_codes(name: Hashable, cells: list[str]) -> bool:
    """Whether the name shows the numbers to be labels, among which 2,6 or Annual may stand."""
    others = [cell for cell in cells if not cell.isdecimal()]
    if others and has_word(name, _NAMES_OF_CODES):
        return all(map(_CODES.fullmatch, cells))
    is_part = unit_of(name) in ("quarter", "month", "week")
    return is_part and set(map(part_of_year, others)) == {("year", 1)}


def _differ_by_leading_zeros(column: pd.Series, cells: list[str]) -> bool:
    """Whether two codes, such as 07 and 007, would become one number. A month may be written both ways."""
    if unit_of(column.name) or not all(map(str.isdecimal, cells)):
        return False
    first: dict[str, str] = {}
    for cell in cells:
        if (other := first.setdefault(cell.lstrip("0"), cell)) != cell:
            _point_out_text(column, cell, f"As a number it would be the same as {other!r}.")
            return True
    return False


def _has_lists(column: pd.Series, shown: dict[Hashable, set[str]]) -> bool:
    """Whether a few cells among short codes list several, in a way that no decimal comma explains."""
    cells = column.dropna().unique()
    if not all(map(_CODES.fullmatch, cells)):
        return False
    lists = [cell for cell in cells if re.search("[,;]", cell)]
    if not lists or 2 * column.isin(lists).sum() > column.count():
        return False
    others = set().union(*(each for name, each in shown.items() if name != column.name))
    if others != {"."} and all(kind(cell) == "number" for cell in lists):
        return False
    _point_out_text(column, lists[0], "That seems to be a list of codes.")
    return True


def _without_suffixes(cells: list[str]) -> dict[str, str]:
    """Each cell as a plain number, with 1.5e3 for 1.5K, if the column has suffixes that are clear.

    One cell cannot tell: 3M may be a maturity, 273 K a temperature, and 12.3B a grade of quality.
    """
    parts = {cell: split_suffix(cell) for cell in cells if not cell[-1].isdecimal()}
    if not (suffixes := {suffix for _, suffix in parts.values()} - {""}):
        return {}
    numbers = [number for number, suffix in parts.values() if suffix]
    plain = [_rough_size(cell) for cell in cells if kind(cell) == "number"]
    powers = {POWERS.get(suffix.strip(), 0) for suffix in suffixes}
    if powers == {0}:
        clear = plain or all(re.fullmatch(r" [bepru]+|\W+|.*[)\]]", flag) for flag in suffixes)
    elif len(powers) > 1:
        clear = 0 not in powers
    elif any(plain):  # A suffix takes over where plain numbers grow long.
        least = min(map(_rough_size, numbers)) * 10 ** min(powers)
        clear = len(numbers) > len(plain) or least < 1000 * max(plain)
    else:
        are_labels = powers != {3} and all(number.isdecimal() for number in numbers)
        clear = not are_labels and not suffixes & {" K", " M", " B", " T"}
    endings = {
        suffix: f"e{POWERS[suffix.strip()]}" for suffix in suffixes if suffix.strip() in POWERS
    }
    changed = {cell: number + endings.get(suffix, "") for cell, (number, suffix) in parts.items()}
    return {cell: changed.get(cell, cell) for cell in cells} if clear else {}


def _rough_size(number: str) -> float:
    """A number's size before its decimal mark is known."""
    whole = re.match(r"\D*?(\d+(?:[.,]\d{3}(?!\d))*)", number)
    return float(re.sub(r"\D", "", whole[1])) if whole else 0.0


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    numbers = (undecorated(cell) for cell in cells if "," in cell or "." in cell)
    readings = ([mark for mark in NUMBER if NUMBER[mark].fullmatch(each)] for each in numbers)
    return {marks[0] for marks in readings if len(marks) == 1}


def _require_no_doubt(column: pd.Series, separator: str | None) -> None:
    """Refuse 1,234 where nothing shows the decimal mark. Beside semicolons 1.234 is in doubt too."""
    doubt = re.compile("[,.]" if separator == ";" else ",")
    for cell in filter(doubt.search, column.dropna().unique()):
        if kind(cell) == "number":
            raise ValueError(
                f"Line {column.eq(cell).idxmax()} has {cell!r} in column {column.name!r}, where "
                "the mark may be for decimals or for thousands. Give decimal='.' or decimal=','."
            )


def _to_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """NaN for a cell that is no number with this decimal mark."""
    if decimal == ".":
        with contextlib.suppress(ValueError):  # Most columns are plain, and this is quick.
            return pd.Series(column.to_numpy(object).astype(float), column.index)
    plain = str.maketrans({",": None} if decimal == "." else {".": None, ",": "."})
    numbers = {cell: undecorated(cell) for cell in column.dropna().unique()}
    values = {
        c: float(n.translate(plain)) for c, n in numbers.items() if NUMBER[decimal].fullmatch(n)
    }
    return column.map(values).astype(float)


def _complaint(
    failed: pd.Series,
    decimal: str,
    numeric: dict[Hashable, pd.Series],
    marks: Marks,
    table: pd.DataFrame,
) -> str:
    """Why a numeric column cannot be read. An option is named only if it would keep every value."""
    cell, name = failed.iloc[0], failed.name
    found = f"Line {failed.index[0]} has {cell!r} in the numeric column {name!r}."
    as_text = f"If the column holds names or codes, give text={name!r}."
    distinct = {each: column.dropna().unique() for each, column in numeric.items()}
    codes = _count_codes(numeric[name])
    is_code = re.fullmatch(r"[A-Za-z]+[-_]?\d+[A-Za-z]*|#\d+", cell)
    if is_code or (_could_be_missing(cell) and codes == 1):  # One code alone would not vary.
        return f"{found} {as_text}"
    if _could_be_missing(cell):
        names = [name] if codes else [each for each in numeric if not _count_codes(numeric[each])]
        words = dict.fromkeys(c for each in names for c in distinct[each] if _could_be_missing(c))
        option = _missing_option(marks + _confined(list(words)[:10], names, table))
        as_missing = f"If such text marks a missing value, give {option}."
        return f"{found} {as_text} {as_missing}" if codes else f"{found} {as_missing}"
    if kind(cell) != "number":
        return f"{found} Write it as a plain number, or leave the cell empty."
    if any(decimal in _decimal_marks(cells) for cells in distinct.values()):
        return f"{found} Other numbers have the decimal mark {decimal!r}. Write them all alike."
    other = "," if decimal == "." else "."
    return f"{found} The decimal mark seems not to be {decimal!r}. Give decimal={other!r}."


def _count_codes(column: pd.Series) -> int:
    """How many different numbers a column has, if they look like codes; or else 0."""
    numbers = [cell for cell in column.dropna().unique() if kind(cell) == "number"]
    are_few = len(numbers) <= FEW_CODES and all(cell.isdecimal() for cell in numbers)
    return len(numbers) if are_few and column.isin(numbers).sum() >= 2 * len(numbers) else 0


def _confined(words: list[str], names: list[Hashable], table: pd.DataFrame) -> Marks:
    """`words` as marks. They are for these columns alone if another has one among its labels or codes."""
    others = [each for name, each in table.items() if name not in names and each.isin(words).any()]
    if not any(
        "text" in map(kind, set(each) - set(words)) or _count_codes(each) for each in others
    ):
        return [*words]
    own = {name: [word for word in words if word in table[name].to_numpy()] for name in names}
    return [{name: each[0] if len(each) == 1 else each for name, each in own.items() if each}]
