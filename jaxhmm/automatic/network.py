"""The network, its loss and its pretrained weights. The functions run on NumPy's arrays and on JAX's alike.

An encoder reads the whole window. A decoder, which is the same for every step, then weighs that step's
simple forecasts, and gives the probability, the location and the scale of each regime about their sum.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.automatic.distribution import t_cdf, t_log_density
from jaxhmm.automatic.features.windows import Features
from jaxhmm.support.arrays import Array, namespace
from jaxhmm.support.files import replaced

# The pretrained weights, in half precision.
SHIPPED = Path(__file__).with_name("pretrained.npz")
# Each regime's noise is Student's t with so many degrees of freedom. A volatile regime gives heavier tails.
DEGREES = 10
DECODER_UNITS = 128
# No regime's scale is below this share of the unit. A series that repeats itself would drive it to zero.
LEAST_SCALE = 0.01
# The weights of the anchors are so small beside the outputs that give them, since there are dozens.
ANCHOR_GAIN = 0.1


class Layer(NamedTuple):
    weight: Float[Array, "input output"]
    bias: Float[Array, " output"]

    def __call__(self, x: Float[Array, "*row input"]) -> Float[Array, "*row output"]:
        y = x.reshape(-1, x.shape[-1]) @ self.weight + self.bias[None]
        return y.reshape(*x.shape[:-1], -1)


class Network(NamedTuple):
    """The encoder's last layer feeds `window_code` and `window_weights`. The rest runs on each step."""

    encoder: tuple[Layer, ...]
    window_code: Layer
    window_weights: Layer
    step_code: Layer
    decoder: Layer
    step_weights: Layer
    experts: Layer

    @property
    def n_regimes(self) -> int:
        return len(self.experts.bias) // 3

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of features that it reads of a window, and of a step."""
        return len(self.encoder[0].weight), len(self.step_code.weight) - len(self.step_weights.bias)


class Prediction(NamedTuple):
    """A mixture over the regimes, from the calmest up, in each step's unit."""

    log_shares: Float[Array, "window step regime"]
    locations: Float[Array, "window step regime"]
    log_scales: Float[Array, "window step regime"]


class Targets(NamedTuple):
    """In each step's unit. A count stands for all within `half_widths` of it, and other values have none.

    One that `is_censored` is a zero, which stands for all that is below it too.
    """

    values: Float[Array, "window step"]
    half_widths: Float[Array, "window step"]
    is_censored: Bool[Array, "window step"]
    is_seen: Bool[Array, "window step"]


def initial_network(
    features: Features, regimes: int, hidden: Sequence[int], rng: np.random.Generator
) -> Network:
    """It predicts about the base forecast."""
    inputs, of_steps, anchors = (each.shape[-1] for each in features)

    def layer(inputs: int, outputs: int, gain: float) -> Layer:
        weight = rng.normal(0, gain / np.sqrt(inputs), (inputs, outputs))
        return Layer(weight.astype(np.float32), np.zeros(outputs, np.float32))

    return Network(
        tuple(layer(a, b, 1) for a, b in zip((inputs, *hidden), hidden, strict=False)),
        layer(hidden[-1], DECODER_UNITS, 0.7),
        layer(hidden[-1], anchors, 0.02),
        layer(of_steps + anchors, DECODER_UNITS, 0.7),
        layer(DECODER_UNITS, DECODER_UNITS, 1),
        layer(DECODER_UNITS, anchors, 0.02),
        layer(DECODER_UNITS, 3 * regimes + 2, 0.05),
    )


def widened(network: Network, of_window: int, of_steps: int) -> Network:
    """With weights of zero for further features after its own, so that it reads so many in all."""
    (first, *others), (window_size, step_size) = network.encoder, network.sizes

    def wider(layer: Layer, own: int, wanted: int) -> Layer:
        return layer._replace(weight=np.insert(layer.weight, np.full(wanted - own, own), 0, 0))

    encoder = wider(first, window_size, of_window), *others
    step_code = wider(network.step_code, step_size, of_steps)
    return network._replace(encoder=encoder, step_code=step_code)


