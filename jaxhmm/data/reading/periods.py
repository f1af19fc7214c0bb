"""Times that are a year and a part of it: a half, a quarter, a month, a season, a week or a day.

`columns` are either the one column of times, or a column of years and one of their parts.
"""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.reading.cells import span, year_and_part
from jaxhmm.data.reading.compact import thirteenth_months
from jaxhmm.data.reading.header import bare, part
from jaxhmm.data.times.dates import PER_YEAR, calendar_part, is_season, part_of_year
from jaxhmm.support.messages import DataWarning, warn

_YEAR_AND_WEEK = r"((?:19|20)\d\d)[-/_ ]?([0-4]\d|5[0-3])"


def with_weeks_marked(column: Any) -> Any:
    """202005 or 2020-05 as 2020-W05, if the name says so, or if every number up to 52 is there."""
    if column.empty or column.hasnans or not re.fullmatch(_YEAR_AND_WEEK, str(column.iloc[0])):
        return column
    parts = column.astype(str).str.extract(f"^{_YEAR_AND_WEEK}$")
    is_named = re.search(r"week\b|yww", bare(column.name)) or calendar_part(column.name) == 3
    are_weeks = is_named or (parts[1].nunique() >= 52 and parts[0].nunique() > 1)
    if not are_weeks or parts[0].hasnans:
        return column
    return (parts[0] + "-W" + parts[1]).rename(column.name)


def are_in_cycle(years: Any, words: Any) -> bool:
    """Whether words that are not known, such as seasons, follow each other alike in every year."""
    if words.dtype.kind != "O" or words.hasnans or all(map(part_of_year, map(str, words.unique()))):
        return False
    codes, distinct = pd.factorize(words)
    turns = codes[1:][np.diff(years) != 0]
    if set(np.diff(years)) not in ({0, 1}, {0, -1}) or years.value_counts().max() > len(distinct):
        return False
    in_step = (codes == np.arange(len(codes)) % len(distinct)).all()
    return len(distinct) in (2, 4, 12) and in_step and len(set(turns)) == 1


def numbered_in_cycle(years: Any, words: Any) -> Any:
    """Words that `are_in_cycle` as the codes of halves, quarters or months."""
    step = 1 if years.iloc[0] < years.iloc[-1] else -1
    oldest_first = words.tolist()[::step]
    order = list(dict.fromkeys(oldest_first))
    at = order.index(oldest_first[(years == years.min()).sum()])
    order = order[at:] + order[:at]
    warn(
        f"The words in column {words.name!r} were taken as {len(order)} equal parts of a year, "
        f"of which {order[0]!r} begins in January.",
        DataWarning,
    )
    letter = {2: "H", 4: "Q", 12: "M"}[len(order)]
    return words.map({word: f"{letter}{i + 1}" for i, word in enumerate(order)})


def are_finest(columns: list[Any]) -> np.ndarray:
    """Which rows to keep, where years or quarters stand in one table with their months or the like."""
    units = _units(columns)
    counts = Counter(units.dropna())
    # A lone row of another form is more likely a slip, unless it is a year's total.
    found = [unit for unit in PER_YEAR if counts[unit] > (unit != "year")]
    coarse = units.isin(found[:-1]).to_numpy()
    if coarse.any():
        warn(
            f"The times have several frequencies, and the finest was kept. {coarse.sum()} row(s) "
            f"for a whole {' or '.join(found[:-1])} were left out, the first being "
            f"{' '.join(str(column[coarse].iloc[0]) for column in columns)!r} on line "
            f"{units.index[coarse][0]}.",
            DataWarning,
        )
    return ~coarse


def as_periods(columns: list[Any]) -> Any:
    """A table of each row's year, unit and number, with no unit where it cannot be read.

    It is None if the times are of another kind.
    """
    if len(columns) == 2:
        years, codes, unit = columns[0], columns[1].astype(object).fillna(""), _unit(columns[1])
    else:
        cells = columns[0]
        if cells.dtype.kind != "O" or not isinstance(cells.iloc[0], str):
            return None
        if not (first := year_and_part(cells.iloc[0])):
            return None
        pairs = [year_and_part(cell) for cell in cells]
        if None in pairs and first[1].isalpha():  # Months by name may stand among whole dates.
            return None
        years, codes = zip(*(pair or (0, "?") for pair in pairs), strict=True)
        unit = None
    codes = [str(code) for code in codes]
    parts = [part_of_year(code, unit) or (None, 0) for code in codes]
    periods: Any = pd.DataFrame(parts, columns=pd.Index(["unit", "number"]))
    periods["year"] = np.asarray(years, int)
    if all(map(is_season, codes)):
        periods["year"] += _in_next_year(periods)
    usual = periods["unit"] == next(iter(periods["unit"].mode()), None)
    return periods.assign(unit=periods["unit"].where(usual & periods["year"].between(1000, 2999)))


