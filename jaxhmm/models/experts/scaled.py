from jaxhmm.models.experts.base import ScaledOutputs  # noqa: F401
