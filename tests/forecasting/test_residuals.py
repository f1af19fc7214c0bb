"""Pseudo-residuals far out in either tail, against closed forms and sums of SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxhmm as jh
from jaxhmm.automatic.catalogue import Kinds
from jaxhmm.automatic.distribution import StudentMixture
from jaxhmm.forecasting.diagnostics import pseudo_residuals
from jaxhmm.forecasting.distribution import Support
from jaxhmm.forecasting.mixture import Mixture
from jaxhmm.forecasting.predictor import Sampling


def residuals(regimes, values, **options):
    model = jh.Switching(regimes, **options)
    return jh.apply(model, jh.design(np.array(values, float))).residuals().to_numpy().squeeze()


def log_sum(law, first, last):
    return special.logsumexp(law.logpmf(np.arange(first, last + 1)))


def log_integral(law, start, end):
    """By Simpson's rule on a million points."""
    x = np.linspace(start, end, 1_000_001)
    weights = np.r_[1, np.tile([4, 2], 500_000)[:-1], 1] * abs(x[1] - x[0]) / 3
    return special.logsumexp(law.logpdf(x), b=weights)


def test_a_normal_residual_is_the_standard_score_however_far_out():
    scores = np.array([-1e6, -1000, -40, -7, 0.3, 5.5, 6, 10, 100, 1e6])
    assert_allclose(residuals(jh.Gaussian(3.0, 4.0), 3 + 2 * scores), scores, rtol=1e-7)
    scores = scores.clip(-100, 100)
    assert_allclose(residuals(jh.LogNormal(1.0, 0.5), np.exp(1 + scores / 2)), scores, rtol=1e-7)
    logs = jh.design(np.exp(scores), transform="log")
    found = jh.apply(jh.Switching(jh.Gaussian(0.0, 1.0)), logs).residuals()
    assert_allclose(found.squeeze(), scores, rtol=1e-7)


def test_each_target_has_the_tail_of_its_margin():
    values = np.array([[50, 0.2], [np.nan, -90], [-30, 60]])
    regime = jh.Gaussian(np.zeros(2), [[1, 2], [2, 9]])
    assert_allclose(residuals(regime, values), values / [1, 3], rtol=1e-7)


def test_the_tails_of_the_regimes_are_mixed_by_their_probabilities():
    regimes, values = [jh.Gaussian(0.0, 1.0), jh.Gaussian(0.1, 1.0)], np.array([20.0, 60])
    each = stats.norm.logsf(values[:, None], [0, 0.1])
    found = residuals(regimes, values, transition=[[0.7, 0.3], [0.7, 0.3]])
    assert_allclose(found, -special.ndtri_exp(special.logsumexp(each, 1, [0.7, 0.3])), rtol=1e-7)


@pytest.mark.parametrize(
    ("regime", "law", "low", "high"),
    [
        (jh.StudentT(0.0, 1.0, 30), stats.t(30), (-80, -400), (50, 300)),
        (jh.Gamma(8.0, 4.0), stats.gamma(4, scale=2), (1e-90, 0), (4000, 4200)),
        (jh.Beta(0.5, 8), stats.beta(4, 4), (1e-100, 0), (1 - 1e-6, 1)),
        (jh.VonMises(3.0, 400), stats.vonmises(400, 3), (2, 3 - np.pi), (5, 3 + np.pi)),
    ],
    ids=["t", "gamma", "beta", "von_mises"],
)
def test_both_tails_are_the_integrals_of_the_density(regime, law, low, high):
    expected = special.ndtri_exp([log_integral(law, *low), log_integral(law, *high)]) * [1, -1]
    assert_allclose(residuals(regime, [low[0], high[0]]), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("regime", "law", "values", "last"),
    [
        (jh.Poisson(900), stats.poisson(900), [0, 300, 1300, 9000], 12_000),
        (jh.Poisson(1e6), stats.poisson(1e6), [990_000, 1_010_000], 1_100_000),
        (jh.NegativeBinomial(900, 100), stats.nbinom(100, 0.1), [3, 20_000], 25_000),
        (jh.Binomial(0.5, 2000), stats.binom(2000, 0.5), [0, 100, 1999, 2000], 2000),
        (jh.Bernoulli(1e-20), stats.bernoulli(1e-20), [1], 1),
    ],
    ids=["poisson", "large_poisson", "negative_binomial", "binomial", "bernoulli"],
)
def test_a_count_lies_at_a_random_point_of_its_jump(regime, law, values, last):
    parts, expected = np.random.default_rng(0).random(len(values)), []
    for value, part in zip(values, parts, strict=True):
        if value < law.mean():
            tail = np.logaddexp(log_sum(law, -1, value - 1), np.log(1 - part) + law.logpmf(value))
            expected.append(special.ndtri_exp(tail))
        else:
            tail = np.logaddexp(log_sum(law, value + 1, last + 1), np.log(part) + law.logpmf(value))
            expected.append(-special.ndtri_exp(tail))
    assert_allclose(residuals(regime, values), expected, rtol=1e-5)


def test_a_mass_at_zero_belongs_to_the_lower_tail_of_its_own_column():
    regime = jh.Independent([jh.ZeroInflated(jh.Gamma(8.0, 4.0), 1e-12), jh.Gaussian(0.0, 1.0)])
    found = residuals(regime, pd.DataFrame({"step": [1e-9, 0], "other": [-50, 50]}))
    part = np.random.default_rng(0).random((2, 2))[1, 0]
    assert_allclose(
        found, [[special.ndtri(1e-12), -50], [special.ndtri(1e-12 * (1 - part)), 50]], rtol=1e-7
    )


def test_a_mixture_of_direct_forecasts_keeps_both_tails():
    values, no = np.array([[-1e6], [0.5], [1e6]]), np.zeros(1, bool)
    support = Support(np.ones(1), no, no, no, lambda values: np.zeros(values.shape, bool))
    ones, scales = np.ones((1, 3)), np.array([1.0, 3.0])
    members = [
        StudentMixture(
            ones, 0 * ones, s * ones, Kinds(*[no.repeat(3)] * 3), 6, 1, Sampling(), support
        )
        for s in scales
    ]
    found = pseudo_residuals(Mixture(members, np.array([0.5, 0.5])), values, 0)
    tails = stats.t(6).sf(np.abs(values) / scales).mean(1, keepdims=True)
    assert_allclose(found, np.sign(values) * stats.norm.isf(tails))
