"""A module of the user's own works as an expert, or is refused by name."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.parameters.canonical import in_order
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.values import flatten
from tests.examples import switching_series

Y = switching_series()
ONE, TWO = jh.design(Y, lags=2), jh.design(np.c_[Y, Y[::-1]], lags=1)
COUNTS = jh.design(np.abs(Y).round(), lags=2)


class Subset(eqx.Module):
    slopes: np.ndarray
    places: np.ndarray

    def __call__(self, x):
        return self.slopes @ x[self.places]


class Sliced(eqx.Module):
    slopes: np.ndarray

    def __call__(self, x):
        return self.slopes @ x[1:]


def giving(*shape):
    return Subset(np.full((*shape, 1), 0.1), np.array([1]))


@pytest.mark.parametrize(
    "use",
    [
        lambda: jh.apply(jh.build_model(TWO, expert=giving(1)), TWO),
        lambda: jh.apply(jh.build_model(TWO, expert=giving(2, 1)), TWO),
        lambda: jh.apply(jh.build_model(COUNTS, expert=giving(2), family="poisson"), COUNTS),
        lambda: jh.apply(jh.build_model(ONE, expert=giving(1), family="gaussian_mixture"), ONE),
        lambda: jh.log_likelihood(jh.Switching(jh.Gaussian(giving(1), np.eye(2))), TWO),
        lambda: jh.log_likelihood(jh.Switching(jh.Poisson(giving(3))), COUNTS),
        lambda: jh.simulate(
            jh.Switching(jh.Gaussian(giving(1), np.eye(2)), lags=1), 5, key=jax.random.key(0)
        ),
    ],
)
def test_a_wrong_number_of_outputs_is_not_broadcast(use):
    with pytest.raises(ValueError, match=r"The module .* gives .*output"):
        use()


def test_an_array_of_whole_numbers_bears_no_prior(x64):
    def penalty(module):
        model = jh.Switching([jh.Gaussian(module), jh.Gaussian(module)])
        return jax.tree.leaves(Problem.of(model, ONE, prior=jh.Prior()).objective.prior)

    for actual, expected in zip(penalty(giving(1)), penalty(Sliced(giving(1).slopes)), strict=True):
        assert_allclose(actual, expected)


def test_an_array_of_whole_numbers_survives_the_canonical_form():
    network = jh.MLP([jh.Linear([[1.0, -2]]), jh.Linear([-0.7])])
    model = jh.Switching([jh.Gaussian(giving(1)), jh.Gaussian(network)])
    own = jh.canonical(model).regimes[0]
    assert own.expert.module.places.tolist() == [1]
    assert_allclose(flatten(own), flatten(model.regimes[0]))


def test_regimes_that_read_different_columns_do_not_trade_places():
    model = jh.Switching([jh.Gaussian(Subset(np.ones(1), np.array([k]))) for k in range(2)])
    assert in_order(model, FreeParameters.of(model, ONE), np.array([1, 0]))[1].tolist() == [0, 1]


class Gain(eqx.Module):
    slope: np.ndarray
    gain: float = eqx.field(static=True)

    def __call__(self, x):
        return self.slope * self.gain * x[0]


def with_gain(gain):
    return jh.Switching(jh.Gaussian(Gain(np.array(0.5), gain)), lags=2)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: jh.apply(model, jh.design(Y[:200], lags=2)).append(Y[200:]),
        lambda model: jh.combine([jh.apply(model, ONE)] * 2, weights=[1, 1]),
        pytest.param(
            lambda model: jh.fit(model, ONE, restarts=0).posterior(), marks=pytest.mark.slow
        ),
        pytest.param(
            lambda model: jh.fit_each(model, jh.design([Y, Y[::-1]], lags=2), restarts=0),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["fit", "combination", "posterior", "fits"],
)
def test_a_template_must_reproduce_the_saved_likelihood(make, tmp_path):
    make(with_gain(1.0)).save(tmp_path / "own")
    jh.load(tmp_path / "own", template=with_gain(1.0))
    with pytest.raises(ValueError, match=r"saved log-likelihood.* with this template it is"):
        jh.load(tmp_path / "own", template=with_gain(1.1))


def test_dropout_is_refused_with_advice_that_works():
    layer = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    module = eqx.nn.Sequential([eqx.nn.Dropout(0.5), layer])
    with pytest.raises(ValueError, match=r"draws random numbers.*inference_mode"):
        jh.build_model(ONE, expert=module)
    found = jh.fit(jh.build_model(ONE, expert=eqx.nn.inference_mode(module)), ONE, restarts=1)
    errors = np.linalg.lstsq(np.c_[ONE.regressors, np.ones(len(ONE))], ONE.targets)[1]
    assert_allclose(found.model.regimes[0].covariance.squeeze(), errors[0] / len(ONE), rtol=1e-3)
