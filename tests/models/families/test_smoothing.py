"""The families of exponential smoothing, against statsmodels and against sums written out."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.stattools import levinson_durbin_pacf

import jaxhmm as jh
from jaxhmm.models.families.smoothing import NORMALS, ORDER, SmoothedCounts, Smoothing
from jaxhmm.models.values import evolve

RNG = np.random.default_rng(0)
Y = 20 + RNG.normal(size=240).cumsum() / 3 + np.tile([2, 0, -3, 1], 60) + RNG.normal(size=240)


def saved(kind, **fields):
    """A regime as a file gives it, with the prior's means for the fields that are not given."""
    names = [each.name for each in dataclasses.fields(kind) if each.name not in fields]
    usual = {name: np.asarray(NORMALS[name.removeprefix("log_")][0]) for name in names}
    return evolve(object.__new__(kind), **usual, **fields)


def smoothing(y, limit=1e9, drift=0.0, partials=(), **shares):
    shares = {"level_persistence": 1.0, "slope_gain": 0.0, "season_gain": 0.0} | shares
    stored = {name: np.asarray(logit(value).clip(-40, 40)) for name, value in shares.items()}
    regime = saved(
        Smoothing,
        expert=jh.Linear.constant(20.0),
        season=4,
        log_scale=np.zeros(1),
        log_limit=np.asarray(np.log(limit)),
        drift=np.asarray(drift),
        partials=np.arctanh(np.pad(np.array(partials, float), (0, ORDER - len(partials)))),
        **stored,
    )
    return jh.apply(jh.Switching(regime), jh.design(y))


@pytest.mark.slow
def test_once_its_start_is_forgotten_it_is_holt_winters_with_a_damped_trend():
    ours = smoothing(Y, level_gain=0.4, slope_gain=0.2, slope_persistence=0.9, season_gain=0.5)
    model = ETSModel(
        Y,
        trend="add",
        damped_trend=True,
        seasonal="add",
        seasonal_periods=4,
        initialization_method="heuristic",
    )
    theirs = model.smooth([0.4, 0.4 * 0.2, 0.8 * 0.5, 0.9])
    assert_allclose(ours.predict()["mean"][-20:], theirs.fittedvalues[-20:], atol=1e-5)
    assert_allclose(ours.forecast(9)["mean"], theirs.forecast(9), atol=0.1)


def test_without_a_level_it_is_the_autoregression_of_those_partial_autocorrelations():
    partials = [0.7, -0.4, 0.3]
    ours = smoothing(Y, level_gain=0.0, level_persistence=0.0, partials=partials).predict()["mean"]
    weights = levinson_durbin_pacf(np.array([1, *partials]))[0]
    assert ArmaProcess([1, *-weights]).isstationary
    expected = 20 + np.convolve(Y - 20, weights)[:-3]
    assert_allclose(ours[4:], expected[3:], atol=1e-9)


def test_with_no_gain_the_level_is_the_mean_so_far_whatever_the_gaps():
    y = np.where(np.arange(240) % 7 == 0, np.nan, Y)
    ours = smoothing(y, level_gain=0.0).predict()["mean"]
    assert_allclose(ours[2:], [np.nanmean(y[:row]) for row in range(2, 240)])


def test_one_outlier_moves_it_little_and_a_shift_is_followed():
    def next_value(*added):
        y = Y + np.append(np.zeros(240 - len(added)), added)
        return smoothing(y, limit=4, level_gain=0.7).forecast(1)["mean"].iloc[0]

    assert abs(next_value(1000) - next_value()) < 10
    assert abs(next_value(1000, 0) - next_value()) < 5
    assert next_value(*[1000] * 5) - next_value() == pytest.approx(1000, rel=0.03)


@pytest.mark.filterwarnings("ignore:Some simulated paths")  # It tells of any very wide band.
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_no_parameters_give_paths_that_grow_exponentially(seed):
    rng = np.random.default_rng(seed)
    names = "level_gain", "slope_gain", "season_gain", "variance_gain"
    shares = dict(zip(names, rng.random(4), strict=True))
    result = smoothing(Y, limit=6, partials=rng.uniform(-0.6, 0.6, ORDER), **shares)
    widths = result.forecast(400, quantiles=(0.1, 0.9)).diff(axis=1)["q0.9"].to_numpy()
    assert widths[-4:].mean() / widths[196:200].mean() < 2  # A random walk has √2.


def test_smoothed_counts_have_the_mean_of_discounted_sums():
    rng = np.random.default_rng(0)
    x, discount, prior_count = rng.normal(size=60), 0.8, 2.0
    y = rng.poisson(2 * np.exp(x / 2)).astype(float)
    regime = saved(
        SmoothedCounts,
        expert=jh.Linear([0.5], 0.0),
        log_size=np.array([1.5]),
        discount=np.asarray(logit(discount)),
        log_prior_count=np.asarray(np.log(prior_count)),
    )
    data = jh.design(np.column_stack([y, x]), target=0, inputs=1)
    ours = jh.apply(jh.Switching(regime), data).predict()["mean"]
    ages, exposure = np.arange(60)[:, None] - np.arange(60), np.exp(x / 2)
    weights = np.where(ages > 0, discount**ages, 0)
    rate = y.sum() / exposure.sum()
    expected = exposure * (weights @ y + prior_count) / (weights @ exposure + prior_count / rate)
    # The limit on an error takes up to a few hundredths off the largest.
    assert_allclose(ours, expected, rtol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_a_saved_regime_can_be_fitted_again():
    before = smoothing(Y[:60], limit=6, level_persistence=0.9, slope_gain=0.1, season_gain=0.2)
    after = jh.fit(before.model, before.data, prior="auto", restarts=1, max_iterations=20)
    assert after.log_likelihood > before.log_likelihood
