import subprocess
import sys

import pytest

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
