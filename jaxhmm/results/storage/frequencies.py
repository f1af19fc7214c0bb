"""pandas' frequencies as plain data, which mean the same from one pandas to the next."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

# The spellings that pandas 2.2 still took and pandas 3 does not: for any index, and for datetimes.
_RENAMED = {"A": "Y", "AS": "YS", "BAS": "BYS", "H": "h", "BH": "bh", "CBH": "cbh"}
_RENAMED |= {"T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_AT_THE_END = {"M": "ME", "Q": "QE", "Y": "YE", "A": "YE", "SM": "SME", "CBM": "CBME"}
_AT_THE_END |= {"BM": "BME", "BQ": "BQE", "BY": "BYE", "BA": "BYE"}


def encode_frequency(freq: Any) -> Any:
    """An offset's short name leaves out its holidays, its hours and more, so its options are kept."""
    if freq is None or isinstance(freq, str | int):
        return freq
    offset: Any = pd.tseries.frequencies.to_offset(freq)
    options = {name: _plain(value) for name, value in offset.kwds.items() if name != "calendar"}
    if "calendar" in offset.kwds and offset.calendar is not None:
        options["weekmask"] = "".join(str(int(day)) for day in offset.calendar.weekmask)
    named = {"class": type(offset).__name__, "n": offset.n, "normalize": offset.normalize}
    return named | {"options": options}


def decode_frequency(node: Any, index: pd.Index) -> Any:
    """The frequency of the times `index`. One that they do not follow was saved in part, and goes."""
    if isinstance(node, dict):
        return _offset(node)
    if not isinstance(node, str):
        return node
    is_datetimes = isinstance(index, pd.DatetimeIndex)
    renamed = _RENAMED | _AT_THE_END if is_datetimes else _RENAMED

    def rename(word: re.Match[str]) -> str:
        return word[0] if word[0] in ("ms", "s") else renamed.get(word[0].upper(), word[0])

    name = re.sub(r"(?<![-A-Za-z])[A-Za-z]+", rename, node)
    if not is_datetimes or not len(index):
        return name
    with contextlib.suppress(ValueError):
        offset = pd.tseries.frequencies.to_offset(name)
        weekly = [pd.offsets.Week(offset.n)] if isinstance(offset, pd.offsets.Week) else []
        for freq in [name, *weekly]:
            if pd.date_range(index[0], periods=len(index), freq=freq).equals(index):
                return freq
    return None


def _offset(node: dict[str, Any]) -> Any:
    if "offset" in node:  # This form and the next are those of version 1.
        return pd.DateOffset(node["n"], **node["offset"])
    if "class" not in node:
        return pd.offsets.CustomBusinessDay(**node)
    kind = getattr(pd.offsets, node["class"])
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise TypeError(f"{node['class']} is not a frequency.")
    options = {name: _unplain(name, value) for name, value in node["options"].items()}
    return kind(node["n"], normalize=node["normalize"], **options)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if hasattr(value, "weekday") and hasattr(value, "n"):  # dateutil's, such as the third Friday.
        return {"weekday": value.weekday, "n": value.n}
    return str(value) if isinstance(value, np.datetime64) else value


def _unplain(name: str, value: Any) -> Any:
    if name == "offset":
        return datetime.timedelta(seconds=value)
    if isinstance(value, dict):
        from dateutil.relativedelta import weekday

        return weekday(**value)
    return value
