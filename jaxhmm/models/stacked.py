"""A model as compiled code takes it: like regimes stacked, and a chain over states.

The states are the regimes, except in the mean-adjusted form, where a state is a regime together with
those before it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.data.rows import Rows
from jaxhmm.models import histories
from jaxhmm.models.families.base import Family, log_density_of
from jaxhmm.models.stacking import FEW, layout, over, stack
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.transitions.stationary import stationary
from jaxhmm.models.transitions.table import Table
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import platform

# For each stack: its regimes' outputs in each of their states.
Outputs = list[Float[Array, "member state output time"]]


class StackedModel(eqx.Module):
    """`stacks[i]` holds the regimes `members[i]`, which have one family and one architecture.

    It does not say what is fixed or shared, so that never causes a compilation.
    """

    stacks: tuple[Family, ...]
    chain: Table | Logit
    start: Table | None
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    target_counts: tuple[int, ...] = eqx.field(static=True)
    lags: tuple[int, ...] | None = eqx.field(static=True)
    # How many earlier regimes a state holds.
    memory: int = eqx.field(static=True)
    partial_rows: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Switching) -> "StackedModel":
        layouts = [layout(regime) for regime in model.regimes]
        kinds = np.array([layouts.index(each) for each in layouts])
        members = tuple(tuple(np.flatnonzero(kinds == k).tolist()) for k in np.unique(kinds))
        return cls(
            tuple(stack([model.regimes[k] for k in each]) for each in members),
            model.chain,
            model.start,
            members,
            tuple(model.regimes[each[0]].count_targets() for each in members),
            model.lags,
            memory_of(model),
            model.partial_rows,
        )

    @property
    def n_regimes(self) -> int:
        return sum(map(len, self.members))

    @property
    def n_states(self) -> int:
        return self.n_regimes ** (self.memory + 1)

    @property
    def has_zeros(self) -> bool:
        """Whether some move between states is impossible."""
        return self.memory > 0 or bool((self.chain.known == 0).any())

    def outputs(self, regressors: Float[Array, "regressor time"]) -> Outputs:
        outputs = self._each_stack(lambda regime: regime.output_at(regressors)[None])
        if not self.memory:
            return outputs
        means = self.each_regime(lambda regime: regime.expert.bias)
        adjust = histories.adjustment(means, self.lags or ())
        return self._each_stack(lambda regime, output: adjust(regime.expert, output), outputs)

    def each_regime(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(regime, *its rows of arrays)`, on a first axis of regimes."""
        return self._joined(self._each_stack(function, *map(self._split, arrays)))

    def each_state(self, function: Callable[..., Array], outputs: Outputs, *arrays: Any) -> Array:
        """`function(regime, output, *its rows of arrays)`, on a first axis of states."""

        def of_regime(regime: Family, outputs: Array, *rest: Any) -> Array:
            return over(lambda output: function(regime, output, *rest), len(outputs), outputs)

        values = self._joined(self._each_stack(of_regime, outputs, *map(self._split, arrays)))
        return values.reshape(self.n_states, *values.shape[2:])

    def log_densities(self, rows: Rows) -> Float[Array, "time state"]:
        """A row that is not observed has density one."""
        if set(self.target_counts) != {len(rows.targets)}:
            raise ValueError(
                f"The data have {len(rows.targets)} target(s), but the regimes have "
                f"{sorted(set(self.target_counts))}."
            )

        def of_state(regime: Family, output: Array) -> Array:
            # A missing row's stand-in regressors may lie far out, where a density overflows.
            output = jnp.where(rows.observed[None], output, 0)
            return log_density_of(regime, output, rows.targets, rows.present)

        def of_regime(regime: Family) -> Array:
            return of_state(regime, regime.output_at(rows.regressors))

        if self.memory:
            each = self.each_state(of_state, self.outputs(rows.regressors))
        else:
            # A CPU is quicker on one regime at a time where they are few, or their arrays are large.
            in_turn = platform() == "cpu" and (self.n_regimes <= FEW or len(rows.targets) > 3)
            each = self._joined(self._each_stack(of_regime, in_turn=in_turn))
        return jnp.where(rows.observed[None], each, 0).T

    def dynamics(self, drivers: Float[Array, "driver time"]) -> tuple[Array, Array]:
        """The transition matrix and the initial distribution over states."""
        transition = self.chain(drivers)
        initial = stationary(transition) if self.start is None else self.start()[0]
        if self.memory:
            return histories.expand(transition, initial, self.memory)
        return transition, initial

    def moved(
        self,
        filtered: Float[Array, "path state"],
        regressors: Float[Array, "regressor path"],
        drivers: Float[Array, " driver"],
    ) -> Float[Array, "path state"]:
        """Each path's states on the next row, which has these regressors and transition inputs."""
        return filtered @ self.dynamics(drivers[:, None])[0].reshape(self.n_states, -1)

    def log_evidence(self, rows: Rows) -> Float[Array, "time state"]:
        """`log_densities`, where a row whose regime is known rules the other regimes out."""
        log_densities = self.log_densities(rows)
        if rows.known is None:
            return log_densities
        known, regimes = rows.known[:, None], self.regime_of(np.arange(self.n_states))[None]
        return jnp.where((known == 0) | (known == regimes + 1), log_densities, -jnp.inf)

    def chain_arrays(self, rows: Rows) -> tuple[Array, Array, Array]:
        """The three arrays that `jaxhmm.chain` takes."""
        return self.log_evidence(rows), *self.dynamics(rows.transition_inputs)

    def by_regime(self, probabilities: Any) -> Any:
        """Add up the probabilities of each regime's states, on the last axis."""
        return probabilities.reshape(*probabilities.shape[:-1], self.n_regimes, -1).sum(-1)

    def regime_of(self, states: Any) -> Any:
        return states * self.n_regimes // self.n_states

    def _each_stack(
        self, function: Callable[..., Any], *arrays: Sequence[Any], in_turn: bool = False
    ) -> list[Any]:
        return [
            over(function, len(members), *parts, in_turn=in_turn)
            for members, *parts in zip(self.members, self.stacks, *arrays, strict=True)
        ]

    def _split(self, array: Any) -> list[Any]:
        if len(self.members) == 1:
            return [array]
        return [jax.tree.map(lambda x, at=each: x[np.array(at)], array) for each in self.members]

    def _joined(self, parts: list[Any]) -> Any:
        order = np.concatenate(self.members).argsort()

        def join(*arrays: Array) -> Array:
            joined = jnp.concatenate(arrays)
            return joined if (np.diff(order) == 1).all() else joined[order]

        return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)


def memory_of(model: Switching) -> int:
    return max(model.lags or (0,)) if model.mean_adjusted else 0


def count_states(model: Switching) -> int:
    return model.n_regimes ** (memory_of(model) + 1)
