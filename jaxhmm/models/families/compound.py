"""A family that is made of others."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Expert, Sample
from jaxhmm.models.experts.linear import Linear, is_constant
from jaxhmm.models.families.base import Family, Output, has_recursion, linked
from jaxhmm.models.values import Affine, end_to_end, evolve
from jaxhmm.support.arrays import Array, namespace


class Compound(Family):
    """Its `parts` hold their own parameters, and take their outputs in turn from its one expert.

    So pruning, priors and diagrams see one network, as they do for any family of several outputs.
    """

    parts: tuple[Family, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    link_lags: ClassVar[bool] = True

    def target_places(self) -> list[slice]:
        """Each part's targets. By default it has them all."""
        return [slice(None)] * len(self.parts)

    def renamed(self, parameter: Parameter, part: int, targets: Sequence[str]) -> Parameter:
        """A parameter of one part, which has these `targets`, told from those of the others."""
        return parameter

    def families(self, inputs: int = 1) -> list[Any]:
        """The parts as whole families: with their rows of a linear expert, or else with a blank one."""
        families, expert = [], self.expert
        for part, rows in zip(self.parts, slices(self.sizes), strict=True):
            if isinstance(expert, Linear):
                own = evolve(expert, weight=expert.weight[rows], bias=expert.bias[rows])
            else:
                own = Linear(np.zeros((rows.stop - rows.start, inputs)))
            families.append(evolve(part, expert=own))
        return families

    def with_families(self, families: Sequence[Any]) -> Self:
        """The inverse of `families`."""
        expert = joined(families) if isinstance(self.expert, Linear) else self.expert
        return evolve(self, expert=expert, parts=bare(families))

    def split(self, output: Output) -> Iterator[tuple[Any, Output, slice]]:
        """Each part, with its outputs and the places of its targets."""
        further = [
            sum(expert.count_outputs() or 0 for expert in part.further_experts())
            for part in self.parts
        ]
        rows = slices([*self.sizes, *further])
        for i, (family, places) in enumerate(
            zip(self.families(), self.target_places(), strict=True)
        ):
            own = output[rows[i]], output[rows[len(further) + i]]
            yield family, namespace(output).concatenate(own) if further[i] else own[0], places

    def further_experts(self) -> tuple[Expert, ...]:
        return tuple(expert for part in self.parts for expert in part.further_experts())

    def link(self, targets: np.ndarray) -> np.ndarray:
        return np.vstack([linked(family, targets[at]) for family, at in self.placed()])

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        each = [family.log_spread(own) for family, own, _ in self.split(output)]
        return namespace(each).stack(each).min(0)

    def output_change(self, targets: Affine) -> Affine:
        return end_to_end([family.output_change(cut(targets, at)) for family, at in self.placed()])

    def in_units(self, regressors: Affine, targets: Affine) -> Self:
        families = self.placed(len(regressors.scale))
        parts = bare([family.in_units(regressors, cut(targets, at)) for family, at in families])
        return evolve(
            self, parts=parts, expert=self.expert.rescale(regressors, self.output_change(targets))
        )

    def started_from(self, laws: Sequence[Any], sample: Sample, rng: np.random.Generator) -> Self:
        """With the families `laws`, started on linear experts. A network also takes on what a line leaves."""
        started, (x, y, weights) = self.with_families(laws), sample
        if isinstance(self.expert, Linear):
            return started
        line, wanted = joined(laws), Sample(x, self.link(y), weights)
        outputs = line(x) + wanted.outputs - line.start(wanted, rng)(x)
        return evolve(
            started, expert=self.expert.start(Sample(x, np.asarray(outputs), weights), rng)
        )

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        of_expert, own = [], []
        for i, (family, at) in enumerate(self.placed(len(regressors))):
            described, places = (
                family.describe(regressors, targets[at]),
                range(len(targets))[at],
            )
            spreads = [j for j, p in enumerate(described) if p.log_scale_factor]
            for number, j in enumerate(spreads):
                described[j] = described[j]._replace(target=places[number % len(places)])
            size = family.expert.weight.size + family.expert.bias.size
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

    def placed(self, inputs: int = 1) -> list[tuple[Any, slice]]:
        """Each of `families`, with the places of its targets."""
        return list(zip(self.families(inputs), self.target_places(), strict=True))


def taken_apart(families: Sequence[Family]) -> tuple[Expert, tuple[Family, ...], tuple[int, ...]]:
    """The `expert`, the `parts` and the `sizes` of a compound of `families`."""
    if not families or not all(isinstance(family, Family) for family in families):
        raise TypeError("The parts must be one or more families, such as jh.Gamma(2.0, 1.0).")
    sizes = tuple(family.expert.count_outputs() or 1 for family in families)
    if len(families) == 1:
        return families[0].expert, bare(families), sizes
    for family in families:
        refuse_recursion(family)
    shapes = {
        family.expert.weight.shape[1] if isinstance(family.expert, Linear) else -1
        for family in families
    }
    if len(shapes) > 1 or -1 in shapes:
        raise ValueError(
            "The parts must be all constant, or all linear in the same regressors. For a network, "
            "which they share, use jh.build_model."
        )
    return joined(families), bare(families), sizes


def refuse_recursion(family: Family) -> None:
    if has_recursion(family):
        raise ValueError(
            f"{type(family).__name__} has a memory, so it must be the one family of all the targets. It "
            "cannot be zero-inflated, or the family of only some columns."
        )


def bare(families: Sequence[Family]) -> tuple[Family, ...]:
    return tuple(evolve(family, expert=None) for family in families)


def joined(families: Sequence[Any]) -> Linear:
    return end_to_end([family.expert for family in families])


def cut(units: Affine, places: slice) -> Affine:
    return Affine(units.shift[places], units.scale[places])


def slices(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
