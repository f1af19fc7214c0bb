"""The built-in families. `build_model`, the command line and saved fits all read this table.

The names of a class and of its fields are part of the saved format.
"""

from jaxhmm.models.families.base import Family
from jaxhmm.models.families.bernoulli import Bernoulli
from jaxhmm.models.families.beta import Beta
from jaxhmm.models.families.binomial import Binomial
from jaxhmm.models.families.categorical import Categorical
from jaxhmm.models.families.gamma import Gamma
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.gaussian_mixture import GaussianMixture
from jaxhmm.models.families.heteroscedastic import Heteroscedastic
from jaxhmm.models.families.independent import Independent
from jaxhmm.models.families.lognormal import LogNormal
from jaxhmm.models.families.moving_average import MovingAverage
from jaxhmm.models.families.multinomial import Multinomial
from jaxhmm.models.families.negative_binomial import NegativeBinomial
from jaxhmm.models.families.poisson import Poisson
from jaxhmm.models.families.smoothing import SmoothedCounts, Smoothing
from jaxhmm.models.families.student_t import StudentT
from jaxhmm.models.families.traits import all_within
from jaxhmm.models.families.von_mises import VonMises
from jaxhmm.models.families.zero_inflated import ZeroInflated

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

# With those that `build_model` makes of the others, and those that only saved fits hold.
BUILT_IN: tuple[type[Family], ...] = (
    *FAMILIES.values(),
    Independent,
    ZeroInflated,
    Garch,
    MovingAverage,
    Smoothing,
    SmoothedCounts,
)


def is_catalogued(family: Family) -> bool:
    """Whether the family and its parts are built in, whatever their expert."""
    return all(type(each) in BUILT_IN for each in all_within(family))
