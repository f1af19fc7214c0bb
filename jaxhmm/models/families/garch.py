"""A variance that follows the recent squared errors."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxhmm.models.declarations import Parameter, Unit, parameter, stored
from jaxhmm.models.experts.base import ExpertLike
from jaxhmm.models.experts.layers import Linear, as_expert
from jaxhmm.models.families.base import Family, Memory, PerTarget, Recursion, average
from jaxhmm.models.families.real import Gaussian, StudentT
from jaxhmm.models.values import Data, LogDensities, Numeric, Output, Present, Rng, Targets, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace
from jaxhmm.support.messages import require_known

STARTS = ("sample", "unconditional")
# Those of the log-odds. The upper one keeps the persistence 1e-7 short of one.
BOUNDS = -30.0, 16.0
# The prior's medians are alpha = 0.1 and beta = 0.8, with omega a tenth of the variance.
NORMALS = {"omega": (-2.3, 0), "alpha": (0.0, 1.25), "gamma": (-0.5, 1.25), "beta": (2.0, 1.25)}


class MovingVariance(Family):
    """The output is the means, then the variances. The noise is Student's t, or without `log_dof` normal."""

    log_dof: eqx.AbstractVar[Float[Array, ""] | None]

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}

    @property
    def closed_form_cdf(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.log_dof is None

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        log_scales = jnp.log(self.conditional_variance(output)) / 2
        return self._noise().log_density(0, self._standard(output, targets)) - log_scales.sum(0)

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
        log_scales = present * jnp.log(self.conditional_variance(output)) / 2
        standard = self._standard(output, targets)
        return self._noise().marginal_log_density(0, standard, present) - log_scales.sum(0)

    def mean(self, output: Output) -> Targets:
        return output[: self.count_targets()]

    def conditional_variance(self, output: Output) -> Targets:
        return output[self.count_targets() :]

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mean = self.mean(output)
        return mean + self._scale(output) * self._noise().sample(jnp.zeros_like(mean), key)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return self._noise().cdf(0, self._standard(output, values))

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return self.mean(output) + self._scale(output) * self._noise().quantile(0, levels)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        standard = self._standard(output, values)
        return self._scale(output) * self._noise().expected_deficit(0, standard)

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return namespace(output).log(self.conditional_variance(output)).min(0) / 2

    def _noise(self) -> Any:
        """The distribution of the errors over their standard deviations."""
        xp, blank = namespace(self), Linear.constant(np.zeros(self.count_targets()))
        zeros = xp.zeros(self.count_targets(), jax.tree.leaves(self)[-1].dtype)
        if self.log_dof is None:
            return evolve(Gaussian(blank), log_scale=zeros)
        log_scale = zeros + xp.log1p(-2 * xp.exp(-self.log_dof)) / 2
        return evolve(StudentT(blank), log_scale=log_scale, log_dof=self.log_dof)

    def _scale(self, output: Output) -> Targets:
        return jnp.sqrt(self.conditional_variance(output))

    def _standard(self, output: Output, values: Targets) -> Targets:
        return (values - self.mean(output)) / self._scale(output)


class Garch(MovingVariance):
    """`target = expert(x) + error`, where each target's error has the variance

        h[t] = omega + (alpha + gamma * (error[t-1] < 0)) * error[t-1]**2 + beta * h[t-1].

    Each regime follows its own errors and its own variance on every row, as in Haas, Mittnik and
    Paolella (2004). Its output is the means, and then the variances. A missing squared error counts as h,
    and several targets are uncorrelated.

    The variance is positive and stationary by construction: alpha + gamma / 2 + beta is below one. So those
    three are fixed or shared together, as `shared="garch"`. Only a zero may be fixed alone, and
    `fixed={"beta": 0}` gives ARCH(1).

    Args:
        expert: gives the mean. A number is a constant mean.
        omega, alpha, beta: the terms of the variance above.
        gamma: the extra effect of a fall (Glosten, Jagannathan and Runkle, 1993). None is plain GARCH.
        dof: the degrees of freedom of Student-t noise, scaled to a variance of h. None is normal noise.
        start: `"sample"` takes the variance and the squared error before a sequence to be the mean
            squared error of the training rows, as in fGarch. With `"unconditional"`, as in MSGARCH, the first
            value has the long-run variance. It only feeds the recursion, and is not in the likelihood.
    """

    log_omega: PerTarget = parameter("omega", transform="log", unit=2, group="omega")
    # The parts of the persistence, as log-odds against what it lacks of one. So any values give a
    # positive and stationary variance. With `falls`, `shocks` is the part of the rises alone.
    shocks: PerTarget = parameter("alpha", transform="logit", group="garch")
    falls: PerTarget | None = parameter("gamma", group="garch")
    inertia: PerTarget = parameter("beta", transform="logit", group="garch")
    log_dof: Float[Array, ""] | None = parameter("dof", transform="log", bounds=(2.05, 1000))
    start: str = eqx.field(static=True, default="sample")

    tracks_volatility: ClassVar[bool] = True

    def __init__(
        self,
        expert: ExpertLike,
        omega: Numeric = 0.1,
        alpha: Numeric = 0.1,
        beta: Numeric = 0.8,
        *,
        gamma: Numeric | None = None,
        dof: ArrayLike | None = None,
        start: str = "sample",
    ):
        require_known("start of the variance", start, STARTS)
        self.expert, self.start = as_expert(expert), start
        targets = self.expert.count_outputs() or 1
        self.log_omega = stored("omega", "log", omega, targets)
        alpha = stored("alpha", "identity", alpha, targets)
        beta = stored("beta", "identity", beta, targets)
        gamma = None if gamma is None else stored("gamma", "identity", gamma, targets)
        self.shocks, self.falls, self.inertia = _log_odds(alpha, gamma, beta)
        dof = None if dof is None else as_floats(dof)
        if isinstance(dof, np.ndarray) and (dof.ndim or not dof > 2):
            raise ValueError(f"dof must be one number above 2, or there is no variance; not {dof}.")
        self.log_dof = None if dof is None else as_floats(namespace(dof).log(dof))

    @property
    def equation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        effect = "alpha" if self.falls is None else "(alpha, or after a fall alpha + gamma)"
        return (
            f"y[t] = f(x[t]) + error[t], {'normal' if self.log_dof is None else 'Student-t'} with the "
            f"variance h[t] = omega + {effect} * error[t-1]^2 + beta * h[t-1], begun at the "
            f"{self.start} variance"
        )

    @property
    def skips_first_row(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.start == "unconditional"

    @property
    def omega(self) -> PerTarget:
        return namespace(self.log_omega).exp(self.log_omega)

    @property
    def alpha(self) -> PerTarget:
        return self._coefficients()[0]

    @property
    def gamma(self) -> PerTarget:
        return self._coefficients()[1]

    @property
    def beta(self) -> PerTarget:
        return self._coefficients()[2]

    @property
    def long_run_variance(self) -> PerTarget:
        """omega / (1 - alpha - gamma / 2 - beta): the variance if this regime held for ever."""
        return self.omega / self._coefficients()[3]

    def recursion(self) -> Recursion:
        omega = self.omega
        alpha, gamma, beta, slack = self._coefficients()
        columns = [each[:, None] for each in (omega, alpha, gamma, beta, 1 - slack)]

        def first(mean_square: PerTarget | None) -> PerTarget:
            if mean_square is None or self.start == "unconditional":
                return omega / slack
            return omega + (1 - slack) * mean_square

        def update(variance: Memory, output: Output, targets: Targets, present: Present) -> Memory:
            omega, alpha, gamma, beta, persistence = columns
            errors = targets - self.mean(output)
            effect = alpha if self.falls is None else jnp.where(errors < 0, alpha + gamma, alpha)
            # A squared error that is missing is replaced by its expectation.
            seen, expected = effect * errors**2 + beta * variance, persistence * variance
            return omega + jnp.where(present, seen, expected)

        def output(variance: Memory, mean: Output) -> Output:
            return jnp.concatenate([mean, variance])

        return Recursion(first, output, update, lambda mean, targets: (targets - mean) ** 2)

    def count_targets(self) -> int:
        return self.log_omega.shape[-1]

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        """Any memory from short to long, with a variance that is on average that of the weighted rows."""
        started = super().starting_values(regressors, targets, weights, rng)
        squares = np.square(targets - np.asarray(started.expert(regressors)))
        own, overall = average(squares, weights) + 1e-16, squares.mean(1) + 1e-16
        decay = np.full(len(own), np.exp(rng.uniform(np.log(0.005), np.log(0.7))))
        alpha = decay * rng.uniform(0.3, 0.9) * np.minimum(own / overall, 1)
        log_dof = None if self.log_dof is None else np.asarray(np.log(rng.uniform(5, 15)))
        started = evolve(started, log_omega=np.log(decay * own - alpha * overall), log_dof=log_dof)
        return started._with_terms(alpha, None if self.falls is None else 0 * alpha, 1 - decay)

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        def completed(p: Parameter) -> Parameter:
            if p.group not in ("omega", "garch"):
                return p
            p = p._replace(normal=NORMALS[p.name.partition("(")[0]])
            if p.group == "omega":
                return p
            shares = tuple(1 / (1 + np.exp(-np.array(BOUNDS))))
            return p._replace(is_joint=True, bounds=BOUNDS if p.transform == "identity" else shares)

        return list(map(completed, super().describe(regressors, targets)))

    def as_reported(self) -> Self:
        alpha, gamma, beta, _ = self._coefficients()
        falls = None if self.falls is None else gamma
        return evolve(super().as_reported(), shocks=alpha, falls=falls, inertia=beta)

    def from_reported(self) -> Self:
        with np.errstate(divide="ignore", invalid="ignore"):
            return super().from_reported()._with_terms(self.shocks, self.falls, self.inertia)

    def _with_terms(self, alpha: PerTarget, gamma: PerTarget | None, beta: PerTarget) -> Self:
        shocks, falls, inertia = _log_odds(alpha, gamma, beta)
        return evolve(self, shocks=shocks, falls=falls, inertia=inertia)

    def _coefficients(self) -> tuple[PerTarget, PerTarget, PerTarget, PerTarget]:
        """alpha, gamma, beta, and what the persistence lacks of one."""
        xp = namespace(self.shocks)
        shocks, inertia = xp.exp(self.shocks), xp.exp(self.inertia)
        if self.falls is None:
            slack = 1 / (1 + shocks + inertia)
            return shocks * slack, xp.zeros_like(slack), inertia * slack, slack
        falls = xp.exp(self.falls)
        slack = 1 / (1 + shocks + falls + inertia)
        return 2 * shocks * slack, 2 * (falls - shocks) * slack, inertia * slack, slack


def _log_odds(alpha: PerTarget, gamma: PerTarget | None, beta: PerTarget) -> list[Any]:
    """The `shocks`, `falls` and `inertia` that stand for these terms."""
    xp = namespace(alpha, gamma, beta)
    parts = [alpha, None, beta] if gamma is None else [alpha / 2, (alpha + gamma) / 2, beta]
    given = xp.stack([part for part in parts if part is not None])
    slack = 1 - given.sum(0)
    if xp is np and not ((given >= 0).all() and (slack > 0).all()):
        raise ValueError(
            "For a positive and stationary variance, alpha, alpha + gamma and beta must not be negative, "
            f"and alpha + gamma / 2 + beta must be below 1. Here alpha is {alpha}, gamma is "
            f"{0 if gamma is None else gamma} and beta is {beta}."
        )
    return [None if part is None else xp.log(xp.maximum(part, 1e-35) / slack) for part in parts]
