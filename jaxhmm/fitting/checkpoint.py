"""A record of every finished start, so that a killed run loses only those in progress.

Outcomes are filed under a digest of all that determined them. A rerun therefore needs no notion of
where it stopped: it does everything again, and finds the answers waiting.
"""

import dataclasses
import hashlib
import io
import os
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxhmm.data.design import Design, value_arrays
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.support.compiling import unchecked

T = TypeVar("T")
APPLICATION_ID = 0x6A686D6D  # "jhmm"
VERSION = 1
# Names of classes and fields enter the digests, so they are part of the format. Those of models and
# estimators are public, or saved in fits. Any other is listed here once it is renamed.
FORMAT_NAMES = {
    "Objective": "Problem",
    "FreeParameters": "Space",
    "ScaledOutputs": "Magnified",
    "Objective.parameters": "space",
    "FreeParameters.forbids_violation": "forbids_mirroring",
}


class Checkpoint:
    """An SQLite file, whose transactions survive a kill at any moment.

    The names and digests of `settings` are part of its format. One that is None is not recorded.
    """

    def __init__(self, path: str | os.PathLike, **settings: Any):
        self.path = os.fspath(path)
        fingerprint = {name: digest(value) for name, value in settings.items() if value is not None}
        with self._connected() as file:
            stored = self._open(file, fingerprint)
        self._run = digest(sorted(fingerprint.items()))
        differing = {name for name, _ in stored.items() ^ fingerprint.items()}
        # Only the networks of release 0.3 recorded their windows. Their training begins again.
        if "windows" in stored:
            differing -= {"windows", "training"}
        changed = [
            n for n in sorted(differing) if not _was_written_as(settings.get(n), stored.get(n))
        ]
        if changed:
            raise ValueError(
                f"The checkpoint {self.path} is from a run that differs in its {', '.join(changed)}. "
                "Give this run another path, or delete that file."
            )

    def read(self, keys: list[str]) -> list[Outcome | None]:
        return self._read(keys, lambda parts: Outcome(**parts))

    def write(self, outcomes: dict[str, Outcome]) -> None:
        self._write({key: outcome._asdict() for key, outcome in outcomes.items()})

    def read_arrays(self, key: str) -> list[np.ndarray] | None:
        return self._read([f"{key} of {self._run}"], lambda parts: list(parts.values()))[0]

    def write_arrays(self, key: str, arrays: list[np.ndarray]) -> None:
        parts = {str(number): array for number, array in enumerate(arrays)}
        self._write({f"{key} of {self._run}": parts})

    def _read(self, keys: list[str], build: Callable[[Any], T]) -> list[T | None]:
        with self._connected() as file:
            rows = [
                file.execute("SELECT arrays FROM outcomes WHERE key = ?", [key]).fetchone()
                for key in keys
            ]
            return [row and _unpacked(row[0], build) for row in rows]

    def _write(self, records: dict[str, dict[str, Any]]) -> None:
        if jax.process_index() > 0:
            return
        rows = [(key, _packed(parts)) for key, parts in records.items()]
        with self._connected() as file:
            file.executemany("INSERT OR REPLACE INTO outcomes VALUES (?, ?)", rows)

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        """One transaction. Whatever goes wrong with the file is told under its name."""
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as file, file:
                yield file
        except (sqlite3.Error, UnicodeDecodeError) as error:  # SQLite may quote the damage.
            raise ValueError(
                f"{self.path} cannot serve as a checkpoint: {error}. Give this run another path."
            ) from None

    def _open(self, file: sqlite3.Connection, fingerprint: dict[str, str]) -> dict[str, str]:
        file.execute("BEGIN IMMEDIATE")
        if not file.execute("SELECT 1 FROM sqlite_master").fetchone():
            file.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            file.execute(f"PRAGMA user_version = {VERSION}")
            file.execute("CREATE TABLE settings (name TEXT PRIMARY KEY, digest TEXT)")
            file.execute("CREATE TABLE outcomes (key TEXT PRIMARY KEY, arrays BLOB)")
            file.executemany("INSERT INTO settings VALUES (?, ?)", fingerprint.items())
        if file.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise sqlite3.DatabaseError("it belongs to another program")
        if file.execute("PRAGMA user_version").fetchone()[0] > VERSION:
            raise sqlite3.DatabaseError("it is from a newer jaxhmm")
        return {str(name): value for name, value in file.execute("SELECT * FROM settings")}


