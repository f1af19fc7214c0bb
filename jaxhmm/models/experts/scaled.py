"""An expert whose parameters stay of order one, though its outputs do not."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Expert, Sample
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array


class ScaledOutputs(Expert):
    """`inner`, whose outputs are in the new units of `outputs`, seen in the old ones.

    Estimators use it for a family that does not say how it scales, and so keeps the user's units.
    """

    inner: Expert
    outputs: Affine

    @classmethod
    def of(cls, expert: Expert, inputs: int, outputs: Affine) -> "ScaledOutputs":
        return cls(expert.rescale(Affine.identity(inputs), outputs), outputs)

    def __call__(self, x: Float[Array, "input time"]) -> Float[Array, "output time"]:
        return self.outputs.shift[:, None] + self.outputs.scale[:, None] * self.inner(x)

    def rescale(self, inputs: Affine, outputs: Affine) -> Expert:
        return self.inner.rescale(inputs, self.outputs.inverse().then(outputs))

    def start(self, sample: Sample, rng: np.random.Generator) -> Self:
        inside = sample._replace(outputs=self.outputs.to_new(sample.outputs))
        return evolve(self, inner=self.inner.start(inside, rng))

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        return self.inner.describe(inputs, outputs)

    def node_values(self, x: Float[Array, "input time"]) -> list[Float[Array, "_ time"]]:
        return self.inner.node_values(x)

    def count_outputs(self) -> int | None:
        return self.inner.count_outputs()

    def connections(self) -> Sequence[tuple[Any, ...]]:
        return self.inner.connections()
