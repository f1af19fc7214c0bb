"""A model with random effects, taken apart: its population, and the sequences that depart from that.

`SequenceLosses` gives minus the log-likelihood of each sequence under parameters of its own, with three
orders of derivatives. Sequences are padded to one length, and run a few at a time, so one program serves any
number of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxhmm.data.rows import Rows, padded_length
from jaxhmm.models.experts.base import biases, connections_of
from jaxhmm.models.filters.base import Passes, Steps
from jaxhmm.models.switching import Switching, varies_by_sequence, with_source
from jaxhmm.models.values import count, evolve, flatten, member, positions, unflatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled, side_by_side
from jaxhmm.support.limits import require_memory

T = TypeVar("T")
# A call takes at most so many sequences, and about so many of their rows times the directions.
LANES, CELLS = 32, 1 << 16
# The points at which one sequence is evaluated go in blocks of so many, which share its rows. Those calls
# are often part empty, so they are smaller: at most so many blocks, and about so many rows of points.
BLOCK, BLOCKS, BLOCK_CELLS = 8, 128, 1 << 14
Values = Float[np.ndarray, "sequence parameter"]
Directions = Float[np.ndarray, "parameter direction"]


def population(model: Switching, free_curves: range = range(0)) -> Switching:
    """`model` with no random effects. The coefficients of its splines stay fixed, but for `free_curves`."""
    if model.effects is None:
        return model
    plain = evolve(model, effects=None)
    source = np.array(model.source or range(count(model)))[: count(plain)]
    for places in (each for number in free_curves for each in model.effects.places[number]):
        source[list(places)] = places[0]
    return with_source(plain, source)


def departures(model: Switching) -> tuple[Directions, Float[Array, " direction"]]:
    """How each departure of a sequence moves the population's parameters, and its standard deviation."""
    assert model.effects is not None
    size = count(model) - len(model.effects.names)
    directions, owners = model.effects.directions(model.effects.of_sequences, size)
    return directions, model.effects.spreads[owners]


def new_individual(model: Switching, key: PRNGKeyArray) -> tuple[Switching, PRNGKeyArray]:
    """The model of one sequence, drawn from the population; and a key for the rest."""
    if not varies_by_sequence(model):
        return model, key
    directions, spreads = departures(model)
    own, key = jax.random.split(key)
    moves = directions @ (spreads * jax.random.normal(own, spreads.shape))
    return unflatten(population(model), flatten(population(model)) + moves), key


def level_effects(model: Switching) -> Float[np.ndarray, " departure"]:
    """One for each departure that moves the level of one of several regimes, and otherwise zero."""
    is_level = np.zeros(count(population(model)))
    for regime in positions(model).regimes if model.n_regimes > 1 else ():
        connections = connections_of(regime.expert)
        last = max((each.target for each in connections), default=0)
        if (places := biases(connections, last)) is not None:
            is_level[places] = 1
    return (is_level @ departures(model)[0]).clip(max=1)


class Slopes(NamedTuple):
    """Each sequence's loss, its gradient, and its Hessian times some directions."""

    loss: Float[np.ndarray, " sequence"]
    gradient: Values
    bends: Float[np.ndarray, "sequence direction parameter"]


