"""From the time columns of a file to an index. The columns are indexed by line number.

A time is one column, or a year and one of its parts, or else a day and then a time of day. This module
decides what the columns are, and names the line that cannot be read. `times.dates` builds the dates.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from statistics import mode
from typing import Literal

import numpy as np
import pandas as pd

from jaxhmm.data.tables import to_numbers
from jaxhmm.data.times.dates import (
    compact_seconds,
    from_fields,
    from_parts,
    is_whole,
    parse_clock,
    parse_dates,
    spelt_out,
)
from jaxhmm.data.times.forms import (
    CLOCK,
    PER_YEAR,
    bare_name,
    field_of,
    is_season,
    part_of_year,
    span,
    start_of,
    unit_of,
    year_and_part,
)
from jaxhmm.support.messages import DataWarning, require_known, warn

_YEAR_AND_NUMBER = r"((?:19|20)\d\d)[-/_ ]?([0-4]\d|5[0-3])"


def indexed_by_time(
    table: pd.DataFrame, names: Sequence[Hashable], dayfirst: bool | None
) -> pd.DataFrame:
    """`table` with the columns `names` as its index, and without the rows that have no place in it."""
    for name in names:
        require_known("time column", name, table.columns)
    columns = [_starts(pd.Series(table[name])) for name in names]
    has_year = len(names) > 1 and is_whole(columns[0]) and columns[0].max() < 3000
    if has_year and bare_name(names[0]) == "yy" and columns[0].max() < 100:
        columns[0] = (columns[0] + 31) % 100 + 1969  # Two digits stand for 1969 to 2068.
    of_day = 1  # How many of the columns give the day.
    if has_year and len(names) > 2:
        of_day = 2 if columns[2].dtype.kind == "O" and is_clock(columns[2]) else 3
    for column in columns[:of_day]:
        if column.hasnans:
            raise ValueError(
                f"Line {column.isna().idxmax()} has no value in the time column {column.name!r}. "
                "Mend or delete the line."
            )
    if len(names) == 1:
        kept, index = _from_one(with_parts_lettered(columns[0]), dayfirst)
    elif has_year and len(names) == 2:
        kept, index = _from_year_and_part(*columns)
    else:
        kept, columns = _with_hours(columns, of_day)
        index = _from_year_on(columns[:of_day]) if has_year else _days(columns[0], dayfirst)
        for column, unit in zip(columns[of_day:], ("hour", "minute", "second"), strict=False):
            index += _clock(column) if unit == "hour" else _duration(column, unit)
    index = index.rename("time" if has_year else names[0])
    return table.loc[kept].drop(columns=list(names)).set_axis(index)


def is_clock(column: pd.Series) -> bool:
    """Whether a column holds times of day, written as text."""
    cells = _starts(column).dropna().astype(str)
    # 10.03.04 could be a time of day too, but not a whole column of valid days and months.
    dotted = cells.str.fullmatch(r"(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])\.\d\d").all()
    return bool(cells.str.fullmatch(CLOCK, case=False).all()) and not dotted


def with_parts_lettered(column: pd.Series) -> pd.Series:
    """202005 or 2020-05 as 2020-W05, if the name says so, or if every number up to 52 is there.

    Where the numbers run to 13 they are months, and the thirteenth is the whole year.
    """
    if column.empty or column.hasnans or not re.fullmatch(_YEAR_AND_NUMBER, str(column.iloc[0])):
        return column
    parts = column.astype(str).str.extract(f"^{_YEAR_AND_NUMBER}$")
    if parts[0].hasnans:
        return column
    numbers = set(parts[1].astype(int)) if parts[0].nunique() > 1 else set()
    is_named = re.search(r"week\b|yww", bare_name(column.name)) or unit_of(column.name) == "week"
    are_weeks = is_named or len(numbers) >= 52
    if not are_weeks and numbers != set(range(1, 14)):
        return column
    return (parts[0] + ("-W" if are_weeks else "-M") + parts[1]).rename(column.name)


def are_in_cycle(years: pd.Series, words: pd.Series) -> bool:
    """Whether words that are not known, such as seasons, follow each other alike in every year."""
    if words.dtype.kind != "O" or words.hasnans or all(map(part_of_year, map(str, words.unique()))):
        return False
    codes, distinct = pd.factorize(words)
    turns = codes[1:][np.diff(years) != 0]
    if set(np.diff(years)) not in ({0, 1}, {0, -1}) or years.value_counts().max() > len(distinct):
        return False
    in_step = (codes == np.arange(len(codes)) % len(distinct)).all()
    return len(distinct) in (2, 4, 12) and in_step and len(set(turns)) == 1


def _starts(column: pd.Series) -> pd.Series:
    """An interval is known by its start."""
    cells = column.dropna()
    if cells.empty or not isinstance(cells.iloc[0], str):
        return column
    if any(start_of(cell) != cell for cell in cells.iloc[[0, -1]]):
        return column.map(start_of, na_action="ignore")
    # In 2020-01-31 09:00-10:00 the end looks like an offset from UTC, but no zone has so many.
    pattern = r"^(.+ \d\d:\d\d)-(\d\d:\d\d)$"
    if re.match(pattern, cells.iloc[0]) and (ends := column.str.extract(pattern))[1].nunique() > 12:
        return ends[0].fillna(column).rename(column.name)
    return column


def _from_one(column: pd.Series, dayfirst: bool | None) -> tuple[np.ndarray, pd.Index]:
    """Which rows to keep, and their times."""
    is_text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype)
    kept = np.ones(len(column), bool)
    if is_text or (is_whole(column) and 160_000 <= column.max() < 220_000):
        cells = (column if is_text else column.astype("int64")).astype(str)
        long = cells.str.len() > 15  # These have a day at least, and may be very many.
        units = cells.mask(long, "2000-01-01").map(span)
        # Numbers are times only if all of them could be.
        kept = _are_finest(units, cells) if is_text or not units.hasnans else kept
    column = column.loc[kept]
    if is_text and (first := year_and_part(str(column.iloc[0]))):
        pairs = [year_and_part(cell) for cell in column]
        if all(pairs) or not first[1].isalpha():  # Months by name may stand among whole dates.
            years, codes = zip(*(pair or (0, "?") for pair in pairs), strict=True)
            return kept, _periods(np.array(years), list(codes), None, column)
    return kept, _dates(column, dayfirst)


def _from_year_and_part(years: pd.Series, parts: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Which rows to keep, and their times."""
    if are_in_cycle(years, parts):
        parts = _numbered_in_cycle(years, parts)
    unit, codes = _unit(parts), parts.astype(str).where(parts.notna(), "")
    units = codes.map(lambda code: (part_of_year(code, unit) or [None])[0])
    kept = _are_finest(units, years.astype(str) + " " + codes)
    years, codes, parts = years.loc[kept], codes.loc[kept], parts.loc[kept]
    return kept, _periods(years.to_numpy(int), codes.tolist(), unit, parts)


