"""A family for each column."""

import re
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.links import Links
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Sample
from jaxhmm.models.families.base import Family, Output, Present, Targets, cdf_of
from jaxhmm.models.families.compound import Compound, cut, slices, taken_apart
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.values import Affine, end_to_end
from jaxhmm.support.arrays import Array


class Independent(Compound):
    """Targets that are independent given the regime, each under its own family.

    `families` are in the order of the targets, and one may take several neighbours. Their experts are
    constant or linear. `build_model(family={column: name})` also gives them a network in common.
    """

    widths: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, families: Sequence[Family]):
        self.expert, self.parts, self.sizes = taken_apart(list(families))
        self.widths = tuple(family.count_targets() for family in families)

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return all(part.discrete for part in self.parts)

    def target_places(self) -> list[slice]:
        return slices(self.widths)

    def count_targets(self) -> int:
        return sum(self.widths)

    def log_density(self, output: Output, targets: Targets) -> Float[Array, " time"]:
        return jnp.stack(
            [family.log_density(own, targets[at]) for family, own, at in self.split(output)]
        ).sum(0)

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        def of_part(family: Family, output: Output, targets: Targets, present: Present) -> Array:
            # Where nothing is present the stand-ins may be far out, and must not reach the gradient.
            output = jnp.where(present.any(0, keepdims=True), output, 0)
            if len(targets) == 1:
                return jnp.where(present[0], family.log_density(output, targets), 0)
            return jnp.where(
                present.any(0), family.marginal_log_density(output, targets, present), 0
            )

        each = [
            of_part(family, own, targets[at], present[at]) for family, own, at in self.split(output)
        ]
        return jnp.stack(each).sum(0)

    def mean(self, output: Output) -> Targets:
        return jnp.vstack([family.mean(own) for family, own, _ in self.split(output)])

    def mean_resultant_length(self, output: Output) -> Targets:
        """One for a target that is no angle."""
        return jnp.vstack(
            [
                family.mean_resultant_length(own)
                if offers(family, "mean_resultant_length", "mean")
                else jnp.ones((at.stop - at.start, own.shape[1]), own.dtype)
                for family, own, at in self.split(output)
            ]
        )

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        pairs = zip(self.split(output), jax.random.split(key, len(self.parts)), strict=True)
        return jnp.vstack(
            [family.sample(own, key).astype(output.dtype) for (family, own, _), key in pairs]
        )

    def cdf(self, output: Output, values: Targets) -> Targets:
        return jnp.vstack(
            [cdf_of(family, own, values[at]) for family, own, at in self.split(output)]
        )

    def supports(self, targets: np.ndarray) -> np.ndarray:
        return np.vstack([family.supports(targets[at]) for family, at in self.placed()])

    def atoms(self, targets: np.ndarray) -> np.ndarray:
        return np.vstack([family.atoms(targets[at]) for family, at in self.placed()])

    def lag_links(self) -> Links:
        return tuple(each for family in self.families() for each in family.lag_links())

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        return end_to_end(
            [
                family.standard_units(cut(centred, at), cut(scaled, at))
                for family, at in self.placed()
            ]
        )

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        families = [
            family.starting_values(regressors, targets[at], weights, rng)
            for family, at in self.placed(len(regressors))
        ]
        return self.started_from(families, Sample(regressors, targets, weights), rng)

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        return [
            name if name in targets[at] else _of_target(name, targets[at])
            for family, at in self.placed()
            for name in family.output_names(targets[at])
        ]

    def renamed(self, parameter: Parameter, part: int, targets: Sequence[str]) -> Parameter:
        """As a family of several targets names them: `sd(step)`, and `intercept->rt`."""
        if parameter.is_joint:
            parameter = parameter._replace(group=f"{parameter.group}({','.join(targets)})")
        is_weight = parameter.name == "intercept" or (
            ":" in parameter.name and parameter.is_coefficient
        )
        if is_weight and "->" not in parameter.name:
            return parameter._replace(name=f"{parameter.name}->{targets[0]}")
        return (
            parameter if is_weight else parameter._replace(name=_of_target(parameter.name, targets))
        )


def _of_target(name: str, targets: Sequence[str]) -> str:
    is_named = any(
        re.search(rf"(^|[(,>]){re.escape(target)}[=),]|->{re.escape(target)}$", name)
        for target in targets
    )
    return name if is_named else f"{name}({','.join(targets)})"
