"""A model as compiled code takes it: like regimes stacked, and a chain over states.

A state is a regime, together with as much of the chain's past as the model needs: the regimes before it
in the mean-adjusted form, and the length of its stay in a semi-Markov chain. Each state has one of the
model's components, which is a distribution of the targets. Those are the regimes', except in the
mean-adjusted form, where every state has its own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.chain.wiring import Ages, Histories, Wired, moved, unwired
from jaxhmm.data.links import Links
from jaxhmm.data.rows import Rows
from jaxhmm.models import histories
from jaxhmm.models.batching import FEW, layout, over, stack
from jaxhmm.models.families.base import Family, Present, Targets, has_recursion, log_density_of
from jaxhmm.models.families.recursion import Memory
from jaxhmm.models.recursions import along, presample_of, recursion_of
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.transitions.base import Transition, varies_in_time
from jaxhmm.models.transitions.dwell import Dwell
from jaxhmm.models.transitions.stationary import stationary
from jaxhmm.models.transitions.table import Table, blended, known_moves
from jaxhmm.models.transitions.unknown import matrices_with_gaps
from jaxhmm.models.values import Value
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import platform

# For each stack: its regimes' outputs under each of their distributions.
Outputs = list[Float[Array, "member component output time"]]
# For each stack: the means from which its regimes' recursions begin.
Presample = list[Float[Array, "member statistic"]]


class StackedModel(Value):
    """`stacks[i]` holds the regimes `members[i]`, which have one family and one architecture.

    It does not say what is fixed or shared, so that never causes a compilation.
    """

    stacks: tuple[Family, ...]
    chain: Transition
    start: Table | None
    dwell: Dwell | None
    presample: Presample | None
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    target_counts: tuple[int, ...] = eqx.field(static=True)
    lags: tuple[int, ...] | None = eqx.field(static=True)
    # How many earlier regimes a state holds.
    depth: int = eqx.field(static=True)
    partial_rows: bool = eqx.field(static=True)
    links: Links = eqx.field(static=True)
    feedback: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Switching, presample: Sequence[Array] | None = None) -> "StackedModel":
        """Each regime's recursion begins from its `presample` values, or else from the rows at hand."""
        if varies_by_sequence(model):
            raise ValueError(
                "This call takes no model with random effects (random=), whose parameters differ from one "
                "sequence to the next. Use fit or apply, and the methods of their result."
            )
        layouts = [layout(regime) for regime in model.regimes]
        kinds = np.array([layouts.index(each) for each in layouts])
        members = tuple(tuple(np.flatnonzero(kinds == k).tolist()) for k in np.unique(kinds))
        return cls(
            tuple(stack([model.regimes[k] for k in each]) for each in members),
            model.chain,
            model.start,
            model.dwell,
            None
            if presample is None
            else [stack([presample[k] for k in each]) for each in members],
            members,
            tuple(model.regimes[each[0]].count_targets() for each in members),
            model.lags,
            _depth(model),
            model.partial_rows,
            model.links,
            model.feedback,
        )

    @property
    def n_regimes(self) -> int:
        return sum(map(len, self.members))

    @property
    def n_components(self) -> int:
        return self.n_regimes ** (self.depth + 1)

    @property
    def n_states(self) -> int:
        return self.n_components * (self.dwell.sub_states if self.dwell else 1)

    @property
    def has_zeros(self) -> bool:
        """Whether some move between states is impossible."""
        return self.n_states > self.n_regimes or bool(
            (known_moves(self.chain, self.n_regimes) == 0).any()
        )

    @property
    def has_recursion(self) -> bool:
        return any(map(has_recursion, self.stacks))

    @property
    def follows_inputs(self) -> bool:
        """Whether the transitions depend on the transition inputs."""
        return self.n_regimes > 1 and varies_in_time(self.chain)

    @property
    def follows_targets(self) -> bool:
        """Whether the transitions depend on the targets that a simulation draws."""
        return bool(self.feedback) and varies_in_time(self.chain)

    def expert_outputs(self, regressors: Float[Array, "regressor time"]) -> Outputs:
        """The outputs before any recursion."""
        outputs = self._each_stack(lambda regime: regime.output_at(regressors)[None])
        if not self.depth:
            return outputs
        means = self.each_regime(lambda regime: regime.expert.bias)
        adjust = histories.adjustment(means, self.lags or ())
        return self._each_stack(lambda regime, output: adjust(regime.expert, output), outputs)

    def outputs(self, regressors: Float[Array, "regressor time"], memory: Memory) -> Outputs:
        """Those of unrelated rows, each with its own `memory`: that of all the regimes, end to end."""
        outputs = self.expert_outputs(regressors)
        if not self.has_recursion:
            return outputs
        return self._each_stack(
            lambda regime, own, output: recursion_of(regime).output(own, output[0])[None],
            self._split_memory(memory),
            outputs,
        )

    def along(self, rows: Rows) -> tuple[Outputs, Memory]:
        """The outputs of consecutive rows, and the memory on each."""
        if not self.has_recursion:
            return self.expert_outputs(rows.regressors), jnp.zeros((0, rows.length))
        each = self._each_stack(
            lambda regime, presample: along(regime, rows, presample), self._presample
        )
        return [output[:, None] for output, _ in each], _joined_memory([own for _, own in each])

    def presample_of(self, rows: Rows) -> Presample:
        return self._each_stack(lambda regime: presample_of(regime, rows))

    def first_memory(self) -> Float[Array, "memory 1"]:
        def first(regime: Family, presample: Any) -> Array:
            return jnp.asarray(recursion_of(regime).first(presample), float)[:, None]

        return _joined_memory(self._each_stack(first, self._presample))

    def next_memory(
        self,
        memory: Memory,
        regressors: Float[Array, "regressor time"],
        targets: Targets,
        present: Present,
    ) -> Memory:
        """That which follows each of some unrelated rows."""
        if not self.has_recursion:
            return memory

        def update(regime: Family, own: Memory, output: Array) -> Memory:
            recursion = recursion_of(regime)
            return recursion.update(own, recursion.output(own, output[0]), targets, present)

        each = self._each_stack(update, self._split_memory(memory), self.expert_outputs(regressors))
        return _joined_memory(each).astype(memory.dtype)

    def each_regime(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(regime, *its rows of arrays)`, on a first axis of regimes."""
        return self._joined(self._each_stack(function, *map(self._split, arrays)))

    def each_component(
        self,
        function: Callable[..., Array],
        outputs: Outputs,
        *arrays: Any,
        by_component: Any = None,
    ) -> Array:
        """`function(regime, output, *its rows of arrays)`, on a first axis of distributions.

        `arrays` have a row for each regime. `by_component`, with one for each distribution, is passed before
        them.
        """
        if by_component is not None:
            by_component = by_component.reshape(self.n_regimes, -1, *by_component.shape[1:])

        def of_regime(regime: Family, outputs: Array, own: Any, *rest: Any) -> Array:
            each = (outputs,) if own is None else (outputs, own)
            return over(lambda *parts: function(regime, *parts, *rest), len(outputs), *each)

        parts = map(self._split, (by_component, *arrays))
        values = self._joined(self._each_stack(of_regime, outputs, *parts))
        return values.reshape(self.n_components, *values.shape[2:])

    def log_densities(
        self, rows: Rows, outputs: Outputs | None = None
    ) -> Float[Array, "time component"]:
        """A row that is not observed has density one. By default the outputs are those `along` the rows."""
        if set(self.target_counts) != {len(rows.targets)}:
            raise ValueError(
                f"The data have {len(rows.targets)} target(s), but the regimes have "
                f"{sorted(set(self.target_counts))}."
            )

        def of_component(regime: Family, output: Array) -> Array:
            # A missing row's stand-in regressors may lie far out, where a density overflows.
            output = jnp.where(rows.observed[None], output, int(has_recursion(regime)))
            return log_density_of(regime, output, rows.targets, rows.present)

        def of_regime(regime: Family) -> Array:
            return of_component(regime, regime.output_at(rows.regressors))

        if self.depth or self.has_recursion:
            each = self.each_component(of_component, outputs or self.along(rows)[0])
        else:
            # A CPU is quicker on one regime at a time where they are few, or their arrays are large.
            in_turn = platform() == "cpu" and (self.n_regimes <= FEW or len(rows.targets) > 3)
            each = self._joined(self._each_stack(of_regime, in_turn=in_turn))
        return jnp.where(rows.observed[None], each, 0).T

    def dynamics(
        self,
        covariates: Float[Array, "covariate time"],
        even_share: Float[Array, " time"] | None = None,
        known: Int[Array, " time"] | None = None,
    ) -> tuple[Any, Array]:
        """The transition between states, as a matrix or `Wired`; and their initial distribution.

        The arguments are as in `Rows`.
        """
        transition = matrices_with_gaps(self.chain, covariates, known)
        initial = self.start and self.start()[0]
        if self.start and even_share is not None:
            initial = blended(self.start, even_share)
        if self.dwell:
            exits, initial = self.dwell.expand(transition, initial)
            return Wired(exits, Ages(self.n_regimes)), initial
        initial = stationary(transition) if initial is None else initial
        if self.depth:
            exits, initial = histories.expand(transition, initial, self.depth)
            return Wired(exits, Histories(self.n_regimes)), initial
        return transition, initial

    def dynamics_along(self, rows: Rows) -> tuple[Any, Array]:
        return self.dynamics(rows.transition_inputs, rows.even_share, rows.known)

    def moved(
        self, filtered: Float[Array, "path state"], covariates: Float[Array, "covariate #path"]
    ) -> Float[Array, "path state"]:
        """Each path's states on the next row, which has these transition inputs."""
        exits, wiring = unwired(self.dynamics(covariates)[0])
        return moved(filtered, Wired(exits[0] if exits.shape[:-2] == (1,) else exits, wiring))

    def log_evidence(
        self, rows: Rows, outputs: Outputs | None = None
    ) -> Float[Array, "time state"]:
        """Each state's `log_densities`, where a row whose regime is known rules the other regimes out."""
        log_densities = self.log_densities(rows, outputs)
        if self.dwell:
            log_densities = log_densities.repeat(self.dwell.sub_states, 1)
        if rows.known is None:
            return log_densities
        known, regimes = rows.known[:, None], self.regime_of(np.arange(self.n_states))[None]
        return jnp.where((known == 0) | (known == regimes + 1), log_densities, -jnp.inf)

    def chain_arrays(self, rows: Rows, outputs: Outputs | None = None) -> tuple[Array, Any, Array]:
        """The three arguments that `jaxhmm.chain` takes."""
        return self.log_evidence(rows, outputs), *self.dynamics_along(rows)

    def by_component(self, probabilities: Any) -> Any:
        """Add up the probabilities of the states that have one distribution, on the last axis."""
        return self.by_regime(probabilities) if self.dwell else probabilities

    def by_regime(self, probabilities: Any) -> Any:
        """Add up the probabilities of each regime's states, on the last axis."""
        return probabilities.reshape(*probabilities.shape[:-1], self.n_regimes, -1).sum(-1)

    def regime_of(self, states: Any) -> Any:
        return states * self.n_regimes // self.n_states

    @property
    def _presample(self) -> Sequence[Any]:
        return self.presample or [None] * len(self.stacks)

    def _split_memory(self, memory: Memory) -> list[Float[Array, "member memory time"]]:
        def first(regime: Family) -> Array:
            return jnp.asarray(recursion_of(regime).first(None))

        shapes = [each.shape for each in jax.eval_shape(lambda: self._each_stack(first))]
        parts = jnp.split(memory, np.cumsum([members * size for members, size in shapes])[:-1])
        return [
            part.reshape(*shape, memory.shape[1]) for part, shape in zip(parts, shapes, strict=True)
        ]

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


def _joined_memory(parts: list[Float[Array, "member memory time"]]) -> Memory:
    return jnp.concatenate(
        [part.reshape(len(part) * part.shape[1], part.shape[2]) for part in parts]
    )


def _depth(model: Switching) -> int:
    return max(model.lags or (0,)) if model.mean_adjusted else 0


def count_states(model: Switching) -> int:
    return model.n_regimes ** (_depth(model) + 1) * (model.dwell.sub_states if model.dwell else 1)
