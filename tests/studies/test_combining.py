"""Combinations, against their members' own predictions and SciPy's distributions."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxhmm as jh
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.studies.backtesting import Backtest
from jaxhmm.studies.measures import measures_of

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"y": np.exp(RNG.normal(2, 0.3, 60)), "x": RNG.normal(size=60)},
    pd.period_range("2000-01", periods=60, freq="M"),
)


def members(table=TABLE, **layout):
    """A linear distribution with an input, and a log-normal one with other lags and harmonics."""
    plain = jh.design(table, target="y", lags=1, inputs="x", **layout)
    logs = jh.design(table, target="y", lags=[3], transform="log", harmonics={12: 1}, **layout)
    return {
        "plain": jh.apply(jh.Switching(jh.Gaussian(jh.Linear([0.5, 1.0], 4.0), 4.0)), plain),
        "logs": jh.apply(jh.Switching(jh.Gaussian(jh.Linear([0.2, 0.1, -0.1], 1.5), 0.09)), logs),
    }


def test_a_prediction_is_the_mixture_of_the_members():
    fits = members()
    both = jh.combine(fits, weights=[3, 1])
    table = both.predict(quantiles=0.1, exceed=9)
    plain, logs = (fit.predict(exceed=9, quantiles=0.5).loc[table.index] for fit in fits.values())
    assert table.index.equals(TABLE.index[3:])
    assert_allclose(table[["mean", "P(>9)"]], (0.75 * plain + 0.25 * logs)[["mean", "P(>9)"]])
    families, y = (
        [stats.norm(plain["mean"], 2), stats.lognorm(0.3, scale=logs["q0.5"])],
        TABLE["y"][3:],
    )

    def mixed(name, values):
        return 0.75 * getattr(families[0], name)(values) + 0.25 * getattr(families[1], name)(values)

    assert_allclose(mixed("cdf", table["q0.1"]), 0.1)
    assert both.score() == pytest.approx(np.log(mixed("pdf", y)).sum())
    grid = np.linspace(-10, 30, 4001)[:, None]
    crps = integrate.trapezoid((mixed("cdf", grid) - (grid >= y.to_numpy())) ** 2, grid, axis=0)
    scores = both.evaluate(exceed=9)
    assert scores["crps"] == pytest.approx(crps.mean(), rel=0.01)
    assert scores["brier(>9)"] == pytest.approx(np.mean((table["P(>9)"] - (y > 9)) ** 2))


def test_a_gap_in_one_members_lags_leaves_the_row_to_the_other_and_no_row_sees_its_future():
    fits, table = members(), TABLE.copy()
    both = jh.combine(fits, weights={"logs": 1, "plain": 1})
    table.iloc[50, 0] = np.nan
    found = both.predict(table)["mean"]
    assert found["2004-04"] == pytest.approx(fits["logs"].predict(table)["mean"]["2004-04"])
    assert found["2004-06"] == pytest.approx(fits["plain"].predict(table)["mean"]["2004-06"])
    pd.testing.assert_series_equal(found[:"2004-03"], both.predict()["mean"][:"2004-03"])
    sliced = both.predict(jh.design(table, target="y", inputs="x")[40:])["mean"]
    pd.testing.assert_series_equal(sliced, found[-20:])


@pytest.mark.slow
def test_a_panel_is_forecast_by_sequence_and_saved(tmp_path):
    panel = pd.concat({"a": TABLE[:30], "b": TABLE[20:]}, names=["name", "month"])
    fits, future = members(panel), {"x": [0.0, 1.0, -1.0]}
    both = jh.combine(fits, weights=[1, 1])
    table = both.forecast(3, inputs=future, quantiles=0.5, samples=2)
    means = (fits["plain"].forecast(3, inputs=future) + fits["logs"].forecast(3)) / 2
    assert table.index.equals(means.index)
    assert_allclose(table["mean"], means["mean"], rtol=0.01)
    both.save(tmp_path / "both")
    again = jh.load(tmp_path / "both")
    assert isinstance(again, jh.Ensemble)
    assert again.summary() == both.summary()
    pd.testing.assert_frame_equal(again.forecast(3, inputs=future, quantiles=0.5, samples=2), table)


def test_stacking_finds_the_shares_of_a_mixture_in_new_rows():
    rng = np.random.default_rng(1)
    y = rng.normal(size=1000) + 4 * (rng.random(1000) < 0.3)
    fits = [
        jh.apply(jh.Switching(jh.Gaussian(mean)), jh.design(y[:100])) for mean in (0.0, 4.0, 12.0)
    ]
    assert_allclose(jh.combine(fits, data=y).weights, [0.7, 0.3, 0], atol=0.04)
    with pytest.raises(ValueError, match="no row whose label is new"):
        jh.combine(fits, data=y[:100])


def test_blank_rows_at_the_end_are_not_held_out_and_different_ends_are_named():
    model, y = jh.Switching(jh.Gaussian(0.0)), np.append(TABLE["y"][:20], [np.nan] * 10)
    fit = jh.apply(model, jh.design(y))
    assert "on 5 rows" in jh.combine([fit]).summary()
    with pytest.warns(jh.DataWarning, match="starts after 14"):
        jh.combine([fit, jh.apply(model, jh.design(y)[:15])], weights=[1, 1])


def test_stacking_does_not_reward_a_fit_for_the_rows_it_has_seen():
    y = np.random.default_rng(2).normal(size=120)
    small, large = (
        jh.fit(jh.build_model(data), data) for data in (jh.design(y), jh.design(y, lags=30))
    )
    assert large.log_likelihood > small.score(y[30:])
    both = jh.combine({"small": small, "large": large})
    assert both.weights["small"] > 0.7
    assert both.members["large"] is large
    held_out = (
        np.sqrt(np.mean((y[90:] - y[:90].mean()) ** 2)),
        np.sqrt(np.mean(np.diff(y)[89:] ** 2)),
    )
    assert_allclose(both.scores["rmse"][["small", "naive forecast"]], held_out, rtol=1e-5)


def test_what_cannot_be_combined_is_refused():
    fits, counts = members(), jh.design(TABLE.round(), target="y")
    other = jh.apply(jh.Switching(jh.Gaussian(0.0)), counts)
    for given, options, words in [
        ([], {}, "no fits"),
        (fits, {"weights": [1, -1]}, "none negative"),
        (fits, {"weights": [1]}, "each of the 2"),
        (fits, {"weights": {"plain": 1}}, "weights names"),
        ([fits["plain"], other], {}, "different data"),
        ([other, jh.apply(other.model, jh.design(TABLE, target="x"))], {}, "same target"),
        ([other, jh.apply(jh.Switching(jh.Poisson(7.0)), counts)], {}, "whole numbers"),
    ]:
        with pytest.raises(ValueError, match=words):
            jh.combine(given, **options)
    with pytest.raises(ValueError, match="members"):
        jh.combine(fits, weights=[1, 1]).predict(regimes=True)


def backtest_of(losses, horizon):
    return Backtest(
        pd.DataFrame({"observed": 0.0, "mean": 0.0, "crps": losses}), None, None, horizon
    )


def test_diebold_mariano_at_one_step_is_the_paired_t_test():
    first, second = np.random.default_rng(3).gamma(2, size=(2, 40))
    found, expected = (
        jh.diebold_mariano(backtest_of(first, 1), backtest_of(second, 1)),
        stats.ttest_rel(first, second),
    )
    assert_allclose(found, [40, np.mean(first - second), expected.statistic, expected.pvalue])


def test_diebold_mariano_keeps_its_size_when_predictions_overlap():
    noise = np.random.default_rng(4).normal(size=(400, 203))
    overlapping = [np.convolve(each, np.ones(4), "valid") for each in noise]

    def rejected(horizon):
        tests = (
            jh.diebold_mariano(backtest_of(d, horizon), backtest_of(0 * d, horizon))
            for d in overlapping
        )
        return np.mean([test["p_value"] < 0.05 for test in tests])

    assert 0.02 < rejected(4) < 0.09
    assert rejected(1) > 0.2


@pytest.mark.slow
def test_a_wild_path_is_named_and_not_hidden():
    wild = jh.apply(
        jh.Switching(jh.StudentT(0.0, 0.01, dof=1.5)),
        jh.design(TABLE["y"], transform="log", difference=1),
    )
    tame = jh.apply(jh.Switching(jh.Gaussian(7.0)), jh.design(TABLE["y"]))
    with pytest.warns(jh.FitWarning, match="pull the mean"):
        jh.combine([wild, tame], weights=[1, 1]).forecast(3)


def held_out_rmse(result):
    return jh.combine([result]).scores["rmse"].iloc[0]


def test_a_member_is_fitted_again_with_its_own_settings_even_after_saving(tmp_path):
    """Three steps of gradient descent from a given mean, which the optimum is far from."""
    y = TABLE["y"].to_numpy()
    model, data = jh.Switching(jh.Gaussian(30.0, 4.0)), jh.design(y)
    method = jh.estimators.GradientDescent(learning_rate=1e-3)
    with pytest.warns(jh.FitWarning, match="not converged"):
        result, early = (
            jh.fit(model, rows, method=method, restarts=0, max_iterations=3)
            for rows in (data, data[:45])
        )
    expected = np.sqrt(np.mean((y[45:] - early.model.regimes[0].expert.bias) ** 2))
    result.save(tmp_path / "fit")
    for each in (result, jh.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        assert held_out_rmse(each) == pytest.approx(expected)


@pytest.mark.slow
def test_a_method_that_a_file_cannot_hold_is_not_replaced_in_silence(tmp_path):
    data = jh.design(TABLE["y"])
    result = jh.fit(jh.build_model(data), data, method=optax.adam(0.05))
    result.save(tmp_path / "fit")
    for again in (jh.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        with pytest.warns(jh.FitWarning, match="'fit 0' was saved without its method, optax"):
            assert held_out_rmse(again) == pytest.approx(held_out_rmse(result), rel=1e-3)


@pytest.mark.slow
def test_a_pruned_member_goes_on_from_its_estimate():
    rng = np.random.default_rng(5)
    x = rng.normal(size=(200, 2))
    y = np.tanh(4 * x[:, 0] - 3) + np.tanh(4 * x[:, 1] + 3) + rng.normal(0, 0.1, 200)
    data = jh.design(pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1]}), inputs=["a", "b"])
    result = jh.fit(jh.build_model(data, hidden=2), data, restarts=4, prior="auto")
    pruned = jh.prune(result, starts=1)
    early = jh.fit(pruned.model, data[:150], restarts=0, prior="auto")
    expected = jh.apply(early.model, data).evaluate(last=50)["rmse"]
    by_name = replace(pruned.options, method=(pruned.method,))  # As an old file gives them.
    for each in (pruned, replace(pruned, options=by_name)):
        scores = [jh.combine([each], seed=seed).scores["rmse"].iloc[0] for seed in (0, 1)]
        assert scores[0] == scores[1] == pytest.approx(expected, rel=1e-3)


def test_densities_at_zero_are_not_compared_across_transforms():
    y = TABLE["y"].where(np.arange(60) != 55, 0)
    model = jh.Switching(jh.Gaussian(3.0, 4.0))
    fits = {str(t): jh.apply(model, jh.design(y, transform=t)) for t in (None, "sqrt", 0.3)}
    for pair in (["None", "sqrt"], ["sqrt", "0.3"]):
        with pytest.raises(ValueError, match=r"zero on 1 of the rows.*'sqrt' is a model of sqrt"):
            jh.combine({name: fits[name] for name in pair})
    assert_allclose(jh.combine([fits["sqrt"]] * 2).weights, 0.5)
    assert_allclose(jh.combine(fits, weights=[1, 1, 2]).weights, [0.25, 0.25, 0.5])


def backtest_by(family, predictions, transform=None):
    data = jh.design(predictions["observed"], transform=transform)
    test = Backtest(predictions, None, None)
    return replace(test, measures=measures_of(jh.Switching(family), data))


def test_diebold_mariano_takes_angles_the_shorter_way_round():
    observed = np.random.default_rng(6).vonmises(3.0, 4, 50)
    tables = [pd.DataFrame({"observed": observed, "mean": mean}) for mean in (3.0, 0.5)]
    tests = [backtest_by(jh.VonMises(0.0, 4.0), table) for table in tables]
    distances = [np.arccos(np.cos(observed - mean)) for mean in (3.0, 0.5)]
    for loss, power in [("absolute_error", 1), ("squared_error", 2)]:
        expected = stats.ttest_rel(distances[0] ** power, distances[1] ** power).statistic
        assert jh.diebold_mariano(*tests, loss=loss)["statistic"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="model of angles"):
        jh.diebold_mariano(tests[0], backtest_by(jh.Gaussian(0.0), tables[1]))


def test_diebold_mariano_refuses_log_scores_that_measure_different_things():
    table = pd.DataFrame({"observed": np.arange(9.0), "mean": 4.0, "log_score": -2.0, "crps": 1.0})
    plain = backtest_by(jh.Gaussian(0.0), table)
    for other, words in [
        (backtest_by(jh.Poisson(4.0), table), "the second is a model of whole numbers"),
        (backtest_by(jh.Gaussian(0.0), table, "sqrt"), "no Jacobian"),
    ]:
        with pytest.raises(ValueError, match=words):
            jh.diebold_mariano(plain, other, loss="log_score")
        assert jh.diebold_mariano(plain, other)["difference"] == 0


@pytest.mark.slow
def test_the_mean_of_rare_sales_is_the_weighted_mean_of_the_members():
    def sales(chance, size):
        family = jh.ZeroInflated(jh.Gamma(jh.Linear([0.0], np.log(size)), shape=1.0), 1 - chance)
        past = np.where(np.arange(60) % 20 == 3, 400.0, 0)
        return jh.apply(jh.Switching(family, lags=1), jh.design(past, lags=1))

    rare, rarer = sales(0.06, 50), sales(0.01, 400)
    assert_allclose(jh.combine([rare, rarer], weights=[3, 1]).forecast(4)["mean"], 3.25)
    options = {"quantiles": 0.97, "exceed": 5, "samples": 3, "seed": 4}
    alone = jh.combine([rare], weights=[1])
    pd.testing.assert_frame_equal(alone.forecast(4, **options), rare.forecast(4, **options))


def test_members_have_their_own_random_numbers():
    fit = members()["logs"]
    twice = jh.combine([fit, fit], weights=[1, 1])
    with jax.enable_x64(True):
        [future] = twice.predictor.futures(twice.predictor.training, 5, None, Sampling())
        draws = future.distribution.sample(1, np.arange(5) == 4).values[4, 0]
    assert len(np.unique(draws)) == len(draws)
