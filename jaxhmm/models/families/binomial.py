from jaxhmm.models.families.counts import Binomial, binomial_cdf  # noqa: F401
