"""GARCH, moving averages and a recursion of one's own, against plain loops and sums over all paths."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp
from statsmodels.tsa.arima_process import arma2ma

import jaxhmm as jh
from jaxhmm.models.values import evolve, flatten, unflatten
from tests.oracles import all_paths, marginals

MOVES = np.array([[0.8, 0.2], [0.4, 0.6]])
# Each regime's slope, intercept, weights of the errors, omega, alpha, gamma, beta and degrees of freedom.
REGIMES = [
    (0.5, 0.1, {1: -0.8, 3: 0.3}, 0.2, 0.05, 0.2, 0.7, 5.0),
    (-0.2, -0.3, {1: 0.4, 3: -0.1}, 0.9, 0.3, -0.1, 0.4, 9.0),
]


def model_of(start, regimes=REGIMES):
    families = [
        jh.MovingAverage(
            jh.Garch(jh.Linear([a], b), o, al, be, gamma=g, dof=dof, start=start), weights
        )
        for a, b, weights, o, al, g, be, dof in regimes
    ]
    return jh.Switching(families, MOVES if len(families) > 1 else None, lags=1)


def by_hand(data, start, training=None):
    """Each regime's log-density, mean and variance on each row."""
    y, x, found = data.targets[:, 0], data.regressors[:, 0], np.zeros((3, len(data), 2))
    training = training or data
    for k, (a, b, weights, omega, alpha, gamma, beta, dof) in enumerate(REGIMES):
        persistence = alpha + gamma / 2 + beta
        square = np.nanmean((training.targets[:, 0] - a * training.regressors[:, 0] - b) ** 2)
        for t in range(len(y)):
            if data.first[t]:
                errors = [0, 0, 0]
                h = omega + persistence * square if start == "sample" else omega / (1 - persistence)
            mean = a * x[t] + b + sum(w * errors[-lag] for lag, w in weights.items())
            error, found[1:, t, k] = y[t] - mean, (mean, h)
            if np.isnan(error):
                errors, h = [*errors, 0], omega + persistence * h
                continue
            if start == "sample" or not data.first[t]:
                found[0, t, k] = stats.t.logpdf(error, dof, scale=np.sqrt(h * (dof - 2) / dof))
            errors, h = (
                [*errors, error],
                omega + (alpha + gamma * (error < 0)) * error**2 + beta * h,
            )
    return found


@pytest.fixture(scope="module")
def panel():
    y = np.random.default_rng(0).normal(size=14)
    y[3] = np.nan
    return jh.design([y[:9], y[9:]], lags=1)


@pytest.mark.parametrize("start", ["sample", "unconditional"])
def test_the_likelihood_is_the_sum_over_all_paths(panel, start):
    paths, joint = all_paths(by_hand(panel, start)[0], MOVES, np.array([2, 1]) / 3, panel.first)
    result = jh.apply(model_of(start), panel)
    assert result.log_likelihood == pytest.approx(logsumexp(joint), abs=1e-10)
    assert result.n_obs == 10 - 2 * (start == "unconditional")
    np.testing.assert_allclose(result.regimes(), marginals(paths, joint, 2), atol=1e-10)


@pytest.mark.slow
def test_the_gradient_and_the_hessian_are_those_of_finite_differences(panel, x64):
    model = model_of("sample")
    theta, way = flatten(model), np.random.default_rng(0).normal(size=len(flatten(model)))
    both = jax.value_and_grad(lambda theta: jh.log_likelihood(unflatten(model, theta), panel))
    run = jax.jit(lambda theta: jax.jvp(both, [theta], [way]))
    (above, _), (below, _), (at, change) = (run(theta + step * way) for step in (1e-5, -1e-5, 0))
    assert at[1] @ way == pytest.approx(float(above[0] - below[0]) / 2e-5, rel=1e-6)
    np.testing.assert_allclose(change[1], (above[1] - below[1]) / 2e-5, atol=1e-6)


def test_predictions_of_new_rows_start_from_the_training_variance_and_see_no_future(panel):
    result = jh.apply(model_of("sample"), panel)
    new = jh.design(5 * np.random.default_rng(1).normal(size=9), lags=1)
    _, means, variances = by_hand(new, "sample", panel)
    table = result.predict(new, volatility=True, regimes=True)
    shares = table[["regime0", "regime1"]].to_numpy()
    mean = (shares * means).sum(1)
    np.testing.assert_allclose(table["mean"], mean)
    np.testing.assert_allclose(
        table["volatility"] ** 2, (shares * (variances + means**2)).sum(1) - mean**2
    )
    pd.testing.assert_frame_equal(result.predict(new[:4], volatility=True, regimes=True), table[:4])


