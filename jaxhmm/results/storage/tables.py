"""Designs and pandas objects as plain data."""

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.columns import Columns, Term
from jaxhmm.data.design import Design, Labels, from_labels
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import short_rows
from jaxhmm.data.times.clock import Clock
from jaxhmm.results.storage.frequencies import decode_frequency, encode_frequency


def encode_design(data: Design) -> dict[str, Any]:
    """Only the rows of `data` and their lags: what was sliced off stays out of the file.

    A sequence that is still too short to have a row is kept, since later rows may be appended to it.
    """
    source = data.labels
    columns, kept = source.columns, np.sort(np.r_[source.in_use, *short_rows(source)])
    whole = kept[-1] - kept[0] == len(kept) - 1  # A slice keeps the frequency of the index.
    return {
        "targets": _label(columns.targets),
        "lags": columns.lags,
        "inputs": _label(columns.inputs),
        "transition_inputs": _label(columns.transition_inputs),
        "freq": encode_frequency(columns.freq),
        "by": _label(columns.by),
        "levels": _label(tuple(columns.levels.items())),
        "table": encode_frame(source.table.iloc[slice(kept[0], kept[-1] + 1) if whole else kept]),
        "positions": np.searchsorted(kept, source.positions),
        "first": data.first,
        "depth": source.depth,
        "numbered": source.numbered,
        "transform": columns.scale.transform,
        "difference": columns.scale.differences,
        "clock": columns.clock,
        "known_regimes": _label(columns.known_regimes),
        "continuous_time": _label(columns.continuous_time),
        "fills_transition_inputs": columns.fills_transition_inputs,
        "steps": None if source.steps is None else source.steps[kept],
    }


def decode_design(node: dict[str, Any]) -> Design:
    inputs, covariates = (
        tuple(Term(*term) for term in _unlabel(node[part]))
        for part in ("inputs", "transition_inputs")
    )
    table, positions, first = decode_frame(node["table"]), node["positions"], node["first"]
    times = table.index.get_level_values(-1)[positions[first.cumsum() == 1]]
    columns = Columns(
        _unlabel(node["targets"]),
        tuple(node["lags"]),
        inputs,
        covariates,
        decode_frequency(node["freq"], times),
        _unlabel(node["by"]),
        dict(_unlabel(node["levels"])),
        Scale.parse(node["transform"], node["difference"]),
        node["clock"] and Clock(*node["clock"]),
        _unlabel(node["known_regimes"]),
        continuous_time=_unlabel(node.get("continuous_time")),
        fills_transition_inputs=node["fills_transition_inputs"],
    )
    source = Labels(columns, table, positions, node["depth"], node["numbered"], node["steps"])
    return from_labels(source, first)


def encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    values = [_values(frame.iloc[:, i]) for i in range(frame.shape[1])]
    return {"index": _index(frame.index), "columns": _index(frame.columns), "values": values}


def decode_frame(node: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_unvalues, node["values"]))))
    return frame.set_axis(_unindex(node["index"])).set_axis(_unindex(node["columns"]), axis=1)


def encoded_labels(index: dict[str, Any]) -> list[Any]:
    """The labels of a saved index, each written as it is among a saved design's columns."""
    return _label(tuple(_unindex(index)))


def _values(values: Any) -> Any:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values.to_numpy()
    dtype = str(values.dtype)
    return {
        "items": _label(tuple(values)),
        "dtype": dtype if dtype in ("Int64", "boolean") else None,
    }


def _unvalues(node: Any) -> pd.Series:
    return (
        pd.Series(node)
        if isinstance(node, np.ndarray)
        else pd.Series(list(_unlabel(node["items"])), dtype=node["dtype"])
    )


def _index(index: Any) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_index(index.get_level_values(i)) for i in range(index.nlevels)]}
    name = {"name": _label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return name | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return name | {"periods": np.asarray(index.astype("int64")), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else _zone(index.tz)
        times = index if zone is None else index.tz_convert(None)
        return name | {
            "times": times.to_numpy(),
            "zone": zone,
            "freq": encode_frequency(index.freq),
        }
    return name | {"values": _values(index)}


def _unindex(node: dict[str, Any]) -> pd.Index:
    if "levels" in node:
        return pd.MultiIndex.from_arrays([_unindex(level) for level in node["levels"]])
    name = _unlabel(node["name"])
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
    return pd.Index(_unvalues(node["values"]), name=name, tupleize_cols=False)


def _zone(zone: Any) -> str:
    """A name that pandas can read back. dateutil's zones give their file; failing all, it is UTC."""
    offset = zone.utcoffset(None)
    fixed = "UTC" if offset is None else str(datetime.timezone(offset))
    for name in (str(zone), str(zone).rstrip("')").partition("zoneinfo/")[2]):
        with contextlib.suppress(LookupError, ValueError, OSError):
            if name and pd.Timestamp(0, tz=name).tz is not None:
                return name
    return fixed


def _label(label: Any) -> Any:
    """A column's or a row's label in JSON. One of an exotic type is kept as its text."""
    if isinstance(label, tuple):
        return [_label(each) for each in label]
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if label is None or label is pd.NA:
        return None
    return label if isinstance(label, str | int | float | np.number | np.bool_) else str(label)


def _unlabel(node: Any) -> Any:
    if isinstance(node, dict):
        return (
            datetime.date.fromisoformat(node["date"])
            if "date" in node
            else pd.Timestamp(node["datetime"])
        )
    return tuple(map(_unlabel, node)) if isinstance(node, list) else node
