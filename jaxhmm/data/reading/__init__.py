"""Reading tables as people save them.

`formats` gives a file's content, and `cells` splits text into rows. `layout` finds the table among them,
`values` reads its numbers, and `across` turns one that has a series on each line. `choosing` finds the
columns of its time, and `times` makes them the index.
"""

import os
from collections.abc import Hashable, Iterable, Mapping
from functools import partial

import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.reading.across import (
    as_columns,
    header_of_times,
    point_out_across,
    point_out_left_out,
    series_in_rows,
    turned,
)
from jaxhmm.data.reading.cells import SPACES, WIDE_SPACES, kind, split, with_false_comments_kept
from jaxhmm.data.reading.choosing import choose_time, point_out_no_time
from jaxhmm.data.reading.formats import (
    PARQUET,
    XLS,
    XLSX,
    decode,
    point_out_formulas,
    read_parquet,
    read_workbook,
    unpacked,
)
from jaxhmm.data.reading.layout import find_body
from jaxhmm.data.reading.times import indexed_by_time
from jaxhmm.data.reading.values import (
    Mark,
    Marks,
    require_marked_columns,
    typed,
    with_marks_missing,
    without_sentinels,
)
from jaxhmm.data.text import plainly_spaced
from jaxhmm.data.times.order import RESTARTS_BY, restarting_by
from jaxhmm.support.messages import DataWarning, require_known, warn


class IfPresent(str):
    """The name of a text column that this file need not have, since it is meant for several files."""


def read_table(
    path: str | os.PathLike,
    *,
    time: Hashable | Iterable[Hashable] | None = None,
    missing: Mark | Iterable[Mark] = (),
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
    A file whose name ends in .gz, .bz2, .xz, .zip or .tar is unpacked. It is limited to 1 GiB,
    unpacked, and 10,000 columns.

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
        encoding: that of a text file that is not Unicode, such as `"cp1250"`.
        text: columns to keep as they are written, such as the codes 007 and A4.

    Examples:
        >>> jh.datasets.load("sunspots").to_csv("spots.csv")
        >>> jh.read_table("spots.csv").shape
        (309, 1)
    """
    require_known("decimal mark", decimal, (None, ".", ","))
    content = unpacked(path)
    marks: Marks = [missing] if isinstance(missing, Mapping) else as_list(missing)
    text = as_list(text)
    names = [] if time is None or time is False else as_list(time)  # The columns of the time.

    if content.startswith(PARQUET):
        table, empty_lines = read_parquet(content), []
        require_marked_columns(marks, table.columns)
        known = (column.dropna() for _, column in table.items() if column.dtype.kind in "MO")
        stamped = [each.name for each in known if len(each) and _holds_times(each)]
    else:
        if content.startswith((XLSX, XLS)):
            written, separator = read_workbook(content, sheet), None
        else:
            written, separator = split(plainly_spaced(decode(content, encoding)), separator)
        written, commented_out = with_false_comments_kept(written)
        if commented_out:
            warn(
                f"{len(commented_out)} line(s) have the cells of a row, but were left out as comments. "
                f"The first is line {commented_out[0]}. To read one, delete its mark.",
                DataWarning,
            )
        rows = with_marks_missing(written, marks)
        read = partial(typed, decimal=decimal, separator=separator, marks=marks, text=text)
        across = header_of_times(rows) if header is None and not names else None
        may_list = header is None and time is not False and not across
        if may_list and (listing := series_in_rows(rows, time)):
            return without_sentinels(as_columns(listing, read), marks)
        aligned = separator in (SPACES, WIDE_SPACES)
        body = find_body(rows, written, across.line if across else header, aligned, time is None)
        if separator is None:
            point_out_formulas(body.cells)
        stamped = [name for name, each in body.kinds.items() if each == "time"]
        empty_lines = body.empty_lines
        if across and time is None:
            table = turned(body.cells, across, read)
            names = list(table)[:1]
        else:
            require_marked_columns(marks, body.cells.columns)
            table = read(body)
            empty = [name for name in body.cells if isinstance(name, str) and name not in table]
            point_out_left_out(empty, "hold no value")

    for name in text:
        if not isinstance(name, IfPresent):
            require_known("text column", name, table.columns)
    if time is None and not names:
        names = choose_time(table, [name for name in stamped if name in table and name not in text])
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


def _holds_times(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.PeriodDtype) or kind(str(column.iloc[0])) == "time"
