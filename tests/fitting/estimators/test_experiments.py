"""The pure kit of a Monte Carlo study: random starts, the best of them, batches and windows."""

import threading
from itertools import islice

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm as jh
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.stages import draw_starts
from jaxhmm.models.values import flatten, member
from jaxhmm.support import host
from tests import pairs
from tests.examples import switching_series
from tests.models.families import cases

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def assert_starts_are_those_of_fit(model, data):
    keys = jax.random.split(KEY, 2)
    starts = eqx.filter_jit(eqx.filter_vmap(lambda key: jh.random_start(model, data, key=key)))(
        keys
    )
    with jax.numpy_rank_promotion("allow"):
        problem = Problem.of(model, data)
        for i, key in enumerate(keys):
            seed, number = map(int, jax.random.bits(key, (2,), np.uint32))
            [start] = draw_starts(problem, number + 1, seed, first=number)
            expected = flatten(problem.restore(start.theta))
            assert_allclose(flatten(member(starts, i)), expected, rtol=1e-7, atol=1e-9)
    assert not np.allclose(*(flatten(member(starts, i)) for i in (0, 1)))


def test_a_random_start_is_one_of_fit_under_the_constraints():
    data = jh.design(1000 + 50 * switching_series(), lags=2)
    model = jh.build_model(data, regimes=2, hidden=2, shared="variance", fixed={"p[0->1]": 0.1})
    assert_starts_are_those_of_fit(model, data)
    values = jh.params(jh.random_start(model, data, key=KEY))
    assert values["p[0->1]"] == pytest.approx(0.1)
    assert "variance" in values


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.NAMES)
def test_each_family_has_random_starts(name):
    table = cases.drawn_table(name, 120)
    data = jh.design(table, target=list(cases.case(name, 0).columns), inputs="z")
    assert_starts_are_those_of_fit(
        jh.build_model(data, regimes=2, **cases.case(name, 0).options), data
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", list(islice(pairs.covering_cases(), 12)), ids=pairs.name_of)
def test_pairs_of_features_have_random_starts_that_align(case):
    model, data = pairs.built(case, pairs.table_for(case))
    assert_starts_are_those_of_fit(model, data)
    start = jh.random_start(model, data, key=KEY)
    aligned = eqx.filter_jit(jh.align)(start, model)
    assert_allclose(flatten(aligned), flatten(jh.align(start, model)), atol=1e-12)


def test_data_that_allow_no_start_give_nan_and_wrong_shapes_an_error():
    model = jh.Switching([jh.Gaussian(0.0), jh.Gaussian(1.0)])
    start = jax.jit(lambda y: jh.random_start(model, jh.design(y), key=KEY))
    assert np.isnan(jh.params(start(np.full(20, np.nan)))["intercept[0]"])
    assert np.isfinite(flatten(start(np.arange(20.0)))).all()
    with pytest.raises(ValueError, match="takes 0 regressor"):
        jh.random_start(model, jh.design(np.arange(20.0), lags=1), key=KEY)


def test_restarts_reach_the_published_optimum_from_a_useless_model_in_a_batch():
    """Zucchini and MacDonald (2009) give 342.3183 for two regimes of the earthquakes."""
    counts = jh.datasets.load("earthquakes").to_numpy(float)
    model = jh.Switching([jh.Poisson(1.0), jh.Poisson(1.0)])

    def run(counts, key):
        return jh.estimate(model, jh.design(counts), restarts=3, key=key).loss * len(counts)

    # A stationary chain of two regimes is reversible, so the series has the same optimum backwards.
    samples, keys = np.stack([counts, counts[::-1]]), jax.random.split(KEY, 3)
    found = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(samples, keys)
    assert_allclose(found, np.full((2, 3), 342.3183), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["likelihood", "least_squares", "log_det"])
def test_restarts_report_in_the_users_units(criterion):
    rng = np.random.default_rng(0)
    data = jh.design([1e4, -3] + [300, 0.01] * rng.normal(size=(60, 2)), lags=1)
    found = jh.estimate(jh.build_model(data), data, restarts=2, criterion=criterion)
    x = np.c_[data.regressors, np.ones(59)]
    errors = data.targets - x @ np.linalg.lstsq(x, data.targets)[0]
    log_det = np.linalg.slogdet(errors.T @ errors / 59)[1]
    expected = {"least_squares": np.square(errors).sum() / 59, "log_det": log_det}
    assert found.loss == pytest.approx(expected.get(criterion, 1 + np.log(2 * np.pi) + log_det / 2))
    assert found.trace[found.iterations] == pytest.approx(found.loss)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, "auto"])
