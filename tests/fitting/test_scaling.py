"""Accelerator paths, many devices, and a run that is killed."""

import json
import os
import re
import socket
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm import chain
from jaxhmm.fitting import runner as driver
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.fitting.estimators import METHODS
from jaxhmm.fitting.estimators.em import ExtrapolatedEM
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.runner import TracedEstimator, run_batch
from jaxhmm.fitting.stages import draw_starts
from jaxhmm.models.values import evolve
from tests import worker
from tests.chain.test_chain import problem as chain_problem
from tests.examples import fit_series, switching_fit, switching_series
from tests.fitting.test_published import problem as published_problem
from tests.published import MACRO, QUAKES


@pytest.mark.parametrize(("varying", "zeros"), [(False, False), (True, True)])
def test_the_parallel_filter_equals_the_sequential_one(varying, zeros, x64):
    arrays = chain_problem(0, time=21, varying=varying, zeros=zeros, spread=300.0 if zeros else 2.0)
    options = {"first": np.isin(np.arange(21), [5, 6]), "arithmetic": "log" if zeros else "scaled"}

    def everything(parallel):
        gradient = jax.grad(
            lambda *a: chain.log_likelihood(*a, parallel=parallel, **options), (0, 1, 2)
        )
        return jax.tree.leaves(
            [chain.filter(*arrays, parallel=parallel, **options), gradient(*arrays)]
        )

    for actual, expected in zip(everything(True), everything(False), strict=True):
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


def calls_to(name, monkeypatch):
    """A list that gets the arguments of each call of the driver's function `name`."""
    calls, function = [], getattr(driver, name)
    monkeypatch.setattr(driver, name, lambda *given: (calls.append(given), function(*given))[1])
    return calls


def test_a_fit_can_choose_the_parallel_filter(monkeypatch):
    expected, calls = switching_fit().log_likelihood, calls_to("run_one", monkeypatch)
    for parallel in (False, True):
        result = fit_series(switching_series(), parallel=parallel or None, restarts=2)
        assert result.log_likelihood == pytest.approx(expected)
        start, _, problem = calls[-1]
        with jax.enable_x64(True):
            program = jax.make_jaxpr(lambda p, theta: p.loss(theta))(problem, start.theta)
        longest = max(map(int, re.findall(r"length=(\d+)", str(program))))
        assert longest < 20 if parallel else longest == problem.rows.length


def test_vmapped_batches_equal_threads(monkeypatch):
    threads, calls = switching_fit(), calls_to("run_sharded", monkeypatch)
    batched = fit_series(switching_series(), batch=3)
    assert [len(starts.theta) for _, _, starts, *_ in calls] == [3, 3, 3]
    with jax.enable_x64(True):
        program, *_ = eqx.filter_make_jaxpr(run_batch)(*calls[0][:3])
    assert "f64[3,256,2]" in str(program)  # The log-densities of three starts at once.
    # All starts end at one optimum, so only their beginnings tell them apart.
    assert threads.traces.iloc[0].is_unique
    assert_allclose(batched.traces.iloc[:3], threads.traces.iloc[:3], rtol=1e-8)
    assert_allclose(batched.restarts["criterion"], threads.restarts["criterion"], rtol=1e-8)


@pytest.mark.parametrize("name", ["earthquakes", "fedfunds_ar1", "hamilton_ar1_switch"])
def test_float32_reaches_the_same_optimum(name):
    if name == "earthquakes":
        data = jh.design(jh.datasets.load(name))
        model, best = jh.build_model(data, regimes=3, family="poisson"), QUAKES[3, "stationary"]
    else:
        (model, data), best = published_problem(name), MACRO[name]["best_known"]
    result = jh.fit(model, data, precision="float32", restarts=16)
    assert result.converged
    assert result.log_likelihood == pytest.approx(best, abs=0.01)
    assert abs(result.restarts["criterion"].max() - result.log_likelihood) > 1e-9  # It was float32.


def assert_lowers_for_accelerators(function, *arguments):
    # CUDA's QR lowers like the rest, but JAX does not promise that it can be serialised.
    unpromised = [jax.export.DisabledSafetyCheck.custom_call("cusolver_ormqr_ffi")]
    export = jax.export.export(
        jax.jit(function), platforms=("cuda", "tpu"), disabled_checks=unpromised
    )
    text = export(*arguments).mlir_module()
    assert "f32" in text
    assert "f64" not in text
    assert "callback" not in text
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert [each for each in products if "[HIGHEST, HIGHEST]" not in each] == []


@pytest.mark.parametrize(
    "name", ["bfgs", "adam", "em", "forward_em", "online_em", "recursive", "anneal", "lm"]
)
@pytest.mark.slow
def test_the_steps_lower_for_cuda_and_tpu(name):
    data = jh.design(switching_series(), lags=3)  # Fewer would need no matrix product.
    options = (
        {"hidden": 2}
        if name in ("anneal", "lm")
        else {"regimes": 2, "hidden": 2 * (name == "bfgs")}
    )
    problem = Problem.of(jh.build_model(data, **options), data)
    starts = jax.tree.map(lambda *arrays: np.stack(arrays), *draw_starts(problem, 2, 0))
    arrays, constants = eqx.partition(evolve(problem.objective, parallel=True), eqx.is_array)

    def step(arrays, starts):
        return run_batch(
            TracedEstimator.of(METHODS[name], 5), eqx.combine(arrays, constants), starts
        )

    assert_lowers_for_accelerators(step, arrays, starts)


