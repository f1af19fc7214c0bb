"""Transition probabilities that depend on covariates."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.experts.mlp import MLP, layers_of
from jaxhmm.models.transitions.table import Softmax
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array


class Logit(Softmax):
    """`transition[t] = softmax(network(covariates[t]))`, row by row. It drives the move into t.

    `network` is a `Linear` or an `MLP` with regimes² outputs, the logits of the matrix in row
    order. Estimators hold the diagonal's logits, so the others are log-odds against staying.
    """

    network: Linear | MLP

    def __init__(self, network: Linear | MLP):
        outputs = network.count_outputs() if isinstance(network, Linear | MLP) else 0
        if (regimes := math.isqrt(outputs)) == 0 or regimes**2 != outputs:
            raise ValueError("Logit needs a Linear or an MLP with one output per pair of regimes.")
        self.pins, self.network = ((None,) * regimes,) * regimes, network

    def __call__(
        self, drivers: Float[Array, "driver *time"]
    ) -> Float[Array, "*time regime regime"]:
        logits = self.network(drivers).T
        return self.normalise(logits.reshape(*logits.shape[:-1], *self.known.shape))

    def start(self, probabilities: np.ndarray, rng: np.random.Generator) -> Self:
        """Mild random effects around a constant matrix."""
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
        regimes = len(self.pins)
        reference = np.repeat(np.arange(regimes) * regimes + pinned.references, regimes)
        free = ~pinned.held.ravel()
        return pinned._with_outputs(lambda rows: (rows - rows[reference]) * free[:, None])

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self:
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
        same: Any = Affine.identity(self.network.count_outputs())
        return evolve(self, network=self.network.rescale(drivers, same))

    def natural(self) -> Self:
        return self

    def _with_outputs(self, change: Callable[[Any], Any]) -> Self:
        return evolve(self, network=self.network.with_outputs(change))

    def _with_layers(self, first: Linear, *rest: Linear) -> Self:
        network = evolve(self.network, layers=(first, *rest)) if rest else first
        return evolve(self, network=network)