def _days(column: pd.Series, dayfirst: bool | None) -> pd.Index:
    """One column as dates to which a time of day can be added."""
    if span(str(column.iloc[0])) == "quarter":
        raise ValueError(f"The quarters in column {column.name!r} cannot have a time of day.")
    dates = _dates(column, dayfirst)
    _require_read(column, np.full(len(column), dates.dtype.kind != "M"))
    return dates


def _from_year_on(columns: list[pd.Series]) -> pd.Index:
    """The dates from a year, a month, which may be a name, and perhaps a day."""
    years, months, *days = columns
    if months.dtype.kind == "O":
        parts = {code: part_of_year(str(code), "month") for code in months.unique()}
        months = months.map({c: p[1] for c, p in parts.items() if p and p[0] == "month"})
    if (dates := from_fields(years, months, *days)).hasnans:
        written = pd.concat(columns, axis=1).map(str).agg(" ".join, axis=1)
        _require_read(pd.Series(written, name="time"), dates.isna())
    return dates


def _dates(column: pd.Series, dayfirst: bool | None) -> pd.Index:
    """One column as dates, or as the numbers or periods that it holds."""
    if column.dtype.kind in "if":
        if (written := spelt_out(column)) is None:
            return pd.Index(column.astype("int64") if is_whole(column) else column)
        _require_read(column, written.isna())
        column = written
    # A month or a day is known by its first moment; a year, a week or a quarter needs its calendar.
    if column.dtype.kind == "M" or re.match(r"period\[\d*[YAQW]", str(column.dtype)):
        return pd.Index(column)
    readings = parse_dates(cells := column.astype(str))
    if dayfirst is None and len(readings) > 1:
        merits = [(-dates.isna().sum(), _is_monthly(dates)) for dates in readings]
        differ = readings[0] != readings[1]
        if merits[0] == merits[1] and not readings[0].hasnans and differ.any():
            at = int(differ.argmax())
            raise ValueError(
                f"The dates in column {cells.name!r} read either way round, such as "
                f"{cells.iloc[at]!r} on line {cells.index[at]}. Give dayfirst=True or "
                "dayfirst=False."
            )
        dayfirst = merits[1] >= merits[0]
    dates = readings[-1] if dayfirst else readings[0]
    _require_read(cells, dates.isna())
    return dates


def _is_monthly(dates: pd.DatetimeIndex) -> bool:
    """Months in step over a year's end. Read the other way, they are a few days of each January."""
    if dates.hasnans or dates.day.nunique() > 1 or dates.year.nunique() < 2:
        return False
    steps = np.diff(np.unique(12 * dates.year + dates.month))
    return len(steps) > 3 and set(steps) in ({1}, {3})


