"""The target's own lags: through a link, and as what drives the transitions."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from tests.examples import exact, switching_series
from tests.models.families.cases import case, drawn_table


@pytest.mark.slow
def test_a_count_autoregression_is_the_log_linear_one_of_statsmodels():
    y = jh.datasets.load("earthquakes")["count"]
    peer = sm.GLM(y[1:], sm.add_constant(np.log1p(y.shift())[1:]), sm.families.Poisson()).fit()
    data = jh.design(y, lags=1)
    result = jh.fit(jh.build_model(data, family="poisson", link_lags=True), data)
    assert_allclose(
        result.params.loc[["intercept", "log1p(count.L1)"], "estimate"], peer.params, rtol=1e-5
    )
    assert [
        result.log_likelihood,
        exact(result.model, data),
        exact(result.model, result.data),
    ] == pytest.approx([peer.llf] * 3)
    assert_allclose(result.predict(y)["mean"], peer.fittedvalues, rtol=1e-5)

    # Two steps ahead, by a sum over the value between.
    first, second = result.forecast(2)["mean"]
    between = np.arange(200)
    assert second == pytest.approx(
        stats.poisson(first).pmf(between) @ peer.predict(sm.add_constant(np.log1p(between))),
        rel=0.01,
    )
    path = jh.simulate(result.model, 5000, key=jax.random.key(0), history=[500]).observations
    assert path[100:].mean() == pytest.approx(y.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("name", "links"),
    [
        ("gamma", {"log(y.L1)": np.log}),
        ("beta", {"logit(y.L1)": lambda y: np.log(y / (1 - y))}),
        ("von_mises", {"sin(y.L1)": np.sin, "cos(y.L1)": np.cos}),
        ("negative_binomial", {"log1p(y.L1)": np.log1p}),
        ("zero_gamma", {"log(y.L1)": lambda y: np.log(y + (y == 0)), "y=0.L1": lambda y: y == 0}),
    ],
)
def test_the_lags_of_the_new_families_go_through_their_links(name, links):
    data = jh.design(y := drawn_table(name, 30)["y"], lags=1)
    used = jh.apply(jh.build_model(data, **case(name, 0).options), data).data
    assert used.regressor_names == list(links)
    assert_allclose(used.regressors.T, [link(y[:-1]) for link in links.values()])
    plain = jh.build_model(used, link_lags=False, **case(name, 0).options)
    assert jh.apply(plain, used).data.regressor_names == ["y.L1"]


def test_symbols_beside_another_family_have_indicators_for_lags():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"sky": rng.choice(["fog", "rain", "sun"], 40), "y": rng.normal(size=40)})
    data = jh.design(table, target=["sky", "y"], lags=1)
    model = jh.build_model(data, family={"sky": "categorical", "y": "gaussian"})
    assert jh.apply(model, data).data.regressor_names == ["sky=rain.L1", "sky=sun.L1", "y.L1"]


def test_linked_symbols_are_a_markov_chain():
    sky = pd.Series(np.random.default_rng(0).choice(["fog", "rain", "sun"], 200), name="sky")
    data = jh.design(sky, lags=1)
    result = jh.fit(jh.build_model(data, family="categorical", link_lags=True), data, restarts=1)
    assert result.data.regressor_names == ["sky=rain.L1", "sky=sun.L1"]
    moves = pd.crosstab(sky.shift(), sky, normalize="index")
    assert_allclose(result.predict(), moves.loc[sky[:-1]], atol=1e-5)


def threshold_model():
    """A value above zero is followed by the regime of low values, and one below by that of high ones."""
    logits = jh.Linear([[0.0], [-3], [3], [0]])
    return jh.Switching([jh.Gaussian(-1.0, 1), jh.Gaussian(1.0, 1)], jh.Logit(logits), "uniform")


def test_transitions_on_the_targets_lag_equal_those_on_a_shifted_copy():
    table = pd.DataFrame({"y": switching_series(40)})
    own = jh.design(table, target="y", transition_inputs={"y": 1})
    copy = jh.design(table.assign(z=table["y"].shift())[1:], target="y", transition_inputs="z")
    results = [jh.apply(threshold_model(), data) for data in (own, copy)]
    pd.testing.assert_frame_equal(*(each.predict(regimes=True) for each in results))


@pytest.mark.slow
def test_later_transitions_follow_the_paths_and_not_the_data():
    y = switching_series(40)
    result = jh.apply(threshold_model(), jh.design(y, target="y", transition_inputs={"y": 1}))
    table = result.forecast(2, regimes=True)
    grid = np.linspace(-9, 9, 2001)
    high = 1 / (1 + np.exp(3 * grid))
    density = table.iloc[0][["regime0", "regime1"]].to_numpy() @ stats.norm([[-1], [1]]).pdf(grid)
    expected = np.trapezoid(density * high, grid)
    assert table["regime1"].iloc[1] == pytest.approx(expected, abs=0.01)
    assert table["mean"].iloc[1] == pytest.approx(2 * expected - 1, abs=0.02)

    later = [
        result.predict(np.append(y, [between, 0]), horizon=2, regimes=True).iloc[-1]
        for between in (-9, 9)
    ]
    pd.testing.assert_series_equal(*later)
    assert later[0]["regime1"] == pytest.approx(expected, abs=0.04)

    values, regimes = map(np.ravel, jh.simulate(result.model, 4000, key=jax.random.key(0)))
    assert np.mean(regimes[1:] == (values[:-1] < 0)) > 0.8


def test_the_target_cannot_drive_its_own_row():
    with pytest.raises(ValueError, match=r"transition_inputs=\{'y': 1\}"):
        jh.design(np.arange(9.0), target="y", transition_inputs="y")
