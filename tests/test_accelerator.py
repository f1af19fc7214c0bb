"""What `benchmarks.accelerator` does on hardware that the tests lack, with made-up times."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from benchmarks import accelerator
from benchmarks.accelerator import Place, Timing, host


class Device(NamedTuple):
    platform: str = "gpu"
    device_kind: str = "Some GPU"


@pytest.fixture
def clock(monkeypatch):
    """Compiling takes 2 s. A start takes 0.1 s on the CPU, and 0.001 s on a GPU too small for annealing."""
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)

    def timing(job, place, starts):
        is_cpu = place.device.platform == "cpu"
        if job is accelerator.annealed and starts > 1 and not is_cpu:
            return None
        warm = starts * (0.1 if is_cpu else 0.001)
        clock.now += 2 + 2 * warm
        return Timing(starts, 2 + warm, warm, 0)

    monkeypatch.setattr(accelerator, "time", clock)
    monkeypatch.setattr(accelerator, "timing", timing)
    monkeypatch.setattr(accelerator, "checks", lambda place: [["`fit`", "1e-09", "1e-04"]])
    monkeypatch.setattr(accelerator, "find_spec", lambda name: None)
    for inputs in ("series", "laser", "em_inputs"):
        monkeypatch.setattr(accelerator, inputs, lambda *_: None)
    return clock


def test_a_run_keeps_to_its_budget_and_shows_what_it_left_out(clock):
    setting, checks, times = accelerator.report(Place(Device(), "float64"), 200)
    assert clock.now <= 200
    assert "Some GPU" in setting
    assert "1e-09" in checks
    assert "| `fit` | 64 | 2.06 s | 64 ms | 0.246 | 0.01 |" in times
    assert "| `fit` | 4,096 | 6.1 s | 4.1 s | left out | left out |" in times
    assert "| Annealing | 4,096 | left out | left out | left out | left out |" in times


def test_a_cpu_alone_says_so_and_shows_no_check(clock):
    setting, times = accelerator.report(host(), 200)
    assert "no GPU or TPU was checked or timed" in setting
    assert times.startswith("| Job | Starts | Cold | Warm |\n")


@pytest.mark.parametrize(
    ("found", "share"), [([0, 0, 0, 0.2], 1), ([0, 0, 0.2, 0.2], 0.75), ([0, 0, 0, np.nan], 0.75)]
)
def test_a_difference_ends_the_run(found, share):
    with pytest.raises(SystemExit, match="FAILED: fit differs"):
        accelerator.require_close("fit", found, np.zeros(4), 0.1, share)
