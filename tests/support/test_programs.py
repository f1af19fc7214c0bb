"""How many programs a job compiles, and the programs that are kept on disk. Nothing here is timed."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import optimistix
import pytest

import jaxhmm as jh
from jaxhmm.support import cache, compiling, messages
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


def in_a_new_process(code):
    script = f"{PRELUDE}{code}\nprint(json.dumps(counts))"
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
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
    job = f"""
jh.keep_compilations({str(tmp_path / "kept")!r})
data = jh.design(switching_series(), lags=1)
result = jh.fit(jh.build_model(data, regimes=2), data, method=["em", "bfgs"], restarts=2)
table = result.forecast(3, quantiles=0.9)
count("backend_compile")
counts.append(table.to_numpy().tolist())
"""
    with ThreadPoolExecutor(2) as pool:  # Two writers at once.
        first, _ = pool.map(in_a_new_process, [job] * 2)
    assert first[0] > 0
    assert in_a_new_process(job) == [0, first[1]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A place for whole programs, with none in memory."""
    monkeypatch.setattr(cache, "_folder", tmp_path)
    monkeypatch.setattr(compiling, "PROGRAMS", cache.RecentlyUsed(2))
    return tmp_path


def likelihood(family=jh.Gaussian):
    compiling.PROGRAMS.cache_clear()
    return jh.apply(jh.Switching(family(0.5)), jh.design([0.0, 1.0])).log_likelihood


def test_a_damaged_program_is_replaced(compilations, folder):
    expected = likelihood()
    [path] = folder.glob("*.program")
    whole = path.read_bytes()
    for damaged in b"", whole[:-9], whole[:99] + b"x" + whole[100:]:
        path.write_bytes(damaged)
        assert likelihood() == expected
    compilations.clear()
    assert likelihood() == expected
    assert not compilations


def test_no_program_serves_other_code_another_version_or_other_settings(folder, monkeypatch):
    class Gaussian(jh.Gaussian):
        def log_density(self, output, targets):
            return super().log_density(output, targets) - 1

    assert likelihood(Gaussian) == pytest.approx(likelihood() - 2)
    assert len(list(folder.iterdir())) == 1
    with jax.default_matmul_precision("highest"):
        likelihood()
    monkeypatch.setattr(cache, "_environment", lambda: "another source")
    likelihood()
    assert len(list(folder.iterdir())) == 3


@pytest.mark.slow
def test_a_process_that_is_open_during_an_upgrade_keeps_no_old_program(tmp_path):
    shutil.copytree(Path(jh.__file__).parent, tmp_path / "jaxhmm")
    script = """
import sys, pathlib, jaxhmm as jh
jh.keep_compilations("kept")
if sys.argv[1:]:
    path = pathlib.Path("jaxhmm/models/families/counts.py")
    more = "\\nold = Poisson.log_density\\nPoisson.log_density = lambda *given: old(*given) - 1\\n"
    path.write_text(path.read_text() + more)
print(jh.apply(jh.Switching(jh.Poisson(1.0)), jh.design([0, 1, 1])).log_likelihood)
"""
    found = [
        float(subprocess.check_output([sys.executable, "-c", script, *words], cwd=tmp_path))
        for words in (["upgrade"], [])
    ]
    assert found == pytest.approx([-3, -6])


def test_no_program_serves_another_processor_host_or_loaded_dependency(folder, monkeypatch):
    likelihood()
    monkeypatch.setattr(optimistix, "__version__", "0.0.1")
    likelihood()
    monkeypatch.setattr(cache, "_processor", cache._processor.__wrapped__)
    for model in "Intel64 Family 6 Model 85", "AMD64 Family 25 Model 33":
        with monkeypatch.context() as patch:
            windows = SimpleNamespace(platform="win32", version=sys.version, modules=sys.modules)
            patch.setattr(cache, "sys", windows)
            patch.setattr(cache.platform, "processor", lambda model=model: model)
            likelihood()
    assert len(list(folder.iterdir())) == 4

    here, device = cache._environment(), jax.local_devices()[0]
    other = SimpleNamespace(id=2048, device_kind=device.device_kind, client=device.client)
    monkeypatch.setattr(jax, "local_devices", lambda: [other])
    assert cache._environment() != here


def test_the_count_of_compilations_includes_a_program_that_is_on_disk(folder, request):
    likelihood()
    compilations = request.getfixturevalue("compilations")
    likelihood()
    assert compilations


def test_the_folder_and_the_memory_have_limits(folder, monkeypatch):
    likelihood()
    [first] = folder.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 1.9 * first.stat().st_size)
    likelihood(jh.Poisson)
    assert len(list(folder.iterdir())) == 1
    assert not first.exists()

    recent, made = cache.RecentlyUsed(2), []
    for key in "abacab":
        recent.get(key, lambda key=key: made.append(key))
    assert made == list("abcb")


@pytest.mark.slow
def test_jaxs_switches_reach_these_programs_too(tmp_path):
    before, after, kept = in_a_new_process(f"""
import os
jax.config.update("jax_enable_compilation_cache", False)
jh.keep_compilations({str(tmp_path)!r})
class Shifted(jh.Gaussian):
    def log_density(self, output, targets):
        return super().log_density(output, targets) - shift
for shift in 0, 1:
    jax.clear_caches()
    counts.append(jh.apply(jh.Switching(Shifted(0.5)), jh.design([0.0, 1.0])).log_likelihood)
jh.apply(jh.Switching(jh.Gaussian(0.5)), jh.design([0.0, 1.0])).log_likelihood
counts.append(os.listdir({str(tmp_path)!r}))
""")
    assert after == pytest.approx(before - 2)
    assert not kept


def test_a_folder_that_others_can_write_to_holds_no_whole_programs(tmp_path):
    tmp_path.chmod(0o777)
    assert not cache._is_private(tmp_path)
    tmp_path.chmod(0o755)
    assert cache._is_private(tmp_path)


def test_without_modes_only_a_folder_in_the_users_home_is_private(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "me")
    assert cache._is_private(tmp_path / "me" / "kept")
    assert not cache._is_private(tmp_path / "public")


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
