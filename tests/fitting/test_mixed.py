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
from scipy import interpolate, optimize, special, stats

import jaxhmm as jh
from benchmarks.mixed_cases import TRUTH, individuals, panel
from jaxhmm.fitting.mixed import MixedObjective
from jaxhmm.forecasting.individuals import Individuals
from jaxhmm.models.experts.additive import b_splines, knots_for
from jaxhmm.models.values import evolve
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
    found = fit_of(table).params
    reach = (found["upper"] - found["estimate"]) / found["std_error"]
    # The slope is learnt within sequences, and the intercept between them.
    assert reach["x"] == pytest.approx(stats.norm.ppf(0.975), abs=0.01)
    assert reach["intercept"] == pytest.approx(stats.t.ppf(0.975, groups), abs=0.01)


def profile_ends(deviance, start, estimate, level=0.95):
    """Where `deviance(others, spread)`, at its least over the others, has risen by a quantile of χ²."""

    def profile(spread):
        return optimize.minimize(deviance, start, args=(spread,)).fun

    limit = profile(estimate) + stats.chi2.ppf(level, 1)

    def end(far):
        return optimize.brentq(lambda spread: profile(spread) - limit, estimate, far, xtol=1e-4)

    return [0 if profile(0) < limit else end(0), end(10)]


@pytest.mark.parametrize(("spread", "level"), [(2, 0.95), (2, 0.8), (0.4, 0.95), (0, 0.95)])
def test_the_interval_of_a_spread_is_that_of_its_profile_likelihood(spread, level):
    table = growth(spread)
    found = fit_of(table).estimates(level=level).loc["sd(intercept)"]
    x, y = (table[name].to_numpy().reshape(12, 10) for name in "xy")

    def deviance(others, spread):
        normal = stats.multivariate_normal(cov=np.exp(others[2]) * np.eye(10) + spread**2)
        return -2 * normal.logpdf(y - others[0] - others[1] * x).sum()

    expected = profile_ends(deviance, [10, 0.5, 0], found["estimate"], level)
    assert_allclose(found[["lower", "upper"]].tolist(), expected, atol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 3])
def test_few_events_in_each_clinic_agree_with_gauss_and_hermite(spread):
    rng = np.random.default_rng(0)
    events = rng.random((60, 4)) < special.expit(spread * rng.normal(size=(60, 1)) - 0.5)
    table = pd.DataFrame({"id": np.arange(60).repeat(4), "y": events.ravel().astype(int)})
    data = jh.design(table, target="y", by="id")
    result = jh.fit(jh.build_model(data, family="bernoulli", random="intercept"), data)
    nodes, weights = special.roots_hermitenorm(200)

    def deviance(others, spread):
        odds = others[0] + spread * nodes
        logs = events.sum(1)[:, None] * odds - 4 * np.logaddexp(0, odds)
        return -2 * special.logsumexp(logs + np.log(weights / weights.sum()), 1).sum()

    best = optimize.minimize(lambda at: deviance(at, at[1]), [0, 1])
    assert result.log_likelihood == pytest.approx(-best.fun / 2, abs=1e-3)
    found = result.params.iloc[-1][["lower", "upper"]].tolist()
    assert_allclose(found, profile_ends(deviance, [0], abs(best.x[1])), atol=0.01)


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


@pytest.mark.parametrize("cap", [0, 2])
def test_a_descent_that_stops_short_says_so(cap):
    with pytest.warns(jh.FitWarning, match=f"marginal likelihood had not converged after {cap} "):
        result = jh.fit(levels().model, levels().data, max_iterations=cap)
    found = result.restarts.loc[0, ["iterations", "status", "dropped_early"]]
    assert found.tolist() == [cap, "capped", False]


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
    assert_allclose(found.score(by_sequence=True), exact, atol=1e-4)
    # With one node, as in a fit that was saved before there was quadrature, sampling finds the error.
    laplace = evolve(found.model, effects=evolve(found.model.effects, nodes=1))
    scores = jh.apply(laplace, data).score(by_sequence=True)
    assert_allclose(Individuals.of(laplace, data).errors_of_laplace() + scores, exact, atol=0.1)


def on_a_grid(values, means, noises=(1, 1), leaving=(0.1, 0.15)):
    """The log-likelihood of one sequence in two regimes, under each row of `means`."""
    moves = np.array([[1 - leaving[0], leaving[0]], [leaving[1], 1 - leaving[1]]])
    # NumPy is several times quicker with the regimes on the first axis.
    means, noises = np.ascontiguousarray(means.T), np.reshape(noises, (2, 1))
    shares, total = np.divide(leaving[::-1], sum(leaving))[:, None], 0
    for y in values:
        joint = shares * np.exp(-np.square(y - means) / 2 / noises) / np.sqrt(noises) + 1e-300
        density = joint.sum(0)
        shares, total = moves.T @ (joint / density), total + np.log(density)
    return total - len(values) * np.log(2 * np.pi) / 2


def by_quadrature(values, spread):
    z = np.linspace(-8, 8, 1601)
    logs = on_a_grid(values, np.column_stack([spread * z, 4 + 0 * z])) + stats.norm.logpdf(z)
    return special.logsumexp(logs) + np.log(0.01)


