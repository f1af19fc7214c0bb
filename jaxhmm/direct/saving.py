"""Networks and a panel's simple models as plain data, and back. The fields' names are the file format."""

from typing import Any

import numpy as np

from jaxhmm.data.times.clock import Clock
from jaxhmm.direct.calibration import Calibration
from jaxhmm.direct.layout import Layout, Steady
from jaxhmm.direct.network import Layer, Network
from jaxhmm.direct.settings import DirectOptions
from jaxhmm.direct.smoothers import Shared
from jaxhmm.direct.training import Trained

KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Calibration, Clock, DirectOptions, Layer, Layout, Network, Shared, Steady, Trained)
}


def encode(node: Any) -> Any:
    if type(node) in KINDS.values():
        return {"class": type(node).__name__} | {
            name: encode(value) for name, value in node._asdict().items()
        }
    if isinstance(node, tuple):
        return list(map(encode, node))
    return (
        node if isinstance(node, np.ndarray | np.generic | str | int | float | None) else str(node)
    )


def decode(node: Any) -> Any:
    if isinstance(node, dict):
        return KINDS[node["class"]](
            **{name: decode(value) for name, value in node.items() if name != "class"}
        )
    return tuple(map(decode, node)) if isinstance(node, list) else node
