import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hmmlearn.hmm import PoissonHMM
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from tests.examples import (
    exact,
    fit_series,
    quake_fit,
    switching_fit,
    switching_model,
    switching_series,
)
from tests.published import QUAKES

Y = switching_series()


@pytest.mark.parametrize(("regimes", "initial"), QUAKES)
def test_earthquakes_with_default_settings(regimes, initial):
    result = quake_fit(regimes, initial)
    assert result.log_likelihood == pytest.approx(QUAKES[regimes, initial], abs=1e-5)
    assert result.converged
    assert result.n_params == regimes**2 + (regimes - 1) * (initial == "free")
    assert result.restarts["criterion"].max() == pytest.approx(result.log_likelihood, abs=1e-8)


def test_regimes_and_path_equal_hmmlearn():
    result = quake_fit(3)
    peer = PoissonHMM(3)
    peer.startprob_, peer.transmat_ = result.model.initial, result.transition
    peer.lambdas_ = np.exp([regime.expert.bias for regime in result.model.regimes])
    counts = result.data.targets.astype(int)
    assert_allclose(peer.lambdas_[:, 0], [13.14573, 19.72101, 29.71437], atol=1e-3)
    assert_allclose(result.regimes(), peer.predict_proba(counts), atol=1e-10)
    assert_allclose(result.expected_durations, 1 / (1 - np.diag(peer.transmat_)))
    assert result.decode().index[0] == 1900
    for end in range(2, 108, 3):  # The padding after the last row must not pull on the path.
        assert_array_equal(result.decode(result.data[:end]), peer.predict(counts[:end]))


def test_probabilities_and_predictions_equal_statsmodels():
    result = jh.apply(switching_model(), jh.design(Y, lags=1))
    peer = sm.tsa.MarkovRegression(Y[1:], 2, exog=Y[:-1], switching_variance=True)
    theirs = peer.smooth([0.93, 0.07, -1, 2, 0.5, 0.2, 0.25, 1])
    assert_allclose(result.score(), theirs.llf)
    for kind in ("smoothed", "filtered", "predicted"):
        assert_allclose(
            result.regimes(kind=kind), getattr(theirs, f"{kind}_marginal_probabilities"), atol=1e-10
        )
    assert_allclose(result.predict()["mean"], theirs.predict(probabilities="predicted"))


def test_seeds_repeat_and_agree_on_labels():
    first, again = fit_series(Y, seed=3), fit_series(Y, seed=3)
    assert_frame_equal(first.restarts, again.restarts, check_exact=True)
    for seed in range(5):
        assert_allclose(fit_series(Y, seed=seed).regimes(), first.regimes(), atol=1e-4)
    assert first.model.regimes[0].expert.bias < first.model.regimes[1].expert.bias


@pytest.mark.slow
def test_fits_of_similar_shapes_compile_once(compilations):
    fit_series(Y, lags=7).predict()  # No other test has this shape.
    assert len(compilations) == len(set(compilations)) > 0
    compilations.clear()
    for length in (249, 200, 120):
        series = pd.Series(3 * Y[:length], name=f"series {length}")
        fit_series(series, lags=7, seed=length, restarts=5).predict()
    fit_series(Y, lags=7, tolerance=1e-6, max_iterations=500)
    assert compilations == []


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 1e9)])
def test_units_change_nothing(scale, shift):
    plain, scaled = fit_series(Y), fit_series(scale * Y + shift)
    assert_allclose(scaled.regimes(), plain.regimes(), atol=1e-6)
    assert_allclose(scaled.log_likelihood, plain.log_likelihood - 249 * np.log(scale), rtol=1e-10)


def test_integer_and_float32_input():
    whole = np.round(100 * Y)
    for dtype in (np.int32, np.float32):
        assert fit_series(whole.astype(dtype)).log_likelihood == fit_series(whole).log_likelihood


