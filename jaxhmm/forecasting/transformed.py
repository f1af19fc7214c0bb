"""The mean of a target whose transform is what the model describes."""

from collections.abc import Iterator

import numpy as np
import scipy

from jaxhmm.data.scales import Scale
from jaxhmm.forecasting import pointwise
from jaxhmm.forecasting.components import ByComponent, Components
from jaxhmm.models.families.hooks import offers

# The mean is a sum over these normal scores. Under a log, heavy tails have no mean at all, so values
# count as no further out than the last of them would be under a normal distribution.
SCORES = np.linspace(-7, 7, 57)
# The error of a coarser sum differs from path to path, and averages out. So paths take every fourth score.
STRIDE = 4
# A family with no quantiles takes about so many draws for each state of each row.
DRAWS = 4000


def transformed_means(components: Components, scale: Scale) -> ByComponent:
    """Each component's, over the values that exist: a negative power has none beyond its pole."""
    if all(offers(family, "quantile") for family in components.models.filters.stacks):
        total, weight, scores = 0, 0, SCORES[:: STRIDE if components.weights.shape[3] > 1 else 1]
        shares = np.exp(-(scores**2) / 2)
        for share, modelled in zip(
            shares / shares.sum(), _quantiles(components, scores), strict=True
        ):
            values = scale.inverse(modelled + components.shift)
            counted = share * (values < scale.LARGEST)
            total, weight = total + counted * values, weight + counted
        return np.where(weight > 0, total / weight, scale.LARGEST)
    times, means = -(-DRAWS // (len(components.models) * components.weights.shape[3])), []
    for rows, part in components.repeated(times):
        values = scale.inverse(part.each(pointwise.sample, stream=rows.start) + part.shift)
        values = values.reshape(*values.shape[:-1], -1, times)
        exists = values < scale.LARGEST
        means.append(
            np.where(exists.any(-1), (values * exists).sum(-1) / exists.sum(-1), scale.LARGEST)
        )
    return np.concatenate(means, 3)


def _quantiles(components: Components, scores: np.ndarray) -> Iterator[ByComponent]:
    """Those at each of the `scores`. A few suffice where components differ only in location and scale."""

    def at(score: float) -> ByComponent:
        return components.each(pointwise.quantile, scipy.special.ndtr(score))

    low, middle, high, far = map(at, (-1, 0, 1, 3))
    spread = (high - low) / 2
    shapes = (far - middle) / spread
    if (np.abs(shapes - shapes[..., :1, :1]) > 1e-6).any() or not np.isfinite(
        shapes[..., 0, 0]
    ).all():
        reach = SCORES[-1] * spread
        return (at(score).clip(middle - reach, middle + reach) for score in scores)
    first = components.first_quantiles(scipy.special.ndtr(scores))
    standard = (first - middle[..., :1, :1]) / spread[..., :1, :1]
    return (middle + each * spread for each in standard.clip(SCORES[0], SCORES[-1]))
