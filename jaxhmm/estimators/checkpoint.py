"""A record of every finished start, so that a killed run loses only those in progress.

Outcomes are filed under a digest of all that determined them. A rerun therefore needs no notion of
where it stopped: it does everything again, and finds the answers waiting.
"""

import hashlib
import io
import os
import re
import sqlite3
from contextlib import closing
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhmm.estimators.base import Outcome

APPLICATION_ID = 0x6A686D6D  # "jhmm"
VERSION = 1


class Checkpoint:
    """An SQLite file, whose transactions survive a kill at any moment."""

    def __init__(self, path: str | os.PathLike, **settings: Any):
        self.path = os.fspath(path)
        fingerprint = {name: digest(value) for name, value in settings.items()}
        try:
            with closing(self._connect()) as file, file:
                stored = self._open(file, fingerprint)
        except sqlite3.Error as error:
            raise ValueError(f"{self.path} cannot serve as a checkpoint: {error}.") from None
        if changed := sorted({name for name, _ in stored.items() ^ fingerprint.items()}):
            raise ValueError(
                f"The checkpoint {self.path} is from a run with other {', '.join(changed)}. Give "
                "this run another path, or delete that file."
            )

    def read(self, keys: list[str]) -> list[Outcome | None]:
        with closing(self._connect()) as file:
            rows = [
                file.execute("SELECT arrays FROM outcomes WHERE key = ?", [key]).fetchone()
                for key in keys
            ]
        return [row and Outcome(**np.load(io.BytesIO(row[0]))) for row in rows]

    def write(self, key: str, outcome: Outcome) -> None:
        if jax.process_index() > 0:
            return
        np.savez_compressed(arrays := io.BytesIO(), **outcome._asdict())
        with closing(self._connect()) as file, file:
            file.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?)", [key, arrays.getvalue()])

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path, timeout=60)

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
        return dict(file.execute("SELECT name, digest FROM settings"))


def digest(tree: Any) -> str:
    """A hash of a pytree's structure and values that is the same in every process."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_optimiser)
    hasher = hashlib.sha256(_without_addresses(structure))
    for leaf in leaves:
        if eqx.is_array(leaf):
            hasher.update(f"{leaf.dtype}{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            hasher.update(_without_addresses(_behaviour(leaf) if _is_optimiser(leaf) else leaf))
    return hasher.hexdigest()


def _without_addresses(value: Any) -> bytes:
    return re.sub(r"0x[0-9a-f]+", "", repr(value)).encode()


def _is_optimiser(node: Any) -> bool:
    return isinstance(node, tuple) and hasattr(node, "update")


def _behaviour(optimiser: Any) -> Any:
    """An optax optimiser hides its settings in closures; the program of one update shows them."""
    import optax

    def update(x: jax.Array) -> Any:
        extra = {"value": x.sum(), "grad": x, "value_fn": lambda y: y.sum()}
        return optax.with_extra_args_support(optimiser).update(x, optimiser.init(x), x, **extra)

    return jax.make_jaxpr(update)(np.ones(2))
