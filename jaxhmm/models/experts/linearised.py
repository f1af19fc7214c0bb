"""Networks to first order in their parameters.

A draw from a normal approximation to the posterior is sound only where the outputs are linear in the
parameters. Put through the network itself, it fits the data far worse than the posterior does
(Immer, Korzepa and Bauer, 2021).
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxhmm.models.experts.base import Expert, is_expert
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.values import Affine
from jaxhmm.models.vectors import count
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

    def connections(self) -> Sequence[tuple[Any, ...]]:
        return self.moved.connections()

    def rescale(self, inputs: Affine, outputs: Affine) -> "Linearised":
        return Linearised(self.moved.rescale(inputs, outputs), self.about.rescale(inputs, outputs))


def is_curved(node: Any) -> bool:
    """Whether `node` is an expert whose outputs may not be linear in its parameters."""
    return is_expert(node) and not is_linear(node) and count(node) > 0


def linearised(model: T, about: T) -> T:
    """`model`, with each network replaced by its tangent at the parameters of `about`."""

    def of_part(part: Any, centre: Any) -> Any:
        return Linearised(part, centre) if is_curved(part) else part

    return jax.tree.map(of_part, model, about, is_leaf=is_expert)
