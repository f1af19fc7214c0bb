from jaxhmm.models.experts.base import Trials  # noqa: F401
