"""The regression problem: one row for each time, holding its target and its lags."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

from jaxhmm.data.columns import (
    CENSORED,
    GAP,
    ColumnNames,
    Columns,
    Inputs,
    Lags,
    Term,
    Usage,
    as_list,
)
from jaxhmm.data.known import as_bits, censored_sets, with_censored_apart
from jaxhmm.data.panels import (
    Name,
    Sequences,
    by_place,
    is_list_of_series,
    list_as_panel,
    of_sequence,
    plain_name,
    split,
)
from jaxhmm.data.scales import Scale, through_links
from jaxhmm.data.stacked import RowNumbers, Stacked, counting, on_shared_calendar
from jaxhmm.data.tables import TableLike, numeric_columns
from jaxhmm.data.text import encoded, levels_of
from jaxhmm.data.times.calendar import Frequency, describe_holes
from jaxhmm.data.times.clock import Clock, ClockCounts
from jaxhmm.data.times.order import (
    describe_disorder,
    describe_fall,
    in_continuous_time,
    in_time_order,
    on_every_step,
)
from jaxhmm.support.arrays import is_traced, mean_of, namespace
from jaxhmm.support.compiling import unchecked
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import (
    DataWarning,
    as_python,
    require_count,
    require_known,
    row_name,
    warn,
)

# Of the sequences that may be out of order, so many are looked at for the cause.
EXAMINED = 20
# With more rows than this, and no lags, a design's arrays are views of its table and not copies.
LARGE = 100_000


class Labels(NamedTuple):
    """Where the rows came from: `table` holds every sequence, and row i is its `positions[i]`.

    The first `depth` levels of its index name the sequence, or for a list are its number. Where
    there are harmonics, `steps` has the clock's count on each of its rows.
    """

    columns: Columns
    table: pd.DataFrame
    positions: Int[np.ndarray, " time"]
    depth: int = 0
    numbered: bool = False
    steps: ClockCounts | None = None

    @property
    def is_panel(self) -> bool:
        return self.depth > 0 and not self.numbered

    @property
    def levels(self) -> tuple[Hashable, ...]:
        """The levels of the index that name the sequence."""
        return tuple(self.table.index.names[: self.depth])

    @property
    def in_use(self) -> Int[np.ndarray, " row"]:
        """The rows of `table` that are rows of the design, or lie within their lags."""
        edges = np.zeros(len(self.table) + 1, int)
        edges[self.positions - self.columns.longest_lag] += 1
        edges[self.positions + 1] -= 1
        return np.flatnonzero(edges.cumsum() > 0)

    def table_openings(self) -> RowNumbers:
        """The row of the table on which each sequence begins."""
        if not self.depth or not isinstance(index := self.table.index, pd.MultiIndex):
            return np.array([0])
        return np.flatnonzero(np.append(True, np.diff(index.codes[: self.depth]).any(0)))

    def short_rows(self) -> list[slice]:
        """Where the table holds the sequences that have no row beyond their lags."""
        spans = pairwise([*self.table_openings(), len(self.table)])
        return [slice(a, b) for a, b in spans if b - a <= self.columns.longest_lag]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """What `design` returns. It has a `len`, and slices by row, each row keeping its lags.

    It is a pytree of five arrays, and of one more for a transform, known regimes or several targets.
    They hold what is modelled: the targets and their lags after any transform and differences. Names
    and dates are left behind when JAX flattens it, so they never cause a compilation, and designs of
    equal length can be stacked for `vmap`.
    """

    targets: Float[np.ndarray, "time target"]
    regressors: Float[np.ndarray, "time regressor"]
    transition_inputs: Float[np.ndarray, "time covariate"]
    observed: Bool[np.ndarray, " time"]
    first: Bool[np.ndarray, " time"]
    _log_slopes: Float[np.ndarray, " time"] | None = None
    # Each row's regime: NaN where it is unknown, and below zero where it is censored, as in `known.py`.
    known_regimes: Float[np.ndarray, " time"] | None = None
    _seen: Bool[np.ndarray, " time"] | None = None  # `observed`, before first rows were left out.
    # With several targets, it is one on a partial row. Its type is bool only if no row can be partial,
    # which compiled code can thus tell, and which stays true of designs that are stacked.
    _partial: Shaped[np.ndarray, " time"] | None = None
    usage: Usage = field(default_factory=Usage)
    _labels: Labels | None = None

    def tree_flatten(self) -> tuple[tuple[Any, ...], Usage]:
        arrays = *self.value_arrays(), self.observed, self.first
        optional = self._log_slopes, self.known_regimes, self._seen, self._partial
        return (*arrays, *optional), self.usage

    @classmethod
    def tree_unflatten(cls, usage: Usage, arrays: Sequence[Any]) -> "Design":
        return cls(*arrays, usage=usage)

    @property
    def labels(self) -> Labels:
        """The table that the rows came from, and what its columns are for."""
        if self._labels is None:
            raise ValueError(
                "This design lost its names in a JAX transformation. Pass the one that jh.design made."
            )
        return self._labels

    @property
    def seen(self) -> Bool[np.ndarray, " time"]:
        """The rows that are `observed`, and those that only feed a recursion."""
        return self.observed if self._seen is None else self._seen

    @property
    def index(self) -> pd.Index:
        """The user's label for each row; with several sequences, under the sequence's name or number."""
        return self.labels.table.index[self.labels.positions]

    @property
    def target_names(self) -> list[str]:
        return [term.name for term in self.labels.columns.outputs]

    @property
    def regressor_names(self) -> list[str]:
        return [term.name for term in self.labels.columns.regressors]

    @property
    def n_obs(self) -> int:
        """The number of rows that count: those with their targets and regressors, and any partial rows."""
        return int(self.observed.sum())

    def value_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.targets, self.regressors, self.transition_inputs

    def log_jacobian(self) -> Any:
        """What the likelihood of the modelled values lacks of that of the targets as they were given."""
        if self._log_slopes is None:
            return 0.0
        return namespace(self).where(self.observed, self._log_slopes, 0).sum()

    def are_partial(self) -> Bool[np.ndarray, " time"]:
        """Which rows have all their regressors, and some of their targets but not all."""
        xp = namespace(self)
        missing = xp.isnan(self.targets)
        return missing.any(1) & ~missing.all(1) & ~xp.isnan(self.regressors).any(1)

    def may_have_partial_rows(self) -> bool:
        """False if that is certain without looking at any value, as it must be under `jit`."""
        return self._partial is not None and self._partial.dtype != bool

    def lacks_move(self) -> Bool[np.ndarray, " time"]:
        """Which rows have a transition input missing, so that the move into them is unknown."""
        return np.asarray(np.isnan(self.transition_inputs).any(1))

    def with_first(self, first: Bool[np.ndarray, " time"]) -> "Design":
        """The same rows, with sequences that begin on other rows."""
        if self._seen is None:
            return replace(self, first=first)
        # The row that only feeds a recursion is the first of its sequence to have a value.
        xp = namespace(self._seen, first)
        before = xp.cumsum(self._seen) - self._seen
        is_opening = before == xp.maximum.accumulate(xp.where(first, before, -1))
        return replace(self, first=first, observed=self._seen & ~is_opening)

    def with_labels(self, source: Labels, first: Bool[np.ndarray, " time"]) -> "Design":
        """The same arrays, as rows of another table or under other columns."""
        return replace(self, _labels=source).with_first(first)

    def window(self, start: Int[ArrayLike, ""], length: int) -> "Design":
        """`length` rows from `start`, which may be traced, as for the minibatches of your own loop.

        The first of them begins a sequence. A traced `start` that is out of range is moved to the nearest
        that is not, and its window has no labels.
        """
        if np.ndim(start) or not jnp.issubdtype(jnp.result_type(start), jnp.integer):
            raise ValueError("start must be one whole number. For several windows, use vmap.")
        last = len(self) - require_count("length", length, 1, len(self))
        if not is_traced(start):
            first = require_count("start", np.asarray(start).item(), 0, last)
            return self[first : first + length]
        start = jnp.clip(start, 0, last)
        part = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, length), self)
        return part.with_first(part.first | (np.arange(length) == 0))

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, rows: slice) -> "Design":
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("A design takes a slice of consecutive rows, such as data[:-100].")
        part = jax.tree.map(lambda array: array[rows], self)
        source = self._labels and self._labels._replace(positions=self._labels.positions[rows])
        return replace(part, _labels=source).with_first(part.first | (np.arange(len(part)) == 0))

    def __repr__(self) -> str:
        if self._labels is None:
            return f"Design{tuple(jax.tree.leaves(self))}"
        return (
            f"Design({len(self)} rows, {self.n_obs} observed, {self.first.sum()} sequence(s); "
            f"{', '.join(self.target_names)} on {', '.join(self.regressor_names) or 'nothing'})"
        )


@unchecked()
def design(
    table: TableLike,
    *,
    target: Hashable | Iterable[Hashable] | None = None,
    lags: Lags = 0,
    inputs: Inputs = None,
    transition_inputs: Inputs = None,
    freq: Frequency | None = None,
    by: Hashable | Iterable[Hashable] | None = None,
    transform: str | float | None = None,
    difference: int | Iterable[int] | None = None,
    harmonics: Mapping[float, int] | None = None,
    transition_harmonics: Mapping[float, int] | None = None,
    known_regimes: Hashable | None = None,
    continuous_time: Hashable | None = None,
    censored: Mapping[Hashable, Iterable[Hashable]] | None = None,
) -> Design:
    """Lay a table out as a regression problem, with one row per time after the longest lag.

    Args:
        table: an array, a list of numbers, a Series or a DataFrame. A list or a dictionary of
            tables, a `groupby`, or a MultiIndex of names and times is a set of independent
            sequences. A traced array works too, inside `jit` or `vmap`.
        target: a column or several; by default every numeric column that is not an input. A
            column of text holds the symbols of a categorical model.
        lags: the target's own lags: `p` for 1 to p, or a list such as `[1, 4, 24]`.
        inputs: columns at lag 0, or `{column: lags}`. A column of text gives an indicator for each
            of its levels but the first.
        transition_inputs: columns that drive the transition probabilities, written like `inputs`.
            The value on row t drives the move into t. A target's own past may be among them.
        freq: a pandas frequency, or the step of an integer index. Absent times become missing
            rows. Dates that are even but for some holes need none. Other rows are consecutive steps.
        by: the column or index level that names each sequence, or several of them.
        transform: model the targets' `"log"`, `"log1p"` or `"sqrt"`, or for a number their Box–Cox
            transform of that power. Predictions, scores and the likelihood stay on the user's scale.
        difference: then model their difference at this lag, or at each of these in turn, such as
            `[1, 12]`. `lags` are those of the differences. Inputs are left as they are.
        harmonics: `{period: order}` adds that many sines and cosines as inputs. A period is in
            steps, and need not be whole. They follow the index, and go on into the future.
        transition_harmonics: the same, as transition inputs.
        known_regimes: a column with the regime of some rows, and NaN elsewhere. Regimes are numbered
            from 0. Labels of text are numbered in sorted order, or that of a pandas Categorical.
        continuous_time: a column of increasing times, or True for the index. Dates count in days. The chain
            then moves at rates, and the rows may be any time apart. There can be no lags. A target that is
            also the `known_regimes` is the regime itself, observed exactly.
        censored: labels that stand for one of several regimes, such as `{"alive": [0, 1, 2]}` or
            `{99: ["well", "ill"]}`. They are in the column of `known_regimes`, or if there is none, in
            the one target. They can name the first 24 regimes.

    Examples:
        >>> table = jh.datasets.load("fedfunds")
        >>> jh.design(table, target="fedfunds", lags=[1, 4], inputs="ogap").regressor_names
        ['fedfunds.L1', 'fedfunds.L4', 'ogap']
    """
    if isinstance(table, Design):
        raise TypeError(
            "These data are a design already. For other lags or columns, give design() the table "
            "from which they came."
        )
    scale = Scale.parse(transform, difference)
    continuous_time = None if continuous_time is False else continuous_time
    if not isinstance(continuous_time, Hashable):
        raise ValueError("continuous_time takes the name of one column, or True for the index.")

    def parse(
        candidates: Callable[[set[Hashable]], Sequence[Hashable]], freq: Frequency | None
    ) -> Columns:
        roles = target, lags, inputs, transition_inputs, freq, known_regimes, continuous_time
        columns = replace(Columns.parse(candidates, *roles), scale=scale)
        return columns.with_harmonics(harmonics, transition_harmonics, continuous_time is None)

    if isinstance(table, jax.Array) and is_traced(table):
        if by is not None:
            raise ValueError("by= cannot split a traced array, whose values are not yet known.")
        if continuous_time is not None or censored:
            raise ValueError("continuous_time and censored need a table, and not a traced array.")
        values = table.reshape(len(table), -1).astype(float)
        known = range(values.shape[1])
        columns = parse(lambda taken: [i for i in known if i not in taken], None)
        for name in columns.used:
            require_known("column", name, known)
        _require_length(len(values), columns, ())
        rows = np.arange(len(values))
        positions = rows[columns.longest_lag :]
        return _lay_out(values[:, np.array(columns.used)], columns, positions, rows)

    if np.ndim(by) > 0 and not isinstance(by, list | tuple) and len(by) > 10:  # pyright: ignore
        raise ValueError("by= takes column names, not data. For data, pass table.groupby(values).")
    by = () if by is None else tuple(as_list(by))
    sequences = split(table, by)
    tables = Stacked.of(sequences.tables)
    columns = parse(partial(_default_targets, sequences), freq)
    for i in [0, *tables.lacking] if known_regimes is not None else ():
        require_known("column", known_regimes, tables[i].columns)
    whole = tables.table if censored is None else _uncensored(tables.table, columns, censored)
    levels = {
        name: texts
        for name in columns.used
        if (texts := levels_of(whole, name, name in (*columns.targets, known_regimes)))
    }
    text = [name for name in columns.targets if name in levels]
    if text and scale != Scale():
        raise ValueError(f"Column {text[0]!r} holds text, which has no transform or difference.")
    if continuous_time is not None:
        where = of_sequence(sequences.names[0])
        times = in_continuous_time(tables[0], continuous_time, where).index
        columns = columns.in_continuous_time(continuous_time, Clock.continuous(times))
    elif columns.clock:
        longest = on_every_step(tables[tables.lengths.argmax()], freq).index
        columns = replace(columns, clock=Clock.of(longest, bool(by) or hasattr(table, "ngroups")))
    by = by or (sequences.levels if sequences.is_panel else ())
    columns = replace(columns.with_levels(levels), by=by)
    columns = columns.with_censored(censored_sets(censored or {}, columns.regime_names))
    return from_sequences(sequences._replace(tables=tables), columns)


def _uncensored(table: pd.DataFrame, columns: Columns, censored: object) -> pd.DataFrame:
    if not isinstance(censored, Mapping):
        raise ValueError(
            "censored takes {label: regimes}, such as {'alive': [0, 1, 2]}, and not "
            f"{as_python(censored)!r}."
        )
    if columns.known_regimes is None and len(columns.targets) > 1:
        raise ValueError("With several targets, censored= needs a column of known_regimes.")
    return with_censored_apart(table, columns.regime_column, censored)


def series_design(
    table: TableLike, *, target: ColumnNames | None, by: ColumnNames | None, **options: Any
) -> Design:
    """As `design`, but the series of a list are a panel, and are named by their places."""
    if is_list_of_series(table):
        table = (list_as_panel if by is None else by_place)(table, target or "y")
    return design(table, target=target, by=by, **options)


def _default_targets(sequences: Sequences, inputs: set[Hashable]) -> list[Hashable]:
    """The numeric columns, or a lone one of any kind. A panel's names and times do not count."""
    table = sequences.tables[0]
    taken = inputs | ({*sequences.levels, *table.index.names} if sequences.is_panel else set())
    others = [name for name in table if name not in taken]
    numeric = [name for name in numeric_columns(table) if name in others]
    return numeric or (others if len(others) == 1 else [])


