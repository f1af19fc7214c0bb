"""One representative of all the models that are the same but for their labels.

Regimes are put in one order, so that two seeds give the same labels. So are the units of a tanh network,
whose signs are settled too (Sussmann, 1992).
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxhmm.models.experts.layers import MLP, Linear
from jaxhmm.models.parameters.alignment import (
    Network,
    keeps_constraints,
    networks_in,
    swap_of,
    with_units_near,
)
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.table import FIXED, batch_shape
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.values import evolve, flatten, unflatten
from jaxhmm.support.arrays import is_traced

# A layer's weights, with the biases as a last column: their values, and their old positions.
Layer = tuple[np.ndarray, np.ndarray]


def in_order(
    model: Switching, parameters: FreeParameters, levels: Float[np.ndarray, " regime"]
) -> tuple[Switching, Int[np.ndarray, " regime"]]:
    """`model` with its regimes by increasing level, and the old label of each.

    Two regimes trade places only if they have the same architecture and the same constraints.
    """
    order = np.arange(model.n_regimes)
    for i, j in combinations(range(model.n_regimes), 2):
        if levels[order[i]] > levels[order[j]]:
            swap = swap_of(model.n_regimes, i, j)
            if (swapped := model.permuted(swap)) and keeps_constraints(swapped, model, parameters):
                model, order = swapped, order[swap]
    return model, order


def canonical(model: Network) -> Network:
    """The same function as `model`, with the units of each tanh network in a standard form.

    Units that pruning emptied are dropped. Each other unit's largest outgoing weight is
    positive, and units are sorted by which inputs they use, then by their bias.

    It is pure, and takes a batch of models too. In a batch, and under `jit` or `vmap`, the shape cannot
    depend on the values. There no unit is dropped, and what is fixed or shared stays where it is.
    """
    for network in _networks(model):
        if network.activation != "tanh":
            raise ValueError(f"The canonical form is for tanh networks, not {network.activation}.")
    if batch_shape(model):
        return eqx.filter_vmap(canonical)(model)
    if is_traced(model):
        return with_units_near(model, lambda model: flatten(_rewired(model, _standardise)))
    return _rewired(model, lambda layers: _standardise(_drop_dead(layers)))


def without_dead_units(model: Switching) -> Switching:
    return _rewired(model, _drop_dead)


def reducible(model: MLP | Switching, *, tolerance: float = 1e-6) -> list[str]:
    """Why fewer units would compute the same function as `model`; empty if its networks are irreducible.

    A unit is needless if it has no output, if it has no input, or if another has the same weights
    up to sign. Sizes are compared with the largest in their layer, to within `tolerance`.
    """
    reasons, networks = [], _networks(model)
    for number, network in enumerate(networks):
        for depth, (below, above) in enumerate(pairwise(network.layers), 1):
            place = f" of layer {depth}" if len(network.layers) > 2 else ""
            place += f" in network {number}" if len(networks) > 1 else ""
            incoming = _relative(np.column_stack([below.weight, below.bias]), axis=0)
            outgoing = _relative(np.asarray(above.weight), axis=1)
            for unit in np.flatnonzero(np.abs(outgoing).max(0) <= tolerance):
                reasons.append(f"Unit {unit + 1}{place} has no output.")
            for unit in np.flatnonzero(np.abs(incoming[:, :-1]).max(1) <= tolerance):
                reasons.append(f"Unit {unit + 1}{place} is constant.")
            signs = (1,) if network.activation == "relu" else (1, -1)
            for i, j in combinations(range(len(incoming)), 2):
                if min(np.abs(incoming[i] - s * incoming[j]).max() for s in signs) <= tolerance:
                    reasons.append(f"Units {i + 1} and {j + 1}{place} are the same up to sign.")
    return reasons


def _relative(weights: np.ndarray, axis: int) -> np.ndarray:
    return weights / np.maximum(np.abs(weights).max(axis, keepdims=True), 1e-300)


def _networks(model: object) -> list[MLP]:
    if not isinstance(model, MLP | Switching):
        raise TypeError(
            f"Expected an MLP or a model, such as result.model, not a {type(model).__name__}."
        )
    return networks_in(model.regimes if isinstance(model, Switching) else model)


def _rewired(model: Any, change: Callable[[list[Layer]], list[Layer]]) -> Any:
    """Apply `change` to each expert network, and move what is fixed or shared along with it."""
    values = np.append(flatten(model), 0)  # Position -1 is a new zero.
    places = unflatten(model, np.arange(len(values) - 1.0))

    def rewire(network: PyTree) -> PyTree:
        if not isinstance(network, MLP):
            return network
        old = [np.column_stack([layer.weight, layer.bias]).astype(int) for layer in network.layers]
        layers = change([(values[each], each) for each in old])
        for new_values, each in layers:
            values[each] = new_values
        linear = [Linear(each[:, :-1], each[:, -1]) for _, each in layers]
        if len(linear) > 1:
            return evolve(network, layers=tuple(linear))
        return linear[0] if network.skip is None else Linear(network.skip, linear[0].bias)

    if isinstance(model, MLP):
        moved = rewire(places)
    else:
        regimes = jax.tree.map(rewire, places.regimes, is_leaf=lambda node: isinstance(node, MLP))
        moved = evolve(places, regimes=regimes)
    origin = np.asarray(flatten(moved), int)
    result = unflatten(moved, values[origin])
    if not isinstance(model, Switching) or (model.source is None and (origin >= 0).all()):
        return result
    source = np.append(model.source or range(len(values) - 1), FIXED)[origin]
    destination = np.full(len(values), FIXED)
    destination[origin[origin >= 0]] = np.flatnonzero(origin >= 0)
    return with_source(result, destination[source])


def _drop_dead(layers: list[Layer]) -> list[Layer]:
    inputs = layers[0][0].shape[1] - 1
    for i in range(len(layers) - 1):
        layers = _reorder(layers, i, np.flatnonzero(layers[i + 1][0][:, :-1].any(0)))
    if all(len(values) for values, _ in layers):
        return layers
    values, places = layers[-1]  # Only the intercept is left.
    padding = [(0, 0), (inputs, 0)]
    return [(np.pad(values[:, -1:], padding), np.pad(places[:, -1:], padding, constant_values=-1))]


def _standardise(layers: list[Layer]) -> list[Layer]:
    for i in reversed(range(len(layers) - 1)):
        outgoing = layers[i + 1][0][:, :-1]
        largest = outgoing[np.abs(outgoing).argmax(0), np.arange(outgoing.shape[1])]
        signs = np.where(largest < 0, -1, 1)
        layers[i][0][:] *= signs[:, None]
        outgoing *= signs
    for i in range(len(layers) - 1):
        values = layers[i][0]
        layers = _reorder(layers, i, np.lexsort([*values.T, *(values[:, :-1] == 0).T[::-1]]))
    return layers


def _reorder(layers: list[Layer], i: int, units: np.ndarray) -> list[Layer]:
    """Keep just `units` of hidden layer `i`, in that order."""
    columns = np.append(units, -1).astype(int)  # The last holds the biases.
    below = layers[i][0][units], layers[i][1][units]
    above = layers[i + 1][0][:, columns], layers[i + 1][1][:, columns]
    return [*layers[:i], below, above, *layers[i + 2 :]]
