"""Simulating a chain in continuous time whose rows come early when it enters an exact regime."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxhmm.models.filters.base import Filter
from jaxhmm.models.transitions.base import Drivers
from jaxhmm.models.transitions.rates import exponential, square, stopped_at
from jaxhmm.models.values import Regressors
from jaxhmm.support.arrays import Array

# So many halvings find the time of an entry to a billionth of its gap.
HALVINGS = 30


class Visits(NamedTuple):
    """What `simulate` draws from a model with `exact` regimes.

    `gaps` has the time from the row before: as planned, or less if the row is an entry into an exact regime.
    The observations are NaN in a regime that has no values.
    """

    observations: Float[Array, "time target"]
    regimes: Int[Array, " time"]
    gaps: Float[Array, " time"]


def draw_visits(
    model: Filter,
    key: PRNGKeyArray,
    regressors: Regressors,
    drivers: Drivers,
    first: Bool[Array, " time"],
) -> Visits:
    """The last of the `drivers` is each row's planned gap, and the `first` rows begin sequences.

    The regimes are drawn from a chain that stops on an entry, and then the time of each entry by inverting
    its cdf. Drawing every move instead would never end where the rates are very high.
    """
    chain: Any = model.chain
    regime_key, time_key, value_key = jax.random.split(key, 3)
    size, rows = model.n_regimes, jnp.arange(len(first))
    rates, planned = stopped_at(chain.rates(drivers), chain.exact.regimes), chain.gaps(drivers)
    regime_of = jnp.array([*range(size), *chain.exact.regimes])
    shortest = exponential(rates, planned / 2**HALVINGS)
    whole, parts = jax.lax.scan(lambda part, _: (square(part), part), shortest, length=HALVINGS)
    moves = jnp.moveaxis(whole, 2, 0)
    initial = jnp.pad(jnp.atleast_2d(model.dynamics(drivers)[1]), [(0, 0), (0, len(rates) - size)])
    moves = jnp.where(first[:, None, None], initial[:, None], moves)

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        state = jax.random.categorical(row[0], jnp.log(row[1][before]))
        return regime_of[state], (before, state)

    keys = jax.random.split(regime_key, len(first))
    before, states = jax.lax.scan(step, regime_of[0], (keys, moves))[1]
    aim = jax.random.uniform(time_key, planned.shape, planned.dtype) * moves[rows, before, states]

    def halve(passed: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, None]:
        """Go on by this part of the gap, unless the entry would then be likelier than `aim`."""
        (shares, done), (part, length) = passed, given
        further = (shares[:, None] * part).sum(0)
        goes_on = further[states, rows] < aim
        return (
            jnp.where(goes_on[None], further, shares),
            jnp.where(goes_on, done + length, done),
        ), None

    lengths = (0.5 ** np.arange(HALVINGS, 0, -1)).astype(planned.dtype)
    begun = jax.nn.one_hot(before, len(rates), dtype=planned.dtype, axis=0), 0 * planned
    done = jax.lax.scan(halve, begun, (parts, lengths), reverse=True)[0][1]
    entered = planned * (done + lengths[0])
    regimes = regime_of[states]
    draws = model.each_regime(lambda own: own.sample(own.output_at(regressors), value_key))
    is_silent = np.isin(np.arange(size), chain.exact.silent)[:, None, None]
    values = jnp.where(is_silent, jnp.nan, draws.astype(planned.dtype))[regimes, :, rows]
    return Visits(
        values, regimes, jnp.where(states >= size, entered, drivers[-1] + chain.gap_shift)
    )
