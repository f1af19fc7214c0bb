from jaxhmm.models.transitions.softmax import Logit  # noqa: F401
