from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.ar_model import AutoReg

import jaxhmm as jh
from jaxhmm.forecasting import filtering
from jaxhmm.forecasting.batching import alone
from jaxhmm.forecasting.model_predictor import ModelPredictor
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.tables import Request, forecast
from jaxhmm.models.values import flatten, unflatten
from jaxhmm.support.compiling import float64
from tests.examples import (
    as_estimated,
    awkward_table,
    quake_fit,
    switching_fit,
    switching_model,
    switching_series,
    textbook,
)

Y = switching_series()
BAND = (0.05, 0.95)


def line(table, weights, bias=0.0, variance=1.0, **layout):
    data = jh.design(table, **layout)
    regime = jh.Gaussian(jh.Linear(weights, bias), variance)
    return jh.apply(jh.Switching(regime, lags=layout.get("lags", 0)), data)


def test_a_linear_model_matches_autoreg():
    peer = AutoReg(Y, 2).fit()
    ours = line(Y, peer.params[1:], peer.params[0], peer.sigma2, lags=2).forecast(8, quantiles=BAND)
    theirs = peer.get_prediction(250, 257).summary_frame(alpha=0.1)
    expected = theirs[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy()
    assert list(ours) == ["mean", "q0.05", "q0.95"]
    assert_allclose(ours.iloc[0], expected[0], rtol=1e-10)
    # The standard error of a 5% quantile from 20,000 draws is 0.015 standard deviations.
    assert (np.abs(ours - expected) < 4 * 0.015 * theirs[["mean_se"]].to_numpy()).all(axis=None)


@pytest.mark.slow
def test_poisson_forecasts_are_the_exact_mixture_and_tend_to_the_stationary_law():
    result = quake_fit(3)
    table = textbook(result).forecast(
        200, quantiles=BAND, counts=range(60), exceed=25, regimes=True, samples=1
    )
    rates = result.params["estimate"][:3].to_numpy()
    pmf = stats.poisson.pmf(np.arange(60)[:, None], rates)
    weights = result.regimes(kind="filtered").iloc[-1].to_numpy()
    for year in (2007, 2008, 2009):
        weights = weights @ result.transition
        row, cdf = table.loc[year], np.cumsum(pmf @ weights)
        assert_allclose(row.filter(like="P(="), pmf @ weights, atol=1e-12)
        assert_allclose(row.filter(like="regime"), weights)
        assert_allclose(row[["mean", "P(>25)"]], [rates @ weights, 1 - cdf[25]])
        assert row[["q0.05", "q0.95"]].tolist() == np.searchsorted(cdf, BAND).tolist()
    assert_allclose(table.iloc[-1].filter(like="P(="), pmf @ result.model.initial, atol=1e-7)


def test_simulated_paths_agree_with_exact_forecasts():
    table = textbook(quake_fit(3)).forecast(5, exceed=20, samples=5000)
    paths = table.filter(like="sample").to_numpy()
    assert (np.abs(paths.mean(1) - table["mean"]) < 4 * paths.std(1) / np.sqrt(5000)).all()
    assert_allclose((paths > 20).mean(1), table["P(>20)"], atol=4 * 0.5 / np.sqrt(5000))


def test_simulated_switching_means_follow_the_exact_recursion():
    result = jh.apply(switching_model(), jh.design(Y, lags=1))
    weights = result.regimes(kind="filtered").iloc[-1].to_numpy()
    partial, means = weights * Y[-1], []  # E[y, in each regime]
    for _ in range(8):
        weights = weights @ result.transition
        partial = weights * [-1, 2] + partial @ result.transition * [0.5, 0.2]
        means.append(partial.sum())
    assert_allclose(result.forecast(8)["mean"], means, atol=4 * 2.4 / np.sqrt(20_000))
    past = result.predict(np.r_[Y, np.zeros(4)], horizon=4, paths=5000)["mean"].iloc[-1]
    assert past == pytest.approx(means[3], abs=4 * 2.4 / np.sqrt(5000))


@pytest.mark.parametrize("horizon", [1, 4])
def test_no_prediction_changes_with_data_after_its_origin(horizon):
    result, changed = switching_fit(), Y.copy()
    changed[150:] += 10
    options = {"horizon": horizon, "quantiles": BAND, "exceed": 0, "experts": True, "regimes": True}
    before, after = result.predict(Y, **options), result.predict(changed[:200], **options)
    assert_frame_equal(before.loc[: 149 + horizon], after.loc[: 149 + horizon], check_exact=True)
    assert before.loc[150 + horizon, "mean"] != after.loc[150 + horizon, "mean"]
    assert before["mean"].isna().sum() == horizon - 1
    assert_frame_equal(*(result.regimes(y, kind="filtered").loc[:149] for y in (Y, changed)))


def test_long_lags_make_a_far_prediction_exact():
    model = jh.Switching(switching_model().regimes, switching_model().transition, lags=[4])
    result = jh.apply(model, jh.design(Y, lags=[4]))
    table = result.predict(horizon=4, experts=True, quantiles=0.3)[4:]
    weights = result.regimes(kind="filtered")[:-4].to_numpy() @ np.linalg.matrix_power(
        model.transition, 4
    )
    experts = Y[4:-4, None] * [0.5, 0.2] + [-1, 2]
    assert_allclose(table[["expert0", "expert1"]], experts)
    assert_allclose(table["mean"], (weights * experts).sum(1))
    assert_allclose((weights * stats.norm.cdf(table[["q0.3"]], experts, [0.5, 1])).sum(1), 0.3)


@pytest.mark.slow
def test_data_that_end_in_a_gap():
    whole = line(Y[:-2], [0.8], lags=1).forecast(5, quantiles=BAND)
    gapped = line(np.r_[Y[:-2], np.nan, np.nan], [0.8], lags=1).forecast(3, quantiles=BAND)
    assert_frame_equal(gapped, whole[2:])
    holed = line([1, 2, 4, np.nan, 64], [1, 10], variance=1e-12, lags=2).forecast(1)
    assert_allclose(holed["mean"], 64 + 10 * (4 + 10 * 2))


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range("2020-01-31", periods=20, freq="ME"), ["2021-09-30", "2021-10-31"]),
        (pd.bdate_range(end="2024-03-08", periods=21).delete(4), ["2024-03-11", "2024-03-12"]),
        (pd.period_range("1990Q1", periods=20, freq="Q"), ["1995Q1", "1995Q2"]),
        (pd.Index(np.arange(1900, 2000, 5)), ["2000", "2005"]),
    ],
)
def test_the_index_continues_the_users_dates(index, following):
    assert (
        line(pd.Series(Y[:20], index), [0.8], lags=1).forecast(2).index.astype(str).tolist()
        == following
    )


