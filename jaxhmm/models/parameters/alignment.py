"""Relabelling a model to match another: its regimes, and the order and the signs of its hidden units.

NumPy finds the labels. They are then applied to the model's own arrays, so derivatives pass through.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int, PyTree

from jaxhmm.data.design import Design
from jaxhmm.models.criteria import smooth
from jaxhmm.models.experts.layers import MLP
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.table import Names, batch_shape, table_of
from jaxhmm.models.switching import Switching, require_model
from jaxhmm.models.values import flatten, layout, parameter_arrays, positions, unflatten
from jaxhmm.support.arrays import Array, namespace
from jaxhmm.support.host import in_numpy

Network = TypeVar("Network", MLP, Switching)
Order = Int[np.ndarray, " regime"]


class Relabelling(NamedTuple):
    """After it, parameter i is `signs[i]` times the old parameter `origins[i]`."""

    origins: Int[Array, " parameter"]
    signs: Float[Array, " parameter"]

    @classmethod
    def none(cls, size: int) -> "Relabelling":
        return cls(np.arange(size), np.ones(size))

    def __call__(self, values: Theta) -> Theta:
        return self.signs * namespace(self, values).asarray(values)[self.origins]


def align(model: Switching, reference: Switching, data: Design | None = None) -> Switching:
    """The same model, with its regimes and hidden units in the order and signs nearest the reference's.

    It is pure. Use it before averaging the estimates of many samples or starts, whose labels are arbitrary.
    Nearness is that of the regimes' stored parameters, where a large difference counts by its size and not
    its square. Only the units of a `jh.MLP` move, and only tanh units change sign. Nothing moves in a way
    that would change a fixed or a shared parameter.

    Args:
        model: a `Switching`, or a batch of them.
        reference: one model of the same shape, such as the truth of a simulation.
        data: a design. The regimes are then matched by the rows that they explain. Give it for networks,
            whose weights may differ widely where their functions are alike.

    Examples:
        >>> truth = jh.Switching([jh.Poisson(15), jh.Poisson(26)])
        >>> found = jh.Switching([jh.Poisson(27), jh.Poisson(14)])
        >>> round(float(jh.params(jh.align(found, truth))["rate[0]"]))
        14
    """
    require_model(model)
    require_model(reference)
    if batch_shape(model):
        return eqx.filter_vmap(lambda own: align(own, reference, data))(model)
    ours, theirs = ([each.shape for each in parameter_arrays(m)] for m in (model, reference))
    if ours != theirs:
        raise ValueError(
            f"align needs a reference of the model's own shape. The model's parameters have the shapes "
            f"{ours}, and the reference's {theirs}."
        )
    wanted, swaps = flatten(reference), list(_swaps(model))
    in_common = None if data is None else smooth(reference, data).T @ smooth(model, data)
    none = np.zeros(len(swaps), bool)
    chosen = in_numpy(partial(_chosen_swaps, swaps), none, model, wanted, in_common)
    for swap, is_chosen in zip(swaps, chosen, strict=True):
        choices = flatten(model.permuted(swap)), flatten(model)
        model = unflatten(model, namespace(is_chosen, choices).where(is_chosen, *choices))
    return with_units_near(model, lambda _, wanted: wanted, wanted)


def with_units_near(model: Network, aim: Callable[..., Theta], *arguments: PyTree) -> Network:
    """`model` with its hidden units nearest to the parameters `aim(model, *arguments)`, which is NumPy."""
    if not networks_in(model):
        return model

    def find(model: Network, *arguments: PyTree) -> Relabelling:
        return _nearest_units(model, aim(model, *arguments))

    values = flatten(model)
    return unflatten(
        model, in_numpy(find, Relabelling.none(len(values)), model, *arguments)(values)
    )


def networks_in(part: PyTree) -> list[MLP]:
    nodes = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, MLP))
    return [node for node in nodes if isinstance(node, MLP)]


def swap_of(regimes: int, i: int, j: int) -> Order:
    order = np.arange(regimes)
    order[[i, j]] = j, i
    return order


def keeps_constraints(swapped: Switching, model: Switching, parameters: FreeParameters) -> bool:
    """Whether two regimes that have traded places have the same architecture and the same constraints."""
    if layout(swapped) != layout(model):
        return False
    # An array that is no parameter, such as the columns that a module reads, is part of the architecture.
    same = unflatten(model, values := flatten(swapped))
    arrays = [jax.tree.leaves(eqx.filter(each, eqx.is_array)) for each in (same, swapped)]
    return all(map(np.array_equal, *arrays)) and np.array_equal(parameters.values(values), values)


def _swaps(model: Switching) -> Iterator[Order]:
    """The trades of two regimes that keep the model's shape, in the order of a selection sort."""
    for i, j in combinations(range(model.n_regimes), 2):
        swap = swap_of(model.n_regimes, i, j)
        if (swapped := model.permuted(swap)) and layout(swapped) == layout(model):
            yield swap


