"""Moves whose probabilities are unknown, because a transition input is missing."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.models.transitions.base import Transition, varies_in_time
from jaxhmm.models.transitions.table import known_moves
from jaxhmm.support.arrays import Array
from jaxhmm.support.spreads import mean_of


def matrices_with_gaps(
    transition: Transition,
    drivers: Float[Array, "covariate time"],
    known: Int[Array, " time"] | None = None,
) -> Float[Array, "*time regime regime"]:
    """`transition(drivers)`, where a move that lacks an input says nothing of the parameters.

    Such a move is equally likely to lead to each regime that it can reach. If the row's regime is `known`,
    which is as in `Rows`, that is taken as given, and so the move adds nothing to the likelihood.
    """
    if not varies_in_time(transition):
        return transition(drivers)
    is_missing = jnp.isnan(drivers)
    # The matrices at these stand-ins are thrown away, but their derivatives must be finite.
    matrices = transition(jnp.where(is_missing, mean_of(drivers, 1, keepdims=True), drivers))
    if matrices.ndim == 2:
        return matrices
    regimes = matrices.shape[-1]
    blind = jnp.asarray(_even_moves(known_moves(transition, regimes)), matrices.dtype)[None]
    if known is not None:
        is_given = (known[:, None] == np.arange(1, regimes + 1)[None])[:, None] & (blind > 0)
        blind = jnp.where(is_given.any(2, keepdims=True), is_given, blind)
    return jnp.where(is_missing.any(0)[:, None, None], blind, matrices)


def _even_moves(fixed: Float[np.ndarray, "regime regime"]) -> Float[np.ndarray, "regime regime"]:
    """The probabilities that are not `fixed`, which are NaN there, share what is left of their row."""
    is_free = np.isnan(fixed)
    shares = (1 - np.nansum(fixed, 1)) / is_free.sum(1).clip(1)
    return np.where(is_free, shares[:, None], fixed)
