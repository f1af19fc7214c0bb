"""EM's statistics one row at a time, and what the methods that learn so have in common."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.base import Estimator, Iterate
from jaxhmm.fitting.estimators.m_step import Statistics, features, moments_of
from jaxhmm.fitting.objective import Objective
from jaxhmm.models.batching import member
from jaxhmm.models.filters.base import Filter, FilterState
from jaxhmm.models.parameters.free import Theta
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
            return state, carry[1] + state.filtered.log_density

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


def accumulate(
    model: Filter, filtered: FilterState, given: Statistics, row: Rows, forgetting: Any = 1.0
) -> tuple[FilterState, Statistics]:
    """Carry the statistics' expectations, `given` each current regime on a first axis, past a row.

    It is the forward-only smoother of Rynkiewicz (2000, section 6.3), normalised as in Cappé (2011).
    """
    log_moves = jnp.where(row.first[0], 0, safe_log(model.chain(row.transition_inputs)))
    log_pairs, filtered = filtered.log_filtered[:, None] + log_moves, model.step(filtered, row)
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


def no_statistics(model: Filter, rows: Rows, dtype: Any) -> Statistics:
    regimes, size = model.n_regimes, len(_features(model, rows.window(0, 1)))
    shapes = [(regimes, size, size), (regimes, regimes), (regimes,)]
    return Statistics(*(jnp.zeros((regimes, *shape), dtype) for shape in shapes))


def _features(model: Filter, row: Rows) -> Float[Array, "feature 1"]:
    return features(member(model.stacks[0], 0), row)


def fold_rows(step: Callable[[T, Rows], T], state: T, rows: Rows, length: Any) -> T:
    """Pass the first `length` rows through `step`, keeping nothing but the state."""
    return jax.lax.fori_loop(0, length, lambda t, state: step(state, rows.window(t, 1)), state)
