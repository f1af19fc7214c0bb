"""The components of a model's prediction: one for each state of each model, on each path.

Where a prediction is exact, there is one path.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.forecasting import pointwise
from jaxhmm.forecasting.distribution import RowMask, Values
from jaxhmm.forecasting.pointwise import Evaluator, Pointwise
from jaxhmm.models.batching import member
from jaxhmm.models.inference import WeightedModels

ByComponent = Float[np.ndarray, "model component target row path"]
# Draws from an exact prediction are made for so many components, rows and draws at a time.
MAX_DRAWS = 1 << 21


@dataclass(frozen=True)
class Components:
    """A row's `weights` add up to one. A family at its `outputs` gives the modelled value's distribution.

    The level, which is the target after any transform, is that value plus `shift`.
    """

    models: WeightedModels
    weights: Float[np.ndarray, "model component row path"]
    outputs: list[Float[np.ndarray, "model member component output row path"]]
    shift: Float[np.ndarray, "#model 1 target row #path"]
    # Each model's share of a row's weight, where that varies.
    shares: Float[np.ndarray, "model row"] | None = None

    def each(self, function: Pointwise, values: Any = 0.0, stream: int = 0) -> ByComponent:
        """`function` of each component, with `values` of what is modelled."""
        models, families, rows, paths = self.weights.shape
        found = np.empty((models, families, self.shift.shape[2], rows, paths))
        values = np.broadcast_to(values, found.shape)
        for (own, evaluator), outputs in zip(self._evaluators, self.outputs, strict=True):
            shape = *outputs.shape[:3], *found.shape[2:]
            answer = evaluator(function, _by_family(values[:, own].reshape(shape)), stream)
            answer = answer.reshape(*shape[:2], shape[3], rows, shape[2], paths)
            found[:, own] = np.moveaxis(answer, 4, 2).reshape(models, -1, *found.shape[2:])
        return found

    def modelled(self, levels: Values) -> ByComponent:
        """What each component would have to give, for each row to have these `levels`."""
        return levels.T[:, :, None] - self.shift

    def average(self, values: ByComponent) -> Values:
        weights = self.weights[:, :, None]
        return np.where(weights > 0, weights * values, 0).sum((0, 1, 4)).T

    def average_by_regime(self, values: ByComponent) -> Float[np.ndarray, "row target regime"]:
        weights = self.weights[:, :, None] + 1e-300  # A regime that cannot occur still has a mean.
        totals, shares = (
            self.models.filters.by_regime(each.sum((0, 4)).T)
            for each in (weights * values, weights)
        )
        return totals / shares

    def summed(
        self, log_densities: Float[np.ndarray, "model component row path"]
    ) -> Float[np.ndarray, "row 2"]:
        """The log of each row's weighted sum of densities, and Kish's effective number of its paths."""
        terms = np.where(self.weights > 0, log_densities + np.log(self.weights), -np.inf)
        largest = np.nan_to_num(terms.max((0, 1, 3)), neginf=0)
        by_path = np.exp(terms - largest[:, None]).sum(1)
        total = by_path.sum((0, 2))
        return np.stack([np.log(total) + largest, total**2 / np.square(by_path).sum((0, 2))], 1)

    def with_states(self, states: Float[np.ndarray, "model row state"]) -> "Components":
        """Reweighted so that the states have exactly these probabilities.

        The chain's own forecast needs no simulation unless it follows the targets. This keeps it, and
        takes its sampling error out of the mean as well.
        """
        weights, exact = self.weights + 1e-300, weights_of(self.models, states)
        return replace(self, weights=weights / weights.sum(3, keepdims=True) * exact)

    def repeated(self, times: int) -> Iterator[tuple[slice, "Components"]]:
        """Some rows at a time, with each path taken so many `times`, for drawing from."""
        models, families, rows, paths = self.weights.shape
        step = max(1, MAX_DRAWS // (models * families * paths * times))
        for begin in range(0, rows, step):
            own = slice(begin, begin + step)
            arrays = (
                self.weights / times,
                self.outputs,
                np.broadcast_to(self.shift, (*self.shift.shape[:-1], paths)),
            )
            yield (
                own,
                Components(
                    self.models,
                    *jax.tree.map(lambda x, own=own: x[..., own, :].repeat(times, -1), arrays),
                ),
            )

    def draw(self, count: int, wanted: RowMask) -> Float[np.ndarray, "model target row draw"]:
        """So many levels from each model of an exact prediction. Its states get their shares of the draws."""
        models, _, rows, _ = self.weights.shape
        found = np.zeros((models, self.shift.shape[2], rows, count))
        points = (np.arange(count) + (np.arange(models)[:, None] + 0.5) / models) / count
        reached = self.weights.cumsum(1)[:, :-1] / self.weights.sum(1, keepdims=True)
        for own, part in self.repeated(count):
            if wanted[own].any():
                chosen = (reached[:, :, own] < points[:, None, None]).sum(1)
                draws = part.each(pointwise.sample, stream=own.start) + part.shift
                found[:, :, own] = np.take_along_axis(draws, chosen[:, None, None], 1)[:, 0]
        return found

    def first_quantiles(
        self, levels: Float[np.ndarray, " level"]
    ) -> Float[np.ndarray, "level model component target 1 1"]:
        """Those of each model's components on the first row and path alone."""

        def spread_out(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(
                array[..., :1, :1], (*array.shape[:-2], len(levels), pointwise.WIDTH)
            )

        first = Components(
            self.models, *jax.tree.map(spread_out, (self.weights, self.outputs, self.shift))
        )
        return np.moveaxis(first.each(pointwise.quantile, levels[:, None])[..., :1, None], 3, 0)

    @cached_property
    def _evaluators(self) -> list[tuple[Any, Evaluator]]:
        """For each stack of like regimes: the places of its components, and what evaluates them."""
        models, found = self.models.filters, []
        for members, families, outputs in zip(
            models.members, models.stacks, self.outputs, strict=True
        ):
            size = outputs.shape[2]
            places = (size * np.array(members)[:, None] + np.arange(size)).ravel()
            families = member(
                families, np.divmod(np.arange(len(self.models) * len(members)), len(members))
            )
            found.append(
                (
                    places if len(self.outputs) > 1 else slice(None),
                    Evaluator(families, _by_family(outputs)),
                )
            )
        return found


def weights_of(
    models: WeightedModels, states: Float[np.ndarray, "model row state"]
) -> Float[np.ndarray, "model component row 1"]:
    return (models.filters.by_component(states).swapaxes(1, 2) * models.weights[:, None, None])[
        ..., None
    ]


def _by_family(
    array: Float[np.ndarray, "model member component _ row path"],
) -> Float[np.ndarray, "family _ column"]:
    """The row comes first among the columns, so that later rows change no earlier row's draws."""
    return np.moveaxis(array, 2, 4).reshape(array.shape[0] * array.shape[1], array.shape[3], -1)