def untransformed(data: Design) -> Design:
    """The same rows, holding the targets as they were given, and each lag of them that is needed."""
    source = data.labels
    if (columns := source.columns.untransformed()) == source.columns:
        return data
    given = from_labels(source._replace(columns=columns), data.first)
    return replace(given, transition_inputs=data.transition_inputs)


def given_values(data: Design, modelled: Float[np.ndarray, "*any time target"]) -> np.ndarray:
    """What the targets would be on each row, if these were the modelled values and the past as it was."""
    source, scale = data.labels, data.labels.columns.scale
    if scale == Scale():
        return modelled
    past = scale.forward(source.table.to_numpy()[:, : data.targets.shape[1]])
    taken = scale.differenced(lambda lag: past[source.positions - lag] if lag else 0, 0)
    return scale.inverse(modelled - taken)


def with_usage(
    data: Design, usage: Usage, lags: int, feedback: Sequence[tuple[int, int]]
) -> Design:
    """`data` as a model with so many `lags` and such `feedback` uses them. It works under `jit`."""
    if usage == data.usage:
        return data
    if (source := data._labels) is not None:
        columns = replace(source.columns, usage=usage)
        return from_labels(source._replace(columns=columns), data.first)
    if data.usage.links not in ((), usage.links):
        raise ValueError(
            "These data are a fit's, whose lags went through links that this model does not have. "
            "Pass the design that jh.design made."
        )
    xp, links = namespace(data), () if data.usage.links else usage.links
    owners = list(range(data.targets.shape[1])) * lags
    feeders = [target for target, _ in feedback]
    seen = xp.where(data.are_partial(), usage.partial_rows, data.seen)
    used = replace(
        data,
        regressors=through_links(data.regressors.T, owners, links).T,
        transition_inputs=through_links(data.transition_inputs.T, feeders, links).T,
        observed=seen,
        _seen=seen if usage.skips_first else None,
        usage=usage,
    )
    return used.with_first(data.first)


