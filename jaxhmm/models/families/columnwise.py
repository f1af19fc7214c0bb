"""What the families share whose targets are independent, and have one output each."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import TRANSFORMS, Parameter
from jaxhmm.models.experts.linear import Linear, is_constant
from jaxhmm.models.families.base import Family, Output, Present, Targets
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, as_floats, namespace


class Columnwise(Family):
    """A subclass gives the log-density of each cell, and says what a constant expert stands for."""

    link_lags: ClassVar[bool] = True

    constant: ClassVar[tuple[str, str]] = "mean", "identity"
    """The name under which a constant expert is reported, and the transform that gives its output."""

    @abc.abstractmethod
    def cell_log_densities(self, output: Output, targets: Targets) -> Targets: ...

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return self.cell_log_densities(output, targets).sum(0)

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        return jnp.where(present, self.cell_log_densities(output, targets), 0).sum(0)

    def count_targets(self) -> int:
        return self.expert.count_outputs() or 1

    @classmethod
    def constant_output(cls, value: Any) -> Any:
        """The output that a constant such as a mean stands for."""
        return stored(*cls.constant, value)

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        described, (name, transform) = super().describe(regressors, targets), self.constant
        if is_constant(self.expert):
            for i, target in enumerate(targets):
                own = name if len(targets) == 1 else f"{name}({target})"
                described[i] = described[i]._replace(name=own, transform=transform)
        return described

    def as_reported(self) -> Self:
        return map_constant(super().as_reported(), TRANSFORMS[self.constant[1]].to_reported)

    def from_reported(self) -> Self:
        return map_constant(super().from_reported(), self.constant_output)


def map_constant(family: Any, function: Callable[[Any], Any]) -> Any:
    """`family` with `function` applied to its expert's value, if that is a constant."""
    if not is_constant(family.expert):
        return family
    return evolve(family, expert=evolve(family.expert, bias=function(family.expert.bias)))


def stored(name: str, transform: str, value: Any, targets: int | None = None) -> Any:
    """A user's `value` as it is stored; with one for each of so many `targets`, if they are given."""
    value = as_floats(value)
    xp = namespace(value)
    if targets is not None:
        if value.shape not in ((), (1,), (targets,)):
            raise ValueError(f"{name} needs one value, or one for each of {targets} target(s).")
        value = xp.zeros(targets) + value
    if transform == "identity":
        return value
    if xp is np and not ((value > 0) & (value < (1 if transform == "logit" else np.inf))).all():
        rule = "lie strictly between 0 and 1" if transform == "logit" else "be positive"
        raise ValueError(f"{name} must {rule}, unlike {value}.")
    return xp.log(value) - (xp.log1p(-value) if transform == "logit" else 0)


def with_started_expert(
    family: Any, regressors: Any, targets: Any, weights: Any, rng: Any, means: Any = None
) -> tuple[Any, Float[np.ndarray, "target time"]]:
    """`family` with its expert regressed on `link`, and its outputs. A constant starts at the `means`."""
    if is_constant(family.expert):
        means = average(targets, weights) if means is None else means
        started = evolve(family, expert=Linear.constant(family.constant_output(means)))
    else:
        started = Family.starting_values(family, regressors, targets, weights, rng)
    return started, np.asarray(started.expert(regressors))


def average(values: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " target"]:
    return values @ weights / weights.sum()


def spread_unless(has_collapsed: Any, output: Output) -> Float[Array, " time"]:
    """The `log_spread` of a family whose spread has no unit, and which collapses at that one's bound."""
    xp = namespace(has_collapsed, output)
    return xp.full(output.shape[-1], xp.where(has_collapsed.any(), -np.inf, np.inf))
