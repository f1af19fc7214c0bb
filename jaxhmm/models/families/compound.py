"""A family that is made of others, and the plainest such: a family for each column."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.scales import Links
from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Expert, Sample
from jaxhmm.models.experts.layers import Linear, is_constant
from jaxhmm.models.families.base import (
    Family,
    cdf_of,
    has_recursion,
    linked,
    log_density_of,
    offers,
)
from jaxhmm.models.values import (
    Affine,
    Data,
    LogDensities,
    Output,
    Present,
    Rng,
    Targets,
    count,
    end_to_end,
    evolve,
)
from jaxhmm.support.arrays import Array, namespace


class Compound(Family):
    """Its `parts` hold their own parameters, and take their outputs in turn from its one expert.

    So pruning, priors and diagrams see one network, as they do for any family of several outputs.
    """

    parts: tuple[Family, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    link_lags: ClassVar[bool] = True

    def __init__(self, families: Sequence[Family]):
        if not families or not all(isinstance(family, Family) for family in families):
            raise TypeError("The parts must be one or more families, such as jh.Gamma(2.0, 1.0).")
        experts = [family.expert for family in families]
        if len(families) > 1:
            for family in families:
                refuse_recursion(family)
            widths = {each.weight.shape[1] if isinstance(each, Linear) else -1 for each in experts}
            if len(widths) > 1 or -1 in widths:
                raise ValueError(
                    "The parts must be all constant, or all linear in the same regressors. For a network, "
                    "which they share, use jh.build_model."
                )
        self.expert = _joined(families) if len(families) > 1 else experts[0]
        self.parts, self.sizes = _bare(families), tuple(e.count_outputs() or 1 for e in experts)

    def target_places(self) -> list[slice]:
        """Each part's targets. By default it has them all."""
        return [slice(None)] * len(self.parts)

    def renamed(self, parameter: Parameter, part: int, targets: Sequence[str]) -> Parameter:
        """A parameter of one part, which has these `targets`, told from those of the others."""
        return parameter

    def families(self, inputs: int = 1) -> list[Family]:
        """The parts as whole families: with their rows of a linear expert, or else with a blank one."""
        families, expert = [], self.expert
        for part, rows in zip(self.parts, slices(self.sizes), strict=True):
            if isinstance(expert, Linear):
                own = evolve(expert, weight=expert.weight[rows], bias=expert.bias[rows])
            else:
                own = Linear(np.zeros((rows.stop - rows.start, inputs)))
            families.append(evolve(part, expert=own))
        return families

    def with_families(self, families: Sequence[Family]) -> Self:
        """The inverse of `families`."""
        expert = _joined(families) if isinstance(self.expert, Linear) else self.expert
        return evolve(self, expert=expert, parts=_bare(families))

    def split(self, output: Output) -> Iterator[tuple[Family, Output, slice]]:
        """Each part, with its outputs and the places of its targets."""
        further = [sum(e.count_outputs() or 0 for e in p.further_experts()) for p in self.parts]
        rows = slices([*self.sizes, *further])
        for i, (family, places) in enumerate(self.placed()):
            own = output[rows[i]], output[rows[len(further) + i]]
            yield family, namespace(output).concatenate(own) if further[i] else own[0], places

    def further_experts(self) -> tuple[Expert, ...]:
        return tuple(expert for part in self.parts for expert in part.further_experts())

    def link(self, targets: Data) -> np.ndarray:
        return np.vstack([linked(family, targets[at]) for family, at in self.placed()])

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        each = [family.log_spread(own) for family, own, _ in self.split(output)]
        return namespace(each).stack(each).min(0)

    def output_change(self, targets: Affine) -> Affine:
        return end_to_end([family.output_change(targets.of(at)) for family, at in self.placed()])

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        return self.families()[0].standard_units(centred, scaled)

    def in_units(self, regressors: Affine, targets: Affine) -> Self:
        families = self.placed(len(regressors.scale))
        parts = _bare([family.in_units(regressors, targets.of(at)) for family, at in families])
        expert = self.expert.rescale(regressors, self.output_change(targets))
        return evolve(self, parts=parts, expert=expert)

    def started_from(self, families: Sequence[Family], sample: Sample, rng: Rng) -> Self:
        """With these `families`, started on linear experts. A network also takes on what a line leaves."""
        started = self.with_families(families)
        x, y, weights = sample
        if isinstance(self.expert, Linear):
            return started
        line, wanted = _joined(families), Sample(x, self.link(y), weights)
        outputs = np.asarray(line(x) + wanted.outputs - line.start(wanted, rng)(x))
        return evolve(started, expert=self.expert.start(Sample(x, outputs, weights), rng))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        of_expert, own = [], []
        for i, (family, at) in enumerate(self.placed(len(regressors))):
            described, places = family.describe(regressors, targets[at]), range(len(targets))[at]
            spreads = [j for j, p in enumerate(described) if p.log_scale_factor]
            for number, j in enumerate(spreads):
                described[j] = described[j]._replace(target=places[number % len(places)])
            size = count(family.expert)
            of_expert += [self.renamed(p, i, targets[at]) for p in described[:size]]
            own += [self.renamed(p, i, targets[at]) for p in described[size:]]
        if not is_constant(self.expert):
            of_expert = self.expert.describe(regressors, self.output_names(targets))
        return of_expert + own

    def as_reported(self) -> Self:
        families = [family.as_reported() for family in self.families()]
        return super().as_reported().with_families(families)

    def from_reported(self) -> Self:
        families = [family.from_reported() for family in self.families()]
        return super().from_reported().with_families(families)

    def placed(self, inputs: int = 1) -> list[tuple[Family, slice]]:
        """Each of `families`, with the places of its targets."""
        return list(zip(self.families(inputs), self.target_places(), strict=True))