def complete_transition_inputs(data: Design) -> Float[np.ndarray, "covariate time"]:
    """Those of the rows that have them all."""
    return data.transition_inputs[~data.lacks_move()].T


def mean_drivers(data: Design) -> Float[np.ndarray, " covariate"]:
    """The means of the transition inputs over the moves that have them all. No move leads to a first row."""
    return mean_of(data.transition_inputs[~data.lacks_move() & ~data.first], 0)


def of_targets(data: Design, places: Sequence[int]) -> Design:
    """A design of only those targets, with all the regressors as its inputs."""
    source = data.labels
    names = tuple(source.columns.targets[i] for i in places)
    columns = replace(source.columns, targets=names, lags=(), inputs=source.columns.regressors)
    part = replace(data, targets=data.targets[:, places])
    return part.with_labels(source._replace(columns=columns), data.first)


def has_labels(data: object) -> bool:
    """False for a design that has been through a JAX transformation."""
    return isinstance(data, Design) and data._labels is not None


def require_design(data: object) -> Design:
    if not isinstance(data, Design):
        raise TypeError(
            f"The data must come from jh.design(table), not be a {type(data).__name__}."
        )
    return data


def from_sequences(
    sequences: Sequences, columns: Columns, steps: ClockCounts | None = None
) -> Design:
    """Check the sequences, order them, and lay them out. By default `steps` follow the index.

    Those of a panel that keep its calendar are ordered all at once, and the others one by one.
    """
    given, names = Stacked.of(sequences.tables), sequences.names
    has_steps = steps is None and columns.continuous_time is None

    def alone(i: int) -> pd.DataFrame:
        where = of_sequence(names[i])
        if has_steps:
            return encoded_table(on_every_step(given[i], columns.freq, where), columns, where)
        return encoded_table(ordered(given[i], columns, where), columns, where)

    if has_steps and len(given) > 1 and not given.lacking:
        labelled = given.table.set_axis(sequences._replace(tables=given).labels())
        tables = Stacked(encoded_table(labelled, columns).set_axis(given.table.index), given.edges)
        tables, is_settled = on_shared_calendar(tables, columns.freq)
        apart = np.flatnonzero(~is_settled).tolist()
        tables = tables.replaced({i: alone(i) for i in apart})
    else:
        apart = list(range(len(given)))
        tables = Stacked.of([alone(i) for i in apart])
    if columns.continuous_time is None and (doubt := _doubt(given, tables, apart, columns)):
        warn(doubt, DataWarning)

    if len(short := np.flatnonzero(tables.lengths <= columns.longest_lag)):
        if not sequences.is_panel or len(short) == len(tables):
            _require_length(tables.lengths.item(short[0]), columns, names[short[0]])
        warn(
            f"{len(short)} of {len(tables)} sequences have no row beyond the longest lag, "
            f"{columns.longest_lag}, and are left out. The first is sequence "
            f"{plain_name(names[short[0]])!r}.",
            DataWarning,
        )
    if columns.clock and steps is None:
        steps = np.concatenate([columns.clock.steps(table.index) for table in tables])
    return from_encoded(sequences._replace(tables=tables), columns, steps)


