"""Experts: the functions from regressors to a regime's prediction."""

import abc
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxhmm.arrays import Array, as_floats, namespace, product
from jaxhmm.messages import require_known
from jaxhmm.models.parameters import Parameter, flatten, named_by_path, unflatten
from jaxhmm.models.values import Affine, evolve

ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "tanh": lambda x: namespace(x).tanh(x),
    "sigmoid": lambda x: (1 + namespace(x).tanh(x / 2)) / 2,
    "relu": lambda x: namespace(x).where(x > 0, x, 0),
}


class Sample(NamedTuple):
    """Weighted rows, from which a regime draws its starting values."""

    inputs: Float[np.ndarray, "input time"]
    outputs: Float[np.ndarray, "output time"]
    weights: Float[np.ndarray, " time"]


class Expert(eqx.Module):
    """A function of one row, or of many rows at once with time on the last axis."""

    @abc.abstractmethod
    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]: ...

    @abc.abstractmethod
    def rescale(self, inputs: Affine, outputs: Affine) -> "Expert":
        """The same function, between the new units."""

    @abc.abstractmethod
    def start(self, sample: Sample, rng: np.random.Generator) -> Self:
        """Random starting values that roughly fit `sample`."""

    @abc.abstractmethod
    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        """One entry for each parameter, in the order of `flatten`."""


class Linear(Expert):
    """`weight @ x + bias`. For one output, `weight` may be a vector and `bias` a number."""

    weight: Float[Array, "output input"]
    bias: Float[Array, " output"]

    def __init__(self, weight: ArrayLike | Sequence[Any], bias: ArrayLike | Sequence[Any] = 0.0):
        weight, bias = as_floats(weight), as_floats(bias)
        xp = namespace(weight, bias)
        self.weight = xp.atleast_2d(weight)
        if self.weight.ndim != 2 or np.shape(bias) not in ((), self.weight.shape[:1]):
            raise ValueError(
                "Linear needs a weight of shape (outputs, inputs) and a bias of shape (outputs,), "
                f"not {np.shape(weight)} and {np.shape(bias)}."
            )
        self.bias = xp.zeros(len(self.weight)) + bias

    @classmethod
    def constant(cls, value: Any) -> "Linear":
        value = as_floats(value).reshape(-1)
        return cls(np.zeros((len(value), 0)), value)

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]:
        if len(x) != self.weight.shape[1]:
            raise ValueError(
                f"An expert takes {self.weight.shape[1]} regressor(s), but the data have {len(x)}."
            )
        return product(self.weight, x) + self.bias.reshape((-1,) + (1,) * (x.ndim - 1))

    def rescale(self, inputs: Affine, outputs: Affine) -> "Linear":
        weight = self.weight * inputs.scale[None] / outputs.scale[:, None]
        return evolve(
            self, weight=weight, bias=outputs.to_new(self.weight @ inputs.shift + self.bias)
        )

    def start(self, sample: Sample, rng: np.random.Generator, ridge: float = 1e-9) -> Self:
        x, y, weights = sample
        weights = weights / weights.sum()
        x_mean, y_mean = x @ weights, y @ weights
        centred = x - x_mean[:, None]
        weighted = centred * weights
        if len(x) <= max(len(weights), 1000):
            weight = np.linalg.solve(
                weighted @ centred.T + ridge * np.eye(len(x)), weighted @ y.T
            ).T
        else:  # The same solution, from a system with one equation for each row.
            gram = centred.T @ weighted + ridge * np.eye(len(weights))
            weight = (weighted @ np.linalg.solve(gram, y.T - y_mean)).T
        return evolve(self, weight=weight, bias=y_mean - weight @ x_mean)

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        return _describe_layer(inputs, "intercept", [""] if len(outputs) == 1 else outputs)


class MLP(Expert):
    """A multilayer perceptron: `Linear` layers, with `activation` after all but the last."""

    layers: tuple[Linear, ...]
    activation: str = eqx.field(static=True)

    def __init__(self, layers: Sequence[Linear], activation: str = "tanh"):
        require_known("activation", activation, ACTIVATIONS)
        shapes = [layer.weight.shape for layer in layers]
        if len(shapes) < 2 or any(below[0] != above[1] for below, above in pairwise(shapes)):
            raise ValueError(
                f"An MLP needs two or more layers that fit together; their weights are {shapes}."
            )
        self.layers, self.activation = tuple(layers), activation

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]:
        for layer in self.layers[:-1]:
            x = ACTIVATIONS[self.activation](layer(x))
        return self.layers[-1](x)

    def rescale(self, inputs: Affine, outputs: Affine) -> "MLP":
        first, *middle, last = self.layers
        first = first.rescale(inputs, Affine.identity(len(first.bias)))
        last = last.rescale(Affine.identity(last.weight.shape[1]), outputs)
        return evolve(self, layers=(first, *middle, last))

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
        last = self.layers[-1].start(sample._replace(inputs=x), rng, ridge=1e-2)
        return evolve(self, layers=(*layers, last))

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        described = []
        for depth, layer in enumerate(self.layers[:-1], 1):
            prefix = f"h{depth}." if len(self.layers) > 2 else "h"
            units = [f"{prefix}{unit + 1}" for unit in range(len(layer.bias))]
            described += _describe_layer(inputs, "bias", units)
            inputs = units
        last = _describe_layer(inputs, "intercept", outputs)
        if len(outputs) == 1:
            last[-1] = Parameter("intercept", "bias")
        return described + last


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


def as_expert(expert: Any, link: Callable[[Any], Any] = lambda value: value) -> Expert:
    """An expert from an expert, a user's module, or a constant that `link` turns into an output."""
    if isinstance(expert, Expert):
        return expert
    return Wrapped(expert) if callable(expert) else Linear.constant(link(as_floats(expert)))


def layers_of(expert: Expert) -> tuple[Linear, ...]:
    """The linear layers of a built-in expert; none for a user's module."""
    return (expert,) if isinstance(expert, Linear) else getattr(expert, "layers", ())


def n_outputs(expert: Expert, unknown: int = 1) -> int:
    if isinstance(expert, Wrapped):
        return unknown if expert.outputs is None else expert.outputs.scale.shape[-1]
    return layers_of(expert)[-1].bias.shape[-1]


def is_constant(expert: Expert) -> bool:
    return isinstance(expert, Linear) and expert.weight.shape[1] == 0


def _describe_layer(inputs: Sequence[str], bias: str, outputs: Sequence[str]) -> list[Parameter]:
    arrows = [f"->{output}" if output else "" for output in outputs]
    weights = [Parameter(f"{name}{arrow}", "weight") for arrow in arrows for name in inputs]
    return weights + [Parameter(f"{bias}{arrow}", "bias") for arrow in arrows]
