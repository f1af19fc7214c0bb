"""The built-in families. `build_model`, the command line and saved fits all read this table.

The names of a class and of its fields are part of the saved format.
"""

from jaxhmm.models.families.base import Family
from jaxhmm.models.families.categorical import Categorical
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.heteroscedastic import Heteroscedastic
from jaxhmm.models.families.poisson import Poisson
from jaxhmm.models.families.student_t import StudentT

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "student_t": StudentT,
    "categorical": Categorical,
    "heteroscedastic": Heteroscedastic,
}