def period_index(periods: Any) -> pd.Index:
    """Years stay numbers, and quarters need their calendar. The others are known by their first day."""
    unit, years, numbers = periods["unit"].iloc[0], periods["year"], periods["number"]
    if unit == "year":
        return pd.Index(years)
    if unit == "quarter":
        return pd.PeriodIndex(years.astype(str) + "Q" + numbers.astype(str), freq="Q")
    if unit == "week":
        return _weeks(years, numbers)
    if unit == "day":
        return _day(years, 1, 1) + pd.to_timedelta(numbers.to_numpy() - 1, unit="D")
    return _day(years, 1 + (numbers - 1) * (12 // PER_YEAR[unit]), 1)


def _units(columns: list[Any]) -> Any:
    """The stretch of time that each row stands for."""
    column = columns[-1]
    if len(columns) == 2:
        codes, unit = column.astype(object).fillna("").map(str), _unit(column)
        return codes.map({code: (part_of_year(code, unit) or [None])[0] for code in codes.unique()})
    if column.dtype.kind in "if":
        none = pd.Series(None, column.index, object)
        if (column % 1 > 0).any() or not 1600 <= column.min() < 220_000 or column.max() < 160_000:
            return none
        numbers = column.mask(thirteenth_months(column), column // 100).astype("int64")
        units = numbers.map({number: span(str(number)) for number in numbers.unique()})
        return none if units.hasnans else units  # Numbers are times only if all of them could be.
    cells = column.astype(str)
    long = cells.str.len() > 15  # These have a day at least, and may be very many.
    units = cells.map({cell: span(cell) for cell in cells[~long].unique()})
    return units.astype(object).mask(long, "day")


def _unit(column: Any) -> str:
    """What the plain numbers beside a year count: as their name says, or else as their range does."""
    if named := {1: "quarter", 2: "month", 3: "week", 4: "day"}.get(
        calendar_part(column.name) or 0
    ):
        return named
    most = column.max() if column.dtype.kind in "if" and not part(column.name) else 12
    wraps = column.duplicated().any()
    if most in (2, 4) and wraps:
        return "half" if most == 2 else "quarter"
    return "month" if most <= 13 else "week" if most <= 53 else "day"


def _in_next_year(periods: Any) -> Any:
    """A winter that is listed after its year's autumn has its middle in the next year."""
    years, numbers = periods["year"].to_numpy(), periods["number"].to_numpy()
    steps = np.diff(numbers)[np.diff(years) == 0]
    order = numbers[years == periods["year"].mode().iloc[0]]
    order = order[:: -1 if 2 * (steps < 0).sum() > len(steps) else 1]
    is_cycle = (np.diff((order - order[0]) % 12) >= 0).all()
    # A year that opens with NDJ has that season's middle in the year before.
    return is_cycle * ((numbers < order[0]).astype(int) - (order[0] > 10)) * (order[-1] < order[0])


def _weeks(years: Any, numbers: Any) -> pd.DatetimeIndex:
    """ISO's weeks begin on a Monday and epidemiologists' on a Sunday. The first holds 4 January."""

    def first_week(years: Any, weekday: int) -> Any:
        fourth = _day(years, 1, 4)
        return fourth - pd.to_timedelta((fourth.day_of_week - weekday) % 7, unit="D")

    days = pd.to_timedelta(7 * (numbers.to_numpy() - min(numbers.min(), 1)), unit="D")
    for weekday in (0, 6) if numbers.min() > 0 else ():
        dates = first_week(years, weekday) + days
        if (dates < first_week(years + 1, weekday)).all():
            return dates
    warn(
        "The weeks' numbers do not fit a calendar of whole weeks, and were counted from 1 January.",
        DataWarning,
    )
    dates, last = _day(years, 1, 1) + days, _day(years, 12, 31)
    return dates.where(dates < last, last)


def _day(years: Any, month: Any, day: int) -> Any:
    return pd.DatetimeIndex(
        pd.to_datetime(pd.DataFrame({"year": years, "month": month, "day": day}))
    )