def _clock(column: pd.Series) -> pd.TimedeltaIndex:
    """The time since midnight, from text, hours, or numbers such as 930 for 9:30."""
    if column.dtype.kind in "if":
        seconds = None if field_of(column.name) == "hour" else compact_seconds(column)
        seconds = 3600 * column.astype(float) if seconds is None else seconds
        return pd.TimedeltaIndex(pd.to_timedelta(seconds.to_numpy(), unit="s"))
    clock = parse_clock(column)
    _require_read(column, clock.isna())
    return clock


def _duration(column: pd.Series, unit: Literal["minute", "second"]) -> pd.TimedeltaIndex:
    counts = to_numbers(column)
    _require_read(column, counts.isna())
    return pd.to_timedelta(counts.to_numpy(), unit=unit)


def _with_hours(columns: list[pd.Series], of_day: int) -> tuple[np.ndarray, list[pd.Series]]:
    """Which rows to keep, and their columns, of which the first `of_day` give the day.

    A blank time of day is midnight on the first row of its day. On any other it cannot be known.
    """
    blank = np.any([column.isna() for column in columns[of_day:]] or [np.zeros(len(columns[0]))], 0)
    if not blank.any():
        return ~blank, columns
    days = pd.MultiIndex.from_arrays(columns[:of_day]).factorize()[0]
    steps = np.diff(_clock(columns[of_day].loc[~blank]).total_seconds())[np.diff(days[~blank]) == 0]
    newest_first = 2 * np.sum(steps < 0) > len(steps)
    opens = (np.diff(days, append=-1) if newest_first else np.diff(days, prepend=-1)) != 0
    for rows, fate in [(blank & opens, "put at midnight"), (blank & ~opens, "left out")]:
        if rows.any():
            warn(
                f"{rows.sum()} row(s) have a date but no time of day, and were {fate}. The first "
                f"is line {columns[0].index[rows][0]}.",
                DataWarning,
            )
    kept = opens | ~blank
    return kept, [c.loc[kept].fillna(0 if c.dtype.kind in "if" else "0:00") for c in columns]


def _numbered_in_cycle(years: pd.Series, words: pd.Series) -> pd.Series:
    """Words that `are_in_cycle` as the codes of halves, quarters or months."""
    oldest_first = words.tolist()[:: 1 if years.iloc[0] < years.iloc[-1] else -1]
    order = list(dict.fromkeys(oldest_first[(years == years.min()).sum() :] + oldest_first))
    warn(
        f"The words in column {words.name!r} were taken as {len(order)} equal parts of a year, "
        f"of which {order[0]!r} begins in January.",
        DataWarning,
    )
    letter = {2: "H", 4: "Q", 12: "M"}[len(order)]
    return words.map({word: f"{letter}{i + 1}" for i, word in enumerate(order)})


def _unit(column: pd.Series) -> str:
    """What the plain numbers beside a year count: as their name says, or else as their range does."""
    if (unit := unit_of(column.name)) in ("quarter", "month", "week", "day"):
        return unit
    most = column.max() if column.dtype.kind in "if" and not field_of(column.name) else 12
    if most in (2, 4) and not column.is_unique:
        return "half" if most == 2 else "quarter"
    return "month" if most <= 13 else "week" if most <= 53 else "day"


def _are_finest(units: pd.Series, cells: pd.Series) -> np.ndarray:
    """Which rows to keep, where years or quarters stand in one table with their months or the like."""
    counts = Counter(units.dropna())
    # A lone row of another form is more likely a slip, unless it is a year's total.
    found = [unit for unit in PER_YEAR if counts[unit] >= (1 if unit == "year" else 2)]
    if (coarse := units.isin(found[:-1]).to_numpy()).any():
        warn(
            f"The times have several frequencies, and the finest was kept. {coarse.sum()} row(s) "
            f"for a whole {' or '.join(found[:-1])} were left out, the first being "
            f"{cells.loc[coarse].iloc[0]!r} on line {cells.index[coarse][0]}.",
            DataWarning,
        )
    return ~coarse


def _periods(years: np.ndarray, codes: list[str], unit: str | None, cells: pd.Series) -> pd.Index:
    """The times of years and the `codes` of their parts, in which a bare number counts `unit`."""
    parts = [part_of_year(code, unit) or ("", 0) for code in codes]
    units, numbers = map(np.array, zip(*parts, strict=True))
    usual = mode([each for each in units if each] or ["year"])
    _require_read(cells, (units != usual) | (years < 1000) | (years > 2999))
    times = from_parts(years, numbers, usual, all(map(is_season, codes)))
    _require_read(cells, times.isna())
    return times


def _require_read(cells: pd.Series, failed: np.ndarray | pd.Series) -> None:
    if np.any(failed):
        at = int(np.argmax(failed))
        raise ValueError(
            f"Line {cells.index[at]} has {str(cells.iloc[at])!r} in the time column {cells.name!r}, "
            "which is not a date or time like the others. Mend or delete the line."
        )
