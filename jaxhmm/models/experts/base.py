"""What every expert can do."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.values import Affine, Value
from jaxhmm.support.arrays import Array


class Sample(NamedTuple):
    """Weighted rows, from which a regime draws its starting values."""

    inputs: Float[np.ndarray, "input time"]
    outputs: Float[np.ndarray, "output time"]
    weights: Float[np.ndarray, " time"]


class Connection(NamedTuple):
    """The weights from one group of nodes to a later one. Group 0 is the inputs.

    One of the connections into a group holds that group's `bias`.
    """

    source: int
    target: int
    weight: Float[Array, "to from"]
    bias: Float[Array, " to"] | None


class Expert(Value):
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

    @abc.abstractmethod
    def count_outputs(self) -> int | None:
        """None if that cannot be known without calling it."""

    def connections(self) -> tuple[Connection, ...]:
        """Its weights, with the outputs as the last group; none if its inside is unknown.

        Pruning, stability and the diagram read these. Those of `positions(expert)` hold each
        parameter's place in the flat vector.
        """
        return ()

    def node_values(self, x: Float[Array, "input time"]) -> list[Float[Array, "_ time"]]:
        """The values of each group of nodes."""
        return [x, self(x)]


def input_weights(expert: Expert) -> Float[np.ndarray, "node input"] | None:
    """Every weight that leaves an input, if the expert lists its connections."""
    weights = [each.weight for each in expert.connections() if each.source == 0]
    return np.vstack(weights) if weights else None


def count_inputs(expert: Expert) -> int | None:
    return next((each.weight.shape[-1] for each in expert.connections() if each.source == 0), None)


def hidden_groups(expert: Expert) -> list[tuple[list[Connection], list[Connection]]]:
    """For each group of hidden units, the connections into it and those out of it."""
    connections = expert.connections()
    return [
        (
            [c for c in connections if c.target == group],
            [c for c in connections if c.source == group],
        )
        for group in sorted({c.source for c in connections} - {0})
    ]


def biases(connections: Sequence[Connection], group: int) -> Float[Array, " node"]:
    return next(c.bias for c in connections if c.target == group and c.bias is not None)
