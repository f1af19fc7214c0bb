"""Experts of the user's own."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter, named_by_path
from jaxhmm.models.experts.base import Expert, Sample
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.values import Affine
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.support.arrays import Array, as_floats


class Wrapped(Expert):
    """A user's module, which maps one row to one prediction, with the units it works in."""

    module: Any
    inputs: Affine | None = None
    outputs: Affine | None = None

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]:
        module = jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, self.module)
        inputs, outputs = jax.lax.stop_gradient((self.inputs, self.outputs))

        def one_row(row: Array) -> Array:
            y = jnp.atleast_1d(module(row if inputs is None else inputs.to_new(row)))
            # One unit may serve all the outputs, so it does not say how many there are.
            needed = 1 if outputs is None else len(outputs.scale)
            if y.ndim != 1 or needed not in (1, len(y)):
                raise ValueError(
                    f"The module {type(self.module).__name__} gives an output of shape {y.shape} for "
                    f"one row, but the model needs {f'({needed},)' if needed > 1 else 'a vector'}."
                )
            return y if outputs is None else outputs.shift + outputs.scale * y

        return one_row(x) if x.ndim == 1 else jax.vmap(one_row, 1, 1)(x)

    def rescale(self, inputs: Affine, outputs: Affine) -> "Wrapped":
        def compose(change: Affine, own: Affine | None) -> Affine:
            return change.inverse() if own is None else change.inverse().then(own)

        return Wrapped(self.module, compose(inputs, self.inputs), compose(outputs, self.outputs))

    def start(self, sample: Sample, rng: np.random.Generator) -> Self:
        """The module's own values, disturbed by anything from a little to as much as their size."""
        spread = np.exp(rng.uniform(np.log(0.1), 0))

        def disturb(leaf: Any) -> Any:
            if not eqx.is_inexact_array(leaf) or leaf.size == 0:
                return leaf
            size = np.sqrt(np.mean(np.square(leaf))) or 1.0
            return leaf + spread * size * rng.normal(size=leaf.shape)

        return unflatten(self, flatten(jax.tree.map(disturb, self.module)))

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        return named_by_path(self.module)

    def count_outputs(self) -> int | None:
        return None if self.outputs is None else self.outputs.scale.shape[-1]


def as_expert(expert: Any, link: Callable[[Any], Any] = lambda value: value) -> Expert:
    """An expert from an expert, a user's module, or a constant that `link` turns into an output."""
    if isinstance(expert, Expert):
        return expert
    return Wrapped(expert) if callable(expert) else Linear.constant(link(as_floats(expert)))
