"""What can be removed from a model, what else goes with it, and what looks dispensable."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxhmm.fitting.objective import Objective
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.programs import Start
from jaxhmm.models.experts.base import (
    Connection,
    Expert,
    biases,
    connections_of,
    hidden_groups,
    input_weights,
)
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.parameters.table import FIXED
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import positions, unflatten
from jaxhmm.results.uncertainty.curvature import FLAT, covariance
from jaxhmm.support.spreads import varies


class Removal(NamedTuple):
    name: str
    places: Int[np.ndarray, " weight"]


class Removals:
    """The experts of a model that list their connections, as positions in its flat vector."""

    def __init__(self, problem: Problem, with_biases: bool):
        self.problem, self.names = problem, problem.table.names
        self.original = np.asarray(problem.objective.parameters.source)
        self.experts = _listing_connections(positions(problem.objective.parameters.template))
        self.prunable = np.zeros(len(self.original), bool)
        for each in (each for expert in self.experts for each in connections_of(expert)):
            self.prunable[each.weight] = True
            if with_biases and each.bias is not None:
                self.prunable[each.bias] = True
        # A log scale of zero means another size in each unit.
        self.prunable &= ~problem.table.is_log_scale

    def weights(self, start: Start) -> list[Removal]:
        free = np.flatnonzero(self.prunable & (start.source == np.arange(len(start.source))))
        return [Removal(self.names[i], np.array([i])) for i in free]

    def units(self, start: Start) -> list[Removal]:
        groups = (
            ("unit " + str(self.names[bias]).replace("bias->", ""), outgoing[:, unit])
            for _, own_biases, outgoing in self._hidden()
            for unit, bias in enumerate(own_biases)
        )
        return _live(start, groups)

    def inputs(self, start: Start) -> list[Removal]:
        if not self.experts:
            return []
        weights = np.vstack([np.asarray(input_weights(expert)) for expert in self.experts])
        names = self.problem.data.regressor_names
        return _live(start, ((f"input {name}", weights[:, i]) for i, name in enumerate(names)))

    def remove(self, start: Start, places: np.ndarray) -> Start:
        """`start` without the weights at `places`, nor the units that this leaves useless.

        Each weight's mean effect moves to the bias that it fed, so predictions change little.
        """
        values = np.where(start.source == FIXED, start.base, start.theta[start.source])
        source = np.array(start.source)
        doomed = np.isin(source, source[places]) & (source != FIXED)
        while doomed.any():
            model = unflatten(self.problem.objective.parameters.template, values.copy())
            for places_of, expert in zip(self.experts, _listing_connections(model), strict=True):
                self._fold(connections_of(places_of), expert, values, source, doomed)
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
                # A unit with no bias is known by its first weight.
                own = biases(into, into[0].target)
                yield (
                    np.hstack(incoming),
                    incoming[0][:, 0] if own is None else own,
                    np.vstack(outgoing),
                )

    def _fold(
        self,
        connections: list[Connection],
        expert: Expert,
        values: np.ndarray,
        source: np.ndarray,
        doomed: np.ndarray,
    ) -> None:
        rows = self.problem.objective.rows
        sample = rows.regressors[:, np.flatnonzero(rows.observed)[:: 1 + rows.length // 2000]]
        nodes = expert.node_values(sample)
        for each in connections:
            if (bias := biases(connections, each.target)) is None:
                continue
            x, bias = np.asarray(nodes[each.source]), np.asarray(bias)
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


def _listing_connections(model: Switching) -> list[Expert]:
    return [each for regime in model.regimes for each in experts_of(regime) if each.connections()]


def _live(start: Start, groups: Iterable[tuple[str, Any]]) -> list[Removal]:
    removals = (Removal(name, places[start.source[places] != FIXED]) for name, places in groups)
    return [removal for removal in removals if len(removal.places)]


class Saliency:
    """The quadratic picture of what a removal costs, and how the other weights would make up for it."""

    def __init__(self, objective: Objective, theta: np.ndarray):
        information = "gauss_newton" if objective.is_regression else "outer_product"
        matrix, flat = covariance(objective, theta, information)
        self.theta, self.source = theta, np.asarray(objective.parameters.source)
        self.covariance = np.zeros((len(theta), len(theta)))
        self.covariance[np.ix_(*[np.asarray(objective.parameters.free)] * 2)] = (
            matrix + flat @ flat.T / FLAT
        )

    def wald(self, removal: Removal) -> float:
        """The Wald statistic per weight: for one weight, the square of its Student statistic."""
        places, pull = self._pull(removal)
        return float(self.theta[places] @ pull) / len(places)

    def mend(self, removal: Removal) -> np.ndarray:
        """The best parameters with those weights at zero (Hassibi and Stork, 1993)."""
        places, pull = self._pull(removal)
        return self.theta - self.covariance[:, places] @ pull

    def _pull(self, removal: Removal) -> tuple[np.ndarray, np.ndarray]:
        places = np.unique(self.source[removal.places])
        return places, np.linalg.lstsq(self.covariance[np.ix_(places, places)], self.theta[places])[
            0
        ]
