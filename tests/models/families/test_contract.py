"""What every family of `cases` must do: equal SciPy, and work with the rest of the library."""

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm import cli
from jaxhmm.models.values import flatten
from tests.examples import exact
from tests.models.families.cases import NAMES, case, drawn_table, truth

each_family = pytest.mark.parametrize("name", NAMES)


def cdf_of(law, values):
    """SciPy's, which for an angle is counted from -π."""
    is_angle = getattr(getattr(law, "dist", None), "name", "") == "vonmises"
    return law.cdf(values) - (law.cdf(-np.pi) if is_angle else 0)


@each_family
def test_density_mean_cdf_and_sampler_equal_scipy(name, x64):
    own = case(name, 1)
    values = own.draw(50, np.random.default_rng(0))

    @jax.jit
    def answers(regime):
        output, many = (regime.output_at(np.zeros((0, size))) for size in (50, 40_000))
        families = (
            regime.log_density(output, values.T),
            regime.mean(output),
            regime.cdf(output, values.T),
        )
        return *families, regime.sample(many, jax.random.key(0))

    log_density, mean, cdf, draws = map(np.asarray, answers(own.regime))
    assert_allclose(log_density, own.log_density(values), rtol=1e-10)
    assert own.regime.supports(draws).all()
    for i, law in enumerate(own.columns.values()):
        assert_allclose(mean[i], law.mean(), rtol=1e-10)
        assert_allclose(cdf[i], cdf_of(law, values[:, i]), atol=1e-10)
        assert_allclose((draws[i] <= values[:, [i]]).mean(1), cdf[i], atol=0.01)


@pytest.mark.slow
@each_family
def test_predicted_quantiles_equal_scipy(name):
    own, levels = case(name, 1), np.array([0.03, 0.4, 0.95])
    data = jh.design(drawn_table(name, 10), target=list(own.columns))
    table = jh.apply(jh.Switching(own.regime), data).forecast(1, quantiles=levels)
    for column, law in own.columns.items():
        found = (table if len(own.columns) == 1 else table[column]).to_numpy()[0, 1:]
        if hasattr(law, "ppf"):
            assert_allclose(found, law.ppf(levels), rtol=1e-7)
        else:
            assert (law.cdf(found - 1e-7) < levels).all()
            assert (law.cdf(found + 1e-7) >= levels).all()


def panel_of(name, **options):
    table = drawn_table(name).assign(animal=np.arange(500) // 250)
    columns = list(case(name, 0).columns)
    table.loc[5::40, columns] = table.loc[9::50, columns[-1]] = np.nan
    return table, jh.design(table, target=columns, by="animal", **options)


@pytest.mark.slow
@each_family
def test_a_fit_finds_the_truth_and_does_what_fits_do(name, tmp_path):
    table, data = panel_of(name)
    model = jh.build_model(data, regimes=2, **case(name, 0).options)
    result = jh.fit(model, data)
    gain = result.log_likelihood - exact(truth(name), data)
    assert 0 < 2 * gain < stats.chi2.ppf(0.999, result.n_params)
    assert_allclose(result.restarts["criterion"].max(), result.log_likelihood, atol=1e-6)
    assert result.n_params == len(flatten(truth(name))) - 2
    agreement = np.mean(result.decode().to_numpy() == table["regime"])
    assert max(agreement, 1 - agreement) > 0.85

    if name != "gaussian_mixture":  # Its components have no order.
        known = jh.apply(truth(name), data).params["estimate"]
        errors = (result.params["estimate"] - known) / result.params["std_error"]
        assert (errors.abs() < 4).all()
    for _, residuals in result.residuals().items():
        assert stats.kstest(residuals.dropna(), "norm").pvalue > 1e-3
    assert np.all(result.evaluate().loc["coverage"] > 0.85)
    assert result.forecast(3).notna().all(axis=None)
    ax = jh.plot.densities(result, ax=matplotlib.figure.Figure().subplots())
    x, y = ax.lines[-1].get_data()
    assert 0.75 < y.sum() * (x[1] - x[0]) < 1 + 1e-6

    result.save(tmp_path / "fit")
    loaded = jh.load(tmp_path / "fit")
    assert (loaded.score(), loaded.n_obs) == (result.score(), result.n_obs)
    assert loaded.summary() == result.summary()

    by_em = jh.fit(model, data, method="em", restarts=4)
    assert by_em.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-3)
    followed = jh.stream(result.model, data).update(data)
    assert followed.log_likelihood == pytest.approx(result.log_likelihood)


