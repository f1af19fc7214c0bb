"""The networks, and the calibration of their bands.

An encoder reads the whole window, and gives the probabilities of the regimes. For each step, a small decoder
then gives every regime's location and scale. It is the same for all the steps, so what it learns of an input
at one step serves the others.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.automatic.format3.windows import Features
from jaxhmm.models.batching import member
from jaxhmm.support.arrays import Array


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


class Calibration(NamedTuple):
    """The network's scales are multiplied by `widths`, and its noise has these `degrees` of freedom.

    `correlation` is that of the steps' normal scores. `order` lists the regimes of each member in turn,
    from the calmest up. A window of only `few` values has its scales multiplied by `few_widths` too.
    """

    widths: Float[np.ndarray, " step"]
    degrees: int
    correlation: Float[np.ndarray, "step step"]
    order: Int[np.ndarray, " component"]
    few: tuple[int, ...]
    few_widths: Float[np.ndarray, "step few"]

    def factors(self, n_values: Int[np.ndarray, " window"]) -> Float[np.ndarray, "step window"]:
        shares = np.array([np.interp(n_values, self.few, row) for row in np.eye(len(self.few))])
        return self.widths[:, None] * (self.few_widths @ shares)


class Trained(NamedTuple):
    """`losses` has the validation loss at each check, and `iterations` those that each stage kept."""

    networks: Network
    calibration: Calibration
    losses: Float[np.ndarray, " check"]
    iterations: tuple[int, int]
    validation_rows: int


def predict(network: Network, features: Features) -> Prediction:
    context, anchors, steps = features
    for layer in network.encoder:
        context = np.maximum(layer(context), 0)
    odds = network.gate(context)
    odds -= odds.max(0, keepdims=True)
    regimes = len(odds)
    code = network.step_code(context).reshape(-1, *anchors.shape[1:])
    units = network.decoder(np.concatenate([code, anchors / 2, steps]))
    units = np.maximum(units + network.window_code(context)[:, None], 0)
    outputs = network.experts(units) + code[: 2 * regimes]
    weights = network.anchor_weights(context)[:, None] + network.step_weights[..., None]
    return Prediction(
        odds - np.log(np.exp(odds).sum(0, keepdims=True)),
        outputs[:regimes] + 0.3 * (weights * anchors).sum(0, keepdims=True),
        5 * np.tanh(outputs[regimes:] / 5),  # A constant series would drive the scale to zero.
    )


def pooled(networks: Network, features: Features) -> Prediction:
    """The mixture of all the regimes of `networks`, whose arrays have a first axis of members."""
    count = len(networks.step_weights)
    each = [predict(member(networks, i), features) for i in range(count)]
    shares, locations, scales = map(np.concatenate, zip(*each, strict=True))
    return Prediction(shares - math.log(count), locations, scales)
