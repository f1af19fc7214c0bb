"""With no prior, bands still include the uncertainty of the parameters, and means are the estimate's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from statsmodels.api import OLS, add_constant

import jaxhmm as jh
from jaxhmm.results.uncertainty.laplace import _pope_terms

BAND = (0.05, 0.95)


def test_a_regression_has_the_prediction_interval_of_least_squares():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.append(rng.normal(size=14), [0.5, 4])})
    table["y"] = 1 + 2 * table["x"] + rng.normal(size=16)
    data = jh.design(table, target="y", inputs="x")
    result = jh.fit(jh.build_model(data), data[:14])
    peer = OLS(table["y"][:14], add_constant(table["x"])[:14]).fit()
    expected = peer.get_prediction(add_constant(table["x"])[14:]).summary_frame(0.1)
    ends = expected[["obs_ci_lower", "obs_ci_upper"]].sub(expected["mean"], axis=0)
    for found in (
        result.forecast(2, inputs=table[14:], quantiles=BAND),
        result.predict(data, quantiles=BAND)[14:],
        jh.backtest(jh.build_model(data), data, start=14).predictions,
        jh.combine([result, result], weights=[1, 2]).forecast(2, inputs=table[14:], quantiles=BAND),
    ):
        assert_allclose(found["mean"], expected["mean"], rtol=1e-6)
        assert_allclose(found[["q0.05", "q0.95"]].sub(found["mean"], axis=0), ends, rtol=0.04)
    level = expected["obs_ci_upper"].iloc[1]
    far = result.forecast(2, inputs=table[14:], exceed=level, samples=4000).iloc[1]
    assert far.filter(like="P(>").item() == pytest.approx(0.05, abs=0.01)
    assert (far.filter(like="sample") > level).mean() == pytest.approx(0.05, abs=0.015)
    textbook = jh.apply(result.model, data[:14]).forecast(2, inputs=table[14:], quantiles=0.95)
    assert_allclose(textbook["q0.95"] - textbook["mean"], 1.644854 * np.sqrt(peer.ssr / 14), 1e-5)


@pytest.mark.slow
def test_the_band_of_a_short_persistent_series_covers():
    rng, steps, covered = np.random.default_rng(0), np.arange(1, 13), []
    for _ in range(100):
        y = lfilter([1], [1, -0.9], rng.normal(size=100))[70:]
        truth = stats.norm(y[-1] * 0.9**steps, np.sqrt((1 - 0.81**steps) / 0.19))
        data = jh.design(y, lags=1)
        band = jh.fit(jh.build_model(data), data).forecast(12, quantiles=BAND, paths=2000)
        covered.append(truth.cdf(band["q0.95"]) - truth.cdf(band["q0.05"]))
    first, *_, last = np.mean(covered, 0)
    assert 0.88 < first < 0.92
    assert 0.82 < last < 0.92


def test_a_rare_event_is_not_made_likelier_by_the_doubt_of_its_rate():
    data = jh.design(1.0 * (np.arange(60) == 20))
    found = jh.fit(jh.build_model(data, family="bernoulli"), data).forecast(1, exceed=0)
    assert found["P(>0)"].item() == pytest.approx(1 / 60, rel=0.15)


def test_the_bias_of_a_vector_autoregression_is_that_of_a_simulation():
    matrix, rows, rng = np.array([[0.7, 0.2], [-0.1, 0.5]]), 200, np.random.default_rng(0)
    y = np.zeros((rows + 51, 20_000, 2))
    for t in range(1, len(y)):
        y[t] = y[t - 1] @ matrix.T + rng.normal(size=y.shape[1:])
    before, after = (part - part.mean(0) for part in (y[50:-1], y[51:]))
    moments = np.einsum("tri,trj->rij", before, before)
    estimates = np.einsum("tri,trj->rij", after, before) @ np.linalg.inv(moments)
    bias = -_pope_terms(matrix, 2, rows) @ np.linalg.inv(moments.mean(0))
    assert_allclose(estimates.mean(0) - matrix, bias, atol=0.002)
    assert bias.diagonal().max() < -0.01