@pytest.mark.slow
def test_a_narrow_mode_is_found_on_the_back_of_a_broad_one():
    """Rows that suit regime 1 suit any departure of regime 0, and best the one that lets it take them."""
    rng = np.random.default_rng(0)
    sequences = [pd.Series(y + rng.normal(size=30), name="y") for y in np.linspace(3, 5, 20)]
    data = jh.design(sequences)
    held = {name: TRUTH[name] for name in list(TRUTH)[:6]} | {"sd(intercept[0])": 3.0}
    model = jh.constrain(jh.build_model(data, regimes=2, random="intercept[0]"), data, fixed=held)
    expected = [by_quadrature(y, 3.0) for y in sequences]
    assert_allclose(jh.apply(model, data).score(by_sequence=True), expected, atol=1e-4)


@pytest.mark.slow
def test_two_departures_with_ridges_and_exchanged_regimes_agree_with_a_grid():
    rng, spreads = np.random.default_rng(0), np.array([3.0, 2.0])
    levels = [[2] * 30, [0] * 10 + [4] * 20, [9] * 5 + [-4] * 5, [2], [3, 1] * 6, [-8] * 3]
    sequences = [pd.Series(each + rng.normal(size=len(each)), name="y") for each in levels]
    data, held = jh.design(sequences), {name: TRUTH[name] for name in list(TRUTH)[:6]}
    held |= {f"sd(intercept[{k}])": spread for k, spread in enumerate(spreads)}
    model = jh.constrain(jh.build_model(data, regimes=2, random="intercept"), data, fixed=held)
    found = jh.apply(model, data)
    z = np.mgrid[-8:8:0.05, -8:8:0.05].reshape(2, -1).T
    logs = [on_a_grid(y, [0, 4] + spreads * z) + stats.norm.logpdf(z).sum(1) for y in sequences]
    assert_allclose(
        found.score(by_sequence=True), special.logsumexp(logs, 1) + 2 * np.log(0.05), atol=2e-3
    )
    for number, weights in enumerate(special.softmax(logs, 1)):
        own = found.random_effects.loc[number]
        assert_allclose(own["estimate"] / spreads, z[weights.argmax()], atol=0.05)
        squares = weights @ np.square(spreads * z - own["estimate"].to_numpy())
        # A mode that weighs under exp(-8) is left out, though it may lie 15 away.
        assert_allclose(own["std_error"] ** 2, squares, rtol=0.02, atol=15**2 * np.exp(-8))


def short_sequences(count=30):
    """Their departures are half the distance between the regimes, and most never switch."""
    rng = np.random.default_rng(3)
    regimes = (rng.integers(2, size=(count, 1)) + (rng.random((count, 10)) < 0.1).cumsum(1)) % 2
    y = 3 * regimes + 1.5 * rng.normal(size=(count, 1)) * (regimes == 0)
    y = y + 0.6 * rng.normal(size=y.shape)
    return pd.DataFrame({"id": np.arange(count).repeat(10), "y": y.ravel()})


@pytest.mark.slow
def test_short_sequences_converge_to_the_maximum_and_have_its_errors():
    data = jh.design(table := short_sequences(), target="y", by="id")
    result, z = (
        jh.fit(jh.build_model(data, regimes=2, random="intercept"), data),
        np.arange(-6, 6, 0.08),
    )
    z = np.stack(np.meshgrid(z, z), -1).reshape(-1, 2)
    prior = stats.norm.logpdf(z).sum(1) + 2 * np.log(0.08)

    def exact(at):
        each = table.y.to_numpy().reshape(-1, 10)
        logs = [on_a_grid(y, at[[0, 2]] + at[6:] * z, at[[1, 3]], at[4:6]) for y in each]
        return special.logsumexp(logs + prior, 1).sum()

    estimate, errors = result.params[["estimate", "std_error"]].to_numpy().T
    assert result.converged
    top = exact(estimate)
    assert result.log_likelihood == pytest.approx(top, abs=0.01)
    assert np.isfinite(errors).all()
    moves = np.diag((step := 0.002) * errors)
    ups, downs = (np.array([exact(estimate + side * move) for move in moves]) for side in (1, -1))
    assert_allclose((ups - downs) / (2 * step), 0, atol=0.05)
    pairs = np.zeros((8, 8))
    for i, j in zip(*np.triu_indices(8), strict=True):
        pairs[i, j] = pairs[j, i] = exact(estimate + moves[i] + moves[j])
    hessian = (pairs - ups - ups[:, None] + top) / step**2
    assert_allclose(np.sqrt(np.linalg.inv(-hessian).diagonal()), 1, atol=0.05)


