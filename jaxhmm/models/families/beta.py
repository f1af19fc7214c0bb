"""Proportions."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.links import Links
from jaxhmm.models.declarations import parameter
from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import (
    Columnwise,
    average,
    spread_unless,
    stored,
    with_started_expert,
)
from jaxhmm.models.families.sampling import draw_log_gamma
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

PRECISIONS = 1e-3, 1e8


class Beta(Columnwise):
    """Values strictly between 0 and 1, whose mean has the logit `expert(regressors)`.

    A number or a vector in place of the expert is the mean itself. The two shapes add up to
    `precision`, so the variance is mean · (1 - mean) / (1 + precision).
    """

    log_precision: Float[Array, " target"] = parameter(
        "precision", transform="log", bounds=PRECISIONS
    )

    equation: ClassVar[str] = "y[t] ~ Beta(mean logistic(f(x[t])), precision)"
    constant: ClassVar[tuple[str, str]] = "mean", "logit"

    def __init__(self, expert: Any, precision: Any = 2.0):
        self.expert = as_expert(expert, link=self.constant_output)
        self.log_precision = stored("precision", "log", precision, self.expert.count_outputs() or 1)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        (a, b), inside = self._shapes(output), (targets > 0) & (targets < 1)
        y = jnp.where(inside, targets, 0.5)
        kernel = (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)
        return jnp.where(inside, kernel + gammaln(a + b) - gammaln(a) - gammaln(b), -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jax.nn.sigmoid(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        edges = jnp.finfo(output.dtype)
        first, second = draw_log_gamma(jnp.stack(self._shapes(output)), key)
        return jax.nn.sigmoid(first - second).clip(edges.tiny, 1 - edges.eps)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return betainc(*self._shapes(output), values.clip(0, 1))

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return (targets > 0) & (targets < 1)

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log((targets + 1e-3) / (1.001 - targets))

    def lag_links(self) -> Links:
        return (("logit",),) * self.count_targets()

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return spread_unless(self.log_precision > math.log(PRECISIONS[1] / 2), output)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        started, output = with_started_expert(self, regressors, targets, weights, rng)
        mean = (1 + np.tanh(output / 2)) / 2
        variance = average(np.square(targets - mean), weights) + 1e-300
        precision = average(mean * (1 - mean), weights) / variance - 1
        return evolve(started, log_precision=np.log(precision.clip(0.2, 1e6)))

    def _shapes(self, output: Output) -> tuple[Targets, Targets]:
        precision = jnp.exp(self.log_precision)[:, None]
        return precision * jax.nn.sigmoid(output), precision * jax.nn.sigmoid(-output)
