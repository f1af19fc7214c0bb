"""Filtering and smoothing of a design, in float64 and in NumPy, and the numbering of its regimes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows, as_rows, padded_length
from jaxhmm.data.sequences import without_names
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.batching import Call, Steps, Stepwise, mapped
from jaxhmm.forecasting.components import Components
from jaxhmm.models.families.catalogue import has_trait
from jaxhmm.models.families.state_space import wander
from jaxhmm.models.filters.base import Filter, Inferred, Passes
from jaxhmm.models.filters.switching import ChainFilter
from jaxhmm.models.inference import WeightedModels, infer
from jaxhmm.models.parameters.canonical import in_order
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.units import changes_of
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import member, over
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over, float64, platform
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import as_python, row_name

Shares = Float[np.ndarray, "time regime"]
Order = Int[np.ndarray, " regime"]


class RegimeShares(NamedTuple):
    """Each regime's probability given all the rows, with the log-densities behind it."""

    log_likelihood: float
    probabilities: Shares
    log_densities: Float[np.ndarray, "time regime"] | None


class Past(NamedTuple):
    """The filter just before each row, under each model.

    `predicted[m, t, k]` is P(state k at t | rows before t) under model m.
    """

    predicted: Float[np.ndarray, "model *row state"]
    memory: Float[np.ndarray, "model *row memory"]
    outputs: list[Float[np.ndarray, "model *row member component output"]]

    def at(self, rows: RowNumbers | slice | int) -> "Past":
        return jax.tree.map(lambda part: part[:, rows], self)


@dataclass(frozen=True)
class Inference:
    """The filters of several `models`, run along `data`. `even_share` is as in `Rows`."""

    models: WeightedModels
    data: Design
    even_share: Float[np.ndarray, " time"] | None = None

    # Whether the models and their weights change from row to row, as they learn about their sequence.
    adapts: ClassVar[bool] = False

    @classmethod
    def of(cls, model: Switching, data: Design) -> "Inference":
        return cls(WeightedModels.alone(model, as_rows(data)), data)

    def log_likelihood(self) -> float:
        """That of the first model."""
        return float(self._infer().log_likelihood[0] + self.data.log_jacobian())

    def filtered(self) -> Float[np.ndarray, "model time state"]:
        return self._infer("filtered").filtered[:, : len(self.data)]

    def predicted(self) -> Float[np.ndarray, "time state"]:
        """Under the first model."""
        return self.past().predicted[0]

    def weighted(self, components: Components, origins: RowNumbers) -> Components:
        """`components`, with the weights that the models have just before these rows."""
        return components

    def models_at(self, origins: RowNumbers) -> Filter | None:
        """If it `adapts`, the models just before each of these rows, on a second axis."""
        return None

    def past(self, steps: int = 0) -> Past:
        """If the last `steps` rows lie in the future, their number does not decide the program's shape.

        Under a recursion, the memory and the outputs then hold only up to the first of those rows. A memory
        that crosses gaps is needed on all of them, so there their number does decide it.
        """
        if self.models.filters.has_memory and self.models.filters.crosses_gaps:
            steps = 0
        length, parts, resumed = padded_length(len(self.data) - max(steps - 1, 0)), [], None
        self._require_memory()
        # Each part begins on the last row of the part before, which has no targets.
        for begin in range(0, max(len(self.data) - 1, 1), length - 1):
            rows = jax.tree.map(lambda x, at=begin: x[..., at : at + length], self._rows)
            wanted = ["predicted"] if begin and self.models.filters.has_memory else Past._fields
            found = infer(self.models, rows.padded(length), *wanted, resumed=resumed)
            past = Past(found.predicted, found.memory, found.outputs)
            parts.append(past.at(slice(1 if begin else 0, rows.length)))
            resumed = found.predicted[:, -1]
            self._require_possible(found)
        return Past(*map(_end_to_end, zip(*parts, strict=True)))

    def ending(self, steps: int) -> Steps[Past | None]:
        """The `past` of the last `steps` rows, if a batch gives it."""
        first, passes = np.array(len(self.data) - steps), self.models.filters.settled_passes()
        found = yield Call(mapped, (_ending, self.models, self._rows, first, steps, passes))
        return found[1] if found and np.isfinite(found[0]).any() else None

    def smoothed(self) -> RegimeShares:
        """Those of the first model."""
        if self.models.filters.n_regimes == 1:
            return RegimeShares(self.log_likelihood(), np.ones((len(self.data), 1)), None)
        found = member(self._infer("log_evidence", "smoothed"), 0)
        return _on(self.data, _by_regime(self.models.filters, found))

    @float64()
    def best_path(self) -> Int[np.ndarray, " time"]:
        model = member(self.models.filters, 0)
        self._infer()  # It refuses data that have no path.
        return np.asarray(_best_path(model, self._rows.padded()))[: len(self.data)]

    @cached_property
    def _rows(self) -> Rows:
        return as_rows(self.data)._replace(even_share=self.even_share)

    def _infer(self, *wanted: str) -> Inferred:
        self._require_memory()
        self._require_possible(found := infer(self.models, self._rows.padded(), *wanted))
        return found

    def _require_possible(self, found: Inferred) -> None:
        """From an impossible row on, the regimes have no probabilities. A lone regime needs none."""
        if self.models.filters.n_regimes > 1 and np.isneginf(found.log_likelihood).all():
            self.refuse_impossible_row()

    def refuse_impossible_row(self) -> None:
        """Raise, naming the first row that has no probability under the first model, if there is one."""
        found = infer(self.models, self._rows.padded(), "filtered", "predicted", "log_evidence")
        can_produce = ~np.isneginf(found.log_evidence[0, : len(self.data)])
        # Later in a sequence, a probability may be zero only by underflow, so the filter decides.
        can_begin = (can_produce & (found.predicted[0, : len(self.data)] > 0)).any(1)
        can_follow = can_produce.any(1) & (found.filtered[0, : len(self.data)].sum(1) != 0)
        if (is_impossible := ~np.where(self.data.first, can_begin, can_follow)).any():
            row = int(is_impossible.argmax())
            raise impossible_row(self.data, row, bool(can_produce[row].any()))

    def _require_memory(self) -> None:
        filters = self.models.filters
        require_memory(
            len(self.models) * len(self.data) * max(8 * filters.n_states, filters.path_size),
            f"Filtering {len(self.data):,} rows by {len(self.models):,} model(s)",
            "Pass the rows in parts, or use a posterior of fewer draws.",
        )


