"""What can be removed from a model, and what else goes with it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxhmm.estimators.driver import Start
from jaxhmm.estimators.task import Task
from jaxhmm.models.experts import ACTIVATIONS, layers_of
from jaxhmm.models.parameters import positions
from jaxhmm.models.space import FIXED, full_names


class Removal(NamedTuple):
    name: str
    places: Int[np.ndarray, " weight"]


class Wiring:
    """The built-in experts of a task, as positions in its flat vector."""

    def __init__(self, task: Task, biases: bool):
        self.task, self.names = task, full_names(task.model, task.data)
        self.original = np.asarray(task.problem.space.source)
        self.experts: list[tuple[int, Any]] = [
            (k, expert)
            for k, regime in enumerate(positions(task.model).regimes)
            for expert in regime._experts
            if layers_of(expert)
        ]
        layers = [layer for _, expert in self.experts for layer in layers_of(expert)]
        parts = [layer.weight for layer in layers] + [layer.bias for layer in layers if biases]
        self.prunable = np.zeros(len(self.original), bool)
        for part in parts:
            self.prunable[part] = True
        # A log scale of zero means another size in each unit.
        self.prunable &= ~np.char.startswith(self.names, "log_scale:intercept")

    def weights(self, start: Start) -> list[Removal]:
        free = np.flatnonzero(self.prunable & (start.source == np.arange(len(start.source))))
        return [Removal(self.names[i], np.array([i])) for i in free]

    def units(self, start: Start) -> list[Removal]:
        return self._live(start, self._outgoing())

    def inputs(self, start: Start) -> list[Removal]:
        firsts = [layers_of(expert)[0].weight for _, expert in self.experts]
        names = self.task.data.regressor_names if firsts else []
        groups = (
            (f"input {name}", np.concatenate([w[:, i] for w in firsts]))
            for i, name in enumerate(names)
        )
        return self._live(start, groups)

    def remove(self, start: Start, places: np.ndarray) -> Start:
        """`start` without the weights at `places`, nor the units that this leaves useless.

        Each weight's mean effect moves to the bias that it fed, so predictions change little.
        """
        values = np.where(start.source == FIXED, start.base, start.theta[start.source])
        source = np.array(start.source)
        doomed = np.isin(source, source[places]) & (source != FIXED)
        while doomed.any():
            for _, expert in self.experts:
                self._fold(expert, values, source, doomed)
            values[doomed], source[doomed] = 0, FIXED
            doomed = self._useless(values, source) & (source != FIXED)
        return start._replace(
            theta=values, source=source, base=np.where(source == FIXED, values, 0)
        )

    def _outgoing(self) -> Iterator[tuple[str, Any]]:
        for _, expert in self.experts:
            for below, above in zip(layers_of(expert), layers_of(expert)[1:], strict=False):
                for unit, bias in enumerate(below.bias):
                    yield "unit " + self.names[bias].replace("bias->", ""), above.weight[:, unit]

    def _live(self, start: Start, groups: Any) -> list[Removal]:
        removals = (Removal(name, places[start.source[places] != FIXED]) for name, places in groups)
        return [removal for removal in removals if len(removal.places)]

    def _fold(
        self, expert: Any, values: np.ndarray, source: np.ndarray, doomed: np.ndarray
    ) -> None:
        rows = self.task.problem.rows
        x = rows.regressors[:, np.flatnonzero(rows.observed)[:: 1 + rows.length // 2000]]
        for layer in layers_of(expert):
            output = values[layer.weight] @ x + values[layer.bias][:, None]
            effect = (values[layer.weight] * doomed[layer.weight]) @ x.mean(1)
            # A constant unit was serving as a bias, so if that bias was pruned it comes back.
            constant = (doomed[layer.weight] & (np.ptp(x, axis=1) == 0)).any(1) & (effect != 0)
            revived = layer.bias[
                constant & (source[layer.bias] == FIXED) & (self.original[layer.bias] == layer.bias)
            ]
            source[revived] = revived
            values[layer.bias] += effect * (source[layer.bias] != FIXED)
            x = ACTIVATIONS[getattr(expert, "activation", "tanh")](output)

    def _useless(self, values: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The outputs of units without inputs; and all of a unit without outputs."""
        present, useless = (source != FIXED) | (values != 0), np.zeros(len(source), bool)
        for _, expert in self.experts:
            for below, above in zip(layers_of(expert), layers_of(expert)[1:], strict=False):
                useless[above.weight[:, ~present[below.weight].any(1)]] = True
                silent = ~present[above.weight].any(0)
                useless[below.weight[silent]] = useless[below.bias[silent]] = True
        return useless