@pytest.mark.slow
def test_with_a_curve_too_the_departures_are_integrated_by_quadrature():
    table = short_sequences().assign(x=np.random.default_rng(0).uniform(0, 6, 300))
    data = jh.design(table.assign(y=table.y + np.sin(table.x)), target="y", inputs="x", by="id")
    model = jh.build_model(data, regimes=2, random="intercept[0]", smooth="x", shared="x")
    result = jh.fit(model, data)
    found, z = result.params["estimate"], np.arange(-7, 7, 0.02)
    curve = result.curve("x", at=np.sort(table.x))["mean[0]", "estimate"][table.x].to_numpy()
    gap = found["intercept[1]"] - found["intercept[0]"]
    rest = (
        found[["variance[0]", "variance[1]"]].to_numpy(),
        found[["p[0->1]", "p[1->0]"]].to_numpy(),
    )

    def exact(spread, shift=0):
        each = (table.y + np.sin(table.x) - curve).to_numpy().reshape(-1, 10)
        means = np.column_stack([spread * z + shift, gap + 0 * z])
        logs = [on_a_grid(y, means, *rest) + stats.norm.logpdf(z) for y in each]
        return (special.logsumexp(logs, 1) + np.log(0.02)).sum()

    best = optimize.minimize(lambda at: -exact(*at), [1.5, 0])
    assert result.converged
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-3)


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
    mixed = MixedObjective(model, data, 0.0, jh.Prior(), integrates_curves=True)
    start = mixed.theta_of(mixed.problem.model, np.full(4, 0.3))
    mode = mixed.modes(point := mixed.point(start), start)
    moves = 1e-4 * np.eye(len(point))
    expected = [
        (mixed.evaluate(point + m, mode)[0] - mixed.evaluate(point - m, mode)[0]) / 2e-4
        for m in moves
    ]
    assert_allclose(mixed.evaluate(point, mode)[1], expected, rtol=1e-3, atol=1e-3)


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


@pytest.mark.parametrize("power", [1, 3])
def test_the_splines_are_scipys_and_go_on_as_lines(power):
    x, knots = np.linspace(0, 1, 50), np.linspace(0, 1, 18) ** power
    gaps = np.diff(knots)
    edges = np.r_[-gaps[0] * np.arange(3, 0, -1), knots, 1 + gaps[-1] * np.arange(1, 4)]
    peer = interpolate.BSpline(edges, np.eye(20), 3)
    assert_allclose(b_splines(x, knots), peer(x).T, atol=1e-12)
    for end, step in (0, -2), (1, 2):
        found = b_splines(np.array([float(end + step)]), knots)[:, 0]
        assert_allclose(found, peer(end) + step * peer.derivative()(end), atol=1e-8)


def test_a_cycle_has_no_seam():
    basis = curved(24).model.regimes[0].expert.basis(np.array([[-2, -1, 0, 1, 2]]) * 1e-3 + 48)
    assert np.abs(np.diff(basis, 3)).max() < 1e-8


def test_knots_stay_even_where_that_serves():
    rng = np.random.default_rng(0)
    assert knots_for(rng.uniform(size=100)) is knots_for(rng.normal(size=500)) is None


INPUTS = {
    "far": (lambda rng: np.append(rng.uniform(0, 6, 299), -1e5), np.cos),
    "log-normal": (lambda rng: rng.lognormal(0, 1.5, 300), np.log),
    "ties": (lambda rng: rng.lognormal(0, 2, 300).round(), lambda x: np.sin(2 * np.log1p(x))),
    "long tails": (lambda rng: rng.standard_cauchy(300), lambda x: np.tanh(2 * x)),
}


@pytest.mark.parametrize(
    "kind", ["far", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(INPUTS)[1:])]
)
@pytest.mark.slow
def test_knots_follow_a_skewed_input(kind, tmp_path):
    (draw, truth), rng = INPUTS[kind], np.random.default_rng(0)
    x = draw(rng)
    data = jh.design(
        pd.DataFrame({"x": x, "y": truth(x) + 0.2 * rng.normal(size=300)}), target="y", inputs="x"
    )
    jh.fit(jh.build_model(data, smooth="x"), data).save(tmp_path / "fit")
    result = jh.load(tmp_path / "fit")
    errors = result.curve("x", at=np.unique(x))["estimate"][x] - truth(x)
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert result.score() == pytest.approx(result.log_likelihood)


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


@pytest.mark.slow
def test_the_band_of_a_forecast_adds_the_doubt_about_a_spline_to_the_noise():
    rng, at = np.random.default_rng(0), [0.02, 0.5, 0.98]
    x = rng.uniform(0, 1, 40)
    table = pd.DataFrame({"x": x, "y": np.sin(6 * x) + 0.3 * rng.normal(size=40)})
    data = jh.design(table, target="y", inputs="x")
    result = jh.fit(jh.build_model(data, smooth="x"), data)
    found, curve = (
        result.forecast(3, inputs={"x": at}, quantiles=(0.025, 0.975)),
        result.curve("x", at=at),
    )
    # 2.024 is the quantile of Student's t on 38 degrees of freedom.
    noise, doubt = (
        np.sqrt(result.params["estimate"]["variance"]),
        (curve["upper"] - curve["lower"]) / 3.92,
    )
    np.testing.assert_allclose(found["mean"], curve["estimate"])
    np.testing.assert_allclose(
        found["q0.975"] - found["q0.025"], 2 * 2.024 * np.hypot(noise, doubt), rtol=0.04
    )
