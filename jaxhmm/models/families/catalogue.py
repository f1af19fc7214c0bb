"""The built-in families, and the questions that shared code asks of any family.

`build_model`, the command line and saved fits all read these tables. The names of a class and of its
fields are part of the saved format. The questions may also be asked of a stack of like regimes.
"""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
from jaxtyping import Bool

from jaxhmm.models.experts.base import Trials
from jaxhmm.models.families.base import Family, offers, overrides
from jaxhmm.models.families.bounded import Beta, Gamma, LogNormal, VonMises
from jaxhmm.models.families.categorical import Categorical, Multinomial
from jaxhmm.models.families.columnwise import Columnwise
from jaxhmm.models.families.compound import Compound, Independent
from jaxhmm.models.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from jaxhmm.models.families.elliptical import Elliptical
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.mixtures import GaussianMixture, ZeroInflated
from jaxhmm.models.families.moving_average import MovingAverage
from jaxhmm.models.families.real import Gaussian, Heteroscedastic, StudentT
from jaxhmm.models.families.smoothing import SmoothedCounts, Smoothing
from jaxhmm.models.families.structural import Structural
from jaxhmm.models.values import Output, Targets

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "student_t": StudentT,
    "categorical": Categorical,
    "heteroscedastic": Heteroscedastic,
    "gamma": Gamma,
    "lognormal": LogNormal,
    "beta": Beta,
    "von_mises": VonMises,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "multinomial": Multinomial,
    "negative_binomial": NegativeBinomial,
    "gaussian_mixture": GaussianMixture,
}

# With those that `build_model` makes of the others.
BUILT_IN = (*FAMILIES.values(), Independent, ZeroInflated, Garch, MovingAverage, Structural)
BUILT_IN += Smoothing, SmoothedCounts  # Only saved fits hold these.


def is_catalogued(family: Family) -> bool:
    """Whether the family and its parts are built in, whatever their expert."""
    return all(type(each) in BUILT_IN for each in all_within(family))


def family_of_each(family: Family, targets: int, whole: bool = False) -> list[Family]:
    """For each target, the family that it follows. A part of a compound has an expert only if `whole`."""
    if not isinstance(family, Independent):
        return [family] * targets
    parts = zip(family.families() if whole else family.parts, family.widths, strict=True)
    return [each for part, width in parts for each in family_of_each(part, width, whole)]


def are_discrete(regimes: Sequence[Family], targets: int) -> Bool[np.ndarray, " target"]:
    return np.all([[f.discrete for f in family_of_each(r, targets)] for r in regimes], 0)


def are_circular(regimes: Sequence[Family], targets: int) -> Bool[np.ndarray, " target"]:
    each = [family_of_each(regime, targets) for regime in regimes]
    return np.all([[offers(f, "mean_resultant_length", "mean") for f in own] for own in each], 0)


def have_zero_mass(regimes: Sequence[Family], targets: int) -> Bool[np.ndarray, " target"]:
    each = [family_of_each(regime, targets) for regime in regimes]
    return np.any([[isinstance(f, ZeroInflated) for f in own] for own in each], 0)


def has_additive_noise(family: Family) -> bool:
    """Whether the targets are the mean plus noise that can take any real value."""
    if isinstance(family, Compound):
        return all(map(has_additive_noise, family.parts))
    is_bounded = overrides(family, "supports") or overrides(family, "atoms")
    return "location" in family.output_units.values() and not is_bounded


def takes_partial_rows(family: Family) -> bool:
    if isinstance(family, Independent):
        return all(map(takes_partial_rows, family.families()))
    return family.count_targets() == 1 or offers(family, "marginal_log_density")


def fills_in_cells(family: Family) -> bool:
    """Whether EM can take the expectation of a missing cell: the noise is normal, or the mean is enough."""
    is_cellwise = isinstance(family, Columnwise) and not overrides(family, "sufficient_statistics")
    return is_cellwise or offers(family, "precision")


def all_within(family: Family) -> list[Family]:
    """The family, its parts, and theirs."""
    parts = family.parts if isinstance(family, Compound) else ()
    return [family, *(each for part in parts for each in all_within(part))]


def has_trait(regimes: Sequence[Family], name: str) -> bool:
    """Whether the flag `name` is set on some regime, or on some part of one."""
    return any(getattr(each, name) is True for regime in regimes for each in all_within(regime))


def has_quick_cdf(family: Family) -> bool:
    return all(isinstance(f, Compound) or f.closed_form_cdf is True for f in all_within(family))


def is_normal(family: Family) -> TypeGuard[Gaussian]:
    """Whether it is normal noise of a constant covariance, whose estimate has a closed form."""
    return type(family) is Gaussian


def is_categorical(family: Family) -> bool:
    return isinstance(family, Categorical)


def has_one_optimum(family: Family) -> bool:
    """Whether the log-likelihood of one such regime, with a linear expert, has a single maximum."""
    return type(family) in (Gaussian, Poisson)


def has_constant_noise(family: Family) -> TypeGuard[Elliptical]:
    """Whether the targets are the expert's output, plus noise that does not depend on the row."""
    return isinstance(family, Elliptical)


def is_bounded(family: Family, has_bounded_expert: bool) -> bool:
    """Whether no lags, however large, can make the targets large."""
    follows_expert = isinstance(family, Elliptical | Poisson)
    return isinstance(family, Categorical) or (has_bounded_expert and follows_expert)


def in_narrow_component(
    family: Family, output: Output, targets: Targets, log_scale: float
) -> Bool[np.ndarray, " time"]:
    """Which rows belong to a component of a mixture whose noise is below `log_scale`. With none, all do."""
    whole = [(family, output, slice(None))]
    for part, own, at in family.split(output) if isinstance(family, Independent) else whole:
        if isinstance(part, GaussianMixture):
            scales = [each.log_scale.min() for each in part.parts if is_normal(each)]
            is_narrow = np.array(scales) < log_scale
            if is_narrow.any():
                return is_narrow[np.asarray(part.joint_log_densities(own, targets[at])).argmax(0)]
    return np.ones(targets.shape[1], bool)


def equation_of(family: Family, targets: Sequence[str]) -> str:
    """How a summary writes the distribution of the `targets`."""
    if isinstance(family, Independent):
        parts = [(part, targets[at]) for part, at in family.placed()]
        each = [f"{', '.join(names)}: {equation_of(part, names)}" for part, names in parts]
        return f"{'; '.join(each)}; all independent"
    if isinstance(family, ZeroInflated):
        rest = equation_of(family.families()[0], targets)
        return f"y[t] = 0 with the probability zero_mass, else {rest}"
    if offers(family, "equation"):
        return family.equation
    return f"y[t] ~ {type(family).__name__}(f(x[t]))"


def trials_places(family: Family) -> list[int]:
    """The regressors that hold a number of trials, counted from the end."""
    experts = family.further_experts()
    return [each.place for each in experts if isinstance(each, Trials) and each.place is not None]


def name_of(family: Family) -> str:
    if isinstance(family, ZeroInflated):
        return f"zero-inflated {name_of(family.parts[0])}"
    return type(family).__name__
