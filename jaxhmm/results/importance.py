"""How much each regressor matters in each regime: the size of the mean's slope, in standard units."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.catalogue import trials_places
from jaxhmm.models.families.coordinates import mean_points, observed_points
from jaxhmm.models.filters.switching import along, presample_of
from jaxhmm.models.values import Regressors
from jaxhmm.results.fitted import FittedModel
from jaxhmm.support.arrays import Array, is_rounding
from jaxhmm.support.compiling import compiled_once_over, float64


@float64()
def importance_table(fit: FittedModel, inference: Inference) -> pd.DataFrame:
    """The work of `Fit.importance`, on the rows of `inference`."""
    data, regimes = inference.data, fit.model.regimes
    kept = np.delete(np.arange(data.regressors.shape[1]), trials_places(regimes[0]))
    if not len(kept):
        raise ValueError(
            "This model has no lags and no inputs to rank. For a transition input, use curve."
        )
    rows, training = as_rows(data), as_rows(fit.training)
    counts = rows.cells & rows.observed
    columns = [
        _of_regime(regime, presample_of(regime, training), rows, counts * shares)[:, kept].ravel()
        for regime, shares in zip(regimes, inference.smoothed().probabilities.T, strict=True)
    ]
    names = data.target_names, [data.regressor_names[place] for place in kept]
    # With its levels in the order given, the index counts as sorted, and pandas selects from it quietly.
    codes = np.indices((len(names[0]), len(kept))).reshape(2, -1)
    index = pd.MultiIndex(names, list(codes), names=["equation", "regressor"])
    table = pd.DataFrame(np.transpose(columns), index, pd.RangeIndex(len(regimes), name="regime"))
    return table if len(names[0]) > 1 else table.droplevel(0)


def _of_regime(
    regime: Family, presample: Array, rows: Rows, weights: Float[np.ndarray, "target time"]
) -> Float[np.ndarray, "target regressor"]:
    """It is NaN for a target that does not vary over the rows that have some weight."""
    totals = weights.sum(1, keepdims=True)
    weights = weights / np.where(totals > 0, totals, 1)
    units = []
    for points, own in zip(observed_points(regime, rows.targets), weights, strict=True):
        spread = np.hypot.reduce(_spreads(points, own)) or np.nan
        units.append(_spreads(rows.regressors, own) / spread)
    padded = rows.padded()
    weights = np.pad(weights, [(0, 0), (0, padded.length - rows.length)])
    return np.asarray(_mean_absolute_slopes(regime, presample, padded, weights)) * units


def _spreads(
    values: Float[Array, "column time"], weights: Float[np.ndarray, " time"]
) -> Float[np.ndarray, " column"]:
    """The weighted standard deviations. `hypot` squares nothing, so it neither overflows nor underflows."""
    means = np.asarray(values @ weights)
    spreads = np.hypot.reduce((values - means[:, None]) * np.sqrt(weights), 1, initial=0)
    return np.where(is_rounding(spreads, abs(means)), 0, spreads)


@compiled_once_over
def _mean_absolute_slopes(
    regime: Family, presample: Array, rows: Rows, weights: Float[Array, "target time"]
) -> Float[Array, "target regressor"]:
    """Any memory stays as the earlier rows left it.

    A root mean square would rest on the few rows that lie on a network's steepest step.
    """
    memory = along(regime, rows, presample)[1]

    def means(regressors: Regressors) -> tuple[Float[Array, "coordinate time"], Array]:
        """With the coordinate at which each target's begin."""
        output = regime.recursion().output(memory, regime.output_at(regressors))
        points = mean_points(regime, output)
        return jnp.concatenate(points), jnp.asarray(np.cumsum([0, *map(len, points)]))

    found, pull_back, edges = jax.vjp(means, rows.regressors, has_aux=True)

    def of_target(target: Array) -> Float[Array, " regressor"]:
        def with_coordinate(number: Array, lengths: Regressors) -> Regressors:
            # A row's mean depends on no other row's regressors, so one pass gives the slopes on them all.
            [slopes] = pull_back(jnp.zeros_like(found).at[number].set(1))
            return jnp.hypot(lengths, slopes)

        own, zeros = weights[target][None], jnp.zeros_like(rows.regressors)
        lengths = jax.lax.fori_loop(edges[target], edges[target + 1], with_coordinate, zeros)
        return jnp.where(own > 0, own * lengths, 0).sum(1)

    return jax.lax.map(of_target, jnp.arange(len(weights)))
