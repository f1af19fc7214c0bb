import re
from functools import partial

import jax
import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import chisquare, norm

from jaxhmm import chain
from tests.oracles import all_paths, marginals, plain_log_likelihood

pytestmark = pytest.mark.usefixtures("x64")


def problem(seed, time=6, regimes=3, varying=False, zeros=False, spread=2.0):
    rng = np.random.default_rng(seed)
    transition = rng.dirichlet(np.ones(regimes), (time, regimes) if varying else regimes)
    initial = rng.dirichlet(np.ones(regimes))
    if zeros:
        transition = np.triu(transition)
        transition /= transition.sum(-1, keepdims=True)
        initial = np.eye(regimes)[0]
    return spread * rng.normal(size=(time, regimes)), transition, initial


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("varying", [False, True])
@given(
    seed=st.integers(0, 10**6),
    zeros=st.booleans(),
    spread=st.sampled_from([2.0, 2000.0]),
    first=st.lists(st.booleans(), min_size=6, max_size=6).map(np.array),
)
def test_recursions_equal_a_sum_over_paths(varying, parallel, seed, zeros, spread, first):
    arrays = problem(seed, varying=varying, zeros=zeros, spread=spread)
    paths, joint = all_paths(*arrays, first)
    assert_allclose(
        chain.log_likelihood(*arrays, first=first, parallel=parallel), logsumexp(joint), rtol=1e-12
    )
    assert_array_equal(chain.viterbi(*arrays, first=first), paths[joint.argmax()])

    smoothed = chain.smooth(*arrays, first=first, parallel=parallel)
    assert_allclose(smoothed.smoothed, marginals(paths, joint, 3), atol=1e-10)
    hot, weights = np.eye(3)[paths], np.exp(joint - logsumexp(joint))
    counts = np.einsum("p,pti,ptj->tij", weights, np.roll(hot, 1, 1), hot)
    counts[first | (np.arange(6) == 0)] = 0
    assert_allclose(smoothed.transition_counts, counts if varying else counts.sum(0), atol=1e-10)

    filtered = chain.filter(*arrays, first=first, parallel=parallel)
    for t in range(6):
        for seen, actual in [(t + 1, filtered.filtered), (t, filtered.predicted)]:
            past = np.where(np.arange(6)[:, None] < seen, arrays[0], 0)
            expected = marginals(*all_paths(past, *arrays[1:], first), 3)
            assert_allclose(actual[t], expected[t], atol=1e-10)


@pytest.mark.parametrize(("time", "regimes"), [(1_000_000, 3), (5_000, 12)])
@pytest.mark.slow
def test_long_series_equal_hmmlearn(time, regimes):
    _, transition, initial = problem(1, regimes=regimes)
    y = np.random.default_rng(2).normal(1, 2, (time, 1))
    peer = GaussianHMM(regimes, implementation="scaling")
    peer.startprob_, peer.transmat_, peer.n_features = initial, transition, 1
    peer.means_, peer.covars_ = np.arange(regimes)[:, None] / 2, np.ones((regimes, 1))
    arrays = norm.logpdf(y, peer.means_.T), transition, initial
    score, posterior = peer.score_samples(y)
    assert_allclose(chain.log_likelihood(*arrays), score, rtol=1e-11)
    for arithmetic in ("scaled", "log"):
        assert_allclose(chain.smooth(*arrays, arithmetic=arithmetic).smoothed, posterior, atol=1e-9)
    assert_array_equal(chain.viterbi(*arrays), peer.predict(y))


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.slow
def test_float32_keeps_its_precision_over_a_million_steps(parallel):
    arrays = problem(3, time=1_000_000)
    exact = chain.smooth(*arrays, arithmetic="scaled")
    single = chain.smooth(*(array.astype(np.float32) for array in arrays), parallel=parallel)
    assert single.smoothed.dtype == np.float32
    assert_allclose(single.log_likelihood, exact.log_likelihood, rtol=1e-5)
    assert_allclose(single.smoothed, exact.smoothed, atol=1e-4)
    assert_allclose(single.transition_counts, exact.transition_counts, rtol=1e-4)


@pytest.mark.parametrize(
    ("arithmetic", "parallel"), [("auto", False), ("log", False), ("scaled", True)]
)
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
def test_derivatives_equal_autodiff_of_a_plain_scan(derivative, arithmetic, parallel):
    arrays = problem(4, time=15)
    fast = derivative(
        lambda *a: chain.log_likelihood(*a, arithmetic=arithmetic, parallel=parallel), (0, 1, 2)
    )
    plain = derivative(plain_log_likelihood, (0, 1, 2))
    results = [jax.tree.leaves(jax.jit(f)(*arrays)) for f in (fast, plain)]
    for actual, expected in zip(*results, strict=True):
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-10)


