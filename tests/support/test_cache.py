"""The programs that are kept on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import optimistix
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxhmm as jh
from jaxhmm.support import cache, compiling


@pytest.fixture
def jaxs_cache():
    """A function that moves JAX's own cache, which is off to begin with."""

    def move(folder):
        jax.config.update("jax_compilation_cache_dir", folder)
        compilation_cache.reset_cache()

    before = jax.config.jax_compilation_cache_dir
    move(None)
    yield move
    move(before)


@pytest.fixture
def folder(tmp_path, monkeypatch, jaxs_cache):
    """A place for whole programs, with none in memory."""
    monkeypatch.setattr(cache, "_choice", tmp_path)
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
    assert len(list(folder.iterdir())) == 2
    with jax.default_matmul_precision("highest"):
        likelihood()
    monkeypatch.setattr(cache, "digest_of_source", lambda: "another source")
    likelihood()
    assert len(list(folder.iterdir())) == 4


def test_a_patched_class_neither_gets_nor_spoils_the_librarys_program(folder, monkeypatch):
    expected, plain = likelihood(), jh.Gaussian.log_density
    with monkeypatch.context() as patch:
        patch.setattr(jh.Gaussian, "log_density", lambda *given: plain(*given) - 1)
        assert likelihood() == pytest.approx(expected - 2)
    assert likelihood() == expected


def anew(function, *arguments):
    """As in a new process."""
    compiling.PROGRAMS.cache_clear()
    return compiling.Compiled(function)(*map(np.float32, arguments))


def test_a_users_code_is_known_by_what_it_lowers_to(compilations, folder):
    for table in np.arange(20.0), np.arange(20.0) + 1, np.ones(300), np.ones(300) + 1:
        assert anew(lambda x, table=table: (x * table).sum(), 2) == 2 * table.sum()
    assert anew(lambda x, y: {"first": x + 1}, 1, 5) == {"first": 2}
    assert anew(lambda x, y: {"first": y + 1}, 1, 5) == {"first": 6}
    compilations.clear()
    assert anew(lambda x, y: {"first": y + 1}, 1, 7) == {"first": 8}
    assert not compilations


def test_no_program_is_kept_that_holds_data_or_calls_python(folder):
    for size in 40, 400:
        anew(lambda x, size=size: x * np.sqrt(np.arange(size)), 2)
    assert anew(lambda x: jax.pure_callback(np.negative, x, x), 2) == -2
    assert not list(folder.iterdir())


def test_jaxs_own_cache_still_serves_and_spoils_no_program(folder, jaxs_cache):
    jaxs_cache(str(folder / "jax"))
    anew(lambda x: x * 3 + 1, 2)
    [path], entries = folder.glob("*.program"), os.listdir(folder / "jax")
    path.unlink()
    assert [anew(lambda x: x * 3 + 1, 2) for _ in range(2)] == [7, 7]
    assert entries
    assert os.listdir(folder / "jax") == entries


def test_the_folder_is_made_on_first_use_and_need_not_be_writable(folder, monkeypatch):
    settings = dict(jax.config.values)
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: folder / "a" / "b")
    assert jh.keep_compilations(False) is None
    anew(lambda x: -x, 2)
    assert jh.keep_compilations() == str(folder / "a" / "b")
    assert not list(folder.iterdir())
    anew(lambda x: -x, 2)
    [path] = (folder / "a" / "b").iterdir()
    jh.keep_compilations(path / "below a file")
    assert anew(lambda x: -x, 2) == -2
    assert jax.config.values == settings
    for wrong in path, "gs://bucket":
        with pytest.raises(ValueError, match="needs a folder"):
            jh.keep_compilations(wrong)


@pytest.mark.slow
def test_a_process_that_is_open_during_an_upgrade_keeps_no_old_program(tmp_path):
    shutil.copytree(Path(jh.__file__).parent, tmp_path / "jaxhmm")
    script = """
import sys, pathlib, jaxhmm as jh
jh.Poisson
if sys.argv[1:]:
    path = pathlib.Path("jaxhmm/models/families/counts.py")
    more = "\\nold = Poisson.log_density\\nPoisson.log_density = lambda *given: old(*given) - 1\\n"
    path.write_text(path.read_text() + more)
jh.keep_compilations("kept")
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
            windows = SimpleNamespace(**vars(sys) | {"platform": "win32"})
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


def test_jaxs_switch_turns_keeping_off(folder):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert jh.keep_compilations(folder) is None
        anew(lambda x: -x, 2)
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_clearing_jaxs_caches_lets_a_users_changed_code_run():
    class Shifted(jh.Gaussian):
        def log_density(self, output, targets):
            return super().log_density(output, targets) - shift

    found = []
    for shift in 0, 1:  # noqa: B007
        jax.clear_caches()
        found.append(jh.apply(jh.Switching(Shifted(0.5)), jh.design([0.0, 1.0])).log_likelihood)
    assert found[1] == pytest.approx(found[0] - 2)


def test_nothing_is_read_that_others_can_write(compilations, folder):
    anew(lambda x: -x, 2)
    [path] = folder.iterdir()
    for opened in path, folder:
        opened.chmod(0o777)
        compilations.clear()
        anew(lambda x: -x, 2)
        assert compilations
    assert not path.stat().st_mode & 0o077
    with pytest.warns(UserWarning, match="Others can write"):
        jh.keep_compilations(folder)
    anew(lambda x: x * x, 2)
    assert list(folder.iterdir()) == [path]


def test_without_modes_only_a_folder_in_the_users_home_is_private(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "me")
    assert cache._is_private(tmp_path / "me" / "kept")
    assert not cache._is_private(tmp_path / "public")
