"""A model with random effects, taken apart: its population, and the sequences that depart from that."""

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.models.experts.base import biases, connections_of
from jaxhmm.models.switching import Switching, varies_by_sequence, with_source
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import count, flatten, positions, unflatten
from jaxhmm.support.arrays import Array


def population(model: Switching, free_curves: range = range(0)) -> Switching:
    """`model` with no random effects. The coefficients of its splines stay fixed, but for `free_curves`."""
    if model.effects is None:
        return model
    plain = evolve(model, effects=None)
    source = np.array(model.source or range(count(model)))[: count(plain)]
    for places in (each for number in free_curves for each in model.effects.places[number]):
        source[list(places)] = places[0]
    return with_source(plain, source)


def departures(
    model: Switching,
) -> tuple[Float[np.ndarray, "parameter departure"], Float[Array, " departure"]]:
    """How each departure of a sequence moves the population's parameters, and its standard deviation."""
    assert model.effects is not None
    size = count(model) - len(model.effects.names)
    directions, owners = model.effects.directions(model.effects.of_sequences, size)
    return directions, model.effects.spreads[owners]


def new_individual(model: Switching, key: PRNGKeyArray) -> tuple[Switching, PRNGKeyArray]:
    """The model of one sequence, drawn from the population; and a key for the rest."""
    if not varies_by_sequence(model):
        return model, key
    (directions, spreads), (own, key) = departures(model), jax.random.split(key)
    moves = directions @ (spreads * jax.random.normal(own, spreads.shape))
    return unflatten(population(model), flatten(population(model)) + moves), key


def level_effects(model: Switching) -> Float[np.ndarray, " departure"]:
    """One for each departure that moves the level of one of several regimes, and otherwise zero."""
    is_level = np.zeros(count(population(model)))
    for regime in positions(model).regimes if model.n_regimes > 1 else ():
        connections = connections_of(regime.expert)
        if (
            connections
            and (places := biases(connections, max(c.target for c in connections))) is not None
        ):
            is_level[places] = 1
    return (is_level @ departures(model)[0]).clip(max=1)
