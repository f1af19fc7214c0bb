"""Examples to learn from, and steps of AdamW on batches of them, shared among the devices at hand."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int

from jaxhmm.automatic.features.reading import ByStep
from jaxhmm.automatic.features.windows import Features, Lookback, Windows
from jaxhmm.automatic.network import Network, Targets, loss
from jaxhmm.support.arrays import Array, T
from jaxhmm.support.compiling import Placement, full_precision

if TYPE_CHECKING:
    import optax

# The learning rate at each iteration.
Schedule = Callable[[int], float]

WEIGHT_DECAY = 0.03
# A value is taken to be no further from the base forecast than so many units, which float16 can hold.
FURTHEST = 1e4


class Examples(NamedTuple):
    """Windows with the values that followed them. Each array has the window first."""

    features: Features
    targets: Targets

    @classmethod
    def of(cls, history: Lookback, windows: Windows, values: ByStep) -> "Examples":
        """`values` are those of the history's steps, or NaN. The features are kept in half precision."""
        is_censored = history.is_bounded & (values <= 0)
        errors = (np.where(is_censored, 0, values) - windows.base) / windows.unit
        is_seen = ~np.isnan(errors)
        errors = np.where(is_seen, errors, 0).clip(-FURTHEST, FURTHEST).astype(np.float32)
        half_widths = (np.where(history.is_count, 0.5, 0) / windows.unit).astype(np.float32)
        targets = Targets(errors.T, half_widths.T, is_censored.T, is_seen.T)
        features = Features(*(np.ascontiguousarray(each, np.float16) for each in windows.features))
        return cls(features, targets)

    @property
    def size(self) -> int:
        return len(self.targets.values)

    def take(self, windows: Int[np.ndarray, " window"] | slice) -> "Examples":
        return jax.tree.map(lambda each: each[windows], self)


class Learner(NamedTuple):
    """`average` is a moving average of the weights, and `moments` are the optimiser's."""

    weights: Network
    average: Network
    moments: "optax.OptState"

    @classmethod
    def first(cls, network: Network) -> "Learner":
        with jax.enable_x64(False), jax.set_mesh(None):
            shapes = jax.eval_shape(_optimiser().init, network)
        return cls(network, network, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))


def trained(
    state: Learner, pool: Examples, batch: int, numbers: range, rate: Schedule, seed: int
) -> Learner:
    """After the iterations of these `numbers`, each on a `batch` of the `pool`.

    An iteration's number decides its batch, so a run that is resumed is the same run. The host prepares the
    next batch while the devices work on the last.
    """
    placement = Placement.of("float32")
    mesh = Mesh(np.array(placement.devices), "windows")
    with placement.scope(), jax.set_mesh(None):
        state = _placed(jax.tree.map(np.array, state), mesh, PartitionSpec())
        for number in numbers:
            chosen = np.random.default_rng([seed, number]).integers(pool.size, size=batch)
            # Empty windows give the devices equal shares.
            examples = pool.take(np.resize(chosen, batch + -batch % mesh.size))
            examples.targets.is_seen[batch:] = False
            settings = np.array([rate(number), 8 / (number + 8), examples.size / batch], np.float32)
            examples = _placed(examples, mesh, PartitionSpec("windows"))
            state = _iterate(jax.block_until_ready(state), examples, settings)
        return jax.tree.map(lambda x: np.array(x.addressable_data(0)), state)


@functools.cache
def _optimiser() -> "optax.GradientTransformation":
    import optax  # It is slow to import, and a forecast has no need of it.

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.scale_by_adam(b2=0.99),
        optax.add_decayed_weights(WEIGHT_DECAY),
    )


@functools.partial(jax.jit, donate_argnums=0)
@full_precision()
def _iterate(state: Learner, examples: Examples, settings: Float[Array, " 3"]) -> Learner:
    rate, blend, padding = settings
    features = jax.tree.map(lambda each: each.astype(np.float32), examples.features)
    gradient = jax.grad(lambda own: padding * loss(own, features, examples.targets))(state.weights)
    change, moments = _optimiser().update(gradient, state.moments, state.weights)
    weights = jax.tree.map(lambda old, step: old - rate * step, state.weights, change)
    average = jax.tree.map(lambda old, new: old + blend * (new - old), state.average, weights)
    return Learner(weights, average, moments)


def _placed(tree: T, mesh: Mesh, axes: PartitionSpec) -> T:
    """On every device, whole or split. Every host has the same arrays."""
    sharding = NamedSharding(mesh, axes)

    def place(array: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return tree if mesh.size == 1 else jax.tree.map(place, tree)
