"""The model and its loss, as pure functions. They run on NumPy's arrays and on JAX's alike.

An encoder reads the whole window, and gives the probabilities of the regimes. For each step, a small decoder
then gives every regime's location and scale. It is the same for all the steps, so what it learns of an input
at one step serves the others.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.direct import noise
from jaxhmm.direct.windows import Features
from jaxhmm.models.batching import member
from jaxhmm.support.arrays import Array, namespace

# The noise in training. Its heavy tails keep an outlier from steering the weights.
DEGREES = 4
DECODER_UNITS = 32


class Layer(NamedTuple):
    weight: Float[Array, "output input"]
    bias: Float[Array, " output"]

    def __call__(self, x: Float[Array, "input *window"]) -> Float[Array, "output *window"]:
        y = self.weight @ x.reshape(len(x), -1) + self.bias[:, None]
        return y.reshape(-1, *x.shape[1:])


class Network(NamedTuple):
    """The encoder's last layer feeds the next four. `decoder` and `experts` then run on each step.

    The decoder reads a `step_code` of its own for each step, and one `window_code` for all. A location
    also has a weighted sum of the anchors: the weights are `anchor_weights` plus `step_weights`.
    """

    encoder: tuple[Layer, ...]
    gate: Layer
    anchor_weights: Layer
    window_code: Layer
    step_code: Layer
    decoder: Layer
    experts: Layer
    step_weights: Float[Array, "anchor step"]


class Prediction(NamedTuple):
    """A mixture over the regimes for each step, in the window's units."""

    log_shares: Float[Array, "regime window"]
    locations: Float[Array, "regime step window"]
    log_scales: Float[Array, "regime step window"]


class Targets(NamedTuple):
    """`values` are in the window's units. One that `is_censored` says only that the value is no higher.

    `relative_unit` is the window's unit, over that of its whole series.
    """

    values: Float[Array, "step window"]
    is_seen: Bool[Array, "step window"]
    is_censored: Bool[Array, "step window"] | None
    relative_unit: Float[Array, " window"]


def initial_network(
    features: Features, regimes: int, hidden: tuple[int, ...], rng: np.random.Generator
) -> Network:
    """It predicts about the seasonal naive forecast, with regimes from a calm one up to a volatile one."""
    anchors, horizon, _ = features.anchors.shape
    code = 2 * regimes + 2

    def layer(inputs: int, outputs: int, gain: float = 0.05, bias: Array | float = 0.0) -> Layer:
        weight = rng.normal(0, gain / np.sqrt(inputs), (outputs, inputs))
        return Layer(weight, np.zeros(outputs) + bias)

    sizes, width = (len(features.context), *hidden), hidden[-1]
    log_scales = (np.arange(regimes) - (regimes - 1) / 2) / regimes * 1.5
    network = Network(
        tuple(layer(a, b, 1.0) for a, b in zip(sizes, hidden, strict=False)),
        layer(width, regimes),
        layer(width, anchors),
        layer(width, DECODER_UNITS, 0.5),
        layer(width, code * horizon),
        layer(code + anchors + len(features.steps), DECODER_UNITS, 0.7),
        layer(DECODER_UNITS, 2 * regimes, bias=np.append(np.zeros(regimes), log_scales)),
        np.zeros((anchors, horizon)),
    )
    return jax.tree.map(lambda array: array.astype(np.float32), network)


def predict(
    network: Network, features: Features, kept: Sequence[Array] | None = None
) -> Prediction:
    """In training, each hidden layer of the encoder is multiplied by its mask in `kept`, which is dropout."""
    xp, (context, anchors, steps) = namespace(network, features), features
    for i, layer in enumerate(network.encoder):
        context = xp.maximum(layer(context), 0) * (1 if kept is None else kept[i])
    odds = network.gate(context)
    odds -= odds.max(0, keepdims=True)
    regimes = len(odds)
    code = network.step_code(context).reshape(-1, *anchors.shape[1:])
    units = network.decoder(xp.concatenate([code, anchors / 2, steps]))
    units = xp.maximum(units + network.window_code(context)[:, None], 0)
    outputs = network.experts(units) + code[: 2 * regimes]
    weights = network.anchor_weights(context)[:, None] + network.step_weights[..., None]
    return Prediction(
        odds - xp.log(xp.exp(odds).sum(0, keepdims=True)),
        outputs[:regimes] + 0.3 * (weights * anchors).sum(0, keepdims=True),
        5 * xp.tanh(outputs[regimes:] / 5),  # A constant series would drive the scale to zero.
    )


def log_densities(
    prediction: Prediction, targets: Targets, degrees: int = DEGREES
) -> Float[Array, "regime step window"]:
    """Those of each step in each regime. A value that is censored has a probability in place of a density."""
    xp = namespace(prediction)
    errors = (targets.values[None] - prediction.locations) * xp.exp(-prediction.log_scales)
    exact = noise.log_density(errors, degrees) - prediction.log_scales
    if targets.is_censored is None:
        return exact
    return xp.where(targets.is_censored[None], xp.log(noise.cdf(errors, degrees) + 1e-30), exact)


def mixed(
    prediction: Prediction, targets: Targets, degrees: int = DEGREES
) -> Float[Array, "step window"]:
    """The log-density of each step under the mixture."""
    terms = prediction.log_shares[:, None] + log_densities(prediction, targets, degrees)
    if (xp := namespace(terms)) is jnp:
        return jax.nn.logsumexp(terms, 0)
    return (largest := terms.max(0)) + xp.log(xp.exp(terms - largest).sum(0))


def loss(
    network: Network, features: Features, targets: Targets, kept: Sequence[Array] | None = None
) -> Float[Array, ""]:
    """Minus the log-density of each step, weighted by its predicted scale (Seitzer et al., 2022).

    The plain likelihood would attend to the steps that are easiest to predict. With these weights, each
    pulls on the locations as an absolute error does. They depend on the past alone, so the score is proper.
    """
    prediction = predict(network, features, kept)
    log_scale = (jnp.exp(prediction.log_shares)[:, None] * prediction.log_scales).sum(0)
    scale = jax.lax.stop_gradient(jnp.exp(log_scale) * targets.relative_unit[None]).clip(0.05, 5)
    return -(targets.is_seen * scale * mixed(prediction, targets)).mean()


def pooled(networks: Network, features: Features) -> Prediction:
    """The mixture of all the regimes of `networks`, whose arrays have a first axis of members."""
    count = len(networks.step_weights)
    each = [predict(member(networks, i), features) for i in range(count)]
    shares, locations, scales = map(np.concatenate, zip(*each, strict=True))
    return Prediction(shares - math.log(count), locations, scales)
