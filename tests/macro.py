"""Switching vector autoregressions, and their paths worked out with no help from the library."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxhmm as jh

SLOPES = np.array([[[0.5, 0.2], [0.1, 0.6]], [[0.9, -0.4], [0.3, 0.2]]])
INTERCEPTS = np.array([[0.0, 0.5], [1.0, -1.0]])
COVARIANCES = np.array([[[1.0, 0.3], [0.3, 0.5]], [[2.0, -0.8], [-0.8, 1.5]]])
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])


@cache
def us_table():
    """US growth, inflation and the rate on Treasury bills, from the data that come with statsmodels."""
    raw = sm.datasets.macrodata.load_pandas().data
    columns = {
        "growth": 400 * np.log(raw.realgdp).diff(),
        "inflation": raw.infl,
        "rate": raw.tbilrate,
    }
    return pd.DataFrame(columns).set_axis(pd.period_range("1959Q1", periods=len(raw), freq="Q"))[1:]


@cache
def us_var():
    data = jh.design(us_table(), lags=2)
    return jh.fit(jh.build_model(data), data)


def small_table():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])


def two_regimes(family=jh.Gaussian, table=None, **options):
    regimes = [
        family(jh.Linear(w, c), v) for w, c, v in zip(SLOPES, INTERCEPTS, COVARIANCES, strict=True)
    ]
    table = small_table() if table is None else table
    return jh.apply(jh.Switching(regimes, MOVES, lags=1), jh.design(table, lags=1, **options))


def nearly_normal(expert, covariance):
    """It has the same answers as a Gaussian, but they must be simulated."""
    return jh.StudentT(expert, covariance, 1e6)


def every_path(first, last_row, steps):
    """Each path of the regimes: its probability, and the mean and the covariance of all its values."""
    for path in product(range(2), repeat=steps):
        weight = first[path[0]] * MOVES[list(path[:-1]), list(path[1:])].prod()
        mean, loading, means, loadings = np.asarray(last_row), np.zeros((2, 2 * steps)), [], []
        for t, k in enumerate(path):
            mean, loading = INTERCEPTS[k] + SLOPES[k] @ mean, SLOPES[k] @ loading
            loading[:, 2 * t : 2 * t + 2] = np.linalg.cholesky(COVARIANCES[k])
            means.append(mean)
            loadings.append(loading)
        yield np.array(path), weight, np.concatenate(means), np.vstack(loadings)
