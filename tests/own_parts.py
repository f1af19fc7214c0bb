"""The parts that the manual shows how to write, on public names alone."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxhmm as jh


class Gru(jh.Expert):
    """A gated recurrent unit that reads a row's lags, oldest first."""

    cell: eqx.nn.GRUCell
    readout: eqx.nn.Linear

    def __init__(self, units, key):
        first, second = jax.random.split(key)
        self.cell = eqx.nn.GRUCell(1, units, key=first)
        self.readout = eqx.nn.Linear(units, 1, key=second)

    def __call__(self, x):
        def of_row(lags):
            state = jnp.zeros(self.cell.hidden_size)
            for value in lags[::-1]:
                state = self.cell(value[None], state)
            return self.readout(state)

        return jax.vmap(of_row, in_axes=1, out_axes=1)(x)


class Bumps(jh.Expert):
    """A line, plus bumps of the first regressor at fixed places."""

    centres: jax.Array = jh.frozen()
    slopes: jax.Array = jh.parameter("slope", prior="weight")
    heights: jax.Array = jh.parameter("height", prior="weight")
    level: jax.Array = jh.parameter("level")

    def __init__(self, regressors, centres, outputs=1):
        self.centres, self.level = np.array(centres, float), np.zeros(outputs)
        self.slopes = np.zeros((outputs, regressors))
        self.heights = np.zeros((outputs, len(centres)))

    def __call__(self, x):
        bumps = jnp.exp(-((x[:1] - self.centres[:, None]) ** 2))
        return self.slopes @ x + self.heights @ bumps + self.level[:, None]

    def connections(self):
        return [(0, 1, self.slopes, self.level)]


class Threshold(jh.Transition):
    """Regime 1 grows likely as the input passes a threshold, and either regime tends to last."""

    threshold: jax.Array = jh.parameter("threshold", unit="location")
    log_width: jax.Array = jh.parameter("width", transform="log", unit=1)
    persistence: jax.Array = jh.parameter("persistence")

    def __init__(self, threshold, width, persistence=1.0):
        self.threshold, self.log_width = np.array(threshold, float), np.array(np.log(width))
        self.persistence = np.array(persistence, float)

    def __call__(self, drivers):
        log_odds = (drivers[0] - self.threshold) * jnp.exp(-self.log_width)
        up = jax.nn.sigmoid(
            jnp.stack([log_odds - self.persistence, log_odds + self.persistence], 1)
        )
        return jnp.stack([1 - up, up], 2)


class Egarch(jh.Family):
    """Nelson's (1991) EGARCH. The log of the standard deviation follows the last standardised error z."""

    level: jax.Array = jh.parameter("log_sd", unit="log_scale")
    log_odds: jax.Array = jh.parameter("beta", transform="logit")
    size: jax.Array = jh.parameter("alpha", prior="weight")
    sign: jax.Array = jh.parameter("gamma", prior="weight")

    output_units: ClassVar = {"mean": "location"}
    tracks_volatility: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] = f(x[t]) + normal noise, whose log sd follows an EGARCH(1,1)"

    def __init__(self, expert, log_sd=0.0, beta=0.9, alpha=0.05, gamma=0.0):
        self.expert, self.level = expert, np.array([log_sd])
        self.log_odds = np.log([beta / (1 - beta)])
        self.size, self.sign = np.array([alpha]), np.array([gamma])

    def recursion(self):
        def update(log_sd, output, targets, present):
            z = (targets - output[:1]) * jnp.exp(-log_sd)
            shock = self.size[0] * (jnp.abs(z) - (2 / np.pi) ** 0.5) + self.sign[0] * z
            pull = jax.nn.sigmoid(self.log_odds[0]) * (log_sd - self.level[0])
            return self.level[0] + pull + jnp.where(present, shock, 0)

        return jh.Recursion(
            first=lambda _: self.level,
            output=lambda log_sd, mean: jnp.concatenate([mean, log_sd]),
            update=update,
        )

    def log_density(self, output, targets):
        return norm.logpdf(targets[0], output[0], jnp.exp(output[1]))

    def mean(self, output):
        return output[:1]

    def sample(self, output, key):
        return output[:1] + jnp.exp(output[1:]) * jax.random.normal(key, output[:1].shape)

    def cdf(self, output, values):
        return norm.cdf(values, output[:1], jnp.exp(output[1:]))

    def starting_values(self, regressors, targets, weights, rng):
        expert = super().starting_values(regressors, targets, weights, rng).expert
        squares = np.square(targets - np.asarray(expert(regressors)))[0]
        return Egarch(
            expert, np.log(np.average(squares, weights=weights)) / 2, rng.uniform(0.5, 0.95)
        )
