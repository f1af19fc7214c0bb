"""State-space models as an analyst uses them: fitted, forecast, saved, drawn, and on the command line."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh

TREND = {"regimes": 2, "level": True}


def drifting(rows=120, seed=0):
    """A level of about 5,000 that falls in regime 0 and rises in regime 1, seen through noise."""
    rng = np.random.default_rng(seed)
    regimes = np.arange(rows) // 15 % 2
    level = 5000 + np.cumsum(np.where(regimes, 20, -25) + 5 * rng.normal(size=rows))
    months = pd.period_range("2010-01", periods=rows, freq="M")
    return pd.Series(level + 5 * rng.normal(size=rows), months, name="y"), regimes


@pytest.fixture(scope="module")
def trend():
    data = jh.design(drifting()[0])
    return jh.fit(jh.build_state_space(data, **TREND), data, restarts=3)


@pytest.mark.slow
def test_one_regime_has_the_optimum_and_the_errors_of_statsmodels():
    rng = np.random.default_rng(0)
    y = 300 + 4 * rng.normal(size=150).cumsum() + 6 * rng.normal(size=150)
    data = jh.design(y)
    result = jh.fit(jh.build_state_space(data, level=True), data)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(
        disp=0, cov_type="approx"
    )
    assert result.log_likelihood == pytest.approx(peer.llf_obs[1:].sum(), abs=1e-5)
    assert result.restarts["criterion"].max() == pytest.approx(result.log_likelihood)
    ours = result.params.loc[["noise.variance", "level.variance"], ["estimate", "std_error"]]
    assert_allclose(ours, np.c_[peer.params, peer.bse], rtol=2e-3)
    score = jh.apply(result.model, data).evaluate()["log_score"]
    assert score == pytest.approx(result.log_likelihood / 149)
    assert np.isfinite(result.residuals()).to_numpy().ravel().tolist() == [False] + [True] * 149


@pytest.mark.slow
def test_a_switching_drift_is_found_and_its_regimes_are_in_order(trend):
    assert (trend.decode() == drifting()[1]).mean() > 0.95
    drifts = trend.params.loc[["level.drift[0]", "level.drift[1]"]]
    assert ((drifts["lower"] < [-25, 20]) & (drifts["upper"] > [-25, 20])).all()
    assert "Kim's approximation" in trend.summary()


@pytest.mark.slow
def test_a_forecast_has_the_moments_of_its_paths_and_given_values_pull_it(trend):
    exact = jh.apply(trend.model, trend.data)
    table = exact.forecast(6, volatility=True, samples=20_000)
    paths = table.filter(like="sample")
    assert_allclose((paths.mean(axis=1) - table["mean"]) / table["volatility"], 0, atol=0.03)
    assert_allclose(paths.std(axis=1), table["volatility"], rtol=0.03)
    later = pd.Series([np.nan, table["mean"].iloc[1] - 30], table.index[:2], name="y")
    given = exact.forecast(2, given=later.to_frame())["mean"].iloc[0]
    assert given == pytest.approx(exact.append(later).nowcast()["mean"].iloc[-2], abs=0.5)


@pytest.mark.slow
def test_a_fit_is_saved_drawn_backtested_and_tested(trend, tmp_path):
    trend.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jh.load(tmp_path / "fit").states(), trend.states())
    line = jh.plot.states(trend).lines[-1]
    assert_allclose(line.get_ydata(), trend.states()["level"]["mean"])
    model = jh.build_state_space(trend.data, **TREND)
    test = jh.backtest(model, trend.data, start=-6, refit_every=3, restarts=2)
    assert_allclose(test.predictions["mean"], trend.predict()["mean"][-6:], atol=3)
    one = jh.fit(jh.build_state_space(trend.data, level=True), trend.data, restarts=1)
    verdict = jh.likelihood_ratio_test(one, trend, replicates=4)
    assert (verdict.failed, verdict.p_value) == (0, 0.2)


@pytest.mark.slow
def test_a_simulation_has_the_models_changes(trend):
    values = jh.params(trend.model)
    with jax.enable_x64(True):
        y, regimes = jh.simulate(trend.model, 20_000, key=jax.random.key(0))
    drifts = np.array([values["level.drift[0]"], values["level.drift[1]"]])
    errors = np.diff(y[:, 0]) - drifts[regimes[1:]]
    variance = values["level.variance"] + 2 * values["noise.variance"]
    assert stats.kstest(errors / np.sqrt(variance), "norm").statistic < 0.015
    assert np.mean(errors[1:] * errors[:-1]) == pytest.approx(-values["noise.variance"], rel=0.1)


@pytest.mark.slow
def test_bands_stay_finite_where_draws_would_leave_the_stationary_region():
    data = jh.design(np.random.default_rng(3).normal(size=60).cumsum() + np.arange(60))
    result = jh.fit(jh.build_state_space(data, cycle=1, noise=False), data)
    assert result.params.loc["cycle.L1", "upper"] > 1
    assert np.isfinite(result.forecast(5, quantiles=(0.05, 0.95))).all(axis=None)


@pytest.mark.slow
def test_the_command_line_fits_and_nowcasts(run, tmp_path):
    table = pd.read_csv("data.csv", index_col=0).rename(columns={"=level": "y"})
    table["x"] += table["y"]
    table.iloc[-1, 1] = np.nan
    table.to_csv("late.csv")
    assert run("fit late.csv --factors 1 --restarts 1 --quiet --save fit")[0] == 0
    result = jh.load(tmp_path / "fit")
    for flags, expected in ("", result.states()), ("--nowcast", result.nowcast()):
        found = pd.read_csv(io.StringIO(run(f"states fit --last 1 {flags}")[1]), index_col=0)
        assert_allclose(found, expected[-1:], rtol=1e-5)


@pytest.mark.slow
def test_a_target_has_no_prediction_until_its_level_is_fixed_and_the_others_keep_theirs():
    table = pd.DataFrame({"early": drifting(30)[0], "late": drifting(30, seed=1)[0][10:]})
    data = jh.design(table, transform="log")
    result = jh.apply(jh.build_state_space(data, level=True), data)
    for horizon in (1, 2):
        lacking = result.predict(horizon=horizon, quantiles=0.1, risk=0.05).isna().sum()
        assert set(lacking["early"]) == {horizon}
        assert set(lacking["late"]) == {10 + horizon}
    assert result.exceedances()["rows"].tolist() == [29, 29, 19, 19]


@pytest.mark.slow
def test_a_target_that_repeats_another_is_degenerate():
    values = np.random.default_rng(0).normal(size=(60, 2))
    data = jh.design(np.c_[values[:, 0], values.sum(1), values[:, 0]])
    with pytest.warns(jh.FitWarning, match="degenerate"):
        assert not jh.fit(jh.build_state_space(data, factors=1), data, restarts=1).converged


def test_values_that_only_fix_the_states_are_too_few():
    data = jh.design(drifting(8)[0])
    with pytest.raises(ValueError, match="leaves 0 for 3 free parameters"):
        jh.fit(jh.build_state_space(data, level=True, season=12), data)


def test_the_command_line_names_a_flag_that_takes_no_state(run):
    status, _, error = run("fit data.csv --level --garch")
    assert status
    assert "--level gives the model a continuous state, and such a model takes no --garch" in error


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no state"),
        ({"level": "local linear trend"}, "value of level"),
        ({"season": 1}, "period of two"),
        ({"season": 365, "cycle": 2}, "harmonics"),
        ({"factors": 3}, "factors"),
        ({"factors": 1, "noise": False}, "alone cannot explain 2 targets"),
        ({"level": True, "hidden": 2}, "needs cycle or factor_lags"),
        ({"level": True, "quarterly": "b"}, "for a model of factors"),
        ({"factors": 1, "quarterly": "c"}, "quarterly target"),
        ({"level": True, "regimes": 2, "switching": "dynamics"}, "nothing in this model differs"),
        ({"level": True, "regimes": 2, "switching": "drift"}, "thing to switch"),
    ],
)
def test_a_model_that_cannot_be_built_is_refused_with_the_cause(options, words):
    data = jh.design(pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=[*"ab"]))
    with pytest.raises(ValueError, match=words):
        jh.build_state_space(data, **options)


def test_what_takes_no_state_is_refused_by_name():
    data = jh.design(drifting()[0])
    model = jh.build_state_space(data, **TREND)
    for method in "em", "forward_em", "online_em", "sgd", "lm", "anneal":
        with pytest.raises(ValueError, match=f"'{method.replace('sgd', 'gradient')}'"):
            jh.fit(model, data, method=method)
    with pytest.raises(ValueError, match="takes no dwell"):
        jh.Switching(model.regimes, dwell=jh.Dwell([5, 5]))
    with pytest.raises(ValueError, match="of one class and one shape"):
        jh.Switching([model.regimes[0], jh.Gaussian(0.0)])
    with pytest.raises(ValueError, match="needs a model with a continuous state"):
        jh.apply(jh.Switching(jh.Gaussian(0.0)), data).states()


def test_levels_that_are_appended_to_changes_are_pointed_out(trend):
    with pytest.warns(jh.DataWarning, match="'y' is 20 at 2020-01, but on the earlier rows"):
        trend.append(20.0)


def test_a_quarterly_target_stands_on_the_ends_of_quarters_and_is_not_cumulated():
    months = pd.period_range("2010-01", periods=24, freq="M")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 2)), months, ["monthly", "gdp"])
    first, last = (table.assign(gdp=table["gdp"][i::3]) for i in (0, 2))
    with pytest.raises(ValueError, match="value at 2010-01, which does not end a quarter"):
        jh.build_state_space(jh.design(first), factors=1, quarterly="gdp")
    data = jh.design(last[:12])
    result = jh.apply(jh.build_state_space(data, factors=1, quarterly="gdp"), data)
    with pytest.raises(ValueError, match="value at 2011-01"):
        result.append(first[12:])
    with pytest.raises(ValueError, match="three times"):
        result.forecast(6, cumulative=True)
    [line] = jh.plot.regimes(result, target="gdp", ax=Figure().subplots()).lines
    assert np.flatnonzero(line.get_markevery()).tolist() == [2, 5, 8, 11]
