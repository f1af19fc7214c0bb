"""Transforms and differences: everything is on the user's scale."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import jaxhmm as jh
from jaxhmm.data.scales import Scale
from tests.examples import exact, switching_series

Y = pd.Series(np.exp(3 + switching_series(100) / 4), pd.period_range("2000", periods=100, freq="M"))
BAND = (0.05, 0.95)
FORWARD = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, 0.3: lambda y: special.boxcox(y, 0.3)}


def fitted(table, **options):
    data = jh.design(table, **options)
    return jh.fit(jh.build_model(data), data)


@cache
def on_logs():
    return fitted(Y, lags=1, transform="log")


@pytest.mark.parametrize("transform", FORWARD)
def test_the_likelihood_has_the_jacobian(transform):
    forward = FORWARD[transform]
    ours = fitted(Y, lags=1, transform=transform, difference=[1, 12])
    by_hand = fitted(forward(Y).diff().diff(12).dropna(), lags=1)
    slopes = (forward(Y + 1e-5) - forward(Y - 1e-5)) / 2e-5
    assert_allclose(ours.params["estimate"], by_hand.params["estimate"], rtol=1e-6)
    assert ours.log_likelihood == pytest.approx(by_hand.log_likelihood + np.log(slopes[14:]).sum())
    assert exact(ours.model, ours.data) == pytest.approx(ours.log_likelihood)
    assert ours.restarts["criterion"][0] == pytest.approx(ours.log_likelihood)


def test_one_step_on_logs_is_log_normal():
    slope, intercept, variance = on_logs().params["estimate"]
    law = stats.lognorm(variance**0.5, scale=np.exp(intercept + slope * np.log(Y.to_numpy()[:-1])))
    table = jh.apply(on_logs().model, on_logs().data).predict(quantiles=BAND, exceed=25)
    assert_allclose(table, np.c_[law.mean(), law.ppf(0.05), law.ppf(0.95), law.sf(25)], rtol=1e-8)
    scores = jh.apply(on_logs().model, on_logs().data).evaluate()
    assert scores["log_score"] == pytest.approx(law.logpdf(Y[1:]).mean())
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((Y[1:] - law.mean()) ** 2)))
    assert_allclose(
        jh.apply(on_logs().model, on_logs().data).residuals().iloc[:, 0],
        stats.norm.ppf(law.cdf(Y[1:])),
        atol=1e-8,
    )


def test_a_forecast_undoes_the_differences_even_across_a_gap():
    model = jh.Switching(jh.Gaussian(jh.Linear([], 0.01), 0.01))
    gapped = Y.where(Y.index != Y.index[-1])
    for series, last, lost in ((Y, Y.iloc[-1], 0), (gapped, Y.iloc[-2], 1)):
        result = jh.apply(model, jh.design(series, transform="log", difference=1))
        table, ahead = result.forecast(8, quantiles=BAND), np.arange(1, 9) + lost
        law = stats.lognorm(0.1 * ahead**0.5, scale=last * np.exp(0.01 * ahead))
        assert_allclose(table, np.c_[law.mean(), law.ppf(0.05), law.ppf(0.95)], rtol=0.02)
        assert table.index[0] == Y.index[-1] + 1


def test_a_seasonal_difference_is_exact_within_its_season():
    result = jh.apply(jh.Switching(jh.Gaussian(0.0, 4.0)), jh.design(Y, difference=12))
    assert_allclose(result.forecast(12)["mean"], Y[-12:])
    assert_allclose(result.predict(horizon=12, quantiles=stats.norm.cdf(1)).iloc[:, 1], Y[:-12] + 2)


@pytest.mark.parametrize("transform", ["log1p", "sqrt", 0.3])
@pytest.mark.slow
def test_a_series_with_zeros_gets_no_negative_value(transform):
    rain = np.random.default_rng(0).gamma(0.3, 4, 100).round()
    result = fitted(rain, lags=1, transform=transform)
    table = result.predict(quantiles=(0.01, 0.5, 0.99))
    assert np.isfinite(result.log_likelihood)
    assert (table["q0.01"] == 0).all()
    assert (table["mean"] > table["q0.5"]).all()
    assert result.forecast(3, quantiles=0.01, samples=20).min(axis=None) == 0


def test_no_difference_crosses_between_sequences():
    data = jh.design({"a": Y[:50].to_frame("y"), "b": 100 * Y[50:].to_frame("y")}, difference=1)
    assert_allclose(data.targets[:, 0], np.r_[np.diff(Y[:50]), 100 * np.diff(Y[50:])])


def test_a_stream_and_a_saved_fit_keep_the_scale(tmp_path):
    early = fitted(Y[:60], lags=1, transform="log", difference=1)
    state = jh.stream(early).update(Y[60:61]).update(Y[61:])
    assert early.log_likelihood + state.log_likelihood == pytest.approx(early.score(Y))
    early.save(tmp_path / "fit")
    assert_frame_equal(jh.load(tmp_path / "fit").predict(Y), early.predict(Y))
    assert "log(y), differenced at lag 1" in early.summary()


def test_quantile_regression_answers_on_the_users_scale():
    ours = jh.fit_quantiles(jh.design(Y, lags=1, transform="log"), levels=BAND).predict()
    logged = jh.fit_quantiles(jh.design(np.log(Y), lags=1), levels=BAND).predict()
    assert_allclose(ours, np.exp(logged))


def test_a_traced_series_can_be_transformed(x64):
    model = on_logs().model

    def likelihood(y):
        return jh.log_likelihood(model, jh.design(y, lags=1, transform="log"))

    assert jax.jit(likelihood)(Y.to_numpy()) == pytest.approx(on_logs().log_likelihood)


@given(
    st.sampled_from([None, "log", "log1p", "sqrt", -0.5, 2]),
    st.lists(st.integers(1, 12), max_size=3),
    st.integers(1, 99),
)
def test_a_series_comes_back_from_its_scale(transform, differences, cut):
    scale, y = Scale.parse(transform, differences), Y.to_numpy()[:, None]
    assert_allclose(scale.continued(y[:cut], scale.modelled(y)[cut:]), y[cut:], rtol=1e-8)


def test_what_cannot_be_transformed_is_named():
    for values, message in [([1, 0, 2], "0 at row 1.*log1p"), ([1, 2, -999], "-999 at row 2")]:
        with pytest.raises(ValueError, match=message):
            jh.design(values, transform="log")
    with pytest.raises(ValueError, match="sqrt"):
        jh.design(Y, transform="root")
    with pytest.raises(ValueError, match="difference"):
        jh.design(Y, difference=[0])
    with pytest.raises(ValueError, match="holds text"):
        jh.design(pd.Series(list("abab")), difference=1)
    with pytest.raises(ValueError, match=r"of log\(y\), but the data are of y, differenced"):
        on_logs().predict(jh.design(Y, lags=1, difference=1))
    assert on_logs().predict(jh.design(Y, lags=1)).equals(on_logs().predict(Y))
    with pytest.raises(ValueError, match="transform"):
        jh.build_model(jh.design(Y.round(), transform="log"), family="poisson")


def test_what_lies_beyond_a_negative_power_is_infinite_and_said():
    result = jh.apply(jh.Switching(jh.Gaussian(0.5, 0.25)), jh.design([1.0, 2, 3], transform=-1))
    with pytest.warns(jh.FitWarning, match="probability of 0.16, .* stands for infinity"):
        found = result.forecast(1, quantiles=(0.5, 0.9)).iloc[0, 1:].tolist()
    assert found == pytest.approx([2, np.inf])


def test_steady_growth_under_differences_is_no_explosion():
    data = jh.design(np.exp(0.05 * np.arange(40)), transform="log", difference=1)
    table = jh.apply(jh.Switching(jh.Gaussian(0.05, 1e-6)), data).forecast(100)
    assert table["mean"].iloc[-1] == pytest.approx(np.exp(0.05 * 139), rel=1e-3)
