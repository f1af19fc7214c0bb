"""Which rows of a file are its table, and which of them names the columns.

The table is found in four steps:

1. Runs of rows that hold values are blocks. The first block of dated numbers begins the table, which
   goes on until a block shows itself to be another table.
2. Its rows vote on what each column holds. That is the table's `Shape`.
3. Of the rows above the data, the one most like names is the header.
4. Rows at either end that do not fit the shape are left out. One that fits badly among the data is
   kept, to be refused when its values are read.
"""

import re
from collections import Counter
from collections.abc import Hashable
from itertools import chain, groupby, islice, pairwise, zip_longest
from statistics import median_high, mode
from typing import NamedTuple

import pandas as pd

from jaxhmm.data.reading.cells import (
    VALUES,
    Kind,
    Row,
    filled,
    kind,
    split_suffix,
    stem_kind,
    unguarded,
    usual_kinds,
)
from jaxhmm.data.times.forms import COUNTERS, MONTH_NAME, bare_name, field_of, says, span
from jaxhmm.support.messages import DataWarning, warn

MAX_COLUMNS = 10_000
PREAMBLE_ROWS = 200
SAMPLE_ROWS = 300

# What the rows beside a header say: units, types of data, and labels for other metadata.
_UNIT = r"[(\[].*[)\]]|[%°$€£].?|\w{1,3}/\w{1,3}[23²³]?|units?|"
_UNIT += r"(yyyy|dd|mm|hh)[-/:.].*|hPa|mm|kg|pp[mb]|USD|EUR|"
_MEASURE = (
    r"deg\w*|[cdkm]?m[23²³]?|ft|in|nmi|mi|s|sec|kts?|knots|mph|mb(ar)?|[km]?pa|[kmg]wh?|pct|cfs"
)
_FORMAT = r"\d+[sndf]|%[\d.]*[a-z]|[aif]\d+(\.\d+)?|(u?int|float)\d*|integer|double|real|numeric"
_FORMAT += r"|number|str|string|text|char|bool|boolean|date|datetime(64.*)?|time|"
_LABEL = r"units?|einheit|ticker|symbol|source( .*)?|frequency|type|format|description|.*:"


class Body(NamedTuple):
    """The data's cells, indexed by line number; each column's kind; and empty lines that may be gaps."""

    cells: pd.DataFrame
    kinds: dict[Hashable, Kind]
    empty_lines: list[int]


class Shape(NamedTuple):
    """What the rows of the data are like.

    Attributes:
        kinds: what each column holds.
        key: the position of the times, if there are any.
        aligned: whether spaces part the cells, so that an empty cell is invisible.
    """

    kinds: list[Kind]
    key: int | None
    aligned: bool

    def has_time(self, row: Row) -> bool:
        """Where spaces part the cells, a title such as "2019 report" begins like a dated row."""
        time, is_odd = row.at(self.key), self.aligned and len(row.cells) != len(self.kinds)
        return bool(span(time)) and not (is_odd and time.isdecimal())

    def numbers(self, row: Row) -> list[str]:
        """The row's cells in the numeric columns."""
        return [row.at(i) for i, each in enumerate(self.kinds) if each == "number"]

    def is_data(self, row: Row, strict: bool = True, suffixes: bool = True) -> bool:
        """Whether a row has a time, or else most cells are what their columns hold.

        A `strict` row also begins like the data. With `suffixes`, 1.5K and 12 p count as numbers.
        """
        if self.has_time(row):
            return True
        time, kind_of = row.at(self.key), stem_kind if suffixes else kind
        # A label has no digits, as a mistyped time has.
        is_labelled = kind(time) == "text" and (strict or not re.search(r"\d", time))
        typed = {
            i: kind_of(c)
            for i, c in enumerate(row.cells[: len(self.kinds)])
            if self.kinds[i] in VALUES
        }
        found = list(typed.values())
        if is_labelled or self._is_remark(row) or (strict and found[:1] == ["text"]):
            return False
        # Without its index column, a row of a table can be all missing; it is still a step.
        if set(found) == {"missing"} and all(row.cells[: len(self.kinds)]):
            return len(self.kinds if self.key is None else found) > 1
        right = sum(each == self.kinds[i] for i, each in typed.items())
        words = [row.cells[i] for i, each in typed.items() if each == "text"]
        # One word all along a row, such as Ice, stands for its values.
        return right > 0 and (right >= len(words) or len(set(words)) == 1)

    def is_all_marks(self, row: Row) -> bool:
        """Whether a row without a time has the same word in each of several numeric columns."""
        cells = self.numbers(row)
        return self.key is None and len(cells) > 1 and len(set(cells)) == 1 and bool(cells[0])

    def _is_remark(self, row: Row) -> bool:
        """Whether a short line gives the years covered, or the code for a missing value."""
        years = r"|\d{4} \d{4}" if self.aligned else ""
        is_short = bool(row.at(self.key)) and row.width < len(self.kinds)
        return is_short and _all_match(rf"-[\d.]+|9[9.]+{years}", [" ".join(row.cells).strip()])


