"""The chain's recursions on a design: in float64, padded to a few lengths, and back in NumPy."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm import chain
from jaxhmm.chain.inference import Arithmetic
from jaxhmm.chain.semirings import smallest_scaled_transition
from jaxhmm.data.design import Design, known_regimes, log_jacobian
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.families.traits import garch_parts
from jaxhmm.models.stacked import StackedModel
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.parameters.free import FreeParameters
from jaxhmm.parameters.ordering import in_order
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over, float64
from jaxhmm.support.limits import require_memory


class RegimeShares(NamedTuple):
    """Each regime's probability given all the rows, with the log-densities behind it."""

    log_likelihood: float
    probabilities: Float[np.ndarray, "time regime"]
    log_densities: Float[np.ndarray, "time regime"] | None


class Past(NamedTuple):
    """All that the rows before it say of each row, under each model."""

    predicted: Float[Array, "model *row state"]
    memory: Float[Array, "model *row memory"]

    def at(self, rows: Any) -> "Past":
        return Past(self.predicted[:, rows], self.memory[:, rows])


class Filtered(NamedTuple):
    log_likelihood: Float[np.ndarray, " model"]
    filtered: Float[np.ndarray, "model time state"]
    past: Past


def run_filter(models: WeightedModels, data: Design) -> Filtered:
    require_memory(
        6 * len(models) * len(data) * models.models.n_states,
        f"Filtering {len(data):,} rows by {len(models):,} model(s)",
        "Pass the rows in parts, or use a posterior of fewer draws.",
    )
    total, *parts = _in_float64(_filter, models, as_rows(data).padded(), _arithmetic(models.models))
    filtered, *past = (part[:, : len(data)] for part in parts)
    return Filtered(total + log_jacobian(data), filtered, Past(*past))


def score(model: Switching, data: Design) -> float:
    return float(run_filter(WeightedModels.of([model]), data).log_likelihood[0])


def run_smoother(model: Switching, data: Design) -> RegimeShares:
    if model.n_regimes == 1:
        return RegimeShares(score(model, data), np.ones((len(data), 1)), None)
    stacked = StackedModel.of(model)
    total, *parts = _in_float64(_smooth, stacked, as_rows(data).padded(), _arithmetic(stacked))
    smoothed, log_densities = (part[: len(data)] for part in parts)
    # A regime's own density is that of the state in which it has held all along.
    steady = np.linspace(0, stacked.n_states - 1, model.n_regimes).round().astype(int)
    return RegimeShares(
        float(total + log_jacobian(data)), stacked.by_regime(smoothed), log_densities[:, steady]
    )


def ordered(model: Switching, data: Design, reorder: bool) -> tuple[Switching, RegimeShares]:
    """`model` with its regimes in order, and what it makes of `data`."""
    posterior = run_smoother(model, data)
    known = known_regimes(data)
    if not reorder or posterior.log_densities is None or (known is not None and (known >= 0).any()):
        return model, posterior
    if garch_parts(model.regimes):  # The regimes of returns differ in their spread.
        data = replace(data, targets=np.square(data.targets - np.nanmean(data.targets, 0)))
    model, order = in_order(
        model, FreeParameters.of(model, data), levels(data, posterior.probabilities)
    )
    return model, posterior._replace(
        probabilities=posterior.probabilities[:, order],
        log_densities=posterior.log_densities[:, order],
    )


def levels(data: Design, shares: Float[np.ndarray, "time regime"]) -> Float[np.ndarray, " regime"]:
    """The mean of the first target, under each column of weights."""
    rows = data.observed & ~np.isnan(data.targets[:, 0])
    return data.targets[rows, 0] @ shares[rows] / np.maximum(shares[rows].sum(0), 1e-300)


def best_path(model: Switching, data: Design) -> Int[np.ndarray, " time"]:
    # Each padded row begins a sequence of its own, so that it has no pull on the path before it.
    rows, stacked = as_rows(data).padded(), StackedModel.of(model)
    rows = rows._replace(first=rows.first | (np.arange(rows.length) >= len(data)))
    return stacked.regime_of(_in_float64(_viterbi, stacked, rows)[: len(data)])


def _in_float64(function: Any, *arguments: Any) -> Any:
    with float64():
        return jax.device_get(function(*arguments))


def _arithmetic(model: StackedModel) -> Arithmetic:
    """Choose here, where the values are at hand, so that only one path is compiled."""
    if model.has_zeros or isinstance(model.chain, Logit):
        return "log"
    return "scaled" if model.chain().min() >= smallest_scaled_transition(np.float64) else "log"


@compiled_once_over
def _filter(models: WeightedModels, rows: Rows, arithmetic: Arithmetic) -> tuple[Array, ...]:
    def of_model(model: StackedModel) -> tuple[Array, ...]:
        outputs, memory = model.along(rows)
        arrays = model.chain_arrays(rows, outputs)
        if model.n_regimes == 1:
            return arrays[0].sum(), *[jnp.ones_like(arrays[0])] * 2, memory.T
        return *chain.filter(*arrays, first=rows.first, arithmetic=arithmetic), memory.T

    return models.each(of_model)


@compiled_once_over
def _smooth(model: StackedModel, rows: Rows, arithmetic: Arithmetic) -> tuple:
    arrays = model.chain_arrays(rows)
    return *chain.smooth(*arrays, first=rows.first, arithmetic=arithmetic)[:2], arrays[0]


@compiled_once_over
def _viterbi(model: StackedModel, rows: Rows) -> jax.Array:
    return chain.viterbi(*model.chain_arrays(rows), first=rows.first)