def test_future_inputs_come_from_the_user():
    days = pd.date_range("2020", periods=13)
    table = pd.DataFrame({"y": 0.0, "x": np.arange(13.0), "z": 100 * np.arange(13.0)}, days)
    result = line(table[:10], [1, 1], inputs={"x": 0, "z": [2]})
    assert result.forecast(3, inputs=table[::-1])["mean"].tolist() == [810, 911, 1012]
    assert result.forecast(2, inputs={"x": [1, 2]})["mean"].tolist() == [801, 902]
    assert result.forecast(1, inputs={"x": [1]}, data=result.data[:3])["mean"].tolist() == [301]
    with pytest.raises(ValueError, match="future values of 'x', 'z'"):
        result.forecast(3)
    with pytest.raises(ValueError, match=r"'x' for 2 step.*2020-01-12"):
        result.forecast(2, inputs={"x": [1]})


def test_several_targets_add_a_column_level():
    data = jh.design(awkward_table(), lags=1, inputs="x")
    result = jh.apply(jh.build_model(data, regimes=2), data)
    table = result.forecast(2, inputs={"x": [0, 1]}, quantiles=0.9)
    assert table.columns.tolist() == [("a", "mean"), ("a", "q0.9"), ("b", "mean"), ("b", "q0.9")]
    assert table.index.tolist() == [160, 161]
    assert result.evaluate().loc["log_score", "b"] == pytest.approx(
        result.log_likelihood / result.n_obs
    )


@pytest.mark.slow
def test_a_network_forecasts_a_series_near_500000():
    rng = np.random.default_rng(0)
    x = rng.normal(size=250)
    data = jh.design(pd.DataFrame({"y": 5e5 + 1e3 * (Y + np.tanh(x)), "x": x}), lags=1, inputs="x")
    result = jh.fit(jh.build_model(data, hidden=2), data, restarts=2, weight_decay=1e-4)
    table = result.forecast(6, inputs=np.zeros(6), quantiles=BAND)
    assert ((table["q0.05"] < table["mean"]) & (table["mean"] < table["q0.95"])).all()
    assert (np.abs(table - 5e5) < 1e4).all(axis=None)


def test_averaging_mixes_the_laws_of_the_best_starts():
    result = replace(line(Y, [0.8], lags=1), runners_up=np.array([[0.2, 3.0, np.log(2), 0]]))
    assert unflatten(result.model, result.runners_up[0]).regimes[0].covariance == pytest.approx(4)
    table = result.predict(average=2, quantiles=0.7)
    means = Y[:-1, None] * [0.8, 0.2] + [0, 3]
    assert_allclose(table["mean"], means.mean(1))
    assert_allclose(stats.norm.cdf(table[["q0.7"]], means, [1, 2]).mean(1), 0.7)
    with pytest.raises(ValueError, match="keeps 2 sound"):
        result.forecast(2, average=3)