def from_encoded(sequences: Sequences, columns: Columns, steps: ClockCounts | None) -> Design:
    """Lay out sequences that are in order, and hold what `encoded_table` gives."""
    tables, lag = Stacked.of(sequences.tables), columns.longest_lag
    values = tables.table.to_numpy()
    table = pd.DataFrame(values, sequences.labels(), tables.table.columns, copy=False)
    within = counting(tables.lengths)
    positions, depth = np.flatnonzero(within >= lag), len(sequences.levels)
    source = Labels(columns, table, positions, depth, sequences.numbered, steps)
    return from_labels(source, within[within >= lag] == lag)


def ordered(table: pd.DataFrame, columns: Columns, where: str) -> pd.DataFrame:
    """One sequence on its times, oldest first."""
    if columns.continuous_time is None:
        return in_time_order(table, columns.freq, where)
    return in_continuous_time(table, columns.continuous_time, where)


def _doubt(given: Stacked, tables: Stacked, apart: list[int], columns: Columns) -> str | None:
    """Why the rows may not be consecutive steps. The sequences `apart` keep no common calendar."""
    suspects = np.flatnonzero(~given.seem_in_order())[:EXAMINED] if len(apart) < len(given) else ()
    examined = sorted({0, *suspects, *apart})
    doubts = (describe_disorder(given[i], columns.used) for i in examined)
    holes = (describe_holes(tables[i].index) for i in sorted({0, *apart}) if columns.freq is None)
    return next(filter(None, chain(doubts, holes)), None) or describe_fall(given, columns.used)


