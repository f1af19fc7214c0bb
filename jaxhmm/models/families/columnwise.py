"""What the families share whose targets are independent, and have one output each."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.data.scales import Links
from jaxhmm.models.declarations import TRANSFORMS, Elementwise, Parameter, stored
from jaxhmm.models.experts.base import ExpertLike, Sample
from jaxhmm.models.experts.layers import Linear, as_expert, is_constant
from jaxhmm.models.families.base import Family, average
from jaxhmm.models.values import Data, LogDensities, Numeric, Output, Present, Rng, Targets, evolve
from jaxhmm.support.arrays import Array, namespace

F = TypeVar("F", bound=Family)


class Columnwise(Family):
    """A subclass gives the log-density of each cell, and says what a constant expert stands for."""

    link_lags: ClassVar[bool] = True

    constant: ClassVar[tuple[str, str]] = "mean", "identity"
    """The name under which a constant expert is reported, and the transform that gives its output."""

    lag_link: ClassVar[tuple[str, ...]] = ("log1p",)
    """The `lag_links` of each target."""

    def __init__(self, expert: ExpertLike):
        self.expert = as_expert(expert, link=self.constant_output)

    @abc.abstractmethod
    def cell_log_densities(self, output: Output, targets: Targets) -> Targets: ...

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        return self.cell_log_densities(output, targets).sum(0)

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
        return jnp.where(present, self.cell_log_densities(output, targets), 0).sum(0)

    def count_targets(self) -> int:
        return self.expert.count_outputs() or 1

    def lag_links(self) -> Links:
        return (self.lag_link,) * self.count_targets()

    def log_for_each_target(self, name: str, value: Numeric | None) -> Any:
        """How a positive argument of the constructor is stored. None stays None."""
        targets = self.expert.count_outputs() or 1
        return None if value is None else stored(name, "log", value, targets)

    def with_started_expert(
        self, sample: Sample, rng: Rng, means: Data | None = None
    ) -> tuple[Self, Data]:
        """With its expert regressed on `link`, and that one's outputs. A constant starts at the `means`."""
        if is_constant(self.expert):
            means = average(sample.outputs, sample.weights) if means is None else means
            started = evolve(self, expert=Linear.constant(self.constant_output(means)))
        else:
            started = super().starting_values(*sample, rng)
        return started, np.asarray(started.expert(sample.inputs))

    @classmethod
    def constant_output(cls, value: Array) -> Array:
        """The output that a constant such as a mean stands for."""
        return stored(*cls.constant, value)

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        described = super().describe(regressors, targets)
        name, transform = self.constant
        if is_constant(self.expert):
            for i, target in enumerate(targets):
                own = name if len(targets) == 1 else f"{name}({target})"
                described[i] = described[i]._replace(name=own, transform=transform)
        return described

    def as_reported(self) -> Self:
        return map_constant(super().as_reported(), TRANSFORMS[self.constant[1]].to_reported)

    def from_reported(self) -> Self:
        return map_constant(super().from_reported(), self.constant_output)


def map_constant(family: F, function: Elementwise) -> F:
    """`family` with `function` applied to its expert's value, if that is a constant."""
    if not is_constant(expert := family.expert):
        return family
    return evolve(family, expert=evolve(expert, bias=function(expert.bias)))


def spread_unless(has_collapsed: Array, output: Output) -> Float[Array, " time"]:
    """The `log_spread` of a family whose spread has no unit: -inf once it is at its bound, or else inf."""
    xp = namespace(has_collapsed, output)
    return xp.full(output.shape[-1], xp.where(has_collapsed.any(), -np.inf, np.inf))