def test_missing_values_are_left_out():
    y = pd.Series(Y).cumsum().diff()
    y[10::10] = np.nan
    result = fit_series(y)
    assert result.converged
    assert result.n_obs == (y + y.shift()).count() == 200
    assert result.bic == pytest.approx(-2 * result.log_likelihood + 8 * np.log(200))
    assert result.predict()["mean"].isna().equals(y.shift()[1:].isna())


def test_log_prices():
    y = 7 + 0.02 * np.random.default_rng(0).normal(size=250).cumsum()
    walk = -249 / 2 * (np.log(2 * np.pi * np.mean(np.diff(y) ** 2)) + 1)
    assert walk < fit_series(y, regimes=1).log_likelihood < walk + 10


def test_collapse_is_marked_and_loses():
    y = np.r_[np.zeros(50), np.random.default_rng(0).normal(size=150)]
    with pytest.warns(jh.FitWarning, match="Every start is degenerate.*variance collapsed"):
        result = fit_series(y, restarts=2)
    assert not result.converged
    assert np.isfinite(result.regimes()).all(axis=None)
    assert (result.decode()[:49] == result.decode().iloc[0]).all()

    from jaxhmm.fitting.estimators.base import Outcome
    from jaxhmm.fitting.stages import ranking

    outcomes = [
        Outcome(np.zeros(1), loss, 1, True, bad, None)
        for loss, bad in [(np.nan, 0), (-9, 1), (5, 0)]
    ]
    assert ranking(outcomes) == [2, 1, 0]


@pytest.mark.slow
def test_an_empty_regime_is_named():
    rng = np.random.default_rng(0)
    with pytest.warns(jh.FitWarning, match=r"Regime \d is empty"):
        result = fit_series(np.r_[rng.normal(0, 1, 15), rng.normal(10, 1, 15)], 0, 4, restarts=None)
    assert_allclose(result.transition.sum(1), 1)
    assert (result.transition >= 0).all()


def test_known_parameters_decode_score_and_forecast_any_length():
    peer = PoissonHMM(2)
    peer.startprob_, peer.transmat_ = np.array([0.99, 0.01]), np.array([[0.6, 0.4], [0.2, 0.8]])
    peer.lambdas_ = np.array([[1.0], [6.0]])
    model = jh.Switching([jh.Poisson(1), jh.Poisson(6)], peer.transmat_, peer.startprob_)
    for counts in ([4], [3, 3], [0, 7, 5, 1]):
        result, column = jh.apply(model, jh.design(counts)), np.c_[counts]
        assert result.log_likelihood == pytest.approx(peer.score(column))
        assert_array_equal(result.decode(), peer.predict(column))
        assert result.score([9, 2]) == pytest.approx(peer.score([[9], [2]]))
        weights = peer.predict_proba(column)[-1] @ peer.transmat_
        assert result.forecast(1)["mean"].item() == pytest.approx(weights @ [1, 6])
    assert result.params["std_error"].isna().all()
    assert "the parameters were given" in result.summary()
    one = jh.apply(jh.Switching(jh.Gaussian(0.0, 4.0)), jh.design([1.0]))
    assert one.forecast(1, quantiles=0.975)["q0.975"].item() == pytest.approx(2 * 1.959964)


def test_a_cap_is_not_convergence():
    with pytest.warns(jh.FitWarning, match="not converged after 2 iterations"):
        result = fit_series(Y, max_iterations=2)
    assert not result.converged
    assert set(result.restarts["status"]) == {"capped"}
    assert "did not converge" in result.summary()


def test_restarts_zero_keeps_the_labels():
    model = switching_model()
    model = jh.Switching(model.regimes[::-1], model.transition)
    result = jh.fit(model, jh.design(Y, lags=1), restarts=0)
    assert len(result.restarts) == 1
    assert result.traces.iloc[0, 0] == pytest.approx(exact(model, result.data))
    assert_allclose(result.regimes(), switching_fit().regimes().to_numpy()[:, ::-1], atol=1e-4)


