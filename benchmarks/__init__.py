"""A benchmark and its processes keep no compiled program unless they ask to, so a first call is cold."""

import os
import sys

if sys.argv[0] == "-m":  # And not when a test imports some of their cases.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"


def keep_programs_in(folder):
    """As by default, for a user whose cache folder this is. Call it before JAX is imported."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ.update(JAX_ENABLE_COMPILATION_CACHE="true", XDG_CACHE_HOME=folder)
