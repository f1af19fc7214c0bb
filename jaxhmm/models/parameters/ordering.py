"""One order for the regimes, so that two seeds give the same labels."""

from itertools import combinations

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.models.batching import layout
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import flatten, unflatten


def in_order(
    model: Switching, parameters: FreeParameters, levels: Float[np.ndarray, " regime"]
) -> tuple[Switching, Int[np.ndarray, " regime"]]:
    """`model` with its regimes by increasing level, and the old label of each.

    Two regimes trade places only if they have the same architecture and the same constraints.
    """
    order = np.arange(model.n_regimes)
    for i, j in combinations(range(model.n_regimes), 2):
        if levels[order[i]] > levels[order[j]]:
            swap = np.arange(model.n_regimes)
            swap[[i, j]] = j, i
            if (swapped := _permuted(model, swap)) and _keeps_shape(swapped, model, parameters):
                model, order = swapped, order[swap]
    return model, order


def _permuted(model: Switching, order: Int[np.ndarray, " regime"]) -> Switching | None:
    # Random effects name their parameters by place, so their regimes stay where they are.
    if model.effects is not None or (chain := model.chain.permuted(order, order)) is None:
        return None
    return evolve(
        model,
        regimes=tuple(model.regimes[k] for k in order),
        chain=chain,
        start=model.start and model.start.permuted(np.zeros(1, int), order),
        dwell=model.dwell and model.dwell.permuted(order),
    )


def _arrays(model: Switching) -> list[np.ndarray]:
    return jax.tree.leaves(eqx.filter(model, eqx.is_array))


def _keeps_shape(swapped: Switching, model: Switching, parameters: FreeParameters) -> bool:
    if layout(swapped) != layout(model):
        return False
    # An array that is no parameter, such as the columns that a module reads, is part of the architecture.
    same = unflatten(model, flatten(swapped))
    if not all(map(np.array_equal, _arrays(same), _arrays(swapped))):
        return False
    return np.array_equal(parameters.values(flatten(swapped)), flatten(swapped))