@pytest.mark.slow
def test_a_batch_of_different_series_lowers_for_cuda_and_tpu():
    def prepared(seed):
        data = jh.design(switching_series(seed=seed), lags=3)
        problem = Problem.of(jh.build_model(data, regimes=2), data)
        return evolve(problem.objective, parallel=True), *draw_starts(problem, 1, 0)

    stacks = jax.tree.map(lambda *arrays: np.stack(arrays), prepared(0), prepared(1))
    assert_lowers_for_accelerators(
        partial(run_batch, TracedEstimator.of(ExtrapolatedEM(), 5)), *stacks
    )


@pytest.mark.slow
def test_every_family_lowers_for_cuda_and_tpu():
    rng = np.random.default_rng(0)
    counts, shares = rng.poisson(2, 50).clip(0, 9), rng.uniform(0.1, 0.9, 50)
    columns = dict.fromkeys(["poisson", "negative_binomial", "binomial", "categorical"], counts)
    columns |= dict.fromkeys(["gamma", "lognormal", "beta", "von_mises", "student_t"], shares)
    columns |= {"bernoulli": counts % 2, "gaussian_mixture": shares, "heteroscedastic": shares}
    data = jh.design(pd.DataFrame(columns | {"x": rng.normal(size=50)}), inputs="x")
    model = jh.build_model(
        data,
        regimes=2,
        family={name: name for name in columns},
        trials=9,
        zero_inflated=["poisson", "gamma"],
    )
    assert_lowers_for_accelerators(jax.grad(jh.log_likelihood), model, data)


@pytest.mark.slow
def test_a_model_with_every_memory_lowers_for_cuda_and_tpu():
    data = jh.design(switching_series(), lags=3)
    model = jh.build_model(
        data, regimes=2, garch="gjr", moving_average=2, dwell="negative_binomial"
    )

    def both(model, data):
        return jax.grad(jh.log_likelihood)(model, data), jh.simulate(
            model, 10, key=jax.random.key(0)
        )

    assert_lowers_for_accelerators(both, model, data)


@pytest.mark.slow
def test_the_pure_functions_lower_for_cuda_and_tpu():
    """With a user's module, whose own products ask for no precision."""
    key = jax.random.key(0)
    regimes = [jh.Gaussian(eqx.nn.Linear(1, 1, key=key)), jh.Gaussian(jh.Linear([0.5]))]

    def everything(model, data, arrays):
        criteria = jh.log_likelihood, jh.least_squares, jh.log_det
        return (
            [jax.value_and_grad(criterion)(model, data) for criterion in criteria],
            jh.simulate(model, 10, key=key),
            [each(*arrays) for each in (chain.filter, chain.smooth, chain.viterbi)],
            chain.sample(*arrays, key=key),
        )

    data = jh.design(switching_series(20), lags=1)
    assert_lowers_for_accelerators(
        everything, jh.Switching(regimes, lags=1), data, chain_problem(0)
    )


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "tests.worker", *map(str, arguments)]
    direct = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    return subprocess.Popen(
        command,
        cwd=Path(__file__).parents[2],
        env=direct | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def assert_same_as_one_device(processes, devices):
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        count, studies, trained = json.loads(output.partition("RESULT")[2].splitlines()[0])
        assert count == devices
        for actual, expected in zip(studies, one_device(), strict=True):
            assert_allclose(actual, expected, rtol=1e-9)
        # The networks train in float32, and the devices add up a batch in another order.
        assert_allclose(trained, worker.trained(), rtol=1e-4)
    return outputs


@cache
def one_device():
    with pytest.warns(jh.FitWarning, match="not converged after 5 iterations"):
        return worker.studies()


@pytest.mark.slow
def test_several_devices_give_the_result_of_one_and_a_default_device_is_kept_to():
    [output] = assert_same_as_one_device([launch("devices", JAX_NUM_CPU_DEVICES="3")], 3)
    assert "DEVICES USED [2]" in output


@pytest.mark.slow
def test_two_processes_give_the_result_of_one():
    # The processes' collectives meet at the address of the host's name, which must be loopback.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_same_as_one_device([launch("host", port, rank) for rank in (0, 1)], 2)


@pytest.mark.slow
def test_a_killed_search_resumes_to_the_same_result(tmp_path, monkeypatch):
    with launch("killed", tmp_path / "resumed") as process:
        assert process.wait() == -9
    written, write = [], Checkpoint.write
    monkeypatch.setattr(
        Checkpoint,
        "write",
        lambda self, *rest: (written.append(Path(self.path).name), write(self, *rest)),
    )
    fresh, resumed = worker.search(tmp_path / "fresh"), worker.search(tmp_path / "resumed")
    assert written.count("resumed") == written.count("fresh") - 12
    assert_frame_equal(resumed.history, fresh.history, check_exact=True)
    assert resumed.log_likelihood == fresh.log_likelihood


@pytest.mark.slow
def test_em_runs_in_float32_after_it_has_run_in_float64():
    data = jh.design(switching_series(), lags=1)
    model = jh.build_model(data, regimes=2)
    wide, narrow = (
        jh.fit(model, data, method="em", restarts=2, precision=each)
        for each in ("float64", "float32")
    )
    assert narrow.log_likelihood == pytest.approx(wide.log_likelihood, abs=0.01)
