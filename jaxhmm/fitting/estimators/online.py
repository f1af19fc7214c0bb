"""The filter and EM's statistics one row at a time, and what the methods that learn so have in common."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxhmm.chain.semirings import IMPOSSIBLE, LOG, peak, safe_log
from jaxhmm.chain.wiring import unwired
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.base import Estimator, Iterate
from jaxhmm.fitting.estimators.m_step import Statistics, features, moments_of
from jaxhmm.fitting.objective import Objective
from jaxhmm.models.batching import member
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.stacked import Presample, StackedModel
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

T = TypeVar("T")


class Online(Estimator):
    """An iteration is one pass over the rows, and the best end of a pass is kept.

    It converges when a pass changes the loss per observation by less than `tolerance`. A state has
    the fields `estimate`, its current answer, and `filtered`, its filter.
    """

    @abc.abstractmethod
    def begin(self, objective: Objective, theta: Theta) -> Any:
        """The state before any row."""

    @abc.abstractmethod
    def observe(self, objective: Objective, state: Any, row: Rows, learn: Bool[Array, ""]) -> Any:
        """The state after `row`. Unless `learn`, it gathers information but keeps its parameters."""

    def observe_block(
        self, objective: Objective, state: Any, length: Int[Array, ""], learn: Bool[Array, ""]
    ) -> tuple[Any, Float[Array, ""]]:
        """The state after the objective's first `length` rows, and their log-density."""

        def step(carry: Any, row: Rows) -> Any:
            state = self.observe(objective, carry[0], row, learn)
            return state, carry[1] + state.filtered.log_evidence

        return fold_rows(step, (state, 0.0), objective.rows, length)

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> Any:
        return self.begin(objective, theta), jnp.array(jnp.inf, theta.dtype)

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        def observe(state: Any, row: Rows) -> Any:
            return self.observe(objective, state, row, jnp.array(True))

        state, previous = iterate.state
        state = fold_rows(
            observe, state, objective.rows, jnp.where(number == 0, 0, objective.rows.end)
        )
        loss = objective.loss(state.estimate)
        worse = (loss > iterate.loss) & (number > 1)
        return Iterate(
            jnp.where(worse, iterate.theta, state.estimate),
            jnp.where(worse, iterate.loss, loss),
            jnp.abs(previous - loss) < self.tolerance,
            (state, loss),
        )


def averaged(mean: Theta, theta: Theta, count: Int[Array, ""], seen: Bool[Array, ""]) -> Theta:
    """A running mean whose weights grow as the seventh power of time, so the start is forgotten."""
    return mean + seen * 8 / (count + 7.0).astype(theta.dtype) * (theta - mean)


class FilterState(NamedTuple):
    """The filter after one row. `log_evidence` is that row's log-density given those before.

    `memory` is the regimes' on the next row, and `presample` what they begin each sequence from.
    """

    log_filtered: Float[Array, " state"]
    log_evidence: Float[Array, ""]
    memory: Float[Array, "memory 1"]
    presample: Presample | None


def first_filter_state(model: StackedModel, sample: Rows, dtype: Any) -> FilterState:
    states, presample = model.n_states, model.presample_of(sample) if model.has_recursion else None
    memory = evolve(model, presample=presample).first_memory().astype(dtype)
    return FilterState(
        jnp.full(states, -jnp.log(states), dtype), jnp.zeros((), dtype), memory, presample
    )


def filter_row(
    model: StackedModel,
    before: FilterState,
    row: Rows,
    log_densities: Float[Array, " state"] | None = None,
) -> tuple[FilterState, Float[Array, "state exit"]]:
    """The next state of the filter, and the log-probability of each move before the row is seen.

    `log_densities` are the row's in each state, if the caller has them already.
    """
    transition, initial = model.dynamics_along(row)
    exits, wiring = unwired(transition)
    log_moves = before.log_filtered[:, None] + safe_log(exits.reshape(model.n_states, -1))
    predicted = jnp.where(row.first[0], LOG.one, wiring.arriving(LOG, log_moves))
    first = evolve(model, presample=before.presample).first_memory().astype(before.memory.dtype)
    memory = jnp.where(row.first[0], first, before.memory)
    logs = (
        model.log_evidence(row, model.outputs(row.regressors, memory))[0]
        if log_densities is None
        else log_densities
    )
    # As in the batch filter, a state that is ruled out keeps a finite weight, from which no NaN follows.
    logs += jnp.where(row.first[0], safe_log(initial.ravel()), 0)
    logs = jnp.where(logs < IMPOSSIBLE, IMPOSSIBLE, logs)
    joint = predicted + (logs - (largest := peak(logs)))
    total = LOG.total(joint)
    evidence = jnp.where(total + largest < IMPOSSIBLE / 2, -jnp.inf, total + largest)
    memory = model.next_memory(memory, row.regressors, row.targets, row.cells)
    log_moves = jnp.where(row.first[0], before.log_filtered[:, None], log_moves)
    return FilterState(LOG.over(joint, total), evidence, memory, before.presample), log_moves


def accumulate(
    model: StackedModel, filtered: FilterState, given: Statistics, row: Rows, forgetting: Any = 1.0
) -> tuple[FilterState, Statistics]:
    """Carry the statistics' expectations, `given` each current regime on a first axis, past a row.

    It is the forward-only smoother of Rynkiewicz (2000, section 6.3), normalised as in Cappé (2011).
    """
    filtered, log_pairs = filter_row(model, filtered, row)
    back = jax.nn.softmax(log_pairs, axis=0).T  # P(regime before | regime now, rows before)
    carried = jax.tree.map(lambda old: forgetting * jnp.tensordot(back, old, 1), given)
    now, begins = jnp.eye(len(back), dtype=back.dtype), row.first[0]
    if row.present is None:
        z = _features(model, row)
        moments = (z * z.T)[None]
    else:
        moments = moments_of(model, row, jnp.ones_like(now[:1]))
    return filtered, Statistics(
        carried.moments + now[:, :, None, None] * moments[None],
        carried.moves + jnp.where(begins, 0, back[:, :, None] * now[:, None, :]),
        carried.first + jnp.where(begins, now, 0),
    )


def expectation(filtered: FilterState, given: Statistics) -> Statistics:
    return jax.tree.map(lambda each: jnp.tensordot(jnp.exp(filtered.log_filtered), each, 1), given)


def no_statistics(model: StackedModel, rows: Rows, dtype: Any) -> Statistics:
    regimes, size = model.n_regimes, len(_features(model, rows.window(0, 1)))
    shapes = [(regimes, size, size), (regimes, regimes), (regimes,)]
    return Statistics(*(jnp.zeros((regimes, *shape), dtype) for shape in shapes))


def _features(model: StackedModel, row: Rows) -> Float[Array, "feature 1"]:
    return features(member(model.stacks[0], 0), row)


def fold_rows(step: Callable[[T, Rows], T], state: T, rows: Rows, length: Any) -> T:
    """Pass the first `length` rows through `step`, keeping nothing but the state."""
    return jax.lax.fori_loop(0, length, lambda t, state: step(state, rows.window(t, 1)), state)
