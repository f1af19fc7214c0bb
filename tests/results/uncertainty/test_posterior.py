"""The posterior and its predictions, against distributions that are known exactly."""

import sys
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import signal, stats

import jaxhmm as jh
from jaxhmm.forecasting.mixture import stacking_weights
from jaxhmm.models.values import flatten
from jaxhmm.results.uncertainty.curvature import symmetric_root
from jaxhmm.results.uncertainty.nuts import convergence
from tests.examples import switching_model, switching_series

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": 3 + 2 * RNG.normal(size=16), "b": RNG.normal(size=16) / 50})
TABLE["y"] = 10 + TABLE["a"] - 40 * TABLE["b"] + RNG.normal(size=16)
DATA = jh.design(TABLE, target="y", inputs=["a", "b"])
NEW = pd.DataFrame({"a": [3, 12], "b": [0, -0.1], "y": [13.0, 20.0]})
OLS = sm.OLS(TABLE["y"], sm.add_constant(TABLE[["a", "b"]])).fit()
BAND = (0.05, 0.95)


@cache
def regression(**options):
    return jh.fit(jh.build_model(DATA), DATA, **options)


def assert_is_conjugate(posterior, tolerance):
    """Under a flat prior, the weights and the predictions are Student-t and the variance inverse χ²."""
    weights = posterior.params.loc[["intercept", "a", "b"], ["lower", "upper"]]
    assert (
        np.abs((weights - OLS.conf_int().to_numpy()) / OLS.bse.to_numpy()[:, None]).max(axis=None)
        < 6 * tolerance
    )
    ends = OLS.ssr / stats.chi2(OLS.df_resid).ppf([0.9, 0.5, 0.1])
    assert_allclose(posterior.draws["variance"].quantile([0.1, 0.5, 0.9]), ends, rtol=2 * tolerance)
    exact = OLS.get_prediction(sm.add_constant(NEW[["a", "b"]]))
    band = posterior.predict(NEW, quantiles=BAND)[["q0.05", "q0.95"]].to_numpy()
    errors = (band - exact.conf_int(obs=True, alpha=0.1)) / exact.se_obs[:, None]
    assert np.abs(errors).max() < 3 * tolerance


def test_laplace_gives_the_conjugate_posterior():
    posterior = regression().posterior(draws=2000)
    assert_is_conjugate(posterior, 0.03)
    exact = OLS.get_prediction(sm.add_constant(NEW[["a", "b"]][:1], has_constant="add"))
    law = stats.t(OLS.df_resid, exact.predicted_mean, exact.se_obs)
    assert posterior.score(NEW[:1]) == pytest.approx(law.logpdf(13)[0], abs=0.03)


