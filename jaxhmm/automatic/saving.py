"""What a `DirectFit` has learnt, as plain data. The names of classes and fields are the file format."""

from typing import Any

import numpy as np

from jaxhmm.automatic.effects import Basis, Effects
from jaxhmm.automatic.extras import Extras
from jaxhmm.automatic.forecaster import Learnt
from jaxhmm.automatic.format3 import layout, network, smoothers
from jaxhmm.automatic.further import Further
from jaxhmm.automatic.inputs import Inputs
from jaxhmm.automatic.kinds import Kinds
from jaxhmm.automatic.network import Layer, Network
from jaxhmm.automatic.panel import Setting
from jaxhmm.automatic.settings import DirectOptions
from jaxhmm.data.times.clock import Clock

KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Basis, Clock, DirectOptions, Effects, Extras, Further, Inputs, Kinds, Learnt, Setting),
        *(layout.Layout, layout.Steady, network.Calibration, network.Trained, smoothers.Shared),
    )
} | {"Dense": Layer, "Pretrained": Network, "Layer": network.Layer, "Network": network.Network}
NAMES = {kind: name for name, kind in KINDS.items()}


def encode(node: Any) -> Any:
    if type(node) in NAMES:
        fields = {name: encode(value) for name, value in node._asdict().items()}
        return {"class": NAMES[type(node)]} | fields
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
