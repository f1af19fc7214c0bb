"""Linear experts, perceptrons whose layers are those, and a network's tangent in its parameters."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxhmm.models.declarations import INTERCEPT, WEIGHT, Elementwise, Parameter, logistic
from jaxhmm.models.experts.base import (
    Connection,
    Connections,
    Expert,
    ExpertLike,
    Sample,
    Wrapped,
    is_expert,
)
from jaxhmm.models.values import Affine, Numeric, Rng, count, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace, product
from jaxhmm.support.messages import require_known

T = TypeVar("T")
ACTIVATIONS: dict[str, Elementwise] = {
    "tanh": lambda x: namespace(x).tanh(x),
    "sigmoid": logistic,
    "relu": lambda x: namespace(x).where(x > 0, x, 0),
}


class Linear(Expert):
    """`weight @ x + bias`. For one output, `weight` may be a vector and `bias` a number."""

    weight: Float[Array, "output input"]
    bias: Float[Array, " output"]

    def __init__(self, weight: Numeric, bias: Numeric = 0.0):
        weights, biases = as_floats(weight), as_floats(bias)
        xp = namespace(weights, biases)
        self.weight = xp.atleast_2d(weights)
        if self.weight.ndim != 2 or biases.shape not in ((), self.weight.shape[:1]):
            raise ValueError(
                "Linear needs a weight of shape (outputs, inputs) and a bias of shape (outputs,), "
                f"not {weights.shape} and {biases.shape}."
            )
        self.bias = xp.zeros(len(self.weight)) + biases

    @classmethod
    def constant(cls, value: Numeric) -> "Linear":
        bias = as_floats(value).reshape(-1)
        return cls(np.zeros((len(bias), 0)), bias)

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]:
        if len(x) != self.weight.shape[1]:
            raise ValueError(
                f"An expert takes {self.weight.shape[1]} regressor(s), but the data have {len(x)}."
            )
        return product(self.weight, x) + self.bias.reshape((-1,) + (1,) * (x.ndim - 1))

    def rescale(self, inputs: Affine, outputs: Affine) -> "Linear":
        weight = self.weight * inputs.scale[None] / outputs.scale[:, None]
        bias = outputs.to_new(self.weight @ inputs.shift + self.bias)
        return evolve(self, weight=weight, bias=bias)

    def with_outputs(self, change: Callable[[Array], Array]) -> "Linear":
        """With a linear `change` of its outputs, given as a function of a matrix with a row for each."""
        return Linear(change(self.weight), change(self.bias[:, None])[:, 0])

    def start(self, sample: Sample, rng: Rng, ridge: float = 1e-9) -> Self:
        x, y, weights = sample
        weights = weights / weights.sum()
        x_mean, y_mean = x @ weights, y @ weights
        if not len(x):
            return evolve(self, weight=np.zeros((len(y), 0)), bias=y_mean)
        centred = x - x_mean[:, None]
        weighted = centred * weights
        if len(x) <= max(len(weights), 1000):
            gram = weighted @ centred.T + ridge * np.eye(len(x))
            weight = np.linalg.solve(gram, weighted @ y.T).T
        else:  # The same solution, from a system with one equation for each row.
            gram = centred.T @ weighted + ridge * np.eye(len(weights))
            weight = (weighted @ np.linalg.solve(gram, y.T - y_mean)).T
        return evolve(self, weight=weight, bias=y_mean - weight @ x_mean)

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        names = [""] if len(outputs) == 1 else outputs
        described = _describe_layer(inputs, "intercept", names)
        # Here a regressor has one effect, which regimes can share.
        groups = [f"regressor {name}" for name in inputs] * len(names) + [INTERCEPT] * len(names)
        return [p._replace(group=group) for p, group in zip(described, groups, strict=True)]

    def count_outputs(self) -> int:
        return self.bias.shape[-1]

    def connections(self) -> tuple[Connection, ...]:
        return (Connection(0, 1, self.weight, self.bias),)

    def in_words(self) -> str:
        return "constant" if is_constant(self) else "linear"


def is_linear(expert: Expert) -> bool:
    """Whether it has just a `weight` and a `bias`, for which a regression can solve."""
    return isinstance(expert, Linear)


def is_constant(expert: Expert) -> TypeGuard[Linear]:
    return isinstance(expert, Linear) and expert.weight.shape[-1] == 0


def _describe_layer(inputs: Sequence[str], bias: str, outputs: Sequence[str]) -> list[Parameter]:
    arrows = [f"->{output}" if output else "" for output in outputs]
    weights = [WEIGHT._replace(name=f"{name}{arrow}") for arrow in arrows for name in inputs]
    return weights + [Parameter(f"{bias}{arrow}", is_coefficient=True) for arrow in arrows]


def as_expert(expert: ExpertLike, link: Elementwise = lambda value: value) -> Expert:
    """An expert from an expert, a user's module, or a constant that `link` turns into an output."""
    if isinstance(expert, Expert):
        return expert
    return Wrapped(expert) if callable(expert) else Linear.constant(link(as_floats(expert)))


