"""Designs, and pandas' tables, indexes and frequencies, as documents that any later pandas can read."""

import contextlib
import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from dateutil.relativedelta import weekday

from jaxhmm.data.columns import Columns, Term
from jaxhmm.data.design import Design, Labels, from_labels
from jaxhmm.data.scales import Scale
from jaxhmm.data.times.clock import Clock
from jaxhmm.results.storage.archive import Document, Node

# The spellings that pandas 2.2 still took and pandas 3 does not: for any index, and for datetimes.
_RENAMED = {"A": "Y", "AS": "YS", "BAS": "BYS", "H": "h", "BH": "bh", "CBH": "cbh"}
_RENAMED |= {"T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_AT_THE_END = {"M": "ME", "Q": "QE", "Y": "YE", "A": "YE", "SM": "SME", "CBM": "CBME"}
_AT_THE_END |= {"BM": "BME", "BQ": "BQE", "BY": "BYE", "BA": "BYE"}


def encode_data(training: Design, data: Design) -> Document:
    """Each is kept whole, because appended rows may fill in values that the estimation lacked."""
    appended = None if data is training else encode_design(data)
    return {"data": encode_design(training), "appended": appended}


def decode_data(document: Document) -> tuple[Design, Design]:
    """A result's `training` and `data`, which are one object unless rows were appended."""
    training = decode_design(document["data"])
    return training, decode_design(document["appended"]) if document["appended"] else training


def encode_design(data: Design) -> Document:
    """Only the rows of `data` and their lags: what was sliced off stays out of the file.

    A sequence that is still too short to have a row is kept, since later rows may be appended to it.
    """
    source = data.labels
    columns, kept = source.columns, np.sort(np.r_[source.in_use, *source.short_rows()])
    whole = kept[-1] - kept[0] == len(kept) - 1  # A slice keeps the frequency of the index.
    return {
        "targets": _encode_label(columns.targets),
        "lags": columns.lags,
        "inputs": _encode_label(columns.inputs),
        "transition_inputs": _encode_label(columns.transition_inputs),
        "freq": encode_frequency(columns.freq),
        "by": _encode_label(columns.by),
        "levels": _encode_label(tuple(columns.levels.items())),
        "table": encode_frame(source.table.iloc[slice(kept[0], kept[-1] + 1) if whole else kept]),
        "positions": np.searchsorted(kept, source.positions),
        "first": data.first,
        "depth": source.depth,
        "numbered": source.numbered,
        "transform": columns.scale.transform,
        "difference": columns.scale.differences,
        "clock": columns.clock,
        "known_regimes": _encode_label(columns.known_regimes),
        "continuous_time": _encode_label(columns.continuous_time),
        "censored": _encode_label(tuple(columns.censored.items())),
        "fills_transition_inputs": columns.fills_transition_inputs,
        "steps": None if source.steps is None else source.steps[kept],
    }


def decode_design(node: Document) -> Design:
    inputs, covariates = (
        tuple(Term(*term) for term in decode_label(node[part]))
        for part in ("inputs", "transition_inputs")
    )
    table, positions, first = decode_frame(node["table"]), node["positions"], node["first"]
    times = table.index.get_level_values(-1)[positions[first.cumsum() == 1]]
    columns = Columns(
        decode_label(node["targets"]),
        tuple(node["lags"]),
        inputs,
        covariates,
        decode_frequency(node["freq"], times),
        decode_label(node["by"]),
        dict(decode_label(node["levels"])),
        Scale.parse(node["transform"], node["difference"]),
        node["clock"] and Clock(*node["clock"]),
        decode_label(node["known_regimes"]),
        continuous_time=decode_label(node["continuous_time"]),
        fills_transition_inputs=node["fills_transition_inputs"],
        censored=dict(decode_label(node["censored"])) if "censored" in node else {},
    )
    source = Labels(columns, table, positions, node["depth"], node["numbered"], node["steps"])
    return from_labels(source, first)


def encode_frame(frame: pd.DataFrame) -> Document:
    return encode_columns((values for _, values in frame.items()), frame.index, frame.columns)


def encode_columns(values: Iterable[Any], index: pd.Index, columns: pd.Index) -> Document:
    """A table, from the `values` of each of its `columns`."""
    axes = {"index": _encode_index(index), "columns": _encode_index(columns)}
    return axes | {"values": list(map(_encode_values, values))}


def decode_columns(node: Document) -> list[np.ndarray]:
    """Those of a table of numbers and texts, without its labels."""
    return [
        x if isinstance(x, np.ndarray) else np.array(x["items"], object) for x in node["values"]
    ]


def decode_frame(node: Document) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_decode_values, node["values"]))))
    index, columns = _decode_index(node["index"]), _decode_index(node["columns"])
    return frame.set_axis(index).set_axis(columns, axis=1)


