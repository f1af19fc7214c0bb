from jaxhmm.results.ensembles import Posterior  # noqa: F401
from jaxhmm.results.fit import require_fit as fit_behind  # noqa: F401