class MLP(Expert):
    """A multilayer perceptron. Its `layers` are `Linear`, with `activation` after all but the last.

    With `skip`, it adds `skip @ x` to the outputs, and so is a linear expert plus hidden units.
    """

    layers: tuple[Linear, ...]
    activation: str = eqx.field(static=True)
    skip: Float[Array, "output input"] | None = None

    def __init__(
        self, layers: Sequence[Linear], activation: str = "tanh", *, skip: Numeric | None = None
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
        direct = [] if self.skip is None else [Connection(0, len(chain), self.skip, None)]
        return (*chain, *direct)

    def in_words(self) -> str:
        sizes = [self.layers[0].weight.shape[1], *(len(layer.bias) for layer in self.layers)]
        network = f"{self.activation} MLP {'-'.join(map(str, sizes))}"
        return network if self.skip is None else f"{network} with skip"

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

    def with_outputs(self, change: Callable[[Array], Array]) -> Self:
        """As for `Linear`. It reaches every array that leads to the outputs."""
        *hidden, last = self.layers
        skip = None if self.skip is None else change(self.skip)
        return evolve(self, layers=(*hidden, last.with_outputs(change)), skip=skip)

    def start(self, sample: Sample, rng: Rng) -> Self:
        """Random units, from nearly linear to sharp, each bending near one of the rows."""
        x, layers = sample.inputs, []
        gain = np.exp(rng.uniform(np.log(0.3), np.log(2)))
        for layer in self.layers[:-1]:
            units, inputs = layer.weight.shape
            weight = gain * rng.normal(size=(units, inputs)) / np.sqrt(max(inputs, 1))
            rows = rng.choice(x.shape[1], units, p=sample.weights / sample.weights.sum())
            layers.append(evolve(layer, weight=weight, bias=-(weight * x[:, rows].T).sum(1)))
            x = np.asarray(ACTIVATIONS[self.activation](layers[-1](x)))

        def fitted(outputs: Array) -> Self:
            last = self.layers[-1].start(
                Sample(x, np.asarray(outputs), sample.weights), rng, ridge=1e-2
            )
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
            direct = _describe_layer(inputs, "", outputs if len(outputs) > 1 else [""])
            direct = direct[: self.skip.size]
        for depth, layer in enumerate(self.layers[:-1], 1):
            prefix = f"h{depth}." if len(self.layers) > 2 else "h"
            units = [f"{prefix}{unit + 1}" for unit in range(len(layer.bias))]
            described += _describe_layer(inputs, "bias", units)
            inputs = units
        last = _describe_layer(inputs, "intercept", outputs)
        last[-len(outputs) :] = [p._replace(group=INTERCEPT) for p in last[-len(outputs) :]]
        if len(outputs) == 1:
            last[-1] = last[-1]._replace(name="intercept")
        return described + last + direct


def layers_of(network: Linear | MLP) -> tuple[Linear, ...]:
    return (network,) if isinstance(network, Linear) else network.layers


def slope_far_out(expert: Expert) -> tuple[Float[np.ndarray, "output input"], bool] | None:
    """The slope far from the origin and True, or a bound on its size and False; None if it is unknown."""
    if isinstance(expert, Linear):
        return np.asarray(expert.weight), True
    if not isinstance(expert, MLP):
        return None
    through_units = np.linalg.multi_dot([np.abs(each.weight) for each in expert.layers[::-1]])
    direct = 0 * through_units if expert.skip is None else np.asarray(expert.skip)
    if expert.activation == "relu":
        return through_units + np.abs(direct), False
    return direct, True  # A unit with a bounded activation adds nothing to the slope far out.


class Linearised(Expert):
    """The expert `moved`, as the tangent at the parameters of `about` gives it. It only predicts.

    A draw from a normal approximation to the posterior is sound only where the outputs are linear in the
    parameters. Put through the network itself, it fits the data far worse than the posterior does
    (Immer, Korzepa and Bauer, 2021).
    """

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

    def connections(self) -> Connections:
        return self.moved.connections()

    def rescale(self, inputs: Affine, outputs: Affine) -> "Linearised":
        return Linearised(self.moved.rescale(inputs, outputs), self.about.rescale(inputs, outputs))


def is_curved(node: object) -> bool:
    """Whether `node` is an expert whose outputs may not be linear in its parameters."""
    return is_expert(node) and not is_linear(node) and count(node) > 0


def linearised(model: T, about: T) -> T:
    """`model`, with each network replaced by its tangent at the parameters of `about`."""

    def of_part(part: PyTree, centre: PyTree) -> PyTree:
        return Linearised(part, centre) if is_curved(part) else part

    return jax.tree.map(of_part, model, about, is_leaf=is_expert)