def _chosen_swaps(
    swaps: list[Order],
    model: Switching,
    wanted: Theta,
    in_common: Float[Array, "place regime"] | None,
) -> Bool[np.ndarray, " swap"]:
    """Which of the `swaps` to make, in turn, so that the regimes are nearest to the parameters `wanted`.

    Where the rows that each place has `in_common` with each regime are given, those decide.
    """
    order = places = np.arange(model.n_regimes)
    model = (
        model.permuted(places) or model
    )  # It holds each reference logit at zero, as a swap does.
    parameters = FreeParameters.of(model, Names.of(model))
    owners = table_of(model, Names.of(model)).regime
    costs = np.full((len(places), len(places)), np.inf)  # Of each place's taking each regime.
    for swap in places, *swaps:
        swapped = model.permuted(swap) or model
        if swap is places or keeps_constraints(swapped, model, parameters):
            distances = _distance(_nearest_units(swapped, wanted)(flatten(swapped)), wanted)
            costs[places, swap] = [distances[owners == k].sum() for k in places]
    if in_common is not None and np.isfinite(in_common).all():
        costs = np.where(np.isfinite(costs), -np.asarray(in_common), np.inf)
    best, chosen = scipy.optimize.linear_sum_assignment(costs)[1], []
    for swap in swaps:
        place, other = np.flatnonzero(swap != places)
        chosen.append(order[other] == best[place])
        order = order[swap] if chosen[-1] else order
    return np.array(chosen, bool)


def _nearest_units(model: MLP | Switching, wanted: Theta) -> Relabelling:
    """Layer by layer from the inputs, the best assignment of units to places, each with its better sign."""
    values = flatten(model)
    is_held, relabelling = np.zeros(len(values), bool), Relabelling.none(len(values))
    if isinstance(model, Switching) and model.source is not None:
        source = np.array(model.source)
        is_held = (source != np.arange(len(source))) | (np.bincount(source + 1)[source + 1] > 1)
    origins, signs = relabelling
    for network in networks_in(positions(model)):
        flips = np.array([1, -1] if network.activation == "tanh" else [1])
        for below, above in pairwise(network.layers):
            places = np.column_stack([below.weight, below.bias, above.weight.T])  # Of each unit.
            now = relabelling(values)[places]
            candidates = flips[:, None, None, None] * now  # By sign, place, unit and weight.
            # The weights into a further hidden layer say nothing until its units are matched too.
            compared = None if above is network.layers[-1] else below.weight.shape[1] + 1
            costs = _distance(candidates, wanted[places][:, None])[..., :compared].sum(-1)
            changes = (candidates != now[:, None]) & np.isfinite(now[:, None])
            costs[(changes & is_held[places][:, None]).any(-1)] = np.inf
            slots, units = scipy.optimize.linear_sum_assignment(costs.min(0))
            flip = flips[costs.argmin(0)[slots, units], None]
            origins[places], signs[places] = origins[places[units]], flip * signs[places[units]]
    return relabelling


def _distance(values: Array, wanted: Array) -> np.ndarray:
    """It is quadratic near zero and linear far out, so that one weight that has drifted does not decide."""
    return np.nan_to_num(np.hypot(1, values - wanted), posinf=0)