def impossible_row(
    data: Design, row: int, has_density: bool = True, index: pd.Index | None = None
) -> ValueError:
    """If it `has_density` in some regime, then the chain cannot be in that regime there.

    `index` has the user's own labels for the last rows, if the design has others.
    """
    label = (data.index if index is None else index)[row - len(data)]
    known, columns = data.known_regimes, data.labels.columns
    state = np.nan if known is None else known[row]
    if (is_known := not np.isnan(state)) and state < 0:
        regime = "the regimes that its censored label allows"
    elif is_known:
        number, names = int(state), columns.levels.get(columns.known_regimes)
        regime = f"its known regime, {as_python(names[number]) if names else number!r}"
    else:
        regime = "every regime that could produce its values"
    if not has_density:
        cause = f"its values cannot occur in {regime if is_known else 'any regime'}"
    elif data.first[row]:
        cause = f"it begins a sequence, and the initial probabilities rule out {regime}"
    else:
        cause = f"after the rows before it, the transitions rule out {regime}"
    return ValueError(
        f"Row {row_name(label)} is impossible under this model: {cause}. Mend the row, or "
        "change the model so that it can occur."
    )


def even_shares(data: Design, training: Design) -> Float[np.ndarray, " time"] | None:
    """For each row, the share of its sequence's initial distribution that is spread evenly; None for none.

    An estimated initial distribution says where the training sequences began, often with certainty. A
    sequence that begins elsewhere gets it blended with one uniform pseudo-sequence.
    """
    if (is_known := begins_as_in(training, data)).all():
        return None
    return ~is_known[data.first.cumsum() - 1] / (training.first.sum() + 1)


def begins_as_in(training: Design, data: Design) -> Bool[np.ndarray, " sequence"]:
    """Which sequences of `data` begin at the time, and with the values, of some one in `training`."""

    def openings(rows: Design) -> list[tuple[str, bytes]]:
        source = rows.labels
        times = without_names(source.table.index[source.positions[rows.first]], source)
        values = np.hstack([rows.targets[rows.first], rows.regressors[rows.first]])
        values = np.where(np.isnan(values), np.inf, values)
        return [(str(time), row.tobytes()) for time, row in zip(times, values, strict=True)]

    known = set(openings(training))
    return np.array([opening in known for opening in openings(data)])