@pytest.mark.slow
def test_nuts_gives_the_conjugate_posterior():
    posterior = regression().posterior("nuts", draws=2000)
    assert_is_conjugate(posterior, 0.05)
    assert posterior.draws.shape == (8000, 4)
    assert posterior.params["r_hat"].max() < 1.01
    assert posterior.params["ess"].min() > 1000
    assert posterior.divergences == 0
    assert "NUTS, in 4 chain(s)" in posterior.summary()
    assert_array_equal(posterior.chains["a"][2], posterior.draws.loc[2, "a"])
    theirs = arviz_summary(posterior)
    assert_allclose(theirs[["mean", "r_hat"]], posterior.params[["mean", "r_hat"]], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("length", [4, 9, 14, 301])
def test_r_hat_and_effective_sizes_are_those_of_arviz(length):
    with warnings.catch_warnings(action="ignore"):
        import arviz

    noise = np.random.default_rng(length).normal(size=(3, length))
    cases = [noise, noise * [[1], [1], [5]], noise + np.c_[[0, 0, 1]], noise.round()]
    cases += [signal.lfilter([1], [1, weight], noise) for weight in (-0.99, -0.6, 0.7)]
    ours = pd.DataFrame(convergence(np.stack(cases, 2)))
    theirs = [[arviz.rhat(x), arviz.ess(x), arviz.ess(x, method="tail")] for x in cases]
    assert_allclose(ours[["r_hat", "ess", "ess_tail"]], theirs, rtol=1e-9)


def test_the_default_table_holds_the_exact_intervals_and_its_draws_are_independent():
    posterior = regression().posterior()
    assert_is_conjugate(posterior, 0.03)
    draws = posterior.draws["a"].to_numpy()
    assert abs(np.corrcoef(draws[::2], draws[1::2])[0, 1]) < 4 / np.sqrt(len(draws) / 2)


@pytest.mark.slow
def test_draws_chains_and_params_are_of_one_optimum_where_predictions_mix_several():
    best = switching()
    columns = {"criterion": np.array([0.0, -1.0]), "status": np.array(["converged"] * 2, object)}
    record = best.record._replace(columns=columns, traces=np.zeros((1, 2)))
    result = replace(best, record=record, runners_up=0.9 * flatten(best.model)[None])
    posterior = result.posterior()
    assert "128 draws around 2 start(s)" in posterior.summary()
    assert_allclose(posterior.draws.mean(), posterior.params["mean"])
    assert_array_equal(np.concatenate(list(posterior.chains.values())).T, posterior.draws)
    assert_allclose(posterior.draws.std(), best.params["std_error"], rtol=0.15)
    assert len(result.posterior(draws=401).draws) == 401


def arviz_summary(posterior):
    with warnings.catch_warnings(action="ignore"):  # It announces its next version.
        import arviz

        return arviz.summary(posterior.chains, round_to="none").loc[posterior.params.index]


@pytest.mark.slow
def test_names_that_arviz_refuses_are_changed():
    import xarray

    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(60, 3)), columns=["y", "km/h", "draw"]
    )
    data = jh.design(table, target="y", inputs=["km/h", "draw"])
    chains = jh.fit(jh.build_model(data), data).posterior().chains
    group = xarray.Dataset({name: (("chain", "draw"), own) for name, own in chains.items()})
    tree = xarray.DataTree.from_dict({"posterior": group})
    assert set(tree["posterior"].data_vars) == {"km÷h", "draw_", "intercept", "variance"}


@pytest.mark.slow
def test_arviz_reads_laplaces_draws_as_one_chain():
    posterior = switching().posterior()
    assert {len(each) for each in posterior.chains.values()} == {1}
    assert_allclose(arviz_summary(posterior)["mean"], posterior.params["mean"])


@pytest.mark.slow
def test_nuts_and_laplace_agree_on_two_clear_regimes(tmp_path):
    sampled, approximate = switching().posterior("nuts"), switching().posterior(draws=1000).params
    assert_allclose(sampled.params["std"], approximate["std"], rtol=0.2)
    assert ((sampled.params["mean"] - approximate["mean"]).abs() < 0.5 * approximate["std"]).all()
    sampled.save(tmp_path / "draws")
    assert jh.load(tmp_path / "draws").summary() == sampled.summary()


@pytest.mark.slow
def test_chains_that_disagree_say_so():
    with pytest.warns(jh.FitWarning) as caught:
        regression().posterior("nuts", draws=4, warmup=20)
    assert any("R-hat" in str(each.message) for each in caught)


def test_a_normal_prior_on_the_slopes_gives_the_ridge_posterior():
    """With the variance fixed the posterior is normal, and is worked out here in standard units."""
    model = jh.build_model(DATA, fixed={"variance": 4.0})
    result = jh.fit(model, DATA, prior=jh.Prior(slope_scale=0.2))
    x = TABLE[["a", "b"]] - TABLE[["a", "b"]].mean()
    scales = 0.2 * TABLE["y"].std(ddof=0) / x.std(ddof=0)
    covariance = np.linalg.inv(x.T @ x / 4 + np.diag(scales**-2))
    mean = covariance @ (x.T @ TABLE["y"]) / 4
    assert_allclose(result.params["estimate"][["a", "b"]], mean, rtol=1e-5)
    assert_allclose(result.covariance().loc[["a", "b"], ["a", "b"]], covariance, rtol=1e-6)
    assert_allclose(result.posterior().draws[["a", "b"]].cov(ddof=0), covariance, rtol=1e-6)
    assert result.log_prior == pytest.approx(-np.square(mean / scales).sum() / 2, rel=1e-4)
    assert result.log_likelihood == pytest.approx(jh.apply(result.model, DATA).log_likelihood)


