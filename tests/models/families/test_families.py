"""One contract for every family, a user's own included; then what is special to each."""

import jax
import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import CategoricalHMM
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm.models.families.base import experts_of, offers
from jaxhmm.models.values import flatten, positions
from tests.custom_family import NegativeBinomial
from tests.examples import exact


def regime(family, level):
    """A regime on one input, and the same distribution at input 0.5 from SciPy."""
    expert, at = jh.Linear([0.4], level), level + 0.2
    match family:
        case "gaussian":
            return jh.Gaussian(expert, 0.25), stats.norm(at, 0.5)
        case "student_t":
            return jh.StudentT(expert, 0.25, 5), stats.t(5, at, 0.5)
        case "heteroscedastic":
            return jh.Heteroscedastic(expert, jh.Linear([0.4], -1)), stats.norm(at, np.exp(-0.8))
        case "poisson":
            return jh.Poisson(expert), stats.poisson(np.exp(at))
        case "categorical":
            odds = np.exp([0, 2 * level - 2.8, -0.5])
            law = stats.rv_discrete(values=([0, 1, 2], odds / odds.sum()))
            return jh.Categorical(jh.Linear([[0.4], [-1]], [2 * level - 3, 0])), law
    return NegativeBinomial(expert, 4), stats.nbinom(4, 4 / (4 + np.exp(at)))


FAMILIES = ["gaussian", "student_t", "heteroscedastic", "poisson", "categorical", NegativeBinomial]


@pytest.mark.parametrize("family", FAMILIES)
def test_density_mean_cdf_and_sampler_equal_scipy(family, x64):
    ours, theirs = regime(family, 1.0)
    values = np.array([[0.0, 1, 2]])
    output = ours.output_at(np.full((1, 3), 0.5))
    log_density = theirs.logpmf if ours.discrete else theirs.logpdf
    assert_allclose(ours.log_density(output, values), log_density(values[0]), rtol=1e-10)
    assert_allclose(ours.mean(output), theirs.mean(), rtol=1e-10)
    assert_allclose(ours.cdf(output, values), theirs.cdf(values), atol=1e-10)
    if offers(ours, "quantile"):
        levels = np.array([[0.01, 0.5, 0.8]])
        assert_allclose(ours.quantile(output, levels), theirs.ppf(levels), rtol=1e-10)
    draws = ours.sample(np.tile(output[:, :1], 40_000), jax.random.key(0))
    assert_allclose((values >= draws.T).mean(0), theirs.cdf(values[0]), atol=0.01)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_every_family_simulates_fits_and_forecasts(family):
    truth = jh.Switching(
        [regime(family, level)[0] for level in (0, 3)], [[0.95, 0.05], [0.1, 0.9]], lags=0
    )
    x = np.random.default_rng(0).normal(size=1000)
    y, path = map(np.array, jh.simulate(truth, 1000, key=jax.random.key(0), inputs=x))
    y = y[:, 0]
    y[::50] = np.nan
    data = jh.design(pd.DataFrame({"y": y, "x": 10 + 5 * x}), inputs="x")
    result = jh.fit(
        jh.build_model(data, regimes=2, family=family, variance_hidden=0), data, restarts=4
    )

    gain = result.log_likelihood - exact(
        truth, jh.design(pd.DataFrame({"y": y, "x": x}), inputs="x")
    )
    assert 0 < 2 * gain < stats.chi2.ppf(0.999, result.n_params)
    assert len(result.params) == result.n_params == len(flatten(truth)) - 2
    # Regimes come out by increasing mean, as the truth has them. Against the moves that the drawn
    # path made, an estimate has less than its standard error, which counts the drawing too.
    moves = result.params.loc[["p[0->1]", "p[1->0]"]]
    made = [np.mean(path[1:][path[:-1] == k] != k) for k in (0, 1)]
    assert (np.abs(moves["estimate"] - [0.05, 0.1]) < 4 * moves["std_error"]).all()
    assert (np.abs(moves["estimate"] - made) < 2 * moves["std_error"]).all()

    table = result.forecast(3, inputs={"x": [10, 12, 8]}, quantiles=(0.1, 0.9), samples=2000)
    paths = table.filter(like="sample").to_numpy()
    assert (np.abs(paths.mean(1) - table["mean"]) < 4 * paths.std(1) / np.sqrt(2000)).all()
    assert ((paths <= table[["q0.9"]].to_numpy()).mean(1) > 0.85).all()
    assert ((paths < table[["q0.1"]].to_numpy()).mean(1) < 0.15).all()


