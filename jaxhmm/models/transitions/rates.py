"""A chain in continuous time, seen at irregular times."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self, TypeGuard

import equinox as eqx
import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float, Int

from jaxhmm.data.columns import Exactness
from jaxhmm.data.known import ENTRY, UNTOLD
from jaxhmm.models.declarations import INTERCEPT, Parameter, parameter
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.layers import Linear
from jaxhmm.models.transitions.base import Drivers, Transition
from jaxhmm.models.values import Affine, Numeric, Rng, Value, evolve, frozen
from jaxhmm.support.arrays import Array, namespace

Matrices = Float[Array, "regime regime #time"]
# The exponential's series has so many terms. They give eleven digits while the greatest rate of leaving,
# times the gap, is within its reach. Where the rows share their rates, terms cost far less than squarings.
SHORT_SERIES, LONG_SERIES = (15, 1), (52, 16)
# For longer gaps it is then squared, in nested loops of these lengths, which reach the largest float.
# A gradient stores a matrix for each row and each turn of a loop, and nothing for a loop that is not run.
LOOPS = 1, 11, 10, 10


class Exact(Value):
    """The `regimes` whose time of entry is known. `in_target` is as in `Exactness`.

    Regimes that are `silent` absorb and have no values of the targets, as death has no measurements, and they
    need not be exact. A unit of the gaps is `time_unit` of the user's, per which the density of an entry is
    taken.
    """

    regimes: tuple[int, ...] = eqx.field(static=True)
    in_target: bool = eqx.field(static=True)
    silent: tuple[int, ...] = eqx.field(static=True)
    time_unit: Float[Array, ""] = frozen()


class Rates(Transition):
    """The matrix between two rows is `expm(Q * gap)`, where `Q[i, j] = exp(log_rates[i, j] + effects(z))`.

    The gap is the last of the transition inputs, plus `gap_shift`, and z are the others. `effects` is a
    linear expert with an output for each pair of regimes, and no bias. Only the `allowed` moves have a rate.
    """

    log_rates: Float[Array, "regime regime"] = parameter("q", transform="log")
    effects: Linear | Additive = eqx.field(kw_only=True)
    gap_shift: Float[Array, ""] = frozen()
    allowed: tuple[tuple[bool, ...], ...] = eqx.field(static=True, kw_only=True)
    exact: Exact | None = eqx.field(default=None, kw_only=True)

    def __init__(self, rates: Numeric, effects: Any):
        self.exact = None
        rates = np.asarray(rates, float)
        size = math.isqrt(len(effects.bias))
        is_move = ~np.eye(size, dtype=bool)
        if rates.shape != (size, size) or not (rates[is_move] >= 0).all():
            raise ValueError(
                f"With continuous_time, transition= is a {size} by {size} matrix of rates, which are zero or "
                f"more off its diagonal, unlike {rates.tolist()}."
            )
        is_allowed = (rates > 0) & is_move
        self.log_rates = np.log(np.where(is_allowed, rates, 1))
        self.effects, self.gap_shift, self.allowed = effects, np.zeros(()), _as_tuples(is_allowed)

    def __call__(
        self, drivers: Drivers, entries: Int[Array, " time"] | None = None
    ) -> Float[Array, "time regime regime"]:
        """Given the `entries` of `Rows`, the matrices are the terms of the likelihood, and do not sum to one.

        That of an entry is its density: the sum, over the regimes m in which the gap may have ended, of
        P(m, with no entry on the way) times the rate from m.
        """
        xp, rates, gaps = namespace(self, drivers), self.rates(drivers), self.gaps(drivers)
        found = exponential(rates, gaps)
        if entries is not None and self.exact is not None:
            told = entries[None, None]
            # No path comes back from an absorbing regime, so only the others need to be barred.
            if passing := [k for k in self.exact.regimes if k not in self.absorbing]:
                barred = exponential(stopped_at(rates, passing), gaps)[: len(rates), : len(rates)]
                found = xp.where(told == UNTOLD, found, barred)
            found = xp.where(told == ENTRY, _product(found, rates) / self.exact.time_unit, found)
        return xp.moveaxis(found, 2, 0)

    def gaps(self, drivers: Drivers) -> Float[Array, " time"]:
        gaps = drivers[-1] + self.gap_shift
        # A row of padding has no gap, but its matrix must still have a stationary distribution.
        return namespace(gaps).where(gaps > 0, gaps, 1)

    def logs(self, drivers: Drivers) -> Matrices:
        """The log of each rate. Those of moves that are not allowed mean nothing."""
        if len(drivers) == 1:
            return self.log_rates[..., None]
        effects = self.effects(drivers[:-1]).reshape(*self.log_rates.shape, -1)
        return self.log_rates[..., None] + effects

    def rates(self, drivers: Drivers) -> Matrices:
        """Those of the moves, with zeros on the diagonal."""
        logs = self.logs(drivers)
        return namespace(logs).exp(logs) * np.array(self.allowed, logs.dtype)[..., None]

    @property
    def known(self) -> Float[np.ndarray, "regime regime"]:
        """The probabilities that are the same after any gap, with NaN for the others."""
        can_reach = reachable(self._is_free)
        return np.where(can_reach & (can_reach.sum(1, keepdims=True) > 1), np.nan, can_reach)

    @property
    def absorbing(self) -> tuple[int, ...]:
        return tuple(k for k, exits in enumerate(self.allowed) if not any(exits))

    def count_inputs(self) -> int:
        return self.effects.weight.shape[-1] + 1

    def start(self, probabilities: np.ndarray, rng: Rng) -> Self:
        """The rates that make about those moves within a usual gap."""
        shares = probabilities / probabilities.sum(1, keepdims=True)
        rates = shares.clip(0.01) / (float(self.gap_shift) or 1)
        effects = self.effects.with_outputs(np.zeros_like)
        return evolve(self, log_rates=np.log(rates) * self._is_free, effects=effects)

    def rescale(self, drivers: Affine) -> Self:
        xp = namespace(self, drivers)
        shift, scale = drivers.of(-1)
        effects = self.effects.rescale(drivers.of(slice(-1)), Affine.identity(self.log_rates.size))
        moved = effects.bias.reshape(self.log_rates.shape) + namespace(drivers).log(scale)
        return evolve(
            self,
            log_rates=self.log_rates + moved * self._is_free,
            effects=evolve(effects, bias=0 * effects.bias),
            gap_shift=xp.asarray((self.gap_shift + shift) / scale),
            exact=self.exact
            and evolve(self.exact, time_unit=xp.asarray(self.exact.time_unit * scale)),
        )

    def describe(self, entries: Sequence[str], drivers: Sequence[str]) -> list[Parameter]:
        names, is_free = [f"q{entry[1:]}" for entry in entries], self._is_free.ravel()
        rates = [
            Parameter(name, "log", group=INTERCEPT, is_held=not own, normal=(-2.0, 3.0))
            for name, own in zip(names, is_free, strict=True)
        ]
        held = tuple(rate.name for rate in rates if rate.is_held)
        return rates + [
            p._replace(is_held=True, prior=None, is_coefficient=False, group=None)
            if p.group == INTERCEPT or p.name.endswith(held)
            else p
            for p in self.effects.describe(drivers[:-1], [f"log {name}" for name in names])
        ]

    def pin(self, values: dict[tuple[int, int], float]) -> Self:
        """With the rates of these moves at zero."""
        is_free = self._is_free
        for entry in values:
            is_free[entry] = False
        effects = self.effects.with_outputs(lambda rows: rows * is_free.reshape(-1, 1))
        log_rates = self.log_rates * is_free
        return evolve(self, log_rates=log_rates, effects=effects, allowed=_as_tuples(is_free))

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        at, order = np.ix_(rows, columns), (rows[:, None] * len(columns) + columns).ravel()
        effects = self.effects.with_outputs(lambda each: each[order])
        allowed = _as_tuples(self._is_free[at])
        moved = evolve(self, log_rates=self.log_rates[at], effects=effects, allowed=allowed)
        if (exact := self.exact) is None:
            return moved
        regimes, silent = (
            tuple(np.flatnonzero(np.isin(rows, own)).tolist())
            for own in (exact.regimes, exact.silent)
        )
        return evolve(moved, exact=evolve(exact, regimes=regimes, silent=silent))

    @property
    def _is_free(self) -> Bool[np.ndarray, "regime regime"]:
        return np.array(self.allowed)


def is_continuous(transition: Transition) -> TypeGuard[Rates]:
    return isinstance(transition, Rates)


def exactness(transition: Transition) -> Exactness | None:
    """What a design must be asked, if some regimes have exact times of entry, or are silent."""
    if not isinstance(transition, Rates) or (exact := transition.exact) is None:
        return None
    final = tuple(k for k in transition.absorbing if k in exact.regimes + exact.silent)
    return Exactness(exact.regimes, final, exact.in_target)


def silent_regimes(transition: Transition) -> tuple[int, ...]:
    """Those in which the targets have no values."""
    return transition.exact.silent if isinstance(transition, Rates) and transition.exact else ()


def reachable(allowed: Bool[np.ndarray, "regime regime"]) -> Bool[np.ndarray, "regime regime"]:
    """Whether some number of those moves, or none, leads from each regime to each."""
    return np.linalg.matrix_power(allowed | np.eye(len(allowed), dtype=bool), len(allowed))


def stopped_at(rates: Matrices, regimes: Sequence[int]) -> Matrices:
    """The rates of a chain that stops on entering any of these `regimes`, in one further state for each."""
    xp, is_stop = namespace(rates), np.isin(np.arange(len(rates)), regimes)[None, :, None]
    moves = xp.concatenate([xp.where(is_stop, 0, rates), rates[:, np.array(regimes, int)]], 1)
    return xp.pad(moves, [(0, len(regimes)), (0, 0), (0, 0)])


def _as_tuples(flags: np.ndarray) -> tuple[tuple[bool, ...], ...]:
    return tuple(map(tuple, flags.tolist()))


def exponential(rates: Matrices, gaps: Float[Array, " time"]) -> Matrices:
    """By uniformisation and squaring. Every term is positive, so a move that cannot be made is exactly zero.

    `jax.scipy.linalg.expm` would solve a linear system for each row, and leave rounding error in those zeros.
    """
    xp, same = namespace(rates, gaps), np.eye(len(rates), dtype=rates.dtype)[..., None]
    leaving = rates.sum(1, keepdims=True)
    # The result is the same at any pace that is as fast as every regime's.
    pace = leaving.max(0, keepdims=True) + 1e-30
    pace = pace if xp is np else jax.lax.stop_gradient(pace)
    jumps = same + (rates - same * leaving) / pace
    doublings = xp.log2(pace) + xp.log2(gaps[None, None])
    terms, reach = LONG_SERIES if rates.shape[-1] == 1 else SHORT_SERIES
    halvings = xp.ceil(xp.nan_to_num(doublings - math.log2(reach), posinf=0)).clip(0)
    counts = np.arange(terms, dtype=rates.dtype)
    log_factorials = np.log(counts.clip(1)).cumsum()[:, None]
    logs = counts[:, None] * math.log(2) * (doublings - halvings)[0] - log_factorials
    chances = xp.exp(logs)
    powers = _powers(jumps, same, terms)
    if powers.shape[-1] == 1:
        series = xp.tensordot(powers[..., 0], chances, (0, 0))
    else:
        series = (powers * chances[:, None, None]).sum(0)
    return _squared(series / series.sum(1, keepdims=True), halvings)


def _powers(
    jumps: Matrices, same: Matrices, terms: int
) -> Float[Array, "term regime regime #time"]:
    first = same + 0 * jumps
    if namespace(jumps) is np:
        return np.array([*itertools.accumulate([jumps] * (terms - 1), _product, initial=first)])
    return jax.lax.scan(lambda power, _: (_product(power, jumps), power), first, length=terms)[1]


def square(matrices: Matrices) -> Matrices:
    """The rows keep a sum of one, or its error would double each time and swamp the slow moves."""
    product = _product(matrices, matrices)
    return product / product.sum(1, keepdims=True)


def _squared(matrices: Matrices, times: Float[Array, "1 1 time"]) -> Matrices:
    """Each matrix, squared its own number of `times`."""
    xp = namespace(matrices, times)

    def once(matrices: Matrices, number: Array | int) -> Matrices:
        return xp.where(number < times, square(matrices), matrices)

    if xp is np:
        return functools.reduce(once, range(int(times.max(initial=0))), matrices)
    most = _greatest(jax.lax.stop_gradient(times).astype(np.int32))

    def nested(loops: Sequence[int], matrices: Matrices, first: Array | int) -> Matrices:
        if not loops:
            return once(matrices, first)
        inner = jax.checkpoint(functools.partial(nested, loops[1:]))

        def if_needed(matrices: Matrices, number: Array) -> tuple[Matrices, None]:
            return jax.lax.cond(number < most, inner, lambda same, _: same, matrices, number), None

        numbers = first + math.prod(loops[1:]) * np.arange(loops[0], dtype=np.int32)
        return jax.lax.scan(if_needed, matrices, numbers)[0]

    return nested(LOOPS, matrices, 0)


@custom_vmap
def _greatest(numbers: Int[Array, "..."]) -> Int[Array, ""]:
    """Taken over any `vmap` too, under which a `cond` on it would otherwise run both its branches."""
    return numbers.max()


_greatest.def_vmap(lambda _, __, numbers: (_greatest(numbers), False))


def _product(first: Matrices, second: Matrices) -> Matrices:
    """With time on the last axis, XLA vectorises this sum."""
    return sum(first[:, k, None] * second[None, k] for k in range(len(first)))  # pyright: ignore
