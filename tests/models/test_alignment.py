"""Relabelled models are made here by hand, and must come back to the labels of the original."""

from itertools import pairwise, permutations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.models.values import flatten, member, stack, unflatten

pytestmark = pytest.mark.usefixtures("x64")
TRANSITION = np.array([[0.7, 0.2, 0.1], [0.05, 0.9, 0.05], [0.3, 0.1, 0.6]])


def network(seed, shuffling=None, sizes=(2, 3, 4, 1), activation="tanh"):
    """The function depends on `seed` alone. A generator `shuffling` permutes the units, and flips them."""
    rng = np.random.default_rng(seed)
    layers = [rng.normal(size=(b, a + 1)) for a, b in pairwise(sizes)]
    for i in range(len(layers) - 1) if shuffling else ():
        order = shuffling.permutation(len(layers[i]))
        signs = shuffling.choice([1, -1] if activation == "tanh" else [1], len(order))
        layers[i] = signs[:, None] * layers[i][order]
        layers[i + 1][:, :-1] = signs[None] * layers[i + 1][:, order]
    return jh.MLP([jh.Linear(each[:, :-1], each[:, -1]) for each in layers], activation)


def hybrid(order=(0, 1, 2), shuffling=None, **options):
    regimes = [jh.Gaussian(network(k, shuffling, **options), k + 1.0) for k in order]
    return jh.Switching(
        regimes, TRANSITION[np.ix_(order, order)], np.array([0.2, 0.3, 0.5])[list(order)]
    )


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_every_relabelling_is_undone_by_a_reference_that_is_only_near(activation):
    rng, truth = np.random.default_rng(0), hybrid(activation=activation)
    near = unflatten(truth, flatten(truth) + 0.05 * rng.normal(size=len(flatten(truth))))
    models = [hybrid(order, rng, activation=activation) for order in permutations(range(3))]
    for model in models:
        assert_allclose(flatten(jh.align(model, near)), flatten(truth), atol=1e-12)
    if activation == "tanh":
        batch = jax.jit(jh.align)(stack(models), near)
        assert list(jh.params(batch)) == list(jh.params(truth))
        assert_allclose(jax.vmap(flatten)(batch), np.tile(flatten(truth), (6, 1)), atol=1e-12)


def test_derivatives_pass_through_the_new_labels():
    truth = jh.Switching([jh.Poisson(2.0), jh.Poisson(20.0)])

    def low_regime(values):
        rate, stay = values
        model = jh.Switching([jh.Poisson(25.0), jh.Poisson(rate)], [[0.5, 0.5], [1 - stay, stay]])
        found = jh.params(jh.align(model, truth))
        return jnp.stack([found["rate[0]"], found["p[0->0]"]])

    assert_allclose(jax.jit(jax.jacrev(low_regime))(np.array([3, 0.8])), np.eye(2), atol=1e-12)


def test_what_is_fixed_keeps_its_regime_and_its_unit_in_place():
    data = jh.design(np.random.default_rng(0).normal(size=30), lags=2)
    sizes = {"sizes": (2, 3, 1)}
    truth, moved = hybrid(**sizes), hybrid((2, 1, 0), np.random.default_rng(1), **sizes)
    held = jh.constrain(moved, data, fixed={"variance[0]": 3.0, "y.L1->h1[1]": 0.25})
    aligned = jh.align(held, truth)
    values = jh.params(aligned, data)
    assert (values["variance[0]"], values["y.L1->h1[1]"]) == pytest.approx((3, 0.25))
    assert not np.allclose(flatten(aligned), flatten(held))
    x = data.regressors.T
    for before, after in zip(held.regimes, aligned.regimes, strict=True):
        assert_allclose(after.expert(x), before.expert(x))


def test_a_failed_estimate_passes_and_another_shape_is_refused():
    truth = hybrid()
    assert np.isnan(flatten(jh.align(unflatten(truth, np.nan * flatten(truth)), truth))[0])
    with pytest.raises(ValueError, match="reference of the model's own shape"):
        jh.align(truth, hybrid(sizes=(2, 3, 1)))


@pytest.mark.slow
def test_the_canonical_form_of_a_batch_is_that_of_each_member():
    rng = np.random.default_rng(0)
    models = [hybrid(order, rng) for order in [(0, 1, 2), (1, 0, 2)]]
    for batch in jh.canonical(stack(models)), jax.jit(jax.vmap(jh.canonical))(stack(models)):
        for i, model in enumerate(models):
            assert_allclose(flatten(member(batch, i)), flatten(jh.canonical(model)))
    twins = jh.canonical(stack([network(0), network(0, rng)]))
    assert_allclose(*(flatten(member(twins, i)) for i in (0, 1)))


def test_a_batch_of_models_with_a_users_module_is_aligned():
    regimes = [jh.Gaussian(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(k)), k + 1.0) for k in (0, 1)]
    truth = jh.Switching(regimes, lags=1)
    batch = jh.canonical(jh.align(stack([jh.Switching(regimes[::-1], lags=1), truth]), truth))
    assert_allclose(flatten(member(batch, 0)), flatten(truth))


def test_with_data_a_regime_goes_by_its_function_and_not_by_its_weights():
    def unit(inner, outer):
        return jh.Gaussian(jh.MLP([jh.Linear([[inner]], [0.0]), jh.Linear([[outer]], [0.0])]), 0.3)

    stays = [[0.9, 0.1], [0.1, 0.9]]
    truth = jh.Switching([unit(0.05, 18.0), unit(1.0, -0.9)], stays, lags=1)
    # Its lines are the same, in the other order, but each has the kind of weights that the other had.
    found = jh.Switching([unit(-0.05, 18.0), unit(1.0, 0.9)], stays, lags=1)
    data = jh.design(jh.simulate(truth, 300, key=jax.random.key(0)).observations, lags=1)
    for given, sign in (None, -1), (data, 1):
        aligned = jax.jit(jh.align)(found, truth, given)
        assert np.sign(aligned.regimes[0].expert(jnp.ones(1))) == sign