@pytest.mark.parametrize("start", ["sample", "unconditional"])
def test_a_stream_in_chunks_is_the_filter(start):
    y = np.random.default_rng(2).normal(size=40)
    y[25] = np.nan
    result, whole = jh.apply(model_of(start), jh.design(y[:20], lags=1)), jh.design(y, lags=1)
    stream = jh.stream(result).update(y[20:21]).update(y[21:26]).update(y[26:])
    assert stream.log_likelihood == pytest.approx(result.score(whole) - result.log_likelihood)
    assert stream.n_obs == 18
    np.testing.assert_allclose(stream.probabilities, result.regimes(whole).iloc[-1])


@pytest.mark.slow
def test_forecasts_of_the_variance_decay_to_the_long_run_one():
    law = jh.Garch(0.0, 0.2, 0.1, 0.7, gamma=0.1)
    result = jh.apply(jh.Switching(law), jh.design([0.3, -1, 2, -6.0]))
    variance = result.forecast(8, volatility=True)["volatility"].to_numpy() ** 2
    long_run = 0.2 / 0.15
    np.testing.assert_allclose(
        variance, long_run + 0.85 ** np.arange(8) * (variance[0] - long_run), rtol=0.02
    )
    # A missing row is one more step of the forecast, and `predict` sees what `forecast` does.
    longer = jh.design([0.3, -1, 2, -6.0, np.nan, np.nan])
    later = result.forecast(2, data=longer, volatility=True)["volatility"] ** 2
    np.testing.assert_allclose(later, variance[2:4], rtol=0.02)
    seen = result.predict([0.3, -1, 2, -6.0, 0, 0, 0], horizon=3, volatility=True, paths=20_000)
    assert seen["volatility"].iloc[-1] ** 2 == pytest.approx(variance[2], rel=0.02)


@pytest.mark.slow
def test_a_seasonal_arima_forecasts_by_its_psi_weights():
    y = np.random.default_rng(3).normal(size=40).cumsum()
    weights = {1: -0.4, 4: -0.6, 5: 0.24}
    data = jh.design(y, difference=[1, 4])
    table = jh.apply(jh.Switching(jh.MovingAverage(jh.Gaussian(0.0, 2.0), weights)), data).forecast(
        8, volatility=True
    )
    psi = arma2ma([1, -1, 0, 0, -1, 1], [1, -0.4, 0, 0, -0.6, 0.24], 8)
    np.testing.assert_allclose(table["volatility"] ** 2, 2 * np.cumsum(psi**2), rtol=0.03)
    errors, path = [0] * 5, list(y)
    for t in range(5, 48):
        mean = (
            path[t - 1]
            + path[t - 4]
            - path[t - 5]
            + sum(w * errors[t - lag] for lag, w in weights.items())
        )
        path += [mean] * (t >= 40)
        errors.append(path[t] - mean)
    np.testing.assert_allclose(table["mean"], path[40:], atol=0.1)


@given(st.lists(st.floats(-30, 16), min_size=3, max_size=3))
def test_any_stored_values_give_a_positive_stationary_variance(values):
    law = jh.Garch(0.0, gamma=0.1)
    law = evolve(
        law,
        **{n: np.array([v]) for n, v in zip(["shocks", "falls", "inertia"], values, strict=True)},
    )
    assert min(law.alpha, law.alpha + law.gamma, law.beta) >= 0
    assert law.alpha + law.gamma / 2 + law.beta < 1


def test_any_stored_weights_give_an_invertible_average_and_invertible_ones_are_kept(x64):
    law = jh.MovingAverage(jh.Gaussian(0.0), {1: 0.0, 12: 0.0, 13: 0.0})
    in_jax = eqx.filter_jit(lambda law: law.weights)

    def radius(weights):
        return np.abs(np.roots([1, weights[0], *[0] * 10, *weights[1:]])).max()

    kept = 0
    for stored in np.random.default_rng(0).normal(scale=0.7, size=(60, 1, 3)):
        weights = evolve(law, stored=stored).weights
        np.testing.assert_allclose(in_jax(evolve(law, stored=stored)), weights, atol=1e-5)
        assert radius(weights[0]) <= 1
        if radius(stored[0]) < 1:
            kept += 1
            np.testing.assert_array_equal(weights, stored)
    assert 5 < kept < 55


class Ingarch(jh.Family):
    """Counts whose rate is exp(output), plus shares of the last count and of the last rate."""

    shares: jax.Array = jh.parameter("share", transform="logit")
    discrete: ClassVar[bool] = True

    def __init__(self, expert):
        self.expert, self.shares = expert, np.full(2, -1.0)

    def recursion(self):
        of_count, of_rate = jax.nn.sigmoid(self.shares)
        return jh.Recursion(
            first=lambda mean: np.zeros(1) if mean is None else (of_count + of_rate) * mean,
            output=lambda memory, output: jnp.exp(output) + memory,
            update=lambda _, rate, y, present: (
                of_count * jnp.where(present, y, rate) + of_rate * rate
            ),
        )

    def log_density(self, rate, y):
        return jax.scipy.stats.poisson.logpmf(y, rate).sum(0)

    def mean(self, rate):
        return rate

    def sample(self, rate, key):
        return jax.random.poisson(key, rate).astype(rate.dtype)

    def link(self, y):
        return np.log(y / 2 + 0.5)


