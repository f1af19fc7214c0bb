from jaxhmm.results.fit import apply, fit  # noqa: F401
from jaxhmm.results.fitted import announce  # noqa: F401
