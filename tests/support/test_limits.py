"""A size that is mistyped is refused at once, and by name."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import jaxhmm as jh
from jaxhmm.forecasting.paths import Simulator
from jaxhmm.support import limits
from tests.examples import switching_fit, switching_model, switching_series

Y = switching_series()
DATA = jh.design(Y, lags=2)
TYPO = pd.to_datetime(["2021-03-01 10:00:00", "2021-03-01 10:00:01", "2201-03-01 10:00:02"])
HUGE = 10**12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jh.design(Y, lags=HUGE), "limit of 100,000 lags"),
        (
            lambda: jh.design(pd.DataFrame({"y": Y, "x": Y}), inputs={"x": range(HUGE)}),
            "100,000 lags",
        ),
        (lambda: jh.design(pd.Series(Y[:3], TYPO), freq="s"), "widest gap is from 2021.* to 2201"),
        (lambda: jh.design(pd.Series(Y[:3], TYPO.to_period("s")), freq="s"), "widest gap"),
        (lambda: jh.design(pd.Series(Y[:3], [1, 2, HUGE]), freq=1), "widest gap"),
        (lambda: jh.build_model(DATA, hidden=100_000), "100,000 units is beyond the limit"),
        (lambda: jh.build_model(DATA, hidden=2, depth=10**8), "depth=100000000 is beyond"),
        (lambda: jh.fit(jh.build_model(DATA, hidden=10_000), DATA), "40002 free parameters"),
        (
            lambda: jh.fit(jh.build_model(DATA), DATA, restarts=10**6),
            "restarts=.* limit of 100,000",
        ),
        (
            lambda: jh.fit(jh.build_model(DATA), DATA, max_iterations=HUGE),
            "max_iterations=.* limit",
        ),
        (lambda: jh.select(DATA, hidden=range(HUGE)), "hidden holds more than"),
        (lambda: switching_fit().forecast(10**6), "steps=.* limit of 100,000"),
        (lambda: switching_fit().forecast(2, samples=10**7), "samples=.* limit of 1,000,000"),
        (lambda: switching_fit().forecast(10**5, samples=10**6), "GiB"),
        (lambda: switching_fit().predict(horizon=10**6), "horizon=.* limit of 100,000"),
        (lambda: switching_fit().evaluate(horizon=2, paths=10**8), "paths=.* limit"),
        (lambda: switching_fit().impulse_response(10**6), "steps=.* limit"),
        (lambda: switching_fit().bootstrap(10**6), "replicates=.* limit"),
        (lambda: switching_fit().posterior(draws=10**7), "draws=.* limit"),
        (lambda: switching_fit().posterior("nuts", chains=10**4), "chains=.* limit"),
        (lambda: switching_fit().posterior("nuts", warmup=10**7), "warmup=.* limit"),
        (lambda: jh.simulate(switching_model(), 10**9, key=jax.random.key(0)), "steps=.* limit"),
        (lambda: jh.autofit(Y, horizon=10**6), "horizon=.* limit"),
        (lambda: jh.fit_direct(Y, horizon=2, regimes=65), "regimes=65 .* limit of 64"),
        (lambda: jh.fit_direct(Y, horizon=2, lags=10**5), "lags=.* limit of 10,000"),
        (lambda: jh.fit_direct(Y, horizon=2, members=10**4), "members=.* limit"),
        (lambda: jh.fit_direct(Y, horizon=2, hidden=10**5), "hidden=.* limit"),
        (lambda: jh.fit_direct(Y, horizon=2, hidden=range(1, HUGE)), "limit of 1,000 layers"),
        (lambda: jh.fit_direct(Y, horizon=2, hidden=10**4, members=1000), "GiB.*fewer members"),
        (lambda: switching_fit().predict(exceed=range(HUGE)), "exceed asks for more than"),
    ],
)
def test_absurd_sizes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_manual_states_each_limit(request):
    lines = (request.config.rootpath / "docs" / "saving.md").read_text().splitlines()
    for name, most in limits.LIMITS.items():
        assert any(f"`{name}`" in line and f"| {most:,} |" in line for line in lines), name


def test_a_horizon_beyond_the_data_is_not_simulated(monkeypatch):
    run, steps = Simulator.run, []
    monkeypatch.setattr(Simulator, "run", lambda *a: steps.append(a[3]) or run(*a))
    result = jh.apply(switching_model(), jh.design(Y[:20], lags=1))
    assert result.predict(horizon=1000, paths=8)["mean"].isna().all()
    assert max(steps) < 20


def test_a_panels_forecast_takes_memory_in_proportion_to_its_steps():
    values = 50 + np.random.default_rng(0).normal(size=(3, 30))
    table = pd.DataFrame({"shop": np.arange(3).repeat(30), "y": values.ravel()})
    result = jh.autofit(table, target="y", by="shop")

    def peak(steps):
        tracemalloc.start()
        try:
            assert result.forecast(steps, samples=2).notna().all(axis=None)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4000) < 5 * peak(1000)
    assert result.predict(horizon=10**5)["mean"].isna().all()


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 2**29}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 2**29}),
        ("5:cpu:/\n4:memory:/docker/f00\n0::/", {"memory/memory.limit_in_bytes": 2**29}),
    ],
)
def test_a_containers_limit_counts(groups, files, tmp_path, monkeypatch):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    read = limits.container_memory
    assert read(tmp_path / "elsewhere") == float("inf")
    monkeypatch.setattr(limits, "container_memory", lambda: read(tmp_path))
    with pytest.raises(ValueError, match=r"1\.0 GiB of memory, and there are 0\.5"):
        limits.require_memory(2**27, "This", "")
