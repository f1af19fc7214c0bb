"""Multilayer perceptrons."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxhmm.models.declarations import INTERCEPT, Parameter
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.base import Connection, Expert, Sample, Wrapped
from jaxhmm.models.experts.linear import Linear, describe_layer, is_constant
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace, product
from jaxhmm.support.messages import require_known

ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "tanh": lambda x: namespace(x).tanh(x),
    "sigmoid": lambda x: (1 + namespace(x).tanh(x / 2)) / 2,
    "relu": lambda x: namespace(x).where(x > 0, x, 0),
}


class MLP(Expert):
    """A multilayer perceptron. Its `layers` are `Linear`, with `activation` after all but the last.

    With `skip`, it adds `skip @ x` to the outputs, and so is a linear expert plus hidden units.
    """

    layers: tuple[Linear, ...]
    activation: str = eqx.field(static=True)
    skip: Float[Array, "output input"] | None = None

    def __init__(
        self,
        layers: Sequence[Linear],
        activation: str = "tanh",
        *,
        skip: ArrayLike | Sequence[Any] | None = None,
    ):
        require_known("activation", activation, ACTIVATIONS)
        shapes = [layer.weight.shape for layer in layers]
        if len(shapes) < 2 or any(below[0] != above[1] for below, above in pairwise(shapes)):
            raise ValueError(
                f"An MLP needs two or more layers that fit together; their weights are {shapes}."
            )
        self.layers, self.activation = tuple(layers), activation
        self.skip = None if skip is None else namespace(skip).atleast_2d(as_floats(skip))
        if self.skip is not None and self.skip.shape != (needed := (shapes[-1][0], shapes[0][1])):
            raise ValueError(
                f"skip needs the shape (outputs, inputs), here {needed}, and not {self.skip.shape}."
            )

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]:
        return self.node_values(x)[-1]

    def node_values(self, x: Float[Array, "input *time"]) -> list[Float[Array, "_ *time"]]:
        values = [x]
        for layer in self.layers[:-1]:
            values.append(ACTIVATIONS[self.activation](layer(values[-1])))
        output = self.layers[-1](values[-1])
        return [*values, output if self.skip is None else output + product(self.skip, x)]

    def connections(self) -> tuple[Connection, ...]:
        chain = [Connection(i, i + 1, each.weight, each.bias) for i, each in enumerate(self.layers)]
        return (
            *chain,
            *([] if self.skip is None else [Connection(0, len(chain), self.skip, None)]),
        )

    def count_outputs(self) -> int:
        return self.layers[-1].count_outputs()

    def rescale(self, inputs: Affine, outputs: Affine) -> "MLP":
        first, *middle, last = self.layers
        first = first.rescale(inputs, Affine.identity(len(first.bias)))
        last = last.rescale(Affine.identity(last.weight.shape[1]), outputs)
        network = evolve(self, layers=(first, *middle, last))
        if self.skip is None:
            return network
        direct = Linear(self.skip).rescale(inputs, outputs._replace(shift=0 * outputs.shift))
        return network._beside(direct)

    def with_outputs(self, change: Callable[[Any], Any]) -> Self:
        """As for `Linear`. It reaches every array that leads to the outputs."""
        *hidden, last = self.layers
        skip = None if self.skip is None else change(self.skip)
        return evolve(self, layers=(*hidden, last.with_outputs(change)), skip=skip)

    def start(self, sample: Sample, rng: np.random.Generator) -> Self:
        """Random units, from nearly linear to sharp, each bending near one of the rows."""
        x, layers = sample.inputs, []
        gain = np.exp(rng.uniform(np.log(0.3), np.log(2)))
        for layer in self.layers[:-1]:
            units, inputs = layer.weight.shape
            weight = gain * rng.normal(size=(units, inputs)) / np.sqrt(max(inputs, 1))
            rows = rng.choice(x.shape[1], units, p=sample.weights / sample.weights.sum())
            layers.append(evolve(layer, weight=weight, bias=-(weight * x[:, rows].T).sum(1)))
            x = ACTIVATIONS[self.activation](layers[-1](x))

        def fitted(outputs: Any) -> Self:
            last = self.layers[-1].start(Sample(x, outputs, sample.weights), rng, ridge=1e-2)
            return evolve(self, layers=(*layers, last), skip=None)

        if self.skip is None:
            return fitted(sample.outputs)
        # The units take what a line leaves, and the line then takes what they leave.
        line = Linear(self.skip).start(sample, rng)
        network = fitted(sample.outputs - line(sample.inputs))
        rest = sample._replace(outputs=sample.outputs - network(sample.inputs))
        return network._beside(line.start(rest, rng))

    def _beside(self, direct: Linear) -> Self:
        """With the weights of `direct` as the skip, and its bias added to the intercept."""
        *hidden, last = self.layers
        last = evolve(last, bias=last.bias + direct.bias)
        return evolve(self, layers=(*hidden, last), skip=direct.weight)

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        described, direct = [], []
        if self.skip is not None:  # Its weights are named as a linear expert's are.
            direct = describe_layer(inputs, "", outputs if len(outputs) > 1 else [""])
            direct = direct[: self.skip.size]
        for depth, layer in enumerate(self.layers[:-1], 1):
            prefix = f"h{depth}." if len(self.layers) > 2 else "h"
            units = [f"{prefix}{unit + 1}" for unit in range(len(layer.bias))]
            described += describe_layer(inputs, "bias", units)
            inputs = units
        last = describe_layer(inputs, "intercept", outputs)
        last[-len(outputs) :] = [p._replace(group=INTERCEPT) for p in last[-len(outputs) :]]
        if len(outputs) == 1:
            last[-1] = last[-1]._replace(name="intercept")
        return described + last + direct


def layers_of(network: Linear | MLP) -> tuple[Linear, ...]:
    return (network,) if isinstance(network, Linear) else network.layers


def in_words(expert: Expert) -> str:
    """How a summary names an expert."""
    if isinstance(expert, MLP):
        sizes = [expert.layers[0].weight.shape[1], *(len(layer.bias) for layer in expert.layers)]
        skip = " with skip" * (expert.skip is not None)
        return f"{expert.activation} MLP {'-'.join(map(str, sizes))}{skip}"
    if isinstance(expert, Additive):
        return "splines"
    if isinstance(expert, Linear):
        return "constant" if is_constant(expert) else "linear"
    return type(expert.module if isinstance(expert, Wrapped) else expert).__name__


def slope_far_out(expert: Expert) -> tuple[Float[np.ndarray, "output input"], bool] | None:
    """The slope far from the origin and True, or a bound on its size and False; None if it is unknown."""
    if isinstance(expert, Linear):
        return np.asarray(expert.weight), True
    if not isinstance(expert, MLP):
        return None
    through_units = np.linalg.multi_dot([np.abs(each.weight) for each in expert.layers[::-1]])
    direct = 0 * through_units if expert.skip is None else np.asarray(expert.skip)
    # A unit with a bounded activation adds nothing to the slope far out.
    return (
        (through_units + np.abs(direct), False) if expert.activation == "relu" else (direct, True)
    )
