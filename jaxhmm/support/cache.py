"""What is kept to be used again: values within a process, and compiled programs between processes.

The folder holds two kinds of entry. A program of `Compiled` that has only the library's code in it is
kept whole, under a digest of that code, so a later process need not even trace it. Any other, such as
one with a user's family or under a user's `jit`, is known only once traced, and JAX's own cache keeps it.
"""

import contextlib
import functools
import glob
import gzip
import hashlib
import inspect
import os
import pickle
import platform
import re
import secrets
import subprocess
import sys
import threading
from collections.abc import Callable, Hashable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxhmm.support.arrays import is_ours
from jaxhmm.support.files import replaced

MAX_BYTES = 1 << 29
# How the names of whole programs end, and those of JAX's entries.
SUFFIX, JAX_SUFFIX = ".program", "-cache"
UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"  # JAX's warning.
DEPENDENCIES = "jax", "jaxlib", "equinox", "optimistix", "lineax", "optax", "numpy"
# JAX's settings that change no program.
_IRRELEVANT = re.compile("cache|log_|traceback")
# Where whole programs are kept, once `keep_compilations` has been called.
_folder: Path | None = None
T = TypeVar("T")


def keep_compilations(folder: str | os.PathLike | None = None) -> str:
    """Keep what JAX compiles from now on in `folder`, so that later processes need not compile it.

    It changes JAX's settings for the whole process, which importing jaxhmm never does. JAX runs what it
    finds in the folder, so choose one that only you can write to. In such a folder the programs of built-in
    models are kept whole, up to 512 MiB, and need not even be traced again. It can be emptied at any time.

    Args:
        folder: by default JAX's own cache folder if one is set, and otherwise `jaxhmm` in the user's
            cache folder, which the command line uses too. That one is first cut back to 512 MiB.

    Returns:
        The folder.
    """
    if not (folder := folder or jax.config.values["jax_compilation_cache_dir"]):
        folder = platformdirs.user_cache_path("jaxhmm", appauthor=False)
        _trim(folder, [SUFFIX, JAX_SUFFIX])
    if "://" not in str(folder):  # JAX can also keep them in a bucket.
        folder = Path(str(folder)).expanduser().absolute()
        if folder.is_file():
            raise ValueError(f"keep_compilations needs a folder, but {folder} is a file.")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks at those settings only once.
    global _folder
    is_enabled = jax.config.values["jax_enable_compilation_cache"]
    _folder = folder if is_enabled and isinstance(folder, Path) and _is_private(folder) else None
    return str(folder)


def kept_program(key: tuple[Any, ...], compile: Callable[[str], Any]) -> Any:
    """The program that `key` describes: from the folder if it is there, and otherwise compiled and put there.

    `compile` adds the text that it is given to the program's name. A key with a user's code in it is
    never kept, since nothing would tell when that code had changed.
    """
    if _folder is None or (name := _name_of(key)) is None:
        return compile("")
    path = _folder / f"{name}{SUFFIX}"
    with contextlib.suppress(Exception):  # Whatever is wrong with the file, a new one replaces it.
        return _read(path)
    # A program that came out of JAX's cache is serialised without its machine code. Under a name of its
    # own it cannot come from there, and its entry there is of no use.
    program = compile(tag := secrets.token_hex(8))
    with contextlib.suppress(Exception):  # Such as a full disk, or a device that cannot serialise.
        for entry in _folder.glob(f"*{tag}-*"):
            entry.unlink()
        contents = pickle.dumps(serialize_executable.serialize(program))
        with replaced(path, at_once=True) as draft:  # Several processes may be writing it.
            draft.write_bytes(gzip.compress(contents, compresslevel=1))
        _trim(_folder, [SUFFIX])
    return program


def removed_damaged_entry(warning: str) -> bool:
    """Whether `warning` is JAX's about an entry that it cannot read, which is now gone.

    JAX then compiles the program again, but would never write over the entry. The warning names only
    the program, so its entries for other shapes go too.
    """
    if (found := re.match(UNREADABLE, warning)) is None:
        return False
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    entries = list(folder.glob(f"{glob.escape(found[1])}-*{JAX_SUFFIX}"))
    with contextlib.suppress(OSError):
        for entry in entries:
            entry.unlink(missing_ok=True)
        return bool(entries)
    return False


