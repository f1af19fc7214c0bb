"""`forecast(given=)`, against a Kalman smoother and a sum over all paths of the regimes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm.forecasting.kalman import _thinned
from tests.examples import textbook
from tests.macro import every_path, nearly_normal, small_table, two_regimes, us_table, us_var

B = [1.0, np.nan, -2.0, 0.5]


def summed_over_paths(result, known):
    """The mean of `a`, the probability that it is positive, that of regime 1, and its first covariance."""
    first = result.regimes(kind="filtered").iloc[-1] @ result.transition
    at, weights, answers = 2 * np.flatnonzero(~np.isnan(known)) + 1, [], []
    values = np.array(known)[at // 2]
    for path, weight, mean, loading in every_path(
        np.asarray(first), small_table().iloc[-1], len(known)
    ):
        joint = loading @ loading.T
        weights.append(
            weight * stats.multivariate_normal(mean[at], joint[np.ix_(at, at)]).pdf(values)
        )
        gain = joint[:, at] @ np.linalg.inv(joint[np.ix_(at, at)])
        mean, joint = (mean + gain @ (values - mean[at]))[::2], (joint - gain @ joint[at])[::2, ::2]
        products = joint[0] + mean[0] * mean
        answers.append([mean, stats.norm.sf(0, mean, np.sqrt(joint.diagonal())), path, products])
    return np.average(answers, 0, weights)


def answers_of(result, known, **options):
    table = result.forecast(
        len(known), given={"b": known}, exceed=0, regimes=True, samples=4000, **options
    )
    draws = table["a"].filter(like="sample").to_numpy()
    columns = table["a", "mean"], table["a", "P(>0)"], table["regimes", "regime1"]
    assert (table["b"].filter(regex="mean|sample").T.to_numpy() == known)[:, ~np.isnan(known)].all()
    return np.array([*columns, (draws[0] * draws).mean(1)])


def test_linear_regimes_equal_the_sum_over_all_paths():
    found, expected = answers_of(two_regimes(), B), summed_over_paths(two_regimes(), B)
    assert_allclose(found[:3], expected[:3], atol=1e-10)
    assert_allclose(found[3], expected[3], atol=0.15)


def test_a_sample_of_the_paths_is_near_the_sum_over_all():
    known = [1.0, 0.0, -2.0, 0.5, np.nan, 2.0, 1.0, -1.0, 0.0]
    found = answers_of(two_regimes(), known, paths=128)
    assert_allclose(found[:3], summed_over_paths(two_regimes(), known)[:3], atol=0.05)


def test_thinning_paths_has_no_bias():
    weights, rng, totals = (
        np.array([0.5, 0.2, 0.1, 0.1, 0.05, 0.03, 0.02]),
        np.random.default_rng(0),
        np.zeros(7),
    )
    for _ in range(2000):
        kept, own = _thinned(weights, 3, rng)
        assert len(kept) == 3
        totals[kept] += own / 2000
    assert_allclose(totals, weights, atol=0.008)


@pytest.mark.slow
def test_simulation_agrees_with_the_sum_over_all_paths():
    found = answers_of(two_regimes(nearly_normal), B, paths=100_000)
    expected = summed_over_paths(two_regimes(), B)
    assert_allclose(found[:3], expected[:3], atol=0.04)
    assert_allclose(found[3], expected[3], atol=0.2)


def test_an_unlikely_path_is_exact_for_linear_regimes():
    known = [12.0, -12.0, 12.0, -12.0]
    assert_allclose(
        answers_of(two_regimes(), known)[:3], summed_over_paths(two_regimes(), known)[:3], atol=1e-9
    )


@pytest.mark.slow
def test_a_scenario_that_no_path_reaches_is_refused():
    with pytest.raises(ValueError, match=r"so unlikely .* paths are worth about"):
        driven_by_a(nearly_normal).forecast(8, given={"b": [0, 12.0]})


def driven_by_a(family):
    """`b` follows the last `a`, so a given `b` says much of the step before."""
    regime = family(jh.Linear([[0, 0], [1.0, 0]]), np.diag([1, 0.25]))
    table = pd.DataFrame(0.0, range(3), ["a", "b"])
    return jh.apply(jh.Switching(regime, lags=1), jh.design(table, lags=1))


@pytest.mark.slow
def test_paths_are_added_until_they_are_enough():
    for seed in range(3):
        found = driven_by_a(nearly_normal).forecast(2, given={"b": [0, 3.5]}, paths=256, seed=seed)
        assert found["a", "mean"].iloc[0] == pytest.approx(3.5 / 1.25, abs=0.1)


def test_a_far_value_moves_and_widens_students_t_as_its_formula_says():
    regime = jh.StudentT(jh.Linear([[0.5, 0], [0, 0.9]]), [[2, 0.9], [0.9, 1]], 20)
    table = pd.DataFrame(0.0, range(3), ["a", "b"])
    result = jh.apply(jh.Switching(regime, lags=1), jh.design(table, lags=1))
    found = result.forecast(20, given={"b": 12.0}, quantiles=(0.05, 0.95))["a"].iloc[0]
    law = stats.t(21, 0.9 * 12, np.sqrt((2 - 0.81) * (20 + 144) / 21))
    assert_allclose(found, [law.mean(), *law.ppf([0.05, 0.95])], atol=0.15)


def test_a_rare_path_of_the_regimes_is_found_when_a_late_value_needs_it():
    regimes = [jh.Gaussian(0.0, 0.01), jh.Gaussian(1.0, 0.01)]
    model = jh.Switching(regimes, [[0.7, 0.3], [0.7, 0.3]])
    walk = jh.apply(model, jh.design([0.0, 0.0, 0.0], difference=1))
    found = walk.forecast(12, given=[np.nan] * 11 + [11.0], regimes=True, paths=16)
    counts = np.arange(13)
    weights = stats.binom.pmf(counts, 12, 0.3) * stats.norm.pdf(11, counts, np.sqrt(0.12))
    assert_allclose(found["regime1"], np.average(counts, weights=weights) / 12, atol=0.05)


@pytest.mark.parametrize("ragged", [False, True])
def test_one_regime_equals_a_kalman_smoother(ragged):
    result, table = textbook(us_var()), us_table().copy()
    if ragged:
        table.iloc[-1, 0] = np.nan
    future = pd.DataFrame(np.nan, pd.period_range("2009Q4", periods=8, freq="Q"), table.columns)
    future.iloc[1:7, 2], future.iloc[7, 1] = 3.0, 2.0
    regime = result.model.regimes[0]
    peer = sm.tsa.VARMAX(pd.concat([table, future]), order=(2, 0))
    root = np.linalg.cholesky(regime.covariance)[np.tril_indices(3)]
    smoothed = peer.smooth(np.r_[regime.expert.bias, regime.expert.weight.ravel(), root])
    found = result.forecast(
        8,
        data=table[:] if not ragged else {"us": table},
        given=future.dropna(how="all"),
        quantiles=0.9,
        volatility=True,
    )
    means, variances = (
        smoothed.smoother_results.smoothed_state.T[-8:, :3],
        np.diagonal(smoothed.smoother_results.smoothed_state_cov)[-8:, :3],
    )
    spreads = np.sqrt(variances.clip(0)) * future.isna().to_numpy()
    assert_allclose(found.xs("mean", axis=1, level=1), means, atol=1e-7)
    assert_allclose(found.xs("volatility", axis=1, level=1), spreads, atol=1e-7)
    assert_allclose(
        found.xs("q0.9", axis=1, level=1), means + stats.norm.ppf(0.9) * spreads, atol=1e-7
    )


def test_a_random_walk_of_logs_given_its_end_is_a_brownian_bridge():
    data = jh.design([3.0, 2.0, 1.0], transform="log", difference=1)
    result = jh.apply(jh.Switching(jh.Gaussian(0.3, 0.04)), data)
    found, t = result.forecast(4, given=[np.nan] * 3 + [np.e**2], quantiles=0.5), np.arange(1, 5)
    assert_allclose(found["q0.5"], np.exp(t / 2))
    assert_allclose(found["mean"], np.exp(t / 2 + 0.04 * t * (4 - t) / 4 / 2))


def test_a_panel_takes_values_by_name_or_once_for_all():
    result = two_regimes(table={"x": small_table(), "y": small_table()})
    alone, free = two_regimes().forecast(2, given={"b": 1.0}), two_regimes().forecast(2)
    both = result.forecast(2, given={"x": {"b": [1.0, 1.0]}})
    assert_allclose(both.loc["x"], alone)
    assert_allclose(both.loc["y"], free)
    assert_allclose(result.forecast(2, given={"b": 1.0}).loc["y"], alone)


def test_each_target_is_placed_by_its_own_form():
    second = pd.Series([2.0], pd.PeriodIndex(["2010Q1"], freq="Q"))
    expected = us_var().forecast(3, given={"inflation": [1, 1, 1], "rate": [np.nan, 2]})
    for rate in second, {"2010Q1": 2}:
        assert us_var().forecast(3, given={"inflation": 1, "rate": rate}).equals(expected)
    with pytest.raises(ValueError, match="periods such as 2010, but"):
        us_var().forecast(6, given={"rate": second.set_axis(second.index.asfreq("Y"))})


@pytest.mark.slow
def test_a_long_table_serves_a_panel_and_the_fits_of_its_series():
    long = pd.concat([small_table().assign(c=name) for name in "xy"], ignore_index=True)
    pooled, given = (
        two_regimes(table=long, by="c"),
        pd.DataFrame({"c": list("xxyy"), "b": [1, 2, 3, 4]}),
    )
    for result in pooled, jh.fit_each(jh.build_model(pooled.data), pooled.data):
        assert result.forecast(2, given=given)["b", "mean"].tolist() == [1, 2, 3, 4]
        assert result.forecast(2, given={"y": {"b": 7}})["b", "mean"].tolist()[2:] == [7, 7]


def test_a_posterior_widens_the_band():
    own, averaged = (
        each.forecast(4, given={"rate": 2.0}, quantiles=(0.05, 0.95))["growth"]
        for each in (textbook(us_var()), us_var().posterior())
    )
    assert_allclose(averaged["mean"], own["mean"], atol=0.1)
    ratios = (averaged["q0.95"] - averaged["q0.05"]) / (own["q0.95"] - own["q0.05"])
    assert ratios.between(1.01, 1.15).all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"rates": [1.0]}, "Unknown target 'rates' in given=. Did you mean 'rate'"),
        ([1.0, 2.0], "given= needs names"),
        ({"rate": [1.0] * 5}, "5 rows, but the forecast has 4"),
        (us_table()[["rate"]][-1:], "a row for 2009Q3, but the forecast runs from 2009Q4"),
        ({"rate": [np.inf]}, "inf"),
    ],
)
def test_bad_values_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        us_var().forecast(4, given=given)


def test_a_combination_is_refused_by_name():
    with pytest.raises(ValueError, match="given= needs one switching model"):
        jh.combine([two_regimes(), two_regimes(nearly_normal)], weights=[1, 1]).forecast(
            2, given={"b": 1.0}
        )


def test_the_cells_of_a_partial_last_row_inform_the_one_that_is_missing():
    regime = jh.Gaussian(jh.Linear([[0.5, 0], [0, 0]]), [[1, 0.9], [0.9, 1]])
    data = jh.design(pd.DataFrame({"a": [0, 0, np.nan], "b": [0, 0, 8.0]}), lags=1)
    found = jh.apply(jh.Switching(regime, lags=1), data).forecast(1)
    assert found["a", "mean"].item() == pytest.approx(0.5 * 0.9 * 8, abs=0.01)