def test_multivariate_student_t_equals_scipy():
    scatter, y = [[2, 0.5], [0.5, 1]], np.random.default_rng(0).normal(size=(20, 2))
    expected = stats.multivariate_t([1, -1], scatter, 3.5).logpdf(y).sum()
    assert_allclose(exact(jh.Switching(jh.StudentT([1, -1], scatter, 3.5)), jh.design(y)), expected)


@pytest.mark.slow
def test_student_t_regimes_resist_outliers_that_mislead_gaussian_ones():
    rng = np.random.default_rng(0)
    regimes = np.arange(1000) // 50 % 2
    y = (
        2 * regimes
        + 0.5 * rng.normal(size=1000)
        + (rng.random(1000) < 0.04) * rng.normal(0, 30, 1000)
    )
    data = jh.design(y)
    gaussian, student = (
        jh.fit(jh.build_model(data, regimes=2, family=f), data) for f in ("gaussian", "student_t")
    )
    assert 0.4 < np.mean(gaussian.decode() == regimes) < 0.6
    assert np.mean(student.decode() == regimes) > 0.98
    assert_allclose([r.expert.bias[0] for r in student.model.regimes], [0, 2], atol=0.1)


@pytest.mark.slow
def test_categorical_chain_agrees_with_hmmlearn():
    peer = CategoricalHMM(2, n_features=3, init_params="", n_iter=5000, tol=1e-10)
    peer.startprob_, peer.transmat_ = np.array([0.5, 0.5]), np.array([[0.9, 0.1], [0.2, 0.8]])
    peer.emissionprob_ = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    codes, _ = peer.sample(1000, random_state=0)
    data = jh.design(codes)
    given = jh.apply(
        jh.Switching(list(map(jh.Categorical, peer.emissionprob_)), peer.transmat_, "uniform"), data
    )
    assert_allclose(given.log_likelihood, peer.score(codes))
    assert_allclose(given.regimes(), peer.predict_proba(codes))
    result = jh.fit(jh.build_model(data, regimes=2, family="categorical", initial="free"), data)
    assert result.log_likelihood == pytest.approx(peer.fit(codes).score(codes), abs=1e-5)
    assert_allclose(result.params["estimate"][:4], peer.emissionprob_[:, 1:].ravel(), atol=1e-4)
    with pytest.raises(ValueError, match="has 3 at row 1"):
        result.score([0, 3])


def driven(covariates, **options):
    """Regime 1 is entered when the covariate is high, and left when it is low."""
    chain = jh.Logit(jh.Linear([[0], [3], [-3], [0]], [0, -2, -2, 0]))
    truth = jh.Switching([jh.Gaussian(0.0), jh.Gaussian(5.0)], chain, **options)
    return truth, jh.simulate(
        truth, len(covariates), key=jax.random.key(0), transition_inputs=covariates
    )


@pytest.mark.slow
def test_the_covariate_at_t_drives_the_move_into_t():
    covariates = np.array([-50.0, -50, 50, 50, -50, 50])
    truth, simulated = driven(covariates)
    assert simulated.regimes.tolist() == [0, 0, 1, 1, 0, 1]
    data = jh.design(pd.DataFrame({"y": np.zeros(6), "z": covariates}), transition_inputs="z")
    result = jh.apply(truth, data)
    assert_allclose(result.regimes(kind="predicted")[1], covariates > 0, atol=1e-12)
    assert_allclose(result.forecast(2, inputs={"z": [-50, 50]})["mean"], [0, 5], atol=1e-12)
    assert_allclose(result.predict(horizon=3)["mean"], 5 * (covariates > 0), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("hidden", "method"), [(0, "em"), (1, "bfgs")])
