"""Counts."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import PRNGKeyArray

from jaxhmm.models.experts.linear import as_expert
from jaxhmm.models.families.base import Output, Targets
from jaxhmm.models.families.columnwise import Columnwise
from jaxhmm.models.families.sampling import draw_counts
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, namespace


class Poisson(Columnwise):
    """Independent Poisson counts with rates `exp(expert(regressors))`.

    A number or a vector in place of `expert` is the rate itself.
    """

    discrete: ClassVar[bool] = True
    separable: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] ~ Poisson(exp(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "rate", "log"
    link_lags: ClassVar[bool] = False

    def __init__(self, expert: Any):
        self.expert = as_expert(expert, link=self.constant_output)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        return targets * output - jnp.exp(output) - gammaln(targets + 1)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        return draw_counts(output, key)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return jnp.where(values < 0, 0, gammaincc(jnp.floor(values.clip(0)) + 1, jnp.exp(output)))

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.log(targets + 0.5)

    def m_step(self, statistics: Array, errors: Any) -> Self:
        return evolve(self, expert=evolve(self.expert, bias=self.constant_output(statistics)))

    @classmethod
    def constant_output(cls, value: Any) -> Any:
        if isinstance(value, np.ndarray) and not (value >= 0).all():
            raise ValueError(f"A Poisson rate cannot be {value}.")
        xp = namespace(value)
        return xp.log(xp.maximum(value, 1e-30))
