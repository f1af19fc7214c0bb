import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxhmm as jh
from tests.examples import as_estimated, quake_fit, switching_fit, switching_series

Y = switching_series()


def regression():
    rng = np.random.default_rng(0)
    x = rng.normal([1000, 0], [10, 0.01], (200, 2))
    y = x @ [0.3, 200] + rng.normal(size=200) * (1 + 100 * np.abs(x[:, 1]))
    return pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1]})


@pytest.mark.parametrize("intercept", [True, False])
def test_linear_errors_equal_ols(intercept):
    table = regression()
    data = jh.design(table, inputs=["a", "b"])
    result = jh.fit(jh.build_model(data, intercept=intercept), data)
    peer = sm.OLS(
        table["y"], table[["a", "b"]].assign(intercept=1.0).iloc[:, : 2 + intercept]
    ).fit()
    names = peer.params.index
    assert_allclose(result.params.loc[names, "estimate"], peer.params, rtol=1e-5)
    # Maximum likelihood divides by n, where OLS divides by n - k.
    errors = peer.bse * np.sqrt(peer.df_resid / 200)
    for information in ("observed", "gauss_newton"):
        assert_allclose(
            result.estimates(information=information).loc[names, "std_error"], errors, rtol=1e-5
        )
    robust = result.estimates(information="sandwich", level=0.9).loc[names]
    theirs = peer.model.fit(cov_type="HC0")
    assert_allclose(robust["std_error"], theirs.bse, rtol=1e-5)
    assert_allclose(robust["z"], theirs.tvalues, rtol=1e-5)
    assert_allclose(robust["p_value"], theirs.pvalues, atol=1e-6)
    assert_allclose(robust[["lower", "upper"]], theirs.conf_int(0.1), rtol=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("observed", "approx"), ("outer_product", "opg"), ("sandwich", "robust")]
)
def test_switching_errors_equal_statsmodels(ours, theirs):
    table = switching_fit().estimates(information=ours)
    names = [
        "p[0->1]",
        "p[1->0]",
        *(f"{n}[{k}]" for n in ("intercept", "y.L1", "variance") for k in (0, 1)),
    ]
    values = table.loc[names, "estimate"].to_numpy().copy()
    values[0] = 1 - values[0]
    peer = sm.tsa.MarkovRegression(Y[1:], 2, exog=Y[:-1], switching_variance=True)
    assert_allclose(
        table.loc[names, "std_error"], peer.smooth(values, cov_type=theirs).bse, rtol=1e-4
    )
    assert (table.loc[names[:2], "lower"] > 0).all()


def test_vector_errors_equal_the_textbook_ones():
    table = np.c_[Y, 10 * switching_series(seed=1) + 5 * Y]
    data, peer = jh.design(table, lags=1), sm.tsa.VAR(table).fit(1)
    result = jh.fit(jh.build_model(data), data)
    errors, s = result.params["std_error"], peer.sigma_u_mle
    assert_allclose(errors["y0.L1->y1"], peer.stderr[1, 1] * np.sqrt(246 / 249), rtol=1e-5)
    assert_allclose(
        errors["covariance(y0,y1)"], np.sqrt((s[0, 0] * s[1, 1] + s[0, 1] ** 2) / 249), rtol=1e-5
    )
    assert_allclose(result.log_det_bic, peer.bic)

    squares = jh.fit(result.model, data, criterion="least_squares", restarts=0).params["std_error"]
    robust = sm.OLS(table[1:, 1], sm.add_constant(table[:-1])).fit(cov_type="HC0").bse
    assert_allclose(squares[["intercept->y1", "y0.L1->y1", "y1.L1->y1"]], robust, rtol=1e-4)


