import gc
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from jaxhmm import cli
from jaxhmm.support import cache
from tests.compiling import CACHE, QUICK_FLAGS
from tests.examples import switching_series

ROOT = Path(__file__).parents[1]

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# JAX's own cache serves the tests' own `jit`, and the library keeps its programs beside it.
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
# The processes that tests start keep nothing in the user's home.
os.environ["XDG_CACHE_HOME"] = str(CACHE.parent)
# Tracing makes millions of objects that stay, and the collector would go over them again and again.
gc.set_threshold(100_000, 20, 100)


def pytest_configure(config):
    """The tests trade the speed of the code for that of compiling, unless `FULL_OPTIMISER` is set."""
    if not os.environ.get("FULL_OPTIMISER"):
        os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)


@pytest.fixture
def x64():
    """Float64 for the pure functions, with implicit rank promotion as an error."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def shared():
    """The publishers' data, which are no part of the project. Only their whole absence skips a test."""
    if not (folder := ROOT.parent / "shared").is_dir():
        pytest.skip("the folder `shared` is not beside the checkout")
    return folder / "data"


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one for each program that is new to the process.

    One that was kept whole on disk would raise no event, so none is read from there.
    """
    monkeypatch.setattr(cache, "_choice", False)
    compiled = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield compiled
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(
        {"=level": switching_series(), "x": np.random.default_rng(1).normal(size=250)}
    )
    table.set_axis(pd.date_range("2020", periods=250, name="day")).to_csv("data.csv")

    def run(command):
        try:
            status = cli.main(command.split())
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run
