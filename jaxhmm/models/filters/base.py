"""What a filter is. Likelihoods, streams, random effects, simulations and forecasts use nothing else.

Before each row a filter holds the probability of each of its `states`, and a vector, its memory. The memory
and the row's regressors give each component an output, and so a density of the targets. The row then updates
the probabilities by Bayes' rule, and the memory by the filter's own.
"""

import abc
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxhmm.chain.inference import Arithmetic
from jaxhmm.chain.passes import forward_step
from jaxhmm.chain.semirings import IMPOSSIBLE, LOG
from jaxhmm.chain.trellis import BEGINS, CONTINUES, Chain, Wired, moved
from jaxhmm.data.known import allowed_by
from jaxhmm.data.rows import Rows
from jaxhmm.data.scales import Links
from jaxhmm.models.families.base import Family, Memory, log_density_of
from jaxhmm.models.filters.states import Initial, States
from jaxhmm.models.transitions.base import Transition, varies_in_time
from jaxhmm.models.transitions.softmax import Table, blended, matrices_with_gaps
from jaxhmm.models.values import Present, Regressors, Targets, Value, evolve, layout, member, over
from jaxhmm.support.arrays import Array

T = TypeVar("T")
A = TypeVar("A", np.ndarray, jax.Array)
# For each stack: the outputs of its regimes' components.
Outputs = list[Float[Array, "member component output time"]]
# For each stack: the statistics of the training rows from which its memory begins.
Presample = list[Float[Array, "member statistic"]]


class FilterState(NamedTuple):
    """The filter after one row. `log_density` is that row's, given those before it.

    `memory` is that for the next row, and `presample` what it begins each sequence from.
    """

    log_filtered: Float[Array, " state"]
    log_density: Float[Array, ""]
    memory: Float[Array, "memory 1"]
    presample: Presample | None


class Steps(NamedTuple):
    """What a filter made of each row. `log_densities` are given the rows before, and so is the `memory`."""

    log_densities: Float[Array, "*draw time"]
    predicted: Float[Array, "*draw time state"]
    filtered: Float[Array, "*draw time state"]
    outputs: Outputs
    memory: Memory


class Inferred(NamedTuple, Generic[A]):
    """The result of a pass over all the rows. A field that was not asked for may be None.

    `predicted[t, k]` is P(state k at t | rows before t). `filtered` is given row t too, and `smoothed` all
    the rows. `log_evidence` is the log-density of each row in each state.
    """

    log_likelihood: Float[A, "*model"]
    log_evidence: Float[A, "*model time state"]
    smoothed: Float[A, "*model time state"]
    filtered: Float[A, "*model time state"]
    predicted: Float[A, "*model time state"]
    memory: Float[A, "*model time memory"]
    outputs: list[Float[A, "*model time member component output"]]


class Passes(NamedTuple):
    """How a pass over all the rows is run, as for `chain.log_likelihood`. A filter may ignore it.

    `"floored"` is for estimation. It puts a floor under the transitions, wherever that lets the scaled
    arithmetic serve. At 1e-62 in float64 the floor moves no estimate.
    """

    arithmetic: Arithmetic | Literal["floored"] = "auto"
    parallel: bool | None = None


EXACTLY = Passes()


