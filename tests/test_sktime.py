import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.utils.estimator_checks import check_estimator
from statsmodels.api import OLS
from statsmodels.tsa.ar_model import AutoReg

from jaxhmm.sktime import SwitchingForecaster
from tests.examples import switching_series

MONTHS = pd.period_range("2000-01", periods=130, freq="M")
X = pd.DataFrame({"price": np.random.default_rng(0).normal(size=130)}, MONTHS)
Y = (switching_series(130) + 2 * X["price"]).rename("sales")


def peer(rows):
    return AutoReg(Y[:rows], 1, exog=X[:rows]).fit()


def test_one_regime_predicts_as_statsmodels_autoregression_does():
    ours = SwitchingForecaster(lags=1).fit(Y[:120], X[:120])
    theirs = peer(120).get_prediction(118, 122, exog_oos=X[120:123])
    means = ours.predict([-1, 0, 1, 3], X[120:])
    assert (means.name, list(means.index)) == ("sales", list(MONTHS[[118, 119, 120, 122]]))
    assert_allclose(means[:3], theirs.predicted_mean[:3], rtol=1e-5)
    # Beyond one step the mean is simulated.
    assert means.iloc[3] == pytest.approx(theirs.predicted_mean.iloc[4], abs=0.05)
    band = ours.predict_interval([1], X[120:], coverage=0.9)
    # The band counts the doubt in the parameters, as a regression's prediction interval does.
    regressors = np.column_stack([np.ones(120), Y[:120], X["price"][1:121]])
    exact = OLS(Y[1:120].to_numpy(), regressors[:-1]).fit().get_prediction(regressors[-1])
    assert_allclose(band.iloc[0], exact.conf_int(obs=True, alpha=0.1)[0], atol=0.02)
    own = ours.result_.forecast(1, inputs={"price": X["price"].iloc[120]}, volatility=True)
    assert_allclose(ours.predict_var([1], X[120:]).iloc[0], own["volatility"] ** 2)
    assert peer(120).sigma2 < own["volatility"].item() ** 2 < 1.1 * peer(120).sigma2
    backwards = ours.predict_quantiles([1], X[120:], alpha=[0.95, 0.05])["sales"]
    assert_allclose(backwards[[0.05, 0.95]], band)


def test_an_update_moves_the_origin_and_refits_only_if_asked():
    ours = SwitchingForecaster(lags=1).fit(Y[:100], X[:100])
    for rows, refits in (110, False), (120, True):
        ours.update(Y[95:rows], X[95:rows], update_params=refits)
        weights = peer(rows if refits else 100).params
        expected = weights @ [1, Y.iloc[rows - 1], X["price"].iloc[rows]]
        assert ours.predict(1, X[rows:]).to_dict() == {MONTHS[rows]: pytest.approx(expected, 1e-5)}


@pytest.mark.parametrize(
    "index",
    [MONTHS, MONTHS.to_timestamp(), pd.RangeIndex(1900, 2030)],
    ids=lambda index: index.dtype.kind,
)
def test_periods_that_are_skipped_keep_their_place(index):
    noise = np.random.default_rng(0).normal(size=130) / 20
    y = pd.Series(3 * np.cos(2 * np.pi * np.arange(130) / 12) + noise, index, name="y")

    def check(forecaster):
        found = forecaster.predict([0, 1, 2, 3])
        assert found.index.tolist() == index[124:128].tolist()
        assert_allclose(found, y.iloc[124:128], atol=0.2)

    for refits in False, True:
        ours = SwitchingForecaster(harmonics={12: 1}).fit(y.iloc[5:100])
        ours.update(y.iloc[:100], update_params=refits)
        check(ours.update(y.iloc[105:125], update_params=refits))
    if not isinstance(index, pd.DatetimeIndex):  # sktime needs dates to have a frequency.
        check(SwitchingForecaster(harmonics={12: 1}).fit(y.iloc[:125].drop(index[60:65])))


def test_a_lag_does_not_reach_across_a_gap():
    ours = SwitchingForecaster(lags=1).fit(Y[:100]).update(Y[110:120])
    assert ours.result_.n_obs == 99 + 9


def test_a_forecast_without_its_inputs_names_them():
    with pytest.raises(ValueError, match="price"):
        SwitchingForecaster(lags=1).fit(Y, X).predict(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_sktimes_own_checks():
    results = check_estimator(SwitchingForecaster, raise_exceptions=True, verbose=False)
    assert len(results) > 100
