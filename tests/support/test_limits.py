"""A size that is mistyped is refused at once, and by name."""

import pandas as pd
import pytest

import jaxhmm as jh
from jaxhmm.support import limits
from tests.examples import switching_fit, switching_series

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
        (lambda: jh.fit(jh.build_model(DATA), DATA, restarts=HUGE), "GiB.*Lower restarts"),
        (lambda: jh.fit(jh.build_model(DATA), DATA, max_iterations=HUGE), "GiB.*max_iterations"),
        (lambda: jh.select(DATA, hidden=range(HUGE)), "hidden holds more than"),
        (lambda: switching_fit().forecast(HUGE), "GiB.*fewer steps"),
        (lambda: switching_fit().forecast(2, samples=HUGE), "GiB.*samples"),
        (lambda: switching_fit().predict(horizon=HUGE), "GiB.*shorter horizon"),
        (lambda: switching_fit().predict(horizon=2, paths=HUGE), "GiB.*fewer paths"),
        (lambda: switching_fit().predict(exceed=range(HUGE)), "exceed asks for more than"),
    ],
)
def test_absurd_sizes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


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
