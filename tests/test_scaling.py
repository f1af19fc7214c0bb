"""Accelerator paths, many devices, and checkpoints."""

import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import cache
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import optimistix as optx
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm import chain
from jaxhmm.estimators import driver
from jaxhmm.estimators.checkpoint import Checkpoint, digest
from jaxhmm.estimators.methods import METHODS
from jaxhmm.estimators.task import Task
from jaxhmm.fitting import Settings
from jaxhmm.models.values import evolve
from tests import worker
from tests.examples import fit_series, switching_fit, switching_series
from tests.published import MACRO, QUAKES
from tests.test_chain import problem as chain_problem
from tests.test_published import problem as published_problem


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


def test_a_fit_can_choose_the_parallel_filter():
    assert fit_series(
        switching_series(), parallel=True, restarts=2
    ).log_likelihood == pytest.approx(switching_fit().log_likelihood)


def test_vmapped_batches_equal_threads():
    y = switching_series()
    assert_allclose(
        fit_series(y, batch=3).restarts["criterion"], fit_series(y).restarts["criterion"], rtol=1e-8
    )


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


@pytest.mark.parametrize("name", ["bfgs", "adam", "em", "online_em", "recursive", "anneal", "lm"])
def test_the_steps_lower_for_cuda_and_tpu(name):
    data = jh.design(switching_series(), lags=1)
    options = (
        {"hidden": 2}
        if name in ("anneal", "lm")
        else {"regimes": 2, "hidden": 2 * (name == "bfgs")}
    )
    task = Task.of(jh.build_model(data, **options), data)
    starts = jax.tree.map(lambda *arrays: np.stack(arrays), *task.starts(2, 0))
    arrays, constants = eqx.partition(evolve(task.problem, parallel=True), eqx.is_array)
    step = jax.jit(
        lambda arrays, starts: driver.run_batch(
            METHODS[name], eqx.combine(arrays, constants), starts, 5
        )
    )
    # CUDA's QR lowers like the rest, but JAX does not promise that it can be serialised.
    unpromised = [jax.export.DisabledSafetyCheck.custom_call("cusolver_ormqr_ffi")]
    text = jax.export.export(step, platforms=("cuda", "tpu"), disabled_checks=unpromised)(
        arrays, starts
    ).mlir_module()
    assert "f32" in text
    assert "f64" not in text
    assert "callback" not in text


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "tests.worker", *map(str, arguments)]
    direct = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    return subprocess.Popen(
        command,
        cwd=Path(__file__).parents[1],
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
        count, studies = json.loads(output.partition("RESULT")[2].splitlines()[0])
        assert count == devices
        for actual, expected in zip(studies, one_device(), strict=True):
            assert_allclose(actual, expected, rtol=1e-9)


one_device = cache(worker.studies)


def test_several_devices_give_the_result_of_one():
    assert_same_as_one_device([launch("devices", JAX_NUM_CPU_DEVICES="3")], 3)


def test_two_processes_give_the_result_of_one():
    # The processes' collectives meet at the address of the host's name, which must be loopback.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_same_as_one_device([launch("host", port, rank) for rank in (0, 1)], 2)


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


def test_a_checkpoint_from_another_run_is_refused(tmp_path):
    y, path = switching_series(), tmp_path / "checkpoint"
    first = fit_series(y, checkpoint=path)
    assert_frame_equal(fit_series(y, checkpoint=path).traces, first.traces, check_exact=True)
    with pytest.raises(ValueError, match="other seed"):
        fit_series(y, checkpoint=path, seed=1)
    with pytest.raises(ValueError, match="other data"):
        fit_series(y[1:], checkpoint=path)
    path.write_text("someone's notes")
    with pytest.raises(ValueError, match="cannot serve as a checkpoint"):
        fit_series(y, checkpoint=path)
    assert path.read_text() == "someone's notes"


@pytest.mark.parametrize(
    "make",
    [
        optax.adam,
        lambda value: [jh.estimators.BFGS(tolerance=value)],
        lambda value: optx.BFGS(rtol=value, atol=0),
        lambda value: jh.Switching([jh.Poisson(1), jh.Poisson(2)], initial=[value, 1 - value]),
        lambda value: eqx.nn.MLP(
            1, 1, 2, 1, jax.nn.relu if value > 0.1 else jax.nn.elu, key=jax.random.key(0)
        ),
        lambda value: jax.tree_util.Partial(
            np.add, np.full(2000, 1.0) + value * (np.arange(2000) == 999)
        ),
    ],
)
def test_a_digest_follows_the_value_and_not_the_object(make):
    assert digest(make(0.1)) == digest(make(0.1)) != digest(make(0.2))


def test_a_version_1_checkpoint_opens_whole(tmp_path):
    """It holds both starts of this fit, from another process."""
    path = shutil.copy(Path(__file__).parent / "saved/v1/checkpoint.sqlite", tmp_path)
    data = jh.design(jh.datasets.load("earthquakes"))
    model = jh.Switching([jh.Poisson(1), jh.Poisson(1)], [[0.5, 0.5], [0.5, 0.5]])
    method = jh.estimators.BFGS(max_iterations=200)
    with closing(sqlite3.connect(path)) as file:
        keys = [key for [key] in file.execute("SELECT key FROM outcomes")]
    result = jh.fit(model, data, method=method, restarts=2, checkpoint=path)
    assert result.log_likelihood == pytest.approx(QUAKES[2, "stationary"], abs=1e-3)
    settings = Settings.of(method=method, restarts=2)._asdict()
    outcomes = Checkpoint(path, model=model, data=data, **settings).read(keys)
    assert_allclose([-len(data) * each.loss for each in outcomes], result.restarts["criterion"])