def test_derivatives_pass_through_a_batch_of_restarts(prior):
    model, y = jh.Switching(jh.Gaussian(0.0)), np.random.default_rng(0).normal(size=(3, 40))

    def mean(y):
        found = jh.estimate(model, jh.design(y), restarts=2, prior=prior).model
        return jh.params(jh.align(found, model))["intercept"]

    inside, outside = jax.vmap(jax.grad(mean))(y), jax.grad(lambda y: jax.vmap(mean)(y).sum())(y)
    assert_allclose(inside, outside, rtol=1e-6)
    assert_allclose(inside, 1 / 40, rtol=0.05 if prior else 1e-4)


def halvings(x):
    return jax.lax.while_loop(
        lambda each: each[0] > 1, lambda each: (each[0] / 2, each[1] + 1), (x, 0)
    )[1]


def test_on_a_cpu_the_members_of_a_batch_run_side_by_side_and_none_waits(monkeypatch):
    monkeypatch.setattr(host, "cores", lambda: 2)
    both, steps = threading.Barrier(2, timeout=30), []

    def loop(x):
        def step(x):
            jax.debug.callback(lambda: steps.append(1))
            return x / 2

        x = jax.pure_callback(lambda x: (both.wait(), x)[1], x, x)
        return jax.lax.while_loop(lambda x: x > 1, step, x)

    found = jax.jit(jax.vmap(lambda x: host.each_on_its_own(loop, x)))(np.float32([3, 768]))
    assert_array_equal(found, [0.75, 0.75])
    assert len(steps) == 2 + 10


def test_on_an_accelerator_a_batch_stays_one(monkeypatch):
    monkeypatch.setattr(host, "platform", lambda: "gpu")
    batch = jax.vmap(lambda x: host.each_on_its_own(halvings, x))
    assert "callback" not in str(jax.make_jaxpr(batch)(np.ones(2)))
    assert_array_equal(batch(np.array([4.0, 1024])), [2, 10])


@pytest.mark.slow
def test_several_batches_in_one_program_do_not_wait_for_each_other():
    """Their callbacks occupy all the threads of the device, which their large products would need."""

    def powers(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.tanh(x @ x), x)

    def several(batch):
        return lambda x: [batch(jnp.sin(i * x) @ x) for i in range(1, 2 * host.cores() + 2)]

    x = np.random.default_rng(0).normal(size=(2, 300, 300)) / 20
    found = jax.jit(several(jax.vmap(lambda x: host.each_on_its_own(powers, x))))(x)
    assert_allclose(found, several(jax.vmap(powers))(x), atol=1e-9)


def test_a_loop_may_close_over_what_is_batched():
    def scaled(factor):
        return host.each_on_its_own(lambda x: halvings(factor * x), jnp.array(4.0))

    assert_array_equal(jax.vmap(scaled)(np.array([1.0, 8])), [2, 5])


def test_a_window_at_a_traced_row_is_that_slice():
    y = np.abs(switching_series()) + 1
    y[12] = np.nan
    data = jh.design([y[:20], y[20:40]], lags=1, transform="log")
    starts = np.array([0, 9, 15, 28, 99, -1])
    windows = jax.jit(jax.vmap(lambda start: data.window(start, 10)))(starts)
    for i, start in enumerate(starts.clip(0, 28)):
        expected = jax.tree.leaves(data[start : start + 10])
        jax.tree.map(assert_array_equal, jax.tree.leaves(member(windows, i)), expected)
    assert data.window(15, 10).index.equals(data.index[15:25])
    for start, length, name in (29, 10, "start"), (0, 39, "length"):
        with pytest.raises(ValueError, match=name):
            data.window(start, length)


@pytest.mark.parametrize("restarts", [0, 2])
def test_a_design_with_other_lags_than_the_models_is_refused_with_the_cause(restarts):
    model = jh.Switching([jh.Gaussian(jh.Linear([0.5, 0.1]), v) for v in (1.0, 2.0)], lags=2)
    with pytest.raises(ValueError, match=r"takes 2 regressor.*have 1"):
        jh.estimate(model, jh.design(np.arange(20.0), lags=1), restarts=restarts)
