"""What a row says of its regime: that it is one, that it is one of several, or that it has just been entered.

A design holds a known regime as its number. It holds a censored one as minus the sum of `2 ** k` over the
regimes k that it may be. Compiled code takes whole `codes`, which have one more than a known regime's
number, the same negative sums, and zero for a regime that is unknown.
"""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxhmm.data.columns import CENSORED, Exactness
from jaxhmm.data.tables import column_of, to_numbers
from jaxhmm.data.text import Levels
from jaxhmm.support.arrays import Array, namespace
from jaxhmm.support.messages import as_python, require_count, require_known

# A float32 holds the sums of so many powers of two.
MAX_REGIMES = 24
# What a row says of the exact regimes: nothing, that none was entered since the row before, or that one
# was entered at its own time.
UNTOLD, NO_ENTRY, ENTRY = range(3)

Codes = Int[Array, " time"]


def regime_numbers(what: str, regimes: Iterable[Hashable], names: Levels) -> tuple[int, ...]:
    """Those of regimes that are given by their numbers, or by the `names` that a column of text has."""
    numbers = set()
    for regime in regimes:
        if isinstance(regime, str):
            require_known(f"regime in {what}", regime, names)
            regime = names.index(regime)
        numbers.add(require_count(f"A regime in {what}", regime, 0, MAX_REGIMES - 1))
    return tuple(sorted(numbers))


def with_censored_apart(
    table: pd.DataFrame, name: Hashable, labels: Iterable[Hashable]
) -> pd.DataFrame:
    """`table`, with these labels moved from the column `name` to the column `CENSORED`, as text."""
    if CENSORED in table.columns:
        return table
    column, found = column_of(table, name), np.full(len(table), None)
    texts, numbers = column.astype(str).to_numpy(), to_numbers(column).to_numpy()
    for label in map(str, labels):
        found[(texts == label) | (numbers == pd.to_numeric(label, errors="coerce"))] = label
    is_censored = pd.notna(found)
    rest = column.mask(is_censored)
    if isinstance(column.dtype, pd.CategoricalDtype):
        kept = [each for each in column.cat.categories if str(each) not in map(str, labels)]
        rest = rest.cat.set_categories(kept)
    table = table.copy()
    table[name], table[CENSORED] = rest, found
    return table


def censored_sets(censored: Mapping[Hashable, Iterable], names: Levels) -> dict[str, tuple]:
    """The regimes for which each label of `design(censored=)` stands."""
    sets = {}
    for label, regimes in censored.items():
        if isinstance(regimes, str) or not isinstance(regimes, Iterable) or not list(regimes):
            raise ValueError(
                f"In censored=, {as_python(label)!r} stands for a list of regimes, and not for "
                f"{as_python(regimes)!r}."
            )
        sets[str(label)] = regime_numbers("censored=", regimes, names)
    return sets


def as_bits(regimes: Iterable[int]) -> int:
    return sum(1 << k for k in regimes)


def codes_of(known: Float[Array, "*any"]) -> Int[Array, "*any"]:
    """Those of a design's `known_regimes`."""
    xp = namespace(known)
    return xp.nan_to_num(xp.where(known < 0, known, known + 1)).astype(np.int32)


def allowed_by(codes: Codes, regimes: Int[np.ndarray, " state"]) -> Bool[Array, "time state"]:
    """Whether each row may be in each of these regimes."""
    codes, regimes = codes[:, None], regimes[None].astype(np.int32)
    is_among = (codes < 0) & ((-codes >> regimes.clip(max=MAX_REGIMES)) & 1 == 1)
    return is_among | (codes == 0) | (codes == regimes + 1)


def followed_up(
    exact: Exactness,
    codes: Codes,
    targets: Float[Array, "time target"],
    seen: Bool[Array, " time"],
    first: Bool[Array, " time"],
) -> tuple[Codes, Int[Array, " time"]]:
    """The `codes` with what the targets add to them, and each row's `UNTOLD`, `NO_ENTRY` or `ENTRY`.

    Every entry has a row, so a row with values that names no regime is in none that is final. A row that
    repeats the last exact regime is a visit during the same stay. The rows after a sequence's last news, such
    as those of a forecast, are `UNTOLD`.
    """
    xp, places = namespace(codes, targets, first), np.arange(len(codes), dtype=np.int32)
    for k in exact.regimes if exact.in_target else ():
        codes = xp.where((codes == 0) & (targets[:, 0] == k), k + 1, codes)
    every = as_bits(range(MAX_REGIMES))
    if exact.final:
        codes = xp.where((codes == 0) & seen, as_bits(exact.final) - every, codes)
    bits = xp.where(codes > 0, 1 << (codes - 1).clip(0), -codes)
    is_exact = (codes != 0) & (bits & (every - as_bits(exact.regimes)) == 0)

    opening = xp.maximum.accumulate(xp.where(first, places, 0))
    latest = xp.roll(xp.maximum.accumulate(xp.where(is_exact, places, -1)), 1)
    repeats = (latest >= opening) & (bits[latest] & bits != 0)
    next_news = xp.minimum.accumulate(xp.where(seen | (codes != 0), opening, len(codes))[::-1])[
        ::-1
    ]
    told = xp.where(is_exact & ~repeats & ~first, ENTRY, NO_ENTRY)
    return codes.astype(np.int32), xp.where(next_news == opening, told, UNTOLD).astype(np.int32)
