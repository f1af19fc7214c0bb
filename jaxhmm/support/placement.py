"""The devices on which starts run, and their precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import jax

from jaxhmm.support.compiling import devices, unchecked

Precision = Literal["float64", "float32"]


class Placement(NamedTuple):
    """Where starts run, and whether in float64."""

    devices: list[Any]
    x64: bool

    @classmethod
    def of(cls, precision: Precision | None) -> "Placement":
        chosen = devices()
        default = "float32" if chosen[0].platform == "tpu" else "float64"
        return cls(chosen, (precision or default) == "float64")

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @contextmanager
    def scope(self) -> Iterator[None]:
        """JAX's settings belong to a thread, so each that runs starts must enter this."""
        own = next(
            each for each in self.devices if each.process_index == each.client.process_index()
        )
        with jax.enable_x64(self.x64), jax.default_device(own), unchecked():
            yield
