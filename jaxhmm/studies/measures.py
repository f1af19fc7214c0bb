"""What a model's scores measure, and whether two models' scores can be compared."""

from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Scale
from jaxhmm.forecasting.distribution import Values
from jaxhmm.models.families.catalogue import are_circular, are_discrete, have_zero_mass
from jaxhmm.models.switching import Switching
from jaxhmm.results.base import Result
from jaxhmm.support.messages import as_python


class Measure(NamedTuple):
    """Where a model of one `target` gives probabilities, and on what scale it gives densities."""

    target: str
    is_discrete: bool
    has_zero_mass: bool
    is_angle: bool
    scale: Scale


def measures_of(model: Switching, data: Design) -> tuple[Measure, ...]:
    """One for each target."""
    names, scale = data.target_names, Scale(data.labels.columns.scale.transform)
    discrete, zero_mass, angle = (
        trait(model.regimes, len(names)) for trait in (are_discrete, have_zero_mass, are_circular)
    )
    # For counts, a mass at zero is one probability among the others.
    traits = zip(names, discrete, zero_mass & ~discrete, angle, strict=True)
    return tuple(Measure(*each, scale) for each in traits)


def measures_of_result(result: Result) -> tuple[Measure, ...]:
    """Those of its model; or for a direct forecast, of its one target."""
    if fit := result.single_fit:
        return measures_of(fit.model, fit.data)
    support = result.predictor.support
    is_count = bool(support.discrete[0])
    has_zero_mass = not is_count and bool(support.has_atoms[0] and (result.data.targets == 0).any())
    return (Measure(result.data.target_names[0], is_count, has_zero_mass, False, Scale()),)


def require_no_angles(models: Mapping[str, tuple[Measure, ...]], call: str) -> None:
    for name, measures in models.items():
        if any(each.is_angle for each in measures):
            raise ValueError(f"{name} is a model of angles, which {call} does not take.")


def require_one_kind(models: Mapping[str, tuple[Measure, ...]]) -> None:
    """A probability and a density cannot be added up, or compared. The keys name the models."""
    for (first, ours), (second, theirs) in permutations(models.items(), 2):
        for one, other in zip(ours, theirs, strict=True):
            if one.is_discrete > other.is_discrete:
                what = "whole numbers"
            elif one.has_zero_mass > (other.has_zero_mass or other.is_discrete):
                what = "a mass at zero"
            else:
                continue
            raise ValueError(
                "A probability and a density cannot be combined, or compared by their log scores: "
                f"{first} is a model of {what}, and {second} is not."
            )


def require_jacobians(
    models: Mapping[str, tuple[Measure, ...]], observed: Values, advice: str
) -> None:
    """Raise if the difference of two models' log-densities of `observed` would depend on the data's unit."""
    for (first, ours), (second, theirs) in permutations(models.items(), 2):
        for one, other, values in zip(ours, theirs, observed.T, strict=True):
            zeros = np.count_nonzero(one.scale.is_singular(values))
            if zeros and one.scale != other.scale and not (one.is_discrete or one.has_zero_mass):
                raise ValueError(
                    f"{as_python(one.target)!r} is zero on {zeros} of the rows to be scored, where a square "
                    f"root or a power has no Jacobian, so the densities cannot be compared: {first} is a "
                    f"model of {one.scale.name_of(one.target)}, and {second} of "
                    f"{other.scale.name_of(other.target)}. Give both one transform, or {advice}."
                )
