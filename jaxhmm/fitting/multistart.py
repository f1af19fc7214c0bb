from jaxhmm.fitting.estimation import Multistart as Results  # noqa: F401
from jaxhmm.fitting.estimation import Settings  # noqa: F401
from jaxhmm.fitting.fit import plan_of_fit  # noqa: F401
