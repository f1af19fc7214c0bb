"""Random effects and splines, against exact mixed models, quadrature and SciPy's B-splines."""

import io
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats

import jaxhmm as jh
from benchmarks.mixed_cases import TRUTH, individuals, panel
from jaxhmm.estimation.mixed import MixedProblem
from jaxhmm.forecasting.individuals import Individuals
from jaxhmm.models.experts.additive import b_splines
from jaxhmm.support.compiling import float64


def growth(spread=2.0, seed=0):
    rng, who = np.random.default_rng(seed), np.arange(12).repeat(10)
    x = rng.uniform(5, 15, 120)
    y = 10 + 0.5 * x + spread * rng.normal(size=12)[who] + rng.normal(size=120)
    return pd.DataFrame({"id": who, "x": x, "y": y}, pd.Index(np.arange(120) % 10, name="t"))


def fit_of(table, prior=None, **options):
    data = jh.design(table, target="y", inputs="x", by="id")
    return jh.fit(jh.build_model(data, **{"random": "intercept"} | options), data, prior=prior)


@cache
def levels():
    return fit_of(growth())


@cache
def animals():
    return individuals(panel(0, 12, 60))


def waves(rows=200):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 24, rows)
    return pd.DataFrame(
        {"x": x, "y": 5 + 2 * np.sin(2 * np.pi * x / 24) + 0.5 * rng.normal(size=rows)}
    )


@cache
def curved(period=None):
    data = jh.design(waves(), target="y", inputs="x")
    return jh.fit(jh.build_model(data, smooth={"x": period}), data)


def exact_posterior(rows):
    """The mean and the variance of a sequence's departure, given these rows."""
    slope, intercept, noise, spread = levels().params["estimate"]
    variance = 1 / (len(rows) / noise + spread**-2)
    return variance * (rows.y - intercept - slope * rows.x).sum() / noise, variance


def test_one_regime_is_the_linear_mixed_model():
    table = growth().assign(y=lambda t: t.y.mask(np.arange(120) % 17 == 3))
    result, peer = (
        fit_of(table),
        smf.mixedlm("y ~ x", table.dropna().reset_index(), groups="id").fit(reml=False),
    )
    assert result.log_likelihood == pytest.approx(peer.llf, abs=1e-5) == result.score()
    expected = [*peer.fe_params[::-1], peer.scale, peer.cov_re.iloc[0, 0] ** 0.5]
    assert_allclose(result.params["estimate"], expected, rtol=1e-3)
    assert_allclose(result.params["std_error"][:2], peer.bse_fe[::-1], rtol=1e-2)
    own = result.random_effects.loc[3].loc["intercept"]
    assert_allclose(
        own,
        [peer.random_effects[3].item(), peer.random_effects_cov[3].iloc[0, 0] ** 0.5],
        rtol=1e-2,
    )


def test_intervals_allow_for_few_sequences_as_an_analysis_of_variance_does():
    table, groups = growth().assign(x=lambda t: t.x - t.groupby("id").x.transform("mean")), 12
    found, means = fit_of(table).params, table.groupby("id").y.mean()
    squares = ((means - means.mean()) ** 2).sum() / stats.chi2.ppf([0.975, 0.025], groups - 1)
    ends = np.sqrt(squares - found["estimate"]["variance"] / 10)
    assert_allclose(found.loc["sd(intercept)", ["lower", "upper"]].tolist(), ends, rtol=0.02)
    reach = (found["upper"] - found["estimate"]) / found["std_error"]
    # The slope is learnt within sequences, and the intercept between them.
    assert reach["x"] == pytest.approx(stats.norm.ppf(0.975), abs=0.01)
    assert reach["intercept"] == pytest.approx(stats.t.ppf(0.975, groups), abs=0.01)


def test_a_new_sequence_starts_at_the_population_and_adapts():
    new, (slope, intercept, noise, _) = (
        growth(seed=1)[:10].assign(id=99),
        levels().params["estimate"],
    )
    for horizon in 1, 3:
        found = levels().predict(new, horizon=horizon, volatility=True)[horizon - 1 :]
        means, variances = np.transpose([exact_posterior(new[:seen]) for seen in range(len(found))])
        assert_allclose(found["mean"], intercept + slope * new.x[horizon - 1 :] + means, atol=0.03)
        assert_allclose(found["volatility"], np.sqrt(noise + variances), rtol=0.02)
    mean, variance = exact_posterior(new)
    ahead = levels().append(new).forecast(2, inputs={"x": [0, 0]}, volatility=True).loc[99]
    assert_allclose(ahead, [[intercept + mean, np.sqrt(noise + variance)]] * 2)


def test_a_spread_of_zero_is_a_boundary():
    table = growth(0)
    table["y"] -= (table.y - 0.5 * table.x).groupby(table.id).transform("mean")
    result = fit_of(table)
    assert result.params.loc["sd(intercept)", ["estimate", "note"]].tolist() == [0, "on a boundary"]
    assert result.log_likelihood == pytest.approx(smf.ols("y ~ x", table).fit().llf)
    assert result.converged


