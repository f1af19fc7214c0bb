"""What a transition is."""

import abc
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter, declarations, described_fields, transformed_fields
from jaxhmm.models.values import Affine, Value, evolve
from jaxhmm.models.vectors import disturbed
from jaxhmm.support.arrays import Array


class Transition(Value):
    """The probabilities of moving between regimes, as a function of the design's `transition_inputs`.

    A new transition defines `__call__`, and every other method has a default. Its floating arrays are its
    parameters, unless they are `frozen`, and any real values of them must give valid probabilities.
    `jh.parameter` gives one a name, a transform, a unit or bounds.
    """

    @abc.abstractmethod
    def __call__(
        self, drivers: Float[Array, "covariate time"]
    ) -> Float[Array, "*time regime regime"]:
        """P(regime j at t | regime i at t - 1), as `[t, i, j]`; or as `[i, j]`, if it never varies.

        `drivers` has a row for each transition input, and a column for each time.
        """

    def count_inputs(self) -> int | None:
        """How many transition inputs it takes. With None, it takes as many as the design has."""
        return None

    def start(self, probabilities: np.ndarray, rng: np.random.Generator) -> Self:
        """Random starting values near these `probabilities`. By default the present ones are disturbed."""
        return disturbed(self, rng)

    def rescale(self, drivers: Affine) -> Self:
        """The same function in new units, where each input's old value is `shift + scale * new`.

        By default it follows from the declared units. If those do not give the same function, the inputs
        keep their own units.
        """
        changed = {
            name: own.in_units(value, drivers)
            for name, own in declarations(self).items()
            if eqx.is_array(value := getattr(self, name))
            and len(drivers.scale) in (1, *value.shape[-1:])
        }
        return evolve(self, **changed)

    def describe(self, entries: Sequence[str], drivers: Sequence[str]) -> list[Parameter]:
        """One entry for each parameter, in the order of the fields. By default they are as declared.

        `entries` names the cells of the matrix, row by row, and `drivers` the transition inputs.
        """
        return [each._replace(unit=0, group=None) for each in described_fields(self, drivers)]

    def natural(self) -> Self:
        """The same tree, holding what `describe` names: a rate in place of its log."""
        return transformed_fields(self, "to_reported")

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self | None:
        """With its regimes in another order. With None, a fit leaves its regimes in the order found."""
        return None

    def pin(self, values: dict[tuple[int, int], float]) -> Self:
        """With the probabilities of these moves held at these values. It is optional."""
        raise ValueError(
            f"{type(self).__name__} cannot hold a move's probability at a value, which fixed= and "
            "dwell= need. Fix one of its own parameters, or define its pin method."
        )


def varies_in_time(transition: Transition) -> bool:
    return transition.count_inputs() != 0


def matrices_at(
    transition: Transition, drivers: Float[Array, "covariate time"]
) -> Float[Array, "#time regime regime"]:
    matrices = transition(drivers)
    return matrices[None] if matrices.ndim == 2 else matrices
