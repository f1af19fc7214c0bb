"""How long a regime lasts, in a semi-Markov chain.

A regime is expanded into sub-states that count the rows of the present stay (Langrock and Zucchini,
2011). The last keeps its hazard, so the distribution of a stay is exact up to there, and geometric beyond.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter, declarations, logistic, stored
from jaxhmm.models.transitions.base import Matrix, Probabilities, stationary
from jaxhmm.models.values import Numeric, Value, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace
from jaxhmm.support.messages import require_count

ByAge = Float[Array, "regime age"]

KINDS = ("poisson", "negative_binomial", "free")
MAX_SUB_STATES = 1024
# The probability that the geometric tail may put on the wrong lengths of stay.
TOLERANCE = 1e-3
# So many terms beyond the last sub-state are summed, since one minus the others loses its digits.
BEYOND = 32

MEAN = Parameter("mean_stay", "log_beyond_one", bounds=(1 + 1e-8, 1e8), normal=(2.0, 1.5))
DISPERSION = Parameter("stay_dispersion", "sqrt", normal=(0.0, 1.0))
HAZARD = Parameter("hazard", "logit", group="hazard", normal=(-1.5, 1.5))


class Dwell(Value):
    """The distribution of the length of a stay in each regime, for `Switching(..., dwell=)`.

    A stationary start is part of the way through a stay, and any other begins a new one. `decode` gives the
    regimes of the likeliest path of sub-states.

    Args:
        mean: each regime's mean stay, in rows. A stay is one row plus a Poisson number more.
        dispersion: makes that number negative binomial, with the variance m + dispersion * m**2 at
            a mean of m.
        hazards: in place of those, a free distribution. `hazards[k][d - 1]` is the probability that a stay in
            regime k ends on its row d, if it has lasted so long. The last holds for all later rows.
        sub_states: the length of stay up to which the distribution is exact. By default it is as great as the
            distribution needs, and `fit` raises it if the estimate needs more.
    """

    log_mean: Float[Array, " regime"] | None = MEAN.as_field()  # That of the rows after the first.
    # Not a log, on which an optimiser could slide towards the Poisson distribution and never come back.
    root_dispersion: Float[Array, " regime"] | None = DISPERSION.as_field()
    log_odds: ByAge | None = HAZARD.as_field()
    sub_states: int = eqx.field(static=True, kw_only=True)
    may_grow: bool = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        mean: Numeric | None = None,
        dispersion: Numeric | None = None,
        *,
        hazards: Numeric | None = None,
        sub_states: int | None = None,
    ):
        has_options = dispersion is not None or sub_states is not None
        if (mean is None) == (hazards is None) or (hazards is not None and has_options):
            raise ValueError(
                "Dwell takes either a mean for each regime, or hazards and nothing else."
            )
        self.log_mean = self.root_dispersion = self.log_odds = None
        self.may_grow = sub_states is None and hazards is None
        if hazards is not None:
            self.log_odds = log_odds = stored("hazards", "logit", hazards)
            if log_odds.ndim != 2:
                raise ValueError(
                    "hazards needs a row for each regime, and a column for each length of stay."
                )
            sub_states = log_odds.shape[1]
        else:
            means = as_floats(mean).reshape(-1)
            if isinstance(means, np.ndarray) and not (means > 1).all():
                raise ValueError(
                    f"A stay lasts at least one row, so its mean must be above 1, unlike {means}."
                )
            self.log_mean = namespace(means).log(means - 1)
            if dispersion is not None:
                logs = stored("dispersion", "log", dispersion, len(means))
                self.root_dispersion = namespace(dispersion).exp(logs / 2)
        if sub_states is None and namespace(self.log_mean, self.root_dispersion) is not np:
            raise ValueError("Under a JAX transformation, give Dwell its sub_states.")
        if sub_states is None:
            sub_states = enough_sub_states(self.log_mean, self.root_dispersion)
        self.sub_states = require_count("sub_states", sub_states, 2, MAX_SUB_STATES)

    @property
    def kind(self) -> str:
        if self.log_mean is None:
            return "free"
        return "poisson" if self.root_dispersion is None else "negative_binomial"

    @property
    def hazards(self) -> ByAge:
        """The probability that a stay ends on its first row, on its second if it has one, and so on."""
        return logistic(self._ending_odds())

    def lasting(self) -> ByAge:
        """The expected number of rows that one stay spends in each sub-state."""
        xp, odds = namespace(self), self._ending_odds()
        passed = -xp.logaddexp(0, odds[:, :-1]).cumsum(1)
        last = passed[:, -1:] + xp.logaddexp(0, -odds[:, -1:]).clip(max=40)
        return xp.exp(xp.hstack([xp.zeros_like(last), passed[:, :-1], last]))

    def expand(
        self, onward: Matrix, initial: Probabilities | None
    ) -> tuple[Float[Array, "*time state exit"], Float[Array, "*time state"]]:
        """The exits of `Ages`, and the distribution of the first state. `onward` says where a stay leads.

        With no `initial`, a sequence begins in equilibrium. Otherwise it begins with a new stay.
        """
        odds = self._ending_odds()
        *time, regimes, _ = onward.shape
        odds = odds.reshape(*[1] * len(time), regimes, -1, 1)
        leaving = jax.nn.sigmoid(odds) * onward[..., None, :]
        staying = jnp.broadcast_to(jax.nn.sigmoid(-odds), (*leaving.shape[:-1], 1))
        exits = jnp.concatenate([leaving, staying], -1).reshape(*time, -1, regimes + 1)
        if initial is None:
            weights = jnp.einsum("...k,ka->...ka", stationary(onward), self.lasting())
            weights /= weights.sum((-2, -1), keepdims=True)
        else:
            is_new = np.eye(1, self.sub_states, dtype=odds.dtype)[0]
            weights = jnp.einsum("...k,a->...ka", initial, is_new)
        return exits, weights.reshape(*weights.shape[:-2], -1)

    def start(self, moves: Float[np.ndarray, "regime regime"]) -> Self:
        """With about the mean stays of a Markov chain that moves in proportion to `moves`."""
        stays = moves.sum(1) / (moves * (1 - np.eye(len(moves)))).sum(1)
        log_mean = np.log(np.maximum(np.minimum(stays, self.sub_states) - 1, 0.05))
        if self.log_odds is not None:
            return evolve(self, log_odds=-log_mean[:, None].repeat(self.sub_states, 1))
        spread = None if self.root_dispersion is None else np.full(len(stays), 0.7)
        return evolve(self, log_mean=log_mean, root_dispersion=spread)

    def resized(self, sub_states: int) -> Self:
        """With more sub-states. A free distribution stays as it is."""
        extra = [(0, 0), (0, sub_states - self.sub_states)]
        log_odds = None if self.log_odds is None else np.pad(self.log_odds, extra, "edge")
        return evolve(self, log_odds=log_odds, sub_states=sub_states)

    def describe(self, regimes: int) -> list[Parameter]:
        if self.log_odds is None:
            kinds = declarations(self).values()
            return [each._replace(regime=k) for each in kinds for k in range(regimes)]
        names = [f"hazard({age + 1})" for age in range(self.sub_states)]
        return [HAZARD._replace(name=name, regime=k) for k in range(regimes) for name in names]

    def _ending_odds(self) -> ByAge:
        if self.log_odds is not None:
            return self.log_odds
        return _ending_odds(self.log_mean, self.root_dispersion, self.sub_states)


def enough_sub_states(log_mean: Any, root_dispersion: Any) -> int:
    """The least power of two, from 16, at which the geometric tail does no harm."""
    sizes = [2**power for power in range(4, MAX_SUB_STATES.bit_length())]
    enough = (n for n in sizes if misplaced(log_mean, root_dispersion, n).max() < TOLERANCE)
    return next(enough, MAX_SUB_STATES)


def misplaced(log_mean: Any, root_dispersion: Any, sub_states: int) -> Float[np.ndarray, " regime"]:
    """The total variation distance between each regime's distribution and that with a geometric tail."""
    length = 8 * sub_states
    exact = np.exp(_log_terms(log_mean, root_dispersion, length)[1])
    odds = _ending_odds(log_mean, root_dispersion, sub_states)
    odds = np.pad(odds, [(0, 0), (0, length - sub_states)], "edge")
    approximate = np.exp(odds - np.logaddexp(0, odds).cumsum(1))
    # Beyond the lengths that are compared, take the worst.
    return 1 - np.minimum(exact, approximate).sum(1)


