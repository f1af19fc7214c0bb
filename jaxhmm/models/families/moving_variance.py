"""What the families share whose recursion gives a variance for each row."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.models.declarations import Unit
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.families.base import Family, Output, Present, Targets
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.student_t import StudentT
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, namespace


class MovingVariance(Family):
    """The output is the means, then the variances. The noise is Student's t, or without `log_dof` normal."""

    log_dof: eqx.AbstractVar[Float[Array, ""] | None]

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}

    @property
    def closed_form_cdf(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.log_dof is None

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        log_scales = jnp.log(self.conditional_variance(output)) / 2
        return self._noise().log_density(0, self._standard(output, targets)) - log_scales.sum(0)

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        log_scales = present * jnp.log(self.conditional_variance(output)) / 2
        standard = self._standard(output, targets)
        return self._noise().marginal_log_density(0, standard, present) - log_scales.sum(0)

    def mean(self, output: Output) -> Targets:
        return output[: self.count_targets()]

    def conditional_variance(self, output: Output) -> Targets:
        return output[self.count_targets() :]

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mean = self.mean(output)
        return mean + self._scale(output) * self._noise().sample(jnp.zeros_like(mean), key)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return self._noise().cdf(0, self._standard(output, values))

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return self.mean(output) + self._scale(output) * self._noise().quantile(0, levels)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        return self._scale(output) * self._noise().expected_deficit(
            0, self._standard(output, values)
        )

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return namespace(output).log(self.conditional_variance(output)).min(0) / 2

    def _noise(self) -> Any:
        """The distribution of the errors over their standard deviations."""
        xp, blank = namespace(self), Linear.constant(np.zeros(self.count_targets()))
        zeros = xp.zeros(self.count_targets(), jax.tree.leaves(self)[-1].dtype)
        if self.log_dof is None:
            return evolve(Gaussian(blank), log_scale=zeros)
        log_scale = zeros + xp.log1p(-2 * xp.exp(-self.log_dof)) / 2
        return evolve(StudentT(blank), log_scale=log_scale, log_dof=self.log_dof)

    def _scale(self, output: Output) -> Targets:
        return jnp.sqrt(self.conditional_variance(output))

    def _standard(self, output: Output, values: Targets) -> Targets:
        return (values - self.mean(output)) / self._scale(output)
