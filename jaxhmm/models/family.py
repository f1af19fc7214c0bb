"""What every emission family has in common."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxhmm.arrays import Array, namespace
from jaxhmm.models.experts import Expert, Sample, as_expert, n_outputs
from jaxhmm.models.parameters import Parameter, named_by_path
from jaxhmm.models.values import Affine, evolve

Output = Float[Array, "output time"]
Targets = Float[Array, "target time"]


class Family(eqx.Module):
    """The law of the targets in one regime, given the output of its `expert`.

    A new family defines `log_density`, `mean` and `sample`, all with time on the last axis. Its
    floating arrays are its parameters, and must be valid at any real value: store the log of a
    scale. It may define `cdf`, `link` and `supports`, and set `discrete`.
    """

    expert: Expert = eqx.field(converter=as_expert)

    discrete: ClassVar[bool] = False
    """Whether the targets are whole numbers."""

    _standardises_targets: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        """The log-density of each row, every constant included."""

    @abc.abstractmethod
    def mean(self, output: Output) -> Targets:
        """The expected targets."""

    @abc.abstractmethod
    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        """One draw for each row."""

    def cdf(self, output: Output, values: Targets) -> Targets:
        """P(target <= value) for each target. Unless overridden, it is estimated from 1,000 draws."""

        def add(below: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            return below + (self.sample(output, key) <= values), None

        keys = jax.random.split(jax.random.key(0), 1000)
        return jax.lax.scan(add, jnp.zeros_like(values), keys)[0] / len(keys)

    def link(self, targets: Float[np.ndarray, "target time"]) -> Float[np.ndarray, "output time"]:
        """Roughly the output that would explain each row. Random starts regress on it."""
        return targets

    def supports(
        self, targets: Float[np.ndarray, "target time"]
    ) -> Bool[np.ndarray, "target time"]:
        """Which values can occur. `fit` names the first that cannot."""
        if self.discrete:
            return (targets >= 0) & (targets == np.round(targets))
        return np.ones(targets.shape, bool)

    # The rest serves the estimators, and a new family can leave it alone.

    @property
    def _n_targets(self) -> int:
        return n_outputs(self.expert)

    @property
    def _experts(self) -> tuple[Expert, ...]:
        """Every function of the regressors."""
        return (self.expert,)

    def _output(self, regressors: Float[Array, "regressor time"]) -> Output:
        return self.expert(regressors)

    def _smallest_log_scale(self, output: Output) -> Float[Array, " time"]:
        """Tells a regime that has collapsed onto its data."""
        return namespace(output).full(output.shape[-1], np.inf)

    def _rescale(self, regressors: Affine, targets: Affine) -> Self:
        """The same law in new units."""
        outputs = targets if self._standardises_targets else Affine.identity(n_outputs(self.expert))
        return evolve(self, expert=self.expert.rescale(regressors, outputs))

    def _start(self, sample: Sample, rng: np.random.Generator) -> Self:
        linked = sample._replace(outputs=self.link(sample.outputs))
        return evolve(self, expert=self.expert.start(linked, rng))

    def _describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        size = n_outputs(self.expert, unknown=len(targets))
        outputs = targets if size == len(targets) else [f"output{i}" for i in range(size)]
        others: list[Any] = [
            f for f in dataclasses.fields(self)[1:] if not f.metadata.get("static")
        ]
        own = [p for field in others for p in named_by_path(getattr(self, field.name), field.name)]
        return self.expert.describe(regressors, outputs) + own

    def _natural(self) -> Self:
        """The same tree, holding what `_describe` names: a variance in place of its log."""
        return self

    def _from_natural(self) -> Self:
        return self
