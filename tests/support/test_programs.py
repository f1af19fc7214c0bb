"""How many programs a job compiles, and what it imports. Nothing here is timed."""

import ast
import gzip
import inspect
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import jaxhmm as jh
from jaxhmm.support import messages
from tests.examples import switching_model, switching_series

PRELUDE = """
import json, warnings, jax, numpy as np, pandas as pd, jaxhmm as jh
from tests.examples import switching_series
warnings.simplefilter("ignore")
events, counts = [], []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
def count(kind="backend_compile"):
    counts.append(sum(kind in name for name in events))
    events.clear()
"""


def in_a_new_process(code, **variables):
    """It keeps no program, unless it is given a cache folder."""
    script = f"{PRELUDE}{code}\nprint(json.dumps(counts))"
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= variables or {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))


@pytest.mark.slow
def test_a_first_fit_and_a_first_forecast_compile_few_programs():
    fit, forecast = in_a_new_process("""
data = jh.design(switching_series(), lags=1)
result = jh.fit(jh.build_model(data, regimes=2), data, prior="auto")
count()
result.forecast(12, quantiles=(0.05, 0.95))
count()
""")
    assert 1 <= fit <= 3
    assert 1 <= forecast <= 2


@pytest.mark.slow
def test_a_first_autofit_and_its_forecast_compile_nothing():
    [programs] = in_a_new_process("""
t, noise = np.arange(144), np.random.default_rng(0).normal(0, 0.03, 144)
y = np.exp(5 + t / 100 + np.sin(t * np.pi / 6) / 5 + noise.cumsum())
jh.autofit(pd.Series(y, pd.period_range("2000-01", periods=144, freq="M"))).forecast(12, quantiles=0.9)
count()
assert not {"optax", "optimistix", "matplotlib"} & set(__import__("sys").modules)
""")
    assert programs == 0


def test_other_steps_samples_quantiles_and_scales_compile_nothing(compilations):
    y = 20 + switching_series()
    result = jh.apply(switching_model(), jh.design(y - 20, lags=1))
    result.forecast(3)
    compilations.clear()
    result.forecast(300, quantiles=(0.1, 0.5, 0.9), paths=100)
    result.forecast(5, samples=33, exceed=1, regimes=True)
    shrinking = jh.Switching([jh.Gaussian(jh.Linear([0.1]), v) for v in (0.01, 0.02)], lags=1)
    jh.apply(shrinking, jh.design(y, lags=1, transform="log", difference=[1, 12])).forecast(4)
    assert not compilations


def test_a_forecast_past_the_padding_is_the_chains_own():
    result = jh.apply(
        jh.Switching([jh.Poisson(2), jh.Poisson(9)], [[0.999, 0.001], [0.002, 0.998]]),
        jh.design([9, 11, 8]),
    )
    now, steps = result.regimes().iloc[-1].to_numpy(), [1, 253, 254, 255, 509, 600]
    expected = [now @ np.linalg.matrix_power(result.transition, step) @ [2, 9] for step in steps]
    np.testing.assert_allclose(result.forecast(600)["mean"].iloc[np.array(steps) - 1], expected)


@pytest.mark.slow
def test_a_second_process_traces_nothing_and_gets_the_same_answer(tmp_path):
    job = """
settings = dict(jax.config.values)
data = jh.design(switching_series() + 1234.5, lags=1)
result = jh.fit(jh.build_model(data, regimes=2), data, method=["em", "bfgs"], restarts=2)
table = result.forecast(3, quantiles=0.9)
count()
counts += [table.to_numpy().tolist(), "optimistix" in __import__("sys").modules]
assert settings.items() <= jax.config.values.items()
"""
    run = partial(in_a_new_process, XDG_CACHE_HOME=str(tmp_path), HOME=str(tmp_path))
    with ThreadPoolExecutor(2) as pool:  # Two writers at once.
        first, _ = pool.map(run, [job] * 2)
    assert first[0] > 0
    assert run(job) == [0, first[1], False]
    kept = b"".join(gzip.decompress(path.read_bytes()) for path in tmp_path.rglob("*.program"))
    assert kept
    assert not any(value.tobytes() in kept for value in np.asarray(switching_series() + 1234.5))


def test_importing_loads_only_what_is_used():
    script = """
import gc, sys, jaxhmm as jh
assert set(jh.__all__) <= set(dir(jh)) and not hasattr(jh, "fitt")
assert not {"numpy", "jax"} & set(sys.modules) and "jaxhmm.support.sources" in sys.modules
gc.freeze()
jh.FitWarning
assert gc.isenabled() and gc.get_freeze_count() and "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_each_public_name_is_the_one_that_a_type_checker_sees():
    [block, _] = [n for n in ast.parse(inspect.getsource(jh)).body if isinstance(n, ast.If)]
    seen, starred = {}, {}
    exec(ast.unparse(ast.Module(block.body, [])), seen)
    exec("from jaxhmm import *", starred)
    assert seen == starred


def test_a_long_wait_says_what_is_happening_only_in_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(messages, "DELAY", 0.01)
    monkeypatch.setattr(messages, "TICK", 0.02)

    def shown():
        with (
            messages.waiting("forecasting"),
            messages.waiting("inner"),
            messages.doing("compiling"),
        ):
            time.sleep(0.35)
        return capsys.readouterr().err

    assert shown() == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "forecasting: 00:00, compiling" in (text := shown())
    assert "inner" not in text