def find_body(
    rows: list[Row], written: list[Row], header: int | bool | None, aligned: bool, timed: bool
) -> Body:
    """The data of the first table, under their names.

    Args:
        rows: the file's rows, with NA for the user's marks for a missing value.
        written: the same as they were written, since a mark such as MM may be a name too.
        header: as `read_table` takes it.
        aligned: whether spaces part the cells.
        timed: whether the times that are found here will be the index, so that every row needs one.
    """
    if max((len(row.cells) for row in rows), default=0) > MAX_COLUMNS:
        raise ValueError(f"The file has over {MAX_COLUMNS:,} columns, which is the limit.")
    names = _given_header(written, header) if header else None
    rows, key = _first_table([row for row in rows if not names or row.line > names.line], names)
    table = filled(rows)
    shape = Shape(_column_kinds(table, key), key, aligned)
    if header is None:
        lines = _preamble(table, shape)
        above = [row for row in written[: max(lines, default=0)] if row.line in lines]
        names = _header_among(above, shape) or _implied_header(rows, above, shape)
    data = _data(_below(names, table, shape), shape, names, timed)
    if key is not None:  # Each page of a report may repeat all that stands above the data.
        repeats = {tuple(row.cells) for row in table[:PREAMBLE_ROWS] if row.line < data[0].line}
        data = [row for row in data if tuple(row.cells) not in repeats] or data
    kinds = shape.kinds
    if len(kinds) == 1:
        data = _lone_column(rows, data[0].line, names) or data
    else:
        _require_no_notes(data, key if timed else None)
        data, kinds = _without_remarks(data, shape, names)
    width = max(len(kinds), names.width if names else 0)
    _require_full_rows(data, len(kinds), width, aligned)
    columns = _column_names(names, data, width, aligned) if names else list(range(width))
    lines = [row.line for row in data]
    cells = [(row.cells + [""] * width)[:width] for row in data]
    gaps = {row.line for row in rows if not any(row.cells) and (row.cells or width == 1)}
    return Body(
        pd.DataFrame(cells, pd.Index(lines), pd.Index(columns, object), object),
        dict(zip_longest(columns, kinds, fillvalue="missing")),
        sorted(line for line in gaps.difference(lines) if lines[0] < line < lines[-1]),
    )


def _first_table(rows: list[Row], header: Row | None) -> tuple[list[Row], int | None]:
    """The rows above any second table, and the position of the times in them, if they have any."""
    gaps: list[list[Row]] = [[]]  # What stands above each block.
    blocks: list[list[Row]] = []
    for has_values, run in groupby((row for row in rows if not row.is_comment), _has_values):
        if has_values:
            blocks.append(list(run))
            gaps.append([])
        else:
            gaps[-1] = list(run)
    if not blocks:
        return rows, None
    at, key = _main_block(blocks)
    above = [row.cells for gap in [*gaps[: at + 1], [header] if header else []] for row in gap]
    first = next((row for row in blocks[at] if span(row.at(key))), blocks[at][0])
    for i in range(at + 1, len(blocks)):
        gap = [row for row in gaps[i] if row.cells not in above or not any(row.cells)]
        if _begins_another(first, blocks[i - 1], gap, blocks[i], key):
            headings, rest = filled(gaps[i]), [row for block in blocks[i:] for row in block]
            _point_out_second(headings, rest, first)
            return [row for row in rows if row.line < (headings or rest)[0].line], key
    return rows, key