def predict(network: Network, features: Features) -> Prediction:
    xp, (context, steps, anchors) = namespace(network, features), features
    for layer in network.encoder:
        context = xp.maximum(layer(context), 0)
    softened = anchors / xp.sqrt(xp.sqrt(1 + anchors**2))
    units = network.step_code(xp.concatenate([steps, softened], -1))
    units = xp.maximum(units + network.window_code(context)[:, None], 0)
    units += xp.maximum(network.decoder(units), 0)
    weights = network.window_weights(context)[:, None] + network.step_weights(units)
    centre = ANCHOR_GAIN * (weights * anchors).sum(-1, keepdims=True)

    outputs = network.experts(units)
    odds, offsets, rises = xp.split(outputs[..., 2:], 3, -1)
    # The calmest regime may sit at the last value, as a list price does, or at the usual size of a pack.
    is_calmest = (np.arange(network.n_regimes) == 0)[None, None]
    locations = centre + offsets
    for place in (1, 0):
        pull = xp.where(is_calmest, (1 + xp.tanh(2 * outputs[..., place, None] - 2)) / 2, 0)
        locations += pull * (anchors[..., place, None] - locations)
    log_scales = xp.where(is_calmest, rises - 0.7, xp.logaddexp(0, rises - 0.5)).cumsum(-1)
    log_scales = xp.logaddexp(log_scales.clip(max=10), float(np.log(LEAST_SCALE)))
    odds -= odds.max(-1, keepdims=True)
    return Prediction(odds - xp.log(xp.exp(odds).sum(-1, keepdims=True)), locations, log_scales)


def log_densities(prediction: Prediction, targets: Targets) -> Float[Array, "window step"]:
    """That of each step under the mixture. A count or a censored value has a probability."""
    xp, precisions = namespace(prediction), namespace(prediction).exp(-prediction.log_scales)
    values, half_widths, is_censored = (each[..., None] for each in targets[:3])
    errors, halves = (values - prediction.locations) * precisions, half_widths * precisions
    # By symmetry, a count's probability is taken in the lower tail, where the cdf is precise.
    lower = xp.where(is_censored, errors, -xp.abs(errors))
    masses = t_cdf(lower + halves, DEGREES)
    masses -= xp.where(is_censored, 0, t_cdf(lower - halves, DEGREES))
    densities = xp.exp(t_log_density(errors, DEGREES)) * precisions
    # A difference of two cdfs would be lost in rounding if they were close.
    densities = xp.where(half_widths > 0, 2 * half_widths * densities, densities)
    each = xp.where(is_censored | (halves > 0.05), masses, densities)
    return xp.log((xp.exp(prediction.log_shares) * each).sum(-1) + 1e-15)


def loss(network: Network, features: Features, targets: Targets) -> Float[Array, ""]:
    """Minus the log-density of each step, weighted by the root of its scale (Seitzer et al., 2022).

    The plain likelihood would attend to the steps that are easiest to predict. The weights depend on the past
    alone, so the score stays proper.
    """
    prediction = predict(network, features)
    scales = jnp.exp(prediction.log_shares + prediction.log_scales).sum(-1)
    weights = jax.lax.stop_gradient(jnp.sqrt(scales.clip(0.02, 4)))
    return -jnp.where(targets.is_seen, weights * log_densities(prediction, targets), 0).mean()


@functools.cache
def pretrained() -> Network:
    return read_weights(SHIPPED)


def read_weights(path: Path) -> Network:
    with np.load(path) as file:
        arrays = list(file.values())
    layers = list(map(Layer, arrays[::2], arrays[1::2]))
    depth = len(layers) - (len(Network._fields) - 1)
    return Network(tuple(layers[:depth]), *layers[depth:])


def write_weights(path: Path, network: Network) -> None:
    with replaced(path) as draft, open(draft, "wb") as file:
        np.savez_compressed(file, *jax.tree.leaves(as_type(network, np.float16)))


def as_type(network: Network, dtype: type) -> Network:
    return jax.tree.map(lambda array: array.astype(dtype), network)