def test_covariate_effects_are_recovered(hidden, method):
    z = np.random.default_rng(0).normal(size=1000)
    truth, simulated = driven(z)
    data = jh.design(
        pd.DataFrame({"y": np.ravel(simulated.observations), "z": z}), transition_inputs="z"
    )
    model = jh.build_model(data, regimes=2, transition_hidden=hidden)
    result = jh.fit(model, data, method=method, restarts=4, weight_decay=1e-5)
    assert result.n_params == 4 + 4 + 2 * hidden
    grid = np.array([[-1.0, 0, 1]])
    assert_allclose(result.model.chain(grid), truth.chain(grid), atol=0.12)


@pytest.mark.slow
def test_the_mean_adjusted_form_recovers_what_it_simulates():
    regimes = [jh.Gaussian(jh.Linear([0.7], 100), 1), jh.Gaussian(jh.Linear([0.3], 106), 1)]
    truth = jh.Switching(regimes, [[0.9, 0.1], [0.1, 0.9]], lags=1, mean_adjusted=True)
    y, path = map(np.array, jh.simulate(truth, 1000, key=jax.random.key(0), history=[100]))
    deviations = y[:, 0] - 100 - 6 * path
    assert np.std(deviations[1:] - np.where(path[1:], 0.3, 0.7) * deviations[:-1]) == pytest.approx(
        1, abs=0.1
    )
    data = jh.design(y, lags=1)
    result = jh.fit(
        jh.build_model(data, regimes=2, mean_adjusted=True), data, method="em", restarts=2
    )
    assert 0 < 2 * (result.log_likelihood - exact(truth, data)) < stats.chi2.ppf(0.999, 8)
    assert np.mean(result.decode() == path[1:]) > 0.99


class LogNormal(jh.Family):
    log_scale: jax.Array

    def log_density(self, output, targets):
        logs = jax.numpy.log(targets)
        return (jax.scipy.stats.norm.logpdf(logs, output, jax.numpy.exp(self.log_scale)) - logs)[0]

    def mean(self, output):
        return jax.numpy.exp(output + jax.numpy.exp(2 * self.log_scale) / 2)

    def sample(self, output, key):
        return jax.numpy.exp(
            output + jax.numpy.exp(self.log_scale) * jax.random.normal(key, output.shape)
        )


def test_a_family_with_no_density_at_zero_survives_gaps_and_padding():
    y = np.r_[np.nan, np.random.default_rng(0).lognormal(1, 0.5, 100), np.nan]
    result = jh.fit(jh.Switching(LogNormal(0.0, np.zeros(()))), jh.design(y), restarts=0)
    assert_allclose(
        flatten(result.model)[:2], [np.nanmean(np.log(y)), np.log(np.nanstd(np.log(y)))], atol=1e-5
    )


def test_a_gradient_of_nan_is_not_convergence():
    class Kinked(LogNormal):
        def log_density(self, output, targets):
            return super().log_density(output, targets) + jax.numpy.sqrt(self.log_scale**2)

    with pytest.raises(FloatingPointError, match="gradient"):
        jh.fit(jh.Switching(Kinked(0.0, np.zeros(()))), jh.design([1, 2, 3, 4]), restarts=0)


def test_category_probabilities_are_fixed_whole_or_at_zero():
    data = jh.design([0, 1, 2, 1])
    with pytest.raises(ValueError, match="fixed in part"):
        jh.build_model(data, family="categorical", fixed={"P(y=1)": 0.2})
    model = jh.build_model(data, family="categorical", fixed={"P(y=1)": 0.2, "P(y=2)": 0.5})
    assert_allclose(exact(model, data), np.log(0.3 * 0.2 * 0.5 * 0.2))


def test_a_variance_network_is_among_the_experts_that_priors_and_pruning_see():
    places = positions(jh.Switching(regime("heteroscedastic", 0)[0])).regimes[0]
    assert [expert.weight.item() for expert in experts_of(places)] == [0, 2]
