"""Changing later rows never moves an earlier prediction, however it is made."""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm as jh
from tests.examples import switching_fit, switching_model, switching_series

Y = switching_series(120)
BAND = (0.05, 0.95)


@cache
def free_start():
    model = jh.Switching(switching_model().regimes, initial="free", lags=1)
    return jh.fit(model, jh.design([Y[:50], Y[50:]], lags=1), restarts=0)


@cache
def quantile_fit():
    return jh.fit_quantiles(jh.design(Y, lags=1), levels=BAND)


@cache
def posterior_fit():
    data = jh.design(Y, lags=1, difference=1, harmonics={12: 1})
    return jh.fit(jh.build_model(data), data, prior="auto")


def streamed(y):
    state, seen = jh.stream(switching_model(), jh.design(Y, lags=1), method="online_em"), {}
    for end in range(10, len(y) + 1, 10):
        state = state.update(y[end - 10 : end])
        seen[end] = [*state.probabilities, state.log_likelihood]
    return pd.DataFrame(seen).T


def forecasts(y):
    data, result = jh.design(y, lags=1), switching_fit()
    tables = [result.forecast(2, data=data[:end], samples=1, paths=1000) for end in (30, 60, 90)]
    return pd.concat([table.iloc[1:].set_axis(table.index[:1]) for table in tables])


def backtested(y, restarts=2, prior=None, window=None, **options):
    data = jh.design(y, lags=1)
    model = jh.build_model(data, **options)
    return jh.backtest(
        model, data, start=30, refit_every=10, restarts=restarts, prior=prior, window=window
    )


def by_sequence(y):
    table = free_start().predict([y[:50], y[50:]], regimes=True)
    return table.set_axis([time + 50 * number for number, time in table.index])


def module():
    return eqx.nn.MLP(1, 1, 1, 1, jnp.tanh, key=jax.random.key(0))


# Each gives a table whose row t may depend on the targets before t, and on no other.
WAYS = {
    "predict": lambda y: switching_fit().predict(
        y, quantiles=BAND, exceed=0, experts=True, regimes=True
    ),
    "far ahead": lambda y: switching_fit().predict(y, horizon=4, quantiles=BAND).shift(-3),
    "posterior": lambda y: posterior_fit().predict(y, quantiles=BAND),
    "posterior far ahead": lambda y: (
        posterior_fit().predict(y, horizon=2, quantiles=BAND).shift(-1)
    ),
    "averaged": lambda y: switching_fit().predict(y, average=2),
    "predicted": lambda y: switching_fit().regimes(y, kind="predicted"),
    "filtered": lambda y: switching_fit().regimes(y, kind="filtered").shift(),
    "residuals": lambda y: switching_fit().residuals(y).shift(),
    "sequences": by_sequence,
    "forecast": forecasts,
    "quantiles": lambda y: quantile_fit().predict(y),
    "stream": streamed,
}
BACKTESTS = {
    "plain": lambda y: backtested(y, regimes=2),
    "in a window": lambda y: backtested(y, window=35, regimes=2),
    "with a prior": lambda y: backtested(y, prior="auto"),
    "from the first guess": lambda y: backtested(y, restarts=0, regimes=2),
    "of a module": lambda y: backtested(y, expert=module()),
    "of a module from its guess": lambda y: backtested(y, restarts=0, expert=module()),
}


@cache
def unchanged(way):
    return WAYS[way](Y)


@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=3)
@given(origin=st.integers(35, 50), shift=st.floats(3, 300), seed=st.integers(0, 1000))
def test_later_rows_never_move_an_earlier_prediction(way, origin, shift, seed):
    changed = Y.copy()
    changed[origin:] = shift * (1 + np.random.default_rng(seed).random(len(Y) - origin))
    before, after = unchanged(way), WAYS[way](changed)
    earlier = before.index <= origin
    assert before[earlier].notna().any(axis=None)
    assert_allclose(before[earlier], after[earlier], rtol=1e-14)
    assert not before[~earlier].equals(after[~earlier])


@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
@pytest.mark.parametrize("way", BACKTESTS)
@pytest.mark.slow
def test_no_fit_of_a_backtest_sees_the_first_row_that_it_predicts(way):
    y = Y[:56]
    before = BACKTESTS[way](y).predictions[["mean", "q0.05"]]
    for origin in 31, 41, 51:  # The first row that each fit predicts. Row 0 is only a lag.
        changed = y.copy()
        changed[origin:] = 30 * (1 + np.random.default_rng(0).random(len(y) - origin))
        test = BACKTESTS[way](changed)
        after, earlier = test.predictions[["mean", "q0.05"]], before.index <= origin
        assert before.loc[origin].notna().all()
        assert_allclose(before[earlier], after[earlier], rtol=1e-14)
        assert not before[~earlier].equals(after[~earlier])
        assert origin - 1 in test.fits.index


@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_a_module_built_on_all_rows_is_fitted_to_the_training_rows_alone():
    fits = []
    for y in (Y, np.r_[Y[:100], Y[100:] + 300]):
        data = jh.design(y, lags=1)
        fits.append(jh.fit(jh.build_model(data, expert=module()), data[:99], restarts=2))
    assert_array_equal(fits[0].predict(), fits[1].predict())


def test_each_sequence_is_scored_as_it_would_be_alone():
    result, other = free_start(), -Y[:40]
    scores = result.score([Y[50:], other], by_sequence=True)
    assert scores[0] == pytest.approx(result.score(by_sequence=True)[1])
    assert scores.sum() == pytest.approx(result.score([Y[50:], other]))
