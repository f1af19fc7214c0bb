"""The eight GNP and federal funds models that Stata and EViews publish."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxhmm as jh
from tests.examples import as_estimated
from tests.published import MACRO

TAYLOR = {"lags": 1, "inputs": ["ogap", "inf"]}
LAYOUTS = {
    "hamilton_ar4": {"lags": 4},
    "hamilton_ar2_switch": {"lags": 2},
    "hamilton_ar1_switch": {"lags": 1},
    "hamilton_ar1_switch_tvtp": {"lags": 1, "transition_inputs": "rec"},
    "fedfunds_const": {},
    "fedfunds_ar1": {"lags": 1},
    "fedfunds_taylor_2": TAYLOR,
    "fedfunds_taylor_3": TAYLOR,
}


def problem(name):
    if name.startswith("hamilton"):
        data = jh.design(jh.datasets.load("gnp"), target="rgnp", **LAYOUTS[name])
        shared = ["variance", "rgnp"] if name == "hamilton_ar4" else ["variance"]
        return jh.build_model(data, regimes=2, shared=shared, mean_adjusted=True), data
    data = jh.design(jh.datasets.load("fedfunds"), target="fedfunds", **LAYOUTS[name])
    return jh.build_model(data, regimes=2 + name.endswith("3"), shared="variance"), data


def at_published_values(name):
    model, data = problem(name)
    values, size = MACRO[name]["params"], model.n_regimes
    regimes = []
    for k in range(size):
        names = [*data.regressor_names, "mean" if model.mean_adjusted else "intercept"]
        *weights, bias = (values.get(f"{each}[{k}]", values.get(each)) for each in names)
        regimes.append(jh.Gaussian(jh.Linear(weights, bias), values["variance"]))
    if name.endswith("tvtp"):
        bias, slope = (
            [values[f"p[0->0].tvtp{i}"], 0, values[f"p[1->0].tvtp{i}"], 0] for i in (0, 1)
        )
        transition = jh.Logit(jh.Linear(np.c_[slope], bias))
    else:
        given = np.array([[values[f"p[{i}->{j}]"] for j in range(size - 1)] for i in range(size)])
        transition = np.c_[given, (1 - given.sum(1)).clip(0)]
    built = jh.Switching(regimes, transition, lags=model.lags, mean_adjusted=model.mean_adjusted)
    shared = ["variance", "rgnp"] if name == "hamilton_ar4" else ["variance"]
    return as_estimated(jh.constrain(built, data, shared=shared), data)


@pytest.mark.parametrize("name", MACRO)
def test_likelihood_and_errors_at_the_published_values(name):
    result = at_published_values(name)
    assert result.log_likelihood == pytest.approx(MACRO[name]["log_likelihood"], abs=1e-4)
    for parameter, error in MACRO[name]["errors"].items():
        assert result.params.loc[parameter.replace("0->0", "0->1"), "std_error"] == pytest.approx(
            error, rel=0.02
        )


@pytest.mark.parametrize("name", MACRO)
@pytest.mark.slow
def test_default_fit_reaches_the_best_known_likelihood(name):
    result = jh.fit(*problem(name))
    assert result.log_likelihood > MACRO[name]["best_known"] - 1e-5
    assert result.converged
    assert result.n_params == len(MACRO[name]["params"])
    assert result.regimes().shape[1] == result.model.n_regimes
    if name in ("hamilton_ar1_switch_tvtp", "fedfunds_taylor_3"):
        summary = " ".join(result.summary().split())
        assert "on a boundary" in summary
        assert ("mean-adjusted" if name.startswith("hamilton") else "regression form") in summary


def test_the_mean_adjusted_form_smooths_and_predicts_like_statsmodels():
    result = at_published_values("hamilton_ar4")
    gnp = jh.datasets.load("gnp")["rgnp"].to_numpy()
    peer = sm.tsa.MarkovAutoregression(gnp, 2, order=4, switching_ar=False)
    theirs = peer.smooth(list(MACRO["hamilton_ar4"]["params"].values()))
    assert_allclose(result.regimes(), theirs.smoothed_marginal_probabilities, atol=1e-9)
    assert_allclose(result.predict()["mean"], theirs.predict(probabilities="predicted"), atol=1e-9)
    assert np.mean(result.decode() == result.regimes().idxmax(axis=1)) > 0.9
    far = result.forecast(60, paths=4000)["mean"].iloc[-1]
    assert far == pytest.approx(result.model.initial @ [-0.358811, 1.163516], abs=0.06)