class Stacks(Value):
    """Regimes as an array axis. `stacks[i]` holds those numbered `members[i]`, which have one shape."""

    stacks: tuple[Family, ...]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @staticmethod
    def grouped(regimes: Sequence[Family]) -> tuple[tuple[int, ...], ...]:
        """The `members` of these regimes' stacks."""
        layouts = [layout(regime) for regime in regimes]
        kinds = np.array([layouts.index(each) for each in layouts])
        return tuple(tuple(np.flatnonzero(kinds == k).tolist()) for k in np.unique(kinds))

    @property
    def n_regimes(self) -> int:
        return sum(map(len, self.members))

    def each_stack(
        self, function: Callable[..., T], *parts: Sequence[PyTree], in_turn: bool = False
    ) -> list[T]:
        """For each stack, `function(regime, *its rows of that stack's parts)`, on an axis of members."""
        return [
            over(function, len(members), *own, in_turn=in_turn)
            for members, *own in zip(self.members, self.stacks, *parts, strict=True)
        ]

    def each_regime(self, function: Callable[..., T], *arrays: PyTree, in_turn: bool = False) -> T:
        """`function(regime, *its rows of arrays)`, on a first axis of regimes."""
        return self._joined(self.each_stack(function, *map(self._split, arrays), in_turn=in_turn))

    def each_component(
        self,
        function: Callable[..., Array],
        outputs: Outputs,
        *arrays: PyTree,
        by_component: Array | None = None,
    ) -> Array:
        """`function(regime, output, *its rows of arrays)`, on a first axis of components.

        `arrays` have a row for each regime. `by_component`, with one for each component, is passed before
        them.
        """
        if by_component is not None:
            by_component = by_component.reshape(self.n_regimes, -1, *by_component.shape[1:])

        def of_regime(regime: Family, outputs: Array, own: Array | None, *rest: PyTree) -> Array:
            each = (outputs,) if own is None else (outputs, own)
            return over(lambda *parts: function(regime, *parts, *rest), len(outputs), *each)

        parts = map(self._split, (by_component, *arrays))
        values = self._joined(self.each_stack(of_regime, outputs, *parts))
        return values.reshape(len(values) * values.shape[1], *values.shape[2:])

    def _split(self, tree: T) -> list[T]:
        if len(self.members) == 1:
            return [tree]
        return [jax.tree.map(lambda x, at=each: x[np.array(at)], tree) for each in self.members]

    def _joined(self, parts: list[T]) -> T:
        order = np.concatenate(self.members).argsort()

        def join(*arrays: Array) -> Array:
            joined = jnp.concatenate(arrays)
            return joined if (np.diff(order) == 1).all() else joined[order]

        return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)


