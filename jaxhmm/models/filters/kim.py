"""Kim's (1994) filter and smoother, for regimes that share a continuous state.

Exactly, the belief about the state would be a mixture with a term for each path of the regimes. Kim keeps one
normal belief for each regime. On each row every regime moves every one of those, and the K² results are
merged back to K. With one regime that is Kalman's filter, or with nonlinear dynamics the extended one.

The chain's states are the pairs (regime now, regime before). Given their densities, it is an ordinary chain.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxhmm.chain import gaussian
from jaxhmm.chain.gaussian import Belief, Square
from jaxhmm.chain.semirings import IMPOSSIBLE, safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.models.families.base import Memory, PerTarget
from jaxhmm.models.families.state_space import StateSpace, System
from jaxhmm.models.filters.base import EXACTLY, FilterState, Outputs, Passes, Steps
from jaxhmm.models.filters.switching import ChainFilter
from jaxhmm.models.values import Present, Regressors, Targets, member, over
from jaxhmm.support.arrays import Array

T = TypeVar("T")
Kind = Literal["smoothed", "filtered", "predicted"]
ByPair = Float[Array, "now before"]
# The gradient would keep more numbers than this for each row, so it works them out again instead.
KEPT_PER_ROW = 1 << 14


class Regime(NamedTuple):
    """A regime, with what follows from its parameters and need not be worked out on each row."""

    family: StateSpace
    system: System
    if_unknown: PerTarget

    def slope(self, state: Array) -> Square:
        linear = self.system.transition
        return linear if self.family.is_linear else linear + jax.jacfwd(self.family.bend)(state)

    def moved(self, belief: Belief) -> Belief:
        mean = self.system.transition @ belief.mean + self.system.intercept
        mean = mean if self.family.is_linear else mean + self.family.bend(belief.mean)
        return belief.moved(mean, self.slope(belief.mean), self.system.shocks)

    def observed(self, belief: Belief, values: Array, present: Array) -> tuple[Belief, Array]:
        """`values` are the targets less the expert's outputs."""
        loadings, noise = self.system.loadings, self.system.noise
        return gaussian.observed(belief, loadings, noise, values, present, self.if_unknown)

    def output(self, belief: Belief, offset: PerTarget) -> Float[Array, " output"]:
        """The targets' means and covariance matrix. They are NaN for one whose variance is infinite."""
        loadings = self.system.loadings
        is_unknown = belief.is_unknown(loadings)
        mean = jnp.where(is_unknown, jnp.nan, offset + loadings @ belief.mean)
        covariance = loadings @ belief.covariance @ loadings.T + jnp.diag(self.system.noise)
        return jnp.append(
            mean, jnp.where(np.eye(len(mean), dtype=bool) & is_unknown[None], jnp.nan, covariance)
        )


class Pass(NamedTuple):
    """What the filter made of each row. The beliefs have an axis of regimes, after that of time."""

    log_likelihood: Float[Array, " time"]
    log_densities: Float[Array, "time now before"]
    before: Belief
    after: Belief