def _was_written_as(value: Any, stored: str | None) -> bool:
    """Some files of this format hold an optimiser as traced in float32, or a model of whole rows."""
    if isinstance(value, Switching):
        return stored == digest(evolve(value, partial_rows=False))
    return stored == digest(value, False)


def _packed(parts: dict[str, Any]) -> bytes:
    parts = {name: part for name, part in parts.items() if part is not None}
    np.savez_compressed(arrays := io.BytesIO(), **parts)
    return arrays.getvalue()


def _unpacked(packed: bytes, build: Callable[[Any], T]) -> T:
    try:
        return build(np.load(io.BytesIO(packed)))
    except Exception as error:  # Damage shows as any of the errors of zipfile, zlib and NumPy.
        raise sqlite3.DatabaseError("the record of a start is damaged") from error


def digest(value: Any, x64: bool = True) -> str:
    """A hash that is the same in every process, and from one version of JAX to the next.

    It does not see into code: `behaviour` does. `x64` stands in for the caller's setting.
    """
    with jax.enable_x64(x64):
        return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()


def _plain(node: Any) -> Any:
    """`node` as lists and text. A field at its default is left out, so a new option changes no digest."""
    if eqx.is_array(node) and not isinstance(node, np.generic):
        return f"{node.dtype}{node.shape}{hashlib.sha256(np.asarray(node).tobytes()).hexdigest()}"
    if isinstance(node, Design):
        known = [] if (regimes := node.known_regimes) is None else [regimes]
        return _plain([*value_arrays(node), node.first, *known])
    if isinstance(node, Rows):
        # In this format, a row of padding does not begin a sequence.
        is_inside = np.logical_or.accumulate(np.asarray(node.observed | ~node.first)[::-1])[::-1]
        parts = node._replace(first=node.first & is_inside)
        return _plain(parts[:5] if all(part is None for part in node[5:]) else parts[:8])
    if isinstance(node, eqx.Module):
        fields = [(field, _plain(getattr(node, field.name))) for field in dataclasses.fields(node)]
        kind = type(node).__name__
        changed = [
            [FORMAT_NAMES.get(f"{kind}.{field.name}", field.name), value]
            for field, value in fields
            if value != _plain(field.default)
        ]
        return [FORMAT_NAMES.get(kind, kind), *sorted(changed)]
    if isinstance(node, dict):
        return sorted([repr(key), _plain(value)] for key, value in node.items())
    if _is_optimiser(node):
        node = _one_update(node)
    elif isinstance(node, list | tuple):
        return [_plain(each) for each in node]
    elif isinstance(node, np.generic):
        node = node.item()
    elif not isinstance(node, Prior | None) and not jax.tree_util.all_leaves(
        [node]
    ):  # A pytree of the user's.
        return _plain(jax.tree.flatten(node))
    return re.sub(r"0x[0-9a-f]+", "", repr(node))


def _is_optimiser(node: Any) -> bool:
    return isinstance(node, tuple) and hasattr(node, "update")


def _one_update(optimiser: Any) -> Any:
    """An optax optimiser hides its settings in closures; the program of one update shows most."""
    import optax

    def update(x: jax.Array) -> Any:
        extra = {"value": x.sum(), "grad": x, "value_fn": lambda y: y.sum()}
        return optax.with_extra_args_support(optimiser).update(x, optimiser.init(x), x, **extra)

    try:
        with unchecked():
            return jax.make_jaxpr(update)(np.ones(2))
    except (TypeError, ValueError):  # It suits one number of parameters, with a rate for each.
        return "optimiser"
