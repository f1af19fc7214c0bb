"""Networks to first order in their parameters.

A draw from a normal approximation to the posterior is sound only where the outputs are linear in the
parameters. Put through the network itself, it fits the data far worse than the posterior does
(Immer, Korzepa and Bauer, 2021).
"""

from collections.abc import Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Connection, Expert, Sample
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.experts.trials import Trials
from jaxhmm.models.values import Affine
from jaxhmm.support.arrays import Array

T = TypeVar("T")


class Linearised(Expert):
    """The expert `moved`, as the tangent at the parameters of `about` gives it. It only predicts."""

    moved: Expert
    about: Expert

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]:
        about, rest = eqx.partition(self.about, eqx.is_inexact_array)
        about = jax.tree.map(jnp.asarray, about)
        change = jax.tree.map(jnp.subtract, eqx.filter(self.moved, eqx.is_inexact_array), about)
        value, slope = jax.jvp(lambda own: eqx.combine(own, rest)(x), [about], [change])
        return value + slope

    def count_outputs(self) -> int | None:
        return self.about.count_outputs()

    def connections(self) -> tuple[Connection, ...]:
        return self.moved.connections()

    def rescale(self, inputs: Affine, outputs: Affine) -> "Linearised":
        return Linearised(self.moved.rescale(inputs, outputs), self.about.rescale(inputs, outputs))

    def start(self, sample: Sample, rng: np.random.Generator) -> Self:
        raise TypeError("A draw from a posterior cannot be fitted.")

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        raise TypeError("A draw from a posterior cannot be fitted.")


def linearised(model: T, about: T) -> T:
    """`model`, with each network replaced by its tangent at the parameters of `about`."""

    def of_part(part: Any, centre: Any) -> Any:
        is_curved = isinstance(part, Expert) and not isinstance(part, Linear | Trials)
        return Linearised(part, centre) if is_curved else part

    return jax.tree.map(of_part, model, about, is_leaf=lambda node: isinstance(node, Expert))
