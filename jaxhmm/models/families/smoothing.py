"""Exponential smoothing, for real values and for counts. Only the saved ensembles of format 3 hold these.

Nothing builds them anew, so they have no constructors. They filter, forecast and describe their parameters.
No value of those gives an explosive path, and one outlier moves a forecast only a little.
"""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter, logistic, parameter
from jaxhmm.models.families.base import Family, Memory, Recursion
from jaxhmm.models.families.counts import NegativeBinomial
from jaxhmm.models.families.garch import MovingVariance
from jaxhmm.models.values import Data, Output, Present, Rng, Targets
from jaxhmm.support.arrays import Array, namespace

Scalar = Float[Array, ""]

# The lags of the autoregression of the errors.
ORDER = 10
# With more degrees of freedom than this, a fourth root that has such noise has a mean.
LEAST_DOF = 4
# The prior's mean and standard deviation of each stored value.
NORMALS = {
    "level_gain": (-0.5, 1.5),
    "level_persistence": (1.5, 1.5),
    "slope_gain": (-2.5, 1.0),
    "slope_persistence": (2.2, 0.6),
    "season_gain": (-2.0, 1.3),
    "drift": (0.0, 0.3),
    "variance_gain": (-2.0, 1.0),
    "variance_persistence": (2.0, 1.25),
    "limit": (1.8, 0.5),
    "excess_dof": (1.8, 1.2),
    "size": (1.5, 1.5),
    "prior_count": (0.0, 1.5),
    "discount": (1.5, 1.5),
}
# That of the first partial autocorrelation. At lag k it is this over k.
PARTIAL_SCALE = 0.4


class Smoothing(MovingVariance):
    """One target: a regression, plus a level, a damped slope and a season, plus autoregressive errors.

    With d[t] the target less its expert, level and season, and σ the `scale`:

        level[t+1]  = level_persistence * (level[t] + level_gain * d[t]) + slope[t+1] + drift * σ
        slope[t+1]  = slope_persistence * (slope[t] + slope_gain * level_gain * d[t])
        season[t+m] = season[t] + season_gain * (1 - level_gain / 2) * d[t]
        d[t]        = an autoregression on its past + error[t]

    That is the form of De Livera, Hyndman and Snyder (2011). The autoregression is stored as partial
    autocorrelations, so it is stationary. The errors have a GARCH variance about σ², and Student-t noise
    with 4 + `excess_dof` degrees of freedom.
    The level begins at the first value, and its gain is the Kalman filter's, which is higher after a gap.
    `season` is the number of rows in a cycle, m, or 1 for none.
    """

    log_scale: Float[Array, " 1"] = parameter("scale", transform="log", unit=1)
    level_gain: Scalar = parameter("level_gain", transform="logit")
    level_persistence: Scalar = parameter("level_persistence", transform="logit")
    slope_gain: Scalar = parameter("slope_gain", transform="logit")
    slope_persistence: Scalar = parameter("slope_persistence", transform="logit")
    season_gain: Scalar | None = parameter("season_gain", transform="logit")
    drift: Scalar = parameter("drift")
    partials: Float[Array, " lag"] = parameter("partial")
    variance_gain: Scalar = parameter("variance_gain", transform="logit")
    variance_persistence: Scalar = parameter("variance_persistence", transform="logit")
    log_limit: Scalar = parameter("limit", transform="log")
    log_excess_dof: Scalar = parameter("excess_dof", transform="log")
    season: int = eqx.field(static=True, default=1)

    equation: ClassVar[str] = (
        "y[t] = f(x[t]) + level[t] + season[t] + autoregressive Student-t errors, by exponential "
        "smoothing. An error counts for at most `limit` standard deviations, and the drift is in scales"
    )

    @property
    def log_dof(self) -> Scalar:  # pyright: ignore[reportIncompatibleVariableOverride]
        xp = namespace(self.log_excess_dof)
        return xp.log(LEAST_DOF + xp.exp(self.log_excess_dof))

    def recursion(self) -> Recursion:
        xp = namespace(self)  # Outside a trace, nothing is compiled.
        gain, kept = logistic(self.level_gain), logistic(self.level_persistence)
        slope_gain, damping = logistic(self.slope_gain), logistic(self.slope_persistence)
        variance_gain, steadiness = map(logistic, (self.variance_gain, self.variance_persistence))
        season_gain = 0 if self.season_gain is None else logistic(self.season_gain)
        scale, limit = xp.exp(self.log_scale[0]), xp.exp(self.log_limit)
        weights = _autoregression(xp.tanh(self.partials))

        # The memory is six numbers, then the last values of d, then the season from this row's on.
        # `variance` and `doubt`, the variance of the level, are relative to that of an error.
        def expected(memory: Memory) -> Array:
            return (weights[:, None] * memory[6 : 6 + ORDER]).sum(0)

        def output(memory: Memory, plain: Output) -> Output:
            level, _, variance, doubt = memory[:4]
            mean = plain[0] + level + memory[6 + ORDER] + expected(memory)
            return jnp.stack([mean, scale**2 * variance * (1 + doubt)])

        def update(memory: Memory, output: Output, targets: Targets, present: Present) -> Memory:
            level, slope, variance, doubt, unused, has_begun = memory[:6]
            error, is_seen = jnp.where(present[0], targets[0] - output[0], 0), present[0]
            used = has_begun * _limited(error, limit * jnp.sqrt(output[1]), unused)
            departure = expected(memory) + used
            moved = gain * departure + (1 - gain) * used * doubt / (1 + doubt)
            slope = damping * (slope + slope_gain * gain * departure)
            surprise = jnp.where(is_seen, has_begun * (variance * (used**2 / output[1] - 1)), 0)
            left = (1 - gain) ** 2 * (has_begun * doubt / (1 + doubt) + 1 - has_begun)
            numbers = [
                kept * (level + moved + (1 - has_begun) * error) + slope + self.drift * scale,
                slope,
                1 + steadiness * (variance + variance_gain * surprise - 1),
                kept**2 * jnp.where(is_seen, left, has_begun * (doubt + gain**2)),
                has_begun * (error - used),
                jnp.where(is_seen, 1, has_begun),
                departure,
            ]
            season = memory[6 + ORDER] + season_gain * (1 - gain / 2) * departure
            return jnp.vstack([*numbers, memory[6 : 5 + ORDER], memory[7 + ORDER :], season])

        first = np.zeros(6 + ORDER + self.season)
        first[2] = 1
        return Recursion(lambda _: first, output, update)

    def count_targets(self) -> int:
        return 1

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        def completed(p: Parameter) -> Parameter:
            if not p.name.startswith("partial("):
                return p
            lag = int(p.name[8:-1]) + 1
            return p._replace(name=f"partial.L{lag}", normal=(0, PARTIAL_SCALE / lag))

        return _with_priors(list(map(completed, super().describe(regressors, targets))))


