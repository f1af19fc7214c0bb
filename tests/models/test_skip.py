"""A network with a skip is a linear expert plus hidden units."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.models.experts.layers import linearised
from jaxhmm.models.values import Affine, evolve, flatten

X = np.random.default_rng(0).normal(size=(2, 20))
HIDDEN = jh.Linear([[1.0, -2], [0.5, 0.3]], [0.1, -0.4])


def network(skip=(0.5, -0.2), hidden=HIDDEN, outputs=(1.0, -0.7)):
    return jh.MLP([hidden, jh.Linear(outputs, 0.3)], skip=skip)


def as_model(expert):
    return jh.Switching(jh.Gaussian(expert, 1), lags=2)


def test_it_adds_a_line_in_any_units():
    expected = [1, -0.7] @ np.tanh(HIDDEN.weight @ X + [[0.1], [-0.4]]) + 0.3 + [0.5, -0.2] @ X
    assert_allclose(network()(X)[0], expected)
    inputs, outputs = (
        Affine(np.array([3.0, -1]), np.array([2.0, 9])),
        Affine(np.ones(1), np.full(1, 5.0)),
    )
    assert_allclose(network().rescale(inputs, outputs)(inputs.to_new(X))[0], (expected - 1) / 5)
    with pytest.raises(ValueError, match=r"skip needs the shape .*\(1, 2\)"):
        network(skip=[1.0])


def test_the_canonical_form_keeps_the_skip():
    mirrored = network(hidden=jh.Linear([[0.5, 0.3], [-1.0, 2]], [-0.4, -0.1]), outputs=[-0.7, -1])
    ours, theirs = (jh.canonical(as_model(each)) for each in (network(), mirrored))
    assert_allclose(flatten(ours), flatten(theirs))
    assert_allclose(ours.regimes[0].expert(X), network()(X))
    dead = network(outputs=[0.0, 0.0])
    assert_allclose(jh.canonical(as_model(dead)).regimes[0].expert(X), dead(X))


def test_stability_is_that_of_the_line():
    data = jh.design(X[0], lags=2)
    for skip, is_stable in [([0.5, -0.2], True), ([1.2, 0], False)]:
        ours, line = (
            jh.apply(as_model(each), data).stability() for each in (network(skip), jh.Linear(skip))
        )
        assert_allclose(ours.growth, line.growth, rtol=1e-4)
        assert ours.stable == is_stable


def test_the_diagram_draws_the_skip():
    ax = jh.plot.network(jh.apply(as_model(network([0.5, 0])), jh.design(X[0], lags=2)))
    assert sorted(line.get_linestyle() for line in ax.lines) == ["-"] * 6 + ["--"]
    plt.close(ax.figure)


@pytest.mark.slow
def test_pruning_finds_the_line_and_the_unit():
    y = 0.3 * np.random.default_rng(0).normal(size=1500)
    for t in range(2, len(y)):
        y[t] += 0.6 * y[t - 1] - 0.7 * np.tanh(3 * y[t - 2])
    data = jh.design(y, lags=2)
    result = jh.prune(jh.fit(jh.build_model(data, hidden=1, skip=True), data, restarts=4))
    expert = result.model.regimes[0].expert
    assert_allclose(expert.skip, [[0.6, 0]], rtol=0.1)
    assert_allclose(np.abs(expert.layers[0].weight), [[0, 3]], rtol=0.2)
    assert result.params["estimate"]["y.L1"] == expert.skip[0, 0]


def logit_with_skip(regimes):
    rng, size = np.random.default_rng(1), regimes**2
    layers = [HIDDEN, jh.Linear(rng.normal(size=(size, 2)), rng.normal(size=size))]
    return jh.Logit(jh.MLP(layers, skip=rng.normal(size=(size, 2))))


def test_a_logits_skip_moves_with_its_regimes_and_its_pins():
    logit, order = logit_with_skip(3), np.array([2, 0, 1])
    before = logit(X)
    assert_allclose(logit.permuted(order, order)(X), before[:, order][:, :, order])
    pinned = logit.pin({(0, 0): 0.5})
    assert_allclose(pinned(X)[:, 0, 1:], before[:, 0, 1:] / before[:, 0, 1:].sum(1)[:, None] / 2)
    assert not pinned.network.skip[pinned.held.ravel()].any()


def test_a_linearised_logit_still_takes_its_own_past_and_its_inputs():
    model = jh.Switching([jh.Gaussian(0.0), jh.Gaussian(3.0)], logit_with_skip(2), lags=())
    model = evolve(model, feedback=((0, 1),))
    draws = [
        jh.simulate(each, 20, key=jax.random.key(0), transition_inputs=X[:1].T).regimes
        for each in (model, linearised(model, model))
    ]
    assert_allclose(*draws)
