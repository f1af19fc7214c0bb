"""Filtering and smoothing by several models of one shape: the compiled program behind a fit's answers."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxhmm.data.rows import Rows
from jaxhmm.models.experts.layers import linearised
from jaxhmm.models.filters.base import Filter, Inferred, Passes, Presample
from jaxhmm.models.filters.switching import ChainFilter
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import Value, evolve, flatten, map_parameters, over, unflatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over, float64, platform

T = TypeVar("T")
# Up to so many rows, compiling takes longer than running, so one program gives every answer.
FEW_ROWS = 4096


class WeightedModels(Value):
    """Models of one shape, such as draws from a posterior. The arrays have a first axis of models."""

    filters: ChainFilter
    weights: Float[Array, " model"]

    @classmethod
    def of(
        cls,
        model: Switching,
        presample: Presample | None,
        values: Float[np.ndarray, "model parameter"] | None = None,
        about: Float[np.ndarray, "model parameter"] | None = None,
        weights: Float[np.ndarray, " model"] | None = None,
    ) -> "WeightedModels":
        """`model` with each row of `values` as its parameters. By default their weights are equal.

        Given `about`, their networks are linearised there.
        """
        values = np.asarray(flatten(model))[None] if values is None else values
        places = unflatten(model, np.arange(values.shape[1], dtype=float)).as_filter(presample)
        repeated = jax.tree.map(
            lambda x: np.asarray(x)[None].repeat(len(values), 0) if eqx.is_array(x) else x, places
        )

        def with_parameters(values: np.ndarray) -> ChainFilter:
            parts = map_parameters(
                lambda at: values[:, at[0].astype(int)], evolve(repeated, presample=None)
            )
            return evolve(parts, presample=repeated.presample)

        models = with_parameters(values)
        if about is not None:
            models = linearised(models, with_parameters(about))
        weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
        return cls(models, weights / weights.sum())

    @classmethod
    def alone(cls, model: Switching, rows: Rows) -> "WeightedModels":
        return cls.of(model, model.presample_of(rows))

    def __len__(self) -> int:
        return len(self.weights)

    def each(self, function: Callable[..., T], *arrays: PyTree) -> T:
        """`function(model, *its rows of arrays)`, on a first axis of models."""
        return over(function, len(self), self.filters, *arrays)


def infer(
    models: WeightedModels,
    rows: Rows,
    *wanted: str,
    resumed: Float[np.ndarray, "model state"] | None = None,
) -> Inferred[np.ndarray]:
    """The likelihood, and at least the `wanted` fields, for `rows` that are padded already.

    If the rows go on from earlier ones, `resumed` has the probabilities of the states on the first.
    """
    if resumed is None:
        resumed = np.full((len(models), models.filters.n_states), np.nan)
    filters = evolve(models.filters, resumed=resumed)
    fields = Inferred._fields if rows.length <= FEW_ROWS else wanted
    shared = rows, fields, filters.settled_passes()
    with float64():
        if platform() != "cpu":
            return jax.device_get(_side_by_side(evolve(models, filters=filters), *shared))
        # A CPU gains nothing from a batch, and so one program serves a posterior of any size.
        each = [_only(own, wanted) for own in _compiled.in_turn((filters,), *shared)]
    return jax.tree.map(_stacked, *each)


def _of_model(model: Filter, rows: Rows, wanted: tuple[str, ...], passes: Passes) -> Inferred:
    return _only(model.infer(rows, wanted, passes), wanted)


def _only(found: Inferred, wanted: tuple[str, ...]) -> Inferred:
    unwanted: Any = dict.fromkeys(set(Inferred._fields[1:]) - set(wanted))
    return found._replace(**unwanted)


def _stacked(*parts: Array) -> np.ndarray:
    """On a new first axis. A single part is not copied."""
    arrays = [np.asarray(part) for part in parts]
    return np.array(arrays) if len(arrays) > 1 else arrays[0][None]


_compiled = compiled_once_over(_of_model)


@compiled_once_over
def _side_by_side(
    models: WeightedModels, rows: Rows, wanted: tuple[str, ...], passes: Passes
) -> Inferred:
    return models.each(lambda model: _of_model(model, rows, wanted, passes))