class SmoothedCounts(NegativeBinomial):
    """One target, with the mean `exp(expert(x)) * (count + prior_count) / (exposure + prior_count / rate)`.

    `count` and `exposure` are sums of the past targets and of their `exp(expert(x))`, in which each row
    loses weight by the factor `discount` (Harvey and Fernandes, 1989). `rate` is their ratio over the
    training rows, so the expert needs no intercept.
    """

    discount: Scalar = parameter("discount", transform="logit")
    log_prior_count: Scalar = parameter("prior_count", transform="log")

    constant: ClassVar[tuple[str, str]] = "intercept", "identity"
    equation: ClassVar[str] = (
        "y[t] ~ NegativeBinomial(mean exp(f(x[t])) * level[t], size), with the level smoothed exponentially"
    )

    def recursion(self) -> Recursion:
        xp = namespace(self)
        discount, prior_count = logistic(self.discount), xp.exp(self.log_prior_count)
        size, limit = xp.exp(self.log_size[0]), float(np.exp(NORMALS["limit"][0]))

        def level(memory: Memory) -> Array:
            count, exposure, _, rate = memory
            return (count + prior_count) / (exposure + prior_count / rate)

        def update(memory: Memory, output: Output, targets: Targets, present: Present) -> Memory:
            mean = jnp.exp(output[0])
            count, exposure, unused, rate = memory
            error = targets[0] - mean
            used = _limited(error, limit * jnp.sqrt(1 + mean + mean**2 / size), unused)
            sums = [count + mean + used, exposure + mean / level(memory), error - used]
            return jnp.where(present, jnp.vstack([discount * jnp.stack(sums), rate]), memory)

        def statistics(plain: Output, targets: Targets) -> Array:
            xp = namespace(plain, targets)
            return xp.vstack([targets, xp.exp(plain)])

        return Recursion(
            lambda means: jnp.append(jnp.zeros(3), 1 if means is None else means[0] / means[1]),
            lambda memory, plain: plain + jnp.log(level(memory))[None],
            update,
            statistics,
        )

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        return Family.starting_values(self, regressors, targets, weights, rng)  # pyright: ignore

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        return _with_priors(super().describe(regressors, targets))


def _with_priors(described: list[Parameter]) -> list[Parameter]:
    return [
        p if p.is_coefficient else p._replace(normal=NORMALS.get(p.name, p.normal))
        for p in described
    ]


def _limited(error: Array, limit: Array, unused: Array) -> Array:
    """About `error` within the limit. That widens by what the last error left unused, so a shift passes."""
    limit = jnp.sqrt(limit**2 + 4 * unused**2)
    return limit * jnp.tanh(error / limit)


def _autoregression(partials: Float[Array, " lag"]) -> Float[Array, " lag"]:
    """Its weights, from its partial autocorrelations, by the recursion of Durbin and Levinson."""
    xp, weights = namespace(partials), partials[:1]
    for lag in range(1, len(partials)):
        weights = xp.append(weights - partials[lag] * weights[::-1], partials[lag])
    return weights
