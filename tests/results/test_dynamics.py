"""Impulse responses, stability and the tables of a paper."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm.models import stability as stability_module
from tests.examples import quake_fit, switching_fit
from tests.macro import MOVES, SLOPES, every_path, nearly_normal, two_regimes, us_table, us_var


def as_array(table):
    """By step, target and shock, as statsmodels has it."""
    shocks = table.index.unique("shock")
    return np.dstack([table.loc[shock].xs("mean", axis=1, level=1) for shock in shocks])


def test_one_regime_equals_statsmodels_up_to_the_divisor():
    peer = sm.tsa.VAR(us_table().to_numpy()).fit(2)
    factor = np.sqrt(peer.df_resid / peer.nobs)
    assert_allclose(
        as_array(us_var().impulse_response(10)), factor * peer.irf(10).orth_irfs, atol=1e-4
    )
    shares = us_var().variance_decomposition(10).to_numpy().reshape(11, 3, 3)
    assert_allclose(shares, peer.fevd(11).decomp.swapaxes(0, 1), atol=1e-4)
    assert us_var().stability().radius == pytest.approx(np.abs(peer.roots).min() ** -2, rel=1e-4)
    band = us_var().impulse_response(3, shock="rate", quantiles=stats.norm.cdf([-1, 1]))[
        "inflation"
    ]
    errors = factor * peer.irf(3).stderr(orth=True)[:, 1, 2]
    assert_allclose((band.iloc[:, 2] - band.iloc[:, 1]) / 2, errors, rtol=0.15, atol=1e-9)


@pytest.mark.parametrize(("family", "error"), [(jh.Gaussian, 1e-12), (nearly_normal, 0.02)])
def test_a_generalised_response_is_the_mean_over_all_paths(family, error):
    result = two_regimes(family)
    now = np.asarray(result.regimes(kind="filtered").iloc[-1] @ MOVES)
    for regime, first in [(1, [0, 1]), (None, now)]:
        expected = sum(
            weight * loading[:, :2] for _, weight, _, loading in every_path(first, [0, 0], 5)
        )
        found = as_array(result.impulse_response(4, regime=regime))
        assert_allclose(found, expected.reshape(5, 2, 2), atol=error)


@pytest.mark.parametrize("family", [jh.Gaussian, nearly_normal])
def test_a_held_regime_follows_its_own_slopes(family):
    *_, (_, _, _, loading) = every_path([0, 1], [0, 0], 5)
    found = as_array(two_regimes(family).impulse_response(4, regime=1, hold=True))
    assert_allclose(found, loading[:, :2].reshape(5, 2, 2), atol=1e-5)


def test_a_networks_response_depends_on_where_it_begins():
    network = jh.MLP([jh.Linear([[1.0]], [0.0]), jh.Linear([[2.0]], [0.0])])
    result = jh.apply(
        jh.Switching(jh.Gaussian(network, 0.25), lags=1), jh.design([1.0, 0.0], lags=1)
    )
    for last in 0.0, 3.0:
        centre = 2 * np.tanh(last)
        expected = stats.norm(centre, 0.5).expect(lambda y: 2 * (np.tanh(y + 0.5) - np.tanh(y)))
        found = result.impulse_response(1, data=pd.Series([1.0, last], [-9, -8]))["mean"]
        assert_allclose(found, [0.5, expected], rtol=0.03)


def test_the_response_is_on_the_users_scale():
    model = jh.Switching(jh.Gaussian(jh.Linear([0.5]), 0.01), lags=1)
    changes = jh.apply(model, jh.design([1.0, 5, 5], lags=1, difference=1))
    assert_allclose(changes.impulse_response(2)["mean"], [0.1, 0.15, 0.175])
    logs = jh.apply(model, jh.design([1.0, 9.0], lags=1, transform="log"))
    assert logs.impulse_response(0)["mean"][0] == pytest.approx(
        3 * np.exp(0.005) * np.expm1(0.1), rel=0.003
    )


def test_a_moving_average_passes_a_shock_on_once():
    regime = jh.MovingAverage(jh.Gaussian(0.0, 4.0), [0.5])
    found = jh.apply(jh.Switching(regime), jh.design([1.0, 2.0, 0.5])).impulse_response(2)
    assert_allclose(found["mean"], [2, 1, 0], atol=0.03)


def test_what_has_no_response_is_refused():
    for call, words in [
        (lambda: quake_fit(2).impulse_response(3), "Poisson regime has no noise"),
        (lambda: two_regimes().impulse_response(3, hold=True), "Say which, as regime="),
        (lambda: two_regimes().impulse_response(3, regime=2), "Unknown regime 2"),
        (lambda: two_regimes().impulse_response(3, shock="c"), "Unknown shock 'c'"),
        (lambda: two_regimes().impulse_response(3, quantiles=0.5), "were given"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_the_figure_has_a_line_for_each_regime():
    ax = jh.plot.impulse_response(two_regimes(), 4, shock="a", target="b", ax=Figure().subplots())
    for k, line in enumerate(ax.lines[:2]):
        expected = two_regimes().impulse_response(4, shock="a", regime=k, hold=True)["b", "mean"]
        assert_allclose(line.get_ydata(), expected)


@pytest.mark.parametrize("dense", [300, 0])
def test_the_exact_radius_is_the_growth_of_the_mean_square(dense, monkeypatch):
    monkeypatch.setattr(stability_module, "DENSE", dense)
    blocks = [[MOVES[i, j] * np.kron(SLOPES[j], SLOPES[j]) for i in range(2)] for j in range(2)]
    found = two_regimes().stability()
    assert found.is_exact
    assert found.radius == pytest.approx(np.abs(np.linalg.eigvals(np.block(blocks))).max())


def lagged(slopes, lags, moves):
    targets = len(slopes[0])
    regimes = [jh.Gaussian(jh.Linear(own), np.eye(targets)) for own in slopes]
    table = np.random.default_rng(0).normal(size=(max(lags) + 5, targets))
    return jh.apply(jh.Switching(regimes, moves, lags=lags), jh.design(table, lags=lags))


@pytest.mark.parametrize(
    ("targets", "size"), [(1, 1e-4), (1, 0.4), (1, 2), pytest.param(2, 0.3, marks=pytest.mark.slow)]
)
def test_the_radius_at_long_lags_is_that_of_the_kronecker_products(targets, size):
    lags = [1, 2, 13]
    slopes = size * np.random.default_rng(targets).normal(size=(2, targets, 3, targets))
    matrices = np.tile(np.eye(13 * targets, k=-targets), (2, 1, 1))
    for own, lag in zip(np.moveaxis(slopes, 2, 0), lags, strict=True):
        matrices[:, :targets, (lag - 1) * targets : lag * targets] = own
    blocks = [[MOVES[i, j] * np.kron(matrices[j], matrices[j]) for i in range(2)] for j in range(2)]
    found = lagged(slopes.reshape(2, targets, -1), lags, MOVES).stability().radius
    assert found == pytest.approx(np.abs(np.linalg.eigvals(np.block(blocks))).max(), rel=1e-7)


def test_the_radius_at_a_weekly_lag_of_hours_has_a_closed_form():
    # The regimes are independent, so each week multiplies E[y²] by E[a²].
    moves = [[0.75, 0.25], [0.75, 0.25]]
    found = lagged([[[0.5]], [[1.2]]], [168], moves).stability().radius
    assert found == pytest.approx((0.75 * 0.25 + 0.25 * 1.44) ** (1 / 168), rel=1e-8)
    with pytest.raises(ValueError, match="8,760, and stability takes up to 2,000"):
        lagged([[[0.5]], [[1.2]]], [8760], moves).stability()


def test_a_networks_band_is_about_its_curve():
    rng = np.random.default_rng(3)
    x = rng.uniform(-3, 3, 400)
    data = jh.design(pd.DataFrame({"x": x, "y": x + rng.normal(size=400)}), target="y", inputs="x")
    result = jh.fit(jh.build_model(data, hidden=2), data, restarts=1, weight_decay=1e-3)
    for level in 0.1, 0.95:
        curve = result.curve("x", level=level)
        above, below = curve["upper"] - curve["estimate"], curve["estimate"] - curve["lower"]
        assert_allclose(above, below, rtol=1e-6)
    # The variances of a least-squares fit add up to the noise's, times the parameters: two to seven here.
    errors = result.curve("x", at=x).eval("upper - lower") / (2 * stats.norm.ppf(0.975))
    assert 1.5 < np.square(errors).sum() < 8


def test_stable_regimes_can_be_explosive_together_and_the_summary_says_so():
    table = np.random.default_rng(0).normal(size=(20, 2))
    regimes = [jh.Gaussian(jh.Linear(w), np.eye(2)) for w in ([[0, 2], [0, 0]], [[0, 0], [2, 0]])]
    for stay, radius in [(0.5, 2), (0.9, 0.4)]:
        model = jh.Switching(regimes, [[stay, 1 - stay], [1 - stay, stay]], lags=1)
        result = jh.apply(model, jh.design(table, lags=1))
        assert result.stability().radius == pytest.approx(radius)
        assert ("Explosive" in result.summary()) == (radius > 1)


def test_noise_without_the_moment_is_not_stable():
    result = two_regimes(lambda expert, scatter: jh.StudentT(expert, scatter, 3))
    assert result.stability(2).stable
    assert not result.stability(4).stable


def test_spells_end_with_their_sequence():
    model = jh.Switching([jh.Poisson(1), jh.Poisson(50)], [[0.9, 0.1], [0.1, 0.9]])
    years = pd.Series([1, 0, 50, 55, 45], range(2001, 2006)).to_frame()
    found = jh.apply(
        model, jh.design({"a": years, "b": years[::-1].set_axis(years.index)})
    ).spells()
    assert found.loc["a"].to_numpy().tolist() == [[0, 2001, 2002, 2], [1, 2003, 2005, 3]]
    assert found.loc["b"].to_numpy().tolist() == [[1, 2001, 2003, 3], [0, 2004, 2005, 2]]


def test_coefficients_are_the_estimates_by_regime():
    result = switching_fit()
    table, params = result.coefficients(std_errors=True), result.params
    assert list(table.index) == ["intercept", "y.L1", "variance", "p[->0]", "p[->1]"]
    assert_allclose(table.loc["y.L1", 1], params.loc["y.L1[1]"].iloc[:2].astype(float))
    estimate, error = params.loc["p[0->1]"].iloc[:2]
    assert_allclose(table.loc["p[->0]", 0], [1 - estimate, error])
    assert_allclose(two_regimes().coefficients().loc["b", 1][["a.L1", "b.L1"]], SLOPES[1, 1])


def test_a_summary_of_several_targets_is_by_equation():
    block = us_var().summary().split("Equation of rate")[1].splitlines()
    line = next(each for each in block if each.startswith("inflation.L2"))
    expected = us_var().params.loc["inflation.L2->rate"].iloc[:2].astype(float)
    assert_allclose(list(map(float, line.split()[1:])), expected, rtol=1e-3)
    assert "covariance(growth,rate)" in "".join(block)
