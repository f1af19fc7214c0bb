"""The filter and the smoother in one semiring, along a series or along its blocks side by side.

A step waits on the one before, so extra arithmetic inside it is nearly free, whereas `exp`, `log`
and extra passes over memory are not.

Blocks make a pass parallel in time. Each first multiplies its rows into one matrix. A scan of those
matrices, of logarithmic depth, then tells each block what lies before and after it (Särkkä and
García-Fernández, 2021). That is more arithmetic, but an accelerator or a vector unit does it all at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxhmm.chain.loops import LONG, scan
from jaxhmm.chain.semirings import BEST, IMPOSSIBLE, LOG, SCALED, Semiring, peak
from jaxhmm.chain.trellis import BEGINS, Chain, Trellis, Wiring
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import platform

# Enough to fill a CPU's vector unit, and few enough that a step stays in its first cache.
CPU_COUNTS = (128, 112, 96, 80, 64)

Products = Float[Array, "to regime block"]
Belief = Float[Array, "regime *block"]
Beliefs = Float[Array, "time regime *block"]
# Going backwards: the smoothed probabilities, the expected moves and openings so far, and any transpose
# of the transition.
_Carried = tuple[Belief, "_Sum", Belief, Array | None]


class Blocks(NamedTuple):
    """A `number` of blocks, on a new last axis, for `time` rows. One block needs no such axis."""

    time: int
    number: int

    @classmethod
    def of(cls, time: int) -> "Blocks":
        count = -(-time // time.bit_length())  # Then the two levels of the scan do equal work.
        if platform() == "cpu" and count > CPU_COUNTS[0]:
            count = min(CPU_COUNTS, key=lambda count: time % count > 0)  # Padding costs a copy.
        return cls(time, count)

    def fold(self, ring: Semiring, chain: Chain) -> tuple[Trellis, Float[Array, ""]]:
        """`chain.held_in(ring)`, cut into blocks."""
        rows, peaks = chain.padded(-self.time % self.number).held_in(ring)
        log_scale = peaks.sum()
        if self.number == 1:
            return rows, log_scale

        def fold(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(self.number, -1, *array.shape[1:]), 0, -1)

        transition = fold(rows.transition) if rows.varies else rows.transition[..., None]
        return Trellis(fold(rows.weights), transition, fold(rows.roles)), log_scale

    def unfold(self, array: Float[Array, "step ..."]) -> Float[Array, "time ..."]:
        if self.number == 1:
            return array
        return jnp.moveaxis(array, -1, 0).reshape(-1, *array.shape[1:-1])[: self.time]

    def sum(self, array: Array) -> Array:
        """The total over the blocks."""
        return array if self.number == 1 else array.sum(-1)

    def surroundings(self, ring: Semiring, chain: Trellis) -> tuple[Array, Array]:
        """Up to a factor, the filtered probabilities before each block, and the likelihood after it."""
        ones = jnp.full_like(chain.weights[0], ring.one)
        if self.number == 1:
            return ones, ones
        products = _products(ring, chain)
        past = _running_product(ring, products)
        future = _running_product(ring, products.swapaxes(0, 1)[..., ::-1])[..., ::-1]
        return jnp.hstack([ones[:, :1], past[:, :-1]]), jnp.hstack([future[:, 1:], ones[:, :1]])


def _products(ring: Semiring, chain: Trellis) -> Products:
    """The weight of crossing each block, from each regime before it to each at its end."""

    def step(product: Products, row: Trellis) -> tuple[Products, None]:
        moved = ring.move(product, row.transition[:, :, None])
        moved = jnp.where(row.is_cut[None, None], ring.total(product)[None], moved)
        return ring.times(moved, ring.over(row.weights, peak(peak(product))[None])[:, None]), None

    _, regimes, count = chain.weights.shape
    same = jnp.where(jnp.eye(regimes, dtype=bool), ring.one, ring.zero).astype(chain.weights.dtype)
    return _rescaled(ring, scan(step, same[..., None].repeat(count, 2), chain)[0])


def _running_product(ring: Semiring, products: Products) -> Float[Array, "to block"]:
    """The weight of ending each block in each regime, from any before the first (Hillis and Steele)."""
    count = products.shape[-1]

    def double(products: Products, span: Array) -> tuple[Products, None]:
        earlier = jnp.roll(products, span, -1)
        joined = _rescaled(ring, ring.move(earlier, products.swapaxes(0, 1)[:, :, None]))
        return jnp.where((jnp.arange(count) >= span)[None, None], joined, products), None

    products, _ = jax.lax.scan(double, products, 2 ** jnp.arange((count - 1).bit_length()))
    return ring.total(products.swapaxes(0, 1))


def _rescaled(ring: Semiring, products: Products) -> Products:
    return ring.over(products, peak(peak(products))[None, None])


class Filtered(NamedTuple):
    """`filtered[t]` is P(regime at t | observations up to t); `predicted[t]`, up to t - 1."""

    log_likelihood: Float[Array, ""]
    filtered: Float[Array, "time regime"]
    predicted: Float[Array, "time regime"]


class Smoothed(NamedTuple):
    """`smoothed[t]` is P(regime at t | all observations).

    `transition_counts[i, j]` is the expected number of moves from i to j. It keeps the time axis
    of a transition that has one.
    """

    log_likelihood: Float[Array, ""]
    smoothed: Float[Array, "time regime"]
    transition_counts: Float[Array, "*time regime regime"]


class _Forward(NamedTuple):
    """The forward pass over the `blocks` of a trellis."""

    log_likelihood: Float[Array, ""]
    blocks: Blocks
    trellis: Trellis  # Its weights are the filtered probabilities before each row.
    last: Belief  # Those after a block's last row,
    future: Belief  # and the likelihood of all that follows it.


def forward_step(
    ring: Semiring, wiring: Wiring, filtered: Belief, row: Trellis
) -> tuple[Belief, tuple[Belief, Array]]:
    """The filtered probabilities after one row; with those predicted for it, and its total weight."""
    predicted = jnp.where(row.is_cut, ring.one, wiring.move(ring, filtered, row.transition))
    joint = ring.times(predicted, row.weights)
    total = ring.total(joint)
    return ring.over(joint, total), (predicted, total)


def filter(
    ring: Semiring, chain: Chain, parallel: bool | None
) -> tuple[Float[Array, ""], Float[Array, "time regime"]]:
    """The log-likelihood, and the filtered probabilities as `ring` holds them."""
    total, blocks, trellis, last, _ = _forward(ring, chain, parallel)
    return total, blocks.unfold(jnp.concatenate([trellis.weights[1:], last[None]]))


def smooth(
    ring: Semiring, chain: Chain, parallel: bool | None
) -> tuple[Smoothed, Float[Array, " regime"]]:
    """With the expected number of sequences that begin in each regime."""
    total, blocks, trellis, last, future = _forward(ring, chain, parallel)
    end = ring.to_probability(ring.normalise(ring.times(last, future)))
    smoothed, moves, openings = _backward(ring, chain.wiring, trellis, end)
    moves = blocks.unfold(moves) if trellis.varies else blocks.sum(moves)
    return Smoothed(total, blocks.unfold(smoothed), moves), blocks.sum(openings)


def _blocks(ring: Semiring, chain: Chain, parallel: bool | None) -> Blocks:
    """Blocks multiply the work by about the number of regimes, and take longer to compile.

    On a CPU they fill the vector unit. From four regimes, multiplying their matrices costs what that saves.
    """
    time, regimes = chain.log_densities.shape
    if parallel is None:
        pays_on_cpu = ring is SCALED and time > LONG and regimes <= 3
        parallel = pays_on_cpu if platform() == "cpu" else regimes <= 16
    return Blocks.of(time) if parallel and chain.is_dense else Blocks(time, 1)


def _is_bulky(ring: Semiring, wiring: Wiring, chain: Trellis) -> bool:
    """Whether a step has more to do than to multiply by a matrix and normalise."""
    return ring is LOG or type(wiring) is not Wiring or chain.weights.dtype != jnp.float64


def _forward(ring: Semiring, chain: Chain, parallel: bool | None) -> _Forward:
    # A row is normalised by the next step, where the division runs beside the move and not before it.
    def step(joint: Belief, row: Trellis) -> tuple[Belief, tuple[Belief, Array]]:
        evidence = ring.total(joint)[None]
        predicted = ring.over(chain.wiring.move(ring, joint, row.transition), evidence)
        predicted = jnp.where(row.is_cut[None], ring.one, predicted)
        return ring.times(predicted, row.weights), (ring.over(joint, evidence), evidence)

    blocks = _blocks(ring, chain, parallel)
    trellis, log_scale = blocks.fold(ring, chain)
    past, future = blocks.surroundings(ring, trellis)
    bulky = _is_bulky(ring, chain.wiring, trellis)
    joint, (before, evidence) = scan(step, ring.normalise(past), trellis, unroll=True, bulky=bulky)
    total = ring.log_product(evidence) + ring.log_product(ring.total(joint)) + log_scale
    total = jnp.where(total < IMPOSSIBLE / 2, -jnp.inf, total)
    return _Forward(total, blocks, trellis._replace(weights=before), ring.normalise(joint), future)


def _backward(
    ring: Semiring, wiring: Wiring, chain: Trellis, end: Belief
) -> tuple[Beliefs, Array, Belief]:
    """The smoothed probabilities, the expected moves and the expected openings.

    `chain` has for weights the filtered probabilities before each row, and `end` is the last row's
    smoothed ones. The moves are summed over time, unless the transition varies.

    Each state hands its smoothed probability back in proportion to the flows that led into it. That
    never enlarges a probability, so this pass needs no logs, whatever the `ring`.
    """

    def step(carry: _Carried, row: Trellis) -> tuple[_Carried, tuple[Any, Any]]:
        smoothed, counts, openings, transposed = carry
        flows = ring.times(row.weights[:, None], row.transition)
        if ring is LOG:
            flows = jnp.exp(flows - wiring.onward(wiring.arriving(BEST, flows)))
        inflow = wiring.divisor(wiring.arriving(SCALED, flows))
        revision = SCALED.over(smoothed, jnp.where(row.is_cut[None], jnp.inf, inflow))
        moves = flows * wiring.onward(revision)  # P(i at t - 1, j at t | all)
        openings += jnp.where(row.roles[None] == BEGINS, smoothed, 0)
        if transposed is None:
            earlier = SCALED.total(moves.swapaxes(0, 1))
        else:
            earlier = row.weights * SCALED.move(revision, transposed)
        earlier = jnp.where(row.is_cut[None], ring.to_probability(row.weights), earlier)
        if earlier.dtype != jnp.float64:  # Rounding would slowly move their sum away from one.
            earlier = SCALED.normalise(earlier)
        if chain.varies:
            return (earlier, counts, openings, transposed), (smoothed, moves)
        return (earlier, counts.add(moves), openings, transposed), (smoothed, None)

    # XLA vectorises a sum over the first axis, and not one over the last. The barrier keeps the transpose.
    transposed = None
    if ring is SCALED and type(wiring) is Wiring and not chain.varies:
        transposed = jax.lax.optimization_barrier(chain.transition.swapaxes(0, 1))
    counts = _Sum.zeros((*chain.moves_shape, *end.shape[1:]), end.dtype)
    carry = end, counts, jnp.zeros_like(end), transposed
    bulky = _is_bulky(ring, wiring, chain)
    (_, counts, openings, _), (smoothed, moves) = scan(
        step, carry, chain, reverse=True, bulky=bulky
    )
    return smoothed, moves if chain.varies else counts.value, openings


class _Sum(NamedTuple):
    """A running sum. In float32 it is Kahan's, or a million terms would spoil the third digit."""

    value: Array
    excess: Array | None

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: jnp.dtype) -> "_Sum":
        zeros = jnp.zeros(shape, dtype)
        return cls(zeros, None if dtype == jnp.float64 else zeros)

    def add(self, term: Array) -> "_Sum":
        if self.excess is None:
            return _Sum(self.value + term, None)
        term = term - self.excess
        value = self.value + term
        return _Sum(value, (value - self.value) - term)
