"""Like regimes are one array axis, and unlike ones keep their places."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.transitions.base import stationary
from tests.examples import switching_series
from tests.oracles import plain_log_likelihood

Y = switching_series(30)
DATA = jh.design(Y, lags=1)
pytestmark = pytest.mark.usefixtures("x64")


def equations(program):
    inner = (each for eq in program.eqns for each in jax.extend.core.jaxprs_in_params(eq.params))
    return len(program.eqns) + sum(map(equations, inner))


@pytest.mark.parametrize("what", ["loss", "em"])
def test_a_program_does_not_grow_with_the_regimes(what):
    def size(regimes):
        objective = Problem.of(jh.build_model(DATA, regimes=regimes), DATA).objective
        step = (
            jax.grad(objective.loss)
            if what == "loss"
            else lambda t: jh.estimators.EM()._update(objective, t)
        )
        return equations(jax.make_jaxpr(step)(objective.parameters.base).jaxpr)

    assert size(40) == size(10)


def test_regimes_of_several_kinds_keep_their_order():
    regimes = [jh.Gaussian(jh.Linear([0.5], -1)), jh.StudentT(jh.Linear([0.1], 1), dof=4)]
    regimes += [jh.Gaussian(jh.Linear([-0.3], 2), 4)]
    model = jh.Switching(regimes, np.random.default_rng(0).dirichlet(np.ones(3), 3))
    x, y = Y[:-1], Y[1:]
    each = (
        stats.norm.logpdf(y, 0.5 * x - 1),
        stats.t.logpdf(y, 4, 0.1 * x + 1),
        stats.norm.logpdf(y, 2 - 0.3 * x, 2),
    )
    expected = plain_log_likelihood(np.transpose(each), model.transition, model.initial)
    assert_allclose(jh.log_likelihood(model, DATA), expected)


@pytest.mark.slow
def test_the_gradient_of_many_regimes_reaches_each_one():
    means = np.linspace(-3, 3, 20)
    model = jh.Switching([jh.Gaussian(mean) for mean in means])
    found = jax.grad(jh.log_likelihood)(model, jh.design(Y))

    def plain(means):
        densities = jax.scipy.stats.norm.logpdf(Y[:, None], means[None])
        return plain_log_likelihood(densities, model.transition, model.initial)

    assert_allclose(
        [r.expert.bias[0] for r in found.regimes], jax.jit(jax.grad(plain))(means), rtol=1e-9
    )


@pytest.mark.parametrize("leave", [1, 1e-14])
def test_the_stationary_law_of_many_regimes_is_accurate(leave):
    jumps = np.random.default_rng(0).dirichlet(np.ones(9), (2, 9))
    families = jax.jit(stationary)((1 - leave) * np.eye(9) + leave * jumps)
    assert_allclose(np.einsum("ti,tij->tj", families, jumps), families, rtol=1e-12)
    assert_allclose(families.sum(1), 1)
