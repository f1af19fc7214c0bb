"""What is kept to be used again: values within a process, and compiled programs between processes."""

import contextlib
import functools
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
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxhmm.support.files import replaced
from jaxhmm.support.ownership import is_ours

MAX_BYTES = 1 << 29
SUFFIX = ".program"
DEPENDENCIES = "jax", "jaxlib", "equinox", "optimistix", "lineax", "optax", "numpy"
# JAX's settings that change no program.
_IRRELEVANT = re.compile("cache|log_|traceback")
# Where whole programs are kept, once `keep_compilations` has been called.
_folder: Path | None = None
T = TypeVar("T")


class Static(NamedTuple):
    """An argument that is no array, and so is part of a program. Its type tells 1 from True."""

    kind: type
    value: Any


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
    if folder is None:
        folder = jax.config.values["jax_compilation_cache_dir"]
        if not folder:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxhmm"
            trim(folder, MAX_BYTES, ["-cache", SUFFIX])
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

    `compile` adds the text that it is given to the program's name.

    JAX's own cache saves only the last stage of compiling, and each program is first traced again. This
    one saves that too, so it must tell programs apart by the code that they come from. It therefore holds
    none with a user's code in it.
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
        _write(path, program)
        trim(_folder, MAX_BYTES, [SUFFIX])
    return program


def _read(path: Path) -> Any:
    checksum, contents = (whole := path.read_bytes())[:32], whole[32:]
    if checksum != _checksum(path, contents):
        raise ValueError("It is damaged.")
    parts = pickle.loads(zlib.decompress(contents))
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


def _write(path: Path, program: Any) -> None:
    """A reader sees the whole file or none, however many processes write it."""
    contents = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
    with replaced(path, at_once=True) as draft:
        draft.write_bytes(_checksum(path, contents) + contents)


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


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
    settings = {
        name: value for name, value in jax.config.values.items() if not _IRRELEVANT.search(name)
    }
    try:
        words = (
            _environment(),
            repr(sorted(settings.items())),
            os.environ.get("XLA_FLAGS"),
            _in_words(key),
        )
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


def trim(folder: Path, limit: int, endings: Sequence[str] = ("-cache",)) -> None:
    """Delete the programs that were used longest ago, until the rest take at most `limit` bytes.

    JAX has such a limit too, but it needs `filelock`, and fails on entries written without it.
    """
    entries = []
    for entry in (each for ending in endings for each in folder.glob(f"*{ending}")):
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                entry.unlink()


class RecentlyUsed(Generic[T]):
    """At most `size` values. Threads that want the same one wait while the first of them makes it."""

    def __init__(self, size: int):
        self.size = size
        self._entries: OrderedDict[Hashable, tuple[Any, list[T]]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            lock, made = self._entries[key] = self._entries.pop(key, None) or (
                threading.RLock(),
                [],
            )
            while len(self._entries) > self.size:
                self._entries.popitem(last=False)
        with lock:
            if not made:
                made.append(make())
        return made[0]

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()
