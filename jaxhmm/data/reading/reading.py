"""`read_table`."""

import os
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.reading.across import header_of_times, point_out_across, point_out_left_out, turned
from jaxhmm.data.reading.choosing import point_out_no_time, time_columns
from jaxhmm.data.reading.decoding import decode
from jaxhmm.data.reading.layout import PREAMBLE_ROWS, find_body
from jaxhmm.data.reading.listed import as_columns, series_in_rows
from jaxhmm.data.reading.missing import (
    require_marked_columns,
    with_marks_missing,
    without_sentinels,
)
from jaxhmm.data.reading.parquet import read_parquet
from jaxhmm.data.reading.splitting import SPACES, WIDE_SPACES, Row, split, with_labels_told
from jaxhmm.data.reading.times import indexed_by_time
from jaxhmm.data.reading.unpacking import unpacked
from jaxhmm.data.reading.values import typed
from jaxhmm.data.reading.workbook import SIGNATURES, point_out_formulas, read_workbook
from jaxhmm.data.text import as_seen, plainly_spaced
from jaxhmm.data.times.order import RESTARTS_BY, restarting_by
from jaxhmm.support.messages import DataWarning, require_known, warn


class IfPresent(str):
    """The name of a text column that this file need not have, since it is meant for several files."""


def read_table(
    path: str | os.PathLike,
    *,
    time: Hashable | Iterable[Hashable] | None = None,
    missing: Any = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    text: Hashable | Iterable[Hashable] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, space-aligned text, xlsx, xls or Parquet: oldest row first, indexed by its time.

    The options are found from the file. Where it could be read two ways, the error names the one
    to give. If no time is found, a warning says so.
    A file may be compressed, and is limited to 1 GiB, unpacked, and 10,000 columns.

    Args:
        path: the file.
        time: the time column, or its parts such as `["year", "month"]`; False for none. In a file with a
            series on each line and several runs of steps, it is the first column of the run to read.
        missing: more marks for a missing value, such as `-999`; or those of some columns, `{"height": 99}`.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: `"."` or `","`.
        separator: one character; a space stands for any run of them.
        header: the line of the column names, counted from 1; False for none, which numbers them.
        sheet: the sheet of a workbook that has several.
        encoding: that of a text file, such as `"cp1250"`.
        text: columns to keep as they are written, such as the codes 007 and A4.

    Examples:
        >>> jh.datasets.load("sunspots").to_csv("spots.csv")
        >>> jh.read_table("spots.csv").shape
        (309, 1)
    """
    require_known("decimal mark", decimal, (None, ".", ","))
    content, marks = unpacked(path), [missing] if isinstance(missing, Mapping) else as_list(missing)
    names = None if time is None else [] if time is False else as_list(time)

    if content.startswith(b"PAR1"):
        table, kinds = read_parquet(content)
        empty_lines = []
        require_marked_columns(marks, table.columns)
    else:
        rows, separator = _rows(content, separator, encoding, sheet)
        rows, commented_out = with_labels_told(rows)
        if commented_out:
            warn(
                f"{len(commented_out)} line(s) have the cells of a row, but were left out as comments. "
                f"The first is line {commented_out[0]}. To read one, delete its mark.",
                DataWarning,
            )
        as_numbers = partial(
            typed, decimal=decimal, separator=separator, given=marks, text=as_list(text)
        )
        may_turn = header is None and not names
        across = (
            header_of_times(with_marks_missing(rows[:PREAMBLE_ROWS], marks)) if may_turn else None
        )
        may_list = header is None and time is not False and not across
        if may_list and (series := series_in_rows(rows, marks, time)):
            return without_sentinels(as_columns(series, as_numbers), marks)
        aligned = separator in (SPACES, WIDE_SPACES)
        body = find_body(rows, across.line if across else header, aligned, time is None, marks)
        if separator is None:
            point_out_formulas(body.cells)
        kinds, empty_lines = body.kinds, body.empty_lines
        if across and time is None:
            table, names = turned(body, across, as_numbers)
        else:
            require_marked_columns(marks, body.cells.columns)
            table = as_numbers(body)
            empty = [name for name in body.cells if isinstance(name, str) and name not in table]
            point_out_left_out(empty, "hold no value")

    for name in as_list(text):
        if not isinstance(name, IfPresent):
            require_known("text column", name, table.columns)
        kinds[name] = "text"
    names = time_columns(table, kinds) if names is None else names
    for name in names:
        require_known("time column", name, table.columns)
    if names:
        table = indexed_by_time(table, names, dayfirst)
        if (by := restarting_by(table, table.index)) is not None:
            table.attrs[RESTARTS_BY] = by
        table = table.sort_index(kind="stable")
    else:
        table = table.reset_index(drop=True)
        if empty_lines:
            warn(
                f"{len(empty_lines)} empty line(s) were skipped, the first being line "
                f"{empty_lines[0]}. If they are missing values, write NA on them.",
                DataWarning,
            )
    if time is None:
        point_out_across(table)
    table = without_sentinels(table, marks)
    if time is None and not names:
        point_out_no_time(table)
    return table


def _rows(
    content: bytes, separator: str | None, encoding: str | None, sheet: str | None
) -> tuple[list[Row], str | None]:
    """The cells; and the separator, or None for a workbook."""
    if not content.startswith(SIGNATURES):
        return split(plainly_spaced(decode(content, encoding)), separator)
    return [
        Row(line, [cell if cell.isascii() else as_seen(cell) for cell in cells])
        for line, cells in read_workbook(content, sheet)
    ], None
