"""A mean that also follows the recent errors."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.data.columns import parse_lags
from jaxhmm.models.declarations import WEIGHT, Parameter, Unit
from jaxhmm.models.families.base import Family, Memory, Recursion
from jaxhmm.models.families.compound import Compound
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.real import Gaussian, Heteroscedastic, StudentT
from jaxhmm.models.values import Data, Numeric, Output, Present, Rng, Targets, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace
from jaxhmm.support.messages import as_python

Weights = Float[Array, "target lag"]

MAX_LAG = 400
# A matrix that is squared so often gives its spectral radius to about a part in a million.
SQUARINGS = 24


def _of_law(hook: str) -> Any:
    """A method that leaves `hook` to the law, which takes the output that the recursion made."""
    return lambda self, *arguments: getattr(self.law, hook)(*arguments)


class MovingAverage(Compound):
    """`law`, with `weight[l] * error[t - l]` added to its mean for each lag l.

    Each regime keeps its own errors on every row: the target less the mean that this regime gave it.
    An error is zero before a sequence begins, and where the target is missing. Each target follows its
    own errors. Inputs are added to the mean, as in ARMAX.

    Args:
        law: a `Gaussian`, `StudentT`, `Heteroscedastic` or `Garch` regime.
        weights: `{lag: weight}`, or a list for lags 1, 2, … A weight is one number, or one for each target.
    """

    # Any values stand for an invertible average: see `weights`.
    stored: Weights
    lags: tuple[int, ...] = eqx.field(static=True)

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}
    link_lags: ClassVar[bool] = False

    def __init__(self, law: Family, weights: Mapping[int, Numeric] | Sequence[Numeric]):
        if not isinstance(law, Gaussian | StudentT | Heteroscedastic | Garch):
            raise ValueError(
                "A moving average needs errors around a mean: a Gaussian, Student-t, heteroscedastic or "
                f"GARCH regime, and not a {type(law).__name__}. For counts or positive values, use "
                "more lags, or a transform."
            )
        weights = weights if isinstance(weights, Mapping) else dict(enumerate(weights, 1))
        self.lags = parse_lags("the moving average's lags", list(weights))
        if not 0 < max(self.lags, default=0) <= MAX_LAG:
            raise ValueError(f"A moving average needs lags, up to the limit of {MAX_LAG}.")
        super().__init__([law])
        each = [as_floats(weights[lag]) + np.zeros(law.count_targets()) for lag in self.lags]
        self.stored = namespace(each).stack(each, 1)
        if isinstance(self.stored, np.ndarray) and not (_radius(self.stored, self.lags) <= 1).all():
            raise ValueError(
                f"The moving average {as_python(dict(weights))} is not invertible: its errors would "
                "grow without bound."
            )

    @property
    def law(self) -> Family:
        """The regime without the moving average."""
        return evolve(self.parts[0], expert=self.expert)

    @property
    def equation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        mean = "f(x[t]) + sum over lags j of error.Lj * error[t-j]"
        return self.law.equation.replace("f(x[t])", mean, 1)

    @property
    def weights(self) -> Weights:
        """`stored`, if that is invertible. If not, it is shrunk to mirror its worst root in the unit circle.

        That keeps a zero weight zero, and leaves no flat region in which an optimiser could stall.
        """
        xp = namespace(self.stored)
        excess = xp.log(xp.maximum(_radius(self.stored, self.lags), 1))
        return self.stored * xp.exp(-2 * excess[:, None] * np.array([self.lags], self.stored.dtype))

    @property
    def radius(self) -> Float[Array, " target"]:
        """The factor by which the effect of an old error fades on each row. It is at most one."""
        return _radius(np.asarray(self.weights), self.lags)

    def recursion(self) -> Recursion:
        inner = self.law.recursion()
        weights, targets, places = self.weights, self.count_targets(), np.array(self.lags) - 1
        size = max(self.lags) * targets  # The errors, latest first. The law's memory follows them.

        def output(memory: Memory, plain: Output) -> Output:
            errors = memory[:size].reshape(-1, targets, memory.shape[1])
            if len(places) > 4:
                added = (weights.T[..., None] * errors[places]).sum(0)
            else:  # A gather would keep XLA from compiling the loop over time as one kernel.
                added = sum(weights[:, i, None] * errors[place] for i, place in enumerate(places))
            moved = jnp.concatenate([plain[:targets] + added, plain[targets:]])
            return inner.output(memory[size:], moved)

        def update(memory: Memory, output: Output, values: Targets, present: Present) -> Memory:
            errors = jnp.where(present, values - output[:targets], 0)
            own = inner.update(memory[size:], output, values, present)
            return jnp.concatenate([errors, memory[: size - targets], own])

        def first(typical: Array | None) -> Array:
            errors = jnp.zeros(size, weights.dtype)
            return jnp.concatenate([errors, inner.first(typical)], dtype=weights.dtype)

        return Recursion(first, output, update, inner.statistics)

    log_density, marginal_log_density = _of_law("log_density"), _of_law("marginal_log_density")
    mean, conditional_variance = _of_law("mean"), _of_law("conditional_variance")
    sample, cdf, quantile = _of_law("sample"), _of_law("cdf"), _of_law("quantile")
    expected_deficit, log_spread = _of_law("expected_deficit"), _of_law("log_spread")

    def constraint_violation(self) -> Float[Array, ""]:
        return namespace(self.stored).abs(self.weights - self.stored).sum()

    def cautions(self) -> list[str]:
        caution = (
            "The moving average has a root on the unit circle, the edge of what is invertible, so its "
            "standard errors do not hold. The series may have been differenced once too often."
        )
        return ([caution] if self.radius.max() > 1 - 1e-4 else []) + self.law.cautions()

    def count_targets(self) -> int:
        return self.stored.shape[-2]

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        family = self.law.starting_values(regressors, targets, weights, rng)
        spread = rng.choice([0.05, 0.4]) / np.sqrt(len(self.lags))
        started = evolve(self.with_families([family]), expert=family.expert)
        return evolve(started, stored=spread * rng.normal(size=self.stored.shape))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        weight = WEIGHT._replace(group="moving_average", normal=(0, 0.5))
        own = [f"({target})" for target in targets] if len(targets) > 1 else [""]
        added = [weight._replace(name=f"error{each}.L{lag}") for each in own for lag in self.lags]
        return self.law.describe(regressors, targets) + added

    def as_reported(self) -> Self:
        return evolve(super().as_reported(), stored=self.weights)


def _radius(weights: Weights, lags: tuple[int, ...]) -> Float[Array, " target"]:
    """The rate at which the errors' recursion forgets. A value below one may be given as any such."""
    size, xp = max(lags), namespace(weights)
    dense = weights @ np.eye(size, dtype=weights.dtype)[np.array(lags) - 1]
    if xp is np:
        return np.array([np.abs(np.roots([1, *np.nan_to_num(row)])).max() for row in dense])
    bound = jnp.abs(weights).sum(1)
    if len(lags) == 1:
        return jnp.maximum(bound, 0.5) ** (1 / size)

    def square(matrix: Array, share: Array) -> tuple[Array, Array]:
        norm = jnp.abs(matrix).max((1, 2), keepdims=True) + 1e-30
        squared = jnp.matmul(matrix / norm, matrix / norm, precision="highest")
        return squared, share * jnp.log(norm[:, 0, 0])

    def exact() -> Array:
        # Not `eigvals`, which an accelerator lacks, and which has no second derivative.
        shift = jnp.eye(size - 1, size, dtype=dense.dtype)[None].repeat(len(dense), 0)
        companion = jnp.concatenate([-dense[:, None], shift], 1)
        shares = 0.5 ** np.arange(SQUARINGS, dtype=dense.dtype)
        return jnp.exp(jax.lax.scan(square, companion, shares)[1].sum(0))

    return jax.lax.cond(bound.max() < 1, lambda: bound, exact)