def _log_terms(log_mean: Any, root_dispersion: Any, length: int) -> tuple[ByAge, ByAge]:
    """The log of each probability's ratio to the one before, from the second on; and of the probabilities."""
    xp, log_mean = namespace(log_mean, root_dispersion), log_mean[:, None]
    ages = np.arange(length, dtype=log_mean.dtype)[None]
    ratios, first = log_mean - np.log1p(ages), -xp.exp(log_mean)
    if root_dispersion is not None:
        dispersion = root_dispersion[:, None] ** 2 + 1e-8
        excess = xp.log1p(-first * dispersion)
        ratios, first = ratios + xp.log1p(ages * dispersion) - excess, -excess / dispersion
    return ratios, first + ratios.cumsum(1) - ratios


def _ending_odds(log_mean: Any, root_dispersion: Any, sub_states: int) -> ByAge:
    """The log-odds of each hazard: log P(stay = d) - log P(stay > d), summed from the far end."""
    xp = namespace(log_mean, root_dispersion)
    ratios, log_probabilities = _log_terms(log_mean, root_dispersion, sub_states + BEYOND)
    left, least = 1 - xp.exp(log_probabilities).sum(1), float(np.finfo(ratios.dtype).eps) ** 0.5
    # What is left is the difference from one while that has digits, and else a geometric series.
    ratio = xp.minimum(ratios[:, -1], -1e-3)
    by_difference = xp.log(xp.maximum(left, least)) - log_probabilities[:, -1]
    last = xp.where(left > least, by_difference, ratio - xp.log(-xp.expm1(ratio)))

    def step(later: Array, ratio: Array) -> tuple[Array, Array]:
        going_on = ratio + xp.logaddexp(0, later)
        return going_on, going_on

    if xp is np:
        going_on = np.array([last := step(last, each)[0] for each in ratios.T[-2::-1]])[::-1]
    else:
        going_on = jax.lax.scan(step, last, ratios.T[:-1], reverse=True)[1]
    return -going_on[:sub_states].T