def _end_to_end(parts: Any) -> Any:
    first, *rest = (each for each in parts if each is not None)
    return jax.tree.map(lambda *each: np.concatenate(each, 1), first, *rest) if rest else first


@Stepwise
def run_smoother(model: Switching, data: Design) -> Steps[RegimeShares]:
    found = yield Call(mapped, (_smoothed, model, as_rows(data)))
    if found is None or not np.isfinite(found.log_likelihood):
        return Inference.of(model, data).smoothed()
    return _on(data, found)


@Stepwise
def ordered(model: Switching, data: Design, reorder: bool) -> Steps[tuple[Switching, RegimeShares]]:
    """`model` with its regimes in order, and what it makes of `data`."""
    log_likelihood, shares, log_densities = smoothed = yield from run_smoother.steps(model, data)
    known = data.known_regimes
    if not reorder or log_densities is None or (known is not None and not np.isnan(known).all()):
        return model, smoothed
    if has_trait(model.regimes, "tracks_volatility"):
        data = replace(data, targets=np.square(data.targets - np.nanmean(data.targets, 0)))
    elif wander(model.regimes):
        data = replace(data, targets=changes_of(data))
    if (np.diff(levels := weighted_means(data, shares)) >= 0).all():
        return model, smoothed
    model, order = in_order(model, FreeParameters.of(model, data), levels)
    return model, RegimeShares(log_likelihood, shares[:, order], log_densities[:, order])


def matched(model: Switching, data: Design, reference: Shares) -> tuple[Switching, Order]:
    """`model` with its regimes numbered to agree with `reference`, and their old numbers."""
    numbers = assigned(run_smoother(model, data).probabilities, reference)
    same = np.arange(model.n_regimes)
    if (numbers != same).any() and model.chain.permuted(same, same) is None:
        raise ValueError(
            f"The regimes came out in another order, and {type(model.chain).__name__} has no method "
            "`permuted` by which to put them back."
        )
    return in_order(model, FreeParameters.of(model, data), numbers.astype(float))


def assigned(shares: Shares, reference: Shares) -> Order:
    """For each regime, a different one of the `reference`, such that they share the most rows."""
    return scipy.optimize.linear_sum_assignment(shares.T @ reference, maximize=True)[1]


def weighted_means(data: Design, shares: Shares) -> Float[np.ndarray, " regime"]:
    """The mean of the first target, under each column of weights."""
    rows = data.observed & ~np.isnan(data.targets[:, 0])
    return data.targets[rows, 0] @ shares[rows] / np.maximum(shares[rows].sum(0), 1e-300)


def _by_regime(model: Filter, found: Inferred) -> RegimeShares:
    # A regime's own density is that of the state in which it has held all along.
    steady = np.linspace(0, model.n_states - 1, model.n_regimes).round().astype(int)
    log_densities = found.log_evidence[:, steady] if model.n_regimes > 1 else None
    return RegimeShares(found.log_likelihood, model.by_regime(found.smoothed), log_densities)


def _on(data: Design, padded: RegimeShares) -> RegimeShares:
    """For the rows of `data` alone, with the likelihood on the user's scale."""
    log_likelihood = float(padded.log_likelihood + data.log_jacobian())
    return RegimeShares(log_likelihood, *member(padded[1:], slice(len(data))))


def _smoothed(model: Switching, rows: Rows) -> RegimeShares:
    own = model.as_filter()
    return _by_regime(own, own.infer(rows, ["smoothed"], Passes("log")))


def _ending(
    models: WeightedModels, rows: Rows, first: Int[Array, ""], steps: int, passes: Passes
) -> tuple[Float[Array, " model"], Past]:
    """Each model's log-likelihood, and its past on so many rows from the `first`."""

    def of_model(model: Filter) -> tuple[Array, Past]:
        found = model.infer(rows, Past._fields, passes)
        past = Past(found.predicted, found.memory, found.outputs)
        window = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps), past)
        return found.log_likelihood, window

    return over(of_model, len(models), models.filters, in_turn=platform() == "cpu")


@compiled_once_over
def _best_path(model: ChainFilter, rows: Rows) -> Int[Array, " time"]:
    return model.best_path(rows)
