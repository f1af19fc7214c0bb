"""Positive values with a skew, such as step lengths and waiting times."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.data.links import Links
from jaxhmm.models.declarations import Unit, parameter
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import (
    Columnwise,
    average,
    spread_unless,
    stored,
    with_started_expert,
)
from jaxhmm.models.families.sampling import draw_log_gamma, positive_exp
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

SHAPES = 1e-3, 1e8


class Gamma(Columnwise):
    """Gamma values with the mean `exp(expert(regressors))`, and either a constant `sd` or `shape`.

    A number or a vector in place of `expert` is the mean itself. Under a constant shape, the
    standard deviation is the mean over its root. `build_model` takes that form when there are
    regressors, as a generalised linear model does.
    """

    log_sd: Float[Array, " target"] | None = parameter("sd", transform="log", unit=1)
    log_shape: Float[Array, " target"] | None = parameter("shape", transform="log", bounds=SHAPES)

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "log_scale"}
    equation: ClassVar[str] = "y[t] ~ Gamma(mean exp(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "mean", "log"

    def __init__(self, expert: Any, sd: Any = None, *, shape: Any = None):
        if (sd is None) == (shape is None):
            raise ValueError("Gamma takes either sd or shape.")
        self.expert = as_expert(expert, link=self.constant_output)
        targets = self.expert.count_outputs() or 1
        self.log_sd = None if sd is None else stored("sd", "log", sd, targets)
        self.log_shape = None if shape is None else stored("shape", "log", shape, targets)

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        expert = new_expert(data.targets.shape[1])
        return cls(expert, shape=1.0) if data.regressors.shape[1] else cls(expert, 1.0)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        logs = jnp.log(jnp.where(targets > 0, targets, 1))
        log_shape, log_ratio = self._log_shape(output), logs - output
        shape = jnp.exp(log_shape)
        kernel = shape * (log_shape + log_ratio - jnp.exp(log_ratio))
        return jnp.where(targets > 0, kernel - gammaln(shape) - logs, -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        log_shape = self._log_shape(output)
        log_draw = draw_log_gamma(jnp.exp(log_shape), key)
        return positive_exp(output - log_shape + log_draw)

    def cdf(self, output: Output, values: Targets) -> Targets:
        log_shape = self._log_shape(output)
        return gammainc(jnp.exp(log_shape), values.clip(0) * jnp.exp(log_shape - output))

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return targets > 0

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log(targets)

    def lag_links(self) -> Links:
        return (("log",),) * self.count_targets()

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        if self.log_shape is None:
            return super().log_spread(output)
        return spread_unless(self.log_shape > math.log(SHAPES[1] / 2), output)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        started, output = with_started_expert(self, regressors, targets, weights, rng)
        # The variance of the logs is about one over the shape, and is steadier than that of the values.
        log_shape = -np.log(average(np.square(np.log(targets) - output), weights).clip(1e-6, 2))
        if self.log_sd is None:
            return evolve(started, log_shape=log_shape)
        return evolve(started, log_sd=average(output, weights) - log_shape / 2)

    def _log_shape(self, output: Output) -> Targets:
        if self.log_shape is None:
            return 2 * (output - self.log_sd[:, None])  # pyright: ignore[reportOptionalSubscript]
        return jnp.broadcast_to(self.log_shape[:, None], output.shape)