def _has_values(row: Row) -> bool:
    """Whether a row has a number or a time, or is mostly marks for a missing value."""
    if row.at(0)[:1].isdecimal() and row.cells[0][-1].isdecimal():  # Most rows, and quickly.
        return True
    kinds = [stem_kind(cell) for cell in row.cells if cell]
    return any(each in VALUES for each in kinds) or 2 * kinds.count("missing") >= len(kinds) > 0


def _is_observation(row: Row) -> bool:
    """Whether a row begins with a value and has a number after it, unlike a note or a total."""
    kinds = [stem_kind(cell) for cell in row.cells if cell]
    return "number" in kinds[1:] and (kinds[0] in VALUES or "time" in kinds)


def _main_block(blocks: list[list[Row]]) -> tuple[int, int | None]:
    """The first block of dated numbers, or else the first that begins as the longest does; and its key."""
    for i, block in enumerate(blocks[:SAMPLE_ROWS]):
        key = _time_position(block[:SAMPLE_ROWS])
        if any(span(row.at(key)) and _is_observation(row) for row in block):
            return i, key
    longest = max(blocks, key=len)
    has_labels = kind(longest[-1].cells[0]) == "text"
    at = next(
        i
        for i, block in enumerate(blocks)
        if block is longest or (len(block) > 1 and (has_labels or kind(block[-1].at(0)) != "text"))
    )
    return at, _time_position(list(islice(chain(*blocks[at:]), SAMPLE_ROWS)))


def _time_position(rows: list[Row]) -> int | None:
    """The column that holds times in most rows from its first time on. One that varies is best."""
    found = []
    for position in range(min(max(len(row.cells) for row in rows), 50)):
        cells = [row.at(position) for row in rows]
        times = [cell for cell in cells if span(cell)]
        first = cells.index(times[0]) if times else 0
        if len(times) < 2 or 2 * len(times) <= len(cells) - first:
            continue
        # Metadata come with labels, so numbers above the first "time" make it a number too.
        if sum(kind(cell) == "number" for cell in cells[:first]) > len(times):
            continue
        blank = (row for row in rows if kind(row.at(position)) == "missing")
        if ":" in times[0][:3] and any(map(_is_observation, blank)):
            continue  # A row without a time of day is still dated.
        if span(times[0]) == "year" and times[0].isdecimal():
            years = [int(cell) for cell in times if cell.isdecimal() and len(cell) == 4]
            steps = Counter(abs(b - a) for a, b in pairwise(years) if a != b)
            if 2 * steps[1] < steps.total() or (position > 1 and not steps):
                continue  # A price can be 1987 too, but does not step by one.
        found.append((len(set(times)) == 1, times[0].isdecimal(), position))
    return min(found)[2] if found else None


def _begins_another(
    first: Row, before: list[Row], gap: list[Row], after: list[Row], key: int | None
) -> bool:
    """Whether the block `after` is another table. An empty line alone may be only a new page.

    It is if the `gap` above it has a new heading, if its width is new, or if the times end or go back
    to that of the table's `first` row.
    """
    if headings := filled(gap):
        pairs = zip(headings[-1].cells, before[-1].cells, strict=False)
        names = {name for name, cell in pairs if name and kind(cell) != "text"}
        if len(gap) > len(headings) or len(names) > 1:
            return True
    widths = {len(row.cells) for row in before}
    if len(after) > 1 and widths.isdisjoint(len(row.cells) for row in after):
        return True
    if key is not None and not any(span(row.at(key)) for row in after):
        return True
    position = key or 0
    last, new = before[-1].at(position), after[0].at(position)
    if key is None and not (last.isdecimal() and before[-2:][0].at(0) == str(int(last) - 1)):
        return False
    # In a panel, the name of the series changes where the times start again.
    around = [row.cells for row in before[-2:] + after[:2]]
    renamed = len(around) == 4 and any(
        a == b != c == d and (a.isdecimal() or kind(a) != "number")
        for a, b, c, d in zip(*around, strict=False)
    )
    return new == first.at(position) != last and not renamed and len(first.cells) > 1