def _read(path: Path) -> Any:
    parts = pickle.loads(gzip.decompress(path.read_bytes()))  # gzip's checksum finds any damage.
    if b"lapack_" in parts[0]:
        _link_lapack()
    device = jax.config.values["jax_default_device"]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device
    program = serialize_executable.deserialize_and_load(
        *parts, backend=device.client, execution_devices=[device]
    )
    with contextlib.suppress(OSError):
        path.touch()
    return program


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A loaded program skips that step."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _is_private(folder: Path) -> bool:
    """A kept program is unpickled, so no one else may be able to write it."""
    if not hasattr(os, "getuid"):  # Windows has no modes, and keeps others out of a user's home.
        return folder.resolve().is_relative_to(Path.home().resolve())
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _name_of(key: tuple[Any, ...]) -> str | None:
    """A digest of all that the program depends on, or None if some of that is not known."""
    settings = sorted(each for each in jax.config.values.items() if not _IRRELEVANT.search(each[0]))
    try:
        words = _environment(), settings, os.environ.get("XLA_FLAGS"), _in_words(key)
    except (TypeError, OSError):
        return None
    return hashlib.sha256(repr(words).encode()).hexdigest()


def _in_words(node: Any) -> Any:
    """`node` as text that is the same in every process. It raises `TypeError` at a user's code."""
    if isinstance(node, jax.tree_util.PyTreeDef):
        return _in_words((node.node_data(), node.children()))
    if isinstance(node, type) or inspect.isfunction(node):
        name = f"{node.__module__}.{node.__qualname__}"
        if not (is_ours(node) or node.__module__ == "builtins") or "<" in name:
            raise TypeError(name)
        return name
    if isinstance(node, tuple | list):
        return [_in_words(each) for each in node]
    if isinstance(node, dict):
        return _in_words(sorted(node.items()))
    if isinstance(node, str | int | float | np.generic | np.dtype | jax.Device | None):  # pyright: ignore
        return repr(node)
    if type(node).__module__.startswith("equinox") and " at 0x" not in repr(node):
        return repr(node)  # Its marker for a field that is absent.
    raise TypeError(type(node))


def _stamps() -> list[tuple[int, int, int]]:
    return [(each.st_ino, each.st_size, each.st_mtime_ns) for each in map(os.stat, _SOURCES)]


# The library's files, as they were when this process loaded them.
_SOURCES = sorted(filter(Path.is_file, Path(__file__).parents[1].rglob("*.py")))
_LOADED = _stamps()


def _environment() -> str:
    """The code that this process runs, and its hardware. It raises `TypeError` if the code is not known.

    An upgrade changes the files but not what is loaded, so after one they tell nothing about a program.
    """
    source = _digest_of_source()
    if not _SOURCES or _stamps() != _LOADED:
        raise TypeError("The source is not the code that was loaded.")
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
        for name in DEPENDENCIES
    ]
    # A program names its device by number, and each host of a job has other numbers.
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    return repr([source, sys.version, versions, devices, platform.machine(), _processor()])


@functools.cache
def _digest_of_source() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


@functools.cache
def _processor() -> list[str]:
    """Machine code is made for the instructions of one model."""
    if sys.platform == "darwin":
        command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        return [subprocess.run(command, capture_output=True, text=True).stdout]
    if sys.platform != "linux":
        return [platform.processor()]
    lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    return [line for line in lines if line.startswith(("model name", "flags", "Features"))]


def _trim(folder: Path, endings: Sequence[str]) -> None:
    """Delete the programs that were used longest ago, until the rest take at most `MAX_BYTES`.

    JAX has such a limit too, but it needs `filelock`, and fails on entries written without it.
    """
    entries, room = [], MAX_BYTES
    for entry in (each for ending in endings for each in folder.glob(f"*{ending}")):
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                entry.unlink()


class RecentlyUsed(Generic[T]):
    """At most `size` values. Threads that want the same one wait while the first of them makes it."""

    def __init__(self, size: int):
        self._entry = functools.lru_cache(size)(lambda key: (threading.RLock(), []))
        self._lock = threading.Lock()
        self.cache_clear = self._entry.cache_clear

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            lock, made = self._entry(key)
        with lock:
            if not made:
                made.append(make())
        return made[0]
