from jaxhmm.models.families.mixtures import GaussianMixture  # noqa: F401