def test_a_transition_at_zero_is_marked_and_the_rest_given():
    result = quake_fit(3)
    assert result.params["note"].to_dict() == dict.fromkeys(result.params.index, "") | {
        "p[2->0]": "on a boundary"
    }
    assert result.params["std_error"].isna().sum() == 1
    assert "No standard error for p[2->0]: on a boundary" in result.summary()
    assert (result.aic, result.bic) == pytest.approx((676.92, 700.98), abs=0.005)
    assert (quake_fit(2).aic, quake_fit(2).bic) == pytest.approx((692.64, 703.33), abs=0.005)


@pytest.mark.slow
def test_a_redundant_unit_is_marked_and_the_rest_given():
    x = np.linspace(-3, 3, 250)
    y = 2 * np.tanh(x - 0.5) + 0.1 * np.random.default_rng(0).normal(size=250)
    data = jh.design(pd.DataFrame({"x": x, "y": y}), inputs="x")
    single = jh.fit(jh.build_model(data, hidden=1), data, restarts=2)
    regime = single.model.regimes[0]
    below, above = regime.expert.layers
    layers = [
        jh.Linear(below.weight[[0, 0]], below.bias[[0, 0]]),
        jh.Linear(above.weight[:, [0, 0]] / 2, above.bias),
    ]
    table = as_estimated(jh.Switching(jh.Gaussian(jh.MLP(layers), regime.covariance)), data).params
    assert table.loc[["h1->y", "h2->y"], "note"].str.startswith("not identified").all()
    assert table.loc[["h1->y", "h2->y"], "std_error"].isna().all()
    assert_allclose(
        table.loc["variance", "std_error"], single.params.loc["variance", "std_error"], rtol=1e-4
    )


def test_bic_star():
    data = jh.design(Y, lags=1)
    result = as_estimated(jh.Switching(jh.Gaussian(jh.Linear([0.5], 1))), data)
    error = np.mean((Y[1:] - 0.5 * Y[:-1] - 1) ** 2)
    assert_allclose(result.bic_star(0.1), error + 0.1 * 2 * np.log(249) / 249)
    assert_allclose(result.bic_star(), error * (1 + 2 * np.log(249) / 249))


def stability(experts, transition=None, lags=1, moment=2):
    model = jh.Switching(list(map(jh.Gaussian, experts)), transition, lags=lags)
    return jh.Fit(model, *[None] * 7).stability(moment)


def test_stability_of_switching_ar1_is_the_known_second_moment_condition():
    for stay, stable in [(0.5, True), (0.9, False)]:
        transition = np.array([[0.9, 0.1], [1 - stay, stay]])
        check = stability([jh.Linear([0.3]), jh.Linear([-1.2])], transition)
        assert_allclose(check.radius, np.abs(np.linalg.eigvals(transition * [0.09, 1.44])).max())
        assert check.stable is stable


@pytest.mark.parametrize("weights", [[1.4, -0.7], [1.8, -0.9], [0.5, 0.3], [1.2, -0.1], [0, -1.1]])
def test_stability_of_one_linear_regime_follows_its_roots(weights):
    root = np.abs(np.roots([1, *np.negative(weights)])).max()
    check = stability([jh.Linear(weights)], lags=2, moment=1)
    assert root - 1e-9 <= check.radius < root + 0.01


def test_bounded_networks_are_stable_and_steep_relu_ones_are_not_shown_to_be():
    layers = [jh.Linear([[3.0]]), jh.Linear([2.0])]
    assert stability([jh.MLP(layers)]).radius == 0
    assert stability([jh.MLP(layers, "relu")]).radius == 36


def test_only_a_parameter_that_can_be_negative_is_tested_against_zero():
    table = switching_fit().params
    is_weight = table.index.str.match("intercept|y.L1")
    assert table[["z", "p_value"]].notna().eq(is_weight, axis=0).all(axis=None)
    assert table[["std_error", "lower", "upper"]].notna().all(axis=None)
    assert quake_fit(2).params["p_value"].isna().all()
    assert "nan" not in switching_fit().summary().lower()