def _encode_values(values: pd.Series | pd.Index | np.ndarray) -> Node:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return np.asarray(values)
    dtype = str(values.dtype) if str(values.dtype) in ("Int64", "boolean") else None
    return {"items": _encode_label(tuple(values)), "dtype": dtype}


def _decode_values(node: Node) -> pd.Series:
    if isinstance(node, np.ndarray):
        return pd.Series(node)
    return pd.Series(list(decode_label(node["items"])), dtype=node["dtype"])


def _encode_index(index: Any) -> Document:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_encode_index(index.get_level_values(i)) for i in range(index.nlevels)]}
    name = {"name": _encode_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return name | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return name | {"periods": np.asarray(index.astype("int64")), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else _zone(index.tz)
        times = index if zone is None else index.tz_convert(None)
        freq = encode_frequency(index.freq)
        return name | {"times": times.to_numpy(), "zone": zone, "freq": freq}
    return name | {"values": _encode_values(index)}


def _decode_index(node: Document) -> pd.Index:
    if "levels" in node:
        return pd.MultiIndex.from_arrays([_decode_index(level) for level in node["levels"]])
    name = decode_label(node["name"])
    if "range" in node:
        return pd.RangeIndex(*node["range"]).rename(name)
    if "periods" in node:
        return pd.PeriodIndex.from_ordinals(node["periods"], freq=node["freq"], name=name)
    if "times" in node:
        times: Any = pd.DatetimeIndex(node["times"])
        times = times if node["zone"] is None else times.tz_localize("UTC").tz_convert(node["zone"])
        with contextlib.suppress(ValueError):  # The times stand, even if their frequency does not.
            times = pd.DatetimeIndex(times, freq=decode_frequency(node["freq"], times))
        return times.rename(name)
    return pd.Index(_decode_values(node["values"]), name=name, tupleize_cols=False)


def _zone(zone: datetime.tzinfo) -> str:
    """A name that pandas can read back. dateutil's zones give their file; failing all, it is UTC."""
    offset = zone.utcoffset(None)
    fixed = "UTC" if offset is None else str(datetime.timezone(offset))
    for name in (str(zone), str(zone).rstrip("')").partition("zoneinfo/")[2]):
        with contextlib.suppress(LookupError, ValueError, OSError):
            if name and pd.Timestamp(0, tz=name).tz is not None:
                return name
    return fixed


def _encode_label(label: object) -> Node:
    """A column's or a row's label in JSON. One of an exotic type is kept as its text."""
    if isinstance(label, tuple):
        return [_encode_label(each) for each in label]
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if label is None or label is pd.NA:
        return None
    return label if isinstance(label, str | int | float | np.number | np.bool_) else str(label)


def decode_label(node: Node) -> Any:
    if isinstance(node, dict) and "date" in node:
        return datetime.date.fromisoformat(node["date"])
    if isinstance(node, dict):
        return pd.Timestamp(node["datetime"])
    return tuple(map(decode_label, node)) if isinstance(node, list) else node


def encode_frequency(freq: Any) -> Node:
    """An offset's short name leaves out its holidays, its hours and more, so its options are kept."""
    if freq is None or isinstance(freq, str | int):
        return freq
    offset: Any = pd.tseries.frequencies.to_offset(freq)
    options = {
        name: _encode_option(value) for name, value in offset.kwds.items() if name != "calendar"
    }
    if "calendar" in offset.kwds and offset.calendar is not None:
        options["weekmask"] = "".join(str(int(day)) for day in offset.calendar.weekmask)
    named = {"class": type(offset).__name__, "n": offset.n, "normalize": offset.normalize}
    return named | {"options": options}


def decode_frequency(node: Node, index: pd.Index) -> Any:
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


def _offset(node: Document) -> pd.offsets.BaseOffset:
    kind = getattr(pd.offsets, node["class"])
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise TypeError(f"{node['class']} is not a frequency.")
    options = {name: _decode_option(name, value) for name, value in node["options"].items()}
    return kind(node["n"], normalize=node["normalize"], **options)


def _encode_option(value: Any) -> Node:
    if isinstance(value, tuple | list):
        return [_encode_option(each) for each in value]
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if hasattr(value, "weekday") and hasattr(value, "n"):  # dateutil's, such as the third Friday.
        return {"weekday": value.weekday, "n": value.n}
    return str(value) if isinstance(value, np.datetime64) else value


def _decode_option(name: str, value: Node) -> object:
    if name == "offset":
        return datetime.timedelta(seconds=value)
    if isinstance(value, dict):
        return weekday(**value)
    return value