class Filter(Stacks):
    """A model as compiled code takes it. It does not say what is fixed or shared, which so compiles nothing.

    A subclass gives `outputs`; with a memory, `first_memory` and `next_memory` too. `init` and `step` follow
    from those, and each pass over the rows is by default a scan of `step`.
    """

    states: States
    chain: Transition
    start: Table | None
    target_counts: tuple[int, ...] = eqx.field(static=True)
    lags: tuple[int, ...] | None = eqx.field(static=True)
    partial_rows: bool = eqx.field(static=True)
    links: Links = eqx.field(static=True)
    feedback: tuple[tuple[int, int], ...] = eqx.field(static=True)
    # By default, that of the rows at hand.
    presample: Presample | None = None
    # Unless it is NaN: the states' probabilities on the first row, where the rows go on from earlier ones.
    resumed: Float[Array, " state"] | None = None

    has_memory: ClassVar[bool] = False

    # What a subclass gives. The columns of the arrays are unrelated rows, such as those of simulated paths.

    @abc.abstractmethod
    def outputs(self, regressors: Regressors, memory: Memory) -> Outputs:
        """What each component's family needs to give the distribution of the targets."""

    def presample_of(self, rows: Rows) -> Presample | None:
        return None

    def first_memory(self) -> Float[Array, "memory 1"]:
        """That on the first row of a sequence."""
        return jnp.zeros((0, 1))

    def next_memory(
        self,
        memory: Memory,
        regressors: Regressors,
        targets: Targets,
        present: Present,
        filtered: Float[Array, "time state"],
    ) -> Memory:
        """That which follows a row, after which the states have the probabilities `filtered`."""
        return memory

    # What a simulation asks.

    def simulated_start(self, memory: Memory) -> Memory:
        """The memory with which a simulated sequence begins, given that of a first row."""
        return memory

    def drawn_memory(self, memory: Memory, key: PRNGKeyArray) -> Memory:
        """What a simulated path carries on. It may draw what the memory leaves uncertain."""
        return memory

    @property
    def crosses_gaps(self) -> bool:
        """Whether its predictions after missing rows allow for all that those rows might have been."""
        return not self.has_memory

    @property
    def path_size(self) -> int:
        """About how many numbers a step of one path takes."""
        return self.n_states

    # One row at a time.

    def init(self, sample: Rows, dtype: DTypeLike = float) -> FilterState:
        """The state before any row. A `sample` of the data gives the presample values."""
        presample = self.presample or self.presample_of(sample)
        memory = evolve(self, presample=presample).first_memory().astype(dtype)
        even = jnp.full(self.n_states, -jnp.log(self.n_states), dtype)
        return FilterState(even, jnp.zeros((), dtype), memory, presample)

    def step(
        self, before: FilterState, row: Rows, log_evidence: Float[Array, " state"] | None = None
    ) -> FilterState:
        """The state after one `row`. The caller may have its `log_evidence` already."""
        return self._step(before, row, log_evidence)[0]

    def advance(
        self, state: FilterState, rows: Rows, length: Int[Array, ""]
    ) -> tuple[FilterState, Float[Array, ""]]:
        """The state after the first `length` of `rows`, and their log-density."""
        logs = None if self.has_memory else self.log_evidence(rows)

        def step(t: Array, carry: tuple[FilterState, Array]) -> tuple[FilterState, Array]:
            after = self.step(carry[0], rows.window(t, 1), member(logs, t))
            return after, carry[1] + after.log_density

        return jax.lax.fori_loop(0, length, step, (state, 0.0))

    def _step(
        self, before: FilterState, row: Rows, log_evidence: Array | None = None
    ) -> tuple[FilterState, Steps]:
        first = evolve(self, presample=before.presample).first_memory()
        memory = jnp.where(row.first[0], first.astype(before.memory.dtype), before.memory)
        outputs = self.outputs(row.regressors, memory)
        logs = self.log_evidence(row, outputs) if log_evidence is None else log_evidence[None]
        (exits, wiring), initial = self.dynamics_along(row)
        exits, initial = exits.reshape(1, self.n_states, -1), initial.reshape(1, -1)
        roles = jnp.where(row.first, BEGINS, CONTINUES)
        trellis, [peak] = Chain(logs, exits, initial, roles, wiring).held_in(LOG)
        log_filtered, (predicted, total) = forward_step(
            LOG, wiring, before.log_filtered, member(trellis, 0)
        )
        log_density = jnp.where(total + peak < IMPOSSIBLE / 2, -jnp.inf, total + peak)
        predicted = jnp.where(row.first[0], initial[0], jnp.exp(predicted))
        filtered = jnp.exp(log_filtered)
        following = self.next_memory(memory, row.regressors, row.targets, row.cells, filtered[None])
        after = FilterState(log_filtered, log_density, following, before.presample)
        return after, Steps(log_density, predicted, filtered, outputs, memory)

    # All the rows at once. The first of them begins a sequence.

    def scan(self, rows: Rows, passes: Passes = EXACTLY) -> Steps:
        """The filter as one plain loop, which compiles soon however many times it is differentiated."""
        by_row = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0)[..., None], rows)
        steps = jax.lax.scan(lambda state, row: self._step(state, row), self.init(rows), by_row)[1]
        outputs, memory = jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), steps[3:])
        return steps._replace(outputs=outputs, memory=memory)

    def along(self, rows: Rows) -> tuple[Outputs, Memory]:
        """The outputs on each row, and the memory behind them."""
        return self.scan(rows)[3:]

    def evidence_along(self, rows: Rows) -> tuple[Float[Array, "time state"], Outputs, Memory]:
        """The `log_evidence`, with what is `along` the rows."""
        outputs, memory = self.along(rows)
        return self.log_evidence(rows, outputs), outputs, memory

    def log_likelihood(self, rows: Rows, passes: Passes = EXACTLY) -> Float[Array, ""]:
        return self.scan(rows, passes).log_densities.sum()

    def infer(self, rows: Rows, wanted: Collection[str], passes: Passes = EXACTLY) -> Inferred:
        """The likelihood, and at least the `wanted` fields. A smoother is a subclass's to add."""
        logs, predicted, filtered, outputs, memory = self.scan(rows, passes)
        found = {"log_likelihood": logs.sum(), "filtered": filtered, "predicted": predicted}
        return inferred(self.log_evidence(rows, outputs), outputs, memory, **found)

    # The densities of the rows.

    def log_densities(
        self, rows: Rows, outputs: Outputs | None = None
    ) -> Float[Array, "time component"]:
        """A row that is not observed has density one. By default the outputs are those `along` the rows."""
        each = self.each_component(self.density_on(rows), outputs or self.along(rows)[0])
        return jnp.where(rows.observed[None], each, 0).T

    def require_targets(self, rows: Rows) -> None:
        if set(self.target_counts) != {len(rows.targets)}:
            raise ValueError(
                f"The data have {len(rows.targets)} target(s), but the regimes have "
                f"{sorted(set(self.target_counts))}."
            )

    def density_on(self, rows: Rows) -> Callable[[Family, Array], Float[Array, " time"]]:
        """The log-density of each row, as a function of a regime and its output."""
        self.require_targets(rows)

        def log_density(regime: Family, output: Array) -> Array:
            # A missing row's stand-in regressors may lie far out, where a density overflows. An output
            # that comes from a memory may be a variance, which cannot be zero.
            output = jnp.where(rows.observed[None], output, 1 if self.has_memory else 0)
            return log_density_of(regime, output, rows.targets, rows.present)

        return log_density

    def log_evidence(
        self, rows: Rows, outputs: Outputs | None = None
    ) -> Float[Array, "time state"]:
        """Each state's `log_densities`, where a row whose regime is known rules the other regimes out."""
        log_densities = self.log_densities(rows, outputs)
        if self.n_states > self.n_components:
            log_densities = log_densities.repeat(self.n_states // self.n_components, 1)
        return self.allowing_known(log_densities, rows)

    def allowing_known(self, log_densities: Float[Array, "time state"], rows: Rows) -> Array:
        if rows.known is None:
            return log_densities
        is_allowed = allowed_by(rows.known, self.regime_of(np.arange(self.n_states)))
        return jnp.where(is_allowed, log_densities, -jnp.inf)

    # The chain.

    @property
    def n_components(self) -> int:
        return self.states.n_components

    @property
    def n_states(self) -> int:
        return self.states.n_states

    @property
    def follows_inputs(self) -> bool:
        """Whether the transitions depend on the transition inputs."""
        return self.n_regimes > 1 and varies_in_time(self.chain)

    @property
    def follows_targets(self) -> bool:
        """Whether the transitions depend on the targets that a simulation draws."""
        return bool(self.feedback) and varies_in_time(self.chain)

    def dynamics(
        self,
        covariates: Float[Array, "covariate time"],
        even_share: Float[Array, " time"] | None = None,
        known: Int[Array, " time"] | None = None,
        entries: Int[Array, " time"] | None = None,
    ) -> tuple[Wired, Initial]:
        """The moves between states, and their initial distribution. The arguments are as in `Rows`."""
        initial = self.start and self.start()[0]
        if self.start and even_share is not None:
            initial = blended(self.start, even_share)
        matrices = matrices_with_gaps(self.chain, covariates, known, entries)
        transition, initial = self.states.expand(matrices, initial)
        if self.resumed is not None:
            given = jnp.broadcast_to(self.resumed, initial.shape)
            initial = jnp.where(jnp.isnan(self.resumed[0]), initial, given)
        return transition, initial

    def dynamics_along(self, rows: Rows) -> tuple[Wired, Initial]:
        return self.dynamics(rows.transition_inputs, rows.even_share, rows.known, rows.entries)

    def moved(
        self, filtered: Float[Array, "path state"], covariates: Float[Array, "covariate #path"]
    ) -> Float[Array, "path state"]:
        """Each path's states on the next row, which has these transition inputs."""
        exits, wiring = self.dynamics(covariates)[0]
        return moved(filtered, Wired(exits[0] if exits.shape[:-2] == (1,) else exits, wiring))

    def by_component(self, shares: Float[Any, "*any state"]) -> Float[Any, "*any component"]:
        """The probabilities of the states, added up for each component."""
        if self.n_states == self.n_components:
            return shares
        return shares.reshape(*shares.shape[:-1], self.n_components, -1).sum(-1)

    def by_regime(self, shares: Float[Any, "*any state"]) -> Float[Any, "*any regime"]:
        """The probabilities of the states, added up for each regime."""
        return shares.reshape(*shares.shape[:-1], self.n_regimes, -1).sum(-1)

    def regime_of(self, states: Int[Any, "*any"]) -> Int[Any, "*any"]:
        return states * self.n_regimes // self.n_states


def inferred(log_evidence: Array, outputs: Outputs, memory: Memory, **found: Array) -> Inferred:
    """With time on the first axis, and None for whatever was not `found`."""
    found |= {"log_evidence": log_evidence, "memory": memory.T}
    fields: Any = {name: found.get(name) for name in Inferred._fields}
    return Inferred(**fields)._replace(outputs=[jnp.moveaxis(each, 3, 0) for each in outputs])