@pytest.mark.slow
@each_family
def test_a_network_on_lags_with_covariate_transitions_holds_under_the_prior(name):
    _, data = panel_of(name, lags=1, transition_inputs="z")
    model = jh.build_model(data, regimes=2, hidden=1, skip=True, **case(name, 0).options)
    result = jh.fit(model, data, prior="auto", restarts=4)
    new = drawn_table(name, 250, seed=1)
    best = exact(truth(name), jh.design(new[1:], target=list(case(name, 0).columns))) / 249
    # Neither the lags nor the covariate matter, so all that they can do is cost a little.
    assert abs(result.score(new) / 249 - best) < 0.15
    if name in ("mixed", "multinomial", "gaussian_mixture"):
        table = result.forecast(3, data=new, inputs={"z": [0, 1, 0]}, quantiles=0.5, paths=256)
        assert np.isfinite(table).all(axis=None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_selection_streams_backtests_and_the_command_line_take_a_family_for_each_column(
    tmp_path, capsys, monkeypatch
):
    options, table = case("mixed", 0).options, drawn_table("mixed", 250)
    data = jh.design(table, target=["step", "angle", "right"], lags=1)
    chosen = jh.select(
        data, regimes=[1, 2], hidden=0, lags=[0, 1], rule=None, restarts=8, **options
    )
    assert (chosen.model.n_regimes, len(chosen.dropped)) == (2, 5)
    full = jh.fit(jh.build_model(data, **options), data)
    assert jh.prune(full).bic < full.bic

    learnt = jh.stream(chosen, method="recursive").update(drawn_table("mixed", 50, 1))
    assert learnt.n_obs == 50
    assert 0 < np.abs(flatten(learnt.model) - flatten(chosen.model)).max() < np.inf
    with pytest.raises(ValueError, match="'online_em' keeps only sufficient statistics"):
        jh.stream(chosen, method="online_em")
    test = jh.backtest(full.model, data, start=-20, restarts=0)
    assert test.scores.loc["rows"].tolist() == [20] * 3

    monkeypatch.chdir(tmp_path)
    table.to_csv("tracks.csv", index=False)
    family = "--family step=gamma,angle=von_mises,right=bernoulli --zero-inflated"
    assert cli.main(f"fit tracks.csv --lags 1 {family} --save fit".split()) == 0
    assert f"{full.log_likelihood:.4f}" in capsys.readouterr().out
    assert cli.main(["simulate", "fit", "--steps", "300", "--output", "drawn.csv"]) == 0
    drawn = pd.read_csv("drawn.csv")
    assert 0.1 < (drawn["step"] == 0).mean() < 0.3
    assert drawn["angle"].abs().max() <= np.pi


@pytest.mark.parametrize(
    ("family", "value", "advice"),
    [
        ("gamma", 0, r"zero_inflated=\['y'\]"),
        ("lognormal", -1, "family='gaussian'"),
        ("beta", 1.5, "family='gamma'"),
        ("von_mises", 270, "radians"),
        ("bernoulli", 2, "family='negative_binomial'"),
        ("binomial", 7, "6 trials.*family='negative_binomial'"),
        ("negative_binomial", 0.5, r"family='gamma' with zero_inflated=\['y'\]"),
        ("zero_gamma", -2, "zero-inflated Gamma.*family='gaussian'"),
    ],
)
def test_an_impossible_value_is_named_with_a_family_that_would_take_it(family, value, advice):
    table = drawn_table(family, 50)
    table.loc[17, "y"] = value
    with pytest.raises(ValueError, match=f"Column 'y' has {value} at row 17, .*{advice}"):
        jh.build_model(jh.design(table, target="y"), **case(family, 0).options)


@each_family
def test_reported_parameters_can_be_fixed_where_they_stand(name):
    data = jh.design(drawn_table(name, 50), target=list(case(name, 0).columns))
    values = jh.apply(truth(name), data).params["estimate"].to_dict()
    model = jh.build_model(data, regimes=2, fixed=values, **case(name, 0).options)
    assert_allclose(flatten(model.regimes), flatten(truth(name).regimes), atol=1e-9)
