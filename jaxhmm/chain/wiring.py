"""Chains in which each state has only a few exits, so that a step costs in proportion to the states.

A transition then has a column for each exit, and its `Wiring` says to which state each exit leads.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.chain.semirings import SCALED, Semiring
from jaxhmm.support.arrays import Array

Flows = Float[Array, "state exit *batch"]
Values = Float[Array, "state *batch"]


class Wiring(eqx.Module):
    """That of an ordinary chain: exit j of every state leads to state j."""

    def arriving(self, ring: Semiring, flows: Flows) -> Values:
        """For each state, the total of the flows that lead to it."""
        return ring.total(flows)

    def onward(self, values: Values) -> Float[Array, "#state exit *batch"]:
        """For each exit of each state, the value of the state that it leads to."""
        return values[None]

    def move(self, ring: Semiring, weights: Values, transition: Flows) -> Values:
        return self.arriving(ring, ring.times(weights[:, None], transition))

    def divisor(self, ring: Semiring, predicted: Values) -> Values:
        """`predicted`, kept off zero if a state may be out of reach."""
        return predicted


DENSE = Wiring()


class Histories(Wiring):
    """A state lists the last few of so many `regimes`, as digits with the latest first.

    Exit j puts regime j in front, and drops the oldest.
    """

    regimes: int = eqx.field(static=True)

    def arriving(self, ring: Semiring, flows: Flows) -> Values:
        by_oldest = flows.reshape(-1, self.regimes, *flows.shape[1:])
        return ring.total(jnp.moveaxis(by_oldest, 0, 2)).reshape(-1, *flows.shape[2:])

    def onward(self, values: Values) -> Flows:
        by_latest = values.reshape(self.regimes, -1, *values.shape[1:])
        return by_latest.swapaxes(0, 1).repeat(self.regimes, 0)


class Ages(Wiring):
    """A state is one of so many `regimes`, and the rows that it has lasted, up to a greatest number.

    Exit j begins a stay in regime j, and one more exit goes on with the present stay.
    """

    regimes: int = eqx.field(static=True)

    def arriving(self, ring: Semiring, flows: Flows) -> Values:
        entering = ring.total(flows[:, :-1])
        staying = flows[:, -1].reshape(self.regimes, -1, *flows.shape[2:])
        oldest = ring.total(staying[:, -2:].swapaxes(0, 1))
        by_age = jnp.concatenate([entering[:, None], staying[:, :-2], oldest[:, None]], 1)
        return by_age.reshape(-1, *flows.shape[2:])

    def onward(self, values: Values) -> Flows:
        by_age = values.reshape(self.regimes, -1, *values.shape[1:])
        older = jnp.concatenate([by_age[:, 1:], by_age[:, -1:]], 1).reshape(values.shape)
        new = jnp.concatenate([by_age[:, 0], by_age[:1, 0]])
        goes_on = (np.arange(len(new)) == self.regimes).reshape(1, -1, *[1] * (values.ndim - 1))
        return jnp.where(goes_on, older[:, None], new[None])

    def divisor(self, ring: Semiring, predicted: Values) -> Values:
        # An old stay's probability may underflow. This floor's square, in a Hessian, does not.
        floor = math.pow(jnp.finfo(predicted.dtype).tiny, 0.45)
        return jnp.maximum(predicted, floor) if ring is SCALED else predicted


class Wired(NamedTuple):
    """It stands for a transition matrix, in any recursion but `sample`."""

    exits: Float[Array, "*time state exit"]
    wiring: Wiring


def unwired(transition: Any) -> Wired:
    return transition if isinstance(transition, Wired) else Wired(transition, DENSE)


def moved(probabilities: Float[Array, "row state"], transition: Any) -> Float[Array, "row state"]:
    """The probabilities one step on, by one transition or by one for each row."""
    exits, wiring = unwired(transition)
    if type(wiring) is Wiring:
        return jnp.matmul(probabilities[:, None], exits, precision="highest")[:, 0]
    exits = jnp.broadcast_to(exits, (len(probabilities), *exits.shape[-2:]))
    return jax.vmap(lambda *row: wiring.move(SCALED, *row))(probabilities, exits)
