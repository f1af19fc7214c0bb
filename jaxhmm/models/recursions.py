"""A regime's recursion, run along the rows. A regime without one has a memory of length zero."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.data.rows import Rows
from jaxhmm.models.families.base import Family, Output, has_recursion
from jaxhmm.models.families.recursion import NO_RECURSION, Memory, Recursion
from jaxhmm.support.arrays import Array, namespace

# Arrays with time on their last axis.
Row = tuple[Array, ...]
Presample = Float[Array, " statistic"]


def recursion_of(regime: Family) -> Recursion:
    return regime.recursion() if has_recursion(regime) else NO_RECURSION


def presample_of(regime: Family, rows: Rows) -> Presample:
    """The mean of the recursion's statistics. One for each target counts wherever that target is there."""
    statistics, cells = recursion_of(regime).statistics, rows.cells
    values = (
        statistics(regime.output_at(rows.regressors), rows.targets) if statistics else rows.targets
    )
    counts = cells if len(values) == len(cells) else cells.all(0, keepdims=True)
    xp = namespace(values, counts)
    return xp.where(counts, values, 0).sum(1) / xp.maximum(counts.sum(1), 1).astype(values.dtype)


def along(regime: Family, rows: Rows, presample: Presample | None = None) -> tuple[Output, Memory]:
    """The regime's output on each row, and the memory behind it. By default `presample` is that of `rows`."""
    plain = regime.output_at(rows.regressors)
    if not has_recursion(regime):
        return plain, np.zeros((0, rows.length), plain.dtype)
    recursion = regime.recursion()
    first = recursion.first(presample_of(regime, rows) if presample is None else presample)
    first = jnp.asarray(first, jnp.result_type(plain, float))[:, None]

    def following(memory: Memory, row: Row) -> Memory:
        plain, targets, present, ends = row
        updated = recursion.update(memory, recursion.output(memory, plain), targets, present)
        return jnp.where(ends, first, updated.astype(first.dtype))

    memory = iterate(
        following, first, (plain, rows.targets, rows.cells, jnp.roll(rows.first, -1)[None])
    )
    return recursion.output(memory, plain), memory


def iterate(following: Callable[[Memory, Row], Memory], first: Memory, rows: Row) -> Memory:
    """The memory on each row, where `following` takes any rows side by side to their next ones.

    Differentiated as it stands, a scan would add up each parameter's gradient inside its loop, and grow
    too long for XLA to compile as one kernel on a CPU: many times slower. So the memory is taken as
    the root of an equation over all the rows at once. Its derivative then needs only a short linear loop.
    """
    by_row = jax.tree.map(lambda part: jnp.asarray(part).T[..., None], rows)
    closed, constants = jax.closure_convert(following, first, jax.tree.map(lambda x: x[0], by_row))
    start, by_row, constants = jax.lax.stop_gradient((first, by_row, constants))

    def step(memory: Memory, row: Row) -> Memory:
        return closed(memory, row, *constants)

    def run(memory: Memory, row: Row) -> tuple[Memory, Memory]:
        return step(memory, row), memory

    found = jax.lax.scan(run, start, by_row)[1]

    def forward(carried: Memory, given: Any) -> tuple[Memory, Memory]:
        memory, row, added = given
        change = carried + added
        return jax.jvp(lambda memory: step(memory, row), [memory], [change])[1], change

    def backward(later: Memory, given: Any) -> tuple[Memory, Memory]:
        memory, row, added = given
        pull = added + jax.vjp(lambda memory: step(memory, row), memory)[1](later)[0]
        return pull, pull

    def solve(loop: Any, _: Any, added: Memory) -> Memory:
        given = found, by_row, added.T[..., None]
        return jax.lax.scan(loop, jnp.zeros_like(start), given, reverse=loop is backward)[1][
            ..., 0
        ].T

    return jax.lax.custom_root(
        lambda memory: memory - jnp.hstack([first, following(memory, rows)[:, :-1]]),
        found[..., 0].T,
        lambda _, solution: solution,
        lambda slope, added: jax.lax.custom_linear_solve(
            slope, added, partial(solve, forward), partial(solve, backward)
        ),
    )
