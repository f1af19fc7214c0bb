"""What is kept to be used again: values within a process, and compiled programs between processes.

A program of `Compiled` is kept whole, in a file that is named by a digest of all that it depends on. If it
has only the library's code in it, that is known beforehand, and a later process need not even trace it. One
with a user's code is traced each time, and is then known by what it lowers to.
"""

import contextlib
import functools
import gzip
import hashlib
import inspect
import math
import os
import pickle
import platform
import re
import subprocess
import sys
import threading
from collections.abc import Callable, Hashable
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Lowered

from jaxhmm.support.arrays import is_ours
from jaxhmm.support.files import replaced
from jaxhmm.support.messages import warn
from jaxhmm.support.sources import digest_of_source

MAX_BYTES = 1 << 29
SUFFIX = ".program"
# A longer array that a user's code has fixed in a program may be their data, so that program is not kept.
MAX_CONSTANT = 32
DEPENDENCIES = "jax", "jaxlib", "equinox", "optimistix", "lineax", "optax", "numpy"
# JAX's settings that change no program, and how the names begin of the environment's variables that may.
_IRRELEVANT = re.compile("cache|log_|traceback")
_VARIABLES = "XLA_", "LIBTPU_", "EQX_"
# The folder that the user has chosen; True for the default one, and False for none.
_choice: Path | bool = True
# How many programs have come out of JAX's own cache, if the user has set that up.
_hits = 0
T = TypeVar("T")


def keep_compilations(folder: str | os.PathLike | bool | None = None) -> str | None:
    """Choose where compiled programs are kept from now on, so that later processes need not compile them.

    Without this call they are kept in the default folder. They take at most 512 MiB, and can be deleted at
    any time. No setting of JAX is changed.

    Args:
        folder: one that only you can write to, or False to keep nothing. By default it is JAX's own cache
            folder if one is set, and otherwise `jaxhmm` in the user's cache folder.

    Returns:
        The folder, or None if nothing is to be kept.
    """
    global _choice
    if isinstance(folder, bool) or not folder:
        _choice = folder is not False
    elif "://" in str(folder):
        raise ValueError(f"keep_compilations needs a folder on this machine, not {folder}.")
    elif (path := Path(folder).expanduser().absolute()).is_file():
        raise ValueError(f"keep_compilations needs a folder, but {path} is a file.")
    else:
        _choice = path
    if (found := _folder()) is not None and found.exists() and not _is_private(found):
        warn(f"Others can write to {found}, so no program is kept there.", UserWarning)
    return found and str(found)


def kept_program(
    key: tuple[Any, ...], lower: Callable[[bool], Lowered], compile: Callable[[Lowered], Any]
) -> Any:
    """The program that `key` describes: from the folder if it is there, and otherwise compiled and put there.

    `lower` is told whether to keep the arguments that are unused. Without them, two functions that read
    different arguments can lower to the same text.
    """
    if (folder := _folder()) is None:
        return compile(lower(False))
    lowered, trees = None, ()
    if (name := _name_of(key)) is None:
        lowered = lower(True)
        trees = lowered.in_tree, lowered.out_tree  # They may hold a user's classes.
        if (name := _name_of_lowered(lowered)) is None:
            return compile(lowered)
    with contextlib.suppress(Exception):  # Whatever is wrong with the file, a new one replaces it.
        return _read(folder / name, trees)
    lowered, hits = lowered or lower(False), _hits
    program = compile(lowered)
    if hits == _hits:  # What came out of JAX's cache would be serialised without its machine code.
        with contextlib.suppress(
            Exception
        ):  # Such as a full disk, or a device that cannot serialise.
            parts = serialize_executable.serialize(program)
            _write(folder / name, parts[:1] if trees else parts)
    return program


def _count_hit(event: str, **_: object) -> None:
    global _hits
    if event == "/jax/compilation_cache/cache_hits":
        _hits += 1


jax.monitoring.register_event_listener(_count_hit)


def _folder() -> Path | None:
    if _choice is False or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if isinstance(_choice, Path):
        return _choice
    with contextlib.suppress(OSError, RuntimeError):  # The user may have no home.
        if (of_jax := jax.config.values["jax_compilation_cache_dir"]) and "://" not in str(of_jax):
            return Path(of_jax).expanduser().absolute()
        if (own := platformdirs.user_cache_path("jaxhmm", appauthor=False)).is_absolute():
            return own
    return None


