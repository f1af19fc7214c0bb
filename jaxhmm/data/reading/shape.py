"""What the columns of a table hold, and whether a row fits them."""

import re
from collections import Counter
from typing import Any, NamedTuple

from jaxhmm.data.reading.blocks import cell_at, is_dated
from jaxhmm.data.reading.cells import VALUES, Kind, kind, span, unmarked_kind
from jaxhmm.data.reading.splitting import Row, filled_width


class Shape(NamedTuple):
    """What the rows of the data are like. `key` is the position of their times."""

    kinds: list[Kind]
    key: int | None
    aligned: bool

    def has_time(self, row: Row) -> bool:
        """Where spaces part the cells, a title such as "2019 report" begins like a dated row."""
        is_title = self.aligned and len(row.cells) != len(self.kinds)
        return is_dated(row, self.key) and not (is_title and cell_at(row, self.key).isdecimal())

    def is_data(self, row: Row, strict: bool = True, marks: bool = True) -> bool:
        """Whether a row has a time, or else most cells are what their columns hold.

        A `strict` row also begins like the data. With `marks`, 1.5K and 12 p count as numbers.
        """
        if self.has_time(row):
            return True
        cells = zip(row.cells, self.kinds, strict=False)
        typed = [(cell, wanted) for cell, wanted in cells if wanted in VALUES]
        found = [unmarked_kind(cell) if marks else kind(cell) for cell, _ in typed]
        right = sum(each == wanted for each, (_, wanted) in zip(found, typed, strict=True))
        words = [cell for each, (cell, _) in zip(found, typed, strict=True) if each == "text"]
        if self.key is not None:
            time = cell_at(row, self.key)
            # A label has no digits, as a mistyped time has.
            if kind(time) == "text" and (strict or not re.search(r"\d", time)):
                return False
            if self._is_remark(row):
                return False
        if strict and found[:1] == ["text"]:
            return False
        # Without its index column, a row of a table can be all missing; it is still a step.
        gaps = (
            len(self.kinds if self.key is None else found) > 1
            and all(row.cells[: len(self.kinds)])
            and set(found) == {"missing"}
        )
        # One word all along a row, such as Ice, stands for its values.
        return gaps or (right > 0 and (right >= len(words) or len(set(words)) == 1))

    def is_all_marks(self, row: Row) -> bool:
        """Whether a row without a time has the same word in each of several numeric columns."""
        cells = [cell_at(row, i) for i, each in enumerate(self.kinds) if each == "number"]
        return self.key is None and len(cells) > 1 and len(set(cells)) == 1 and bool(cells[0])

    def _is_remark(self, row: Row) -> bool:
        """A short line that gives the years covered, or the code for a missing value."""
        cells = [cell for cell in row.cells if cell]
        if len(cells) == 2 < len(self.kinds) and all(span(cell) == "year" for cell in cells):
            return self.aligned
        code = len(cells) == 1 < len(self.kinds) and cells[0] == cell_at(row, self.key)
        return code and bool(re.fullmatch(r"-[\d.]+|9[9.]+", cells[0]))


def column_kinds(rows: list[Row], key: int | None) -> list[Kind]:
    """By a vote among rows that hold some value, from all through the file."""
    rows = rows[:: 1 + len(rows) // 2000]
    rows = [row for row in rows if is_dated(row, key)] or rows
    sample = [[kind(cell) for cell in row.cells] for row in rows]
    sample = [row for row in sample if any(each in VALUES for each in row)]
    sample = sample or [
        each for row in rows if "number" in (each := list(map(unmarked_kind, row.cells)))
    ]
    kinds: list[Kind] = []
    for i in range(max(map(len, sample), default=0)):
        votes: Any = Counter(row[i] for row in sample if i < len(row))
        if 2 * votes.total() < len(sample) and not kinds[1:]:
            break
        del votes["missing"]
        if i == key and votes["time"] > 1:  # Years, which are numbers, may stand among months.
            del votes["number"]
        kinds.append(votes.most_common(1)[0][0] if votes else "missing")
    # A cell too many on one line makes no column.
    common = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    # One that holds only marks for a missing value is still a column.
    written = Counter(filled_width(row.cells) for row in rows).most_common(1)[0][0] if sample else 0
    while kinds and (
        (kinds[-1] == "missing" and len(kinds) > written)
        or (len(kinds) > common and sum(len(r) >= len(kinds) for r in sample) == 1)
    ):
        kinds.pop()
    return kinds
