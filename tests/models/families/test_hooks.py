"""A user's family is as able as a built-in one, with the hooks and as far as possible without."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm.models.families.base import cdf_of
from tests.examples import switching_fit, switching_series
from tests.saved import released_family

Y = switching_series()
SERIES = jh.design(Y, lags=1)


class Bare(jh.Family):
    """Normal noise, with none of the optional hooks."""

    log_sd: jax.Array

    def __init__(self, expert):
        self.expert, self.log_sd = expert, np.zeros(1)

    def log_density(self, output, targets):
        return norm.logpdf(targets, output, jnp.exp(self.log_sd[0]))[0]

    def mean(self, output):
        return output

    def sample(self, output, key):
        return output + jnp.exp(self.log_sd[0]) * jax.random.normal(key, output.shape)


class Declared(Bare):
    log_sd: jax.Array = jh.parameter("sd", transform="log", unit=1)
    output_units: ClassVar = {"mean": "location"}

    def quantile(self, output, levels):
        return norm.ppf(levels, output, jnp.exp(self.log_sd[0]))

    def precision(self):
        return jnp.exp(-2 * self.log_sd)[None]

    def m_step(self, statistics, errors):
        return eqx.tree_at(lambda law: law.log_sd, self, jnp.log(errors[0]) / 2)


def own_fit(y, family, lags=1, **options):
    data = jh.design(y, lags=lags)
    return jh.fit(jh.build_model(data, regimes=2, family=family), data, **{"restarts": 8} | options)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 1e9), (1e-6, 0)])
@pytest.mark.parametrize("family", [Bare, Declared])
@pytest.mark.slow
def test_a_users_normal_is_the_gaussian_in_any_units(family, scale, shift):
    ours, theirs = own_fit(scale * Y + shift, family), switching_fit()
    assert ours.log_likelihood == pytest.approx(
        theirs.log_likelihood - 249 * np.log(scale), abs=1e-5
    )
    names = ["y.L1[0]", "y.L1[1]", "p[0->1]"]
    columns = ["estimate", "std_error"]
    assert_allclose(ours.params.loc[names, columns], theirs.params.loc[names, columns], rtol=1e-3)
    if family is Declared:
        ends = ["estimate", "lower", "upper"]
        expected = scale * np.sqrt(theirs.params.loc["variance[1]", ends].astype(float))
        assert_allclose(ours.params.loc["sd[1]", ends].astype(float), expected, rtol=1e-3)


def test_a_quantile_function_gives_exact_predictions():
    regimes = [
        eqx.tree_at(lambda r: r.log_sd, Declared(g.expert), g.log_scale)
        for g in switching_fit().model.regimes
    ]
    ours = jh.apply(jh.Switching(regimes, switching_fit().transition), SERIES)
    theirs = jh.apply(switching_fit().model, SERIES).predict(quantiles=0.1, exceed=1)
    assert_allclose(ours.predict(quantiles=0.1, exceed=1), theirs, atol=1e-10)


@pytest.mark.parametrize("family", [Bare, Declared])
@pytest.mark.slow
def test_a_users_family_reports_a_collapse(family):
    y = np.r_[np.full(60, 0.25), np.random.default_rng(1).normal(size=190)]
    with pytest.warns(jh.FitWarning) as caught:
        result = own_fit(y, family)
    assert "repeated value 0.25" in str(caught[0].message)
    assert "degenerate" in set(result.restarts["status"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best start had not converged")
def test_a_users_m_step_retraces_the_gaussians():
    gaussian = jh.build_model(SERIES, regimes=2)
    regimes = [
        eqx.tree_at(lambda r: r.log_sd, Declared(g.expert), g.log_scale) for g in gaussian.regimes
    ]
    own, options = jh.Switching(regimes), {"restarts": 0, "max_iterations": 5}
    expected = jh.fit(gaussian, SERIES, method="em", **options).traces
    assert_allclose(
        jh.fit(own, SERIES, method="forward_em", **options).traces, expected, rtol=1e-10
    )
    # It does not claim to be separable, so a constraint rules its M-step out.
    with pytest.raises(ValueError, match="exact M-step"):
        jh.fit(jh.constrain(own, SERIES, shared="variance"), SERIES, method="forward_em")


@pytest.mark.slow
def test_declared_parameters_are_fixed_and_shared_by_name():
    model = jh.build_model(SERIES, regimes=2, family=Declared, fixed={"sd[0]": 0.5})
    assert_allclose(model.regimes[0].log_sd, np.log(0.5))
    with pytest.raises(ValueError, match="'sd' must be positive"):
        jh.build_model(SERIES, family=Declared, fixed={"sd": -1})
    tied = jh.fit(
        jh.build_model(SERIES, regimes=2, family=Declared, shared="sd"), SERIES, restarts=8
    )
    peer = jh.fit(jh.build_model(SERIES, regimes=2, shared="variance"), SERIES, restarts=8)
    assert tied.params.loc["sd", "estimate"] ** 2 == pytest.approx(
        peer.params.loc["variance", "estimate"], rel=1e-4
    )


class TwoOutputs(jh.Family):
    def log_density(self, output, targets):
        return norm.logpdf(targets[0], output[0], jnp.exp(output[1]))

    def mean(self, output):
        return output[:1]

    def sample(self, output, key):
        return output[:1] + jnp.exp(output[1:]) * jax.random.normal(key, output[:1].shape)


class NamedOutputs(TwoOutputs):
    output_units: ClassVar = {"mean": "location", "log_sd": "log_scale"}


@pytest.mark.slow
def test_two_outputs_for_a_target_equal_the_heteroscedastic_family():
    peer = jh.fit(
        jh.build_model(SERIES, family="heteroscedastic", variance_hidden=0), SERIES, restarts=1
    )
    large = jh.design(1e4 * Y, lags=1)
    named = jh.fit(jh.build_model(large, family=NamedOutputs), large, restarts=1)
    assert named.log_likelihood == pytest.approx(peer.log_likelihood - 249 * np.log(1e4))
    assert named.params.index.tolist() == [
        "y.L1->mean",
        "y.L1->log_sd",
        "intercept->mean",
        "intercept->log_sd",
    ]
    bare = jh.fit(jh.Switching(TwoOutputs(jh.Linear(np.zeros((2, 1))))), SERIES, restarts=1)
    assert bare.log_likelihood == pytest.approx(peer.log_likelihood)


def test_a_changed_density_inherits_no_exact_step_or_quantile():
    class Shifted(jh.Gaussian):
        def log_density(self, output, targets):
            return super().log_density(output + 1, targets)

        def cdf(self, output, values):
            return super().cdf(output + 1, values)

    result = jh.apply(jh.Switching(Shifted(0.0)), jh.design(Y))
    assert result.forecast(1, quantiles=0.5)["q0.5"].item() == pytest.approx(1)
    with pytest.raises(ValueError, match="exact M-step"):
        jh.fit(result.model, result.data, method="forward_em")


def test_an_undeclared_unit_does_no_harm():
    class Forgetful(Bare):
        output_units: ClassVar = {"mean": "location"}

    expected = switching_fit().log_likelihood - 249 * np.log(100)
    assert own_fit(100 * Y, Forgetful).log_likelihood == pytest.approx(expected, abs=1e-5)


def test_an_m_step_that_misses_the_maximum_is_pointed_out():
    class Lazy(Declared):
        def m_step(self, statistics, errors):
            return self

    with pytest.warns(jh.FitWarning, match=r"Lazy\.m_step does not set every parameter"):
        result = jh.fit(jh.Switching(Lazy(jh.Linear([0.5]))), SERIES, method="em", restarts=0)
    assert not result.converged


@pytest.mark.parametrize(
    "members",
    [
        {"__annotations__": {"precision": jax.Array}},
        {"describe": lambda self: "normal noise"},
        {"quantile": lambda self, output: output},
        {"log_spread": property(lambda self: 0.0)},
    ],
)
def test_a_member_that_only_shares_a_hooks_name_is_refused(members):
    with pytest.raises(TypeError, match=r"Clash\.\w+ has the name of a hook"):
        type(Bare)("Clash", (Bare,), members)


def test_a_changed_sampler_inherits_no_cdf(x64):
    class Laplace(jh.Gaussian):
        def log_density(self, output, targets):
            return jax.scipy.stats.laplace.logpdf(targets, output)[0]

        def sample(self, output, key):
            return output + jax.random.laplace(key, output.shape)

    values = np.array([[-3.0, 2]])
    assert_allclose(cdf_of(Laplace(0.0), 0 * values, values), stats.laplace.cdf(values), rtol=1e-3)


@pytest.mark.slow
def test_residuals_without_a_cdf_are_right_far_into_the_tails():
    y = np.linspace(-7, 7, 29)
    residuals = jh.apply(jh.Switching(Bare(jh.Linear([]))), jh.design(y)).residuals()
    assert_allclose(residuals["y"], y, atol=2e-3)
    counts = pd.Series([0, 1, 5, 20, 60, 120, 170.0])
    law = released_family.NegativeBinomial(jh.Linear([], np.log(20)))
    with jax.enable_x64(True):
        below = law.cdf(np.full((1, 7), np.log(20)), counts.to_numpy()[None])[0]
    assert_allclose(
        stats.norm.ppf(below), stats.norm.ppf(stats.nbinom(5, 0.2).cdf(counts)), atol=2e-3
    )


def test_a_family_of_the_first_release_still_fits():
    counts = np.random.default_rng(0).negative_binomial(5, 0.2, 250)
    data = jh.design(counts)
    result = jh.fit(jh.build_model(data, family=released_family.NegativeBinomial), data, restarts=1)
    assert result.params.index.tolist() == ["intercept", "log_size"]
    assert result.params.loc["intercept", "estimate"] == pytest.approx(np.log(counts.mean()))