@pytest.mark.parametrize("levels", [(4, 7), (2, -3), (2, 6)])
def test_a_departure_that_can_be_taken_for_a_regime_is_still_integrated(levels):
    values = np.repeat(levels, 6) + np.random.default_rng(0).normal(0, 0.7, 12)
    data = jh.design([pd.Series(values, name="y")] * 2)
    held = {name: TRUTH[name] for name in list(TRUTH)[:6]} | {"sd(intercept[0])": 3.0}
    found = jh.apply(
        jh.constrain(jh.build_model(data, regimes=2, random="intercept[0]"), data, fixed=held), data
    )
    exact = by_quadrature(values, 3.0)
    assert 12 * found.evaluate().log_score == pytest.approx(exact, abs=0.1)
    sampled = Individuals.of(found.model, data).errors_of_laplace() + found.score(by_sequence=True)
    assert_allclose(sampled, exact, atol=0.1)


def by_quadrature(values, spread):
    z, moves = np.linspace(-5, 5, 1001), np.array([[0.9, 0.1], [0.15, 0.85]])
    shares, total = np.array([0.6, 0.4]), stats.norm.logpdf(z)
    for y in values:
        joint = shares * stats.norm.pdf(y, np.column_stack([spread * z, 4 + 0 * z]))
        shares, total = joint / joint.sum(1, keepdims=True) @ moves, total + np.log(joint.sum(1))
    return special.logsumexp(total) + np.log(0.01)


def test_two_regimes_agree_with_quadrature():
    table = panel(1, 4, 60)
    data = jh.design(table)
    held = {name: TRUTH[name] for name in list(TRUTH)[:7]}
    found = jh.apply(
        jh.constrain(jh.build_model(data, regimes=2, random="intercept[0]"), data, fixed=held), data
    )
    expected = [by_quadrature(own["y"], 0.6) for _, own in table.groupby("id")]
    assert_allclose(found.score(by_sequence=True), expected, atol=0.01)


@pytest.mark.slow
@float64()
def test_the_gradient_is_that_of_the_marginal_likelihood():
    table = panel(2, 5, 30).assign(x=np.random.default_rng(0).normal(3, size=150))
    data = jh.design(table, target="y", inputs="x")
    model = jh.build_model(data, regimes=2, random=["x", "transition"], smooth="x", shared="x")
    mixed = MixedProblem(model, data, 0.0, jh.Prior(), integrates_curves=True)
    start = mixed.problem.model
    mixed.settle(point := mixed.point(start, np.full(4, 0.3)), start)
    moves = 1e-4 * np.eye(len(point))
    expected = [(mixed.evaluate(point + m)[0] - mixed.evaluate(point - m)[0]) / 2e-4 for m in moves]
    assert_allclose(mixed.evaluate(point)[1], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_regimes_of_individuals_are_recovered_and_never_look_ahead():
    result, table = animals(), panel(3, 1, 60)
    params = result.params.loc[list(TRUTH)]
    assert (np.abs(params["estimate"] - list(TRUTH.values())) < 3 * params["std_error"]).all()
    changed = table.mask(table.index.get_level_values("t").to_numpy()[:, None] > 30, 9.0)
    for ask in (
        lambda t: result.predict(t, quantiles=0.9)[:32],
        lambda t: result.regimes(t, kind="filtered")[:31],
    ):
        assert_allclose(ask(changed), ask(table), atol=1e-7)
    assert result.evaluate(table)["log_score"] * 60 == pytest.approx(result.score(table), abs=0.7)
    assert stats.kstest(result.residuals()["y"], "norm").pvalue > 0.01
    assert (result.decode() == result.regimes().idxmax(axis=1)).mean() > 0.98


def test_each_simulation_is_a_new_individual():
    keys, estimate = jax.random.split(jax.random.key(0), 2000), levels().params["estimate"]
    drawn = jax.vmap(lambda key: jh.simulate(levels().model, 2, key=key, inputs=np.zeros(2)))(keys)
    between = np.cov(drawn.observations[..., 0].T)[0, 1]
    assert between == pytest.approx(estimate["sd(intercept)"] ** 2, rel=0.12)


def test_the_splines_are_scipys_and_go_on_as_lines():
    x, knots = np.linspace(0, 1, 50), np.arange(-3, 21) / 17
    assert_allclose(
        b_splines(x, False), interpolate.BSpline.design_matrix(x, knots, 3).toarray().T, atol=1e-12
    )
    slopes = interpolate.BSpline(knots, np.eye(20), 3).derivative()(1)
    ends = b_splines(np.array([1.0, 3.0]), False)
    assert_allclose(ends[:, 1], ends[:, 0] + 2 * slopes, atol=1e-10)
    assert_allclose(b_splines(x + 2, True), b_splines(x, True), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 24])