@pytest.mark.parametrize("criterion", ["likelihood", "least_squares", "log_det"])
def test_one_linear_regime_equals_a_vector_autoregression(criterion):
    table = np.c_[Y, 100 * switching_series(seed=1) + 50 * Y]
    data = jh.design(table, lags=1)
    result, peer = jh.fit(jh.build_model(data), data, criterion=criterion), sm.tsa.VAR(table).fit(1)
    assert_allclose(result.model.regimes[0].covariance, peer.sigma_u_mle, rtol=1e-5)
    assert_allclose(result.log_likelihood, peer.llf, atol=1e-5)
    pure = getattr(jh, criterion.replace("likelihood", "log_likelihood"))
    assert_allclose(result.restarts["criterion"], exact(result.model, data, pure), rtol=1e-9)


def test_weight_decay_is_ridge_regression():
    data = jh.design(Y, lags=1)
    result = jh.fit(jh.build_model(data), data, criterion="least_squares", weight_decay=0.5)
    assert_allclose(
        result.params.loc["y.L1", "estimate"], np.polyfit(Y[:-1], Y[1:], 1)[0] / 1.5, rtol=1e-6
    )


def test_new_data_may_start_in_another_regime():
    result = quake_fit(2, "free")
    assert result.model.initial[0] > 1 - 1e-6
    assert result.score(jh.datasets.load("earthquakes")) == result.log_likelihood
    busy = [41, 36, 39, 30]
    assert result.score(busy) == pytest.approx(quake_fit(2).score(busy), abs=1)


def test_new_columns_are_matched_by_name():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=list("yab"))
    data = jh.design(table, inputs=["a", "b"])
    result = jh.apply(jh.Switching(jh.Gaussian(jh.Linear([1, -2]))), data)
    for other in (table[["b", "y", "a"]], jh.design(table, inputs=["b", "a"])):
        assert result.score(other) == pytest.approx(result.log_likelihood)
    with pytest.raises(ValueError, match=r"lack \['b'\]"):
        result.score(jh.design(table, target="y", inputs="a"))


def test_pickle_keeps_the_fit():
    result = switching_fit()
    assert_frame_equal(pickle.loads(pickle.dumps(result)).forecast(3), result.forecast(3))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": np.ones(250)}, "target 'y' is constant"),
        ({"y": Y, "c": np.ones(250)}, "'c' is constant"),
        ({"y": Y, "a": Y**2, "b": Y**2}, "'b' is a linear function of 'a'"),
        (
            {"y": Y, "a": Y**2, "b": Y**3, "c": 2 + Y**2 - Y**3},
            "'c' is a linear function of 'a', 'b'",
        ),
        ({"y": Y[:5]}, "6 free parameters, but the data have only 5"),
    ],
)
def test_unfit_data_name_the_cause(columns, message):
    data = jh.design(pd.DataFrame(columns), inputs=list(columns)[1:])
    with pytest.raises(ValueError, match=message):
        jh.fit(jh.build_model(data, regimes=2), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bgfs"}, "Did you mean 'bfgs'"),
        ({"restarts": -1}, "restarts must be"),
        ({"weight_decay": -1}, "weight_decay must be"),
        ({"criterion": "log_det"}, "one Gaussian regime"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fit_series(Y, **options)


def test_mismatched_arguments_name_the_cause():
    with pytest.raises(ValueError, match="takes 1 regressors, but the data have 2"):
        jh.fit(switching_model(), jh.design(Y, lags=2))
    with pytest.raises(TypeError, match=r"jh\.design"):
        jh.fit(switching_model(), Y)


def test_progress_goes_to_standard_error(capsys):
    fit_series(Y, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "8/8" in err


@pytest.mark.slow
def test_importing_changes_no_setting():
    script = """
import os, warnings, jax, equinox, optimistix, pandas, scipy.special
before = dict(os.environ), dict(jax.config.values), list(warnings.filters)
import jaxhmm, sys
assert before == (dict(os.environ), dict(jax.config.values), list(warnings.filters))
assert "matplotlib" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
