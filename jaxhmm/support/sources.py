"""Which source of the library this process runs.

The package imports this module before any other. The rest load on first use, perhaps after an upgrade.
"""

import functools
import hashlib
import os
from pathlib import Path

_FILES = sorted(filter(Path.is_file, Path(__file__).parents[1].rglob("*.py")))


def _stamps() -> list[tuple[int, int, int]]:
    return [(each.st_ino, each.st_size, each.st_mtime_ns) for each in map(os.stat, _FILES)]


_AT_IMPORT = _stamps()


def digest_of_source() -> str:
    """It raises `OSError` if the files have changed since the import, and so may not be what is loaded."""
    digest = _digest()
    if not _FILES or _stamps() != _AT_IMPORT:
        raise OSError("The source is not the code that was loaded.")
    return digest


@functools.cache
def _digest() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _FILES)).hexdigest()