def test_unequal_weights_reach_every_answer():
    data = jh.design([0.0, 0.0], lags=1)
    models = [jh.Switching(jh.Gaussian(jh.Linear([0.0], mean)), lags=1) for mean in (0, 100)]
    mixture = ModelPredictor(
        models[0], data, values=np.array([*map(flatten, models)]), weights=[3, 1]
    )
    with float64():
        table = alone(forecast(mixture, data, Request((0.375,), (50,)), 2, None, 2000, Sampling()))
    assert_allclose(table[["mean", "P(>50)"]], [[25, 0.25]] * 2)
    assert_allclose(
        table["q0.375"], 0, atol=0.05
    )  # The median of the first model's three quarters.
    assert_allclose((table.filter(like="sample") > 50).mean(axis=1), 0.25, atol=0.04)


def test_predict_runs_the_filter_once(monkeypatch):
    result, runs, run = switching_fit(), [], filtering.infer
    monkeypatch.setattr(filtering, "infer", lambda *a, **k: runs.append(1) or run(*a, **k))
    result.predict(regimes=True)
    assert len(runs) == 1


def test_scores_equal_their_closed_forms():
    scores = line(Y, [0.8], variance=2, lags=1).evaluate(last=100)
    errors, spread = (Y[1:] - 0.8 * Y[:-1])[-100:], np.sqrt(2)
    z, edge = errors / spread, spread * stats.norm.ppf(0.95)
    crps = spread * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    losses = [
        np.maximum(p * e, (p - 1) * e) for p, e in [(0.05, errors + edge), (0.95, errors - edge)]
    ]
    expected = {
        "rows": 100,
        "rmse": np.sqrt(np.mean(errors**2)),
        "nmse": np.mean(errors**2) / Y[-100:].var(),
        "log_score": stats.norm.logpdf(errors, scale=spread).mean(),
        "pinball": np.mean(losses),
        "coverage": np.mean(np.abs(errors) < edge),
    }
    assert_allclose(scores[list(expected)], list(expected.values()))
    assert_allclose(scores["crps"], crps.mean(), rtol=1e-3)


def test_residual_checks_equal_statsmodels():
    result = line(Y, [0.8], variance=4, lags=1)
    residuals = (Y[1:] - 0.8 * Y[:-1]) / 2
    assert_allclose(result.residuals()["y"], residuals)
    table = result.diagnostics(lags=6)
    assert_allclose(table["autocorrelation"], sm.tsa.acf(residuals, nlags=6)[1:])
    assert_allclose(table[["ljung_box", "p_value"]], acorr_ljungbox(residuals, 6))


def test_randomised_residuals_of_counts_are_normal():
    data = jh.design(np.random.default_rng(0).poisson(1.5, 2000))
    right, wrong = (
        jh.apply(jh.Switching(jh.Poisson(rate)), data).residuals()["y"] for rate in (1.5, 1.8)
    )
    assert stats.kstest(right, "norm").pvalue > 0.01 > stats.kstest(wrong, "norm").pvalue


def test_backtest_equals_refits_by_hand_and_compiles_for_no_window(compilations):
    data = jh.design(Y, lags=1)
    model = jh.build_model(data)
    jh.backtest(model, data, start=-2)
    compilations.clear()
    test = jh.backtest(model, data, start=200, refit_every=10, window=100)
    assert compilations == []
    assert (len(test.fits), len(test.predictions), test.scores["rows"]) == (5, 49, 49)
    for origin in range(200, 249, 10):
        slope, bias = np.polyfit(Y[origin - 100 : origin], Y[origin - 99 : origin + 1], 1)
        assert_allclose(
            test.predictions.loc[origin + 1 : origin + 10, "mean"],
            bias + slope * Y[:-1][origin : origin + 10],
            atol=1e-4,
        )


def test_backtest_uses_nothing_after_an_origin():
    changed = np.r_[Y[:230], Y[230:] + 5]
    options = {"start": 200, "horizon": 4, "refit_every": 7, "restarts": 0}
    tests = [jh.backtest(switching_model(), jh.design(y, lags=1), **options) for y in (Y, changed)]
    assert tests[0].predictions.index[0] == 204
    assert_frame_equal(
        *(test.predictions.loc[:233, ["mean", "q0.05"]] for test in tests), check_exact=True
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": 95}, "between 0 and 1"),
        ({"horizon": 0}, "horizon must"),
        ({"counts": 1}, "discrete family"),
    ],
)
def test_bad_requests_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        switching_fit().predict(**options)


