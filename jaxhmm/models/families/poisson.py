from jaxhmm.models.families.counts import Poisson  # noqa: F401
