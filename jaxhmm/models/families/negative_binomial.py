from jaxhmm.models.families.counts import NegativeBinomial  # noqa: F401
