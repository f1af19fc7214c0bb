"""What one cell holds, and from a column of cells to numbers."""

import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd

Kind = Literal["missing", "number", "time", "text"]

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        "*",
        ":",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
    }
    | {"nat", "null", "(null)", "none", "nil", "missing", "n.d.", "nd", "<na>", "\\n"}
    | {"#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#nv", "#n/d"}
)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?:\s?[ap]m)?"
DAY_AND_MONTH = r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d\d)"
QUARTER = r"(?:(\d{4})[-:/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4}))"
_DATE = "|".join(
    [
        r"\d{4}([-/.])\d{1,2}\1\d{1,2}",
        r"\d{1,2}([-/.])\s?\d{1,2}\2\s?(?:\d{4}|\d\d)",
        r"\d{4}(?:[-/]|-?m)\d\d?",
        r"\d\d?[-/]\d{4}",
        QUARTER,
        rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-/ .]*)?{_MONTH}"
        rf"[-/ ]*\d{{1,4}}(?:st|nd|rd|th)?(?:,? \d{{2,4}})?",
    ]
)
_TIME = re.compile(
    rf"(?:{_DATE})(?:(?:,? +|t){CLOCK}\s?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?|{CLOCK}", re.I
)

# Signs that decorate a number without changing it, and separators that can only be for thousands.
_DECORATION = r"^'|[$€£¥%]|(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))"
_PLAIN_FORMS = {0x2212: "-"} | {
    0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)
}  # Full-width.
_POINT = (
    r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
)
_COMMA = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
NUMBER = {".": re.compile(_POINT, re.I), ",": re.compile(_COMMA, re.I)}


@lru_cache(maxsize=1 << 16)
def kind(cell: str) -> Kind:
    if cell.casefold() in MISSING:
        return "missing"
    if any(pattern.fullmatch(undecorated(cell)) for pattern in NUMBER.values()):
        return "number"
    return "time" if _TIME.fullmatch(cell) else "text"


def undecorated(cell: str) -> str:
    cell = re.sub(_DECORATION, "", cell.translate(_PLAIN_FORMS)).strip()
    if cell.endswith("-") and cell[:1].isdigit():  # As accounting programs write it.
        return f"-{cell[:-1]}"
    return f"-{cell[1:-1].strip()}" if cell.startswith("(") and cell.endswith(")") else cell


def decimal_marks(cells: Collection[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            readings = [
                mark for mark, pattern in NUMBER.items() if pattern.fullmatch(undecorated(cell))
            ]
            marks.update(readings if len(readings) == 1 else ())
    return marks


def to_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """`column` holds text or NaN, and is indexed by line number."""
    if decimal == ".":
        try:
            return pd.Series(column.to_numpy(object).astype(float), column.index)
        except ValueError:
            pass  # Something needs a closer look.
    codes, cells = pd.factorize(column)
    values = np.full(len(cells) + 1, np.nan)
    for i, cell in enumerate(map(undecorated, cells)):
        if not NUMBER[decimal].fullmatch(cell):
            other = kind(cells[i]) == "number"
            raise ValueError(
                f"Line {column.index[(codes == i).argmax()]} has {cells[i]!r} in the numeric column "
                f"{column.name!r}. "
                + (
                    f"The file's decimal mark is {decimal!r}; if not, give decimal=."
                    if other
                    else f"If that marks a missing value, give missing={cells[i]!r}."
                )
            )
        values[i] = float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))
    return pd.Series(values[codes], column.index)


def sentinel(values: Any) -> float | None:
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
