"""Mixtures within one regime: a mass at zero beside a positive family or a count, and normal components."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Links
from jaxhmm.models.declarations import Parameter, declarations, parameter, stored
from jaxhmm.models.experts.base import Sample
from jaxhmm.models.experts.layers import Linear
from jaxhmm.models.families.base import Family, NewExpert, average, cdf_of
from jaxhmm.models.families.categorical import (
    Categorical,
    as_later_shares,
    from_later_shares,
    log_shares,
    to_log_odds,
)
from jaxhmm.models.families.compound import Compound, refuse_recursion
from jaxhmm.models.families.counts import Bernoulli
from jaxhmm.models.families.real import Gaussian
from jaxhmm.models.values import (
    Affine,
    Data,
    LogDensities,
    Numeric,
    Output,
    Present,
    Rng,
    Targets,
    evolve,
)
from jaxhmm.support.arrays import Array, as_floats


class ZeroInflated(Compound):
    """A target that is zero with the probability `zero_mass`, and otherwise follows `family`.

    A count may also be zero under its family. A linked lag of a positive value is 0 after a zero, whatever
    the unit, and has an indicator beside it. So under a prior such a fit depends slightly on the unit.
    """

    logit_zero_mass: Float[Array, ""] = parameter("zero_mass", transform="logit")

    def __init__(self, family: Family, zero_mass: ArrayLike = 0.1):
        super().__init__([family])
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

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        [family] = self.families()
        is_zero = targets[0] == 0
        log_mass = jax.nn.log_sigmoid(self.logit_zero_mass)
        possible = targets if self.discrete else jnp.where(targets == 0, 0.5, targets)
        rest = jax.nn.log_sigmoid(-self.logit_zero_mass) + family.log_density(output, possible)
        at_zero = jnp.logaddexp(log_mass, rest) if self.discrete else log_mass
        return jnp.where(is_zero, at_zero, rest)

    def mean(self, output: Output) -> Targets:
        return jax.nn.sigmoid(-self.logit_zero_mass) * self.families()[0].mean(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        zero_key, rest_key = jax.random.split(key)
        draws = self.families()[0].sample(output, rest_key)
        is_zero = jax.random.bernoulli(zero_key, jax.nn.sigmoid(self.logit_zero_mass), draws.shape)
        return jnp.where(is_zero, 0, draws)

    def cdf(self, output: Output, values: Targets) -> Targets:
        mass, rest = jax.nn.sigmoid(self.logit_zero_mass), self.families()[0]
        return jnp.where(values < 0, 0, mass + (1 - mass) * cdf_of(rest, output, values))

    def supports(self, targets: Data) -> np.ndarray:
        return (targets == 0) | self.families()[0].supports(targets)

    def atoms(self, targets: Data) -> np.ndarray:
        return (targets == 0) | self.discrete

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return self.families()[0].output_names(targets)

    def lag_links(self) -> Links:
        """A zero has no log, so it gets an indicator."""
        [links] = self.families()[0].lag_links()
        return (links if self.discrete else (*links, "=0"),)

    def link(self, targets: Data) -> np.ndarray:
        return super().link(self._without_zeros(targets))

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        return self.families()[0].standard_units(scaled, scaled)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        # Some of a count's zeros are its family's.
        excess = (targets[0] == 0) * (0.5 if self.discrete else 0.9999)
        sample = Sample(regressors, self._without_zeros(targets), weights * (1 - excess))
        family = self.families(len(regressors))[0].starting_values(*sample, rng)
        mass = average(excess, weights).clip(0.005, 0.95)
        started = self.started_from([family], sample, rng)
        return evolve(started, logit_zero_mass=np.asarray(np.log(mass / (1 - mass))))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        return [*super().describe(regressors, targets), declarations(self)["logit_zero_mass"]]

    def _without_zeros(self, targets: Data) -> Data:
        if self.discrete:
            return targets
        usual = np.median(targets[targets > 0]) if targets.any() else 0.5
        return np.where(targets == 0, usual, targets)


class GaussianMixture(Compound):
    """Each row comes from one of two or more Gaussian `components`, by constant `weights`.

    Each component has its own mean and covariance. By default the weights are equal. A fit leaves the
    components in no particular order.
    """

    log_odds: Float[Array, " later_component"]

    equation: ClassVar[str] = "y[t] = f[c](x[t]) + normal noise[c], for a component c drawn afresh"

    def __init__(self, components: Sequence[Gaussian], weights: Numeric | None = None):
        super().__init__(components)
        size = len(components)
        if size < 2 or len(set(self.sizes)) > 1 or not all(type(c) is Gaussian for c in components):
            raise ValueError(
                "A mixture needs two or more Gaussian components, of the same targets."
            )
        shares = np.full(size, 1 / size) if weights is None else as_floats(weights)
        if shares.shape != (size,):
            raise ValueError(
                f"There are {size} components, but the weights have shape {shares.shape}."
            )
        self.log_odds = to_log_odds(shares, "The components' weights")

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
        blank = Linear(np.zeros((data.targets.shape[1], data.regressors.shape[1])))
        component = Gaussian.for_data(data, lambda _: blank, **options)
        mixture = cls([component] * (options["components"] or 2))
        return evolve(mixture, expert=new_expert(sum(mixture.sizes)))

    def count_targets(self) -> int:
        return self.sizes[0]

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        return jax.nn.logsumexp(self.joint_log_densities(output, targets), 0)

    def joint_log_densities(self, output: Output, targets: Targets) -> Array:
        """The log-density of each component together with each row, as (component, time)."""
        return self._log_weights[:, 0] + self._each(Gaussian.log_density, output, targets)

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
        each = self._each(Gaussian.marginal_log_density, output, targets, present)
        return jax.nn.logsumexp(self._log_weights[:, 0] + each, 0)

    def mean(self, output: Output) -> Targets:
        return (jnp.exp(self._log_weights) * self._each(Gaussian.mean, output)).sum(0)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return (jnp.exp(self._log_weights) * self._each(Gaussian.cdf, output, values)).sum(0)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        choice_key, noise_key = jax.random.split(key)
        logs = log_shares(self.log_odds)
        chosen = jax.random.categorical(choice_key, logs, shape=output.shape[1:])
        draws = self._each(Gaussian.sample, output, noise_key)
        return jnp.take_along_axis(draws, chosen[None, None], 0)[0]

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        """The components share the regime's errors as k-means would, from random rows."""
        families = self.families(len(regressors))
        pooled = families[0].starting_values(regressors, targets, weights, rng)
        errors = targets - pooled.expert(regressors)
        centres = errors[:, rng.choice(len(weights), len(families), p=weights / weights.sum())]
        shares = np.ones((len(families), 1))
        for _ in range(3):
            nearest = np.square(errors[:, None] - centres[..., None]).sum(0).argmin(0)
            shares = weights * ((nearest == np.arange(len(families))[:, None]) + 0.01)
            centres = errors @ shares.T / shares.sum(1)
        pairs = zip(families, shares, strict=True)
        families = [family.starting_values(regressors, targets, own, rng) for family, own in pairs]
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
        log_odds = from_later_shares(np.asarray(self.log_odds))
        return evolve(super().from_reported(), log_odds=log_odds)

    @property
    def _log_weights(self) -> Float[Array, "component 1 1"]:
        return log_shares(self.log_odds)[:, None, None]

    def _each(self, hook: Callable[..., Array], output: Output, *arguments: Array) -> Array:
        return jnp.stack([hook(family, own, *arguments) for family, own, _ in self.split(output)])
