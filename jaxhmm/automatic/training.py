"""Steps of AdamW on batches of examples, shared among the devices at hand."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from jaxhmm.automatic.examples import Examples
from jaxhmm.automatic.network import Network, loss
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Placement

WEIGHT_DECAY = 0.03


class State(NamedTuple):
    """`average` is a moving average of the weights, and `moments` are the optimiser's."""

    weights: Network
    average: Network
    moments: Any

    @classmethod
    def first(cls, network: Network) -> "State":
        with jax.enable_x64(False), jax.set_mesh(None):
            shapes = jax.eval_shape(_optimiser().init, network)
        return cls(network, network, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))


def trained(
    state: State,
    pool: Examples,
    batch: int,
    numbers: range,
    rate: Callable[[int], float],
    seed: int,
) -> State:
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
def _optimiser() -> Any:
    import optax  # It is slow to import, and a forecast has no need of it.

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.scale_by_adam(b2=0.99),
        optax.add_decayed_weights(WEIGHT_DECAY),
    )


@functools.partial(jax.jit, donate_argnums=0)
def _iterate(state: State, examples: Examples, settings: Float[Array, " 3"]) -> State:
    rate, blend, padding = settings
    features = jax.tree.map(lambda each: each.astype(np.float32), examples.features)
    gradient = jax.grad(lambda own: padding * loss(own, features, examples.targets))(state.weights)
    change, moments = _optimiser().update(gradient, state.moments, state.weights)
    weights = jax.tree.map(lambda old, step: old - rate * step, state.weights, change)
    average = jax.tree.map(lambda old, new: old + blend * (new - old), state.average, weights)
    return State(weights, average, moments)


def _placed(tree: Any, mesh: Mesh, axes: PartitionSpec) -> Any:
    """On every device, whole or split. Every host has the same arrays."""

    def place(array: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, axes), array.__getitem__
        )

    return tree if mesh.size == 1 else jax.tree.map(place, tree)
