"""What `prior=` does to an estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from tests.custom_family import NegativeBinomial
from tests.examples import awkward_table, switching_series

pytestmark = pytest.mark.filterwarnings("ignore:The best start had not converged")

BAND = (0.05, 0.95)
SERIES = jh.design(switching_series(), lags=1)
# Strong enough that a method which ignored it would end far away.
STRONG = jh.Prior(
    slope_scale=0.05, network_scale=0.05, noise_scale=0.1, stays=100, moves=50, pooling=20
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def autoregression(length, seed=0):
    y = np.random.default_rng(seed).normal(size=length)
    for t in range(1, length):
        y[t] += 0.6 * y[t - 1]
    return y


def log_posterior(result):
    return result.log_likelihood + result.log_prior


def assert_reaches_the_mode(model, data, method, shortfall):
    best = jh.fit(model, data, method="bfgs", restarts=0, prior=STRONG)
    result = jh.fit(model, data, method=method, restarts=0, prior=STRONG)
    assert log_posterior(best) - shortfall < log_posterior(result) < log_posterior(best) + 1e-5
    assert result.restarts["criterion"][0] == pytest.approx(log_posterior(result))
    assert jh.fit(best.model, data, restarts=0).log_likelihood > best.log_likelihood + 5


@pytest.mark.parametrize(
    ("method", "shortfall"),
    [
        ("em", 1e-4),
        slow("forward_em", 1e-4),
        slow("cg", 1e-3),
        slow("adam", 1e-2),
        slow("sgd", 1),
        slow("online_em", 1),
        slow("recursive", 1),
    ],
)
@pytest.mark.slow
def test_every_method_finds_the_mode(method, shortfall):
    assert_reaches_the_mode(jh.build_model(SERIES, regimes=2), SERIES, method, shortfall)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "shortfall"), [("lm", 1e-3), ("em", 1e-3), ("anneal", 1)])
def test_every_method_for_one_network_finds_the_mode(method, shortfall):
    assert_reaches_the_mode(jh.build_model(SERIES, hidden=1, skip=True), SERIES, method, shortfall)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"fixed": {"p[0->1]": 0.05}, "shared": ["x", "variance"]}])
def test_em_finds_the_mode_with_vectors_gaps_and_constraints(options):
    data = jh.design(awkward_table(), lags=1, inputs="x")
    assert_reaches_the_mode(jh.build_model(data, regimes=2, **options), data, "em", 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    ["gaussian", "student_t", "heteroscedastic", "poisson", "categorical", NegativeBinomial],
)
def test_every_family_holds_on_new_rows(family):
    """About as many weights as rows, and nothing to learn: it should do as well as a constant model."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(450, 3)), columns=list("abc"))
    table["y"] = rng.binomial(2, 0.5, 450) if family == "categorical" else rng.poisson(6, 450)
    data, bare = jh.design(table, target="y", inputs=list("abc")), jh.design(table["y"])
    model = jh.build_model(data[:50], regimes=2, hidden=3, skip=True, family=family)
    result = jh.fit(model, data[:50], prior="auto", restarts=4)
    plain = jh.fit(
        jh.build_model(bare[:50], family="categorical" if family == "categorical" else "poisson"),
        bare[:50],
    )
    scores = result.evaluate(data, last=400)
    assert scores["crps"] < 1.15 * plain.evaluate(bare, last=400)["crps"]
    assert scores["coverage"] > 0.85
    assert np.isfinite(result.forecast(2, inputs=table, quantiles=BAND)).all(axis=None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The prior holds")
def test_transitions_get_their_pseudo_observations():
    """The regimes are so far apart that the path is known, and the mode is a ratio of counts."""
    path = np.tile([0] * 6 + [1] * 4, 5)
    data = jh.design(100 * path + np.random.default_rng(0).normal(size=50))
    model = jh.build_model(data, regimes=2, initial="uniform")
    result = jh.fit(model, data, prior=jh.Prior(stays=12, moves=3), restarts=8)
    assert_allclose(
        result.transition[[0, 1], [1, 0]], [(5 + 3) / (30 + 15), (4 + 3) / (19 + 15)], 1e-4
    )


@pytest.mark.slow
def test_pooling_draws_the_slopes_together():
    model = jh.build_model(SERIES, regimes=2)
    gaps = []
    for pooling in (0, 20, 1e5):
        regimes = jh.fit(model, SERIES, prior=jh.Prior(pooling=pooling), restarts=8).model.regimes
        gaps.append(abs(regimes[0].expert.weight - regimes[1].expert.weight).item())
    assert gaps[0] > 1.1 * gaps[1] > 100 * gaps[2]


def test_a_flat_prior_gives_maximum_likelihood():
    flat = jh.Prior(slope_scale=np.inf, noise_scale=np.inf, stays=0, moves=0, pooling=0)
    model = jh.build_model(SERIES, regimes=2)
    ours, plain = (jh.fit(model, SERIES, prior=prior, restarts=8) for prior in (flat, None))
    assert_allclose(ours.params["estimate"], plain.params["estimate"], rtol=1e-4)
    assert (ours.log_prior, plain.log_prior, plain.prior) == (0, 0, None)
    assert "posterior mode" in ours.summary()
    assert "posterior" not in plain.summary()


@pytest.mark.filterwarnings("ignore:The prior holds")
def test_no_variance_collapses_and_a_quiet_regime_stays_quiet():
    rng = np.random.default_rng(0)
    noise, is_loud = rng.normal(size=249), np.arange(249) // 50 % 2 == 0
    for quiet in (0, 0.01):
        data = jh.design(np.r_[0, np.where(is_loud, 1, quiet) * noise], lags=1)
        result = jh.fit(jh.build_model(data, regimes=2), data, prior="auto", restarts=8)
        least = result.params["estimate"][["variance[0]", "variance[1]"]].min() ** 0.5
        assert result.converged
        assert 0.8 * quiet + 1e-4 < least < quiet + 0.02


def network_fit(y, rows=60):
    data = jh.design(y, lags=2)
    model = jh.build_model(data[:rows], hidden=20, skip=True)
    return jh.fit(model, data[:rows], prior="auto", restarts=4), data


@pytest.mark.slow
def test_more_weights_than_rows_still_forecast():
    result, data = network_fit(autoregression(562))
    scores = result.evaluate(data, last=500)
    assert result.n_params > result.n_obs
    assert scores["rmse"] < 1.15
    assert 0.83 < scores["coverage"] < 0.95


@pytest.mark.slow
def test_units_change_nothing():
    y = autoregression(562)
    (ours, data), (theirs, rescaled) = network_fit(y), network_fit(1e6 * y - 3e7)
    bands = ours.predict(data, quantiles=BAND), theirs.predict(rescaled, quantiles=BAND)
    assert_allclose(bands[0], (bands[1] + 3e7) / 1e6, atol=0.01)
    assert ours.log_prior == pytest.approx(theirs.log_prior, abs=1e-3)


@pytest.mark.slow
def test_selection_and_streams_keep_the_prior():
    data = jh.design(autoregression(100), lags=3)
    result = jh.select(data, hidden=[0, 1], skip=True, prior="auto", restarts=4)
    assert (result.prior, result.dropped) == (jh.Prior(), ["y.L2", "y.L3"])
    y = autoregression(200)
    early = jh.design(y[:100], lags=1)
    held = jh.fit(jh.build_model(early), early, prior=jh.Prior(slope_scale=0.01))
    for method in ("online_em", "recursive"):
        state = jh.stream(held, method=method).update(y[100:])
        assert abs(state.model.regimes[0].expert.weight.item()) < 0.05


def test_a_checkpoint_knows_its_prior(tmp_path):
    model, options = (
        jh.build_model(SERIES, regimes=2),
        {"restarts": 8, "checkpoint": tmp_path / "run"},
    )
    jh.fit(model, SERIES, prior="auto", **options)
    jh.fit(model, SERIES, prior=jh.Prior(), **options)
    for other in (None, jh.Prior(stays=9)):
        with pytest.raises(ValueError, match="differs in its prior"):
            jh.fit(model, SERIES, prior=other, **options)


def test_a_wrong_prior_is_refused():
    model = jh.build_model(SERIES)
    with pytest.raises(ValueError, match=r"'auto', a jh\.Prior or None"):
        jh.fit(model, SERIES, prior=True)
    with pytest.raises(ValueError, match="goes with the likelihood"):
        jh.fit(model, SERIES, prior="auto", criterion="least_squares")
    for name, value in [("noise_scale", 0), ("stays", -1), ("pooling", np.inf), ("moves", np.nan)]:
        with pytest.raises(ValueError, match=name):
            jh.Prior(**{name: value})


@pytest.mark.slow
def test_a_prior_that_widens_a_very_quiet_regime_says_so_and_its_cure_works():
    noise = 0.01 * np.random.default_rng(1).normal(size=200)
    data = jh.design(10.0 * (np.arange(200) // 50 % 2) + noise)
    model = jh.build_model(data, regimes=2)
    with pytest.warns(jh.FitWarning, match=r"holds variance\[0\], variance\[1\] well above"):
        jh.fit(model, data, prior="auto", restarts=4)
    cured = jh.fit(model, data, prior=jh.Prior(noise_scale=np.inf), restarts=4)
    assert cured.model.regimes[0].covariance.item() == pytest.approx(1e-4, rel=0.3)
