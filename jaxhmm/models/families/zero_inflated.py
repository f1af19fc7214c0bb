from jaxhmm.models.families.mixtures import ZeroInflated  # noqa: F401
