"""Constant transition probabilities, and the softmax that covariates can drive too."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.chain.semirings import IMPOSSIBLE
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.transitions.base import Transition
from jaxhmm.models.transitions.rates import Rates
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, as_floats, namespace

# For each row, the probabilities that are known, and None for those to estimate.
Pins = tuple[tuple[float | None, ...], ...]


class Softmax(Transition):
    """Rows of probabilities, each the softmax of logits.

    Pinned entries have their given value, and the others share what is left. Of those, one is the
    reference and its logit is held: the diagonal entry where it can be.
    """

    pins: Pins = eqx.field(static=True)

    @property
    def known(self) -> Float[np.ndarray, "row regime"]:
        """The pinned probabilities, with NaN for the others."""
        return np.array(self.pins, float)

    @property
    def references(self) -> np.ndarray:
        return _roles(self.pins)[0]

    @property
    def held(self) -> Bool[np.ndarray, "row regime"]:
        return _roles(self.pins)[1]

    def normalise(
        self, logits: Float[Array, "*time row regime"]
    ) -> Float[Array, "*time row regime"]:
        xp, known = namespace(logits), self.known[(None,) * (logits.ndim - 2)]
        free = np.isnan(known)
        if not free.all():
            logits = xp.where(free, logits, IMPOSSIBLE)
        weights = xp.exp(logits - logits.max(-1, keepdims=True))
        shares = weights / weights.sum(-1, keepdims=True)
        if free.all():
            return shares
        left = (1 - np.nansum(known, -1, keepdims=True)).clip(0)
        return xp.where(free, left.astype(shares.dtype) * shares, known.astype(shares.dtype))

    def to_logits(self, probabilities: Any) -> Float[Array, "row regime"]:
        """Logits for probabilities, or for any weights in proportion to them."""
        xp = namespace(probabilities)
        logs = xp.log(xp.maximum(probabilities, np.finfo(probabilities.dtype).tiny))
        return xp.where(self.held, 0, logs - logs[np.arange(len(logs)), self.references][:, None])

    def with_permuted_pins(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        return evolve(self, pins=_as_pins(self.known[np.ix_(rows, columns)]))

    def with_pins(self, values: dict[tuple[int, int], float]) -> Self:
        known = self.known
        for entry, value in values.items():
            known[entry] = value
        for row, entries in enumerate(known):
            total, complete = np.nansum(entries), not np.isnan(entries).any()
            if (entries < 0).any() or total > 1 + 1e-9 or (complete and total < 1 - 1e-9):
                raise ValueError(
                    f"The fixed probabilities {entries} of row {row} cannot sum to one."
                )
            if total > 1 - 1e-9:
                entries[:] = np.nan_to_num(entries)
        return evolve(self, pins=_as_pins(known))


class Table(Softmax):
    """A constant matrix of probabilities. Its zeros are structural: no estimator changes them."""

    logits: Float[Array, "row regime"]

    def __init__(self, probabilities: Any, what: str = "transition matrix"):
        probabilities = as_floats(probabilities)
        known = np.full(probabilities.shape, np.nan)
        if isinstance(probabilities, np.ndarray):
            _require_probabilities(probabilities, what)
            known[probabilities == 0] = 0
        self.pins = _as_pins(known)
        self.logits = self.to_logits(probabilities)

    def __call__(self, drivers: Any = None) -> Float[Array, "row regime"]:
        return self.normalise(self.logits)

    def start(self, probabilities: np.ndarray, rng: Any = None) -> Self:
        return evolve(self, logits=self.to_logits(probabilities))

    def pin(self, values: dict[tuple[int, int], float]) -> Self:
        return self.with_pins(values).start(np.asarray(self()))

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        return self.with_permuted_pins(rows, columns).start(
            np.asarray(self())[np.ix_(rows, columns)]
        )

    def describe(self, entries: Sequence[str], drivers: Sequence[str] = ()) -> list[Parameter]:
        held = self.held.ravel()
        return [Parameter(name, "logit", is_held=bool(held[i])) for i, name in enumerate(entries)]

    def count_inputs(self) -> int:
        return 0

    def natural(self) -> Self:
        """The same tree, holding the probabilities that `describe` names."""
        return evolve(self, logits=self())


def blended(start: Table, share: Float[Array, " time"]) -> Float[Array, "time regime"]:
    """An initial distribution with each `share` of it spread evenly. Fixed probabilities stay fixed."""
    known = start()
    weights = (1 - share[:, None]) * known + share[:, None] / known.shape[1]
    return start.normalise(jnp.log(weights + jnp.finfo(weights.dtype).tiny)[:, None])[:, 0]


def is_table(transition: Transition) -> bool:
    """Whether it is one matrix of free probabilities, whose estimate follows from the counts of moves."""
    return isinstance(transition, Table)


def known_moves(transition: Transition, regimes: int) -> Float[np.ndarray, "regime regime"]:
    """The probabilities that are fixed, with NaN for the others."""
    return (
        transition.known
        if isinstance(transition, Softmax | Rates)
        else np.full((regimes, regimes), np.nan)
    )


def sticky(regimes: int, stay: Any = 0.9) -> Float[np.ndarray, "regime regime"]:
    """The transition matrix that stays with probability `stay`, and else moves anywhere."""
    if regimes == 1:
        return np.ones((1, 1))
    stay = np.reshape(stay, (-1, 1))
    return np.where(np.eye(regimes, dtype=bool), stay, (1 - stay) / (regimes - 1))


@lru_cache(maxsize=256)
def _roles(pins: Pins) -> tuple[np.ndarray, np.ndarray]:
    """Each row's reference, and which entries are no parameters."""
    free = np.isnan(np.array(pins, float))
    # JAX remembers the type that it first gave this array, so that must suit both precisions.
    references = (free * (1 + np.eye(*free.shape))).argmax(1).astype(np.int32)
    held = ~free | (np.arange(free.shape[1]) == references[:, None])
    references.flags.writeable = held.flags.writeable = False
    return references, held


def _as_pins(known: np.ndarray) -> Pins:
    return tuple(tuple(None if np.isnan(p) else float(p) for p in row) for row in known)


def _require_probabilities(rows: np.ndarray, what: str) -> None:
    if not (rows >= 0).all():
        raise ValueError(f"The {what} has an entry that is not a probability: {rows.tolist()}.")
    if not np.allclose(rows.sum(1), 1, atol=1e-4):
        transposed = np.allclose(rows.sum(0), 1, atol=1e-4)
        hint = " Its columns do: transpose it, so that a row is the regime left." * transposed
        raise ValueError(f"Each row of the {what} must sum to one, not to {rows.sum(1)}.{hint}")
