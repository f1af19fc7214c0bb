import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

import jaxhmm as jh
from jaxhmm import cli
from jaxhmm.support import cache

SCRIPT = """
import sys, jax, jaxhmm as jh
assert jax.config.jax_compilation_cache_dir is None
jax.jit(lambda x: x + 1)(1.0)  # JAX has now settled on keeping nothing.
jh.keep_compilations(sys.argv[1])
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jax.jit(lambda x: x * 3)(1.0)
"""


@pytest.mark.slow
def test_one_call_keeps_programs_for_the_next_process(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "new" / "folder")]
    outputs = [subprocess.check_output(command, text=True) for _ in range(2)]
    assert ["cache_hits" in output for output in outputs] == [False, True]


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """JAX's settings as these two modules see them, so that the tests' own cache stays as it is."""
    values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    stand_in = SimpleNamespace(config=SimpleNamespace(values=values, update=values.__setitem__))
    assert set(values) <= set(jax.config.values)
    monkeypatch.setattr(cache, "jax", stand_in)
    monkeypatch.setattr(cli, "jax", stand_in)
    monkeypatch.setattr(cache, "_folder", cache._folder)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return values


def test_only_the_default_folder_is_cut_back_and_it_keeps_the_latest(
    settings, tmp_path, monkeypatch
):
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    (folder := tmp_path / "jaxhmm").mkdir()
    times = {"read-cache": (9, 1), "old-cache": (2, 2), "new-cache": (3, 3), "notes": (0, 0)}
    for name, read_and_written in times.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, read_and_written)
    jh.keep_compilations(folder)
    assert set(os.listdir(folder)) == set(times)
    settings["jax_compilation_cache_dir"] = None
    cli._keep_compilations()
    assert set(os.listdir(folder)) == set(times) - {"old-cache"}


def test_the_command_can_keep_nothing(settings, tmp_path):
    settings["jax_enable_compilation_cache"] = False
    cli._keep_compilations()
    assert not os.listdir(tmp_path)


def test_a_repair_spares_the_entries_of_other_programs(settings, tmp_path):
    settings["jax_compilation_cache_dir"] = str(tmp_path)
    for name in "jit_f-cut-cache", "jit_fg-sound-cache", "whole.program":
        (tmp_path / name).touch()
    assert not cache.removed_damaged_entry("Another warning about 'jit_f'")
    assert cache.removed_damaged_entry(cache.UNREADABLE.replace("(.*?)", "jit_f"))
    assert set(os.listdir(tmp_path)) == {"jit_fg-sound-cache", "whole.program"}
