from jaxhmm.models.transitions.softmax import matrices_with_gaps  # noqa: F401
