"""Simulated series of the kinds on which nonlinear forecasters are usually tried."""

import numpy as np

BURN_IN = 200


def autoregression(step, length, rng, noise=1.0, start=0.1):
    """y[t] = step(past values, past shocks) + shock, where both pasts have the newest first."""
    shocks = noise * rng.normal(size=length + BURN_IN)
    values = start + 0.01 * rng.random(length + BURN_IN)
    for t in range(20, len(values)):
        values[t] = step(values[t - 1 : t - 20 : -1], shocks[t - 1 : t - 20 : -1]) + shocks[t]
    return values[BURN_IN:]


def seen_through_noise(step, length, rng, share, start=0.1):
    """A deterministic map, measured with errors whose spread is this `share` of its own."""
    values = autoregression(step, length, rng, 0, start)
    return values + share * values.std() * rng.normal(size=length)


def threshold(length, rng):
    """Two lines, with a jump between them."""
    return autoregression(
        lambda y, _: 1 + 0.7 * y[0] if y[0] < 0.5 else -1 - 0.4 * y[0], length, rng
    )


def delayed_threshold(length, rng):
    """A cycle whose rise and fall differ, chosen by the value before last."""

    def step(y, _):
        return 0.6 + 1.2 * y[0] - 0.4 * y[1] if y[1] < 2 else 1.5 + 0.6 * y[0] - 0.9 * y[1]

    return autoregression(step, length, rng, 0.6)


def bilinear(length, rng):
    return autoregression(lambda y, e: 0.4 * y[0] + 0.4 * y[0] * e[0], length, rng)


def henon(length, rng):
    return seen_through_noise(lambda y, _: 1 - 1.4 * y[0] ** 2 + 0.3 * y[1], length, rng, 0.1)


def mackey_glass(length, rng):
    """In discrete time, with a delay of four."""

    def step(y, _):
        return 0.5 * y[0] + y[3] / (1 + y[3] ** 10)

    return seen_through_noise(step, length, rng, 0.1, start=0.9)


def ricker(length, rng):
    """A chaotic population, whose shocks and errors of measurement are in proportion to its size."""
    logs = autoregression(lambda y, _: y[0] + 2.9 * (1 - np.exp(y[0])), length, rng, 0.1)
    return 100 * np.exp(logs + 0.1 * rng.normal(size=length))


def white_noise(length, rng):
    return rng.normal(size=length)


def cycle(length, rng):
    return 20 + autoregression(lambda y, _: 1.3 * y[0] - 0.7 * y[1], length, rng)


def persistent(length, rng):
    return autoregression(lambda y, _: 0.95 * y[0], length, rng)


NONLINEAR = {
    "Threshold": threshold,
    "Delayed threshold": delayed_threshold,
    "Bilinear": bilinear,
    "Hénon": henon,
    "Mackey–Glass": mackey_glass,
    "Ricker": ricker,
}
LINEAR = {"White noise": white_noise, "AR(2) cycle": cycle, "AR(1) of 0.95": persistent}
