"""Positive values whose logs are normal."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.links import Links
from jaxhmm.models.declarations import Unit, parameter
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import (
    Columnwise,
    average,
    spread_unless,
    stored,
)
from jaxhmm.models.families.gaussian import HALF_LOG_TWO_PI
from jaxhmm.models.families.sampling import positive_exp
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

SDLOGS = 1e-6, 1e3


class LogNormal(Columnwise):
    """The log of each target is normal, with the mean `expert(regressors)` and the deviation `sdlog`.

    A number or a vector in place of the expert is that mean of the logs, which R calls `meanlog`.
    """

    log_sdlog: Float[Array, " target"] = parameter("sdlog", transform="log", bounds=SDLOGS)

    output_units: ClassVar[Mapping[str, Unit | None]] = {"meanlog": "log_scale"}
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "log y[t] = f(x[t]) + normal noise"
    constant: ClassVar[tuple[str, str]] = "meanlog", "identity"

    def __init__(self, expert: Any, sdlog: Any = 1.0):
        self.expert = as_expert(expert)
        self.log_sdlog = stored("sdlog", "log", sdlog, self.expert.count_outputs() or 1)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        logs = jnp.log(jnp.where(targets > 0, targets, 1))
        kernel = -(((logs - output) / self._sdlog) ** 2) / 2 - self.log_sdlog[:, None]
        return jnp.where(targets > 0, kernel - logs - HALF_LOG_TWO_PI, -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output + self._sdlog**2 / 2)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return positive_exp(
            output + self._sdlog * jax.random.normal(key, output.shape, output.dtype)
        )

    def cdf(self, output: Output, values: Targets) -> Targets:
        return ndtr((jnp.log(values.clip(0)) - output) / self._sdlog)

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return jnp.exp(output + self._sdlog * ndtri(levels))

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return targets > 0

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log(targets)

    def lag_links(self) -> Links:
        return (("log",),) * self.count_targets()

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return spread_unless(self.log_sdlog < math.log(2 * SDLOGS[0]), output)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        started = super().starting_values(regressors, targets, weights, rng)
        errors = np.log(targets) - np.asarray(started.expert(regressors))
        return evolve(started, log_sdlog=np.log(average(errors**2, weights) + 1e-10) / 2)

    @property
    def _sdlog(self) -> Float[Array, "target 1"]:
        return jnp.exp(self.log_sdlog)[:, None]
