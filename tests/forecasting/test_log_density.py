"""`predict(log_density=True)`, against closed forms and the scores."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from tests.automatic.shops import shops_fit
from tests.examples import switching_fit, switching_model, switching_series

Y = pd.Series(switching_series(), pd.date_range("2020", periods=250), name="y")


def densities(result, *data, **options):
    return result.predict(*data, log_density=True, **options)["log_density"]


def test_it_is_in_the_users_units_and_nan_where_a_value_is_missing():
    y = np.exp(Y).mask(Y.index == Y.index[9])
    model = jh.Switching(jh.Gaussian(jh.Linear([0.5], 0.1), 4))
    result = jh.apply(model, jh.design(y, lags=1, transform="log"))
    expected = stats.lognorm.logpdf(y, 2, scale=np.exp(0.1) * np.sqrt(y.shift()))[1:]
    assert_allclose(densities(result), expected)
    assert densities(result).isna().sum() == 2
    assert densities(result).sum() == pytest.approx(result.log_likelihood)


def test_several_targets_have_one_column_for_the_whole_row():
    table = pd.DataFrame({"a": Y, "b": switching_series(seed=1)})
    table.iloc[5, 0], covariance = np.nan, [[1, 0.5], [0.5, 4]]
    result = jh.apply(jh.Switching(jh.Gaussian([0.0, 1.0], covariance)), jh.design(table))
    expected = stats.multivariate_normal([0, 1], covariance).logpdf(table)
    expected[5] = stats.norm.logpdf(table.iloc[5, 1], 1, 2)
    assert densities(result, regimes=True).ndim == 1
    assert_allclose(densities(result), expected)


def test_text_gets_the_log_of_its_symbols_probability():
    result = jh.apply(jh.Switching(jh.Categorical([0.2, 0.3, 0.5])), jh.design(list("abcca")))
    assert_allclose(np.exp(densities(result)), [0.2, 0.3, 0.5, 0.5, 0.2])


def combination():
    level = jh.apply(jh.Switching(jh.Gaussian(jh.Linear([], 0.5), 2)), jh.design(Y))
    return jh.combine([jh.apply(switching_model(), jh.design(Y, lags=1)), level], weights=[2, 1])


@pytest.mark.parametrize(
    ("make", "horizon"),
    [
        (switching_fit, 1),
        (combination, 1),
        pytest.param(combination, 3, marks=pytest.mark.slow),
        pytest.param(lambda: switching_fit().posterior(), 2, marks=pytest.mark.slow),
        pytest.param(lambda: jh.autofit(Y[:60]), 3, marks=pytest.mark.slow),
        pytest.param(shops_fit, 3, marks=pytest.mark.slow),
    ],
)
def test_its_mean_is_the_log_score_and_no_other_column_moves(make, horizon):
    result, options = make(), {"horizon": horizon, "paths": 200}
    found = result.predict(log_density=True, **options)
    assert found.pop("log_density").mean() == pytest.approx(result.evaluate(**options)["log_score"])
    assert found.equals(result.predict(**options))


@pytest.mark.slow
def test_each_series_gets_its_own():
    fits = jh.fit_each(switching_model(), jh.design([Y, 3 - Y], lags=1), restarts=0)
    assert_allclose(densities(fits).groupby(level=0).mean(), fits.evaluate()["log_score"])


@pytest.mark.slow
def test_a_density_that_rests_on_few_paths_gets_a_warning():
    counts = np.tile([1, 400], 20)
    model = jh.Switching(jh.Poisson(jh.Linear([1.0], 0)), lags=1, link_lags=True)
    with pytest.warns(jh.FitWarning, match="The log-density may be far too low"):
        densities(jh.apply(model, jh.design(counts, lags=1)), horizon=3, paths=20)