@pytest.mark.slow
def test_a_family_of_ones_own_can_have_a_memory():
    rng, rate, counts = np.random.default_rng(0), 5.0, []
    for _ in range(1000):
        counts.append(rng.poisson(rate))
        rate = 1 + 0.4 * counts[-1] + 0.4 * rate
    data = jh.design(counts)
    result = jh.fit(jh.build_model(data, family=Ingarch), data, restarts=1)
    level, (a, b) = (
        np.exp(result.model.regimes[0].expert.bias[0]),
        1 / (1 + np.exp(-result.model.regimes[0].shares)),
    )
    np.testing.assert_allclose([a, b], 0.4, atol=0.12)
    rates = [level + (a + b) * np.mean(counts)]
    for count in counts:
        rates.append(level + a * count + b * rates[-1])
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, rates[:-1]).sum())
    assert result.forecast(1)["mean"].item() == pytest.approx(rates[-1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"garch": "egarch"}, "Unknown garch"),
        ({"garch": True, "family": "gamma"}, "garch= is for one family"),
        ({"garch_start": "sample"}, "garch_start= is for"),
        ({"garch": True, "garch_start": "first"}, "Unknown start"),
        ({"garch": True, "fixed": {"alpha": 0.1}}, "fixed in part"),
        ({"garch": True, "fixed": {"alpha": 0.5, "beta": 0.6}}, "below 1"),
        ({"garch": True, "regimes": 2, "mean_adjusted": True}, "mean-adjusted"),
        ({"moving_average": 1, "family": "gamma"}, "not a Gamma"),
        ({"moving_average": [0]}, "moving_average"),
        ({"moving_average": [1000]}, "limit"),
    ],
)
def test_what_cannot_be_built_is_refused_by_name(options, words):
    data = jh.design(np.random.default_rng(0).gamma(2, size=50), lags=1)
    with pytest.raises(ValueError, match=words):
        jh.build_model(data, **options)


@pytest.mark.parametrize("method", ["lm", "sgd", "anneal", "forward_em", "online_em"])
@pytest.mark.parametrize("options", [{"garch": True}, {"moving_average": 1}])
def test_a_method_that_cannot_serve_is_refused_by_name(method, options):
    data = jh.design(np.random.default_rng(0).normal(size=50))
    with pytest.raises(ValueError, match=f"Method '({method}|gradient)'"):
        jh.fit(jh.build_model(data, **options), data, method=method)


def test_a_memory_belongs_to_the_family_of_all_the_targets():
    with pytest.raises(ValueError, match="Garch has a memory"):
        jh.Independent([jh.Garch(0.0), jh.Gaussian(0.0)])
    with pytest.raises(ValueError, match="covariance='diagonal'"):
        jh.build_model(jh.design(np.random.default_rng(0).normal(size=(50, 2))), garch=True)
    with pytest.raises(ValueError, match="not invertible"):
        jh.MovingAverage(jh.Gaussian(0.0), [1.2])


@pytest.mark.slow
def test_a_fixed_weight_holds_in_an_invertible_average_or_is_refused():
    data = jh.design(np.convolve(np.random.default_rng(0).normal(size=200), [1, 0.8], "valid"))
    result = jh.fit(jh.build_model(data, moving_average=2, fixed={"error.L1": 1.2}), data)
    [weights] = result.model.regimes[0].weights
    assert weights[0] == 1.2
    assert np.abs(np.roots([1, *weights])).max() < 1
    with pytest.raises(ValueError, match="No invertible moving average"):
        jh.fit(jh.build_model(data, moving_average=2, fixed={"error.L2": 1.5}), data)


@pytest.mark.slow
def test_the_value_that_only_starts_a_variance_is_the_first_that_is_there():
    families = [jh.Garch(0.0, omega, 0.1, 0.8, start="unconditional") for omega in (0.05, 0.5)]
    model = jh.Switching(families, [[0.9, 0.1], [0.2, 0.8]])
    first, second = np.random.default_rng(0).normal(size=(2, 30))
    whole = jh.design([first, second])
    late = jh.design([np.r_[np.nan, first], np.r_[np.nan, np.nan, second]])
    assert jh.apply(model, late).n_obs == 58
    for score in jh.log_likelihood, jax.jit(jh.log_likelihood):
        assert score(model, late) == pytest.approx(float(score(model, whole)))
