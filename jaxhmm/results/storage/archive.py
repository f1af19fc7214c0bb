"""The container: a zip of one JSON document and the NumPy arrays that it refers to."""

import contextlib
import io
import json
import math
import os
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxhmm.support.files import replaced

FORMAT, VERSION = "jaxhmm fit", 4
MANIFEST = "manifest.json"
MAX_BYTES = 8 << 30
# What a damaged zip file can raise. An unknown compression or a password gives a RuntimeError.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    json.JSONDecodeError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
)

# Any part of a document: what JSON can hold, or one of NumPy's arrays and scalars.
Node = Any
Document = dict[str, Node]


def write(path: str | os.PathLike, document: Document) -> None:
    arrays: list[np.ndarray] = []

    def refer(value: Node) -> Node:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"A {type(value).__name__} cannot be saved.")
        arrays.append(value)
        return {"array": f"{len(arrays) - 1}.npy"}

    manifest = json.dumps(
        {"format": FORMAT, "version": VERSION} | document, default=refer, indent=1
    )
    # The quickest level, since the digits of data hardly shrink at any.
    with (
        replaced(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(MANIFEST, manifest)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def looks_saved(path: str | os.PathLike) -> bool:
    """Whether `write` made the file, even if it is damaged since. A workbook is a zip file too."""
    if os.fspath(path).endswith(".jaxhmm"):
        return True
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return False
        is_named = MANIFEST.encode() in file.read(64)
    with contextlib.suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(path) as archive:
        return MANIFEST in archive.namelist()
    return is_named


def read(path: str | os.PathLike) -> Document:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a fit saved by jaxhmm.")
        try:
            with zipfile.ZipFile(file) as archive:
                return _document(archive, path)
        except DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged ({error}).") from None


def _document(archive: zipfile.ZipFile, path: str | os.PathLike) -> Document:
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise ValueError(f"{path} unpacks to over {MAX_BYTES:,} bytes, which is the limit.")
    manifest = archive.read(MANIFEST) if MANIFEST in archive.namelist() else b"{}"
    outline = json.loads(manifest)
    if not isinstance(outline, dict) or outline.get("format") != FORMAT:
        raise ValueError(f"{path} is not a fit saved by jaxhmm.")
    if outline["version"] not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {outline['version']}, and this jaxhmm reads up to version "
            f"{VERSION}. Upgrade jaxhmm to open it."
        )

    def resolve(node: Document) -> Node:
        if list(node) != ["array"]:
            return node
        try:
            return np.load(io.BytesIO(archive.read(node["array"])), allow_pickle=False)
        except ValueError:
            raise zipfile.BadZipFile(f"{node['array']} is not an array of numbers") from None

    return json.loads(manifest, object_hook=resolve)


def packed(documents: Iterable[Document]) -> Document:
    """Many documents as JSON texts, with all their arrays of one type in one pool, so the zip has few."""
    pools, sizes = defaultdict(list), Counter()

    def refer(value: Node) -> Node:
        if isinstance(value, np.generic):
            return value.item()
        kind = value.dtype.str  # Its `name` is slow to find.
        pools[kind].append(value.ravel())
        sizes[kind] += value.size
        return {"packed": [kind, sizes[kind] - value.size, value.shape]}

    texts = [json.dumps(document, default=refer) for document in documents]
    return {"texts": texts, "pools": {kind: np.concatenate(each) for kind, each in pools.items()}}


def unpacked(node: Document, number: int) -> Document:
    """One of the documents that were `packed`."""

    def resolve(part: Document) -> Node:
        if list(part) != ["packed"]:
            return part
        kind, begin, shape = part["packed"]
        return node["pools"][kind][begin : begin + math.prod(shape)].reshape(shape).copy()

    return json.loads(node["texts"][number], object_hook=resolve)