def encoded_columns(table: pd.DataFrame, columns: Columns, where: str = "") -> np.ndarray:
    """The columns in use, as numbers. New data need not have the one of known regimes."""
    if columns.known_regimes is not None and columns.known_regimes not in table:
        table = table.copy()
        table[columns.known_regimes] = np.nan
    if columns.censored:
        table = with_censored_apart(table, columns.regime_column, columns.censored)
    return encoded(table, columns.used, columns.levels, where)


def encoded_table(table: pd.DataFrame, columns: Columns, where: str = "") -> pd.DataFrame:
    """The same as a table, if the targets can take their transform."""
    values = encoded_columns(table, columns, where)
    require_transformable(values, table.index, columns, where)
    names = pd.Index(columns.used, tupleize_cols=False)
    return pd.DataFrame(values, table.index, names, copy=False)


def from_labels(source: Labels, first: Bool[np.ndarray, " time"]) -> Design:
    """Lay out the rows that `source` points to."""
    columns, plain = source.columns, replace(source.columns, usage=Usage())
    data = _lay_out(source.table.to_numpy(), plain, source.positions, source.steps)
    covariates = data.transition_inputs
    if GAP in columns.transition_inputs:  # No move leads into a first row, so any gap serves there.
        covariates[first, -1] = np.median(covariates[~first, -1]) if not first.all() else 1
    if columns.fills_transition_inputs:
        data = _with_inputs_filled(data, first)
    elif columns.targets == (columns.known_regimes,):
        # The target is the regime itself, so without its move a row has nothing to add.
        data = replace(data, observed=data.observed & (first | ~data.lacks_move()))
    data = with_usage(data, columns.usage, len(columns.lags), columns.feedback)
    return data.with_labels(source, first)


