"""Random settings and random paths, for a batch of series at once."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Paths = Float[np.ndarray, "time series"]
BySeries = Float[np.ndarray, " series"]


class Chance:
    """Each setting is drawn anew for each of `count` series, and each path has `length` rows."""

    def __init__(self, rng: np.random.Generator, length: int, count: int):
        self.rng, self.length, self.count = rng, length, count
        self.times = np.arange(length)[:, None]

    def uniform(self, low: Any = 0, high: Any = 1) -> BySeries:
        return self.rng.uniform(low, high, self.count)

    def log_uniform(self, low: Any, high: Any) -> BySeries:
        return np.exp(self.uniform(np.log(low), np.log(high)))

    def normal(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal((*shape, self.count))

    def has(self, chance: float) -> Bool[np.ndarray, " series"]:
        return self.uniform() < chance

    def sometimes(self, chance: float, low: Any, high: Any) -> BySeries:
        """A log-uniform size with this `chance`, and otherwise zero."""
        return np.where(self.has(chance), self.log_uniform(low, high), 0)

    def noise(self) -> Paths:
        return self.normal(self.length)

    def events(self, rates: Any) -> Bool[np.ndarray, "time series"]:
        return self.rng.random((self.length, self.count)) < rates

    def wandering(self, memory: Any) -> Paths:
        """A stationary AR(1) of variance one, which forgets within about `memory` rows."""
        weight = np.exp(-1 / memory)
        shocks = self.noise()
        shocks[1:] *= np.sqrt(1 - weight**2)
        return filtered(shocks, weight)

    def chain(self, leaving: Any, returning: Any) -> Bool[np.ndarray, "time series"]:
        """A Markov chain on two regimes."""
        draws, states = (
            self.rng.random((self.length, self.count)),
            np.empty((self.length, self.count), bool),
        )
        state = self.uniform() < leaving / (leaving + returning)
        for row, draw in enumerate(draws):
            state = states[row] = np.where(state, draw > returning, draw < leaving)
        return states


def filtered(shocks: Paths, *weights: Any) -> Paths:
    """The autoregression with these `weights` on its lags 1, 2, …"""
    values = shocks.copy()
    for row in range(1, len(values)):
        for lag, weight in enumerate(weights[:row], 1):
            values[row] += weight * values[row - lag]
    return values


def standardised(values: Paths) -> Paths:
    return (values - values.mean(0)) / (values.std(0) + 1e-9)


def held(values: Paths, changes: Bool[np.ndarray, "time series"]) -> Paths:
    """Each value stays until the next of the `changes`."""
    rows = np.maximum.accumulate(np.where(changes, np.arange(len(values))[:, None], 0))
    return np.take_along_axis(values, rows, 0)
