"""Columns of text, which a design holds as the codes 0, 1, … of their levels.

Texts that differ only in their kinds of space, or in how an accent is written, can be spelt alike.
"""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.tables import column_of, numbers, to_numbers
from jaxhmm.data.times.dates import holds_days
from jaxhmm.support.messages import as_python, row_name

Levels = tuple[str, ...]
MAX_LEVELS = 1000
# Such as 1,5 or $20 or 3%: a number that was left unread, and no category.
_DRESSED_NUMBER = re.compile(r"\W*\d[\d.,' ]*\W*")


def levels_of(table: pd.DataFrame, name: Hashable, keep_unused: bool) -> Levels | None:
    """The texts of a column: in the order of a pandas Categorical, or else sorted.

    It is None for a column of numbers. Any number among texts makes it one, so that its stray text
    is reported; declaring it as a Categorical says otherwise.
    """
    if name not in table.columns or (column := column_of(table, name)).dtype.kind not in "OU":
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = (column if keep_unused else column.cat.remove_unused_categories()).cat.categories
        if declared.dtype.kind not in "OU" or to_numbers(pd.Series(declared)).notna().all():
            return None
        return _few(name, tuple(map(str, declared)), MAX_LEVELS)
    texts = _texts(column).dropna().unique()
    if not len(texts) or not all(isinstance(each, str) for each in column.dropna()):
        return None
    if holds_days(column) or to_numbers(pd.Series(texts)).notna().any():
        return None
    if any(map(_DRESSED_NUMBER.fullmatch, texts)):
        return None
    return _few(name, tuple(sorted(texts)), min(MAX_LEVELS, max(len(column) // 2, 20)))


def encoded(
    table: pd.DataFrame,
    names: Sequence[Hashable],
    levels: Mapping[Hashable, Levels],
    where: str = "",
) -> Float[np.ndarray, "time column"]:
    """The named columns in float64: numbers as they are, texts as codes, and NaN for what is missing."""
    values = np.empty((len(table), len(names)))
    for i, name in enumerate(names):
        if name in levels:
            values[:, i] = _codes(table, name, levels[name], where)
        else:
            values[:, i] = numbers(table, name, where)
    return values


def decoded(table: pd.DataFrame, levels: Mapping[Hashable, Levels]) -> pd.DataFrame:
    """`table` with texts in place of their codes."""
    table = table.copy()
    for name in table.columns.intersection(list(levels)):
        table[name] = as_symbols(table[name].to_numpy(), levels[name])
    return table


def as_symbols(codes: np.ndarray, levels: Levels) -> np.ndarray:
    return np.array([*levels, None], object)[np.nan_to_num(codes, nan=-1).astype(int)]


def plainly_spaced(text: str) -> str:
    """With ordinary spaces for no-break ones and the like, and each accent joined to its letter."""
    if text.isascii():
        return text
    text = re.sub("[\xad\u200b\u200e\u200f\u2060\ufeff]", "", text)  # These have no width.
    return unicodedata.normalize("NFC", re.sub("[\xa0\u2000-\u200a\u202f\u205f]", " ", text))


def as_seen(text: str) -> str:
    """One spelling for all the texts that a reader cannot tell apart."""
    return re.sub(" {2,}", " ", plainly_spaced(text)).strip()


def _texts(column: pd.Series) -> pd.Series:
    """Each cell as text, with a blank as missing."""
    texts = column.astype(object).map(str, na_action="ignore").astype(object)
    return texts.mask(texts.isin([text for text in texts.dropna().unique() if not text.strip()]))


def _codes(table: pd.DataFrame, name: Hashable, levels: Levels, where: str) -> np.ndarray:
    texts = _texts(column_of(table, name, where))
    codes = pd.Index(levels, object).get_indexer(pd.Index(texts, object))
    if (unknown := (codes < 0) & texts.notna().to_numpy()).any():
        row = int(unknown.argmax())
        known = ", ".join(map(repr, as_python(levels[:10]))) + (", …" if len(levels) > 10 else "")
        raise ValueError(
            f"Column {name!r}{where} has {as_python(texts.iloc[row])!r} at row "
            f"{row_name(table.index[row])}, but the model knows only {known}. "
            + ("Use one of those" if where == " of inputs" else "Write NaN there")
            + ", or fit on data that include it."
        )
    return np.where(codes < 0, np.nan, codes)


def _few(name: Hashable, levels: Levels, most: int) -> Levels:
    if len(levels) > most:
        raise ValueError(
            f"Column {name!r} holds {len(levels):,} different texts, such as {as_python(levels[0])!r}, which "
            "is too many for categories. Group them, or convert them to numbers."
        )
    return levels
