"""The filters of a `Switching` model.

Their densities do not depend on the path of the chain. So all are taken before the loop, and the passes
over the rows are those of `chain`.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm import chain
from jaxhmm.chain.inference import stepwise
from jaxhmm.chain.semirings import smallest_scaled_transition
from jaxhmm.chain.trellis import Wired, moved
from jaxhmm.data.rows import Rows
from jaxhmm.models.families.base import NO_RECURSION, Family, Memory
from jaxhmm.models.filters.base import (
    EXACTLY,
    Filter,
    Inferred,
    Outputs,
    Passes,
    Presample,
    Steps,
    inferred,
)
from jaxhmm.models.filters.states import Histories, Initial
from jaxhmm.models.transitions.rates import exactness
from jaxhmm.models.transitions.softmax import is_table, known_moves
from jaxhmm.models.values import FEW, Output, Present, Regressors, Targets
from jaxhmm.support.arrays import Array, namespace
from jaxhmm.support.compiling import platform

T = TypeVar("T")
# Arrays with time on their last axis.
Row = tuple[Array, ...]


class ChainFilter(Filter):
    """That of regimes whose outputs follow from the row's regressors alone."""

    def outputs(self, regressors: Regressors, memory: Memory | None = None) -> Outputs:
        return self.each_stack(lambda regime: regime.output_at(regressors)[None])

    def along(self, rows: Rows) -> tuple[Outputs, Memory]:
        return self.outputs(rows.regressors), jnp.zeros((0, rows.length))

    def log_densities(
        self, rows: Rows, outputs: Outputs | None = None
    ) -> Float[Array, "time component"]:
        """Each regime takes its own output. A subclass with other `outputs` goes back to the general way."""
        # A CPU is quicker on one regime at a time where they are few, or their arrays are large.
        in_turn = platform() == "cpu" and (self.n_regimes <= FEW or len(rows.targets) > 3)
        log_density = self.density_on(rows)
        each = self.each_regime(
            lambda regime: log_density(regime, regime.output_at(rows.regressors)), in_turn=in_turn
        )
        return jnp.where(rows.observed[None], each, 0).T

    def log_likelihood(self, rows: Rows, passes: Passes = EXACTLY) -> Float[Array, ""]:
        if self.n_regimes == 1:
            return self.log_densities(rows).sum()
        return self._run(chain.log_likelihood, self.log_evidence(rows), rows, passes)

    def smooth(self, rows: Rows, passes: Passes = EXACTLY) -> chain.Smoothed:
        """With the expected number of each move, which EM needs."""
        return self._run(chain.smooth, self.log_evidence(rows), rows, passes)

    def scan(self, rows: Rows, passes: Passes = EXACTLY) -> Steps:
        logs, outputs, memory = self.evidence_along(rows)
        if self.n_states == 1:
            return Steps(logs[:, 0], jnp.ones_like(logs), jnp.ones_like(logs), outputs, memory)
        log_densities, predicted, filtered = self._run(stepwise, logs, rows, passes)
        return Steps(
            log_densities, self._foreseen(rows, predicted, filtered), filtered, outputs, memory
        )

    def infer(self, rows: Rows, wanted: Collection[str], passes: Passes = EXACTLY) -> Inferred:
        (logs, outputs, memory), found = self.evidence_along(rows), {}
        if self.n_regimes == 1:
            found = dict.fromkeys(["smoothed", "filtered", "predicted"], jnp.ones_like(logs))
            return inferred(logs, outputs, memory, log_likelihood=logs.sum(), **found)
        if "filtered" in wanted or "predicted" in wanted:
            # Where a move is unknown, the likelihood takes a known regime as given. A prediction must not.
            found = self._run(chain.filter, logs, rows._replace(known=None), passes)._asdict()
            found["predicted"] = self._foreseen(rows, found["predicted"], found["filtered"])
        if "smoothed" in wanted:
            total, found["smoothed"], _ = self._run(chain.smooth, logs, rows, passes)
            found["log_likelihood"] = total
        elif not found or (rows.known is not None and self.follows_inputs):
            found["log_likelihood"] = self._run(chain.log_likelihood, logs, rows, passes)
        return inferred(logs, outputs, memory, **found)

    def best_path(self, rows: Rows) -> Int[Array, " time"]:
        """The most probable regimes, by Viterbi's algorithm."""
        transition: Any
        transition, initial = self.dynamics_along(rows)
        path = chain.viterbi(self.log_evidence(rows), transition, initial, first=rows.first)
        return self.regime_of(path)

    def dynamics_under(self, rows: Rows, passes: Passes) -> tuple[Wired, Initial]:
        """`dynamics_along`, with any floor."""
        (exits, wiring), initial = self.dynamics_along(rows)
        if passes.arithmetic == "floored" and self.states.takes_floor(self._is_forbidden):
            exits += 2 * smallest_scaled_transition(exits.dtype)
        return Wired(exits, wiring), initial

    def settled_passes(self) -> Passes:
        """Exact ones, chosen by the values at hand, so that only one arithmetic is compiled."""
        if self._has_zeros or not is_table(self.chain):
            return Passes("log")
        least = self.chain(np.zeros((0, 1))).min()
        return Passes("scaled" if least >= smallest_scaled_transition(np.float64) else "log")

    def _foreseen(self, rows: Rows, predicted: Array, filtered: Array) -> Array:
        """`predicted`, without what each row says of the entries into exact regimes."""
        if rows.entries is None:
            return predicted
        ahead = moved(jnp.roll(filtered, 1, 0), self.dynamics(rows.transition_inputs)[0])
        return jnp.where(rows.first[:, None], predicted, ahead)

    def _run(self, recursion: Callable[..., T], logs: Array, rows: Rows, passes: Passes) -> T:
        arithmetic = passes.arithmetic
        if arithmetic == "floored":
            arithmetic = "scaled" if self.states.takes_floor(self._is_forbidden) else "log"
        elif self._has_zeros:
            arithmetic = "log"
        options = {"first": rows.first, "arithmetic": arithmetic, "parallel": passes.parallel}
        return recursion(logs, *self.dynamics_under(rows, passes), **options)

    @property
    def _is_forbidden(self) -> Bool[np.ndarray, "regime regime"]:
        """With exact regimes, any move may be impossible on some row."""
        return (known_moves(self.chain, self.n_regimes) == 0) | bool(exactness(self.chain))

    @property
    def _has_zeros(self) -> bool:
        """Whether some move between states is impossible."""
        return self.n_states > self.n_regimes or bool(self._is_forbidden.any())