def refuse_recursion(family: Family) -> None:
    if has_recursion(family):
        raise ValueError(
            f"{type(family).__name__} has a memory, so it must be the one family of all the targets. It "
            "cannot be zero-inflated, or the family of only some columns."
        )


def _bare(families: Sequence[Family]) -> tuple[Family, ...]:
    return tuple(evolve(family, expert=None) for family in families)


def _joined(families: Sequence[Any]) -> Linear:
    return end_to_end([family.expert for family in families])


def slices(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


class Independent(Compound):
    """Targets that are independent given the regime, each under its own family.

    `families` are in the order of the targets, and one may take several neighbours. Their experts are
    constant or linear. `build_model(family={column: name})` also gives them a network in common.
    """

    widths: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, families: Sequence[Family]):
        super().__init__(list(families))
        self.widths = tuple(family.count_targets() for family in families)

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return all(part.discrete for part in self.parts)

    def target_places(self) -> list[slice]:
        return slices(self.widths)

    def count_targets(self) -> int:
        return sum(self.widths)

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        each = [family.log_density(own, targets[at]) for family, own, at in self.split(output)]
        return jnp.stack(each).sum(0)

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
        def of_part(family: Family, output: Output, at: slice) -> LogDensities:
            is_seen, cells = present[at].any(0), present[at] if at.stop - at.start > 1 else None
            # Where nothing is present the stand-ins may be far out, and must not reach the gradient.
            output = jnp.where(present[at].any(0, keepdims=True), output, 0)
            return jnp.where(is_seen, log_density_of(family, output, targets[at], cells), 0)

        return jnp.stack([of_part(*each) for each in self.split(output)]).sum(0)

    def mean(self, output: Output) -> Targets:
        return jnp.vstack([family.mean(own) for family, own, _ in self.split(output)])

    def mean_resultant_length(self, output: Output) -> Targets:
        def of_part(family: Family, output: Output, at: slice) -> Targets:
            if offers(family, "mean_resultant_length", "mean"):
                return family.mean_resultant_length(output)
            return jnp.ones((at.stop - at.start, output.shape[1]), output.dtype)  # It is no angle.

        return jnp.vstack([of_part(*each) for each in self.split(output)])

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        pairs = zip(self.split(output), jax.random.split(key, len(self.parts)), strict=True)
        draws = [family.sample(own, key).astype(output.dtype) for (family, own, _), key in pairs]
        return jnp.vstack(draws)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return jnp.vstack([cdf_of(part, own, values[at]) for part, own, at in self.split(output)])

    def supports(self, targets: Data) -> np.ndarray:
        return np.vstack([family.supports(targets[at]) for family, at in self.placed()])

    def atoms(self, targets: Data) -> np.ndarray:
        return np.vstack([family.atoms(targets[at]) for family, at in self.placed()])

    def lag_links(self) -> Links:
        return tuple(each for family in self.families() for each in family.lag_links())

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        each = [part.standard_units(centred.of(at), scaled.of(at)) for part, at in self.placed()]
        return end_to_end(each)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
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
        name = parameter.name
        if name == "intercept" or (":" in name and parameter.is_coefficient):
            return parameter if "->" in name else parameter._replace(name=f"{name}->{targets[0]}")
        return parameter._replace(name=_of_target(name, targets))


def _of_target(name: str, targets: Sequence[str]) -> str:
    """`name(target)`, unless the name holds one of the `targets` already."""
    any_target = "|".join(map(re.escape, targets))
    is_named = re.search(rf"(^|[(,>])({any_target})[=),]|->({any_target})$", name)
    return name if is_named else f"{name}({','.join(targets)})"
