"""The probabilities of the regimes: as pure functions, and as the compiled program behind a fit's answers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm import chain
from jaxhmm.chain.inference import Arithmetic
from jaxhmm.chain.semirings import smallest_scaled_transition
from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.models.batching import over
from jaxhmm.models.experts.linearised import linearised
from jaxhmm.models.families.base import has_recursion
from jaxhmm.models.recursions import presample_of
from jaxhmm.models.stacked import Outputs, StackedModel
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.models.transitions.table import is_table
from jaxhmm.models.values import Value, evolve
from jaxhmm.models.vectors import flatten, map_parameters, unflatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over, float64, full_precision, platform

T = TypeVar("T")
# Up to so many rows, compiling takes longer than running, so one program gives every answer.
FEW_ROWS = 4096


@eqx.filter_jit
@full_precision()
def filter(model: Switching, data: Design) -> Float[Array, "time regime"]:
    """Each regime's probability on each row, given the rows up to that one. It is pure.

    Args:
        model, data: as for `log_likelihood`.

    Examples:
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> jh.filter(model, jh.design([13, 14, 30, 27])).argmax(1).tolist()
        [0, 0, 1, 1]
    """
    stacked, rows = StackedModel.of(model), as_rows(as_used(model, data))
    return stacked.by_regime(filter_states(stacked, rows).filtered)


@eqx.filter_jit
@full_precision()
def smooth(model: Switching, data: Design) -> Float[Array, "time regime"]:
    """Each regime's probability on each row, given all the rows of its sequence. It is pure.

    Args:
        model, data: as for `log_likelihood`.
    """
    stacked, rows = StackedModel.of(model), as_rows(as_used(model, data))
    found = chain.smooth(
        *stacked.chain_arrays(rows), first=rows.first, arithmetic=safe_arithmetic(stacked)
    )
    return stacked.by_regime(found.smoothed)


def filter_states(
    model: StackedModel, rows: Rows, outputs: Outputs | None = None
) -> chain.Filtered:
    return chain.filter(
        *model.chain_arrays(rows, outputs), first=rows.first, arithmetic=safe_arithmetic(model)
    )


def safe_arithmetic(model: StackedModel) -> Arithmetic:
    """For a model whose values may be traced."""
    return "log" if model.has_zeros else "auto"


class WeightedModels(Value):
    """Models of one shape, such as draws from a posterior. Their arrays have a first axis of models."""

    models: StackedModel
    weights: Float[Array, " model"]

    @classmethod
    def of(
        cls,
        model: Switching,
        presample: Sequence[Array] | None,
        values: Float[np.ndarray, "model parameter"] | None = None,
        about: Float[np.ndarray, "model parameter"] | None = None,
        weights: Any = None,
    ) -> "WeightedModels":
        """`model` with each row of `values` as its parameters. By default their weights are equal.

        Given `about`, their networks are linearised there. `presample` is what `presample_values` gives.
        """
        values = np.asarray(flatten(model))[None] if values is None else values
        places = StackedModel.of(
            unflatten(model, np.arange(values.shape[1], dtype=float)), presample
        )
        repeated = jax.tree.map(
            lambda x: np.asarray(x)[None].repeat(len(values), 0) if eqx.is_array(x) else x, places
        )

        def with_parameters(values: np.ndarray) -> StackedModel:
            parts = map_parameters(
                lambda at: values[:, at[0].astype(int)], evolve(repeated, presample=None)
            )
            return evolve(parts, presample=repeated.presample)

        models = (
            with_parameters(values)
            if about is None
            else linearised(with_parameters(values), with_parameters(about))
        )
        weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
        return cls(models, weights / weights.sum())

    @classmethod
    def alone(cls, model: Switching, rows: Rows) -> "WeightedModels":
        return cls.of(model, presample_values(model, rows))

    def __len__(self) -> int:
        return len(self.weights)

    def each(self, function: Callable[..., T], *arrays: Any) -> T:
        """`function(model, *its rows of arrays)`, on a first axis of models."""
        return over(function, len(self), self.models, *arrays)


@float64()
def presample_values(model: Switching, rows: Rows) -> list[Array] | None:
    """For each regime, the means over `rows` from which its recursion begins; None with no recursion."""
    if not any(map(has_recursion, model.regimes)):
        return None
    return [np.asarray(presample_of(regime, rows)) for regime in model.regimes]


class Inferred(NamedTuple):
    """What each model makes of each row. `log_densities` are -inf where a known regime rules a state out."""

    log_likelihood: Float[np.ndarray, " model"]
    log_densities: Float[np.ndarray, "model time state"]
    smoothed: Float[np.ndarray, "model time state"]
    filtered: Float[np.ndarray, "model time state"]
    predicted: Float[np.ndarray, "model time state"]
    memory: Float[np.ndarray, "model time memory"]
    outputs: list[Float[np.ndarray, "model time member component output"]]


def infer(
    models: WeightedModels,
    rows: Rows,
    *wanted: str,
    resumed: Float[np.ndarray, "model state"] | None = None,
) -> Inferred:
    """The likelihood, and at least the `wanted` fields, for `rows` that are padded already.

    If the rows go on from earlier ones, `resumed` has the probabilities of the states on the first.
    """
    stacked = models.models
    resumed = np.full((len(models), stacked.n_states), np.nan) if resumed is None else resumed
    shared = rows, _arithmetic(stacked), Inferred._fields if rows.length <= FEW_ROWS else wanted
    with float64():
        if platform() != "cpu":
            return jax.device_get(_side_by_side(models, resumed, *shared))
        # A CPU gains nothing from a batch, and so one program serves a posterior of any size.
        unwanted: Any = dict.fromkeys(set(Inferred._fields[1:]) - set(wanted))
        each = [own._replace(**unwanted) for own in _compiled.in_turn((stacked, resumed), *shared)]
    return jax.tree.map(_end_to_end, *each)


def _end_to_end(*parts: Any) -> np.ndarray:
    return np.array(list(map(np.asarray, parts))) if parts[1:] else np.asarray(parts[0])[None]


def _arithmetic(models: StackedModel) -> Arithmetic:
    """Choose here, where the values are at hand, so that only one path is compiled."""
    if models.has_zeros or not is_table(models.chain):
        return "log"
    return (
        "scaled"
        if models.chain(np.zeros((0, 1))).min() >= smallest_scaled_transition(np.float64)
        else "log"
    )


def _of_model(
    model: StackedModel, resumed: Array, rows: Rows, arithmetic: Arithmetic, wanted: tuple[str, ...]
) -> Inferred:
    outputs, memory = model.along(rows)
    found: dict[str, Any] = {
        "memory": memory.T,
        "outputs": [jnp.moveaxis(each, 3, 0) for each in outputs],
    }
    found["log_densities"] = logs = model.log_evidence(rows, outputs)
    if model.n_regimes == 1:
        total = logs.sum()
        found |= dict.fromkeys(["smoothed", "filtered", "predicted"], jnp.ones_like(logs))
    else:
        options: Any = {"first": rows.first, "arithmetic": arithmetic}

        def arrays(rows: Rows) -> tuple[Array, Any, Array]:
            transition, initial = model.dynamics_along(rows)
            given = jnp.broadcast_to(resumed, initial.shape)
            return logs, transition, jnp.where(jnp.isnan(resumed[0]), initial, given)

        # Where a move is unknown, the likelihood takes a known regime as given, and a prediction must not.
        total, found["filtered"], found["predicted"] = chain.filter(
            *arrays(rows._replace(known=None)), **options
        )
        if "smoothed" in wanted:
            total, found["smoothed"], _ = chain.smooth(*arrays(rows), **options)
        elif rows.known is not None and model.follows_inputs:
            total = chain.log_likelihood(*arrays(rows), **options)
    kept: Any = {name: found.get(name) if name in wanted else None for name in Inferred._fields}
    return Inferred(**kept)._replace(log_likelihood=total)


_compiled = compiled_once_over(_of_model)


@compiled_once_over
def _side_by_side(models: WeightedModels, resumed: Array, *shared: Any) -> Inferred:
    return models.each(lambda model, own: _of_model(model, own, *shared), resumed)
