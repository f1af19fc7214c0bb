"""Several models of one shape, each with a weight. Every prediction is a mixture over these."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxhmm.models.stacked import StackedModel
from jaxhmm.models.stacking import over, stack
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import Value
from jaxhmm.support.arrays import Array

T = TypeVar("T")


class WeightedModels(Value):
    """The arrays of `models` have a first axis with one entry for each of `weights`."""

    models: StackedModel
    weights: Float[Array, " model"]

    @classmethod
    def of(cls, models: Sequence[Switching], weights: Any = None) -> "WeightedModels":
        """By default the weights are equal."""
        weights = np.ones(len(models)) if weights is None else np.asarray(weights, float)
        return cls(stack([StackedModel.of(model) for model in models]), weights / weights.sum())

    def __len__(self) -> int:
        return len(self.weights)

    def each(self, function: Callable[..., T], *arrays: Any) -> T:
        """`function(model, *its rows of arrays)`, on a first axis of models."""
        return over(function, len(self), self.models, *arrays)
