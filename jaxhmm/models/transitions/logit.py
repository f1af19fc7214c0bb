"""Transition probabilities that depend on covariates."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.base import Expert, count_inputs
from jaxhmm.models.experts.linear import Linear, as_expert
from jaxhmm.models.experts.mlp import MLP, layers_of
from jaxhmm.models.transitions.table import Softmax
from jaxhmm.models.values import Affine, evolve
from jaxhmm.models.vectors import disturbed
from jaxhmm.support.arrays import Array


class Logit(Softmax):
    """`transition[t] = softmax(network(covariates[t]))`, row by row. It drives the move into t.

    `network` has regimes² outputs, the logits of the matrix in row order. For a `Linear` or an `MLP`,
    estimators hold the diagonal's logits, so the others are log-odds against staying. It may also be an
    `Expert` of your own, or any Equinox module from one row of inputs to those logits.
    """

    network: Expert

    def __init__(self, network: Any):
        if not callable(network):
            raise ValueError(
                "Logit needs an expert or a module, with one output per pair of regimes."
            )
        self.network = as_expert(network)
        outputs = self.network.count_outputs() or 0  # A module's are known once the regimes are.
        if (regimes := math.isqrt(outputs)) ** 2 != outputs:
            raise ValueError(f"Logit needs one output per pair of regimes, and not {outputs}.")
        self.pins = ((None,) * regimes,) * regimes

    def __call__(
        self, drivers: Float[Array, "covariate *time"]
    ) -> Float[Array, "*time regime regime"]:
        logits = self.network(drivers).T
        regimes = len(self.pins) or math.isqrt(logits.shape[-1])
        if logits.shape[-1] != regimes**2:
            raise ValueError(
                f"The Logit's network gives {logits.shape[-1]} output(s), but {regimes} regimes need "
                f"{regimes**2}: one for each pair."
            )
        return self.for_regimes(regimes).normalise(
            logits.reshape(*logits.shape[:-1], regimes, regimes)
        )

    def for_regimes(self, regimes: int) -> Self:
        """With so many regimes, if its network did not say how many there are."""
        return self if self.pins else evolve(self, pins=((None,) * regimes,) * regimes)

    def count_inputs(self) -> int | None:
        return count_inputs(self.network)

    def start(self, probabilities: np.ndarray, rng: np.random.Generator) -> Self:
        """Mild random effects around a constant matrix."""
        if isinstance(self.network, Additive):
            line: Any = evolve(self, network=self.network.line).start(probabilities, rng).network
            return evolve(self, network=self.network.with_outputs(np.zeros_like).with_line(line))
        if not isinstance(self.network, Linear | MLP):
            return disturbed(self, rng)
        *hidden, last = layers_of(self.network)
        hidden = [
            Linear(rng.normal(size=w.shape) / np.sqrt(w.shape[1]), rng.normal(size=len(w)))
            for w in (layer.weight for layer in hidden)
        ]
        effects = (
            rng.choice([0.1, 1]) * rng.normal(size=last.weight.shape) * ~self.held.reshape(-1, 1)
        )
        blank = self._with_outputs(np.zeros_like)
        return blank._with_layers(*hidden, Linear(effects, self.to_logits(probabilities).ravel()))

    def pin(self, values: dict[tuple[int, int], float]) -> Self:
        pinned = self.with_pins(values)
        if not isinstance(self.network, Linear | MLP | Additive):
            return pinned
        regimes = len(self.pins)
        reference = np.repeat(np.arange(regimes) * regimes + pinned.references, regimes)
        free = ~pinned.held.ravel()
        return pinned._with_outputs(lambda rows: (rows - rows[reference]) * free[:, None])

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self | None:
        if not isinstance(self.network, Linear | MLP | Additive):
            return None
        order = (rows[:, None] * len(columns) + columns).ravel()
        moved = self.with_permuted_pins(rows, columns)
        return moved._with_outputs(lambda each: each[order]).pin({})

    def describe(self, entries: Sequence[str], drivers: Sequence[str]) -> list[Parameter]:
        outputs = [f"logit{entry[1:]}" for entry in entries]
        held = tuple(
            name for name, is_held in zip(outputs, self.held.ravel(), strict=True) if is_held
        )
        return [
            p._replace(is_held=True, prior=None, is_coefficient=False)
            if p.name.endswith(held)
            else p
            if "logit[" in p.name
            else p._replace(name=f"transition:{p.name}")
            for p in self.network.describe(drivers, outputs)
        ]

    def rescale(self, drivers: Affine) -> Self:
        same: Any = Affine.identity(len(self.pins) ** 2)
        return evolve(self, network=self.network.rescale(drivers, same))

    def _with_outputs(self, change: Callable[[Any], Any]) -> Self:
        return evolve(self, network=self.network.with_outputs(change))  # pyright: ignore

    def _with_layers(self, first: Linear, *rest: Linear) -> Self:
        network = evolve(self.network, layers=(first, *rest)) if rest else first
        return evolve(self, network=network)