def _with_inputs_filled(data: Design, first: Bool[np.ndarray, " time"]) -> Design:
    """A row that lacks a transition input does not count, and its move takes the last known value."""
    sequence = np.cumsum(first)
    known = pd.DataFrame(data.transition_inputs).groupby(sequence).ffill().groupby(sequence).bfill()
    observed = data.observed & ~data.lacks_move()
    return replace(data, transition_inputs=known.fillna(0).to_numpy(), observed=observed)


def _require_length(length: int, columns: Columns, name: Name) -> None:
    if length <= columns.longest_lag:
        what = f"Sequence {plain_name(name)!r}" if name else "The series"
        raise ValueError(
            f"{what} has {length} rows, but needs at least {columns.longest_lag + 1}: the longest "
            f"lag is {columns.longest_lag}."
        )


def require_transformable(
    values: np.ndarray, index: pd.Index, columns: Columns, where: str
) -> None:
    scale, targets = columns.scale, values[:, : len(columns.targets)]
    if scale.transform is None:
        return
    if (wrong := targets < 0 if scale.takes_zero else targets <= 0).any():
        row, column = np.argwhere(wrong)[0]
        allowed = "no negative" if scale.takes_zero else "only positive"
        cure = "Leave the transform out, or shift the series"
        raise ValueError(
            f"Column {columns.targets[column]!r}{where} has {targets[row, column]:g} at row "
            f"{row_name(index[row])}, but transform={scale.transform!r} takes {allowed} values. "
            + ("Use transform='log1p'" if np.nanmin(targets) == 0 else cure)
            + ". If it marks a missing value, write NaN."
        )


