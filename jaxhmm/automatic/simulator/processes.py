"""The processes behind a batch of simulated series, before any season. Their shocks are of order one."""

import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.automatic.features.reading import at, last_seen

Paths = Float[np.ndarray, "time series"]
BySeries = Float[np.ndarray, " series"]
# One number for all the series, or an array with one for each.
Given = float | np.ndarray


class Chance:
    """Each setting is drawn anew for each of `count` series, and each path has `length` rows."""

    def __init__(self, rng: np.random.Generator, length: int, count: int):
        self.rng, self.length, self.count = rng, length, count
        self.times = np.arange(length)[:, None]

    def uniform(self, low: Given = 0, high: Given = 1) -> BySeries:
        return self.rng.uniform(low, high, self.count)

    def log_uniform(self, low: Given, high: Given) -> BySeries:
        return np.exp(self.uniform(np.log(low), np.log(high)))

    def normal(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal((*shape, self.count))

    def has(self, chance: float) -> Bool[np.ndarray, " series"]:
        return self.uniform() < chance

    def sign(self, chance: float) -> BySeries:
        """One with this `chance`, and otherwise minus one."""
        return np.where(self.has(chance), 1, -1)

    def sometimes(self, chance: float, low: Given, high: Given) -> BySeries:
        """A log-uniform size with this `chance`, and otherwise zero."""
        return np.where(self.has(chance), self.log_uniform(low, high), 0)

    def noise(self) -> Paths:
        return self.normal(self.length)

    def events(self, rates: Given) -> Bool[np.ndarray, "time series"]:
        return self.rng.random((self.length, self.count)) < rates

    def wandering(self, memory: Given) -> Paths:
        """A stationary AR(1) of variance one, which forgets within about `memory` rows."""
        weight = np.exp(-1 / memory)
        shocks = self.noise()
        shocks[1:] *= np.sqrt(1 - weight**2)
        return filtered(shocks, weight)

    def chain(self, leaving: Given, returning: Given) -> Bool[np.ndarray, "time series"]:
        """A Markov chain on two regimes."""
        draws = self.rng.random((self.length, self.count))
        states = np.empty(draws.shape, bool)
        state = self.uniform() < leaving / (leaving + returning)
        for row, draw in enumerate(draws):
            state = states[row] = np.where(state, draw > returning, draw < leaving)
        return states


def filtered(shocks: Paths, *weights: Given) -> Paths:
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
    return at(values, last_seen(changes))


def clustered_shocks(draw: Chance) -> Paths:
    """Their variance may follow a GARCH, drift, or switch between two regimes.

    The tails may be heavy, even given that variance.
    """
    reaction = draw.uniform(0.02, 0.25) * draw.has(0.3)
    persistence = (1 - draw.log_uniform(0.005, 0.2) - reaction).clip(0) * (reaction > 0)
    leverage = draw.uniform(-0.3, 1) * draw.has(0.4)
    shocks, variances = draw.noise(), np.ones((draw.length, draw.count))
    gains = persistence + reaction * shocks**2 * (1 - leverage * np.sign(shocks))
    for row in range(1, draw.length):
        variances[row] = 1 - reaction - persistence + gains[row - 1] * variances[row - 1]
    slow = draw.sometimes(0.45, 0.1, 0.6) * draw.wandering(draw.log_uniform(8, 300))
    is_high = draw.chain(draw.log_uniform(0.003, 0.05), draw.log_uniform(0.01, 0.2))
    sizes = np.exp(slow + is_high * draw.sometimes(0.2, 0.3, 1.3))
    tails = np.exp(draw.sometimes(0.55, 0.1, 0.55) * draw.noise())
    return np.sqrt(variances) * sizes * tails * shocks


def shocks(draw: Chance) -> Paths:
    """Independent ones, which may have heavy tails or a skew."""
    normal = draw.noise()
    skewed = normal + draw.has(0.15) * draw.uniform(-0.15, 0.3) * (normal**2 - 1)
    tails = draw.sometimes(0.6, 0.1, 0.55)
    return skewed * np.exp(tails * draw.noise() - tails**2)


def arma(draw: Chance, errors: Paths, orders: tuple[float, ...]) -> Paths:
    """A stationary one, from its partial autocorrelations. `orders` has the chance of at least each order."""
    weights, luck = np.zeros((0, draw.count)), draw.uniform()
    for order, chance in enumerate(orders):
        if order:
            partial = draw.uniform(-0.7, 0.55) / order**0.7
        else:
            partial = 1 - 1.45 * draw.uniform(0.02, 1) ** 1.3
        partial = np.where(luck < chance, partial, 0)
        weights = np.vstack([weights - partial * weights[::-1], partial])
    moving = draw.has(0.25) * draw.uniform(-0.7, 0.8)
    return filtered(errors + moving * np.roll(errors, 1, 0), *weights)


def cycle(draw: Chance, errors: Paths, shortest: float = 5, longest: float = 80) -> Paths:
    """An AR(2) with complex roots, of variance one."""
    period = draw.log_uniform(shortest, longest)
    radius = np.exp(-1 / (period * draw.log_uniform(0.3, 5)))
    return standardised(filtered(errors, 2 * radius * np.cos(2 * np.pi / period), -(radius**2)))


def structural(draw: Chance, trending: float = 0.6, pace: float = 1) -> Paths:
    """Noise about a level that wanders, with a slope that wanders or switches, a cycle and breaks.

    `trending` is the chance of a drift, which is upwards more often than not. `pace` scales the slopes.
    """
    # Each era has a volatility and a drift of its own, so the future is not wholly like the past.
    eras = draw.events(draw.sometimes(0.9, 0.015, 0.08) * pace)
    errors = clustered_shocks(draw) * np.exp(0.55 * held(draw.noise(), eras))
    errors *= np.exp(draw.sometimes(0.5 * trending, 0.3, 1.5) * (draw.times / draw.length - 0.5))
    sizes = np.sqrt(filtered(0.1 * errors**2, 0.9) + 0.05)
    noise = arma(draw, errors, (0.6, 0.3, 0.12))
    pull = 1 - draw.sometimes(0.4, 0.005, 0.12)
    level = filtered(shocks(draw) * sizes, pull) * draw.sometimes(0.85, 0.04, 4)
    spread = np.hypot(1, np.diff(level, axis=0).std(0))
    level += draw.sometimes(0.45, 0.5, 4) * draw.wandering(draw.log_uniform(2, 25))
    sign = draw.sign(0.86)
    slope = pace * sign * draw.sometimes(trending, 0.04, 1.3)
    slope = slope * np.exp(draw.uniform(0, 0.7) * draw.wandering(60))
    slope *= 1 + draw.uniform(0, 0.9) * held(draw.noise(), eras)
    slope += pace * draw.sometimes(0.4, 0.02, 1.0) * draw.wandering(draw.log_uniform(1.5, 80))
    is_falling = draw.chain(draw.log_uniform(0.01, 0.1), draw.log_uniform(0.05, 0.4))
    slope -= pace * is_falling * draw.sometimes(0.2, 0.2, 2) * sign
    turns = draw.events(draw.log_uniform(0.005, 0.08))
    slope += pace * held(draw.noise(), turns) * draw.sometimes(0.15, 0.04, 0.7)
    breaks = draw.events(draw.log_uniform(0.003, 0.04)) * draw.noise() * draw.sometimes(0.25, 2, 8)
    waves = cycle(draw, shocks(draw)) * draw.sometimes(0.15, 0.5, 5)
    values = np.where(draw.has(0.88), noise, 0) + level
    return values + spread * ((slope + breaks).cumsum(0) + waves) + 0.02 * draw.noise()


def stationary(draw: Chance) -> Paths:
    """An ARMA or a cycle, with a long memory from a slow part, or a mean that switches."""
    errors = clustered_shocks(draw)
    values = arma(draw, errors, (0.72, 0.45, 0.3, 0.2, 0.12, 0.08))
    waves = cycle(draw, shocks(draw), 2.5) + draw.sometimes(0.6, 0.03, 0.7) * draw.noise()
    values = standardised(np.where(draw.has(0.18), waves, values))
    values += draw.sometimes(0.4, 0.1, 1.2) * draw.wandering(draw.log_uniform(5, 300))
    is_high = draw.chain(draw.log_uniform(0.01, 0.15), draw.log_uniform(0.02, 0.3))
    return values + is_high * draw.sometimes(0.15, 0.7, 4) * draw.sign(0.5)


def switching(draw: Chance) -> Paths:
    """Two regimes that differ in their mean, their variance and their persistence."""
    is_high = draw.chain(draw.log_uniform(0.01, 0.7), draw.log_uniform(0.02, 0.9))
    low = draw.log_uniform(0.015, 0.7) * draw.wandering(draw.log_uniform(0.1, 5))
    high = draw.log_uniform(0.015, 0.7) * draw.wandering(draw.log_uniform(0.1, 5))
    return np.where(is_high, 1 + high, low) * draw.sign(0.5)


def integrated(draw: Chance) -> Paths:
    """A price or an index: the sum of changes that are nearly independent, or that follow an ARMA."""
    errors = clustered_shocks(draw)
    changes = np.where(draw.has(0.5), errors, arma(draw, errors, (0.9, 0.4, 0.25, 0.1)))
    drift = draw.sometimes(0.5, 0.01, 0.5) * draw.sign(0.82) * changes.std(0)
    return filtered(changes, 1 - draw.sometimes(0.35, 0.003, 0.08)) + drift * draw.times


def hybrid(draw: Chance, lags: int = 3, units: int = 4) -> Paths:
    """A hidden Markov chain that switches between two neural autoregressions, or that never leaves one."""
    inward = draw.log_uniform(0.7, 3.5) * draw.normal(2, units, lags)
    inward *= draw.uniform(-0.3, 1).clip(0) ** np.arange(lags)[:, None]
    biases, outward = draw.normal(2, units), draw.normal(2, units) * draw.uniform(0.4, 1.1)
    skip = draw.uniform(-0.3, 0.9) * draw.has(0.6)
    scales = draw.log_uniform(0.02, 0.7) * np.exp(draw.normal(2) / 3)
    regimes = draw.chain(draw.sometimes(0.4, 0.01, 0.2), draw.log_uniform(0.02, 0.3))
    errors, values = shocks(draw), np.zeros((lags + draw.length, draw.count))
    values[:lags] = draw.normal(lags)
    for row, regime in enumerate(regimes):
        past = values[row : row + lags][::-1]
        each = (outward * np.tanh(np.einsum("kuls,ls->kus", inward, past) + biases)).sum(1)
        each += scales * errors[row]
        values[row + lags] = skip * past[0] + np.where(regime, each[1], each[0])
    return standardised(values[lags:]) + draw.sometimes(0.4, 0.02, 0.4) * draw.noise()


def chaotic(draw: Chance) -> Paths:
    """Each value is a wave or a tent in the last, with a share of the one before and a little noise."""
    height, phase, is_tent = draw.uniform(1.3, 3.6), draw.uniform(0, 2 * np.pi), draw.has(0.3)
    second, size = draw.uniform(-0.4, 0.4) * draw.has(0.4), draw.log_uniform(0.02, 0.9)
    values = size * shocks(draw)
    for row in range(2, draw.length):
        wave = np.sin(values[row - 1] + phase)
        values[row] += height * np.where(is_tent, np.arcsin(wave) / 1.3, wave)
        values[row] += second * values[row - 2]
    return values


def life_cycle(draw: Chance) -> Paths:
    """Growth that levels off, and may then decline, seen through noise that persists."""
    times = draw.times / draw.length

    def rise() -> Paths:
        return np.tanh((times - draw.uniform(-0.1, 1.2)) * draw.log_uniform(1.5, 12))

    curve = standardised(rise() - draw.sometimes(0.5, 0.2, 1.2) * rise())
    return curve / draw.log_uniform(0.02, 0.5) + draw.wandering(draw.log_uniform(0.3, 8))
