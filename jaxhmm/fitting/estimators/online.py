"""The estimators that learn one row at a time, and so serve a stream too.

They are online EM with forgetting, and recursive maximum likelihood (Rynkiewicz, 2000, sections 6.4 and 7.4).
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators import m_step
from jaxhmm.fitting.estimators.base import (
    Estimator,
    Iterate,
    refuse_weight_decay,
    require_likelihood,
)
from jaxhmm.fitting.estimators.m_step import Statistics, features, moments_of
from jaxhmm.fitting.problem import Objective
from jaxhmm.models.families.base import offers
from jaxhmm.models.filters.base import Filter, FilterState
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.values import member
from jaxhmm.support.arrays import Array
from jaxhmm.support.messages import require_count

T = TypeVar("T")
# Each regime starts with this many imaginary rows from itself, lest its first real row fix it.
PRIOR_ROWS = 10
Matrix = Float[Array, "parameter parameter"]


class Online(Estimator):
    """An iteration is one pass over the rows, and the best end of a pass is kept.

    It converges when a pass changes the loss per observation by less than `tolerance`. A state has
    the fields `estimate`, its current answer, and `filtered`, its filter.
    """

    @abc.abstractmethod
    def begin(self, objective: Objective, theta: Theta) -> PyTree:
        """The state before any row."""

    @abc.abstractmethod
    def observe(
        self, objective: Objective, state: PyTree, row: Rows, learn: Bool[Array, ""]
    ) -> PyTree:
        """The state after `row`. Unless `learn`, it gathers information but keeps its parameters."""

    def observe_block(
        self, objective: Objective, state: PyTree, length: Int[Array, ""], learn: Bool[Array, ""]
    ) -> tuple[PyTree, Float[Array, ""]]:
        """The state after the objective's first `length` rows, and their log-density."""

        def step(carry: tuple[PyTree, Array], row: Rows) -> tuple[PyTree, Array]:
            state, total = carry
            state = self.observe(objective, state, row, learn)
            return state, total + state.filtered.log_density

        nothing = jnp.zeros_like(state.filtered.log_density)
        return fold_rows(step, (state, nothing), objective.rows, length)

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> PyTree:
        return self.begin(objective, theta), jnp.array(jnp.inf, theta.dtype)

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        state, previous = iterate.state
        length = jnp.where(number == 0, 0, objective.rows.end)
        state, _ = self.observe_block(objective, state, length, learn=jnp.array(True))
        loss = objective.loss(state.estimate)
        worse = (loss > iterate.loss) & (number > 1)
        theta = jnp.where(worse, iterate.theta, state.estimate)
        lowest = jnp.where(worse, iterate.loss, loss)
        return Iterate(theta, lowest, jnp.abs(previous - loss) < self.tolerance, (state, loss))


def averaged(mean: Theta, theta: Theta, count: Int[Array, ""], seen: Bool[Array, ""]) -> Theta:
    """A running mean whose weights grow as the seventh power of time, so the start is forgotten."""
    return mean + seen * 8 / (count + 7.0).astype(theta.dtype) * (theta - mean)


def accumulate(
    model: Filter,
    filtered: FilterState,
    given: Statistics,
    row: Rows,
    forgetting: Array | float = 1.0,
) -> tuple[FilterState, Statistics]:
    """Carry the statistics' expectations, `given` each current regime on a first axis, past a row.

    It is the forward-only smoother of Rynkiewicz (2000, section 6.3), normalised as in Cappé (2011).
    """
    log_moves = jnp.where(row.first[0], 0, safe_log(model.chain(row.transition_inputs)))
    log_pairs = filtered.log_filtered[:, None] + log_moves
    filtered = model.step(filtered, row)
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
    """The statistics' expectations, given only the rows so far."""
    return jax.tree.map(lambda each: jnp.tensordot(jnp.exp(filtered.log_filtered), each, 1), given)


def no_statistics(model: Filter, rows: Rows, dtype: DTypeLike) -> Statistics:
    regimes, size = model.n_regimes, len(_features(model, rows.window(0, 1)))
    shapes = [(regimes, size, size), (regimes, regimes), (regimes,)]
    return Statistics(*(jnp.zeros((regimes, *shape), dtype) for shape in shapes))


def _features(model: Filter, row: Rows) -> Float[Array, "feature 1"]:
    return features(member(model.stacks[0], 0), row)


