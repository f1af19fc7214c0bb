"""Volatility, value at risk, expected shortfall, and the tests of exceedances."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxhmm as jh
from jaxhmm.forecasting.diagnostics import exceedance_tests


def test_a_mixture_has_the_risk_of_its_density():
    regimes = [jh.Gaussian(0.5, 4.0), jh.StudentT(-1.0, 2.25, dof=4)]
    model = jh.Switching(regimes, [[0.7, 0.3], [0.7, 0.3]])
    row = (
        jh.apply(model, jh.design([0.0, 1.0]))
        .forecast(1, volatility=True, risk=[0.01, 0.95])
        .iloc[0]
    )

    def mean_of(function, low=-np.inf, high=np.inf):
        def weighted(y):
            return function(y) * (
                0.7 * stats.norm.pdf(y, 0.5, 2) + 0.3 * stats.t.pdf(y, 4, -1, 1.5)
            )

        return integrate.quad(weighted, low, high)[0]

    assert row["volatility"] ** 2 == pytest.approx(mean_of(lambda y: (y - row["mean"]) ** 2))
    assert mean_of(np.ones_like, high=row["VaR0.01"]) == pytest.approx(0.01)
    assert row["ES0.01"] == pytest.approx(mean_of(lambda y: y, high=row["VaR0.01"]) / 0.01)
    assert row["ES0.95"] == pytest.approx(mean_of(lambda y: y, low=row["VaR0.95"]) / 0.05)


def test_a_transformed_model_has_its_risk_on_the_scale_of_the_data():
    data = jh.design([1.0, 2.0], transform="log")
    row = (
        jh.apply(jh.Switching(jh.Gaussian(1.0, 0.09)), data)
        .forecast(1, volatility=True, risk=0.05)
        .iloc[0]
    )
    law = stats.lognorm(0.3, scale=np.e)
    assert row["volatility"] == pytest.approx(law.std(), rel=0.02)
    assert row["ES0.05"] == pytest.approx(law.expect(ub=law.ppf(0.05), conditional=True), rel=0.02)


def test_the_tests_are_likelihood_ratios_of_the_counts():
    hits = np.zeros(250, bool)
    hits[[10, 11, 12, 80, 150, 151, 200]] = True
    row = exceedance_tests([1.0 * hits], [np.full(250, 0.01)], [0.01], np.ones(250, bool)).iloc[0]
    kupiec = stats.power_divergence([243, 7], [247.5, 2.5], lambda_=0)
    pairs = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), correction=False, lambda_=0)
    both = stats.chi2.sf(kupiec.statistic + pairs.statistic, 2)
    np.testing.assert_allclose(row, [250, 2.5, 7, kupiec.pvalue, pairs.pvalue, both])


def test_a_constant_variance_is_exceeded_in_runs_and_the_true_garch_as_its_noise_is():
    noise, variance, y = np.random.default_rng(0).normal(size=4000), 1.0, []
    for each in noise:
        y.append(np.sqrt(variance) * each)
        variance = 0.05 + 0.3 * y[-1] ** 2 + 0.65 * variance
    data = jh.design(y)
    right = jh.apply(jh.Switching(jh.Garch(0.0, 0.05, 0.3, 0.65)), data).exceedances(
        risk=[0.05, 0.95]
    )
    wrong = jh.apply(jh.Switching(jh.Gaussian(0.0, np.var(y))), data).exceedances(risk=[0.05, 0.95])
    edge = stats.norm.ppf(0.95)
    assert right["exceedances"].tolist() == [(noise < -edge).sum(), (noise > edge).sum()]
    assert (wrong["independence_p"] < 1e-3).all()


def test_exceedances_are_counted_against_the_value_at_risk_that_predict_gives():
    y = np.random.default_rng(0).normal(size=400)
    result = jh.apply(jh.Switching(jh.Garch(0.0, 0.05, 0.3, 0.65)), jh.design(y))
    options = {"horizon": 3, "paths": 16, "risk": 0.01}
    beyond = y < result.predict(**options)["VaR0.01"]
    assert result.exceedances(**options).loc[0.01, "exceedances"] == beyond.sum()


def test_counts_are_tested_against_their_own_chance_of_exceeding():
    rng, rates = np.random.default_rng(1), np.tile([2.0, 9.0], 120)
    table = pd.DataFrame({"y": rng.poisson(rates), "x": np.log(rates)})
    model = jh.Switching(jh.Poisson(jh.Linear([1.0])))
    found = jh.apply(model, jh.design(table, target="y", inputs="x")).exceedances(risk=[0.1, 0.9])
    low, high = stats.poisson.ppf([[0.1], [0.9]], rates)
    chances = stats.poisson.cdf(low - 1, rates), stats.poisson.sf(high, rates)
    np.testing.assert_allclose(found["expected"], np.sum(chances, 1))
    assert found["exceedances"].tolist() == [(table["y"] < low).sum(), (table["y"] > high).sum()]


def test_a_backtest_of_counts_expects_what_its_fit_does():
    data = jh.design(np.random.default_rng(2).poisson(3, 100))
    test = jh.backtest(jh.build_model(data, family="poisson"), data, start=50, quantiles=0.1)
    # Laplace's approximation gives the log of the rate a normal distribution.
    total, (nodes, weights) = data.targets[:50].sum(), np.polynomial.hermite_e.hermegauss(20)
    rates = total / 50 * np.exp(nodes / np.sqrt(total))
    cdf = stats.poisson.cdf(np.arange(5)[:, None], rates) @ weights / weights.sum()
    chance = cdf[cdf < 0.1].max()
    assert test.exceedances()["expected"].item() == pytest.approx(50 * chance, rel=1e-4)


def test_the_tests_keep_their_size_when_the_chances_differ_and_come_in_runs():
    rng, chances = np.random.default_rng(3), np.tile(np.repeat([0.0, 0.02, 0.2], 20), 20)
    hits = 1.0 * (rng.random((300, len(chances))) < chances)
    table = exceedance_tests(hits, [chances] * 300, range(300), np.ones(len(chances), bool))
    rejected = (table.filter(like="_p") < 0.05).mean()
    assert rejected.between(0.015, 0.09).all()
