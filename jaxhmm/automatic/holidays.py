"""A country's public holidays, as terms of the dates of any rows."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.times.clock import DAY, EPOCH, MONTH, Clock
from jaxhmm.data.times.dates import as_dates
from jaxhmm.support.messages import DataWarning, as_python, require_known, warn

Days = Int[np.ndarray, " row"]  # They count from `EPOCH`, which is a Monday.
# A sparse array of SciPy's, with a column for each term.
Terms = Any

ON, BEFORE, AFTER = 0, -1, 1
# A weekly date from this weekday on ends its week, as in pandas; and a monthly one from this day on.
FRIDAY, LATE_IN_MONTH = 4, 28
# A feast is fixed if it kept its month through so many years.
YEARS_IN_PLACE = 30
A_MONTH = np.timedelta64(1, "M")


class Calendar(NamedTuple):
    """Term j marks the rows that lie `offsets[j]` after one that holds feast number `places[j]`.

    Attributes:
        region: such as `"DE-BY"`.
        days, months: how long a row is. One of them is zero, and a row within a day counts as that day.
        feasts: each is the English names of a holiday, or of several that mostly share a row.
        examples: each of those names with one of its days, since the package may rename it.
    """

    region: str
    days: int
    months: int
    feasts: tuple[tuple[str, ...], ...]
    places: Int[np.ndarray, " term"]
    offsets: Int[np.ndarray, " term"]
    examples: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, region: str, times: pd.Index, steps: Float[np.ndarray, " series"]) -> "Calendar":
        """With the terms that occur at these `times`. `steps` are the seconds between each series' rows."""
        draft = cls(region, *_row_length(steps), (), np.zeros(0, int), np.zeros(0, int), ())
        rows = np.unique(draft.first_days(times))
        first, last = _year(rows[0]), _year(rows[-1])
        known = _holidays(region, first - 1, last + 2)
        if draft.months:
            lately = _holidays(region, min(first - 1, last - YEARS_IN_PLACE), last + 2)
            known = {name: days for name, days in known.items() if draft._moves(lately[name])}
        held = {name: draft._holds(days, rows) for name, days in known.items()}
        feasts = _together({name: own for name, own in held.items() if own.any()})
        offsets = [ON] if draft.months else [BEFORE, ON, AFTER]
        places = np.arange(len(feasts)).repeat(len(offsets))
        examples = tuple((name, int(known[name][0])) for feast in feasts for name in feast)
        draft = draft._replace(feasts=feasts, examples=examples)
        draft = draft._replace(places=places, offsets=np.tile(offsets, len(feasts)))
        if rows[-1] - rows[0] < 365:
            coming = (name for name, days in known.items() if (days > rows[-1]).any())
            if unseen := [name for name in coming if not held[name].any()]:
                warn(
                    f"The rows cover less than a year, so these get no effect: {', '.join(unseen)}.",
                    DataWarning,
                )
        return draft.only(draft.terms(rows).sum(0) > 0)

    def only(self, terms: np.ndarray) -> "Calendar":
        return self._replace(places=self.places[terms], offsets=self.offsets[terms])

    @property
    def names(self) -> list[str]:
        row = {1: "day", 7: "week"}.get(self.days, "row")
        words = {ON: "", BEFORE: f"{row} before ", AFTER: f"{row} after "}
        terms = zip(self.places, self.offsets, strict=True)
        return [words[offset] + " and ".join(self.feasts[place]) for place, offset in terms]

    def first_days(self, times: pd.Index) -> Days:
        """The day on which the row at each of these `times` begins."""
        try:
            days = (Clock("seconds").steps(times) // DAY).astype(int)
        except ValueError:
            raise ValueError(
                "holidays= needs dates, and these rows have none. Make the dates their index, as "
                "read_table does."
            ) from None
        may_end = not isinstance(as_dates(times), pd.PeriodIndex)
        if not self.months:
            return days - 6 * (may_end & (self.days == 7) & (days % 7 >= FRIDAY))
        firsts = _as_days(_as_months(days))
        is_end = may_end & (days - firsts + 1 >= LATE_IN_MONTH)
        return _as_days(_as_months(days) - (self.months - 1) * is_end * A_MONTH)

    def terms(self, rows: Float[np.ndarray, " row"] | Days) -> Terms:
        """Of the `rows` that begin on these days. One that is NaN has none.

        A holiday is not also the day before or after another, and a day between two is the day before.
        """
        codes, distinct = pd.factorize(rows)
        days = np.asarray(distinct, int)
        known = self._days_by_name(days)
        table, is_free = np.zeros((len(days) + 1, len(self.places))), np.ones(len(days), bool)
        for offset in (ON,) if self.months else (ON, BEFORE, AFTER):
            shares = np.zeros((len(days), len(self.feasts)))
            for place, feast in enumerate(self.feasts):
                held = [self._holds(known[name], days - offset * self.days) for name in feast]
                shares[:, place] = np.mean(held, 0) * is_free
            table[:-1, self.offsets == offset] = shares[:, self.places[self.offsets == offset]]
            is_free &= ~shares.any(1)
        return scipy.sparse.csr_array(table)[codes % len(table)]

    def _days_by_name(self, rows: Days) -> dict[str, Days]:
        """Those of its holidays, in the years of these `rows`, under the names that they had in training."""
        examples = dict(self.examples)
        days = np.append(rows, [*examples.values()]).astype(int)
        known, found = _holidays(self.region, _year(days.min()) - 1, _year(days.max()) + 2), {}
        for name, day in examples.items():
            renamed = (own for other, own in known.items() if other not in examples and day in own)
            if (own := known[name] if name in known else next(renamed, None)) is None:
                raise ValueError(
                    f"This version of the package holidays has no {name!r} in {self.region}, which the "
                    "model was fitted with. Fit it again, or install the version of that time."
                )
            found[name] = own
        return found

    def _holds(self, holiday: Days, rows: Days) -> np.ndarray:
        ends = rows + self.days
        if self.months:
            ends = _as_days(_as_months(rows) + self.months * A_MONTH)
        return holiday.searchsorted(rows) < holiday.searchsorted(ends)

    def _moves(self, holiday: Days) -> bool:
        """Whether it falls in other months, or quarters, in some years than in others."""
        months = _as_months(holiday).astype(int)
        years, parts = np.unique([months // 12, months % 12 // self.months], axis=1)
        return len(years) < len(set(years)) * len(set(parts))


class HolidayEffects(NamedTuple):
    """The estimated effects, which multiply or add as the inputs' do. The last row is for a new series.

    `errors` are the standard errors of the `weights`.
    """

    calendar: Calendar
    weights: Float[np.ndarray, "series term"]
    errors: Float[np.ndarray, "series term"]


def require_region(region: object) -> str:
    """In capitals, if the package knows it."""
    if not isinstance(region, str):
        raise ValueError(
            f"holidays= takes a country or a region, such as 'DE' or 'DE-BY', not {as_python(region)!r}. "
            "Give days of your own as an input, of zeros and ones."
        )
    _source(region.upper(), ())
    return region.upper()


def _source(region: str, years: Iterable[int]) -> Any:
    from holidays import country_holidays
    from holidays.registry import EntityLoader

    country, _, part = region.partition("-")
    require_known("country", country, sorted(EntityLoader.get_country_codes()), " in holidays=")
    whole = country_holidays(country)
    parts = {name.upper(): name for name in whole.subdivisions}
    if part:
        require_known("region", part, parts, f" of {country} in holidays=")
    # Without a language that it has, the package would go by the locale.
    language = "en_US" if "en_US" in whole.supported_languages else whole.default_language
    return country_holidays(country, subdiv=parts.get(part), years=years, language=language)


@lru_cache(16)
def _holidays(region: str, first: int, last: int) -> dict[str, Days]:
    """The days of each in these years, in order. A remark such as "(estimated)" is no part of a name."""
    source, found = _source(region, range(first, last + 1)), {}
    for date in sorted(source):
        for name in source.get_list(date):
            is_observed = re.search(r"\(observed", name)
            name = re.sub(r" \([^)]*(observed|estimated|\d)[^)]*\)", "", name)
            found.setdefault(f"{name} (observed)" if is_observed else name, []).append(date)
    return {name: _as_days(np.array(dates, "datetime64[D]")) for name, dates in found.items()}


def _row_length(steps: Float[np.ndarray, " series"]) -> tuple[int, int]:
    """In days, or else in months."""
    lengths = np.unique(np.round(steps[~np.isnan(steps)] / DAY).clip(1))
    if len(lengths) > 1:
        raise ValueError(
            f"holidays= needs series with one step, but some have rows {lengths[0]:g} day(s) apart and some "
            f"{lengths[-1]:g}. If dates are absent, give freq=. Otherwise fit each kind apart."
        )
    days = int(lengths.max(initial=1))
    return (days, 0) if days < LATE_IN_MONTH else (0, round(days * DAY / MONTH))


def _together(held: dict[str, np.ndarray]) -> tuple[tuple[str, ...], ...]:
    """The holidays, in groups that share most of the rows that they are `held` on."""
    feasts: list[list[str]] = []
    for name, own in held.items():
        for feast in feasts:
            if 2 * (own & held[feast[0]]).sum() > max(own.sum(), held[feast[0]].sum()):
                feast.append(name)
                break
        else:
            feasts.append([name])
    return tuple(map(tuple, feasts))


def _as_months(days: Days) -> np.ndarray:
    return (EPOCH + days).astype("datetime64[M]")


def _as_days(dates: np.ndarray) -> Days:
    return (dates.astype("datetime64[D]") - EPOCH).astype(int)


def _year(day: np.integer) -> int:
    return 1970 + int((EPOCH + day).astype("datetime64[Y]").astype(int))
