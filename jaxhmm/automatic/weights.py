"""The pretrained weights, which the package holds in half precision."""

import functools
from pathlib import Path

import jax
import numpy as np

from jaxhmm.automatic.network import Layer, Network
from jaxhmm.support.files import replaced

SHIPPED = Path(__file__).with_name("pretrained.npz")


@functools.cache
def pretrained() -> Network:
    return read(SHIPPED)


def read(path: Path) -> Network:
    with np.load(path) as file:
        arrays = list(file.values())
    layers = list(map(Layer, arrays[::2], arrays[1::2]))
    depth = len(layers) - (len(Network._fields) - 1)
    return Network(tuple(layers[:depth]), *layers[depth:])


def write(path: Path, network: Network) -> None:
    with replaced(path) as draft, open(draft, "wb") as file:
        np.savez_compressed(file, *jax.tree.leaves(as_type(network, np.float16)))


def as_type(network: Network, dtype: type) -> Network:
    return jax.tree.map(lambda array: array.astype(dtype), network)
