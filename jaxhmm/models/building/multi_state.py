"""What a multi-state model is told of its regimes: which are seen as they are, and which at exact times."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool

from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design
from jaxhmm.data.known import ENTRY, MAX_REGIMES, allowed_by, regime_numbers
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.models.families.categorical import Categorical, first_share_name
from jaxhmm.models.parameters.table import FIXED, table_of
from jaxhmm.models.switching import Switching, as_used, with_source
from jaxhmm.models.transitions.rates import Exact, exactness, is_continuous, reachable
from jaxhmm.models.values import evolve
from jaxhmm.support.messages import DataWarning, require_count, warn

# Two shares differ if chance would part them so far less often than this.
BY_CHANCE = 0.001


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
    if max(regimes) >= model.n_regimes:
        raise ValueError(
            f"exact= names regime {max(regimes)}, but the regimes are numbered 0 to {model.n_regimes - 1}. "
            "If your states count from 1, subtract 1 from them."
        )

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
    """`model`, whose moves are settled, with no free parameters in an absorbing regime that has no values.

    Such a regime is one that some rows name, and none of those has a value.
    """
    if not is_continuous(chain := model.chain):
        return model
    rows = as_rows(as_used(model, data))
    if chain.exact is not None:
        _require_entries(chain, rows, data)
    if rows.known is None:
        return model
    is_named = rows.known[:, None] - 1 == np.arange(model.n_regimes)
    is_silent = is_named.any(0) & ~is_named[rows.observed].any(0)
    for k in chain.exact.regimes if chain.exact else ():  # Only a censored label may name it.
        is_silent[k] = not allowed_by(rows.known, np.array([k]))[rows.observed].any()
    if not (silent := tuple(k for k in chain.absorbing if is_silent[k])):
        return model
    table, exact = table_of(model, data), chain.exact or Exact((), False, (), np.ones(()))
    source = np.where(np.isin(table.regime, silent) & ~table.is_shared, FIXED, table.source)
    chain = evolve(chain, exact=evolve(exact, silent=silent))
    return with_source(evolve(model, chain=chain), source)


def _require_entries(chain: Any, rows: Rows, data: Design) -> None:
    """Raise unless the rows can tell the entries into the exact regimes."""
    regimes, allowed, enters = chain.exact.regimes, np.array(chain.allowed), rows.entries == ENTRY
    if not np.any(enters):
        raise ValueError(
            f"exact= names the regimes {list(regimes)}, but no row says that one was entered. Name "
            "it on that row, in the column of known_regimes."
        )
    is_hidden = ~np.isin(np.arange(len(allowed)), regimes)
    for k in regimes:
        if (reachable(allowed & is_hidden)[k] & allowed[:, k]).any():
            names = data.labels.columns.regime_names
            order = f" The regimes are numbered from 0 in the order {list(names)}." if names else ""
            raise ValueError(
                f"With exact=, regime {k} can be left and entered again between two rows, so a second entry "
                f"would look like a visit. Rule a move out, or make the regimes on the way exact too.{order}"
            )
    _check_lost_moves(np.asarray(enters), data)


def _check_lost_moves(enters: Bool[np.ndarray, " time"], data: Design) -> None:
    """A move that lacks a transition input is left out. That biases the rates if it depends on the outcome.

    A sequence that has no input at all is left out whole, whatever happens to it.
    """
    lacks, owners = data.lacks_move(), data.first.cumsum() - 1
    counts = ~data.first & (np.bincount(owners, ~lacks) > 0)[owners]
    of_entries, of_others = lacks[counts & enters], lacks[counts & ~enters]
    if not (len(of_entries) and len(of_others) and lacks[counts].any()):
        return
    shares = (
        f"{of_entries.mean():.0%} of the entries into exact regimes, and on {of_others.mean():.0%}"
    )
    message = (
        f"A transition input is missing on {shares} of the other moves. To leave those out biases the rates. "
        "A row's inputs hold over the gap before it, so shift the column down by a row in each sequence, or "
        "fill all its gaps."
    )
    if of_entries.all() and not of_others.all():
        raise ValueError(message)
    table = [np.bincount(each, minlength=2) for each in (of_entries, of_others)]
    if scipy.stats.fisher_exact(table)[1] < BY_CHANCE:  # pyright: ignore
        warn(message, DataWarning)