def _lay_out(
    values: Any, columns: Columns, positions: Int[np.ndarray, " time"], steps: ClockCounts | None
) -> Design:
    used, scale, count = columns.used, columns.scale, len(columns.targets)
    xp, given = namespace(values), values[:, :count]
    if scale != Scale():
        # No row of the design reaches the first few values of a sequence, which are spoilt here.
        transformed = scale.forward(given)
        modelled = scale.differenced(lambda lag: xp.roll(transformed, lag, 0), 0)
        values = xp.hstack([modelled, values[:, count:]])
    waves = {t.column: t for t in columns.inputs + columns.transition_inputs if t.frequency}
    if waves:
        assert steps is not None
        added = np.column_stack([term.wave(steps) for term in waves.values()])
        values, used = xp.hstack([values, added.astype(values.dtype)]), [*used, *waves]

    is_whole = xp is np and len(positions) == len(values) > LARGE and not (columns.levels or waves)

    def gather(terms: Sequence[Term]) -> Any:
        lags = np.array([term.lag for term in terms], int)
        sources = np.array([used.index(term.column) for term in terms], int)
        if is_whole and len(terms) and (np.diff(sources) == 1).all():
            return values[:, sources[0] : sources[-1] + 1]
        gathered = values[positions[:, None] - lags, sources]
        for i, term in enumerate(terms):
            if term.level is not None:
                codes, code = gathered[:, i], columns.levels[term.column].index(term.level)
                gathered[:, i] = np.where(np.isnan(codes), np.nan, codes == code)
        return gathered

    width = len(columns.regressors) + len(columns.transition_inputs)
    # The places from which the values are gathered take as much room as they do, and so does a copy.
    require_memory(
        0 if is_whole else 3 * len(positions) * width,
        f"{len(positions):,} rows of {width:,} regressors",
        "Use fewer lags, or list only those that matter.",
    )
    targets, regressors = gather(columns.outputs), gather(columns.regressors)
    covariates = gather(columns.transition_inputs)
    observed = ~(xp.isnan(targets).any(1) | xp.isnan(regressors).any(1))
    known = log_slopes = None
    if scale.transform is not None:
        each = scale.log_slope(xp.nan_to_num(given[positions], nan=1))
        log_slopes = xp.where(xp.isnan(targets), 0, each).sum(1)
    if columns.known_regimes is not None:
        known = values[positions, used.index(columns.known_regimes)]
        if xp is np and (known < 0).any():
            raise ValueError(
                f"Column {columns.known_regimes!r} has {np.nanmin(known):g}, but regimes are numbered "
                "from 0. Write NaN where the regime is unknown."
            )
    if columns.censored:
        sets = np.array([*(-as_bits(own) for own in columns.censored.values()), np.nan])
        among = sets[np.nan_to_num(values[positions, used.index(CENSORED)], nan=-1).astype(int)]
        known = among if known is None else np.where(np.isnan(known), among, known)
    first = np.zeros(len(positions), bool)
    first[:1] = True
    data = Design(targets, regressors, covariates, observed, first, log_slopes, known)
    if count == 1:
        return data
    is_partial = data.are_partial()
    has_none = xp is np and not is_partial.any()
    return replace(data, _partial=is_partial if has_none else is_partial.astype(np.int8))