def _read(path: Path, trees: tuple[Any, ...]) -> Any:
    if not (_is_private(path.parent) and _is_private(path)):
        raise PermissionError(path)
    parts = pickle.loads(gzip.decompress(path.read_bytes()))  # gzip's checksum finds any damage.
    if b"lapack_" in parts[0]:
        _link_lapack()
    device = jax.config.values["jax_default_device"]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device
    program = serialize_executable.deserialize_and_load(
        *parts, *trees, backend=device.client, execution_devices=[device]
    )
    with contextlib.suppress(OSError):
        path.touch()
    return program


def _write(path: Path, parts: tuple[Any, ...]) -> None:
    contents = gzip.compress(pickle.dumps(parts), compresslevel=1)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if _is_private(path.parent):
        path.unlink(missing_ok=True)  # Or its successor would take on its owner and its mode.
        with replaced(path, at_once=True) as draft:  # Several processes may be writing it.
            draft.touch(mode=0o600)
            draft.write_bytes(contents)
        _trim(path.parent)


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A loaded program skips that step."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _is_private(path: Path) -> bool:
    """A kept program is unpickled, so no one else may be able to write it."""
    if not hasattr(os, "getuid"):  # Windows has no modes, and keeps others out of a user's home.
        return path.resolve().is_relative_to(Path.home().resolve())
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _name_of(key: tuple[Any, ...]) -> str | None:
    """A digest of all that the program depends on, or None if some of that is not known."""
    try:
        words = _in_words(key), digest_of_source(), _environment()
    except (TypeError, OSError, ImportError):
        return None
    return hashlib.sha256(repr(words).encode()).hexdigest() + SUFFIX


def _name_of_lowered(lowered: Lowered) -> str | None:
    """None if the text is not the whole program, or if it may hold a user's data.

    It shows neither the Python that is called back, nor the constants that JAX passes as arguments.
    """
    text = lowered.as_text()
    # An array that only repeats one number is written without brackets or quotes.
    shapes = re.findall(r'dense<[\["][^>]*> : tensor<((?:\d+x)+)', text)
    longest = max((math.prod(map(int, each.split("x")[:-1])) for each in shapes), default=0)
    if longest > MAX_CONSTANT or re.search(r"@\w*callback|jax\.const|dense_resource", text):
        return None
    return _name_of((text, repr(jax.tree.leaves((lowered.in_avals, lowered.out_info)))))


def _in_words(node: Any) -> Any:
    """`node` as text that is the same in every process. It raises `TypeError` at a user's code."""
    if isinstance(node, jax.tree_util.PyTreeDef):
        return _in_words((node.node_data(), node.children()))
    if isinstance(node, type) or inspect.isfunction(node):
        name = f"{node.__module__}.{node.__qualname__}"
        is_known = is_ours(node) or name.startswith(("builtins.", "equinox."))
        if not is_known or "<" in name or _is_patched(node):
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


def _is_patched(kind: Any) -> bool:
    """Whether a user has put a method of their own on one of the library's classes."""
    bases = filter(is_ours, getattr(kind, "__mro__", ()))
    members = (getattr(each, "fget", each) for base in bases for each in vars(base).values())
    homes = {str(each.__module__).partition(".")[0] for each in members if inspect.isfunction(each)}
    homes -= {"jaxhmm", "equinox", *sys.stdlib_module_names}
    return any(
        home in sys.modules for home in homes
    )  # A named tuple's `__new__` names no real module.


def _environment() -> str:
    """The dependencies that this process runs, their settings, and its hardware."""
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
        for name in DEPENDENCIES
    ]
    settings = sorted(each for each in jax.config.values.items() if not _IRRELEVANT.search(each[0]))
    variables = sorted(each for each in os.environ.items() if each[0].startswith(_VARIABLES))
    # A program names its device by number, and each host of a job has other numbers.
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    hardware = devices, platform.machine(), _processor()
    return repr([sys.version, versions, settings, variables, hardware])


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


def _trim(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest take at most `MAX_BYTES`."""
    entries, room = [], MAX_BYTES
    for entry in folder.glob(f"*{SUFFIX}"):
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