class KimFilter(ChainFilter):
    """Its memory is a belief for each regime, about the state on the row before."""

    # The length of the state, and whether it moves linearly.
    size: int = eqx.field(static=True, kw_only=True)
    is_linear: bool = eqx.field(static=True, kw_only=True)

    has_memory: ClassVar[bool] = True

    @property
    def crosses_gaps(self) -> bool:
        return self.is_linear

    @property
    def path_size(self) -> int:
        return self.n_components * (1 + self.size**2 + self.target_counts[0] ** 2)

    # One row at a time, on each of some paths.

    def first_memory(self) -> Float[Array, "memory 1"]:
        return _packed(self._first_beliefs())[:, None]

    def simulated_start(self, memory: Memory) -> Memory:
        """A diffuse state begins at zero. No likelihood depends on where it begins."""

        def anchored(memory: Array) -> Array:
            beliefs = self._unpacked(memory)
            return _packed(beliefs._replace(diffuse=jax.tree.map(jnp.zeros_like, beliefs.diffuse)))

        return jax.vmap(anchored, 1, 1)(memory)

    def outputs(self, regressors: Regressors, memory: Memory | None = None) -> Outputs:
        regimes = self._regimes()

        def of_path(offsets: Array, memory: Array) -> Array:
            def output(regime: Regime, offset: Array, belief: Belief) -> Array:
                return regime.output(regime.moved(belief), offset)

            return self._each_pair(output, regimes, offsets, self._unpacked(memory))

        assert memory is not None
        return [jax.vmap(of_path, -1, -1)(self._offsets(regressors), memory)]

    def next_memory(
        self,
        memory: Memory,
        regressors: Regressors,
        targets: Targets,
        present: Present,
        filtered: Float[Array, "time state"],
    ) -> Memory:
        regimes, size = self._regimes(), self.n_regimes

        def of_path(memory: Array, values: Array, present: Array, shares: Array) -> Array:
            pairs, _ = self._observed(regimes, self._unpacked(memory), values, present)
            return _packed(self._merged(pairs, safe_log(shares.reshape(size, size))))

        values = targets[None] - self._offsets(regressors)
        return jax.vmap(of_path, -1, -1)(memory, values, present, filtered.T).astype(memory.dtype)

    def drawn_memory(self, memory: Memory, key: PRNGKeyArray) -> Memory:
        """With nonlinear dynamics each path draws its state. It then follows them, and not their tangent."""
        if self.is_linear:
            return memory

        def drawn(belief: Belief, key: PRNGKeyArray) -> Belief:
            normals = jax.random.normal(key, belief.mean.shape, belief.mean.dtype)
            mean = belief.mean + gaussian.cholesky(belief.covariance) @ normals
            return belief._replace(mean=mean, covariance=jnp.zeros_like(belief.covariance))

        def of_path(memory: Array, key: PRNGKeyArray) -> Array:
            return _packed(jax.vmap(drawn, (0, None))(self._unpacked(memory), key))

        return jax.vmap(of_path, (1, 0), 1)(memory, jax.random.split(key, memory.shape[1]))

    def _step(
        self, before: FilterState, row: Rows, log_evidence: Array | None = None
    ) -> tuple[FilterState, Steps]:
        memory = jnp.where(
            row.first[0], self.first_memory().astype(before.memory.dtype), before.memory
        )
        values = (row.targets[None] - self._offsets(row.regressors))[..., 0]
        beliefs = self._unpacked(memory[:, 0])
        _, log_densities = self._observed(self._regimes(), beliefs, values, row.cells[:, 0])
        return super()._step(before, row, self.allowing_known(log_densities.reshape(1, -1), row)[0])

    # All the rows at once.

    def log_likelihood(self, rows: Rows, passes: Passes = EXACTLY) -> Float[Array, ""]:
        total = self._pass(rows).log_likelihood.sum()
        return jnp.where(total < IMPOSSIBLE / 2, -jnp.inf, total)

    def log_densities(
        self, rows: Rows, outputs: Outputs | None = None
    ) -> Float[Array, "time component"]:
        return self._pass(rows).log_densities.reshape(rows.length, -1)

    def along(self, rows: Rows) -> tuple[Outputs, Memory]:
        return self.evidence_along(rows)[1:]

    def evidence_along(self, rows: Rows) -> tuple[Array, Outputs, Memory]:
        found = self._pass(rows)
        memory = jax.vmap(_packed, 0, 1)(found.before)
        logs = self.allowing_known(found.log_densities.reshape(rows.length, -1), rows)
        return logs, self.outputs(rows.regressors, memory), memory

    def beliefs(self, rows: Rows, kind: Kind) -> tuple[Belief, Float[Array, "time regime"]]:
        """For each row and each regime on it: the belief about the state, and the regime's probability."""
        found, regimes, size = self._pass(rows), self._regimes(), self.n_regimes
        pairs = getattr(self.infer(rows, [kind], Passes("log")), kind).reshape(-1, size, size)
        if kind == "filtered":
            return found.after, pairs.sum(2)
        ahead = jax.vmap(lambda before: self._each_pair(_moved, regimes, None, before))(
            found.before
        )
        if kind == "predicted":
            return jax.vmap(self._merged)(ahead, safe_log(pairs)), pairs.sum(2)
        sizes = jnp.sqrt(jnp.diagonal(ahead.covariance, 0, -2, -1).mean((0, 1, 2)))
        sizes = jnp.where(sizes > 0, sizes, 1)

        def revised(
            regime: Regime, own: tuple[Belief, Belief], pair: tuple[Belief, Array]
        ) -> Belief:
            (ahead, later), (filtered, number) = own, pair
            slope, shocks = regime.slope(filtered.mean), regime.system.shocks
            return gaussian.revised(filtered, member(ahead, number), slope, shocks, later, sizes)

        def step(earlier: Belief, row: Any) -> tuple[Belief, Belief]:
            """From the smoothed beliefs on a row, to those on the row before."""
            is_last, after, before, ahead, shares = row
            smoothed = _where(is_last, after, earlier)
            each = self._each_pair(revised, regimes, (ahead, smoothed), (before, np.arange(size)))
            by_before = jax.tree.map(lambda x: x.swapaxes(0, 1), each)
            return self._merged(by_before, safe_log(shares.T)), smoothed

        by_row = jnp.append(rows.first[1:], True), found.after, found.before, ahead, pairs
        return jax.lax.scan(step, member(found.after, -1), by_row, reverse=True)[1], pairs.sum(2)

    def _pass(self, rows: Rows) -> Pass:
        self.require_targets(rows)
        regimes, first, size = self._regimes(), self._first_beliefs(), self.n_regimes

        def step(carry: tuple[Array, Belief], row: Any) -> tuple[tuple[Array, Belief], Pass]:
            (log_shares, beliefs), (values, present, begins, log_moves) = carry, row
            before = _where(begins, first, beliefs)
            pairs, log_densities = self._observed(regimes, before, values, present)
            log_joint = jnp.where(begins, 0, log_shares)[None] + log_moves + log_densities
            after, log_shares = self._merged(pairs, log_joint), _log_total(log_joint)
            total = _log_total(log_shares)
            return (log_shares - total, after), Pass(total, log_densities, before, after)

        if self.path_size * (1 if first.diffuse is None else len(rows.targets)) > KEPT_PER_ROW:
            step = jax.checkpoint(step)  # pyright: ignore[reportPrivateImportUsage]
        values = jnp.moveaxis(rows.targets[None] - self._offsets(rows.regressors), -1, 0)
        begins = rows.first | (np.arange(rows.length) == 0)
        by_row = values, rows.cells.T, begins, self._log_moves(rows, begins).astype(values.dtype)
        return jax.lax.scan(step, (jnp.zeros(size, values.dtype), first), by_row)[1]

    def _log_moves(
        self, rows: Rows, begins: Bool[Array, " time"]
    ) -> Float[Array, "time now before"]:
        """Where a sequence `begins`, each pair's probability; elsewhere that given the regime before."""
        size = self.n_regimes
        if size == 1:
            return jnp.zeros((rows.length, 1, 1))
        (exits, _), initial = self.dynamics_along(rows)
        moves, initial = exits[..., ::size, :].mT.reshape(-1, size**2), initial.reshape(-1, size**2)
        logs = self.allowing_known(safe_log(jnp.where(begins[:, None], initial, moves)), rows)
        return jnp.maximum(logs, IMPOSSIBLE).reshape(-1, size, size)

    # The parts of a step.

    def _observed(
        self,
        regimes: Regime,
        beliefs: Belief,
        values: Float[Array, "regime target"],
        present: Array,
    ) -> tuple[Belief, ByPair]:
        """For each pair of regimes, the belief after a row, and that row's log-density."""

        def observed(regime: Regime, values: Array, belief: Belief) -> tuple[Belief, Array]:
            return regime.observed(regime.moved(belief), values, present)

        return self._each_pair(observed, regimes, values, beliefs)

    def _merged(self, pairs: Belief, log_weights: ByPair) -> Belief:
        return over(gaussian.merged, self.n_regimes, pairs, jax.nn.softmax(log_weights, 1))

    def _each_pair(self, function: Callable[..., T], regimes: Regime, now: Any, before: Any) -> T:
        """`function(regime, its part of now, another regime's part of before)`, on the axes of a pair."""

        def of_regime(regime: Regime, own: Any) -> T:
            return over(lambda other: function(regime, own, other), self.n_regimes, before)

        return over(of_regime, self.n_regimes, regimes, now)

    def _regimes(self) -> Regime:
        def prepared(family: Any) -> tuple[System, PerTarget]:
            return jax.tree.map(jnp.asarray, (family.system(), family.log_density_if_unknown()))

        family: Any = jax.tree.map(
            lambda x: jnp.asarray(x) if eqx.is_array(x) else x, self.stacks[0]
        )
        return Regime(family, *self.each_regime(prepared))

    def _first_beliefs(self) -> Belief:
        return self.each_regime(lambda family: family.first_belief())

    def _offsets(self, regressors: Regressors) -> Float[Array, "regime target time"]:
        return jnp.asarray(self.each_regime(lambda family: family.output_at(regressors)))

    def _unpacked(self, memory: Float[Array, " memory"]) -> Belief:
        by_regime, size = memory.reshape(self.n_regimes, -1), self.size
        squares = by_regime[:, size:].reshape(self.n_regimes, -1, size, size)
        return Belief(by_regime[:, :size], *squares.swapaxes(0, 1))


def _moved(regime: Regime, _: None, belief: Belief) -> Belief:
    return regime.moved(belief)


def _packed(beliefs: Belief) -> Float[Array, " memory"]:
    return jnp.hstack([each.reshape(len(each), -1) for each in jax.tree.leaves(beliefs)]).ravel()


def _where(condition: Array, chosen: Belief, other: Belief) -> Belief:
    return jax.tree.map(lambda *each: jnp.where(condition, *each), chosen, other)


def _log_total(logs: Array) -> Array:
    """Along the last axis."""
    return logs[..., 0] if logs.shape[-1] == 1 else jax.nn.logsumexp(logs, -1)
