from jaxhmm.models.transitions.base import Matrix, Probabilities, UNROLLED, stationary  # noqa: F401
