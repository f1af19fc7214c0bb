"""What a family says of each of its targets. These also serve a stack of like regimes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxhmm.models.experts.trials import Trials
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.compound import Compound
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.hooks import hook, offers, overrides
from jaxhmm.models.families.independent import Independent
from jaxhmm.models.families.zero_inflated import ZeroInflated


def family_of_each(family: Family, targets: int) -> list[Family]:
    """For each target, the family that it follows. A part of a compound has no expert."""
    if not isinstance(family, Independent):
        return [family] * targets
    parts = zip(family.parts, family.widths, strict=True)
    return [each for part, width in parts for each in family_of_each(part, width)]


def are_discrete(regimes: Sequence[Family], targets: int) -> Bool[np.ndarray, " target"]:
    return np.all([[f.discrete for f in family_of_each(r, targets)] for r in regimes], 0)


def are_circular(regimes: Sequence[Family], targets: int) -> Bool[np.ndarray, " target"]:
    each = [family_of_each(regime, targets) for regime in regimes]
    return np.all([[offers(f, "mean_resultant_length", "mean") for f in own] for own in each], 0)


def have_zero_mass(regimes: Sequence[Family], targets: int) -> Bool[np.ndarray, " target"]:
    return np.any(
        [[isinstance(f, ZeroInflated) for f in family_of_each(r, targets)] for r in regimes], 0
    )


def has_additive_noise(family: Family) -> bool:
    """Whether the targets are the mean plus noise that can take any real value."""
    if isinstance(family, Compound):
        return all(map(has_additive_noise, family.parts))
    is_bounded = overrides(family, "supports") or overrides(family, "atoms")
    return "location" in family.output_units.values() and not is_bounded


def takes_partial_rows(family: Family) -> bool:
    if isinstance(family, Independent):
        return all(map(takes_partial_rows, family.laws()))
    return family.count_targets() == 1 or offers(family, "marginal_log_density")


def all_within(family: Family) -> list[Family]:
    """The family, its parts, and theirs."""
    parts = family.parts if isinstance(family, Compound) else ()
    return [family, *(each for part in parts for each in all_within(part))]


def garch_parts(regimes: Sequence[Family]) -> list[Garch]:
    return [each for regime in regimes for each in all_within(regime) if isinstance(each, Garch)]


def trials_places(family: Family) -> list[int]:
    """The regressors that hold a number of trials, counted from the end."""
    experts = hook(family, "further_experts")()
    return [each.place for each in experts if isinstance(each, Trials) and each.place is not None]


def name_of(family: Family) -> str:
    if isinstance(family, ZeroInflated):
        return f"zero-inflated {name_of(family.parts[0])}"
    return type(family).__name__
