"""The forward and backward passes as `lax.scan`, one row after another.

Arrays are held in a semiring. A step waits on the one before, so extra arithmetic inside it is
nearly free, whereas `exp`, `log` and extra passes over memory are not.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxhmm.arrays import Array
from jaxhmm.chain.loops import as_one_kernel
from jaxhmm.chain.semirings import Semiring

Row = tuple[Array, Array, Array | None]


def forward(
    ring: Semiring,
    weights: Float[Array, "time regime"],
    transition: Float[Array, "*time regime regime"],
    first: Bool[Array, " time"],
) -> tuple[Float[Array, "time regime"], Float[Array, " time"]]:
    """The filtered probabilities, and the evidence: each row's density given the rows before."""

    def loop(weights: Array, transition: Array, first: Array) -> tuple[Array, Array]:
        def step(filtered: Array, row: Row) -> tuple[Array, tuple[Array, Array]]:
            weight, begins, moves = row
            predicted = ring.move(filtered, transition if moves is None else moves)
            joint = ring.times(jnp.where(begins, ring.one, predicted), weight)
            evidence = ring.total(joint, 0)
            filtered = ring.over(joint, evidence)
            return filtered, (filtered, evidence)

        rows = (weights, first, transition if transition.ndim == 3 else None)
        return jax.lax.scan(
            step, jnp.full_like(weights[0], ring.one), rows, unroll=_unroll(weights)
        )[1]

    return as_one_kernel(loop)(weights, transition, first)


def backward(
    ring: Semiring,
    filtered: Float[Array, "time regime"],
    transition: Float[Array, "*time regime regime"],
    last: Bool[Array, " time"],
) -> tuple[Float[Array, "time regime"], Float[Array, "time regime"]]:
    """The smoothed probabilities, and the revision: smoothed over predicted, at the next row.

    Here `transition[t]` drives the move out of t, and `last[t]` says that a sequence ends at t.
    """

    def loop(filtered: Array, transition: Array, last: Array) -> tuple[Array, Array]:
        transposed = transition.mT

        def step(smoothed: Array, row: Row) -> tuple[Array, tuple[Array, Array]]:
            current, ends, moves = row
            forth, back = (transition, transposed) if moves is None else (moves, moves.T)
            revision = jnp.where(ends, ring.zero, ring.over(smoothed, ring.move(current, forth)))
            smoothed = ring.times(current, jnp.where(ends, ring.one, ring.move(revision, back)))
            return smoothed, (smoothed, revision)

        rows = (filtered, last, transition if transition.ndim == 3 else None)
        return jax.lax.scan(step, filtered[-1], rows, reverse=True, unroll=_unroll(filtered))[1]

    return as_one_kernel(loop)(filtered, transition, last)


def _unroll(weights: Float[Array, "time regime"]) -> int:
    """With few regimes the loop's own upkeep counts; on a long series that is worth more code.

    Steps left over after the loop break JAX 0.10's compiler inside one kernel, so there are none.
    """
    time, regimes = weights.shape
    return 4 if time > 8192 and time % 4 == 0 and regimes <= 4 else 1
