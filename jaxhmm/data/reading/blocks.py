"""Where a file's first table ends, and which of its columns dates the rows.

A block is a run of rows that hold values. Empty lines and lines of words come between blocks.
"""

from collections import Counter
from itertools import groupby, pairwise

from jaxhmm.data.reading.cells import VALUES, kind, span, unmarked_kind
from jaxhmm.data.reading.splitting import Row, filled_width, is_comment
from jaxhmm.support.messages import DataWarning, warn

SAMPLE_ROWS = 300


def first_table(rows: list[Row], header: Row | None) -> tuple[list[Row], int | None]:
    """The rows above any second table, and the position of the times in them, if they have any.

    A `header` that is known already is not among `rows`.
    """
    runs = groupby((row for row in rows if not is_comment(row.cells)), _has_values)
    gaps: list[list[Row]] = [[]]  # What stands above each block.
    blocks: list[list[Row]] = []
    for has_values, run in runs:
        if has_values:
            blocks.append(list(run))
            gaps.append([])
        else:
            gaps[-1] = list(run)
    if not blocks:
        return rows, None
    at, key = _main_block(blocks)
    above = [row.cells for gap in gaps[: at + 1] for row in gap]
    above += [header.cells] if header else []
    first = next((row for row in blocks[at] if is_dated(row, key)), blocks[at][0])
    for i in range(at + 1, len(blocks)):
        if _begins_another(first, blocks[i - 1], gaps[i], blocks[i], above, key):
            cut = next((row for row in gaps[i] if any(row.cells)), blocks[i][0]).line
            _point_out(cut, gaps[i], [row for block in blocks[i:] for row in block], first)
            return [row for row in rows if row.line < cut], key
    return rows, key


def cell_at(row: Row, position: int | None) -> str:
    return row.cells[position] if position is not None and position < len(row.cells) else ""


def is_dated(row: Row, key: int | None) -> bool:
    return span(cell_at(row, key)) is not None


def is_observation(row: Row) -> bool:
    """Whether a row begins with a value and has a number after it, unlike a note or a total."""
    kinds = [unmarked_kind(cell) for cell in row.cells if cell]
    begins = bool(kinds) and (kinds[0] in VALUES or "time" in kinds)
    return begins and "number" in kinds[1:]


def _has_values(row: Row) -> bool:
    cells = row.cells
    if cells and cells[0][-1:].isdecimal() and cells[0][0].isdecimal():  # Most rows, and quickly.
        return True
    kinds = [unmarked_kind(cell) for cell in cells if cell]
    return any(each in VALUES for each in kinds) or 2 * kinds.count("missing") >= len(kinds) > 0


def _main_block(blocks: list[list[Row]]) -> tuple[int, int | None]:
    """The first block of dated numbers; or else the first that begins as the longest does."""
    for i, block in enumerate(blocks[:SAMPLE_ROWS]):
        key = _key(block[:SAMPLE_ROWS])
        if key is not None and any(is_dated(row, key) and is_observation(row) for row in block):
            return i, key
    longest = max(blocks, key=len)
    labelled = kind(longest[-1].cells[0]) == "text"
    alike = (
        i
        for i, block in enumerate(blocks)
        if block is longest or (len(block) > 1 and labelled >= (kind(block[-1].cells[0]) == "text"))
    )
    at = next(alike)
    rest = [row for block in blocks[at : at + SAMPLE_ROWS] for row in block[:SAMPLE_ROWS]]
    return at, _key(rest[:SAMPLE_ROWS])


def _key(rows: list[Row]) -> int | None:
    """The column that holds times in most rows from its first time on. One that varies is best."""
    found = []
    for position in range(min(max(len(row.cells) for row in rows), 50)):
        cells = [cell_at(row, position) for row in rows]
        at = [i for i, cell in enumerate(cells) if span(cell)]
        if len(at) < 2 or 2 * len(at) <= len(cells) - at[0]:
            continue
        # Metadata come with labels, so numbers above the first "time" make it a number too.
        if sum(kind(cell) == "number" for cell in cells[: at[0]]) > len(at):
            continue
        times = [cells[i] for i in at]
        blank = (row for row, cell in zip(rows, cells, strict=True) if kind(cell) == "missing")
        if ":" in times[0][:3] and any(map(is_observation, blank)):
            continue  # A row without a time of day is still dated.
        digits = times[0].isdecimal()
        if digits and len(times[0]) == 4:  # A price can be 1987 too, but does not step by one.
            years = [int(cell) for cell in times if cell.isdecimal() and len(cell) == 4]
            steps = Counter(abs(b - a) for a, b in pairwise(years) if a != b)
            if 2 * steps[1] < steps.total() or (position > 1 and not steps):
                continue
        found.append((len(set(times)) == 1, digits, position))
    return min(found)[2] if found else None


def _begins_another(
    first: Row,
    before: list[Row],
    gap: list[Row],
    after: list[Row],
    above: list[list[str]],
    key: int | None,
) -> bool:
    """An empty line or the same header again may be only a new page, so more must change."""
    if headings := [row.cells for row in gap if any(row.cells) and row.cells not in above]:
        pairs = zip(headings[-1], before[-1].cells, strict=False)
        names = {name for name, cell in pairs if name and kind(cell) != "text"}
        if len(gap) > len(headings) or len(names) > 1:
            return True
    widths = {len(row.cells) for row in before}
    if len(after) > 1 and widths.isdisjoint(len(row.cells) for row in after):
        return True
    position = key or 0
    last, new = cell_at(before[-1], position), cell_at(after[0], position)
    if key is not None:
        if not any(is_dated(row, key) for row in after):
            return True
    elif not (last.isdecimal() and cell_at(before[-2:][0], 0) == str(int(last) - 1)):
        return False
    # The times start again. In a panel, the name of the series changes there too.
    columns = zip(*(row.cells for row in [*before[-2:], *after[:2]]), strict=False)
    renamed = any(
        len(c) == 4
        and c[0] == c[1] != c[2] == c[3]
        and (c[0].isdecimal() or kind(c[0]) != "number")
        for c in columns
    )
    return new == cell_at(first, position) != last and not renamed and len(first.cells) > 1


def _point_out(line: int, gap: list[Row], rest: list[Row], first: Row) -> None:
    """Notes and totals below the data are usual, and go without a word."""
    header = next((row for row in reversed(gap) if any(row.cells)), None)
    width = filled_width(rest[0].cells)
    headed = header is not None and filled_width(header.cells) >= width
    # Such as a date with no numbers beside it, or a name in a table whose rows have names.
    like_first = any(
        kind(row.cells[0]) == kind(first.cells[0]) != "missing"
        and filled_width(row.cells) >= filled_width(first.cells)
        for row in rest
    )
    if any(map(is_observation, rest)) or like_first or (len(rest) > 1 and headed):
        cure = f"give header={header.line}" if header and headed else "save it in a file of its own"
        warn(
            f"A second table begins on line {line}, and its {len(rest)} row(s) were left out. "
            f"To read it instead, {cure}. If it continues the first, delete the lines between.",
            DataWarning,
        )
