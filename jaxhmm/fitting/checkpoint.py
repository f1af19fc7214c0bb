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
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import PyTree

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.estimators.base import Optimiser, Outcome, is_optimiser
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.support.compiling import unchecked

T = TypeVar("T")
APPLICATION_ID = 0x6A686D6D  # "jhmm"
VERSION = 1
# One item in the listing of a program.
Token = str | int | np.ndarray | None


class Checkpoint:
    """An SQLite file, whose transactions survive a kill at any moment.

    The names and digests of `settings` are part of its format. One that is None is not recorded.
    """

    def __init__(self, path: str | os.PathLike, **settings: object):
        self.path = os.fspath(path)
        fingerprint = {name: digest(value) for name, value in settings.items() if value is not None}
        with self._connected() as file:
            stored = self._open(file, fingerprint)
        self._run = digest(sorted(fingerprint.items()))
        differing = sorted({name for name, _ in stored.items() ^ fingerprint.items()})
        if changed := [n for n in differing if not _is_as_once_written(n, settings.get(n), stored)]:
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

    def _read(
        self, keys: list[str], build: Callable[[Mapping[str, np.ndarray]], T]
    ) -> list[T | None]:
        query = "SELECT arrays FROM outcomes WHERE key = ?"
        with self._connected() as file:
            rows = [file.execute(query, [key]).fetchone() for key in keys]
            try:
                return [row and build(np.load(io.BytesIO(row[0]))) for row in rows]
            except Exception as error:  # Damage shows as any error of zipfile, zlib or NumPy.
                raise sqlite3.DatabaseError("the record of a start is damaged") from error

    def _write(self, records: dict[str, dict[str, Any]]) -> None:
        if jax.process_index() > 0:
            return
        rows = []
        for key, parts in records.items():
            arrays = {name: part for name, part in parts.items() if part is not None}
            np.savez_compressed(packed := io.BytesIO(), **arrays)
            rows.append((key, packed.getvalue()))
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


def digest(value: PyTree, x64: bool = True) -> str:
    """A hash that is the same in every process, and from one version of JAX to the next.

    It does not see into code: `listing` does. `x64` stands in for the caller's setting.
    """
    with jax.enable_x64(x64):
        return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()


def _plain(node: PyTree) -> list | str:
    """`node` as lists and text. A field at its default is left out, so a new option changes no digest."""
    if eqx.is_array(node) and not isinstance(node, np.generic):
        return f"{node.dtype}{node.shape}{hashlib.sha256(np.asarray(node).tobytes()).hexdigest()}"
    if isinstance(node, Design):
        known = [] if (regimes := node.known_regimes) is None else [regimes]
        return _plain([*node.value_arrays(), node.first, *known])
    if isinstance(node, Rows):
        return _plain(_rows_of_format_1(node))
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
    if is_optimiser(node):
        node = _one_update(node)
    elif isinstance(node, list | tuple):
        return [_plain(each) for each in node]
    elif isinstance(node, np.generic):
        node = node.item()
    elif isinstance(node, Prior):
        return repr(node).replace(", hidden_scale=1.0", "")
    elif node is not None and not jax.tree_util.all_leaves([node]):
        return _plain(jax.tree.flatten(node))  # A pytree of the user's.
    return re.sub(r"0x[0-9a-f]+", "", repr(node))


def _one_update(optimiser: Optimiser) -> ClosedJaxpr | str:
    """An optax optimiser hides its settings in closures; the program of one update shows most."""
    import optax

    def update(x: jax.Array) -> PyTree:
        extra = {"value": x.sum(), "grad": x, "value_fn": lambda y: y.sum()}
        return optax.with_extra_args_support(optimiser).update(x, optimiser.init(x), x, **extra)

    try:
        with unchecked():
            return jax.make_jaxpr(update)(np.ones(2))
    except (TypeError, ValueError):  # It suits one number of parameters, with a rate for each.
        return "optimiser"


def listing(node: object) -> Iterator[Token]:
    """A traced program as a flat run of names, numbers and arrays.

    A name and fields do not identify a user's family or optimiser: its code, its closures and the globals
    that it reads all count. The program holds them all, but its printed form leaves out the arrays' values.
    A `jax.pure_callback` escapes it, and is known only by the first iteration of the first start.
    """
    if isinstance(node, Jaxpr):
        yield from listing(getattr(node, "consts", ()))  # Newer JAX has one class for both.
        yield from _equations(node)
    elif isinstance(node, ClosedJaxpr):
        yield from listing((node.consts, node.jaxpr))
    elif isinstance(node, list | tuple):
        yield len(node)
        for each in node:
            yield from listing(each)
    elif isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
        yield np.asarray(jax.random.key_data(node))
    elif hasattr(node, "__array__") and not isinstance(node, type):
        yield np.asarray(node)
    else:
        # What is left of a function is a rule for a transformation that has already been applied.
        yield None if callable(node) else str(node)


def _equations(program: Jaxpr) -> Iterator[Token]:
    numbers: dict[Var, int] = {}

    def named(variables: Sequence[Var | Literal]) -> Iterator[Token]:
        yield len(variables)
        for each in variables:
            if isinstance(each, Literal):
                yield np.asarray(each.val)
            else:
                yield f"{numbers.setdefault(each, len(numbers))}:{each.aval}"

    yield from named([*program.constvars, *program.invars])
    for equation in program.eqns:
        yield equation.primitive.name
        yield from listing(sorted(equation.params.items()))
        yield from named([*equation.invars, *equation.outvars])
    yield from named(program.outvars)


# Format 1, as earlier releases wrote it. All below serves only to keep their files valid.

# Names of classes and fields enter the digests. Those of models and estimators are public, or saved in
# fits. Any other is listed here once it is renamed, with the name that the format has for it.
FORMAT_NAMES = {
    "Objective": "Problem",
    "FreeParameters": "Space",
    "ScaledOutputs": "Magnified",
    "Objective.parameters": "space",
    "FreeParameters.forbids_violation": "forbids_mirroring",
}


def _rows_of_format_1(rows: Rows) -> tuple[object, ...]:
    """A row of padding begins no sequence, and the later fields count only if one of them is given."""
    is_inside = np.logical_or.accumulate(np.asarray(rows.observed | ~rows.first)[::-1])[::-1]
    parts = rows._replace(first=rows.first & is_inside)
    return parts[:5] if all(part is None for part in rows[5:]) else parts[:8]


def _is_as_once_written(name: str, value: object, stored: dict[str, str]) -> bool:
    """Some files hold an optimiser as traced in float32, or a model of whole rows."""
    if "windows" in stored and name in ("windows", "training"):
        return True  # A network of release 0.3, whose training begins again.
    if isinstance(value, Switching):
        return stored.get(name) == digest(evolve(value, partial_rows=False))
    return stored.get(name) == digest(value, x64=False)
