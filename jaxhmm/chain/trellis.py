"""The arguments of every recursion, and the form in which its scan takes them.

In some chains each state has only a few exits, so that a step costs in proportion to the states. A
transition then has a column for each exit, and its `Wiring` says to which state each exit leads.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int8

from jaxhmm.chain.semirings import IMPOSSIBLE, SCALED, Semiring, larger, safe_log
from jaxhmm.support.arrays import Array

Flows = Float[Array, "state exit *batch"]
Values = Float[Array, "state *batch"]
# What a row does: carry on from the one before, begin a sequence, or only fill space.
CONTINUES, BEGINS, PADS = range(3)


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

    def divisor(self, predicted: Values) -> Values:
        """`predicted`, kept off zero if a state may be out of reach."""
        return predicted


DENSE = Wiring()


class Digits(Wiring):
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

    def divisor(self, predicted: Values) -> Values:
        # An old stay's probability may underflow. This floor's square, in a Hessian, does not.
        floor = math.pow(jnp.finfo(predicted.dtype).tiny, 0.45)
        return jnp.maximum(predicted, floor)


class Wired(NamedTuple):
    """It stands for a transition matrix, in any recursion but `sample`."""

    exits: Float[Array, "*time state exit"]
    wiring: Wiring


def unwired(transition: Any) -> Wired:
    return transition if isinstance(transition, Wired) else Wired(transition, DENSE)


def moved(
    probabilities: Float[Array, "row state"], transition: Array | Wired
) -> Float[Array, "row state"]:
    """The probabilities one step on, by one transition or by one for each row."""
    exits, wiring = unwired(transition)
    if type(wiring) is Wiring:
        return jnp.matmul(probabilities[:, None], exits, precision="highest")[:, 0]
    exits = jnp.broadcast_to(exits, (len(probabilities), *exits.shape[-2:]))
    return jax.vmap(lambda *row: wiring.move(SCALED, *row))(probabilities, exits)


class Trellis(NamedTuple):
    """A chain held in a semiring. A scan's step gets one row: the same, without the time axis."""

    weights: Float[Array, "time regime *block"]
    transition: Float[Array, "*time regime to"] | Float[Array, "*time regime to #block"]
    roles: Int8[Array, "time *block"]

    @property
    def varies(self) -> bool:
        """Whether the transition has a time axis."""
        return self.transition.ndim > self.weights.ndim

    @property
    def moves_shape(self) -> tuple[int, ...]:
        """The numbers of states, and of ways out of each."""
        return self.transition.shape[self.varies : self.varies + 2]

    @property
    def is_cut(self) -> Bool[Array, "time *block"]:
        """Whether no move leads into the row."""
        return self.roles != CONTINUES


class Chain(NamedTuple):
    """The arguments of every recursion, checked, and of one floating type."""

    log_densities: Float[Array, "time regime"]
    transition: Float[Array, "*time regime regime"]
    initial: Float[Array, "#time regime"]
    roles: Int8[Array, " time"]
    wiring: Wiring = DENSE

    @classmethod
    def of(
        cls,
        log_densities: ArrayLike,
        transition: ArrayLike,
        initial: ArrayLike,
        first: ArrayLike | None,
    ) -> "Chain":
        transition, wiring = unwired(transition)
        arrays = [jnp.asarray(array) for array in (log_densities, transition, initial)]
        dtype = jnp.result_type(*arrays, float)
        densities, moves, start = (array.astype(dtype) for array in arrays)
        if densities.ndim != 2 or densities.size == 0:
            raise ValueError(f"log_densities needs shape (time, regime), not {densities.shape}.")
        time, regimes = densities.shape
        exits = jax.eval_shape(wiring.onward, densities[0]).shape[1]
        flags = jnp.zeros(time, bool) if first is None else jnp.asarray(first, bool)
        for name, array, shapes in [
            ("transition", moves, [(regimes, exits), (time, regimes, exits)]),
            ("initial", start, [(regimes,), (time, regimes)]),
            ("first", flags, [(time,)]),
        ]:
            if array.shape not in shapes:
                raise ValueError(
                    f"{name} has shape {array.shape}, but log_densities of shape {densities.shape} "
                    f"needs {' or '.join(map(str, shapes))}."
                )
        roles = jnp.where(flags | (jnp.arange(time) == 0), jnp.int8(BEGINS), jnp.int8(CONTINUES))
        return cls(densities, moves, jnp.atleast_2d(start), roles, wiring)

    @property
    def is_dense(self) -> bool:
        return type(self.wiring) is Wiring

    @property
    def first(self) -> Bool[Array, " time"]:
        return self.roles == BEGINS

    def padded(self, extra: int) -> "Chain":
        """With `extra` more rows, each a sequence of its own whose density is one."""

        def pad(array: Array, value: float) -> Array:
            return jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), constant_values=value)

        even = 1 / self.log_densities.shape[1]
        return Chain(
            pad(self.log_densities, math.log(even)),
            pad(self.transition, even) if self.transition.ndim == 3 else self.transition,
            pad(self.initial, even) if len(self.initial) > 1 else self.initial,
            pad(self.roles, PADS),
            self.wiring,
        )

    def held_in(self, ring: Semiring) -> tuple[Trellis, Float[Array, " time"]]:
        """The trellis, and the log of the factor that was taken out of each row.

        A row's weights are its densities, times the initial distribution if it begins a sequence,
        over the largest of them.
        """
        logs = self.log_densities + jnp.where(self.first[:, None], safe_log(self.initial), 0)
        logs = jnp.where(logs < IMPOSSIBLE, IMPOSSIBLE, logs)
        if (regimes := logs.shape[1]) > 8:
            peak = logs.max(1)
        else:  # XLA vectorises a few columns taken one by one, and not a short reduction.
            peak = reduce(larger, [logs[:, j] for j in range(regimes)])
        peak = jax.lax.stop_gradient(peak)
        weights = ring.from_log(logs - peak[:, None])
        return Trellis(weights, ring.from_probability(self.transition), self.roles), peak
