"""A mass at zero, beside a positive family or a count."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.links import Links
from jaxhmm.models.declarations import Parameter, declarations, parameter
from jaxhmm.models.experts.base import Sample
from jaxhmm.models.families.base import Family, Output, Targets, cdf_of
from jaxhmm.models.families.bernoulli import Bernoulli
from jaxhmm.models.families.categorical import Categorical
from jaxhmm.models.families.columnwise import (
    average,
    stored,
)
from jaxhmm.models.families.compound import Compound, refuse_recursion, taken_apart
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array


class ZeroInflated(Compound):
    """A target that is zero with the probability `zero_mass`, and otherwise follows `family`.

    A count may also be zero under its family.
    """

    logit_zero_mass: Float[Array, ""] = parameter("zero_mass", transform="logit")

    def __init__(self, family: Family, zero_mass: Any = 0.1):
        self.expert, self.parts, self.sizes = taken_apart([family])
        refuse_recursion(family)
        if family.count_targets() != 1 or family.supports(np.array([[-0.5]])).any():
            raise ValueError(
                "A mass at zero goes with one positive target or one count, unlike this "
                f"{type(family).__name__} family. Use 'gamma', 'lognormal', 'beta', 'poisson', "
                "'negative_binomial' or 'binomial'."
            )
        if isinstance(family, Bernoulli | Categorical):
            raise ValueError(
                f"A {type(family).__name__} family has a free probability of zero already."
            )
        self.logit_zero_mass = stored("zero_mass", "logit", zero_mass, 1).reshape(())

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.parts[0].discrete

    def count_targets(self) -> int:
        return 1

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        [family], is_zero = self.families(), targets[0] == 0
        log_mass = jax.nn.log_sigmoid(self.logit_zero_mass)
        possible = targets if self.discrete else jnp.where(targets == 0, 0.5, targets)
        rest = jax.nn.log_sigmoid(-self.logit_zero_mass) + family.log_density(output, possible)
        return jnp.where(
            is_zero, jnp.logaddexp(log_mass, rest) if self.discrete else log_mass, rest
        )

    def mean(self, output: Output) -> Targets:
        return jax.nn.sigmoid(-self.logit_zero_mass) * self.families()[0].mean(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        zero_key, rest_key = jax.random.split(key)
        draws = self.families()[0].sample(output, rest_key)
        return jnp.where(
            jax.random.bernoulli(zero_key, jax.nn.sigmoid(self.logit_zero_mass), draws.shape),
            0,
            draws,
        )

    def cdf(self, output: Output, values: Targets) -> Targets:
        mass = jax.nn.sigmoid(self.logit_zero_mass)
        return jnp.where(
            values < 0, 0, mass + (1 - mass) * cdf_of(self.families()[0], output, values)
        )

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return (targets == 0) | self.families()[0].supports(targets)

    def atoms(self, targets: np.ndarray) -> np.ndarray:
        return (targets == 0) | self.discrete

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return self.families()[0].output_names(targets)

    def lag_links(self) -> Links:
        """A zero has no log, so it gets an indicator."""
        [links] = self.families()[0].lag_links()
        return (links if self.discrete else (*links, "=0"),)

    def link(self, targets: np.ndarray) -> np.ndarray:
        return super().link(self._without_zeros(targets))

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        return self.families()[0].standard_units(scaled, scaled)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        # Some of a count's zeros are its family's.
        excess = (targets[0] == 0) * (0.5 if self.discrete else 0.9999)
        sample = Sample(regressors, self._without_zeros(targets), weights * (1 - excess))
        family = self.families(len(regressors))[0].starting_values(*sample, rng)
        mass = average(excess, weights).clip(0.005, 0.95)
        started = self.started_from([family], sample, rng)
        return evolve(started, logit_zero_mass=np.asarray(np.log(mass / (1 - mass))))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        return [*super().describe(regressors, targets), declarations(self)["logit_zero_mass"]]

    def _without_zeros(self, targets: np.ndarray) -> np.ndarray:
        if self.discrete:
            return targets
        return np.where(
            targets == 0, np.median(targets[targets > 0]) if targets.any() else 0.5, targets
        )