def _point_out_second(headings: list[Row], rest: list[Row], first: Row) -> None:
    """Warn of a second table. Notes and totals below the data are usual, and go without a word."""
    is_headed = bool(headings) and headings[-1].width >= rest[0].width
    # Such as a date with no numbers beside it, or a name in a table whose rows have names.
    like_first = any(
        kind(row.at(0)) == kind(first.at(0)) != "missing" and row.width >= first.width
        for row in rest
    )
    if any(map(_is_observation, rest)) or like_first or (len(rest) > 1 and is_headed):
        cure = f"give header={headings[-1].line}" if is_headed else "save it in a file of its own"
        warn(
            f"A second table begins on line {(headings or rest)[0].line}, and its {len(rest)} row(s) "
            f"were left out. To read it instead, {cure}. If it continues the first, delete the lines "
            "between.",
            DataWarning,
        )


def _column_kinds(rows: list[Row], key: int | None) -> list[Kind]:
    """By a vote among rows that hold some value, from all through the file."""
    rows = rows[:: 1 + len(rows) // 2000]
    rows = [row for row in rows if span(row.at(key))] or rows
    sample: list[list[Kind]] = [[kind(cell) for cell in row.cells] for row in rows]
    if not any(set(each) & set(VALUES) for each in sample):
        sample = [[stem_kind(cell) for cell in row.cells] for row in rows]
    sample = [each for each in sample if set(each) & set(VALUES)]
    if not sample:
        raise ValueError("The file has no rows of numbers.")
    kinds, lengths = usual_kinds(sample), [len(row) for row in sample]
    # Years, which are numbers, may stand among months.
    if key is not None and sum(kind(row.at(key)) == "time" for row in rows) > 1:
        kinds[key] = "time"
    # A cell too many on one line makes no column, whereas marks for a missing value do.
    width = max(mode(lengths), sorted(lengths)[-2:][0]) if median_high(lengths) > 1 else 1
    written = mode(row.width for row in rows)
    while width > written and kinds[width - 1] == "missing":
        width -= 1
    return kinds[:width]


def _given_header(rows: list[Row], header: int | bool) -> Row:
    for row in rows:
        if any(row.cells) and (not row.is_comment if header is True else row.line == header):
            return row
    raise ValueError(
        f"The header cannot be line {int(header)}: it is empty, or the file is shorter."
    )


def _preamble(table: list[Row], shape: Shape) -> set[int]:
    """The lines that are not data, down to the first two in succession that are."""
    lines, run = set(), 0
    for row in table[:PREAMBLE_ROWS]:
        if not shape.is_data(row, suffixes=False):
            lines.add(row.line)
            run = 0
        elif shape.key is None or (shape.has_time(row) and _is_observation(row)):
            run += 1
            if run == min(len(shape.kinds), 2):
                break
    return lines


def _header_among(above: list[Row], shape: Shape) -> Row | None:
    """The best of the rows `above` the data that have words over the columns of values."""
    typed = [i for i, each in enumerate(shape.kinds) if each in VALUES]
    worded: list[Row] = []
    for row in above:
        words = [row.at(i) for i in typed if kind(row.at(i)) == "text"]
        are_values = shape.key is None and all(split_suffix(word)[1] for word in words)
        is_title = row.width == 1 < len(typed)
        if words and not is_title and not (worded and (are_values or _is_bad_value(row))):
            worded.append(row)
    if not worded:
        return None
    header = _most_like_names(
        [r for r in worded if not _all_match(_UNIT, r.cells)] or worded, above, shape
    )
    # Under several rows of names, pandas gives the index's name a row of its own.
    last = above[-1]
    is_alone = shape.key == 0 and last.line > header.line + 1 and last.width == 1
    if is_alone and says(last.at(0), "time") and not says(header.at(0), "time"):
        return Row(header.line, [last.at(0), *header.cells[1:]])
    return header


class _Merit(NamedTuple):
    """How like a header a row is. The earlier of these count for more."""

    is_no_metadata: bool
    names_time: bool
    could_be_names: bool
    heads_labels: bool  # An empty corner heads a column of labels for the metadata below it.


def _most_like_names(candidates: list[Row], above: list[Row], shape: Shape) -> Row:
    """The fullest row. Among equals, the one most like names; and then the nearest to the data."""
    width, key = len(shape.kinds), shape.key

    def fullness(row: Row) -> int:
        """The cell over the times is often empty, and R leaves it out."""
        cells = ["", *row.cells] if key == 0 and len(row.cells) == width - 1 else row.cells
        others = [cell for i, cell in enumerate(cells[:width]) if cell and i != key]
        # Beside "date", numbers such as depths or maturities are names.
        last = row is above[-1] and len(others) > 1 and bare_name(row.at(key)) in COUNTERS
        return len(others) + sum(last or kind(cell) == "text" for cell in others)

    def merit(row: Row) -> _Merit:
        corner, rows_below = row.at(key or 0), sum(each.line > row.line for each in above)
        return _Merit(
            is_no_metadata=not _all_match(_FORMAT, row.cells) and not _all_match(_LABEL, [corner]),
            names_time=key is not None and says(corner, "time") and not says(corner, "aside"),
            could_be_names=_could_be_names(row.cells, key),
            heads_labels=key is not None and not corner and rows_below > 1,
        )

    most = max(map(fullness, candidates))
    fullest = [row for row in candidates if fullness(row) == most]
    # An empty line parts the titles from the header.
    lines = {row.line for row in above}
    rivals = [row for row in fullest if lines.issuperset(range(row.line, fullest[-1].line))]
    best = max(map(merit, rivals))
    equals = [row for row in rivals if merit(row) == best]
    row = equals[0] if best.heads_labels else equals[-1]
    if not _are_distinct(row.cells):  # Such as a row of measures above a row of tickers.
        levels = zip(*(each.cells for each in rivals), strict=False)
        return Row(row.line, [" ".join(map(unguarded, level)).strip() for level in levels])
    is_in_doubt = len(equals) > 1 and not (best.names_time or best.heads_labels)
    if is_in_doubt and (width > 2 or row.line + 1 in lines):
        warn(
            f"The names were taken from line {row.line}. If they are on line {equals[0].line}, "
            f"give header={equals[0].line}.",
            DataWarning,
        )
    return row


def _implied_header(rows: list[Row], above: list[Row], shape: Shape) -> Row | None:
    """Where no row has words: pandas' default names, or names in the comments just above the data."""
    titles, width = {row.line for row in above if row.width == 1}, len(shape.kinds)
    first = next((row for row in rows if filled([row]) and row.line not in titles), None)
    if first is None or width < 2:
        return None
    counts = [[str(start + i) for i in range(width - 1)] for start in (0, 1)]
    if first.cells[1:] in counts and first.cells[0] in ("", "0"):
        return first
    valued = max((i + 1 for i, each in enumerate(shape.kinds) if each in VALUES), default=0)
    found = None
    for line, cells in reversed([row for row in rows[: first.line - 1] if row.is_comment]):
        cells = [re.sub(r"^(#|//|%)+\s*", "", cells[0]), *cells[1:]]
        cells = cells[1:] if not cells[0] and len(cells) > width else cells
        if len(cells) not in {width, valued} - {1} or set(map(kind, cells)) != {"text"}:
            break
        found = Row(line, cells)
        if _could_be_names(cells, shape.key):
            break
    return found


def _could_be_names(cells: list[str], key: int | None) -> bool:
    """Whether the cells differ, and most of those that are not over the time are no units."""
    others = [cell for i, cell in enumerate(cells) if cell and i != key and not field_of(cell)]
    units = sum(_all_match(f"{_UNIT}|{_MEASURE}", [cell]) for cell in others)
    return _are_distinct(cells) and 2 * units < len(others)


def _are_distinct(cells: list[str]) -> bool:
    names = [cell for cell in cells if cell]
    return len(set(names)) == len(names)


def _all_match(pattern: str, cells: list[str]) -> bool:
    return all(re.fullmatch(pattern, cell, re.I) for cell in cells)


def _is_bad_value(row: Row) -> bool:
    """A lone cell such as "about 1.5", which is a bad value and not a name."""
    return len(row.cells) == 1 and bool(re.search(r"(?<![\w.])\d+[.,]\d+$", row.cells[0]))


def _column_names(header: Row, data: list[Row], width: int, aligned: bool) -> list[Hashable]:
    """The header's cells, with its position for a column that has none."""
    cells = header.cells
    if header.width == width - 1:  # R leaves its column of row names without one.
        cells = ["", *cells] if len(cells) < width else cells
    elif aligned and len(cells) != (most := max(len(row.cells) for row in data)):
        raise ValueError(
            f"Line {header.line} has {len(cells)} names for {most} columns. Put names with spaces "
            "in quotes, or give header=False to number the columns."
        )
    cells = (cells + [""] * width)[:width]
    names = [" ".join(unguarded(cell).split()) or i for i, cell in enumerate(cells)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1 and _all_match(rf"q[1-4]|{MONTH_NAME}", [str(name)]):
        raise ValueError(
            f"Line {header.line} names two columns {name!r}, so time seems to run across. Write "
            "each time whole on that line, such as 2020Q1 or Jan 2020, and delete those above."
        )
    if count > 1:
        raise ValueError(
            f"Line {header.line} names two columns {name!r}. Rename one, or give header=False "
            "to number the columns."
        )
    return [*names]


def _below(header: Row | None, table: list[Row], shape: Shape) -> list[Row]:
    """The rows below the header, but for its repeats. Data above it are pointed out."""
    if header is None:
        return table
    # The header as it stands in the table: its names may have been joined from several rows.
    cells = next((row.cells for row in table if row.line == header.line), header.cells)
    top = next((row.line for row in table if row.cells == cells), header.line)
    above = [row for row in table if row.line < top and _is_observation(row)]
    dated = [row for row in above if shape.has_time(row)]
    numeric = [row for row in above if kind(row.at(0)) != "text"]
    if dated or len(numeric) > 1:  # One row of numbers is usually a station's place or the like.
        warn(
            f"Line {(dated or numeric)[0].line} looks like data, but is above the header and was left "
            "out. To read it, move it below the header or to a file of its own.",
            DataWarning,
        )
    return [row for row in table if row.line > top and row.cells != cells]


def _data(rows: list[Row], shape: Shape, header: Row | None, timed: bool) -> list[Row]:
    """From the first row of data to the last. What is left out but has numbers is pointed out."""
    key = shape.key
    name = header.at(key or 0) if header else ""
    # Numbers that only look like times may be missing like any others.
    spans = {span(row.at(key)) for row in rows[:PREAMBLE_ROWS]} - {None, "year"}
    is_time = says(name, "time") or (bool(spans) and not says(name, "other"))
    needs_time = timed and key is not None and (is_time or "time" in shape.kinds[key : key + 1])
    # Under a header, text in the first row is a bad value; but in a column of steps it is a label.
    strict_top = not header or (key is None and says(name, "time") and len(shape.kinds) > 1)

    def is_data(row: Row, strict: bool) -> bool:
        undated = needs_time and kind(row.at(key)) == "missing"
        return not undated and shape.is_data(row, strict, suffixes=bool(header) or key is not None)

    begin = next((i for i, row in enumerate(rows) if is_data(row, strict_top)), None)
    if begin is None:
        raise ValueError("The file has no rows of numbers.")
    end = len(rows)
    while end > begin + 1 and not (
        is_data(last := rows[end - 1], True) or shape.is_all_marks(last)
    ):
        end -= 1
    # At the top such a row could give the units, unless it comes again among the data.
    while begin and shape.is_all_marks(rows[begin - 1]):
        if all(row.cells != rows[begin - 1].cells for row in rows[begin:end]):
            break
        begin -= 1
    if key is not None:
        _point_out_undated(rows[:begin] + rows[end:], shape)
    return rows[begin:end]


def _point_out_undated(left_out: list[Row], shape: Shape) -> None:
    """Warn of a row that would be data if it had a time. One with a label, such as a total, is not."""
    for row in left_out:
        found, time = list(map(stem_kind, shape.numbers(row))), row.at(shape.key)
        is_full = len(row.cells) == len(shape.kinds) or (
            not shape.aligned and 2 * found.count("number") >= len(found)
        )
        is_label = kind(time) != "missing" and not re.search(r"^\d|\d[-/.]\d+[-/.]\d", time)
        if "number" in found and is_full and not is_label:
            warn(
                f"Line {row.line} has numbers but no time that can be read, and was left out. "
                "If it is an observation, mend its time.",
                DataWarning,
            )
            return


def _lone_column(rows: list[Row], begin: int, header: Row | None) -> list[Row]:
    """The data of a one-column file, whose first number is on line `begin`.

    A missing value is then a whole row, and may come before that number or after the last.
    """
    top = header.line if header else begin - 1
    rows = [row for row in rows if row.line > top and row.cells and not row.is_comment]
    while stem_kind(rows[-1].at(0)) == "text" or (len(rows[-1].cells) > 1 and not rows[-1].width):
        rows.pop()
    return [
        row
        for row in rows
        if row.line >= begin or kind(row.at(0)) == "missing" or _is_bad_value(row)
    ]


def _require_no_notes(data: list[Row], key: int | None) -> None:
    """A subtotal or a note among the data is no observation, so no option could read it as one."""
    for row in data:
        cell = row.cells[0] if key is None else row.at(key)
        if cell[:1].isdecimal() or kind(cell) != "text":
            continue
        is_note = len(row.cells) == 1 if key is None else not re.search(r"\d\d", cell)
        if is_note:
            raise ValueError(
                f"Line {row.line} has {cell!r} among the rows of data. Mend or delete the line; "
                "or if it begins another table, save that in a file of its own."
            )


def _without_remarks(
    data: list[Row], shape: Shape, header: Row | None
) -> tuple[list[Row], list[Kind]]:
    """Words may follow the last value of some rows. They stay only if the header names them."""
    kinds, named = shape.kinds, header.width if header else 0

    def parted(row: Row) -> Row:
        """Where wide spaces part the cells, a single one may come before the words."""
        value, _, words = row.cells[-1].partition(" ")
        is_joined = words and stem_kind(row.cells[-1]) == "text" != stem_kind(value)
        is_joined = is_joined and kinds[: len(row.cells)][-1] != "text"
        return Row(row.line, [*row.cells[:-1], value, words]) if is_joined else row

    rows = list(map(parted, data)) if shape.aligned else data
    shortest = min(len(row.cells) for row in rows)
    at = shortest if shape.aligned else named  # Where the words would begin.
    longer = [row for row in rows if row.width > at]
    if not longer or at < max(shortest, named - 1, 2):
        return data, kinds
    sample = [stem_kind(row.at(at - 1)) for row in rows[:: 1 + len(rows) // 100]]
    follow_text = 2 * sample.count("text") >= len(sample)
    is_column = not header and "number" in kinds[at:] and 2 * len(longer) > len(rows)
    if follow_text or is_column or any(kind(row.cells[at]) != "text" for row in longer):
        return data, kinds
    if named > at:
        rows = [Row(line, [*cells[:at], " ".join(cells[at:])]) for line, cells in rows]
        return rows, [*kinds[:at], "text"]
    warn(
        f"{len(longer)} row(s) end in words that belong to no column, such as "
        f"{' '.join(longer[0].cells[at:])!r} on line {longer[0].line}. The rows were kept without them.",
        DataWarning,
    )
    return [Row(line, cells[:at]) for line, cells in rows], kinds[:at]


def _require_full_rows(data: list[Row], least: int, most: int, aligned: bool) -> None:
    """A spreadsheet may leave out empty cells at the end of any row; a cut file does so on its last."""
    short = [row for row in data if len(row.cells) < least]
    cut = short if aligned or short == data[-1:] else []
    if faulty := cut + [row for row in data if row.width > most]:
        line, cells = min(faulty)
        raise ValueError(
            f"Line {line} has {len(cells)} cells, but the table has {most} columns. "
            "Mend the line; or if the cells were split wrongly, give separator=."
        )
