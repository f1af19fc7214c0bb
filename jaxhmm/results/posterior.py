"""The chain's recursions on a design: in float64, padded to a few lengths, and back in NumPy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm import chain
from jaxhmm.chain.inference import Arithmetic
from jaxhmm.chain.semirings import smallest_scaled_transition
from jaxhmm.compiling import compiled, float64
from jaxhmm.criteria import chain_arrays
from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.models.logit import Logit
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve


class Past(NamedTuple):
    """As `chain.Filtered`, over the model's states."""

    log_likelihood: float
    filtered: Float[np.ndarray, "time state"]
    predicted: Float[np.ndarray, "time state"]


class Posterior(NamedTuple):
    """Each regime's probability given all the rows, with the log-densities behind it."""

    log_likelihood: float
    probabilities: Float[np.ndarray, "time regime"]
    log_densities: Float[np.ndarray, "time regime"] | None


def in_float64(function: Any, model: Switching, *arguments: Any) -> Any:
    """Call a jitted function. What is fixed or pruned is left out of its cache key."""
    with float64():
        return jax.device_get(function(evolve(model, _source=None), *arguments))


def run_filter(model: Switching, data: Design) -> Past:
    total, *parts = in_float64(_filter, model, as_rows(data).padded(), _arithmetic(model))
    return Past(float(total), *(part[: len(data)] for part in parts))


def run_smoother(model: Switching, data: Design) -> Posterior:
    if model.n_regimes == 1:
        return Posterior(*run_filter(model, data)[:2], None)
    total, *parts = in_float64(_smooth, model, as_rows(data).padded(), _arithmetic(model))
    smoothed, log_densities = (part[: len(data)] for part in parts)
    # A regime's own density is that of the state in which it has held all along.
    steady = np.linspace(0, model._n_states - 1, model.n_regimes).round().astype(int)
    return Posterior(float(total), model._by_regime(smoothed), log_densities[:, steady])


def best_path(model: Switching, data: Design) -> Int[np.ndarray, " time"]:
    # Each padded row begins a sequence of its own, so that it has no pull on the path before it.
    rows = as_rows(data).padded()
    rows = rows._replace(first=rows.first | (np.arange(rows.length) >= len(data)))
    return in_float64(_viterbi, model, rows)[: len(data)] * model.n_regimes // model._n_states


def _arithmetic(model: Switching) -> Arithmetic:
    """Choose here, where the values are at hand, so that only one path is compiled."""
    if model._has_zeros or isinstance(model.chain, Logit):
        return "log"
    return "scaled" if model.transition.min() >= smallest_scaled_transition(np.float64) else "log"


@compiled
def _filter(model: Switching, rows: Rows, arithmetic: Arithmetic) -> tuple:
    arrays = chain_arrays(model, rows)
    if model.n_regimes == 1:
        return arrays[0].sum(), *[jnp.ones_like(arrays[0])] * 2
    return chain.filter(*arrays, first=rows.first, arithmetic=arithmetic)


@compiled
def _smooth(model: Switching, rows: Rows, arithmetic: Arithmetic) -> tuple:
    arrays = chain_arrays(model, rows)
    return *chain.smooth(*arrays, first=rows.first, arithmetic=arithmetic)[:2], arrays[0]


@compiled
def _viterbi(model: Switching, rows: Rows) -> jax.Array:
    return chain.viterbi(*chain_arrays(model, rows), first=rows.first)
