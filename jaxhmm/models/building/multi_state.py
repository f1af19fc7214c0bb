"""What a multi-state model is told of its regimes: which are seen as they are, and which at exact times."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design
from jaxhmm.data.known import ENTRY, MAX_REGIMES, allowed_by, regime_numbers
from jaxhmm.data.rows import as_rows
from jaxhmm.models.families.categorical import Categorical, first_share_name
from jaxhmm.models.parameters.table import FIXED, table_of
from jaxhmm.models.switching import Switching, as_used, with_source
from jaxhmm.models.transitions.rates import Exact, exactness, is_continuous, reachable
from jaxhmm.models.values import evolve
from jaxhmm.support.messages import require_count, row_name


def with_exact(
    model: Switching, data: Design, exact: bool | Hashable | Iterable[Hashable]
) -> Switching:
    """`model`, with the times of entry into these regimes taken as known."""
    named = list(range(model.n_regimes)) if exact is True else as_list(exact)
    if exact is None or exact is False or not named:
        return model
    if not is_continuous(model.chain):
        raise ValueError("exact= needs a design with continuous_time, and two regimes or more.")
    require_count("With exact=, regimes", model.n_regimes, 2, MAX_REGIMES)
    regimes = regime_numbers("exact=", named, data.labels.columns.regime_names)
    require_count("A regime in exact=", max(regimes), 0, model.n_regimes - 1)

    first, known = model.regimes[0], data.known_regimes
    in_target = isinstance(first, Categorical) and first.n_kinds == model.n_regimes
    if in_target and known is not None:  # The categories may be of something else.
        named_rows = np.isin(known, regimes)
        in_target = np.array_equal(data.targets[named_rows, 0], known[named_rows])
    found = Exact(regimes, bool(in_target), (), np.ones(()))
    return evolve(model, chain=evolve(model.chain, exact=found))


def recorded_without_error(model: Switching, data: Design) -> dict[str, float]:
    """Values for `fixed`, where a regime gives its own category, and no other regime gives that one.

    That holds of every regime if the target is the regime itself, and otherwise of exact ones.
    """
    columns, size, exact = data.labels.columns, model.n_regimes, exactness(model.chain)
    is_observed = columns.known_regimes in columns.targets
    if not (is_observed or (exact and exact.in_target)):
        return {}
    table = table_of(model, data)
    shares = table.names[table.regime >= 0]
    first = first_share_name(model.regimes[0], data.target_names[0], columns.symbols[0])
    if not first or len(shares) != size * (size - 1):
        if is_observed:
            raise ValueError(
                f"{columns.known_regimes!r} is both the target and the known regimes. That needs "
                "family='categorical', no inputs, and a regime for each of its values."
            )
        return {}
    names = np.column_stack([[f"{first}[{k}]" for k in range(size)], shares.reshape(size, -1)])
    is_sure = np.isin(np.arange(size), range(size) if is_observed or not exact else exact.regimes)
    is_fixed = is_sure[:, None] | is_sure[None]
    is_fixed[is_sure, 0] = False  # It is one less the others.
    return dict(zip(names[is_fixed].tolist(), np.eye(size)[is_fixed].tolist(), strict=True))


def with_silent_regimes(model: Switching, data: Design) -> Switching:
    """`model`, whose moves are settled, with no free parameters in an exact regime that has no values."""
    if (exact := exactness(model.chain)) is None:
        return model
    chain: Any = model.chain
    rows, allowed = as_rows(as_used(model, data)), np.array(chain.allowed)
    assert rows.known is not None
    may_be = allowed_by(rows.known, np.arange(model.n_regimes))
    if not np.any(rows.entries == ENTRY):
        raise ValueError(
            f"exact= names the regimes {list(exact.regimes)}, but no row says that one was entered. Name "
            "it on that row, in the column of known_regimes."
        )
    lacks = data.lacks_move()
    if (is_lost := (rows.entries == ENTRY) & lacks & ~np.roll(lacks, 1)).any():
        raise ValueError(
            f"Row {row_name(data.index[is_lost.argmax()])} enters an exact regime, but lacks a transition "
            "input that the row before has. To leave such moves out would bias the rates. A row's inputs "
            "hold over the gap before it, so shift the column down by a row in each sequence, or fill it."
        )
    is_hidden = ~np.isin(np.arange(model.n_regimes), exact.regimes)
    for k in exact.regimes:
        if (reachable(allowed & is_hidden)[k] & allowed[:, k]).any():
            raise ValueError(
                f"With exact=, regime {k} can be left and entered again between two rows, so a second entry "
                "would look like a visit. Rule a move out, or make the regimes on the way exact too."
            )
    silent = tuple(k for k in exact.final if not (may_be[:, k] & rows.observed).any())
    table = table_of(model, data)
    source = np.where(np.isin(table.regime, silent) & ~table.is_shared, FIXED, table.source)
    model = evolve(model, chain=evolve(chain, exact=evolve(chain.exact, silent=silent)))
    return with_source(model, source) if silent else model