@dataclass(frozen=True)
class SequenceLosses:
    """`model` lends its shape. The arrays of `rows` have a first axis of sequences."""

    model: Switching
    rows: Rows

    @classmethod
    def of(cls, model: Switching, rows: Rows, apart: bool = True) -> "SequenceLosses":
        """Unless they are kept `apart`, all the rows count as one sequence."""
        begins = np.flatnonzero(rows.first) if apart else np.zeros(1, int)
        lengths = np.diff(begins, append=rows.length)
        longest = int(lengths.max())
        steps = np.arange(min(padded_length(longest), max(16, 1 << (longest - 1).bit_length())))
        size = len(begins) * len(steps) * (len(rows.targets) + len(rows.regressors) + 2)
        require_memory(
            size, f"Padding {len(begins):,} sequences to {longest:,} rows", "Split the longest."
        )
        places = begins[:, None] + np.minimum(steps, lengths[:, None] - 1)
        padded = jax.tree.map(lambda part: np.moveaxis(np.asarray(part)[..., places], -2, 0), rows)
        return cls(with_source(model, None), padded).before(lengths)

    def __len__(self) -> int:
        return len(self.rows.observed)

    def before(self, counts: Int[np.ndarray, " sequence"] | int) -> "SequenceLosses":
        """With only the first so many rows of each sequence."""
        is_kept, rows = np.arange(self.rows.length) < np.reshape(counts, (-1, 1)), self.rows
        known, entries = jax.tree.map(lambda x: np.where(is_kept, x, 0), (rows.known, rows.entries))
        rows = rows._replace(observed=rows.observed & is_kept, known=known, entries=entries)
        return SequenceLosses(self.model, rows)

    def take(self, sequences: Int[np.ndarray, " sequence"]) -> "SequenceLosses":
        return SequenceLosses(self.model, member(self.rows, sequences))

    def slopes(self, values: Values, directions: Directions) -> Slopes:
        each = np.broadcast_to(directions.T, (len(values), *directions.T.shape))
        return Slopes(*self._in_lanes(_slopes, values, each))

    def gradient_of_bends(
        self, values: Values, directions: Float[np.ndarray, "sequence direction parameter"]
    ) -> Values:
        """That of the sum, over a sequence's own `directions`, of the loss's second derivative along each."""
        return self._in_lanes(_gradient_of_bends, values, directions)

    def at_many(
        self, owners: Int[np.ndarray, " point"], values: Float[np.ndarray, "point parameter"]
    ) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, "point parameter"]]:
        """The loss and its gradient at several `values` for each sequence. The `owners` are in order."""
        slots = (np.arange(len(owners)) - owners.searchsorted(owners)) % BLOCK
        blocks, firsts = (slots == 0).cumsum() - 1, values[slots == 0]
        moves = np.zeros((len(firsts), BLOCK, values.shape[1]))
        moves[blocks, slots] = values - firsts[blocks]
        lanes = int(np.clip(BLOCK_CELLS // (BLOCK * self.rows.length), 1, BLOCKS))
        loss, gradient = self._run(_moved, firsts, moves, owners[slots == 0], lanes)
        return loss[blocks, slots], gradient[blocks, slots]

    def filtered(self, sequence: int, values: Float[np.ndarray, "draw parameter"]) -> Steps:
        return jax.device_get(_filtered(self.model, values, member(self.rows, sequence)))

    def _in_lanes(
        self, program: Callable[..., PyTree], values: Values, directions: np.ndarray
    ) -> PyTree:
        # Curves alone have one sequence. Otherwise the shape must not depend on how many are left to solve.
        is_one = self.rows.first[:, 1:].any() or directions.shape[1] * self.rows.length > CELLS
        lanes = 1 if is_one else min(LANES, CELLS // (directions.shape[1] * self.rows.length))
        return self._run(program, values, directions, np.arange(len(values)), lanes)

    def _run(
        self,
        program: Callable[..., PyTree],
        values: Values,
        directions: np.ndarray,
        owners: np.ndarray,
        lanes: int,
    ) -> PyTree:
        """`program` on so many `lanes` at a time. What it returns comes back as NumPy arrays."""

        def run(begin: int) -> PyTree:
            own = np.arange(begin, begin + lanes).clip(max=len(values) - 1)
            rows = member(self.rows, owners[own])
            return jax.device_get(program(self.model, values[own], rows, directions[own]))

        begins = range(0, len(values), lanes)
        found = side_by_side(run, begins) if len(begins) > 1 else [run(0)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(values)], *found)


def _filter(model: Switching, values: Array, rows: Rows) -> Steps:
    return unflatten(model, values).as_filter().scan(rows, Passes("floored"))


def _loss(model: Switching, rows: Rows, values: Array) -> Float[Array, ""]:
    return -_filter(model, values, rows).log_densities.sum()


def _along_each(function: Callable[[Array], T], directions: Array, rows: Rows) -> T:
    """Side by side, unless that would take too much memory."""
    is_large = len(directions) * rows.length > 8 * CELLS
    return jax.lax.map(function, directions) if is_large else jax.vmap(function)(directions)


def _is_brief(model: Switching, values: Array, rows: Rows, *_: Array) -> bool:
    return rows.length <= 256


def _for_each_sequence(function: Callable[[Switching, Array, Rows, Array], T]) -> Callable[..., T]:
    """`function`, compiled for a first axis of sequences on all its arguments but the model."""

    @wraps(function)
    def batched(model: Switching, values: Array, rows: Rows, directions: Array) -> T:
        return jax.vmap(partial(function, model))(values, rows, directions)

    return Compiled(batched, brief=_is_brief)


@_for_each_sequence
def _slopes(model: Switching, values: Array, rows: Rows, directions: Array) -> tuple[Array, ...]:
    both = jax.value_and_grad(partial(_loss, model, rows))
    along = _along_each(lambda direction: jax.jvp(both, [values], [direction]), directions, rows)
    (loss, gradient), (_, bends) = along
    return loss[0], gradient[0], bends


@_for_each_sequence
def _gradient_of_bends(model: Switching, values: Array, rows: Rows, directions: Array) -> Array:
    def along(direction: Array) -> Array:
        def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda at: jax.jvp(function, [at], [direction])[1]

        return derivative(derivative(jax.grad(partial(_loss, model, rows))))(values)

    return _along_each(along, directions, rows).sum(0)


@_for_each_sequence
def _moved(model: Switching, values: Array, rows: Rows, moves: Array) -> tuple[Array, Array]:
    return _along_each(jax.value_and_grad(partial(_loss, model, rows)), values + moves, rows)


@partial(Compiled, brief=_is_brief)
def _filtered(model: Switching, values: Array, rows: Rows) -> Steps:
    return jax.vmap(lambda own: _filter(model, own, rows))(values)
