"""The pure core against a fit's own answers, closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from tests.examples import switching_series

MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])
Y = switching_series()[:120]


def two_lines(slope=0.5):
    regimes = [jh.Gaussian(jh.Linear([slope], -1.0), 0.5), jh.Gaussian(jh.Linear([-0.2], 2.0), 1.5)]
    return jh.Switching(regimes, MOVES, lags=1)


@pytest.mark.slow
def test_filter_and_smooth_are_a_fits_regimes(x64):
    data = jh.design([Y[:50], Y[50:]], lags=1)
    result = jh.apply(two_lines(), data)
    assert_allclose(jax.jit(jh.filter)(two_lines(), data), result.regimes(kind="filtered"))
    each = jax.vmap(lambda slope: jh.smooth(two_lines(slope), data))(jnp.array([0.1, 0.5]))
    assert_allclose(each[1], result.regimes())


def test_sample_paths_go_on_from_the_filtered_state(x64):
    data, key = jh.design(Y, lags=1), jax.random.key(0)
    drawn = jax.jit(lambda data: jh.sample_paths(two_lines(), data, 2, key=key, paths=20_000))(data)
    shares = np.asarray(jh.filter(two_lines(), data)[-1]) @ MOVES
    means = np.array([0.5 * Y[-1] - 1, -0.2 * Y[-1] + 2])
    second = (shares * means) @ MOVES @ [0.5, -0.2] + shares @ MOVES @ [-1, 2]
    assert_allclose(drawn.observations.mean(0)[:, 0], [shares @ means, second], atol=0.05)
    assert_allclose(drawn.regimes.mean(0), [shares[1], (shares @ MOVES)[1]], atol=0.015)


@pytest.mark.slow
def test_sample_paths_carry_the_variance_and_have_derivatives(x64):
    data, key = jh.design([0.1, -0.2, 6.0]), jax.random.key(1)

    def draws(omega):
        model = jh.Switching(jh.Garch(0.0, omega, 0.2, 0.7))
        return jh.sample_paths(model, data, 1, key=key, paths=20_000).observations

    expected = jh.apply(jh.Switching(jh.Garch(0.0, 0.1, 0.2, 0.7)), data).forecast(
        1, volatility=True
    )
    variance, slope = jax.value_and_grad(lambda omega: draws(omega).var())(0.1)
    assert variance == pytest.approx(expected["volatility"].item() ** 2, rel=0.04)
    assert slope == pytest.approx(1 + 0.7 + 0.7**2 + 0.7**3, rel=0.04)


def test_params_of_a_model_and_of_a_batch(x64):
    data = jh.design(Y, lags=1)
    table, named = jh.apply(two_lines(), data).params["estimate"], jh.params(two_lines(), data)
    assert_allclose([named[name] for name in table.index], table)
    assert named["p[1->1]"] == pytest.approx(0.7)
    batch = jh.params(jax.vmap(two_lines)(jnp.array([0.1, 0.2, 0.3])))
    assert_allclose(batch["x0[0]"], [0.1, 0.2, 0.3])
    assert_allclose(batch["variance[1]"], [1.5] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "em"])
def test_a_priors_scale_has_the_derivative_of_the_optimum_from_any_start(method, x64):
    data, later = jh.design(50 + 10 * Y[:80], lags=1), jh.design(50 + 10 * Y[80:], lags=1)
    cold = jh.build_model(data, regimes=2)
    method = {"bfgs": jh.estimators.BFGS, "em": jh.estimators.EM}[method](tolerance=1e-14)

    def held_out(scale, start):
        model = jh.estimate(start, data, method=method, prior=jh.Prior(slope_scale=scale)).model
        return jh.log_likelihood(model, later), model

    run = jax.jit(jax.value_and_grad(held_out, has_aux=True))
    (_, optimum), slope = run(0.2, cold)
    expected = (run(0.202, cold)[0][0] - run(0.198, cold)[0][0]) / 0.004
    assert abs(expected) > 0.1
    assert_allclose([slope, run(0.2, optimum)[1]], expected, rtol=2e-3)
    fitted = jh.fit(cold, data, restarts=0, prior=jh.Prior(slope_scale=0.2))
    assert jh.log_likelihood(optimum, data) == pytest.approx(fitted.log_likelihood, abs=1e-3)


def test_the_derivatives_of_a_ridge_regression_have_a_closed_form(x64):
    data = jh.design(Y, lags=1)
    x, y = (each - each.mean() for each in (Y[:-1], Y[1:]))

    def slope(decay):
        model = jh.Switching(jh.Gaussian(jh.Linear([0.0])))
        fitted = jh.estimate(model, data, criterion="least_squares", weight_decay=decay)
        return fitted.model.regimes[0].expert.weight[0, 0]

    def exact(decay):
        return (x * y).mean() / ((x * x).mean() + decay)

    both = jax.jit(lambda f: jax.jvp(jax.grad(f), (0.5,), (1.0,)), static_argnums=0)
    assert_allclose(both(slope), both(exact), rtol=1e-4)


@pytest.mark.slow
def test_a_prior_on_traced_data_is_that_on_plain_data(x64):
    counts = np.random.default_rng(0).poisson(4, (2, 60)).astype(float)
    model = jh.build_model(jh.design(counts[0], lags=1), family="poisson")

    def fitted(values):
        return jh.params(jh.estimate(model, jh.design(values, lags=1), prior="auto").model)["x0"]

    data = jh.design(counts[1], lags=1)
    expected = jh.fit(model, data, prior="auto").params["estimate"].iloc[0]
    assert jax.jit(jax.vmap(fitted))(counts)[1] == pytest.approx(expected, abs=1e-5)
