"""What is special to angles, mixtures, trials and mixed columns."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hmmlearn import hmm
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm.models.families.numerics import student_tail
from tests.examples import exact
from tests.models.families.cases import case, drawn_table


def test_parameters_have_the_names_that_their_users_know():
    data = jh.design(drawn_table("mixed", 20), target=["step", "angle", "right"])
    found = jh.apply(jh.Switching(case("mixed", 1).regime), data).params["estimate"].to_dict()
    assert found == pytest.approx(
        {"mean(step)": 14, "sd(step)": 7, "zero_mass(step)": 0.2}
        | {"mean(angle)": 2.8, "concentration(angle)": 4, "probability(right)": 0.85}
    )


@pytest.mark.slow
def test_angles_are_predicted_and_scored_round_the_circle():
    """Two regimes on either side of π, where a linear mean would point the opposite way."""
    model = jh.Switching([jh.VonMises(2.9, 8), jh.VonMises(-2.7, 3)], np.full((2, 2), 0.5))
    grid = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    mass = (stats.vonmises(8, 2.9).pdf(grid) + stats.vonmises(3, -2.7).pdf(grid)) * np.pi / 2000
    rng = np.random.default_rng(0)
    angles = rng.choice(grid, 200, p=mass / mass.sum())
    result, direction = jh.apply(model, jh.design(angles)), np.angle(mass @ np.exp(1j * grid))

    def turn(a, b):
        return np.angle(np.exp(1j * (a - b)))

    mean, low, high = result.predict(quantiles=(0.05, 0.95)).iloc[-1]
    assert mean == pytest.approx(direction)
    below = [mass[turn(grid, mean) <= q - mean].sum() for q in (low, high)]
    assert_allclose(below, [0.05, 0.95], atol=1e-3)
    scores = result.evaluate()
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(turn(angles, mean) ** 2)))
    assert scores["coverage"] == np.mean(
        (low - mean <= turn(angles, mean)) & (turn(angles, mean) <= high - mean)
    )
    crps = (np.abs(turn(angles[:, None], grid)) @ mass).mean() - mass @ np.abs(
        turn(grid[:, None], grid)
    ) @ mass / 2
    assert scores["crps"] == pytest.approx(crps, rel=5e-3)
    assert_allclose(result.evaluate(angles % (2 * np.pi)), scores)
    assert_allclose(result.residuals(angles % (2 * np.pi)), result.residuals())


@pytest.mark.parametrize("concentration", [1e-6, 0.3, 30, 1e6])
def test_the_von_mises_cdf_holds_at_any_concentration(concentration, x64):
    values = np.array([[-2.0, -0.5, 0.1, 3]]) / max(1, concentration) ** 0.5
    ours = jh.VonMises(0.0, concentration).cdf(np.zeros((1, 4)), values)
    assert_allclose(ours, stats.vonmises(concentration).cdf(values), atol=1e-9)


@pytest.mark.slow
def test_a_change_of_units_changes_only_the_densities_of_what_is_not_zero():
    table = drawn_table("zero_gamma", 250)[["y"]]
    results = []
    for unit in (1, 1e6):
        data = jh.design(table * unit, lags=1)
        result = jh.fit(jh.build_model(data, family="gamma", zero_inflated=True), data)
        results.append(jh.apply(result.model, data))
    jacobian = np.count_nonzero(table[1:]) * np.log(1e6)
    assert results[1].log_likelihood + jacobian == pytest.approx(results[0].log_likelihood)
    assert_allclose(
        results[1].predict(quantiles=0.9), 1e6 * results[0].predict(quantiles=0.9), rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "lognormal", "beta", "von_mises", "gaussian_mixture"])
def test_a_regime_that_collapses_onto_a_repeated_value_does_not_win_in_silence(family):
    values = case(family, 0).draw(250, np.random.default_rng(0))
    values[100:140] = 0.375
    data = jh.design(values)
    with pytest.warns(jh.FitWarning) as warnings:
        jh.fit(jh.build_model(data, regimes=2, family=family), data)
    assert any("repeated value 0.375" in str(each.message) for each in warnings)


@pytest.mark.slow
def test_trials_that_vary_give_the_binomial_regression_of_statsmodels():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.integers(0, 40, 200), "x": rng.normal(size=200)})
    table["y"] = rng.binomial(table["n"], 1 / (1 + np.exp(-table["x"])))
    some = table[table["n"] > 0]
    peer = sm.GLM(
        np.c_[some["y"], some["n"] - some["y"]], sm.add_constant(some["x"]), sm.families.Binomial()
    ).fit()
    data = jh.design(table, target="y", inputs=["n", "x"])
    result = jh.fit(jh.build_model(data, family="binomial", trials="n"), data)
    assert result.log_likelihood == pytest.approx(peer.llf)
    assert_allclose(
        result.params[["estimate", "std_error"]][::-1], np.c_[peer.params, peer.bse], rtol=1e-4
    )
    ahead = result.posterior().forecast(1, inputs={"n": [1000], "x": [0]})
    assert ahead["mean"].item() == pytest.approx(1000 * peer.predict([1, 0])[0], rel=1e-3)


def test_a_binomial_asks_for_its_trials():
    with pytest.raises(ValueError, match="Give it as trials="):
        jh.build_model(jh.design(drawn_table("binomial"), target="y"), family="binomial")


def test_multinomial_totals_may_vary_in_a_likelihood_but_not_in_a_prediction():
    counts = np.random.default_rng(0).poisson([2, 3, 5], (20, 3))
    result = jh.apply(jh.Switching(jh.Multinomial([0.2, 0.3, 0.5])), jh.design(counts))
    assert result.score() == pytest.approx(
        stats.multinomial.logpmf(counts, counts.sum(1), [0.2, 0.3, 0.5]).sum()
    )
    with pytest.raises(ValueError, match="total must be known"):
        result.predict()


def best_of_ten(make, values):
    return max(make(seed).fit(values).score(values) for seed in range(10))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian_mixture", "multinomial", "spherical"])
def test_default_fits_reach_the_best_of_ten_starts_of_hmmlearn(name):
    values = drawn_table(name)[list(case(name, 0).columns)].to_numpy()
    settings = {"n_iter": 200, "tol": 1e-6}
    peers = {
        "gaussian_mixture": lambda seed: hmm.GMMHMM(2, 2, random_state=seed, **settings),
        "multinomial": lambda seed: hmm.MultinomialHMM(2, 7, random_state=seed, **settings),
        "spherical": lambda seed: hmm.GaussianHMM(
            2, name, covars_prior=0, random_state=seed, **settings
        ),
    }
    best = best_of_ten(peers[name], values.astype(int) if name == "multinomial" else values)
    data = jh.design(values)
    model = jh.build_model(data, regimes=2, initial="free", **case(name, 0).options)
    for seed in range(5):
        assert jh.fit(model, data, seed=seed).log_likelihood > best - 1e-3


def test_several_columns_of_text_stand_beside_one_of_numbers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "sky": rng.choice(["fog", "rain", "sun"], 60),
            "t": rng.normal(size=60),
            "ok": rng.choice(["no", "yes"], 60),
        }
    )
    families = [jh.Categorical([0.2, 0.3, 0.5]), jh.Gaussian(1.0, 4), jh.Bernoulli(0.6)]
    result = jh.apply(jh.Switching(jh.Independent(families)), jh.design(table, target=list(table)))
    chances = table["sky"].map({"fog": 0.2, "rain": 0.3, "sun": 0.5}) * np.where(
        table["ok"] == "yes", 0.6, 0.4
    )
    assert result.score() == pytest.approx(np.log(chances * stats.norm(1, 2).pdf(table["t"])).sum())
    assert "P(sky=rain)" in result.params.index

    ahead = result.forecast(1, quantiles=0.5, samples=1).iloc[0]
    assert ahead["sky"].iloc[:3].to_dict() == pytest.approx(
        {"P(=fog)": 0.2, "P(=rain)": 0.3, "P(=sun)": 0.5}
    )
    assert ahead["t"].index.tolist() == ["mean", "q0.5", "sample0"]
    assert ahead["ok", "sample0"] in ("no", "yes")
    scores = result.evaluate()
    assert scores.loc["accuracy", "sky"] == np.mean(table["sky"] == "sun")
    assert scores.loc["rmse", "t"] == pytest.approx(np.sqrt(np.mean((table["t"] - 1) ** 2)))


def test_a_part_may_have_a_second_expert():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.normal(size=30), "a": rng.normal(size=30), "b": rng.poisson(2, 30)}
    )
    families = [
        jh.Heteroscedastic(jh.Linear([1.0]), jh.Linear([0.5])),
        jh.Poisson(jh.Linear([0.3])),
    ]
    x, a, b = table.to_numpy().T
    expected = stats.norm(x, np.exp(x / 2)).logpdf(a) + stats.poisson(np.exp(0.3 * x)).logpmf(b)
    assert exact(
        jh.Switching(jh.Independent(families)), jh.design(table, inputs="x")
    ) == pytest.approx(expected.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": {"step": "gamma"}}, "target 'angle' 0 families"),
        ({"family": {"stop": "gamma"}}, "Did you mean 'step'"),
        ({"family": {("step", "right"): "gaussian", "angle": "von_mises"}}, "side by side"),
        ({"zero_inflated": "angle"}, "unlike this Gaussian"),
        ({"components": 3}, "components= is for family='gaussian_mixture'"),
        ({"family": "binomial", "trials": "z"}, r"inputs=\['z'\]"),
        ({"family": "heteroscedastic", "covariance": "spherical"}, "not spherical"),
    ],
)
def test_a_choice_of_families_that_cannot_work_is_refused(options, message):
    data = jh.design(drawn_table("mixed", 20), target=["step", "angle", "right"])
    with pytest.raises(ValueError, match=message):
        jh.build_model(data, **options)


@pytest.mark.parametrize("shape", [0.02, 0.7, 1e7])
def test_gamma_draws_hold_at_any_shape(shape, x64):
    draws = jh.Gamma(1.0, shape=shape).sample(np.zeros((1, 20_000)), jax.random.key(0))
    assert stats.kstest(draws[0], stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_the_crps_from_a_posteriors_draws_is_near_the_sum_over_counts():
    data = jh.design(jh.datasets.load("earthquakes"))
    posterior = jh.fit(jh.build_model(data, family="negative_binomial"), data).posterior()
    counts, (mean, size) = np.arange(200), posterior.draws[["mean", "size"]].to_numpy().T
    cdf = stats.nbinom(size, size / (size + mean)).cdf(counts[:, None]).mean(1)
    expected = np.square(cdf - (counts >= data.targets)).sum(1).mean()
    assert posterior.evaluate()["crps"] == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_a_direction_near_pi_has_a_narrow_posterior_and_ordinary_residuals():
    angles = np.append(np.random.default_rng(0).vonmises(np.pi, 3, 99), np.pi)
    data = jh.design(angles)
    result = jh.fit(jh.build_model(data, family="von_mises"), data, restarts=1)
    draws, (estimate, error) = result.posterior().draws["mean"], result.params.iloc[0, :2]
    assert (draws.mean(), draws.std()) == pytest.approx((estimate, error), rel=0.05)
    assert abs(result.residuals().iloc[-1].item()) < 0.5


def test_future_trials_must_be_whole_numbers():
    data = jh.design(pd.DataFrame({"y": [1, 2, 0], "n": [3, 4, 5]}), inputs="n")
    result = jh.apply(jh.build_model(data, family="binomial", trials="n"), data)
    with pytest.raises(ValueError, match="Column 'n' has -5 at row 3"):
        result.forecast(1, inputs={"n": [-5]})


def test_a_word_shares_that_parameter_of_every_column():
    data = jh.design(np.random.default_rng(0).gamma(2, size=(30, 2)))
    names = jh.apply(
        jh.build_model(data, regimes=2, family="gamma", shared="sd"), data
    ).params.index
    assert [name for name in names if name.startswith("sd")] == ["sd(y0)", "sd(y1)"]


def test_the_tail_of_students_t_is_scipys_far_out_and_for_any_degrees_of_freedom(x64):
    t, dof = np.append(0, np.geomspace(1e-8, 1e6, 300))[None], np.geomspace(0.3, 1000, 60)[:, None]
    expected = stats.t.sf(t, dof)
    found = np.asarray(jax.jit(student_tail)(t, dof))
    np.testing.assert_allclose(found[expected > 1e-100], expected[expected > 1e-100], rtol=1e-11)
    assert (found[expected <= 1e-100] <= 1.1e-100).all()


@pytest.mark.parametrize("dof", [0.4, 1, 2.05, 7, 1000])
def test_the_t_quantile_is_scipys(dof, x64):
    levels = np.array([[1e-12, 1e-4, 0.03, 0.4, 0.499999, 0.5, 0.7, 1 - 1e-9]])
    found = jh.StudentT(0.0, 1.0, dof).quantile(np.zeros((1, 8)), levels)
    assert_allclose(found, stats.t.ppf(levels, dof), rtol=1e-7, atol=1e-12)