def test_a_fit_with_a_prior_predicts_as_its_posterior_does():
    result = regression(prior="auto")
    ours, plain = result.predict(NEW, quantiles=BAND), jh.apply(result.model, DATA)
    assert_frame_equal(ours, result.posterior().predict(NEW, quantiles=BAND))
    widths = [np.ptp(each.to_numpy(), 1) for each in (ours, plain.predict(NEW, quantiles=BAND))]
    near, far = widths[0] / widths[1]
    assert 1.05 < near < 1.5
    assert far > 2


@cache
def switching():
    data = jh.design(switching_series(), lags=1)
    return jh.fit(jh.build_model(data, regimes=2), data, restarts=8, prior="auto")


@pytest.mark.slow
def test_later_horizons_carry_the_posterior():
    """A path keeps its parameters, so the spread of a drift's forecast grows with h and not with √h."""
    y = np.random.default_rng(0).normal(size=21).cumsum()
    data, steps = jh.design(y, difference=1), np.diff(y)
    posterior = jh.fit(jh.build_model(data), data).posterior(draws=400)
    ahead = np.array([1, 10, 40])
    law = stats.t(
        19, y[-1] + ahead * steps.mean(), steps.std(ddof=1) * np.sqrt(ahead + ahead**2 / 20)
    )
    table = posterior.forecast(40, quantiles=BAND).iloc[ahead - 1]
    assert_allclose(law.cdf(table[["q0.05", "q0.95"]].T), np.outer(BAND, [1, 1, 1]), atol=0.01)
    later = posterior.predict(np.r_[y, np.zeros(10)], horizon=10, quantiles=BAND, paths=20_000)
    assert_allclose(law.cdf(later.iloc[-1:, 1:].T)[:, 1], BAND, atol=0.01)


def test_a_backtest_with_a_prior_scores_the_posterior():
    data = jh.design(switching_series(60), lags=1)
    model = jh.build_model(data[:20])
    test = jh.backtest(model, data, start=20, prior="auto")
    assert_allclose(
        test.scores, jh.fit(model, data[:20], prior="auto").evaluate(data, last=39), 1e-5
    )
    assert test.scores["crps"] != pytest.approx(jh.backtest(model, data, start=20).scores["crps"])


def test_regimes_and_experts_are_those_of_the_estimate():
    result = switching()
    ours, plain = (
        each.predict(regimes=True, experts=True)
        for each in (result, jh.apply(result.model, result.data))
    )
    assert_frame_equal(ours.drop(columns="mean"), plain.drop(columns="mean"))
    assert 0 < (ours["mean"] - plain["mean"]).abs().mean() < 0.1


def test_the_prior_and_the_posterior_are_saved(tmp_path):
    result = regression(prior=jh.Prior(noise_scale=np.inf, stays=3))
    for original in (result, result.posterior(seed=1)):
        original.save(tmp_path / "fit")
        again = jh.load(tmp_path / "fit")
        assert (type(again), again.summary()) == (type(original), original.summary())
        assert_frame_equal(again.predict(quantiles=0.1), original.predict(quantiles=0.1))
    assert "Prior(noise_scale=inf, stays=3)" in result.summary()


def test_stacking_finds_the_shares_of_a_mixture():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(-3, 1, 3000), rng.normal(3, 1, 1000)]
    weights = stacking_weights(stats.norm([[-3], [3], [20]]).logpdf(y))
    assert_allclose(weights, [0.75, 0.25, 0], atol=0.005)


def test_what_has_no_posterior_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="given, and have no posterior"):
        jh.apply(switching_model(), jh.design(switching_series(), lags=1)).posterior()
    with pytest.raises(ValueError, match="laplace"):
        regression().posterior("gibbs")
    with pytest.raises(ValueError, match="average="):
        regression().posterior().predict(average=2)
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match="pip install blackjax"):
        regression().posterior("nuts")


def test_a_covariance_with_many_equal_eigenvalues_has_a_root():
    """It is that of a network under a prior, on which LAPACK's divide and conquer did not converge."""
    covariance = np.load(Path(__file__).with_name("repeated_eigenvalues.npy"))
    root = symmetric_root(covariance)
    np.testing.assert_allclose(root @ root, covariance, atol=1e-10)
