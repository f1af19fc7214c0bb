"""The compiled programs that the command keeps from one run to the next."""

import contextlib
import glob
import importlib
import os
import re
from pathlib import Path

import jax

import jaxhmm as jh

UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def keep_compilations() -> None:
    is_enabled = jax.config.values["jax_enable_compilation_cache"]
    if is_enabled and os.environ.get("JAX_COMPILATION_CACHE_DIR") != "":  # Either turns it off.
        with contextlib.suppress(OSError, RuntimeError):  # No home to write in: compile each time.
            jh.keep_compilations()


def removed_damaged_entry(warning: str) -> bool:
    """Whether `warning` is JAX's about an entry that it cannot read, which is now gone.

    JAX then compiles the program again, but would never write over the entry.
    """
    if (found := re.match(UNREADABLE, warning)) is None:
        return False
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    entries = list(folder.glob(f"{glob.escape(found[1])}-*-cache"))
    with contextlib.suppress(OSError):
        # The warning names only the program, which may have an entry for each shape.
        for entry in [entry for entry in entries if not _unpacks(entry)] or entries:
            entry.unlink(missing_ok=True)
        return bool(entries)
    return False


def _unpacks(entry: Path) -> bool:
    """JAX packs an entry with zstd where it can import that, and otherwise with zlib."""
    packed = entry.read_bytes()
    for name in ("compression.zstd", "zstandard") if packed.startswith(ZSTD_MAGIC) else ("zlib",):
        try:
            importlib.import_module(name).decompress(packed)
        except ImportError:
            continue
        except Exception:  # Each of the three has its own class of error.
            return False
        break
    return True  # One that nothing here can unpack belongs to another environment.