def test_a_curve_is_near_the_truth_and_inside_its_band(period):
    result = curved(period)
    curve = result.curve("x")
    truth = 5 + 2 * np.sin(2 * np.pi * curve.index / 24)
    assert np.abs(curve["estimate"] - truth).mean() < 0.1
    assert ((curve["lower"] < truth) & (truth < curve["upper"])).mean() > 0.85
    assert 4 < result.edf["s(x)"] < 11
    assert result.aic == pytest.approx(-2 * result.score() + 2 * (result.edf["s(x)"] + 2))
    assert not result.dropped
    with pytest.warns(jh.DataWarning, match="so far out"):
        far = result.forecast(3, inputs={"x": [30, 54, 78]})["mean"]
    assert_allclose(np.diff(far, 1 if period else 2), 0, atol=1e-9)
    assert_allclose(
        jh.plot.curve(result, "x", ax=Figure().subplots()).lines[0].get_ydata(), curve["estimate"]
    )


def test_a_spline_has_the_exact_marginal_likelihood_and_freedom_of_its_normal_model():
    result, table = curved(), waves()
    slope, intercept, noise, spread = result.params["estimate"]
    basis = result.model.regimes[0].expert.basis(table[["x"]].to_numpy().T).T
    normal = stats.multivariate_normal(
        intercept + slope * table.x, noise * np.eye(200) + spread**2 * basis @ basis.T
    )
    assert result.restarts["criterion"].max() == pytest.approx(normal.logpdf(table.y))
    x = np.column_stack([np.ones(200), table.x, basis])
    ridge = np.diag(np.r_[0, 0, np.full(18, noise / spread**2)])
    assert result.edf["s(x)"] + 1 == pytest.approx(
        np.trace(np.linalg.solve(x.T @ x + ridge, x.T @ x)), abs=0.05
    )


@pytest.mark.slow
def test_the_hour_drives_the_long_run_shares_of_counts():
    rng, hours, regimes = np.random.default_rng(0), np.arange(1500) % 24, [0]
    waking = special.expit(-2 + 2 * np.sin(2 * np.pi * hours / 24))
    for chance in waking[1:]:
        regimes.append(int(rng.random() < (0.8 if regimes[-1] else chance)))
    table = pd.DataFrame({"y": rng.poisson(np.where(regimes, 12, 1)), "hour": hours})
    data = jh.design(table, target="y", transition_inputs="hour")
    result = jh.fit(
        jh.build_model(data, regimes=2, family="poisson", smooth={"hour": 24}), data, restarts=2
    )
    curve = result.curve("hour", at=range(24))
    assert np.abs(curve["p[0->1]", "estimate"] - waking[:24]).max() < 0.12
    assert np.abs(curve["long_run[1]", "estimate"] - waking[:24] / (waking[:24] + 0.2)).max() < 0.12
    assert result.edf["s(hour)->logit[1->0]"] < 2 < result.edf["s(hour)->logit[0->1]"]


def test_the_command_line_fits_saves_and_forecasts(run):
    growth().to_csv("growth.csv", index=False)
    pd.DataFrame({"x": [1, 2]}).to_csv("later.csv", index=False)
    out = run("fit growth.csv --target y --inputs x --by id --random intercept --save fit")[1]
    assert f"{levels().log_likelihood:.4f}" in out
    found = pd.read_csv(io.StringIO(run("forecast fit --steps 2 --inputs later.csv")[1]))
    assert_allclose(found["mean"], levels().forecast(2, inputs={"x": [1, 2]})["mean"], rtol=1e-6)
    waves().to_csv("waves.csv", index=False)
    assert (
        f"{curved(24).log_likelihood:.4f}"
        in run("fit waves.csv --target y --inputs x --smooth x:24")[1]
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit_of(growth(), random="variance"), "'variance' is none of those"),
        (lambda: fit_of(growth(), random="transition"), "no such parameter that is free"),
        (lambda: fit_of(growth(), random="z"), "Unknown name in random= 'z'"),
        (lambda: fit_of(growth(), smooth="z"), "Unknown input in smooth= 'z'"),
        (lambda: fit_of(growth(), smooth="x", hidden=2), "adds splines to a linear expert"),
        (lambda: fit_of(growth(), smooth={"x": 0}), "positive number or None"),
        (lambda: fit_of(growth(), smooth={"x": True}), "positive number or None"),
        (lambda: fit_of(growth(), garch=True), "take no garch"),
        (lambda: fit_of(growth()[:10]), "needs several sequences"),
        (lambda: levels().posterior(), "only fit can estimate"),
        (lambda: levels().bootstrap(3), "bootstrap takes no model with random="),
        (lambda: jh.fit_each(levels().model, levels().data), "only fit can estimate"),
        (lambda: jh.log_likelihood(levels().model, levels().data), "no model with random effects"),
        (lambda: curved().random_effects, "has no random effects"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()
