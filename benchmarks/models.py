"""The simulated models of Rynkiewicz (2000), their transition matrices transposed to ours."""

import jax
import numpy as np

import jaxhmm as jh

COVARIANCES = [
    [[0.29, 0.34], [0.34, 1.48]],
    [[1.09, 0.33], [0.33, 0.10]],
    [[0.05, 0.04], [0.04, 0.05]],
    [[0.73, 0.39], [0.39, 0.34]],
]


def three_autoregressions():
    """Section 6.4.2."""
    regimes = [
        jh.Gaussian(jh.Linear([-0.6, -0.2], -1), 1),
        jh.Gaussian(jh.Linear([0.2, -0.3], 0), 1),
        jh.Gaussian(jh.Linear([0.5, 0.2], 1), 4),
    ]
    return jh.Switching(regimes, [[0.8, 0.1, 0.1], [0.05, 0.85, 0.1], [0.05, 0.05, 0.9]], lags=2)


def two_networks():
    """Section 7.5.1. The thesis leaves the order of the weights unclear; each bias is read first."""
    weights = [
        "0.38 0.86 0.88 0.86 0.08 -0.64 0.54 0.21 0.23 0.69 -0.77 -0.42 -0.05 0.42 -0.52 -0.92 0.26",
        "-0.36 0.76 0.7 -0.25 0.94 0.18 -0.24 0.84 0.16 -0.55 -0.94 -0.73 -0.48 0.98 0.4 -0.61 0.74",
    ]
    regimes = []
    for text, covariance in zip(weights, COVARIANCES[:2], strict=True):
        values = np.array(text.split(), float)
        layers = [values[:9].reshape(3, 3), values[9:].reshape(2, 4)]
        regimes.append(
            jh.Gaussian(jh.MLP([jh.Linear(w[:, 1:], w[:, 0]) for w in layers]), covariance)
        )
    return jh.Switching(regimes, [[0.95, 0.05], [0.1, 0.9]], lags=1)


def four_autoregressions():
    """Section 7.5.2."""
    experts = [
        jh.Linear([[0.42, -0.37], [-0.39, -0.40]], [0.19, -0.16]),
        jh.Linear([[-0.57, -0.19], [-0.30, -0.37]], [0.28, -0.01]),
        jh.Linear([[0.13, -0.17], [-0.40, 0.47]], [-0.8, -0.43]),
        jh.Linear([[-0.46, -0.50], [-0.44, -0.48]], [-0.04, -0.65]),
    ]
    transition = [
        [0.9, 0.03, 0.04, 0.03],
        [0.1, 0.8, 0.05, 0.05],
        [0.02, 0.03, 0.92, 0.03],
        [0.02, 0.02, 0.01, 0.95],
    ]
    return jh.Switching(list(map(jh.Gaussian, experts, COVARIANCES)), transition, lags=1)


def sparse_network():
    """The example of Rynkiewicz, Cottrell, Mangeas and Yao: 8 weights, on lags 1 and 3 of 3."""
    hidden = jh.Linear([[-0.5, 0, -1.5], [0, 0, 1]], [0.5, -0.5])
    return jh.Switching(jh.Gaussian(jh.MLP([hidden, jh.Linear([1, 1], 0.5)]), 0.1), lags=3)


def sample(model, rows, seed):
    """A design of `rows` rows drawn from `model`, after a run-in."""
    with jax.enable_x64(True):
        y = jh.simulate(model, rows + 100, key=jax.random.key(seed)).observations
    return jh.design(np.asarray(y), lags=model.lags)[-rows:]


def log_likelihood(model, data):
    with jax.enable_x64(True):
        return float(jh.log_likelihood(model, data))
