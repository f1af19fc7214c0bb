"""Transition probabilities that are a softmax: of constants in a `Table`, or of inputs in a `Logit`."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.chain.semirings import IMPOSSIBLE
from jaxhmm.data.known import allowed_by
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.additive import Additive
from jaxhmm.models.experts.base import Expert, ExpertOrModule, count_inputs
from jaxhmm.models.experts.layers import MLP, Linear, as_expert, layers_of
from jaxhmm.models.transitions.base import Drivers, Matrix, Transition, varies_in_time
from jaxhmm.models.transitions.rates import Rates
from jaxhmm.models.values import Affine, Numeric, Rng, disturbed, evolve
from jaxhmm.support.arrays import Array, as_floats, mean_of, namespace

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

    def normalise(self, logits: Matrix) -> Matrix:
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

    def to_logits(self, probabilities: Array) -> Float[Array, "row regime"]:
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

    def __init__(self, probabilities: Numeric, what: str = "transition matrix"):
        matrix = as_floats(probabilities)
        known = np.full(matrix.shape, np.nan)
        if isinstance(matrix, np.ndarray):
            _require_probabilities(matrix, what)
            known[matrix == 0] = 0
        self.pins = _as_pins(known)
        self.logits = self.to_logits(matrix)

    def __call__(self, drivers: Drivers | None = None) -> Float[Array, "row regime"]:
        return self.normalise(self.logits)

    def start(self, probabilities: Array, rng: Rng | None = None) -> Self:
        return evolve(self, logits=self.to_logits(probabilities))

    def pin(self, values: dict[tuple[int, int], float]) -> Self:
        return self.with_pins(values).start(np.asarray(self()))

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        probabilities = self()[np.ix_(rows, columns)]
        return self.with_permuted_pins(rows, columns).start(probabilities)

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
    if isinstance(transition, Softmax | Rates):
        return transition.known
    return np.full((regimes, regimes), np.nan)


def sticky(regimes: int, stay: float | np.ndarray = 0.9) -> Float[np.ndarray, "regime regime"]:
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
        hint = " Its columns do: transpose it, so that a row is the regime left."
        hint = hint if np.allclose(rows.sum(0), 1, atol=1e-4) else ""
        raise ValueError(f"Each row of the {what} must sum to one, not to {rows.sum(1)}.{hint}")


class Logit(Softmax):
    """`transition[t] = softmax(network(covariates[t]))`, row by row. It drives the move into t.

    `network` has regimes² outputs, the logits of the matrix in row order. For a `Linear` or an `MLP`,
    estimators hold the diagonal's logits, so the others are log-odds against staying. It may also be an
    `Expert` of your own, or any Equinox module from one row of inputs to those logits.
    """

    network: Expert

    def __init__(self, network: ExpertOrModule):
        if not callable(network):
            raise ValueError(
                "Logit needs an expert or module, with one output per pair of regimes."
            )
        self.network = as_expert(network)
        outputs = self.network.count_outputs() or 0  # A module's are known once the regimes are.
        if (regimes := math.isqrt(outputs)) ** 2 != outputs:
            raise ValueError(f"Logit needs one output per pair of regimes, and not {outputs}.")
        self.pins = ((None,) * regimes,) * regimes

    def __call__(self, drivers: Float[Array, "covariate *time"]) -> Matrix:
        logits = self.network(drivers).T
        regimes = len(self.pins) or math.isqrt(logits.shape[-1])
        if logits.shape[-1] != regimes**2:
            raise ValueError(
                f"The Logit's network gives {logits.shape[-1]} output(s), but {regimes} regimes need "
                f"{regimes**2}: one for each pair."
            )
        logits = logits.reshape(*logits.shape[:-1], regimes, regimes)
        return self.for_regimes(regimes).normalise(logits)

    def for_regimes(self, regimes: int) -> Self:
        """With so many regimes, if its network did not say how many there are."""
        return self if self.pins else evolve(self, pins=((None,) * regimes,) * regimes)

    def count_inputs(self) -> int | None:
        return count_inputs(self.network)

    def start(self, probabilities: np.ndarray, rng: Rng) -> Self:
        """Mild random effects around a constant matrix."""
        if isinstance(self.network, Additive):
            line: Any = evolve(self, network=self.network.line).start(probabilities, rng).network
            return evolve(self, network=self.network.with_outputs(np.zeros_like).with_line(line))
        if not isinstance(self.network, Linear | MLP):
            return disturbed(self, rng)
        *hidden, last = layers_of(self.network)
        hidden = [
            Linear(rng.normal(size=w.shape) / np.sqrt(w.shape[1]), rng.normal(size=len(w)))
            for w in (layer.weight for layer in hidden)
        ]
        effects = rng.choice([0.1, 1]) * rng.normal(size=last.weight.shape)
        last = Linear(effects * ~self.held.reshape(-1, 1), self.to_logits(probabilities).ravel())
        blank = self.network.with_outputs(np.zeros_like)
        return evolve(self, network=evolve(blank, layers=(*hidden, last)) if hidden else last)

    def pin(self, values: dict[tuple[int, int], float]) -> Self:
        pinned = self.with_pins(values)
        if not isinstance(self.network, Linear | MLP | Additive):
            return pinned
        regimes = len(self.pins)
        reference = np.repeat(np.arange(regimes) * regimes + pinned.references, regimes)
        free = ~pinned.held.ravel()
        return pinned._with_outputs(lambda rows: (rows - rows[reference]) * free[:, None])

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self | None:
        if not isinstance(self.network, Linear | MLP | Additive):
            return None
        order = (rows[:, None] * len(columns) + columns).ravel()
        moved = self.with_permuted_pins(rows, columns)
        return moved._with_outputs(lambda each: each[order]).pin({})

    def describe(self, entries: Sequence[str], drivers: Sequence[str]) -> list[Parameter]:
        outputs = [f"logit{entry[1:]}" for entry in entries]
        held = tuple(itertools.compress(outputs, self.held.ravel()))

        def of_chain(p: Parameter) -> Parameter:
            if p.name.endswith(held):
                return p._replace(is_held=True, prior=None, is_coefficient=False)
            return p if "logit[" in p.name else p._replace(name=f"transition:{p.name}")

        return list(map(of_chain, self.network.describe(drivers, outputs)))

    def rescale(self, drivers: Affine) -> Self:
        same = Affine.identity(len(self.pins) ** 2)
        return evolve(self, network=self.network.rescale(drivers, same))

    def _with_outputs(self, change: Callable[[Array], Array]) -> Self:
        return evolve(self, network=self.network.with_outputs(change))  # pyright: ignore


def matrices_with_gaps(
    transition: Transition,
    drivers: Drivers,
    known: Int[Array, " time"] | None = None,
    entries: Int[Array, " time"] | None = None,
) -> Matrix:
    """`transition(drivers)`, where a move that lacks an input says nothing of the parameters.

    Such a move is equally likely to lead to each regime that it can reach. If the row's regime is `known`,
    that is taken as given, and so the move adds nothing to the likelihood. `known` and `entries` are as in
    `Rows`.
    """
    if not varies_in_time(transition):
        return transition(drivers)
    is_missing = jnp.isnan(drivers)
    # The matrices at these stand-ins are thrown away, but their derivatives must be finite.
    filled = jnp.where(is_missing, mean_of(drivers, 1, keepdims=True), drivers)
    matrices = transition(filled, entries) if isinstance(transition, Rates) else transition(filled)
    if matrices.ndim == 2:
        return matrices
    regimes = matrices.shape[-1]
    # The probabilities that are not fixed share what is left of their row.
    is_free = np.isnan(fixed := known_moves(transition, regimes))
    shares = (1 - np.nansum(fixed, 1)) / is_free.sum(1).clip(1)
    blind = jnp.asarray(np.where(is_free, shares[:, None], fixed), matrices.dtype)[None]
    if known is not None:
        given = jnp.where(allowed_by(known, np.arange(regimes))[:, None], blind, 0)
        total = given.sum(2, keepdims=True)
        blind = jnp.where(total > 0, given / jnp.where(total > 0, total, 1), blind)
    return jnp.where(is_missing.any(0)[:, None, None], blind, matrices)
