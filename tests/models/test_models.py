import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.transitions.base import stationary
from tests.examples import awkward_table, switching_series

DATA = jh.design(awkward_table(), lags=1, inputs="x")
SERIES = jh.design(switching_series(), lags=1)


@given(seed=st.integers(0, 10**6), size=st.integers(1, 6), leave=st.sampled_from([1, 1e-14]))
def test_stationary_law_is_accurate_however_persistent_the_chain(seed, size, leave):
    jumps = np.random.default_rng(seed).dirichlet(np.ones(size), size)
    law = stationary((1 - leave) * np.eye(size) + leave * jumps)
    assert_allclose(law @ jumps, law, rtol=1e-12)
    assert_allclose(law.sum(), 1)


@given(seed=st.integers(0, 10**6), size=st.integers(1, 4))
def test_a_covariance_comes_back_as_given(seed, size):
    factor = np.random.default_rng(seed).normal(size=(size, size + 2))
    assert_allclose(
        jh.Gaussian(np.zeros(size), factor @ factor.T).covariance, factor @ factor.T, atol=1e-12
    )


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 8 + 3),
        ({"regimes": 2}, 2 * 11 + 2),
        ({"regimes": 2, "covariance": "diagonal", "initial": "free"}, 2 * 10 + 3),
        ({"regimes": 2, "hidden": [0, 4], "initial": "uniform"}, 11 + (16 + 10 + 3) + 2),
        ({"hidden": 2, "depth": 2}, 8 + 6 + 6 + 3),
        ({"regimes": 3, "shared": ["variance", "x"]}, 3 * 6 + 3 + 2 + 6),
        ({"regimes": 2, "shared": "intercept", "family": "student_t"}, 2 * 10 + 2 + 2),
        ({"regimes": 2, "intercept": False}, 2 * 9 + 2),
        ({"regimes": 3, "fixed": {"p[0->2]": 0, "p[1->1]": 0.9, "x->a[0]": 1}}, 32 + 4),
        ({"family": "heteroscedastic", "variance_hidden": 0}, 16),
    ],
)
def test_only_free_parameters_count(options, count):
    assert FreeParameters.of(jh.build_model(DATA, **options), DATA).free.sum() == count


def test_fixed_values_are_in_natural_units():
    fixed = {"variance[1]": 4.0, "p[0->0]": 0.6, "p[0->2]": 0, "intercept": 1.5}
    model = jh.build_model(SERIES, regimes=3, fixed=fixed)
    assert_allclose(model.regimes[1].covariance, [[4]])
    assert_allclose(model.transition[0], [0.6, 0.4, 0])
    assert [regime.expert.bias[0] for regime in model.regimes] == [1.5] * 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jh.build_model(DATA, regimes=0), "regimes must be"),
        (lambda: jh.build_model(DATA, regimes=1000), "limit of 64"),
        (lambda: jh.build_model(DATA, hidden=10**9), "limit of 1,000,000"),
        (lambda: jh.build_model(DATA, regimes=2, hidden=[1, 2, 3]), "3 widths for 2"),
        (lambda: jh.build_model(DATA, family="gausian"), "Did you mean 'gaussian'"),
        (lambda: jh.build_model(DATA, regimes=2, shared="varience"), "Did you mean 'variance'"),
        (lambda: jh.build_model(DATA, fixed={"variance(a)": 1}), "whole or not at all"),
        (lambda: jh.build_model(SERIES, fixed={"variance": -1}), "must be positive"),
        (lambda: jh.build_model(SERIES, regimes=2, fixed={"p[0->0]": 1.2}), "cannot sum to one"),
        (
            lambda: jh.build_model(SERIES, regimes=2, hidden=[0, 2], shared="y.L1"),
            "not every regime",
        ),
        (lambda: jh.build_model(SERIES, regimes=2, hidden=2, shared="y"), "only linear experts"),
        (lambda: jh.build_model(jh.design([1, 2, 3]), hidden=2), "needs regressors"),
        (lambda: jh.build_model(jh.design([1, -2, 3]), family="poisson"), "'y' has -2 at row 1"),
        (lambda: jh.build_model(jh.design([0.5, 2, 3], lags=1), family="poisson"), "0.5 at row 0"),
        (lambda: jh.build_model(jh.design(pd.Series([np.nan] * 3))), "3 rows, and 0"),
        (lambda: jh.Gaussian([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: jh.Switching([jh.Poisson(1)] * 2, [[0.9, 0.3], [0.1, 0.7]]), "transpose it"),
        (lambda: jh.Switching([jh.Poisson(1)] * 3, np.eye(2)), r"3 regime\(s\)"),
        (lambda: jh.MLP([jh.Linear(np.ones((3, 2))), jh.Linear([1, 1])]), "fit together"),
    ],
)
def test_bad_models_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.filterwarnings("ignore:The network has 13 weights")
def test_a_module_of_ones_own_sees_standardised_inputs():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 200)
    table = pd.DataFrame(
        {"x": 5000 + 100 * x, "y": 1e4 * (np.sin(2 * x) + 0.05 * rng.normal(size=200))}
    )
    data = jh.design(table, inputs="x")
    module = eqx.nn.MLP(1, "scalar", 4, 1, jax.nn.tanh, key=jax.random.key(0))
    result = jh.fit(jh.build_model(data, expert=module), data, restarts=4)
    assert result.n_params == 13 + 1
    assert np.sqrt(result.model.regimes[0].covariance[0, 0]) < 1e4 * 0.06
    assert np.abs(result.predict()["mean"] - 1e4 * np.sin(2 * x)).mean() < 1e4 * 0.02


class Logistic(eqx.Module):
    growth: jax.Array

    def __call__(self, x):
        return self.growth * x[0] * (1 - x[0] / 100)


def test_a_hand_built_module_works_in_the_users_units():
    rng, y = np.random.default_rng(0), [30.0]
    for _ in range(200):
        y.append(3.6 * y[-1] * (1 - y[-1] / 100) + 0.3 * rng.normal())
    model = jh.Switching(jh.Gaussian(Logistic(jax.numpy.array(3.0))))
    result = jh.fit(model, jh.design(y, lags=1), restarts=2)
    shape = np.multiply(y[:-1], 1 - np.divide(y[:-1], 100))
    assert_allclose(
        result.params.loc["growth", "estimate"], shape @ y[1:] / (shape @ shape), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("family", "word", "count"),
    [
        ({(0, 1): "gaussian", 2: "gaussian"}, "variance", 4),
        ({(0, 1): "student_t", 2: "student_t"}, "scatter", 4),
        ({(0, 1): "student_t", 2: "poisson"}, "variance", 3),
        ({0: "categorical", 1: "categorical", 2: "poisson"}, "probabilities", 4),
    ],
)
def test_a_word_to_share_reaches_every_block_of_columns(family, word, count):
    data = jh.design(np.random.default_rng(0).integers(3, size=(60, 3)))
    apart, together = (
        FreeParameters.of(jh.build_model(data, regimes=2, family=family, shared=each), data)
        for each in ((), word)
    )
    assert apart.free.sum() - together.free.sum() == count
