"""What can be removed from a model, and what else goes with it."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxhmm.estimators.estimation import Estimation
from jaxhmm.estimators.program import Start
from jaxhmm.models.experts.base import Connection, Expert, biases, hidden_groups, input_weights
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.vectors import positions
from jaxhmm.parameters.free import FIXED, full_names
from jaxhmm.parameters.names import describe
from jaxhmm.support.spreads import varies


class Removal(NamedTuple):
    name: str
    places: Int[np.ndarray, " weight"]


class Removals:
    """The experts of a model that list their connections, as positions in its flat vector."""

    def __init__(self, estimation: Estimation, with_biases: bool):
        model, data = estimation.model, estimation.data
        self.estimation, self.names = estimation, full_names(model, data)
        self.original = np.asarray(estimation.objective.parameters.source)
        experts = [expert for regime in positions(model).regimes for expert in experts_of(regime)]
        self.experts = [expert for expert in experts if expert.connections()]
        self.prunable = np.zeros(len(self.original), bool)
        for each in (each for expert in self.experts for each in expert.connections()):
            self.prunable[each.weight] = True
            if with_biases and each.bias is not None:
                self.prunable[each.bias] = True
        # A log scale of zero means another size in each unit.
        self.prunable &= np.array([p.unit != "log_scale" for p in describe(model, data)])

    def weights(self, start: Start) -> list[Removal]:
        free = np.flatnonzero(self.prunable & (start.source == np.arange(len(start.source))))
        return [Removal(self.names[i], np.array([i])) for i in free]

    def units(self, start: Start) -> list[Removal]:
        groups = (
            ("unit " + self.names[bias].replace("bias->", ""), outgoing[:, unit])
            for _, own_biases, outgoing in self._hidden()
            for unit, bias in enumerate(own_biases)
        )
        return _live(start, groups)

    def inputs(self, start: Start) -> list[Removal]:
        if not self.experts:
            return []
        weights = np.vstack([np.asarray(input_weights(expert)) for expert in self.experts])
        names = self.estimation.data.regressor_names
        return _live(start, ((f"input {name}", weights[:, i]) for i, name in enumerate(names)))

    def remove(self, start: Start, places: np.ndarray) -> Start:
        """`start` without the weights at `places`, nor the units that this leaves useless.

        Each weight's mean effect moves to the bias that it fed, so predictions change little.
        """
        values = np.where(start.source == FIXED, start.base, start.theta[start.source])
        source = np.array(start.source)
        doomed = np.isin(source, source[places]) & (source != FIXED)
        while doomed.any():
            for expert in self.experts:
                self._fold(expert, values, source, doomed)
            values[doomed], source[doomed] = 0, FIXED
            doomed = self._useless(values, source) & (source != FIXED)
        return start._replace(
            theta=values, source=source, base=np.where(source == FIXED, values, 0)
        )

    def _hidden(self) -> Iterator[tuple[Any, Any, Any]]:
        """For each group of hidden units: a row of incoming weights, a bias and a column of outgoing ones."""
        for expert in self.experts:
            for into, out in hidden_groups(expert):
                incoming, outgoing = ([each.weight for each in side] for side in (into, out))
                yield np.hstack(incoming), biases(into, into[0].target), np.vstack(outgoing)

    def _fold(
        self, expert: Expert, values: np.ndarray, source: np.ndarray, doomed: np.ndarray
    ) -> None:
        rows = self.estimation.objective.rows
        sample = rows.regressors[:, np.flatnonzero(rows.observed)[:: 1 + rows.length // 2000]]
        nodes = jax.tree.map(lambda places: values[places], expert).node_values(sample)
        connections: tuple[Connection, ...] = expert.connections()
        for each in connections:
            x, bias = nodes[each.source], np.asarray(biases(connections, each.target))
            effect = (values[each.weight] * doomed[each.weight]) @ x.mean(1)
            # A constant unit was serving as a bias, so if that bias was pruned it comes back.
            constant = (doomed[each.weight] & ~varies(x, 1)).any(1) & (effect != 0)
            revived = bias[constant & (source[bias] == FIXED) & (self.original[bias] == bias)]
            source[revived] = revived
            values[bias] += effect * (source[bias] != FIXED)

    def _useless(self, values: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The outputs of units without inputs; and all of a unit without outputs."""
        present, useless = (source != FIXED) | (values != 0), np.zeros(len(source), bool)
        for incoming, own_biases, outgoing in self._hidden():
            useless[outgoing[:, ~present[incoming].any(1)]] = True
            silent = ~present[outgoing].any(0)
            useless[incoming[silent]] = useless[own_biases[silent]] = True
        return useless


def _live(start: Start, groups: Iterable[tuple[str, Any]]) -> list[Removal]:
    removals = (Removal(name, places[start.source[places] != FIXED]) for name, places in groups)
    return [removal for removal in removals if len(removal.places)]
