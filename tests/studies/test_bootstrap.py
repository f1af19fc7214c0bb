"""The parametric bootstrap, where the right answer is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxhmm as jh
from jaxhmm.data.design import untransformed
from jaxhmm.fitting import bootstrap, runner
from jaxhmm.fitting.bootstrap import replicates
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.support.compiling import float64
from tests.examples import fit_series, switching_fit, switching_model, switching_series


def regressions():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["y", "x"])
    data = jh.design(table, target="y", inputs="x")
    return table, [jh.fit(jh.build_model(data, fixed=fixed), data) for fixed in ({"x": 0}, None)]


@pytest.mark.slow
def test_a_regressor_gets_the_exact_f_test():
    table, fits = regressions()
    test = jh.likelihood_ratio_test(*fits, replicates=400)
    f_statistics = 10 * np.expm1(test.replicates / 12)
    assert stats.kstest(f_statistics, stats.f(1, 10).cdf).pvalue > 0.01
    assert test.p_value == pytest.approx(stats.linregress(table.x, table.y).pvalue, abs=0.06)
    assert test.failed == 0


def test_two_clear_regimes_beat_every_replicate():
    one = fit_series(
        pd.Series(switching_series(), pd.date_range("2020", periods=250), name="y"),
        regimes=1,
        restarts=1,
    )
    test = jh.likelihood_ratio_test(one, switching_fit(), replicates=9)
    assert test.statistic == pytest.approx(
        2 * (switching_fit().log_likelihood - one.log_likelihood)
    )
    assert (test.replicates > -1e-4).all()
    assert test.p_value == 0.1


def test_the_bootstraps_spread_is_the_standard_error_whatever_the_order_of_the_regimes():
    fit = switching_fit()
    model = jh.Switching(fit.model.regimes[::-1], fit.transition[::-1, ::-1], lags=1)
    swapped = replace(fit, model=model)
    draws = swapped.bootstrap(32)
    assert draws["intercept[0]"].min() > draws["intercept[1]"].max()
    assert (draws.std() / swapped.params["std_error"]).between(0.6, 1.6).all()
    assert (np.abs(draws.mean() - swapped.params["estimate"]) < swapped.params["std_error"]).all()


@float64()
def test_a_replicate_keeps_the_lengths_the_gaps_the_inputs_and_the_first_lags():
    rng = np.random.default_rng(0)
    tables = {
        n: pd.DataFrame({"y": 100 + rng.random(n), "x": rng.normal(size=n), "s": np.nan})
        for n in (9, 30)
    }
    tables[30].loc[[0, 12], "y"], tables[30].loc[20, "x"], tables[9].loc[4, "s"] = np.nan, np.nan, 0
    data = jh.design(
        tables, target="y", lags=1, inputs="x", transform="log", difference=1, known_regimes="s"
    )
    regimes = [jh.Gaussian(jh.Linear([0.5, 0.1], mean), 1e-12) for mean in (0.0, 0.2)]
    result = jh.apply(jh.Switching(regimes, lags=1), data)
    drawn = replicates(result.model, result.data, Sampling())
    for replicate in drawn[:4]:
        own = replicate.in_place_of(result.data)
        assert own.index.equals(data.index)
        assert_array_equal(own.observed, data.observed)
        assert_array_equal(
            np.isnan(untransformed(own).targets), np.isnan(untransformed(data).targets)
        )
        assert_array_equal(own.regressors[0], data.regressors[0])
        assert_array_equal(own.regressors[:, 1], data.regressors[:, 1])
        expected = own.regressors @ [0.5, 0.1] + 0.2 * replicate.regimes
        assert_allclose(own.targets[own.observed, 0], expected[own.observed], atol=1e-5)
        assert own.known_regimes[2] == replicate.regimes[2]
    assert 0 < np.mean([each.regimes[2] for each in drawn]) < 1


def test_a_checkpoint_spares_the_replicates_that_it_holds(tmp_path, monkeypatch):
    fit, path = regressions()[1][1], tmp_path / "checkpoint"
    first, calls, run = fit.bootstrap(3, checkpoint=path), [], runner.run_sharded
    monkeypatch.setattr(runner, "run_sharded", lambda *a: calls.append(1) or run(*a))
    assert_array_equal(fit.bootstrap(5, checkpoint=path)[:3], first)
    assert len(calls) == 2
    with pytest.raises(ValueError, match="differs in its seed"):
        fit.bootstrap(3, checkpoint=path, seed=1)


def test_failed_replicates_are_counted(monkeypatch):
    def with_one_explosion(*arguments):
        first, *rest = replicates(*arguments)
        return [first._replace(targets=first.targets * np.inf), *rest]

    monkeypatch.setattr(bootstrap, "replicates", with_one_explosion)
    with pytest.warns(jh.FitWarning, match="1 of 5 replicates failed.*exploded"):
        test = jh.likelihood_ratio_test(*regressions()[1], replicates=5)
    assert test.failed == 1
    assert test.p_value == (1 + np.sum(test.replicates[1:] >= test.statistic)) / 5


def test_fits_that_cannot_be_compared_are_refused():
    table, (small, large) = regressions()

    def of(rows):
        data = jh.design(rows, target="y", inputs="x")
        return jh.fit(jh.build_model(data), data)

    given = jh.apply(switching_model(), jh.design(table.y, lags=1))
    for pair, words in [
        ((large, small), "Give the smaller fit first"),
        ((small, of(table[1:])), "different rows"),
        ((small, of(2 * table)), "different data"),
        ((small, given), "large were given"),
    ]:
        with pytest.raises(ValueError, match=words):
            jh.likelihood_ratio_test(*pair)
