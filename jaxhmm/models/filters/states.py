"""The states of the chain that a filter follows.

A state is a regime, together with as much of the chain's past as the model needs. Each state has one of
the model's components, which is a distribution of the targets. Both are numbered regime by regime.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.chain.trellis import DENSE, Ages, Digits, Wired
from jaxhmm.models.transitions.base import stationary
from jaxhmm.models.transitions.stays import Dwell
from jaxhmm.models.values import Value
from jaxhmm.support.arrays import Array

Matrices = Float[Array, "*time regime regime"]
Initial = Float[Array, "*time state"]


class States(Value):
    """Those of an ordinary chain, which are its regimes."""

    n_regimes: int = eqx.field(static=True)

    # Whether the regimes themselves are a Markov chain.
    is_markov: ClassVar[bool] = True

    @property
    def n_components(self) -> int:
        return self.n_regimes

    @property
    def n_states(self) -> int:
        return self.n_components

    @property
    def are_regimes(self) -> bool:
        return type(self) is States

    def expand(self, transition: Matrices, initial: Initial | None) -> tuple[Wired, Initial]:
        """The moves between states and the first state's distribution, from those of the regimes.

        With no `initial`, a sequence begins in equilibrium.
        """
        return Wired(transition, DENSE), stationary(transition) if initial is None else initial

    def rows_per_move(self) -> Float[Array, " regime"]:
        """The mean number of rows in each regime between two draws from the transition matrix."""
        return np.ones(self.n_regimes, np.int8)

    def takes_floor(self, is_forbidden: Bool[np.ndarray, "regime regime"]) -> bool:
        """Whether a floor under every move keeps the model as it is, and the scaled filter in range."""
        return not is_forbidden.any()


class Stays(States):
    """Those of a semi-Markov chain: a regime, and the number of rows that it has lasted."""

    dwell: Dwell

    is_markov: ClassVar[bool] = False

    @property
    def n_states(self) -> int:
        return self.n_regimes * self.dwell.sub_states

    def expand(self, transition: Matrices, initial: Initial | None) -> tuple[Wired, Initial]:
        exits, initial = self.dwell.expand(transition, initial)
        return Wired(exits, Ages(self.n_regimes)), initial

    def rows_per_move(self) -> Float[Array, " regime"]:
        return self.dwell.lasting().sum(1)

    def takes_floor(self, is_forbidden: Bool[np.ndarray, "regime regime"]) -> bool:
        # A stay never leads to its own regime, which a floor cannot undo.
        return not is_forbidden[~np.eye(self.n_regimes, dtype=bool)].any()


class Histories(States):
    """`(s[t], s[t - 1], …, s[t - depth])`, with `s[t]` as the leading digit. Each has its own component."""

    depth: int = eqx.field(static=True)

    @property
    def n_components(self) -> int:
        return self.n_regimes ** (self.depth + 1)

    @property
    def regimes(self) -> Int[np.ndarray, "state lag"]:
        """Those of each state, from the latest to the oldest."""
        return np.indices((self.n_regimes,) * (self.depth + 1)).reshape(self.depth + 1, -1).T

    def expand(self, transition: Matrices, initial: Initial | None) -> tuple[Wired, Initial]:
        """`initial` is the distribution of the first state's oldest regime."""
        initial, regimes = super().expand(transition, initial)[1], self.regimes
        path = transition[..., regimes[:, 1:], regimes[:, :-1]].prod(-1)
        oldest, path = jnp.broadcast_arrays(initial[..., regimes[:, -1]], path)
        exits = transition[..., regimes[:, 0], :]
        return Wired(exits, Digits(self.n_regimes)), oldest * path

    def takes_floor(self, is_forbidden: Bool[np.ndarray, "regime regime"]) -> bool:
        return False


class Pairs(Histories):
    """A regime and the one before it. An initial distribution is that of the later, which held before too."""

    depth: int = eqx.field(static=True, default=1)

    def expand(self, transition: Matrices, initial: Initial | None) -> tuple[Wired, Initial]:
        moves, in_equilibrium = super().expand(transition, None)
        if initial is None:
            return moves, in_equilibrium
        now, before = self.regimes.T
        shares = initial[..., now]
        return moves, jnp.where(np.broadcast_to(now == before, shares.shape), shares, 0)
