"""A module of the user's own works as an expert, or is refused by name."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.estimation.problem import Problem
from jaxhmm.models.vectors import flatten
from jaxhmm.parameters.free import FreeParameters
from jaxhmm.parameters.ordering import in_order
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
