"""Several normal components in one regime."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Expert, Sample
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.families.base import Output, Present, Targets
from jaxhmm.models.families.compound import Compound, taken_apart
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.shares import (
    as_later_shares,
    from_later_shares,
    log_shares,
    to_log_odds,
)
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array, as_floats


class GaussianMixture(Compound):
    """Each row comes from one of two or more Gaussian `components`, by constant `weights`.

    Each component has its own mean and covariance. By default the weights are equal.
    """

    log_odds: Float[Array, " later_component"]

    equation: ClassVar[str] = "y[t] = f[c](x[t]) + normal noise[c], for a component c drawn afresh"

    def __init__(self, components: Sequence[Gaussian], weights: Any = None):
        self.expert, self.parts, self.sizes = taken_apart(components)
        size = len(components)
        if size < 2 or len(set(self.sizes)) > 1 or not all(type(c) is Gaussian for c in components):
            raise ValueError(
                "A mixture needs two or more Gaussian components, of the same targets."
            )
        weights = np.full(size, 1 / size) if weights is None else as_floats(weights)
        if weights.shape != (size,):
            raise ValueError(
                f"There are {size} components, but the weights have shape {weights.shape}."
            )
        self.log_odds = to_log_odds(weights, "The components' weights")

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        blank = Linear(np.zeros((data.targets.shape[1], data.regressors.shape[1])))
        mixture = cls(
            [Gaussian.for_data(data, lambda _: blank, **options)] * (options["components"] or 2)
        )
        return evolve(mixture, expert=new_expert(sum(mixture.sizes)))

    def count_targets(self) -> int:
        return self.sizes[0]

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return jax.nn.logsumexp(self.joint_log_densities(output, targets), 0)

    def joint_log_densities(
        self, output: Output, targets: Targets
    ) -> Float[Array, "component time"]:
        return self._log_weights[:, 0] + self._each(
            output, lambda family, own: family.log_density(own, targets)
        )

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        each = self._each(
            output, lambda family, own: family.marginal_log_density(own, targets, present)
        )
        return jax.nn.logsumexp(self._log_weights[:, 0] + each, 0)

    def mean(self, output: Output) -> Targets:
        return (jnp.exp(self._log_weights) * self._each(output, Gaussian.mean)).sum(0)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return (
            jnp.exp(self._log_weights)
            * self._each(output, lambda family, own: family.cdf(own, values))
        ).sum(0)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        choice_key, noise_key = jax.random.split(key)
        chosen = jax.random.categorical(
            choice_key, log_shares(self.log_odds), shape=output.shape[1:]
        )
        draws = self._each(output, lambda family, own: family.sample(own, noise_key))
        return jnp.take_along_axis(draws, chosen[None, None], 0)[0]

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        return self.families()[0].standard_units(centred, scaled)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        """The components share the regime's errors as k-means would, from random rows."""
        families = self.families(len(regressors))
        errors = targets - families[0].starting_values(regressors, targets, weights, rng).expert(
            regressors
        )
        centres = errors[:, rng.choice(len(weights), len(families), p=weights / weights.sum())]
        shares = np.ones((len(families), 1))
        for _ in range(3):
            nearest = np.square(errors[:, None] - centres[..., None]).sum(0).argmin(0)
            shares = weights * ((nearest == np.arange(len(families))[:, None]) + 0.01)
            centres = errors @ shares.T / shares.sum(1)
        families = [
            family.starting_values(regressors, targets, own, rng)
            for family, own in zip(families, shares, strict=True)
        ]
        started = self.started_from(families, Sample(regressors, targets, weights), rng)
        return evolve(started, log_odds=to_log_odds(shares.sum(1) / shares.sum()))

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return [f"c{c}:{target}" for c in range(len(self.parts)) for target in targets]

    def renamed(self, parameter: Parameter, part: int, targets: Sequence[str]) -> Parameter:
        return parameter._replace(name=f"c{part}:{parameter.name}")

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        weight = Parameter("", "logit", group="weights", is_joint=True)
        weights = [weight._replace(name=f"c{c}:weight") for c in range(1, len(self.parts))]
        return super().describe(regressors, targets) + weights

    def as_reported(self) -> Self:
        return evolve(super().as_reported(), log_odds=as_later_shares(self.log_odds))

    def from_reported(self) -> Self:
        return evolve(
            super().from_reported(), log_odds=from_later_shares(np.asarray(self.log_odds))
        )

    @property
    def _log_weights(self) -> Float[Array, "component 1 1"]:
        return log_shares(self.log_odds)[:, None, None]

    def _each(self, output: Output, function: Callable[[Gaussian, Output], Array]) -> Array:
        return jnp.stack([function(family, own) for family, own, _ in self.split(output)])
