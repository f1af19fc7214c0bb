"""Log scores several steps ahead, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxhmm as jh

HORIZON, ROWS = 20, 128
NOISE = np.random.default_rng(0).normal(size=(200, 2))
# The standard deviation of a twice integrated noise, so many steps ahead.
SPREAD = np.sqrt(np.sum(np.arange(1, HORIZON + 1) ** 2))


def errors_of(y):
    """Those of the straight line through the last two values seen."""
    return y[-ROWS:] - (y + HORIZON * np.diff(y, axis=0, prepend=0))[-ROWS - HORIZON : -HORIZON]


def log_score(regime, table, **layout):
    result = jh.apply(jh.Switching(regime), jh.design(table, difference=[1, 1], **layout))
    return np.ravel(result.evaluate(last=ROWS, horizon=HORIZON).loc["log_score"])[0]


@pytest.mark.parametrize("surprise", [1, 2.5])
def test_a_smooth_series_gets_its_exact_score(surprise):
    y = surprise * NOISE[:, 0].cumsum().cumsum()
    expected = stats.norm.logpdf(errors_of(y), scale=SPREAD).mean()
    # The paths' variance is good to 4.5%, and the score has half of that for each squared surprise.
    assert log_score(jh.Gaussian(0.0), y) == pytest.approx(expected, abs=0.05 * surprise)


def test_so_does_its_exponential():
    logs = NOISE[:, 0].cumsum().cumsum() / 1000
    expected = stats.norm.logpdf(errors_of(logs), scale=SPREAD / 1000) - logs[-ROWS:]
    found = log_score(jh.Gaussian(0.0, 1e-6), np.exp(logs), transform="log")
    assert found == pytest.approx(expected.mean(), abs=0.05)


@pytest.mark.slow
def test_and_two_correlated_targets():
    covariance = np.array([[1, 90], [90, 10_000]])
    y = (NOISE @ np.linalg.cholesky(covariance).T).cumsum(0).cumsum(0)
    expected = stats.multivariate_normal.logpdf(errors_of(y), cov=SPREAD**2 * covariance).mean()
    found = log_score(jh.Gaussian([0.0, 0.0], covariance), pd.DataFrame(y))
    assert found == pytest.approx(expected, abs=0.1)


def test_stacking_prefers_the_true_model_to_one_that_is_too_wide():
    y = NOISE[:, 1].cumsum().cumsum()
    past = jh.design(y[:-ROWS], difference=[1, 1])
    fits = [jh.apply(jh.Switching(jh.Gaussian(0.0, variance)), past) for variance in (1, 9)]
    scores = jh.combine(fits, data=y, horizon=HORIZON).scores["log_score"][:2]
    expected = [stats.norm.logpdf(errors_of(y), scale=SPREAD * s).mean() for s in (1, 3)]
    np.testing.assert_allclose(scores, expected, atol=0.07)


@pytest.mark.slow
def test_a_density_that_cannot_be_widened_is_flagged():
    model = jh.Switching(jh.LogNormal(jh.Linear([2.0, -1.0]), 1e-3), lags=2, link_lags=True)
    result = jh.apply(model, jh.design(np.exp(NOISE[:, 0].cumsum().cumsum() / 400), lags=2))
    with pytest.warns(jh.FitWarning, match="log score may be far too low"):
        result.evaluate(last=ROWS, horizon=HORIZON)
