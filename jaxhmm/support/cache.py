"""Compiled programs that are kept from one process to the next."""

import contextlib
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 1 << 29


def keep_compilations(folder: str | os.PathLike | None = None) -> str:
    """Keep what JAX compiles from now on in `folder`, so that later processes need not compile it.

    It changes JAX's settings for the whole process, which importing jaxhmm never does. JAX runs what it
    finds in the folder, so choose one that only you can write to. It can be emptied at any time.

    Args:
        folder: by default JAX's own cache folder if one is set, and otherwise `jaxhmm` in the user's
            cache folder, which the command line uses too. That one is first cut back to 512 MiB.

    Returns:
        The folder.
    """
    if folder is None:
        folder = jax.config.values["jax_compilation_cache_dir"]
        if not folder:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxhmm"
            trim(folder, MAX_BYTES)
    if "://" not in str(folder):  # JAX can also keep them in a bucket.
        folder = Path(str(folder)).expanduser().absolute()
        if folder.is_file():
            raise ValueError(f"keep_compilations needs a folder, but {folder} is a file.")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks at those settings only once.
    return str(folder)


def trim(folder: Path, limit: int) -> None:
    """Delete the programs that were used longest ago, until the rest take at most `limit` bytes.

    JAX has such a limit too, but it needs `filelock`, and fails on entries written without it.
    """
    entries = []
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                entry.unlink()