def fold_rows(step: Callable[[T, Rows], T], state: T, rows: Rows, length: Array) -> T:
    """Pass the first `length` rows through `step`, keeping nothing but the state."""
    return jax.lax.fori_loop(0, length, lambda t, state: step(state, rows.window(t, 1)), state)


class OnlineEMState(NamedTuple):
    theta: Theta
    estimate: Theta
    filtered: FilterState
    given: Statistics
    n_obs: Int[Array, ""]


class OnlineEM(Online):
    """An M-step after every `interval` rows, from statistics that forget.

    At row n the old statistics are multiplied by `min(forgetting + growth * n, 1)`. With
    `growth=0` the forgetting is constant, and the estimate tracks a drifting series, with the
    noise of its last `1 / (1 - forgetting)` rows. `average` trades the tracking for a mean of the
    iterates, weighted towards the recent ones.
    """

    forgetting: float = 0.999
    growth: float = 1e-8
    average: bool = False
    interval: int = 10
    max_iterations: int = 200
    tolerance: float = 1e-5

    name: ClassVar[str] = "online_em"

    def check(self, objective: Objective) -> None:
        require_likelihood(self, objective)
        refuse_weight_decay(self, objective)
        m_step.require_statistics(self.name, objective.parameters)
        require_count("interval", self.interval, 1)
        if not (0 < self.forgetting <= 1 and self.growth >= 0):
            raise ValueError("forgetting must lie in (0, 1], and growth must not be negative.")

    def begin(self, objective: Objective, theta: Theta) -> OnlineEMState:
        model, rows = objective.parameters.filter(theta), objective.rows
        z = features(objective.parameters.template.regimes[0], rows)[: len(rows.regressors) + 1]
        moments = model.each_regime(partial(_implied_moments, inputs=z @ z.T / objective.n_obs))
        chain: Any = model.chain
        prior = Statistics(moments, chain(), jnp.zeros(model.n_regimes, theta.dtype))
        given = jax.tree.map(lambda each: PRIOR_ROWS * each[None].repeat(model.n_regimes, 0), prior)
        return OnlineEMState(theta, theta, model.init(rows, theta.dtype), given, jnp.array(0))

    def observe(
        self, objective: Objective, state: OnlineEMState, row: Rows, learn: Bool[Array, ""]
    ) -> OnlineEMState:
        theta, seen = state.theta, row.observed[0]
        forgetting = jnp.minimum(self.forgetting + self.growth * state.n_obs.astype(theta.dtype), 1)
        model, forgetting = objective.parameters.filter(theta), jnp.where(seen, forgetting, 1)
        filtered, given = accumulate(model, state.filtered, state.given, row, forgetting)

        def maximise() -> Theta:
            moments, moves, first = _against_the_prior(objective, expectation(filtered, given))
            fitted = m_step.maximise_regimes(objective, theta, moments)
            # A stationary start is one row among many, and not worth its correction at every step.
            is_stationary = objective.parameters.template.start is None
            return m_step.maximise_chain(objective, fitted, moves, None if is_stationary else first)

        count = state.n_obs + seen
        due = learn & seen & (count % self.interval == 0)
        theta = jax.lax.cond(due, maximise, lambda: theta)
        estimate = averaged(state.estimate, theta, count, seen) if self.average else theta
        return OnlineEMState(theta, estimate, filtered, given, count)


def _against_the_prior(objective: Objective, statistics: Statistics) -> Statistics:
    """Many passes see each row many times, but beside a prior it must count only once."""
    if objective.prior is None or objective.is_stream:
        return statistics
    one = len(objective.rows.regressors)
    share = jnp.minimum(objective.prior.rows / statistics.moments[:, one, one].sum(), 1)
    return jax.tree.map(lambda each: share * each, statistics)


def _implied_moments(regime: Any, inputs: Array) -> Array:
    """The mean of `features · featuresᵀ` under `regime`, given that of the regressors and the one."""
    if not offers(regime, "precision"):
        typical = regime.sufficient_statistics(regime.mean(regime.expert.bias[:, None]))
        z = jnp.concatenate([jnp.ones(1, inputs.dtype), typical[:, 0]])
        return jnp.outer(z, z)
    lift = jnp.vstack([jnp.eye(len(inputs), dtype=inputs.dtype), m_step.coefficients_of(regime)])
    return lift @ inputs @ lift.T + jnp.pad(jnp.linalg.inv(regime.precision()), (len(inputs), 0))