class MeanAdjustedFilter(ChainFilter):
    """That of Hamilton's (1989) form, in which an expert's bias is its regime's mean.

    y[t] - mean[s[t]] = Σ weight[s[t], lag] · (y[t - lag] - mean[s[t - lag]]) + noise
    """

    log_densities = Filter.log_densities

    def outputs(self, regressors: Regressors, memory: Memory | None = None) -> Outputs:
        assert isinstance(self.states, Histories)
        means = self.each_regime(lambda regime: regime.expert.bias)
        histories = self.states.regimes[: self.n_states // self.n_regimes]
        lagged = means[histories[:, np.array(self.lags)]].reshape(len(histories), -1)

        def adjusted(regime: Any, output: Array) -> Array:
            return output - (lagged @ regime.expert.weight[:, : lagged.shape[1]].T)[:, :, None]

        return self.each_stack(adjusted, super().outputs(regressors))


class RecursionFilter(ChainFilter):
    """That of regimes with a `Recursion`, such as GARCH. Its memory is all of theirs, end to end."""

    has_memory: ClassVar[bool] = True
    log_densities = Filter.log_densities

    def outputs(self, regressors: Regressors, memory: Memory | None = None) -> Outputs:
        def output(regime: Family, own: Memory) -> Array:
            return regime.recursion().output(own, regime.output_at(regressors))[None]

        assert memory is not None
        return self.each_stack(output, self._split_memory(memory))

    def presample_of(self, rows: Rows) -> Presample:
        return self.each_stack(lambda regime: presample_of(regime, rows))

    def first_memory(self) -> Float[Array, "memory 1"]:
        def first(regime: Family, presample: Array | None) -> Array:
            return jnp.asarray(regime.recursion().first(presample), float)[:, None]

        return _joined_memory(self.each_stack(first, self.presample or [None] * len(self.stacks)))

    def next_memory(
        self,
        memory: Memory,
        regressors: Regressors,
        targets: Targets,
        present: Present,
        filtered: Float[Array, "time state"],
    ) -> Memory:
        def update(regime: Family, own: Memory, output: Array) -> Memory:
            return regime.recursion().update(own, output[0], targets, present)

        outputs = self.outputs(regressors, memory)
        each = self.each_stack(update, self._split_memory(memory), outputs)
        return _joined_memory(each).astype(memory.dtype)

    def along(self, rows: Rows) -> tuple[Outputs, Memory]:
        presample = self.presample or [None] * len(self.stacks)
        each = self.each_stack(lambda regime, own: along(regime, rows, own), presample)
        return [output[:, None] for output, _ in each], _joined_memory([own for _, own in each])

    def _split_memory(self, memory: Memory) -> list[Float[Array, "member memory time"]]:
        def first(regime: Family) -> Array:
            return jnp.asarray(regime.recursion().first(None))

        shapes = [each.shape for each in jax.eval_shape(lambda: self.each_stack(first))]
        parts = jnp.split(memory, np.cumsum([members * size for members, size in shapes])[:-1])
        return [
            part.reshape(*shape, memory.shape[1]) for part, shape in zip(parts, shapes, strict=True)
        ]


def _joined_memory(parts: list[Float[Array, "member memory time"]]) -> Memory:
    return jnp.concatenate(
        [part.reshape(len(part) * part.shape[1], part.shape[2]) for part in parts]
    )


def presample_of(regime: Family, rows: Rows) -> Float[Array, " statistic"]:
    """The mean of the recursion's statistics. One for each target counts wherever that target is there."""
    statistics, cells = regime.recursion().statistics, rows.cells
    values = (
        statistics(regime.output_at(rows.regressors), rows.targets) if statistics else rows.targets
    )
    counts = cells if len(values) == len(cells) else cells.all(0, keepdims=True)
    xp = namespace(values, counts)
    return xp.where(counts, values, 0).sum(1) / xp.maximum(counts.sum(1), 1).astype(values.dtype)


def along(regime: Family, rows: Rows, presample: Array | None = None) -> tuple[Output, Memory]:
    """The regime's output on each row, and the memory behind it. By default `presample` is that of `rows`."""
    plain = regime.output_at(rows.regressors)
    if (recursion := regime.recursion()) is NO_RECURSION:
        return plain, np.zeros((0, rows.length), plain.dtype)
    first = recursion.first(presample_of(regime, rows) if presample is None else presample)
    first = jnp.asarray(first, jnp.result_type(plain, float))[:, None]

    def following(memory: Memory, row: Row) -> Memory:
        plain, targets, present, ends = row
        updated = recursion.update(memory, recursion.output(memory, plain), targets, present)
        return jnp.where(ends, first, updated.astype(first.dtype))

    memory = _iterate(
        following, first, (plain, rows.targets, rows.cells, jnp.roll(rows.first, -1)[None])
    )
    return recursion.output(memory, plain), memory


def _iterate(following: Callable[[Memory, Row], Memory], first: Memory, rows: Row) -> Memory:
    """The memory on each row, where `following` takes any rows side by side to their next ones.

    Differentiated as it stands, a scan would add up each parameter's gradient inside its loop, and grow
    too long for XLA to compile as one kernel on a CPU: many times slower. So the memory is taken as
    the root of an equation over all the rows at once. Its derivative then needs only a short linear loop.
    """
    by_row = jax.tree.map(lambda part: jnp.asarray(part).T[..., None], rows)
    closed, constants = jax.closure_convert(following, first, jax.tree.map(lambda x: x[0], by_row))
    start, by_row, constants = jax.lax.stop_gradient((first, by_row, constants))

    def step(memory: Memory, row: Row) -> Memory:
        return closed(memory, row, *constants)

    def run(memory: Memory, row: Row) -> tuple[Memory, Memory]:
        return step(memory, row), memory

    found = jax.lax.scan(run, start, by_row)[1]

    def forward(carried: Memory, given: tuple[Memory, Row, Memory]) -> tuple[Memory, Memory]:
        memory, row, added = given
        change = carried + added
        return jax.jvp(lambda memory: step(memory, row), [memory], [change])[1], change

    def backward(later: Memory, given: tuple[Memory, Row, Memory]) -> tuple[Memory, Memory]:
        memory, row, added = given
        pull = added + jax.vjp(lambda memory: step(memory, row), memory)[1](later)[0]
        return pull, pull

    def solve(loop: Callable[..., tuple[Memory, Memory]], _: object, added: Memory) -> Memory:
        given = found, by_row, added.T[..., None]
        _, solved = jax.lax.scan(loop, jnp.zeros_like(start), given, reverse=loop is backward)
        return solved[..., 0].T

    return jax.lax.custom_root(
        lambda memory: memory - jnp.hstack([first, following(memory, rows)[:, :-1]]),
        found[..., 0].T,
        lambda _, solution: solution,
        lambda slope, added: jax.lax.custom_linear_solve(
            slope, added, partial(solve, forward), partial(solve, backward)
        ),
    )
