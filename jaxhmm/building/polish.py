"""Starting values for the parameters of a family that does not say how to start them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.experts.base import Sample
from jaxhmm.models.families.base import Family, has_memory
from jaxhmm.models.families.hooks import overrides
from jaxhmm.models.vectors import count, flatten, unflatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled

ROWS, MAX_PARAMETERS = 256, 16
# The steps tried, which reach a scale of any size whether it is stored as it is or as its log.
SIZES = np.append(np.arange(41), np.geomspace(100, 1e12, 21))


def polished(regime: Family, sample: Sample) -> Family:
    """`regime` with each of its own parameters moved, in turn, if it is far from suiting `sample`."""
    if overrides(regime, "starting_values") or has_memory(regime):
        return regime
    if len(own := range(count(regime.expert), count(regime))) > MAX_PARAMETERS:
        return regime
    shares = sample.weights.cumsum() / sample.weights.sum()
    rows = np.searchsorted(shares, (np.arange(ROWS) + 0.5) / ROWS)
    values = np.array(flatten(regime))
    for place in own:
        steps = np.concatenate([SIZES, -SIZES])[:, None] * (np.arange(len(values)) == place)
        fits = _mean_log_density(
            regime, values + steps, sample.inputs[:, rows], sample.outputs[:, rows]
        )
        climbs = [_while_rising(each) for each in np.split(np.asarray(fits), 2)]
        side = int(climbs[1].max() > climbs[0].max())
        # The shortest step that comes near the best, so that a sensible value stays as it is.
        values = (
            values + steps[side * len(SIZES) + np.argmax(climbs[side] >= climbs[side].max() - 1)]
        )
    return unflatten(regime, values)


def _while_rising(fits: np.ndarray) -> np.ndarray:
    """Up to where the gains end. Far beyond that, a density is often rounding error."""
    fits = np.where(np.isfinite(fits), fits, -np.inf)
    is_top = np.isfinite(fits[:-1]) & (fits[1:] < fits[:-1] + 1e-3)
    return fits[: np.append(is_top, True).argmax() + 1]


@compiled
def _mean_log_density(regime: Any, trials: Array, x: Array, y: Array) -> Float[Array, " trial"]:
    def of_trial(values: Array) -> Array:
        law = unflatten(regime, values)
        return jnp.mean(law.log_density(law.output_at(x), y))

    return jax.lax.map(of_trial, trials)
