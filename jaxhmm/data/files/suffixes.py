"""Numbers with a suffix for their size, as in 1.5K, or with a flag, as in 12 p."""

import re

from jaxhmm.data.files.cells import POWERS, kind, split_mark, unmarked_kind


def without_marks(cells: list[str], numeric: bool) -> dict[str, tuple[str, int]] | None:
    """Each cell's number and power of ten, if the column has suffixes or flags that are clear.

    One cell cannot tell: 3M may be a maturity, 273 K a temperature, and 12.3B a grade of quality.
    """
    if not numeric and any(unmarked_kind(cell) != "number" for cell in cells):
        return None
    marked = {cell: split_mark(cell) for cell in cells if not cell[-1].isdecimal()}
    marked = {cell: parts for cell, parts in marked.items() if parts[1]}
    if not marked:
        return None
    marks = {mark for _, mark in marked.values()}
    suffixes = {mark for mark in marks if mark.strip() in POWERS}
    plain = [_rough(cell) for cell in cells if cell not in marked and kind(cell) == "number"]
    sizes = [_rough(number) for number, _ in marked.values()]
    if not suffixes:
        clear = bool(plain) or all(re.fullmatch(r" [bepru]+|\W+|.*[)\]]", mark) for mark in marks)
    elif suffixes != marks:
        clear = False
    elif len(powers := {POWERS[mark.strip()] for mark in suffixes}) > 1:
        clear = True
    elif any(plain):  # A suffix takes over where plain numbers, or the last suffix, grow long.
        clear = len(sizes) > len(plain) or min(sizes) * 10 ** min(powers) < 1000 * max(plain)
    else:
        labels = powers != {3} and all(number.isdecimal() for number, _ in marked.values())
        clear = not labels and not marks & {" K", " M", " B", " T"}
    if not clear:
        return None
    parts = {cell: marked.get(cell, (cell, "")) for cell in cells}
    return {cell: (number, POWERS.get(mark.strip(), 0)) for cell, (number, mark) in parts.items()}


def _rough(number: str) -> float:
    """A number's size before its decimal mark is known."""
    whole = re.match(r"\D*?(\d+(?:[.,]\d{3}(?!\d))*)", number)
    return float(re.sub(r"\D", "", whole[1])) if whole else 0.0
