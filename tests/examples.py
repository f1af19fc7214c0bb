"""Small data and models that several test files use. Equal shapes share their compilations."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd

import jaxhmm as jh


def switching_series(length=250, seed=0):
    """A two-regime AR(1), drawn without the library."""
    rng = np.random.default_rng(seed)
    y, regime = np.zeros(length), 0
    for t in range(1, length):
        regime = regime if rng.random() < 0.93 else 1 - regime
        y[t] = [-1, 2][regime] + [0.5, 0.2][regime] * y[t - 1] + [0.5, 1][regime] * rng.normal()
    return y


def switching_model():
    regimes = [jh.Gaussian(jh.Linear([0.5], -1), 0.25), jh.Gaussian(jh.Linear([0.2], 2), 1)]
    return jh.Switching(regimes, [[0.93, 0.07], [0.07, 0.93]], lags=1)


def fit_series(y, lags=1, regimes=2, **options):
    data = jh.design(y, lags=lags)
    return jh.fit(jh.build_model(data, regimes=regimes), data, **{"restarts": 8} | options)


def as_estimated(model, data):
    """A `Fit` that holds `model` unchanged, and gives standard errors there."""
    return replace(jh.apply(model, data), method="none")


def textbook(result):
    """The same model, with its parameters taken as known."""
    return jh.apply(result.model, result.data)


def exact(model, data, criterion=jh.log_likelihood):
    with jax.enable_x64(True):
        return float(criterion(model, data))


@cache
def switching_fit():
    return fit_series(pd.Series(switching_series(), pd.date_range("2020", periods=250), name="y"))


@cache
def quake_fit(regimes, initial="stationary"):
    data = jh.design(jh.datasets.load("earthquakes"))
    return jh.fit(jh.build_model(data, regimes=regimes, family="poisson", initial=initial), data)


def awkward_table(seed=0):
    """Three sequences of lengths 5, 80 and 160: two targets, an input, and missing values."""
    rng = np.random.default_rng(seed)
    tables = []
    for number, length in enumerate((5, 80, 160)):
        x, a = rng.normal(size=length), switching_series(length, seed + number)
        tables.append(
            pd.DataFrame({"a": a + 0.5 * x, "b": 0.5 * a + rng.normal(size=length), "x": x})
        )
    tables[1].loc[::10, "a"] = tables[2].loc[[3, 50], "x"] = np.nan
    return tables


def choices(trials=2000):
    """An animal that follows the stimulus while engaged, and otherwise tends to repeat itself."""
    rng, engaged, rows = np.random.default_rng(0), True, [(0, 0.0, 0)]
    for _ in range(trials):
        engaged ^= rng.random() < 0.03
        stimulus, last = rng.normal(), 2 * rows[-1][0] - 1
        log_odds = 4 * stimulus if engaged else 0.3 * stimulus + last - 0.5
        rows.append((int(rng.logistic() < log_odds), stimulus, last))
    return pd.DataFrame(rows[1:], columns=["choice", "stimulus", "last_choice"])
