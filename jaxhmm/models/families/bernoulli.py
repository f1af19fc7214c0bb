from jaxhmm.models.families.counts import Bernoulli  # noqa: F401
