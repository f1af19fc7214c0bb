import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from tests.examples import as_estimated, switching_fit, switching_model, switching_series

Y = pd.Series(switching_series(), pd.date_range("2020", periods=250, name="day"), name="y")
ASKED = {"quantiles": 0.1, "regimes": True}


def applied(rows):
    return jh.apply(switching_model(), jh.design(rows, lags=1))


def reloaded(result, folder):
    result.save(folder / "fit")
    return jh.load(folder / "fit")


def test_day_after_day_equals_the_whole_history(tmp_path):
    first = result = applied(Y[:247])
    for day in range(247, 250):
        result = reloaded(result.append(Y[day : day + 1]), tmp_path)
    whole = applied(Y)
    assert (first.n_obs, result.n_obs) == (246, 249)
    assert_allclose([result.log_likelihood, result.score()], whole.log_likelihood, rtol=1e-12)
    assert_frame_equal(result.regimes(kind="filtered"), whole.regimes(kind="filtered"))
    assert_frame_equal(result.forecast(1, **ASKED), whole.forecast(1, **ASKED))
    assert "3 row(s), up to 2020-09-06" in result.summary()


def test_errors_and_the_posterior_stay_those_of_the_fitted_rows(tmp_path):
    holed = Y.mask(Y.index == Y.index[100])[:200]
    old = replace(as_estimated(switching_fit().model, jh.design(holed, lags=1)), prior=jh.Prior())
    expected, new = old.forecast(1, data=Y, **ASKED), old.append(Y[:220]).append(Y[220:])
    assert new.n_obs == 249
    for each in new, reloaded(new, tmp_path), pickle.loads(pickle.dumps(new)):
        assert_frame_equal(each.params, old.params)
        assert_frame_equal(each.forecast(1, **ASKED), expected)
    posterior = old.posterior()
    for each in new.posterior(), reloaded(posterior.append(Y), tmp_path):
        assert_frame_equal(each.draws, posterior.draws)
        assert_frame_equal(each.forecast(1, **ASKED), expected)


def test_a_recursion_keeps_its_start(tmp_path):
    data = jh.design(Y[:200], lags=1)
    old = jh.apply(jh.build_model(data, garch=True), data)
    new = reloaded(old.append(30 * Y[200:]), tmp_path)
    assert_frame_equal(new.predict(volatility=True)[:199], old.predict(volatility=True))
    assert_allclose(new.log_likelihood, new.score())


def test_a_forecast_continues_the_filter_on_rows_that_follow():
    old, expected = applied(Y[:248]), applied(Y).forecast(1, **ASKED)
    for rows in Y[248:], Y[245:], jh.design(Y, lags=1)[247:]:
        assert_frame_equal(old.forecast(1, data=rows, **ASKED), expected)
    assert_frame_equal(old.forecast(1, data=Y[248:249]), applied(Y[:249]).forecast(1))
    values = Y[248:].to_numpy()
    assert_frame_equal(old.forecast(1, data=values, **ASKED), applied(values).forecast(1, **ASKED))
    assert_allclose(old.score(Y[240:]), applied(Y[240:]).log_likelihood)


def test_a_combination(tmp_path):
    def combined(rows):
        level = jh.apply(jh.Switching(jh.Gaussian(jh.Linear([], 0.5), 2)), jh.design(rows))
        return jh.combine([applied(rows), level], weights=[2, 1])

    old, expected = combined(Y[:249]), combined(Y).forecast(1, quantiles=0.1)
    assert_frame_equal(reloaded(old.append(Y[249:]), tmp_path).forecast(1, quantiles=0.1), expected)
    assert_frame_equal(old.forecast(1, data=Y[249:], quantiles=0.1), expected)


def test_an_ensemble_has_the_data_and_the_residuals_of_its_members():
    single = applied(Y[:240]).append(Y[240:])
    twice = jh.combine([single, single], weights=[1, 3])
    assert (len(twice.training), len(twice.data)) == (239, 249)
    assert (twice.single_fit, single.single_fit) == (None, single)
    assert_frame_equal(twice.residuals(), single.residuals())
    assert_frame_equal(twice.diagnostics(), single.diagnostics())


def test_a_short_sequence_survives_a_save(tmp_path):
    table = pd.concat({"a": Y[:200], "b": Y[200:]}, names=["shop", "day"])
    with pytest.warns(jh.DataWarning, match="no predictions yet"):
        result = reloaded(applied(table[:200]).append(table[200:201]), tmp_path)
    assert_allclose(result.append(table[201:]).log_likelihood, applied(table).log_likelihood)


def test_a_value_that_the_model_cannot_take_is_refused():
    with pytest.raises(ValueError, match=r"2\.5 at row 3"):
        jh.apply(jh.Switching(jh.Poisson(2.0)), jh.design([1, 2, 3])).append(2.5)


def test_many_series(tmp_path):
    table = pd.concat({"a": Y, "b": 3 - Y}, names=["shop", "day"])
    data = jh.design(table.drop(Y.index[-2:], level="day"), lags=1)
    old = jh.fit_each(jh.build_model(data), data)
    new = reloaded(reloaded(old.append(table[-2:-1]), tmp_path).append(table[-1:]), tmp_path)
    expected = old["b"].forecast(1, data=3 - Y)
    assert_frame_equal(new.forecast(1).loc["b"], expected)
    assert_frame_equal(old.forecast(1, data=table[-2:]).loc["b"], expected)
    assert_frame_equal(new.forecast(1).loc["a"], old["a"].forecast(1))
    assert_frame_equal(new.params, old.params)
    assert (new.scores["n_obs"].tolist(), old.scores["n_obs"].tolist()) == ([247, 249], [247, 247])
    assert_allclose(new.scores["log_likelihood"]["b"], old["b"].score(3 - Y))
    assert np.array_equal(new.scores.dtypes, old.scores.dtypes)
    with pytest.raises(ValueError, match="not fitted: 'c'"):
        old.append(table[-5:].rename({"b": "c"}))