class RecursiveState(NamedTuple):
    theta: Theta
    estimate: Theta
    filtered: FilterState
    # The derivatives of the log filter, and of the memory.
    sensitivity: tuple[Float[Array, "state parameter"], Float[Array, "memory 1 parameter"]]
    inverse_information: Matrix
    score: Theta  # That of the last row.
    n_obs: Int[Array, ""]


class Recursive(Online):
    """After each row, a step `gain / √n · H · score`, where `H` is the inverse information.

    `H` follows the scores by the Riccati update, and autodiff carries the filter's derivative.
    Two guards keep it from diverging: `ridge` is added to the information, so that directions the
    data have not explored stay bounded, and no parameter moves by more than `max_step` at once.
    A prior adds its share of one row to each score, and its precision to the ridge.
    With `average`, the estimate is a mean of the iterates, weighted towards the recent ones.
    """

    gain: float = 0.2
    average: bool = True
    ridge: float = 1e-3
    max_step: float = 0.1
    max_iterations: int = 100
    tolerance: float = 1e-5

    name: ClassVar[str] = "recursive"

    def check(self, objective: Objective) -> None:
        require_likelihood(self, objective)
        refuse_weight_decay(self, objective)
        if not (self.gain >= 0 and self.ridge > 0 and self.max_step > 0):
            raise ValueError("gain must not be negative, and ridge and max_step must be positive.")

    def begin(self, objective: Objective, theta: Theta) -> RecursiveState:
        filtered = objective.parameters.filter(theta).init(objective.rows, theta.dtype)
        sensitivity = (
            jnp.zeros((*filtered.log_filtered.shape, len(theta)), theta.dtype),
            jnp.zeros((*filtered.memory.shape, len(theta)), theta.dtype),
        )
        identity, score = jnp.eye(len(theta), dtype=theta.dtype), jnp.zeros_like(theta)
        return RecursiveState(theta, theta, filtered, sensitivity, identity, score, jnp.array(0))

    def observe(
        self, objective: Objective, state: RecursiveState, row: Rows, learn: Bool[Array, ""]
    ) -> RecursiveState:
        def nudged(change: Theta) -> tuple[PyTree, FilterState]:
            before = state.filtered._replace(
                log_filtered=state.filtered.log_filtered + state.sensitivity[0] @ change,
                memory=state.filtered.memory + state.sensitivity[1] @ change,
            )
            after = objective.parameters.filter(state.theta + change).step(before, row)
            return ((after.log_filtered, after.memory), after.log_density), after

        unmoved = jnp.zeros_like(state.theta)
        (sensitivity, score), filtered = jax.jacfwd(nudged, has_aux=True)(unmoved)
        seen, size = row.observed[0] & jnp.isfinite(score).all(), len(score)
        count, score = state.n_obs + seen, jnp.where(seen, score, 0)
        gain = seen * jnp.minimum(self.gain / jnp.sqrt(count + 1.0), 0.5 / size).astype(score.dtype)

        # The ridge goes to one coordinate at a time, which keeps the update of rank one.
        axis = jax.nn.one_hot(count % size, size, dtype=score.dtype)
        inverse = _absorb(state.inverse_information / (1 - gain), score, gain)
        ridge, pull = self.ridge, score
        if (prior := objective.prior) is not None:
            # A stream has no last row, so there the prior is spread over all the rows so far.
            rows = jnp.maximum(prior.rows, count) if objective.is_stream else prior.rows
            ridge += axis @ prior.precision / rows
            pull -= jax.grad(lambda theta: prior(objective.parameters, theta))(state.theta) / rows
        inverse = _absorb(inverse, axis, gain * ridge * size)
        step = learn * gain * (inverse @ pull)
        step *= self.max_step / jnp.maximum(jnp.abs(step).max(), self.max_step)
        theta = (state.theta + step).clip(objective.parameters.lower, objective.parameters.upper)

        estimate = averaged(state.estimate, theta, count, seen) if self.average else theta
        return RecursiveState(theta, estimate, filtered, sensitivity, inverse, score, count)


def _absorb(inverse: Matrix, vector: Theta, weight: Array) -> Matrix:
    """The inverse of `inverse⁻¹ + weight · vector · vectorᵀ`."""
    pulled = inverse @ vector
    # The product must be symmetric to the last bit: forgetting amplifies any asymmetry without bound.
    outer = jax.lax.optimization_barrier(pulled[:, None] * pulled[None])
    return inverse - weight / (1 + weight * vector @ pulled) * outer