def test_a_value_after_a_gap_speaks_of_the_gap():
    y = np.r_[0, 0, [np.nan] * 30, 4]
    # The far past is forgotten, so the missing lag's mean is the first autocorrelation times 4.
    expected = 1.4 * 4 - 0.5 * 1.4 / 1.5 * 4
    assert line(y, [1.4, -0.5], lags=2).forecast(1)["mean"].item() == pytest.approx(
        expected, abs=0.05
    )


@pytest.mark.slow
def test_a_few_paths_across_a_gap_follow_the_forecasts_law():
    result = line(np.r_[0, 0, [np.nan] * 5, 8], [1.2, -0.4], lags=2)
    law = result.forecast(1, quantiles=stats.norm.cdf(1)).iloc[0]
    draws = [
        result.forecast(1, samples=1, paths=1, seed=seed)["sample0"].item() for seed in range(30)
    ]
    assert stats.kstest(draws, stats.norm(law["mean"], law.iloc[1] - law["mean"]).cdf).pvalue > 1e-3


def test_one_path_comes_from_any_of_the_averaged_starts():
    result = replace(line(Y, [0.0], lags=1), runners_up=np.array([[0, 100.0, 0, 0]]))
    draws = [result.forecast(1, samples=1, average=2, seed=s)["sample0"].item() for s in range(30)]
    assert stats.binomtest(int(np.sum(np.array(draws) > 50)), 30).pvalue > 1e-3


def test_scattered_gaps_under_sparse_lags():
    y = np.where(np.arange(242) % 10 == 0, np.nan, 1.0)
    y[[0, 10, 20]] = 1
    assert line(y, [0.5, 0.5], variance=1e-12, lags=[1, 12]).forecast(1)[
        "mean"
    ].item() == pytest.approx(1)


def test_the_whole_undated_table_serves_as_future_inputs():
    table = pd.DataFrame({"y": 0.0, "x": np.arange(13.0)})
    result = line(table[:10], [1], inputs="x")
    assert result.forecast(2, inputs=table)["mean"].tolist() == [10, 11]
    with pytest.warns(jh.DataWarning, match="does not repeat the data.*first 2 were taken"):
        assert result.forecast(2, inputs=table + 100)["mean"].tolist() == [100, 101]


@pytest.mark.slow
def test_an_explosive_count_keeps_its_quantiles():
    result = jh.apply(
        jh.Switching(jh.Poisson(jh.Linear([0.25], 0.3)), lags=1), jh.design([1, 2], lags=1)
    )
    with pytest.warns(jh.FitWarning, match="explode"):
        assert result.forecast(40, quantiles=0.25, paths=1000)["q0.25"].notna().all()


class Capped(jh.Family):
    """A normal value that is recorded as 1 whenever it is more."""

    def log_density(self, output, targets):
        normal = jax.scipy.stats.norm
        return jnp.where(targets < 1, normal.logpdf(targets, output), normal.logsf(1, output))[0]

    def mean(self, output):
        normal = jax.scipy.stats.norm
        return 1 - (1 - output) * normal.cdf(1 - output) - normal.pdf(1 - output)

    def sample(self, output, key):
        return jnp.minimum(output + jax.random.normal(key, output.shape), 1)

    def cdf(self, output, values):
        return jnp.where(values < 1, jax.scipy.stats.norm.cdf(values, output), 1)

    def atoms(self, targets):
        return targets == 1


def test_a_users_point_mass_gets_randomised_residuals_and_its_probability():
    y = np.minimum(np.random.default_rng(0).normal(0.5, size=250), 1)
    result = jh.apply(jh.Switching(Capped(0.5)), jh.design(y))
    assert stats.kstest(result.residuals()["y"], "norm").pvalue > 0.01
    assert result.forecast(1, counts=1)["P(=1)"].item() == pytest.approx(stats.norm.sf(0.5))
    assert result.exceedances(risk=0.8).iloc[0, :3].tolist() == [250, 0, 0]


def test_an_input_far_from_those_fitted_is_named():
    table = pd.DataFrame({"y": Y, "x": np.linspace(1, 2, 250)})
    result = as_estimated(jh.Switching(jh.Gaussian(jh.Linear([1.0]))), jh.design(table, inputs="x"))
    assert result.forecast(2, inputs={"x": [0, 3]})["mean"].tolist() == [0, 3]
    for predictor in (result, jh.combine([result], weights=[1])):
        with pytest.warns(jh.DataWarning, match="'x' is 200 at 251, but .* it was 1 to 2"):
            predictor.forecast(2, inputs={"x": [2, 200]})
    with pytest.warns(jh.DataWarning, match="'x' is 100 at 0"):
        result.predict(100 * table)
