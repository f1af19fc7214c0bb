"""Training the members side by side: first until the validation loss stops falling, then on all the rows."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from jaxhmm.direct.calibration import (
    Calibration,
    calibrated,
    carried_over,
    validation_loss,
    widened_for_few,
)
from jaxhmm.direct.examples import Examples, Source
from jaxhmm.direct.network import Network, Prediction, Targets, initial_network, loss, pooled
from jaxhmm.models.batching import stack
from jaxhmm.running.checkpoint import Checkpoint
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Placement

BATCH, RATE, WEIGHT_DECAY, WARM_UP = 128, 3e-3, 0.05, 40
# The validation loss is checked this often. Training stops after so many checks with no gain.
CHECK_EVERY, PATIENCE = 100, 5
# Losses this close are a tie, which the later check wins: it is a noisy measure, and more rows are to come.
TIE = 0.005
# The second stage has this share of the iterations that the first took to reach its best.
SECOND_STAGE = 0.5


class Schedule(NamedTuple):
    """The first stage takes at most `iterations`. `dropout` is the share of hidden units left out of each."""

    regimes: int
    hidden: tuple[int, ...]
    members: int
    iterations: int
    dropout: float
    seed: int


class State(NamedTuple):
    """Each array has a first axis of members. `average`, a moving average of the weights, predicts."""

    weights: Network
    average: Network
    moments: Any


class Progress(NamedTuple):
    """All that a checkpoint holds. `best` is the average at the best of the validation `losses`."""

    state: State
    best: Network
    losses: Float[np.ndarray, " check"]
    second_stage: np.ndarray  # Its iterations so far.


class Trained(NamedTuple):
    """`losses` has the validation loss at each check, and `iterations` those that each stage kept."""

    networks: Network
    calibration: Calibration
    losses: Float[np.ndarray, " check"]
    iterations: tuple[int, int]
    validation_rows: int


def train(
    source: Source, schedule: Schedule, checkpoint: Checkpoint | None, bar: Any
) -> tuple[Trained, Trained]:
    """The networks after the second stage, and those after the first."""
    rng = np.random.default_rng(schedule.seed)
    validation = source.validation(rng)
    if validation.targets.is_seen.sum() < 10:
        raise ValueError(
            "Gaps leave too few values at the ends of the series to validate on. Use autofit."
        )
    networks = stack(
        [initial_network(validation.features, *schedule[:2], rng) for _ in range(schedule.members)]
    )
    trainer, every = _Trainer(schedule), min(CHECK_EVERY, schedule.iterations)
    done = Progress(_first_state(networks), networks, np.zeros(0), np.array(0))
    done = _resumed(done, checkpoint)

    def record(done: Progress, iterations: int) -> Progress:
        if checkpoint is not None:
            checkpoint.write_arrays("progress", jax.tree.leaves(done))
        bar.update(iterations)
        return done

    bar.total = (1 + SECOND_STAGE) * schedule.iterations // 1
    while (count := len(done.losses) * every) < schedule.iterations and not _has_stalled(
        done.losses
    ):
        numbers = range(count, min(count + every, schedule.iterations))
        state = trainer.run(
            done.state, source.earlier, numbers, lambda i: min((i + 1) / WARM_UP, 1)
        )
        score = validation_loss(pooled(state.average, validation.features), validation.targets)
        best = state.average if score <= done.losses.min(initial=np.inf) + TIE else done.best
        done = record(
            Progress(state, best, np.append(done.losses, score), np.array(0)), len(numbers)
        )
    if not np.isfinite(done.losses).any():
        raise FloatingPointError(
            "Training gave no finite loss. Look for absurd values in the data."
        )

    first = min((_best(done.losses) + 1) * every, schedule.iterations)
    second = math.ceil(SECOND_STAGE * first)
    bar.total = bar.n + second - int(done.second_stage)
    if not done.second_stage:
        done = done._replace(state=done.state._replace(weights=done.best, average=done.best))
    while (count := int(done.second_stage)) < second:
        numbers = range(first + count, first + min(count + every, second))
        state = trainer.run(
            done.state, source.all_rows, numbers, lambda i: 1 - (i - first) / second
        )
        done = record(
            done._replace(state=state, second_stage=np.array(count + len(numbers))), len(numbers)
        )

    def predicted(examples: Examples) -> tuple[Prediction, Targets]:
        return pooled(done.best, examples.features), examples.targets

    calibration = widened_for_few(
        calibrated(*predicted(validation), schedule.members, rng),
        source.panel.layout.season,
        lambda depth: predicted(source.validation(rng, depth)),
    )
    earlier = Trained(done.best, calibration, done.losses, (first, second), source.validation_rows)
    latest, networks = source.latest(rng), done.state.average
    calibration = carried_over(calibration, pooled(done.best, latest), pooled(networks, latest))
    return earlier._replace(networks=networks, calibration=calibration), earlier


def _best(losses: Float[np.ndarray, " check"]) -> int:
    return int(np.flatnonzero(losses <= losses.min() + TIE)[-1])


def _has_stalled(losses: Float[np.ndarray, " check"]) -> bool:
    return len(losses) > 0 and len(losses) - 1 - _best(losses) >= PATIENCE


def _resumed(fresh: Progress, checkpoint: Checkpoint | None) -> Progress:
    leaves = checkpoint and checkpoint.read_arrays("progress")
    return jax.tree.structure(fresh).unflatten(leaves) if leaves else fresh


@functools.cache
def _optimiser() -> Any:
    import optax  # It is slow to import, and a forecast has no need of it.

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.scale_by_adam(b2=0.99),
        optax.add_decayed_weights(WEIGHT_DECAY),
    )


def _without_a_mesh() -> AbstractContextManager[Any]:
    """Training lays its arrays out itself, whatever mesh the caller has set."""
    return jax.set_mesh(None)


def _first_state(networks: Network) -> State:
    with jax.enable_x64(False), _without_a_mesh():
        shapes = jax.eval_shape(jax.vmap(_optimiser().init), networks)
    return State(networks, networks, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))


@functools.partial(jax.jit, donate_argnums=0)
def _iterate(state: State, masks: Sequence[Array], examples: Examples, numbers: Array) -> State:
    """One step of AdamW for every member, all on the same batch."""
    rate, blend, boost = numbers
    # The loss is a mean, in which a padding window counts as zero.
    padding = masks[0].shape[-1] / BATCH

    def of_member(state: State, masks: Sequence[Array]) -> State:
        gradient = jax.grad(lambda *given: padding * loss(*given))(
            state.weights, *examples, [boost * mask for mask in masks]
        )
        change, moments = _optimiser().update(gradient, state.moments, state.weights)
        weights = jax.tree.map(lambda old, step: old - rate * step, state.weights, change)
        average = jax.tree.map(lambda old, new: old + blend * (new - old), state.average, weights)
        return State(weights, average, moments)

    return jax.vmap(of_member)(state, masks)


class _Trainer:
    """It gives each device a share of every batch. The host prepares a batch while they run the last."""

    def __init__(self, schedule: Schedule):
        self._schedule, self._placement = schedule, Placement.of("float32")
        self._mesh = Mesh(np.array(self._placement.devices), "windows")

    def run(
        self,
        state: State,
        draw: Callable[[int, np.random.Generator], Examples],
        numbers: range,
        rate: Callable[[int], float],
    ) -> State:
        """Each iteration's number decides its random numbers, so a run that is resumed is the same run."""
        schedule, pending = self._schedule, None
        with self._placement.scope(), _without_a_mesh():
            state = self._placed(jax.tree.map(np.array, state), split=False)
            for number in numbers:
                rng = np.random.default_rng([schedule.seed, number, 1])
                examples = draw(BATCH, rng)
                masks = [
                    rng.integers(256, size=(schedule.members, width, BATCH), dtype=np.uint8)
                    >= 256 * schedule.dropout
                    for width in schedule.hidden
                ]
                settings = np.array(
                    [RATE * rate(number), 8 / (number + 8), 1 / (1 - schedule.dropout)], np.float32
                )
                jax.block_until_ready(pending)
                state = _iterate(state, *self._placed((masks, examples), split=True), settings)
                pending = state.weights.step_weights
            return jax.tree.map(lambda x: np.array(x.addressable_data(0)), state)

    def _placed(self, tree: Any, split: bool) -> Any:
        """On every device: whole, or `split` along its last axis. Every host has the same arrays."""

        def place(array: np.ndarray) -> Any:
            if split:  # With empty windows, so that the devices have equal shares.
                array = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -BATCH % self._mesh.size)])
            axes = (
                PartitionSpec(*[None] * (array.ndim - 1), "windows") if split else PartitionSpec()
            )
            return jax.make_array_from_callback(
                array.shape, NamedSharding(self._mesh, axes), array.__getitem__
            )

        return tree if self._mesh.size == 1 else jax.tree.map(place, tree)
