"""EM's expectation over the missing targets of partial rows (Little and Rubin, 2002, section 11.2)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.data.rows import Rows
from jaxhmm.models.families.base import Family, Present, Targets
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.families.partial import are_partial, over_partial_rows
from jaxhmm.support.arrays import Array

Scatter = Float[Array, "target target"]


def filled_in(
    regime: Family, rows: Rows, weights: Float[Array, " time"]
) -> tuple[Targets, Scatter]:
    """The targets, with each missing one at its mean under `regime`, given the others of its row.

    The matrix is the weighted sum of the covariances about those means. Only normal noise needs it.
    """
    targets, present = rows.targets, rows.present
    scatter = jnp.zeros((len(targets), len(targets)), weights.dtype)
    if present is None:
        return targets, scatter
    means = regime.mean(jnp.where(rows.observed[None], regime.output_at(rows.regressors), 0))
    if offers(regime, "precision"):
        errors = jnp.where(present, targets - means, 0)
        precision = regime.precision()
        shifts, scatter = over_partial_rows(
            lambda *chunk: _given_the_others(precision, *chunk), present, errors, weights[None]
        )
        means += shifts
    return jnp.where(present, targets, means), scatter


def _given_the_others(
    precision: Scatter, present: Present, errors: Targets, weights: Float[Array, "1 time"]
) -> tuple[Targets, Scatter]:
    """The covariance of the missing errors is the inverse of their block of the `precision`."""
    is_missing = (~present & are_partial(present)[None]).T
    in_block = is_missing[:, :, None] & is_missing[:, None]
    blocks = jnp.where(in_block, precision[None], np.eye(len(errors), dtype=errors.dtype)[None])
    covariances = jnp.where(in_block, jnp.linalg.inv(blocks), 0)
    shifts = -jnp.einsum("tij,jt->it", covariances, precision @ errors)
    return shifts, jnp.tensordot(weights[0], covariances, 1)
