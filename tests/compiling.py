"""Compiling is most of the checks' wait, so they share what they compile, and optimise it little."""

from pathlib import Path

import jax

CACHE = Path(__file__).parents[1] / ".cache" / "jax"
QUICK_FLAGS = " ".join(
    [
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        *(["--xla_cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []),
    ]
)
