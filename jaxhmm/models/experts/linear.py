"""Linear experts, and constant ones."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxhmm.models.declarations import INTERCEPT, Parameter
from jaxhmm.models.experts.base import Connection, Expert, Sample, Wrapped
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace, product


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

    def with_outputs(self, change: Callable[[Any], Any]) -> "Linear":
        """With a linear `change` of its outputs, given as a function of a matrix with a row for each."""
        return Linear(change(self.weight), change(self.bias[:, None])[:, 0])

    def start(self, sample: Sample, rng: np.random.Generator, ridge: float = 1e-9) -> Self:
        x, y, weights = sample
        weights = weights / weights.sum()
        x_mean, y_mean = x @ weights, y @ weights
        if not len(x):
            return evolve(self, weight=np.zeros((len(y), 0)), bias=y_mean)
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
        names = [""] if len(outputs) == 1 else outputs
        described = describe_layer(inputs, "intercept", names)
        # Here a regressor has one effect, which regimes can share.
        groups = [f"regressor {name}" for name in inputs] * len(names) + [INTERCEPT] * len(names)
        return [p._replace(group=group) for p, group in zip(described, groups, strict=True)]

    def count_outputs(self) -> int:
        return self.bias.shape[-1]

    def connections(self) -> tuple[Connection, ...]:
        return (Connection(0, 1, self.weight, self.bias),)


def is_linear(expert: Expert) -> bool:
    """Whether it has just a `weight` and a `bias`, for which a regression can solve."""
    return isinstance(expert, Linear)


def is_constant(expert: Expert) -> bool:
    return isinstance(expert, Linear) and expert.weight.shape[-1] == 0


def describe_layer(inputs: Sequence[str], bias: str, outputs: Sequence[str]) -> list[Parameter]:
    arrows = [f"->{output}" if output else "" for output in outputs]
    weights = [f"{name}{arrow}" for arrow in arrows for name in inputs]
    return [Parameter(name, prior="weight", is_coefficient=True) for name in weights] + [
        Parameter(f"{bias}{arrow}", is_coefficient=True) for arrow in arrows
    ]


def as_expert(expert: Any, link: Callable[[Any], Any] = lambda value: value) -> Expert:
    """An expert from an expert, a user's module, or a constant that `link` turns into an output."""
    if isinstance(expert, Expert):
        return expert
    return Wrapped(expert) if callable(expert) else Linear.constant(link(as_floats(expert)))
