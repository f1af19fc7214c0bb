"""A mean that also follows the recent errors."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.columns import parse_lags
from jaxhmm.models.declarations import Parameter, Unit
from jaxhmm.models.families.base import Family, Output, Present, Targets
from jaxhmm.models.families.compound import Compound, taken_apart
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.heteroscedastic import Heteroscedastic
from jaxhmm.models.families.recursion import Memory, Recursion
from jaxhmm.models.families.student_t import StudentT
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace
from jaxhmm.support.messages import as_python

Weights = Float[Array, "target lag"]

MAX_LAG = 400
# A matrix that is squared so often gives its spectral radius to about a part in a million.
SQUARINGS = 24


class MovingAverage(Compound):
    """`law`, with `weight[l] * error[t - l]` added to its mean for each lag l.

    Each regime keeps its own errors on every row: the target less the mean that this regime gave it.
    An error is zero before a sequence begins, and where the target is missing. Each target follows its
    own errors.

    Args:
        law: a `Gaussian`, `StudentT`, `Heteroscedastic` or `Garch` regime.
        weights: `{lag: weight}`, or a list for lags 1, 2, … A weight is one number, or one for each target.
    """

    # Any values stand for an invertible average: see `weights`.
    stored: Weights
    lags: tuple[int, ...] = eqx.field(static=True)

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}
    link_lags: ClassVar[bool] = False

    def __init__(self, law: Family, weights: Mapping[int, Any] | Sequence[Any]):
        if not isinstance(law, Gaussian | StudentT | Heteroscedastic | Garch):
            raise ValueError(
                "A moving average needs errors around a mean: a Gaussian, Student-t, heteroscedastic or "
                f"GARCH regime, and not a {type(law).__name__}. For counts or positive values, use "
                "more lags, or a transform."
            )
        weights = weights if isinstance(weights, Mapping) else dict(enumerate(weights, 1))
        self.lags = parse_lags("the moving average's lags", list(weights))
        if not 0 < max(self.lags, default=0) <= MAX_LAG:
            raise ValueError(
                f"A moving average needs one or more lags, up to the limit of {MAX_LAG}."
            )
        self.expert, self.parts, self.sizes = taken_apart([law])
        each = [as_floats(weights[lag]) + np.zeros(law.count_targets()) for lag in self.lags]
        self.stored = namespace(each).stack(each, 1)
        if isinstance(self.stored, np.ndarray) and not (_radius(self.stored, self.lags) <= 1).all():
            raise ValueError(
                f"The moving average {as_python(dict(weights))} is not invertible: its errors would "
                "grow without bound."
            )

    @property
    def law(self) -> Any:
        """The regime without the moving average."""
        return evolve(self.parts[0], expert=self.expert)

    @property
    def equation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.law.equation.replace(
            "f(x[t])", "f(x[t]) + sum over lags j of error.Lj * error[t-j]", 1
        )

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
        size = (
            max(self.lags) * targets
        )  # The errors, latest first. The distribution's own memory follows them.

        def output(memory: Memory, plain: Output) -> Output:
            errors = memory[:size].reshape(-1, targets, memory.shape[1])
            if len(places) > 4:
                added = (weights.T[..., None] * errors[places]).sum(0)
            else:  # A gather would keep XLA from compiling the loop over time as one kernel.
                added = sum(weights[:, i, None] * errors[place] for i, place in enumerate(places))
            return inner.output(
                memory[size:], jnp.concatenate([plain[:targets] + added, plain[targets:]])
            )

        def update(memory: Memory, output: Output, values: Targets, present: Present) -> Memory:
            errors = jnp.where(present, values - output[:targets], 0)
            own = inner.update(memory[size:], output, values, present)
            return jnp.concatenate([errors, memory[: size - targets], own])

        def first(typical: Any) -> Array:
            return jnp.concatenate(
                [jnp.zeros(size, weights.dtype), inner.first(typical)], dtype=weights.dtype
            )

        return Recursion(first, output, update, inner.statistics)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return self.law.log_density(output, targets)

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        return self.law.marginal_log_density(output, targets, present)

    def mean(self, output: Output) -> Targets:
        return self.law.mean(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return self.law.sample(output, key)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return self.law.cdf(output, values)

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return self.law.quantile(output, levels)

    def conditional_variance(self, output: Output) -> Targets:
        return self.law.conditional_variance(output)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        return self.law.expected_deficit(output, values)

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return self.law.log_spread(output)

    def constraint_violation(self) -> Float[Array, ""]:
        return namespace(self.stored).abs(self.weights - self.stored).sum()

    def cautions(self) -> list[str]:
        caution = (
            "The moving average has a root on the unit circle, the edge of what is invertible, so its "
            "standard errors do not hold. The series may have been differenced once too often."
        )
        return [caution] * bool(self.radius.max() > 1 - 1e-4) + self.law.cautions()

    def count_targets(self) -> int:
        return self.stored.shape[-2]

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        return self.law.standard_units(centred, scaled)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        family = self.law.starting_values(regressors, targets, weights, rng)
        spread = rng.choice([0.05, 0.4]) / np.sqrt(len(self.lags))
        expert, parts, _ = taken_apart([family])
        return evolve(
            self, expert=expert, parts=parts, stored=spread * rng.normal(size=self.stored.shape)
        )

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        weight = Parameter(
            "", prior="weight", group="moving_average", is_coefficient=True, normal=(0, 0.5)
        )
        own = [f"({target})" for target in targets] if len(targets) > 1 else [""]
        names = [f"error{target}.L{lag}" for target in own for lag in self.lags]
        return self.law.describe(regressors, targets) + [
            weight._replace(name=name) for name in names
        ]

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
        return jnp.matmul(matrix / norm, matrix / norm, precision="highest"), share * jnp.log(
            norm[:, 0, 0]
        )

    def exact() -> Array:
        # Not `eigvals`, which an accelerator lacks, and which has no second derivative.
        shift = jnp.eye(size - 1, size, dtype=dense.dtype)[None].repeat(len(dense), 0)
        companion = jnp.concatenate([-dense[:, None], shift], 1)
        shares = 0.5 ** np.arange(SQUARINGS, dtype=dense.dtype)
        return jnp.exp(jax.lax.scan(square, companion, shares)[1].sum(0))

    return jax.lax.cond(bound.max() < 1, lambda: bound, exact)
