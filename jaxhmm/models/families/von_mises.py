"""Angles, such as the turns of an animal or the direction of the wind."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e, i1e
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.data.links import Links
from jaxhmm.models.declarations import Parameter, parameter
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import as_expert, is_constant
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import (
    Columnwise,
    average,
    map_constant,
    spread_unless,
    stored,
    with_started_expert,
)
from jaxhmm.models.families.sampling import by_rejection
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import TURN, Array, namespace, wrapped

CONCENTRATIONS = 1e-7, 1e8
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(28)


class VonMises(Columnwise):
    """Angles in radians, about the direction `expert(regressors)` with a constant `concentration`.

    Without a concentration, the expert gives a vector for each target: its first outputs are
    concentration · cos(direction), and its others the same with the sine. `build_model` takes that
    form when there are regressors, since it has no seam at ±π and lets them move both.
    """

    log_concentration: Float[Array, " target"] | None = parameter(
        "concentration", transform="log", bounds=CONCENTRATIONS
    )

    equation: ClassVar[str] = "y[t] ~ VonMises(mean and concentration, both given by f(x[t]))"

    def __init__(self, expert: Any, concentration: Any = None):
        self.expert = as_expert(expert)
        outputs = self.expert.count_outputs()
        if concentration is None and (is_constant(self.expert) or (outputs or 0) % 2):
            raise ValueError(
                "VonMises needs a concentration, or an expert of two outputs for each angle."
            )
        self.log_concentration = (
            None
            if concentration is None
            else stored("concentration", "log", concentration, outputs or 1)
        )

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        targets = data.targets.shape[1]
        return (
            cls(new_expert(2 * targets))
            if data.regressors.shape[1]
            else cls(new_expert(targets), 1.0)
        )

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        concentration = self._concentration(output)
        if self.log_concentration is not None:
            return _log_density(targets - output, concentration)
        across, up = jnp.split(output, 2)  # Unlike the direction, these are smooth at the origin.
        pull = across * jnp.cos(targets) + up * jnp.sin(targets)
        return pull - concentration + _log_density(0.0, concentration)

    def mean(self, output: Output) -> Targets:
        if self.log_concentration is not None:
            return wrapped(output)
        return jnp.arctan2(*jnp.split(output, 2)[::-1])

    def mean_resultant_length(self, output: Output) -> Targets:
        concentration = self._concentration(output)
        return jnp.broadcast_to(i1e(concentration) / i0e(concentration), self.mean(output).shape)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mean, concentration = jnp.broadcast_arrays(self.mean(output), self._concentration(output))
        return wrapped(mean + _draw_about_zero(concentration, key))

    def cdf(self, output: Output, values: Targets) -> Targets:
        mean, concentration = self.mean(output), self._concentration(output)
        return _mass_from_zero(values - mean, concentration) - _mass_from_zero(
            -math.pi - mean, concentration
        )

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return np.abs(targets) <= TURN + 0.02

    def count_targets(self) -> int:
        if self.log_concentration is None:
            return (self.expert.count_outputs() or 2) // 2
        return len(self.log_concentration)

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        if self.log_concentration is not None:
            return targets
        return [f"{side}({target})" for side in ("cos", "sin") for target in targets]

    def link(self, targets: np.ndarray) -> np.ndarray:
        if self.log_concentration is not None:
            return wrapped(targets)
        return 2 * np.vstack([np.cos(targets), np.sin(targets)])

    def lag_links(self) -> Links:
        return (("sin", "cos"),) * self.count_targets()

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return spread_unless(self._concentration(output) > CONCENTRATIONS[1] / 2, output)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        direction = np.angle(average(np.exp(1j * targets), weights))
        started, output = with_started_expert(self, regressors, targets, weights, rng, direction)
        if self.log_concentration is None:
            return started
        # The approximation of Banerjee, Dhillon, Ghosh and Sra (2005).
        length = average(np.cos(targets - output), weights).clip(0.1, 1 - 1e-6)
        return evolve(started, log_concentration=np.log(length * (2 - length**2) / (1 - length**2)))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        is_direction = is_constant(self.expert)
        return [
            p._replace(is_angle=is_direction and p.is_coefficient)
            for p in super().describe(regressors, targets)
        ]

    def as_reported(self) -> Self:
        return map_constant(super().as_reported(), wrapped)

    def _concentration(self, output: Output) -> Float[Array, "target #time"]:
        xp = namespace(output, self)
        if self.log_concentration is not None:
            return xp.exp(self.log_concentration)[:, None]
        across, up = xp.split(output, 2)
        return xp.sqrt(across**2 + up**2 + CONCENTRATIONS[0] ** 2)


def _log_density(deviation: Any, concentration: Array) -> Array:
    return -2 * concentration * jnp.sin(deviation / 2) ** 2 - jnp.log(TURN * i0e(concentration))


def _mass_from_zero(deviation: Array, concentration: Array) -> Array:
    """By Gauss–Legendre quadrature, out to where the density has fallen by a factor of e⁴⁰."""
    rest = wrapped(deviation)
    reach = 2 * jnp.arcsin(jnp.sqrt(20 / concentration).clip(max=1))
    half = rest.clip(-reach, reach) / 2

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * jnp.exp(
            -2 * concentration * jnp.sin(half * (1 + node[0]) / 2) ** 2
        ), None

    nodes = jnp.asarray(np.column_stack([NODES, NODE_WEIGHTS]), half.dtype)
    area = half * jax.lax.scan(add, jnp.zeros_like(half), nodes)[0]
    return (deviation - rest + area / i0e(concentration)) / TURN


def _draw_about_zero(concentration: Array, key: PRNGKeyArray) -> Array:
    """Best and Fisher's (1979) rejection sampler. A very concentrated distribution is normal."""
    kappa, shape, dtype = concentration.clip(1e-5, 1e4), concentration.shape, concentration.dtype
    r = (1 + jnp.sqrt(1 + 4 * kappa**2)) / (2 * kappa)

    def propose(place: Array, height: Array) -> tuple[Array, Array]:
        z = jnp.cos(TURN * place)
        cosine = (1 + r * z) / (r + z)
        gap = kappa * (r - cosine)
        proposal = jnp.sign(place - 0.5) * jnp.arccos(cosine.clip(-1, 1))
        return proposal, jnp.log(gap / height) + 1 < gap

    key, normal_key = jax.random.split(key)
    draws = by_rejection(propose, kappa, key)
    normal = jax.random.normal(normal_key, shape, dtype) / jnp.sqrt(concentration)
    return jnp.where(concentration < 1e4, draws, normal)
