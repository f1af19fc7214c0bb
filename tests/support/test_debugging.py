"""JAX's checks for NaN and infinity pass healthy work, and still catch the user's faults."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.support.compiling import unchecked
from tests.examples import exact, fit_series, switching_model, switching_series

Y = np.where(np.isin(np.arange(250), [20, 100]), np.nan, switching_series())
DATA = jh.design(Y, lags=1)


@contextmanager
def globally(check):
    jax.config.update(check.name, True)
    try:
        yield
    finally:
        jax.config.update(check.name, False)


def in_a_context(check):
    return check(True)


@pytest.fixture(params=[globally, in_a_context])
def checks(request):
    """Worker threads see a global setting, and not a context's."""
    with request.param(jax.debug_nans), request.param(jax.debug_infs):
        yield


@pytest.mark.slow
def test_healthy_work_with_gaps_passes(checks):
    result = fit_series(Y)
    assert result.log_likelihood == pytest.approx(exact(result.model, DATA))
    assert "p[0->1]" in result.summary()
    assert result.predict()["mean"].isna().sum() == 2
    assert np.isfinite(result.forecast(2, samples=2)).all(axis=None)
    assert np.isfinite(result.evaluate()["rmse"])
    assert jh.stream(result).update(Y[:30]).probabilities.sum() == pytest.approx(1)
    assert jh.select(DATA, regimes=2, hidden=0, restarts=2).converged

    model = switching_model()
    found = jh.estimate(jh.Switching(model.regimes[0]), DATA, method="em")
    assert np.isnan(np.asarray(found.trace)[-1])
    values = jax.vmap(lambda y: jh.log_likelihood(model, jh.design(y, lags=1)))(Y[None])
    assert_allclose(values, exact(model, DATA), rtol=1e-5)


def test_the_users_own_nan_is_caught_after_a_fit():
    """In a thread of its own, where no earlier test has entered one of JAX's contexts."""

    def work():
        logarithm, one = jax.jit(jnp.log), jnp.ones(2)
        fit_series(Y)
        logarithm(one), logarithm(one)
        with pytest.raises(FloatingPointError):
            logarithm(-one)
        with pytest.raises(FloatingPointError):
            jh.log_likelihood(jh.Switching(jh.Gaussian(np.nan)), jh.design([1.0, 2.0]))

    with globally(jax.debug_nans), ThreadPoolExecutor(1) as pool:
        pool.submit(work).result()


@contextmanager
def strictly():
    """Globally, so that worker threads see it too."""
    settings = {"jax_numpy_dtype_promotion": "strict", "jax_transfer_guard": "disallow"}
    for name, value in settings.items():
        jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update("jax_numpy_dtype_promotion", "standard")
        jax.config.update("jax_transfer_guard", "allow")


@pytest.mark.slow
def test_strict_promotion_and_the_transfer_guard_change_no_answer():
    def work():
        result = fit_series(Y)
        tables = (
            result.params["std_error"],
            result.predict(),
            result.forecast(2, samples=2),
            result.regimes(),
        )
        return *tables, result.evaluate(), jh.stream(result).update(Y[:30]).probabilities

    expected = work()
    with strictly():
        found = work()
        with pytest.raises(Exception, match="Disallowed host-to-device"):
            jnp.sin(np.ones(2))
    for each in zip(found, expected, strict=True):
        assert_allclose(*each)


def test_checks_are_suspended_by_jaxs_documented_means_alone(monkeypatch):
    def work():
        with unchecked():
            assert np.isnan(jnp.log(-1.0))

    with globally(check := jax.debug_nans), ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(jax, "debug_nans", lambda value: check(value))
        pool.submit(work).result()