def test_an_unreachable_regime_alone_explains_a_point():
    log_densities, transition, initial = problem(5, zeros=True)
    log_densities[0] = [-5000, 0, 0]
    log_densities[3:] = [[-4000, -3000, 0], [0, -6000, -7000], [0, -6000, -7000]]
    paths, joint = all_paths(log_densities, transition, initial)
    value, grads = jax.value_and_grad(chain.log_likelihood, (0, 1, 2))(
        log_densities, transition, initial
    )
    assert_allclose(value, logsumexp(joint))
    assert_allclose(grads[0], marginals(paths, joint, 3), atol=1e-12)
    hessian = jax.hessian(chain.log_likelihood, 1)(log_densities, transition, initial)
    assert all(np.isfinite(array).all() for array in (*grads, hessian))


def test_padding_does_not_swamp_the_derivative_of_a_tiny_initial_probability():
    log_densities, transition, _ = problem(11, time=23, regimes=2)
    arrays = log_densities, transition, np.array([1e-40, 1])
    actual = jax.grad(chain.log_likelihood, 2)(*arrays, parallel=True, arithmetic="scaled")
    assert_allclose(actual, jax.grad(plain_log_likelihood, 2)(*arrays), rtol=1e-9)


def test_impossible_data_have_likelihood_zero():
    log_densities, transition, initial = problem(6, zeros=True)
    log_densities[0, 0] = -np.inf
    assert chain.log_likelihood(log_densities, transition, initial) == -np.inf
    log_densities, transition, initial = problem(6, zeros=True)
    log_densities[2, :2] = log_densities[3, 1:] = -np.inf
    assert chain.log_likelihood(log_densities, transition, initial) == -np.inf


def test_vmap_mixes_chains_with_and_without_zeros_and_keeps_its_branch():
    problems = [problem(7, spread=2000), problem(8, zeros=True, spread=2000)]
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
    batched = jax.vmap(jax.value_and_grad(chain.log_likelihood))
    assert_allclose(batched(*stacked)[0], [logsumexp(all_paths(*p)[1]) for p in problems])
    assert "cond[" in str(jax.make_jaxpr(batched)(*stacked))


@pytest.mark.parametrize("varying", [False, True])
def test_sampled_paths_follow_the_posterior(varying):
    arrays = problem(9, time=4, regimes=2, varying=varying, spread=0.7)
    keys = jax.random.split(jax.random.key(0), 40_000)
    draws = jax.vmap(lambda key: chain.sample(*arrays, key=key))(keys)
    _, joint = all_paths(*arrays)
    counts = np.bincount(np.asarray(draws) @ [8, 4, 2, 1], minlength=16)
    assert chisquare(counts, 40_000 * np.exp(joint - logsumexp(joint))).pvalue > 1e-3


def test_wrong_shapes_are_named():
    log_densities, transition, initial = problem(0)
    with pytest.raises(ValueError, match=r"transition has shape \(2, 2\)"):
        chain.filter(log_densities, transition[:2, :2], initial)


@pytest.mark.parametrize(
    ("time", "regimes", "marked"),
    [(1, 2, False), (65, 1, False), (32, 8, True), (8196, 4, True), (8197, 2, True)],
)
def test_every_length_compiles_as_one_kernel(time, regimes, marked):
    arrays = problem(10, time=time, regimes=regimes)
    lowered = jax.jit(jax.value_and_grad(chain.log_likelihood)).lower(*arrays)
    program = lowered.compile()
    # XLA marks small loops by itself, but only the library forbids it to inline them again.
    marks = re.findall(r' call\(.*inlineable="false",xla_cpu_small_call="true"', program.as_text())
    if marked and jax.__version_info__ < (0, 11):
        assert len(marks) >= 4  # The filter and the smoother, in each arithmetic.
    else:
        assert "xla_cpu_small_call" not in lowered.as_text()
    value, grad = program(*arrays)
    assert_allclose([value, chain.log_likelihood(*arrays)], plain_log_likelihood(*arrays))
    assert_allclose(grad.sum(1), 1)
    assert (
        chain.viterbi(*arrays).shape
        == chain.sample(*arrays, key=jax.random.key(0)).shape
        == (time,)
    )


@pytest.mark.parametrize("batch", [(2,), (64,), (8, 8)])
def test_a_vmap_of_any_width_compiles(batch):
    arrays = problem(12, time=40, regimes=8)

    def function(*arrays):
        return jax.value_and_grad(partial(chain.log_likelihood, arithmetic="scaled"))(*arrays)[0]

    for _ in batch:
        function = jax.vmap(function)
    values = function(*(np.broadcast_to(array, batch + array.shape) for array in arrays))
    assert_allclose(values, np.full(batch, plain_log_likelihood(*arrays)))
